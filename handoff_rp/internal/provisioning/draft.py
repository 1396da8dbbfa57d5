"""This module proposes a provider configuration (a "draft") from one sample token issued by a partner's IdP.

Building a draft verifies no signature, makes no network request and grants no permission. An operator reviews the draft
before it is saved.
"""

import time
from dataclasses import dataclass, field
from typing import Any

from handoff_rp.conf import config
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.jose.tokens import BadToken, Token
from handoff_rp.internal.oauth import subject_tokens
from handoff_rp.internal.provisioning import claim_search, organizations, pasted, validation, vendors, warnings
from handoff_rp.internal.provisioning.claim_search import Claim
from handoff_rp.internal.provisioning.organizations import Organization
from handoff_rp.internal.text import identifier, origin, quoted
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.trust.frozen import FrozenProvider
from handoff_rp.internal.trust.mapping import Claims
from handoff_rp.internal.trust.schema import HANDOFF

# IdPs use these claims to name the application that a token was issued to.
_APPLICATION_CLAIMS = ("azp", "client_id", "cid", "appid", "clientId", "applicationId")
# Besides ``sub``, IdPs use these claims for a user's permanent id.
_USER_ID_CLAIMS = ("user_id", "userId", "uid", "oid", "id", "user_uuid")
# By default, a provider reads a user's email, name and permissions from the claims ``email``, ``name`` and ``perms``.
# This JMESPath expression always evaluates to null. To make a provider ignore one of those claims, we put this
# expression in place of the claim's name.
_NOWHERE = "`null`"


@dataclass(frozen=True)
class Proposal:
    """A proposal tells the operator about one setting that we chose for a new provider, and why we chose it.

    ``place`` is the claim name or JMESPath expression that the setting reads, and ``value`` is that claim's value in
    the sample token. Either may be empty.
    """

    what: str
    place: str
    value: str
    reason: str


@dataclass
class Draft:
    """A draft is a provider configuration that we derive from a sample token, for an operator to review and save.

    ``entry`` holds the provider's settings as a dict, in the format of a JSON import file. It has no signing keys and
    no client yet. ``roles`` and ``perms`` list the roles and permissions in the sample token. Users get none of them
    until the operator allows them.
    """

    vendor: str
    entry: dict[str, Any]
    proposals: list[Proposal] = field(default_factory=list)
    roles: list[str] = field(default_factory=list)
    perms: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def explain(self, what: str, place: str, value: object, reason: str) -> None:
        """Record a proposed setting and the reason for it, to be shown to the operator."""
        quoted_value = "" if value is None else quoted(value)
        self.proposals.append(Proposal(what, place, quoted_value, reason))

    def map(self, what: str, place: str, value: object, reason: str) -> None:
        """Tell the provider being drafted which claim holds a user detail, and record the reason for the operator.

        For example, if ``what`` is "subject" and ``place`` is "oid", the provider reads the subject from the ``oid``
        claim. ``place`` may be a claim name or a JMESPath expression.
        """
        # We store the claim's location only if it differs from the default, such as ``sub`` for the subject. Roles are
        # the exception. A provider reads roles only if their location is stored, or if it maps roles to permissions. A
        # draft has no such role mapping yet.
        if place != mapping.DEFAULTS[what] or what == "roles":
            self.entry.setdefault("claims", {})[what] = place
        self.explain(what, place, value, reason)

    def require(self, what: str, claim: str, value: object, reason: str) -> None:
        """Make the provider being drafted reject tokens unless ``claim`` equals ``value``.

        ``what`` and ``reason`` are a label and an explanation that the operator sees beside this setting.
        """
        self.entry.setdefault("required_claims", {})[claim] = value
        self.explain(what, claim, value, reason)


