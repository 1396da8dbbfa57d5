"""The steps that come with the app, and those of a sign-up."""

import logging
import re
import secrets
from collections.abc import Callable
from typing import Any
from urllib.parse import urlencode, urlsplit

import django_otp
from django.contrib.auth import authenticate, password_validation
from django.contrib.auth.hashers import make_password
from django.core.exceptions import ValidationError
from django.core.mail import send_mail
from django.core.validators import validate_email
from django.db.models import F
from django.http import QueryDict
from django.utils.crypto import constant_time_compare
from django.utils.module_loading import import_string
from django.utils.translation import gettext as _
from django_otp.models import ThrottlingMixin

from handoff_rp.conf import config
from handoff_rp.contrib.firstparty.internal import accounts, allowances
from handoff_rp.contrib.firstparty.internal.conf import options
from handoff_rp.contrib.firstparty.internal.passkeys import PasskeyStep
from handoff_rp.contrib.firstparty.steps import Attempt, Step
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import audit, site_secrets
from handoff_rp.internal.http import callers
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.store import rates
from handoff_rp.internal.text import digest
from handoff_rp.models.base import atomic


class _Password(Step):
    amr = "pwd"

    def verify(self, attempt: Attempt, answer: str) -> bool:
        # Always through the backends: they hash for an unknown user too, and lock-out packages count there.
        username = attempt.user.get_username() if attempt.user else attempt.username
        # Some lock-out packages store the posted form, which here holds other secrets beside the password.
        posted, attempt.request.POST = attempt.request.POST, QueryDict(urlencode({"username": username}))
        try:
            return attempt.identify(authenticate(attempt.request, username=username, password=answer))
        finally:
            attempt.request.POST = posted


class _OneTimePassword(Step):
    amr = "otp"

    def check(self, user: Any, answer: str) -> bool:
        devices = list(django_otp.devices_for_user(user, confirmed=True))
        for index, device in enumerate(devices):
            if self._accepts(user, device, answer):
                for other in devices[:index]:  # undo the failures counted against the devices tried first
                    if isinstance(other, ThrottlingMixin):
                        other.save(update_fields=["throttling_failure_count", "throttling_failure_timestamp"])
                return True
        return False

    def _accepts(self, user: Any, device: Any, answer: str) -> bool:
        # django_otp.verify_token locks the row, unlike Device.verify_token. SQLite needs the update to take a lock.
        with atomic(type(device)):
            type(device).objects.filter(pk=device.pk).update(confirmed=F("confirmed"))
            return django_otp.verify_token(user, device.persistent_id, answer) is not None


class _SentCode(Step):
    name = ""

    def recipient(self, attempt: Attempt) -> str:
        raise NotImplementedError

    def sender(self, recipient: str, text: str) -> Callable[[], object]:
        raise NotImplementedError

    def _keyed_digests(self, code: str, recipient: str) -> list[str]:
        """Use an HMAC, as six digits are easy to guess from a hash. It stops matching if the recipient changes."""
        return [each.hex() for each in site_secrets.hmacs("handoff_rp.sent_code", digest(self.name, recipient, code))]

    def offer(self, attempt: Attempt, chosen: bool) -> dict[str, Any]:
        if not chosen:
            return {}
        # These two limits also count unknown users, so a 429 reveals nothing. The recipient's limit gives no error.
        source, rate = callers.source(attempt.request), options().rate("recipient")
        allowances.count("messages", source)
        allowances.remember(attempt.memo, "messages", source)
        if attempt.passed and attempt.user:
            rates.limit(f"{self.name}-for", f"#{attempt.user.pk}", rate, shared=True)
        else:
            rates.limit_target(f"{self.name}-for", accounts.folded(attempt.username), rate, source)
        code, recipient = f"{secrets.randbelow(10**6):06}", self.recipient(attempt)
        text = _("%(code)s is your code for %(site)s. Do not give it to anyone.") % {"code": code, "site": _site()}
        send = self.sender(recipient, text)
        if recipient and self._has_room(attempt, recipient):
            attempt.memo[self.name] = self._keyed_digests(code, recipient)[0]
            attempt.background.append(lambda: self._deliver(send, code))
        return {}

    def _has_room(self, attempt: Attempt, recipient: str) -> bool:
        # Counted apart, so that strangers cannot use up the codes of someone who has passed the password.
        kind = "new" if attempt.user is None else "proven" if attempt.passed else "unproven"
        mailbox = re.sub(r"(?<=.)\+[^@]*(?=@)", "", recipient.lower())
        source = "" if kind == "proven" else callers.source(attempt.request)
        return rates.allows(f"recipient-{kind}", mailbox, options().rate("recipient"), source=source)

    def _deliver(self, send: Callable[[], object], code: str) -> None:
        try:
            send()
        except Exception as error:
            reason = causes.describe(error, hiding=[code])  # the exception may quote the text that was to be sent
            traceback = causes.format_traceback(error, hiding=[code])
            audit.announce("code_not_sent", logging.ERROR, step=self.name, reason=reason, traceback=traceback)

    def verify(self, attempt: Attempt, answer: str) -> bool:
        expected = self._keyed_digests("".join(answer.split()), self.recipient(attempt))
        return any(constant_time_compare(attempt.memo.get(self.name, ""), each) for each in expected)


