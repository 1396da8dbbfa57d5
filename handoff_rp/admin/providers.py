"""The admin pages for providers: the change list, the form, a token tester, and setup details for the partner."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from django.contrib import admin
from django.contrib.admin.options import IS_POPUP_VAR
from django.core.exceptions import PermissionDenied
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern
from django.utils.decorators import method_decorator
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _
from django.views.decorators.debug import sensitive_post_parameters, sensitive_variables

from handoff_rp.admin import forms, health, onboarding, sheet, unconfirmed
from handoff_rp.admin.base import format_time, table_cell
from handoff_rp.admin.clients import ClientInline
from handoff_rp.admin.registry import page_for
from handoff_rp.admin.trust import ChangeFormRequest, Owner, TrustAdmin
from handoff_rp.internal import revocation
from handoff_rp.internal.provisioning import presets, token_test, validation
from handoff_rp.internal.trust import discovery, fetch
from handoff_rp.internal.users import leavers
from handoff_rp.models import Client, Provider


@dataclass(frozen=True)
class _Section:
    """One fieldset of the provider form. ``members`` names the Provider fields that it shows."""

    title: Any
    members: tuple[str, ...]
    description: Any = ""


_SECTIONS = (
    _Section(None, ("slug", "name", "enabled")),
    _Section(_("Identity provider"), ("issuer",)),
    _Section(_("Its keys, if it has no discovery"), ("jwks_uri", "jwks")),
    _Section(
        _("Which tokens are meant for this site"),
        ("audience", "required_scope", "required_claims"),
        _("Set at least one. All that are set must hold."),
    ),
    _Section(_("Tenants"), ("tenants", "fixed_tenant", "any_tenant"), _("Use one of the three.")),
    _Section(_("Permissions"), ("allowed_perms", "role_perms", "default_perms")),
    _Section(
        _("Claims"),
        ("claims", "attributes"),
        _("Each is a claim's name, or a JMESPath expression. Empty means the name in grey."),
    ),
    _Section(_("Existing accounts"), ("email_domains",)),
    _Section(_("Denylists"), ("denied_tenants", "denied_subjects")),
    _Section(_("Logout and security events"), ("logout_audience", "events_issuer", "events_jwks_uri")),
)
# A fieldset that contains any of these fields is never collapsed, because nearly every provider needs them.
_ESSENTIAL_MEMBERS = ("slug", "issuer", "audience", "tenants", "allowed_perms")
# A provider with more clients than this links to them, instead of holding their forms. Each form has about 25 inputs,
# and Django refuses a request with over 1,000.
_MAX_INLINE_CLIENTS = 20


def _last_section() -> _Section:
    """Return the provider form's last fieldset, which holds every field that is not in an earlier fieldset."""
    placed: set[str] = set()
    for section in _SECTIONS:
        placed.update(section.members)
    remaining = tuple(member for member in validation.PROVIDER if member not in placed)
    return _Section(_("Sign-in, frames and delegation"), remaining)


def _fieldset(section: _Section, request: HttpRequest, values: Mapping[str, Any], *, editable: bool) -> Any:
    """Return the Django fieldset for a section of the provider form.

    The fieldset is expanded if it contains a field with a value, or an essential field such as ``issuer``. Otherwise it
    is collapsed. Django itself expands a fieldset that has an error.
    """
    fields = list(section.members)
    if editable and "claims" in fields:
        fields.remove("claims")
        fields = [*forms.CLAIM_FIELDS.values(), *fields]
    is_essential = any(member in _ESSENTIAL_MEMBERS for member in section.members)
    has_value = any(values.get(name) or request.POST.get(name) for name in (*section.members, *fields))
    options = {"fields": fields, "description": "", "classes": []}
    if editable:
        options["description"] = section.description
    if not is_essential and not has_value:
        options["classes"] = ["collapse"]
    return section.title, options


def _preset(request: HttpRequest) -> presets.Preset:
    """Return the preset (initial values for a known IdP) named by ``?preset=``, or else the generic preset."""
    return presets.PRESETS.get(request.GET.get("preset", ""), presets.PLAIN)


