"""This module searches a token for claims by their common names, even if the IdP has namespaced or nested them.

Each result includes a JMESPath expression that selects the claim, for use in a provider's claim mapping.
"""

import json
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from handoff_rp.internal.trust.mapping import Claims

# These are the claim names that IdPs commonly use for roles, permissions, email address and display name. Each tuple is
# in order of preference, and the names are in lower case with no punctuation.
ROLES = ("roles", "role", "orgrole", "organizationroles", "rol", "groups", "group", "memberof")
PERMS = ("perms", "permissions", "orgpermissions", "entitlements")
EMAIL = ("email", "emailaddress", "mail", "emails", "upn", "preferredusername", "uniquename", "username", "sub")
NAME = ("name", "displayname", "fullname")
# We never search ``user_metadata`` or ``unsafe_metadata``, because users can edit those claims and could choose their
# own roles or organization. We also skip claims such as ``act`` and ``cnf``, which do not describe the user.
_SKIPPED = re.compile("(user|unsafe)_?metadata|^(_claim_|act$|may_act$|cnf$|address$|resource_access$)", re.IGNORECASE)
_MAX_DEPTH = 8


@dataclass(frozen=True)
class Claim:
    """A ``Claim`` holds one value from a token, and says where in the token the value is.

    ``path`` is a JMESPath expression that selects the value. ``place`` is what a provider's claim mapping uses to
    select the value. For a top-level claim, ``place`` is the claim's plain name. Otherwise it equals ``path``.
    """

    place: str
    path: str
    value: Any

    @classmethod
    def named(cls, name: str, value: Any) -> "Claim":
        """Build a ``Claim`` for the top-level claim called ``name``."""
        return cls(name, path_step(name), value)

    @classmethod
    def at(cls, path: str, value: Any) -> "Claim":
        """Build a ``Claim`` for the value that the JMESPath expression ``path`` selects."""
        return cls(path, path, value)


@dataclass(frozen=True)
class Nested:
    """A JSON object, or a list of objects, nested inside a token's claims.

    ``path`` is the JMESPath expression that selects it, and ends in ``[]`` for a list.
    """

    path: str
    objects: Sequence[Claims]

    @property
    def members(self) -> Claims:
        """Return the fields of all the nested objects as one dict. For each key, the first non-null value wins."""
        members = {}
        for json_object in reversed(self.objects):
            for name, value in json_object.items():
                if value is not None:
                    members[name] = value
        return members

    def from_top(self, member: Claim) -> Claim:
        """Return a ``Claim`` for one field of this nested object, with a path that starts at the top of the token.

        For example, the field ``id`` of the object ``org`` gets the path ``org.id``. For a list of objects, the path is
        like ``orgs[].id``, and the claim's value lists the ``id`` of every object.
        """
        path = f"{self.path}.{member.path}"
        if "[]" not in self.path:
            return Claim.at(path, member.value)
        values = [json_object.get(member.place) for json_object in self.objects]
        values = [value for value in values if value is not None]
        if not any(isinstance(value, list) for value in values):
            return Claim.at(path, values)
        flattened = []
        for value in values:
            flattened += to_list(value)
        return Claim.at(f"{path}[]", flattened)


def path_step(name: str) -> str:
    """Return a JSON key as a JMESPath identifier, quoted if necessary."""
    if re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", name):
        return name
    return json.dumps(name)


def normalized(name: str) -> str:
    """Return the name in lower case with no punctuation, so that org_id and orgId compare equal."""
    return re.sub("[^a-z0-9]", "", name.lower())


def to_list(value: Any) -> list[Any]:
    """Return a list unchanged, and wrap any other value in a list."""
    if isinstance(value, list):
        return value
    return [value]


def find_named(claims: Claims, names: tuple[str, ...], *, nested: bool = True) -> list[Claim]:
    """Return the claims whose name is in ``names``, in the order of ``names``.

    If ``nested`` is true, also search the keys of each claim that is a JSON object, and list those matches last.
    """
    top_level = [(name, Claim.named(name, value)) for name, value in claims.items() if not _SKIPPED.search(name)]
    inside_objects = []
    for _, outer in top_level:
        if nested and isinstance(outer.value, dict):
            for name, value in outer.value.items():
                inside_objects.append((name, Claim.at(f"{outer.path}.{path_step(name)}", value)))
    return _best_first(top_level, names) + _best_first(inside_objects, names)


def _best_first(candidates: list[tuple[str, Claim]], names: tuple[str, ...]) -> list[Claim]:
    """Return the non-empty candidate claims whose name is in ``names``, in the order of ``names``.

    A claim also matches without its namespace, so "https://acme.example/roles" matches "roles". If two claims match the
    same name, the claim with the shorter full name comes first.
    """
    ranked = []
    for name, claim in candidates:
        if claim.value in (None, ""):
            continue
        without_namespace = re.split("[/:]", name)[-1]
        for spelling in {normalized(name), normalized(without_namespace)}:
            if spelling in names:
                rank = (names.index(spelling), len(name))
                ranked.append((rank, claim))
    ranked.sort(key=lambda pair: pair[0])
    return [claim for _, claim in ranked]


def nested_objects(claims: Claims, skipped_paths: Container[str]) -> Iterator[Nested]:
    """Yield each object and list of objects in a token's claims, outermost first.

    Skip the paths in ``skipped_paths`` and everything nested under them.
    """
    level = [Nested("", [claims])]
    for _ in range(_MAX_DEPTH):
        next_level: list[Nested] = []
        for outer in level:
            next_level.extend(_objects_directly_in(outer, skipped_paths))
        yield from next_level
        level = next_level


def _objects_directly_in(outer: Nested, skipped_paths: Container[str]) -> Iterator[Nested]:
    """Yield a ``Nested`` for each field of ``outer`` whose value is an object or a list of objects."""
    for name, value in outer.members.items():
        claim = Claim.named(name, value)
        if outer.path:
            claim = outer.from_top(claim)
        if _SKIPPED.search(name) or claim.path in skipped_paths:
            continue
        if isinstance(claim.value, dict):
            yield Nested(claim.path, [claim.value])
        elif isinstance(claim.value, list):
            objects = [item for item in claim.value if isinstance(item, dict)]
            if objects:
                yield Nested(claim.path.removesuffix("[]") + "[]", objects)


def as_names(claim: Claim) -> Claim | None:
    """Return a ``Claim`` whose value is the list of names (such as roles) in ``claim``, or None if it holds no names.

    Most IdPs send roles as a list of strings. Some make them the keys of an object, and some send a list of objects.
    """
    if isinstance(claim.value, dict):
        return Claim.at(f"keys({claim.path} || `{{}}`)", list(claim.value))
    items = to_list(claim.value)
    if items and all(isinstance(item, dict) for item in items):
        for member in ("key", "id", "value", "name"):
            if all(member in item for item in items):
                return as_names(Claim.at(f"{claim.path}[].{member}", [item[member] for item in items]))
    if all(type(item) in (str, int) for item in items):
        return Claim(claim.place, claim.path, items)
    return None
