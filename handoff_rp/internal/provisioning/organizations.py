"""A search for every organization that a token names, so that a drafted provider admits those and no other.

A mistake here lets outsiders in. If we took a value that everyone has for an organization's id, or overlooked a
narrower organization inside a wider one, the draft would admit people that the operator has never heard of. So if we
cannot read such a claim with certainty, there is no draft.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.provisioning import claim_search
from handoff_rp.internal.provisioning.claim_search import Claim, find_named, normalized, path_step, to_list
from handoff_rp.internal.text import identifier, quoted
from handoff_rp.internal.trust.mapping import MAX_TENANT, Claims

# Most claims about an organization are named by a word and an ending, as org_id and teams are. Several words can mean
# the same kind of organization.
_KIND_BY_WORD: Mapping[str, str] = {
    "org": "organization",
    "organization": "organization",
    "organisation": "organization",
    "tenant": "tenant",
    "company": "company",
    "workspace": "workspace",
    "team": "team",
}
_ENDINGS = ("id", "uuid", "code", "", "s", "ids", "codes", "slug", "name")
# Each of these claims names a whole directory of users, and a directory may hold many organizations.
_DIRECTORIES = ("tid", "hd", "zid")
# This table gives the kind of organization that each known claim names. The best claims for a tenant come first, and
# the names are in lower case with no punctuation.
_KIND_BY_CLAIM: Mapping[str, str] = {
    "urnzitadeliamuserresourceownerid": "resource owner",
    "activeorganizationid": "organization",
    "dct": "tenant",
    **{word + ending: _KIND_BY_WORD[word] for ending, word in product(_ENDINGS, _KIND_BY_WORD)},
    "o": "organization",
    **{name: name for name in _DIRECTORIES},
}
# The name of a claim that holds an organization's id may have a prefix, as extension_TenantId does.
_PREFIXED_ID = re.compile("(org|organi[sz]ation|tenant|company|workspace)id$")
# An object that describes an organization usually identifies it by one of these members. The best come first.
_ID_MEMBERS = ("id", "uuid", "guid")
_NAMING_MEMBERS = (*_ID_MEMBERS, "slug", "slg", "alias", "handle", "key", "code", "value", "domain", "name")


@dataclass(frozen=True)
class Organization:
    """A claim that names one or more organizations of one kind.

    ``place`` and ``path`` say where the ids are in the token, as they do for a ``Claim``. ``chosen`` is the id of the
    one organization that the draft admits.
    """

    place: str
    path: str
    ids: list[Any]
    chosen: Any

    @property
    def is_display_name(self) -> bool:
        """Return whether the token identifies the organization only by a member called "name"."""
        last_step = self.path.rpartition(".")[2]
        return normalized(last_step) == "name"

    @property
    def as_tenant_claim(self) -> str:
        """Return the claim name or expression from which a provider should read the tenant.

        If the token names several organizations, the expression picks the chosen one. If a later token lacks the chosen
        one, the expression gives that token's own value, which the provider's ``tenants`` then accepts or refuses.
        """
        if len(self.ids) == 1:
            return self.place
        return f"({self.path} | [?@ == {_literal(self.chosen)}]) || ({self.path})"

    @property
    def as_condition(self) -> str:
        """Return a JMESPath expression that is true for a token that names the chosen organization."""
        return f"contains(to_array({self.path}), {_literal(self.chosen)})"


def find(claims: Claims, slug: str, keyed_claim: str = "") -> list[Organization]:
    """Return one claim for each level of organization in the token, with the best one for the tenant first.

    For example, a token may name both a company and a team inside it. ``keyed_claim`` names a claim in which this IdP
    is known to keep an object under each organization's id. Raise BadToken if a claim about an organization cannot be
    read.
    """
    levels: list[tuple[Claim, Organization]] = []
    for claim in _candidates(claims):
        if _names_nothing(claim.value):
            continue
        if any(_repeats(claim, earlier_claim, earlier) for earlier_claim, earlier in levels):
            continue
        organization = _organization_in(claim, slug, is_keyed=claim.place == keyed_claim)
        if all(organization.path != earlier.path for _, earlier in levels):
            levels.append((claim, organization))
    levels.sort(key=lambda level: _rank_as_tenant(level[0]))
    return [organization for _, organization in levels]


def empty_claims(claims: Claims) -> list[str]:
    """Return the claims that show that this IdP has organizations, and that this person is in none."""
    return [claim.place for claim in _candidates(claims) if claim.value in ([], {})]


def claims_inside(claims: Claims, organization_ids: Iterable[str], names: tuple[str, ...]) -> Iterator[Claim]:
    """Yield the claims with these names that the token keeps in an object under an organization's id.

    For example, Descope puts a person's roles in ``tenants.<id>.roles``.
    """
    for outer in find_named(claims, tuple(_KIND_BY_CLAIM), nested=False):
        if not isinstance(outer.value, dict):
            continue
        for organization_id in organization_ids:
            membership = outer.value.get(organization_id)
            if not isinstance(membership, dict):
                continue
            for claim in find_named(membership, names, nested=False):
                yield Claim.at(f"{outer.path}.{path_step(organization_id)}.{claim.path}", claim.value)


def _candidates(claims: Claims) -> list[Claim]:
    """Return the claims that may name an organization: those at the top, then those in an object, then deeper ones."""
    candidates = _named_like_an_organization(claims, nested=True)
    known_paths = {claim.path for claim in candidates}
    for nested in claim_search.nested_objects(claims, skipped_paths=known_paths):
        for member in _named_like_an_organization(nested.members, nested=False):
            claim = nested.from_top(member)
            if claim.path not in known_paths and _kind(member) not in _DIRECTORIES:
                candidates.append(claim)
                known_paths.add(claim.path)
    return candidates


def _named_like_an_organization(claims: Claims, *, nested: bool) -> list[Claim]:
    """Return the claims with a known name for an organization, and then those with a name like extension_TenantId."""
    all_names = list(claims)
    for value in claims.values():
        if isinstance(value, dict):
            all_names.extend(value)
    unknown_names = [name for name in map(normalized, all_names) if name not in _KIND_BY_CLAIM]
    prefixed_names = tuple(name for name in unknown_names if _PREFIXED_ID.search(name))
    known = find_named(claims, tuple(_KIND_BY_CLAIM), nested=nested)
    prefixed = find_named(claims, prefixed_names, nested=nested)
    return known + prefixed


def _names_nothing(value: Any) -> bool:
    """Return whether the value is true, false, an empty list or an empty object, none of which holds an id."""
    return isinstance(value, bool) or value in ([], {})


def _namespace_and_name(claim: Claim) -> tuple[str, str]:
    """Return the namespace or object that a claim is in, and the claim's own name in normalized form."""
    name_start = max(claim.place.rfind(separator) for separator in "/:.") + 1
    return claim.place[:name_start], normalized(claim.place[name_start:])


