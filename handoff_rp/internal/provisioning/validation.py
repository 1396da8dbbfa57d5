"""Validation of providers and clients, shared by the JSON import and the admin.

In this module, an "entry" is a dict that describes one provider or client in the JSON import format, and a "member" is
one key of that dict.
"""

import ipaddress
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from handoff_rp.conf import config
from handoff_rp.internal.jose import certificates, distinguished_names
from handoff_rp.internal.provisioning import identifiers, validators
from handoff_rp.internal.provisioning.validators import Validator
from handoff_rp.internal.text import RATE, suggestion
from handoff_rp.internal.trust.schema import EXCHANGE, JWT_BEARER, defaults, grant_types
from handoff_rp.models import Client, Provider

AUTH_METHODS = ("private_key_jwt", "client_secret_basic", "tls_client_auth", "self_signed_tls_client_auth", "none")
_GRANT_TYPES = (EXCHANGE, JWT_BEARER, "authorization_code", "refresh_token", "client_credentials")


class Invalid(ValueError):
    """A provider or client failed validation. ``problems`` maps each invalid field's name to an error message."""

    def __init__(self, problems: dict[str, str]) -> None:
        super().__init__("; ".join(f"{member}: {problem}" for member, problem in problems.items()))
        self.problems = problems


# ``PROVIDER`` and ``CLIENT`` map each field name to its validator. The admin shows a client's fields in the same order
# as ``CLIENT``.
PROVIDER: Mapping[str, Validator] = {
    "slug": validators.slug,
    "name": lambda value: validators.line(value, 200),
    "enabled": validators.flag,
    "issuer": validators.line,
    "jwks_uri": validators.https_url,
    "jwks": validators.key_set,
    "audience": validators.line,
    "required_scope": validators.one_scope,
    "required_claims": validators.object_of(validators.required_claim_value),
    "tenants": validators.object_of(lambda value: validators.tenant_id(validators.filled(value))),
    "fixed_tenant": validators.tenant_id,
    "any_tenant": validators.flag,
    "denied_tenants": validators.list_of(identifiers.entry),
    "denied_subjects": validators.list_of(identifiers.entry),
    "email_domains": validators.email_domains,
    "allow_staff": validators.flag,
    "claims": validators.claim_places,
    "attributes": validators.object_of(validators.claim_place),
    "allowed_perms": validators.list_of(validators.permission_pattern),
    "role_perms": validators.object_of(validators.list_of(validators.permission)),
    "default_perms": validators.list_of(validators.permission),
    "launch_url": validators.https_url,
    "require_browser_binding": validators.flag,
    "frame_ancestors": validators.list_of(validators.frame_ancestor),
    "allow_delegation": validators.flag,
    "logout_audience": validators.line,
    "events_issuer": validators.line,
    "events_jwks_uri": validators.https_url,
    "acr_values": validators.object_of(lambda value: validators.one_scope(validators.filled(value))),
}

CLIENT: Mapping[str, Validator] = {
    "client_id": validators.matching(re.compile(r"[ -~]{1,255}"), "up to 255 printable ASCII characters"),
    "client_name": lambda value: validators.line(value, 200),
    "enabled": validators.flag,
    "token_endpoint_auth_method": validators.one_of(AUTH_METHODS),
    "jwks_uri": validators.https_url,
    "jwks": validators.key_set,
    "client_secret": validators.client_secret,
    "scope": validators.scopes,
    "rate": validators.matching(RATE, "a rate such as 600/m, with the unit s, m, h or d"),
    "strict_audience": validators.flag,
    "client_uri": validators.https_url,
    "grant_types": validators.list_of(validators.one_of(_GRANT_TYPES)),
    "redirect_uris": validators.list_of(validators.redirect_uri),
    "dpop_bound_access_tokens": validators.flag,
    "tls_client_certificate_bound_access_tokens": validators.flag,
    **dict.fromkeys(certificates.SUBJECT_MEMBERS, validators.line),
    "tls_client_auth_subject_dn": validators.parsed_by(distinguished_names.parse, "a name such as CN=portal,O=Acme"),
    "tls_client_auth_san_ip": validators.parsed_by(ipaddress.ip_address, "an IP address"),
    "resource_server": validators.flag_or_text,
    "first_party": validators.flag,
    "sign_in": validators.sign_in_sequences,
}


