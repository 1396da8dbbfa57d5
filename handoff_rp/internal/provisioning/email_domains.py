"""Keeps two enabled providers from sharing a domain in ``email_domains``, and warns of other mistakes there.

Whoever has a domain can adopt the accounts with its addresses, so there must be no doubt who that is.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from django.core.exceptions import ValidationError

from handoff_rp.conf import config
from handoff_rp.internal.text import quoted
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.trust.frozen import AnyProvider, freeze
from handoff_rp.models import Provider
from handoff_rp.models.changes import TrustChange

# Anybody can have an address at these domains.
_PUBLIC = ("gmail.com", "googlemail.com", "outlook.com", "hotmail.com", "live.com", "yahoo.com", "icloud.com")


def conflicts(providers: Iterable[AnyProvider]) -> dict[str, str]:
    """Return a message, by slug, for each of these providers that would share a domain once all of them are saved."""
    domains_by_slug = {provider.slug: provider.email_domains if provider.enabled else {} for provider in providers}
    if not any(domains_by_slug.values()):
        return {}
    stored = dict(Provider.objects.filter(enabled=True).values_list("slug", "email_domains"))
    slugs_by_domain: dict[str, list[str]] = {}
    for slug, domains in (stored | domains_by_slug).items():
        for domain in domains:
            slugs_by_domain.setdefault(domain, []).append(slug)
    messages = {}
    for slug, domains in domains_by_slug.items():
        for domain in domains:
            others = [other for other in slugs_by_domain[domain] if other != slug]
            if others:
                messages[slug] = f"{quoted(domain)} is also a domain of {others[0]}; remove it there, or disable that"
    return messages


def on_rows_changed(change: TrustChange, **kwargs: Any) -> None:
    """Refuse a change that gives a domain to a second enabled provider.

    The admin and the import check this themselves. But a site's own code may call ``save``, which validates nothing.
    """
    latest = {}
    gaining = set()
    for row_change in change.rows:
        if not isinstance(row_change.row, Provider):
            continue
        latest[row_change.row.slug] = row_change.after
        if _domains_in_force(row_change.after) - _domains_in_force(row_change.before):
            gaining.add(row_change.row.slug)
    messages = conflicts(latest[slug] for slug in gaining if latest[slug] is not None)
    if messages:
        raise ValidationError([f"{slug}.email_domains: {message}" for slug, message in messages.items()])


def _domains_in_force(provider: Provider | None) -> set[str]:
    if provider is None or not provider.enabled:
        return set()
    return set(provider.email_domains)


def warnings(provider: AnyProvider) -> Iterator[str]:
    """Yield a warning for each way in which the provider's ``email_domains`` do nothing, or do too much."""
    if not provider.email_domains:
        return
    if not config().handoff_only:
        yield "email_domains has no effect until HANDOFF_RP['HANDOFF_ONLY'] is True, so no account is adopted."
    without_denials = freeze(provider, denied_tenants=[])
    tenants = sorted(set(provider.email_domains.values()))
    unknown = [tenant for tenant in tenants if not mapping.owns_tenant(without_denials, tenant)]
    if unknown:
        yield f"{quoted(unknown)} in email_domains is no tenant of this provider: give our id, not the token's value."
    public = [domain for domain in provider.email_domains if domain in _PUBLIC]
    if public:
        yield f"{quoted(public)} in email_domains is open to anybody. This partner could adopt all their accounts."
