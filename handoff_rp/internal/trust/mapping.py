"""This module reads a user's subject id, tenant, permissions, profile and custom attributes from an IdP's token.

A provider's ``claims`` dict says where in the token to find each field, for example ``{"tenant": "org_id"}``. Each
value is either the name of a claim or a JMESPath expression over the claims. This module calls such a value a "source".
"""

import json
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from handoff_rp.internal import strictjson
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.text import MAX_IDENTIFIER, digest, folded, identifier, printable, quoted
from handoff_rp.internal.trust import expressions
from handoff_rp.internal.trust.frozen import AnyProvider

# If a provider's ``claims`` mapping does not configure one of these fields, we read the claim that is named here.
DEFAULTS = MappingProxyType(
    {
        "subject": "sub",
        "tenant": "tenant_id",
        "perms": "perms",
        "roles": "roles",
        "email": "email",
        "name": "name",
    }
)
MAX_SUBJECT = MAX_IDENTIFIER
MAX_TENANT = 1024
MAX_LIST = 5000
MAX_ATTRIBUTES = 8 * 1024
MAX_PROFILE_TEXT = 1000
PERMISSION = re.compile("[^\\s*\x00-\x1f\x7f-\x9f\ud800-\udfff]{1,500}")
# PostgreSQL's jsonb cannot store a NUL character or an unpaired Unicode surrogate. This pattern finds either one in
# JSON text.
_UNSTORABLE = re.compile(r"(?<!\\)(?:\\\\)*\\u0000|[\ud800-\udfff]")

Claims = Mapping[str, Any]


def claim_value(claims: Claims, provider: AnyProvider, member: str) -> Any:
    """Read a detail of the user, such as "subject" or "tenant", from a token's claims. Return None if it is absent.

    ``member`` names the detail, and the provider's ``claims`` dict says where to find it. For example, with
    ``{"tenant": "org_id"}``, the "tenant" is the value of the ``org_id`` claim.
    """
    return _read_source(claims, _source(provider, member), label=member)


def _source(provider: AnyProvider, member: str) -> str:
    """Return the claim name or JMESPath expression that the provider configures for a field such as "tenant"."""
    source = provider.claims.get(member)
    if not source:
        return DEFAULTS[member]
    return str(source)


def _describe_source(provider: AnyProvider, member: str) -> str:
    """Return a claim's name and purpose, for use in an error message.

    For example, suppose that the provider reads the tenant from the claim ``org_id``. The result is "'org_id', its
    tenant", as in "The token is missing the claim 'org_id', its tenant".
    """
    return f"{quoted(_source(provider, member))}, its {member}"


def _read_source(claims: Claims, source: str, *, label: str) -> Any:
    """Return the claim named ``source``. If there is no such claim, evaluate ``source`` as a JMESPath expression.

    ``label``, such as "tenant", describes the value in the message of a BadToken.
    """
    if claims.get(source) is not None:
        return claims[source]
    _refuse_group_overage(claims, source)
    try:
        return expressions.evaluate(source, claims)
    except expressions.Failed as error:
        raise BadToken(f"has claims {error} {quoted(source)}, its {label}") from None


def _refuse_group_overage(claims: Claims, source: str) -> None:
    """Raise BadToken if ``source`` needs a claim that the IdP left out because the claim was too large.

    ``source`` is a claim name or a JMESPath expression. When a user is in many groups, Microsoft Entra leaves the list
    of groups out of the token, and marks the omission with a ``_claim_names`` or ``hasgroups`` claim. If we treated the
    missing list as empty, the user would get the wrong permissions.
    """
    omitted_claims: set[str] = set()
    pointers = claims.get("_claim_names")
    if isinstance(pointers, dict):
        omitted_claims.update(pointers)
    if claims.get("hasgroups") in (True, "true") and "groups" not in claims:
        omitted_claims.add("groups")
    if not omitted_claims:
        return
    needed_claims = {source, *expressions.fields(source)}
    missing = needed_claims & omitted_claims
    if missing:
        raise BadToken(
            f"has a pointer (_claim_names or hasgroups: group overage) in place of the claim {quoted(min(missing))}; "
            "have the IdP send only the groups assigned to this application, or send app roles"
        )


