"""The status columns in the admin's list of providers: last sign-in, recently refused requests, and public keys.

These columns take three queries for a whole page of providers, and fetch nothing from any IdP.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import timedelta

from django.db.models import Count, Max
from django.utils import timezone
from django.utils.translation import gettext as _
from django.utils.translation import ngettext

from handoff_rp.admin.base import format_time, table_cell
from handoff_rp.internal.jose import key_sets
from handoff_rp.internal.trust import keysets
from handoff_rp.models import AuditEvent, FetchedKeySet, Provider

# We look back only this many days for a provider's last sign-in. The audit table can be huge, and this limit lets the
# query use a range scan of the index on ``AuditEvent.at``.
SIGN_IN_DAYS = 7
_REFUSAL_EVENTS = ("exchange_refused", "redemption_refused", "request_refused")


@dataclass(frozen=True)
class Health:
    """The status of one provider, as shown in the admin's list of providers.

    ``keys`` is HTML that describes the provider's public keys. ``refusals`` maps each reason for refusing a request to
    the number of requests refused for that reason in the past day.
    """

    keys: str
    signed_in_at: float = 0
    refusals: Counter[str] = field(default_factory=Counter)


def by_slug(providers: Iterable[Provider]) -> dict[str, Health]:
    """Return a dict that maps each provider's slug to its ``Health``: key status, last sign-in and refused requests."""
    key_set_ids = {provider: _fetched_key_set_id(provider) for provider in providers}
    key_sets_by_id = {row.pk: row for row in FetchedKeySet.objects.filter(pk__in=key_set_ids.values())}
    slugs = [provider.slug for provider in key_set_ids]
    last_sign_ins = _last_sign_ins(slugs)
    refusals = _refusals(slugs)
    health = {}
    for provider, key_set_id in key_set_ids.items():
        health[provider.slug] = Health(
            keys=_describe_keys(provider, key_sets_by_id.get(key_set_id)),
            signed_in_at=last_sign_ins.get(provider.slug, 0),
            refusals=refusals[provider.slug],
        )
    return health


def _last_sign_ins(slugs: list[str]) -> dict[str, float]:
    """Return the Unix time of each provider's latest sign-in, by slug, looking back only ``SIGN_IN_DAYS`` days."""
    since = timezone.now() - timedelta(days=SIGN_IN_DAYS)
    events = AuditEvent.objects.filter(provider__in=slugs, event="session_started", at__gte=since)
    return {slug: last.timestamp() for slug, last in events.values_list("provider").annotate(Max("at"))}


def _refusals(slugs: list[str]) -> defaultdict[str, Counter[str]]:
    """Count the past day's refused requests in the audit log, grouped by provider slug and then by reason."""
    since = timezone.now() - timedelta(days=1)
    events = AuditEvent.objects.filter(provider__in=slugs, event__in=_REFUSAL_EVENTS, at__gte=since)
    refusals: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for slug, reason, count in events.values_list("provider", "reason").annotate(Count("pk")):
        refusals[slug][reason] = count
    return refusals


def _fetched_key_set_id(provider: Provider) -> str:
    """Return the primary key of the row that caches the provider's JWKS, or "" if the provider has no JWKS to fetch.

    The caller collects these primary keys, and loads the cached JWKS of every provider in one query.
    """
    location = keysets.location(provider)
    if location is None:
        return ""
    return location.row_key


def _describe_keys(provider: Provider, fetched: FetchedKeySet | None) -> str:
    """Return a table cell that says how many usable public keys the provider has, and when they were fetched."""
    jwks = fetched.jwks if fetched else provider.jwks
    if jwks is None:
        return _("Not fetched yet")
    count = len(key_sets.load(jwks).keys)
    summary = _("No usable key")
    if count:
        summary = ngettext("%d key", "%d keys", count) % count
    if fetched is None:
        return table_cell(summary, _("stored here"))
    if time.time() - fetched.fetched_at >= keysets.KEPT_FOR:
        summary = _("Due for a fetch")
    return table_cell(summary, _("fetched %s") % format_time(fetched.fetched_at))
