"""The sign-in steps that come with this app, and the steps of a sign-up. The passkey step is in ``passkeys.py``."""

import logging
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
from handoff_rp.contrib.firstparty.internal import accounts, rate_limits
from handoff_rp.contrib.firstparty.internal.conf import options
from handoff_rp.contrib.firstparty.internal.passkeys import PasskeyStep
from handoff_rp.contrib.firstparty.steps import Attempt, Step
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import audit, site_secrets
from handoff_rp.internal.http import callers
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.text import digest
from handoff_rp.models.base import atomic

_MAX_EMAIL = 254


def for_sign_in() -> dict[str, Step]:
    """Return the steps that a sign-in can use, by name. A step in the site's STEPS may replace a built-in one."""
    steps: dict[str, Step] = {
        "password": _Password(),
        "otp": _OneTimePassword(),
        "email_code": _EmailCode(),
        "sms_code": _SmsCode(),
        "passkey": PasskeyStep(),
    }
    for name, path in options().steps.items():
        step_class = import_string(path)
        steps[name] = step_class()
    return steps


def for_sign_up() -> dict[str, Step]:
    """Return the steps of a sign-up by name, in the order in which the user takes them."""
    steps: dict[str, Step] = {"email": _NewEmail(), "email_code": _EmailCode()}
    if "sms_code" in options().sign_up:
        steps["phone_number"] = _NewNumber()
        steps["sms_code"] = _SmsCode()
    if "password" in options().sign_up:
        steps["password"] = _NewPassword()
    return steps


class _Password(Step):
    """The step ``password``, which the site's AUTHENTICATION_BACKENDS check."""

    amr = "pwd"

    def verify(self, attempt: Attempt, answer: str) -> bool:
        """Return whether the site's authentication backends accept the answer as the user's password.

        The backends are asked even if the user is unknown. They then hash the password all the same, so the response
        takes as long as for a real user, and lock-out packages count the failure.
        """
        username = attempt.username
        if attempt.user:
            username = attempt.user.get_username()
        # Some lock-out packages store the posted form, and this form holds other secrets beside the password. So the
        # backends see a form that has only the username.
        posted_form = attempt.request.POST
        attempt.request.POST = QueryDict(urlencode({"username": username}))
        try:
            user = authenticate(attempt.request, username=username, password=answer)
            return attempt.identify(user)
        finally:
            attempt.request.POST = posted_form


class _OneTimePassword(Step):
    """The step ``otp``, in which the user gives a one-time password from one of their django-otp devices."""

    amr = "otp"

    def check(self, user: Any, answer: str) -> bool:
        """Return whether one of the user's confirmed devices accepts the one-time password."""
        devices = list(django_otp.devices_for_user(user, confirmed=True))
        for index, device in enumerate(devices):
            if self._accepts(user, device, answer):
                self._undo_failures(devices[:index])
                return True
        return False

    def _accepts(self, user: Any, device: Any, answer: str) -> bool:
        """Return whether this device accepts the one-time password. The device's row is locked during the check.

        The function ``django_otp.verify_token`` locks the row, which the device's own ``verify_token`` would not.
        SQLite locks only on a write, so we first make an update that changes nothing.
        """
        device_model = type(device)
        with atomic(device_model):
            device_model.objects.filter(pk=device.pk).update(confirmed=F("confirmed"))
            return django_otp.verify_token(user, device.persistent_id, answer) is not None

    def _undo_failures(self, devices: list[Any]) -> None:
        """Undo the failures that django-otp counted against the devices that we tried before the right one.

        These device objects were loaded before we tried them, so saving them restores the earlier counts.
        """
        for device in devices:
            if isinstance(device, ThrottlingMixin):
                device.save(update_fields=["throttling_failure_count", "throttling_failure_timestamp"])


