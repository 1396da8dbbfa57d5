"""The pages on which a user authorizes a client application, and later revokes that authorization."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import Any
from urllib.parse import urlsplit

from django.contrib.auth.views import redirect_to_login
from django.http import HttpRequest, HttpResponse
from django.urls import reverse
from django.utils import translation
from django.utils.timesince import timeuntil
from django.utils.translation import gettext as _

from handoff_rp.conf import MAX_SESSION_LIFE, config
from handoff_rp.context import HandoffRequest
from handoff_rp.contrib.authorize.internal import grants, login_redirects, people, requests
from handoff_rp.contrib.authorize.internal.people import Person
from handoff_rp.contrib.authorize.internal.requests import AuthorizationRequest
from handoff_rp.contrib.authorize.models import Grant, Registration, StatementIssuer
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.browser import frames, status_pages
from handoff_rp.internal.form import Form
from handoff_rp.internal.http import page_language, pages, ways_on
from handoff_rp.internal.http.routes import GET, POST, Route
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.request_state import audit_context
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust import registry
from handoff_rp.models import Client
from handoff_rp.models.base import atomic

# Under this session key, we keep a digest of each of the last few consent pages that the user was shown.
_CONSENT_PAGES_SHOWN = "_handoff_consent_shown"
_MAX_CONSENT_PAGES = 10
_GRANT_ID = re.compile("[0-9a-f]{32}")


@dataclass(frozen=True)
class _Callback:
    """This class holds the redirect URI and ``state`` that we need to send a client its authorization response."""

    client: Client
    redirect_uri: str
    state: str

    def url(self, **parameters: str) -> str:
        """Return the client's redirect URI, with ``parameters`` (such as ``code``) and ``state`` in its query."""
        return requests.response_url(self.redirect_uri, self.state, **parameters)


def _error_page(request: HttpRequest, refusal: Refusal, description: str, **context: Any) -> HttpResponse:
    """Render the page that tells the user why their request was refused."""
    request_id = audit_context(request).request_id
    context.update(error=refusal.error, description=description, request_id=request_id)
    ancestors = frames.session_ancestors(request)
    if ancestors:
        context["way_on"] = ways_on.WayOn(ways_on.home_url(request), _("Go to the start page"))
    else:
        context["way_on"] = ways_on.choose(request, "", may_sign_in=False)
    return pages.page(request, "authorize_error", ancestors, **context)


@Route("authorize", GET + POST, answer=_error_page, stale_form=status_pages.stale_form)
def authorize(request: HandoffRequest) -> HttpResponse:
    """Serve the authorization endpoint: show the consent page on GET, and act on the user's decision on POST."""
    audit.note(authenticated=False, explain=True)
    # Each process caches the Client rows, and ``refresh`` queries the database to see whether the cache is outdated. We
    # call ``refresh`` before redirecting to the login page. If the database is down, the user gets our error page, and
    # is not sent to a login page that would fail.
    registry.refresh()
    form = Form.from_query_dict(request.GET)
    client = _find_client(form)
    request_uri = form.get("request_uri")
    if request_uri:
        form = requests.load_pushed(request_uri, client)
    callback = _read_callback(form, client)
    # By now we know the client and its redirect URI, because an unknown one has raised a Refusal and shown our error
    # page. From here on, we report an error by redirecting the browser to the client. RFC 9700 section 4.11.2 forbids
    # redirecting to the client before the user has signed in, so we require a sign-in first.
    if not request.user.is_authenticated:
        return login_redirects.send_to_login(request)
    login_redirects.note_return_from_login(request)
    return _authorize_signed_in_user(request, form, callback, request_uri)


def _find_client(query: Form) -> Client:
    """Return the client that the ``client_id`` parameter names, or raise a Refusal."""
    client = registry.find_client(query.require("client_id"))
    if client is None:
        raise Refusal("invalid_client", "the application is unknown or disabled")
    audit.note(client_id=client.client_id)
    return client


def _read_callback(form: Form, client: Client) -> _Callback:
    """Return the client's redirect URI and ``state``. Raise a Refusal if the client has not registered that URI.

    If the request has several ``state`` parameters, this function uses the first. ``requests.parse`` refuses the
    request afterwards. We report that refusal by redirecting to the client, and the redirect needs a ``state`` value.
    """
    redirect_uri = requests.read_redirect_uri(form, client)
    states = form.all("state")
    if not states:
        return _Callback(client, redirect_uri, state="")
    return _Callback(client, redirect_uri, states[0])


