"""From an IdP's claims to a subject, a tenant and permissions, as the provider's ``claims`` directs."""

import json
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from handoff_rp.internal import strictjson
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.text import MAX_IDENTIFIER, identifier, printable, quoted
from handoff_rp.internal.trust import expressions
from handoff_rp.internal.trust.frozen import AnyProvider

DEFAULTS = {
    "subject": "sub",
    "tenant": "tenant_id",
    "perms": "perms",
    "roles": "roles",
    "email": "email",
    "name": "name",
}
MAX_SUBJECT = MAX_IDENTIFIER
MAX_TENANT = 1024
MAX_LIST = 5000
MAX_ATTRIBUTES = 8 * 1024
PERMISSION = re.compile("[^\\s*\x00-\x1f\x7f-\x9f\ud800-\udfff]{1,500}")
# In JSON text: what PostgreSQL's jsonb cannot hold.
_UNSTORABLE = re.compile(r"(?<!\\)(?:\\\\)*\\u0000|[\ud800-\udfff]")
Claims = Mapping[str, Any]


def _place(provider: AnyProvider, what: str) -> str:
    return str(provider.claims.get(what) or DEFAULTS[what])


def claim_value(claims: Claims, provider: AnyProvider, what: str) -> Any:
    return _value_at(claims, _place(provider, what), what)


def _value_at(claims: Claims, name: str, what: str) -> Any:
    if claims.get(name) is not None:
        return claims[name]
    _refuse_overage(claims, name)
    try:
        return expressions.evaluate(name, claims)
    except expressions.Failed as error:
        raise BadToken(f"has claims {error} {quoted(name)}, its {what}") from None


def _refuse_overage(claims: Claims, name: str) -> None:
    """Entra leaves out a long list of groups. Read as empty, it would give the wrong permissions."""
    pointers = claims.get("_claim_names")
    left_out = set(pointers) if isinstance(pointers, dict) else set()
    if claims.get("hasgroups") in (True, "true") and "groups" not in claims:
        left_out.add("groups")
    if not left_out:
        return
    if missing := {name, *expressions.fields(name)} & left_out:
        raise BadToken(
            f"has a pointer (_claim_names or hasgroups: group overage) in place of the claim {quoted(min(missing))}; "
            "have the IdP send only the groups assigned to this application, or send app roles"
        )


def _identifier(value: object, provider: AnyProvider, what: str, limit: int) -> str:
    if text := identifier(value, limit):
        return text
    where = f"{quoted(_place(provider, what))}, its {what}"
    if value is None:
        raise BadToken(f"is missing the claim {where}")
    raise BadToken(f"needs one printable string of up to {limit} characters in {where}, and has {quoted(value)}")


def subject(claims: Claims, provider: AnyProvider) -> str:
    found = _identifier(claim_value(claims, provider, "subject"), provider, "subject", MAX_SUBJECT)
    if found in provider.denied_subjects:
        raise BadToken("names a subject that is denied here")
    return found


def tenant(claims: Claims, provider: AnyProvider) -> str:
    ours = provider.fixed_tenant or _asserted_tenant(claims, provider)
    if ours in provider.denied_tenants:
        raise BadToken("names a tenant that is denied here")
    return ours


def _asserted_tenant(claims: Claims, provider: AnyProvider) -> str:
    value = claim_value(claims, provider, "tenant")
    if isinstance(value, list):
        if len(value) != 1:
            raise BadToken(f"names {len(value)} tenants in {quoted(_place(provider, 'tenant'))}; exactly one is needed")
        [value] = value
    asserted = _identifier(value, provider, "tenant", MAX_TENANT)
    if provider.any_tenant:
        return f"{provider.slug}:{asserted}"
    if asserted not in provider.tenants:
        raise BadToken(f"has {quoted(asserted)} in {quoted(_place(provider, 'tenant'))}, not a tenant of this provider")
    return str(provider.tenants[asserted])


def named_tenants(claims: Claims, provider: AnyProvider) -> list[str]:
    """Return our ids for the tenants that the claims name, passing over any value that is not mapped."""
    if provider.fixed_tenant:
        return []
    try:
        value = claim_value(claims, provider, "tenant")
    except BadToken:
        return []
    values = (identifier(each, MAX_TENANT) for each in (value if isinstance(value, list) else [value]))
    if provider.any_tenant:
        return sorted({f"{provider.slug}:{each}" for each in values if each})
    return sorted({provider.tenants[each] for each in values if each in provider.tenants})


def owns_tenant(provider: AnyProvider, ours: str) -> bool:
    if ours in provider.denied_tenants:
        return False
    if provider.any_tenant:
        return ours.startswith(f"{provider.slug}:")
    return ours == provider.fixed_tenant or ours in provider.tenants.values()


