"""Keeps a form that has been open for a while from undoing what someone else has saved in the meantime.

A browser submits every field, whether or not the operator has touched it. So each form carries a hidden input with a
digest of what each field showed. By comparing these with the submitted and the stored values, we know who has changed
what. A version column would not do, because a worker of an earlier release would not raise it.
"""

import json
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from datetime import datetime, timezone
from typing import Any

from django import forms
from django.conf import settings
from django.utils.translation import gettext as _

from handoff_rp.admin import fields
from handoff_rp.admin.base import format_time
from handoff_rp.admin.key_field import PublicKeys
from handoff_rp.internal import strictjson
from handoff_rp.internal.text import digest, printable
from handoff_rp.models import AuditEvent, Client, Provider
from handoff_rp.models.merging import DENYLISTS, merged_list

INPUT_NAME = "as_shown"
_MAX_EVENTS_READ = 200
_MAX_CHARACTERS_QUOTED = 300


@dataclass(frozen=True)
class AsShown:
    """What a form showed when it was sent to the browser."""

    at: float
    # The slug or the client id. A browser does not submit that field, because it is disabled.
    name: str
    digests: dict[str, str]
    # The denylists are here in full, so that two operators' edits of one list can both be applied.
    denylists: dict[str, list[str]]

    def dump(self) -> str:
        return json.dumps(asdict(self), separators=(",", ":"))


def read(data: Mapping[str, Any], prefix: str | None) -> AsShown | None:
    """Return what the submitted form had shown, or None if it does not say. Raise ValueError if that is damaged."""
    text = data.get(f"{prefix}-{INPUT_NAME}" if prefix else INPUT_NAME)
    if not text:
        return None
    try:
        shown = AsShown(**strictjson.load_object(text))
        denylists = {name: [str(entry) for entry in entries] for name, entries in shown.denylists.items()}
        at = min(max(0.0, float(shown.at)), time.time())
        return AsShown(at, printable(str(shown.name), 255), dict(shown.digests), denylists)
    except (TypeError, AttributeError, OverflowError):
        raise ValueError("the hidden input has the wrong shape") from None


def is_compared(field: forms.Field) -> bool:
    """Return whether the field submits a whole value that could be stale. Some fields submit only additions."""
    return not field.disabled and not isinstance(field, PublicKeys | fields.MoreIdentifiers | forms.ModelChoiceField)


def text_of(field: forms.Field, value: Any) -> str:
    """Return a field's stored or submitted value as text, in a form that is the same after a trip to the browser."""
    if isinstance(field, forms.BooleanField):
        return "on" if value else ""
    prepared = field.prepare_value(value)
    if prepared is None:
        return ""
    return "\n".join(fields.untrimmed_lines(str(prepared)))


def submitted_text(field: forms.Field, data: Any, input_name: str) -> str:
    """Return what the browser has submitted for a field, in the form that ``text_of`` gives."""
    return text_of(field, field.widget.value_from_datadict(data, {}, input_name))


def short_digest(text: str) -> str:
    return digest(text)[:16]


def stored_texts(form: forms.BaseForm) -> dict[str, str]:
    """Return the stored value of each field that could be stale, as text."""
    texts = {}
    for name, field in form.fields.items():
        if is_compared(field):
            texts[name] = text_of(field, form.get_initial_for_field(field, name))
    return texts


def describe(form: forms.BaseForm, name: str, secret_digest: str) -> AsShown:
    """Return what to put in the form's hidden input. ``name`` is the slug or client id."""
    texts = stored_texts(form)
    digests = {field_name: short_digest(text) for field_name, text in texts.items()}
    digests["client_secret"] = short_digest(secret_digest)
    denylists = {member: fields.untrimmed_lines(texts[member]) for member in DENYLISTS if member in texts}
    return AsShown(time.time(), name, digests, denylists)


def rebase(form: forms.BaseForm, shown: AsShown) -> dict[str, str]:
    """Rewrite a bound form's data as if the operator had made their edits to the row that is stored now.

    Return the stored text of each field that both the operator and someone else have changed. The data keeps the
    operator's version of those fields.
    """
    submitted: Any = form.data
    data = submitted.copy()
    conflicts = {}
    for name, stored_text in stored_texts(form).items():
        input_name = form.add_prefix(name)
        typed_text = submitted_text(form.fields[name], submitted, input_name)
        shown_digest = shown.digests.get(name)
        if shown_digest is None or shown_digest == short_digest(typed_text):
            # The operator has not touched this field, or it was too large for the page.
            data[input_name] = stored_text
        elif shown_digest == short_digest(stored_text) or typed_text == stored_text:
            continue
        elif name in shown.denylists:
            typed = fields.untrimmed_lines(typed_text)
            stored = fields.untrimmed_lines(stored_text)
            data[input_name] = "\n".join(merged_list(shown.denylists[name], typed, stored))
        else:
            conflicts[name] = stored_text
    form.data = data
    return conflicts


def conflict_message(row: Provider | Client, member: str, stored_text: str, since: float) -> str:
    """Return the error for a field that someone else has changed too."""
    who, when = who_changed(row, member, since)
    if member == "client_secret":
        message = _("%(who)s replaced the secret %(when)s. Save again to replace it once more.")
    elif not stored_text:
        message = _("%(who)s emptied this %(when)s. Save again to overwrite that with what you typed.")
    else:
        message = _("%(who)s changed this to “%(value)s” %(when)s. Save again to overwrite that with what you typed.")
    value = printable(stored_text.replace("\n", "; "), _MAX_CHARACTERS_QUOTED)
    return message % {"who": who, "when": when, "value": value}


def who_changed(row: Provider | Client, what: str, since: float) -> tuple[str, str]:
    """Return who last changed a member of the row, and when, in words. ``what`` is the member's name, or "deleted"."""
    opened_at = datetime.fromtimestamp(since, timezone.utc if settings.USE_TZ else None)
    events = AuditEvent.objects.filter(event="trust_changed", at__gte=opened_at)
    if isinstance(row, Provider):
        events = events.filter(provider=row.slug, client_id="")
    else:
        events = events.filter(client_id=row.client_id)
    recent = events.order_by("-at")[:_MAX_EVENTS_READ]
    # A reason reads like "provider changed: name, tenants" or "client deleted".
    matching = [event for event in recent if what in event.reason.replace(",", " ").split()]
    # The form has a field for each part of ``claims``, and an event does not say which part was changed.
    is_ambiguous = what == "claims" and len(matching) > 1
    if not matching or is_ambiguous:
        return _("Someone"), _("while this page was open")
    latest = matching[0]
    who = latest.actor or _("An import or a script")
    when = _("at %s") % format_time(latest.at.timestamp())
    return who, when
