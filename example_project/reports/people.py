"""The site's own rule for memberships: the hooks SYNC_USER and REMOVE_USER."""

from django.contrib.auth.models import User

from example_project.reports.models import Membership
from handoff_rp.context import Handoff


def sync_user(user: User, handoff: Handoff) -> None:
    Membership.objects.get_or_create(user=user, tenant_id=handoff.tenant_id)


def remove_user(user: User, provider: str, tenant_id: str) -> None:
    Membership.objects.filter(user=user, tenant_id=tenant_id).delete()
