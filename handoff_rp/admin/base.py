import re
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from datetime import datetime
from typing import TYPE_CHECKING, Any

from django.conf import settings
from django.contrib import admin
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.core.exceptions import BadRequest
from django.core.paginator import Paginator
from django.db import IntegrityError, connections, transaction
from django.db.models import Q, QuerySet, TextField
from django.db.models.functions import Cast, Collate
from django.db.models.lookups import IContains
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern
from django.utils import timezone
from django.utils.decorators import method_decorator
from django.utils.functional import cached_property
from django.utils.html import format_html, format_html_join
from django.utils.text import Truncator
from django.utils.translation import gettext_lazy as _
from django.views.decorators.debug import sensitive_post_parameters, sensitive_variables

from handoff_rp.internal.text import UNPRINTABLE, printable
from handoff_rp.models import Provider
from handoff_rp.models.base import atomic_read_write

if TYPE_CHECKING:  # generic in the stubs only
    from django import forms

    ModelAdmin = admin.ModelAdmin[Any]
    StackedInline = admin.StackedInline[Any, Any]
    ModelForm = forms.ModelForm[Any]
    InlineFormSet = forms.BaseInlineFormSet[Any, Any, Any]
    _Paginator = Paginator[Any]
else:
    from django.forms import BaseInlineFormSet as InlineFormSet  # noqa: F401
    from django.forms import ModelForm  # noqa: F401

    ModelAdmin, StackedInline, _Paginator = admin.ModelAdmin, admin.StackedInline, Paginator


def when(seconds: float | None) -> str:
    """A time since the epoch, in the operator's time zone. Short enough for a list, and to the second."""
    if not seconds:
        return "-"
    zone = timezone.get_current_timezone() if settings.USE_TZ else None
    return f"{datetime.fromtimestamp(seconds, zone):%Y-%m-%d %H:%M:%S}"


def cell(main: str, *notes: object) -> str:
    """A value with smaller lines under it, so that a list fits its page."""
    lines = format_html_join("", '<div class="handoff-aside">{}</div>', ((_short(each),) for each in notes if each))
    return format_html("{}{}", _short(main or "-"), lines)


def _short(value: object) -> str:
    return Truncator(str(value)).chars(160)


def non_atomic(url: URLPattern) -> URLPattern:
    for alias in settings.DATABASES:
        transaction.non_atomic_requests(alias)(url.callback)
    return url


class CappedPaginator(_Paginator):
    """Stops counting at LIMIT. Older rows are reached by a search or a filter."""

    LIMIT = 10_000

    @cached_property
    def count(self) -> int:
        rows: Any = self.object_list
        return int(rows.order_by()[: self.LIMIT].count())


class ProviderFilter(admin.SimpleListFilter):
    title = _("provider")
    parameter_name = "provider"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return list(Provider.objects.order_by("slug").values_list("slug", "slug"))

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        column = "provider__slug" if queryset.model._meta.get_field("provider").is_relation else "provider"
        return queryset.filter(**{column: self.value()}) if self.value() else queryset


class BaseAdmin(ModelAdmin):
    show_facets = admin.ShowFacets.NEVER
    show_full_result_count = False
    # If True, whoever may delete a user or a provider may also delete these rows by cascade.
    cascades = False

    class Media:
        css = {"all": ["handoff_rp/admin.css", "handoff_rp/unfold.css"]}

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        page = getattr(request.resolver_match, "url_name", None) or ""
        elsewhere = not page.startswith(f"{self.opts.app_label}_{self.opts.model_name}_")
        if self.cascades and obj is not None and elsewhere and page.endswith(("_delete", "_changelist")):
            return True
        return self.may_delete(request, obj)

    def may_delete(self, request: HttpRequest, obj: Any) -> bool:
        return super().has_delete_permission(request, obj)

    def lookup_allowed(self, lookup: str, value: str, request: HttpRequest | None = None) -> bool:
        """Allow only our filters. Django allows any column, and ``__startswith`` could reveal a digest or a key."""
        return any(lookup == getattr(each, "parameter_name", f"{each}__exact") for each in self.list_filter)

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> tuple[Any, bool]:
        """Search for the term as one phrase, since a subject may hold spaces and quotes."""
        term = printable(search_term, 1000)
        if not term:
            return queryset, False
        is_postgresql = connections[queryset.db].vendor == "postgresql"
        matches = Q()
        for column in self.get_search_fields(request):
            if is_postgresql and column.startswith("user__"):
                # The site's usernames may have a collation that ignores case, under which PostgreSQL refuses LIKE.
                matches |= Q(IContains(Collate(Cast(column, TextField()), "default"), term))
            else:
                matches |= Q(**{f"{column}__icontains": term})
        return queryset.filter(matches), False

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        return {}  # Django fills in any field from the query, so a link could slip in a stranger's keys or subject

    def get_urls(self) -> list[URLPattern]:
        """Opt out of ATOMIC_REQUESTS, where the admin would read its user before ``_writing`` took SQLite's lock."""
        return [non_atomic(url) for url in super().get_urls()]

    def _writing(self, request: HttpRequest) -> AbstractContextManager[None]:
        return atomic_read_write(self.model) if request.method == "POST" else nullcontext()

    @method_decorator([sensitive_post_parameters(), sensitive_variables()])
    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        # If another operator took the name after validation, the retry reports that as a form error.
        with suppress(IntegrityError), self._writing(request):
            return super().changeform_view(request, *args, **kwargs)
        with self._writing(request):
            return super().changeform_view(request, *args, **kwargs)

    def delete_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        with self._writing(request):
            return super().delete_view(request, *args, **kwargs)

    def selected_keys(self, ticked: Iterable[str]) -> list[str]:
        """The primary keys that a list's checkboxes stand for."""
        return [each for each in ticked if re.fullmatch(r"[0-9]{1,18}", each)]

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        if any(UNPRINTABLE.search(value) for name, values in request.GET.lists() for value in values if name != "q"):
            raise BadRequest("A filter holds a control character.")
        if ACTION_CHECKBOX_NAME in request.POST:
            posted: Any = request.POST.copy()
            posted.setlist(ACTION_CHECKBOX_NAME, self.selected_keys(posted.getlist(ACTION_CHECKBOX_NAME)))
            request.POST = posted
        with self._writing(request):
            return super().changelist_view(request, extra_context)


class ReadOnlyAdmin(BaseAdmin):
    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def may_delete(self, request: HttpRequest, obj: Any) -> bool:
        return False


class ListAdmin(ReadOnlyAdmin):
    """A changelist with no detail page. The change permission allows its ``end`` action."""

    cascades = True
    actions = ["end"]
    list_display_links = None
    ordering = ("-expires_at",)
    paginator = CappedPaginator

    def get_urls(self) -> list[URLPattern]:
        return [url for url in super().get_urls() if str(url.name).endswith("_changelist")]

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return super(ReadOnlyAdmin, self).has_change_permission(request, obj)
