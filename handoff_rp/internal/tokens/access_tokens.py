"""This module builds, signs and verifies the access tokens that this site issues."""

import math
import time
from dataclasses import replace
from typing import Any

from handoff_rp.conf import config, profile
from handoff_rp.errors import Refusal
from handoff_rp.internal.claims import AccessToken, dated_jti
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.jose.keys import PublicKey
from handoff_rp.internal.tokens import signing_keys
from handoff_rp.internal.trust import registry
from handoff_rp.internal.trust.frozen import AnyClient

TYPE = "at+jwt"


def new(
    client: AnyClient,
    audiences: list[str],
    scopes: list[str],
    person: dict[str, Any],
    asserted_at: float,
    not_after: float = math.inf,
    namespace: str = "",
) -> AccessToken:
    """Build an access token that is not signed yet.

    ``person`` holds the claims about the user. The token expires after TOKEN_TTL seconds, or at ``not_after`` if that
    is sooner.

    In a token exchange, ``asserted_at`` is the time when the IdP issued the JWT that is being exchanged. We record that
    time in the new token, so that we can later tell whether the JWT predates a revocation. ``namespace`` is
    that of the subject, from ``mapping.subject_namespace``.
    """
    conf = config()
    now = time.time()
    issued_at = int(now)
    aud: str | list[str] = audiences
    if len(audiences) == 1 and not profile().lists_single_audience:
        aud = audiences[0]
    claims = {
        "iss": conf.issuer,
        "aud": aud,
        "iat": issued_at,
        "exp": int(min(issued_at + conf.token_ttl, not_after)),
        "jti": dated_jti(now, asserted_at, namespace),
        "client_id": client.client_id,
        "scope": " ".join(scopes),
    }
    return AccessToken.parse(claims | person)


def sign(token: AccessToken, cnf: dict[str, str] | None = None) -> AccessToken:
    """Sign an access token with our active signing key, and return the signed copy.

    ``cnf`` is an optional confirmation claim, which binds the token to a DPoP key or a client certificate.
    """
    claims = token.claims
    if cnf:
        claims = {**claims, "cnf": cnf}
    else:
        cnf = {}
    key = signing_keys.active_key()
    header = {"alg": key.row.alg, "typ": TYPE, "kid": key.row.kid}
    text = tokens.sign(header, claims, key.private)
    if len(text) > tokens.MAX_TOKEN:
        reason = f"the access token would be over {tokens.MAX_TOKEN} characters; send fewer perms"
        raise Refusal("invalid_request", reason)
    return replace(token, claims=claims, cnf=cnf, kid=key.row.kid, text=text)


def verify(text: str, *, expired_too: bool = False) -> AccessToken:
    """Return the access token if we signed it and it has not expired, or raise BadToken.

    This function does not check whether the token has been revoked.

    A client can end a browser session by revoking the token that started the session. A session can outlast its token,
    so the revocation endpoint passes ``expired_too=True`` to accept expired tokens. That option also accepts a token
    whose key has left our JWK Set, or whose algorithm the PROFILE setting now forbids.
    """
    token = tokens.parse(text)
    if token.type != TYPE or token.claims.get("iss") != config().issuer:
        raise tokens.BadToken("is not one of our access tokens")
    key = _verify_signature(token, expired_too=expired_too)
    if not expired_too:
        tokens.check_times(token.claims, time.time(), skew=0, names=["exp"])
    return AccessToken.parse(token.claims, str(key.kid), text)


def _verify_signature(token: tokens.Token, *, expired_too: bool) -> PublicKey:
    """Verify the token's signature, and return the signing key that matches. Raise BadToken if no key of ours does."""
    algorithms = profile().algorithms
    if expired_too:
        algorithms = tokens.ALGORITHMS
    try:
        return tokens.verify(token, _published_keys(), algorithms=algorithms)
    except tokens.Unverified:
        # Another worker may have just started to sign with a new key, so we refresh our cached keys and try again.
        registry.refresh()
        if expired_too:
            return tokens.verify(token, signing_keys.unrevoked(), algorithms=algorithms)
        return tokens.verify(token, _published_keys(), algorithms=algorithms)


def _published_keys() -> list[PublicKey]:
    return [key.public for key in signing_keys.published()]


def token_response(token: AccessToken) -> dict[str, Any]:
    """Return the JSON body of a successful token response (RFC 6749 section 5.1) for a signed access token."""
    return {
        "access_token": token.text,
        "token_type": token.type,
        "expires_in": token.expires_at - token.claims["iat"],
        "scope": " ".join(token.scopes),
    }
