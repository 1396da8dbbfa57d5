"""What the DRF classes for the site's own API share."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import quote, unquote

from django.core.exceptions import DisallowedHost, ImproperlyConfigured
from django.http import HttpRequest
from rest_framework.exceptions import APIException
from rest_framework.permissions import AND, OR
from rest_framework.request import Request

from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal
from handoff_rp.internal.browser import signing_in
from handoff_rp.internal.http import callers, private_pages, request_state
from handoff_rp.internal.http.request_state import has_middleware
from handoff_rp.internal.oauth import bearer, metadata, resources
from handoff_rp.internal.text import SCOPE


class ApiRefusal(APIException):
    """Not an AuthenticationFailed, whose challenge DRF would replace with that of the view's first authenticator."""

    def __init__(self, request: Request, refusal: Refusal, **parameters: str) -> None:
        super().__init__({"error": refusal.error}, refusal.error)
        self.status_code = refusal.status
        self.wait = int(refusal.headers.get("Retry-After", 0))
        self._request, self._parameters = request, {"error": refusal.error, **parameters}

    @property
    def auth_header(self) -> str | None:
        """Made late. A view's ``get_permissions`` may read ``request.user``, which would authenticate again."""
        if self.status_code != 401 and "scope" not in self._parameters:
            return None
        return challenges(self._request, callers.sender(self._request).scheme, **self._parameters)


def required(permission: Any, request: Request, view: Any) -> list[str] | None:
    """What the view needs for this method, or None if its dict leaves the method out."""
    needed = getattr(view, permission._required_in, None)
    if needed is None:
        raise ImproperlyConfigured(f"{type(view).__name__} must set {permission._required_in}.")
    if isinstance(needed, Mapping):
        needed = needed.get(request.method, needed.get("GET") if request.method in ("HEAD", "OPTIONS") else None)
    return None if needed is None else [needed] if isinstance(needed, str) else list(needed)


def challenges(request: Request, scheme: str = "", **parameters: str) -> str:
    """A WWW-Authenticate value that says which scopes to ask for, and where (RFC 9728 section 5.1)."""
    scopes = parameters.pop("scope", "").split() or _scopes_of_view(request)
    if scope := " ".join(filter(SCOPE.fullmatch, dict.fromkeys(scopes))):
        parameters["scope"] = scope
    url = metadata.resource_document_url(resource(request_state.http_request(request)))
    return bearer.challenges(scheme, **parameters, resource_metadata=url)


def _scopes_of_view(request: Request) -> list[str]:
    try:
        view = request.parser_context["view"]
        needed = [scope for each in view.get_permissions() for scope in _scopes_of(each, request, view)]
    except Exception:  # the site's code may count on a user. This caller has none, and is owed a 401 all the same
        return []
    return needed or metadata.registrable_scopes()


def _scopes_of(permission: object, request: Request, view: Any) -> list[str]:
    if hasattr(permission, "_required_in"):  # HasPerms or HasScopes, which are in a layer above
        return required(permission, request, view) or []
    if not isinstance(permission, (AND, OR)):
        return []
    operator: Any = permission  # DRF's stubs leave out the operands
    sides = [_scopes_of(each, request, view) for each in (operator.op1, operator.op2)]
    if isinstance(permission, OR):  # a registrant asks for all that we name, and one scope too many is refused
        sides = [side for side in sides if side and set(side) <= set(metadata.registrable_scopes())] or sides
    return [scope for side in sides for scope in side]


def resource(request: HttpRequest, after: str = "") -> str | None:
    """The URL that was called, less its path up to and including ``after``, if it is one of this site's."""
    host = ""
    with suppress(DisallowedHost):
        host = request.get_host()
    # RFC 9728 section 3.3 compares spellings. Django decodes the path, but most servers also pass it on as it came.
    raw = getattr(request, "scope", {}).get("raw_path") or b""
    path = (request.META.get("RAW_URI") or request.META.get("REQUEST_URI") or raw.decode("latin-1")).partition("?")[0]
    if unquote(path) != request.path:
        path = quote(request.path, safe="!$&'()*+,/:;=@", errors="replace")
    return resources.identifier(host, path.partition(after)[2] if after else path, request.META.get("QUERY_STRING", ""))


def handoff_in(request: Request) -> Handoff:
    """The handoff of whoever DRF authenticated.

    A session's cookie counts only if an authenticator accepted it, because that is where DRF checks CSRF.
    """
    private_pages.watch_api_request(request)
    if isinstance(request.auth, Handoff):
        return request.auth
    if not has_middleware(request) or request.successful_authenticator is None or request.auth is not None:
        return Handoff()
    return signing_in.get_handoff(request_state.http_request(request))
