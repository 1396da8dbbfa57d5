"""The one answer to "may this user be here?". Every way into the site asks it."""

from typing import Any

from django.contrib.auth import get_user_model
from django.db import router
from django.db.models import Manager

from handoff_rp.conf import config
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.trust.frozen import AnyProvider
from handoff_rp.internal.users import user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Identity, UserOrigin


def is_staff(user: User) -> bool:
    return bool(getattr(user, "is_staff", False) or getattr(user, "is_superuser", False))


def objection(user: User, provider: AnyProvider | None) -> str:
    """Why the user may not come in, or "" if they may.

    ``provider`` is the partner that vouches for them now. It is None for any other way in: a session of another
    backend, a grant that rests on no handoff, or a native sign-in.
    """
    if not is_active(user):
        return "the user is inactive"
    if provider is None:
        return partners_objection(user)
    if is_staff(user) and not provider.allow_staff:
        return "the user is staff or a superuser, and the provider does not have allow_staff"
    return ""


def may_stay(user: User, *, began_as_staff: bool) -> bool:
    """In a live handoff session. A user who is made staff after the handoff is signed out, not promoted."""
    return user is not None and getattr(user, "is_active", True) and (began_as_staff or not is_staff(user))


def is_active(user: User) -> bool:
    """Django's backends do not find a user whom the default manager hides, as it may hide deleted ones."""
    if user is None or not getattr(user, "is_active", True):
        return False
    model = get_user_model()
    return has_plain_manager() or model._default_manager.using(router.db_for_write(model)).filter(pk=user.pk).exists()


def has_plain_manager() -> bool:
    """Does the user model's default manager give the table's rows as they are?"""
    return type(get_user_model()._default_manager).get_queryset is Manager.get_queryset


def partners_objection(user: User) -> str:
    """A partner's user has the site's other logins only while the partner could still hand them over."""
    if not user_origins.is_partners(user):
        return ""
    if config().handoff_only:
        return "the user is a partner's, and HANDOFF_ONLY is set"
    if all(map(_is_denied, Identity.objects.select_related("provider").filter(user=user.pk))):
        return "the user is a partner's, and is denied, or that partner is disabled or gone"
    return ""


def shut_out_among(user_ids: list[Any]) -> set[Any]:
    """Return the users that ``partners_objection`` would object to, in a few queries. Each was a partner's user."""
    shut_out = set(user_ids)
    shut_out -= set(UserOrigin.objects.filter(pk__in=user_ids, is_partners=False).values_list("pk", flat=True))
    if not config().handoff_only:
        identities = Identity.objects.filter(user__in=user_ids).prefetch_related("provider")
        shut_out -= {each.user_id for each in identities if not _is_denied(each)}
    return shut_out


def _is_denied(identity: Identity) -> bool:
    provider = identity.provider
    tenants = identity.tenants or [each for each in (provider.fixed_tenant, *provider.tenants.values()) if each]
    has_lost_its_tenants = bool(tenants) and not any(mapping.owns_tenant(provider, each) for each in tenants)
    return not provider.enabled or identity.subject in provider.denied_subjects or has_lost_its_tenants
