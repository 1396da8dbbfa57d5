"""Signal receivers that end sessions and revoke tokens when a provider or client is disabled, deleted or restricted."""

from functools import partial
from typing import Any

from django.db.models import Q

from handoff_rp.internal.revocation import cutoffs, session_index
from handoff_rp.internal.revocation.ending import revoke, revoke_matching, sweep
from handoff_rp.internal.trust import clients, mapping
from handoff_rp.internal.trust.schema import HANDOFF
from handoff_rp.models import Client, HandoffSession, Provider


def on_client_changed(before: Client | None, after: Client | None, **kwargs: Any) -> None:
    """Revoke a client's tokens and end its sessions, if the client was disabled, deleted or restricted.

    A client counts as restricted if, for example, it loses the ``handoff`` scope. ``_is_restricted`` has the full list.
    """
    if before is None or not before.enabled:
        return
    if after is None or not after.enabled:
        _revoke_client(before, "client disabled")
    elif _is_restricted(before, after):
        _revoke_client(before, "client restricted")


def _is_restricted(before: Client, after: Client) -> bool:
    """Return whether a change to a client must revoke the client's existing tokens.

    Return True if the client's id or provider changed. Also return True if the client became public, lost the
    ``handoff`` scope, or is no longer marked as one of the site's own apps (``first_party``).
    """
    if after.client_id != before.client_id or after.provider_id != before.provider_id:
        return True
    if before.first_party and not after.first_party:
        return True
    # A confidential client's refresh tokens are protected only by client authentication. A public client does not
    # authenticate. So if a confidential client becomes public, anyone who holds one of its refresh tokens could use it.
    # We therefore revoke the client's tokens.
    if clients.is_public(after) and not clients.is_public(before):
        return True
    return HANDOFF in clients.scopes_of(before) and HANDOFF not in clients.scopes_of(after)


def _revoke_client(client: Client, reason: str) -> None:
    # The provider may have been deleted along with the client, and reading ``client.provider`` could then raise an
    # exception. So we run a query, which finds nothing in that case.
    slugs = list(Provider.objects.filter(pk=client.provider_id or 0).values_list("slug", flat=True))
    candidates = Q()
    if slugs:
        candidates = Q(provider=slugs[0])
    revoke([cutoffs.named("client", client.client_id)], candidates, reason)


def on_provider_changed(before: Provider | None, after: Provider | None, **kwargs: Any) -> None:
    """End the sessions and revoke the tokens that are no longer allowed after a provider is changed or deleted.

    Raises ValueError if the provider's slug was changed.
    """
    if before and after and after.slug != before.slug:
        raise ValueError("A provider's slug cannot change: its people are known by it.")
    if before is None or not before.enabled:
        return
    if after is None or not after.enabled:
        _revoke_provider(before)
    elif after.issuer != before.issuer or (before.any_tenant and not after.any_tenant):
        revoke_matching("issuer or tenants replaced", provider=before.slug)
    else:
        _revoke_denied_people(before, after)
        _end_disallowed_sessions(before, after)


def _revoke_provider(provider: Provider) -> None:
    """Revoke every token that was issued for the provider's users or to the provider's clients.

    We revoke by client id as well as by provider, because this site's own users may also have authorized those clients.
    """
    client_ids = Client.objects.filter(provider=provider.pk).values_list("client_id", flat=True)
    keys = [cutoffs.selection(provider.slug)]
    keys += [cutoffs.named("client", client_id) for client_id in client_ids]
    revoke(keys, Q(provider=provider.slug), "provider disabled")


def _revoke_denied_people(before: Provider, after: Provider) -> None:
    """Revoke the tokens and end the sessions of each subject or tenant that the changed provider no longer allows."""
    slug = before.slug
    provider_sessions = Q(provider=slug)
    denied_subjects = set(after.denied_subjects) - set(before.denied_subjects)
    if denied_subjects:
        keys = [cutoffs.selection(slug, subject=subject) for subject in denied_subjects]
        their_sessions = session_index.filter_for_people(f"{slug}:{subject}" for subject in denied_subjects)
        revoke(keys, provider_sessions & their_sessions, "subject denied")
    lost_tenants = _lost_tenants(before, after)
    if lost_tenants:
        keys = [cutoffs.selection(slug, tenant) for tenant in lost_tenants]
        revoke(keys, provider_sessions, "tenant disabled")


def _lost_tenants(before: Provider, after: Provider) -> set[str]:
    """Return the ids of the tenants that some users can no longer access after this change to the provider.

    A provider maps claim values in the IdP's tokens to our tenant ids, and several values can map to one tenant. A
    session does not record which value it came from. So if even one of a tenant's values is removed or mapped to
    another tenant, all of that tenant's sessions must end.
    """
    lost = set(after.denied_tenants) - set(before.denied_tenants)
    tenants_before = before.tenants
    if before.fixed_tenant:
        tenants_before = {"": before.fixed_tenant}
    for idp_value, tenant in tenants_before.items():
        tenant_now = after.fixed_tenant or after.tenants.get(idp_value)
        if tenant_now != tenant:
            lost.add(tenant)
    return lost


def _end_disallowed_sessions(before: Provider, after: Provider) -> None:
    """End the sessions that the provider's changed configuration no longer allows.

    Sessions can end when the change removes an allowed permission, staff access, delegation, or an origin that may show
    the site in an iframe.
    """
    provider_sessions = Q(provider=before.slug)
    if set(before.allowed_perms) - set(after.allowed_perms):
        sweep(provider_sessions, "ceiling lowered", partial(_has_disallowed_permission, after))
    if before.allow_staff and not after.allow_staff:
        sweep(provider_sessions & Q(staff=True), "staff no longer allowed")
    if before.allow_delegation and not after.allow_delegation:
        sweep(provider_sessions & Q(actor_key__gt=HandoffSession.NOBODY), "delegation no longer allowed")
    if set(before.frame_ancestors) - set(after.frame_ancestors):
        sweep(provider_sessions & ~Q(frame_ancestors=""), "frame ancestor removed")


def _has_disallowed_permission(provider: Provider, record: HandoffSession) -> bool:
    """Return whether the session holds a permission that the provider may not grant."""
    return not mapping.may_grant_all(provider, record.token.perms)
