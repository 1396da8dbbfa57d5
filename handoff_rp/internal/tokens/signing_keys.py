"""The keys with which this site signs its access tokens.

A key is published in our JWK Set through three states. It is "next" while it waits for its turn, "active" while it
signs, and "retired" until the last token that it signed has expired. An operator can revoke a key in any state.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from django.db import IntegrityError
from django.db.models import Q
from django.views.decorators.debug import sensitive_variables

from handoff_rp.conf import config, profile
from handoff_rp.errors import Unavailable
from handoff_rp.internal import site_secrets
from handoff_rp.internal.jose import keys, private_keys
from handoff_rp.internal.trust import changes, registry
from handoff_rp.models import SigningKey
from handoff_rp.models.base import atomic

# Others may cache our JWK Set for this many seconds.
JWKS_MAX_AGE = 300
# We publish a new key for this many seconds before it signs, so that every cached copy of our JWK Set has it by then.
PUBLISH_FOR = 2 * JWKS_MAX_AGE
# When a site changes PROFILE, workers with the old and the new profile serve side by side for a while. So a key whose
# algorithm the new profile forbids stays active for this many seconds. If it were retired at once, a worker with the
# profile "igov" would replace the new key with an RS256 one, and the workers would keep replacing each other's keys.
_PROFILE_OVERLAP = 3600
_PUBLISHED_STATES = ("next", "active", "retired")
LOST_SECRET = (
    "neither SECRET_KEY nor SECRET_KEY_FALLBACKS opens the signing key. Add the old secret to SECRET_KEY_FALLBACKS "
    "or, if it is lost, run 'manage.py handoff_keys rotate --now'"
)


@dataclass(frozen=True)
class Key:
    """A signing key's row, with its public and private keys parsed."""

    row: SigningKey
    public: keys.PublicKey
    # The private key is None if the key is retired, or if none of the site's secrets decrypts it.
    private: Any = field(repr=False)


def active_key() -> Key:
    """Return the key to sign a token with now. Raise Unavailable if its private key cannot be decrypted."""
    key = ensure_key()
    if key.private is None:
        raise Unavailable(LOST_SECRET)
    _extend_grace(key.row)
    return key


def _extend_grace(row: SigningKey) -> None:
    """Lengthen the time that a key stays published after it retires, if the site has raised TOKEN_TTL."""
    grace = _required_grace()
    if row.grace < grace:
        SigningKey.objects.filter(pk=row.pk, grace__lt=grace).update(grace=grace)
        row.grace = grace
        registry.invalidate()


def _required_grace() -> float:
    """Return how many seconds a key must stay published after it retires.

    A worker may go on signing with the key until it next polls for changes, and its last token must stay verifiable
    until that token expires.
    """
    conf = config()
    return 2 * registry.POLL + conf.token_ttl + conf.clock_skew


def ensure_key() -> Key:
    """Return the key that signs now. Make one if there is none, as happens when a site issues its first token."""
    key = _find_signing_key()
    if key is not None:
        return key
    # We choose the new key's number before we look for a key again. If another worker adds a key after that look, it
    # takes the same number, and the database refuses our insert. We then use the other worker's key.
    number = _next_number()
    registry.forget()
    if _find_signing_key() is None:
        with suppress(IntegrityError):
            _add_key(number, signs_from=time.time())
        registry.forget()
    key = _find_signing_key()
    if key is None:
        raise Unavailable("there is no signing key yet")
    return key


def _find_signing_key() -> Key | None:
    """Return the oldest key that is not retired and that the profile allows, or None if a new key is needed.

    That is normally the active key. On a worker whose clock is behind, it may be a key that is about to become active.
    """
    now = time.time()
    rules = profile()
    for key in published():
        if key.row.state(now) == "retired" or key.row.alg not in rules.algorithms:
            continue
        if rules.replaces_other_signing_keys and key.row.alg != config().signing_alg:
            # This key dates from before the site turned on the iGov profile. We can replace it without the usual
            # rotation, because the profile refuses the unbound tokens that it signed anyway.
            return None
        return key
    return None


def key_set() -> dict[str, Any]:
    """Return our public keys as a JWK Set.

    Whoever asks for the set will cache it for minutes, so we first make sure that this worker's keys are up to date.
    """
    registry.refresh()
    ensure_key()
    return {"keys": [key.row.public_jwk for key in published()]}


def published() -> list[Key]:
    """Return the published keys from this worker's cache, oldest first."""
    now = time.time()
    cached_keys = registry.get_or_load("signing", "", load)
    return [key for key in cached_keys if key.row.state(now) in _PUBLISHED_STATES]