def from_text(text: str, slug: str) -> Draft:
    """Propose a provider configuration from the sample token in the pasted text, and return it as a ``Draft``.

    Raise BadToken if a safe configuration cannot be derived from the token, and ValueError if the slug is invalid.
    """
    slug = validation.PROVIDER["slug"](slug)
    token = tokens.parse(pasted.token_in(text))
    claims = token.claims
    _check_usable(token)
    vendor = vendors.recognize(claims)
    draft = Draft(vendor.name, {"slug": slug, "issuer": claims["iss"]})
    draft.explain("issuer", "iss", claims["iss"], "Check that this is the partner's IdP: we will trust its keys.")
    levels = organizations.find(claims, slug, vendor.keyed_claim)
    _propose_gate(draft, token, levels)
    _propose_kind_of_token(draft, claims, vendor)
    _propose_subject(draft, claims, vendor)
    _propose_tenant(draft, claims, levels)
    _propose_roles(draft, claims)
    _propose_perms(draft, claims)
    _propose_profile(draft, claims)
    provider = _as_provider(draft)
    _check_admits(provider, token)
    draft.warnings += warnings.about(provider)
    if not config().is_secure_url(provider.issuer):
        draft.warnings.append("The issuer is no https URL, so its keys cannot be discovered. Give jwks_uri or jwks.")
    return draft


def _check_usable(token: Token) -> None:
    """Raise BadToken if this token is no good as a sample from which to derive a provider's settings.

    The token needs an issuer and an expiry, and must belong to a signed-in user. So we reject an anonymous visitor's
    token, an application's own token, and a token in which one person acts for another.
    """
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
    subject = claims.get("sub")
    application_ids = [claims[name] for name in _APPLICATION_CLAIMS if name in claims]
    if subject in application_ids or claims.get("idtyp") == "app" or str(subject).endswith("@clients"):
        raise BadToken("is an application's own, and names no person; paste one from a person's sign-in")


def _propose_gate(draft: Draft, token: Token, levels: list[Organization]) -> None:
    """Propose an audience, a scope and required claims, so that the provider accepts only tokens meant for this site.

    Raise BadToken if nothing in the sample token could show that it is meant for this site.
    """
    claims = token.claims
    scopes = [scope for scope in subject_tokens.scopes_of(token) if isinstance(scope, str)]
    application_claim = _first_with_an_id(claims, _APPLICATION_CLAIMS)
    audience = _best_audience(token, scopes, claims.get(application_claim))
    has_own_audience = bool(audience) and not _is_shared(audience, claims, scopes)
    if audience:
        draft.entry["audience"] = audience
        reason = "It says what the token is for." if has_own_audience else "Other applications' tokens have it too."
        draft.explain("audience", "aud", audience, reason)
    _propose_scope(draft, scopes)
    if application_claim:
        reason = "Tokens of the IdP's other applications stay out."
        draft.require("application", application_claim, claims[application_claim], reason)
    elif levels and not has_own_audience:
        place = levels[0].place
        if identifier(claims.get(place)):
            reason = "The token names no application, so this is the narrowest gate that it supports."
            draft.require("organization", place, claims[place], reason)
    if draft.entry.keys() & {"audience", "required_scope", "required_claims"}:
        return
    if not levels:
        raise BadToken(
            "has no aud, and names no application or organization, so nothing shows that it is meant for us; "
            "ask the partner for one with this site as its audience"
        )
    draft.require("gate", "iss", claims["iss"], "It has no audience or application, so only the tenant narrows it.")


def _first_with_an_id(claims: Claims, names: tuple[str, ...], *, ignoring: str = "") -> str:
    """Return the first claim name in ``names`` whose value is a valid identifier, or "" if there is none.

    Skip a claim whose value equals ``ignoring``.
    """
    for name in names:
        if identifier(claims.get(name)) not in ("", ignoring):
            return name
    return ""


def _is_shared(audience: str, claims: Claims, scopes: list[str]) -> bool:
    """Return whether the token's IdP probably uses this audience for several applications, not only for this site."""
    return warnings.is_shared_audience(audience, claims["iss"]) or audience in scopes


