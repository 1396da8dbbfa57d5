"""The base classes of this package's admin pages, and the helpers that their lists share."""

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
from django.db.models import Model, Q, QuerySet, TextField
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

# Django's admin and form classes take type parameters in django-stubs, but not at run time. These aliases suit both.
if TYPE_CHECKING:
    from django import forms

    ModelAdmin = admin.ModelAdmin[Any]
    StackedInline = admin.StackedInline[Any, Any]
    ModelForm = forms.ModelForm[Any]
    InlineFormSet = forms.BaseInlineFormSet[Any, Any, Any]
    _Paginator = Paginator[Any]
else:
    from django.forms import BaseInlineFormSet as InlineFormSet  # noqa: F401
    from django.forms import ModelForm  # noqa: F401

    ModelAdmin = admin.ModelAdmin
    StackedInline = admin.StackedInline
    _Paginator = Paginator


def format_time(seconds: float | None) -> str:
    """Return a Unix time as a date and time in the operator's time zone, or "-" if there is none.

    The format is short enough for a column of a list, and still shows the seconds.
    """
    if not seconds:
        return "-"
    zone = timezone.get_current_timezone() if settings.USE_TZ else None
    return f"{datetime.fromtimestamp(seconds, zone):%Y-%m-%d %H:%M:%S}"


def table_cell(main: str, *notes: object) -> str:
    """Return the HTML for a table cell with a main value and smaller notes under it. Empty notes are left out.

    With several values in each column, a list fits the width of its page.
    """
    note_texts = [(_shortened(note),) for note in notes if note]
    note_lines = format_html_join("", '<div class="handoff-aside">{}</div>', note_texts)
    return format_html("{}{}", _shortened(main or "-"), note_lines)


def _shortened(value: object) -> str:
    return Truncator(str(value)).chars(160)


def non_atomic(url: URLPattern) -> URLPattern:
    """Exempt the URL's view from ATOMIC_REQUESTS on every database, and return the URL."""
    for alias in settings.DATABASES:
        transaction.non_atomic_requests(alias)(url.callback)
    return url


class CappedPaginator(_Paginator):
    """A paginator for big tables, which counts at most LIMIT rows. A search or a filter reaches the older ones."""

    LIMIT = 10_000

    @cached_property
    def count(self) -> int:
        rows: Any = self.object_list
        return int(rows.order_by()[: self.LIMIT].count())


class ProviderFilter(admin.SimpleListFilter):
    """A list filter by provider, for any model whose ``provider`` field is a foreign key or a slug."""

    title = _("provider")
    parameter_name = "provider"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return list(Provider.objects.order_by("slug").values_list("slug", "slug"))

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        slug = self.value()
        if not slug:
            return queryset
        if queryset.model._meta.get_field("provider").is_relation:
            return queryset.filter(provider__slug=slug)
        return queryset.filter(provider=slug)


