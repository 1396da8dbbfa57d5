"""One event becomes a log line, a counter, a signal and, for some, a row."""

import json
import logging
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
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
from handoff_rp.models.base import after_commit
from handoff_rp.models.charsets import TextColumns

logger = logging.getLogger("handoff_rp")
_SIZES = {
    "request_id": 32,
    "provider": 50,
    "client_id": 255,
    "subject": 4096,
    "tenant_id": 1100,
    "actor": 4200,
    "reason": 2000,
}
# Rows of refusals per client. Those past the allowance still reach the log.
_PARTNER_RATE = "60/m"
_STRANGER_RATE = "10/h"
# For all clients together, as strangers may have registered thousands.
_ALL_STRANGERS_RATE = "1000/h"


@dataclass
class Context:
    """What one request has shown of itself so far, for the record of its refusal."""

    request_id: str = field(default_factory=lambda: secrets.token_hex(16))
    known: dict[str, str] = field(default_factory=dict)
    # The caller has shown a valid credential.
    authenticated: bool = False
    # The caller may be told why it is refused. By default only one that has authenticated is.
    explain: bool = False


_context: ContextVar[Context | None] = ContextVar("handoff_rp_audit", default=None)


@contextmanager
def using(context: Context) -> Iterator[None]:
    previous = _context.set(context)
    try:
        yield
    finally:
        _context.reset(previous)


def note(*, authenticated: bool | None = None, explain: bool | None = None, **known: str) -> None:
    """Add what we have learnt of the request, such as its client, to any event about it."""
    if context := _context.get():
        context.known.update(known)
        if authenticated is not None:
            context.authenticated, context.explain = authenticated, authenticated if explain is None else explain


def about(token: AccessToken) -> dict[str, Any]:
    return {
        "provider": token.provider,
        "subject": token.subject,
        "client_id": token.client_id,
        "tenant_id": token.tenant_id,
        "actor": token.actor_sub,
    }


def _fields(event: str, given: Mapping[str, Any], *, with_context: bool = True) -> dict[str, str]:
    context = _context.get()
    fields = (
        {"request_id": context.request_id, **(context.known if with_context else {}), **given} if context else given
    )
    return {"event": event} | {name: str(value) for name, value in fields.items() if value}


def log(fields: dict[str, str], level: int, traceback: str = "") -> None:
    if logger.isEnabledFor(level):
        # JSON quoting keeps a partner's text on one line and inside its field.
        line = " ".join(f"{name}={json.dumps(value)}" for name, value in fields.items())
        # The traceback is text. As ``exc_info`` it would hand the hook's variables to every error tracker.
        message = f"{line}\n{traceback}" if traceback else line
        logger.log(level, "%s", message, extra={"handoff": fields})


def _publish(fields: dict[str, str], level: int = logging.INFO, traceback: str = "") -> None:
    log(fields, level, traceback)
    metrics.count_event(fields["event"])
    if signal := getattr(signals, fields["event"], None):
        signal.send_robust(AuditEvent, event=dict(fields))


def _rows(events: list[dict[str, str]]) -> list[AuditEvent]:
    columns, rows = TextColumns(AuditEvent), []
    for fields in events:
        values = {name: columns.fit(name, printable(fields.get(name, ""), size)) for name, size in _SIZES.items()}
        rows.append(AuditEvent(event=fields["event"], **values))
    return rows


def announce(event: str, level: int = logging.INFO, /, *, traceback: str = "", **given: Any) -> None:
    """Log, count and signal an event that gets no row."""
    _publish(_fields(event, given), level, traceback)


def record(event: str, /, **given: Any) -> None:
    """Write the row now, and announce the event once what it tells of is committed."""
    fields = _fields(event, given, with_context=False)
    _rows([fields])[0].save(force_insert=True)
    after_commit(AuditEvent, partial(_publish, fields))


def record_each(event: str, each_given: list[dict[str, Any]]) -> None:
    events = [_fields(event, given, with_context=False) for given in each_given]
    AuditEvent.objects.bulk_create(_rows(events))
    for fields in events:
        after_commit(AuditEvent, partial(_publish, fields))


def log_refusal(event: str, refusal: Refusal) -> dict[str, str]:
    fields = _fields(event, {"error": refusal.error, "reason": refusal.reason})
    _publish(fields, logging.ERROR if refusal.status >= 500 else logging.WARNING, refusal.traceback)
    return fields


def refused(event: str, refusal: Refusal, context: Context) -> None:
    """Report a refusal. It gets a row only if it names a registered client or provider, and only so often."""
    fields = log_refusal(event, refusal)
    if refusal.status != 429:
        _save_within_rate(fields, authenticated=context.authenticated)


def record_bounded(event: str, /, **given: Any) -> None:
    """For an event that whoever has seen a partner's message can cause again and again."""
    fields = _fields(event, given)
    _publish(fields)
    _save_within_rate(fields, authenticated=True)


def _save_within_rate(fields: dict[str, str], *, authenticated: bool) -> None:
    if not (party := fields.get("client_id") or fields.get("provider")):
        return
    try:
        _count_row(party, authenticated=authenticated)
    except (Refusal, DatabaseError):
        return  # over the rate, or the store is down, which the request's own line in the log says
    with tolerating("an audit row was not written"):
        _rows([fields])[0].save(force_insert=True)


def _count_row(party: str, *, authenticated: bool) -> None:
    if authenticated:
        rates.limit("audit", party, _PARTNER_RATE)
    else:
        rates.limit("audit-stranger", party, _STRANGER_RATE)  # makes the usual "no" cheap
        rates.limit("audit-stranger-rows", party, _STRANGER_RATE, shared=True)
        rates.limit("audit-all-strangers", "", _ALL_STRANGERS_RATE, shared=True)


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
