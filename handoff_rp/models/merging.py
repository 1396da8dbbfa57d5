"""Keeps a ``save()`` from undoing what someone else has changed since the instance was loaded.

Django's ``save`` writes every field. Suppose that a script loads a provider, an operator denies a person, and the
script then saves a new name. The old denylist would be written back, and the person could sign in again.
"""

import json
from collections.abc import Collection, Mapping
from typing import Any

from django.core.exceptions import ValidationError
from django.db import models

# Two edits of one of these lists never conflict, because each adds or removes whole entries.
DENYLISTS = ("denied_subjects", "denied_tenants")
# This is remembered in place of a value that we do not know. Validation allows no NUL, so no real value equals it.
UNKNOWN = "\0"


def as_text(value: object) -> str:
    """Return a field's value as JSON, for comparing it with another.

    Python treats True and 1 as equal, so comparing the values directly would miss an edit from ``true`` to ``1`` in a
    JSON field. That edit matters: a provider that requires a claim to be ``true`` accepts different tokens from one
    that requires ``1``.
    """
    return json.dumps(value, sort_keys=True, default=repr)


def merge(
    row: models.Model,
    stored: models.Model,
    as_loaded: Mapping[str, Any],
    as_written: Mapping[str, Any],
    named: Collection[str] | None,
) -> None:
    """Copy into ``row`` whatever others have changed in ``stored``, so that saving ``row`` keeps their changes.

    ``as_loaded`` holds the values that ``row`` had when it was loaded, and ``as_written`` those that it has written
    since with no commit. ``named`` is the ``update_fields`` argument of ``save``.

    Raise ValidationError, and change nothing, if both sides have set a field to different values.
    """
    merged = {}
    conflicts = {}
    for column, loaded in as_loaded.items():
        is_named = named is not None and (column in named or column.removesuffix("_id") in named)
        if named is not None and not is_named:
            continue
        ours = getattr(row, column)
        theirs = getattr(stored, column)
        written = as_written.get(column, loaded)
        if UNKNOWN in (loaded, written) or as_text(theirs) in map(as_text, (loaded, written, ours)):
            continue
        if column in DENYLISTS and isinstance(ours, list):
            merged[column] = merged_list(loaded, ours, theirs)
        elif as_text(ours) != as_text(loaded):
            conflicts[column] = "Someone else has changed this since it was loaded. Load it again, and repeat the edit."
        elif not is_named:
            merged[column] = theirs
    if conflicts:
        raise ValidationError(conflicts)
    for column, value in merged.items():
        setattr(row, column, value)


def merged_list(loaded: list[str], ours: list[str], theirs: list[str]) -> list[str]:
    """Return ``theirs``, with the entries that we have added since ``loaded`` and without those that we removed."""
    removed = set(loaded) - set(ours)
    known = {*loaded, *theirs}
    kept = [entry for entry in theirs if entry not in removed]
    added = [entry for entry in ours if entry not in known]
    return kept + added
