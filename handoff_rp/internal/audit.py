"""Audit events. Each event is logged and counted. Some are also sent as a signal, or saved as an ``AuditEvent`` row."""

import json
import logging
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType
from typing import Any

from django.db import Error as DatabaseError

from handoff_rp import signals
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import metrics
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.store import rates
from handoff_rp.internal.text import printable
from handoff_rp.models import AuditEvent
from handoff_rp.models.base import after_commit, savepoint
from handoff_rp.models.charsets import TextColumns

logger = logging.getLogger("handoff_rp")

# An event's row stores these fields, each cut to this many characters.
_MAX_LENGTHS = MappingProxyType(
    {
        "request_id": 32,
        "provider": 50,
        "client_id": 255,
        "subject": 4096,
        "tenant_id": 1100,
        "actor": 4200,
        "reason": 2000,
    }
)

# A caller could fill the audit table by causing refusals. So the following rates limit how many refusals get a row,
# for each client or provider. Refusals beyond the limit are still logged.
_AUTHENTICATED_RATE = "60/m"
_UNAUTHENTICATED_RATE = "10/h"
# Unauthenticated callers also share one limit for all clients together, because they may have registered thousands.
_ALL_UNAUTHENTICATED_RATE = "1000/h"


@dataclass
class Context:
    """What we have learnt about one request so far. Audit events about that request include it."""

    request_id: str = field(default_factory=lambda: secrets.token_hex(16))
    # These fields, such as ``client_id``, are added to the request's events.
    known: dict[str, str] = field(default_factory=dict)
    # This is true once the caller has presented a valid credential.
    authenticated: bool = False
    # This is true if the caller may be told why it is refused. By default, only an authenticated caller is told.
    explain: bool = False


_current_context: ContextVar[Context | None] = ContextVar("handoff_rp_audit", default=None)


@contextmanager
def using(context: Context) -> Iterator[None]:
    """Make this the context of the audit events that happen inside the ``with`` block."""
    reset_token = _current_context.set(context)
    try:
        yield
    finally:
        _current_context.reset(reset_token)


def note(*, authenticated: bool | None = None, explain: bool | None = None, **known: str) -> None:
    """Add what we have learnt about the current request, such as its client, to its audit context.

    ``explain`` counts only together with ``authenticated``, and has the same value if it is left out.
    """
    context = _current_context.get()
    if context is None:
        return
    context.known.update(known)
    if authenticated is None:
        return
    if explain is None:
        explain = authenticated
    context.authenticated = authenticated
    context.explain = explain


def token_fields(token: AccessToken) -> dict[str, Any]:
    """Return the fields of an audit event that say whom an access token is for."""
    return {
        "provider": token.provider,
        "subject": token.subject,
        "client_id": token.client_id,
        "tenant_id": token.tenant_id,
        "actor": token.actor_sub,
    }


def announce(event: str, level: int = logging.INFO, /, *, traceback: str = "", **details: Any) -> None:
    """Log, count and signal an event, without saving a row for it."""
    _publish(_event_fields(event, details), level, traceback)


def record(event: str, /, **details: Any) -> None:
    """Save a row for the event now. Log, count and signal the event once the current transaction has committed."""
    fields = _event_fields(event, details, with_known_fields=False)
    _save_row(fields)
    after_commit(AuditEvent, partial(_publish, fields))


def record_each(event: str, details_of_each: list[dict[str, Any]]) -> None:
    """Record many events of one kind as ``record`` does, but save their rows in bulk."""
    events = [_event_fields(event, details, with_known_fields=False) for details in details_of_each]
    AuditEvent.objects.bulk_create(_build_rows(events))
    for fields in events:
        after_commit(AuditEvent, partial(_publish, fields))


def record_bounded(event: str, /, **details: Any) -> None:
    """Log, count and signal an event, and save a row for it unless its client or provider has had too many.

    Use this for an event that anyone who has seen a partner's message can cause again and again, by replaying it.
    """
    fields = _event_fields(event, details)
    _publish(fields)
    _save_row_within_rate(fields, authenticated=True)


def log_refusal(event: str, refusal: Refusal) -> dict[str, str]:
    """Log, count and signal a refusal, without saving a row for it. Return the event's fields."""
    fields = _event_fields(event, {"error": refusal.error, "reason": refusal.reason})
    level = logging.WARNING
    if refusal.status >= 500:
        level = logging.ERROR
    _publish(fields, level, refusal.traceback)
    return fields


