"""The jwt-bearer grant (RFC 7523 section 2.1), which issues tokens that can call the API but cannot start a session.

This grant reuses the code of the token exchange, and treats the ``assertion`` parameter as the subject token. The
assertion may also be an "identity assertion", as defined by the Identity Assertion JWT Authorization Grant. The claims
of an identity assertion say which scopes and resources the access token may have.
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
from handoff_rp.internal.oauth.exchange import ExchangeRequest
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest, identifier, quoted
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import clients, mapping
from handoff_rp.internal.trust.frozen import AnyProvider, FrozenProvider, freeze
from handoff_rp.internal.trust.schema import HANDOFF, JWT_DPOP

IDENTITY_ASSERTION = "oauth-id-jag+jwt"
# A provider can be configured to require certain claim values in its IdP's tokens. IdPs use the claims in this set to
# identify a client application or a type of token. We skip the requirements on these claims for an ID-JAG (Identity
# Assertion JWT Authorization Grant). That kind of JWT always gives its client in ``client_id`` and its type in the
# ``typ`` header, and we check both separately.
_CLAIMS_ABOUT_THE_TOKEN = frozenset(
    {"azp", "client_id", "cid", "appid", "clientId", "applicationId", "typ", "token_use", "drn", "ver"}
)


def grant(request: TokenRequest) -> Callable[[float | None], dict[str, Any]]:
    """Validate the parameters of a jwt-bearer request, and return a function that issues the access token.

    The returned function takes the time of the latest logout by any user of the provider, or None if that time is
    unknown. If the assertion was issued after that time, the function skips looking up the user's logouts.
    """
    exchange_request = _parse_request(request)

    def issue(latest_logout: float | None) -> dict[str, Any]:
        try:
            with tokens.refusing("invalid_grant", "assertion"):
                return _issue(exchange_request, request, latest_logout)
        except Refusal as refusal:
            # A site can reject a token in its own function, which the POLICY setting names. The code that we share with
            # the token exchange reports that as invalid_request. The jwt-bearer grant must report it as invalid_grant
            # (RFC 7523 section 3.1).
            if refusal.error == "invalid_request":
                refusal.error = "invalid_grant"
            raise

    return issue


def _parse_request(request: TokenRequest) -> ExchangeRequest:
    """Convert the parameters of a jwt-bearer request to an ExchangeRequest, or raise a Refusal if any is invalid."""
    form = request.form
    client = request.client
    provider = client.provider
    if provider is None:
        raise Refusal("unauthorized_client", "only a provider's client may use this grant")
    asks_for_code = form.get("handoff").lower() not in ("", "false")
    if asks_for_code or form.get("authorization_details") or form.get("actor_token"):
        raise Refusal("invalid_request", "this grant takes no handoff, authorization_details or actor_token")
    if form.get("grant_type") == JWT_DPOP and "jkt" not in request.cnf:
        raise Refusal("invalid_grant", "the grant type jwt-dpop needs a DPoP proof")
    requested_scopes = form.get("scope").split()
    if HANDOFF in requested_scopes:
        raise Refusal("invalid_scope", "this grant never gives the scope handoff")
    assertion_text = form.require("assertion")
    audiences = exchange.read_audiences(form)
    if requested_scopes:
        scopes = exchange.read_scopes(requested_scopes, client, provider, audiences)
    else:
        scopes = [scope for scope in clients.scopes_of(client) if scope != HANDOFF]
    return ExchangeRequest(
        client=client,
        provider=provider,
        audiences=audiences,
        scopes=scopes,
        names_scopes=bool(requested_scopes),
        subject_token=assertion_text,
    )


def _issue(exchange_request: ExchangeRequest, request: TokenRequest, latest_logout: float | None) -> dict[str, Any]:
    """Verify the assertion, mark it as used, and return the token endpoint's response with a new access token."""
    assertion = tokens.parse(exchange_request.subject_token)
    _check_assertion(assertion, exchange_request.provider, request)
    if assertion.type == IDENTITY_ASSERTION:
        exchange_request = _apply_identity_assertion(assertion, exchange_request, request.form)
    provider = exchange_request.provider
    subject_tokens.lifetime(assertion, provider)
    subject_tokens.scope(assertion, provider)
    subject_tokens.required_claims(assertion, provider)
    subject_tokens.not_logged_out(assertion, provider, latest_logout)

    unsigned = exchange.build_token(assertion, exchange_request, latest_logout)
    token = access_tokens.sign(unsigned, request.cnf)
    _spend(assertion, provider)
    members = access_tokens.token_response(token)
    if "resource" in assertion.claims:
        members["resource"] = token.claims["aud"]
    return members


