"""This module implements dynamic client registration (RFC 7591), which lets a client add itself to the site."""

import json
import secrets
import time
from typing import Any

from django.db.models import Exists, OuterRef, QuerySet

from handoff_rp.conf import config, profile
from handoff_rp.contrib.authorize.internal import requests, statements
from handoff_rp.contrib.authorize.models import Pseudonym, Registration, StatementIssuer
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.jose import key_sets
from handoff_rp.internal.jose.certificates import SUBJECT_MEMBERS
from handoff_rp.internal.oauth import client_authentication, metadata
from handoff_rp.internal.provisioning import validation
from handoff_rp.internal.store import budgets, rates
from handoff_rp.internal.text import quoted
from handoff_rp.internal.trust import clients, fetch, keysets
from handoff_rp.models import Client
from handoff_rp.models.changes import changing_trust

_REGISTRABLE_MEMBERS = (
    "client_name",
    "client_uri",
    "redirect_uris",
    "grant_types",
    "scope",
    "token_endpoint_auth_method",
    "jwks",
    "jwks_uri",
    "dpop_bound_access_tokens",
    "tls_client_certificate_bound_access_tokens",
    *SUBJECT_MEMBERS,
)
_OPERATOR_MEMBERS = ("enabled", "rate", "strict_audience", "resource_server", "first_party", "sign_in", "provider")
# If a registration request has a software statement, only the statement may set these client metadata fields. We ignore
# values for these fields in the request body.
_STATEMENT_ONLY_MEMBERS = ("redirect_uris", "client_name", "client_uri")
# These fields of a registration request specify the keys or certificate with which the client will authenticate.
_CREDENTIAL_MEMBERS = frozenset({"jwks", "jwks_uri", *SUBJECT_MEMBERS})
# With these client authentication methods, the client needs no key pair. ``client_secret_basic`` is the default in RFC
# 7591 section 2. The iGov profile allows neither method.
_KEYLESS_METHODS = ("client_secret_basic", "none")
_MAX_REDIRECT_URIS = 20
# This rate limit applies to client registrations regardless of IP address. Each issuer of software statements has its
# own counter, and all registrations without a statement share one more counter. Without this limit, someone with many
# IP addresses could fill the database.
_OVERALL_RATE = "1000/d"
_KEPT_UNUSED = 30 * 24 * 3600


def register(body: dict[str, Any], source: str) -> dict[str, Any]:
    """Create the client that a registration request describes, and return the body of the response.

    ``source`` is the caller's IP address.
    """
    statement = body.get("software_statement")
    issuer, statement_claims = _verify_statement(statement)
    if issuer:
        body = _without_members_left_to_statement(body, statement_claims)
    values = _clean(body, statement_claims)
    _check_jwks(values["jwks"])
    _check_jwks_uri(values["jwks_uri"])
    _count_against_limits(values, issuer, source)
    secret = secrets.token_urlsafe(32)
    registration = _save(values, secret, issuer)
    audit.note(client_id=registration.client.client_id)
    response = _describe(values, registration, secret)
    if issuer:
        response["software_statement"] = statement
    return response


def _verify_statement(statement: object) -> tuple[StatementIssuer | None, dict[str, Any]]:
    """Verify a registration request's software statement, and return the statement's issuer and claims.

    A statement is required unless the site allows open registration, in which anyone may register a client. If
    registration is open and the request has no statement, return ``(None, {})``.
    """
    if statement is not None:
        return statements.verify(statement)
    if config().registration != "open":
        raise Refusal("invalid_software_statement", "a software statement from a trusted issuer is required")
    return None, {}


def _without_members_left_to_statement(body: dict[str, Any], statement_claims: dict[str, Any]) -> dict[str, Any]:
    """Remove the fields that a registering client may not choose for itself, and return the rest of ``body``.

    The client has presented a software statement: a JWT in which a trusted issuer describes the client. Fields such as
    ``redirect_uris`` may then come only from that statement.
    """
    members = {name: value for name, value in body.items() if name not in _STATEMENT_ONLY_MEMBERS}
    # A software statement is not secret, so anyone may present a copy. If the statement names the client's keys or
    # certificate, only the holder of those keys or that certificate should be able to use the new client. So we ignore
    # keys and certificate details in the request body. We also ignore the body's ``token_endpoint_auth_method`` if it
    # names a method that needs no key.
    if statement_claims.keys() & _CREDENTIAL_MEMBERS:
        members = {name: value for name, value in members.items() if name not in _CREDENTIAL_MEMBERS}
        if members.get("token_endpoint_auth_method") in _KEYLESS_METHODS:
            del members["token_endpoint_auth_method"]
    return members


