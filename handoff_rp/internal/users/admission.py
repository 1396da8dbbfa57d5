"""The rules for whether a user may be signed in. Every way into the site uses them.

A *partner's user* is one whose account was created by a handoff. See ``user_origins``.
"""

from typing import Any

from django.contrib.auth import get_user_model
from django.db import router
from django.db.models import Manager

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.trust.frozen import AnyProvider
from handoff_rp.internal.users import user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Identity, UserOrigin


def check(user: User, provider: AnyProvider, error: str = "invalid_code") -> None:
    """Raise a Refusal with the code ``error`` unless this provider may sign the user in."""
    if not is_active(user):
        raise Refusal(error, "the user is inactive")
    if is_staff(user) and not provider.allow_staff:
        raise Refusal(error, "the user is staff or a superuser, and the provider does not have allow_staff")


def may_stay(user: User, *, began_as_staff: bool) -> bool:
    """Return whether the user may go on using a live handoff session.

    A user who is made staff after the handoff is signed out, because the provider may not be allowed to sign staff in.
    """
    if user is None or not getattr(user, "is_active", True):
        return False
    return began_as_staff or not is_staff(user)


def is_staff(user: User) -> bool:
    """Return whether the user is staff or a superuser. A custom user model may have neither flag."""
    return bool(getattr(user, "is_staff", False) or getattr(user, "is_superuser", False))


def is_active(user: User) -> bool:
    """Return whether the user is active, and is not hidden by the user model's default manager.

    Some sites mark a user as deleted and have the manager hide them. Django's own backends do not find such a user.
    """
    if user is None or not getattr(user, "is_active", True):
        return False
    model = get_user_model()
    manager = model._default_manager
    hides_nobody = type(manager).get_queryset is Manager.get_queryset
    if hides_nobody:
        return True
    return manager.using(router.db_for_write(model)).filter(pk=user.pk).exists()


def check_other_login(user: User) -> None:
    """Raise a Refusal unless the user may sign in by another way than a handoff, such as a password.

    A partner's user may use the site's other logins only while the partner could still hand them over. Otherwise a
    person who has been denied could come back in by resetting their password.
    """
    if not user_origins.is_partners(user):
        return
    if config().handoff_only:
        raise Refusal("access_denied", "the user is a partner's, and HANDOFF_ONLY is set")
    identities = Identity.objects.select_related("provider").filter(user=user.pk)
    if all(_is_denied(identity) for identity in identities):
        raise Refusal("access_denied", "the user is a partner's, and is denied, or that partner is disabled or gone")


def shut_out_among(user_ids: list[Any]) -> set[Any]:
    """Return the ids of those users whom ``check_other_login`` would refuse, with a few queries for all of them.

    Each id must be of a user who has been a partner's user.
    """
    shut_out = set(user_ids)
    handed_to_site = UserOrigin.objects.filter(pk__in=user_ids, is_partners=False)
    shut_out.difference_update(handed_to_site.values_list("pk", flat=True))
    if config().handoff_only:
        return shut_out
    for identity in Identity.objects.filter(user__in=user_ids).prefetch_related("provider"):
        if not _is_denied(identity):
            shut_out.discard(identity.user_id)
    return shut_out


def _is_denied(identity: Identity) -> bool:
    """Return whether the identity's provider is disabled, denies the person, or has lost all the person's tenants."""
    provider = identity.provider
    if not provider.enabled or identity.subject in provider.denied_subjects:
        return True
    tenants = identity.tenants
    if not tenants:
        # No tenant is recorded for this person, so they may belong to any tenant that the provider names.
        tenants = [tenant for tenant in (provider.fixed_tenant, *provider.tenants.values()) if tenant]
    if not tenants:
        return False
    return not any(mapping.owns_tenant(provider, tenant) for tenant in tenants)
