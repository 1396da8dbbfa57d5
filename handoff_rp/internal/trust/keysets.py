"""The keys that a provider or a client signs with: given inline, or fetched and kept."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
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

FRESH_FOR = 300
KEPT_FOR = 24 * 3600
MIN_INTERVAL = 10
# Returns the key that is sought, or raises Unverified.
_Picker = Callable[[KeySet], PublicKey]
# After this long a fetch is slow, and only one request in the process goes on waiting.
# A first fetch gets longer, as every request of that partner depends on it.
_SLOW, _SLOW_AT_FIRST = 1.0, 3.0


@dataclass(frozen=True)
class PublishedKeys:
    """The keys of a signer that is neither a provider nor a client, such as an issuer of software statements."""

    jwks_uri: str = ""
    jwks: dict[str, Any] | None = None


KeyOwner = AnyProvider | Client | PublishedKeys


@dataclass(frozen=True)
class Keys(KeySet):
    fetched_at: float = 0
    problem: str = ""


@dataclass(frozen=True)
class Location:
    url: str
    by_discovery: bool = False
    # True if a self-registered client chose the URL, which must then resolve to public addresses.
    public_only: bool = False

    def start(self) -> Fetch:
        return Fetch(self._get, for_unverified_client=self.public_only)

    def download(self) -> KeySet:
        """Raises FetchError, or Unavailable if this worker can spare no thread for it."""
        started = self.start()
        started.wait()
        try:
            return started.result()
        except Busy as error:
            raise Unavailable(f"the keys cannot be fetched: {error}") from None

    def _get(self) -> KeySet:
        until = fetch.deadline()
        url = discovery.discover(self.url, until).jwks_uri if self.by_discovery else self.url
        try:
            document = fetch.get_object(url, until, public_only=self.public_only)
            return key_sets.parse(document, unverified=self.public_only)
        except BadKey as error:
            raise fetch.FetchError(f"{quoted(url)}: {error}") from None


class _Remote:
    """This worker's cache of the keys at one URL, which a background thread refreshes."""

    def __init__(self, place: Location) -> None:
        self._place = place
        self._row = digest(place.url, str(place.by_discovery), str(place.public_only))
        self._lock = threading.Lock()
        self._fetch: Fetch | None = None
        self._asked_at = 0.0
        self.held = Keys()

    def find(self, pick: _Picker) -> PublicKey:
        if self._restart_frozen_fetch():
            self._wait(needed=True)  # to the end, or this fetch would be frozen too
        self._collect()
        if time.time() - self.held.fetched_at >= FRESH_FOR and self._ask() and self._usable():
            self._wait(needed=False)
        tried = self._usable()
        try:
            return pick(tried)
        except tokens.Unverified as error:
            failure = error
        self._ask()
        self._wait(needed=not self.held.problem)
        # Read ``_fetch`` before the keys, or the keys of a fetch that finishes in between would be missed.
        pending, latest = self._fetch, self._usable()
        if (latest.keys, latest.skipped) != (tried.keys, tried.skipped):  # do not verify twice with the same keys
            try:
                return pick(latest)
            except tokens.Unverified as error:
                failure = error
        if self.held.problem or pending:
            raise Unavailable(f"the keys cannot be fetched: {self.held.problem or 'no answer yet'}")
        raise failure

    def load(self) -> None:
        """Load the keys from the database if they are newer than this worker's copy."""
        if row := FetchedKeySet.objects.filter(pk=self._row, fetched_at__gt=self.held.fetched_at).first():
            stored = key_sets.load(row.jwks, unverified=self._place.public_only)
            with self._lock:
                if row.fetched_at > self.held.fetched_at:  # another thread may have got newer ones meanwhile
                    self.held = Keys(stored.keys, stored.skipped, row.fetched_at)

    def _usable(self) -> KeySet:
        return self.held if time.time() - self.held.fetched_at < KEPT_FOR else KeySet()

    def _ask(self) -> bool:
        """Start a fetch, unless one is under way or was made a moment ago. Say whether one was started."""
        with self._lock:
            if self._has_just_asked():
                return False
        self.load()  # not under the lock: it may wait for a pooled connection that another of these threads holds
        with self._lock:
            if self._has_just_asked():
                return False
            now = time.time()
            if 0 <= now - self.held.fetched_at < MIN_INTERVAL:
                self._asked_at = self.held.fetched_at
                return False
            self._asked_at, self._fetch = now, self._place.start()
            return True

    def _restart_frozen_fetch(self) -> bool:
        """Replace a fetch that the worker was frozen in the middle of. Say whether there was one."""
        if not self._fetch:
            return False
        with self._lock:
            if not self._fetch or not self._fetch.was_frozen():
                return False
            self._asked_at, self._fetch = time.time(), self._place.start()
            return True

    def _has_just_asked(self) -> bool:
        return bool(self._fetch) or 0 <= time.time() - self._asked_at < MIN_INTERVAL

    def _wait(self, *, needed: bool) -> None:
        if pending := self._fetch:
            if needed:
                pending.wait(_SLOW if self.held.keys else _SLOW_AT_FIRST)
            else:
                pending.wait_if_spare()
            self._collect()

    def _collect(self) -> None:
        """Store a finished fetch's result. A request does this, as the fetching thread has no database connection."""
        if not self._fetch:
            return
        with self._lock:
            if not self._fetch or not self._fetch.done():
                return
            try:
                found = self._fetch.result()
                got = Keys(found.keys, found.skipped, self._asked_at)
            except fetch.FetchError as error:
                got = replace(self.held, problem=str(error))
            self.held, self._fetch = got, None
        if got.problem:
            audit.announce("keys_unreachable", logging.WARNING, reason=got.problem)
            return
        values = {"jwks": key_sets.dump(got), "fetched_at": got.fetched_at}
        with audit.tolerating("the fetched keys were not stored"), atomic(FetchedKeySet):
            FetchedKeySet.objects.bulk_create([FetchedKeySet(key=self._row, **values)], ignore_conflicts=True)
            FetchedKeySet.objects.filter(pk=self._row, fetched_at__lt=got.fetched_at).update(**values)


