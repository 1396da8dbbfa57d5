"""A search of a token for claims by their usual names, in whatever namespace or object an IdP has put them.

Each result comes with a JMESPath expression that selects it, so that a drafted provider can map it.
"""

import json
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from handoff_rp.internal.trust.mapping import Claims

# These are the names that IdPs commonly give to the claims for roles, permissions, e-mail address and name. Each list
# has the best name first, and is in lower case with no punctuation.
ROLES = ("roles", "role", "orgrole", "organizationroles", "rol", "groups", "group", "memberof")
PERMS = ("perms", "permissions", "orgpermissions", "entitlements")
EMAIL = ("email", "emailaddress", "mail", "emails", "upn", "preferredusername", "uniquename", "username", "sub")
NAME = ("name", "displayname", "fullname")
# The search skips user_metadata and unsafe_metadata, because users can write those claims themselves and could choose
# their own roles or organization. It also skips claims such as act and cnf, which do not describe the user.
_SKIPPED = re.compile("(user|unsafe)_?metadata|^(_claim_|act$|may_act$|cnf$|address$|resource_access$)", re.IGNORECASE)
_MAX_DEPTH = 8


@dataclass(frozen=True)
class Claim:
    """A value in a token, and where it is.

    ``place`` is what a provider's ``claims`` would hold to select the value: the name of a top-level claim, or else a
    JMESPath expression. ``path`` selects the same value, and is always an expression.
    """

    place: str
    path: str
    value: Any

    @classmethod
    def named(cls, name: str, value: Any) -> "Claim":
        """Return a claim that is selected by its name."""
        return cls(name, path_step(name), value)

    @classmethod
    def at(cls, path: str, value: Any) -> "Claim":
        """Return a claim that is selected by a JMESPath expression."""
        return cls(path, path, value)


@dataclass(frozen=True)
class Nested:
    """An object inside a token, or a list of objects. ``path`` is its JMESPath expression, with [] after a list."""

    path: str
    objects: Sequence[Claims]

    @property
    def members(self) -> Claims:
        """Return the members of all the objects together. Each name has the first value that is not null."""
        members = {}
        for json_object in reversed(self.objects):
            for name, value in json_object.items():
                if value is not None:
                    members[name] = value
        return members

    def from_top(self, member: Claim) -> Claim:
        """Return one of the members with its full path from the top of the token, and the value that the path selects.

        A path that passes through a list selects the member from every object in the list.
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
    """Return a member's name as one step of a JMESPath expression, in quotes if it needs them."""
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
    """Return the claims that have one of these names, best first.

    If ``nested`` is true, matching members of the token's top-level objects follow the top-level claims.
    """
    top_level = [(name, Claim.named(name, value)) for name, value in claims.items() if not _SKIPPED.search(name)]
    inside_objects = []
    for _, outer in top_level:
        if nested and isinstance(outer.value, dict):
            for name, value in outer.value.items():
                inside_objects.append((name, Claim.at(f"{outer.path}.{path_step(name)}", value)))
    return _best_first(top_level, names) + _best_first(inside_objects, names)


def _best_first(candidates: list[tuple[str, Claim]], names: tuple[str, ...]) -> list[Claim]:
    """Return the candidates that have a value and one of these names, in the order of ``names``.

    A name also matches without its namespace, so "https://acme.example/roles" matches "roles". If two claims match the
    same name, the one with the shorter full name comes first.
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
    """Yield each object and list of objects in the token, outermost first. Skip any at or under ``skipped_paths``."""
    level = [Nested("", [claims])]
    for _ in range(_MAX_DEPTH):
        next_level: list[Nested] = []
        for outer in level:
            next_level.extend(_objects_directly_in(outer, skipped_paths))
        yield from next_level
        level = next_level


def _objects_directly_in(outer: Nested, skipped_paths: Container[str]) -> Iterator[Nested]:
    """Yield the members of ``outer`` that are themselves objects or lists of objects."""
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
    """Return the claim as a list of names, with the expression that selects them, or None if it holds no names.

    Most IdPs send roles as a list of strings. Some make them the keys of an object, and some send a list of objects.
    """
    if isinstance(claim.value, dict):
        return Claim.at(f"keys({claim.path} || `{{}}`)", list(claim.value))
    items = to_list(claim.value)
    if items and all(isinstance(item, dict) for item in items):
        for member in ("key", "id", "value", "name"):
            if all(member in item for item in items):
                return as_names(Claim.at(f"{claim.path}[].{member}", [item[member] for item in items]))
        return None
    if all(type(item) in (str, int) for item in items):
        return Claim(claim.place, claim.path, items)
    return None
