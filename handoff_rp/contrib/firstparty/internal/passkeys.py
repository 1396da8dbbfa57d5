"""This module signs users in with passkeys, and enrols new passkeys.

The webauthn library verifies the WebAuthn credentials, but does not remember which challenges have been used. So this
module ensures that each WebAuthn challenge is used only once.
"""

import json
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import webauthn
from django.db import IntegrityError
from django.utils import timezone
from webauthn.helpers import base64url_to_bytes, encode_cbor, parse_cbor, structs
from webauthn.registration.verify_registration_response import VerifiedRegistration

from handoff_rp.conf import config
from handoff_rp.contrib.firstparty.internal.conf import options
from handoff_rp.contrib.firstparty.models import Passkey
from handoff_rp.contrib.firstparty.steps import Attempt, Step
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, strictjson
from handoff_rp.internal.jose.keys import b64
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models.base import atomic

# ``Attempt.memo`` is the dict in which sign-in steps keep data between requests. Under this key, the passkey step
# records which passkey the user signed in with.
USED = "_passkey_used"
_TIME_TO_ENROL = 300
_MAX_PER_USER = 20


class _Rejected(Exception):
    """The error for a WebAuthn credential that is malformed or does not verify."""


class PasskeyStep(Step):
    """The sign-in step in which the user signs a WebAuthn challenge with one of their enrolled passkeys."""

    amr = "pop"
    # A passkey counts as two factors: the key itself, and the PIN or biometric that unlocks it.
    factors = 2
    needs_username = False

    def offer(self, attempt: Attempt, chosen: bool) -> dict[str, Any]:
        """Return the WebAuthn options with which a native app asks the user's device for a passkey.

        The options have no ``allowCredentials``, because that list would tell an attacker whether the user exists. The
        device needs no such list, as every passkey that we enrol is discoverable.
        """
        challenge = attempt.memo.setdefault("passkey", b64(secrets.token_bytes(32)))
        return {"passkey_options": {"challenge": challenge, "rpId": _rp_id(), "userVerification": "required"}}

    def verify(self, attempt: Attempt, answer: str) -> bool:
        """Return whether ``answer`` is a valid WebAuthn assertion. If so, record the passkey's owner as the user."""
        challenge = attempt.memo.pop("passkey", None)
        try:
            passkey = _verify_assertion(answer, challenge)
        except _Rejected:
            return False
        # The client may send a username with the passkey. We reject the passkey if the username belongs to someone
        # else. We must reject the passkey for an unknown username too. If the two results differed, anyone with a
        # passkey could test which usernames exist.
        is_unknown_username = bool(attempt.username) and attempt.user is None
        if is_unknown_username or not attempt.identify(passkey.user):
            return False
        Passkey.objects.filter(pk=passkey.pk).update(last_used_at=timezone.now())
        attempt.memo[USED] = passkey.key
        return True


def _verify_assertion(credential_json: str, challenge: str | None) -> Passkey:
    """Verify a WebAuthn assertion, update the passkey's signature counter, and return the Passkey.

    Raise ``_Rejected`` if the assertion is invalid.
    """
    with _rejecting_errors():
        credential = _parse_credential(credential_json)
        key = digest(credential["id"])
    passkey = Passkey.objects.select_related("user").filter(key=key).first()
    if challenge is None or passkey is None:
        raise _Rejected
    user_handle = credential["response"].get("userHandle")
    if user_handle not in (None, "", passkey.user_handle):
        raise _Rejected
    with _rejecting_errors():
        verified = webauthn.verify_authentication_response(
            credential=credential,
            credential_public_key=base64url_to_bytes(passkey.public_key),
            credential_current_sign_count=passkey.sign_count,
            **_expectations(challenge),
        )
    sign_count = verified.new_sign_count
    Passkey.objects.filter(pk=passkey.pk, sign_count__lt=sign_count).update(sign_count=sign_count)
    return passkey


def enrolment_options(user: User, gid: str) -> dict[str, Any]:
    """Return the WebAuthn options with which a native app creates a new passkey for the user.

    The challenge in the options can be answered once, and only with an access token of the grant whose id is ``gid``.
    """
    enrolled = list(Passkey.objects.filter(user=user))
    _check_room_for_another(len(enrolled))
    credential_ids = [base64url_to_bytes(passkey.credential_id) for passkey in enrolled]
    creation_options = webauthn.generate_registration_options(
        rp_id=_rp_id(),
        rp_name=_rp_id(),
        user_name=str(user.get_username()),
        user_id=_user_handle(enrolled),
        exclude_credentials=[structs.PublicKeyCredentialDescriptor(credential_id) for credential_id in credential_ids],
        authenticator_selection=structs.AuthenticatorSelectionCriteria(
            resident_key=structs.ResidentKeyRequirement.REQUIRED,
            user_verification=structs.UserVerificationRequirement.REQUIRED,
        ),
    )
    challenge_key = digest("enrolment", gid, b64(creation_options.challenge))
    store().put(challenge_key, b64(creation_options.user.id), _TIME_TO_ENROL)
    return dict(json.loads(webauthn.options_to_json(creation_options)))


