"""The admin pages for OAuth clients: a ModelAdmin, and an inline for the provider's change form."""

from collections.abc import Iterable
from typing import Any

from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from handoff_rp.admin import forms
from handoff_rp.admin.base import ProviderFilter, StackedInline, select_provider_without_json
from handoff_rp.admin.client_formset import ClientFormSet
from handoff_rp.admin.registry import page_for
from handoff_rp.admin.trust import TrustAdmin
from handoff_rp.internal.provisioning import validation
from handoff_rp.models import Client, Provider


def _fieldsets(*first: str, clients: Iterable[Client], can_replace_secret: bool, without: tuple[str, ...] = ()) -> Any:
    """Return the two fieldsets of a client form: one for the common fields, and one for the advanced fields.

    The advanced fields are ``scope`` and all the fields that follow ``scope`` in the form. Their fieldset is expanded
    only if a client in ``clients`` has a value in an advanced field.
    """
    names = [name for name in _field_names(can_replace_secret=can_replace_secret) if name not in without]
    usual_names = names[: names.index("scope")]
    other_names = names[names.index("scope") :]
    other_classes = ["collapse"]
    for client in clients:
        if any(getattr(client, name) for name in other_names):
            other_classes = []
    return [
        (None, {"fields": [*first, *usual_names]}),
        (_("Scope, rate, other grants, DPoP and mutual TLS"), {"fields": other_names, "classes": other_classes}),
    ]


def _field_names(*, can_replace_secret: bool) -> list[str]:
    """Return the names of the client form's fields.

    A client secret is generated on saving, so the form has no field for typing one. If ``can_replace_secret`` is true,
    the form has a ``replace_secret`` checkbox, which asks for a new secret.
    """
    names = []
    for member in validation.CLIENT:
        if member != "client_secret":
            names.append(member)
        elif can_replace_secret:
            names.append("replace_secret")
    return names


class ClientInline(StackedInline):
    """The forms for a provider's clients, on that provider's page."""

    model = Client
    form = forms.ClientForm
    formset = ClientFormSet

    def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
        can_replace_secret = obj is not None and self.has_change_permission(request, obj)
        clients = obj.clients.all() if obj and obj.pk else []
        not_for_providers = ("resource_server", "first_party", "sign_in")
        return _fieldsets(clients=clients, can_replace_secret=can_replace_secret, without=not_for_providers)

    def get_formset(self, request: HttpRequest, obj: Any = None, **kwargs: Any) -> Any:
        # Django builds a new formset class for each request, so these attributes cannot leak to other requests.
        formset_class: Any = super().get_formset(request, obj, **kwargs)
        formset_class.request = request
        formset_class.may_add = self.has_add_permission(request, obj)
        formset_class.may_change = self.has_change_permission(request, obj)
        return formset_class

    def get_extra(self, request: HttpRequest, obj: Any = None, **kwargs: Any) -> int:
        """Show one empty client form for a new provider, and none for an existing one."""
        return 0 if obj else 1

    def formfield_for_dbfield(self, db_field: Any, request: HttpRequest, **kwargs: Any) -> Any:
        return forms.field_for(db_field)


@page_for(Client)
class ClientAdmin(TrustAdmin):
    """The admin page for all clients, whether or not they belong to a provider."""

    form = forms.ClientForm
    cascades = True
    list_display = ("client_id", "client_name", "provider", "token_endpoint_auth_method", "enabled", "warnings")
    list_filter = ("enabled", "self_registered", ProviderFilter)
    search_fields = ("client_id", "client_name")
    ordering = ("client_id",)

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        return select_provider_without_json(super().get_queryset(request).exclude(provider__slug=Provider.TRY))

    def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
        if obj is None:
            return _fieldsets("provider", clients=[], can_replace_secret=False)
        return _fieldsets("provider", clients=[obj], can_replace_secret=self.has_change_permission(request, obj))

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        return ["provider"] if obj else []
