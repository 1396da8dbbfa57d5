"""This module creates, validates and revokes grants.

A Grant row records the access that a user has given to a client.

A grant is created together with its authorization code, and is validated again each time that it is used.
"""

import secrets
import time
from typing import Any

from django.db.models import QuerySet

from handoff_rp.conf import config, profile
from handoff_rp.contrib.authorize.internal import people
from handoff_rp.contrib.authorize.internal.people import Person
from handoff_rp.contrib.authorize.internal.requests import AuthorizationRequest
from handoff_rp.contrib.authorize.models import Grant, Pseudonym
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.text import digest, iso_time
from handoff_rp.internal.trust import clients
from handoff_rp.internal.trust.schema import HANDOFF
from handoff_rp.internal.users import admission, user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Client, HandoffSession
from handoff_rp.models.base import atomic, batches
from handoff_rp.models.revocation import owed_to

_KEPT_AFTER_EXPIRY = 7 * 24 * 3600


def create(client: Client, person: Person, request: AuthorizationRequest, **notes: object) -> str:
    """Save the access that a user has given to a client as a Grant row, and return its authorization code.

    ``notes`` are extra details that the caller wants to read later, such as which passkey the user signed in with. They
    are stored in the row's JSON field ``code_terms``.
    """
    code = secrets.token_urlsafe(32)
    now = time.time()
    claims = _claims_for(client, person)
    code_terms = {
        **notes,
        "redirect_uri": request.redirect_uri,
        "code_challenge": request.code_challenge,
        "jkt": request.jkt,
    }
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
            code_terms=code_terms,
            created_at=now,
            expires_at=now + config().code_ttl,
        )
        audit.record("grant_given", reason=f"scope: {' '.join(grant.scopes)}", **_audit_fields(grant))
    return code


def _claims_for(client: Client, person: Person) -> dict[str, Any]:
    """Return the user's claims for this client's access tokens.

    A third-party client does not see the user's real id. It gets a pairwise ``sub``: a random id that differs for each
    client.
    """
    claims = dict(person.claims)
    if client.first_party:
        return claims
    pseudonym, _ = Pseudonym.objects.get_or_create(
        client=client, user_id=person.user.pk, defaults={"value": secrets.token_hex(16)}
    )
    claims["sub"] = f"pairwise:{pseudonym.value}"
    # The ``max_perms`` claim is an upper limit on the user's permissions. A third-party client's token does not need
    # it, because the granted scopes already limit that token. We remove the claim, since it would reveal the user's
    # other permissions to the client.
    claims.pop("max_perms", None)
    return claims


def scopes_for(request: AuthorizationRequest, person: Person) -> list[str]:
    """Return the requested scopes that this user is allowed to grant.

    The scope ``handoff`` lets a client start a new browser session as the user. We drop that scope if the user's
    current session was itself started that way, for example by a partner. Otherwise a client could turn a partner's
    session into a new session that looks like a sign-in from the site's own app.
    """
    if person.session is None:
        return list(request.scopes)
    return [scope for scope in request.scopes if scope != HANDOFF]


def lifetime(client: Client) -> int:
    """Return for how many seconds a user's authorization of this client can last. A refresh does not extend it."""
    if not clients.may_use(client, "refresh_token"):
        return config().token_ttl
    max_life = profile().max_grant_life
    if max_life:
        return max_life
    return revocation.HORIZON


def ends_at(grant: Grant) -> float:
    """Return the time at which the client's access under this grant expires.

    If the user gave consent in a browser session that a handoff started, the access cannot outlast that session.
    """
    if grant.session:
        return min(grant.expires_at, grant.session.expires_at)
    return grant.expires_at


def password_digest(user: User) -> str:
    """Return a digest of the user's password hash. We compare it later to detect that the password has changed."""
    return digest("password", getattr(user, "password", ""))


def find(**lookup: object) -> Grant | None:
    """Return the grant that matches the field lookups, or None. The grant may have expired or been revoked."""
    grants = Grant.objects.select_related("client", "user", "session").filter(**lookup)
    grant = grants.annotate(owed=owed_to("session__provider")).first()
    if grant is not None and grant.session is not None and grant.owed:
        revocation.end_if_covered([grant.session])
    return grant


def find_by_refresh_token(refresh_token: str) -> Grant | None:
    """Return the Grant row for which a refresh token was issued, or None. An already used token also finds it."""
    return find(family_digest=digest("family", family_of(refresh_token)))


def family_of(refresh_token: str) -> str:
    """Return the family part of a refresh token, which has the form ``<family>.<secret>``.

    All refresh tokens of one grant have the same family.
    """
    return refresh_token.partition(".")[0]


def get_valid(gid: str) -> Grant:
    """Return the grant with this id. Raise BadToken if it does not exist or is no longer valid."""
    grant = find(pk=gid)
    if grant is None:
        raise BadToken("is from a grant that is gone")
    check(grant)
    return grant


def check(grant: Grant) -> None:
    """Raise BadToken if the grant is no longer valid, for example because it has expired or been revoked."""
    _check_lifetime(grant)
    _check_session(grant)
    _check_user(grant)
    _check_not_revoked(grant)


def _check_lifetime(grant: Grant) -> None:
    if grant.ended_at is not None or grant.expires_at <= time.time():
        raise BadToken("is from a grant that has ended")
    max_life = profile().max_grant_life
    if max_life and grant.created_at + config().code_ttl + max_life <= time.time():
        raise BadToken("is from a grant that is older than the iGov profile allows")


