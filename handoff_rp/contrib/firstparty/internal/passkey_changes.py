"""Signal receivers that revoke tokens when a passkey is deleted, and log when passkeys survive a password change."""

from typing import Any

from django.contrib.auth.hashers import get_hasher, identify_hasher
from django.db.models import QuerySet

from handoff_rp.contrib.authorize.internal import grants
from handoff_rp.contrib.authorize.models import Grant
from handoff_rp.contrib.firstparty.models import Passkey
from handoff_rp.internal import audit
from handoff_rp.internal.host import auth
from handoff_rp.internal.users.user_origins import User

# We write an audit event when a user who has passkeys changes their password. Our ``pre_save`` receiver stores the
# number of passkeys on the user object under this attribute name, and our ``post_save`` receiver logs it.
_OUTLIVING_PASSKEYS = "_handoff_outliving_passkeys"


def delete_at_adoption(user: User) -> None:
    """Delete every passkey of a user whose account a partner is adopting."""
    Passkey.objects.filter(user=user.pk).delete()


def revoke_grants_of_passkey(instance: Passkey, origin: Any = None, **kwargs: Any) -> None:
    """Revoke the tokens of each sign-in that may have used a deleted passkey. This is a ``post_delete`` receiver."""
    if not _was_deleted_directly(origin):
        # The passkey is being deleted by a cascade from its user. The same cascade deletes the user's grants, so there
        # is nothing to revoke.
        return
    audit.record("passkey_deleted", provider="local", subject=str(instance.user_id))
    users_grants = Grant.objects.live().filter(user=instance.user_id).select_related("client", "session")
    for grant in users_grants:
        if _may_have_used(grant, instance):
            grants.revoke(grant, "its passkey was deleted")


def _was_deleted_directly(origin: Any) -> bool:
    """Return whether ``delete()`` was called on a Passkey or a Passkey queryset, as opposed to a cascading delete."""
    if isinstance(origin, QuerySet):
        return issubclass(origin.model, Passkey)
    return isinstance(origin, Passkey)


def _may_have_used(grant: Grant, passkey: Passkey) -> bool:
    """Return whether the user may have signed in with this passkey when they authorized the client of ``grant``.

    The Grant row records whether the sign-in involved a passkey, and normally which one. If the row does not say which
    one, we assume that it may have been this one. That happens for rows from release 0.1.0. It also happens if the user
    authenticated again, and was allowed to skip the passkey because they had used it earlier.
    """
    if "passkey" not in grant.code_terms.get("steps", ()):
        return False
    return grant.code_terms.get("passkey") in (None, passkey.key)


def note_password_change(instance: User, update_fields: frozenset[str] | None, **kwargs: Any) -> None:
    """Count a user's passkeys if the user is being saved with a new password. This is a ``pre_save`` receiver.

    Passkeys stay valid after a password change, so we report their number in the audit log. We keep the count on
    ``instance``, and a ``post_save`` receiver writes the audit event.
    """
    if instance._state.adding or not hasattr(type(instance), "password"):
        return
    if update_fields is not None and "password" not in update_fields:
        return
    # This query returns the user's stored password hash once for each of their passkeys. So a single query gives us
    # both the old hash and the number of passkeys.
    stored_hashes = list(Passkey.objects.filter(user=instance.pk).values_list("user__password", flat=True))
    if not stored_hashes:
        return
    stored_hash = stored_hashes[0]
    if stored_hash != instance.password and not _is_rehash(instance, stored_hash, update_fields):
        setattr(instance, _OUTLIVING_PASSKEYS, len(stored_hashes))


def _is_rehash(user: User, stored_hash: str, update_fields: frozenset[str] | None) -> bool:
    """Return whether Django is only rehashing the user's unchanged password, as it may do at login."""
    if update_fields != frozenset({"password"}) or auth.may_have_new_password(user):
        return False
    try:
        is_outdated = _is_outdated(stored_hash)
    except ValueError:
        return False
    return is_outdated and bool(user.has_usable_password())


def _is_outdated(password_hash: str) -> bool:
    """Return whether Django would upgrade this password hash at login. Raise ValueError for an unknown algorithm."""
    algorithm = identify_hasher(password_hash).algorithm
    preferred_hasher = get_hasher()
    return algorithm != preferred_hasher.algorithm or preferred_hasher.must_update(password_hash)


def record_outliving_passkeys(instance: User, **kwargs: Any) -> None:
    """Write an audit event if a user who has passkeys has just changed their password.

    The passkeys stay valid. Whoever knew the old password may have enrolled one of them, and could still sign in with
    that passkey. This is a ``post_save`` receiver.
    """
    count = instance.__dict__.pop(_OUTLIVING_PASSKEYS, 0)
    if count:
        reason = f"passkeys from before the new password: {count}"
        audit.record("passkeys_outlived_password", provider="local", subject=str(instance.pk), reason=reason)