def _kind(claim: Claim) -> str:
    """Return the kind of organization that the claim names. A claim with an unknown name is a kind of its own."""
    _, name = _namespace_and_name(claim)
    return _KIND_BY_CLAIM.get(name, claim.place)


def _rank_as_tenant(claim: Claim) -> tuple[bool, bool]:
    """Return a sort key that puts claims of the kind "organization" first, and whole directories last."""
    kind = _kind(claim)
    return kind in _DIRECTORIES, kind != "organization"


def _repeats(claim: Claim, earlier_claim: Claim, earlier: Organization) -> bool:
    """Return whether the claim only says again what an earlier one said, as org_name and orgs do beside org_id.

    Two ids of one kind with different values, such as org_id and organization_id, may well be two levels of
    organization. So neither counts as a repeat of the other.
    """
    if _kind(claim) != _kind(earlier_claim):
        return False
    if earlier.chosen in to_list(claim.value):
        return True
    namespace, name = _namespace_and_name(claim)
    earlier_namespace, _ = _namespace_and_name(earlier_claim)
    return namespace == earlier_namespace and not name.endswith("id")


def _organization_in(claim: Claim, slug: str, *, is_keyed: bool) -> Organization:
    """Read the organizations' ids from a claim, and choose one. Raise BadToken if the ids cannot be found."""
    id_claim = _ids_in(claim, slug, is_keyed=is_keyed)
    if id_claim is None or not _are_ids(to_list(id_claim.value)):
        raise BadToken(
            f"has an organization in {quoted(claim.place)} whose id we cannot find, so a draft could admit others; "
            "write the provider by hand, with that id as its tenant claim"
        )
    ids = to_list(id_claim.value)
    return Organization(id_claim.place, id_claim.path, ids, _choose(ids, slug))


