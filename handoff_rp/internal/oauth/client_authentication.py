"""Client authentication: ``private_key_jwt`` (RFC 7523), mutual TLS (RFC 8705) and, where allowed, a secret."""

import base64
import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from urllib.parse import unquote_plus

from handoff_rp.conf import config, profile
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, extensions, revocation
from handoff_rp.internal.form import Form
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.oauth import mutual_tls, sender_constraints
from handoff_rp.internal.oauth.sender_constraints import Sender
from handoff_rp.internal.store import budgets, rates, redis_store, store
from handoff_rp.internal.text import digest, quoted
from handoff_rp.internal.trust import clients, keysets, registry
from handoff_rp.internal.trust.clients import is_public, is_unverified
from handoff_rp.models import Client

ASSERTION_TYPE = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
_MAX_ASSERTION_LIFE = 3600
# For each client. Each leaves a mark, and such a request does not count against the client's rate.
_EXPLANATIONS = "60/m"
_REPLAYED = "the client assertion has been used before"
# Failures allowed per IP address. A self-registered client chooses its keys, and can make them slow to check.
_REGISTRANT_FAILURES = "60/m"
# A JWT that says it is something else must not pass for an assertion (RFC 8725 section 3.11).
_ASSERTION_TYPS = ("", "jwt", "client-authentication+jwt")


@dataclass(slots=True)
class Credentials:
    form: Form
    sender: Sender
    # The URLs that an assertion may name as its audience, beside our issuer. Finding them takes a reverse().
    endpoints: Callable[[], list[str]]
    # Gives the address that a public client's requests are counted against.
    source: Callable[[], str]


def methods() -> list[str]:
    ours = config()
    allowed = {
        "private_key_jwt": True,
        "client_secret_basic": ours.allow_client_secrets,
        "tls_client_auth": ours.client_cert_header,
        "self_signed_tls_client_auth": ours.client_cert_header,
        "none": "authorization_code" in extensions.installed().grant_types and profile().allows_public_clients,
    }
    return [method for method, is_on in allowed.items() if is_on]


@dataclass(slots=True)
class Caller:
    """An authenticated client. Act on its request only inside ``with caller.spending()``."""

    client: Client
    credentials: Credentials
    assertion: tokens.Token | None
    rate_group: str

    def confirmation(self) -> dict[str, str]:
        return sender_constraints.confirmation(self.credentials.sender, self.client)

    def spending(self) -> AbstractContextManager[None]:
        """Use up the assertion and count the request. Nothing may be done for the caller outside this block."""
        client, latest_logout, second = self.client, None, int(time.time())
        slug = client.provider.slug if client.provider else ""
        try:
            if self.assertion and (redis := redis_store()):
                key, seconds_left = rates.window(self.rate_group, client.client_id, _rate(client))
                mark, life = _mark(client, self.assertion.claims["jti"]), _life_of_mark(self.assertion)
                counted, latest_logout = redis.mark_and_count(
                    mark, life, key, seconds_left + 5, revocation.latest_field(slug)
                )
                if not counted:
                    raise _failed(_REPLAYED)
                rates.enforce(_rate(client), counted, seconds_left)
            else:
                if self.assertion:
                    _spend(self.assertion, client)
                if not is_public(client):
                    count(client, self.rate_group)
        except Refusal as refusal:
            if refusal.status == 429:  # Retry-After counts from a whole second, which is this one or a later one
                client.over_rate_until[self.rate_group] = second + int(refusal.headers["Retry-After"])
            raise
        return revocation.having_read(slug, latest_logout)


def authenticate(credentials: Credentials, rate_group: str) -> Caller:
    client, assertion = _identify(credentials, rate_group)
    unverified = is_unverified(client)
    audit.note(authenticated=not unverified, explain=True)
    if is_public(client):
        # Anyone can pose as a public client, so count it at once, and per IP address to spare its real users.
        count(client, f"{rate_group}.{credentials.source()}")
    credentials.form.refuse_repeats()
    if unverified:
        _charge_for_marks(credentials, assertion)
    return Caller(client, credentials, assertion, rate_group)


