"""This module adds three grant types to the token endpoint: authorization code, refresh token and client credentials.

The function for each grant type reads the request's parameters but does not yet consume the authorization code or
refresh token. It returns a second function, which issues the tokens and returns the body of the token response.
"""

import re
import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

from django.apps import apps
from django.utils.crypto import constant_time_compare

from handoff_rp.conf import config
from handoff_rp.contrib.authorize.internal import grants, requests
from handoff_rp.contrib.authorize.models import Grant
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.extensions import GrantType, TokenRequest
from handoff_rp.internal.jose.keys import sha256
from handoff_rp.internal.jose.tokens import refusing
from handoff_rp.internal.oauth import step_up
from handoff_rp.internal.oauth.exchange import read_audiences
from handoff_rp.internal.state import follows_settings
from handoff_rp.internal.text import digest
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import clients
from handoff_rp.internal.trust.schema import HANDOFF

TokenResponse = dict[str, Any]
# RFC 7636 section 4.1 gives the characters and the length of a PKCE code_verifier.
_CODE_VERIFIER = re.compile(r"[A-Za-z0-9._~-]{43,128}")


@dataclass(frozen=True, kw_only=True)
class GrantHooks:
    """Callbacks that another optional Django app provides, which we call when we issue tokens for a grant.

    That app's ``AppConfig`` returns an instance of this class from a method named ``handoff_grant_hooks``.
    """

    # This hook is called before a refresh token is redeemed, with the scopes that the new access token would have. It
    # may raise a Refusal to reject the request.
    before_refresh: Callable[[Grant, TokenRequest, list[str]], None]
    # This hook is called after an access token has been signed. It returns extra JSON fields for the token response.
    after_issue: Callable[[Grant, TokenRequest], TokenResponse]


@follows_settings
def installed_hooks() -> tuple[GrantHooks, ...]:
    """Return the ``GrantHooks`` of every installed Django app that defines ``handoff_grant_hooks``."""
    return tuple(app.handoff_grant_hooks() for app in apps.get_app_configs() if hasattr(app, "handoff_grant_hooks"))


def authorization_code(request: TokenRequest) -> Callable[[], TokenResponse]:
    """Read a token request with ``grant_type=authorization_code``, and return a function that redeems its code."""
    code = request.form.require("code")
    # We use a lambda instead of ``functools.partial``. The repr of a partial shows its arguments, so an error report
    # could reveal the authorization code.
    return lambda: _redeem_code(request, code)


def _redeem_code(request: TokenRequest, code: str) -> TokenResponse:
    """Redeem an authorization code, and return the token response."""
    grant = grants.find(code_digest=digest("grant", code))
    if grant is None:
        raise _invalid_grant("the code is unknown")
    _check_caller_may_redeem(grant, request)
    if grant.redeemed:
        _refuse_reused_code(grant)
    with refusing("invalid_grant", "code"):
        grants.check(grant)
        grant.expires_at = time.time() + grants.lifetime(request.client)
        audiences = _choose_audiences(grant, request)
        scopes = _choose_scopes(grant, request, audiences)
        response = _issue_access_token(grant, request, audiences, scopes)
    family = secrets.token_urlsafe(32)
    is_first_use = _spend(grant, request, response, family, only_if={"redeemed": False})
    if not is_first_use:
        _refuse_reused_code(grant)
    return response


def _check_caller_may_redeem(grant: Grant, request: TokenRequest) -> None:
    """Refuse a token request that does not match the authorization request for which the code was issued.

    We compare the client, the redirect URI, the PKCE verifier, and the DPoP key or certificate. A mismatch does not
    consume the authorization code, and does not revoke any tokens already issued for the code.
    """
    terms = grant.code_terms
    code_verifier = request.form.get("code_verifier")
    if grant.client_id != request.client.pk:
        raise _invalid_grant("the code was issued to another client")
    redirect_uri = request.form.get("redirect_uri")
    if terms["redirect_uri"] and redirect_uri != terms["redirect_uri"]:
        raise _invalid_grant("the redirect_uri is not the one that the code was sent to")
    if not constant_time_compare(_code_challenge_of(code_verifier), terms["code_challenge"]):
        raise _invalid_grant("the code_verifier does not match the code_challenge")
    has_dpop_key = terms["jkt"] in ("", request.cnf.get("jkt"))
    if not has_dpop_key or not _has_proven(request, terms.get("cnf", {})):
        raise _invalid_grant("the code is bound to another DPoP key or certificate")