def _best_audience(token: Token, scopes: list[str], application_id: object) -> str:
    """Return the ``aud`` value that is most specific to this site, or "" if the token has no audience.

    An audience that names this site is best. Next best is an audience that the IdP does not share between applications.
    ``application_id`` is the id of the application that requested the token. If several audiences are equally good,
    prefer one that differs from that id.
    """

    def rank(audience: str) -> tuple[bool, bool, bool]:
        names_this_site = audience in config().audiences or origin(audience) == config().site_url
        return not names_this_site, _is_shared(audience, token.claims, scopes), audience == application_id

    audiences = [audience for audience in token.audiences if isinstance(audience, str)]
    return min(audiences, key=rank, default="")


def _propose_scope(draft: Draft, scopes: list[str]) -> None:
    """Add the "handoff" scope to the draft provider settings as a requirement, if the sample token has that scope.

    The scope may have a prefix, as in "api://site/handoff".
    """
    for scope in scopes:
        without_prefix = scope.replace(":", "/").rpartition("/")[2]
        if without_prefix == HANDOFF:
            draft.entry["required_scope"] = scope
            draft.explain("scope", "", scope, "The partner asks for it only when it hands someone over.")
            return


def _propose_kind_of_token(draft: Draft, claims: Claims, vendor: vendors.Vendor) -> None:
    """Configure the new provider to accept only tokens of the same kind as the sample token.

    Some IdPs mark a token's kind with a claim. For example, Cognito's ``token_use`` is "access" or "id". The provider
    will require the sample token's value for such a claim. For Google and Firebase, ``email_verified`` is treated the
    same way, to keep out users whose address is unverified.
    """
    for name in vendor.kind_claims:
        if claims.get(name):
            kept_out = "People with no confirmed address" if name == "email_verified" else "Other kinds of token"
            draft.require("kind of token", name, claims[name], f"{kept_out} stay out.")
    if claims.get("is_anonymous") is False:
        draft.require("kind of token", "is_anonymous", False, "Visitors who have not signed in stay out.")
    elif "firebase" in claims and not claims.get("email_verified"):
        draft.warnings.append("If the partner allows anonymous sign-in, any visitor's token passes too.")


def _propose_subject(draft: Draft, claims: Claims, vendor: vendors.Vendor) -> None:
    """Choose the claim that is the most stable id for the user, and make it the subject in the draft settings.

    Raise BadToken if no claim identifies a user.
    """

    def without_addresses(*names: str) -> tuple[str, ...]:
        return tuple(name for name in names if "@" not in str(claims.get(name)))

    choices = (
        (vendor.subject_claims, f"It never changes, whereas {vendor.why_not_sub}."),
        (without_addresses("sub"), "It is the IdP's standard id for a person."),
        (
            without_addresses(*_USER_ID_CLAIMS),
            "It looks like an id that never changes, and sub is absent or is an address.",
        ),
        (
            ("sub", "upn", "email", "preferred_username", "unique_name"),
            "The token has no better id. A name can be changed or given to someone else, so ask for one.",
        ),
    )
    for names, reason in choices:
        name = _first_with_an_id(claims, names, ignoring=vendors.PLACEHOLDER_SUBJECT)
        if name:
            draft.map("subject", name, claims[name], reason)
            return
    raise BadToken("names no person: it has no sub, and no other id that we know")


