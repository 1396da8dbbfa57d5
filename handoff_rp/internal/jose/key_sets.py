"""This module parses a partner's JWK Set (RFC 7517 section 5), and serializes the set for our database."""

from dataclasses import dataclass
from typing import Any

from handoff_rp.internal.jose.keys import MAX_KEYS, BadKey, PublicKey, read_jwk, read_key_id, to_jwk
from handoff_rp.internal.text import printable, quoted


@dataclass(frozen=True)
class SkippedKey:
    """The reason why we cannot use one of the keys in a JWK Set.

    A partner may have published a private key by mistake, and we must not store that secret. This class therefore holds
    only the key's ids, and no key material.
    """

    kid: str | None
    x5t: str | None
    reason: str

    def __str__(self) -> str:
        if self.kid:
            return f"the key {quoted(self.kid)} is skipped: {self.reason}"
        if self.x5t:
            return f"the key {quoted(self.x5t)} is skipped: {self.reason}"
        return f"a key with no id is skipped: {self.reason}"


@dataclass(frozen=True)
class KeySet:
    """Holds the usable keys of a JWK Set, and the reason why each unusable key was skipped.

    An instance is falsy if it has no usable keys.
    """

    keys: tuple[PublicKey, ...] = ()
    skipped: tuple[SkippedKey, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.keys)


def parse(document: object, *, unverified: bool = False) -> KeySet:
    """Return the keys in a JWK Set, or raise BadKey if the document is not a JWK Set.

    A key that cannot verify signatures is skipped, and the remaining keys are still returned (RFC 7517 section 5). Pass
    ``unverified=True`` for keys that no operator has approved, such as the keys of a self-registered client. Stricter
    size limits then apply, because an attacker could choose a large key to slow us down.
    """
    usable_keys = []
    skipped_keys = []
    for jwk in list_jwks(document):
        try:
            usable_keys.append(read_jwk(jwk, unverified=unverified))
        except BadKey as error:
            skipped_keys.append(_note_skipped_key(jwk, str(error)))
    return KeySet(tuple(usable_keys), tuple(skipped_keys))


def list_jwks(document: object) -> list[Any]:
    """Return the JWKs in a JWK Set, unparsed. Raise BadKey if the document is not a JWK Set or has too many keys."""
    if not isinstance(document, dict) or not isinstance(document.get("keys"), list):
        raise BadKey("it is not a key set: an object with a list named 'keys'")
    jwks: list[Any] = document["keys"]
    if len(jwks) > MAX_KEYS:
        raise BadKey(f"it holds more than {MAX_KEYS} keys")
    return jwks


def _note_skipped_key(jwk: object, reason: str) -> SkippedKey:
    reason = printable(reason, 300)
    if not isinstance(jwk, dict):
        return SkippedKey(kid=None, x5t=None, reason=reason)
    return SkippedKey(kid=read_key_id(jwk, "kid"), x5t=read_key_id(jwk, "x5t"), reason=reason)


def dump(key_set: KeySet) -> dict[str, Any]:
    """Serialize a KeySet as a JWK Set, for storage in the database.

    The reasons why any keys were skipped go in an extra field, ``skipped``, which other JWK Set parsers ignore.
    """
    document = {"keys": [_dump_key(key) for key in key_set.keys]}
    if key_set.skipped:
        document["skipped"] = [_drop_empty(kid=note.kid, x5t=note.x5t, reason=note.reason) for note in key_set.skipped]
    return document


def _dump_key(key: PublicKey) -> dict[str, Any]:
    jwk = to_jwk(key.key) | _drop_empty(kid=key.kid, x5t=key.x5t)
    if len(key.algorithms) == 1:
        jwk["alg"] = key.algorithms[0]
    return jwk


def _drop_empty(**members: Any) -> dict[str, Any]:
    return {name: value for name, value in members.items() if value}


def load(stored: Any, *, unverified: bool = False) -> KeySet:
    """Rebuild a KeySet from the output of ``dump``, including the reasons why any keys were skipped."""
    key_set = parse(stored, unverified=unverified)
    stored_notes = stored.get("skipped")
    if not isinstance(stored_notes, list):
        return key_set
    max_notes = MAX_KEYS - len(stored["keys"])
    earlier_notes = []
    for note in stored_notes[:max_notes]:
        if isinstance(note, dict):
            earlier_notes.append(_note_skipped_key(note, str(note.get("reason"))))
    return KeySet(key_set.keys, (*earlier_notes, *key_set.skipped))
