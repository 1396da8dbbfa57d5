"""The admin pages for software statement issuers and for grants."""

from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.auth import get_user_model
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from handoff_rp.admin.base import BaseAdmin, ListAdmin, ModelForm, format_time, table_cell
from handoff_rp.admin.forms import field_for
from handoff_rp.admin.key_field import PublicKeys
from handoff_rp.admin.registry import page_for
from handoff_rp.contrib.authorize.internal import grants
from handoff_rp.contrib.authorize.models import Grant, StatementIssuer
from handoff_rp.internal.provisioning import validation


class _IssuerForm(ModelForm):
    """The admin form for adding or editing an issuer whose software statements (RFC 7591) the site trusts."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        keys_field = self.fields.get("jwks")
        if isinstance(keys_field, PublicKeys):
            keys_field.set_stored(self.instance.jwks)

    def clean(self) -> dict[str, Any]:
        """Validate the issuer's fields, and require exactly one of ``jwks`` and ``jwks_uri``.

        Some fields, such as ``issuer``, also exist on Provider, the model for a partner's IdP. We check those fields
        with Provider's validators.
        """
        values = self.cleaned_data
        for member in values.keys() & validation.PROVIDER.keys():
            clean_member = validation.PROVIDER[member]
            try:
                values[member] = clean_member(values[member] or "")
            except ValueError as error:
                self.add_error(member, str(error))
        if self.errors:
            return values
        has_both_or_neither = bool(values["jwks"]) == bool(values["jwks_uri"])
        if has_both_or_neither:
            raise forms.ValidationError(_("Give either the key set URL or the public keys."))
        return values


@page_for(StatementIssuer)
class StatementIssuerAdmin(BaseAdmin):
    """The admin page on which an operator manages the trusted issuers of software statements."""

    form = _IssuerForm
    list_display = ("name", "issuer")

    def formfield_for_dbfield(self, db_field: Any, request: HttpRequest, **kwargs: Any) -> Any:
        """Return the form field for a model field, with the same widgets as on the admin page for clients."""
        return field_for(db_field)


@page_for(Grant)
class GrantAdmin(ListAdmin):
    """The page on which an operator finds grants and revokes them."""

    list_display = ("client", "who", "scope", "time", "revoked")
    list_select_related = ("client", "user")
    search_fields = (
        "client__client_id",
        "client__client_name",
        "person__sub",
        "person__tenant_id",
        f"user__{get_user_model().USERNAME_FIELD}",
    )

    def selected_keys(self, ticked: Any) -> list[str]:
        """Return the primary keys of the rows that were ticked in the change list, dropping malformed values."""
        return [gid for gid in ticked if gid.isalnum()]

    @admin.action(description=_("Revoke the selected grants"), permissions=["change"])
    def end(self, request: HttpRequest, queryset: QuerySet[Grant]) -> None:
        """Revoke the selected grants, and record the admin user's username in the audit log."""
        for grant in queryset:
            grants.revoke(grant, f"revoked in the admin by {request.user.get_username()}")

    @admin.display(description=_("user"))
    def who(self, grant: Grant) -> str:
        """Show the grant's username, with the ``sub`` and ``tenant_id`` claims of the grant's access tokens."""
        return table_cell(str(grant.user.get_username()), grant.person["sub"], grant.person["tenant_id"])

    @admin.display(description=_("scope"))
    def scope(self, grant: Grant) -> str:
        """Show the scopes that the user granted."""
        return table_cell(" ".join(grant.scopes))

    @admin.display(description=_("start and end"))
    def time(self, grant: Grant) -> str:
        """Show when the grant was given and when it expires."""
        return table_cell(format_time(grant.created_at), format_time(grant.expires_at))

    @admin.display(description=_("revoked"))
    def revoked(self, grant: Grant) -> str:
        """Show when the grant was revoked, or a dash if it was not."""
        return format_time(grant.ended_at)