def _require_identifier(value: object, provider: AnyProvider, member: str, max_length: int) -> str:
    """Return a claim's value as a subject id or a tenant id. Raise BadToken if it is missing or is not a valid id."""
    text = identifier(value, max_length)
    if text:
        return text
    source = _describe_source(provider, member)
    if value is None:
        raise BadToken(f"is missing the claim {source}")
    raise BadToken(f"needs one printable string of up to {max_length} characters in {source}, and has {quoted(value)}")


def subject(claims: Claims, provider: AnyProvider) -> str:
    """Return the user's subject id from the claims.

    Raise BadToken if the id is missing or invalid, or is in the provider's ``denied_subjects``.
    """
    value = claim_value(claims, provider, "subject")
    subject_id = _require_identifier(value, provider, "subject", MAX_SUBJECT)
    if subject_id in provider.denied_subjects:
        raise BadToken("names a subject that is denied here")
    return subject_id


def subject_namespace(provider: AnyProvider) -> str:
    """Return a short digest of the provider's issuer and subject claim. A subject names one person only under both."""
    return digest(provider.issuer, _source(provider, "subject"))[:16]


def changes_namespace(before: AnyProvider, after: AnyProvider) -> bool:
    """Return whether, after this change to a provider, a subject may name another person."""
    return subject_namespace(after) != subject_namespace(before)


def tenant(claims: Claims, provider: AnyProvider) -> str:
    """Return this site's id for the user's tenant. Raise BadToken if the provider does not allow that tenant."""
    tenant_id = provider.fixed_tenant
    if not tenant_id:
        tenant_id = _map_asserted_tenant(claims, provider)
    if tenant_id in provider.denied_tenants:
        raise BadToken("names a tenant that is denied here")
    return tenant_id


def _map_asserted_tenant(claims: Claims, provider: AnyProvider) -> str:
    """Map the token's tenant claim to this site's tenant id.

    Raise BadToken unless the claim names exactly one tenant, and the provider accepts that tenant.
    """
    value = claim_value(claims, provider, "tenant")
    if isinstance(value, list):
        if len(value) != 1:
            source = _source(provider, "tenant")
            raise BadToken(f"names {len(value)} tenants in {quoted(source)}; exactly one is needed")
        value = value[0]
    asserted_tenant = _require_identifier(value, provider, "tenant", MAX_TENANT)
    if provider.any_tenant:
        return f"{provider.slug}:{asserted_tenant}"
    if asserted_tenant not in provider.tenants:
        source = _source(provider, "tenant")
        raise BadToken(f"has {quoted(asserted_tenant)} in {quoted(source)}, not a tenant of this provider")
    return str(provider.tenants[asserted_tenant])


def named_tenants(claims: Claims, provider: AnyProvider) -> list[str]:
    """Return this site's id for each tenant that the token names.

    Skip any tenant that the provider does not map to an id. Return an empty list if the provider has a
    ``fixed_tenant``, because the token's tenant claim is then ignored.
    """
    if provider.fixed_tenant:
        return []
    try:
        values = claim_value(claims, provider, "tenant")
    except BadToken:
        return []
    if not isinstance(values, list):
        values = [values]
    asserted_tenants = [identifier(value, MAX_TENANT) for value in values]
    if provider.any_tenant:
        return sorted({f"{provider.slug}:{asserted}" for asserted in asserted_tenants if asserted})
    return sorted({provider.tenants[asserted] for asserted in asserted_tenants if asserted in provider.tenants})


def owns_tenant(provider: AnyProvider, tenant_id: str) -> bool:
    """Return whether the provider may sign users in to a tenant. ``tenant_id`` is this site's id for the tenant."""
    if tenant_id in provider.denied_tenants:
        return False
    if provider.any_tenant:
        return tenant_id.startswith(f"{provider.slug}:")
    return tenant_id == provider.fixed_tenant or tenant_id in provider.tenants.values()


def perms(claims: Claims, provider: AnyProvider) -> list[str]:
    """Return the permissions that the token grants the user, filtered by the provider's ``allowed_perms``."""
    return sorted(grantable(provider, asserted_perms(claims, provider)))


