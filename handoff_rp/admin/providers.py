import json
from typing import Any, cast

from django.contrib import admin
from django.contrib.admin.options import IS_POPUP_VAR
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern
from django.utils.decorators import method_decorator
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _
from django.views.decorators.debug import sensitive_post_parameters, sensitive_variables

from handoff_rp.admin import forms, health, onboarding, sheet
from handoff_rp.admin.base import cell, when
from handoff_rp.admin.clients import ClientInline
from handoff_rp.admin.registry import page_for
from handoff_rp.admin.trust import ChangeFormRequest, Owner, TrustAdmin
from handoff_rp.internal.provisioning import presets, token_test, validation
from handoff_rp.internal.trust import discovery, fetch
from handoff_rp.models import Client, Provider

_GROUPS = [
    (None, "", ["slug", "name", "enabled"]),
    (_("Identity provider"), "", ["issuer"]),
    (_("Its keys, if it has no discovery"), "", ["jwks_uri", "jwks"]),
    (
        _("Which tokens are meant for this site"),
        _("Set at least one. All that are set must hold."),
        ["audience", "required_scope", "required_claims"],
    ),
    (_("Tenants"), _("Use one of the three."), ["tenants", "fixed_tenant", "any_tenant"]),
    (_("Permissions"), "", ["allowed_perms", "role_perms", "default_perms"]),
    (
        _("Claims"),
        _("Each is a claim's name, or a JMESPath expression. Empty means the name in grey."),
        ["claims", "attributes"],
    ),
    (_("Denylists"), "", ["denied_tenants", "denied_subjects"]),
    (_("Logout and security events"), "", ["logout_audience", "events_issuer", "events_jwks_uri"]),
]
# A group with none of these is folded, unless it has a value. Django itself opens one that has an error.
_NEEDED = {"slug", "issuer", "audience", "tenants", "allowed_perms"}


@page_for(Provider)
class ProviderAdmin(TrustAdmin):
    form = forms.ProviderForm
    inlines = [ClientInline]
    change_form_template = "admin/handoff_rp/provider_form.html"
    list_display = ("slug", "who", "enabled", "last_sign_in", "refusals", "key_state", "warnings")
    search_fields = ("slug", "name", "issuer")
    ordering = ("slug",)

    def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
        editable = obj is None or self.has_change_permission(request, obj)
        grouped = {name for group in _GROUPS for name in group[2]}
        rest = (_("Sign-in, frames and delegation"), "", [name for name in validation.PROVIDER if name not in grouped])
        values = vars(obj) if obj else _preset(request).entry()
        fieldsets: Any = []
        for title, description, names in [*_GROUPS, rest]:
            fields = [*forms.CLAIM_FIELDS.values(), *names[1:]] if editable and names[0] == "claims" else names
            is_open = any(name in _NEEDED or values.get(name) or request.POST.get(name) for name in [*names, *fields])
            options = {"description": description if editable else "", "classes": [] if is_open else ["collapse"]}
            fieldsets.append((title, {"fields": fields, **options}))
        return fieldsets

    def get_list_display(self, request: HttpRequest) -> Any:
        from_audit = () if request.user.has_perm("handoff_rp.view_auditevent") else ("last_sign_in", "refusals")
        return [name for name in self.list_display if name not in from_audit]

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        page = super().get_changelist_instance(request)
        # An action is posted inside a write transaction, which should not wait for the audit table.
        found = health.of(page.result_list) if request.method != "POST" else {}
        for provider in page.result_list:
            provider.health = found.get(provider.slug, health.Health("-"))
        return page

    @admin.display(description=_("name and issuer"), ordering="name")
    def who(self, provider: Provider) -> str:
        return cell(provider.name, provider.issuer)

    @admin.display(description=_("last sign-in"))
    def last_sign_in(self, provider: Any) -> str:
        at = provider.health.signed_in_at
        return cell(*when(at).split()) if at else gettext("None in %d days") % health.SIGN_IN_DAYS

    @admin.display(description=_("refusals in a day"))
    def refusals(self, provider: Any) -> str:
        reasons = provider.health.reasons
        return cell(str(reasons.total()), *(reason for reason, _count in reasons.most_common(1)))

    @admin.display(description=_("keys"))
    def key_state(self, provider: Any) -> Any:
        return provider.health.keys

    @method_decorator([sensitive_post_parameters(), sensitive_variables()])
    def add_view(self, request: HttpRequest, form_url: str = "", extra_context: Any = None) -> HttpResponse:
        """Start from a token, unless the plain form is asked for or posted."""
        asks_for_form = "preset" in request.GET or IS_POPUP_VAR in request.GET
        if "token" not in request.POST and (request.method == "POST" or asks_for_form):
            return super().add_view(request, form_url, extra_context)
        if not self.has_add_permission(request):
            raise PermissionDenied
        with_client = ClientInline(Provider, self.admin_site).has_add_permission(request, None)
        context = onboarding.context(request, self, with_client=with_client)
        context |= {"presets": presets.PRESETS, "may_view": self.has_view_or_change_permission(request)}
        return self.page(request, None, "start", gettext("Start from a token"), context)

    @method_decorator([sensitive_post_parameters(), sensitive_variables()])
    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        """Run discovery outside the transaction. On SQLite, a slow IdP would otherwise block every sign-in."""
        try:
            return super().changeform_view(request, *args, **kwargs)
        except forms.NeedsDiscovery as needed:
            request = cast(ChangeFormRequest, request)
            try:
                request.handoff_discovered = discovery.discover(needed.args[0], fetch.deadline(), exact=False)
            except fetch.FetchError as error:
                request.handoff_discovered = error
        return super().changeform_view(request, *args, **kwargs)

    def get_form(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        form: Any = super().get_form(request, *args, **kwargs)  # a new class for each request
        form.discovered = getattr(request, "handoff_discovered", None)
        return form

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        return _preset(request).entry()

    def render_change_form(self, request: HttpRequest, context: Any, *args: Any, **kwargs: Any) -> HttpResponse:
        if context["original"] is None:
            context.update(presets=presets.PRESETS, preset=_preset(request))
            context["adminform"].form.fields["issuer"].widget.attrs["placeholder"] = _preset(request).example_issuer
        return super().render_change_form(request, context, *args, **kwargs)

    def owners(self, request: HttpRequest, row: Any) -> list[Owner]:
        return [row, *self._clients(request, row)]

    def _clients(self, request: HttpRequest, provider: Provider) -> list[Client]:
        visible = ClientInline(Provider, self.admin_site).has_view_or_change_permission(request, provider)
        return list(provider.clients.order_by("pk")) if visible else []

    def get_urls(self) -> list[URLPattern]:
        ours = [self.route("test_token", self.test_token, "GET", "POST"), self.route("sheet", self.sheet, "GET")]
        return [*ours, *super().get_urls()]

    def test_token(self, request: HttpRequest, provider: Provider) -> HttpResponse:
        context = {}
        if request.method == "POST":
            report = token_test.try_token(request.POST.get("token", ""), provider)
            if not self._clients(request, provider):
                report.claims.pop("client_id", None)
            context = {"report": report, "claims": json.dumps(report.claims, indent=2)}
        return self.page(request, provider, "test_token", gettext("Test a token"), context)

    def sheet(self, request: HttpRequest, provider: Provider) -> HttpResponse:
        context = sheet.contents(provider, self._clients(request, provider))
        return self.page(request, provider, "sheet", gettext("Partner sheet"), context)


def _preset(request: HttpRequest) -> presets.Preset:
    return presets.PRESETS.get(request.GET.get("preset", ""), presets.PLAIN)
