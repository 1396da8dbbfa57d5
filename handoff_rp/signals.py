"""Django signals that a site can connect to. Each is sent when the audit event of the same name occurs.

A receiver gets one keyword argument, ``event``, which is a dict of the audit event's logged fields. If a receiver
raises an exception, Django logs the exception and the request continues.
"""

from django.dispatch import Signal

__all__ = [
    "account_adopted",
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
account_adopted = Signal()
passkeys_outlived_password = Signal()
