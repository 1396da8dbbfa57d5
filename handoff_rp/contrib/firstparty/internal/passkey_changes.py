"""The signal receivers that act when a passkey is deleted, or when a user who has passkeys gets a new password."""

from typing import Any

from django.contrib.auth.hashers import get_hasher, identify_hasher
from django.db.models import QuerySet

from handoff_rp.contrib.authorize.internal import grants
from handoff_rp.contrib.authorize.models import Grant
from handoff_rp.contrib.firstparty.models import Passkey
from handoff_rp.internal import audit
from handoff_rp.internal.host import auth
from handoff_rp.internal.users.user_origins import User

# While a user is being saved with a new password, this attribute of the user holds the number of their passkeys.
_OUTLIVING_PASSKEYS = "_handoff_outliving_passkeys"


def revoke_grants_of_passkey(instance: Passkey, origin: Any = None, **kwargs: Any) -> None:
    """Revoke the grants whose sign-in may have used a deleted passkey. This receives the signal ``post_delete``."""
    if not _was_deleted_directly(origin):
        # The passkey is being deleted along with its user, and that deletes all the user's grants too.
        return
    audit.record("passkey_deleted", provider="local", subject=str(instance.user_id))
    users_grants = Grant.objects.live().filter(user=instance.user_id).select_related("client", "session")
    for grant in users_grants:
        if _may_have_used(grant, instance):
            grants.revoke(grant, "its passkey was deleted")


def _was_deleted_directly(origin: Any) -> bool:
    """Return whether ``delete()`` was called on a passkey or a queryset of passkeys, and not on something else."""
    if isinstance(origin, QuerySet):
        return issubclass(origin.model, Passkey)
    return isinstance(origin, Passkey)


def _may_have_used(grant: Grant, passkey: Passkey) -> bool:
    """Return whether the grant's sign-in used this passkey, or used a passkey without recording which one.

    A grant does not record the passkey if release 0.1.0 created it, or if its sign-in went on from an earlier one in
    which the passkey was used.
    """
    if "passkey" not in grant.code_terms.get("steps", ()):
        return False
    return grant.code_terms.get("passkey") in (None, passkey.key)


def note_password_change(instance: User, update_fields: frozenset[str] | None, **kwargs: Any) -> None:
    """Mark a user who has passkeys and is being saved with a new password. This receives the signal ``pre_save``."""
    if instance._state.adding or not hasattr(type(instance), "password"):
        return
    if update_fields is not None and "password" not in update_fields:
        return
    # This query returns the user's stored password hash once for each of their passkeys.
    stored_hashes = list(Passkey.objects.filter(user=instance.pk).values_list("user__password", flat=True))
    if not stored_hashes:
        return
    stored_hash = stored_hashes[0]
    if stored_hash != instance.password and not _is_rehash(instance, stored_hash, update_fields):
        setattr(instance, _OUTLIVING_PASSKEYS, len(stored_hashes))


def _is_rehash(user: User, stored_hash: str, update_fields: frozenset[str] | None) -> bool:
    """Return whether Django is only saving the same password under a newer hash, as it does at a login."""
    if update_fields != frozenset({"password"}) or auth.may_have_new_password(user):
        return False
    try:
        is_outdated = _is_outdated(stored_hash)
    except ValueError:
        return False
    return is_outdated and bool(user.has_usable_password())


def _is_outdated(password_hash: str) -> bool:
    """Return whether Django would replace this password hash at a login. Raise ValueError if its hasher is unknown."""
    algorithm = identify_hasher(password_hash).algorithm
    preferred_hasher = get_hasher()
    return algorithm != preferred_hasher.algorithm or preferred_hasher.must_update(password_hash)


def record_outliving_passkeys(instance: User, **kwargs: Any) -> None:
    """Record in the audit log that a user's passkeys survived a password change.

    Whoever knew the old password may have enrolled one of those passkeys, and could still sign in with it. This
    function receives the signal ``post_save``.
    """
    count = instance.__dict__.pop(_OUTLIVING_PASSKEYS, 0)
    if count:
        reason = f"passkeys from before the new password: {count}"
        audit.record("passkeys_outlived_password", provider="local", subject=str(instance.pk), reason=reason)