class BaseAdmin(ModelAdmin):
    """The base of all our admin pages. It restricts what a URL can filter or fill in, and manages the transactions."""

    show_facets = admin.ShowFacets.NEVER
    show_full_result_count = False
    # The ``page_for`` decorator sets this to the model that the page is for.
    page_model: type[Model] | None = None
    # If this is true, an operator who may delete a user or a provider needs no further permission to delete the rows of
    # this model that depend on it.
    cascades = False

    class Media:
        css = {"all": ["handoff_rp/admin.css", "handoff_rp/unfold.css"]}

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        """Allow a deletion by cascade if ``cascades`` is set, and leave any other deletion to ``may_delete``."""
        if self.cascades and obj is not None and self._is_deleting_another_model(request):
            return True
        return self.may_delete(request, obj)

    def _is_deleting_another_model(self, request: HttpRequest) -> bool:
        """Return whether the request is for another model's delete page or list, from which a cascade can start."""
        url_name = getattr(request.resolver_match, "url_name", None) or ""
        is_for_this_model = url_name.startswith(f"{self.opts.app_label}_{self.opts.model_name}_")
        return not is_for_this_model and url_name.endswith(("_delete", "_changelist"))

    def may_delete(self, request: HttpRequest, obj: Any) -> bool:
        """Return whether the operator may delete the row directly, as opposed to by cascade."""
        return super().has_delete_permission(request, obj)

    def lookup_allowed(self, lookup: str, value: str, request: HttpRequest | None = None) -> bool:
        """Allow a list's URL to filter only by the entries of ``list_filter``.

        Django by default allows a lookup on any column. An operator could then use ``__startswith`` to work out a
        secret's digest or a key, one character at a time.
        """
        allowed = [getattr(entry, "parameter_name", f"{entry}__exact") for entry in self.list_filter]
        return lookup in allowed

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> tuple[Any, bool]:
        """Search for the term as one phrase, since a subject may hold spaces and quotes."""
        term = printable(search_term, 1000)
        if not term:
            return queryset, False
        is_postgresql = connections[queryset.db].vendor == "postgresql"
        matches = Q()
        for column in self.get_search_fields(request):
            if is_postgresql and column.startswith("user__"):
                # A site's usernames may have a collation that ignores case, and PostgreSQL refuses LIKE on such a
                # column. So we search them under the default collation.
                as_plain_text = Collate(Cast(column, TextField()), "default")
                matches |= Q(IContains(as_plain_text, term))
            else:
                matches |= Q(**{f"{column}__icontains": term})
        return queryset.filter(matches), False

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        """Start a form for a new row empty, whatever the URL's query holds.

        Django by default fills in any field from the query. An attacker could then send an operator a link that fills
        in the attacker's own keys or subject, and the operator might save them unnoticed.
        """
        return {}

    def get_urls(self) -> list[URLPattern]:
        """Return the page's URLs, with each view exempt from ATOMIC_REQUESTS.

        Under that setting, the admin would read its user in the request's transaction before ``_transaction_for`` could
        take SQLite's write lock. SQLite does not let a transaction that has already read wait for that lock.
        """
        return [non_atomic(url) for url in super().get_urls()]

    def _transaction_for(self, request: HttpRequest) -> AbstractContextManager[None]:
        """Return a write transaction for a POST, and a context that does nothing for any other request."""
        if request.method == "POST":
            return atomic_read_write(self.model)
        return nullcontext()

    @method_decorator([sensitive_post_parameters(), sensitive_variables()])
    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Serve the add or change form, and try once more if the database refuses the save.

        Another operator may take a unique name, such as a slug, between this form's validation and its save. The second
        try validates again, and so shows the clash as an error in the form.
        """
        with suppress(IntegrityError), self._transaction_for(request):
            return super().changeform_view(request, *args, **kwargs)
        with self._transaction_for(request):
            return super().changeform_view(request, *args, **kwargs)

    def delete_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        with self._transaction_for(request):
            return super().delete_view(request, *args, **kwargs)

    def selected_keys(self, ticked: Iterable[str]) -> list[str]:
        """Return the primary keys that a list's ticked checkboxes stand for, and drop any value that is malformed."""
        return [value for value in ticked if re.fullmatch(r"[0-9]{1,18}", value)]

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        """Serve the list of rows, after checking the values of its filters and checkboxes."""
        _check_filter_values(request)
        if ACTION_CHECKBOX_NAME in request.POST:
            posted: Any = request.POST.copy()
            ticked = posted.getlist(ACTION_CHECKBOX_NAME)
            posted.setlist(ACTION_CHECKBOX_NAME, self.selected_keys(ticked))
            request.POST = posted
        with self._transaction_for(request):
            return super().changelist_view(request, extra_context)


def _check_filter_values(request: HttpRequest) -> None:
    """Raise BadRequest if a list's query holds a control character, except in the search term, which is cleaned."""
    for name, values in request.GET.lists():
        if name != "q" and any(UNPRINTABLE.search(value) for value in values):
            raise BadRequest("A filter holds a control character.")


class ReadOnlyAdmin(BaseAdmin):
    """An admin page on which nobody can add, change or delete a row."""

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def may_delete(self, request: HttpRequest, obj: Any) -> bool:
        return False


class ListAdmin(ReadOnlyAdmin):
    """An admin list whose rows have no page of their own, for things that can be ended, such as sessions.

    A subclass defines the action ``end``. An operator needs the model's change permission to use it.
    """

    cascades = True
    actions = ["end"]
    list_display_links = None
    ordering = ("-expires_at",)
    paginator = CappedPaginator

    def get_urls(self) -> list[URLPattern]:
        return [url for url in super().get_urls() if str(url.name).endswith("_changelist")]

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        """Apply Django's ordinary change permission, which ReadOnlyAdmin would deny to everyone."""
        return super(ReadOnlyAdmin, self).has_change_permission(request, obj)