def _are_ids(values: list[Any]) -> bool:
    """Return whether there is at least one value, and every value can identify a tenant."""
    return bool(values) and all(identifier(value, MAX_TENANT) for value in values)


def _choose(ids: list[Any], slug: str) -> Any:
    """Return the first id that contains the provider's slug, or the first id of all if none does."""
    for organization_id in ids:
        if slug in str(organization_id).lower():
            return organization_id
    return ids[0]


def _ids_in(claim: Claim, slug: str, *, is_keyed: bool) -> Claim | None:
    """Return the part of the claim that holds the organizations' ids, or None if we cannot tell which part does."""
    value = claim.value
    if isinstance(value, dict):
        return _ids_in_object(claim, slug, is_keyed=is_keyed)
    is_list_of_objects = isinstance(value, list) and all(isinstance(item, dict) for item in value)
    if not is_list_of_objects:
        return claim
    member = _id_member(claim, value[0])
    if member is None:
        return None
    return Claim.at(f"{claim.path}[].{member.path}", [item.get(member.place) for item in value])


def _ids_in_object(claim: Claim, slug: str, *, is_keyed: bool) -> Claim | None:
    """Return the ids in an object that describes one organization or has a key for each, or None if unsure."""
    has_only_nested_values = all(isinstance(value, dict | list) for value in claim.value.values())
    if has_only_nested_values:
        if is_keyed or _has_ids_for_keys(claim.value, slug):
            return claim_search.as_names(claim)
        return None
    member = _id_member(claim, claim.value)
    if member is None:
        return None
    return Claim.at(f"{claim.path}.{member.path}", member.value)


def _id_member(claim: Claim, description: dict[str, Any]) -> Claim | None:
    """Return the member of an organization's description that identifies it, or None if no member surely does."""
    names_for_kind = [name for name, kind in _KIND_BY_CLAIM.items() if kind == _kind(claim)]
    is_key_value_pair = {"key", "value"} <= description.keys()
    for member in find_named(description, ("id", *names_for_kind, *_NAMING_MEMBERS), nested=False):
        if not identifier(member.value, MAX_TENANT):
            continue
        # In an object such as {"key": ..., "value": ...}, either member may be the same for every organization. So we
        # take neither of them for the id.
        if is_key_value_pair and member.place in ("key", "value"):
            return None
        return member
    return None


def _has_ids_for_keys(json_object: dict[str, Any], slug: str) -> bool:
    """Return whether the object's keys look like organizations' ids, as in {"org-1": {...}}.

    The keys of {"settings": {...}} and {"v2": {"id": "org-1"}} are not ids. Every organization has those keys, so a
    draft that took one for an id would admit every organization.
    """
    if any(normalized(key) == normalized(slug) for key in json_object):
        return True
    for key, description in json_object.items():
        if isinstance(description, dict):
            id_members = find_named(description, _ID_MEMBERS, nested=False)
            if any(member.value != key for member in id_members):
                return False
    return all(_looks_like_an_id(key) for key in json_object)


def _looks_like_an_id(key: str) -> bool:
    """Return whether the key has a digit in it, and is not a version such as "v2"."""
    return bool(re.search("[0-9]", key)) and not re.fullmatch("[vV][0-9]+", key)


def _literal(value: object) -> str:
    """Return the value as a JMESPath literal, which is JSON between backticks."""
    return "`" + json.dumps(value).replace("`", "\\`") + "`"