def load() -> list[Key]:
    """Return the published keys from the database, oldest first."""
    rows = [row for row in SigningKey.objects.all() if row.state(time.time()) in _PUBLISHED_STATES]
    return [Key(row, keys.read_jwk(row.public_jwk), _decrypt_private_key(row)) for row in rows]


@sensitive_variables()
def _decrypt_private_key(row: SigningKey) -> Any:
    """Return a row's private key, or None if the key no longer signs or none of the site's secrets decrypts it."""
    if row.state(time.time()) not in ("next", "active"):
        return None
    decrypted = site_secrets.decrypt(row.sealed_private_key)
    if decrypted is None:
        return None
    pem, needed_fallback = decrypted
    if needed_fallback:
        # We encrypt the key again under SECRET_KEY now, so that the site can drop its old secret with no further step.
        SigningKey.objects.filter(pk=row.pk, revoked=False).update(sealed_private_key=site_secrets.encrypt(pem))
    return _parse_private_key(pem)


@lru_cache(maxsize=4)
def _parse_private_key(pem: bytes) -> Any:
    """Return the private key that the PEM holds, and cache it.

    Parsing an RSA key takes about 50 ms, and a worker loads its keys again after every change to a provider or client.
    """
    return private_keys.load(pem)


def unrevoked() -> list[keys.PublicKey]:
    """Return every public key that is not revoked, including those that are no longer published."""
    return [keys.read_jwk(row.public_jwk) for row in SigningKey.objects.filter(revoked=False)]


@sensitive_variables()
def has_unreadable_key() -> bool:
    """Return whether there is an active or next key that none of the site's secrets decrypts."""
    rows = SigningKey.objects.filter(_signs_after(time.time()), revoked=False)
    return any(site_secrets.decrypt(row.sealed_private_key) is None for row in rows)


def _signs_after(moment: float) -> Q:
    """Return a filter for the keys that have not retired by the given moment."""
    return Q(signs_until=None) | Q(signs_until__gt=moment)


def rotate(*, now: bool) -> SigningKey:
    """Add a key that takes over from the active one, and return its row.

    The new key signs at once if ``now`` is true or no key is active. Otherwise it is published for PUBLISH_FOR seconds
    first, and if a key is already waiting for its turn, that key is returned and none is added.
    """
    number = _next_number()
    allowed_rows = [key.row for key in load() if key.row.alg in profile().algorithms]
    row_by_state = {row.state(time.time()): row for row in allowed_rows}
    if now or "active" not in row_by_state:
        return _add_key(number, signs_from=time.time())
    if "next" in row_by_state:
        return row_by_state["next"]
    return _add_key(number, signs_from=time.time() + PUBLISH_FOR)


def withdraw(row: SigningKey) -> None:
    """Revoke a key: stop publishing it, erase its private key, and make sure that another key signs."""
    now = time.time()
    state = row.state(now)
    with atomic(SigningKey):
        SigningKey.objects.filter(pk=row.pk).update(revoked=True, sealed_private_key="")
        if state == "next":
            # The active key was due to retire when the revoked key took over. It must now go on signing.
            SigningKey.objects.filter(signs_until=row.signs_from).update(signs_until=None)
        elif state == "active":
            _add_key(_next_number(), signs_from=now)
        changes.report(f"signing key {row.kid} revoked")


def _next_number() -> int:
    newest_row = SigningKey.objects.last()
    if newest_row is None:
        return 1
    return newest_row.number + 1


@sensitive_variables()
def _add_key(number: int, *, signs_from: float) -> SigningKey:
    """Make and store a key that signs from the given time. Raise IntegrityError if another key has the number."""
    alg = config().signing_alg
    private_key = private_keys.generate(alg)
    public_key = private_key.public_key()
    # Operators type a kid on the command line, where one that began with a dash would be read as an option.
    kid = keys.thumbprint(public_key).replace("-", "_")
    with atomic(SigningKey):
        row = SigningKey.objects.create(
            number=number,
            kid=kid,
            alg=alg,
            public_jwk=keys.to_jwk(public_key) | {"kid": kid, "alg": alg, "use": "sig"},
            sealed_private_key=site_secrets.encrypt(private_keys.dump(private_key)),
            signs_from=signs_from,
            grace=_required_grace(),
        )
        _retire_older_keys(number, signs_from)
        changes.report(f"signing key {kid} added")
    return row


def _retire_older_keys(number: int, signs_from: float) -> None:
    """Have the older keys retire when the new key starts to sign, or later if the profile forbids their algorithm."""
    older_rows = SigningKey.objects.filter(_signs_after(signs_from), number__lt=number)
    older_rows.filter(alg__in=profile().algorithms).update(signs_until=signs_from)
    older_rows.filter(signs_until=None).update(signs_until=signs_from + _PROFILE_OVERLAP)
