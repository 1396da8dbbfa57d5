"""Finding every organization that a token names, so that a draft can admit those and no other.

A mistake here lets strangers in. If we took a value that everyone has for an organization's id, or overlooked a
narrower organization inside a wider one, the draft would admit people that the operator has never heard of. So if we
cannot read such a claim with certainty, there is no draft.
"""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.provisioning import claim_search
from handoff_rp.internal.provisioning.claim_search import Found, expression, named, plain, step
from handoff_rp.internal.text import identifier, quoted
from handoff_rp.internal.trust.mapping import MAX_TENANT, Claims

_KINDS = {
    **dict.fromkeys(("org", "organization", "organisation"), "organization"),
    **{word: word for word in ("tenant", "company", "workspace", "team")},
}
_ENDINGS = ("id", "uuid", "code", "", "s", "ids", "codes", "slug", "name")
# A whole directory, which may hold many organizations.
_DIRECTORIES = ("tid", "hd", "zid")
# From each claim's name, in lower case with no punctuation and best first, to the kind of organization that it names.
_CLAIMS = {
    "urnzitadeliamuserresourceownerid": "resource owner",
    "activeorganizationid": "organization",
    "dct": "tenant",
    **{word + ending: kind for ending in _ENDINGS for word, kind in _KINDS.items()},
    "o": "organization",
    **{name: name for name in _DIRECTORIES},
}
# An organization's id after a prefix, as in extension_TenantId.
_PREFIXED_ID = re.compile("(org|organi[sz]ation|tenant|company|workspace)id$")
# The members by which an object describes one organization, best first.
_IDS = ("id", "uuid", "guid")
_MEMBERS = (*_IDS, "slug", "slg", "alias", "handle", "key", "code", "value", "domain", "name")


@dataclass(frozen=True)
class Organization:
    """A claim that names one or more organizations of one kind."""

    # A claim's name or an expression, as in a provider's ``claims``.
    place: str
    # The same as an expression.
    path: str
    ids: list[Any]
    # The one that the draft admits.
    chosen: Any

    @property
    def is_display_name(self) -> bool:
        return plain(self.path.rpartition(".")[2]) == "name"

    @property
    def as_tenant_claim(self) -> str:
        """Where the token names several, pick the chosen one. Otherwise leave the value for ``tenants`` to judge."""
        if len(self.ids) == 1:
            return self.place
        return f"({self.path} | [?@ == {_literal(self.chosen)}]) || ({self.path})"

    @property
    def as_condition(self) -> str:
        return f"contains(to_array({self.path}), {_literal(self.chosen)})"


def find(claims: Claims, slug: str, keyed_claim: str = "") -> list[Organization]:
    """Return one claim for each level of organization in the token, with the best one for the tenant first.

    ``keyed_claim`` is one in which this IdP is known to keep an object under each organization's id. Raises BadToken
    if a claim about an organization cannot be read.
    """
    kept: list[tuple[Found, Organization]] = []
    for claim in _candidates(claims):
        if _is_empty(claim.value):
            continue
        if any(_is_the_same_level(claim, other, organization) for other, organization in kept):
            continue
        organization = _read(claim, slug, is_keyed=claim.place == keyed_claim)
        if all(organization.path != other.path for _, other in kept):
            kept.append((claim, organization))
    kept.sort(key=lambda each: (_kind(each[0]) in _DIRECTORIES, _kind(each[0]) != "organization"))
    return [organization for _, organization in kept]


def empty_claims(claims: Claims) -> list[str]:
    """Return the claims that show that this IdP has organizations, and that this person is in none."""
    return [claim.place for claim in _candidates(claims) if claim.value in ([], {})]


def claims_inside(claims: Claims, ids: Iterable[str], names: tuple[str, ...]) -> Iterator[Found]:
    """Yield the claims with these names in an object that is kept under an organization's id, as Descope's are."""
    for outer in named(claims, tuple(_CLAIMS), nested=False):
        for each in ids:
            if isinstance(outer.value, dict) and isinstance(held := outer.value.get(each), dict):
                for found in named(held, names, nested=False):
                    yield expression(f"{outer.path}.{step(each)}.{found.path}", found.value)


