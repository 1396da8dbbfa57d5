"""The pages on which a user gives access, and takes it back."""

import time
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from typing import Any
from urllib.parse import urlsplit

from django.contrib.auth.views import redirect_to_login
from django.core import signing
from django.http import HttpRequest, HttpResponse
from django.urls import reverse
from django.utils.timesince import timeuntil

from handoff_rp.conf import MAX_SESSION_LIFE, config
from handoff_rp.contrib.authorize.internal import grants, people, requests
from handoff_rp.contrib.authorize.internal.people import SENT_TO_LOGIN, Person
from handoff_rp.contrib.authorize.models import Grant, Registration
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.form import Form
from handoff_rp.internal.http import pages
from handoff_rp.internal.http.request_state import audit_context, declared
from handoff_rp.internal.http.routes import GET, POST, Route
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.oauth import step_up
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust import registry
from handoff_rp.models import Client

_SHOWN, _OPEN_PAGES = "_handoff_consent_shown", 10
_TIME_TO_DECIDE = 300
_SENT_COOKIE = "__Host-handoff_sent_to_login"


def _error_page(request: HttpRequest, refusal: Refusal, description: str, **context: Any) -> HttpResponse:
    context |= {"error": refusal.error, "description": description, "request_id": audit_context(request).request_id}
    return pages.page(request, "authorize_error", **context)


@Route("authorize", GET + POST, answer=_error_page, csrf=True)
def authorize(request: HttpRequest) -> HttpResponse:
    """Show the consent page on GET, and take the user's decision on POST."""
    audit.note(authenticated=False, explain=True)
    registry.refresh()  # in an outage, fail here rather than on the login page
    query = Form.of(request.GET)
    if (client := registry.find_client(query.require("client_id"))) is None:
        raise Refusal("invalid_client", "the application is unknown or disabled")
    audit.note(client_id=client.client_id)
    request_uri, deciding = query.get("request_uri"), request.method == "POST" and request.user.is_authenticated
    form = requests.pushed(request_uri, client, spend=False) if request_uri else query
    # Errors above are shown on a page. Errors below redirect to the client, so the user must sign in first (RFC 9700
    # section 4.11.2).
    uri, state = requests.redirect_uri(form, client), next(iter(form.all("state")), "")
    if not request.user.is_authenticated:
        return _to_login(request)
    _back_from_login(request)
    denied = deciding and request.POST.get("decision") != "allow"
    try:
        asked, person = requests.parse(form, client), people.signed_in(request)
        if not denied and not _is_fresh(request, asked, person):
            return _to_login(request)
    except Refusal as refusal:
        if refusal.status != 400:
            raise
        return _refuse(request, client, refusal, requests.response_url(uri, state, error=refusal.error))
    terms, shown = _terms(request, client, asked, person), request.session.get(_SHOWN, [])
    if not denied and not (deciding and terms in shown):  # also if the client's registration has changed meanwhile
        request.session[_SHOWN] = [*shown, terms][-_OPEN_PAGES:]
        return _consent_page(request, client, asked, person)
    if request_uri:
        requests.pushed(request_uri, client, spend=True)  # not sooner: "Allow" may lead to another sign-in
    request.session.pop(SENT_TO_LOGIN, None)
    if denied:
        request.session[_SHOWN] = [each for each in shown if each != terms]
        denial = Refusal("access_denied", "the user said no")
        return _refuse(request, client, denial, requests.response_url(uri, state, error=denial.error))
    return pages.see_other(requests.response_url(uri, state, code=grants.create(client, person, asked)))


def _terms(request: HttpRequest, client: Client, asked: requests.Request, person: Person) -> str:
    """Return a digest of what the consent page shows, to detect a change before the user allows it."""
    given = (client.first_party, grants.scopes_for(asked, person), asked.audiences, grants.lifetime(client))
    return digest(request.get_full_path(), repr(given))


def _to_login(request: HttpRequest) -> HttpResponse:
    response = redirect_to_login(request.get_full_path())
    response.status_code = 303 if request.method == "POST" else 302
    sent = [digest(request.get_full_path()), time.time()]
    if request.user.is_authenticated:
        request.session[SENT_TO_LOGIN] = sent
    else:  # use a cookie, so that anonymous requests create no session
        value = signing.dumps(sent, salt=_SENT_COOKIE)
        response.set_cookie(_SENT_COOKIE, value, 2 * _TIME_TO_DECIDE, secure=True, httponly=True, samesite="Lax")
    return response