def _check_assertion(assertion: Token, provider: AnyProvider, request: TokenRequest) -> None:
    """Raise BadToken unless the provider's IdP signed the assertion, and it is valid for this jwt-bearer request."""
    subject_tokens.issuer(assertion, provider)
    subject_tokens.signature(assertion, provider)
    _check_claims(assertion)
    is_identity_assertion = assertion.type == IDENTITY_ASSERTION
    if is_identity_assertion or request.form.get("grant_type") == JWT_DPOP:
        _check_bound_key(assertion, request)
    if is_identity_assertion:
        _check_identity_assertion(assertion, request)
    else:
        subject_tokens.kind(assertion, provider)


def _check_claims(assertion: Token) -> None:
    """Raise BadToken unless the assertion has an acceptable ``aud``, ``jti``, ``sub`` and ``exp`` (RFC 7523 section 3).

    Our issuer identifier must be the only value in ``aud``. If ``aud`` also named another server, that server could
    replay the assertion here.
    """
    claims = assertion.claims
    if assertion.audiences != [config().issuer]:
        raise BadToken(f"has {quoted(claims.get('aud'))} as its aud, and {quoted(config().issuer)} alone is expected")
    has_jti = isinstance(claims.get("jti"), str) and claims["jti"] != ""
    if not has_jti or not identifier(claims.get("sub")):
        raise BadToken("needs a jti and a sub")
    # We limit the assertion's lifetime because, to detect a replay, we must store its ``jti`` until it expires.
    expires_at = tokens.timestamp(claims.get("exp"))
    if expires_at is not None and expires_at > time.time() + revocation.HORIZON:
        raise BadToken(f"lives longer than {revocation.HORIZON // 86400} days (exp)")


def _check_bound_key(assertion: Token, request: TokenRequest) -> None:
    """Raise BadToken if the assertion's ``cnf`` claim names a key, and the request has no DPoP proof for that key."""
    if "cnf" not in assertion.claims:
        return
    proven_key = request.cnf.get("jkt")
    if proven_key is None or assertion.claims["cnf"] != {"jkt": proven_key}:
        raise BadToken("is bound to a key (cnf), and the request has no DPoP proof by that key")


def _check_identity_assertion(assertion: Token, request: TokenRequest) -> None:
    """Raise BadToken unless this ID-JAG assertion names this client, is well formed, and has no unsupported claim.

    An ID-JAG (Identity Assertion JWT Authorization Grant) is a JWT in which the IdP states which scopes and resources
    one client may have for a user.
    """
    claims = assertion.claims
    if claims.get("client_id") != request.client.client_id:
        raise BadToken(f"is for the client {quoted(claims.get('client_id'))}, and not for this one")
    if "iat" not in claims or not isinstance(claims.get("scope", ""), str):
        raise BadToken("needs an iat, and any scope as one string")
    for unsupported in ("authorization_details", "events"):
        if unsupported in claims:
            raise BadToken(f"has {unsupported}, which we do not support")


def _spend(assertion: Token, provider: AnyProvider) -> None:
    """Record the assertion as used, and raise BadToken if it has been used before."""
    replay_key = digest("grant assertion", provider.issuer, assertion.claims["jti"])
    ttl = assertion.claims["exp"] + config().clock_skew - time.time()
    if not store().remember_once(replay_key, ttl):
        raise BadToken("has been used before")


