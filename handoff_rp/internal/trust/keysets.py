"""This module finds the public keys of a provider or a client, which are configured inline or fetched from a URL.

Fetched keys are cached in each worker's memory and in the database. The database copy is shared between workers, and
survives a restart.
"""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from handoff_rp.conf import profile
from handoff_rp.errors import Unavailable
from handoff_rp.internal import audit
from handoff_rp.internal.jose import key_sets, tokens
from handoff_rp.internal.jose.key_sets import KeySet
from handoff_rp.internal.jose.keys import BadKey, PublicKey
from handoff_rp.internal.state import worker
from handoff_rp.internal.text import digest, quoted
from handoff_rp.internal.trust import discovery, fetch
from handoff_rp.internal.trust.fetch_budget import Busy, Fetch
from handoff_rp.internal.trust.frozen import AnyProvider
from handoff_rp.models import Client, FetchedKeySet, Provider
from handoff_rp.models.base import atomic

# We fetch a provider's or a client's keys again once the cached copy is FRESH_FOR seconds old.
FRESH_FOR = 300
# While a partner's key server is down, we continue to use the cached keys until they are KEPT_FOR seconds old.
KEPT_FOR = 24 * 3600
# A worker waits at least MIN_INTERVAL seconds between two fetches of the same key URL, even if many tokens with an
# unknown key id arrive.
MIN_INTERVAL = 10
# A request that waits for a key fetch blocks one of the worker's threads. So once a fetch has taken _SLOW seconds, only
# one request in the worker may continue to wait for it.
_SLOW = 1.0
# To keep threads free, we normally let only one request go on waiting once a key fetch has taken _SLOW seconds. But if
# no keys are cached for the partner yet, every request that stops waiting will fail. We then apply that limit later,
# after _SLOW_AT_FIRST seconds.
_SLOW_AT_FIRST = 3.0
_MAX_LOCATIONS = 25_000

# A key picker is a function that searches a key set for one key, such as the key that signed a token. It returns that
# key, or raises ``tokens.Unverified``.
_KeyPicker = Callable[[KeySet], PublicKey]


@dataclass(frozen=True)
class PublishedKeys:
    """Holds public keys, inline or as a URL, that are not a provider's or a client's main keys.

    For example, an IdP may sign its security events with keys that it does not use for its tokens. Another example is
    the keys of an issuer of software statements (RFC 7591).
    """

    jwks_uri: str = ""
    jwks: dict[str, Any] | None = None


KeyOwner = AnyProvider | Client | PublishedKeys


@dataclass(frozen=True)
class KnownKeys(KeySet):
    """The public keys of a provider or a client, as currently cached in this worker."""

    # ``fetched_at`` is a Unix timestamp. It is 0 for inline keys, and for remote keys that have not been fetched yet.
    fetched_at: float = 0
    # If the latest fetch failed, ``problem`` is its error message, and ``keys`` still holds the previously fetched
    # keys.
    problem: str = ""


@dataclass(frozen=True)
class Location:
    """A URL that serves a provider's or a client's public keys, with the options for fetching them."""

    url: str
    # If ``by_discovery`` is true, ``url`` is an issuer URL, and we read the ``jwks_uri`` from the issuer's metadata.
    by_discovery: bool = False
    # ``public_only`` is true if a self-registered client chose the URL. We then connect only to public IP addresses.
    public_only: bool = False

    @property
    def row_key(self) -> str:
        """Return the primary key of the FetchedKeySet row that caches this URL's keys in the database."""
        return digest(self.url, str(self.by_discovery), str(self.public_only))

    def start(self) -> Fetch:
        """Start fetching the JWK Set for this URL in a background thread."""
        return Fetch(self._fetch_keys, for_unverified_client=self.public_only)

    def download(self) -> KeySet:
        """Fetch and return the JWK Set for this URL, bypassing all caches.

        Raise FetchError if the fetch fails. Raise Unavailable if this worker is too busy to start or wait for the
        fetch.
        """
        new_fetch = self.start()
        new_fetch.wait()
        try:
            return new_fetch.result()
        except Busy as error:
            raise Unavailable(f"the keys cannot be fetched: {error}") from None

    def _fetch_keys(self) -> KeySet:
        until = fetch.deadline()
        jwks_uri = self.url
        if self.by_discovery:
            jwks_uri = discovery.discover(self.url, until).jwks_uri
        document = fetch.get_object(jwks_uri, until, public_only=self.public_only)
        try:
            return key_sets.parse(document, unverified=self.public_only)
        except BadKey as error:
            raise fetch.FetchError(f"{quoted(jwks_uri)}: {error}") from None


