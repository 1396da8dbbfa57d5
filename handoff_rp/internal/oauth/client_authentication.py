"""Client authentication: ``private_key_jwt`` (RFC 7523), mutual TLS (RFC 8705) and, where allowed, a client secret.

``authenticate`` finds out which client sent a request, and returns a ``Caller``. The view validates the request's
parameters, and then calls ``Caller.spend``, which marks the client assertion as used and applies the rate limit.
"""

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
from handoff_rp.internal.jose.tokens import BadToken, Token
from handoff_rp.internal.oauth import mutual_tls, sender_constraints
from handoff_rp.internal.oauth.sender_constraints import Sender
from handoff_rp.internal.store import budgets, rates, redis_store, store
from handoff_rp.internal.text import digest, quoted
from handoff_rp.internal.trust import clients, keysets, registry
from handoff_rp.models import Client

ASSERTION_TYPE = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
_MAX_ASSERTION_LIFE = 3600
# A client assertion's ``typ`` header must be one of these values. Otherwise a JWT that the client signed for another
# purpose could be used to authenticate as that client (RFC 8725 section 3.11).
_ASSERTION_TYPS = ("", "jwt", "client-authentication+jwt")
_REPLAYED = "the client assertion has been used before"
# This rate limit caps how often we tell one client why its client assertion was refused. We explain each assertion only
# once, so we store a key in Redis or the database for every assertion that we have explained. The client's ordinary
# rate limit does not cap the number of those keys, because it counts only authenticated requests.
_EXPLANATIONS = "60/m"
# This rate limit caps how often one IP address may fail to authenticate as a self-registered client. Anyone can
# register such a client, and can give it public keys that make signature verification slow.
_REGISTRANT_FAILURES = "60/m"


@dataclass(frozen=True)
class Credentials:
    """Holds the request data that we need to authenticate an OAuth client."""

    form: Form
    sender: Sender
    # A client assertion's ``aud`` may be our issuer identifier, or one of the endpoint URLs that this function returns.
    # We build the URLs only when needed, because Django's ``reverse()`` would make every token exchange 5% slower.
    endpoints: Callable[[], list[str]]
    # This function returns the caller's IP address, which we use for rate limits and storage limits. A limit for each
    # client is not always enough, because anyone can use a public client's id or register a new client.
    source: Callable[[], str]


@dataclass(frozen=True)
class Caller:
    """An authenticated OAuth client and its request's credentials.

    A view must call ``spend()``, which checks for replay and applies the rate limit, before it serves the request.
    """

    client: Client
    credentials: Credentials
    assertion: Token | None
    rate_group: str

    def confirmation(self) -> dict[str, str]:
        """Return the ``cnf`` claim, which binds a new token to this caller's DPoP key or certificate."""
        return sender_constraints.confirmation(self.credentials.sender, self.client)

    def spend(self) -> float | None:
        """Mark the client assertion as used, and count the request against the client's rate limit.

        Raises a Refusal if the assertion has been used before or the rate limit is exceeded.

        Returns the time of the latest logout by any user of the client's provider, if we could read that time from
        Redis in the same round trip. Otherwise returns None.
        """
        # When a client exceeds its rate limit, this worker refuses the client until the limit resets. We compute the
        # reset time as ``started_at`` plus the seconds in the refusal's Retry-After header. We read the clock before
        # the request is counted, because a later reading could keep the client blocked for too long.
        started_at = int(time.time())
        try:
            return self._spend()
        except Refusal as refusal:
            if refusal.status == 429:
                self.client.over_rate_until[self.rate_group] = started_at + int(refusal.headers["Retry-After"])
            raise

    def _spend(self) -> float | None:
        """Mark the client assertion as used, and count the request against the client's rate limit.

        With Redis, both steps usually take a single round trip, which also reads the time of the latest logout by any
        user of the client's provider. Return that time, or None if it was not read.
        """
        client = self.client
        if self.assertion is None:
            # ``authenticate()`` has already counted a public client's request against the rate limit, so we count only
            # the requests of other clients here.
            if not clients.is_public(client):
                count_request(client, self.rate_group)
            return None

        replay_key = _replay_key(client, self.assertion.claims["jti"])
        replay_ttl = _replay_ttl(self.assertion)
        redis = redis_store()
        if redis is None:
            if not store().remember_once(replay_key, replay_ttl):
                raise _invalid_client(_REPLAYED)
            count_request(client, self.rate_group)
            return None

        rate = _rate(client)
        window = rates.current_window(self.rate_group, client.client_id, rate)
        logout_field = revocation.latest_logout_field(_provider_slug(client))
        requests, latest_logout = redis.remember_and_count(replay_key, replay_ttl, window.key, window.ttl, logout_field)
        if requests == 0:
            raise _invalid_client(_REPLAYED)
        rates.enforce(rate, requests, window.seconds_left)
        return latest_logout


