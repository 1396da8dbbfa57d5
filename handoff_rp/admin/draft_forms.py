"""These forms let an operator add a provider by pasting an IdP's token on the admin page "Start from a token".

No form has a field for the token itself, so Django cannot echo the token when it redisplays a form.
"""

import json
from typing import Any

from django import forms
from django.utils.translation import gettext_lazy as _

from handoff_rp.admin.forms import ClientForm, field_for
from handoff_rp.admin.key_field import PublicKeys
from handoff_rp.conf import config
from handoff_rp.internal.provisioning import validation, vendors
from handoff_rp.internal.provisioning.draft import Draft
from handoff_rp.internal.provisioning.warnings import TenantOwners
from handoff_rp.internal.text import digest, identifier
from handoff_rp.internal.trust import mapping
from handoff_rp.models import Client, Provider

# An operator can add a provider by pasting an IdP's token. The form then shows a field for each role and each
# permission in that token. Django rejects a request with more than 1000 fields, so the form shows at most this many
# roles and this many permissions.
_MAX_FIELDS = 100


class SlugForm(forms.Form):
    """The form in which the operator chooses the new provider's slug."""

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
    """A form field for a list of permissions, with spaces or commas between them."""

    def __init__(self, label: Any) -> None:
        widget = forms.TextInput({"class": "vTextField", "placeholder": _("nothing"), "spellcheck": "false"})
        super().__init__(label=label, label_suffix="", required=False, widget=widget)

    def clean(self, value: Any) -> Any:
        permissions = super().clean(value).replace(",", " ").split()
        try:
            return validation.PROVIDER["default_perms"](permissions)
        except ValueError as error:
            raise forms.ValidationError(str(error)) from None


class DraftForm(forms.Form):
    """This form lets an operator complete a new provider's settings, after pasting a token from the provider's IdP.

    The form asks which permissions the provider's users get on this site. It also accepts the IdP's public keys or JWKS
    URL, in case discovery cannot find the keys.
    """

    default_perms = _Permissions(_("Everyone"))
    jwks_uri = forms.CharField(
        label=_("Key set URL"),
        required=False,
        help_text=_("For better-auth, it is the issuer followed by /api/auth/jwks."),
        widget=forms.TextInput({"class": "vLargeTextField", "spellcheck": "false"}),
    )
    jwks = PublicKeys(label=_("Or its public keys"), help_text=_("A key set, a PEM public key or a certificate."))

    def __init__(self, draft: Draft, data: Any) -> None:
        """Build the form's fields for ``draft``, which holds the provider settings derived from a pasted token.

        If the operator then changes the token or the slug, those settings can change too. The operator's answers must
        not be applied to settings that the operator has not seen. So the page includes a fingerprint of the settings
        that it shows, and the browser posts that fingerprint back in ``data``. If the posted fingerprint does not match
        ``draft``, the form ignores the posted answers.
        """
        self.fingerprint = digest(json.dumps([draft.entry, draft.roles, draft.perms]))
        was_seen = data.get("seen") == self.fingerprint
        super().__init__(data if was_seen else None)
        self.draft = draft
        roles = [role for role in dict.fromkeys(draft.roles) if identifier(role)]
        # The operator ticks the permissions that the new provider may grant. In that saved list, "*" is a wildcard, so
        # ticking "reports:*" would allow more than the operator intended. A permission that contains "*" therefore gets
        # no checkbox.
        perms = [perm for perm in dict.fromkeys(draft.perms) if mapping.PERMISSION.fullmatch(perm)]
        self.has_more = len(roles) > _MAX_FIELDS or len(perms) > _MAX_FIELDS
        self._role_by_field = {f"role_{number}": role for number, role in enumerate(roles[:_MAX_FIELDS])}
        self._perm_by_field = {f"perm_{number}": perm for number, perm in enumerate(perms[:_MAX_FIELDS])}
        for name, role in self._role_by_field.items():
            self.fields[name] = _Permissions(role)
        for name, perm in self._perm_by_field.items():
            self.fields[name] = forms.BooleanField(label=perm, required=False)

    def roles(self) -> list[forms.BoundField]:
        """Return a text field for each role in the pasted token, where the operator lists that role's permissions."""
        return [self[name] for name in self._role_by_field]

    def perms(self) -> list[forms.BoundField]:
        """Return a checkbox for each permission in the pasted token.

        The operator ticks the permissions that the new provider may grant.
        """
        return [self[name] for name in self._perm_by_field]

    def needs_keys(self) -> bool:
        """Return whether the page should expand the fields for the IdP's keys, ``jwks_uri`` and ``jwks``.

        The fields are expanded if either has a value or an error. They are also expanded if the issuer is not a secure
        URL. Discovery needs a secure URL, so without one the operator must supply the keys.
        """
        if any(self[name].errors or self.data.get(self.add_prefix(name)) for name in ("jwks_uri", "jwks")):
            return True
        issuer = vendors.discovery_issuer(self.draft.entry["issuer"])
        return not config().is_secure_url(issuer)

    def warnings(self) -> list[str]:
        """Return the warnings to show to the operator before the new provider is saved.

        The new provider's slug is also its tenant id. We add a warning if an existing provider already uses that tenant
        id, because the users of both providers would share one tenant.

        We leave out any warning that the IdP's keys cannot be discovered, because the page already asks the operator
        for the keys.
        """
        messages = [warning for warning in self.draft.warnings if "cannot be discovered" not in warning]
        tenant = self.draft.entry["slug"]
        shared = _("%(tenant)s is already a tenant of %(slug)s. With this short name, both partners' people enter it.")
        for slug in TenantOwners().slugs_for(tenant):
            messages.append(shared % {"tenant": tenant, "slug": slug})
        return messages

    def entry(self) -> dict[str, Any]:
        """Return the new provider's settings as a dict: those derived from the pasted token, plus the operator's input.

        The setting ``allowed_perms`` limits which permissions the provider may grant. We fill it with every permission
        that the operator typed or ticked.
        """
        answers = self.cleaned_data
        role_perms = {role: answers[name] for name, role in self._role_by_field.items() if answers[name]}
        ticked_perms = {perm for name, perm in self._perm_by_field.items() if answers[name]}
        allowed_perms = ticked_perms.union(answers["default_perms"], *role_perms.values())
        return {
            **self.draft.entry,
            "role_perms": role_perms,
            "allowed_perms": sorted(allowed_perms),
            "default_perms": answers["default_perms"],
            "jwks_uri": answers["jwks_uri"],
            "jwks": answers["jwks"],
        }


class FirstClientForm(ClientForm):
    """A short form for adding an OAuth client along with a new provider. The operator may skip it."""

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
        method.help_text = ""
        method.choices = [("private_key_jwt", _("With its key, given below"))]
        if config().allow_client_secrets:
            method.choices += [("client_secret_basic", _("With a secret, made now"))]
        else:
            method.widget = forms.HiddenInput()

    def has_provider(self) -> bool:
        return True