def _site() -> str:
    return str(urlsplit(config().site_url).hostname)


class _EmailCode(_SentCode):
    name, amr = "email_code", "email"

    def recipient(self, attempt: Attempt) -> str:
        return accounts.email_of(attempt.user) if attempt.user else str(attempt.memo.get("email", ""))

    def sender(self, recipient: str, text: str) -> Callable[[], object]:
        subject = _("Your code for %(site)s") % {"site": _site()}
        return lambda: send_mail(subject, text, None, [recipient])


class _SmsCode(_SentCode):
    name, amr = "sms_code", "sms"

    def recipient(self, attempt: Attempt) -> str:
        return accounts.number_of(attempt.user) if attempt.user else str(attempt.memo.get("phone_number", ""))

    def sender(self, recipient: str, text: str) -> Callable[[], object]:
        if not (path := options().sms_sender):
            raise Unavailable("set HANDOFF_FIRSTPARTY['SMS_SENDER']")
        return lambda: import_string(path)(recipient, text)


class _NewEmail(Step):
    factors = 0

    def verify(self, attempt: Attempt, answer: str) -> bool:
        try:
            validate_email(answer if len(answer) <= 254 else "")
        except ValidationError:
            raise Refusal("invalid_request", "email is not an e-mail address") from None
        accounts.new_user(attempt.username, answer)
        attempt.memo["email"] = answer
        return True


class _NewNumber(Step):
    factors = 0

    def verify(self, attempt: Attempt, answer: str) -> bool:
        if not (number := accounts.phone_number(answer)):
            raise Refusal("invalid_request", "phone_number must be in the form +15555550100")
        attempt.memo["phone_number"] = number
        return True


class _NewPassword(Step):
    factors = 0

    def verify(self, attempt: Attempt, answer: str) -> bool:
        try:
            password_validation.validate_password(answer, accounts.new_user(attempt.username, attempt.memo["email"]))
        except ValidationError as error:
            raise Refusal("invalid_request", " ".join(error.messages)) from None
        attempt.memo["password_hash"] = make_password(answer)
        return True


_BUILT_IN: dict[str, Step] = {
    "password": _Password(),
    "otp": _OneTimePassword(),
    "email_code": _EmailCode(),
    "sms_code": _SmsCode(),
    "passkey": PasskeyStep(),
}


def for_sign_in() -> dict[str, Step]:
    return _BUILT_IN | {name: import_string(path)() for name, path in options().steps.items()}


def for_sign_up() -> dict[str, Step]:
    """Return the sign-up steps in the order in which they are taken."""
    steps: dict[str, Step] = {"email": _NewEmail(), "email_code": _BUILT_IN["email_code"]}
    if "sms_code" in options().sign_up:
        steps |= {"phone_number": _NewNumber(), "sms_code": _BUILT_IN["sms_code"]}
    return steps | ({"password": _NewPassword()} if "password" in options().sign_up else {})
