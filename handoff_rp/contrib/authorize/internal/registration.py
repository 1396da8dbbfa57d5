"""Dynamic client registration (RFC 7591)."""

import json
import secrets
import time
from typing import Any

from django.db.models import Exists, OuterRef, QuerySet

from handoff_rp.conf import config, profile
from handoff_rp.contrib.authorize.models import Pseudonym, Registration, StatementIssuer
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.jose import key_sets, tokens
from handoff_rp.internal.jose.certificates import SUBJECT_MEMBERS
from handoff_rp.internal.oauth import client_authentication, metadata
from handoff_rp.internal.provisioning import validation
from handoff_rp.internal.store import budgets, rates
from handoff_rp.internal.text import quoted
from handoff_rp.internal.trust import clients, fetch, keysets
from handoff_rp.models import Client
from handoff_rp.models.base import atomic, atomic_read_write

_MEMBERS = (
    *("client_name", "client_uri", "redirect_uris", "grant_types", "scope", "token_endpoint_auth_method"),
    *("jwks", "jwks_uri", "dpop_bound_access_tokens", "tls_client_certificate_bound_access_tokens", *SUBJECT_MEMBERS),
)
_OURS = ("enabled", "rate", "strict_audience", "resource_server", "first_party", "sign_in", "provider")
# With a software statement, these members come from the statement only, never from the request.
_VOUCHED = ("redirect_uris", "client_name", "client_uri")
_IGOV_STATEMENT = (
    *_VOUCHED,
    "grant_types",
    "tls_client_certificate_bound_access_tokens",
    "dpop_signing_alg_values_supported",
)
_KEYS = ("jwks", "jwks_uri")
_MAX_REDIRECT_URIS = 20
# For all of one issuer's statements, and for all without one, so that many addresses cannot fill the database.
_OVERALL_RATE = "1000/d"
_KEPT_UNUSED = 30 * 24 * 3600


def _bad(reason: str) -> Refusal:
    return Refusal("invalid_client_metadata", reason)


def register(body: dict[str, Any], source: str) -> dict[str, Any]:
    statement = body.get("software_statement")
    if statement is None and config().registration != "open":
        raise Refusal("invalid_software_statement", "a software statement from a trusted issuer is required")
    issuer, vouched = (None, {}) if statement is None else _verify(statement)
    values = _clean({name: value for name, value in body.items() if not issuer or name not in _VOUCHED}, vouched)
    _check_keys(values)
    budgets.REGISTRATIONS.charge(source, len(json.dumps(values)), pool=str(issuer and issuer.pk))
    rates.limit("register-all", str(issuer and issuer.pk), _OVERALL_RATE, shared=True)
    del values["client_secret"]
    client, secret, now = Client(**values, self_registered=True), secrets.token_urlsafe(32), time.time()
    clients.assign_secret(client, secret)
    with atomic(Client):
        client.save()
        Registration.objects.create(client=client, vouched_by=issuer, registered_at=now)
    audit.note(client_id=client.client_id)
    answer = {name: values[name] for name in ("client_id", *_MEMBERS) if values[name] not in ("", None)}
    answer |= {"client_id_issued_at": int(now), "response_types": ["code"]}
    answer |= {"client_secret": secret, "client_secret_expires_at": 0} if client.secret_digest else {}
    return answer | ({"software_statement": statement} if issuer else {})


def _verify(statement: object) -> tuple[StatementIssuer, dict[str, Any]]:
    with tokens.refusing("invalid_software_statement", "software statement"):
        token = tokens.parse(statement if isinstance(statement, str) else "")
        issuer = next((each for each in StatementIssuer.objects.all() if each.issuer == token.claims.get("iss")), None)
        if issuer is None:
            raise Refusal("unapproved_software_statement", "the software statement is not from a trusted issuer")
        keysets.verify(token, keysets.PublishedKeys(issuer.jwks_uri, issuer.jwks))
        tokens.check_times(token.claims, time.time(), config().clock_skew, token.claims.keys() & {"exp", "nbf", "iat"})
        if token.audiences and config().issuer not in token.audiences:
            raise tokens.BadToken("is for another server (aud)")
        needed = _IGOV_STATEMENT if profile().requires_full_statement else ("redirect_uris",)  # iGov section 3.1.3
        missing = [name for name in needed if token.claims.get(name) is None]
        if missing or (
            profile().requires_full_statement and not (token.claims.get("jwks") or token.claims.get("jwks_uri"))
        ):
            raise tokens.BadToken(f"lacks {', '.join(missing) or 'jwks or jwks_uri'}")
    return issuer, token.claims


