"""The base classes of this package's ModelAdmins, and helpers for their change lists."""

import re
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from datetime import datetime, tzinfo
from typing import TYPE_CHECKING, Any

from django.conf import settings
from django.contrib import admin, messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.contrib.auth import get_permission_codename
from django.core.exceptions import BadRequest, PermissionDenied
from django.core.paginator import Paginator
from django.db import IntegrityError, transaction
from django.db.models import JSONField, Model, Q, QuerySet
from django.http import Http404, HttpRequest, HttpResponse
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.utils import timezone
from django.utils.decorators import method_decorator
from django.utils.functional import cached_property
from django.utils.html import format_html, format_html_join
from django.utils.text import Truncator
from django.utils.translation import gettext_lazy as _
from django.utils.translation import ngettext
from django.views.decorators.debug import sensitive_post_parameters, sensitive_variables
from django.views.decorators.http import require_http_methods

from handoff_rp.admin import people_search
from handoff_rp.internal.text import UNPRINTABLE, printable
from handoff_rp.models import Provider
from handoff_rp.models.base import atomic_read_write
from handoff_rp.models.changes import TrustChange

# Django's admin and form classes are generic in django-stubs, but cannot be subscripted at run time. These aliases work
# both for the type checker and at run time.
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
    """Format a Unix time as a date and time in the current time zone. Return "-" if ``seconds`` is None or 0.

    The format is short enough for a column of a change list, and still shows the seconds.
    """
    if not seconds:
        return "-"
    return f"{datetime.fromtimestamp(seconds, current_zone()):%Y-%m-%d %H:%M:%S}"


def current_zone() -> tzinfo | None:
    """Return the time zone in which to show times. None stands for the process's own, on a site without USE_TZ."""
    return timezone.get_current_timezone() if settings.USE_TZ else None


def table_cell(main: str, *notes: object) -> str:
    """Return the HTML for a table cell with a main value and smaller notes under it. Empty notes are left out.

    Stacking several values in one cell keeps a change list narrow enough to fit the page.
    """
    note_texts = [(_shortened(note),) for note in notes if note]
    note_lines = format_html_join("", '<div class="handoff-aside">{}</div>', note_texts)
    return format_html("{}{}", _shortened(main or "-"), note_lines)


def _shortened(value: object) -> str:
    return Truncator(str(value)).chars(160)


def select_provider_without_json(rows: QuerySet[Any]) -> QuerySet[Any]:
    """Load each row's provider in the same query, but without its JSON columns.

    Each row gets its own copy of its provider. With 50,000 tenants, those would take over a gigabyte for one page.
    """
    large_columns = [f"provider__{field.name}" for field in Provider._meta.fields if isinstance(field, JSONField)]
    return rows.select_related("provider").defer(*large_columns)


def non_atomic(url: URLPattern) -> URLPattern:
    """Exempt the URL pattern's view from ATOMIC_REQUESTS on every database, and return the URL pattern."""
    for alias in settings.DATABASES:
        transaction.non_atomic_requests(alias)(url.callback)
    return url


