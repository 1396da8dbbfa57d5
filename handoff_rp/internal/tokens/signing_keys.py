"""Our signing keys: next, then active, then retired."""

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

JWKS_MAX_AGE = 300
# A new key is published for this long before it signs, so that every cached copy of our key set has it.
PUBLISH_FOR = 2 * JWKS_MAX_AGE
# A key whose algorithm the profile forbids stays active for this long, for workers that still have the old profile.
# Under "igov" they replace any key but an RS256 one, so each kind of worker would keep replacing the other's key.
_OVERLAP = 3600
LOST_SECRET = (
    "neither SECRET_KEY nor SECRET_KEY_FALLBACKS opens the signing key. Add the old secret to SECRET_KEY_FALLBACKS "
    "or, if it is lost, run 'manage.py handoff_keys rotate --now'"
)
_PUBLISHED = ("next", "active", "retired")


@dataclass(frozen=True)
class Key:
    row: SigningKey
    public: keys.PublicKey
    private: Any = field(repr=False)  # None if the key is retired or cannot be decrypted


_load_private = lru_cache(maxsize=4)(private_keys.load)  # 50 ms for an RSA key


@sensitive_variables()
def _open(row: SigningKey) -> Any:
    if row.state(time.time()) not in ("next", "active") or not (opened := site_secrets.decrypt(row.sealed_private_key)):
        return None
    pem, by_fallback = opened
    if by_fallback:
        # Encrypt it again under SECRET_KEY now, so that the old secret can be dropped with no further step.
        SigningKey.objects.filter(pk=row.pk, revoked=False).update(sealed_private_key=site_secrets.encrypt(pem))
    return _load_private(pem)


def _grace() -> float:
    """Return how long a retired key stays published: until the last token that a lagging worker signed expires."""
    return 2 * registry.POLL + config().token_ttl + config().clock_skew


def load() -> list[Key]:
    """The published keys, oldest first."""
    rows = [row for row in SigningKey.objects.all() if row.state(time.time()) in _PUBLISHED]
    return [Key(row, keys.read_jwk(row.public_jwk), _open(row)) for row in rows]


@sensitive_variables()
def unreadable() -> bool:
    """Return whether an active or next key cannot be decrypted with any secret."""
    rows = SigningKey.objects.filter(Q(signs_until=None) | Q(signs_until__gt=time.time()), revoked=False)
    return any(site_secrets.decrypt(row.sealed_private_key) is None for row in rows)


def unrevoked() -> list[keys.PublicKey]:
    """Return every key that is not revoked, including those that are no longer published."""
    return [keys.read_jwk(row.public_jwk) for row in SigningKey.objects.filter(revoked=False)]


def published() -> list[Key]:
    now = time.time()
    return [key for key in registry.remembered("signing", "", load) if key.row.state(now) in _PUBLISHED]


def _signer() -> Key | None:
    """The active key or, on a worker whose clock is behind, the one that is about to be."""
    now, ours = time.time(), config()
    key = next(
        (key for key in published() if key.row.state(now) != "retired" and key.row.alg in profile().algorithms), None
    )
    # A key from before the iGov profile was turned on is replaced at once. Its unbound tokens are refused anyway.
    return None if key and profile().replaces_other_signing_keys and key.row.alg != ours.signing_alg else key


def ensure_key() -> Key:
    """The key that signs now. The first is made on first need."""
    key = _signer()
    if key is None:
        number = _next_number()
        registry.forget()
        if _signer() is None:
            with suppress(IntegrityError):  # another worker made it first
                _add(number, time.time())
            registry.forget()
        key = _signer()
    if key is None:
        raise Unavailable("there is no signing key yet")
    return key


def active_key() -> Key:
    key = ensure_key()
    if key.private is None:
        raise Unavailable(LOST_SECRET)
    if key.row.grace < (grace := _grace()):  # TOKEN_TTL has been raised
        SigningKey.objects.filter(pk=key.row.pk, grace__lt=grace).update(grace=grace)
        key.row.grace = grace
        registry.changed()
    return key


def key_set() -> dict[str, Any]:
    registry.refresh()  # the caller will keep this for minutes, so it must not be even a moment old
    ensure_key()
    return {"keys": [key.row.public_jwk for key in published()]}


def _next_number() -> int:
    last = SigningKey.objects.last()
    return last.number + 1 if last else 1


@sensitive_variables()
def _add(number: int, signs_from: float) -> SigningKey:
    settings = config()
    private = private_keys.generate(settings.signing_alg)
    public = private.public_key()
    kid = keys.thumbprint(public).replace("-", "_")  # a leading dash would read as an option on the command line
    with atomic(SigningKey):
        row = SigningKey.objects.create(
            number=number,
            kid=kid,
            alg=settings.signing_alg,
            public_jwk=keys.to_jwk(public) | {"kid": kid, "alg": settings.signing_alg, "use": "sig"},
            sealed_private_key=site_secrets.encrypt(private_keys.dump(private)),
            signs_from=signs_from,
            grace=_grace(),
        )
        older = SigningKey.objects.filter(Q(signs_until=None) | Q(signs_until__gt=signs_from), number__lt=number)
        older.filter(alg__in=profile().algorithms).update(signs_until=signs_from)
        older.filter(signs_until=None).update(signs_until=signs_from + _OVERLAP)
        changes.report(f"signing key {kid} added")
    return row


def rotate(*, now: bool) -> SigningKey:
    """Add a key, or return the one that is already waiting for its turn."""
    number = _next_number()
    rows = {key.row.state(time.time()): key.row for key in load() if key.row.alg in profile().algorithms}
    if now or "active" not in rows:
        return _add(number, time.time())
    return rows.get("next") or _add(number, time.time() + PUBLISH_FOR)


def withdraw(row: SigningKey) -> None:
    """Revoke a key: stop publishing it, erase its private part, and make sure that another key signs."""
    now = time.time()
    state = row.state(now)
    with atomic(SigningKey):
        SigningKey.objects.filter(pk=row.pk).update(revoked=True, sealed_private_key="")
        if state == "next":
            SigningKey.objects.filter(signs_until=row.signs_from).update(signs_until=None)
        elif state == "active":
            _add(_next_number(), now)
        changes.report(f"signing key {row.kid} revoked")
