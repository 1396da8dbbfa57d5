"""What follows when a passkey is deleted, or its user's password changes."""

from typing import Any

from django.contrib.auth.hashers import get_hasher, identify_hasher
from django.db.models import QuerySet

from handoff_rp.contrib.authorize.internal import grants
from handoff_rp.contrib.authorize.models import Grant
from handoff_rp.contrib.firstparty.models import Passkey
from handoff_rp.internal import audit
from handoff_rp.internal.host import auth
from handoff_rp.internal.users.user_origins import User

_OUTLIVING = "_handoff_outliving_passkeys"


def revoke_grants_of_passkey(instance: Passkey, origin: Any = None, **kwargs: Any) -> None:
    if not issubclass(origin.model if isinstance(origin, QuerySet) else type(origin), Passkey):
        return  # its user is being deleted, with all their grants
    audit.record("passkey_deleted", provider="local", subject=str(instance.user_id))
    for grant in Grant.objects.live().filter(user=instance.user_id).select_related("client", "session"):
        # A grant from a resumed sign-in, or from release 0.1.0, does not record which passkey, so revoke it too.
        terms = grant.code_terms
        if "passkey" in terms.get("steps", ()) and terms.get("passkey") in (None, instance.key):
            grants.revoke(grant, "its passkey was deleted")


def before_save(instance: User, update_fields: frozenset[str] | None, **kwargs: Any) -> None:
    if instance._state.adding or not hasattr(type(instance), "password"):
        return
    if update_fields is None or "password" in update_fields:
        stored = list(Passkey.objects.filter(user=instance.pk).values_list("user__password", flat=True))
        if stored and stored[0] != instance.password and not _is_rehash(instance, stored[0], update_fields):
            setattr(instance, _OUTLIVING, len(stored))


def _is_rehash(user: User, stored: str, update_fields: frozenset[str] | None) -> bool:
    """At a login, Django saves the same password under a newer hash."""
    if update_fields != frozenset({"password"}) or auth.may_have_new_password(user):
        return False
    try:
        outdated = identify_hasher(stored).algorithm != get_hasher().algorithm or get_hasher().must_update(stored)
    except ValueError:
        return False
    return bool(outdated and user.has_usable_password())


def after_save(instance: User, **kwargs: Any) -> None:
    """Record that passkeys survived a password change, as whoever knew the old password may have enrolled one."""
    if count := instance.__dict__.pop(_OUTLIVING, 0):
        reason = f"passkeys from before the new password: {count}"
        audit.record("passkeys_outlived_password", provider="local", subject=str(instance.pk), reason=reason)
