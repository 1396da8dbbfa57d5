"""What a valid provider or client is. The provider file and the admin both ask here."""

import ipaddress
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from handoff_rp.conf import config
from handoff_rp.internal.jose import certificates
from handoff_rp.internal.provisioning import identifiers, validators
from handoff_rp.internal.provisioning.validators import Validator
from handoff_rp.internal.text import RATE, suggestion
from handoff_rp.internal.trust.schema import EXCHANGE, JWT_BEARER, defaults, grant_types
from handoff_rp.models import Client, Provider

AUTH_METHODS = ("private_key_jwt", "client_secret_basic", "tls_client_auth", "self_signed_tls_client_auth", "none")
_GRANT_TYPES = (EXCHANGE, JWT_BEARER, "authorization_code", "refresh_token", "client_credentials")


class Invalid(ValueError):
    """``problems`` maps each faulty member to what is wrong with it."""

    def __init__(self, problems: dict[str, str]) -> None:
        super().__init__("; ".join(f"{member}: {problem}" for member, problem in problems.items()))
        self.problems = problems


PROVIDER: dict[str, Validator] = {
    "slug": validators.slug,
    "name": lambda value: validators.line(value, 200),
    "enabled": validators.flag,
    "issuer": validators.line,
    "jwks_uri": validators.https_url,
    "jwks": validators.key_set,
    "audience": validators.line,
    "required_scope": validators.one_scope,
    "required_claims": validators.object_of(validators.exact),
    "tenants": validators.object_of(lambda value: validators.tenant_id(validators.filled(value))),
    "fixed_tenant": validators.tenant_id,
    "any_tenant": validators.flag,
    "denied_tenants": validators.list_of(identifiers.entry),
    "denied_subjects": validators.list_of(identifiers.entry),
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

CLIENT: dict[str, Validator] = {
    "client_id": validators.like(re.compile(r"[ -~]{1,255}"), "up to 255 printable ASCII characters"),
    "client_name": lambda value: validators.line(value, 200),
    "enabled": validators.flag,
    "token_endpoint_auth_method": validators.one_of(AUTH_METHODS),
    "jwks_uri": validators.https_url,
    "jwks": validators.key_set,
    "client_secret": validators.client_secret,
    "scope": lambda value: " ".join(
        dict.fromkeys(validators.one_scope(scope) for scope in validators.line(value, 10_000).split())
    ),
    "rate": validators.like(RATE, "a rate such as 600/m, with the unit s, m, h or d"),
    "strict_audience": validators.flag,
    "client_uri": validators.https_url,
    "grant_types": validators.list_of(validators.one_of(_GRANT_TYPES)),
    "redirect_uris": validators.list_of(validators.redirect_uri),
    "dpop_bound_access_tokens": validators.flag,
    "tls_client_certificate_bound_access_tokens": validators.flag,
    **dict.fromkeys(certificates.SUBJECT_MEMBERS, validators.line),
    "tls_client_auth_subject_dn": validators.parsed_by(certificates.read_name, "a name such as CN=portal,O=Acme"),
    "tls_client_auth_san_ip": validators.parsed_by(ipaddress.ip_address, "an IP address"),
    "resource_server": lambda value: value if isinstance(value, bool) else validators.filled(value),
    "first_party": validators.flag,
    "sign_in": validators.sequences,
}


def _members(entry: Mapping[str, Any], model: type[Provider | Client]) -> dict[str, Any]:
    known = PROVIDER if model is Provider else CLIENT
    values, problems = defaults(model), {}
    for member, value in entry.items():
        if member not in known:
            members = [*known, "clients"] if model is Provider else list(known)
            problems[member] = f"is not a member. {suggestion(member, members)}"
        elif value is not None:
            try:
                values[member] = known[member](value)
            except ValueError as error:
                problems[member] = str(error)
    if problems:
        raise Invalid(problems)
    return values


def _require(*rules: tuple[object, str, str]) -> None:
    """Each rule is (what must be true, the member to blame, the message)."""
    if problems := {member: message for holds, member, message in reversed(rules) if not holds}:
        raise Invalid(problems)


def clean_provider(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Every member of a provider, trimmed and with defaults, or Invalid."""
    values = _members(entry, Provider)
    _require(
        (values["slug"], "slug", "is required"),
        (values["issuer"], "issuer", "is required"),
        (not (values["jwks_uri"] and values["jwks"]), "jwks", "give jwks or jwks_uri, not both"),
        (
            not values["issuer"] or values["jwks_uri"] or values["jwks"] or config().is_secure_url(values["issuer"]),
            "jwks_uri",
            "give jwks or jwks_uri: discovery needs an https issuer",
        ),
        (
            values["audience"] or values["required_scope"] or values["required_claims"],
            "audience",
            "set audience, required_scope or required_claims, or any token of this IdP would be accepted",
        ),
        (
            sum(bool(values[member]) for member in ("tenants", "fixed_tenant", "any_tenant")) <= 1
            and (values["fixed_tenant"] or values["any_tenant"] or values["tenants"] or entry.get("tenants") == {}),
            "tenants",
            "set exactly one of tenants, fixed_tenant and any_tenant",
        ),
        (values["launch_url"] or not values["require_browser_binding"], "launch_url", "is needed for browser binding"),
    )
    return values | _denylists(values)


def _denylists(values: Mapping[str, Any]) -> dict[str, list[str]]:
    """Expand padded entries with ``identifiers.spellings``. Those already on the stored list keep their meaning."""
    slug = values["slug"]

    def named(member: str, is_stored: Callable[[str], bool]) -> list[str]:
        def is_known(text: str) -> bool:
            listed = Provider.objects.filter(slug=slug).values_list(member, flat=True).first() or ()
            return (text in listed and identifiers.trimmed(text) not in listed) or is_stored(text)

        return list(dict.fromkeys(each for text in values[member] for each in identifiers.spellings(text, is_known)))

    subjects = named("denied_subjects", partial(identifiers.is_stored_subject, slug))
    tenants = named("denied_tenants", identifiers.is_stored_tenant)
    # Only a partner's own spelling of a tenant, under any_tenant, can be padded.
    possible = [each for each in tenants if each.startswith(f"{slug}:") or each == identifiers.trimmed(each)]
    return {"denied_subjects": subjects, "denied_tenants": possible}


def clean_client(entry: Mapping[str, Any], *, has_provider: bool, has_secret: bool) -> dict[str, Any]:
    """Every member of a client, or Invalid. ``has_secret`` says that one is stored already, or will be generated."""
    values = _members(entry, Client)
    method, grants = values["token_endpoint_auth_method"], grant_types(values, has_provider=has_provider)
    by_secret, has_keys = method == "client_secret_basic", values["jwks_uri"] or values["jwks"]
    subjects = sum(bool(values[member]) for member in certificates.SUBJECT_MEMBERS)
    first_party, serves = values["first_party"], values["resource_server"]
    _require(
        (values["client_id"], "client_id", "is required"),
        (not (values["jwks_uri"] and values["jwks"]), "jwks", "give jwks or jwks_uri, not both"),
        (
            by_secret or not values["client_secret"],
            "client_secret",
            "is used only when token_endpoint_auth_method is client_secret_basic",
        ),
        (
            has_keys or method not in ("private_key_jwt", "self_signed_tls_client_auth"),
            "jwks",
            f"{method} needs jwks or jwks_uri",
        ),
        (not by_secret or has_secret or values["client_secret"], "client_secret", "is required for a new client"),
        (
            subjects == (method == "tls_client_auth"),
            "tls_client_auth_subject_dn",
            "tls_client_auth, and no other method, needs exactly one of the tls_client_auth_ members",
        ),
        (
            method != "none" or not (has_provider or serves or "client_credentials" in grants),
            "token_endpoint_auth_method",
            "none is not for a provider's client, a resource server or client_credentials",
        ),
        (has_provider or EXCHANGE not in grants, "grant_types", "token exchange is for a provider's clients"),
        (has_provider or JWT_BEARER not in grants, "grant_types", "jwt-bearer is for a provider's clients"),
        (
            "authorization_code" not in grants or values["redirect_uris"] or first_party,
            "redirect_uris",
            "authorization_code needs at least one",
        ),
        (
            not serves or not (has_provider or grants),
            "resource_server",
            "needs a client of its own, with no provider or grant",
        ),
        (not (first_party and has_provider), "first_party", "is not for a provider's clients"),
        (first_party or not values["sign_in"], "sign_in", "is for first_party clients"),
        (
            has_provider or first_party or "handoff" not in values["scope"].split(),
            "scope",
            "handoff is for a provider's clients and first_party ones",
        ),
    )
    return values