def _authorize_signed_in_user(
    request: HandoffRequest, form: Form, callback: _Callback, request_uri: str
) -> HttpResponse:
    """Validate the authorization request. Then ask for a new sign-in or for consent, or act on the user's decision."""
    client = callback.client
    has_decided = request.method == "POST"
    has_denied = has_decided and request.POST.get("decision") != "allow"
    try:
        authorization = requests.parse(form, client)
        person = people.signed_in(request)
        if not has_denied and login_redirects.needs_new_sign_in(request, authorization, person):
            return login_redirects.send_to_login(request)
    except Refusal as refusal:
        if refusal.status != 400:
            raise
        return _send_error_to_client(request, callback, refusal)

    page_digest = _consent_page_digest(request, client, authorization, person)
    if has_denied:
        _close_request(request, client, request_uri)
        _forget_consent_page(request, page_digest)
        return _send_error_to_client(request, callback, Refusal("access_denied", "the user said no"))
    # The client's configuration may change while the user reads the consent page, for example to give the client more
    # scopes. The user must not allow access that they have not seen. So we accept "Allow" only if this session has been
    # shown a page with the current ``page_digest``. If not, we show the consent page again.
    has_seen_page = page_digest in request.session.get(_CONSENT_PAGES_SHOWN, [])
    if not has_decided or not has_seen_page:
        _remember_consent_page(request, page_digest)
        return _consent_page(request, client, authorization, person)
    _close_request(request, client, request_uri)
    code = grants.create(client, person, authorization)
    return pages.see_other(callback.url(code=code))


def _consent_page_digest(
    request: HandoffRequest, client: Client, authorization: AuthorizationRequest, person: Person
) -> str:
    """Return a digest that identifies a consent page by its URL and by the scopes, audiences and lifetime it shows."""
    scopes = grants.scopes_for(authorization, person)
    access = (client.first_party, scopes, authorization.audiences, grants.lifetime(client))
    return digest(request.get_full_path(), repr(access))


def _remember_consent_page(request: HandoffRequest, page_digest: str) -> None:
    digests = [*request.session.get(_CONSENT_PAGES_SHOWN, []), page_digest]
    request.session[_CONSENT_PAGES_SHOWN] = digests[-_MAX_CONSENT_PAGES:]


def _forget_consent_page(request: HandoffRequest, page_digest: str) -> None:
    digests = request.session.get(_CONSENT_PAGES_SHOWN, [])
    request.session[_CONSENT_PAGES_SHOWN] = [other for other in digests if other != page_digest]


def _close_request(request: HandoffRequest, client: Client, request_uri: str) -> None:
    """Delete the stored state of an authorization request, after the user has finally allowed or denied it.

    A pushed authorization request must not be deleted any sooner. Clicking "Allow" may send the user to sign in again,
    and they then come back with the same ``request_uri``.
    """
    if request_uri:
        requests.spend_pushed(request_uri, client)
    login_redirects.forget(request)


def _send_error_to_client(request: HandoffRequest, callback: _Callback, refusal: Refusal) -> HttpResponse:
    """Log the refusal, and redirect the browser to the client with the error code.

    If the client registered itself without a trusted software statement, show an error page that links to the client
    instead. Anyone can register such a client with any redirect URI, so an attacker could otherwise use this site as an
    open redirector.
    """
    url = callback.url(error=refusal.error)
    audit.log_refusal("request_refused", refusal)
    if not callback.client.self_registered or _statement_issuer_of(callback.client):
        return pages.see_other(url)
    response = _error_page(request, refusal, refusal.reason, back_url=url, back_to=_describe_destination(url))
    response.status_code = 400
    return response


def _statement_issuer_of(client: Client) -> StatementIssuer | None:
    """Return the issuer of the software statement with which the client registered itself, or None."""
    registration = Registration.objects.select_related("vouched_by").filter(client=client).first()
    if registration is None:
        return None
    return registration.vouched_by


def _consent_page(
    request: HandoffRequest, client: Client, authorization: AuthorizationRequest, person: Person
) -> HttpResponse:
    """Render the page that asks the user to allow or deny the client, with the details listed in iGov section 3.1.4."""
    return pages.form_page(
        request,
        "consent",
        client=client,
        voucher=_statement_issuer_of(client),
        account=_describe_account(request),
        tenant=request.handoff.tenant_id,
        scopes=_describe_scopes(grants.scopes_for(authorization, person)),
        audiences=authorization.audiences,
        duration=_describe_duration(client, person),
        ends_with_session=person.session is not None,
        returns_to=_describe_destination(authorization.redirect_uri),
        grants_url=reverse("handoff_rp:grants"),
    )


