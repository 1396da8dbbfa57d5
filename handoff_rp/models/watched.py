"""The base class of Provider and Client, which makes every write to their tables a change of trust.

That covers ``save``, ``delete``, ``update``, ``bulk_update``, ``bulk_create`` and fixtures. Without it, disabling a
provider with ``update(enabled=False)``, for example, would not end the provider's sessions.
"""

import copy
import json
from collections.abc import Collection, Iterable
from typing import Any, ClassVar, TypeVar

from django.core.exceptions import ValidationError
from django.db import models, router, transaction

from handoff_rp.models import merging
from handoff_rp.models.base import BaseModel, PrimaryManager, batches, once_committed
from handoff_rp.models.changes import changing_trust, lock_trust, note_row

_Row = TypeVar("_Row", bound="Watched")


class WatchedRows(models.QuerySet[_Row]):
    """This queryset reports the writes that do not call ``save``, and takes the lock on trust before any other."""

    def update(self, **values: Any) -> int:
        with changing_trust():
            before = self._stored("pk", self.values_list("pk", flat=True))
            count = super().update(**values)
            after = self._stored("pk", before)
            for pk, row in before.items():
                _note_written(row, after.get(pk))
        return count

    def bulk_update(self, objs: Iterable[_Row], fields: Iterable[str], *args: Any, **kwargs: Any) -> int:
        rows = list(objs)
        names = list(fields)
        with changing_trust():
            count = super().bulk_update(rows, names, *args, **kwargs)
        for row in rows:
            row._remember_as_written(names)
        return count

    def update_or_create(self, *args: Any, **kwargs: Any) -> tuple[_Row, bool]:
        with changing_trust():
            return super().update_or_create(*args, **kwargs)

    def select_for_update(self, *args: Any, **kwargs: Any) -> Any:
        """Take the lock on trust before the rows' own locks, because a later ``save`` would otherwise deadlock."""
        if not transaction.get_autocommit(router.db_for_write(self.model)):
            lock_trust()
        return super().select_for_update(*args, **kwargs)

    def bulk_create(self, objs: Iterable[_Row], *args: Any, **kwargs: Any) -> list[_Row]:
        rows = list(objs)
        for row in rows:
            row.derive_columns()
        # With ``update_conflicts``, a row may overwrite the stored one that has its name or its primary key.
        name_column = self.model.name_column
        names = [getattr(row, name_column) for row in rows]
        given_pks = [row.pk for row in rows if row.pk is not None]
        with changing_trust():
            before = self._stored(name_column, names) | self._stored("pk", given_pks)
            created = super().bulk_create(rows, *args, **kwargs)
            after = self._stored(name_column, names) | self._stored("pk", before)
            for pk, row in after.items():
                _note_written(before.get(pk), row)
        return created

    def delete(self) -> tuple[int, dict[str, int]]:
        with changing_trust():
            return super().delete()

    def _stored(self, column: str, values: Iterable[Any]) -> dict[Any, _Row]:
        """Load the rows that have one of these values in the column, and return them by primary key."""
        all_rows: models.QuerySet[_Row] = models.QuerySet(self.model, using=self.db)
        rows = {}
        for batch in batches(values):
            for row in all_rows.filter(**{f"{column}__in": batch}):
                rows[row.pk] = row
        return rows


class WatchedManager(PrimaryManager[_Row]):
    def get_queryset(self) -> models.QuerySet[_Row]:
        alias = self._db
        if not alias:
            alias = router.db_for_write(self.model, **self._hints)  # type: ignore[attr-defined]
        return WatchedRows(self.model, using=alias)


