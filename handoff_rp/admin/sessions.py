"""This admin page lets an operator find handoff sessions and end them.

A session's primary key is the digest of the single-use code that started the session. No page or URL shows that digest.
"""

import re
import time
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

from django.contrib import admin, messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.contrib.admin.options import IncorrectLookupParameters
from django.db.models import Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from handoff_rp.admin import people_search
from handoff_rp.admin.base import ListAdmin, ProviderFilter, current_zone, format_time, table_cell
from handoff_rp.admin.registry import page_for
from handoff_rp.conf import MAX_SESSION_LIFE
from handoff_rp.internal import revocation
from handoff_rp.models import HandoffSession
from handoff_rp.models.revocation import owed_to

_DAYS_LISTED = 9
# The action ends its sessions in the request's own transaction, so it takes at most this many. That is about two
# seconds' work.
_MAX_ENDED_AT_ONCE = 2000


class _LiveFilter(admin.SimpleListFilter):
    """A filter that leaves out the sessions that have ended or expired."""

    title = _("state")
    parameter_name = "state"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [("live", _("Live"))]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        if self.value() == "live":
            return queryset & HandoffSession.objects.live()
        return queryset


class _DayFilter(admin.SimpleListFilter):
    """A filter by the day on which a session started, in the current time zone."""

    title = _("start date")
    parameter_name = "day"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        """Return the days for which ``handoff_cleanup`` keeps sessions. The query string may name any other day too."""
        today = datetime.now(current_zone()).date()
        days = [(today - timedelta(days=age)).isoformat() for age in range(_DAYS_LISTED)]
        return [(day, day) for day in days]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        day = self.value()
        if not day:
            return queryset
        try:
            midnight = datetime.strptime(day, "%Y-%m-%d").replace(tzinfo=current_zone())
            start = midnight.timestamp()
            end = (midnight + timedelta(days=1)).timestamp()
        except (ValueError, OverflowError, OSError):
            raise IncorrectLookupParameters from None
        # The conditions on ``expires_at`` follow from the others. They let the database use that column's index.
        may_expire = Q(expires_at__gte=start, expires_at__lte=end + MAX_SESSION_LIFE)
        return queryset.filter(may_expire, started_at__gte=start, started_at__lt=end)


@page_for(HandoffSession)
class HandoffSessionAdmin(ListAdmin):
    """The admin's change list of handoff sessions, with an action that ends the selected sessions."""

    list_display = ("who", "tenant", "time", "live")
    list_filter = (_LiveFilter, _DayFilter, ProviderFilter)
    search_fields = (
        "claims__sub",
        "claims__tenant_id",
        "claims__email",
        "claims__name",
        "claims__client_id",
        "claims__act__sub",
    )
    search_help_text = _("A name, e-mail address, subject, account, tenant or client id.")
    sortable_by = ()

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        context = {"title": _("Sessions")}
        context.update(extra_context or {})
        return super().changelist_view(request, context)

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        sessions: QuerySet[Any] = super().get_queryset(request).annotate(owed=owed_to("provider"))
        return sessions

    def search(self, request: HttpRequest, term: str) -> Q:
        of_people = people_search.sessions_of(self.people_matching(request, term))
        return super().search(request, term) | people_search.by_partner(term) | of_people

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        """Return the ChangeList. A session that a change has yet to end is ended now, and so is not shown as live."""
        changelist = super().get_changelist_instance(request)
        if request.method != "POST":
            revocation.end_if_covered([record for record in changelist.result_list if record.owed])
        return changelist

    def action_checkbox(self, obj: HandoffSession) -> Any:
        """Return a session's checkbox for the change list, without revealing the session's primary key.

        The primary key is the digest of a handoff code, which no page should show. So the checkbox's value identifies
        the session by the digest of the person's id (``sub_key``) and the start time.
        """
        return format_html(
            '<input type="checkbox" name="{}" value="{}_{}" class="action-select" aria-label="{}">',
            ACTION_CHECKBOX_NAME,
            obj.sub_key,
            repr(obj.started_at),
            obj,
        )

    def selected_keys(self, ticked: Iterable[str]) -> list[str]:
        """Return the primary keys of the sessions that the operator ticked in the change list.

        A checkbox's value is not a primary key. It holds the session's ``sub_key`` and ``started_at`` columns, so we
        look the session up by those columns.
        """
        keys: list[str] = []
        for value in ticked:
            match = re.fullmatch(r"([0-9]{1,19})_([0-9]{1,12}\.[0-9]{1,12})", value)
            if match:
                sessions = HandoffSession.objects.filter(sub_key=int(match[1]), started_at=float(match[2]))
                keys.extend(sessions.values_list("pk", flat=True))
        return keys

    @admin.action(description=_("End the selected sessions"), permissions=["change"])
    def end(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        """End the selected sessions, and tell the operator how many were ended."""
        is_live = Q(ended_at=None, expires_at__gt=time.time())
        # A partner's page can embed this site in an iframe, using our JavaScript. That script can resume an expired
        # session, or replace a session with a new one (its ``successor``). Ending only the sessions that are still in
        # use could therefore leave the person signed in. So we also end the selected iframe sessions that have expired
        # or been replaced. ``sign_out`` ends each session along with the sessions that replaced it.
        is_in_frame = ~Q(frame_ancestors="")
        may_continue = Q(ended_at=None) | Q(successor__isnull=False)
        sessions = queryset.filter(is_live | (is_in_frame & may_continue))
        if sessions.count() > _MAX_ENDED_AT_ONCE:
            problem = _(
                "Nothing was ended, because over %d sessions are selected. To end a provider's or a tenant's, run "
                "“manage.py handoff_sessions end”, or disable the provider or deny the tenant."
            )
            self.message_user(request, problem % _MAX_ENDED_AT_ONCE, messages.ERROR)
            return
        count = revocation.sign_out(sessions, f"ended in the admin by {request.user.get_username()}")
        self.report_ended(request, count)

    @admin.display(description=_("subject"))
    def who(self, record: HandoffSession) -> str:
        token = record.token
        notes = [token.login.email]
        if token.actor:
            notes.append(_("actor: %s") % token.actor_sub)
        return table_cell(token.sub, *notes)

    @admin.display(description=_("tenant and client"))
    def tenant(self, record: HandoffSession) -> str:
        return table_cell(record.token.tenant_id, record.token.client_id)

    @admin.display(description=_("start and end"))
    def time(self, record: HandoffSession) -> str:
        return table_cell(format_time(record.started_at), format_time(record.ended_at or record.expires_at))

    @admin.display(description=_("live"), boolean=True)
    def live(self, record: HandoffSession) -> bool:
        return record.is_live