def _check_session(grant: Grant) -> None:
    """Raise BadToken if the browser session in which the user gave consent has ended.

    Also raise it if the user has become staff since that session began. Both checks apply only to a session that a
    handoff started, and not to a direct login at this site.
    """
    if grant.session is None:
        return
    has_become_staff = admission.is_staff(grant.user) and not grant.session.staff
    if not grant.session.is_live or has_become_staff:
        raise BadToken("is from a grant whose session has ended, or whose user has become staff")


def _check_user(grant: Grant) -> None:
    """Raise BadToken if the user who authorized the client is inactive, or has since changed their password.

    Also raise it if the account was created for a partner's user, unless the user authorized the client while signed in
    through a partner. Only the partner may decide such a user's tenant and permissions.
    """
    user: User = grant.user
    if not admission.is_active(user) or password_digest(user) != grant.password_digest:
        raise BadToken("is for a user who is inactive or has changed their password")
    is_from_partners_session = grant.session is not None and grant.session.provider != "local"
    if not is_from_partners_session and user_origins.is_partners(user):
        raise BadToken("is for a partner's user, who can give access only from a handoff session")


def _check_not_revoked(grant: Grant) -> None:
    """Raise BadToken if access for the grant's client or user has been revoked since the user gave consent.

    ``grant.session`` is set if the user gave consent in a browser session that a handoff started. Revoking a user's
    access ends that session, and ``_check_session`` rejects a grant whose session has ended. So we look for a
    revocation of the user only if ``grant.session`` is None.
    """
    local_user_id = None
    if grant.session is None:
        local_user_id = grant.user_id
    client_id = grant.client.client_id
    tenant = grant.person["tenant_id"]
    if revocation.is_revoked(grant.created_at, client_id=client_id, tenant=tenant, user_id=local_user_id):
        raise BadToken("is from a grant that was revoked")


def current_perms(grant: Grant) -> list[str]:
    """Return the permissions that the grant's user has now, which may have changed since they gave consent.

    If the user gave consent in a browser session that a handoff started, the permissions come from that session. A
    later handoff can update them. For any other user, we ask the function that the site's LOCAL_GRANT setting names.
    """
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


def holder_of(gid: str) -> tuple[User, set[str], dict[str, Any]]:
    """Return ``(user, permissions, attributes)`` for the user who gave the grant with the id ``gid``.

    Raise BadToken if the grant is invalid. Attributes are extra data about the user, which came with the handoff that
    signed them in. The client should not see them, so they are not in the access token. We load them from the session
    in which the user gave consent. A user who signed in directly at this site has no attributes.
    """
    grant = get_valid(gid)
    perms = set(current_perms(grant))
    if grant.session is None:
        return grant.user, perms, {}
    return grant.user, perms, dict(grant.session.token.attributes)


def revoke(grant: Grant, reason: str) -> None:
    """Revoke the grant and its tokens. Do nothing if the grant is already revoked."""
    with atomic(Grant):
        updated_rows = Grant.objects.filter(pk=grant.pk, ended_at=None).update(ended_at=time.time())
        if updated_rows:
            audit.record("grant_ended", reason=reason, **_audit_fields(grant))
            revocation.revoke_grant(grant.gid, grant.person["sub"], reason)


def revoke_at_adoption(user: User) -> None:
    """Revoke every grant of a user whose account a partner is adopting."""
    for grant in Grant.objects.live().filter(user=user.pk).select_related("client", "session"):
        revoke(grant, "its account was adopted")


def export(user: User, sessions: list[HandoffSession]) -> dict[str, Any]:
    """Return the grants that the user gave in these sessions or after another login, and their pseudonyms."""
    grants = Grant.objects.select_related("client").order_by("created_at")
    found = [grant for batch in batches(sessions) for grant in grants.filter(session__in=batch)]
    pseudonyms = {}
    if user is not None:
        found += grants.filter(user=user.pk, session=None)
        pseudonyms = dict(Pseudonym.objects.filter(user=user.pk).values_list("client__client_id", "value"))
    return {"grants": [_exported(grant) for grant in found], "pseudonyms": pseudonyms}


def _exported(grant: Grant) -> dict[str, Any]:
    return {
        "client_id": grant.client.client_id,
        "scopes": grant.scopes,
        "claims": grant.person,
        "created_at": iso_time(grant.created_at),
        "expires_at": iso_time(grant.expires_at),
        "ended_at": iso_time(grant.ended_at),
    }


def revoke_refresh_token(refresh_token: str, client: Client) -> None:
    """Revoke the grant behind a refresh token that was sent to the revocation endpoint. Ignore an unknown token."""
    grant = find_by_refresh_token(refresh_token)
    if grant is None:
        return
    if grant.client_id != client.pk:
        raise Refusal("unauthorized_client", "the token was issued to another client")
    revoke(grant, "refresh token revoked")


def _audit_fields(grant: Grant) -> dict[str, Any]:
    """Return the fields for an audit event about a grant.

    The fields hold the user's real id, and not the random ``sub`` that a third-party client sees.
    """
    user_fields: dict[str, Any]
    if grant.session:
        user_fields = audit.token_fields(grant.session.token)
    else:
        user_fields = {"provider": "local", "subject": str(grant.user_id)}
    return {**user_fields, "client_id": grant.client.client_id, "tenant_id": grant.person["tenant_id"]}


def expired() -> list[tuple[str, QuerySet[Grant]]]:
    """Return the grants that expired over a week ago, for the management command ``handoff_cleanup`` to delete.

    The result has the form ``[(label, queryset)]``. The command prints ``label`` in its report.
    """
    return [("grants", Grant.objects.filter(expires_at__lt=time.time() - _KEPT_AFTER_EXPIRY))]
