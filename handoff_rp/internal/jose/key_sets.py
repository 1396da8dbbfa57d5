"""JWK Sets: the keys that we can use, and a note on each that we cannot."""

from dataclasses import dataclass
from typing import Any

from handoff_rp.internal.jose.keys import MAX_KEYS, BadKey, PublicKey, key_name, read_jwk, to_jwk
from handoff_rp.internal.text import printable, quoted


@dataclass(frozen=True, slots=True)
class SkippedKey:
    """It holds nothing of the key itself, which may be a private one that was published by mistake."""

    kid: str | None
    x5t: str | None
    reason: str

    def __str__(self) -> str:
        name = self.kid or self.x5t
        return f"{f'the key {quoted(name)}' if name else 'a key with no id'} is skipped: {self.reason}"


@dataclass(frozen=True)
class KeySet:
    keys: tuple[PublicKey, ...] = ()
    skipped: tuple[SkippedKey, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.keys)


def members_of(document: object) -> list[Any]:
    members = document.get("keys") if isinstance(document, dict) else None
    if not isinstance(members, list):
        raise BadKey("it is not a key set: an object with a list named 'keys'")
    if len(members) > MAX_KEYS:
        raise BadKey(f"it holds more than {MAX_KEYS} keys")
    return members


def _note(jwk: object, reason: str) -> SkippedKey:
    names = jwk if isinstance(jwk, dict) else {}
    return SkippedKey(key_name(names, "kid"), key_name(names, "x5t"), printable(reason, 300))


def parse(document: object, *, unverified: bool = False) -> KeySet:
    """One key that cannot verify a signature does not spoil the others (RFC 7517 section 5)."""
    keys, skipped = [], []
    for jwk in members_of(document):
        try:
            keys.append(read_jwk(jwk, unverified=unverified))
        except BadKey as error:
            skipped.append(_note(jwk, str(error)))
    return KeySet(tuple(keys), tuple(skipped))


def dump(key_set: KeySet) -> dict[str, Any]:
    """Serialise the set for storage. Skipped keys go in a ``skipped`` member, which other readers ignore."""
    members = []
    for key in key_set.keys:
        alg = key.algorithms[0] if len(key.algorithms) == 1 else None
        members.append(to_jwk(key.key) | _present(kid=key.kid, x5t=key.x5t, alg=alg))
    notes = [_present(kid=each.kid, x5t=each.x5t, reason=each.reason) for each in key_set.skipped]
    return {"keys": members, **_present(skipped=notes)}


def _present(**members: Any) -> dict[str, Any]:
    return {name: value for name, value in members.items() if value}


def load(stored: Any, *, unverified: bool = False) -> KeySet:
    found, notes = parse(stored, unverified=unverified), stored.get("skipped")
    notes = notes[: MAX_KEYS - len(stored["keys"])] if isinstance(notes, list) else []
    earlier = [_note(each, str(each.get("reason"))) for each in notes if isinstance(each, dict)]
    return KeySet(found.keys, (*earlier, *found.skipped))
