"""Proposing a provider from one of its tokens. Nothing is verified, fetched or granted."""

import time
from dataclasses import dataclass, field
from typing import Any

from handoff_rp.conf import config
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.jose.tokens import BadToken, Token
from handoff_rp.internal.oauth import subject_tokens
from handoff_rp.internal.provisioning import claim_search, organizations, pasted, validation, vendors, warnings
from handoff_rp.internal.provisioning.organizations import Organization
from handoff_rp.internal.text import identifier, origin, quoted
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.trust.frozen import FrozenProvider
from handoff_rp.internal.trust.schema import HANDOFF

_APPLICATIONS = ("azp", "client_id", "cid", "appid", "clientId", "applicationId")
_SUBJECTS = ("user_id", "userId", "uid", "oid", "id", "user_uuid")
_NOWHERE = "`null`"


@dataclass(frozen=True)
class Proposal:
    what: str
    # The claim or expression, and what this token has there. Either may be empty.
    place: str
    value: str
    reason: str


@dataclass
class Draft:
    vendor: str
    # An entry of the provider file, with no keys and no client.
    entry: dict[str, Any]
    proposals: list[Proposal] = field(default_factory=list)
    # What the token holds, for the operator to map.
    roles: list[str] = field(default_factory=list)
    perms: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def explain(self, what: str, place: str, value: object, reason: str) -> None:
        self.proposals.append(Proposal(what, place, "" if value is None else quoted(value), reason))

    def map(self, what: str, place: str, value: object, reason: str) -> None:
        if place != mapping.DEFAULTS[what] or what == "roles":
            self.entry.setdefault("claims", {})[what] = place
        self.explain(what, place, value, reason)

    def require(self, what: str, claim: str, value: object, reason: str) -> None:
        self.entry.setdefault("required_claims", {})[claim] = value
        self.explain(what, claim, value, reason)


def from_text(text: str, slug: str) -> Draft:
    """Raises BadToken if no safe provider follows from the token, and ValueError for a bad slug."""
    slug, token = validation.PROVIDER["slug"](slug), tokens.parse(pasted.token_in(text))
    _check_usable(token)
    vendor = vendors.recognize(token.claims)
    draft = Draft(vendor.name, {"slug": slug, "issuer": token.claims["iss"]})
    draft.explain("issuer", "iss", token.claims["iss"], "Check that this is the partner's IdP: we will trust its keys.")
    levels = organizations.find(token.claims, slug, vendor.keyed_claim)
    _gate(draft, token, vendor, levels[0] if levels else None)
    _subject(draft, token.claims, vendor)
    _tenant(draft, token.claims, levels)
    _rights(draft, token.claims)
    _profile(draft, token.claims)
    _check_admits(draft, token)
    return draft


def _check_usable(token: Token) -> None:
    claims = token.claims
    subject_tokens.kind(token, FrozenProvider())
    if not isinstance(claims.get("iss"), str) or not identifier(claims["iss"]):
        raise BadToken("has no iss claim, which names its IdP")
    if tokens.timestamp(claims.get("exp")) is None:
        raise BadToken(str(tokens.time_problem(claims, "exp", time.time(), 0)))
    if "act" in claims:
        raise BadToken("is one in which someone acts for another person; paste a person's own")
    if vendors.is_anonymous(claims):
        raise BadToken("is an anonymous visitor's; paste one from a person's sign-in")
    if claims.get("drn") == "DSR":
        raise BadToken("is Descope's refresh token; paste the session token")
    is_the_client = claims.get("sub") in [claims[name] for name in _APPLICATIONS if name in claims]
    if is_the_client or claims.get("idtyp") == "app" or str(claims.get("sub")).endswith("@clients"):
        raise BadToken("is an application's own, and names no person; paste one from a person's sign-in")