def _charge_for_marks(credentials: Credentials, assertion: tokens.Token | None) -> None:
    if credentials.sender.proof is not None:
        budgets.REPLAY_MARKS.charge(credentials.source(), 0)
    if assertion:
        budgets.REPLAY_MARKS.charge(credentials.source(), 0, _life_of_mark(assertion))


def _counting_failures(client: Client, credentials: Credentials) -> AbstractContextManager[None]:
    """Limit failures for self-registered clients only, or an attacker behind a partner's proxy could lock it out."""
    if not client.self_registered:
        return nullcontext()
    return rates.limiting_failures("registrant", credentials.source(), _REGISTRANT_FAILURES)


def _rate(client: Client) -> str:
    return client.rate or config().rates["exchange"]


def count(client: Client, group: str) -> None:
    rates.limit(group, client.client_id, _rate(client))


def _failed(reason: str) -> Refusal:
    audit.note(authenticated=False)
    return Refusal("invalid_client", reason, 401, {"WWW-Authenticate": 'Basic realm="oauth2"'})


def _identify(credentials: Credentials, rate_group: str) -> tuple[Client, tokens.Token | None]:
    form, header = credentials.form, credentials.sender.authorization
    assertion, secret = form.get("client_assertion"), form.get("client_secret")
    if bool(header) + bool(assertion) + bool(secret) > 1:
        raise Refusal("invalid_request", "more than one method of client authentication")  # RFC 6749 section 5.2
    if assertion:
        return _by_assertion(assertion, credentials, rate_group)
    return (_by_secret if header else _by_connection)(credentials), None


def _by_assertion(text: str, credentials: Credentials, rate_group: str) -> tuple[Client, tokens.Token]:
    try:
        assertion = tokens.parse(text)
    except tokens.BadToken as error:
        raise _bad_assertion(error) from None
    client = _registered(assertion.claims.get("iss"), ["private_key_jwt"])
    # The client itself has used up its rate. Checking signatures only to refuse them would slow other partners down.
    if (wait := client.over_rate_until.get(rate_group, 0) - time.time()) > 0:
        raise rates.over(_rate(client), math.ceil(wait))
    with _counting_failures(client, credentials):
        try:
            keysets.verify(assertion, client)
        except tokens.BadToken as error:
            raise _bad_assertion(error) from None
        try:
            _check_signed(assertion, client, credentials)
        except Refusal:
            audit.note(authenticated=False, explain=_is_first_use(assertion, client, credentials))
            raise
    return client, assertion


def _is_first_use(assertion: tokens.Token, client: Client, credentials: Credentials) -> bool:
    """Whoever signed an assertion may hear what else is wrong with it. Someone who replays it may not."""
    if is_unverified(client):
        budgets.REPLAY_MARKS.charge(credentials.source(), 0, _MAX_ASSERTION_LIFE)
    jti, explained = assertion.claims.get("jti"), digest("explained", assertion.signed.decode())
    if any(store().peek(mark) is not None for mark in (explained, _mark(client, str(jti)))):
        return False
    within_rate = rates.allows("explained", client.client_id, _EXPLANATIONS)
    return within_rate and store().remember_once(explained, _MAX_ASSERTION_LIFE)


def _check_client_id(client: Client, form: Form) -> None:
    if form.get("client_id") not in ("", client.client_id):
        raise _failed("the client_id parameter names another client than the credentials")


def _bad_assertion(error: tokens.BadToken) -> Refusal:
    return _failed(f"the client assertion {error}")


