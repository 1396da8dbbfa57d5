"""The Python interface for adding and changing providers, for a site that builds its own settings page."""

import json
from typing import Any

from django.core.exceptions import ValidationError
from django.views.decorators.debug import sensitive_variables

from handoff_rp.internal.provisioning import provider_file, saved_json

__all__ = ["apply"]


@sensitive_variables()
def apply(document: dict[str, Any], *, dry_run: bool = False) -> list[str]:
    """Import a provider file, given as a dict, wholly or not at all. Return the changes and warnings as lines.

    Each entry replaces the whole provider or client that it names. If the document has faults, raise ValidationError
    with a message for each.
    """
    try:
        text = json.dumps(document, allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise ValidationError(f"The document is not JSON: {error}.") from None
    try:
        changes = provider_file.plan(saved_json.parse(text.encode()))
        if not dry_run:
            provider_file.apply(changes)
    except saved_json.BadFile as error:
        raise ValidationError(str(error).split("\n")) from None
    lines = []
    for change in changes:
        lines += change.lines(dry_run=dry_run)
        lines += change.warning_lines()
    return lines