def _clean(given: dict[str, Any], vouched: dict[str, Any]) -> dict[str, Any]:
    """The statement's members win (section 3.1.1). Members that we do not know are ignored (section 2)."""
    # A statement is no secret. If it names the client's keys or certificate, its presenter must have those.
    if vouched.keys() & {*_KEYS, *SUBJECT_MEMBERS}:
        given = {name: value for name, value in given.items() if name not in (*_KEYS, *SUBJECT_MEMBERS)}
        if given.get("token_endpoint_auth_method") in ("none", "client_secret_basic"):
            del given["token_endpoint_auth_method"]
    asked = {name: value for name, value in (given | vouched).items() if value is not None}
    if ours := [name for name in _OURS if name in asked]:
        raise _bad(f"only an operator may set {', '.join(ours)}")
    entry: dict[str, Any] = {"grant_types": ["authorization_code"]}
    entry |= {name: asked[name] for name in _MEMBERS if name in asked}
    if not (asked.keys() | vouched.keys()) & {*_KEYS, *SUBJECT_MEMBERS}:
        for method in ("client_secret_basic", "none"):  # section 2's default first. iGov allows neither
            if method in client_authentication.methods():
                entry.setdefault("token_endpoint_auth_method", method)
    entry["scope"] = _scope(asked.get("scope", ""))
    try:
        values = validation.clean_client(
            entry | {"client_id": secrets.token_hex(16)}, has_provider=False, has_secret=True
        )
    except validation.Invalid as error:
        code = "invalid_redirect_uri" if "redirect_uris" in error.problems else "invalid_client_metadata"
        raise Refusal(code, str(error)) from None
    by_code_alone = set(values["grant_types"]) - {"refresh_token"} == {"authorization_code"}
    if not by_code_alone or asked.get("response_types", ["code"]) != ["code"]:
        raise _bad("grant_types must be authorization_code, with or without refresh_token, and response_types code")
    if values["token_endpoint_auth_method"] not in client_authentication.methods():
        raise _bad(f"token_endpoint_auth_method must be one of {', '.join(client_authentication.methods())}")
    uris = values["redirect_uris"]
    if len(uris) > _MAX_REDIRECT_URIS or (
        not profile().allows_http_redirect_uris and any(uri.lower().startswith("http:") for uri in uris)
    ):
        raise Refusal("invalid_redirect_uri", f"give at most {_MAX_REDIRECT_URIS}, and under iGov none that is http")
    if profile().requires_bound_tokens and not (
        values["dpop_bound_access_tokens"] or values["tls_client_certificate_bound_access_tokens"]
    ):
        if not vouched.get("dpop_signing_alg_values_supported"):
            raise _bad("set dpop_bound_access_tokens or tls_client_certificate_bound_access_tokens")  # iGov section 2.3
        values["dpop_bound_access_tokens"] = True
    return values


def _scope(asked: object) -> str:
    """The registrable scopes among those asked for (section 3.2.1), or all of them if none is asked for."""
    if not isinstance(asked, str):
        raise _bad("scope must be one string")
    registrable = metadata.registrable_scopes()
    kept = [scope for scope in dict.fromkeys(asked.split() or registrable) if scope in registrable]
    if asked.split() and not kept:
        raise _bad(f"scope may hold {quoted(registrable)}")
    return " ".join(kept)


def _check_keys(values: dict[str, Any]) -> None:
    """iGov section 2.6.3. Why a fetch failed is for our log only, or it would tell a stranger about our network."""
    if values["jwks"] == {"keys": []}:
        raise _bad("jwks holds no key")
    if values["jwks"] and not (pasted := key_sets.load(values["jwks"], unverified=True)):
        raise _bad(f"jwks holds no usable key; {pasted.skipped[-1]}")
    try:
        if values["jwks_uri"] and not keysets.Location(values["jwks_uri"], public_only=True).download():
            raise fetch.FetchError("the key set holds no usable key")
    except fetch.FetchError as error:
        audit.announce("keys_unreachable", reason=str(error))
        raise _bad("jwks_uri must serve a key set, over https, from a public address") from None


def abandoned() -> list[tuple[str, QuerySet[Client]]]:
    """Return the clients that registered themselves over 30 days ago and that no user has ever authorized."""
    old = Registration.objects.filter(client=OuterRef("pk"), registered_at__lt=time.time() - _KEPT_UNUSED)
    used = Pseudonym.objects.filter(client=OuterRef("pk"))
    return [("unused registered clients", Client.objects.filter(Exists(old), ~Exists(used), first_party=False))]


def disable_clients_of_issuer(instance: StatementIssuer, **kwargs: Any) -> None:
    """Disable the issuer's clients, which revokes their grants and tokens. An operator can enable them again."""
    vouched = Registration.objects.filter(client=OuterRef("pk"), vouched_by=instance)
    with atomic_read_write(Client):
        Client.objects.filter(Exists(vouched), enabled=True).update(enabled=False)


def disable_clients_if_replaced(instance: StatementIssuer, **kwargs: Any) -> None:
    """Treat a changed ``issuer`` as a deletion, because the new issuer has not vouched for these clients."""
    if (stored := StatementIssuer.objects.filter(pk=instance.pk or 0).first()) and stored.issuer != instance.issuer:
        disable_clients_of_issuer(instance)


def report_issuer_change(instance: StatementIssuer, **kwargs: Any) -> None:
    what = "deleted" if "created" not in kwargs else "added" if kwargs["created"] else "changed"
    audit.record("trust_changed", reason=f"software statement issuer {what}: {instance.issuer}")