class _Remotes:
    def __init__(self) -> None:
        self.at = lru_cache(maxsize=25_000)(_Remote)
        self.lock = threading.Lock()


def _is_self_registered(owner: KeyOwner) -> bool:
    return isinstance(owner, Client) and owner.self_registered


def location(owner: KeyOwner) -> Location | None:
    """Return where the owner's keys are fetched from, or None if they were given inline."""
    if owner.jwks_uri:
        return Location(owner.jwks_uri, public_only=_is_self_registered(owner))
    return Location(owner.issuer, by_discovery=True) if isinstance(owner, AnyProvider) and owner.jwks is None else None


def _source(owner: KeyOwner) -> Keys | _Remote:
    """The result is cached on a row, which the registry keeps until a provider or client changes."""
    if not isinstance(owner, Provider | Client):
        return _new_source(owner)
    if owner.key_source is None:
        owner.key_source = _new_source(owner)
    source: Keys | _Remote = owner.key_source
    return source


def _new_source(owner: KeyOwner) -> Keys | _Remote:
    place = location(owner)
    if place is None:
        return _inline(owner)
    remotes = worker.part(_Remotes)
    with remotes.lock:
        return remotes.at(place)


def _inline(owner: KeyOwner) -> Keys:
    stored = key_sets.load(owner.jwks or {"keys": []}, unverified=_is_self_registered(owner))
    return Keys(stored.keys, stored.skipped)


def _find(owner: KeyOwner, pick: _Picker) -> PublicKey:
    source = _source(owner)
    return pick(source) if isinstance(source, Keys) else source.find(pick)


def verify(token: tokens.Token, owner: KeyOwner) -> PublicKey:
    """Check a token's signature. Raises BadToken, or Unavailable when the keys that might fit cannot be had."""
    check = partial(tokens.verify, token, algorithms=profile().algorithms, unverified=_is_self_registered(owner))
    return _find(owner, lambda held: check(held.keys, held.skipped))


def check_listed(public_key: object, owner: Client) -> None:
    """Raises as ``verify`` does, unless this is one of the owner's keys."""

    def pick(held: KeySet) -> PublicKey:
        for key in held.keys:
            if key.key == public_key:
                return key
        reasons = "".join(f"; {each}" for each in held.skipped[:3])
        raise tokens.Unverified(f"is not for one of the client's keys{reasons}")

    _find(owner, pick)


def held_keys(owner: KeyOwner) -> Keys:
    """The keys as last seen, with no fetch. ``fetched_at`` is 0 for inline keys, and before the first fetch."""
    source = _source(owner)
    if isinstance(source, Keys):
        return source
    source.load()
    return source.held