def _propose_tenant(draft: Draft, claims: Claims, levels: list[Organization]) -> None:
    """Choose which tenant the new provider's users will belong to, and add that to the draft settings.

    If the sample token names an organization, only its members may sign in. Otherwise every user of the IdP may sign
    in, and they all share one tenant.

    At a public IdP such as Google, anyone can get an account. Raise BadToken for a personal account at such an IdP,
    because the provider would let in the general public.
    """
    slug = draft.entry["slug"]
    is_personal_account = any(vendors.PERSONAL_ACCOUNTS_DIRECTORY in level.ids for level in levels)
    if is_personal_account or (not levels and vendors.serves_everyone(claims)):
        raise BadToken(
            "is from an issuer at which anyone can get an account, and names no organization; "
            "paste one of a work account"
        )
    for place in organizations.empty_claims(claims):
        draft.warnings.append(
            f"This token's {quoted(place)} is empty, so people are admitted whatever they have there."
        )
    if levels:
        _admit_organization(draft, claims, levels)
    else:
        draft.entry["fixed_tenant"] = slug
        draft.explain("tenant", "", slug, "The token names no organization, so everyone at this IdP gets this tenant.")


def _admit_organization(draft: Draft, claims: Claims, levels: list[Organization]) -> None:
    """Configure the new provider so that only members of the sample token's organizations can sign in.

    ``levels`` lists those organizations, such as the company "acme" and its team "sales". The first one, "acme",
    decides the user's tenant. The provider accepts a token only if the token names both "acme" and "sales".
    """
    slug = draft.entry["slug"]
    organization, *other_levels = levels
    place = organization.as_tenant_claim
    for level in other_levels:
        reason = "The token names this too, and people from any other stay out."
        if claims.get(level.place) == level.chosen:
            draft.require("organization", level.place, level.chosen, reason)
            continue
        # This organization id is nested or in a list, so the provider's ``required_claims`` setting cannot check it:
        # that setting compares only whole top-level claims. We add the check to the JMESPath expression that reads the
        # tenant instead. A token that fails the check then has no tenant, and is rejected.
        expression = organization.path if place == organization.place else place
        place = f"{level.as_condition} && ({expression})"
        draft.explain("organization", level.place, level.chosen, reason)
    reason = f"Only this organization is admitted, as the tenant {slug}."
    other_ids = [other_id for other_id in organization.ids if other_id != organization.chosen]
    if other_ids:
        reason += f" The token also names {quoted(other_ids)}, so check the choice."
    draft.entry["tenants"] = {str(organization.chosen): slug}
    draft.map("tenant", place, organization.chosen, reason)
    if organization.is_display_name:
        draft.warnings.append("The organization is known only by its name. Ask whether another could take that name.")


def _propose_roles(draft: Draft, claims: Claims) -> None:
    """Choose the claim that holds the user's roles in a sample token, and add it to the draft provider settings.

    A list of groups can serve as the roles. But an IdP may omit that list if the user has too many groups. If it did,
    and the token has no other roles, warn the operator.
    """
    candidates = _lists_of_names(draft, claims, claim_search.ROLES)
    if candidates:
        draft.roles = [str(role) for role in candidates[0].value]
        draft.map("roles", candidates[0].place, draft.roles, "They grant nothing until you map or allow them.")
    groups_were_left_out = "_claim_names" in claims or "hasgroups" in claims
    if groups_were_left_out and not draft.roles:
        draft.warnings.append("This person has too many groups for a token. Ask the partner to send app roles.")


def _propose_perms(draft: Draft, claims: Claims) -> None:
    """Choose the claim that holds the user's permissions in a sample token, and add it to the draft settings.

    By default, a provider reads the ``perms`` claim. A token may use ``perms`` for something other than permissions. If
    it does, and no other claim holds permissions, we make the provider ignore ``perms``.
    """
    for claim in _lists_of_names(draft, claims, claim_search.PERMS):
        if all(isinstance(value, str) for value in claim.value):
            draft.perms = " ".join(claim.value).split()
            draft.map("perms", claim.place, draft.perms, "They grant nothing until you map or allow them.")
            return
    if "perms" in claims:
        draft.map("perms", _NOWHERE, None, "The claim perms holds something else than permissions.")


