"""``AccessToken``, a typed representation of the claims in our access tokens.

The claims follow RFC 9068, and section 5 of draft-moros-oauth-browser-session-handoff. We use the same claims in three
places: in the signed JWT, in the stored data of a handoff code, and in the session that the code starts.
"""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timezone
from typing import Any

from django.utils.functional import cached_property

from handoff_rp.context import Handoff

# Our function that creates Django users needs some claims for which the public Handoff object has no field, and it
# receives only that object. So we store a ``ProfileClaims`` on the object, in a private attribute with this name.
_PROFILE_CLAIMS = "_profile_claims"
# In a ``jti`` from ``dated_jti``, the two times and the random part take this many characters.
_JTI_BEFORE_NAMESPACE = 14 + 10 + 32
# We allow for two workers' clocks to differ by less than this many seconds when we put tokens in order.
_MAX_WORKER_SKEW = 10


@dataclass(frozen=True)
class ProfileClaims:
    """The claims about a person's name and address that a Handoff has no field for."""

    given_name: str = ""
    family_name: str = ""
    email_verified: bool = False


@dataclass(frozen=True)
class Login:
    """The identifiers of a person's login at the IdP. Any of them may be an empty string.

    When an IdP reports a logout, we use these identifiers to find the tokens and sessions that must end.
    """

    sub: str
    sid: str
    # ``subject`` is the person's id, read from whichever claim the provider is configured to use. That claim need not
    # be ``sub``.
    subject: str
    email: str
    # ``asserted_at`` is when the IdP issued the token for this login, by the IdP's own clock.
    asserted_at: float

    @property
    def emails(self) -> set[str]:
        """Return the set of this login's e-mail addresses, in lower case.

        ``sub`` and ``subject`` are included if they contain "@", because many IdPs use an e-mail address as the
        subject.
        """
        return {name.casefold() for name in (self.email, self.sub, self.subject) if "@" in name}


