"""This module implements the admin page "Start from a token", where an operator adds a provider.

The operator pastes a token from the provider's IdP and submits the page twice. After the first POST, we propose
provider settings from the token's claims. After the second POST, we verify the token's signature and save the provider.
The token is never stored, so both requests must include it.
"""

import re
from typing import Any

from django.db import IntegrityError
from django.http import HttpRequest, QueryDict
from django.utils.translation import gettext as _

from handoff_rp.admin.base import ModelAdmin
from handoff_rp.admin.draft_forms import DraftForm, FirstClientForm, SlugForm
from handoff_rp.admin.forms import add_problems
from handoff_rp.conf import profile
from handoff_rp.errors import Unavailable
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.jose.keys import PublicKey
from handoff_rp.internal.jose.tokens import BadToken, Token
from handoff_rp.internal.provisioning import draft, pasted, validation, vendors, warnings
from handoff_rp.internal.trust import discovery, fetch, keysets, mapping
from handoff_rp.models import Provider
from handoff_rp.models.changes import changing_trust

# A JWT begins with "eyJ". This pattern detects a JWT in a submitted form value, but ignores those three letters inside
# a word such as "publickeyJson".
_PART_OF_A_TOKEN = re.compile(r"(?<![Kk])eyJ[\w-]{8,}\.|^\W*(Bearer )?eyJ")


def context(request: HttpRequest, model_admin: ModelAdmin, *, with_client: bool) -> dict[str, Any]:
    """Handle a request for the admin page "Start from a token", and return the page's template context.

    The operator pastes an IdP's token, and the page proposes provider settings from that token. When the operator
    confirms the settings, save them as a new provider. ``with_client`` says whether the operator may also add the
    provider's first client.
    """
    if request.method != "POST":
        return {"naming": SlugForm()}
    pasted_text = request.POST.get("token", "")
    data = _without_tokens(request.POST)
    slug_form = SlugForm(data)
    page: dict[str, Any] = {"naming": slug_form}
    if not slug_form.is_valid():
        return page
    try:
        proposed = draft.from_text(pasted_text, slug_form.cleaned_data["slug"])
    except BadToken as error:
        return page | {"problem": _("The token %s.") % error}
    draft_form = DraftForm(proposed, data)
    client_form = _client_form(draft_form, data, with_client=with_client)
    page["draft"] = proposed
    page["form"] = draft_form
    page["client"] = client_form if with_client else None
    if not draft_form.is_bound:
        return page | {"changed": "seen" in data}
    other_fields_with_a_token = request.POST.keys() - data.keys() - {"token"}
    if other_fields_with_a_token:
        return page | {"problem": _("A token was pasted into another field, which is now empty.")}
    if draft_form.is_valid() and not client_form.errors:
        token = tokens.parse(pasted.token_in(pasted_text))
        try:
            provider = _new_provider(draft_form.entry())
            key = _verify_signature(token, provider)
            _save(request, model_admin, provider, client_form)
        except validation.Invalid as error:
            add_problems(draft_form, error)
        else:
            return _success_context(provider, client_form, token, key)
    return page | {"problem": _("Nothing was added. Correct the errors below.")}


def _without_tokens(posted: QueryDict) -> QueryDict:
    """Return the POST data without any field whose value looks like a JWT.

    An operator may paste a token into the wrong field. A Django form redisplays the submitted values, so the token
    would appear on the page unless we dropped that field.
    """
    data = QueryDict(mutable=True)
    for name, value in posted.items():
        if not _PART_OF_A_TOKEN.search(str(value)):
            data[name] = str(value)
    return data


def _client_form(draft_form: DraftForm, data: QueryDict, *, with_client: bool) -> FirstClientForm:
    """Return the form with which the operator can add an OAuth client along with a new provider.

    Adding a client is optional. The form is bound to ``data`` only if the operator has confirmed the provider's
    settings, has entered a client id, and has permission to add clients (``with_client``).
    """
    if not draft_form.is_bound:
        slug = draft_form.draft.entry["slug"]
        return FirstClientForm(initial={"client_id": f"{slug}-backend"})
    if with_client and data.get("client-client_id", "").strip():
        return FirstClientForm(data)
    return FirstClientForm()


def _new_provider(entry: dict[str, Any]) -> Provider:
    """Validate a dict of provider settings, and return an unsaved Provider, or raise ``validation.Invalid``.

    If the dict has neither ``jwks`` nor ``jwks_uri``, take ``jwks_uri`` from the IdP's discovery document.
    """
    if not entry["jwks_uri"] and not entry["jwks"]:
        issuer = vendors.discovery_issuer(entry["issuer"])
        try:
            metadata = discovery.discover(issuer, fetch.deadline(), exact=False)
        except fetch.FetchError as error:
            problem = _("Discovery failed: %s. Ask the partner for its IdP's key set URL or public keys.")
            raise validation.Invalid({"jwks_uri": problem % error}) from None
        entry = entry | {"jwks_uri": metadata.jwks_uri}
    return Provider(**validation.clean_provider(entry))


def _verify_signature(token: Token, provider: Provider) -> PublicKey:
    """Verify the sample token that the operator pasted against the new provider's keys, and return the matching key.

    Raise ``validation.Invalid`` if the signature cannot be verified. The claims are not checked here, because they were
    checked when we derived the provider's settings from them. An expired token is good enough for setting up a
    provider.
    """
    location = keysets.location(provider)
    try:
        key_set = location.download() if location else keysets.known_keys(provider)
        return tokens.verify(token, key_set.keys, key_set.skipped, algorithms=profile().algorithms)
    except fetch.FetchError as error:
        problem = _("The keys cannot be fetched: %s.") % error
    except Unavailable:
        problem = _("No answer yet, or too many fetches are under way. Try again.")
    except BadToken as error:
        problem = _("The signature is not verified: the token %s. Ask for a new token, or give other keys.") % error
    field_name = "jwks_uri" if location else "jwks"
    raise validation.Invalid({field_name: problem})


def _save(request: HttpRequest, model_admin: ModelAdmin, provider: Provider, client_form: FirstClientForm) -> None:
    """Save the provider and, if its form is bound, the client in one transaction. Log each in the admin's history."""
    try:
        with changing_trust():
            provider.save()
            model_admin.log_addition(request, provider, [{"added": {}}])
            if client_form.is_bound:
                client_form.instance.provider = provider
                client = client_form.save()
                model_admin.log_addition(request, client, [{"added": {}}])
    except IntegrityError:
        raise validation.Invalid({"slug": _("Someone has just taken this name or the client id.")}) from None


def _success_context(provider: Provider, client_form: FirstClientForm, token: Token, key: PublicKey) -> dict[str, Any]:
    """Return the template context for the page that tells the operator that the provider was added.

    The page also shows the subject, tenant and permissions that the pasted token would get through the new provider.
    """
    return {
        "added": provider,
        "key": key,
        "client": client_form if client_form.is_bound else None,
        "warnings": warnings.about(provider),
        "subject": f"{provider.slug}:{mapping.subject(token.claims, provider)}",
        "tenant": mapping.tenant(token.claims, provider),
        "granted": mapping.perms(token.claims, provider),
    }