class _SentCode(Step):
    """The base of the steps in which we send the user a code of six digits, and the user types it in."""

    # The step's name is also the key under which the sign-in's memo keeps an HMAC of the code that was sent.
    name = ""

    def recipient(self, attempt: Attempt) -> str:
        """Return the e-mail address or phone number that gets the code, or an empty string if there is none."""
        raise NotImplementedError

    def sender(self, recipient: str, text: str) -> Callable[[], object]:
        """Return a function that sends the text to the recipient. That function will run in another thread."""
        raise NotImplementedError

    def offer(self, attempt: Attempt, chosen: bool) -> dict[str, Any]:
        """Send a new code if this step has been chosen.

        If there is no recipient, or the recipient has had too many codes, nothing is sent and no error is raised. So
        the response does not reveal whether the user exists.
        """
        if not chosen:
            return {}
        source = callers.source(attempt.request)
        rate_limits.count_code_request(self.name, attempt, source)
        code = f"{secrets.randbelow(10**6):06}"
        recipient = self.recipient(attempt)
        text = _("%(code)s is your code for %(site)s. Do not give it to anyone.") % {"code": code, "site": _site_host()}
        send = self.sender(recipient, text)
        if recipient and rate_limits.count_code_sent(recipient, attempt, source):
            attempt.memo[self.name] = self._hmacs(code, recipient)[0]
            attempt.background.append(lambda: self._deliver(send, code))
        return {}

    def verify(self, attempt: Attempt, answer: str) -> bool:
        """Return whether the answer, without its white space, is the code that we last sent to the user."""
        code = "".join(answer.split())
        stored_hmac = attempt.memo.get(self.name, "")
        answer_hmacs = self._hmacs(code, self.recipient(attempt))
        return any(constant_time_compare(stored_hmac, answer_hmac) for answer_hmac in answer_hmacs)

    def _hmacs(self, code: str, recipient: str) -> list[str]:
        """Return the HMACs of a code and its recipient, first under SECRET_KEY and then under each of its fallbacks.

        Whoever can read the store could easily find six digits from a plain hash. The recipient is included so that a
        code stops working when the user's address or number changes.
        """
        message = digest(self.name, recipient, code)
        return [hmac.hex() for hmac in site_secrets.hmacs("handoff_rp.sent_code", message)]

    def _deliver(self, send: Callable[[], object], code: str) -> None:
        """Send the message, and log any failure. The code is hidden from the log, as the exception may quote it."""
        try:
            send()
        except Exception as error:
            reason = causes.describe(error, hiding=[code])
            traceback = causes.format_traceback(error, hiding=[code])
            audit.announce("code_not_sent", logging.ERROR, step=self.name, reason=reason, traceback=traceback)


def _site_host() -> str:
    return str(urlsplit(config().site_url).hostname)


class _EmailCode(_SentCode):
    """The step ``email_code``, whose code is sent by Django's mail."""

    name = "email_code"
    amr = "email"

    def recipient(self, attempt: Attempt) -> str:
        """Return the user's e-mail address or, in a sign-up, the address that was just entered."""
        if attempt.user:
            return accounts.email_of(attempt.user)
        return str(attempt.memo.get("email", ""))

    def sender(self, recipient: str, text: str) -> Callable[[], object]:
        """Return a function that e-mails the text to the recipient."""
        subject = _("Your code for %(site)s") % {"site": _site_host()}
        return lambda: send_mail(subject, text, None, [recipient])


class _SmsCode(_SentCode):
    """The step ``sms_code``, whose code is sent by the site's SMS_SENDER."""

    name = "sms_code"
    amr = "sms"

    def recipient(self, attempt: Attempt) -> str:
        """Return the user's phone number or, in a sign-up, the number that was just entered."""
        if attempt.user:
            return accounts.number_of(attempt.user)
        return str(attempt.memo.get("phone_number", ""))

    def sender(self, recipient: str, text: str) -> Callable[[], object]:
        """Return a function that passes the text to the site's SMS_SENDER, or raise Unavailable if none is set."""
        path = options().sms_sender
        if not path:
            raise Unavailable("set HANDOFF_FIRSTPARTY['SMS_SENDER']")
        return lambda: import_string(path)(recipient, text)


class _NewEmail(Step):
    """The sign-up step ``email``, in which the new user enters their e-mail address."""

    factors = 0

    def verify(self, attempt: Attempt, answer: str) -> bool:
        """Keep the e-mail address for the new account, or raise a refusal if the address or the username is invalid."""
        if not _is_email_address(answer):
            raise Refusal("invalid_request", "email is not an e-mail address")
        # Building the unsaved user validates the username, so that an invalid one is refused before a code is sent.
        accounts.new_user(attempt.username, answer)
        attempt.memo["email"] = answer
        return True


def _is_email_address(text: str) -> bool:
    if len(text) > _MAX_EMAIL:
        return False
    try:
        validate_email(text)
    except ValidationError:
        return False
    return True


class _NewNumber(Step):
    """The sign-up step ``phone_number``, in which the new user enters their phone number."""

    factors = 0

    def verify(self, attempt: Attempt, answer: str) -> bool:
        """Keep the phone number for the new account, or raise a refusal if it is not in international form."""
        number = accounts.normalize_number(answer)
        if not number:
            raise Refusal("invalid_request", "phone_number must be in the form +15555550100")
        attempt.memo["phone_number"] = number
        return True


class _NewPassword(Step):
    """The sign-up step ``password``, in which the new user chooses their password."""

    factors = 0

    def verify(self, attempt: Attempt, answer: str) -> bool:
        """Keep the password's hash for the new account, or raise a refusal if AUTH_PASSWORD_VALIDATORS reject it."""
        try:
            user = accounts.new_user(attempt.username, attempt.memo["email"])
            password_validation.validate_password(answer, user)
        except ValidationError as error:
            raise Refusal("invalid_request", " ".join(error.messages)) from None
        attempt.memo["password_hash"] = make_password(answer)
        return True
