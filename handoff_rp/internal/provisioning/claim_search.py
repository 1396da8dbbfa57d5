"""Looking through a token for the claims that usually hold a thing, under whatever namespace or object."""

import json
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from handoff_rp.internal.trust.mapping import Claims

# Names in lower case with no punctuation, best first.
ROLES = ("roles", "role", "orgrole", "organizationroles", "rol", "groups", "group", "memberof")
PERMS = ("perms", "permissions", "orgpermissions", "entitlements")
EMAIL = ("email", "emailaddress", "mail", "emails", "upn", "preferredusername", "uniquename", "username", "sub")
NAME = ("name", "displayname", "fullname")
# People can write the first two themselves. The others describe something else than the person.
_SKIPPED = re.compile("(user|unsafe)_?metadata|^(_claim_|act$|may_act$|cnf$|address$|resource_access$)", re.IGNORECASE)
_MAX_DEPTH = 8


@dataclass(frozen=True)
class Found:
    # A claim's name or an expression, as in a provider's ``claims``.
    place: str
    # The same as an expression.
    path: str
    value: Any


def step(name: str) -> str:
    return name if re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", name) else json.dumps(name)


def plain(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


def named(claims: Claims, names: tuple[str, ...], *, nested: bool = True) -> Iterator[Found]:
    """The claims with one of these names, best first. Those at the top come before those inside an object."""
    top = [(name, Found(name, step(name), value)) for name, value in claims.items() if not _SKIPPED.search(name)]
    inner = [
        (name, Found(path := f"{outer.path}.{step(name)}", path, value))
        for _, outer in top
        if nested and isinstance(outer.value, dict)
        for name, value in outer.value.items()
    ]
    for level in (top, inner):
        ranked = [
            (names.index(match), len(name), found)
            for name, found in level
            for match in {plain(name), plain(re.split("[/:]", name)[-1])}
            if match in names and found.value not in (None, "")
        ]
        yield from (found for *_, found in sorted(ranked, key=lambda each: each[:2]))


@dataclass(frozen=True)
class Holder:
    """An object inside a token, or a list of objects."""

    # An expression. That of a list ends in [].
    path: str
    objects: Sequence[Claims]

    @property
    def members(self) -> Claims:
        return {name: value for each in reversed(self.objects) for name, value in each.items() if value is not None}

    def inner(self, member: Found) -> Found:
        """Return one of the members as it is found from the top of the token."""
        if "[]" not in self.path:
            return expression(f"{self.path}.{member.path}", member.value)
        values = [each[member.place] for each in self.objects if each.get(member.place) is not None]
        if not any(isinstance(value, list) for value in values):
            return expression(f"{self.path}.{member.path}", values)
        flat = [each for value in values for each in (value if isinstance(value, list) else [value])]
        return expression(f"{self.path}.{member.path}[]", flat)


def holders(claims: Claims, passing_over: Container[str]) -> Iterator[Holder]:
    """Yield every object and list of objects in the token, outermost first, but none at or under the given paths."""
    level = [Holder("", [claims])]
    for _ in range(_MAX_DEPTH):
        level = [inner for outer in level for inner in _holders_in(outer, passing_over)]
        yield from level


def _holders_in(outer: Holder, passing_over: Container[str]) -> Iterator[Holder]:
    for name, value in outer.members.items():
        found = Found(name, step(name), value)
        found = outer.inner(found) if outer.path else found
        if _SKIPPED.search(name) or found.path in passing_over:
            continue
        if isinstance(found.value, dict):
            yield Holder(found.path, [found.value])
        elif isinstance(found.value, list) and (objects := [each for each in found.value if isinstance(each, dict)]):
            yield Holder(found.path.removesuffix("[]") + "[]", objects)


def expression(path: str, value: Any) -> Found:
    return Found(path, path, value)


def as_list(found: Found) -> Found | None:
    """Where there is a list of names. Some IdPs make them the keys of an object."""
    if isinstance(found.value, dict):
        return expression(f"keys({found.path} || `{{}}`)", list(found.value))
    values = found.value if isinstance(found.value, list) else [found.value]
    if values and all(isinstance(each, dict) for each in values):
        member = next((name for name in ("key", "id", "value", "name") if all(name in each for each in values)), None)
        return as_list(expression(f"{found.path}[].{member}", [each[member] for each in values])) if member else None
    return Found(found.place, found.path, values) if all(type(each) in (str, int) for each in values) else None