def _clean(body: dict[str, Any], statement_claims: dict[str, Any]) -> dict[str, Any]:
    """Validate the client metadata in a registration request, and return the field values for the new Client.

    A claim in the software statement overrides the request's field of the same name (RFC 7591 section 3.1.1).
    """
    merged = body | statement_claims
    requested = {name: value for name, value in merged.items() if value is not None}
    _check_no_operator_members(requested)
    entry = _entry_with_defaults(requested, statement_claims)
    values = _validate_entry(entry)
    _check_grant_types(values["grant_types"], requested.get("response_types", ["code"]))
    _check_authentication_method(values["token_endpoint_auth_method"])
    _check_redirect_uris(values["redirect_uris"])
    if profile().requires_bound_tokens:
        _require_bound_tokens(values, statement_claims)
    return values


def _check_no_operator_members(requested: dict[str, Any]) -> None:
    forbidden = [name for name in _OPERATOR_MEMBERS if name in requested]
    if forbidden:
        raise _invalid_metadata(f"only an operator may set {', '.join(forbidden)}")


def _entry_with_defaults(requested: dict[str, Any], statement_claims: dict[str, Any]) -> dict[str, Any]:
    """Return the requested client metadata as a dict, with a random ``client_id`` and defaults for missing fields.

    The dict has the format in which an operator configures a client. Unknown fields are ignored (RFC 7591 section 2).
    """
    entry: dict[str, Any] = {"grant_types": ["authorization_code"]}
    for name in _REGISTRABLE_MEMBERS:
        if name in requested:
            entry[name] = requested[name]
    names_credentials = any(name in requested or name in statement_claims for name in _CREDENTIAL_MEMBERS)
    keyless_methods = [method for method in _KEYLESS_METHODS if method in client_authentication.methods()]
    if keyless_methods and not names_credentials:
        entry.setdefault("token_endpoint_auth_method", keyless_methods[0])
    entry["scope"] = _choose_scope(requested.get("scope", ""))
    entry["client_id"] = secrets.token_hex(16)
    return entry


def _choose_scope(requested_scope: object) -> str:
    """Return the scopes to register for a new client, separated by spaces.

    A client may register only scopes that the SCOPES setting marks as ``registrable``. We drop any other scope that it
    asks for, as RFC 7591 section 3.2.1 allows. A client that asks for no scope gets all the registrable scopes.
    """
    if not isinstance(requested_scope, str):
        raise _invalid_metadata("scope must be one string")
    registrable = metadata.registrable_scopes()
    requested = requested_scope.split()
    if not requested:
        return " ".join(registrable)
    scopes = [scope for scope in dict.fromkeys(requested) if scope in registrable]
    if not scopes:
        raise _invalid_metadata(f"scope may hold {quoted(registrable)}")
    return " ".join(scopes)


def _validate_entry(entry: dict[str, Any]) -> dict[str, Any]:
    """Validate a registering client's metadata, and return the field values for its Client row.

    The rules are the same as for a client that an operator creates.
    """
    try:
        return validation.clean_client(entry, has_provider=False, has_secret=True)
    except validation.Invalid as error:
        if "redirect_uris" in error.problems:
            raise Refusal("invalid_redirect_uri", str(error)) from None
        raise _invalid_metadata(str(error)) from None


def _check_grant_types(grant_types: list[str], response_types: object) -> None:
    uses_only_codes = set(grant_types) - {"refresh_token"} == {"authorization_code"}
    if not uses_only_codes or response_types != ["code"]:
        reason = "grant_types must be authorization_code, with or without refresh_token, and response_types code"
        raise _invalid_metadata(reason)


def _check_authentication_method(method: str) -> None:
    allowed = client_authentication.methods()
    if method not in allowed:
        raise _invalid_metadata(f"token_endpoint_auth_method must be one of {', '.join(allowed)}")


def _check_redirect_uris(uris: list[str]) -> None:
    are_schemes_allowed = all(requests.is_scheme_allowed(uri) for uri in uris)
    if len(uris) > _MAX_REDIRECT_URIS or not are_schemes_allowed:
        raise Refusal("invalid_redirect_uri", f"give at most {_MAX_REDIRECT_URIS}, and under iGov none that is http")


