"""End sessions and revoke tokens when a provider or a client is disabled, deleted or restricted."""

from typing import Any

from django.db.models import Q

from handoff_rp.internal.revocation import cutoffs
from handoff_rp.internal.revocation.ending import revoke, revoke_matching, sweep
from handoff_rp.internal.revocation.session_index import of_people
from handoff_rp.internal.trust import clients, mapping
from handoff_rp.internal.trust.schema import HANDOFF
from handoff_rp.models import Client, HandoffSession, Provider


def _rights(client: Client) -> set[object]:
    """Its tokens and grants are revoked once it loses any of these."""
    flags = {
        "enabled": client.enabled,
        "first party": client.first_party,
        "confidential": not clients.is_public(client),  # only client authentication binds its refresh tokens
        HANDOFF: HANDOFF in clients.scopes_of(client),
    }
    return {(client.client_id, client.provider_id), *(name for name, holds in flags.items() if holds)}


def on_client_changed(before: Client | None, after: Client | None, **kwargs: Any) -> None:
    if before and before.enabled and not (after and _rights(before) <= _rights(after)):
        # Not before.provider, which may have been deleted together with the client.
        slugs = Provider.objects.filter(pk=before.provider_id or 0).values_list("slug", flat=True)
        reason = "client restricted" if after and after.enabled else "client disabled"
        revoke([cutoffs.named("client", before.client_id)], Q(provider=slugs[0]) if slugs else Q(), reason)


def on_provider_changed(before: Provider | None, after: Provider | None, **kwargs: Any) -> None:
    if before and after and after.slug != before.slug:
        raise ValueError("A provider's slug cannot change: its people are known by it.")
    if before is None or not before.enabled:
        return
    if after is None or not after.enabled:
        # Its clients are revoked by name too, as they may hold grants of the site's own users.
        own = Client.objects.filter(provider=before.pk).values_list("client_id", flat=True)
        keys = [cutoffs.selection(before.slug), *(cutoffs.named("client", each) for each in own)]
        revoke(keys, Q(provider=before.slug), "provider disabled")
    elif after.issuer != before.issuer or (before.any_tenant and not after.any_tenant):
        revoke_matching("issuer or tenants replaced", provider=before.slug)
    else:
        _narrow(before, after)


def _narrow(before: Provider, after: Provider) -> None:
    slug, own = before.slug, Q(provider=before.slug)

    def over_the_ceiling(record: HandoffSession) -> bool:
        return not all(mapping.may_grant(after, perm) for perm in record.token.perms)

    if denied := set(after.denied_subjects) - set(before.denied_subjects):
        keys = [cutoffs.selection(slug, subject=subject) for subject in denied]
        revoke(keys, own & of_people(f"{slug}:{subject}" for subject in denied), "subject denied")
    if lost := _lost_tenants(before, after):
        revoke([cutoffs.selection(slug, tenant) for tenant in lost], own, "tenant disabled")
    if set(before.allowed_perms) - set(after.allowed_perms):
        sweep(own, "ceiling lowered", over_the_ceiling)
    if before.allow_staff and not after.allow_staff:
        sweep(own & Q(staff=True), "staff no longer allowed")
    if before.allow_delegation and not after.allow_delegation:
        sweep(own & Q(actor_key__gt=HandoffSession.NOBODY), "delegation no longer allowed")
    if set(before.frame_ancestors) - set(after.frame_ancestors):
        sweep(own & ~Q(frame_ancestors=""), "frame ancestor removed")


def _lost_tenants(before: Provider, after: Provider) -> set[str]:
    """Our tenants that some of the provider's people may no longer enter.

    A session does not record which value in the IdP's token led to its tenant, so all of that tenant's sessions end.
    """
    leads_to = {"": before.fixed_tenant} if before.fixed_tenant else before.tenants
    moved = {ours for theirs, ours in leads_to.items() if ours != (after.fixed_tenant or after.tenants.get(theirs))}
    return moved | (set(after.denied_tenants) - set(before.denied_tenants))