class Watched(BaseModel):
    """The abstract base of Provider and Client."""

    # The unique column that identifies a row, apart from its primary key.
    name_column: ClassVar[str]
    # ``key_source`` is not a column. The module ``trust.keysets`` uses this attribute to cache either the row's parsed
    # public keys, or the object that fetches those keys from a URL.
    key_source: Any = None
    # The columns' values as they were last read or committed, by which ``save`` tells our edits from other people's.
    # They are kept as JSON, because the caller may edit a list or a dict in place.
    _as_loaded = "{}"
    # The values that we have written since, in a transaction that may yet be rolled back, or already has been.
    _as_written = "{}"
    # While a fixture's row is being saved, this is the stored row that it replaces.
    _replaced_by_fixture: Any = None

    class Meta:
        abstract = True

    def save(self, **kwargs: Any) -> None:
        """Save the row, and keep what others have changed since this instance was loaded.

        Raise ValidationError if someone else has deleted the row, or has changed a field that we have changed too.
        """
        if not _is_primary(type(self), kwargs.get("using") or router.db_for_write(type(self), instance=self)):
            self.derive_columns()
            super().save(**kwargs)
            return
        named = kwargs.get("update_fields")
        if named is not None:
            named = kwargs["update_fields"] = list(named)
        with changing_trust():
            before = self.stored() if self.pk else None
            self._keep_changes_of_others(before, named)
            self.derive_columns()
            super().save(**kwargs)
            _note_written(before, self.stored())
        self._remember_as_written(named)

    def delete(self, *args: Any, **kwargs: Any) -> tuple[int, dict[str, int]]:
        with changing_trust():
            # This instance may be out of date. What must be revoked is the client id that the row has now.
            if self.pk and self.stored():
                self.refresh_from_db()
            return super().delete(*args, **kwargs)

    @classmethod
    def from_db(cls: type[_Row], *args: Any, **kwargs: Any) -> _Row:
        row = super().from_db(*args, **kwargs)
        row._remember_as_loaded(None)
        return row

    def refresh_from_db(
        self, using: str | None = None, fields: Iterable[str] | None = None, *args: Any, **kwargs: Any
    ) -> None:
        names = None if fields is None else list(fields)
        super().refresh_from_db(using, names, *args, **kwargs)
        self._remember_as_loaded(names)

    def stored(self: _Row) -> _Row | None:
        """Return a fresh copy of this instance from the database, or None if its row does not exist."""
        return type(self)._default_manager.filter(pk=self.pk).first()

    def derive_columns(self) -> dict[str, Any]:
        """Set the columns whose values follow from other columns, and return those that were out of date."""
        return {}

    def check_successor(self, after: Any) -> None:
        """Raise ValueError if this stored row must not be changed into ``after``."""

    def _remember_as_loaded(self, names: Collection[str] | None) -> None:
        """Note that the named fields, or all loaded fields if ``names`` is None, have just been read."""
        self._as_loaded = self._with_current_values(self._as_loaded, names)

    def _remember_as_written(self, names: Collection[str] | None) -> None:
        """Note that the named fields, or all loaded fields if ``names`` is None, have just been written.

        They count as our own edits until the write commits. If it is rolled back, the caller may save them again.
        """
        self._as_written = self._with_current_values(self._as_written, names)
        once_committed(type(self), self._remember_as_committed)

    def _remember_as_committed(self) -> None:
        self._as_loaded = json.dumps(json.loads(self._as_loaded) | json.loads(self._as_written))
        self._as_written = "{}"

    def _with_current_values(self, remembered: str, names: Collection[str] | None) -> str:
        """Return the JSON object ``remembered``, with this instance's values for the named fields put in."""
        values = json.loads(remembered)
        for field in self._meta.concrete_fields:
            is_named = names is None or field.name in names or field.attname in names
            if is_named and field.attname in vars(self):
                value = getattr(self, field.attname)
                # We do not know what the database has made of an expression, such as ``F("name")``.
                values[field.attname] = merging.UNKNOWN if hasattr(value, "resolve_expression") else value
        return json.dumps(values, default=str)

    def _keep_changes_of_others(self, stored: Any, named: Collection[str] | None) -> None:
        as_loaded = json.loads(self._as_loaded)
        is_the_loaded_row = self.pk is not None and as_loaded.get("id") == self.pk and not self._state.adding
        if not is_the_loaded_row:
            return
        if stored is None:
            raise ValidationError(f"Someone else has deleted this {self._meta.model_name} since it was loaded.")
        merging.merge(self, stored, as_loaded, json.loads(self._as_written), named)


def _is_primary(model: type[models.Model], alias: str | None) -> bool:
    """Return whether this is the database that the workers use. A copy in another database grants no trust."""
    return alias == router.db_for_write(model)


def _note_written(before: Watched | None, after: Watched | None, *, is_from_fixture: bool = False) -> None:
    """Check a row that has just been written, bring its derived columns up to date, and add it to the change."""
    if after is None:
        if before is not None:
            raise ValueError(f"A {before._meta.model_name}'s primary key cannot change.")
        return
    if before is not None:
        before.check_successor(after)
    outdated = after.derive_columns()
    if outdated:
        models.QuerySet(type(after), using=after._state.db).filter(pk=after.pk).update(**outdated)
    if _is_primary(type(after), after._state.db):
        note_row(before, after, is_from_fixture=is_from_fixture)


def on_deleted(instance: Watched, using: str, **kwargs: Any) -> None:
    """Add a deleted provider or client to the current change. This is a ``post_delete`` receiver."""
    if _is_primary(type(instance), using):
        # Django sets the instance's primary key to None when the deletion is over, so we keep a copy.
        note_row(copy.copy(instance), None)


def on_fixture_saving(instance: Watched, raw: bool, using: str, **kwargs: Any) -> None:
    """Take the lock, and read the row that a fixture is about to replace. This is a ``pre_save`` receiver.

    ``loaddata`` does not call ``save``, so Django's signals are the only way to see its writes. The lock lasts
    until the end of the transaction that ``loaddata`` has opened.
    """
    if raw and _is_primary(type(instance), using):
        lock_trust()
        instance.derive_columns()
        instance._replaced_by_fixture = instance.stored()


def on_fixture_saved(instance: Watched, raw: bool, using: str, **kwargs: Any) -> None:
    """Treat a row that a fixture has written as any other change. This is a ``post_save`` receiver."""
    if raw and _is_primary(type(instance), using):
        _note_written(instance._replaced_by_fixture, instance.stored(), is_from_fixture=True)