def record_refusal(event: str, refusal: Refusal, context: Context) -> None:
    """Log, count and signal a refusal, and save a row for it if the request named a registered client or provider.

    The rows for each client or provider are rate-limited. A 429 never gets a row.
    """
    fields = log_refusal(event, refusal)
    if refusal.status != 429:
        _save_row_within_rate(fields, authenticated=context.authenticated)


@contextmanager
def tolerating(loss: str) -> Iterator[None]:
    """Let the request go on if a write in the block fails, and log what was lost and why.

    Without the log line, a lasting fault such as a missing database privilege would never come to light.
    """
    try:
        yield
    except Unavailable as outage:
        announce("write_failed", logging.WARNING, reason=f"{loss}: {outage.reason}")
    except DatabaseError as error:
        announce("write_failed", logging.WARNING, reason=f"{loss}: {causes.describe(error)}")


def log(fields: dict[str, str], level: int, traceback: str = "") -> None:
    """Log the fields as one line of ``name="value"`` pairs, followed by the traceback if there is one."""
    if not logger.isEnabledFor(level):
        return
    # Each value is quoted as JSON. Otherwise a partner could forge a field or a log line by putting a quote or a line
    # break in its text.
    message = " ".join(f"{name}={json.dumps(value)}" for name, value in fields.items())
    # The traceback is logged as text. If we passed it as ``exc_info``, every error tracker would collect the variables
    # of the hook that failed, with the tokens in them.
    if traceback:
        message += f"\n{traceback}"
    logger.log(level, "%s", message, extra={"handoff": fields})


def _event_fields(event: str, details: Mapping[str, Any], *, with_known_fields: bool = True) -> dict[str, str]:
    """Return an event's fields as strings: its name, what the current context adds, and the details that are set."""
    values: dict[str, Any] = {}
    context = _current_context.get()
    if context is not None:
        values["request_id"] = context.request_id
        if with_known_fields:
            values.update(context.known)
    values.update(details)
    fields = {"event": event}
    for name, value in values.items():
        if value:
            fields[name] = str(value)
    return fields


def _publish(fields: dict[str, str], level: int = logging.INFO, traceback: str = "") -> None:
    """Log and count the event, and send the signal of the same name if there is one."""
    log(fields, level, traceback)
    metrics.count_event(fields["event"])
    signal = getattr(signals, fields["event"], None)
    if signal is not None:
        signal.send_robust(AuditEvent, event=dict(fields))


def _build_rows(events: list[dict[str, str]]) -> list[AuditEvent]:
    """Return an unsaved row for each event, with its text cut down to what the columns can hold."""
    columns = TextColumns(AuditEvent)
    rows = []
    for fields in events:
        values = {}
        for name, max_length in _MAX_LENGTHS.items():
            text = printable(fields.get(name, ""), max_length)
            values[name] = columns.fit(name, text)
        rows.append(AuditEvent(event=fields["event"], **values))
    return rows


def _save_row(fields: dict[str, str]) -> None:
    [row] = _build_rows([fields])
    row.save(force_insert=True)


def _save_row_within_rate(fields: dict[str, str], *, authenticated: bool) -> None:
    """Save a row for the event, if the event names a client or provider that has not had too many rows lately."""
    party = fields.get("client_id")
    if not party:
        party = fields.get("provider")
    if not party:
        return
    try:
        _count_row(party, authenticated=authenticated)
    except (Refusal, DatabaseError):
        # Either the limit is reached, or the store that counts is down. An outage is not logged here, because the
        # request's own log line already reports it.
        return
    with tolerating("an audit row was not written"), savepoint(AuditEvent):
        _save_row(fields)


def _count_row(party: str, *, authenticated: bool) -> None:
    """Count one more row for the client or provider. Raise a Refusal if that exceeds a rate limit."""
    if authenticated:
        rates.limit("audit", party, _AUTHENTICATED_RATE)
        return
    # The first limit may be counted in Django's cache, so a flood of refusals is turned away without a query. The other
    # two limits are counted in the store that all workers share.
    rates.limit("audit-stranger", party, _UNAUTHENTICATED_RATE)
    rates.limit("audit-stranger-rows", party, _UNAUTHENTICATED_RATE, shared=True)
    rates.limit("audit-all-strangers", "", _ALL_UNAUTHENTICATED_RATE, shared=True)
