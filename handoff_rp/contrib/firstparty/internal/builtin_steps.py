"""The built-in sign-in and sign-up steps, such as password and e-mail code. The passkey step is in ``passkeys``."""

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
    """Return a dict of all sign-in steps by name: the built-in steps, and those in the site's ``STEPS`` setting.

    A step in ``STEPS`` replaces a built-in step of the same name.
    """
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
    """Return a dict of the sign-up steps by name, in the order in which a new user completes them."""
    steps: dict[str, Step] = {"email": _NewEmail(), "email_code": _EmailCode()}
    if "sms_code" in options().sign_up:
        steps["phone_number"] = _NewNumber()
        steps["sms_code"] = _SmsCode()
    if "password" in options().sign_up:
        steps["password"] = _NewPassword()
    return steps


class _Password(Step):
    """The sign-in step that checks the user's password with the site's AUTHENTICATION_BACKENDS."""

    amr = "pwd"

    def verify(self, attempt: Attempt, answer: str) -> bool:
        """Return whether the site's authentication backends accept the answer as the user's password.

        We call the backends even for an unknown username. Django's backend hashes the password anyway, so the response
        takes as long as for a real user. The call also lets an account lockout package count the failed login.
        """
        username = attempt.username
        if attempt.user:
            username = attempt.user.get_username()
        # Some account lockout packages store ``request.POST`` when a login fails. Our POST data can hold secrets
        # besides the password, such as ``auth_session``, and those must not be stored. So while the authentication
        # backends run, we replace ``request.POST`` with a QueryDict that holds only the username.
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
        """Return whether one of the user's confirmed django-otp devices accepts the one-time password."""
        devices = list(django_otp.devices_for_user(user, confirmed=True))
        for index, device in enumerate(devices):
            if self._accepts(user, device, answer):
                self._undo_failures(devices[:index])
                return True
        return False

    def _accepts(self, user: Any, device: Any, answer: str) -> bool:
        """Return whether this django-otp device accepts the one-time password, locking the device's row meanwhile.

        The lock stops two concurrent requests from using the same one-time password. ``django_otp.verify_token`` takes
        the lock with ``select_for_update``, but the device's own ``verify_token`` method takes no lock. SQLite ignores
        ``select_for_update`` and locks only on a write, so we first make an update that changes nothing.
        """
        device_model = type(device)
        with atomic(device_model):
            device_model.objects.filter(pk=device.pk).update(confirmed=F("confirmed"))
            return django_otp.verify_token(user, device.persistent_id, answer) is not None

    def _undo_failures(self, devices: list[Any]) -> None:
        """Restore the failure counts of these django-otp devices, after another device accepted the one-time password.

        We try a user's devices in turn, and django-otp counts a failure on each device that rejects the one-time
        password. The objects in ``devices`` were loaded before we tried any device, so they still hold the old failure
        counts. Saving the objects writes the old counts back.
        """
        for device in devices:
            if isinstance(device, ThrottlingMixin):
                device.save(update_fields=["throttling_failure_count", "throttling_failure_timestamp"])


