"""This module finds a person's identity, and keeps it and its user up to date as the person arrives again."""

from typing import Any

from django.db.models import Manager, OuterRef, QuerySet, Subquery

from handoff_rp.errors import Refusal
from handoff_rp.internal import revocation
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.host import queries
from handoff_rp.internal.text import digest, folded
from handoff_rp.internal.users import addresses, profiles, synced_tokens, user_fields
from handoff_rp.models import Identity, Provider, UserOrigin
from handoff_rp.models.base import atomic_read_write, one
from handoff_rp.models.charsets import TextColumns

# The columns of Identity that a person's arrival may change.
_DETAILS = (
    "tenants",
    "left_at",
    "removed_tenants",
    "synced",
    "name",
    "email",
    "email_issued_at",
    "email_asserted_at",
    "owns_email",
)


def find(sub: str) -> Identity | None:
    """Return the identity for a ``sub`` of the form "provider:subject", with its user loaded, or None."""
    rows = queries.read(Identity, _with_user, digest(sub))
    if not rows:
        return None
    return rows[0]


def _with_user(rows: Manager[Identity], key: str) -> QuerySet[Identity]:
    """Build the query of ``find``. ``address_still_held`` is the address of the user's ``address_holder``, if any."""
    identities = rows.filter(key=key).select_related("user")
    field = user_fields.email_field()
    if field is None:
        return identities
    holder = UserOrigin.objects.filter(user=OuterRef("user")).values(f"address_holder__{field.name}")
    return identities.annotate(address_still_held=Subquery(holder))


def lock(identity: Identity, error: str = "invalid_code") -> None:
    """Lock the identity's row until the transaction ends, and read its details again. Raise a Refusal if it is gone."""
    stored = one(Identity.objects.filter(pk=identity.pk, key=identity.key).select_for_update())
    if stored is None:
        raise Refusal(error, "the identity has just been deleted or given another subject")
    for name in _DETAILS:
        setattr(identity, name, getattr(stored, name))


def update(identity: Identity, token: AccessToken, *, is_for_sync: bool = False) -> None:
    """Note a person's arrival on their identity, and copy their name and address to their user if that follows."""
    note_arrival(identity, token, is_for_sync=is_for_sync)
    if identity.follows_provider:
        profiles.follow(identity, token.handoff)


def note_arrival(identity: Identity, token: AccessToken, *, is_for_sync: bool = False) -> None:
    """Store what a valid token tells us about its person, such as a new tenant. This runs no query if nothing is new.

    Pass ``is_for_sync`` if the site's SYNC_USER is about to get this token, in the same transaction.
    """
    if not _new_details(identity, token, is_for_sync=is_for_sync):
        return
    with atomic_read_write(Identity):
        lock(identity)
        values = take_details(identity, token, is_for_sync=is_for_sync)
        Identity.objects.filter(pk=identity.pk).update(**values)
        if values.get("owns_email"):
            UserOrigin.objects.filter(pk=identity.user_id).update(owns_address=True)


def take_details(identity: Identity, token: AccessToken, *, is_for_sync: bool = False) -> dict[str, Any]:
    """Set the columns that the token changes on the instance, without saving it, and return their new values."""
    values = _new_details(identity, token, is_for_sync=is_for_sync)
    for name, value in values.items():
        setattr(identity, name, value)
    return values


def _new_details(identity: Identity, token: AccessToken, *, is_for_sync: bool) -> dict[str, Any]:
    values = _new_text(identity, "name", token.handoff.name) | _new_address(identity, token)
    tenants = identity.tenants or []
    if token.tenant_id not in tenants:
        values["tenants"] = [*tenants, token.tenant_id]
    removed_tenants = identity.removed_tenants or []
    if token.tenant_id in removed_tenants:
        values["removed_tenants"] = [tenant for tenant in removed_tenants if tenant != token.tenant_id]
    if identity.left_at is not None and identity.left_at < token.issued_at:
        values["left_at"] = None
    if is_for_sync and synced_tokens.differs(identity, token):
        values["synced"] = synced_tokens.with_token(identity, token)
    return values


def _new_text(identity: Identity, column: str, asserted: str) -> dict[str, Any]:
    """Return the column with its new value if the token has another. A token without a value erases nothing."""
    if not asserted or asserted == getattr(identity, column):
        return {}
    fitted = TextColumns(Identity).fit(column, asserted)
    if fitted == getattr(identity, column):
        return {}
    return {column: fitted}


def _new_address(identity: Identity, token: AccessToken) -> dict[str, Any]:
    """Return the columns about the person's address that the token changes."""
    address = token.login.email
    is_same_address = folded(identity.email or "") == folded(address)
    is_older = token.is_older_than((identity.email_asserted_at or 0, identity.email_issued_at or 0))
    if not address or (is_older and not is_same_address):
        return {}
    values = _new_text(identity, "email", address)
    if values and not is_same_address:
        values.update(email_issued_at=token.issued_at, email_asserted_at=token.login.asserted_at)
    # The person may come for several tenants, and own the address in only one of them.
    owns_email = (identity.owns_email and is_same_address) or addresses.is_owned(token.handoff)
    if owns_email != identity.owns_email:
        values["owns_email"] = owns_email
    return values


def on_identity_deleted(instance: Identity, origin: Any = None, **kwargs: Any) -> None:
    """Revoke a person's tokens after the Identity that linked them to a user account has been deleted.

    If it was the account's last identity, also record that the account is now a local account. No provider can then
    stop its owner from logging in with a password.

    We skip that second step if the identity was deleted by cascade, along with its user or its provider. Django's
    ``origin`` argument reveals a cascade: it is the object or queryset whose ``delete()`` method was called.
    """
    deleted_model = origin.model if isinstance(origin, QuerySet) else type(origin)
    if issubclass(deleted_model, Provider):
        # The identity is being deleted along with its provider. Deleting a provider already revokes all of the
        # provider's tokens. The accounts that the provider created must stay marked as a partner's, so that their
        # owners cannot get back in with a password. So there is nothing to do.
        return
    # A token or handoff code for a person with no identity creates a new identity and account. The person may still
    # hold valid tokens or codes, and using one would undo this deletion. So we revoke them.
    revocation.revoke_person(instance.provider.slug, instance.subject, "identity deleted")
    was_last = instance.user_id is not None and not Identity.objects.filter(user=instance.user_id).exists()
    if issubclass(deleted_model, Identity) and was_last:
        UserOrigin.objects.update_or_create(pk=instance.user_id, defaults={"is_partners": False})
