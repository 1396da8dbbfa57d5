"""The public keys of a provider or a client, which are either given inline or fetched from a URL and cached.

Fetched keys are cached in each worker and in the database. The database shares them between workers, and keeps them
through a restart.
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

# We fetch an owner's keys again once they are FRESH_FOR seconds old.
FRESH_FOR = 300
# While a key server is down, we go on using its last keys until they are KEPT_FOR seconds old.
KEPT_FOR = 24 * 3600
# A worker leaves MIN_INTERVAL seconds between two fetches of one URL, however many tokens name a key that it lacks.
MIN_INTERVAL = 10
# Once a fetch has taken _SLOW seconds, only one request in the worker may go on waiting for it.
_SLOW = 1.0
# Requests wait longer for the first fetch of a partner's keys, because all of that partner's requests depend on it.
_SLOW_AT_FIRST = 3.0
_MAX_LOCATIONS = 25_000

# A key picker returns the key that its caller is looking for in a key set, or raises ``tokens.Unverified``.
_KeyPicker = Callable[[KeySet], PublicKey]


@dataclass(frozen=True)
class PublishedKeys:
    """The keys of a signer that is neither a provider nor a client, such as an issuer of software statements."""

    jwks_uri: str = ""
    jwks: dict[str, Any] | None = None


KeyOwner = AnyProvider | Client | PublishedKeys


@dataclass(frozen=True)
class KnownKeys(KeySet):
    """An owner's keys as this worker last saw them."""

    # The time of the fetch is 0 for keys that were given inline, and until the first fetch succeeds.
    fetched_at: float = 0
    # If the latest fetch failed, ``problem`` says why. The keys are then those of an earlier fetch.
    problem: str = ""


@dataclass(frozen=True)
class Location:
    """The place from which an owner's keys are fetched."""

    url: str
    # If ``by_discovery`` is true, the URL is an issuer, and we look up its ``jwks_uri`` in its metadata.
    by_discovery: bool = False
    # If a client that registered itself chose the URL, we connect to public addresses only.
    public_only: bool = False

    @property
    def row_key(self) -> str:
        """Return the primary key of the FetchedKeySet row that stores the keys from this location."""
        return digest(self.url, str(self.by_discovery), str(self.public_only))

    def start(self) -> Fetch:
        """Start to fetch the keys in a background thread."""
        return Fetch(self._fetch_keys, for_unverified_client=self.public_only)

    def download(self) -> KeySet:
        """Fetch the keys now, bypassing the caches, and return them.

        Raise FetchError if the fetch fails, or Unavailable if this worker is too busy to make it or to wait for it.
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
    """Return the owner's key that signed the token, or raise BadToken.

    Raise Unavailable instead if no key that we have fits, and we cannot fetch the owner's current keys.
    """
    algorithms = profile().algorithms
    unverified = _is_self_registered(owner)

    def pick_signing_key(key_set: KeySet) -> PublicKey:
        return tokens.verify(token, key_set.keys, key_set.skipped, algorithms=algorithms, unverified=unverified)

    return _find_key(owner, pick_signing_key)


def check_listed(public_key: object, owner: Client) -> None:
    """Raise BadToken unless the public key is one of the client's, or Unavailable if we cannot fetch keys to tell."""

    def pick_equal_key(key_set: KeySet) -> PublicKey:
        for key in key_set.keys:
            if key.key == public_key:
                return key
        reasons = "".join(f"; {note}" for note in key_set.skipped[:3])
        raise tokens.Unverified(f"is not for one of the client's keys{reasons}")

    _find_key(owner, pick_equal_key)


def known_keys(owner: KeyOwner) -> KnownKeys:
    """Return the owner's keys as this worker or the database last saw them, without fetching them."""
    source = _get_key_source(owner)
    if isinstance(source, KnownKeys):
        return source
    source.load()
    return source.known


def location(owner: KeyOwner) -> Location | None:
    """Return where the owner's keys are fetched from, or None if they were given inline."""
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
    """Return the owner's parsed inline keys, or the object that fetches and caches its keys.

    We keep the result on a provider's or a client's model instance, which the registry holds until something changes.
    Parsing the keys of both for every exchange would add about 0.2 ms, which is over a tenth of its cost.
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
    if not owner.jwks:
        return KnownKeys()
    key_set = key_sets.load(owner.jwks, unverified=_is_self_registered(owner))
    return KnownKeys(key_set.keys, key_set.skipped)


class _RemoteKeysByLocation:
    """One worker's caches of fetched keys. Owners whose keys are at the same location share one cache."""

    def __init__(self) -> None:
        self._get_or_make = lru_cache(maxsize=_MAX_LOCATIONS)(_RemoteKeys)
        self._lock = threading.Lock()

    def get(self, key_location: Location) -> "_RemoteKeys":
        """Return the cache for a location, and make it if there is none yet."""
        # Without the lock, two threads could each make a cache for the same location, and each would fetch the keys.
        with self._lock:
            return self._get_or_make(key_location)


