"""This module finds the organizations, such as a company and a team, that a sample token's user belongs to.

We use them to suggest settings for a new provider, so that only members of those organizations can sign in. A mistake
here would let outsiders in. For example, we might mistake a value that all users share for an organization id. Or we
might overlook a team, and let in its whole company. So if we cannot read an organization claim with certainty, we raise
BadToken and suggest nothing.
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

# The name of an organization claim is usually a word plus a suffix, as in ``org_id`` and ``teams``. This table lists
# the words, and ``_ENDINGS`` lists the suffixes. Synonyms such as "org" and "organisation" map to the same kind of
# organization.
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
# Each of these claims identifies a whole user directory, such as an Entra ID tenant or a Google Workspace domain. One
# directory may contain many organizations.
_DIRECTORIES = ("tid", "hd", "zid")
# This table maps each well-known claim name to the kind of organization that it identifies. The names are in lower case
# with no punctuation, and are ordered by how suitable they are as the tenant claim.
_KIND_BY_CLAIM: Mapping[str, str] = {
    "urnzitadeliamuserresourceownerid": "resource owner",
    "activeorganizationid": "organization",
    "dct": "tenant",
    **{word + ending: _KIND_BY_WORD[word] for ending, word in product(_ENDINGS, _KIND_BY_WORD)},
    "o": "organization",
    **{name: name for name in _DIRECTORIES},
}
# This matches organization id claims whose name has a prefix, such as ``extension_TenantId``.
_PREFIXED_ID = re.compile("(org|organi[sz]ation|tenant|company|workspace)id$")
# A JSON object that describes an organization usually holds its id under one of these keys, in order of preference.
_ID_MEMBERS = ("id", "uuid", "guid")
_NAMING_MEMBERS = (*_ID_MEMBERS, "slug", "slg", "alias", "handle", "key", "code", "value", "domain", "name")


@dataclass(frozen=True)
class Organization:
    """An ``Organization`` describes a claim that names organizations of one kind, such as companies or teams.

    ``path`` is a JMESPath expression that selects the organizations' ids from a token. ``place`` is the claim's plain
    name if the ids are a top-level claim, and otherwise equals ``path``.

    A sample token may list several ``ids``. ``chosen`` is the one whose members may sign in, under the provider
    settings that we derive from that token.
    """

    place: str
    path: str
    ids: list[Any]
    chosen: Any

    @property
    def is_display_name(self) -> bool:
        """Return whether the token identifies the organization only by a "name" field, which may not be unique."""
        last_step = self.path.rpartition(".")[2]
        return normalized(last_step) == "name"

    @property
    def as_tenant_claim(self) -> str:
        """Return the claim name or JMESPath expression that a provider should use to read a token's tenant.

        If the sample token names one organization, this is simply the location of its id.

        If the sample token lists several, such as ["acme", "other"], the expression picks out the one that we chose as
        the tenant (``self.chosen``). If a later token lacks that id, the expression gives the token's whole list. The
        provider's table of allowed tenants then decides whether to accept the token.
        """
        if len(self.ids) == 1:
            return self.place
        return f"({self.path} | [?@ == {_literal(self.chosen)}]) || ({self.path})"

    @property
    def as_condition(self) -> str:
        """Return a JMESPath expression that tests whether a token names the organization whose id is ``chosen``."""
        return f"contains(to_array({self.path}), {_literal(self.chosen)})"


def find(claims: Claims, slug: str, keyed_claim: str = "") -> list[Organization]:
    """Return an ``Organization`` for each kind of organization in a token, such as a company and a team.

    The organization that is most suitable as the provider's tenant comes first. Raise BadToken if a claim names an
    organization but we cannot find its id.

    Some IdPs send a claim whose keys are organization ids, as in {"org-1": {...}}. ``keyed_claim`` is the name of that
    claim, if the token's IdP is known to send one.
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
    """Return the names or paths of the organization claims that are empty, such as ``"orgs": []``.

    An empty claim shows that the IdP supports organizations, but that this user belongs to none.
    """
    return [claim.place for claim in _candidates(claims) if claim.value in ([], {})]


def claims_inside(claims: Claims, organization_ids: Iterable[str], names: tuple[str, ...]) -> Iterator[Claim]:
    """Yield the claims named in ``names`` that are nested under one of ``organization_ids`` in the token.

    For example, Descope puts a user's roles in ``tenants.<id>.roles``.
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
    """Return the claims whose names suggest an organization, top-level claims first and deeply nested claims last."""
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
    """Return the claims whose names suggest an organization.

    Well-known names such as ``org_id`` come first, then prefixed names such as ``extension_TenantId``.
    """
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
    """Split a claim's name or path into its prefix (a namespace or parent object) and its normalized last part."""
    name_start = max(claim.place.rfind(separator) for separator in "/:.") + 1
    return claim.place[:name_start], normalized(claim.place[name_start:])