def _require_bound_tokens(values: dict[str, Any], statement_claims: dict[str, Any]) -> None:
    """Make sure that a new client's access tokens will be bound to a DPoP key or a certificate (iGov section 2.3).

    A client may ask for either binding in its registration request. If the client asks for neither, we look at its
    software statement. We turn DPoP on if the statement lists DPoP algorithms, and otherwise refuse the registration.
    """
    if values["dpop_bound_access_tokens"] or values["tls_client_certificate_bound_access_tokens"]:
        return
    if not statement_claims.get("dpop_signing_alg_values_supported"):
        raise _invalid_metadata("set dpop_bound_access_tokens or tls_client_certificate_bound_access_tokens")
    values["dpop_bound_access_tokens"] = True


def _check_jwks(jwks: Any) -> None:
    """Refuse a registration whose ``jwks`` field contains no usable key (iGov section 2.6.3)."""
    if not jwks:
        return
    if jwks == {"keys": []}:
        raise _invalid_metadata("jwks holds no key")
    key_set = key_sets.load(jwks, unverified=True)
    if not key_set:
        raise _invalid_metadata(f"jwks holds no usable key; {key_set.skipped[-1]}")


def _check_jwks_uri(jwks_uri: str) -> None:
    """Refuse a registration whose ``jwks_uri`` serves no usable key (iGov section 2.6.3).

    The reason for a failed download is logged but not returned, because it would tell an anonymous caller about our
    network.
    """
    if not jwks_uri:
        return
    try:
        key_set = keysets.Location(jwks_uri, public_only=True).download()
        if not key_set:
            raise fetch.FetchError("the key set holds no usable key")
    except fetch.FetchError as error:
        audit.announce("keys_unreachable", reason=str(error))
        raise _invalid_metadata("jwks_uri must serve a key set, over https, from a public address") from None


def _invalid_metadata(reason: str) -> Refusal:
    return Refusal("invalid_client_metadata", reason)


def _count_against_limits(values: dict[str, Any], issuer: StatementIssuer | None, source: str) -> None:
    """Count the registration against the storage quota and the overall rate limit. Raise a 429 if either is exceeded.

    Each issuer of software statements has its own counters. All registrations without a statement share one set of
    counters.
    """
    pool = "None"
    if issuer:
        pool = str(issuer.pk)
    budgets.REGISTRATIONS.charge(source, len(json.dumps(values)), pool=pool)
    rates.limit("register-all", pool, _OVERALL_RATE, shared=True)


def _save(values: dict[str, Any], secret: str, issuer: StatementIssuer | None) -> Registration:
    """Save the new Client, and return the Registration row that records when and through which issuer it registered."""
    fields = {name: value for name, value in values.items() if name != "client_secret"}
    client = Client(**fields, self_registered=True)
    clients.assign_secret(client, secret)
    with changing_trust():
        client.save()
        return Registration.objects.create(client=client, vouched_by=issuer, registered_at=time.time())


def _describe(values: dict[str, Any], registration: Registration, secret: str) -> dict[str, Any]:
    """Return the body of the registration response, with the new client's metadata (RFC 7591 section 3.2.1)."""
    response = {}
    for name in ("client_id", *_REGISTRABLE_MEMBERS):
        if values[name] not in ("", None):
            response[name] = values[name]
    response["client_id_issued_at"] = int(registration.registered_at)
    response["response_types"] = ["code"]
    if registration.client.secret_digest:
        response["client_secret"] = secret
        response["client_secret_expires_at"] = 0
    return response


def add_metadata(members: dict[str, Any]) -> None:
    """Add the registration endpoint to the server's metadata (RFC 8414), unless client registration is disabled."""
    if config().registration != "closed":
        members["registration_endpoint"] = metadata.service_url("register")


def abandoned() -> list[tuple[str, QuerySet[Client]]]:
    """Return the clients that registered themselves over 30 days ago and that no user has ever authorized.

    The result has the form ``[(label, queryset)]``. The management command ``handoff_cleanup`` deletes the rows of
    ``queryset``, and prints ``label`` in its report.
    """
    old_registration = Registration.objects.filter(client=OuterRef("pk"), registered_at__lt=time.time() - _KEPT_UNUSED)
    # When a user first authorizes a third-party client, we create a Pseudonym row, which holds the user id that the
    # client sees. The row remains after the authorization is deleted. So a third-party client with no Pseudonym rows
    # has never been authorized.
    pseudonyms = Pseudonym.objects.filter(client=OuterRef("pk"))
    unused = Client.objects.filter(Exists(old_registration), ~Exists(pseudonyms), first_party=False)
    return [("unused registered clients", unused)]