def methods() -> list[str]:
    """Return the names of the client authentication methods that this site's settings allow."""
    conf = config()
    allowed = ["private_key_jwt"]
    if conf.allow_client_secrets:
        allowed.append("client_secret_basic")
    if conf.client_cert_header:
        allowed += ["tls_client_auth", "self_signed_tls_client_auth"]
    if "authorization_code" in extensions.installed().grant_types and profile().allows_public_clients:
        allowed.append("none")
    return allowed


def authenticate(credentials: Credentials, rate_group: str) -> Caller:
    """Authenticate the OAuth client that sent these credentials and return a Caller, or raise a Refusal."""
    caller = _identify(credentials, rate_group)
    is_unverified = clients.is_unverified(caller.client)
    audit.note(authenticated=not is_unverified, explain=True)
    if clients.is_public(caller.client):
        # Anyone can pose as a public client, so we apply the rate limit before validating the request. Each IP address
        # has a separate counter, so that an attacker cannot exhaust the limit for the client's real users.
        count_request(caller.client, f"{rate_group}.{credentials.source()}")
    credentials.form.refuse_repeats()
    if is_unverified:
        _charge_for_replay_keys(credentials, caller.assertion)
    return caller


def count_request(client: Client, group: str) -> None:
    """Count one request against the client's rate limit, and raise a Refusal if the limit is exceeded.

    ``group`` names the kind of request. The client has a separate counter for each kind.
    """
    rates.limit(group, client.client_id, _rate(client))


def _identify(credentials: Credentials, rate_group: str) -> Caller:
    """Authenticate the client by its client assertion, secret or TLS certificate, and return it as a Caller.

    A public client needs only its ``client_id``. Raises a Refusal if authentication fails.
    """
    header = credentials.sender.authorization
    assertion_text = credentials.form.get("client_assertion")
    secret = credentials.form.get("client_secret")
    # A client must not use more than one authentication method in a request (RFC 6749 section 5.2).
    methods_used = bool(header) + bool(assertion_text) + bool(secret)
    if methods_used > 1:
        raise Refusal("invalid_request", "more than one method of client authentication")
    assertion = None
    if assertion_text:
        client, assertion = _identify_by_assertion(assertion_text, credentials, rate_group)
    elif header:
        client = _identify_by_secret(credentials)
    else:
        client = _identify_by_client_id(credentials)
    return Caller(client, credentials, assertion, rate_group)


def _identify_by_assertion(text: str, credentials: Credentials, rate_group: str) -> tuple[Client, Token]:
    """Verify a client assertion (``private_key_jwt``), and return its client and the parsed assertion."""
    try:
        assertion = tokens.parse(text)
    except BadToken as error:
        raise _bad_assertion(error) from None
    client = _find_client(assertion.claims.get("iss"), ["private_key_jwt"])
    _check_not_over_rate(client, rate_group)
    with _limiting_failures(client, credentials):
        try:
            keysets.verify(assertion, client)
        except BadToken as error:
            raise _bad_assertion(error) from None
        try:
            _check_signed_assertion(assertion, client, credentials)
        except Refusal:
            audit.note(authenticated=False, explain=_may_explain(assertion, client, credentials))
            raise
    return client, assertion


def _check_not_over_rate(client: Client, rate_group: str) -> None:
    """Raise a Refusal if this worker has already seen the client exceed its rate limit in the current window.

    Verifying a client assertion's signature is slow, so we call this function first. Without this check, a flood from
    one client would keep the worker busy with signatures and delay every other client.
    """
    seconds_left = client.over_rate_until.get(rate_group, 0) - time.time()
    if seconds_left > 0:
        raise rates.rate_limited(_rate(client), math.ceil(seconds_left))


