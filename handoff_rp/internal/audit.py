"""Audit events.

Every event is logged, and counted in the Prometheus metrics. Some events are also sent as a Django signal, or saved as
an ``AuditEvent`` row.
"""

import json
import logging
import re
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
from handoff_rp.internal.host import queries
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.store import rates
from handoff_rp.internal.text import UNPRINTABLE
from handoff_rp.models import AuditEvent
from handoff_rp.models.base import after_commit, savepoint
from handoff_rp.models.charsets import TextColumns

logger = logging.getLogger("handoff_rp")

# This matches the id that ``Context`` gives a request.
REQUEST_ID = re.compile(r"[0-9a-f]{32}")

# The maximum number of characters that we save in each text column of an AuditEvent row. Longer text is truncated.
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

# A caller could fill the audit table by sending requests that are refused. So these rate limits cap how many refusals
# are saved as AuditEvent rows for each client or provider. Refusals beyond the limit are still logged.
_AUTHENTICATED_RATE = "60/m"
_UNAUTHENTICATED_RATE = "10/h"
# An attacker could register thousands of clients, and each client would get its own rate limit. So this limit caps the
# total number of AuditEvent rows for unauthenticated requests, across all clients and providers.
_ALL_UNAUTHENTICATED_RATE = "1000/h"


@dataclass
class Context:
    """Collects facts about one request, such as its client id. The request's audit events include these facts."""

    request_id: str = field(default_factory=lambda: secrets.token_hex(16))
    # Fields, such as ``client_id``, that are added to this request's audit events.
    known: dict[str, str] = field(default_factory=dict)
    # This is true once the caller has presented a valid credential.
    authenticated: bool = False
    # Whether an error response may tell the caller why the request was refused. By default, this is true only for an
    # authenticated caller.
    explain: bool = False


_current_context: ContextVar[Context | None] = ContextVar("handoff_rp_audit", default=None)


@contextmanager
def using(context: Context) -> Iterator[None]:
    """Add the facts in ``context``, such as the request id, to audit events that occur inside the ``with`` block."""
    reset_token = _current_context.set(context)
    try:
        yield
    finally:
        _current_context.reset(reset_token)


def note(*, authenticated: bool | None = None, explain: bool | None = None, **known: str) -> None:
    """Add fields, such as ``client_id``, to the current request's future audit events.

    ``authenticated`` says whether the caller has presented a valid credential. ``explain`` says whether an error
    response may tell the caller why the request was refused. ``explain`` defaults to the value of ``authenticated``,
    and is ignored unless ``authenticated`` is passed.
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
    """Return the audit event fields that identify an access token's provider, subject, client, tenant and actor."""
    return {
        "provider": token.provider,
        "subject": token.subject,
        "client_id": token.client_id,
        "tenant_id": token.tenant_id,
        "actor": token.actor_sub,
        "namespace": token.namespace,
    }


def announce(event: str, level: int = logging.INFO, /, *, traceback: str = "", **details: Any) -> None:
    """Report an audit event in the log, the metrics and a signal, without saving an AuditEvent row."""
    _publish(_event_fields(event, details), level, traceback)


def record(event: str, /, **details: Any) -> None:
    """Save an AuditEvent row now, and report the event in the log, the metrics and a signal after the commit."""
    fields = _event_fields(event, details, with_known_fields=False)
    _save_row(fields)
    after_commit(AuditEvent, partial(_publish, fields))


def record_each(event: str, details_of_each: list[dict[str, Any]]) -> None:
    """Save AuditEvent rows in bulk for many events of one kind, and report each event after the commit."""
    events = [_event_fields(event, details, with_known_fields=False) for details in details_of_each]
    AuditEvent.objects.bulk_create(_build_rows(events))
    for fields in events:
        after_commit(AuditEvent, partial(_publish, fields))


def record_bounded(event: str, /, **details: Any) -> None:
    """Report an audit event, and save it as an AuditEvent row unless its client or provider has too many recent rows.

    Use this for an event that anyone can trigger by replaying a partner's message. The rate limit stops such replays
    from filling the table.
    """
    fields = _event_fields(event, details)
    _publish(fields)
    _save_row_within_rate(fields, authenticated=True)


def log_refusal(event: str, refusal: Refusal) -> dict[str, str]:
    """Report a refused request in the log, the metrics and a signal, without saving an AuditEvent row.

    Return the fields of the audit event.
    """
    fields = _event_fields(event, {"error": refusal.error, "reason": refusal.reason})
    level = logging.WARNING
    if refusal.status >= 500:
        level = logging.ERROR
    _publish(fields, level, refusal.traceback)
    return fields


