"""What the DRF classes for the site's own API share: the request's handoff, and the challenges of a refusal."""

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
from handoff_rp.internal.http.request_state import django_request, state_of
from handoff_rp.internal.oauth import bearer, metadata, resources
from handoff_rp.internal.text import SCOPE


class ApiRefusal(APIException):
    """A refusal that DRF renders with our WWW-Authenticate header.

    It is no AuthenticationFailed, because DRF would replace that one's header with the first authenticator's.
    """

    def __init__(self, request: Request, refusal: Refusal, **parameters: str) -> None:
        super().__init__({"error": refusal.error}, refusal.error)
        self.status_code = refusal.status
        self.wait = int(refusal.headers.get("Retry-After", 0))
        self._request = request
        self._parameters = {"error": refusal.error, **parameters}

    @property
    def auth_header(self) -> str | None:
        """The WWW-Authenticate header.

        It is made only when DRF asks for it. Making it calls the view's ``get_permissions``, which may read
        ``request.user``, and during authentication that would start authenticating all over again.
        """
        if self.status_code != 401 and "scope" not in self._parameters:
            return None
        return www_authenticate(self._request, callers.sender(self._request).scheme, **self._parameters)


def handoff_in(request: Request) -> Handoff:
    """Return the handoff of whoever DRF has authenticated, by our token or by the session cookie.

    The cookie counts only if one of the view's authenticators accepted it, because that is where DRF checks CSRF.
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
    """Return the permissions or scopes that HasPerms or HasScopes requires of this request.

    Return None if the view gives them as a dict by HTTP method, and that dict leaves this method out.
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
    """Return a WWW-Authenticate value that says which scopes to ask for, and where (RFC 9728 section 5.1)."""
    scopes = parameters.pop("scope", "").split() or _scopes_of_view(request)
    valid_scopes = [scope for scope in dict.fromkeys(scopes) if SCOPE.fullmatch(scope)]
    if valid_scopes:
        parameters["scope"] = " ".join(valid_scopes)
    url = metadata.resource_document_url(resource(django_request(request)))
    return bearer.www_authenticate(scheme, **parameters, resource_metadata=url)


def _scopes_of_view(request: Request) -> list[str]:
    """Return the scopes that the view's permissions name or, if they name none, all that a client can register."""
    scopes = []
    try:
        view = request.parser_context["view"]
        for permission in view.get_permissions():
            scopes += _scopes_of(permission, request, view)
    except Exception:
        # The site's get_permissions() may count on having a user. This caller has none, and must still get its 401.
        return []
    return scopes or metadata.registrable_scopes()


def _scopes_of(permission: Any, request: Request, view: Any) -> list[str]:
    # HasPerms and HasScopes are recognized by this attribute, because this layer may not import them.
    if hasattr(permission, "_required_in"):
        return required_names(permission, request, view) or []
    if not isinstance(permission, AND | OR):
        return []
    alternatives = [_scopes_of(operand, request, view) for operand in _operands(permission)]
    if isinstance(permission, OR):
        # A client that registers itself asks for every scope that we name, and is refused if it may not have one.
        registrable = set(metadata.registrable_scopes())
        open_to_all = [scopes for scopes in alternatives if scopes and registrable.issuperset(scopes)]
        alternatives = open_to_all or alternatives
    return [scope for scopes in alternatives for scope in scopes]


def _operands(permission: Any) -> tuple[Any, Any]:
    return permission.op1, permission.op2


def resource(request: HttpRequest, after: str = "") -> str | None:
    """Return the URL that was called, as a resource identifier, or None if it cannot be one of this site's.

    With ``after``, the path is cut so that it begins behind that text.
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
    """Return the path with the caller's own percent-encoding, because RFC 9728 section 3.3 compares spellings.

    Django decodes the path, but most servers also pass it on as it came.
    """
    asgi_path = getattr(request, "scope", {}).get("raw_path") or b""
    url = request.META.get("RAW_URI") or request.META.get("REQUEST_URI") or asgi_path.decode("latin-1")
    path: str = url.partition("?")[0]
    if unquote(path) == request.path:
        return path
    return quote(request.path, safe="!$&'()*+,/:;=@", errors="replace")


def challenge_on_denial(view: Any, challenge: ApiRefusal) -> None:
    """Have the view answer with this challenge, if the calling permission turns out to be why it denies the request.

    The permission cannot raise the challenge itself: in ``HasPerms | Other``, the other may still let the caller in.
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
    # The challenge that one of our permissions made. If ``is_allowed`` is true, another permission has overruled it.
    challenge: ApiRefusal | None = None


@dataclass
class _Denial:
    """Stands in for one view's ``permission_denied``, from the moment when one of our permissions has refused."""

    view: Any
    views_permission_denied: Any
    views_check_object_permissions: Any
    # The challenge of the permission that refused last.
    challenge: ApiRefusal | None = None
    # This holds the object whose permissions the view is checking at this moment, and is empty at any other time.
    checked_objects: tuple[Any, ...] = ()

    def __call__(self, request: Request, *args: Any, **kwargs: Any) -> None:
        challenge = self._deciding_challenge(request)
        if challenge is not None:
            raise challenge
        self.views_permission_denied(request, *args, **kwargs)

    def check_object_permissions(self, request: Request, obj: Any) -> None:
        """Call the view's own method, and remember the object in case that leads to a denial."""
        self.checked_objects = (obj,)
        try:
            self.views_check_object_permissions(request, obj)
        finally:
            self.checked_objects = ()

    def _deciding_challenge(self, request: Request) -> ApiRefusal | None:
        """Return the challenge of the permission that denies the request, or None if that permission is the site's.

        In ``[StepUp | HasHandoff, Unpaid]``, StepUp may refuse and yet not be the reason for the denial. DRF does not
        say which permission is, so we ask them all again.
        """
        latest_challenge = self.challenge
        self.challenge = None
        was_challenge_overruled = False
        for permission in self.view.get_permissions():
            verdict = self._ask(permission, request)
            if not verdict.is_allowed:
                return verdict.challenge
            was_challenge_overruled = was_challenge_overruled or verdict.challenge is not None
        # No permission denies the request, so the view's own code does. That code may have asked one of ours itself.
        return None if was_challenge_overruled else latest_challenge

    def _ask(self, permission: Any, request: Request) -> _Verdict:
        """Evaluate a permission as DRF does, and note any challenge that one of our permissions makes on the way."""
        if isinstance(permission, AND | OR):
            first_operand, second_operand = _operands(permission)
            first = self._ask(first_operand, request)
            is_decided = first.is_allowed if isinstance(permission, OR) else not first.is_allowed
            if is_decided:
                return first
            second = self._ask(second_operand, request)
            if first.is_allowed and not second.is_allowed:
                # In "first & second" only the second has refused, so a challenge from the first would not help.
                return second
            return _Verdict(second.is_allowed, second.challenge or first.challenge)
        self.challenge = None
        if not permission.has_permission(request, self.view):
            return _Verdict(False, self.challenge)
        overruled_challenge = self.challenge
        if not all(permission.has_object_permission(request, self.view, obj) for obj in self.checked_objects):
            return _Verdict(False)
        return _Verdict(True, overruled_challenge)
