"""The admin's forms for a provider and a client, with the help text of their fields.

Each form converts its fields to a dict, and validates that dict with the same code that validates providers and clients
imported from a JSON file.
"""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from django import forms
from django.db import models
from django.utils.text import capfirst
from django.utils.translation import gettext_lazy as _

from handoff_rp.admin import fields, stale_edits
from handoff_rp.admin.base import ModelForm
from handoff_rp.admin.key_field import PublicKeys
from handoff_rp.internal.provisioning import email_domains, people, validation
from handoff_rp.internal.provisioning.validators import Validator
from handoff_rp.internal.text import UNPRINTABLE, digest, quoted
from handoff_rp.internal.trust import clients, discovery, fetch, mapping
from handoff_rp.internal.trust.frozen import FrozenProvider
from handoff_rp.models import Client

# The provider form shows each key of the JSON field ``Provider.claims`` as a separate form field. This maps each key,
# such as "subject", to the name of its form field, such as "claim_subject".
CLAIM_FIELDS: Mapping[str, str] = {name: f"claim_{name}" for name in mapping.DEFAULTS}
_MAX_REMARKS = 10
# These JSON columns need a special form field. Any other JSON column uses ``fields.Pairs`` if it holds an object, or
# ``fields.Lines`` if it holds a list.
_JSON_FIELDS: Mapping[str, type[forms.Field]] = {
    "jwks": PublicKeys,
    "denied_subjects": fields.Identifiers,
    "denied_tenants": fields.Identifiers,
    "required_claims": fields.ExactValues,
    "role_perms": fields.WordLists,
    "sign_in": fields.Sequences,
    "resource_server": fields.FlagOrText,
}
# Django renders a field's help text as HTML without escaping it, so these texts must never include untrusted input.
_HELP: Mapping[str, Any] = {
    "provider.slug": _("A short name, such as <code>acme</code>. It begins each subject, and cannot be changed later."),
    "provider.enabled": _("Disabling a provider ends its sessions."),
    "provider.issuer": _(
        "The <code>iss</code> of its tokens. Saving finds its keys by discovery, unless you give them. Changing it, or "
        "the subject claim, ends the provider's sessions and makes its identities unconfirmed."
    ),
    "provider.jwks_uri": _("Leave it empty to have it found from the issuer."),
    "provider.jwks": _(
        "In place of a URL: a key set, a PEM public key or a certificate. To replace a key, add the new one now, and "
        "remove the old one once the partner has switched."
    ),
    "provider.audience": _("The <code>aud</code> of its tokens. If empty, a token that has one is refused."),
    "provider.required_scope": _("One scope, looked for in <code>scope</code> or <code>scp</code>."),
    "provider.required_claims": _(
        "One on each line, as <code>azp = acme-portal</code>. <code>true</code> and <code>1</code> are not strings; "
        '<code>"true"</code> and <code>"1"</code> are.'
    ),
    "provider.attributes": _(
        "Further values for the site, one on each line: our name, then a claim, as <code>region = org.region</code>."
    ),
    "provider.tenants": _("One on each line: the value in the token, then our tenant id, as <code>t-42 = acme</code>."),
    "provider.fixed_tenant": _("Our tenant id for everyone, whatever the token says."),
    "provider.any_tenant": _("Accept each value, as the tenant <code>slug:value</code>."),
    "provider.allowed_perms": _(
        "The most that this partner may grant, one on each line, as <code>reports:*</code>. Others are dropped."
    ),
    "provider.role_perms": _("One role on each line, as <code>Report Readers = reports:read reports:export</code>."),
    "provider.default_perms": _("What everyone gets, one on each line."),
    "provider.denied_tenants": _("Our tenant ids, one on each line. Adding one ends its sessions."),
    "provider.denied_subjects": _(
        "One on each line: a subject, or a person or address as Sessions shows them. Adding one ends their sessions."
    ),
    "provider.email_domains": _(
        "One on each line: a domain, then our tenant id, as <code>acme.example = acme</code>. That tenant's people "
        "take over the existing accounts that have their verified addresses."
    ),
    "provider.allow_staff": _("Let this partner sign in staff and superusers who are linked to it."),
    "provider.launch_url": _("The partner's page that starts a handoff, for sign-ins that begin at this site."),
    "provider.require_browser_binding": _("A link works only in the browser that began the sign-in here."),
    "provider.frame_ancestors": _("Origins that may show this site in a frame, one on each line."),
    "provider.allow_delegation": _("Accept tokens in which one person acts for another."),
    "provider.logout_audience": _("The <code>aud</code> of its logout tokens. If empty: the audience, or our issuer."),
    "provider.events_issuer": _("If its security events have another <code>iss</code> than its tokens."),
    "provider.events_jwks_uri": _("If it signs its security events with other keys than its tokens."),
    "client.client_id": _("It cannot be changed later."),
    "client.enabled": _("Disabling a client ends its sessions."),
    "client.token_endpoint_auth_method": _("For <code>client_secret_basic</code>, saving shows a new secret once."),
    "client.jwks": _("In place of a URL: the client's own key set, PEM public key or certificate."),
    "client.scope": _("With spaces between them. If empty, a provider's client has <code>handoff</code>."),
    "client.rate": _("Such as <code>600/m</code>. If empty, the site's rate applies."),
    "client.strict_audience": _("Its assertions must name our issuer, not an endpoint's URL."),
    "provider.acr_values": _(
        "One on each line: the <code>acr</code> in the token, then ours, as <code>2 = mfa</code>."
    ),
    "client.grant_types": _("One on each line. If empty, they follow from the provider and the redirect URIs."),
    "client.redirect_uris": _("One on each line. They are matched exactly."),
    "client.tls_client_auth_subject_dn": _("For <code>tls_client_auth</code>, fill in this or one of the next four."),
    "client.resource_server": _("The audience whose tokens it may introspect, or <code>true</code> for this site's."),
    "client.first_party": _("The site's own app, which may take passwords and start browser sessions."),
    "client.sign_in": _("One allowed sequence on each line, as <code>password otp</code>."),
    "replace_secret": _("For <code>client_secret_basic</code>. The old secret stops working."),
}


