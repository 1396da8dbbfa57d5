"""The forms of "Start from a token". None has a field for the token, so none can show it again."""

import json
from typing import Any

from django import forms
from django.utils.translation import gettext_lazy as _

from handoff_rp.admin import fields
from handoff_rp.admin.forms import ClientForm, field_for
from handoff_rp.conf import config
from handoff_rp.internal.provisioning import validation, vendors
from handoff_rp.internal.provisioning.draft import Draft
from handoff_rp.internal.provisioning.warnings import TenantOwners
from handoff_rp.internal.text import digest, identifier
from handoff_rp.internal.trust import mapping
from handoff_rp.models import Client, Provider

# Of roles, and of permissions. Django refuses a form of more than 1000 fields.
_MOST = 100


class SlugForm(forms.Form):
    slug = forms.CharField(
        label=_("Short name"),
        help_text=_("Such as acme. It is also the partner's tenant id here, and cannot be changed later."),
        widget=forms.TextInput({"class": "vTextField", "maxlength": 50, "autocapitalize": "none"}),
    )

    def clean_slug(self) -> str:
        try:
            slug = str(validation.PROVIDER["slug"](self.cleaned_data["slug"]))
        except ValueError as error:
            raise forms.ValidationError(str(error)) from None
        if Provider.objects.filter(slug=slug).exists():
            raise forms.ValidationError(_("A provider with this name exists already."))
        return slug


class _Permissions(forms.CharField):
    def __init__(self, label: Any) -> None:
        widget = forms.TextInput({"class": "vTextField", "placeholder": _("nothing"), "spellcheck": "false"})
        super().__init__(label=label, label_suffix="", required=False, widget=widget)

    def clean(self, value: Any) -> Any:
        try:
            return validation.PROVIDER["default_perms"](super().clean(value).replace(",", " ").split())
        except ValueError as error:
            raise forms.ValidationError(str(error)) from None


class DraftForm(forms.Form):
    """What a token cannot say: what its roles and permissions are worth, and where the keys are without discovery."""

    default_perms = _Permissions(_("Everyone"))
    jwks_uri = forms.CharField(
        label=_("Key set URL"),
        required=False,
        help_text=_("For better-auth, it is the issuer followed by /api/auth/jwks."),
        widget=forms.TextInput({"class": "vLargeTextField", "spellcheck": "false"}),
    )
    jwks = fields.PublicKeys(
        label=_("Or its public keys"), help_text=_("A key set, a PEM public key or a certificate.")
    )

    def __init__(self, draft: Draft, data: Any) -> None:
        # The page sends this back. If it differs, the operator has yet to see this draft, and answered for another.
        self.fingerprint = digest(json.dumps([draft.entry, draft.roles, draft.perms]))
        super().__init__(data if data.get("seen") == self.fingerprint else None)
        self.draft = draft
        roles = [each for each in dict.fromkeys(draft.roles) if identifier(each)]
        # In allowed_perms, a * from the token would be a pattern.
        perms = [each for each in dict.fromkeys(draft.perms) if mapping.PERMISSION.fullmatch(each)]
        self.has_more = max(len(roles), len(perms)) > _MOST
        self._roles = {f"role_{number}": role for number, role in enumerate(roles[:_MOST])}
        self._perms = {f"perm_{number}": perm for number, perm in enumerate(perms[:_MOST])}
        for name, role in self._roles.items():
            self.fields[name] = _Permissions(role)
        for name, perm in self._perms.items():
            self.fields[name] = forms.BooleanField(label=perm, required=False)

    def roles(self) -> list[forms.BoundField]:
        return [self[name] for name in self._roles]

    def perms(self) -> list[forms.BoundField]:
        return [self[name] for name in self._perms]

    def needs_keys(self) -> bool:
        is_used = any(self[name].errors or self[name].data for name in ("jwks_uri", "jwks"))
        return is_used or not config().is_secure_url(vendors.discovery_issuer(self.draft.entry["issuer"]))

    def warnings(self) -> list[str]:
        """Without the draft's warning about discovery, for which this page opens the fields for keys."""
        found = [each for each in self.draft.warnings if "cannot be discovered" not in each]
        tenant = self.draft.entry["slug"]
        shared = _("%(tenant)s is already a tenant of %(slug)s. With this short name, both partners' people enter it.")
        return found + [shared % {"tenant": tenant, "slug": slug} for slug in TenantOwners().of(tenant)]

    def entry(self) -> dict[str, Any]:
        given = self.cleaned_data
        role_perms = {role: given[name] for name, role in self._roles.items() if given[name]}
        allowed = {perm for name, perm in self._perms.items() if given[name]}
        return self.draft.entry | {
            "role_perms": role_perms,
            "allowed_perms": sorted(allowed.union(given["default_perms"], *role_perms.values())),
            **{name: given[name] for name in ("default_perms", "jwks_uri", "jwks")},
        }

    def refuse(self, error: validation.Invalid) -> None:
        for member, problem in error.problems.items():
            self.add_error(*((member, problem) if member in self.fields else (None, f"{member}: {problem}")))


class FirstClientForm(ClientForm):
    prefix = "client"

    class Meta:
        model = Client
        fields = ("client_id", "token_endpoint_auth_method", "jwks_uri", "jwks")
        formfield_callback = field_for

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, use_required_attribute=False, **kwargs)
        del self.fields["replace_secret"]
        self.fields["client_id"].help_text = _("Empty it to add the client later.")
        method: Any = self.fields["token_endpoint_auth_method"]
        method.help_text, method.choices = "", [("private_key_jwt", _("With its key, given below"))]
        if config().allow_client_secrets:
            method.choices += [("client_secret_basic", _("With a secret, made now"))]
        else:
            method.widget = forms.HiddenInput()

    def has_provider(self) -> bool:
        return True
