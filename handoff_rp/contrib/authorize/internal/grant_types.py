"""The three grant types that this app adds to the token endpoint."""

import re
import secrets
import time
from collections.abc import Callable
from typing import Any

from django.utils.crypto import constant_time_compare

from handoff_rp.conf import config
from handoff_rp.contrib.authorize.internal import grants, requests
from handoff_rp.contrib.authorize.models import Grant
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, extensions
from handoff_rp.internal.extensions import TokenRequest
from handoff_rp.internal.jose.keys import sha256
from handoff_rp.internal.jose.tokens import refusing
from handoff_rp.internal.oauth import step_up
from handoff_rp.internal.oauth.exchange import read_audiences
from handoff_rp.internal.text import digest
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import clients
from handoff_rp.internal.trust.schema import HANDOFF

Answer = dict[str, Any]
_VERIFIER = re.compile(r"[A-Za-z0-9._~-]{43,128}")  # RFC 7636 section 4.1

# Hooks for the firstparty app: ``before_refresh`` may refuse, and ``after_issue`` may add to the response.
before_refresh: list[Callable[[Grant, TokenRequest, list[str]], None]] = []
after_issue: list[Callable[[Grant, TokenRequest], Answer]] = []


def _invalid(reason: str) -> Refusal:
    return Refusal("invalid_grant", reason)


def authorization_code(request: TokenRequest) -> Callable[[], Answer]:
    code = request.form.require("code")

    def issue() -> Answer:
        if (grant := grants.find(code_digest=digest("grant", code))) is None:
            raise _invalid("the code is unknown")
        _check_terms(grant, request)
        if not grant.redeemed:
            with refusing("invalid_grant", "code"):
                grants.check(grant)
                grant.expires_at = time.time() + grants.lifetime(request.client)
                answer = _answer(grant, request, *_narrowed(grant, request))
            family = secrets.token_urlsafe(32)
            if _rotate(grant, request, answer, family, {"redeemed": False}):
                return answer
        grants.revoke(grant, "its code came again")  # RFC 6749 section 4.1.2
        raise _invalid("the code was used before, and what it gave is revoked")

    return issue


def _check_terms(grant: Grant, request: TokenRequest) -> None:
    """Check that this caller may redeem the code. A failure neither spends the code nor revokes its tokens."""
    terms, verifier = grant.code_terms, request.form.get("code_verifier")
    if grant.client_id != request.client.pk:
        raise _invalid("the code was issued to another client")
    if request.form.get("redirect_uri") != terms["redirect_uri"] and terms["redirect_uri"]:
        raise _invalid("the redirect_uri is not the one that the code was sent to")
    # With no challenge there must be no verifier either (RFC 9700 section 4.8.2).
    proof = sha256(verifier) if _VERIFIER.fullmatch(verifier) else verifier and "malformed"
    if not constant_time_compare(proof, terms["code_challenge"]):
        raise _invalid("the code_verifier does not match the code_challenge")
    if terms["jkt"] not in ("", request.cnf.get("jkt")) or not terms.get("cnf", {}).items() <= request.cnf.items():
        raise _invalid("the code is bound to another DPoP key or certificate")


def refresh_token(request: TokenRequest) -> Callable[[], Answer]:
    text = request.form.require("refresh_token")

    def issue() -> Answer:
        grant = grants.by_refresh_token(text)
        if grant is None or grant.client_id != request.client.pk:
            raise _invalid("the refresh token is unknown, or another client's")
        if not grant.refresh_cnf.items() <= request.cnf.items():
            raise _invalid("the refresh token is bound to another key")
        if constant_time_compare(grant.refresh_digest, digest("refresh", text)):
            with refusing("invalid_grant", "refresh token"):
                grants.check(grant)
                audiences, scopes = _narrowed(grant, request)
                _check_strength(grant, request, scopes)
                answer = _answer(grant, request, audiences, scopes)
            if _rotate(grant, request, answer, text.partition(".")[0], {"refresh_digest": grant.refresh_digest}):
                return answer
        grants.revoke(grant, "a refresh token came again")  # RFC 9700 section 4.14.2
        raise _invalid("the refresh token was used before, and its grant is revoked")

    return issue


