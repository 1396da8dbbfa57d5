"""This module defines the base ModelAdmin for providers and clients.

That ModelAdmin makes each POST one change of trust. It shows configuration warnings, public keys and newly generated
client secrets.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, cast

from django.contrib import admin, messages
from django.db.models import QuerySet
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern
from django.utils.decorators import method_decorator
from django.utils.text import capfirst
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy
from django.views.decorators.debug import sensitive_post_parameters, sensitive_variables

from handoff_rp.admin import deletion, forms
from handoff_rp.admin.base import BaseAdmin, format_time
from handoff_rp.errors import Unavailable
from handoff_rp.internal.jose.key_sets import KeySet
from handoff_rp.internal.provisioning import warnings
from handoff_rp.internal.text import quoted
from handoff_rp.internal.trust import fetch, keysets
from handoff_rp.models import Client, Provider
from handoff_rp.models.changes import RowChange, TrustChange, changing_trust

Owner = Provider | Client
_MAX_KEYS_LISTED = 10
# Django keeps messages in a cookie or the session until they are shown, so a save gives only this many warnings.
_MAX_WARNINGS_AT_SAVE = 10


@dataclass(frozen=True)
class _NewSecrets:
    """The client secrets that were generated when an operator saved a provider or client.

    ``row`` is the saved provider or client. ``secrets`` has pairs of client id and secret.
    """

    row: Owner
    secrets: list[tuple[str, str]] = field(repr=False)


class ChangeFormRequest(HttpRequest):
    """This HttpRequest subclass tells the type checker which attributes our admin views set on a request.

    One ModelAdmin instance serves every request, so the views cannot keep per-request values on the ModelAdmin.
    """

    handoff_new_secrets: _NewSecrets | None
    handoff_discovered: forms.Discovered


class TrustAdmin(BaseAdmin):
    """The base class of the ModelAdmins for providers and clients."""

    change_form_template = "admin/handoff_rp/trust_form.html"
    actions = ["disable"]

    @contextmanager
    def _transaction_for(self, request: HttpRequest) -> Iterator[None]:
        """Make a POST one change of trust, so that its form is validated against rows that nobody else can change."""
        if request.method != "POST":
            yield
            return
        with changing_trust(finishes_earlier_work=True) as change:
            yield
        if change.rows:
            self._report(request, change)

    def _report(self, request: HttpRequest, change: TrustChange) -> None:
        """Tell the operator which warnings a committed change has caused, and how many sessions it has ended."""
        # A provider's or client's own page shows its standing warnings anyway.
        is_adding = request.path.endswith("/add/") and "_addanother" not in request.POST
        asks_for_own_page = "_continue" in request.POST or is_adding
        lands_on_own_page = asks_for_own_page and self.has_view_or_change_permission(request)
        lines = []
        for row_change in change.rows:
            for warning in _warnings_caused(row_change, with_standing=not lands_on_own_page):
                lines.append(f"{row_change.row}: {warning}")
        for line in lines[:_MAX_WARNINGS_AT_SAVE]:
            self.message_user(request, line, messages.WARNING)
        self.report_work(request, change)

    @admin.action(description=gettext_lazy("Disable the selected %(verbose_name_plural)s"), permissions=["change"])
    def disable(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        """Disable the selected rows. Unlike a save, this works even if one of their other values is no longer valid."""
        rows = [row for row in queryset.filter(enabled=True) if self.has_change_permission(request, row)]
        for row in rows:
            row.enabled = False
            row.save(update_fields=["enabled"])
            self.log_change(request, row, [{"changed": {"fields": ["Enabled"]}}])
        self.message_user(request, _("Disabled: %d.") % len(rows), messages.SUCCESS)

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        return deletion.Preview(objs, request, self.admin_site).for_template(self.model)

    def formfield_for_dbfield(self, db_field: Any, request: HttpRequest, **kwargs: Any) -> Any:
        if db_field.is_relation:
            providers = Provider.objects.exclude(slug=Provider.TRY)
            return super().formfield_for_dbfield(db_field, request, **{"queryset": providers, **kwargs})
        return forms.field_for(db_field)

    @admin.display(description=gettext_lazy("warnings"))
    def warnings(self, owner: Owner) -> int | None:
        """Return the number of configuration warnings for a provider or client, or None (shown as a dash) for zero."""
        return len(warnings.about(owner)) or None

    def key_owners(self, request: HttpRequest, row: Any) -> list[Owner]:
        """Return the providers and clients whose public keys and configuration warnings appear on the page of ``row``.

        By default that is only ``row`` itself. A provider's page overrides this method to add the provider's clients.
        """
        return [row]

    def render_change_form(self, request: HttpRequest, context: Any, *args: Any, **kwargs: Any) -> HttpResponse:
        """Render the change form, with the public keys and configuration warnings of the saved provider or client.

        The row is read again from the database, because a form that failed validation has already modified the
        instance.
        """
        instance = context["original"]
        stored = instance.stored() if instance else None
        if stored:
            context["owners"] = [self._status(owner) for owner in self.key_owners(request, stored)]
        page_forms = [context["adminform"].form]
        for inline in context["inline_admin_formsets"]:
            page_forms.extend(inline.formset.initial_forms)
        context["as_shown"] = [form.as_shown for form in page_forms if getattr(form, "as_shown", None)]
        return super().render_change_form(request, context, *args, **kwargs)

    def _status(self, owner: Owner) -> dict[str, Any]:
        """Return the template context for the public keys and configuration warnings of one provider or client."""
        keys = keysets.known_keys(owner)
        owner_warnings = warnings.about(owner)
        if isinstance(owner, Provider):
            owner_warnings += warnings.TenantOwners().warnings(owner)
        check_url = None
        if keysets.location(owner):
            check_url = self.row_url("check_keys", owner)
        return {
            "client_id": getattr(owner, "client_id", ""),
            "by_secret": bool(getattr(owner, "secret_digest", "")),
            "warnings": owner_warnings,
            "held": keys,
            "fetched": format_time(keys.fetched_at),
            "check_url": check_url,
        }

    @method_decorator([sensitive_post_parameters(), sensitive_variables()])
    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Serve the add or change form. If saving generates client secrets, show them instead of the usual redirect.

        We store only a digest of each secret, so this response is the only chance to show the secret itself.
        """
        request = cast(ChangeFormRequest, request)
        request.handoff_new_secrets = None
        response = super().changeform_view(request, *args, **kwargs)
        new_secrets = _take_new_secrets(request)
        if new_secrets is None:
            return response
        next_url = response.get("Location") or self.row_url("change", new_secrets.row)
        context = {"secrets": new_secrets.secrets, "next": next_url}
        return self.render_page(request, new_secrets.row, "secrets", _("Client secret"), context)

    def save_related(self, request: HttpRequest, form: Any, formsets: Any, change: bool) -> None:
        """Save the inline forms, and store any new client secrets on the request for ``changeform_view`` to show."""
        super().save_related(request, form, formsets, change)
        saved_forms = [form]
        for formset in formsets:
            saved_forms.extend(formset.forms)
        secrets = []
        for saved_form in saved_forms:
            for remark in getattr(saved_form, "remarks", ()):
                self.message_user(request, remark, messages.WARNING)
            if getattr(saved_form, "new_secret", ""):
                secrets.append((saved_form.instance.client_id, saved_form.new_secret))
        request = cast(ChangeFormRequest, request)
        request.handoff_new_secrets = _NewSecrets(form.instance, secrets) if secrets else None

    def response_post_save_add(self, request: HttpRequest, obj: Any) -> HttpResponseRedirect:
        """Redirect to the new provider's or client's change form, which shows any warnings and the next setup steps."""
        if self.has_view_or_change_permission(request, obj):
            return HttpResponseRedirect(self.row_url("change", obj))
        return super().response_post_save_add(request, obj)

    def get_urls(self) -> list[URLPattern]:
        return [self.row_route("check_keys", self.check_keys, "POST"), *super().get_urls()]

    def check_keys(self, request: HttpRequest, owner: Owner) -> HttpResponse:
        """Fetch a provider's or client's public keys from its JWKS URL, and show the operator the result."""
        location = keysets.location(owner)
        if location is None:
            raise Http404
        try:
            key_set = location.download()
        except fetch.FetchError as error:
            self.message_user(request, _("The keys cannot be fetched: %s.") % error, messages.ERROR)
        except Unavailable:
            problem = _("No answer yet, or too many fetches are under way. Try again.")
            self.message_user(request, problem, messages.ERROR)
        else:
            self._report_keys(request, key_set)
        return HttpResponseRedirect(self.row_url("change", owner))

    def _report_keys(self, request: HttpRequest, key_set: KeySet) -> None:
        """Show the operator a message that lists the key set's usable keys, and a warning for each unusable key."""
        if key_set.keys:
            names = [f"{quoted(key.kid or key.x5t)} ({key.kind})" for key in key_set.keys[:_MAX_KEYS_LISTED]]
            self.message_user(request, _("The URL serves these keys: %s.") % ", ".join(names), messages.SUCCESS)
        else:
            self.message_user(request, _("The URL serves no key that we can use."), messages.ERROR)
        for skipped in key_set.skipped[:_MAX_KEYS_LISTED]:
            self.message_user(request, f"{capfirst(str(skipped))}.", messages.WARNING)


def _warnings_caused(row_change: RowChange, *, with_standing: bool) -> list[str]:
    """Return the warnings about a change itself and, if asked, the standing warnings that are new to the row."""
    before, after = row_change.before, row_change.after
    if after is None:
        return []
    caused = []
    if with_standing:
        earlier = warnings.about(before) if before else []
        caused += [warning for warning in warnings.about(after) if warning not in earlier]
        if isinstance(after, Provider):
            caused += _newly_shared_tenants(before, after)
    if isinstance(before, Provider):
        caused += warnings.about_change(before, after)
    return caused


def _newly_shared_tenants(before: Provider | None, after: Provider) -> list[str]:
    if before and (before.tenants, before.fixed_tenant) == (after.tenants, after.fixed_tenant):
        return []
    owners = warnings.TenantOwners()
    earlier = owners.warnings(before) if before else []
    return [warning for warning in owners.warnings(after) if warning not in earlier]


def _take_new_secrets(request: ChangeFormRequest) -> _NewSecrets | None:
    """Return the client secrets that saving a form generated during this request, or None if there are none.

    The secrets are also removed from the request object, which held them until they could be shown to the operator.
    """
    new_secrets = request.handoff_new_secrets
    request.handoff_new_secrets = None
    return new_secrets
