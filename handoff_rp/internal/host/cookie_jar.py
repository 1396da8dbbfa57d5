"""Cookie attributes that hold whatever the site's settings are.

Django's session and CSRF middleware set their cookies after ours has seen the response, from settings alone, and
cannot write ``Partitioned``. So we replace ``response.cookies`` with a jar that fixes each cookie as it is put in.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass, field
from functools import wraps
from http.cookies import Morsel, SimpleCookie
from typing import Any

from django.contrib.sessions.middleware import SessionMiddleware
from django.http import HttpRequest, HttpResponseBase


@dataclass(frozen=True)
class Fixed:
    attributes: dict[str, Any] = field(default_factory=dict)
    partitioned: bool = False
    # The cookie is not sent at all.
    dropped: bool = False


# For a page inside a partner's frame. Browsers keep such a cookie apart for each top-level site.
IN_FRAME = {"secure": True, "samesite": "None"}


class _FixedMorsel(Morsel[str]):
    fixed: Container[str] = ()

    def __setitem__(self, key: str, value: Any) -> None:
        if key.lower() not in self.fixed:
            super().__setitem__(key, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as a plain morsel, so that a site's page cache names no class of ours."""
        return Morsel, (), self.__getstate__(), None, iter(self.items())


class _PartitionedMorsel(_FixedMorsel):
    def OutputString(self, attrs: Container[str] | None = None) -> str:
        return super().OutputString(attrs) + "; Partitioned"


def fix(cookies: SimpleCookie, name: str, fixed: Fixed) -> None:
    old, new = cookies[name], _PartitionedMorsel() if fixed.partitioned else _FixedMorsel()
    new.set(old.key, old.value, old.coded_value)
    new.update({**old, **fixed.attributes})
    new.fixed = set(fixed.attributes)
    dict.__setitem__(cookies, name, new)


class _Jar(SimpleCookie):
    rule: Callable[[str, str], Fixed | None]
    _dropped: frozenset[str] = frozenset()

    def __setitem__(self, name: str, value: Any) -> None:
        super().__setitem__(name, value)
        if fixed := self.rule(name, self[name].value):
            fix(self, name, fixed)
            if fixed.dropped:
                self._dropped |= {name}
                del self[name]

    def __missing__(self, name: str) -> Morsel[str]:
        """``set_cookie`` goes on to write the attributes of a cookie that we have dropped."""
        if name in self._dropped:
            return Morsel()
        raise KeyError(name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A cached response keeps its cookies, and not this request."""
        return SimpleCookie, (), None, None, iter(self.items())


def enforce(response: HttpResponseBase, rule: Callable[[str, str], Fixed | None]) -> None:
    """From now on ``rule(name, value)`` has the last word on each cookie of this response."""
    jar = _Jar()
    jar.rule = rule
    for name, morsel in response.cookies.items():
        jar[name] = morsel
    response.cookies = jar


def enforce_on_replaced_responses(enforce_on: Callable[[HttpRequest, HttpResponseBase], None]) -> None:
    """A middleware between Django's session middleware and ours may swap the response, as APPEND_SLASH does."""
    set_cookie = SessionMiddleware.process_response

    @wraps(set_cookie)
    def process_response(self: SessionMiddleware, request: HttpRequest, response: Any) -> Any:
        if not isinstance(response.cookies, _Jar):
            enforce_on(request, response)
        return set_cookie(self, request, response)

    SessionMiddleware.process_response = process_response  # type: ignore[method-assign]
