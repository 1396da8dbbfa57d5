"""This module verifies software statements (RFC 7591 section 2.3), and has the signal receivers for StatementIssuer.

A software statement is a JWT that a client presents when it registers. By signing the JWT, a trusted issuer vouches for
the client.
"""

import time
from typing import Any

from django.db.models import Exists, OuterRef

from handoff_rp.conf import config, profile
from handoff_rp.contrib.authorize.models import Registration, StatementIssuer
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.trust import keysets
from handoff_rp.models import Client

# Under the iGov profile (section 3.1.3), a software statement must have all these claims, and must also have ``jwks``
# or ``jwks_uri``.
_FULL_STATEMENT_CLAIMS = (
    "redirect_uris",
    "client_name",
    "client_uri",
    "grant_types",
    "tls_client_certificate_bound_access_tokens",
    "dpop_signing_alg_values_supported",
)


def verify(statement: object) -> tuple[StatementIssuer, dict[str, Any]]:
    """Return the issuer and the claims of a software statement, or raise a Refusal if it is invalid or untrusted."""
    if not isinstance(statement, str):
        statement = ""
    with tokens.refusing("invalid_software_statement", "software statement"):
        token = tokens.parse(statement)
        issuer = _find_issuer(token.claims.get("iss"))
        keysets.verify(token, keysets.PublishedKeys(issuer.jwks_uri, issuer.jwks))
        time_claims = token.claims.keys() & {"exp", "nbf", "iat"}
        tokens.check_times(token.claims, time.time(), config().clock_skew, time_claims)
        if token.audiences and config().issuer not in token.audiences:
            raise tokens.BadToken("is for another server (aud)")
        _check_required_claims(token.claims)
    return issuer, token.claims


def _find_issuer(iss: object) -> StatementIssuer:
    """Return the StatementIssuer that exactly matches a software statement's ``iss`` claim, or raise a Refusal."""
    for issuer in StatementIssuer.objects.all():
        if issuer.issuer == iss:
            return issuer
    raise Refusal("unapproved_software_statement", "the software statement is not from a trusted issuer")


def _check_required_claims(claims: dict[str, Any]) -> None:
    """Raise BadToken if a software statement (RFC 7591 section 2.3) lacks a required claim.

    ``redirect_uris`` is always required. If the site's PROFILE setting selects iGov, more claims are required.
    """
    required: tuple[str, ...] = ("redirect_uris",)
    if profile().requires_full_statement:
        required = _FULL_STATEMENT_CLAIMS
    missing = [name for name in required if claims.get(name) is None]
    if missing:
        raise tokens.BadToken(f"lacks {', '.join(missing)}")
    names_keys = bool(claims.get("jwks") or claims.get("jwks_uri"))
    if profile().requires_full_statement and not names_keys:
        raise tokens.BadToken("lacks jwks or jwks_uri")


def disable_clients_of_issuer(instance: StatementIssuer, **kwargs: Any) -> None:
    """Disable every client that registered with a software statement from the issuer ``instance``.

    This ``pre_delete`` receiver runs when a StatementIssuer is deleted. Disabling a client revokes its grants and
    tokens. An operator can enable the client again.
    """
    vouched_registration = Registration.objects.filter(client=OuterRef("pk"), vouched_by=instance)
    Client.objects.filter(Exists(vouched_registration), enabled=True).update(enabled=False)


def disable_clients_if_replaced(instance: StatementIssuer, **kwargs: Any) -> None:
    """Disable the clients that an issuer vouched for, if its ``issuer`` field is being edited.

    This is a ``pre_save`` receiver for StatementIssuer, which holds a trusted signer of software statements (RFC 7591).
    Clients register by presenting those statements. Changing ``issuer`` makes the row stand for a different signer,
    which has never vouched for those clients.
    """
    if instance.pk is None:
        return
    stored = StatementIssuer.objects.filter(pk=instance.pk).first()
    if stored is not None and stored.issuer != instance.issuer:
        disable_clients_of_issuer(instance)


def record_issuer_saved(instance: StatementIssuer, created: bool, **kwargs: Any) -> None:
    """Write an audit event when a software statement issuer is added or changed. This is a ``post_save`` receiver."""
    if created:
        _record_change(instance, "added")
    else:
        _record_change(instance, "changed")


def record_issuer_deleted(instance: StatementIssuer, **kwargs: Any) -> None:
    """Write an audit event when a software statement issuer is deleted. This is a ``post_delete`` receiver."""
    _record_change(instance, "deleted")


def _record_change(issuer: StatementIssuer, change: str) -> None:
    audit.record("trust_changed", reason=f"software statement issuer {change}: {issuer.issuer}")
