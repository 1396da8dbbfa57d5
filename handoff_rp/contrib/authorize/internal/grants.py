"""The life of a grant: made with a code, checked at each use, and revoked."""

import secrets
import time
from typing import Any

from django.db.models import QuerySet

from handoff_rp.conf import config, profile
from handoff_rp.contrib.authorize.internal import people
from handoff_rp.contrib.authorize.internal.people import Person
from handoff_rp.contrib.authorize.internal.requests import Request
from handoff_rp.contrib.authorize.models import Grant, Pseudonym
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust import clients
from handoff_rp.internal.trust.schema import HANDOFF
from handoff_rp.internal.users import admission, user_origins
from handoff_rp.internal.users.admission import is_staff
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Client
from handoff_rp.models.base import atomic

_DAY = 24 * 3600


def lifetime(client: Client) -> int:
    """How long a grant gives access, at most. Refreshing does not extend it."""
    if not clients.may_use(client, "refresh_token"):
        return config().token_ttl
    return profile().max_grant_life or revocation.HORIZON


def scopes_for(request: Request, person: Person) -> list[str]:
    """Drop ``handoff`` inside a handoff session, or the grant could start a session of another kind."""
    return [scope for scope in request.scopes if scope != HANDOFF or person.session is None]


def password_digest(user: User) -> str:
    return digest("password", getattr(user, "password", ""))


def create(client: Client, person: Person, request: Request, **notes: object) -> str:
    """Returns the authorization code. ``notes`` are kept with its terms."""
    code, now, claims = secrets.token_urlsafe(32), time.time(), dict(person.claims)
    if not client.first_party:
        pseudonym, _ = Pseudonym.objects.get_or_create(
            client=client, user_id=person.user.pk, defaults={"value": secrets.token_hex(16)}
        )
        claims["sub"] = f"pairwise:{pseudonym.value}"
        claims.pop("max_perms", None)  # its token is narrowed in any case, and need not tell it of other permissions
    with atomic(Grant):
        grant = Grant.objects.create(
            gid=secrets.token_hex(16),
            client=client,
            user_id=person.user.pk,
            session=person.session,
            person=claims,
            scopes=scopes_for(request, person),
            audiences=request.audiences,
            password_digest=password_digest(person.user),
            code_digest=digest("grant", code),
            code_terms=notes | {name: getattr(request, name) for name in ("redirect_uri", "code_challenge", "jkt")},
            created_at=now,
            expires_at=now + config().code_ttl,
        )
        audit.record("grant_given", reason=f"scope: {' '.join(grant.scopes)}", **_about(grant))
    return code


def _about(grant: Grant) -> dict[str, Any]:
    """The audit log names the real person, and not the pseudonym that the client knows."""
    who = audit.about(grant.session.token) if grant.session else {"provider": "local", "subject": str(grant.user_id)}
    return who | {"client_id": grant.client.client_id, "tenant_id": grant.person["tenant_id"]}


def find(**lookup: object) -> Grant | None:
    return Grant.objects.select_related("client", "user", "session").filter(**lookup).first()


def check(grant: Grant) -> None:
    """Raises BadToken if anything that the grant rests on has gone."""
    user: User = grant.user
    if grant.ended_at is not None or grant.expires_at <= time.time():
        raise BadToken("is from a grant that has ended")
    max_life = profile().max_grant_life
    if max_life and grant.created_at + config().code_ttl + max_life <= time.time():
        raise BadToken("is from a grant that is older than the iGov profile allows")
    if grant.session and (not grant.session.is_live or (is_staff(user) and not grant.session.staff)):
        raise BadToken("is from a grant whose session has ended, or whose user has become staff")
    if not admission.is_active(user) or password_digest(user) != grant.password_digest:
        raise BadToken("is for a user who is inactive or has changed their password")
    from_partner = grant.session is not None and grant.session.provider != "local"
    if not from_partner and user_origins.is_partners(user):
        raise BadToken("is for a partner's user, who can give access only from a handoff session")
    local_user = None if grant.session else grant.user_id  # a grant made in a session is revoked through that session
    if revocation.is_revoked(
        grant.created_at, client_id=grant.client.client_id, tenant=grant.person["tenant_id"], user_id=local_user
    ):
        raise BadToken("is from a grant that was revoked")


def held_perms(grant: Grant) -> list[str]:
    """What the person holds now, which a renewal or the site may have changed since the grant."""
    if grant.session:
        return list(grant.session.token.perms)
    try:
        tenant, perms = people.local_rights(grant.user)
    except Refusal as refusal:
        if refusal.status != 400:
            raise
        raise BadToken("is for a user whom LOCAL_GRANT now refuses") from None
    if tenant != grant.person["tenant_id"]:
        raise BadToken("is for a tenant that the user has left")
    return perms


def get_valid(gid: str) -> Grant:
    if (grant := find(pk=gid)) is None:
        raise BadToken("is from a grant that is gone")
    check(grant)
    return grant


def holder_of(gid: str) -> tuple[User, set[str], dict[str, Any]]:
    """The attributes are the session's as they are now. They are not in the token, which the client can read."""
    grant = get_valid(gid)
    return grant.user, set(held_perms(grant)), dict(grant.session.token.attributes) if grant.session else {}


def revoke(grant: Grant, reason: str) -> None:
    with atomic(Grant):
        if Grant.objects.filter(pk=grant.pk, ended_at=None).update(ended_at=time.time()):
            audit.record("grant_ended", reason=reason, **_about(grant))
            revocation.revoke_grant(grant.gid, grant.person["sub"], reason)


def by_refresh_token(text: str) -> Grant | None:
    return find(family_digest=digest("family", text.partition(".")[0]))


def revoke_refresh_token(text: str, client: Client) -> None:
    if grant := by_refresh_token(text):
        if grant.client_id != client.pk:
            raise Refusal("unauthorized_client", "the token was issued to another client")
        revoke(grant, "refresh token revoked")


def expired() -> list[tuple[str, QuerySet[Grant]]]:
    return [("grants", Grant.objects.filter(expires_at__lt=time.time() - 7 * _DAY))]
