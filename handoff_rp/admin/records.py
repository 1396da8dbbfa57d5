"""Read-only admin pages for signing keys and the audit log."""

import time
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from django.contrib import admin, messages
from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.utils import timezone
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from handoff_rp.admin import people_search
from handoff_rp.admin.base import CappedPaginator, ProviderFilter, ReadOnlyAdmin, format_time, table_cell
from handoff_rp.admin.registry import page_for
from handoff_rp.internal import audit
from handoff_rp.models import AuditEvent, SigningKey

_EVENTS = (
    "exchange_refused",
    "redemption_refused",
    "request_refused",
    "session_started",
    "session_ended",
    "trust_changed",
    "account_adopted",
    "api_refused",
    "event_ignored",
    "grant_given",
    "grant_ended",
    "sign_in_refused",
    "passkey_added",
    "passkey_deleted",
    "passkeys_outlived_password",
)
_NO_ROW_FOR_REQUEST = _(
    "No event in this list has the request id %s. A request gets no row if it succeeded without starting or ending a "
    "session, named no known client or provider, or was over its rate. Refusals are also kept only up to 10 an hour "
    "for a client that failed to authenticate, and 60 a minute otherwise. Every refusal is in the site's log: search "
    "the logger handoff_rp for the id."
)
_KEY_STATE_LABELS: Mapping[str, Any] = {
    "next": _("next"),
    "active": _("active"),
    "retired": _("retired"),
    "expired": _("expired"),
    "revoked": _("revoked"),
}


@page_for(SigningKey)
class SigningKeyAdmin(ReadOnlyAdmin):
    """The admin page for the keys that sign our access tokens. It never loads a private key."""

    list_display = ("kid", "alg", "state", "first_use", "last_use", "withdrawal")
    fields = (*list_display, "public_jwk")
    ordering = ("-number",)

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        return super().get_queryset(request).defer("sealed_private_key")

    @admin.display(description=_("state"))
    def state(self, key: SigningKey) -> str:
        return str(_KEY_STATE_LABELS[key.state(time.time())])

    @admin.display(description=_("signs from"))
    def first_use(self, key: SigningKey) -> str:
        return format_time(key.signs_from)

    @admin.display(description=_("signs until"))
    def last_use(self, key: SigningKey) -> str:
        return format_time(key.signs_until)

    @admin.display(description=_("published until"))
    def withdrawal(self, key: SigningKey) -> str:
        return format_time(key.published_until)


class _EventFilter(admin.SimpleListFilter):
    """A filter of the audit log by the kind of event."""

    title = _("event")
    parameter_name = "event"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        """Return a fixed list of event names, because querying for them would scan the whole audit table."""
        return [(name, name) for name in _EVENTS]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        if not self.value():
            return queryset
        return queryset.filter(event=self.value())


class _AgeFilter(admin.SimpleListFilter):
    """A filter that limits the audit log to the past hour, day or week."""

    title = _("time")
    parameter_name = "hours"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [("1", _("Past hour")), ("24", _("Past day")), ("168", _("Past week"))]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        hours = self.value()
        choices = dict(self.lookups(request, None))
        if hours and hours in choices:
            return queryset.filter(at__gte=timezone.now() - timedelta(hours=int(hours)))
        return queryset


@page_for(AuditEvent)
class AuditEventAdmin(ReadOnlyAdmin):
    """The admin page for the audit log, with the newest events first."""

    list_display = ("time", "who", "why")
    list_filter = (_EventFilter, ProviderFilter, _AgeFilter)
    search_fields = ("request_id", "provider", "subject", "client_id", "actor", "tenant_id", "reason")
    search_help_text = _("A request id, a person's name, address, subject or account, or any other text of an event.")
    ordering = ("-at",)
    sortable_by = ()
    paginator = CappedPaginator

    def search(self, request: HttpRequest, term: str) -> Q:
        of_people = people_search.events_of(self.people_matching(request, term))
        by_text = super().search(request, term) | people_search.by_sub("provider", term)
        return by_text | people_search.by_partner(term) | of_people

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> tuple[Any, bool]:
        """Search the log. If the term is a request id that has no row, say why, and where else to look."""
        found, may_have_duplicates = super().get_search_results(request, queryset, search_term)
        request_id = search_term.strip().lower()
        if audit.REQUEST_ID.fullmatch(request_id) and not found.exists():
            self.message_user(request, _NO_ROW_FOR_REQUEST % request_id, messages.WARNING)
        return found, may_have_duplicates

    @admin.display(description=_("time and event"))
    def time(self, event: AuditEvent) -> str:
        return table_cell(format_time(event.at.timestamp()), event.event)

    @admin.display(description=_("provider and subject"))
    def who(self, event: AuditEvent) -> str:
        return table_cell(event.provider, event.subject or event.client_id)

    @admin.display(description=_("reason and request id"))
    def why(self, event: AuditEvent) -> str:
        reason = event.reason or "-"
        if event.event == "trust_changed" and event.actor:
            reason = _("%(reason)s, by %(operator)s") % {"reason": reason, "operator": event.actor}
        return format_html('{}<div class="handoff-aside">{}</div>', reason, event.request_id)