def _names(claims: Claims, provider: AnyProvider, what: str) -> list[str]:
    value = claim_value(claims, provider, what)
    if value is None:
        return []
    if isinstance(value, str):
        value = value.split() if what == "perms" else [value]
    elif what == "roles" and type(value) is int:
        value = [value]
    kinds = (str, int) if what == "roles" else (str,)
    if not isinstance(value, list) or len(value) > MAX_LIST or any(type(item) not in kinds for item in value):
        where = f"{quoted(_place(provider, what))}, its {what}"
        raise BadToken(f"needs a string or a list of up to {MAX_LIST} strings in {where}, and has {quoted(value)}")
    return [str(item) for item in value]


def asserted_perms(claims: Claims, provider: AnyProvider) -> set[str]:
    """Return the permissions that the claims and defaults give, before ``allowed_perms`` filters them."""
    asserted = {*_names(claims, provider, "perms"), *provider.default_perms}
    if provider.role_perms or "roles" in provider.claims:
        for role in _names(claims, provider, "roles"):
            asserted.update(provider.role_perms.get(role, ()))
    return asserted


def unmapped_roles(claims: Claims, provider: AnyProvider) -> list[str]:
    return sorted({role for role in _names(claims, provider, "roles") if role and not provider.role_perms.get(role)})


def perms(claims: Claims, provider: AnyProvider) -> list[str]:
    return sorted(perm for perm in asserted_perms(claims, provider) if may_grant(provider, perm))


def may_grant(provider: AnyProvider, perm: str) -> bool:
    if not PERMISSION.fullmatch(perm):
        return False
    exact, wild = _ceiling(tuple(provider.allowed_perms))
    return perm in exact or any(_matches(perm, parts) for parts in wild)


@lru_cache(maxsize=1024)
def _ceiling(patterns: tuple[str, ...]) -> tuple[frozenset[str], list[list[str]]]:
    return frozenset(patterns), [pattern.split("*") for pattern in patterns if "*" in pattern]


def _matches(perm: str, parts: list[str]) -> bool:
    """``*`` alone is special, unlike in fnmatch, and nothing backtracks."""
    if not perm.startswith(parts[0]):
        return False
    rest = perm[len(parts[0]) :]
    for part in parts[1:-1]:
        if part not in rest:
            return False
        rest = rest[rest.index(part) + len(part) :]
    return rest.endswith(parts[-1])


def profile(claims: Claims, provider: AnyProvider) -> dict[str, str]:
    """The e-mail address and the name. They are for display, so an odd one is trimmed and not refused."""
    found = {}
    for what in ("email", "name"):
        value = claim_value(claims, provider, what)
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            value = value[0] if value else None  # Azure AD B2C's emails, and a repeated AD FS claim
        if value is not None and not isinstance(value, str):
            raise BadToken(f"needs a string in {quoted(_place(provider, what))}, its {what}, and has {quoted(value)}")
        if value and (text := printable(value, 1000)):
            found[what] = text
    parts = _name_parts(claims)
    # A provider may map the name elsewhere so as to show a nickname, or no name. The real one then stays out.
    is_mapped_elsewhere = _place(provider, "name") != "name"
    if is_mapped_elsewhere and not all(part.casefold() in found.get("name", "").casefold() for part in parts.values()):
        return found
    if parts and "name" not in found:
        found["name"] = printable(" ".join(parts.values()), 1000)
    return found | parts


def _name_parts(claims: Claims) -> dict[str, str]:
    given = {claim: claims.get(claim) for claim in ("given_name", "family_name")}
    texts = {claim: printable(value, 1000) for claim, value in given.items() if isinstance(value, str)}
    return {claim: text for claim, text in texts.items() if text}


def attributes(claims: Claims, provider: AnyProvider) -> dict[str, Any]:
    """A site filters rows by these, so one that does not fit is refused, and never cut or left out."""
    found = {}
    for name, place in provider.attributes.items():
        if (value := _value_at(claims, place, f"attribute {quoted(name)}")) is not None:
            found[name] = value
    if not found:
        return found
    try:
        text = json.dumps(found, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    except (ValueError, TypeError):
        raise BadToken("has an attribute that is not a JSON value") from None
    # They are stored inside the claims, and MariaDB takes one level less than we parse.
    if _UNSTORABLE.search(text) or strictjson.too_deep([{"attrs": found}]):
        raise BadToken("has an attribute that holds a NUL or half a character, or is nested too deep")
    if len(text.encode()) > MAX_ATTRIBUTES:
        raise BadToken(f"has attributes of over {MAX_ATTRIBUTES // 1024} KB as JSON")
    return found