def _code_challenge_of(code_verifier: str) -> str:
    """Return the PKCE S256 challenge for a verifier. For a malformed verifier, return a string that never matches.

    The caller compares the result with the challenge stored for the authorization code. If the code was issued without
    PKCE, the stored challenge is empty, and a request with a verifier must be refused (RFC 9700 section 4.8.2). So we
    return an empty string only when there is no verifier.
    """
    if not code_verifier:
        return ""
    if not _CODE_VERIFIER.fullmatch(code_verifier):
        return "malformed"
    return sha256(code_verifier)


def _has_proven(request: TokenRequest, cnf: dict[str, str]) -> bool:
    """Return whether the caller has proven that it holds every DPoP key or certificate that ``cnf`` names."""
    return cnf.items() <= request.cnf.items()


def _refuse_reused_code(grant: Grant) -> NoReturn:
    """Refuse an authorization code that was already used, and revoke its grant, as RFC 6749 section 4.1.2 advises."""
    grants.revoke(grant, "its code came again")
    raise _invalid_grant("the code was used before, and what it gave is revoked")


def refresh_token(request: TokenRequest) -> Callable[[], TokenResponse]:
    """Read a request with ``grant_type=refresh_token``, and return a function that issues new tokens."""
    token = request.form.require("refresh_token")
    # We use a lambda instead of ``functools.partial``. The repr of a partial shows its arguments, so an error report
    # could reveal the refresh token.
    return lambda: _refresh(request, token)


def _refresh(request: TokenRequest, token: str) -> TokenResponse:
    """Redeem a refresh token, and return a token response with a new access token and a new refresh token."""
    grant = grants.find_by_refresh_token(token)
    if grant is None or grant.client_id != request.client.pk:
        raise _invalid_grant("the refresh token is unknown, or another client's")
    if not _has_proven(request, grant.refresh_cnf):
        raise _invalid_grant("the refresh token is bound to another key")
    is_newest_token = constant_time_compare(grant.refresh_digest, digest("refresh", token))
    if not is_newest_token:
        _refuse_reused_refresh_token(grant)
    with refusing("invalid_grant", "refresh token"):
        grants.check(grant)
        audiences = _choose_audiences(grant, request)
        scopes = _choose_scopes(grant, request, audiences)
        for hooks in installed_hooks():
            hooks.before_refresh(grant, request, scopes)
        _check_step_up(grant, scopes)
        response = _issue_access_token(grant, request, audiences, scopes)
    family = grants.family_of(token)
    is_first_use = _spend(grant, request, response, family, only_if={"refresh_digest": grant.refresh_digest})
    if not is_first_use:
        _refuse_reused_refresh_token(grant)
    return response


def _check_step_up(grant: Grant, scopes: list[str]) -> None:
    """Refuse a token refresh if the user's sign-in is too weak or too old for one of ``scopes``.

    In the SCOPES setting, a site can require a minimum sign-in strength (``acr``) and a maximum sign-in age
    (``max_age``) for each scope. We check those against the sign-in with which the user authorized the client (iGov
    section 4.2.2).
    """
    requirements = step_up.requirements_for_scopes(scopes)
    if step_up.unmet(requirements, grant.person.get("acr"), grant.person.get("auth_time")):
        raise Refusal("invalid_scope", "a scope needs a new sign-in; ask for the others only")


def _refuse_reused_refresh_token(grant: Grant) -> NoReturn:
    """Refuse a refresh token that has already been used, and revoke its grant.

    Either this caller or the earlier caller may have stolen the token, and we cannot tell which (RFC 9700 section
    4.14.2).
    """
    grants.revoke(grant, "a refresh token came again")
    raise _invalid_grant("the refresh token was used before, and its grant is revoked")


def _choose_audiences(grant: Grant, request: TokenRequest) -> list[str]:
    """Return the audiences that the token request asks for, or by default all the audiences of the grant.

    Each audience must have been granted, and must still be in the site's AUDIENCES setting.
    """
    audiences: list[str] = grant.audiences
    if request.form.all("resource") or request.form.all("audience"):
        audiences = read_audiences(request.form)
    allowed = set(grant.audiences) & set(config().audiences)
    if not set(audiences) <= allowed:
        raise Refusal("invalid_target", "the resource is not one that was granted")
    return audiences


def _choose_scopes(grant: Grant, request: TokenRequest, audiences: list[str]) -> list[str]:
    """Return the scopes for a new access token.

    Each scope must be one that the user granted, and that the client is still allowed to have.
    """
    clients_scopes = requests.allowed_scopes(request.client, audiences)
    allowed = [scope for scope in grant.scopes if scope in clients_scopes]
    return requests.choose_scopes(request.form, allowed)