def _kind(claim: Claim) -> str:
    """Return the kind of organization that the claim names, such as "company" or "team".

    If the claim's name is not a well-known one such as ``org_id``, return the claim's own name or path as the kind.
    """
    _, name = _namespace_and_name(claim)
    return _KIND_BY_CLAIM.get(name, claim.place)


def _rank_as_tenant(claim: Claim) -> tuple[bool, bool]:
    """Return a sort key that puts first the claim that best identifies the user's tenant.

    Claims such as ``org_id`` come first. Claims that name a whole user directory, such as Entra ID's ``tid``, come
    last, because one directory may hold many organizations.
    """
    kind = _kind(claim)
    return kind in _DIRECTORIES, kind != "organization"


def _repeats(claim: Claim, earlier_claim: Claim, earlier: Organization) -> bool:
    """Return whether ``claim`` names the same organization as ``earlier_claim``.

    For example, ``org_name`` repeats ``org_id``. But ``organization_id`` does not repeat ``org_id`` if their values
    differ, because one may name a parent organization and the other its child.
    """
    if _kind(claim) != _kind(earlier_claim):
        return False
    if earlier.chosen in to_list(claim.value):
        return True
    namespace, name = _namespace_and_name(claim)
    earlier_namespace, _ = _namespace_and_name(earlier_claim)
    return namespace == earlier_namespace and not name.endswith("id")


def _organization_in(claim: Claim, slug: str, *, is_keyed: bool) -> Organization:
    """Read the organization ids in a claim, and choose the one whose members the new provider will let sign in.

    Raise BadToken if no id is found.
    """
    id_claim = _ids_in(claim, slug, is_keyed=is_keyed)
    if id_claim is None or not _are_ids(to_list(id_claim.value)):
        raise BadToken(
            f"has an organization in {quoted(claim.place)} whose id we cannot find, so a draft could admit others; "
            "write the provider by hand, with that id as its tenant claim"
        )
    ids = to_list(id_claim.value)
    return Organization(id_claim.place, id_claim.path, ids, _choose(ids, slug))


def _are_ids(values: list[Any]) -> bool:
    """Return whether every value in the list is valid as a tenant identifier."""
    return all(identifier(value, MAX_TENANT) for value in values)


def _choose(ids: list[Any], slug: str) -> Any:
    """Guess which of a token's organization ids is the partner's own.

    Return the first id that contains the provider's slug, such as "acme-eu" for "acme". Fall back to ``ids[0]``.
    """
    for organization_id in ids:
        if slug in str(organization_id).lower():
            return organization_id
    return ids[0]


def _ids_in(claim: Claim, slug: str, *, is_keyed: bool) -> Claim | None:
    """Return the part of a claim that holds organization ids, or None if the ids cannot be located with certainty."""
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
    """Return a ``Claim`` for the organization ids in a JSON object, or None if they cannot be located with certainty.

    The object either describes one organization, as in {"id": "org-1"}, or is keyed by id, as in {"org-1": {...}}.
    """
    has_only_nested_values = all(isinstance(value, dict | list) for value in claim.value.values())
    if has_only_nested_values and (is_keyed or _has_ids_for_keys(claim.value, slug)):
        return claim_search.as_names(claim)
    member = _id_member(claim, claim.value)
    if member is None:
        return None
    return Claim.at(f"{claim.path}.{member.path}", member.value)


def _id_member(claim: Claim, description: dict[str, Any]) -> Claim | None:
    """Return the field that holds the id in a JSON object describing one organization, or None if that is unclear."""
    names_for_kind = [name for name, kind in _KIND_BY_CLAIM.items() if kind == _kind(claim)]
    is_key_value_pair = {"key", "value"} <= description.keys()
    for member in find_named(description, ("id", *names_for_kind, *_NAMING_MEMBERS), nested=False):
        if not identifier(member.value, MAX_TENANT):
            continue
        # Some IdPs describe an organization as {"key": ..., "value": ...}. Either field may be a label, such as
        # "company", that is the same for every organization. Using that label as the id would let every organization
        # sign in. We cannot tell which field is the label, so we use neither.
        if is_key_value_pair and member.place in ("key", "value"):
            return None
        return member
    return None


def _has_ids_for_keys(json_object: dict[str, Any], slug: str) -> bool:
    """Return whether the keys of a JSON object look like organization ids, as in {"org-1": {...}}.

    The keys of {"settings": {...}} and {"v2": {"id": "org-1"}} are not ids. Tokens from every organization would have
    those same keys, so a provider that used such a key as its tenant would admit every organization.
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
    """Guess whether a JSON key is an organization id: it must have a digit, and not be a version such as "v2"."""
    return bool(re.search("[0-9]", key)) and not re.fullmatch("[vV][0-9]+", key)


def _literal(value: object) -> str:
    """Return the value as a JMESPath literal, which is JSON between backticks."""
    return "`" + json.dumps(value).replace("`", "\\`") + "`"