def _describe_account(request: HandoffRequest) -> str:
    """Return the name under which the consent page shows the signed-in user."""
    handoff = request.handoff
    for name in (handoff.name, handoff.email, handoff.subject):
        if name:
            return name
    return request.user.get_username()


def _describe_scopes(scopes: list[str]) -> list[tuple[str, str]]:
    """Return a ``(scope, description)`` pair for each scope. The description is from SCOPES, and may be empty."""
    described = []
    for scope in scopes:
        scope_options = config().scopes.get(scope, {})
        described.append((scope, scope_options.get("description", "")))
    return described


def _describe_duration(client: Client, person: Person) -> str:
    """Return the longest time for which a new grant to this client would be valid, as text such as "1 day"."""
    seconds = grants.lifetime(client)
    if person.session:
        seconds = min(seconds, MAX_SESSION_LIFE)
    now = datetime.now(timezone.utc)
    # Django translates a duration into more languages than we translate our pages. It must match its sentence.
    with translation.override(page_language.of_our_texts()):
        return timeuntil(now + timedelta(seconds=max(60, seconds)), now)


def _describe_destination(uri: str) -> str:
    """Return the part of a redirect URI to show the user: the host of a web URL, or a native app's custom scheme."""
    parts = urlsplit(uri)
    if parts.scheme in ("http", "https"):
        return parts.netloc
    return f"{parts.scheme}:"


@Route("grants", GET + POST, answer=_error_page, stale_form=status_pages.stale_form)
def list_grants(request: HandoffRequest) -> HttpResponse:
    """List the applications that have access on GET, and revoke one application on POST (iGov section 3.1.7)."""
    if not request.user.is_authenticated:
        return redirect_to_login(request.path)
    if request.handoff.actor:
        raise Refusal("access_denied", "only the user in person can manage access", 403)
    users_grants = _grants_of_user(request)
    if request.method == "POST":
        _revoke_application(request, users_grants)
        return pages.see_other(request.path)
    offer_of_new_tab = status_pages.not_in_a_frame(request)
    if offer_of_new_tab is not None:
        return offer_of_new_tab
    grants_by_client: dict[int, list[Grant]] = {}
    for grant in filter(_gives_access, users_grants):
        grants_by_client.setdefault(grant.client_id, []).append(grant)
    rows = [_describe_access(its_grants) for its_grants in grants_by_client.values()]
    return pages.form_page(request, "grants", grants=rows, home_url=ways_on.home_url(request))


def _revoke_application(request: HandoffRequest, users_grants: list[Grant]) -> None:
    """Revoke all the user's grants to one application.

    The form names the application by the id of one grant. That grant may have ended since the page was shown, so we
    look for it in the table, and not in ``users_grants``.
    """
    named_id = request.POST.get("revoke", "")
    if not _GRANT_ID.fullmatch(named_id):
        return
    named = Grant.objects.filter(pk=named_id, user=request.user.pk).first()
    if named is None or (request.handoff and named.person["tenant_id"] != request.handoff.tenant_id):
        return
    with atomic(Grant):
        for grant in users_grants:
            if grant.client_id == named.client_id:
                grants.revoke(grant, "revoked by the user")


def _grants_of_user(request: HandoffRequest) -> list[Grant]:
    """Return the active authorizations that the signed-in user has given to clients, newest first.

    A user who was signed in by a handoff, such as from a partner, acts for one tenant only. For such a user, return
    only the authorizations for that tenant.
    """
    live_grants = Grant.objects.live().filter(user=request.user.pk)
    newest_first = live_grants.select_related("client", "user", "session").order_by("-created_at")
    handoff = request.handoff
    if not handoff:
        return list(newest_first)
    return [grant for grant in newest_first if grant.person["tenant_id"] == handoff.tenant_id]


def _gives_access(grant: Grant) -> bool:
    try:
        grants.check(grant)
    except BadToken:
        return False
    return True


def _describe_access(its_grants: list[Grant]) -> dict[str, Any]:
    """Return the values that the template ``grants.html`` displays for one application, which has all these grants."""
    scopes = dict.fromkeys(scope for grant in its_grants for scope in grant.scopes)
    return {
        "id": its_grants[0].gid,
        "client": its_grants[0].client,
        "scopes": _describe_scopes(list(scopes)),
        "since": datetime.fromtimestamp(min(grant.created_at for grant in its_grants), timezone.utc),
        "until": datetime.fromtimestamp(max(grants.ends_at(grant) for grant in its_grants), timezone.utc),
    }
