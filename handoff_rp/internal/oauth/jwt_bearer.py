"""The jwt-bearer grant (RFC 7523 section 2.1), also for identity assertions. It gives access to the API only.

It is the exchange, run on a frozen copy of the provider whose gate, and perhaps mapping, suit an assertion.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal import revocation
from handoff_rp.internal.extensions import TokenRequest
from handoff_rp.internal.form import Form
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.jose.tokens import BadToken, Token
from handoff_rp.internal.oauth import exchange, subject_tokens
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest, identifier, quoted
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import clients, mapping
from handoff_rp.internal.trust.frozen import AnyProvider, freeze
from handoff_rp.internal.trust.schema import HANDOFF, JWT_DPOP

IDENTITY_ASSERTION = "oauth-id-jag+jwt"
# These name the application or the kind of token. An identity assertion says both in its own way, by its client_id and
# its typ, so a provider's requirements for them cannot apply to it. Every other required claim does.
_ABOUT_THE_TOKEN = {"azp", "client_id", "cid", "appid", "clientId", "applicationId", "typ", "token_use", "drn", "ver"}


def grant(request: TokenRequest) -> Callable[[], dict[str, Any]]:
    form, client, provider = request.form, request.client, request.client.provider
    if provider is None:
        raise Refusal("unauthorized_client", "only a provider's client may use this grant")
    if form.get("handoff").lower() not in ("", "false") or form.get("authorization_details") or form.get("actor_token"):
        raise Refusal("invalid_request", "this grant takes no handoff, authorization_details or actor_token")
    if form.get("grant_type") == JWT_DPOP and "jkt" not in request.cnf:
        raise Refusal("invalid_grant", "the grant type jwt-dpop needs a DPoP proof")
    if HANDOFF in (named := form.get("scope").split()):
        raise Refusal("invalid_scope", "this grant never gives the scope handoff")
    text, audiences = form.require("assertion"), exchange.read_audiences(form)
    registered = [scope for scope in clients.scopes_of(client) if scope != HANDOFF]
    scopes = exchange.read_scopes(named, client, provider, audiences) if named else registered
    asked = exchange.Request(client, provider, audiences, scopes, bool(named), text, "", "", wants_code=False)

    def issue() -> dict[str, Any]:
        try:
            with tokens.refusing("invalid_grant", "assertion"):
                return _issue(asked, request)
        except Refusal as refusal:
            if refusal.error == "invalid_request":  # as the exchange calls a refusal by POLICY
                refusal.error = "invalid_grant"  # section 3.1
            raise

    return issue


def _issue(asked: exchange.Request, request: TokenRequest) -> dict[str, Any]:
    assertion = tokens.parse(asked.subject_token)
    subject_tokens.issuer(assertion, asked.provider)
    subject_tokens.signature(assertion, asked.provider)
    _check_claims(assertion)
    if assertion.type == IDENTITY_ASSERTION or request.form.get("grant_type") == JWT_DPOP:
        _check_key(assertion, request)
    if assertion.type == IDENTITY_ASSERTION:
        _check_identity_assertion(assertion, request)
        asked = _by_its_own_members(assertion, asked, request.form)
    else:
        subject_tokens.kind(assertion, asked.provider)
    for check in (
        subject_tokens.lifetime,
        subject_tokens.scope,
        subject_tokens.required_claims,
        subject_tokens.not_logged_out,
    ):
        check(assertion, asked.provider)
    token = access_tokens.sign(exchange.token_for(assertion, asked), request.cnf)
    ttl = assertion.claims["exp"] + config().clock_skew - time.time()
    if not store().remember_once(digest("grant assertion", asked.provider.issuer, assertion.claims["jti"]), ttl):
        raise BadToken("has been used before")
    resource = {"resource": token.claims["aud"]} if "resource" in assertion.claims else {}
    return access_tokens.answer(token) | resource


def _check_claims(assertion: Token) -> None:
    """Section 3. With a second audience, that other server could use the assertion here."""
    claims = assertion.claims
    if assertion.audiences != [config().issuer]:
        raise BadToken(f"has {quoted(claims.get('aud'))} as its aud, and {quoted(config().issuer)} alone is expected")
    if not isinstance(claims.get("jti"), str) or not claims["jti"] or not identifier(claims.get("sub")):
        raise BadToken("needs a jti and a sub")
    if (tokens.timestamp(claims.get("exp")) or 0) > time.time() + revocation.HORIZON:  # its jti is kept until then
        raise BadToken(f"lives longer than {revocation.HORIZON // 86400} days (exp)")


def _check_identity_assertion(assertion: Token, request: TokenRequest) -> None:
    claims = assertion.claims
    if claims.get("client_id") != request.client.client_id:
        raise BadToken(f"is for the client {quoted(claims.get('client_id'))}, and not for this one")
    if "iat" not in claims or not isinstance(claims.get("scope", ""), str):
        raise BadToken("needs an iat, and any scope as one string")
    if unsupported := claims.keys() & {"authorization_details", "events"}:
        raise BadToken(f"has {min(unsupported)}, which we do not support")


def _check_key(assertion: Token, request: TokenRequest) -> None:
    claims = assertion.claims
    if "cnf" in claims and ("jkt" not in request.cnf or claims["cnf"] != {"jkt": request.cnf["jkt"]}):
        raise BadToken("is bound to a key (cnf), and the request has no DPoP proof by that key")


def _by_its_own_members(assertion: Token, asked: exchange.Request, form: Form) -> exchange.Request:
    """Let the assertion's own scope give the permissions. The subject and tenant are mapped as for any token."""
    claims, provider = assertion.claims, asked.provider
    identifying = {what: place for what, place in provider.claims.items() if what in ("subject", "tenant")}
    required = {claim: value for claim, value in provider.required_claims.items() if claim not in _ABOUT_THE_TOKEN}
    held = [scope for scope in claims.get("scope", "").split() if _may_have(scope, asked, provider)]
    scopes = [scope for scope in dict.fromkeys(held) if not asked.names_scopes or scope in asked.scopes]
    if asked.names_scopes and not scopes:
        raise Refusal("invalid_scope", "the assertion holds none of the scopes that are asked for")
    provider = freeze(
        provider,
        claims=identifying | {"perms": "scope"},
        required_claims=required,
        required_scope="",
        role_perms={},
        default_perms=[],
        allowed_perms=[scope for scope in scopes if mapping.may_grant(provider, scope)],
    )
    audiences = _audiences(claims, asked, form)
    return replace(asked, provider=provider, scopes=scopes, names_scopes=False, is_narrowed=True, audiences=audiences)


def _may_have(scope: str, asked: exchange.Request, provider: AnyProvider) -> bool:
    return scope != HANDOFF and (scope in clients.scopes_of(asked.client) or mapping.may_grant(provider, scope))


def _audiences(claims: mapping.Claims, asked: exchange.Request, form: Form) -> list[str]:
    if "resource" not in claims:
        return asked.audiences
    resources = claims["resource"] if isinstance(claims["resource"], list) else [claims["resource"]]
    try:
        if not resources or not all(isinstance(each, str) and each for each in resources):
            raise Refusal("invalid_target", "it is no URI")
        allowed = exchange.read_audiences(Form(("resource", each) for each in resources))
    except Refusal:
        raise BadToken(f"has the resource {quoted(claims['resource'])}, which is not one of ours") from None
    if not form.all("resource") and not form.all("audience"):
        return allowed
    if not set(asked.audiences) <= set(allowed):
        raise Refusal("invalid_target", "the assertion is not for the resource that is asked for")
    return asked.audiences
