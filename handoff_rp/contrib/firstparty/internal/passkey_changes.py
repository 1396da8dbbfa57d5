"""These signal receivers act when a passkey is deleted, or when a user who has passkeys gets a new password."""

from typing import Any

from django.contrib.auth.hashers import get_hasher, identify_hasher
from django.db.models import QuerySet

from handoff_rp.contrib.authorize.internal import grants
from handoff_rp.contrib.authorize.models import Grant
from handoff_rp.contrib.firstparty.models import Passkey
from handoff_rp.internal import audit
from handoff_rp.internal.host import auth
from handoff_rp.internal.users.user_origins import User

# When a user is saved with a new password, our ``pre_save`` receiver counts their passkeys. It stores the count on the
# user object under this attribute name, and our ``post_save`` receiver reads it.
_OUTLIVING_PASSKEYS = "_handoff_outliving_passkeys"


def revoke_grants_of_passkey(instance: Passkey, origin: Any = None, **kwargs: Any) -> None:
    """Revoke each grant that may have been obtained with a deleted passkey. This is a ``post_delete`` receiver."""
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
    """Return whether the sign-in that created the grant may have used this passkey.

    A grant lists the steps of its sign-in, and normally names the passkey that was used. If a grant lists the passkey
    step but names no passkey, we assume that any passkey may have been used. Grants from release 0.1.0 name no passkey.
    Nor does a grant from a re-authentication in which the user was allowed to skip the passkey step.
    """
    if "passkey" not in grant.code_terms.get("steps", ()):
        return False
    return grant.code_terms.get("passkey") in (None, passkey.key)


def note_password_change(instance: User, update_fields: frozenset[str] | None, **kwargs: Any) -> None:
    """Count the passkeys of a user who is being saved with a new password. This is a ``pre_save`` receiver.

    We keep the count in an attribute of ``instance``, and ``record_outliving_passkeys`` reads it after the save.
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
