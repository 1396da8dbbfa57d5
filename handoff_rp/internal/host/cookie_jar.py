"""Forces attributes onto a response's cookies, regardless of the site's cookie settings.

Django's session and CSRF middleware set their cookies after HandoffMiddleware has seen the response. They take the
attributes only from settings, and cannot write ``Partitioned``. So in a handoff session we replace ``response.cookies``
with a SimpleCookie subclass that corrects each cookie as it is set.
"""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from http.cookies import Morsel, SimpleCookie
from typing import Any

from django.http import HttpResponseBase


@dataclass(frozen=True)
class Override:
    """The changes to apply to one response cookie."""

    # The attributes to force onto the cookie, such as ``secure``. Later attempts to change these attributes are
    # ignored.
    attributes: Mapping[str, Any] = field(default_factory=dict)
    partitioned: bool = False
    # If true, the cookie is removed from the response, so no Set-Cookie header is sent for it.
    dropped: bool = False


# A function that takes a cookie's name and value, and returns an Override, or None to leave the cookie unchanged.
Rule = Callable[[str, str], Override | None]


def for_frame(attributes: Mapping[str, Any] | None = None) -> Override:
    """Return an Override with ``attributes`` plus those that a cookie needs to work in a partner's iframe.

    Those are ``Secure``, ``SameSite=None`` and ``Partitioned``. Browsers store a partitioned cookie separately for each
    top-level site, and many block all other cookies in a cross-site iframe.
    """
    return Override({**(attributes or {}), "secure": True, "samesite": "None"}, partitioned=True)


def override(cookies: SimpleCookie, name: str, changes: Override) -> None:
    """Force the attributes in ``changes``, such as ``secure``, onto the existing cookie ``name``.

    The cookie then ignores later attempts to change those attributes.
    """
    original = cookies[name]
    morsel = _PartitionedMorsel() if changes.partitioned else _LockedMorsel()
    morsel.set(original.key, original.value, original.coded_value)
    morsel.update({**original, **changes.attributes})
    morsel.locked_attributes = set(changes.attributes)
    # ``cookies`` may be our SimpleCookie subclass, which calls this function whenever a cookie is set. We bypass its
    # ``__setitem__`` to avoid endless recursion.
    dict.__setitem__(cookies, name, morsel)


def enforce(response: HttpResponseBase, rule: Rule) -> None:
    """Apply ``rule`` to every cookie that is already on the response, and to every cookie that is set on it later."""
    if isinstance(response.cookies, _Jar):
        return
    earlier_cookies = response.cookies
    jar = _Jar(rule)
    response.cookies = jar
    for name, morsel in earlier_cookies.items():
        jar[name] = morsel


class _LockedMorsel(Morsel[str]):
    """A cookie that ignores attempts to change the attributes named in ``locked_attributes``, such as ``secure``."""

    locked_attributes: Container[str] = ()

    def __setitem__(self, key: str, value: Any) -> None:
        if key.lower() not in self.locked_attributes:
            super().__setitem__(key, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as a plain Morsel, so that a cached response does not refer to any class in this package."""
        state = {"key": self.key, "value": self.value, "coded_value": self.coded_value}
        return Morsel, (), state, None, iter(self.items())


class _PartitionedMorsel(_LockedMorsel):
    def OutputString(self, attrs: Container[str] | None = None) -> str:
        return super().OutputString(attrs) + "; Partitioned"


class _Jar(SimpleCookie):
    """A replacement for ``response.cookies`` that lets a ``rule`` function modify or drop each cookie as it is set."""

    def __init__(self, rule: Rule) -> None:
        super().__init__()
        self._rule = rule
        self._dropped_names: set[str] = set()

    def __setitem__(self, name: str, value: Any) -> None:
        super().__setitem__(name, value)
        changes = self._rule(name, self[name].value)
        if changes is None:
            return
        if changes.dropped:
            self._dropped_names.add(name)
            del self[name]
        else:
            override(self, name, changes)

    def __missing__(self, name: str) -> Morsel[str]:
        """Return a throwaway Morsel for a cookie that we removed from the response as soon as it was set.

        Django's ``set_cookie`` sets a cookie's value, and then looks the cookie up to set its attributes. That lookup
        would otherwise raise KeyError.
        """
        if name in self._dropped_names:
            return Morsel()
        raise KeyError(name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as a plain SimpleCookie, without the ``rule`` function.

        Django's page cache pickles responses. ``rule`` holds a reference to a request, which must not be cached.
        """
        return SimpleCookie, (), None, None, iter(self.items())
