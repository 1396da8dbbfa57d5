"""The page "Start from a token". The first post shows a draft; the second checks the signature and saves it."""

import re
from typing import Any

from django.db import IntegrityError
from django.http import HttpRequest, QueryDict
from django.utils.translation import gettext as _

from handoff_rp.admin.base import ModelAdmin
from handoff_rp.admin.draft_forms import DraftForm, FirstClientForm, SlugForm
from handoff_rp.conf import profile
from handoff_rp.errors import Unavailable
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.jose.keys import PublicKey
from handoff_rp.internal.jose.tokens import BadToken, Token
from handoff_rp.internal.provisioning import draft, pasted, validation, vendors, warnings
from handoff_rp.internal.trust import discovery, fetch, keysets, mapping
from handoff_rp.models import Provider
from handoff_rp.models.base import atomic_read_write

# Not the "eyJ" in a name such as "publickeyJson".
_PART_OF_A_TOKEN = re.compile(r"(?<![Kk])eyJ[\w-]{8,}\.|^\W*(Bearer )?eyJ")


def context(request: HttpRequest, admin: ModelAdmin, *, with_client: bool) -> dict[str, Any]:
    if request.method != "POST":
        return {"naming": SlugForm()}
    text, data = request.POST.get("token", ""), QueryDict(mutable=True)
    # A form shows again what was typed into it, so none is given a token that was pasted into the wrong field.
    data.update({name: value for name, value in request.POST.dict().items() if not _PART_OF_A_TOKEN.search(value)})
    naming = SlugForm(data)
    page: dict[str, Any] = {"naming": naming}
    if not naming.is_valid():
        return page
    try:
        proposed = draft.from_text(text, naming.cleaned_data["slug"])
    except BadToken as error:
        return page | {"problem": _("The token %s.") % error}
    form = DraftForm(proposed, data)
    wants_client = form.is_bound and with_client and data.get("client-client_id", "").strip()
    initial = {} if form.is_bound else {"client_id": f"{proposed.entry['slug']}-backend"}
    client = FirstClientForm(data if wants_client else None, initial=initial)
    page |= {"draft": proposed, "form": form, "client": with_client and client}
    if not form.is_bound:
        return page | {"changed": "seen" in data}
    if request.POST.keys() - data.keys() - {"token"}:
        return page | {"problem": _("A token was pasted into another field, which is now empty.")}
    if not form.is_valid() or client.errors:
        return page | {"problem": _("Nothing was added. Correct the errors below.")}
    token = tokens.parse(pasted.token_in(text))
    try:
        provider = _provider(form.entry())
        key = _verify(token, provider)
        _save(request, admin, provider, client)
    except validation.Invalid as error:
        form.refuse(error)
        return page | {"problem": _("Nothing was added. Correct the errors below.")}
    return {
        "added": provider,
        "key": key,
        "client": client.is_bound and client,
        "warnings": warnings.about(provider),
        "subject": f"{provider.slug}:{mapping.subject(token.claims, provider)}",
        "tenant": mapping.tenant(token.claims, provider),
        "granted": mapping.perms(token.claims, provider),
    }


def _provider(entry: dict[str, Any]) -> Provider:
    if not entry["jwks_uri"] and not entry["jwks"]:
        try:
            found = discovery.discover(vendors.discovery_issuer(entry["issuer"]), fetch.deadline(), exact=False)
        except fetch.FetchError as error:
            problem = _("Discovery failed: %s. Ask the partner for its IdP's key set URL or public keys.")
            raise validation.Invalid({"jwks_uri": problem % error}) from None
        entry = entry | {"jwks_uri": found.jwks_uri}
    return Provider(**validation.clean_provider(entry))


def _verify(token: Token, provider: Provider) -> PublicKey:
    """Only the signature: the draft has passed the other checks, and an expired token will do."""
    place = keysets.location(provider)
    try:
        held = place.download() if place else keysets.held_keys(provider)
        return tokens.verify(token, held.keys, held.skipped, algorithms=profile().algorithms)
    except fetch.FetchError as error:
        problem = _("The keys cannot be fetched: %s.") % error
    except Unavailable:
        problem = _("No answer yet, or too many fetches are under way. Try again.")
    except BadToken as error:
        problem = _("The signature is not verified: the token %s. Ask for a new token, or give other keys.") % error
    raise validation.Invalid({"jwks_uri" if place else "jwks": problem})


def _save(request: HttpRequest, admin: ModelAdmin, provider: Provider, client: FirstClientForm) -> None:
    try:
        with atomic_read_write(Provider):
            provider.save()
            admin.log_addition(request, provider, [{"added": {}}])
            if client.is_bound:
                client.instance.provider = provider
                admin.log_addition(request, client.save(), [{"added": {}}])
    except IntegrityError:
        raise validation.Invalid({"slug": _("Someone has just taken this name or the client id.")}) from None