def clean_provider(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Validate a dict that describes a provider, and return all its cleaned fields, including defaults.

    Raise Invalid on any error.
    """
    values = _clean_members(entry, Provider)
    _raise_if_any(_provider_problems(values, has_empty_tenants=entry.get("tenants") == {}))
    slug = values["slug"]
    values["denied_subjects"] = _denylist(values, "denied_subjects", partial(identifiers.stored_subjects, slug))
    denied_tenants = _denylist(values, "denied_tenants", identifiers.stored_tenants)
    values["denied_tenants"] = [tenant for tenant in denied_tenants if _is_possible_tenant(tenant, slug)]
    return values


def clean_client(entry: Mapping[str, Any], *, has_provider: bool, has_secret: bool) -> dict[str, Any]:
    """Validate a dict that describes a client, and return all its cleaned fields, including defaults.

    Raise Invalid on any error. If ``has_secret`` is true, ``client_secret`` may be omitted, because a secret is already
    stored or will be generated.
    """
    values = _clean_members(entry, Client)
    problems = list(_credential_problems(values, has_secret=has_secret))
    problems.extend(_usage_problems(values, has_provider=has_provider))
    _raise_if_any(problems)
    return values


def _clean_members(entry: Mapping[str, Any], model: type[Provider | Client]) -> dict[str, Any]:
    """Validate each field in ``entry`` separately, and return the cleaned values with defaults for missing fields.

    Raise Invalid, listing every invalid field, if there is any error.
    """
    if model is Provider:
        member_validators = PROVIDER
        known_names = [*PROVIDER, "clients"]
    else:
        member_validators = CLIENT
        known_names = list(CLIENT)
    values = defaults(model)
    problems = {}
    for member, value in entry.items():
        if member not in member_validators:
            problems[member] = f"is not a member. {suggestion(member, known_names)}"
        elif value is not None:
            try:
                values[member] = member_validators[member](value)
            except ValueError as error:
                problems[member] = str(error)
    if problems:
        raise Invalid(problems)
    return values


def _raise_if_any(problems: Iterable[tuple[str, str]]) -> None:
    """Raise Invalid if ``problems`` has any (field name, message) pairs. Report only each field's first message."""
    messages = dict(reversed(list(problems)))
    if messages:
        raise Invalid(messages)


def _provider_problems(values: Mapping[str, Any], *, has_empty_tenants: bool) -> Iterator[tuple[str, str]]:
    """Yield (field name, error message) for each missing field or invalid combination of fields in a provider.

    A provider must choose its users' tenant in exactly one way: from a table (``tenants``), as a constant
    (``fixed_tenant``), or straight from the token (``any_tenant``). ``has_empty_tenants`` is true if the operator wrote
    ``"tenants": {}``, which counts as choosing the table.
    """
    if not values["slug"]:
        yield "slug", "is required"
    if not values["issuer"]:
        yield "issuer", "is required"
    if values["jwks_uri"] and values["jwks"]:
        yield "jwks", "give jwks or jwks_uri, not both"
    needs_discovery = not values["jwks_uri"] and not values["jwks"]
    if needs_discovery and values["issuer"] and not config().is_secure_url(values["issuer"]):
        yield "jwks_uri", "give jwks or jwks_uri: discovery needs an https issuer"
    if not (values["audience"] or values["required_scope"] or values["required_claims"]):
        yield "audience", "set audience, required_scope or required_claims, or any token of this IdP would be accepted"
    tenant_members = [member for member in ("tenants", "fixed_tenant", "any_tenant") if values[member]]
    makes_no_choice = not tenant_members and not has_empty_tenants
    if makes_no_choice or len(tenant_members) > 1:
        yield "tenants", "set exactly one of tenants, fixed_tenant and any_tenant"
    if values["require_browser_binding"] and not values["launch_url"]:
        yield "launch_url", "is needed for browser binding"


def _denylist(values: Mapping[str, Any], member: str, find_stored: Callable[[list[str]], set[str]]) -> list[str]:
    """Return a provider's denied subjects or tenants, adding a stripped copy of any value with surrounding whitespace.

    An operator may paste "E1042 " with the space by accident, so we deny "E1042" too. But in two cases the space seems
    intended, and we deny only "E1042 ". The first is when ``find_stored`` finds exactly "E1042 " in the database. The
    second is when the saved denylist already has "E1042 " and does not have "E1042".
    """

    def find_exact(padded: list[str]) -> set[str]:
        saved_list = Provider.objects.filter(slug=values["slug"]).values_list(member, flat=True).first()
        saved = set(saved_list or ())
        saved_alone = {text for text in padded if text in saved and identifiers.trimmed(text) not in saved}
        return saved_alone | find_stored([text for text in padded if text not in saved_alone])

    return identifiers.spellings(values[member], find_exact)


def _is_possible_tenant(tenant: str, slug: str) -> bool:
    """Return False for a tenant id whose surrounding whitespace means that it can never match a real tenant.

    Only ids of the form ``slug:value`` can have such whitespace. A provider that accepts every tenant (``any_tenant``)
    builds those ids from its slug and an untrimmed value in a token.
    """
    return tenant.startswith(f"{slug}:") or tenant == identifiers.trimmed(tenant)


def _credential_problems(values: Mapping[str, Any], *, has_secret: bool) -> Iterator[tuple[str, str]]:
    """Yield (field name, error message) for each error in a client's id, authentication method or credentials."""
    method = values["token_endpoint_auth_method"]
    if not values["client_id"]:
        yield "client_id", "is required"
    if values["jwks_uri"] and values["jwks"]:
        yield "jwks", "give jwks or jwks_uri, not both"
    uses_secret = method == "client_secret_basic"
    if values["client_secret"] and not uses_secret:
        yield "client_secret", "is used only when token_endpoint_auth_method is client_secret_basic"
    has_keys = bool(values["jwks_uri"] or values["jwks"])
    if method in ("private_key_jwt", "self_signed_tls_client_auth") and not has_keys:
        yield "jwks", f"{method} needs jwks or jwks_uri"
    if uses_secret and not has_secret and not values["client_secret"]:
        yield "client_secret", "is required for a new client"
    certificate_subjects = [member for member in certificates.SUBJECT_MEMBERS if values[member]]
    subjects_needed = 1 if method == "tls_client_auth" else 0
    if len(certificate_subjects) != subjects_needed:
        yield (
            "tls_client_auth_subject_dn",
            "tls_client_auth, and no other method, needs exactly one of the tls_client_auth_ members",
        )


def _usage_problems(values: Mapping[str, Any], *, has_provider: bool) -> Iterator[tuple[str, str]]:
    """Yield (field name, error message) for each grant type, scope or option that this kind of client may not use."""
    grants = grant_types(values, has_provider=has_provider)
    is_first_party = values["first_party"]
    is_resource_server = bool(values["resource_server"])
    must_authenticate = has_provider or is_resource_server or "client_credentials" in grants
    if must_authenticate and values["token_endpoint_auth_method"] == "none":
        yield (
            "token_endpoint_auth_method",
            "none is not for a provider's client, a resource server or client_credentials",
        )
    if EXCHANGE in grants and not has_provider:
        yield "grant_types", "token exchange is for a provider's clients"
    if JWT_BEARER in grants and not has_provider:
        yield "grant_types", "jwt-bearer is for a provider's clients"
    if "authorization_code" in grants and not values["redirect_uris"] and not is_first_party:
        yield "redirect_uris", "authorization_code needs at least one"
    if is_resource_server and (has_provider or grants):
        yield "resource_server", "needs a client of its own, with no provider or grant"
    if is_first_party and has_provider:
        yield "first_party", "is not for a provider's clients"
    if values["sign_in"] and not is_first_party:
        yield "sign_in", "is for first_party clients"
    may_hand_over = has_provider or is_first_party
    if "handoff" in values["scope"].split() and not may_hand_over:
        yield "scope", "handoff is for a provider's clients and first_party ones"