def field_for(column: "models.Field[Any, Any]") -> forms.Field | None:
    """Return the form field for a model field of Provider or Client.

    The form field is chosen by the model field's type, so a new model field needs no code here.
    """
    help_text = _HELP.get(f"{column.model._meta.model_name}.{column.name}", column.help_text)
    options: dict[str, Any] = {"label": capfirst(column.verbose_name), "help_text": help_text}
    if isinstance(column, models.JSONField):
        if column.name in _JSON_FIELDS:
            return _JSON_FIELDS[column.name](**options)
        if column.default is dict:
            return fields.Pairs(**options)
        return fields.Lines(**options)
    if column.name == "token_endpoint_auth_method":
        choices = [(method, method) for method in validation.AUTH_METHODS]
        return forms.ChoiceField(choices=choices, initial=column.default, **options)
    if isinstance(column, models.TextField):
        options["widget"] = forms.TextInput({"class": "vLargeTextField", "spellcheck": "false"})
    elif isinstance(column, models.CharField):
        options["widget"] = forms.TextInput({"class": "vTextField"})
    return column.formfield(**options)


def add_problems(form: forms.BaseForm, error: validation.Invalid) -> None:
    """Add the messages of a ``validation.Invalid`` exception to the form as errors.

    Each message is about one field. If the form lacks that field, the message becomes a non-field error.
    """
    for member, problem in error.problems.items():
        if member in form.fields:
            form.add_error(member, problem)
        else:
            form.add_error(None, f"{member}: {problem}")


def _stand_in(field: fields.Lines, stored: Any) -> forms.Field:
    """Return the field to show in place of one whose stored value is too large for the form."""
    if isinstance(field, fields.Identifiers):
        return fields.MoreIdentifiers(field, stored)
    return fields.TooLarge(field, len(stored))