def _check_signed(assertion: tokens.Token, client: Client, credentials: Credentials) -> None:
    if credentials.form.get("client_assertion_type") != ASSERTION_TYPE:
        raise _failed(f"client_assertion_type is not {ASSERTION_TYPE}")
    _check_client_id(client, credentials.form)
    try:
        _check_assertion(assertion, client, credentials.endpoints)
    except tokens.BadToken as error:
        raise _bad_assertion(error) from None


def _registered(client_id: object, possible: list[str]) -> Client:
    client = registry.find_client(client_id) if isinstance(client_id, str) else None
    if client is None:
        # The id is not logged: people put their secret in its place.
        raise _failed("the client is unknown or disabled, or its provider is disabled")
    audit.note(client_id=client.client_id, provider=client.provider.slug if client.provider else "")
    if (method := client.token_endpoint_auth_method) not in possible:
        raise _failed(f"the client must use {method}")
    if method not in methods():
        raise _failed(f"{method} is not allowed by the settings")
    return client


def _check_assertion(assertion: tokens.Token, client: Client, endpoints: Callable[[], list[str]]) -> None:
    claims, now, skew = assertion.claims, time.time(), config().clock_skew
    if assertion.type not in _ASSERTION_TYPS:
        raise tokens.BadToken(f"has the typ {quoted(assertion.type)}")
    if claims.get("sub") != client.client_id:
        raise tokens.BadToken("has a sub that is not the client id")
    audiences, ours = assertion.audiences, [config().issuer]
    if audiences != ours and not client.strict_audience:
        ours += endpoints()
    # With a second audience, that other server could replay the assertion here.
    if len(audiences) != 1 or audiences[0] not in ours:
        raise tokens.BadToken(f"has the aud {quoted(claims.get('aud'))}, and needs exactly one of {ours}")
    tokens.check_times(claims, now, skew)
    if claims["exp"] - min(claims.get("iat", now), now) > _MAX_ASSERTION_LIFE + skew:
        raise tokens.BadToken("lives longer than an hour")
    if not isinstance(claims.get("jti"), str) or not claims["jti"]:
        raise tokens.BadToken("has no jti")


def _life_of_mark(assertion: tokens.Token) -> float:
    return float(assertion.claims["exp"] + config().clock_skew - time.time())


def _mark(client: Client, jti: str) -> str:
    """Keyed on the jti, because one JWT has several valid spellings."""
    return digest("assertion", client.client_id, jti)


def _spend(assertion: tokens.Token, client: Client) -> None:
    if not store().remember_once(_mark(client, assertion.claims["jti"]), _life_of_mark(assertion)):
        raise _failed(_REPLAYED)


def _by_secret(credentials: Credentials) -> Client:
    scheme, _, encoded = credentials.sender.authorization.partition(" ")
    try:
        client_id, colon, secret = base64.b64decode(encoded.strip(), validate=True).decode().partition(":")
    except ValueError:
        raise _failed("the Authorization header is not valid Basic") from None
    if scheme.lower() != "basic" or not colon:
        raise _failed("the Authorization header is not valid Basic")
    # RFC 6749 section 2.3.1 has both parts form-encoded, and many clients send them as they are.
    if registry.find_client(client_id) is None:
        client_id = unquote_plus(client_id)
    client = _registered(client_id, ["client_secret_basic"])
    _check_client_id(client, credentials.form)
    if not any(clients.has_secret(client, each) for each in (secret, unquote_plus(secret))):
        raise _failed("the client secret is wrong")
    return client


def _by_connection(credentials: Credentials) -> Client:
    """The request only names its client, which is public or is known by its certificate."""
    form = credentials.form
    if not form.get("client_id") or form.get("client_secret"):
        raise _failed("no client assertion and no Basic credentials")
    client = _registered(form.get("client_id"), ["tls_client_auth", "self_signed_tls_client_auth", "none"])
    if is_public(client):
        return client
    with _counting_failures(client, credentials):
        try:
            mutual_tls.authenticate(credentials.sender, client)
        except mutual_tls.NotAuthenticated as error:
            raise _failed(str(error)) from None
    return client