def verify(token: tokens.Token, owner: KeyOwner) -> PublicKey:
    """Verify the token's signature with a provider's or a client's public keys, and return the key that signed it.

    Raise BadToken if the signature is invalid. Raise Unavailable instead if no cached key verifies the signature and
    the current keys cannot be fetched.
    """
    algorithms = profile().algorithms
    unverified = _is_self_registered(owner)

    def pick_signing_key(key_set: KeySet) -> PublicKey:
        return tokens.verify(token, key_set.keys, key_set.skipped, algorithms=algorithms, unverified=unverified)

    return _find_key(owner, pick_signing_key)


def check_listed(public_key: object, owner: Client) -> None:
    """Raise BadToken unless the public key of a self-signed TLS certificate is one of the client's registered keys.

    Raise Unavailable instead if the key is not cached and the client's key set cannot be fetched.
    """

    def pick_equal_key(key_set: KeySet) -> PublicKey:
        for key in key_set.keys:
            if key.key == public_key:
                return key
        reasons = "".join(f"; {note}" for note in key_set.skipped[:3])
        raise tokens.Unverified(f"is not for one of the client's keys{reasons}")

    _find_key(owner, pick_equal_key)


def known_keys(owner: KeyOwner) -> KnownKeys:
    """Return a provider's or a client's inline or cached public keys, without making an HTTP request."""
    source = _get_key_source(owner)
    if isinstance(source, KnownKeys):
        return source
    source.load()
    return source.known


def location(owner: KeyOwner) -> Location | None:
    """Return the URL and options for fetching a provider's or a client's public keys, or None if it has no key URL.

    A provider with neither ``jwks_uri`` nor ``jwks`` gets its issuer URL, from which we discover the keys.
    """
    if owner.jwks_uri:
        return Location(owner.jwks_uri, public_only=_is_self_registered(owner))
    if isinstance(owner, AnyProvider) and owner.jwks is None:
        return Location(owner.issuer, by_discovery=True)
    return None


def _is_self_registered(owner: KeyOwner) -> bool:
    return isinstance(owner, Client) and owner.self_registered


def _find_key(owner: KeyOwner, pick: _KeyPicker) -> PublicKey:
    source = _get_key_source(owner)
    if isinstance(source, KnownKeys):
        return pick(source)
    return source.find(pick)


def _get_key_source(owner: KeyOwner) -> "KnownKeys | _RemoteKeys":
    """Return the object that holds the public keys of a provider or a client.

    If the keys are stored in the configuration, this is the parsed key set. If they are at a URL, it is this worker's
    cache for that URL.

    Parsing the keys on every token exchange would add about 0.2 ms, which is over a tenth of an exchange's time. We
    therefore keep the object on the Provider or Client instance, which the worker reuses for later requests.
    """
    if not isinstance(owner, Provider | Client):
        return _make_key_source(owner)
    if owner.key_source is None:
        owner.key_source = _make_key_source(owner)
    source: KnownKeys | _RemoteKeys = owner.key_source
    return source


def _make_key_source(owner: KeyOwner) -> "KnownKeys | _RemoteKeys":
    key_location = location(owner)
    if key_location is not None:
        return worker.part(_RemoteKeysByLocation).get(key_location)
    return _parse_stored_keys(owner)


def stored_keys(row: Provider | Client) -> KnownKeys | None:
    """Return the parsed keys that are stored in the row itself, or None if it has a key URL or they are malformed."""
    if location(row) is not None:
        return None
    try:
        return _parse_stored_keys(row)
    except BadKey:
        return None


