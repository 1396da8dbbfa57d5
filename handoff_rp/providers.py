"""The Python interface for adding and changing providers, for a site that builds its own settings page."""

import json
from typing import Any

from django.core.exceptions import ValidationError
from django.views.decorators.debug import sensitive_variables

from handoff_rp.internal.provisioning import provider_file, saved_json
from handoff_rp.models.changes import changing_trust

__all__ = ["apply"]


@sensitive_variables()
def apply(document: dict[str, Any], *, dry_run: bool = False) -> list[str]:
    """Import providers and clients atomically, and return lines of text that describe the changes and any warnings.

    ``document`` is a dict in the format of the JSON file that ``handoff_providers import`` reads. Each provider or
    client in it completely replaces the stored one with the same slug or client id. If the document is invalid, raise
    ValidationError with a message for each error.
    """
    try:
        text = json.dumps(document, allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise ValidationError(f"The document is not JSON: {error}.") from None
    try:
        parsed = saved_json.parse(text.encode())
        if dry_run:
            return _describe(provider_file.plan(parsed), dry_run=True)
        with changing_trust(finishes_earlier_work=True) as trust_change:
            changes = provider_file.apply(parsed)
    except saved_json.BadFile as error:
        raise ValidationError(str(error).split("\n")) from None
    lines = _describe(changes, dry_run=False)
    if trust_change.leftover:
        lines.append(trust_change.leftover)
    return lines


def _describe(changes: list[provider_file.Change], *, dry_run: bool) -> list[str]:
    lines = []
    for change in changes:
        lines += change.lines(dry_run=dry_run)
        lines += change.warning_lines()
    return lines
