"""The cookies by which a browser shows that it began a handoff."""

from django.http import HttpRequest, HttpResponse

from handoff_rp.internal.host import cookie_jar
from handoff_rp.internal.http import callers
from handoff_rp.internal.sessions import binding

# Browsers and proxies refuse a request with too many bytes of cookies.
_MAX_COUNT, _MAX_BYTES = 10, 4000


def add(request: HttpRequest, response: HttpResponse, begun: binding.Binding, *, framed: bool) -> None:
    """Set one, and drop the oldest of those that came. Browsers send them oldest first."""
    earlier, size = [name for name in request.COOKIES if binding.COOKIE_NAME.fullmatch(name)], len(begun.cookie)
    for count, name in enumerate(reversed(earlier[:50]), 2):
        size += len(request.COOKIES[name])
        if count > _MAX_COUNT or (size > _MAX_BYTES and count > 2):
            _set(response, name, "", framed)
    _set(response, _name(request, begun.challenge, framed), begun.cookie, framed)


def remove(request: HttpRequest, response: HttpResponse, challenge: str, *, framed: bool) -> None:
    _set(response, _name(request, challenge, framed), "", framed)


def _name(request: HttpRequest, challenge: str, framed: bool) -> str:
    return binding.cookie_name(challenge, secure=framed or not callers.is_plain_loopback(request))


def _set(response: HttpResponse, name: str, value: str, framed: bool) -> None:
    secure = name.startswith("__Host-")
    response.set_cookie(name, value, binding.LIFE if value else 0, secure=secure, httponly=True, samesite="Lax")
    if framed and secure:
        cookie_jar.fix(response.cookies, name, cookie_jar.Fixed(cookie_jar.IN_FRAME, partitioned=True))
