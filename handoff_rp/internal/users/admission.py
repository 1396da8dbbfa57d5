"""This module decides whether a user may be signed in, by a handoff or in another way, such as with a password.

An account that a handoff created may use those other ways only while a provider would still sign its owner in.
"""

from typing import Any

from django.contrib.auth import get_user_model
from django.db import router
from django.db.models import Manager

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.trust.frozen import AnyProvider
from handoff_rp.internal.users import confirmation, user_origins
from handoff_rp.internal.users.refusals import NotAdmitted
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Identity, UserOrigin


def check(user: User, provider: AnyProvider, error: str = "invalid_code") -> None:
    """Raise ``Refusal``, with ``error`` as its error code, unless this provider may sign the user in."""
    if not is_active(user):
        raise NotAdmitted(error, "the user is inactive")
    if is_staff(user) and not provider.allow_staff:
        raise NotAdmitted(error, "the user is staff or a superuser, and the provider does not have allow_staff")


def may_stay(user: User, *, began_as_staff: bool) -> bool:
    """Return whether the user may go on using a session that a handoff started.

    Return False if the user is inactive, or became staff after the session began. Not every provider may sign in staff,
    and we checked the provider's right to do so only when the session began.
    """
    if user is None or not getattr(user, "is_active", True):
        return False
    return began_as_staff or not is_staff(user)


def is_staff(user: User) -> bool:
    """Return whether the user is staff or a superuser. A custom user model may have neither flag."""
    return bool(getattr(user, "is_staff", False) or getattr(user, "is_superuser", False))


def is_active(user: User) -> bool:
    """Return whether the user is active, and is not filtered out by the user model's default manager.

    Some sites soft-delete users and have the default manager exclude them. Django's own authentication backends do not
    find such a user.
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
    """Raise ``Refusal`` if this user may not log in without a handoff, for example with a password.

    The check applies only to a user whom a handoff created. It keeps a person whom a provider has denied from getting
    back in by resetting their password.

    If the HANDOFF_ONLY setting is on, the user is always refused. If it is off, at least one of the user's providers
    must still be willing to sign the user in.
    """
    if not user_origins.is_partners(user):
        return
    if config().handoff_only:
        raise Refusal("access_denied", "the user is a partner's, and HANDOFF_ONLY is set")
    if not is_admitted_by_a_partner(user):
        raise Refusal("access_denied", "the user is a partner's, and is denied, or that partner is disabled or gone")


def is_admitted_by_a_partner(user: User) -> bool:
    """Return whether any of the user's identities admits them to any tenant."""
    identities = Identity.objects.select_related("provider").filter(user=user.pk)
    return any(admits_to_some_tenant(identity) for identity in identities)


def shut_out_among(user_ids: list[Any]) -> set[Any]:
    """Return the ids of those users who may not log in without a handoff, for example with a password.

    Pass only the ids of users whom a handoff created. Such a user is shut out if the HANDOFF_ONLY setting is on, or if
    none of their providers would still sign them in. The whole list takes only a few queries.
    """
    shut_out = set(user_ids)
    handed_to_site = UserOrigin.objects.filter(pk__in=user_ids, is_partners=False)
    shut_out.difference_update(handed_to_site.values_list("pk", flat=True))
    if config().handoff_only:
        return shut_out
    for identity in Identity.objects.filter(user__in=user_ids).prefetch_related("provider"):
        if admits_to_some_tenant(identity):
            shut_out.discard(identity.user_id)
    return shut_out


def admits_to_some_tenant(identity: Identity) -> bool:
    """Return whether the identity's provider would now sign its person in to any of the tenants that they have used."""
    if not _admits_person(identity):
        return False
    provider = identity.provider
    tenants = identity.tenants
    if not tenants:
        # We have no record of which tenants this person has signed in to. So we assume that the person may belong to
        # any of the provider's tenants.
        tenants = [tenant for tenant in (provider.fixed_tenant, *provider.tenants.values()) if tenant]
    if not tenants:
        return True
    return any(mapping.owns_tenant(provider, tenant) for tenant in tenants)


def admits_to(identity: Identity, tenant_id: str) -> bool:
    """Return whether the identity's provider would now sign its person in to this tenant.

    If we know which tenants the person has come for, this must be one of them.
    """
    if identity.tenants and tenant_id not in identity.tenants:
        return False
    return _admits_person(identity) and mapping.owns_tenant(identity.provider, tenant_id)


def _admits_person(identity: Identity) -> bool:
    provider = identity.provider
    if not provider.is_in_force or identity.subject in provider.denied_subjects:
        return False
    return identity.left_at is None and confirmation.is_confirmed(identity, provider)
