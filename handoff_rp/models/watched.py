"""The base class of Provider and Client, which makes every write to their tables a part of ``changing_trust``.

That covers ``save``, ``delete``, ``update``, ``bulk_update``, ``bulk_create`` and fixtures. Without it, disabling a
provider with ``update(enabled=False)``, for example, would not end the provider's sessions.
"""

import copy
import json
from collections.abc import Collection, Iterable
from typing import Any, ClassVar, TypeVar

from django.core.exceptions import ValidationError
from django.db import models, router

from handoff_rp.models import merging
from handoff_rp.models.base import BaseModel, PrimaryManager, batches
from handoff_rp.models.changes import changing_trust, lock_trust, note_row

_Row = TypeVar("_Row", bound="Watched")


class WatchedRows(models.QuerySet[_Row]):
    """This queryset reports the writes that do not call ``save``. Django's ``bulk_update`` calls ``update``."""

    def update(self, **values: Any) -> int:
        with changing_trust():
            before = self._stored("pk", self.values_list("pk", flat=True))
            count = super().update(**values)
            after = self._stored("pk", before)
            for pk, row in before.items():
                _note_written(row, after.get(pk))
        return count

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
            alias = router.db_for_write(self.model)
        return WatchedRows(self.model, using=alias)


class Watched(BaseModel):
    """The abstract base of Provider and Client."""

    # The unique column that identifies a row, apart from its primary key.
    name_column: ClassVar[str]
    # ``key_source`` is not a column. The module ``trust.keysets`` uses this attribute to cache either the row's parsed
    # public keys, or the object that fetches those keys from a URL.
    key_source: Any = None
    # The columns' values as they were last read or written, by which ``save`` tells our edits from other people's. They
    # are kept as JSON, because the caller may edit a list or a dict in place.
    _as_loaded = "{}"
    # While a fixture's row is being saved, this is the stored row that it replaces.
    _replaced_by_fixture: Any = None

    class Meta:
        abstract = True

    def save(self, **kwargs: Any) -> None:
        """Save the row, and keep what others have changed since this instance was loaded.

        Raise ValidationError if someone else has deleted the row, or has changed a field that we have changed too.
        """
        named = kwargs.get("update_fields")
        if named is not None:
            named = kwargs["update_fields"] = list(named)
        with changing_trust():
            before = self.stored() if self.pk else None
            self._keep_changes_of_others(before, named)
            self.derive_columns()
            super().save(**kwargs)
            _note_written(before, self.stored())
        self._remember_as_loaded(named)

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
        """Note that the named fields, or all loaded fields if ``names`` is None, now have their stored values."""
        values = {} if names is None else json.loads(self._as_loaded)
        for field in self._meta.concrete_fields:
            is_named = names is None or field.name in names or field.attname in names
            if is_named and field.attname in vars(self):
                values[field.attname] = getattr(self, field.attname)
        # A value that is not JSON is an expression, such as ``F("name")``. We do not know what the database made of it.
        known_values = {column: value for column, value in values.items() if not hasattr(value, "resolve_expression")}
        self._as_loaded = json.dumps(known_values, default=str)

    def _keep_changes_of_others(self, stored: Any, named: Collection[str] | None) -> None:
        as_loaded = json.loads(self._as_loaded)
        is_the_loaded_row = self.pk is not None and as_loaded.get("id") == self.pk and not self._state.adding
        if not is_the_loaded_row:
            return
        if stored is None:
            raise ValidationError(f"Someone else has deleted this {self._meta.model_name} since it was loaded.")
        merging.merge(self, as_loaded, stored, named)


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
    note_row(before, after, is_from_fixture=is_from_fixture)


def on_deleted(instance: Watched, **kwargs: Any) -> None:
    """Add a deleted provider or client to the current change. This is a ``post_delete`` receiver."""
    # Django sets the instance's primary key to None when the deletion is over, so we keep a copy.
    note_row(copy.copy(instance), None)


def on_fixture_saving(instance: Watched, raw: bool, using: str, **kwargs: Any) -> None:
    """Take the lock, and read the row that a fixture is about to replace. This is a ``pre_save`` receiver.

    ``loaddata`` does not call ``save``, so Django's signals are the only way to see its writes.
    """
    if raw and using == router.db_for_write(type(instance)):
        lock_trust()
        instance.derive_columns()
        instance._replaced_by_fixture = instance.stored()


def on_fixture_saved(instance: Watched, raw: bool, using: str, **kwargs: Any) -> None:
    """Treat a row that a fixture has written as any other change. This is a ``post_save`` receiver."""
    if raw and using == router.db_for_write(type(instance)):
        _note_written(instance._replaced_by_fixture, instance.stored(), is_from_fixture=True)
