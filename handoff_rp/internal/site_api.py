"""Helpers for our DRF classes. They find out who is calling the site's API, and build WWW-Authenticate errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote

from django.core.exceptions import DisallowedHost, ImproperlyConfigured
from django.http import HttpRequest
from rest_framework.exceptions import APIException
from rest_framework.permissions import AND, OR
from rest_framework.request import Request

from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal
from handoff_rp.internal.browser import loading
from handoff_rp.internal.http import callers, private_pages
from handoff_rp.internal.oauth import bearer, metadata, resources
from handoff_rp.internal.request_state import django_request, state_of
from handoff_rp.internal.text import SCOPE


class ApiRefusal(APIException):
    """An API error that DRF renders with our WWW-Authenticate header.

    It does not subclass AuthenticationFailed, because for that exception DRF overwrites the header with the value from
    the view's first authentication class.
    """

    def __init__(self, request: Request, refusal: Refusal, **parameters: str) -> None:
        super().__init__({"error": refusal.error}, refusal.error)
        self.status_code = refusal.status
        self.wait = int(refusal.headers.get("Retry-After", 0))
        self._request = request
        self._parameters = {"error": refusal.error, **parameters}

    @property
    def auth_header(self) -> str | None:
        """Return the value of the WWW-Authenticate header, or None if this error needs no such header.

        Building the value calls the view's ``get_permissions``, which may read ``request.user``. This error can be
        created during authentication, when reading ``request.user`` would start authentication again, recursively. So
        we build the value here and not in ``__init__``.
        """
        if self.status_code != 401 and "scope" not in self._parameters:
            return None
        return www_authenticate(self._request, callers.sender(self._request).scheme, **self._parameters)


def handoff_in(request: Request) -> Handoff:
    """Return the caller's identity and permissions as a Handoff, from our access token or from the session cookie.

    A request that relies on the session cookie needs a CSRF check. DRF runs that check only when one of the view's
    authentication classes accepts the session. So if no class has accepted it, we ignore the session and return an
    empty Handoff, which has no permissions.
    """
    private_pages.watch_api_request(request)
    if isinstance(request.auth, Handoff):
        return request.auth
    http_request = django_request(request)
    is_by_session = request.successful_authenticator is not None and request.auth is None
    if not is_by_session or not state_of(http_request).has_middleware:
        return Handoff()
    return loading.get_handoff(http_request)


def required_names(permission: Any, request: Request, view: Any) -> list[str] | None:
    """Return the permission or scope names that the view requires through ``HasPerms`` or ``HasScopes``.

    A view may give the names per HTTP method, as in ``{"GET": ["reports:read"]}``. Return None if that dict does not
    cover the request's method.
    """
    required = getattr(view, permission._required_in, None)
    if required is None:
        raise ImproperlyConfigured(f"{type(view).__name__} must set {permission._required_in}.")
    if isinstance(required, Mapping):
        counts_as_get = request.method in ("HEAD", "OPTIONS") and request.method not in required
        required = required.get("GET" if counts_as_get else request.method)
    if required is None:
        return None
    return [required] if isinstance(required, str) else list(required)


def www_authenticate(request: Request, scheme: str = "", **parameters: str) -> str:
    """Build the WWW-Authenticate header for an API error.

    The header tells the client which scopes to ask for, and where to find this API's protected resource metadata (RFC
    9728 section 5.1).
    """
    scopes = parameters.pop("scope", "").split() or _scopes_of_view(request)
    valid_scopes = [scope for scope in dict.fromkeys(scopes) if SCOPE.fullmatch(scope)]
    if valid_scopes:
        parameters["scope"] = " ".join(valid_scopes)
    url = metadata.resource_document_url(resource(django_request(request)))
    return bearer.www_authenticate(scheme, **parameters, resource_metadata=url)


def _scopes_of_view(request: Request) -> list[str]:
    """Return the scopes that the view's permission classes require, to list in the WWW-Authenticate header.

    If the view requires no scopes, return every scope that a dynamically registered client may ask for.
    """
    scopes = []
    try:
        view = request.parser_context["view"]
        for permission in view.get_permissions():
            scopes += _scopes_of(permission, request, view)
    except Exception:
        # The view's ``get_permissions`` may raise an exception if it assumes an authenticated user. We ignore the
        # exception, so that an unauthenticated caller still gets a 401.
        return []
    return scopes or metadata.registrable_scopes()


def _scopes_of(permission: Any, request: Request, view: Any) -> list[str]:
    # Our permission classes HasPerms and HasScopes read a list of required names from the view. Internal modules must
    # not import those public classes, so we recognize them by their ``_required_in`` attribute.
    if hasattr(permission, "_required_in"):
        return required_names(permission, request, view) or []
    if not isinstance(permission, AND | OR):
        return []
    alternatives = [_scopes_of(operand, request, view) for operand in _operands(permission)]
    if isinstance(permission, OR):
        # We are choosing the scopes to list in the WWW-Authenticate header. With DRF's ``A | B``, the scopes of either
        # side are enough. A client that registers dynamically asks for every scope that we list. Its registration fails
        # unless the SCOPES setting marks all of them as "registrable". So we prefer a side that needs only registrable
        # scopes.
        registrable = set(metadata.registrable_scopes())
        open_to_all = [scopes for scopes in alternatives if scopes and registrable.issuperset(scopes)]
        alternatives = open_to_all or alternatives
    return [scope for scopes in alternatives for scope in scopes]


def _operands(permission: Any) -> tuple[Any, Any]:
    return permission.op1, permission.op2


def resource(request: HttpRequest, after: str = "") -> str | None:
    """Return the request's absolute URL, to identify a protected resource (RFC 9728).

    Return None if the URL is too long or does not belong to this site.

    ``after`` removes a prefix from the path. For example, ``after="/.well-known/oauth-protected-resource"`` turns the
    path "/.well-known/oauth-protected-resource/api" into "/api".
    """
    try:
        host = request.get_host()
    except DisallowedHost:
        host = ""
    path = _path_as_sent(request)
    if after:
        path = path.partition(after)[2]
    return resources.called_url(host, path, request.META.get("QUERY_STRING", ""))


def _path_as_sent(request: HttpRequest) -> str:
    """Return the request's path, percent-encoded exactly as the caller sent it.

    RFC 9728 section 3.3 compares resource URLs character by character. Django decodes the path, but most servers also
    provide the raw path.
    """
    asgi_path = getattr(request, "scope", {}).get("raw_path") or b""
    url = request.META.get("RAW_URI") or request.META.get("REQUEST_URI") or asgi_path.decode("latin-1")
    path: str = url.partition("?")[0]
    if unquote(path) == request.path:
        return path
    return quote(request.path, safe="!$&'()*+,/:;=@", errors="replace")


def challenge_on_denial(view: Any, challenge: ApiRefusal) -> None:
    """Save ``challenge``, an error with a WWW-Authenticate header, for the view to raise if it denies the request.

    Our permission classes call this function when they fail. They must not raise the error themselves, because the
    request may still be allowed. For example, in DRF's ``HasPerms | IsAdminUser``, either class is enough. The view
    raises ``challenge`` only if the class that saved it caused the denial.
    """
    denial = vars(view).get("permission_denied")
    if not isinstance(denial, _Denial):
        denial = _Denial(view, view.permission_denied, view.check_object_permissions)
        view.permission_denied = denial
        view.check_object_permissions = denial.check_object_permissions
    denial.challenge = challenge


@dataclass(frozen=True)
class _Verdict:
    is_allowed: bool
    # The error, with a WWW-Authenticate header, that one of our permission classes saved when it failed. It can be set
    # even if ``is_allowed`` is true. For example, in DRF's ``HasPerms | IsAdminUser``, ``HasPerms`` may fail while
    # ``IsAdminUser`` passes.
    challenge: ApiRefusal | None = None


@dataclass
class _Denial:
    """Wraps a DRF view's ``permission_denied`` method, so that the error response gets our WWW-Authenticate header.

    We install this wrapper on the view when one of our permission classes fails.
    """

    view: Any
    views_permission_denied: Any
    views_check_object_permissions: Any
    # Each of our permission classes may save an error with a WWW-Authenticate header when it fails. This is the most
    # recently saved error.
    challenge: ApiRefusal | None = None
    # While ``check_object_permissions`` is running, this tuple holds the one object being checked. Otherwise the tuple
    # is empty.
    checked_objects: tuple[Any, ...] = ()

    def __call__(self, request: Request, *args: Any, **kwargs: Any) -> None:
        challenge = self._deciding_challenge(request)
        if challenge is not None:
            raise challenge
        self.views_permission_denied(request, *args, **kwargs)

    def check_object_permissions(self, request: Request, obj: Any) -> None:
        """Call the view's original ``check_object_permissions``, and remember ``obj`` during the call.

        After a denial, ``_deciding_challenge`` runs the view's permission classes again to find out which class failed.
        It needs ``obj`` to repeat their object-level checks.
        """
        self.checked_objects = (obj,)
        try:
            self.views_check_object_permissions(request, obj)
        finally:
            self.checked_objects = ()

    def _deciding_challenge(self, request: Request) -> ApiRefusal | None:
        """Return the WWW-Authenticate error from the permission class that caused the denial, or None.

        A class can fail without causing the denial, because DRF's ``|`` operator needs only one of two classes to pass.
        DRF does not say which class caused the denial, so we evaluate all of the view's classes again.
        """
        latest_challenge = self.challenge
        self.challenge = None
        was_challenge_overruled = False
        for permission in self.view.get_permissions():
            verdict = self._ask(permission, request)
            if not verdict.is_allowed:
                return verdict.challenge
            was_challenge_overruled = was_challenge_overruled or verdict.challenge is not None
        # All of the view's permission classes passed, so the view's own code denied the request. That code may have
        # called one of our permission classes directly, so we return the last error that such a class saved. But if a
        # class failed in the loop above without causing a denial, the error may be from that class, so we return None.
        return None if was_challenge_overruled else latest_challenge

    def _ask(self, permission: Any, request: Request) -> _Verdict:
        """Evaluate one DRF permission, which may combine several classes with ``&`` or ``|``.

        The result says whether the permission passed. If one of our permission classes failed, the result may also hold
        the error, with a WWW-Authenticate header, that the class saved.
        """
        if isinstance(permission, AND | OR):
            first_operand, second_operand = _operands(permission)
            first = self._ask(first_operand, request)
            is_decided = first.is_allowed if isinstance(permission, OR) else not first.is_allowed
            if is_decided:
                return first
            second = self._ask(second_operand, request)
            if first.is_allowed and not second.is_allowed:
                # This is DRF's ``&`` operator, and only ``second`` has denied the request. ``first`` passed, but may
                # still carry an error from a ``|`` inside it. That error did not cause the denial, so we drop it.
                return second
            return _Verdict(second.is_allowed, second.challenge or first.challenge)
        self.challenge = None
        if not permission.has_permission(request, self.view):
            return _Verdict(False, self.challenge)
        overruled_challenge = self.challenge
        if not all(permission.has_object_permission(request, self.view, obj) for obj in self.checked_objects):
            return _Verdict(False)
        return _Verdict(True, overruled_challenge)