class _RemoteKeys:
    """One worker's cache of the keys at one location. Requests start its fetches, which run in a background thread."""

    def __init__(self, key_location: Location) -> None:
        self.known = KnownKeys()
        self._location = key_location
        self._lock = threading.Lock()
        self._fetch: Fetch | None = None
        self._last_attempt_at = 0.0

    def find(self, pick: _KeyPicker) -> PublicKey:
        """Return the key that ``pick`` chooses. If it finds none, fetch the keys again and let it try once more.

        Raise Unverified if the key is not among the current keys, or Unavailable if we could not get the current keys.
        """
        self._bring_up_to_date()
        tried_keys = self._usable_keys()
        try:
            return pick(tried_keys)
        except tokens.Unverified as error:
            failure = error

        self._start_fetch_if_allowed()
        self._wait_for_fetch(needed=not self.known.problem)
        # We look for a running fetch before we read the keys. In the other order, a fetch could end between the two
        # reads, and we would refuse the token without having tried the keys that the fetch brought.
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
        """Load the keys from the database if they are newer than this worker's copy."""
        row = FetchedKeySet.objects.filter(pk=self._location.row_key, fetched_at__gt=self.known.fetched_at).first()
        if row is None:
            return
        key_set = key_sets.load(row.jwks, unverified=self._location.public_only)
        with self._lock:
            # Another thread may have fetched newer keys while we were reading the row.
            if row.fetched_at > self.known.fetched_at:
                self.known = KnownKeys(key_set.keys, key_set.skipped, row.fetched_at)

    def _bring_up_to_date(self) -> None:
        """Take in the result of any fetch that has ended, and start a new fetch if the keys are no longer fresh."""
        if self._restart_frozen_fetch():
            # This request waits for the new fetch to end. Otherwise the platform would freeze the worker again after
            # the response, in the middle of that fetch too.
            self._wait_for_fetch(needed=True)
        self._collect_fetch()
        is_stale = time.time() - self.known.fetched_at >= FRESH_FOR
        if not is_stale:
            return
        has_started = self._start_fetch_if_allowed()
        if has_started and self._usable_keys():
            self._wait_for_fetch(needed=False)

    def _usable_keys(self) -> KeySet:
        """Return the known keys, or an empty set if they are too old to trust."""
        if time.time() - self.known.fetched_at < KEPT_FOR:
            return self.known
        return KeySet()

    def _start_fetch_if_allowed(self) -> bool:
        """Start a fetch, unless one is running or any worker made one a moment ago. Return whether one was started."""
        with self._lock:
            if self._is_too_soon_to_fetch():
                return False
        # We must not hold the lock while we query. The query may wait for a pooled database connection, and the thread
        # that has that connection may be waiting for the lock.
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
        """Start a new fetch if the platform froze this worker during the last one. Return whether one was started."""
        with self._lock:
            if self._fetch is None or not self._fetch.was_frozen():
                return False
            self._start_fetch()
            return True

    def _start_fetch(self) -> None:
        """Start a fetch and note the time. The caller must hold the lock."""
        now = time.time()
        self._fetch = self._location.start()
        self._last_attempt_at = now

    def _wait_for_fetch(self, *, needed: bool) -> None:
        """Wait for the running fetch, if any, and take in its result. Wait only briefly unless it is ``needed``."""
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
        """Take in the result of a fetch that has ended: cache and store its keys, or log its failure.

        A request's thread does this, because the fetching thread has no database connection.
        """
        with self._lock:
            if self._fetch is None or not self._fetch.done():
                return
            try:
                key_set = self._fetch.result()
                known = KnownKeys(key_set.keys, key_set.skipped, fetched_at=self._last_attempt_at)
            except fetch.FetchError as error:
                known = replace(self.known, problem=str(error))
            # We set the keys before we clear the fetch. Otherwise ``find``, which takes no lock, could see neither.
            self.known = known
            self._fetch = None
        if known.problem:
            audit.announce("keys_unreachable", logging.WARNING, reason=known.problem)
        else:
            self._store(known)

    def _store(self, known: KnownKeys) -> None:
        """Write fetched keys to the database, unless another worker has stored newer ones. Only log a failure."""
        row_key = self._location.row_key
        values = {"jwks": key_sets.dump(known), "fetched_at": known.fetched_at}
        with audit.tolerating("the fetched keys were not stored"), atomic(FetchedKeySet):
            FetchedKeySet.objects.bulk_create([FetchedKeySet(key=row_key, **values)], ignore_conflicts=True)
            FetchedKeySet.objects.filter(pk=row_key, fetched_at__lt=known.fetched_at).update(**values)


def _was_a_moment_ago(moment: float) -> bool:
    """Return whether a moment lies within the last MIN_INTERVAL seconds."""
    return 0 <= time.time() - moment < MIN_INTERVAL