def _candidates(claims: Claims) -> list[Found]:
    """Return the claims that may name an organization: those at the top, then those in an object, then deeper ones."""
    found = _named_like_one(claims, nested=True)
    known = {claim.path for claim in found}
    for holder in claim_search.holders(claims, passing_over=known):
        for claim in _named_like_one(holder.members, nested=False):
            inner = holder.inner(claim)
            if inner.path not in known and _kind(claim) not in _DIRECTORIES:
                found.append(inner)
                known.add(inner.path)
    return found


def _named_like_one(claims: Claims, *, nested: bool) -> list[Found]:
    every_name = [name for value in (claims, *claims.values()) if isinstance(value, dict) for name in value]
    prefixed = tuple(name for name in map(plain, every_name) if _PREFIXED_ID.search(name) and name not in _CLAIMS)
    return [*named(claims, tuple(_CLAIMS), nested=nested), *named(claims, prefixed, nested=nested)]


def _is_empty(value: Any) -> bool:
    return isinstance(value, bool) or value in ([], {})


def _split(claim: Found) -> tuple[str, str]:
    """Return the namespace or object that a claim is in, and its own name."""
    cut = max(claim.place.rfind(each) for each in "/:.") + 1
    return claim.place[:cut], plain(claim.place[cut:])


def _kind(claim: Found) -> str:
    return _CLAIMS.get(_split(claim)[1], claim.place)


def _is_the_same_level(claim: Found, earlier: Found, organization: Organization) -> bool:
    """Return whether the claim only says again what an earlier one said, as org_name and orgs do beside org_id.

    Two ids of one kind with different values, such as org_id and organization_id, may well be two levels.
    """
    if _kind(claim) != _kind(earlier):
        return False
    (namespace, name), (earlier_namespace, _) = _split(claim), _split(earlier)
    if organization.chosen in _as_list(claim.value):
        return True
    return namespace == earlier_namespace and not name.endswith("id")


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _read(claim: Found, slug: str, *, is_keyed: bool) -> Organization:
    found = _ids_in(claim, slug, is_keyed=is_keyed)
    ids = _as_list(found.value) if found else []
    if found is None or not ids or not all(identifier(each, MAX_TENANT) for each in ids):
        raise BadToken(
            f"has an organization in {quoted(claim.place)} whose id we cannot find, so a draft could admit others; "
            "write the provider by hand, with that id as its tenant claim"
        )
    chosen = next((each for each in ids if slug in str(each).lower()), ids[0])
    return Organization(found.place, found.path, ids, chosen)


def _ids_in(claim: Found, slug: str, *, is_keyed: bool) -> Found | None:
    value = claim.value
    if isinstance(value, dict):
        if all(isinstance(each, dict | list) for each in value.values()):
            return claim_search.as_list(claim) if is_keyed or _has_ids_for_keys(value, slug) else None
        member = _id_member(claim, value)
        return expression(f"{claim.path}.{member.path}", member.value) if member else None
    if isinstance(value, list) and all(isinstance(each, dict) for each in value):
        member = _id_member(claim, value[0])
        if member is None:
            return None
        return expression(f"{claim.path}[].{member.path}", [each.get(member.place) for each in value])
    return claim


def _id_member(claim: Found, description: dict[str, Any]) -> Found | None:
    """Return the member that tells this organization from others of its kind."""
    of_its_kind = [name for name, kind in _CLAIMS.items() if kind == _kind(claim)]
    is_a_pair = {"key", "value"} <= description.keys()  # either half may be what every organization has
    for member in named(description, ("id", *of_its_kind, *_MEMBERS), nested=False):
        if identifier(member.value, MAX_TENANT):
            return None if is_a_pair and member.place in ("key", "value") else member
    return None


def _has_ids_for_keys(value: dict[str, Any], slug: str) -> bool:
    """Tell {"org-1": {...}} from {"settings": {...}} and {"v2": {"id": "org-1"}}, whose keys every organization has."""
    if any(plain(key) == plain(slug) for key in value):
        return True
    for key, held in value.items():
        if isinstance(held, dict) and any(member.value != key for member in named(held, _IDS, nested=False)):
            return False
    return all(re.search("[0-9]", key) and not re.fullmatch("[vV][0-9]+", key) for key in value)


def _literal(value: object) -> str:
    return "`" + json.dumps(value).replace("`", "\\`") + "`"
