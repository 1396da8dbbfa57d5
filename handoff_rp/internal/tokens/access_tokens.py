"""Making, signing and reading our own access tokens."""

import math
import time
from dataclasses import replace
from typing import Any

from handoff_rp.conf import config, profile
from handoff_rp.errors import Refusal
from handoff_rp.internal.claims import AccessToken, dated_jti
from handoff_rp.internal.jose import tokens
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
) -> AccessToken:
    """Build an unsigned token. ``asserted_at`` is when the IdP issued the subject token."""
    now = time.time()
    claims = {
        "iss": config().issuer,
        "aud": audiences[0] if len(audiences) == 1 and not profile().lists_single_audience else audiences,
        "iat": int(now),
        "exp": int(min(int(now) + config().token_ttl, not_after)),
        "jti": dated_jti(now, asserted_at),
        "client_id": client.client_id,
        "scope": " ".join(scopes),
    }
    return AccessToken.parse(claims | person)


def sign(token: AccessToken, cnf: dict[str, str] | None = None) -> AccessToken:
    claims = {**token.claims, "cnf": cnf} if cnf else token.claims
    key = signing_keys.active_key()
    text = tokens.sign({"alg": key.row.alg, "typ": TYPE, "kid": key.row.kid}, claims, key.private)
    if len(text) > tokens.MAX_TOKEN:
        reason = f"the access token would be over {tokens.MAX_TOKEN} characters; send fewer perms"
        raise Refusal("invalid_request", reason)
    return replace(token, claims=claims, cnf=cnf or {}, kid=key.row.kid, text=text)


def verify(text: str, *, expired_too: bool = False) -> AccessToken:
    """A token that we signed and that has not expired, or BadToken. It may since have been revoked.

    ``expired_too`` is for revoking. A token's sessions outlive it, and also a change of profile that forbids its
    algorithm, so its client must still be able to end them.
    """
    algorithms = tokens.ALGORITHMS if expired_too else profile().algorithms
    token = tokens.parse(text)
    if token.type != TYPE or token.claims.get("iss") != config().issuer:
        raise tokens.BadToken("is not one of our access tokens")
    try:
        key = tokens.verify(token, [key.public for key in signing_keys.published()], algorithms=algorithms)
    except tokens.Unverified:
        registry.refresh()  # another worker may have begun to use a new key a moment ago
        keys = signing_keys.unrevoked() if expired_too else [key.public for key in signing_keys.published()]
        key = tokens.verify(token, keys, algorithms=algorithms)
    if not expired_too:
        tokens.check_times(token.claims, time.time(), 0, ["exp"])
    return AccessToken.parse(token.claims, str(key.kid), text)


def answer(token: AccessToken) -> dict[str, Any]:
    """RFC 6749 section 5.1."""
    return {
        "access_token": token.text,
        "token_type": token.type,
        "expires_in": token.expires_at - token.claims["iat"],
        "scope": " ".join(token.scopes),
    }