def _gate(draft: Draft, token: Token, vendor: vendors.Vendor, organization: Organization | None) -> None:
    claims, scopes = token.claims, [each for each in subject_tokens.scopes_of(token) if isinstance(each, str)]
    application = next((name for name in _APPLICATIONS if identifier(claims.get(name))), None)

    def is_shared(audience: str) -> bool:
        return warnings.is_shared_audience(audience, claims["iss"]) or audience in scopes

    def rank(audience: str) -> tuple[bool, bool, bool]:
        is_ours = audience in config().audiences or origin(audience) == config().site_url
        return not is_ours, is_shared(audience), audience == claims.get(application or "")

    audience = min((each for each in token.audiences if isinstance(each, str)), key=rank, default="")
    if audience:
        draft.entry["audience"] = audience
        reason = "Other applications' tokens have it too." if is_shared(audience) else "It says what the token is for."
        draft.explain("audience", "aud", audience, reason)
    if scope := next((each for each in scopes if each.replace(":", "/").rpartition("/")[2] == HANDOFF), ""):
        draft.entry["required_scope"] = scope
        draft.explain("scope", "", scope, "The partner asks for it only when it hands someone over.")
    if application:
        draft.require(
            "application", application, claims[application], "Tokens of the IdP's other applications stay out."
        )
    elif (not audience or is_shared(audience)) and organization and identifier(claims.get(organization.place)):
        reason = "The token names no application, so this is the narrowest gate that it supports."
        draft.require("organization", organization.place, claims[organization.place], reason)
    if not draft.entry.keys() & {"audience", "required_scope", "required_claims"}:
        if not organization:
            raise BadToken(
                "has no aud, and names no application or organization, so nothing shows that it is meant for us; "
                "ask the partner for one with this site as its audience"
            )
        draft.require("gate", "iss", claims["iss"], "It has no audience or application, so only the tenant narrows it.")
    for claim in (each for each in vendor.kind if claims.get(each)):
        others = "People with no confirmed address" if claim == "email_verified" else "Other kinds of token"
        draft.require("kind of token", claim, claims[claim], f"{others} stay out.")
    if claims.get("is_anonymous") is False:
        draft.require("kind of token", "is_anonymous", False, "Visitors who have not signed in stay out.")
    elif "firebase" in claims and not claims.get("email_verified"):
        draft.warnings.append("If the partner allows anonymous sign-in, any visitor's token passes too.")


def _subject(draft: Draft, claims: mapping.Claims, vendor: vendors.Vendor) -> None:
    def first(*names: str) -> str | None:
        return next((name for name in names if identifier(claims.get(name)) not in ("", vendors.NO_SUBJECT)), None)

    ids = [name for name in _SUBJECTS if "@" not in str(claims.get(name))]
    if place := first(*vendor.subjects):
        reason = f"It never changes, whereas {vendor.why_not_sub}."
    elif "@" not in str(claims.get("sub")) and (place := first("sub")):
        reason = "It is the IdP's standard id for a person."
    elif place := first(*ids):
        reason = "It looks like an id that never changes, and sub is absent or is an address."
    elif place := first("sub", "upn", "email", "preferred_username", "unique_name"):
        reason = "The token has no better id. A name can be changed or given to someone else, so ask for one."
    else:
        raise BadToken("names no person: it has no sub, and no other id that we know")
    draft.map("subject", place, claims[place], reason)


