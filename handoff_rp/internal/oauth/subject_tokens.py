"""The checks on a token from a partner's IdP (handoff draft, section 3.4).

The endpoint stops at the first that fails. The admin's token test runs the same list to its end.
"""

import json
import time
from collections.abc import Callable
from contextlib import suppress

from handoff_rp.conf import config
from handoff_rp.internal import revocation
from handoff_rp.internal.claims import Login
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.jose.tokens import BadToken, Token
from handoff_rp.internal.text import identifier, quoted
from handoff_rp.internal.trust import keysets, mapping
from handoff_rp.internal.trust.frozen import AnyProvider

# A token with no iat or nbf counts as issued this long ago. A logout thus keeps such tokens out for as long.
ASSUMED_AGE = 3600
_USER_TYPS = ("", "jwt", "at+jwt", "id_token+jwt", "id+jwt", "jws", "jose")


def own_name(token: Token, claim: str) -> str:
    """The IdP's own ``sub`` or ``sid``, or "" if it has none that we could store."""
    return identifier(token.claims.get(claim))


def login_of(claims: mapping.Claims, provider: AnyProvider, asserted_at: float) -> Login:
    """Read the IdP login from a token's claims or its ``act``. Unmappable values are left empty, not refused."""
    subject = email = ""
    with suppress(BadToken):
        subject = identifier(mapping.claim_value(claims, provider, "subject"))
        email = mapping.profile(claims, provider).get("email", "")
    return Login(identifier(claims.get("sub")), identifier(claims.get("sid")), subject, email, asserted_at)


def asserted_at(token: Token) -> int:
    date = tokens.timestamp(token.claims.get("iat")) or tokens.timestamp(token.claims.get("nbf"))
    return int(date or time.time() - ASSUMED_AGE)


def signature(token: Token, provider: AnyProvider) -> None:
    keysets.verify(token, provider)


def kind(token: Token, provider: AnyProvider) -> None:
    """Logout tokens, security events and proofs are signed with the same keys (RFC 8725 section 3.12)."""
    if "events" in token.claims or (token.type not in _USER_TYPS and _names_another_kind(token.type)):
        raise BadToken(f"is a logout, event or other special token (typ {quoted(token.type)}), not a user's token")


def _names_another_kind(typ: str) -> bool:
    # Vendors label their access tokens freely, as in "okta-internal-at+jwt" or "Bearer".
    return typ.endswith("+jwt") and not typ.endswith(("-at+jwt", "access+jwt"))


def issuer(token: Token, provider: AnyProvider) -> None:
    if token.claims.get("iss") != provider.issuer:
        raise BadToken(f"has the iss {quoted(token.claims.get('iss'))}, and {quoted(provider.issuer)} is expected")


def lifetime(token: Token, provider: AnyProvider) -> None:
    now = time.time()
    tokens.check_times(token.claims, now, config().clock_skew)
    if asserted_at(token) < now - revocation.HORIZON:
        raise BadToken(f"was issued more than {revocation.HORIZON // 86400} days ago (iat)")


def audience(token: Token, provider: AnyProvider) -> None:
    found = token.claims.get("aud")
    if provider.audience and provider.audience not in token.audiences:
        raise BadToken(f"has {quoted(found)} as its aud, and the audience {quoted(provider.audience)} is expected")
    if not provider.audience and token.audiences:  # RFC 7519 section 4.1.3
        raise BadToken(f"has {quoted(found)} as its aud, and no audience is set for this provider")


def scopes_of(token: Token) -> list[object]:
    values = (token.claims.get(claim) for claim in ("scope", "scp"))
    return [each for v in values for each in (v.split() if isinstance(v, str) else v if isinstance(v, list) else [])]


def scope(token: Token, provider: AnyProvider) -> None:
    if provider.required_scope and provider.required_scope not in scopes_of(token):
        raise BadToken(f"lacks the scope {quoted(provider.required_scope)}; its scopes are {quoted(scopes_of(token))}")


def required_claims(token: Token, provider: AnyProvider) -> None:
    for claim, expected in provider.required_claims.items():
        found = token.claims.get(claim)
        # Compared as JSON, where true is not 1.
        if json.dumps(found, sort_keys=True) != json.dumps(expected, sort_keys=True):
            raise BadToken(f"has {quoted(found)} in the claim {quoted(claim)}, and {quoted(expected)} is required")


def not_logged_out(token: Token, provider: AnyProvider) -> None:
    if revocation.is_after_all_logouts(provider.slug, date := asserted_at(token)):
        return
    if revocation.is_logged_out(provider.slug, login_of(token.claims, provider, date)):
        raise BadToken("was issued before this person's logout at the IdP; get a new one")


CHECKS: tuple[Callable[[Token, AnyProvider], None], ...] = (
    issuer,  # first, as it is free, and the best hint when a token is from the wrong IdP
    signature,
    kind,
    lifetime,
    audience,
    scope,
    required_claims,
    not_logged_out,
)


def verify(text: str, provider: AnyProvider) -> Token:
    token = tokens.parse(text)
    for check in CHECKS:
        check(token, provider)
    return token