def _check_signed_assertion(assertion: Token, client: Client, credentials: Credentials) -> None:
    """Raise a Refusal if a correctly signed client assertion has invalid claims.

    The request's ``client_assertion_type`` and ``client_id`` parameters are checked too.
    """
    if credentials.form.get("client_assertion_type") != ASSERTION_TYPE:
        raise _invalid_client(f"client_assertion_type is not {ASSERTION_TYPE}")
    _check_client_id(client, credentials.form)
    try:
        _check_assertion_claims(assertion, client, credentials)
    except BadToken as error:
        raise _bad_assertion(error) from None


def _check_assertion_claims(assertion: Token, client: Client, credentials: Credentials) -> None:
    """Raise BadToken unless the assertion has an acceptable ``typ``, ``sub``, ``aud``, lifetime and ``jti``."""
    claims = assertion.claims
    now = time.time()
    skew = config().clock_skew
    if assertion.type not in _ASSERTION_TYPS:
        raise BadToken(f"has the typ {quoted(assertion.type)}")
    if claims.get("sub") != client.client_id:
        raise BadToken("has a sub that is not the client id")
    _check_assertion_audience(assertion, client, credentials)
    tokens.check_times(claims, now, skew)
    issued_at = min(claims.get("iat", now), now)
    if claims["exp"] - issued_at > _MAX_ASSERTION_LIFE + skew:
        raise BadToken("lives longer than an hour")
    if not isinstance(claims.get("jti"), str) or not claims["jti"]:
        raise BadToken("has no jti")


def _check_assertion_audience(assertion: Token, client: Client, credentials: Credentials) -> None:
    """Raise BadToken unless the assertion names this server as its only audience.

    If an assertion also named another server, that server could replay the assertion here and act as the client.
    """
    audiences = assertion.audiences
    accepted = [config().issuer]
    if audiences != accepted and not client.strict_audience:
        accepted += credentials.endpoints()
    if len(audiences) != 1 or audiences[0] not in accepted:
        raise BadToken(f"has the aud {quoted(assertion.claims.get('aud'))}, and needs exactly one of {accepted}")


def _may_explain(assertion: Token, client: Client, credentials: Credentials) -> bool:
    """Return whether to tell the caller why its correctly signed client assertion is refused.

    Only the client that signed the assertion should learn the reason. If we have seen the assertion before, the caller
    may be an attacker who copied it. So we give the reason only the first time that we see an assertion.
    """
    if clients.is_unverified(client):
        budgets.REPLAY_KEYS.charge(credentials.source(), 0, _MAX_ASSERTION_LIFE)
    explained_key = digest("explained", assertion.signed.decode())
    if store().peek(explained_key) is not None:
        return False
    replay_key = _replay_key(client, str(assertion.claims.get("jti")))
    if store().peek(replay_key) is not None:
        return False
    if not rates.allows("explained", client.client_id, _EXPLANATIONS):
        return False
    return store().remember_once(explained_key, _MAX_ASSERTION_LIFE)


def _identify_by_secret(credentials: Credentials) -> Client:
    """Return the client whose id and secret are in the Authorization header (``client_secret_basic``)."""
    client_id, secret = _parse_basic(credentials.sender.authorization)
    # RFC 6749 section 2.3.1 tells clients to form-encode their id and secret, but many do not. We therefore try each
    # value both as it was sent and URL-decoded.
    if registry.find_client(client_id) is None:
        client_id = unquote_plus(client_id)
    client = _find_client(client_id, ["client_secret_basic"])
    _check_client_id(client, credentials.form)
    if not any(clients.has_secret(client, spelling) for spelling in (secret, unquote_plus(secret))):
        raise _invalid_client("the client secret is wrong")
    return client


def _parse_basic(header: str) -> tuple[str, str]:
    """Return the client id and the client secret from an HTTP Basic Authorization header."""
    scheme, _, encoded = header.partition(" ")
    try:
        decoded = base64.b64decode(encoded.strip(), validate=True).decode()
    except ValueError:
        raise _invalid_client("the Authorization header is not valid Basic") from None
    client_id, colon, secret = decoded.partition(":")
    if scheme.lower() != "basic" or not colon:
        raise _invalid_client("the Authorization header is not valid Basic")
    return client_id, secret


