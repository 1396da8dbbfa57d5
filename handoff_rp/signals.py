"""Signals for the site. Each one is sent when the audit event of the same name happens.

A receiver gets one keyword argument, ``event``, which is a dict of the fields that are also logged. If a receiver
raises an exception, Django logs it and the request goes on.
"""

from django.dispatch import Signal

__all__ = [
    "exchange_refused",
    "passkeys_outlived_password",
    "redemption_refused",
    "session_ended",
    "session_started",
    "token_issued",
    "trust_changed",
]

token_issued = Signal()
exchange_refused = Signal()
redemption_refused = Signal()
session_started = Signal()
session_ended = Signal()
trust_changed = Signal()
passkeys_outlived_password = Signal()