def _lists_of_names(draft: Draft, claims: Claims, names: tuple[str, ...]) -> list[Claim]:
    """Return the claims that may hold the user's roles or permissions, each with its value as a list.

    ``names`` gives the usual claim names, such as "roles" and "groups". Some IdPs list roles separately for each
    organization, as in ``tenants.<id>.roles``. The lists for the organization chosen as the new provider's tenant come
    first in the result.
    """
    in_organization = organizations.claims_inside(claims, draft.entry.get("tenants", ()), names)
    lists = []
    for claim in (*in_organization, *claim_search.find_named(claims, names)):
        # Supabase gives every user the role "authenticated". That is a database role, not an application role, so we
        # skip the claim.
        if claim.value == "authenticated":
            continue
        as_names = claim_search.as_names(claim)
        if as_names is not None:
            lists.append(as_names)
    return lists


def _propose_profile(draft: Draft, claims: Claims) -> None:
    """Choose the claims that hold the user's email and name, and add them to the draft provider settings."""
    addresses = [claim for claim in _profile_texts(claims, claim_search.EMAIL) if "@" in claim.value]
    _map_for_display(draft, claims, "email", addresses)
    # By default, a provider reads ``given_name`` and ``family_name``. Django stores a first and a last name, so those
    # two claims fit better than a full name does. So if the token has both claims and no ``name`` claim, we keep
    # the default.
    has_name_parts = isinstance(claims.get("given_name"), str) and isinstance(claims.get("family_name"), str)
    if "name" in claims or not has_name_parts:
        _map_for_display(draft, claims, "name", _profile_texts(claims, claim_search.NAME))


def _profile_texts(claims: Claims, names: tuple[str, ...]) -> list[Claim]:
    """Return the claims that may hold the user's email or name, given the usual claim names in ``names``.

    Only strings count, and a list is represented by its first item. We search the token's top-level claims, and the
    fields of its ``user`` and ``profile`` objects. We skip claims whose name is a URN.
    """
    searched = {
        name: value for name, value in claims.items() if not isinstance(value, dict) or name in ("user", "profile")
    }
    texts = []
    for claim in claim_search.find_named(searched, names):
        value = claim.value
        if isinstance(value, list) and value:
            value = value[0]
        if isinstance(value, str) and not claim.place.startswith("urn:"):
            texts.append(Claim(claim.place, claim.path, value))
    return texts


def _map_for_display(draft: Draft, claims: Claims, what: str, candidates: list[Claim]) -> None:
    """Record in the draft provider settings which claim holds the user's email or name.

    ``what`` is "email" or "name". ``candidates`` lists the sample token's claims that have a usable value for it, and
    we take the first.

    By default, a provider reads the claims called ``email`` and ``name``. If the token has that claim but there is no
    candidate, the claim must hold something else. We then tell the provider to ignore it.
    """
    if candidates:
        draft.map(what, candidates[0].place, candidates[0].value, "It is for display only, and links no accounts.")
    elif claims.get(what) is not None:
        draft.map(what, _NOWHERE, None, f"The claim {what} holds something else.")


def _as_provider(draft: Draft) -> FrozenProvider:
    """Validate the settings derived from a sample token, and return them as an unsaved provider, or raise BadToken."""
    try:
        # A draft has no signing keys, because the operator can supply them later. But validation demands keys if the
        # issuer is not an HTTPS URL, since they cannot then be discovered. We pass an empty JWK Set to satisfy that
        # rule.
        members = validation.clean_provider(draft.entry | {"jwks": {"keys": []}})
    except validation.Invalid as error:
        raise BadToken(f"has values that a provider cannot hold ({error})") from None
    members["jwks"] = None
    return FrozenProvider(**members)


def _check_admits(provider: FrozenProvider, token: Token) -> None:
    """Raise BadToken if a provider whose settings we derived from ``token`` would reject that token's own claims."""
    for check in (subject_tokens.issuer, subject_tokens.audience, subject_tokens.scope, subject_tokens.required_claims):
        check(token, provider)
    for map_claims in (mapping.subject, mapping.tenant, mapping.perms, mapping.profile):
        map_claims(token.claims, provider)
