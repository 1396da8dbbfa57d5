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

# Not a public field of Handoff. It takes the names to ``create_user``, which is given nothing but the handoff.
_NAME_PARTS = "_name_parts"


def dated_jti(issued_at: float, asserted_at: float) -> str:
    """A ``jti`` that holds two dates for revocation: ours to the microsecond, and that of the IdP's token."""
    return f"{int(issued_at * 10**6):014x}{int(asserted_at):010x}{secrets.token_hex(16)}"


def _within_max_perms(claims: Mapping[str, Any]) -> Mapping[str, Any]:
    """A worker of release 0.2.0 knows no ``max_perms``, and may have renewed a session with more."""
    if "max_perms" not in claims:
        return claims
    ceiling = set(claims["max_perms"])
    return {**claims, "perms": [perm for perm in claims["perms"] if perm in ceiling]}


@dataclass(frozen=True)
class Login:
    """A person's login at the IdP, by each name that the IdP may use in a logout. Any of them may be empty."""

    sub: str
    sid: str
    # The value that the provider maps to the subject.
    subject: str
    email: str
    # When the IdP issued the token that vouches for this login, by its own clock.
    asserted_at: float

    @property
    def emails(self) -> set[str]:
        """Many IdPs use the address as the subject."""
        return {each.casefold() for each in (self.email, self.sub, self.subject) if "@" in each}


@dataclass(kw_only=True)
class AccessToken:
    """Never change one. It is not frozen only because that would add 1% to an exchange."""

    # A provider's slug. For a token that is not from an exchange it is "local", "pairwise" or "client".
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
    # Whoever acts for the subject.
    actor: Login | None
    # The user's grant that it comes from, or "".
    grant_id: str
    # The key or certificate that it is bound to.
    cnf: Mapping[str, str]
    attributes: Mapping[str, Any]
    # All of it as JSON, to sign, store or show.
    claims: Mapping[str, Any] = field(repr=False)
    # Set once it is signed. A stored token has the first and never the second.
    kid: str = ""
    text: str = field(default="", repr=False)

    @classmethod
    def parse(cls, claims: Mapping[str, Any], kid: str = "", text: str = "") -> "AccessToken":
        """This verifies nothing."""
        claims = _within_max_perms(claims)
        provider, _, subject = claims["sub"].partition(":")
        jti, aud, actor = claims["jti"], claims["aud"], None
        asserted_at = int(jti[14:24], 16)
        if "act" in claims:
            at_idp = claims.get("idp_act") or {}
            sub, sid, email = (at_idp.get(name, "") for name in ("sub", "sid", "email"))
            actor = Login(sub, sid, claims["act"]["sub"].partition(":")[2], email, at_idp.get("iat", asserted_at))
        return cls(
            provider=provider,
            tenant_id=claims["tenant_id"],
            client_id=claims["client_id"],
            perms=tuple(claims["perms"]),
            scopes=tuple(claims["scope"].split()),
            audiences=tuple(aud) if isinstance(aud, list) else (aud,),
            jti=jti,
            issued_at=int(jti[:14], 16) / 10**6,
            expires_at=claims["exp"],
            login=Login(
                claims.get("idp_sub", ""), claims.get("sid", ""), subject, claims.get("email", ""), asserted_at
            ),
            actor=actor,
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
        return f"{self.provider}:{self.actor.subject}" if self.actor else ""

    @property
    def actor_tenants(self) -> list[str]:
        """Our tenants that the actor's own token named."""
        return list((self.claims.get("idp_act") or {}).get("tenants", ())) if self.actor else []

    @property
    def max_perms(self) -> list[str] | None:
        """The permissions that the exchange's ``scope`` asked for, or None if it named none.

        They are a ceiling: whatever the person holds now or later, this token and its sessions get no others.
        """
        if "max_perms" in self.claims:
            return list(self.claims["max_perms"])
        # Releases up to 0.2.0 wrote no such claim. But a token with the scope "handoff" had a permission among its
        # scopes only if the exchange had asked for that permission.
        if "handoff" in self.scopes and self.perms and not self.grant_id and set(self.perms) <= set(self.scopes):
            return [scope for scope in self.scopes if scope != "handoff"] or None
        return None

    @property
    def is_narrowed(self) -> bool:
        """Whether it was granted only some of what its person may do. A third-party app's token always was."""
        return self.provider == "pairwise" or self.max_perms is not None

    @property
    def who(self) -> tuple[str, str, str]:
        """While this stays the same, a new handoff leaves a browser's open pages and forms valid."""
        return self.sub, self.tenant_id, self.actor_sub

    @property
    def from_exchange(self) -> bool:
        return not self.grant_id and self.provider != "client"

    @property
    def type(self) -> str:
        return "DPoP" if "jkt" in self.cnf else "Bearer"

    @property
    def summary(self) -> dict[str, Any]:
        """What a session keeps of each token that started or renewed it, so as to end when that one is revoked."""
        names = ("jti", "idp_sub", "sid", "idp_act", "email")
        return {"kid": self.kid} | {claim: self.claims.get(claim, "") for claim in names}

    @cached_property
    def handoff(self) -> Handoff:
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
        parts = self.claims.get("given_name", ""), self.claims.get("family_name", "")
        object.__setattr__(handoff, _NAME_PARTS, parts)
        return handoff


def name_parts(handoff: Handoff) -> tuple[str, str]:
    """Return the ``given_name`` and ``family_name`` of the token that this handoff is from. Either may be empty."""
    return getattr(handoff, _NAME_PARTS, ("", ""))