def _tenant(draft: Draft, claims: mapping.Claims, levels: list[Organization]) -> None:
    slug = draft.entry["slug"]
    is_personal_account = any(vendors.CONSUMERS in level.ids for level in levels)
    if is_personal_account or (not levels and vendors.serves_everyone(claims)):
        raise BadToken(
            "is from an issuer at which anyone can get an account, and names no organization; "
            "paste one of a work account"
        )
    for place in organizations.empty_claims(claims):
        draft.warnings.append(
            f"This token's {quoted(place)} is empty, so people are admitted whatever they have there."
        )
    if not levels:
        draft.entry["fixed_tenant"] = slug
        draft.explain("tenant", "", slug, "The token names no organization, so everyone at this IdP gets this tenant.")
        return
    organization, *others = levels
    place = organization.as_tenant_claim
    for other in others:
        reason = "The token names this too, and people from any other stay out."
        if claims.get(other.place) == other.chosen:
            draft.require("organization", other.place, other.chosen, reason)
        else:  # required_claims can hold only a whole claim at the top of the token
            place = f"{other.as_condition} && ({organization.path if place == organization.place else place})"
            draft.explain("organization", other.place, other.chosen, reason)
    reason = f"Only this organization is admitted, as the tenant {slug}."
    if not_chosen := [each for each in organization.ids if each != organization.chosen]:
        reason += f" The token also names {quoted(not_chosen)}, so check the choice."
    draft.entry["tenants"] = {str(organization.chosen): slug}
    draft.map("tenant", place, organization.chosen, reason)
    if organization.is_display_name:
        draft.warnings.append("The organization is known only by its name. Ask whether another could take that name.")


def _rights(draft: Draft, claims: mapping.Claims) -> None:
    for what, names, seen in (("roles", claim_search.ROLES, draft.roles), ("perms", claim_search.PERMS, draft.perms)):
        places = (
            *organizations.claims_inside(claims, draft.entry.get("tenants", ()), names),
            *claim_search.named(claims, names),
        )
        # Everyone at Supabase has the role "authenticated", which is that of its database.
        lists = filter(None, (claim_search.as_list(each) for each in places if each.value != "authenticated"))
        if found := next((each for each in lists if what == "roles" or _are_texts(each.value)), None):
            seen += map(str, found.value) if what == "roles" else " ".join(found.value).split()
            draft.map(what, found.place, seen, "They grant nothing until you map or allow them.")
        elif what == "perms" and "perms" in claims:
            draft.map(what, _NOWHERE, None, "The claim perms holds something else than permissions.")
    if not draft.roles and ("_claim_names" in claims or "hasgroups" in claims):
        draft.warnings.append("This person has too many groups for a token. Ask the partner to send app roles.")


def _are_texts(values: list[object]) -> bool:
    return all(isinstance(each, str) for each in values)


def _profile(draft: Draft, claims: mapping.Claims) -> None:
    for what, names in (("email", claim_search.EMAIL), ("name", claim_search.NAME)):
        holders = {
            name: value for name, value in claims.items() if not isinstance(value, dict) or name in ("user", "profile")
        }
        values = (
            (found.place, found.value[0] if isinstance(found.value, list) and found.value else found.value)
            for found in claim_search.named(holders, names)
            if not found.place.startswith("urn:")
        )
        fitting = (
            (place, value) for place, value in values if isinstance(value, str) and (what == "name" or "@" in value)
        )
        found = next(fitting, None)
        if (
            what == "name"
            and "name" not in claims
            and _are_texts([claims.get("given_name"), claims.get("family_name")])
        ):
            continue  # those two are read without a mapping, and need no splitting
        if found:
            draft.map(what, *found, "It is for display only, and links no accounts.")
        elif claims.get(what) is not None:
            draft.map(what, _NOWHERE, None, f"The claim {what} holds something else.")


def _check_admits(draft: Draft, token: Token) -> None:
    """A draft that would not import, or would refuse its own token, is no draft."""
    try:
        members = validation.clean_provider(draft.entry | {"jwks": {"keys": []}})
        members["jwks"] = None
        provider = FrozenProvider(**members)
    except validation.Invalid as error:
        raise BadToken(f"has values that a provider cannot hold ({error})") from None
    for check in (subject_tokens.issuer, subject_tokens.audience, subject_tokens.scope, subject_tokens.required_claims):
        check(token, provider)
    for read in (mapping.subject, mapping.tenant, mapping.perms, mapping.profile):
        read(token.claims, provider)
    draft.warnings += warnings.about(provider)
    if not config().is_secure_url(provider.issuer):
        draft.warnings.append("The issuer is no https URL, so its keys cannot be discovered. Give jwks_uri or jwks.")