def grantable(provider: AnyProvider, names: Iterable[str]) -> list[str]:
    """Return the permissions in ``names`` that are on the provider's allowlist (``allowed_perms``), in the same order.

    A token may hold thousands of permissions, so we prepare the allowlist once and check them all against it.
    """
    exact_names = set(provider.allowed_perms)
    patterns = [pattern for pattern in provider.allowed_perms if "*" in pattern]
    return [name for name in names if _is_allowed(name, exact_names, patterns)]


def may_grant_all(provider: AnyProvider, names: Sequence[str]) -> bool:
    """Return whether the provider's ``allowed_perms`` lets it give a user every one of these permissions."""
    return len(grantable(provider, names)) == len(names)


def asserted_perms(claims: Claims, provider: AnyProvider) -> set[str]:
    """Return every permission that the token gives the user, including those that the provider may not grant.

    They come from the token's permissions claim, from the permissions that the provider assigns to the token's roles
    (``role_perms``), and from those that it gives to every user (``default_perms``).
    """
    asserted = set(_read_list(claims, provider, "perms"))
    asserted.update(provider.default_perms)
    uses_roles = bool(provider.role_perms) or "roles" in provider.claims
    if uses_roles:
        for role in _read_list(claims, provider, "roles"):
            asserted.update(provider.role_perms.get(role, ()))
    return asserted


def unmapped_roles(claims: Claims, provider: AnyProvider) -> list[str]:
    """Return the token's roles that give the user no permission.

    The provider's ``role_perms`` dict lists the permissions that each role gives.
    """
    roles = _read_list(claims, provider, "roles")
    return sorted({role for role in roles if role and not provider.role_perms.get(role)})


def _read_list(claims: Claims, provider: AnyProvider, member: str) -> list[str]:
    """Return the token's permissions or roles as a list of strings, or raise BadToken.

    ``member`` is "perms" or "roles". The claim is normally a list of strings. Permissions may also be one string with
    spaces between them, such as "read write". A single role may be given without a list, and a role may be an integer.
    """
    value = claim_value(claims, provider, member)
    if value is None:
        return []
    item_types: tuple[type, ...]
    if member == "perms":
        item_types = (str,)
        if isinstance(value, str):
            value = value.split()
    else:
        item_types = (str, int)
        if isinstance(value, str) or type(value) is int:
            value = [value]
    is_short_list = isinstance(value, list) and len(value) <= MAX_LIST
    if not is_short_list or any(type(item) not in item_types for item in value):
        source = _describe_source(provider, member)
        raise BadToken(f"needs a string or a list of up to {MAX_LIST} strings in {source}, and has {quoted(value)}")
    return [str(item) for item in value]


def may_grant(provider: AnyProvider, perm: str) -> bool:
    """Return whether the provider's ``allowed_perms`` list allows the provider to grant this permission to a user."""
    return may_grant_all(provider, [perm])


def _is_allowed(perm: str, exact_names: Container[str], patterns: Iterable[str]) -> bool:
    """Return whether a permission is on a provider's allowlist, by its exact name or by a pattern such as "orders.*".

    A malformed permission, such as one that contains a space or ``*``, is never allowed.
    """
    if not PERMISSION.fullmatch(perm):
        return False
    return perm in exact_names or any(_matches(perm, pattern) for pattern in patterns)


def _matches(perm: str, pattern: str) -> bool:
    """Return whether a permission matches a wildcard pattern, such as "orders.*".

    The pattern must contain at least one ``*``, which stands for any text. We do not use fnmatch, because fnmatch also
    treats ``?`` and ``[`` as special. Our algorithm never backtracks, so a partner cannot slow it down with a crafted
    permission.
    """
    prefix, *middle_parts, suffix = pattern.split("*")
    if not perm.startswith(prefix):
        return False
    rest = perm.removeprefix(prefix)
    for part in middle_parts:
        position = rest.find(part)
        if position < 0:
            return False
        rest = rest[position + len(part) :]
    return rest.endswith(suffix)


