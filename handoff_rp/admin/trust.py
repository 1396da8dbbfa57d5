"""What the provider and client pages share: warnings, keys, and a secret that is shown once."""

from collections.abc import Callable
from typing import Any, cast

from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.utils.decorators import method_decorator
from django.utils.text import capfirst
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy
from django.views.decorators.debug import sensitive_post_parameters, sensitive_variables
from django.views.decorators.http import require_http_methods

from handoff_rp.admin import forms
from handoff_rp.admin.base import BaseAdmin, non_atomic, when
from handoff_rp.errors import Unavailable
from handoff_rp.internal.provisioning import warnings
from handoff_rp.internal.text import quoted
from handoff_rp.internal.trust import discovery, fetch, keysets
from handoff_rp.models import Client, Provider

Owner = Provider | Client


class ChangeFormRequest(HttpRequest):
    """Declares what we keep on the request. One ModelAdmin serves every request, so it cannot hold these itself."""

    # The row that was saved, and the id and secret of each client that was given a new secret.
    handoff_new_secrets: tuple[Owner, list[tuple[str, str]]] | None
    handoff_discovered: discovery.Metadata | fetch.FetchError


class TrustAdmin(BaseAdmin):
    change_form_template = "admin/handoff_rp/trust_form.html"

    def formfield_for_dbfield(self, db_field: Any, request: HttpRequest, **kwargs: Any) -> Any:
        if db_field.is_relation:
            return super().formfield_for_dbfield(db_field, request, **kwargs)
        return forms.field_for(db_field)

    @admin.display(description=gettext_lazy("warnings"))
    def warnings(self, owner: Owner) -> int | None:
        return len(warnings.about(owner)) or None

    def owners(self, request: HttpRequest, row: Any) -> list[Owner]:
        """Return the providers and clients whose keys and warnings the page shows."""
        return [row]

    def url(self, page: str, row: Owner) -> str:
        return reverse(f"{self.admin_site.name}:handoff_rp_{row._meta.model_name}_{page}", args=[row.pk])

    def render_change_form(self, request: HttpRequest, context: Any, *args: Any, **kwargs: Any) -> HttpResponse:
        # Use the stored row, because an invalid form has already modified the instance.
        if stored := context["original"] and context["original"].stored():
            context["owners"] = [self._status(owner) for owner in self.owners(request, stored)]
        return super().render_change_form(request, context, *args, **kwargs)

    def _status(self, owner: Owner) -> dict[str, Any]:
        held = keysets.held_keys(owner)
        shared_tenants = warnings.TenantOwners().warnings(owner) if isinstance(owner, Provider) else []
        return {
            "client_id": getattr(owner, "client_id", ""),
            "by_secret": bool(getattr(owner, "secret_digest", "")),
            "warnings": [*warnings.about(owner), *shared_tenants],
            "held": held,
            "fetched": when(held.fetched_at),
            "check_url": keysets.location(owner) and self.url("check_keys", owner),
        }

    @method_decorator([sensitive_post_parameters(), sensitive_variables()])
    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        request = cast(ChangeFormRequest, request)
        request.handoff_new_secrets = None
        response = super().changeform_view(request, *args, **kwargs)
        if request.handoff_new_secrets:
            row, made = request.handoff_new_secrets
            request.handoff_new_secrets = None
            context = {"secrets": made, "next": response.get("Location") or self.url("change", row)}
            return self.page(request, row, "secrets", _("Client secret"), context)
        return response

    def save_related(self, request: HttpRequest, form: Any, formsets: Any, change: bool) -> None:
        super().save_related(request, form, formsets, change)
        saved = [form, *(each for formset in formsets for each in formset.forms)]
        made = [(each.instance.client_id, each.new_secret) for each in saved if getattr(each, "new_secret", "")]
        cast(ChangeFormRequest, request).handoff_new_secrets = (form.instance, made) if made else None

    def response_post_save_add(self, request: HttpRequest, obj: Any) -> HttpResponseRedirect:
        """Redirect to the new row's change page, which shows the warnings and the next steps."""
        if self.has_view_or_change_permission(request, obj):
            return HttpResponseRedirect(self.url("change", obj))
        return super().response_post_save_add(request, obj)

    def page(
        self, request: HttpRequest, row: Owner | None, name: str, title: str, context: dict[str, Any]
    ) -> HttpResponse:
        """Render at once, so that rendering happens inside the caller's ``sensitive_variables``."""
        request.current_app = self.admin_site.name
        shared = {"title": title, "subtitle": row and str(row), "original": row, "opts": self.opts, "media": self.media}
        context = self.admin_site.each_context(request) | shared | context
        return TemplateResponse(request, f"admin/handoff_rp/{name}.html", context).render()

    def route(self, name: str, view: Callable[[HttpRequest, Any], HttpResponse], *methods: str) -> URLPattern:
        """A page about one row, for whoever may view it. ``admin_view`` adds the login, CSRF and no-store."""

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

        address, url_name = f"<object_id>/{name.replace('_', '-')}/", f"handoff_rp_{self.opts.model_name}_{name}"
        # It may wait for an IdP's keys. On SQLite, an open transaction would meanwhile block every sign-in.
        return non_atomic(path(address, self.admin_site.admin_view(guarded), name=url_name))

    def get_urls(self) -> list[URLPattern]:
        return [self.route("check_keys", self.check_keys, "POST"), *super().get_urls()]

    def check_keys(self, request: HttpRequest, owner: Owner) -> HttpResponse:
        if (place := keysets.location(owner)) is None:
            raise Http404
        try:
            found = place.download()
        except fetch.FetchError as error:
            self.message_user(request, _("The keys cannot be fetched: %s.") % error, messages.ERROR)
        except Unavailable:
            self.message_user(
                request, _("No answer yet, or too many fetches are under way. Try again."), messages.ERROR
            )
        else:
            names = ", ".join(f"{quoted(key.kid or key.x5t)} ({key.kind})" for key in found.keys[:10])
            text = _("The URL serves these keys: %s.") % names if names else _("The URL serves no key that we can use.")
            self.message_user(request, text, messages.SUCCESS if names else messages.ERROR)
            for skipped in found.skipped[:10]:
                self.message_user(request, f"{capfirst(str(skipped))}.", messages.WARNING)
        return HttpResponseRedirect(self.url("change", owner))
