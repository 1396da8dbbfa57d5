"""This module manages the keys that sign this site's access tokens.

A key passes through three states. It is "next" before it starts to sign, "active" while it signs, and "retired" until
the last token that it signed has expired. Our JWK Set lists the key in all three states. An operator can revoke a key
in any state.
"""

import time
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from django.db import router
from django.db.models import Q
from django.views.decorators.debug import sensitive_variables

from handoff_rp.conf import config, profile
from handoff_rp.errors import Unavailable
from handoff_rp.internal import site_secrets
from handoff_rp.internal.jose import keys, private_keys
from handoff_rp.internal.trust import changes, registry
from handoff_rp.models import SigningKey
from handoff_rp.models.changes import changing_trust

# Whoever fetches our JWK Set may cache it for this many seconds.
JWKS_MAX_AGE = 300
# We publish a new key this many seconds before it starts to sign, so that every cached copy of our JWK Set contains the
# key by then.
PUBLISH_FOR = 2 * JWKS_MAX_AGE
# The PROFILE setting decides which signing algorithms are allowed, so changing PROFILE can require a new key. During
# the deployment, some workers still run with the old PROFILE, and may be unable to use the new key. (For example, the
# "igov" profile needs an RS256 key.) If the old key were retired at once, the old and new workers would keep replacing
# each other's keys. The old key therefore stays active for _PROFILE_OVERLAP more seconds.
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
    # ``private`` is None if the key is retired, or if neither SECRET_KEY nor SECRET_KEY_FALLBACKS decrypts it.
    private: Any = field(repr=False)


def active_key() -> Key:
    """Return the key that currently signs access tokens.

    Raise Unavailable if its private key cannot be decrypted.
    """
    key = ensure_key()
    if key.private is None:
        raise Unavailable(LOST_SECRET)
    _extend_grace(key.row)
    return key


def _extend_grace(row: SigningKey) -> None:
    """Keep a signing key published for longer if the site has increased the TOKEN_TTL setting.

    A retired key must stay in our JWK Set until the tokens that it signed have expired. ``row.grace`` stores that
    period in seconds, so it must grow when tokens live longer.
    """
    grace = _required_grace()
    if row.grace < grace:
        with changing_trust():
            SigningKey.objects.filter(pk=row.pk, grace__lt=grace).update(grace=grace)
            registry.invalidate()
        row.grace = grace


def _required_grace() -> float:
    """Return how many seconds a signing key must stay in our JWK Set after it retires.

    Workers cache their keys, so a worker may go on signing with a retired key until its next cache refresh. The key
    must stay published until the last token that it signed has expired.
    """
    conf = config()
    return 2 * registry.POLL + conf.token_ttl + conf.clock_skew


def ensure_key() -> Key:
    """Return the active signing key. Create a key if none exists, as when a site issues its first token."""
    key = _find_signing_key()
    if key is not None:
        return key
    # Two workers may get here at the same time, and only one should create a key. So we look again under the lock.
    with changing_trust():
        registry.forget()
        if _find_signing_key() is None:
            _add_key(signs_from=time.time())
    registry.forget()
    key = _find_signing_key()
    if key is None:
        raise Unavailable("there is no signing key yet")
    return key


def _find_signing_key() -> Key | None:
    """Return the key to sign access tokens with, or None if a new key is needed.

    We choose the oldest unretired key whose algorithm the PROFILE setting allows.

    We do not check that the key's start time has arrived, because workers' clocks can differ. If this worker's clock is
    behind, a key that another worker has just activated would appear not to have started yet.
    """
    now = time.time()
    rules = profile()
    for key in published():
        if key.row.state(now) == "retired" or key.row.alg not in rules.algorithms:
            continue
        if rules.replaces_other_signing_keys and key.row.alg != config().signing_alg:
            # The site's PROFILE setting is "igov", which requires a specific signing algorithm. This key has a
            # different one, so it dates from before the site chose "igov". Replacing a key at once could break the
            # tokens that it signed, but here nothing is lost. Those tokens are not bound to a DPoP key or a
            # certificate, so "igov" rejects them anyway.
            return None
        return key
    return None


def key_set() -> dict[str, Any]:
    """Return our public keys as a JWK Set.

    Whoever fetches our JWK Set may cache it for minutes, so we first make sure that this worker's keys are up to date.
    """
    registry.refresh()
    ensure_key()
    return {"keys": [key.row.public_jwk for key in published()]}


def published() -> list[Key]:
    """Return the signing keys that are in our JWK Set, oldest first, from this worker's cache."""
    now = time.time()
    cached_keys = registry.get_or_load("signing", "", load)
    return [key for key in cached_keys if key.row.state(now) in _PUBLISHED_STATES]


def load() -> list[Key]:
    """Load the signing keys that are in our JWK Set from the database, oldest first."""
    rows = [row for row in SigningKey.objects.all() if row.state(time.time()) in _PUBLISHED_STATES]
    return [Key(row, keys.read_jwk(row.public_jwk), _decrypt_private_key(row)) for row in rows]


