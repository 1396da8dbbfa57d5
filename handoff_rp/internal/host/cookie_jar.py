"""Cookie attributes that hold whatever the site's settings say.

Django's session and CSRF middleware set their cookies after our middleware has seen the response. They take the
attributes from the settings alone, and cannot write ``Partitioned``. So in a handoff session we replace
``response.cookies`` with a jar that corrects each cookie as it is put in.
"""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from http.cookies import Morsel, SimpleCookie
from typing import Any

from django.http import HttpResponseBase


@dataclass(frozen=True)
class Override:
    """What is to be different about one cookie."""

    # These attributes are set, and later attempts to change them are ignored.
    attributes: Mapping[str, Any] = field(default_factory=dict)
    partitioned: bool = False
    # If true, the cookie is not sent at all.
    dropped: bool = False


# Given a cookie's name and value, returns its override, or None to leave the cookie alone.
Rule = Callable[[str, str], Override | None]


def for_frame(attributes: Mapping[str, Any] | None = None) -> Override:
    """Return the override that lets a cookie work in a partner's frame, with any further attributes.

    Browsers keep a partitioned cookie apart for each top-level site, and many accept no other in a cross-site frame.
    """
    return Override({**(attributes or {}), "secure": True, "samesite": "None"}, partitioned=True)


def override(cookies: SimpleCookie, name: str, changes: Override) -> None:
    """Apply the override to a cookie that has been set already."""
    original = cookies[name]
    morsel = _PartitionedMorsel() if changes.partitioned else _LockedMorsel()
    morsel.set(original.key, original.value, original.coded_value)
    morsel.update({**original, **changes.attributes})
    morsel.locked_attributes = set(changes.attributes)
    # This bypasses our own jar's __setitem__, which would apply its rule again.
    dict.__setitem__(cookies, name, morsel)


def enforce(response: HttpResponseBase, rule: Rule) -> None:
    """Apply the rule to each cookie that the response has, and to each that is set on it later."""
    if isinstance(response.cookies, _Jar):
        return
    earlier_cookies = response.cookies
    jar = _Jar()
    jar.rule = rule
    response.cookies = jar
    for name, morsel in earlier_cookies.items():
        jar[name] = morsel


class _LockedMorsel(Morsel[str]):
    """A cookie that ignores changes to some of its attributes."""

    locked_attributes: Container[str] = ()

    def __setitem__(self, key: str, value: Any) -> None:
        if key.lower() not in self.locked_attributes:
            super().__setitem__(key, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as a plain morsel, so that a site's page cache names no class of ours."""
        state = {"key": self.key, "value": self.value, "coded_value": self.coded_value}
        return Morsel, (), state, None, iter(self.items())


class _PartitionedMorsel(_LockedMorsel):
    def OutputString(self, attrs: Container[str] | None = None) -> str:
        return super().OutputString(attrs) + "; Partitioned"


class _Jar(SimpleCookie):
    """A response's cookies, with a rule that is applied to each one that is set."""

    rule: Rule
    _dropped_names: frozenset[str] = frozenset()

    def __setitem__(self, name: str, value: Any) -> None:
        super().__setitem__(name, value)
        changes = self.rule(name, self[name].value)
        if changes is None:
            return
        if changes.dropped:
            self._dropped_names |= {name}
            del self[name]
        else:
            override(self, name, changes)

    def __missing__(self, name: str) -> Morsel[str]:
        """Return a throwaway morsel for a dropped cookie, because ``set_cookie`` goes on to set its attributes."""
        if name in self._dropped_names:
            return Morsel()
        raise KeyError(name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as a plain SimpleCookie. The rule belongs to one request, and must not go into the page cache."""
        return SimpleCookie, (), None, None, iter(self.items())
