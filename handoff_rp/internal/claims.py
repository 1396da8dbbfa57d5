"""The claims of our access token (RFC 9068, and section 5 of the handoff draft), as one typed value.

A token in a request, the code that stands for it and the session that it starts all hold the same claims.
"""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timezone
from typing import Any

from django.utils.functional import cached_property

from handoff_rp.context import Handoff

# ``create_user`` needs the token's ``given_name`` and ``family_name``, but is given only a Handoff, which has no public
# field for them. So they travel on the Handoff in this private attribute.
_NAME_PARTS = "_name_parts"


@dataclass(frozen=True)
class Login:
    """A person's login at the IdP, with each name by which the IdP may refer to it in a logout. Any may be empty."""

    sub: str
    sid: str
    # ``subject`` is the value of the claim that the provider uses as the subject, which need not be ``sub``.
    subject: str
    email: str
    # ``asserted_at`` is when the IdP issued the token for this login, by the IdP's own clock.
    asserted_at: float

    @property
    def emails(self) -> set[str]:
        """Return the login's e-mail addresses in lower case. Many IdPs also use an address as the subject."""
        return {name.casefold() for name in (self.email, self.sub, self.subject) if "@" in name}


@dataclass(frozen=True, kw_only=True)
class AccessToken:
    """One of our access tokens, signed or not. Make one with ``parse``."""

    # ``provider`` is a slug. A token that is not from a token exchange has "local", "pairwise" or "client" here.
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
    # In a delegated token, ``actor`` is the login of the person who acts for the subject.
    actor: Login | None
    # If the token comes from a user's grant, ``grant_id`` names that grant. Otherwise it is empty.
    grant_id: str
    # The confirmation claim names the DPoP key or the certificate that the token is bound to.
    cnf: Mapping[str, str]
    attributes: Mapping[str, Any]
    # ``claims`` holds all the token's claims, in the form in which they are signed and stored.
    claims: Mapping[str, Any] = field(repr=False)
    # Signing sets ``kid`` and ``text``. We never store the signed text, so a token from storage has only ``kid``.
    kid: str = ""
    text: str = field(default="", repr=False)

    @classmethod
    def parse(cls, claims: Mapping[str, Any], kid: str = "", text: str = "") -> "AccessToken":
        """Return the token with these claims. The claims must be trusted already, because this verifies nothing."""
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
    def actor_sub(self) -> str:
        """Return the actor in the form "provider:subject", or "" if the token is not delegated."""
        if self.actor is None:
            return ""
        return f"{self.provider}:{self.actor.subject}"

    @property
    def actor_tenants(self) -> list[str]:
        """Return our ids of the tenants that the actor's own token named."""
        idp_actor = self.claims.get("idp_act")
        if self.actor is None or not idp_actor:
            return []
        return list(idp_actor.get("tenants", ()))

    @property
    def max_perms(self) -> list[str] | None:
        """Return the permissions that the exchange asked for in ``scope``, or None if it asked for none by name.

        They are a ceiling: whatever the person holds now or later, this token and its sessions get no others.
        """
        if "max_perms" in self.claims:
            return list(self.claims["max_perms"])
        # Releases up to 0.2.0 wrote no ``max_perms`` claim. But their tokens with the scope "handoff" had a permission
        # among their scopes only if the exchange had asked for that permission, so the scopes show the ceiling.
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
        """Return whether the token has only some of its person's rights, as a third-party app's token always does."""
        return self.provider == "pairwise" or self.max_perms is not None

    @property
    def who(self) -> tuple[str, str, str]:
        """Return the person, the tenant and the actor.

        A new handoff in which all three are unchanged leaves the browser's open pages and forms valid.
        """
        return self.sub, self.tenant_id, self.actor_sub

    @property
    def from_exchange(self) -> bool:
        """Return whether the token is from a token exchange, and not from a user's grant or client credentials."""
        return not self.grant_id and self.provider != "client"

    @property
    def type(self) -> str:
        """Return the token's ``token_type``, which is also its scheme in the Authorization header."""
        return "DPoP" if "jkt" in self.cnf else "Bearer"

    @property
    def summary(self) -> dict[str, Any]:
        """Return what a session must remember of this token in order to end when the token or its login is revoked."""
        summary = {"kid": self.kid}
        for name in ("jti", "idp_sub", "sid", "idp_act", "email"):
            summary[name] = self.claims.get(name, "")
        return summary

    @cached_property
    def handoff(self) -> Handoff:
        """Return the token as the public Handoff object that the site's views and hooks get."""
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
        parts = (self.claims.get("given_name", ""), self.claims.get("family_name", ""))
        object.__setattr__(handoff, _NAME_PARTS, parts)
        return handoff


def name_parts(handoff: Handoff) -> tuple[str, str]:
    """Return the ``given_name`` and ``family_name`` of the token that this handoff is from. Either may be empty."""
    return getattr(handoff, _NAME_PARTS, ("", ""))


def dated_jti(issued_at: float, asserted_at: float) -> str:
    """Return a random ``jti`` that begins with the two dates which are compared with revocations.

    ``issued_at`` is when we issue the token, and is kept to the microsecond. ``asserted_at`` is when the IdP issued the
    token that was exchanged for it.
    """
    return f"{int(issued_at * 10**6):014x}{int(asserted_at):010x}{secrets.token_hex(16)}"


def _dates_in_jti(jti: str) -> tuple[float, int]:
    """Return the ``issued_at`` and ``asserted_at`` that ``dated_jti`` wrote."""
    issued_at = int(jti[:14], 16) / 10**6
    asserted_at = int(jti[14:24], 16)
    return issued_at, asserted_at


def _actor_login(claims: Mapping[str, Any], default_asserted_at: float) -> Login | None:
    """Return the login of the actor in a delegated token's claims, or None if the token is not delegated."""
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
    """Return the claims without any permission that their ``max_perms`` does not list.

    A worker of release 0.2.0 does not know ``max_perms``, so it may have renewed a session with more permissions.
    """
    if "max_perms" not in claims:
        return claims
    ceiling = set(claims["max_perms"])
    return {**claims, "perms": [perm for perm in claims["perms"] if perm in ceiling]}
