"""Checks a subject token, which is the IdP's JWT that a partner sends us in a token exchange.

``CHECKS`` lists the checks. The token endpoint stops at the first one that fails. The Django admin has a page for
testing a token, which runs every check and labels each result with the name of the check's function.

See section 3.4 of draft-moros-oauth-browser-session-handoff-00.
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

# We assume that a token with neither ``iat`` nor ``nbf`` was issued this many seconds ago. A logout revokes the tokens
# that were issued before it. So for this many seconds after a person logs out, we refuse all of that person's tokens
# that have neither claim.
ASSUMED_AGE = 3600
_USER_TYPS = ("", "jwt", "at+jwt", "id_token+jwt", "id+jwt", "jws", "jose")


def verify(text: str, provider: AnyProvider, latest_logout: float | None = None) -> Token:
    """Parse a token from the provider's IdP and return it. Raises BadToken unless it passes every check."""
    token = tokens.parse(text)
    for check in _CHECKS_OF_THE_TOKEN_ITSELF:
        check(token, provider)
    not_logged_out(token, provider, latest_logout)
    return token


def issuer(token: Token, provider: AnyProvider) -> None:
    """Raise BadToken unless the token's ``iss`` is the provider's issuer."""
    if token.claims.get("iss") != provider.issuer:
        raise BadToken(f"has the iss {quoted(token.claims.get('iss'))}, and {quoted(provider.issuer)} is expected")


def signature(token: Token, provider: AnyProvider) -> None:
    """Raise BadToken unless one of the provider's keys signed the token."""
    keysets.verify(token, provider)


def kind(token: Token, provider: AnyProvider) -> None:
    """Raise BadToken if the token is a logout token, a security event token or another special-purpose JWT.

    An IdP signs such JWTs with the same keys as its users' tokens. Without this check, anyone who obtained a logout
    token, for example, could exchange it as if it were a user's token (RFC 8725 section 3.12).
    """
    if "events" in token.claims or _is_special_typ(token.type):
        raise BadToken(f"is a logout, event or other special token (typ {quoted(token.type)}), not a user's token")


def _is_special_typ(typ: str) -> bool:
    """Return whether a ``typ`` header says that the JWT is neither an access token nor an ID token.

    IdP vendors give their access tokens nonstandard types, such as "okta-internal-at+jwt" or "Bearer". We must accept
    those tokens, so we cannot simply treat every unknown type as special.
    """
    if typ in _USER_TYPS or typ.endswith(("-at+jwt", "access+jwt")):
        return False
    return typ.endswith("+jwt")


def lifetime(token: Token, provider: AnyProvider) -> None:
    """Raise BadToken if the token has expired, is not yet valid, or was issued more than 30 days ago.

    We remember logouts for only that long (``revocation.HORIZON``), so an older token could not be checked for a
    logout.
    """
    now = time.time()
    tokens.check_times(token.claims, now, config().clock_skew)
    if asserted_at(token) < now - revocation.HORIZON:
        raise BadToken(f"was issued more than {revocation.HORIZON // 86400} days ago (iat)")


def audience(token: Token, provider: AnyProvider) -> None:
    """Raise BadToken unless the token's ``aud`` includes the audience that is configured for the provider.

    If the provider has no audience, the token must have no ``aud`` claim, because any value there would name a
    recipient other than this site (RFC 7519 section 4.1.3).
    """
    aud = token.claims.get("aud")
    if provider.audience and provider.audience not in token.audiences:
        raise BadToken(f"has {quoted(aud)} as its aud, and the audience {quoted(provider.audience)} is expected")
    if not provider.audience and token.audiences:
        raise BadToken(f"has {quoted(aud)} as its aud, and no audience is set for this provider")


def scope(token: Token, provider: AnyProvider) -> None:
    """Raise BadToken if the provider requires a scope that the token does not have."""
    if provider.required_scope and provider.required_scope not in scopes_of(token):
        raise BadToken(f"lacks the scope {quoted(provider.required_scope)}; its scopes are {quoted(scopes_of(token))}")


def required_claims(token: Token, provider: AnyProvider) -> None:
    """Raise BadToken unless the token has each claim that the provider requires, with exactly the required value."""
    for claim, expected in provider.required_claims.items():
        actual = token.claims.get(claim)
        # We compare the values as JSON text, because in Python ``True == 1``.
        if json.dumps(actual, sort_keys=True) != json.dumps(expected, sort_keys=True):
            raise BadToken(f"has {quoted(actual)} in the claim {quoted(claim)}, and {quoted(expected)} is required")


def not_logged_out(token: Token, provider: AnyProvider, latest_logout: float | None = None) -> None:
    """Raise BadToken if the token's subject has logged out at the IdP since the token was issued.

    ``latest_logout`` is the time of the latest logout by any user of this provider, or None if that time is unknown. If
    the token was issued after that time, no logout can have revoked it, so we do not look up the subject's logouts.
    That lookup would make a token exchange about 15% slower.
    """
    if is_newer_than(token, latest_logout):
        return
    login = read_login(token.claims, provider, asserted_at(token))
    if revocation.is_logged_out(provider.slug, login):
        raise BadToken("was issued before this person's logout at the IdP; get a new one")


_Check = Callable[[Token, AnyProvider], None]
# The issuer is checked first because that check is cheap, and gives the clearest error for a token from the wrong IdP.
_CHECKS_OF_THE_TOKEN_ITSELF: tuple[_Check, ...] = (issuer, signature, kind, lifetime, audience, scope, required_claims)
CHECKS: tuple[_Check, ...] = (*_CHECKS_OF_THE_TOKEN_ITSELF, not_logged_out)


def asserted_at(token: Token) -> int:
    """Return when the IdP issued the token, according to its ``iat`` claim or else its ``nbf`` claim.

    If the token has neither claim, we assume that it was issued ``ASSUMED_AGE`` seconds ago.
    """
    for claim in ("iat", "nbf"):
        issued_at = tokens.timestamp(token.claims.get(claim))
        if issued_at:
            return int(issued_at)
    return int(time.time() - ASSUMED_AGE)


def is_newer_than(token: Token, latest_logout: float | None) -> bool:
    """Return whether the IdP issued the token after the time ``latest_logout``. Return False if that time is None."""
    return latest_logout is not None and asserted_at(token) > latest_logout


def read_login(claims: mapping.Claims, provider: AnyProvider, issued_at: float) -> Login:
    """Return a person's identifiers at the IdP (``sub``, ``sid``, subject and e-mail address) as a Login.

    We use these identifiers to match the person to the IdP's logouts. ``claims`` holds either a token's claims or the
    contents of its ``act`` claim. A missing or invalid identifier is left empty, and raises no error.
    """
    subject = ""
    email = ""
    with suppress(BadToken):
        subject = identifier(mapping.claim_value(claims, provider, "subject"))
        email = mapping.profile(claims, provider).get("email", "")
    return Login(identifier(claims.get("sub")), identifier(claims.get("sid")), subject, email, issued_at)


def scopes_of(token: Token) -> list[object]:
    """Return the scopes in the token's ``scope`` and ``scp`` claims, each of which may be a string or a list."""
    scopes: list[object] = []
    for claim in ("scope", "scp"):
        value = token.claims.get(claim)
        if isinstance(value, str):
            scopes += value.split()
        elif isinstance(value, list):
            scopes += value
    return scopes