def profile(claims: Claims, provider: AnyProvider) -> dict[str, str]:
    """Return the user's ``email``, ``name``, ``given_name`` and ``family_name``, omitting any that the token lacks."""
    details = {}
    for member in ("email", "name"):
        text = _read_display_text(claims, provider, member)
        if text:
            details[member] = text
    name_parts = _read_name_parts(claims)
    # A provider may hide users' real names by reading the display name from a nickname claim instead of "name".
    # Returning ``given_name`` and ``family_name`` would reveal the real name. So when the display name does not come
    # from "name", we return those two claims only if the display name already contains them.
    if _source(provider, "name") != "name":
        displayed_name = details.get("name", "").casefold()
        if not all(part.casefold() in displayed_name for part in name_parts.values()):
            return details
    if name_parts and "name" not in details:
        details["name"] = printable(" ".join(name_parts.values()), MAX_PROFILE_TEXT)
    return details | name_parts


def email_verified(claims: Claims, address: str) -> bool | None:
    """Return whether the IdP says that it has verified the address, or None if it says nothing about that address.

    ``email_verified`` and Entra's ``xms_edov`` speak only of the claim ``email``. A provider may read the address from
    another claim, which they do not vouch for. Some IdPs, such as Cognito, write the flag as a string.
    """
    asserted = claims.get("email")
    if not address or not isinstance(asserted, str) or folded(asserted) != folded(address):
        return None
    flags = [claims.get("email_verified"), claims.get("xms_edov")]
    if any(flag is True or flag == "true" for flag in flags):
        return True
    if any(flag is False or flag == "false" for flag in flags):
        return False
    return None


def _read_display_text(claims: Claims, provider: AnyProvider, member: str) -> str:
    """Return the user's email or name from the token, or "" if it is absent. Raise BadToken if it is not a string.

    These values are only displayed, so we clean up a value that is too long or unprintable instead of rejecting it.
    """
    value = claim_value(claims, provider, member)
    if value is None or value == []:
        return ""
    # Azure AD B2C sends a list of email addresses, and AD FS sends a list when a claim is repeated. We use the first
    # item.
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = value[0]
    if not isinstance(value, str):
        raise BadToken(f"needs a string in {_describe_source(provider, member)}, and has {quoted(value)}")
    return printable(value, MAX_PROFILE_TEXT)


def _read_name_parts(claims: Claims) -> dict[str, str]:
    """Return the ``given_name`` and ``family_name`` claims, omitting a claim that is empty or is not a string."""
    name_parts = {}
    for claim in ("given_name", "family_name"):
        value = claims.get(claim)
        if not isinstance(value, str):
            continue
        text = printable(value, MAX_PROFILE_TEXT)
        if text:
            name_parts[claim] = text
    return name_parts


def attributes(claims: Claims, provider: AnyProvider) -> dict[str, Any]:
    """Return the custom attributes that the provider's ``attributes`` mapping extracts from the claims.

    Raise BadToken if an attribute cannot be stored. A site may filter its querysets by an attribute, so a truncated or
    dropped attribute could show the user the wrong rows.
    """
    values = {}
    for name, source in provider.attributes.items():
        value = _read_source(claims, source, label=f"attribute {quoted(name)}")
        if value is not None:
            values[name] = value
    if values:
        _check_storable(values)
    return values


def _check_storable(attribute_values: dict[str, Any]) -> None:
    """Raise BadToken if a token's custom attributes are too large, or a supported database cannot store them."""
    try:
        text = json.dumps(attribute_values, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    except (ValueError, TypeError):
        raise BadToken("has an attribute that is not a JSON value") from None
    # The attributes will be stored as JSON inside an access token's claims, which adds one level of nesting. The depth
    # check below uses our JSON parser's limit, and MariaDB allows one level less than that. We therefore wrap the
    # attributes in two extra levels before we check their depth.
    with_outer_levels = [{"attrs": attribute_values}]
    if _UNSTORABLE.search(text) or strictjson.is_too_deep(with_outer_levels):
        raise BadToken("has an attribute that holds a NUL or half a character, or is nested too deep")
    if len(text.encode()) > MAX_ATTRIBUTES:
        raise BadToken(f"has attributes of over {MAX_ATTRIBUTES // 1024} KB as JSON")