class EntryForm(ModelForm):
    """The base class of the provider and client forms. It validates their data by the same rules as a JSON import."""

    # A subclass lists here the fields that cannot be edited once the row is saved, such as a provider's slug. Existing
    # tokens, sessions and identities refer to the values of those fields.
    permanent_fields: tuple[str, ...] = ()
    # If saving the form generated a client secret, this holds the secret so that the admin can show it once.
    new_secret = ""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name in self.fields.keys() & self.permanent_fields:
            self.fields[name].disabled = not self.instance._state.adding
        # These are messages for the operator, which the admin shows as warnings once the form has been saved.
        self.remarks: list[str] = []
        # The hidden input by which we will recognize a stale edit, as its name and value. A new row needs none.
        self.as_shown: tuple[str, str] | None = None
        self._conflicts: dict[str | None, str] = {}
        self.set_up_fields()
        for field in self.fields.values():
            # After its Back button, a browser would put the old values into a freshly loaded page. We would take those
            # for the operator's edits, and so undo whatever others have saved since.
            field.widget.attrs["autocomplete"] = "off"
        if not self.instance._state.adding:
            self._watch_for_stale_edits()

    def set_up_fields(self) -> None:
        """Fit the fields to the stored row."""
        for name, field in self.fields.items():
            stored: Any = getattr(self.instance, name, None)
            if isinstance(field, PublicKeys):
                field.set_stored(stored)
            elif isinstance(field, fields.Lines) and self._is_too_large(name, field, stored):
                self.fields[name] = _stand_in(field, stored)

    def _is_too_large(self, name: str, field: fields.Lines, stored: Any) -> bool:
        """Return whether to leave a stored value out of the form. One that has been submitted is never left out."""
        was_submitted = self.add_prefix(name) in self.data
        return not was_submitted and len(field.prepare_value(stored)) > fields.TooLarge.LIMIT

    def _watch_for_stale_edits(self) -> None:
        """Prepare this form's hidden input. If the form is bound, bring its data up to date with the stored row."""
        row = self.instance
        name = row.client_id if isinstance(row, Client) else row.slug
        current = stale_edits.describe(self, name, getattr(row, "secret_digest", ""))
        self.as_shown = self.add_prefix(stale_edits.INPUT_NAME), current.dump()
        try:
            shown = stale_edits.read(self.data, self.prefix)
        except ValueError:
            # The page that we send back has the same outdated values, so it must be refused too.
            self.as_shown = self.as_shown[0], "damaged"
            self._conflicts[None] = str(_("We cannot tell whether someone else has saved this page. Open it again."))
            return
        if shown is None:
            return
        for field_name, stored_text in stale_edits.rebase(self, shown).items():
            member = "claims" if field_name in CLAIM_FIELDS.values() else field_name
            self._conflicts[field_name] = stale_edits.conflict_message(row, member, stored_text, shown.at)
        has_newer_secret = shown.digests.get("client_secret") != current.digests["client_secret"]
        if has_newer_secret and "replace_secret" in self.changed_data:
            self._conflicts["replace_secret"] = stale_edits.conflict_message(row, "client_secret", "", shown.at)

    def validated_members(self) -> dict[str, Any]:
        """Return the validated field values of the provider or client as a dict, or raise ``validation.Invalid``."""
        raise NotImplementedError

    def entry(self, members: Mapping[str, Validator]) -> dict[str, Any]:
        """Return the form's data as a dict, in the format that the JSON import uses for one provider or client.

        The keys of ``members`` name the model fields to include. If the form does not show one of those fields, that
        field's value comes from the model instance.
        """
        return {name: self.cleaned_data.get(name, getattr(self.instance, name, None)) for name in members}

    def clean(self) -> dict[str, Any]:
        """Validate the whole provider or client, and copy the validated values to the model instance."""
        # Django checks that a provider's slug is unique only if ModelForm's own ``clean`` has been called.
        super().clean()
        for name, message in self._conflicts.items():
            self.add_error(name, message)
        if self.errors:
            return self.cleaned_data
        try:
            values = self.validated_members()
        except validation.Invalid as error:
            add_problems(self, error)
            return self.cleaned_data
        for member, value in values.items():
            setattr(self.instance, member, value)
        return self.cleaned_data | values


def _claim_field(name: str, label: Any) -> forms.CharField:
    """Return a form field in which the operator names the claim that holds one value, such as the person's subject.

    The field's placeholder shows the claim that we read if the operator leaves the field empty.
    """
    widget = forms.TextInput({"class": "vTextField", "placeholder": mapping.DEFAULTS[name]})
    return forms.CharField(label=label, required=False, widget=widget)