class CappedPaginator(_Paginator):
    """A paginator for big tables, which counts at most ``LIMIT`` rows.

    To reach the rows beyond that limit, an operator must search or filter the list.
    """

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
    """The base class of all our ModelAdmins.

    Each POST runs in a write transaction. A URL's query string may use only the filters in ``list_filter``, and cannot
    prefill a form.
    """

    show_facets = admin.ShowFacets.NEVER
    show_full_result_count = False
    # This is the model for which the ModelAdmin is registered. We remember it so that the same ModelAdmin can be
    # registered on a custom admin site too. Our class decorator ``page_for`` sets it.
    page_model: type[Model] | None = None
    # Deleting a user or a provider can delete this model's rows by cascade. Django's admin normally refuses the
    # deletion unless the operator may delete those rows too. Set ``cascades`` to True to allow the cascade without that
    # permission.
    cascades = False

    class Media:
        css = {"all": ["handoff_rp/admin.css", "handoff_rp/unfold.css"]}

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        """Return whether the operator may delete the row.

        Deleting another model's object, such as a user, can delete the row by cascade. If the ``cascades`` attribute is
        True, that cascade is always allowed. In every other case, the ``may_delete`` method decides.
        """
        if self.cascades and obj is not None and self._is_deleting_another_model(request):
            return True
        return self.may_delete(request, obj)

    def _is_deleting_another_model(self, request: HttpRequest) -> bool:
        """Return whether this request may be deleting objects of another model, and so this model's rows by cascade.

        The answer is True for another model's delete view. It is also True for another model's change list, where the
        action "Delete selected" runs.
        """
        url_name = getattr(request.resolver_match, "url_name", None) or ""
        is_for_this_model = url_name.startswith(f"{self.opts.app_label}_{self.opts.model_name}_")
        return not is_for_this_model and url_name.endswith(("_delete", "_changelist"))

    def may_delete(self, request: HttpRequest, obj: Any) -> bool:
        """Return whether the operator may delete the row directly, as opposed to by cascade."""
        return super().has_delete_permission(request, obj)

    def lookup_allowed(self, lookup: str, value: str, request: HttpRequest | None = None) -> bool:
        """Allow a change list's query string to use only the filters in ``list_filter``.

        By default, Django allows a lookup on any column. An operator could then use ``__startswith`` to work out a
        client secret's digest or a stored key, one character at a time.
        """
        allowed = [getattr(entry, "parameter_name", f"{entry}__exact") for entry in self.list_filter]
        return lookup in allowed

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> tuple[Any, bool]:
        """Filter the change list to the rows that contain the whole search term.

        Django would split the term into words. But a person's id at an IdP may itself contain spaces and quotes.
        """
        # A long value is cut short in our lists, and the operator may have copied it from there.
        term = printable(search_term, 1000).removesuffix("…")
        if not term:
            return queryset, False
        return queryset.filter(self.search(request, term)), False

    def search(self, request: HttpRequest, term: str) -> Q:
        """Return a Q object for the rows that match a search term, which is printable and not empty."""
        matches = Q()
        for column in self.get_search_fields(request):
            if column.startswith("user__"):
                matches |= people_search.contains(column, term)
            else:
                matches |= Q(**{f"{column}__icontains": term})
        return matches

    def people_matching(self, request: HttpRequest, term: str) -> list[people_search.Found]:
        """Return the people whose name, address, subject or account has the term, up to a limit."""
        people = people_search.matching_people(term)
        if len(people) > people_search.MAX_PEOPLE:
            warning = _("Over %d people match, so some of their rows may be missing. Search for a longer text.")
            self.message_user(request, warning % people_search.MAX_PEOPLE, messages.WARNING)
        return people[: people_search.MAX_PEOPLE]

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        """Return no initial data, so that a query string cannot prefill the add form.

        By default, Django prefills any field from the query string. An attacker could then send an operator a link that
        prefills the attacker's own public keys or subject, and the operator might save them without noticing.
        """
        return {}

    def get_urls(self) -> list[URLPattern]:
        """Return this ModelAdmin's URL patterns, with each view exempt from ATOMIC_REQUESTS.

        On SQLite, a transaction that has already read something cannot wait for the write lock, and fails if another
        connection holds that lock. With ATOMIC_REQUESTS, the admin's first query would be a read, to load
        ``request.user``. So our views open their own transactions, which take the write lock first.
        """
        return [non_atomic(url) for url in super().get_urls()]

    def _transaction_for(self, request: HttpRequest) -> AbstractContextManager[object]:
        """Return a write transaction for a POST, and a no-op context manager for any other request."""
        if request.method == "POST":
            return atomic_read_write(self.model)
        return nullcontext()

    @method_decorator([sensitive_post_parameters(), sensitive_variables()])
    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Serve the add or change form, and retry once if saving raises IntegrityError.

        Another operator may take a unique name, such as a slug, between this form's validation and its save. The retry
        validates again, and so reports the duplicate as a form error.
        """
        with suppress(IntegrityError), self._transaction_for(request):
            return super().changeform_view(request, *args, **kwargs)
        with self._transaction_for(request):
            return super().changeform_view(request, *args, **kwargs)

    def delete_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        with self._transaction_for(request):
            return super().delete_view(request, *args, **kwargs)

    def row_url(self, page: str, row: Model) -> str:
        """Return the URL of an admin view for this row. ``page`` names the view, such as "change"."""
        return reverse(f"{self.admin_site.name}:handoff_rp_{row._meta.model_name}_{page}", args=[row.pk])

    def render_page(
        self, request: HttpRequest, row: Model | None, template: str, title: str, context: dict[str, Any]
    ) -> HttpResponse:
        """Render one of our own admin templates, with the admin's usual context added.

        Our views use ``sensitive_variables`` to hide tokens and secrets from error reports, but that decorator covers
        only errors raised inside the view. Django normally renders a TemplateResponse after the view returns, so a
        template error could expose those values. We therefore render the response immediately.
        """
        request.current_app = self.admin_site.name
        full_context = {
            **self.admin_site.each_context(request),
            "title": title,
            "subtitle": str(row) if row else None,
            "original": row,
            "opts": self.opts,
            "media": self.media,
            **context,
        }
        return TemplateResponse(request, f"admin/handoff_rp/{template}.html", full_context).render()

    def row_route(self, name: str, view: Callable[[HttpRequest, Any], HttpResponse], *methods: str) -> URLPattern:
        """Return the URL pattern for an extra admin view about one row.

        An operator needs only permission to view that row. Django's ``admin_view`` adds the login check,
        the CSRF check and the headers that forbid caching.
        """

        @sensitive_variables()
        @sensitive_post_parameters()
        @require_http_methods(list(methods))
        def guarded(request: HttpRequest, object_id: str) -> HttpResponse:
            row = self.get_object(request, object_id)
            if not self.has_view_or_change_permission(request, row):
                raise PermissionDenied
            if row is None:
                raise Http404
            return view(request, row)

        route = f"<object_id>/{name.replace('_', '-')}/"
        url_name = f"handoff_rp_{self.opts.model_name}_{name}"
        # A view may wait while an IdP's keys are fetched, so it is exempt from ATOMIC_REQUESTS. On SQLite, a
        # transaction that stayed open during the wait would block every sign-in.
        return non_atomic(path(route, self.admin_site.admin_view(guarded), name=url_name))

    def may(self, request: HttpRequest, action: str, model: type[Model], row: Model | None = None) -> bool:
        """Return whether the operator may "view" or "change" one row of another model, or its rows in general.

        If that model is registered on the admin site, its ModelAdmin decides, so that its restrictions apply here too.
        """
        if not self.admin_site.is_registered(model):
            return request.user.has_perm(f"{model._meta.app_label}.{get_permission_codename(action, model._meta)}")
        other_admin = self.admin_site.get_model_admin(model)
        if row is not None and not other_admin.get_queryset(request).filter(pk=row.pk).exists():
            return False
        if action == "view":
            return other_admin.has_view_or_change_permission(request, row)
        return other_admin.has_change_permission(request, row)

    def report_work(self, request: HttpRequest, change: TrustChange) -> None:
        """Tell the operator how many sessions a committed change has ended, and what it still owes."""
        if change.sessions_ended:
            self.report_ended(request, change.sessions_ended)
        if change.leftover:
            self.message_user(request, change.leftover, messages.WARNING)

    def report_ended(self, request: HttpRequest, count: int) -> None:
        """Tell the operator how many sessions their action has ended."""
        self.message_user(request, ngettext("Ended %d session.", "Ended %d sessions.", count) % count)

    def selected_keys(self, ticked: Iterable[str]) -> list[str]:
        """Return the primary keys of the rows that were ticked in the change list, dropping malformed values."""
        return [value for value in ticked if re.fullmatch(r"[0-9]{1,18}", value)]

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        """Serve the change list, after validating the filter values and the values of the ticked checkboxes."""
        _check_filter_values(request)
        if ACTION_CHECKBOX_NAME in request.POST:
            posted: Any = request.POST.copy()
            ticked = posted.getlist(ACTION_CHECKBOX_NAME)
            posted.setlist(ACTION_CHECKBOX_NAME, self.selected_keys(ticked))
            request.POST = posted
        with self._transaction_for(request):
            return super().changelist_view(request, extra_context)


def _check_filter_values(request: HttpRequest) -> None:
    """Raise BadRequest if a change list's query string contains a control character.

    The search term ``q`` is exempt, because ``get_search_results`` sanitizes it.
    """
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
    """This ModelAdmin lists things that expire, such as sessions. An operator can end them early, but not edit them.

    It has only a change list. A subclass defines the admin action that ends the selected rows, and names it ``end``. An
    operator needs the model's change permission to run that action.
    """

    cascades = True
    actions = ["end"]
    list_display_links = None
    ordering = ("-expires_at",)
    paginator = CappedPaginator

    def get_urls(self) -> list[URLPattern]:
        return [url for url in super().get_urls() if str(url.name).endswith("_changelist")]

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        """Return whether the operator has Django's change permission for the model.

        We bypass the parent class ``ReadOnlyAdmin``, because its version of this method always returns False.
        """
        return super(ReadOnlyAdmin, self).has_change_permission(request, obj)