def _identify_by_client_id(credentials: Credentials) -> Client:
    """Return the client that the ``client_id`` parameter names.

    Raises a Refusal unless the client is public, or is authenticated by the request's TLS certificate.
    """
    form = credentials.form
    if not form.get("client_id") or form.get("client_secret"):
        raise _invalid_client("no client assertion and no Basic credentials")
    client = _find_client(form.get("client_id"), ["tls_client_auth", "self_signed_tls_client_auth", "none"])
    if clients.is_public(client):
        return client
    with _limiting_failures(client, credentials):
        try:
            mutual_tls.authenticate(credentials.sender, client)
        except mutual_tls.NotAuthenticated as error:
            raise _invalid_client(str(error)) from None
    return client


def _find_client(client_id: object, possible_methods: list[str]) -> Client:
    """Return the enabled client with this id, or raise a Refusal.

    The client must be registered for one of ``possible_methods``, and the site's settings must allow that method.
    """
    client = None
    if isinstance(client_id, str):
        client = registry.find_any_client(client_id)
    # We do not log an unknown client id, because people sometimes send their secret in its place.
    if client is not None:
        audit.note(client_id=client.client_id, provider=_provider_slug(client))
    if client is None or not registry.is_enabled(client):
        raise _invalid_client("the client is unknown or disabled, or its provider is disabled")
    method = client.token_endpoint_auth_method
    if method not in possible_methods:
        raise _invalid_client(f"the client must use {method}")
    if method not in methods():
        raise _invalid_client(f"{method} is not allowed by the settings")
    return client


def _check_client_id(client: Client, form: Form) -> None:
    """Raise a Refusal if the request's ``client_id`` parameter names a client other than the one in its credentials."""
    if form.get("client_id") not in ("", client.client_id):
        raise _invalid_client("the client_id parameter names another client than the credentials")


def _limiting_failures(client: Client, credentials: Credentials) -> AbstractContextManager[None]:
    """Return a context manager that rate limits an IP address's failures to authenticate as a self-registered client.

    For any other client, the context manager does nothing. If a partner's failures were limited, an attacker behind the
    same proxy as the partner could lock the partner out by failing on purpose.
    """
    if not client.self_registered:
        return nullcontext()
    return rates.limiting_failures("registrant", credentials.source(), _REGISTRANT_FAILURES)


def _charge_for_replay_keys(credentials: Credentials, assertion: Token | None) -> None:
    """Count this request's replay records against the limit on how many bytes anonymous callers can make us store.

    To detect a replay, we store one record for the request's DPoP proof and one for its client assertion. Raises a
    Refusal if those records would exceed the limit.
    """
    if credentials.sender.proof is not None:
        budgets.REPLAY_KEYS.charge(credentials.source(), 0)
    if assertion:
        budgets.REPLAY_KEYS.charge(credentials.source(), 0, _replay_ttl(assertion))


def _replay_key(client: Client, jti: str) -> str:
    """Return the key under which we record, in Redis or the database, that a client assertion has been used.

    The key is derived from the ``jti`` claim and not from the JWT's text. The same JWT can be encoded in several valid
    ways, so an attacker could otherwise replay an assertion by re-encoding it.
    """
    return digest("assertion", client.client_id, jti)


def _replay_ttl(assertion: Token) -> float:
    """Return the seconds until the client assertion expires, which is how long we must store its ``jti``."""
    return float(assertion.claims["exp"] + config().clock_skew - time.time())


def _rate(client: Client) -> str:
    """Return the client's own rate limit, or the site's default rate limit if the client has none."""
    return client.rate or config().rates["exchange"]


def _provider_slug(client: Client) -> str:
    if client.provider is None:
        return ""
    return client.provider.slug


def _invalid_client(reason: str) -> Refusal:
    """Mark the request as unauthenticated for the audit log, and return an ``invalid_client`` Refusal to raise."""
    audit.note(authenticated=False)
    return Refusal("invalid_client", reason, 401, {"WWW-Authenticate": 'Basic realm="oauth2"'})


def _bad_assertion(error: BadToken) -> Refusal:
    return _invalid_client(f"the client assertion {error}")