class NeedsDiscovery(Exception):
    """Raised when the provider form cannot finish validating until the IdP's discovery document has been fetched.

    The admin view catches this, fetches the document outside the database transaction, and processes the form again.
    """

    def __init__(self, issuer: str) -> None:
        super().__init__(issuer)
        self.issuer = issuer


@dataclass(frozen=True)
class Discovered:
    """The discovery document that the admin view has fetched for an issuer, or the error if the fetch failed."""

    issuer: str
    result: discovery.Metadata | fetch.FetchError


class ProviderForm(EntryForm):
    """The admin form for a provider.

    If the operator enters neither public keys nor a JWKS URL, the form takes the URL from the IdP's discovery document.
    """

    permanent_fields = ("slug",)
    # The form never fetches the IdP's discovery document itself. It raises ``NeedsDiscovery``, and the admin view does
    # the fetching. The view then sets this attribute.
    discovered: Discovered | None = None
    claim_subject = _claim_field("subject", _("Subject claim"))
    claim_tenant = _claim_field("tenant", _("Tenant claim"))
    claim_perms = _claim_field("perms", _("Permissions claim"))
    claim_roles = _claim_field("roles", _("Roles claim"))
    claim_email = _claim_field("email", _("E-mail claim"))
    claim_name = _claim_field("name", _("Name claim"))

    def set_up_fields(self) -> None:
        super().set_up_fields()
        places = self.initial.get("claims", self.instance.claims)
        initial_places = {field_name: places.get(name, "") for name, field_name in CLAIM_FIELDS.items()}
        self.initial = {**self.initial, **initial_places}

    def clean_denied_subjects(self) -> list[str]:
        """Turn each new entry that was copied from the list of sessions into its person's subject."""
        entries: list[str] = self.cleaned_data["denied_subjects"]
        if self.instance._state.adding:
            return entries
        already_denied = set(self.instance.denied_subjects)
        new_entries = [text for text in entries if text not in already_denied and not UNPRINTABLE.search(text)]
        meant = people.subjects_meant(self.instance.slug, new_entries)
        for text, subjects in meant.items():
            if len(subjects) > 1:
                problem = _("Several people have the address %(address)s. Enter the subjects to deny: %(subjects)s.")
                raise forms.ValidationError(problem, params={"address": quoted(text), "subjects": quoted(subjects)})
        read_as = {}
        for text, subjects in meant.items():
            # An entry whose only fault is white space stays as it is. ``validation`` denies both its spellings.
            if subjects and subjects[0] not in (text, text.strip()):
                read_as[text] = subjects[0]
        self._remark_on_denials(meant, read_as)
        return [read_as.get(text, text) for text in entries]

    def _remark_on_denials(self, meant: dict[str, list[str]], read_as: dict[str, str]) -> None:
        """Tell the operator which of the new denials we have read as someone's subject, and which match nobody."""
        for text, subject in list(read_as.items())[:_MAX_REMARKS]:
            remark = _("In denied_subjects, %(entry)s was read as the subject %(subject)s.")
            self.remarks.append(remark % {"entry": quoted(text), "subject": quoted(subject)})
        # ``warnings.about_change`` reports an unknown address, for an import as well.
        unknown = [text for text, found in meant.items() if not found and "@" not in text]
        if unknown:
            self.remarks.append(_("%s in denied_subjects matches nobody who has signed in.") % quoted(unknown))

    def validated_members(self) -> dict[str, Any]:
        entry = self.entry(validation.PROVIDER)
        entry["claims"] = {}
        for name, field_name in CLAIM_FIELDS.items():
            if self.cleaned_data[field_name]:
                entry["claims"][name] = self.cleaned_data[field_name]
        values = validation.clean_provider(entry)
        conflicts = email_domains.conflicts([FrozenProvider(**values)])
        if conflicts:
            [problem] = conflicts.values()
            raise validation.Invalid({"email_domains": problem})
        if values["jwks_uri"] or values["jwks"]:
            return values
        # A provider imported from a JSON file may have neither ``jwks`` nor ``jwks_uri``, and find its keys by
        # discovery at run time. Saving that provider in the admin should leave both fields empty. So we fill in
        # ``jwks_uri`` only if the operator has edited ``issuer``, ``jwks`` or ``jwks_uri``.
        if {"issuer", "jwks_uri", "jwks"}.isdisjoint(self.changed_data):
            return values
        return self._with_discovered_keys(values)

    def _with_discovered_keys(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the provider's field values, with ``issuer`` and ``jwks_uri`` taken from the IdP's discovery document.

        Raise ``NeedsDiscovery`` if that document has not been fetched yet.
        """
        if self.discovered is None:
            raise NeedsDiscovery(values["issuer"])
        if self.discovered.issuer != values["issuer"]:
            raise validation.Invalid(
                {"issuer": str(_("Someone has just changed the issuer. Check it, and save again."))}
            )
        metadata = self.discovered.result
        if isinstance(metadata, fetch.FetchError):
            problem = _("Discovery failed: %s. Correct the issuer, or give the key set URL or the public keys.")
            raise validation.Invalid({"issuer": problem % metadata})
        issuer = metadata.access_token_issuer or metadata.issuer
        values = validation.clean_provider(values | {"issuer": issuer, "jwks_uri": metadata.jwks_uri})
        if not metadata.access_token_issuer:
            self._confirm_switch_from_stored_keys(values["jwks_uri"])
            return values
        # This IdP's discovery document says that its access tokens have a different issuer from the IdP itself. We
        # cannot verify that second issuer, so the operator must confirm it. We put it in the form's ``issuer`` field
        # and redisplay the form without saving.
        self._fill_in(issuer=values["issuer"], jwks_uri=values["jwks_uri"])
        offer = _(
            "This IdP issues access tokens under another name, which is now filled in. Save again to accept it. "
            "If the partner sends ID tokens, put back %r."
        )
        raise validation.Invalid({"issuer": offer % metadata.issuer})

    def _confirm_switch_from_stored_keys(self, jwks_uri: str) -> None:
        """Have the operator confirm the discovered URL, if it takes the place of stored keys that they have removed.

        The operator may have meant to withdraw a key, and the IdP may still be publishing it.
        """
        if self.instance._state.adding or not self.instance.jwks:
            return
        self._fill_in(jwks_uri=jwks_uri)
        offer = _(
            "No stored key is left, so we have filled in the URL that the IdP publishes. Save again to trust every key "
            "there, which may include one that you have removed. Otherwise empty this, and add a key."
        )
        raise validation.Invalid({"jwks_uri": str(offer)})

    def _fill_in(self, **values: str) -> None:
        """Overwrite the submitted data of the named fields, so that the redisplayed form shows the new values."""
        submitted: Any = self.data
        data = submitted.copy()
        for name, value in values.items():
            data[self.add_prefix(name)] = value
        self.data = data


class ClientForm(EntryForm):
    """The admin form for an OAuth client. The form generates any client secret, so an operator never types a secret."""

    permanent_fields = ("client_id",)
    replace_secret = forms.BooleanField(
        label=_("Replace the secret"), required=False, help_text=_HELP["replace_secret"]
    )

    def has_provider(self) -> bool:
        """Return whether the client will belong to a provider once it is saved."""
        return self.cleaned_data.get("provider", self.instance.provider_id) is not None

    def validated_members(self) -> dict[str, Any]:
        entry = self.entry(validation.CLIENT)
        values = validation.clean_client(entry, has_provider=self.has_provider(), has_secret=True)
        other_clients = Client.objects.exclude(pk=self.instance.pk)
        if other_clients.filter(key=digest(values["client_id"])).exists():
            raise validation.Invalid({"client_id": str(_("A client with this id exists already."))})
        del values["client_secret"]
        return values

    def save(self, commit: bool = True) -> Any:
        """Save the client, and generate a client secret if necessary.

        A client that authenticates with a secret gets a new secret if none is stored yet, or if the operator ticked
        ``replace_secret``.
        """
        secret = ""
        if self.cleaned_data.get("replace_secret") or not self.instance.secret_digest:
            secret = secrets.token_urlsafe(32)
        clients.assign_secret(self.instance, secret)
        uses_secret = bool(self.instance.secret_digest)
        self.new_secret = secret if uses_secret else ""
        return super().save(commit)