class _SentCode(Step):
    """The base class for steps in which we send the user a six-digit one-time code, and the user types it in."""

    # The name of the step, such as "email_code". We also use it as the key under which we keep an HMAC of the sent code
    # until the user types the code in.
    name = ""

    def recipient(self, attempt: Attempt) -> str:
        """Return the e-mail address or phone number for the one-time code, or an empty string if the user has none."""
        raise NotImplementedError

    def sender(self, recipient: str, text: str) -> Callable[[], object]:
        """Return a function that sends ``text`` to ``recipient``. The returned function runs in a background thread."""
        raise NotImplementedError

    def offer(self, attempt: Attempt, chosen: bool) -> dict[str, Any]:
        """Send the user a new one-time code, if this way of signing in has just been selected (``chosen`` is true).

        If there is no address or number to send to, or the recipient is over its rate limit, nothing is sent and no
        error is raised. That way the response does not reveal whether the user exists.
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
        """Return whether the answer, ignoring whitespace, is the one-time code that we last sent to the user."""
        code = "".join(answer.split())
        stored_hmac = attempt.memo.get(self.name, "")
        answer_hmacs = self._hmacs(code, self.recipient(attempt))
        return any(constant_time_compare(stored_hmac, answer_hmac) for answer_hmac in answer_hmacs)

    def _hmacs(self, code: str, recipient: str) -> list[str]:
        """Return HMACs of a one-time code and its recipient, keyed with SECRET_KEY and each of SECRET_KEY_FALLBACKS.

        We store the first HMAC, and never the code itself. A plain hash would not be safe: a code has only six digits,
        so anyone who can read our database or Redis could try every code. The HMAC covers the recipient so that a code
        stops working when the user's e-mail address or phone number changes.
        """
        message = digest(self.name, recipient, code)
        return [hmac.hex() for hmac in site_secrets.hmacs("handoff_rp.sent_code", message)]

    def _deliver(self, send: Callable[[], object], code: str) -> None:
        """Call ``send``, and log any exception. The one-time code is redacted, because the exception may quote it."""
        try:
            send()
        except Exception as error:
            reason = causes.describe(error, hiding=[code])
            traceback = causes.format_traceback(error, hiding=[code])
            audit.announce("code_not_sent", logging.ERROR, step=self.name, reason=reason, traceback=traceback)


def _site_host() -> str:
    return str(urlsplit(config().site_url).hostname)


class _EmailCode(_SentCode):
    """The step ``email_code``, which sends the user a one-time code with Django's ``send_mail``."""

    name = "email_code"
    amr = "email"

    def recipient(self, attempt: Attempt) -> str:
        """Return the user's e-mail address or, during a sign-up, the address that the new user entered."""
        if attempt.user:
            return accounts.email_of(attempt.user)
        return str(attempt.memo.get("email", ""))

    def sender(self, recipient: str, text: str) -> Callable[[], object]:
        """Return a function that e-mails ``text`` to ``recipient``."""
        subject = _("Your code for %(site)s") % {"site": _site_host()}
        return lambda: send_mail(subject, text, None, [recipient])


class _SmsCode(_SentCode):
    """The step ``sms_code``, which sends the user a one-time code with the site's ``SMS_SENDER`` function."""

    name = "sms_code"
    amr = "sms"

    def recipient(self, attempt: Attempt) -> str:
        """Return the user's phone number or, during a sign-up, the number that the new user entered."""
        if attempt.user:
            return accounts.number_of(attempt.user)
        return str(attempt.memo.get("phone_number", ""))

    def sender(self, recipient: str, text: str) -> Callable[[], object]:
        """Return a function that sends ``text`` with the site's SMS_SENDER, or raise Unavailable if none is set."""
        path = options().sms_sender
        if not path:
            raise Unavailable("set HANDOFF_FIRSTPARTY['SMS_SENDER']")
        return lambda: import_string(path)(recipient, text)


class _NewEmail(Step):
    """The sign-up step ``email``, in which the new user enters their e-mail address."""

    factors = 0

    def verify(self, attempt: Attempt, answer: str) -> bool:
        """Keep the entered e-mail address until the account is created. Refuse an invalid address or username."""
        if not _is_email_address(answer):
            raise Refusal("invalid_request", "email is not an e-mail address")
        # The next step of a sign-up e-mails a verification code, and we do not want to send a code for an invalid
        # username. ``new_user`` raises a Refusal for an invalid username, and saves nothing.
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
        """Keep the phone number until the account is created. Refuse a number that is not in international format."""
        number = accounts.normalize_number(answer)
        if not number:
            raise Refusal("invalid_request", "phone_number must be in the form +15555550100")
        attempt.memo["phone_number"] = number
        return True


class _NewPassword(Step):
    """The sign-up step ``password``, in which the new user chooses their password."""

    factors = 0

    def verify(self, attempt: Attempt, answer: str) -> bool:
        """Keep the new password's hash until the account is created. Raise a Refusal if the password is too weak.

        The site's AUTH_PASSWORD_VALIDATORS decide what is too weak.
        """
        try:
            user = accounts.new_user(attempt.username, attempt.memo["email"])
            password_validation.validate_password(answer, user)
        except ValidationError as error:
            raise Refusal("invalid_request", " ".join(error.messages)) from None
        attempt.memo["password_hash"] = make_password(answer)
        return True
