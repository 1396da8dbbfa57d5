"""The provider and client forms. Each builds an entry of the provider file, and validates it as an import does."""

import secrets
from typing import Any

from django import forms
from django.db import models
from django.utils.text import capfirst
from django.utils.translation import gettext_lazy as _

from handoff_rp.admin import fields
from handoff_rp.admin.base import InlineFormSet, ModelForm
from handoff_rp.admin.help import HELP
from handoff_rp.internal.provisioning import validation
from handoff_rp.internal.provisioning.validators import Validator
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust import clients, discovery, fetch, mapping
from handoff_rp.models import Client

CLAIM_FIELDS = {what: f"claim_{what}" for what in mapping.DEFAULTS}
_JSON_FIELDS = {
    "jwks": fields.PublicKeys,
    "denied_subjects": fields.Identifiers,
    "denied_tenants": fields.Identifiers,
    "required_claims": fields.ExactValues,
    "role_perms": fields.WordLists,
    "sign_in": fields.Sequences,
    "resource_server": fields.FlagOrText,
}


def field_for(column: "models.Field[Any, Any]") -> forms.Field | None:
    """The form field of a member. It follows from the column, so a new member needs no code here."""
    help_text = HELP.get(f"{column.model._meta.model_name}.{column.name}", column.help_text)
    options: dict[str, Any] = {"label": capfirst(column.verbose_name), "help_text": help_text}
    if isinstance(column, models.JSONField):
        return _JSON_FIELDS.get(column.name, fields.Pairs if column.default is dict else fields.Lines)(**options)
    if column.name == "token_endpoint_auth_method":
        choices = [(method, method) for method in validation.AUTH_METHODS]
        return forms.ChoiceField(choices=choices, initial=column.default, **options)
    if isinstance(column, models.TextField):
        options["widget"] = forms.TextInput({"class": "vLargeTextField", "spellcheck": "false"})
    elif isinstance(column, models.CharField):
        options["widget"] = forms.TextInput({"class": "vTextField"})
    return column.formfield(**options)


class EntryForm(ModelForm):
    # Tokens, sessions and identities carry these, so they cannot change once saved.
    permanent: tuple[str, ...] = ()
    new_secret = ""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name in self.fields.keys() & self.permanent:
            self.fields[name].disabled = not self.instance._state.adding

    def read_entry(self) -> dict[str, Any]:
        """Return the validated members, or raise ``validation.Invalid``."""
        raise NotImplementedError

    def entry(self, members: dict[str, Validator]) -> dict[str, Any]:
        """A member that is not on the page keeps its value."""
        return {name: self.cleaned_data.get(name, getattr(self.instance, name, None)) for name in members}

    def clean(self) -> dict[str, Any]:
        super().clean()  # turns on the check that the slug is unique
        if self.errors:
            return self.cleaned_data
        try:
            values = self.read_entry()
        except validation.Invalid as error:
            for member, problem in error.problems.items():
                if member in self.fields:
                    self.add_error(member, problem)
                else:
                    self.add_error(None, f"{member}: {problem}")
            return self.cleaned_data
        for member, value in values.items():
            setattr(self.instance, member, value)
        return self.cleaned_data | values


def _claim(what: str, label: Any) -> forms.CharField:
    widget = forms.TextInput({"class": "vTextField", "placeholder": mapping.DEFAULTS[what]})
    return forms.CharField(label=label, required=False, widget=widget)


class NeedsDiscovery(Exception):
    """Its argument is an issuer. The view fetches its metadata outside the transaction, and tries the form again."""


class ProviderForm(EntryForm):
    permanent = ("slug",)
    discovered: discovery.Metadata | fetch.FetchError | None = None
    claim_subject = _claim("subject", _("Subject claim"))
    claim_tenant = _claim("tenant", _("Tenant claim"))
    claim_perms = _claim("perms", _("Permissions claim"))
    claim_roles = _claim("roles", _("Roles claim"))
    claim_email = _claim("email", _("E-mail claim"))
    claim_name = _claim("name", _("Name claim"))

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        places = self.initial.get("claims", self.instance.claims)
        self.initial = {**self.initial, **{name: places.get(what, "") for what, name in CLAIM_FIELDS.items()}}

    def read_entry(self) -> dict[str, Any]:
        places = {what: self.cleaned_data[name] for what, name in CLAIM_FIELDS.items() if self.cleaned_data[name]}
        values = validation.clean_provider(self.entry(validation.PROVIDER) | {"claims": places})
        # A provider that was imported without keys discovers them at run time. Keep that unless these fields changed.
        if values["jwks_uri"] or values["jwks"] or {"issuer", "jwks_uri", "jwks"}.isdisjoint(self.changed_data):
            return values
        return self._discover(values)

    def _discover(self, values: dict[str, Any]) -> dict[str, Any]:
        if (found := self.discovered) is None:
            raise NeedsDiscovery(values["issuer"])
        if isinstance(found, fetch.FetchError):
            problem = _("Discovery failed: %s. Correct the issuer, or give the key set URL or the public keys.")
            raise validation.Invalid({"issuer": problem % found})
        filled = {"issuer": found.access_token_issuer or found.issuer, "jwks_uri": found.jwks_uri}
        values = validation.clean_provider(values | filled)
        if found.access_token_issuer:
            # Nothing verifies ``access_token_issuer``, so the operator must confirm it before it is trusted.
            data: Any = self.data
            self.data = data = data.copy()
            for name in filled:
                data[self.add_prefix(name)] = values[name]
            offer = _(
                "This IdP issues access tokens under another name, which is now filled in. Save again to accept it. "
                "If the partner sends ID tokens, put back %r."
            )
            raise validation.Invalid({"issuer": offer % found.issuer})
        return values


class ClientForm(EntryForm):
    permanent = ("client_id",)
    replace_secret = forms.BooleanField(label=_("Replace the secret"), required=False, help_text=HELP["replace_secret"])

    def has_provider(self) -> bool:
        return self.cleaned_data.get("provider", self.instance.provider_id) is not None

    def read_entry(self) -> dict[str, Any]:
        entry = self.entry(validation.CLIENT)
        values = validation.clean_client(entry, has_provider=self.has_provider(), has_secret=True)
        if Client.objects.filter(key=digest(values["client_id"])).exclude(pk=self.instance.pk).exists():
            raise validation.Invalid({"client_id": str(_("A client with this id exists already."))})
        del values["client_secret"]
        return values

    def save(self, commit: bool = True) -> Any:
        wanted = self.cleaned_data.get("replace_secret") or not self.instance.secret_digest
        secret = secrets.token_urlsafe(32) if wanted else ""
        clients.assign_secret(self.instance, secret)
        self.new_secret = secret if self.instance.secret_digest else ""
        return super().save(commit)


class ClientFormSet(InlineFormSet):
    def clean(self) -> None:
        super().clean()
        seen = set()
        for form in self.forms:
            if (client_id := form.cleaned_data.get("client_id")) and not form.cleaned_data.get("DELETE"):
                if client_id in seen:
                    form.add_error("client_id", _("Another client on this page has this id."))
                seen.add(client_id)