def _apply_identity_assertion(assertion: Token, exchange_request: ExchangeRequest, form: Form) -> ExchangeRequest:
    """Return a copy of ``exchange_request`` with only the scopes and audiences that the IdP's assertion allows.

    The IdP lists those in the assertion's ``scope`` and ``resource`` claims.
    """
    scopes = _asserted_scopes(assertion, exchange_request)
    return replace(
        exchange_request,
        provider=_provider_for_identity_assertion(exchange_request.provider, scopes),
        audiences=_asserted_audiences(assertion, exchange_request, form),
        scopes=scopes,
        names_scopes=False,
        is_narrowed=True,
    )


def _asserted_scopes(assertion: Token, exchange_request: ExchangeRequest) -> list[str]:
    """Return the scopes in the JWT assertion's ``scope`` claim that the client is allowed to have.

    If the request has a ``scope`` parameter, return only the scopes that are also in that parameter.
    """
    registered = clients.scopes_of(exchange_request.client)
    scopes = []
    asserted = dict.fromkeys(assertion.claims.get("scope", "").split())
    permissions = set(mapping.grantable(exchange_request.provider, asserted))
    for scope in asserted:
        is_allowed = scope in registered or scope in permissions
        is_wanted = not exchange_request.names_scopes or scope in exchange_request.scopes
        if scope != HANDOFF and is_allowed and is_wanted:
            scopes.append(scope)
    if exchange_request.names_scopes and not scopes:
        raise Refusal("invalid_scope", "the assertion holds none of the scopes that are asked for")
    return scopes


def _provider_for_identity_assertion(provider: AnyProvider, scopes: list[str]) -> FrozenProvider:
    """Return a copy of the provider's configuration that takes permissions only from an assertion's ``scope`` claim.

    An identity assertion (ID-JAG) is a JWT in which the IdP states which scopes a client may have for a user. So the
    copy ignores the provider's roles and default permissions. It still reads the subject and tenant from the usual
    claims.
    """
    claim_mapping = {name: path for name, path in provider.claims.items() if name in ("subject", "tenant")}
    claim_mapping["perms"] = "scope"
    required = {name: value for name, value in provider.required_claims.items() if name not in _CLAIMS_ABOUT_THE_TOKEN}
    return freeze(
        provider,
        claims=claim_mapping,
        required_claims=required,
        required_scope="",
        role_perms={},
        default_perms=[],
        allowed_perms=mapping.grantable(provider, scopes),
    )


def _asserted_audiences(assertion: Token, exchange_request: ExchangeRequest, form: Form) -> list[str]:
    """Return the audiences for the access token that we issue in exchange for this JWT assertion.

    The IdP can limit the audiences by putting a ``resource`` claim in the assertion. A client that requests no audience
    then gets all of those in the claim. Raises a Refusal if the client requests an audience outside the claim.
    """
    if "resource" not in assertion.claims:
        return exchange_request.audiences
    allowed = _read_resource_claim(assertion.claims["resource"])
    if not form.all("resource") and not form.all("audience"):
        return allowed
    if not set(exchange_request.audiences) <= set(allowed):
        raise Refusal("invalid_target", "the assertion is not for the resource that is asked for")
    return exchange_request.audiences


def _read_resource_claim(claim: Any) -> list[str]:
    """Return the audiences that an assertion's ``resource`` claim names.

    Raises BadToken unless each value is in the AUDIENCES setting or is a URL of this site.
    """
    urls = claim
    if not isinstance(claim, list):
        urls = [claim]
    problem = f"has the resource {quoted(claim)}, which is not one of ours"
    if not urls or not all(isinstance(url, str) and url for url in urls):
        raise BadToken(problem)
    try:
        return exchange.read_audiences(Form(("resource", url) for url in urls))
    except Refusal:
        raise BadToken(problem) from None
