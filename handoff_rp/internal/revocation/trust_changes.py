"""Works out which tokens and sessions are lost when providers or clients are disabled, deleted or restricted."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from handoff_rp.internal.revocation import cutoffs, ending, in_bulk, owed_work
from handoff_rp.internal.revocation.owed_rules import Rule
from handoff_rp.internal.trust import changes, clients, mapping
from handoff_rp.internal.trust.schema import HANDOFF
from handoff_rp.models import Client, Provider
from handoff_rp.models.changes import TrustChange


def on_rows_changed(change: TrustChange, **kwargs: Any) -> None:
    """Revoke the tokens that the changed rows no longer allow, and record that their sessions must end."""
    rules = [*_provider_rules(change), *_client_rules(change)]
    if rules:
        owed_work.owe((slug, replace(rule, reason=ending.with_operator(rule.reason))) for slug, rule in rules)


def _client_rules(change: TrustChange) -> Iterator[tuple[str | None, Rule]]:
    """Yield a rule, with its provider's slug, for the clients that were disabled, deleted or restricted."""
    slugs = changes.provider_slugs(change)
    client_ids: dict[tuple[str | None, str], list[str]] = {}
    for row_change in change.rows:
        before = row_change.before
        if not isinstance(before, Client):
            continue
        reason = _reason_to_revoke(before, row_change.after)
        # One of the site's own apps starts sessions that belong to no provider.
        slug = None if before.first_party else slugs.get(before.provider_id)
        if reason:
            client_ids.setdefault((slug, reason), []).append(before.client_id)
    for (slug, reason), ids in client_ids.items():
        for rule in in_bulk.rules_for_clients(ids, reason):
            yield slug, rule


def _reason_to_revoke(before: Client, after: Client | None) -> str:
    """Return why this change to a client revokes its tokens, or "" if it does not."""
    if not before.enabled:
        return ""
    if after is None or not after.enabled:
        return "client disabled"
    if _is_restricted(before, after):
        return "client restricted"
    return ""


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


def _provider_rules(change: TrustChange) -> Iterator[tuple[str | None, Rule]]:
    """Yield a rule, with its provider's slug, for each thing that the change takes away from a provider."""
    for row_change in change.rows:
        before = row_change.before
        if isinstance(before, Provider) and before.enabled:
            for rule in _rules_for_provider(before, row_change.after):
                yield before.slug, rule


def _rules_for_provider(before: Provider, after: Provider | None) -> Iterator[Rule]:
    slug = before.slug
    if after is None or not after.enabled:
        # We revoke by client id as well as by provider, because this site's own users may have authorized its clients.
        client_ids = Client.objects.filter(provider=before.pk).values_list("client_id", flat=True)
        client_keys = [cutoffs.named("client", client_id) for client_id in client_ids]
        yield Rule(reason="provider disabled", cutoff_keys=[cutoffs.selection(slug), *client_keys])
    elif after.issuer != before.issuer or (before.any_tenant and not after.any_tenant):
        yield Rule(reason="issuer or tenants replaced", cutoff_keys=[cutoffs.selection(slug)])
    elif mapping.changes_namespace(before, after):
        yield Rule(reason="subject claim replaced", cutoff_keys=[cutoffs.selection(slug)])
    else:
        denied_subjects = set(after.denied_subjects) - set(before.denied_subjects)
        yield from in_bulk.rules_for_people(slug, denied_subjects, "subject denied")
        yield from in_bulk.rules_for_tenants(slug, _lost_tenants(before, after), "tenant disabled")
        yield from _rules_for_lost_rights(before, after)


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


def _rules_for_lost_rights(before: Provider, after: Provider) -> Iterator[Rule]:
    """Yield a rule if the change removes a permission, staff access, delegation, or an origin that may frame the site.

    These rules write no cutoffs, because ``check`` compares each token with the provider's current settings.
    """
    if set(before.allowed_perms) - set(after.allowed_perms):
        yield Rule(reason="ceiling lowered", allowed_perms=list(after.allowed_perms))
    if before.allow_staff and not after.allow_staff:
        yield Rule(reason="staff no longer allowed", staff=True)
    if before.allow_delegation and not after.allow_delegation:
        yield Rule(reason="delegation no longer allowed", delegated=True)
    if set(before.frame_ancestors) - set(after.frame_ancestors):
        yield Rule(reason="frame ancestor removed", framed=True)