def _discover(issuer: str) -> forms.Discovered:
    try:
        return forms.Discovered(issuer, discovery.discover(issuer, fetch.deadline(), exact=False))
    except fetch.FetchError as error:
        return forms.Discovered(issuer, error)


def _has_many_clients(provider: Provider) -> bool:
    return provider.clients.count() > _MAX_INLINE_CLIENTS


@page_for(Provider)
class ProviderAdmin(TrustAdmin):
    """The admin page for providers, with the forms of each provider's clients inline."""

    form = forms.ProviderForm
    inlines = [ClientInline]
    change_form_template = "admin/handoff_rp/provider_form.html"
    list_display = ("slug", "who", "enabled", "last_sign_in", "refusals", "key_state", "warnings")
    search_fields = ("slug", "name", "issuer")
    ordering = ("slug",)

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        """Leave the provider of ``handoff_try`` out of the list. Its people's pages still lead to it."""
        providers = super().get_queryset(request)
        if getattr(request.resolver_match, "url_name", None) == "handoff_rp_provider_changelist":
            return providers.exclude(slug=Provider.TRY)
        return providers

    def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
        editable = obj is None or self.has_change_permission(request, obj)
        values = vars(obj) if obj else _preset(request).entry()
        return [_fieldset(section, request, values, editable=editable) for section in (*_SECTIONS, _last_section())]

    def get_inlines(self, request: HttpRequest, obj: Any) -> Any:
        """Return the inline for clients, unless there are too many. A POST gets whatever its page had."""
        if obj is None or obj.pk is None:
            return super().get_inlines(request, obj)
        if request.method == "POST":
            has_inline = "clients-TOTAL_FORMS" in request.POST
        else:
            has_inline = not _has_many_clients(obj)
        return super().get_inlines(request, obj) if has_inline else []

    def get_list_display(self, request: HttpRequest) -> Any:
        """Return the columns to show. Those based on the audit log require permission to view that log."""
        if request.user.has_perm("handoff_rp.view_auditevent"):
            return list(self.list_display)
        return [name for name in self.list_display if name not in ("last_sign_in", "refusals")]

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        """Return the ChangeList, with a ``health`` attribute on each provider for the status columns to display."""
        changelist = super().get_changelist_instance(request)
        # The list's status columns, such as the last sign-in, query the audit table, which can be huge. A POST runs an
        # admin action inside a write transaction, and those queries would prolong the transaction. So we do not compute
        # the status columns for a POST.
        health_by_slug = {}
        if request.method != "POST":
            health_by_slug = health.by_slug(changelist.result_list)
        for provider in changelist.result_list:
            provider.health = health_by_slug.get(provider.slug, health.Health(keys="-"))
        return changelist

    @admin.display(description=_("name and issuer"), ordering="name")
    def who(self, provider: Provider) -> str:
        """Return a table cell with the provider's name, and its issuer under that."""
        return table_cell(provider.name, provider.issuer)

    @admin.display(description=_("last sign-in"))
    def last_sign_in(self, provider: Any) -> str:
        if not provider.health.signed_in_at:
            return gettext("None in %d days") % health.SIGN_IN_DAYS
        date, time = format_time(provider.health.signed_in_at).split()
        return table_cell(date, time)

    @admin.display(description=_("refusals in a day"))
    def refusals(self, provider: Any) -> str:
        """Return a table cell with the number of requests refused in the past day, and the most common reason."""
        refusals = provider.health.refusals
        top_reasons = [reason for reason, _count in refusals.most_common(1)]
        return table_cell(str(refusals.total()), *top_reasons)

    @admin.display(description=_("keys"))
    def key_state(self, provider: Any) -> Any:
        return provider.health.keys

    @method_decorator([sensitive_post_parameters(), sensitive_variables()])
    def add_view(self, request: HttpRequest, form_url: str = "", extra_context: Any = None) -> HttpResponse:
        """Serve the page "Start from a token", unless the request asks for the ordinary add form or submits it."""
        asks_for_form = "preset" in request.GET or IS_POPUP_VAR in request.GET
        is_for_ordinary_form = "token" not in request.POST and (request.method == "POST" or asks_for_form)
        if is_for_ordinary_form:
            return super().add_view(request, form_url, extra_context)
        if not self.has_add_permission(request):
            raise PermissionDenied
        with_client = ClientInline(Provider, self.admin_site).has_add_permission(request, None)
        context = onboarding.context(request, self, with_client=with_client)
        context["presets"] = presets.PRESETS
        context["may_view"] = self.has_view_or_change_permission(request)
        return self.render_page(request, None, "start", gettext("Start from a token"), context)

    @method_decorator([sensitive_post_parameters(), sensitive_variables()])
    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Serve the provider form, and fetch the IdP's discovery document if validation needs that document.

        The form is processed in a transaction. On SQLite, that transaction holds the database's only write lock, which
        every sign-in needs too. Waiting for a slow IdP inside the transaction would block those sign-ins. So we leave
        the transaction, fetch the document, and process the form again.
        """
        try:
            return super().changeform_view(request, *args, **kwargs)
        except forms.NeedsDiscovery as needed:
            cast(ChangeFormRequest, request).handoff_discovered = _discover(needed.issuer)
        return super().changeform_view(request, *args, **kwargs)

    def get_form(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        # Django builds a new form class for each request, so an attribute set on the class cannot leak to other
        # requests.
        form_class: Any = super().get_form(request, *args, **kwargs)
        form_class.discovered = getattr(request, "handoff_discovered", None)
        return form_class

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        return _preset(request).entry()

    def render_change_form(self, request: HttpRequest, context: Any, *args: Any, **kwargs: Any) -> HttpResponse:
        """Render the provider form. On the add form, also offer presets for known IdPs and show an example issuer."""
        provider = context["original"]
        if provider is not None and provider.pk is not None:
            leftovers = revocation.describe_leftover(provider.slug), leavers.describe_leftover(provider.slug)
            context["leftover"] = " ".join(leftovers).strip()
            # A form that failed validation has already changed the instance.
            context["unconfirmed"] = unconfirmed.notice(self, request, provider.stored() or provider)
            if _has_many_clients(provider) and self._may_view_clients(request, provider):
                context["client_count"] = provider.clients.count()
        if provider is None:
            preset = _preset(request)
            context.update(presets=presets.PRESETS, preset=preset)
            issuer_field = context["adminform"].form.fields["issuer"]
            issuer_field.widget.attrs["placeholder"] = preset.example_issuer
        return super().render_change_form(request, context, *args, **kwargs)

    def key_owners(self, request: HttpRequest, row: Any) -> list[Owner]:
        if _has_many_clients(row):
            return [row]
        return [row, *self._visible_clients(request, row)]

    def _may_view_clients(self, request: HttpRequest, provider: Provider) -> bool:
        return ClientInline(Provider, self.admin_site).has_view_or_change_permission(request, provider)

    def _visible_clients(self, request: HttpRequest, provider: Provider) -> list[Client]:
        """Return the provider's clients, or an empty list if the operator may not view clients."""
        if not self._may_view_clients(request, provider):
            return []
        return list(provider.clients.order_by("pk"))

    def get_urls(self) -> list[URLPattern]:
        return [
            self.row_route("test_token", self.test_token, "GET", "POST"),
            self.row_route("confirm", partial(unconfirmed.confirm_view, self), "GET", "POST"),
            self.row_route("sheet", self.sheet, "GET"),
            *super().get_urls(),
        ]

    def test_token(self, request: HttpRequest, provider: Provider) -> HttpResponse:
        """Serve the page on which an operator pastes an IdP's token and sees which checks it passes."""
        context = {}
        if request.method == "POST":
            report = token_test.try_token(request.POST.get("token", ""), provider)
            # The token tester's report shows the claims of the access token that we would issue. One of those claims is
            # ``client_id``, so we remove it if the operator may not view clients.
            if not self._visible_clients(request, provider):
                report.claims.pop("client_id", None)
            context = {"report": report, "claims": json.dumps(report.claims, indent=2)}
        return self.render_page(request, provider, "test_token", gettext("Test a token"), context)

    def sheet(self, request: HttpRequest, provider: Provider) -> HttpResponse:
        """Serve the "Partner sheet" page, which has URLs and sample requests for the partner's developer."""
        context = sheet.contents(provider, self._visible_clients(request, provider))
        return self.render_page(request, provider, "sheet", gettext("Partner sheet"), context)