def _back_from_login(request: HttpRequest) -> None:
    """Move what the cookie says of this request into the session, once."""
    with suppress(signing.BadSignature):
        sent = signing.loads(request.COOKIES.get(_SENT_COOKIE, ""), salt=_SENT_COOKIE)
        if sent[0] == digest(request.get_full_path()) and request.session.get(_SENT_COOKIE) != sent[1]:
            request.session.update({SENT_TO_LOGIN: sent, _SENT_COOKIE: sent[1]})


def _is_fresh(request: HttpRequest, asked: requests.Request, person: Person) -> bool:
    """Return whether the sign-in meets the requirements, or refuse if a new one cannot (RFC 9470 section 5)."""
    claims, now = person.claims, time.time()
    sent_for, sent_at = request.session.get(SENT_TO_LOGIN, ("", 0))
    was_sent = sent_for == digest(request.get_full_path()) and now - sent_at < 2 * _TIME_TO_DECIDE
    signed_in_at = people.signed_in_at(request)
    # A sign-in made for this very request is as fresh as one can be, even for max_age=0.
    for_this = was_sent and signed_in_at >= sent_at and now - signed_in_at < _TIME_TO_DECIDE
    if not step_up.unmet(asked.requirements, claims.get("acr"), int(now) + 1 if for_this else claims.get("auth_time")):
        return True
    if person.session or was_sent:
        request.session.pop(SENT_TO_LOGIN, None)
        raise Refusal("unmet_authentication_requirements", "the sign-in is not as strong or as recent as was asked")
    return False


def _voucher(client: Client) -> Any:
    found = client.self_registered and Registration.objects.select_related("vouched_by").filter(client=client).first()
    return found and found.vouched_by


def _refuse(request: HttpRequest, client: Client, refusal: Refusal, url: str) -> HttpResponse:
    audit.log_refusal("request_refused", refusal)
    if not client.self_registered or _voucher(client):
        return pages.see_other(url)
    # Anyone can register a redirect URI, so redirecting on an error would make this an open redirector.
    response = _error_page(request, refusal, refusal.reason, back_url=url, back_to=_place(url))
    response.status_code = 400
    return response


def _place(uri: str) -> str:
    parts = urlsplit(uri)
    return parts.netloc if parts.scheme in ("http", "https") else f"{parts.scheme}:"


def _described(scopes: list[str]) -> list[tuple[str, str]]:
    return [(scope, config().scopes.get(scope, {}).get("description", "")) for scope in scopes]


def _consent_page(request: HttpRequest, client: Client, asked: requests.Request, person: Person) -> HttpResponse:
    """iGov section 3.1.4."""
    now, handoff = datetime.now(timezone.utc), declared(request).handoff
    seconds = min(grants.lifetime(client), MAX_SESSION_LIFE) if person.session else grants.lifetime(client)
    return pages.form_page(
        request,
        "consent",
        client=client,
        voucher=_voucher(client),
        account=handoff.name or handoff.email or handoff.subject or request.user.get_username(),
        tenant=handoff.tenant_id,
        scopes=_described(grants.scopes_for(asked, person)),
        audiences=asked.audiences,
        duration=timeuntil(now + timedelta(seconds=max(60, seconds)), now),
        ends_with_session=person.session is not None,
        returns_to=_place(asked.redirect_uri),
        grants_url=reverse("handoff_rp:grants"),
    )


@Route("grants", GET + POST, answer=_error_page, csrf=True)
def list_grants(request: HttpRequest) -> HttpResponse:
    """iGov section 3.1.7."""
    if not request.user.is_authenticated:
        return redirect_to_login(request.path)
    handoff = declared(request).handoff
    if handoff.actor:
        raise Refusal("access_denied", "only the user in person can manage access", 403)
    rows = Grant.objects.live().filter(user=request.user.pk).select_related("client", "user", "session")
    # In a handoff session, as everywhere, one sees that tenant only.
    own = [
        grant for grant in rows.order_by("-created_at") if not handoff or grant.person["tenant_id"] == handoff.tenant_id
    ]
    if request.method == "POST":
        for grant in own:
            if grant.gid == request.POST.get("revoke"):
                grants.revoke(grant, "revoked by the user")
        return pages.see_other(request.path)
    return pages.form_page(request, "grants", grants=[_shown(grant) for grant in own if _stands(grant)])


def _stands(grant: Grant) -> bool:
    try:
        grants.check(grant)
    except BadToken:
        return False
    return True


def _shown(grant: Grant) -> dict[str, Any]:
    until = min(grant.expires_at, grant.session.expires_at) if grant.session else grant.expires_at
    since, ends = (datetime.fromtimestamp(moment, timezone.utc) for moment in (grant.created_at, until))
    return {"id": grant.gid, "client": grant.client, "scopes": _described(grant.scopes), "since": since, "until": ends}
