"""Turning an IdP's claims into a subject, a tenant, permissions, a profile and attributes, by a provider's rules.

A provider's ``claims`` has a member for each thing that we need, such as "subject" or "tenant". The member's value is
its source: the name of a claim, or a JMESPath expression over the claims.
"""

import json
import re
from collections.abc import Container, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

from handoff_rp.internal import strictjson
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.text import MAX_IDENTIFIER, identifier, printable, quoted
from handoff_rp.internal.trust import expressions
from handoff_rp.internal.trust.frozen import AnyProvider

# If a provider's ``claims`` leaves out a member, we read that member from the claim that is named here.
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
_MAX_PROFILE_TEXT = 1000
PERMISSION = re.compile("[^\\s*\x00-\x1f\x7f-\x9f\ud800-\udfff]{1,500}")
# PostgreSQL's jsonb cannot store a NUL or half of a surrogate pair. This pattern finds either one in JSON text.
_UNSTORABLE = re.compile(r"(?<!\\)(?:\\\\)*\\u0000|[\ud800-\udfff]")

Claims = Mapping[str, Any]


def claim_value(claims: Claims, provider: AnyProvider, member: str) -> Any:
    """Return the value that a token gives for one member of the provider's ``claims``, or None if it gives none."""
    return _read_source(claims, _source(provider, member), label=member)


def _source(provider: AnyProvider, member: str) -> str:
    """Return the claim's name or the expression from which this provider reads a member, such as "tenant"."""
    source = provider.claims.get(member)
    if not source:
        return DEFAULTS[member]
    return str(source)


def _describe_source(provider: AnyProvider, member: str) -> str:
    """Return the words by which a refusal names a member's source, such as "'org_id', its tenant"."""
    return f"{quoted(_source(provider, member))}, its {member}"


def _read_source(claims: Claims, source: str, *, label: str) -> Any:
    """Return the claim that has exactly this name or, if there is none, the value of the source as an expression.

    ``label`` says what the value is for, in the message of a BadToken.
    """
    if claims.get(source) is not None:
        return claims[source]
    _refuse_group_overage(claims, source)
    try:
        return expressions.evaluate(source, claims)
    except expressions.Failed as error:
        raise BadToken(f"has claims {error} {quoted(source)}, its {label}") from None


def _refuse_group_overage(claims: Claims, source: str) -> None:
    """Raise BadToken if the source reads a claim that the IdP left out of the token for being too long.

    When a user is in many groups, Microsoft Entra sends a pointer in place of the list. If we read the missing list as
    empty, the user would get the wrong permissions.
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
    """Return a claim's value as the id of a subject or a tenant, or raise BadToken if it cannot be one."""
    text = identifier(value, max_length)
    if text:
        return text
    source = _describe_source(provider, member)
    if value is None:
        raise BadToken(f"is missing the claim {source}")
    raise BadToken(f"needs one printable string of up to {max_length} characters in {source}, and has {quoted(value)}")


def subject(claims: Claims, provider: AnyProvider) -> str:
    """Return the subject that the claims name. Raise BadToken if they name none, or one that the provider denies."""
    value = claim_value(claims, provider, "subject")
    subject_id = _require_identifier(value, provider, "subject", MAX_SUBJECT)
    if subject_id in provider.denied_subjects:
        raise BadToken("names a subject that is denied here")
    return subject_id


def tenant(claims: Claims, provider: AnyProvider) -> str:
    """Return the site's id for the user's tenant. Raise BadToken unless it is a tenant that the provider admits."""
    tenant_id = provider.fixed_tenant
    if not tenant_id:
        tenant_id = _map_asserted_tenant(claims, provider)
    if tenant_id in provider.denied_tenants:
        raise BadToken("names a tenant that is denied here")
    return tenant_id


def _map_asserted_tenant(claims: Claims, provider: AnyProvider) -> str:
    """Return the site's id for the one tenant that the claims name, or raise BadToken."""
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
    """Return the site's ids for all the tenants that the claims name. Ignore any that the provider does not map."""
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
    """Return whether the provider may sign users in to the tenant that has this id on the site."""
    if tenant_id in provider.denied_tenants:
        return False
    if provider.any_tenant:
        return tenant_id.startswith(f"{provider.slug}:")
    return tenant_id == provider.fixed_tenant or tenant_id in provider.tenants.values()


def perms(claims: Claims, provider: AnyProvider) -> list[str]:
    """Return the user's permissions: those that the claims give and that the provider's ``allowed_perms`` allows."""
    asserted = asserted_perms(claims, provider)
    # A token may assert thousands of permissions, so we go through ``allowed_perms`` once here, and not once for each.
    exact_names = set(provider.allowed_perms)
    patterns = list(_wildcard_patterns(provider))
    return sorted(perm for perm in asserted if _is_allowed(perm, exact_names, patterns))