@dataclass(frozen=True, kw_only=True)
class AccessToken:
    """The claims of one of our access tokens, before or after signing. Create instances with ``parse``."""

    # ``provider`` is usually the slug of a partner's Provider row, but three values are reserved. "local" means that
    # the user signed in directly at this site. "pairwise" means that the token is for a third-party app. "client" means
    # that the token is from the client credentials grant.
    provider: str
    tenant_id: str
    client_id: str
    perms: tuple[str, ...]
    scopes: tuple[str, ...]
    audiences: tuple[str, ...]
    jti: str
    issued_at: float
    expires_at: int
    login: Login
    # A token may let one person, such as a support agent, act for another. ``actor`` identifies the IdP login of the
    # person who acts. It is None in any other token.
    actor: Login | None
    # If the token was issued to an app that a user authorized, ``grant_id`` is the id of that authorization. Otherwise
    # it is empty.
    grant_id: str
    # The confirmation claim names the DPoP key or the certificate that the token is bound to.
    cnf: Mapping[str, str]
    attributes: Mapping[str, Any]
    # ``claims`` is the token's complete JWT payload. We sign and store this dict.
    claims: Mapping[str, Any] = field(repr=False)
    # ``kid`` is the signing key's id and ``text`` is the signed JWT. Both are empty until the token is signed. We never
    # store the JWT, so ``text`` is also empty in a token that was loaded from storage.
    kid: str = ""
    text: str = field(default="", repr=False)

    @classmethod
    def parse(cls, claims: Mapping[str, Any], kid: str = "", text: str = "") -> "AccessToken":
        """Build an AccessToken from a dict of claims. Nothing is verified, so the claims must already be trusted."""
        claims = _within_max_perms(claims)
        provider, _, subject = claims["sub"].partition(":")
        issued_at, asserted_at = _dates_in_jti(claims["jti"])
        audiences = claims["aud"]
        if not isinstance(audiences, list):
            audiences = [audiences]
        login = Login(
            sub=claims.get("idp_sub", ""),
            sid=claims.get("sid", ""),
            subject=subject,
            email=claims.get("email", ""),
            asserted_at=asserted_at,
        )
        return cls(
            provider=provider,
            tenant_id=claims["tenant_id"],
            client_id=claims["client_id"],
            perms=tuple(claims["perms"]),
            scopes=tuple(claims["scope"].split()),
            audiences=tuple(audiences),
            jti=claims["jti"],
            issued_at=issued_at,
            expires_at=claims["exp"],
            login=login,
            actor=_actor_login(claims, asserted_at),
            grant_id=claims.get("gid", ""),
            cnf=claims.get("cnf", {}),
            attributes=claims.get("attrs", {}),
            claims=claims,
            kid=kid,
            text=text,
        )

    @property
    def subject(self) -> str:
        return self.login.subject

    @property
    def sub(self) -> str:
        return f"{self.provider}:{self.subject}"

    @property
    def dates(self) -> tuple[float, float]:
        """Return when the IdP issued its token, and when we issued ours."""
        return self.login.asserted_at, self.issued_at

    def is_newer_than(self, dates: tuple[float, float]) -> bool:
        """Return whether this token is newer than one with those ``dates``, by the IdP's clock and by ours.

        A partner may exchange an old IdP token from its cache. Our token is then new, but its permissions are not. And
        an old token of ours may hold a permission that an operator has taken away since. So both times must agree.
        But if we issued the two tokens only seconds apart, our workers' clocks may have put them in the wrong order. A
        later time at the IdP is then enough.
        """
        _asserted_at, issued_at = dates
        return self.dates > dates and self.issued_at > issued_at - _MAX_WORKER_SKEW

    def is_older_than(self, dates: tuple[float, float]) -> bool:
        """Return whether this token may be older than one with those ``dates``. Two tokens can each be so."""
        return self.dates != dates and not self.is_newer_than(dates)

    @property
    def namespace(self) -> str:
        """Return the digest of the issuer and the subject claim under which the subject was read, or "" if unknown.

        Tokens from releases 0.1.0 and 0.2.0 have none.
        """
        return self.jti[_JTI_BEFORE_NAMESPACE:]

    @property
    def actor_sub(self) -> str:
        """Return "provider:subject" for the person who acts on the subject's behalf, or "" if there is no actor."""
        if self.actor is None:
            return ""
        return f"{self.provider}:{self.actor.subject}"

    @property
    def actor_tenants(self) -> list[str]:
        """Return this site's ids for the tenants named in the actor token (RFC 8693), or [] if there is no actor."""
        idp_actor = self.claims.get("idp_act")
        if not idp_actor:
            return []
        return list(idp_actor.get("tenants", ()))

    @property
    def max_perms(self) -> list[str] | None:
        """Return the list of permissions that this token is limited to, or None if the token has no limit.

        A client sets the limit by naming permissions in the ``scope`` parameter of a token exchange. The token and its
        sessions never get a permission outside the list, even if the person is granted one after the exchange.
        """
        if "max_perms" in self.claims:
            return list(self.claims["max_perms"])
        # The ``max_perms`` claim lists the permissions that a token is limited to. Tokens from releases up to 0.2.0
        # lack that claim, so we read the limit from their scopes. Those scopes are "handoff" plus the permissions that
        # the client asked for in the token exchange.
        if "handoff" not in self.scopes or self.grant_id:
            return None
        if not self.perms or not set(self.perms) <= set(self.scopes):
            return None
        ceiling = [scope for scope in self.scopes if scope != "handoff"]
        if not ceiling:
            return None
        return ceiling

    @property
    def is_narrowed(self) -> bool:
        """Return whether the token is restricted to a subset of its user's permissions.

        That is so if the client asked for only certain permissions in the token exchange. It is also so for every token
        of a third-party app, which we mark with the reserved provider name "pairwise".
        """
        return self.provider == "pairwise" or self.max_perms is not None

    @property
    def who(self) -> tuple[str, str, str]:
        """Return the token's subject, tenant id and actor, for testing whether two tokens are for the same person.

        For example, a browser that already has a session may redeem a new handoff code. If the session's token and the
        code's token are for the same person, the browser's open pages and forms keep working in the new session.
        """
        return self.sub, self.tenant_id, self.actor_sub

    @property
    def from_exchange(self) -> bool:
        """Return whether this token was issued by a token exchange.

        The other sources of tokens are a user's grant to an app, and the client credentials grant.
        """
        return not self.grant_id and self.provider != "client"

    @property
    def type(self) -> str:
        """Return the token's ``token_type``, which is also its scheme in the Authorization header."""
        return "DPoP" if "jkt" in self.cnf else "Bearer"

    @property
    def summary(self) -> dict[str, Any]:
        """Return the signing key's id and the claims that identify this token and its IdP login.

        A session stores this dict, so that the session can be ended when the token is revoked or the IdP reports a
        logout.
        """
        summary = {"kid": self.kid}
        for name in ("jti", "idp_sub", "sid", "idp_act", "email"):
            summary[name] = self.claims.get(name, "")
        return summary

    @cached_property
    def handoff(self) -> Handoff:
        """Return this token's claims as a Handoff, the public object that the site's views and hooks receive."""
        handoff = Handoff(
            provider=self.provider,
            subject=self.subject,
            tenant_id=self.tenant_id,
            perms=frozenset(self.perms),
            scopes=frozenset(self.scopes),
            actor=self.actor_sub or None,
            expires_at=datetime.fromtimestamp(self.expires_at, timezone.utc),
            client_id=self.client_id,
            email=self.login.email,
            name=self.claims.get("name", ""),
            acr=self.claims.get("acr"),
            auth_time=self.claims.get("auth_time"),
            attributes=self.attributes,
        )
        profile = ProfileClaims(
            given_name=self.claims.get("given_name", ""),
            family_name=self.claims.get("family_name", ""),
            email_verified=self.claims.get("email_verified") is True,
        )
        object.__setattr__(handoff, _PROFILE_CLAIMS, profile)
        return handoff