def _user_handle(enrolled: list[Passkey]) -> bytes:
    """Return the WebAuthn user handle of the user's existing passkeys, or a new random handle if they have none."""
    if enrolled:
        return base64url_to_bytes(enrolled[0].user_handle)
    return secrets.token_bytes(32)


def enrol(user: User, gid: str, credential_json: str) -> None:
    """Verify a new WebAuthn credential that a native app has created, and save it as a passkey of the user."""
    _check_room_for_another(Passkey.objects.filter(user=user).count())
    try:
        with _rejecting_errors():
            credential = _parse_credential(credential_json)
            challenge = _client_data(credential)["challenge"]
            challenge_key = digest("enrolment", gid, challenge)
            _drop_attestation(credential["response"])
            verified = webauthn.verify_registration_response(credential=credential, **_expectations(challenge))
    except _Rejected as error:
        raise Refusal("invalid_request", f"the passkey does not verify ({error})") from None
    user_handle = store().take(challenge_key)
    if user_handle is None:
        raise Refusal("invalid_request", "the passkey's challenge is unknown, expired or used")
    _save(user, user_handle, verified)


def _check_room_for_another(enrolled_count: int) -> None:
    if enrolled_count >= _MAX_PER_USER:
        raise Refusal("invalid_request", f"a user may have {_MAX_PER_USER} passkeys")


def _drop_attestation(response: dict[str, Any]) -> None:
    """Remove the attestation statement from a new credential, before the webauthn library reads the credential.

    We do not use attestation, and an attacker could put a crafted certificate in the statement that takes a minute to
    parse.
    """
    attestation = parse_cbor(base64url_to_bytes(response["attestationObject"]))
    without_statement = {"fmt": "none", "attStmt": {}, "authData": attestation["authData"]}
    response["attestationObject"] = b64(encode_cbor(without_statement))


def _save(user: User, user_handle: str, verified: VerifiedRegistration) -> None:
    """Save a verified credential as a passkey of the user, and record that in the audit log."""
    credential_id = b64(verified.credential_id)
    try:
        with atomic(Passkey):
            Passkey.objects.create(
                user=user,
                key=digest(credential_id),
                credential_id=credential_id,
                public_key=b64(verified.credential_public_key),
                user_handle=user_handle,
                sign_count=verified.sign_count,
            )
            audit.record("passkey_added", provider="local", subject=str(user.pk))
    except IntegrityError:
        raise Refusal("invalid_request", "the passkey is enrolled already") from None


@contextmanager
def _rejecting_errors() -> Iterator[None]:
    """Treat any exception in the ``with`` block as a sign of an invalid credential, and raise ``_Rejected``.

    On malformed input, the webauthn library raises many exception types besides the ones that it defines.
    """
    try:
        yield
    except Exception as error:
        raise _Rejected(type(error).__name__) from None


def _parse_credential(credential_json: str) -> dict[str, Any]:
    """Parse a WebAuthn credential, and raise ValueError if it was used in a cross-origin iframe.

    The client data fields ``crossOrigin`` and ``topOrigin`` reveal such an iframe, and the webauthn library ignores
    both.
    """
    credential = strictjson.load_object(credential_json)
    client_data = _client_data(credential)
    if client_data.get("crossOrigin") or "topOrigin" in client_data:
        raise ValueError
    return credential


def _client_data(credential: dict[str, Any]) -> dict[str, Any]:
    return strictjson.load_object(base64url_to_bytes(credential["response"]["clientDataJSON"]))


def _expectations(challenge: str) -> dict[str, Any]:
    """Return the webauthn library's keyword arguments for the expected challenge, relying party id and origins."""
    # An iOS app sends the site's domain as its WebAuthn origin. An Android app sends the hash of its signing key, which
    # the site lists in PASSKEY_ORIGINS.
    origins = [config().site_url, f"https://{_rp_id()}", *options().passkey_origins]
    return {
        "expected_challenge": base64url_to_bytes(challenge),
        "expected_rp_id": _rp_id(),
        "expected_origin": origins,
        "require_user_verification": True,
    }


def _rp_id() -> str:
    """Return the site's WebAuthn relying party id, which is the host of SITE_URL."""
    return str(urlsplit(config().site_url).hostname)