def asserted_perms(claims: Claims, provider: AnyProvider) -> set[str]:
    """Return the permissions that the claims, roles and defaults give, before ``allowed_perms`` filters them."""
    asserted = set(_read_list(claims, provider, "perms"))
    asserted.update(provider.default_perms)
    uses_roles = bool(provider.role_perms) or "roles" in provider.claims
    if uses_roles:
        for role in _read_list(claims, provider, "roles"):
            asserted.update(provider.role_perms.get(role, ()))
    return asserted


def unmapped_roles(claims: Claims, provider: AnyProvider) -> list[str]:
    """Return the roles in the claims to which the provider's ``role_perms`` gives no permission."""
    roles = _read_list(claims, provider, "roles")
    return sorted({role for role in roles if role and not provider.role_perms.get(role)})


def _read_list(claims: Claims, provider: AnyProvider, member: str) -> list[str]:
    """Return the token's "perms" or "roles" as a list of strings, or raise BadToken.

    Permissions may come as one string with spaces between them. A single role may come without a list around it, and
    a role may be a number.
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
    """Return whether the provider's ``allowed_perms`` lets it give a user this permission."""
    return _is_allowed(perm, set(provider.allowed_perms), _wildcard_patterns(provider))


def _wildcard_patterns(provider: AnyProvider) -> Iterator[str]:
    return (pattern for pattern in provider.allowed_perms if "*" in pattern)


def _is_allowed(perm: str, exact_names: Container[str], patterns: Iterable[str]) -> bool:
    """Return whether a permission is well formed, and is one of the names or matches one of the patterns."""
    if not PERMISSION.fullmatch(perm):
        return False
    return perm in exact_names or any(_matches(perm, pattern) for pattern in patterns)


def _matches(perm: str, pattern: str) -> bool:
    """Return whether a permission matches a pattern that has at least one ``*``, which stands for any text.

    We do not use fnmatch, in which other characters are special too. This match also never backtracks, so a partner
    cannot send a permission that makes it slow.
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
    """Return whichever of the user's ``email``, ``name``, ``given_name`` and ``family_name`` the claims give."""
    details = {}
    for member in ("email", "name"):
        text = _read_display_text(claims, provider, member)
        if text:
            details[member] = text
    name_parts = _read_name_parts(claims)
    # A provider may read the name from another claim in order to show a nickname, or no name at all. We then leave out
    # the given and family names, unless the displayed name contains them anyway.
    if _source(provider, "name") != "name":
        displayed_name = details.get("name", "").casefold()
        if not all(part.casefold() in displayed_name for part in name_parts.values()):
            return details
    if name_parts and "name" not in details:
        details["name"] = printable(" ".join(name_parts.values()), _MAX_PROFILE_TEXT)
    return details | name_parts


def _read_display_text(claims: Claims, provider: AnyProvider, member: str) -> str:
    """Return the user's "email" or "name", or "" if the token has none. Raise BadToken if it is not a string.

    These values are only displayed, so we trim one that is too long or unprintable, and do not refuse the token.
    """
    value = claim_value(claims, provider, member)
    if value is None or value == []:
        return ""
    # Azure AD B2C sends a list of email addresses, and AD FS sends a list when a claim is repeated. We take the first.
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        value = value[0]
    if not isinstance(value, str):
        raise BadToken(f"needs a string in {_describe_source(provider, member)}, and has {quoted(value)}")
    return printable(value, _MAX_PROFILE_TEXT)


def _read_name_parts(claims: Claims) -> dict[str, str]:
    """Return the ``given_name`` and ``family_name`` claims, leaving out either one if it holds no text."""
    name_parts = {}
    for claim in ("given_name", "family_name"):
        value = claims.get(claim)
        if not isinstance(value, str):
            continue
        text = printable(value, _MAX_PROFILE_TEXT)
        if text:
            name_parts[claim] = text
    return name_parts


def attributes(claims: Claims, provider: AnyProvider) -> dict[str, Any]:
    """Return the values that the provider's ``attributes`` picks from the claims, or raise BadToken.

    A site may filter rows by an attribute. If we shortened or dropped one that we cannot store, the user could see
    the wrong rows, so we refuse the token instead.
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
    """Raise BadToken unless the attributes are small enough, and every supported database can store them as JSON."""
    try:
        text = json.dumps(attribute_values, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    except (ValueError, TypeError):
        raise BadToken("has an attribute that is not a JSON value") from None
    # We measure the attributes' depth with two levels added. One is for the token's claims, inside which they are
    # stored. The other is for MariaDB, which accepts one level less than our JSON parser does.
    with_outer_levels = [{"attrs": attribute_values}]
    if _UNSTORABLE.search(text) or strictjson.is_too_deep(with_outer_levels):
        raise BadToken("has an attribute that holds a NUL or half a character, or is nested too deep")
    if len(text.encode()) > MAX_ATTRIBUTES:
        raise BadToken(f"has attributes of over {MAX_ATTRIBUTES // 1024} KB as JSON")