def profile_claims(handoff: Handoff) -> ProfileClaims:
    """Return the further claims of the access token that the Handoff was built from. One that a site built has none."""
    return getattr(handoff, _PROFILE_CLAIMS, ProfileClaims())


def dated_jti(issued_at: float, asserted_at: float, namespace: str = "") -> str:
    """Return a random ``jti`` claim that begins with two timestamps, encoded in hexadecimal.

    A revocation applies only to tokens that were issued before it, so revocation checks read these timestamps.
    ``issued_at`` is when we issue our token, with microsecond precision. ``asserted_at`` is when the IdP issued the
    token that was exchanged for ours. The claim ends with the ``namespace`` of the token's subject, if it has one.
    """
    return f"{int(issued_at * 10**6):014x}{int(asserted_at):010x}{secrets.token_hex(16)}{namespace}"


def _dates_in_jti(jti: str) -> tuple[float, int]:
    """Return the two timestamps in a ``jti``: when we issued our token, and when the IdP issued its token."""
    issued_at = int(jti[:14], 16) / 10**6
    asserted_at = int(jti[14:24], 16)
    return issued_at, asserted_at


def _actor_login(claims: Mapping[str, Any], default_asserted_at: float) -> Login | None:
    """Build the Login of the person named in the ``act`` claim, or return None if that claim is absent."""
    if "act" not in claims:
        return None
    _provider, _, subject = claims["act"]["sub"].partition(":")
    idp_actor = claims.get("idp_act") or {}
    return Login(
        sub=idp_actor.get("sub", ""),
        sid=idp_actor.get("sid", ""),
        subject=subject,
        email=idp_actor.get("email", ""),
        asserted_at=idp_actor.get("iat", default_asserted_at),
    )


def _within_max_perms(claims: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a token's claims, with ``perms`` reduced to the permissions that the ``max_perms`` claim allows.

    Stored claims can exceed that limit, because release 0.2.0 of this package ignores ``max_perms``. During an upgrade,
    a worker that still runs 0.2.0 may renew a session and store too many permissions.
    """
    if "max_perms" not in claims:
        return claims
    ceiling = set(claims["max_perms"])
    return {**claims, "perms": [perm for perm in claims["perms"] if perm in ceiling]}