def _check_strength(grant: Grant, request: TokenRequest, scopes: list[str]) -> None:
    for check in before_refresh:
        check(grant, request, scopes)
    if step_up.unmet(step_up.of_scopes(scopes), grant.person.get("acr"), grant.person.get("auth_time")):
        raise Refusal("invalid_scope", "a scope needs a new sign-in; ask for the others only")  # iGov section 4.2.2


def _narrowed(grant: Grant, request: TokenRequest) -> tuple[list[str], list[str]]:
    """Return the audiences and scopes, limited to what was granted and what the client and site still allow."""
    named = request.form.all("resource") or request.form.all("audience")
    audiences = read_audiences(request.form) if named else grant.audiences
    if not set(audiences) <= set(grant.audiences) & set(config().audiences):
        raise Refusal("invalid_target", "the resource is not one that was granted")
    allowed = requests.allowed_scopes(request.client, audiences)
    return audiences, requests.choose_scopes(request.form, [scope for scope in grant.scopes if scope in allowed])


def _answer(grant: Grant, request: TokenRequest, audiences: list[str], scopes: list[str]) -> Answer:
    held = grants.held_perms(grant)
    # The site's own app stands in for its user. Anyone else gets what was named on the consent page.
    whole = request.client.first_party and grant.person["sub"].startswith("local:") and grant.session is None
    perms = held if whole else [perm for perm in held if perm in scopes and perm in grant.person["perms"]]
    person = grant.person | {"perms": perms, "gid": grant.gid}
    ends = min(grant.expires_at, grant.session.expires_at) if grant.session else grant.expires_at
    token = access_tokens.new(request.client, audiences, scopes, person, time.time(), not_after=ends)
    audit.note(**audit.about(token))
    answer = access_tokens.answer(access_tokens.sign(token, request.cnf))
    for extend in after_issue:
        answer |= extend(grant, request)
    return answer


def _rotate(grant: Grant, request: TokenRequest, answer: Answer, family: str, unchanged: dict[str, Any]) -> bool:
    """Spend the code or refresh token; only one caller succeeds. Call this last, so that no failure wastes it."""
    values: dict[str, Any] = {"redeemed": True, "expires_at": grant.expires_at}
    if clients.may_use(request.client, "refresh_token"):
        answer["refresh_token"] = f"{family}.{secrets.token_urlsafe(32)}"
        values["family_digest"] = digest("family", family)
        values["refresh_digest"] = digest("refresh", answer["refresh_token"])
        # A confidential client's token is bound by client authentication, so its key may change (RFC 9449 section 5).
        values["refresh_cnf"] = request.cnf if clients.is_public(request.client) else {}
    return Grant.objects.filter(pk=grant.pk, ended_at=None, **unchanged).update(**values) == 1


def client_credentials(request: TokenRequest) -> Callable[[], Answer]:
    client = request.client
    if client.self_registered or clients.is_public(client):
        raise Refusal("unauthorized_client", "client_credentials is for confidential clients that an operator entered")
    audiences = read_audiences(request.form)
    scopes = requests.choose_scopes(request.form, [scope for scope in clients.scopes_of(client) if scope != HANDOFF])

    def issue() -> Answer:
        # The slug "client" is reserved, so this can be no person's sub and no tenant (RFC 9700 section 4.15).
        itself = {"sub": f"client:{client.client_id}", "tenant_id": f"client:{client.client_id}", "perms": []}
        token = access_tokens.new(client, audiences, scopes, itself, time.time())
        return access_tokens.answer(access_tokens.sign(token, request.cnf))

    return issue


GRANT_TYPES: dict[str, extensions.GrantType] = {
    each.__name__: each for each in (authorization_code, refresh_token, client_credentials)
}