def record_refusal(event: str, refusal: Refusal, context: Context) -> None:
    """Report a refused request in the log, the metrics and a signal, and usually save an AuditEvent row.

    A row is saved only if the request named a registered client or provider, and only up to a rate limit for each
    client or provider. No row is saved for a 429 response.
    """
    fields = log_refusal(event, refusal)
    if refusal.status != 429:
        _save_row_within_rate(fields, authenticated=context.authenticated)


def save_refusal(event: str, refusal: Refusal, context: Context) -> None:
    """Save an AuditEvent row, up to the same rate, for an authenticated request whose refusal is logged elsewhere."""
    with using(context):
        _save_row_within_rate(_event_fields(event, {"reason": refusal.reason}), authenticated=True)


@contextmanager
def tolerating(loss: str) -> Iterator[None]:
    """Catch and log a database error or outage in the ``with`` block, so that the request can continue.

    ``loss`` tells the log's reader what was lost, such as "an audit row was not written". We log the error so that a
    lasting fault, such as a missing database privilege, gets noticed.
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
    # The traceback comes from one of the site's hook functions, whose local variables can hold tokens. Error trackers
    # collect local variables from ``exc_info``, so we log the traceback as plain text.
    if traceback:
        message += f"\n{traceback}"
    logger.log(level, "%s", message, extra={"handoff": fields})


def _event_fields(event: str, details: Mapping[str, Any], *, with_known_fields: bool = True) -> dict[str, str]:
    """Build the fields of an audit event, as a dict of strings. Falsy values are omitted.

    The dict has the event's name, the current request's id, and ``details``. If ``with_known_fields`` is true, it also
    has the facts collected so far about the request, such as the client id.
    """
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
    """Log an audit event and count it in Prometheus. If one of our Django signals has the event's name, send it."""
    # The namespace means something only beside our own tables.
    fields = {name: value for name, value in fields.items() if name != "namespace"}
    log(fields, level, traceback)
    metrics.count_event(fields["event"])
    signal = getattr(signals, fields["event"], None)
    if signal is not None:
        signal.send_robust(AuditEvent, event=dict(fields))


def _build_rows(events: list[dict[str, str]]) -> list[AuditEvent]:
    """Return an unsaved AuditEvent for each event, with its text truncated to fit the database columns."""
    columns = TextColumns(AuditEvent)
    rows = []
    for fields in events:
        values = {}
        for name, max_length in _MAX_LENGTHS.items():
            # We keep blanks around a value, because "42" and "42 " may be two people's subjects.
            text = UNPRINTABLE.sub(" ", fields.get(name, "")[:max_length])
            values[name] = columns.fit(name, text)
        rows.append(AuditEvent(event=fields["event"], namespace=fields.get("namespace"), **values))
    return rows


def _save_row(fields: dict[str, str]) -> None:
    [row] = _build_rows([fields])
    queries.insert(row)


def _save_row_within_rate(fields: dict[str, str], *, authenticated: bool) -> None:
    """Save an AuditEvent row, unless the rate limit on rows for the event's client or provider is exceeded.

    No row is saved for an event that names neither a client nor a provider.
    """
    party = fields.get("client_id")
    if not party:
        party = fields.get("provider")
    if not party:
        return
    try:
        _count_row(party, authenticated=authenticated)
    except (Refusal, DatabaseError):
        # The rate limit is exceeded, or its counter is unreachable because Redis or the database is down. A request
        # that fails during an outage logs the outage itself, so we log nothing here.
        return
    with tolerating("an audit row was not written"), savepoint(AuditEvent):
        _save_row(fields)


def _count_row(party: str, *, authenticated: bool) -> None:
    """Count a new AuditEvent row against the rate limits for a client or provider.

    Raise a Refusal if a limit is exceeded.
    """
    if authenticated:
        rates.limit("audit", party, _AUTHENTICATED_RATE)
        return
    # The first limit below may keep its counter in Django's cache, so it can stop a flood of requests without a
    # database query. But each worker may have its own cache, and so its own count. The other two limits therefore pass
    # ``shared=True``, which keeps one count for all workers in Redis or the database.
    rates.limit("audit-stranger", party, _UNAUTHENTICATED_RATE)
    rates.limit("audit-stranger-rows", party, _UNAUTHENTICATED_RATE, shared=True)
    rates.limit("audit-all-strangers", "", _ALL_UNAUTHENTICATED_RATE, shared=True)