@sensitive_variables()
def _decrypt_private_key(row: SigningKey) -> Any:
    """Decrypt and return the private key of a SigningKey row.

    Return None if the key is retired or revoked, or if neither SECRET_KEY nor SECRET_KEY_FALLBACKS decrypts it.
    """
    if row.state(time.time()) not in ("next", "active"):
        return None
    decrypted = site_secrets.decrypt(row.sealed_private_key)
    if decrypted is None:
        return None
    pem, needed_fallback = decrypted
    if needed_fallback:
        # The private key was encrypted with one of SECRET_KEY_FALLBACKS. We re-encrypt it with SECRET_KEY now, so that
        # the site can later remove that fallback without losing the private key.
        SigningKey.objects.filter(pk=row.pk, revoked=False).update(sealed_private_key=site_secrets.encrypt(pem))
    return _parse_private_key(pem)


@lru_cache(maxsize=4)
def _parse_private_key(pem: bytes) -> Any:
    """Parse a PEM private key, and cache the result.

    Parsing an RSA key takes about 50 ms, and a worker reloads its signing keys whenever a provider or client changes.
    """
    return private_keys.load(pem)


def unrevoked() -> list[keys.PublicKey]:
    """Return the public part of every unrevoked signing key, including keys that are no longer in our JWK Set."""
    return [keys.read_jwk(row.public_jwk) for row in SigningKey.objects.filter(revoked=False)]


@sensitive_variables()
def has_unreadable_key() -> bool:
    """Return whether any current or upcoming signing key cannot be decrypted with SECRET_KEY or its fallbacks."""
    rows = SigningKey.objects.filter(_signs_after(time.time()), revoked=False)
    return any(site_secrets.decrypt(row.sealed_private_key) is None for row in rows)


def _signs_after(moment: float) -> Q:
    """Return a Q object that selects the signing keys that have not retired by the given time."""
    return Q(signs_until=None) | Q(signs_until__gt=moment)


def rotate(*, now: bool) -> SigningKey:
    """Add a signing key that replaces the active key, and return the new key's row.

    If ``now`` is true or no key is active, the new key starts to sign immediately.

    Otherwise we publish the new key in our JWK Set first, so that cached copies of the set have time to expire. The key
    starts to sign PUBLISH_FOR seconds later. If an earlier rotation's key is still waiting to start, we return that key
    and add none.
    """
    with changing_trust():
        allowed_rows = [key.row for key in load() if key.row.alg in profile().algorithms]
        row_by_state = {row.state(time.time()): row for row in allowed_rows}
        if now or "active" not in row_by_state:
            return _add_key(signs_from=time.time())
        if "next" in row_by_state:
            return row_by_state["next"]
        return _add_key(signs_from=time.time() + PUBLISH_FOR)


def withdraw(row: SigningKey) -> None:
    """Revoke a signing key: remove it from our JWK Set, erase its private key, and ensure another key is active."""
    with changing_trust():
        # A rotation may have retired the key since the caller read it.
        row.refresh_from_db(using=router.db_for_write(SigningKey))
        now = time.time()
        state = row.state(now)
        SigningKey.objects.filter(pk=row.pk).update(revoked=True, sealed_private_key="")
        if state == "next":
            # The key that we just revoked was scheduled to replace the active key. The active key was therefore given a
            # retirement time. We clear that time, so that the active key continues to sign.
            SigningKey.objects.filter(signs_until=row.signs_from).update(signs_until=None)
        elif state == "active":
            _add_key(signs_from=now)
        changes.report(f"signing key {row.kid} revoked")


def _next_number() -> int:
    newest_row = SigningKey.objects.last()
    if newest_row is None:
        return 1
    return newest_row.number + 1


@sensitive_variables()
def _add_key(*, signs_from: float) -> SigningKey:
    """Generate and save a signing key that becomes active at the time ``signs_from``.

    Call this inside a ``changing_trust`` block.
    """
    alg = config().signing_alg
    private_key = private_keys.generate(alg)
    public_key = private_key.public_key()
    # Operators pass a ``kid`` on the command line, where a leading dash would be parsed as an option. We therefore
    # replace dashes with underscores.
    kid = keys.thumbprint(public_key).replace("-", "_")
    row = SigningKey.objects.create(
        number=_next_number(),
        kid=kid,
        alg=alg,
        public_jwk=keys.to_jwk(public_key) | {"kid": kid, "alg": alg, "use": "sig"},
        sealed_private_key=site_secrets.encrypt(private_keys.dump(private_key)),
        signs_from=signs_from,
        grace=_required_grace(),
    )
    _retire_older_keys(row.number, signs_from)
    changes.report(f"signing key {kid} added")
    return row


def _retire_older_keys(number: int, signs_from: float) -> None:
    """Schedule the existing signing keys to retire at ``signs_from``, the time when a new key becomes active.

    ``number`` is the primary key of the new key's row.

    If the PROFILE setting now forbids an old key's algorithm, workers that still run with the previous PROFILE may need
    that key. It therefore retires ``_PROFILE_OVERLAP`` seconds later, which gives the deployment time to finish.
    """
    older_rows = SigningKey.objects.filter(_signs_after(signs_from), number__lt=number)
    older_rows.filter(alg__in=profile().algorithms).update(signs_until=signs_from)
    older_rows.filter(signs_until=None).update(signs_until=signs_from + _PROFILE_OVERLAP)