def _parse_stored_keys(owner: KeyOwner) -> KnownKeys:
    if not owner.jwks:
        return KnownKeys()
    key_set = key_sets.load(owner.jwks, unverified=_is_self_registered(owner))
    return KnownKeys(key_set.keys, key_set.skipped)


class _RemoteKeysByLocation:
    """One worker's caches of fetched keys, by URL. Providers and clients with the same key URL share one cache."""

    def __init__(self) -> None:
        self._get_or_make = lru_cache(maxsize=_MAX_LOCATIONS)(_RemoteKeys)
        self._lock = threading.Lock()

    def get(self, key_location: Location) -> "_RemoteKeys":
        """Return this worker's cache of the public keys at a URL, creating the cache on first use."""
        # If two threads ask for a new URL at once, ``lru_cache`` may create a separate ``_RemoteKeys`` for each thread.
        # Both would then fetch the URL. The lock prevents that.
        with self._lock:
            return self._get_or_make(key_location)


class _RemoteKeys:
    """One worker's cache of the public keys at one URL.

    Fetches are triggered by incoming requests, and run in a background thread.
    """

    def __init__(self, key_location: Location) -> None:
        self.known = KnownKeys()
        self._location = key_location
        self._lock = threading.Lock()
        self._fetch: Fetch | None = None
        self._last_attempt_at = 0.0

    def find(self, pick: _KeyPicker) -> PublicKey:
        """Return the key that ``pick`` selects from the cached key set, fetching newer keys if it finds none.

        ``pick`` searches a key set, for example for the key that signed a token, and raises Unverified if no key fits.
        We then try to fetch the key set again, and call ``pick`` once more if the set has changed.

        If there is still no key, re-raise Unverified. But if the fetch failed or has not finished, raise Unavailable,
        because the key may be in the set that we could not fetch.
        """
        self._bring_up_to_date()
        tried_keys = self._usable_keys()
        try:
            return pick(tried_keys)
        except tokens.Unverified as error:
            failure = error

        self._start_fetch_if_allowed()
        self._wait_for_fetch(needed=not self.known.problem)
        # Another thread may finish the fetch at any moment. If we read the cached keys first, we could get the old
        # keys, then see that no fetch is running, and wrongly reject the token. We therefore check for a running fetch
        # before we read the keys.
        is_still_fetching = self._fetch is not None
        latest_keys = self._usable_keys()
        keys_have_changed = latest_keys.keys != tried_keys.keys or latest_keys.skipped != tried_keys.skipped
        if keys_have_changed:
            try:
                return pick(latest_keys)
            except tokens.Unverified as error:
                failure = error

        problem = self.known.problem
        if problem:
            raise Unavailable(f"the keys cannot be fetched: {problem}")
        if is_still_fetching:
            raise Unavailable("the keys cannot be fetched: no answer yet")
        raise failure

    def load(self) -> None:
        """Load this URL's keys from the database, if the stored copy is newer than this worker's copy."""
        row = FetchedKeySet.objects.filter(pk=self._location.row_key, fetched_at__gt=self.known.fetched_at).first()
        if row is None:
            return
        key_set = key_sets.load(row.jwks, unverified=self._location.public_only)
        with self._lock:
            # Another thread may have fetched newer keys during our database query, so we check that the row is still
            # newer than the keys in memory.
            if row.fetched_at > self.known.fetched_at:
                self.known = KnownKeys(key_set.keys, key_set.skipped, row.fetched_at)

    def _bring_up_to_date(self) -> None:
        """Cache the result of any finished key fetch, and start a new fetch if the cached keys are stale."""
        if self._restart_frozen_fetch():
            # The previous fetch was interrupted because a serverless platform suspended this process. The platform will
            # suspend the process again after this response, so we wait for the restarted fetch now.
            self._wait_for_fetch(needed=True)
        self._collect_fetch()
        is_stale = time.time() - self.known.fetched_at >= FRESH_FOR
        if not is_stale:
            return
        has_started = self._start_fetch_if_allowed()
        if has_started and self._usable_keys():
            self._wait_for_fetch(needed=False)

    def _usable_keys(self) -> KeySet:
        """Return the cached public keys, or an empty key set if they are too old to trust (over KEPT_FOR seconds)."""
        if time.time() - self.known.fetched_at < KEPT_FOR:
            return self.known
        return KeySet()

    def _start_fetch_if_allowed(self) -> bool:
        """Start a key fetch, and return whether it was started.

        Do nothing if a fetch is running, or if any worker fetched these keys in the last MIN_INTERVAL seconds.
        """
        with self._lock:
            if self._is_too_soon_to_fetch():
                return False
        # Another worker may have fetched these keys already, so we look in the database first. Holding ``_lock`` during
        # the query could deadlock: the query may wait for a pooled connection, while the thread that has that
        # connection waits for ``_lock``.
        self.load()
        with self._lock:
            if self._is_too_soon_to_fetch():
                return False
            if _was_a_moment_ago(self.known.fetched_at):
                self._last_attempt_at = self.known.fetched_at
                return False
            self._start_fetch()
            return True

    def _is_too_soon_to_fetch(self) -> bool:
        return self._fetch is not None or _was_a_moment_ago(self._last_attempt_at)

    def _restart_frozen_fetch(self) -> bool:
        """Restart the running key fetch if this process was suspended during the fetch, and return whether we did.

        Serverless platforms such as AWS Lambda suspend a process between requests. A fetch can time out during the
        suspension even though the key server is healthy.
        """
        with self._lock:
            if self._fetch is None or not self._fetch.was_frozen():
                return False
            self._start_fetch()
            return True

    def _start_fetch(self) -> None:
        """Start a key fetch and record its start time. The caller must hold ``_lock``."""
        now = time.time()
        self._fetch = self._location.start()
        self._last_attempt_at = now

    def _wait_for_fetch(self, *, needed: bool) -> None:
        """Wait for the running key fetch, if there is one, and cache its result.

        Pass ``needed=False`` if a long wait is not worthwhile, as when the request can use keys that are already
        cached. We then wait only briefly.
        """
        running_fetch = self._fetch
        if running_fetch is None:
            return
        if not needed:
            running_fetch.wait_if_spare()
        elif self.known.keys:
            running_fetch.wait(slow_after=_SLOW)
        else:
            running_fetch.wait(slow_after=_SLOW_AT_FIRST)
        self._collect_fetch()

    def _collect_fetch(self) -> None:
        """Process a finished key fetch: save its keys in memory and in the database, or log its failure.

        This runs in a request's thread, because the background thread that fetches has no database connection.
        """
        with self._lock:
            if self._fetch is None or not self._fetch.done():
                return
            try:
                key_set = self._fetch.result()
                known = KnownKeys(key_set.keys, key_set.skipped, fetched_at=self._last_attempt_at)
            except fetch.FetchError as error:
                known = replace(self.known, problem=str(error))
            # Other threads check whether a fetch is running and then read the cached keys, without the lock. If we
            # marked the fetch as ended first, a thread could still read the old keys and reject a valid token. We
            # therefore store the new keys first.
            self.known = known
            self._fetch = None
        if known.problem:
            audit.announce("keys_unreachable", logging.WARNING, reason=known.problem)
        else:
            self._store(known)

    def _store(self, known: KnownKeys) -> None:
        """Save fetched keys to the database, unless another worker has saved newer keys. Log errors without raising."""
        row_key = self._location.row_key
        values = {"jwks": key_sets.dump(known), "fetched_at": known.fetched_at}
        with audit.tolerating("the fetched keys were not stored"), atomic(FetchedKeySet):
            FetchedKeySet.objects.bulk_create([FetchedKeySet(key=row_key, **values)], ignore_conflicts=True)
            FetchedKeySet.objects.filter(pk=row_key, fetched_at__lt=known.fetched_at).update(**values)


def _was_a_moment_ago(moment: float) -> bool:
    """Return whether a Unix timestamp is within the last MIN_INTERVAL seconds."""
    return 0 <= time.time() - moment < MIN_INTERVAL