def _issue_access_token(grant: Grant, request: TokenRequest, audiences: list[str], scopes: list[str]) -> TokenResponse:
    """Sign an access token for the grant, and return a token response that has no refresh token yet."""
    claims = {**grant.person, "perms": _choose_perms(grant, request, scopes), "gid": grant.gid}
    token = access_tokens.new(request.client, audiences, scopes, claims, time.time(), not_after=grants.ends_at(grant))
    audit.note(**audit.token_fields(token))
    response = access_tokens.token_response(access_tokens.sign(token, request.cnf))
    for hooks in installed_hooks():
        response.update(hooks.after_issue(grant, request))
    return response


def _choose_perms(grant: Grant, request: TokenRequest, scopes: list[str]) -> list[str]:
    """Return the permissions to put in a new access token for this grant.

    If the client is first-party and the user signed in directly at this site, the token gets all the user's current
    permissions.

    In every other case, the token gets a permission only if ``scopes`` has a scope of the same name. The user must have
    had the permission when they gave consent, and must still have it.
    """
    perms = grants.current_perms(grant)
    acts_as_user = request.client.first_party and grant.person["sub"].startswith("local:") and grant.session is None
    if acts_as_user:
        return perms
    return [perm for perm in perms if perm in scopes and perm in grant.person["perms"]]


def _spend(grant: Grant, request: TokenRequest, response: TokenResponse, family: str, only_if: dict[str, Any]) -> bool:
    """Mark an authorization code or refresh token as used. Return False if a concurrent request used it first.

    We update the grant's row only if it still has the values in ``only_if``, so only one of two concurrent requests
    succeeds. If the client may use refresh tokens, we also add a new refresh token to ``response``.

    Call this function last, so that an error earlier in the request leaves the client's code or refresh token usable.
    """
    changes: dict[str, Any] = {"redeemed": True, "expires_at": grant.expires_at}
    if clients.may_use(request.client, "refresh_token"):
        new_token = f"{family}.{secrets.token_urlsafe(32)}"
        response["refresh_token"] = new_token
        changes["family_digest"] = digest("family", family)
        changes["refresh_digest"] = digest("refresh", new_token)
        changes["refresh_cnf"] = _refresh_token_binding(request)
    updated_rows = Grant.objects.filter(pk=grant.pk, ended_at=None, **only_if).update(**changes)
    return updated_rows == 1


def _refresh_token_binding(request: TokenRequest) -> dict[str, str]:
    """Return the ``cnf`` dict that binds a new refresh token to the client's DPoP key or certificate.

    Only a public client's refresh token is bound. A confidential client must authenticate to use its refresh token, so
    that client is free to change its DPoP key (RFC 9449 section 5).
    """
    if clients.is_public(request.client):
        return request.cnf
    return {}


def _invalid_grant(reason: str) -> Refusal:
    return Refusal("invalid_grant", reason)


def client_credentials(request: TokenRequest) -> Callable[[], TokenResponse]:
    """Read a request with ``grant_type=client_credentials``, and return a function that issues an access token."""
    client = request.client
    if client.self_registered or clients.is_public(client):
        raise Refusal("unauthorized_client", "client_credentials is for confidential clients that an operator entered")
    audiences = read_audiences(request.form)
    allowed = [scope for scope in clients.scopes_of(client) if scope != HANDOFF]
    scopes = requests.choose_scopes(request.form, allowed)
    return partial(_issue_to_client, request, audiences, scopes)


def _issue_to_client(request: TokenRequest, audiences: list[str], scopes: list[str]) -> TokenResponse:
    """Return a token response whose access token has the client itself, and not a user, as its subject."""
    # A client must not be able to impersonate a user or a tenant through its ``client_id`` (RFC 9700 section 4.15), so
    # we add the prefix "client:". No user's ``sub`` has that prefix. A user's ``sub`` begins with the slug of their
    # identity provider, and no provider may have the slug "client".
    subject = f"client:{request.client.client_id}"
    claims = {"sub": subject, "tenant_id": subject, "perms": []}
    token = access_tokens.new(request.client, audiences, scopes, claims, time.time())
    return access_tokens.token_response(access_tokens.sign(token, request.cnf))


GRANT_TYPES: Mapping[str, GrantType] = {
    "authorization_code": authorization_code,
    "refresh_token": refresh_token,
    "client_credentials": client_credentials,
}
