"""This module defines the base class, manager and transaction helpers for all our models.

Some of our timestamps are compared with the times in a JWT. We store those timestamps as Unix times, so that USE_TZ and
daylight saving cannot shift them.

MySQL and MariaDB ignore case, accents and trailing spaces when they compare text, so two different identifiers could
match. We therefore look identifiers up by their digests.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import islice
from typing import Any, ClassVar, TypeVar

from django.db import connections, models, router, transaction

from handoff_rp.internal.host import transactions

_Row = TypeVar("_Row", bound=models.Model)
_Item = TypeVar("_Item")
# One statement names at most this many rows. Older versions of SQLite allow only 999 parameters in a statement, and
# some of our statements need two for each row.
BATCH = 400


class BaseModel(models.Model):
    """This base class lets our models be saved on a site that calls ``full_clean()`` on every save.

    ``full_clean()`` rejects an empty value unless the field has ``blank=True``. Some of our fields may be empty but
    lack that option, because it would make them optional in forms. So ``clean_fields`` skips those fields when they are
    empty.

    Our code detects a replayed handoff code or a concurrent insert by catching IntegrityError. ``full_clean()`` would
    find the duplicate first and raise ValidationError, which our code does not catch. So during a save, we skip the
    checks of uniqueness and foreign keys. Outside a save, such as in a form, those checks still run.
    """

    # A subclass lists here any text fields that may hold "" even though they do not have ``blank=True``.
    may_be_empty: ClassVar[tuple[str, ...]] = ()
    _is_being_saved = False

    class Meta:
        abstract = True

    def save(self, *args: Any, **kwargs: Any) -> None:
        self._is_being_saved = True
        try:
            super().save(*args, **kwargs)
        finally:
            self._is_being_saved = False

    def clean_fields(self, exclude: Collection[str] | None = None) -> None:
        skipped = set(exclude or ())
        for field in self._meta.fields:
            is_left_to_database = field.is_relation and self._is_being_saved
            if is_left_to_database or self._is_empty_by_design(field):
                skipped.add(field.name)
        super().clean_fields(skipped)

    def validate_unique(self, exclude: Collection[str] | None = None) -> None:
        if not self._is_being_saved:
            super().validate_unique(exclude)

    def validate_constraints(self, exclude: Collection[str] | None = None) -> None:
        if not self._is_being_saved:
            super().validate_constraints(exclude)

    def _is_empty_by_design(self, field: "models.Field[Any, Any]") -> bool:
        """Return whether the field's value is empty in a way that validation should accept.

        That means NULL in a nullable field, or an empty list or dict in a JSONField. It also means "" in a text field
        that the model has exempted by naming it in ``may_be_empty``.
        """
        value = getattr(self, field.attname)
        if value is None:
            return field.null
        if isinstance(field, models.JSONField):
            return value in ([], {})
        return value == "" and field.name in self.may_be_empty


class PrimaryManager(models.Manager[_Row]):
    """A manager that always reads from the primary database.

    A lagging replica could show a redeemed code as unused, or an ended session as still live.
    """

    # Our helper ``internal.host.queries.read`` can cache a query's compiled SQL, but only if the model's manager adds
    # no filters to its querysets. ``adds_no_conditions`` tells the helper that this manager adds no filters.
    adds_no_conditions = True

    def get_queryset(self) -> models.QuerySet[_Row]:
        rows = super().get_queryset()
        if self._db:
            return rows
        return rows.using(router.db_for_write(self.model))


def one(rows: models.QuerySet[_Row]) -> _Row | None:
    """Return the single row of a queryset that filters on a unique key, or None if there is no such row.

    ``first()`` would add ORDER BY and LIMIT clauses, which make such a query about 50% slower.
    """
    return next(iter(rows), None)


def batches(items: Iterable[_Item]) -> Iterator[list[_Item]]:
    """Yield the items in lists of at most ``BATCH``."""
    remaining = iter(items)
    while batch := list(islice(remaining, BATCH)):
        yield batch


def in_pk_order(rows: models.QuerySet[_Row]) -> Iterator[_Row]:
    """Yield the rows in the order of their primary keys, with one query for each batch of them.

    Unlike Django's ``iterator``, this keeps no cursor open, and holds one batch in memory on every database.
    """
    batch = list(rows.order_by("pk")[:BATCH])
    while batch:
        last_pk = batch[-1].pk
        yield from batch
        if len(batch) < BATCH:
            return
        batch = list(rows.filter(pk__gt=last_pk).order_by("pk")[:BATCH])


def atomic(model: type[models.Model]) -> transaction.Atomic:
    """Return ``transaction.atomic`` for the database to which the model is written.

    For a transaction that reads before it writes, use ``atomic_read_write`` instead.
    """
    return transaction.atomic(using=router.db_for_write(model))


@contextmanager
def atomic_read_write(model: type[models.Model]) -> Iterator[None]:
    """Run the block in a transaction on the model's database, in which it is safe to read first and write later.

    On SQLite, a transaction that has already read something fails at once if another connection holds the write lock,
    instead of waiting. So on SQLite we take the write lock first, with a DELETE that matches no row.
    """
    connection = connections[router.db_for_write(model)]
    with atomic(model):
        if connection.vendor == "sqlite":
            table = connection.ops.quote_name(model._meta.db_table)
            with connection.cursor() as cursor:
                cursor.execute(f"DELETE FROM {table} WHERE 0")  # noqa: S608
        yield


def savepoint(model: type[models.Model]) -> AbstractContextManager[object]:
    """Return a savepoint, so that a failed statement does not abort the enclosing transaction.

    If no transaction is open, return a context manager that does nothing.
    """
    if transaction.get_autocommit(router.db_for_write(model)):
        return nullcontext()
    return atomic(model)


def after_commit(model: type[models.Model], action: Callable[[], object]) -> None:
    """Call ``action`` when the current transaction commits, or immediately if no transaction is open.

    If ``action`` raises an exception, the exception is logged and not propagated.
    """
    # If an ``on_commit`` callback fails, Django logs the callback's ``__qualname__``. ``action`` may be a
    # ``functools.partial``, which has no ``__qualname__``, so the logging itself would fail. We therefore wrap
    # ``action`` in a lambda.
    transaction.on_commit(lambda: action(), using=router.db_for_write(model), robust=True)


def once_committed(model: type[models.Model], action: Callable[[], object]) -> None:
    """Call ``action`` as ``after_commit`` does, but immediately inside a ``TestCase``, which never commits."""
    alias = router.db_for_write(model)
    if not transactions.is_open(alias):
        action()
        return
    # A site may have turned autocommit off. Django then accepts an ``on_commit`` callback only in an atomic block.
    with transaction.atomic(using=alias, savepoint=False):
        after_commit(model, action)


def lock_unless_held(rows: models.QuerySet[_Row]) -> models.QuerySet[_Row]:
    """Return a queryset that locks these rows, and leaves out those that another transaction has locked.

    A database that cannot skip locked rows, such as MariaDB before 10.6, waits for them instead.
    """
    can_skip = connections[rows.db].features.has_select_for_update_skip_locked
    return rows.select_for_update(skip_locked=can_skip)


def lock_in_order(rows: models.QuerySet[Any]) -> None:
    """Lock these rows in the order of their primary keys, until the transaction ends.

    An UPDATE locks rows in whatever order the database finds them, so two updates of the same rows could deadlock.
    SQLite has one lock for all writers, and needs none of this.
    """
    if connections[rows.db].features.has_select_for_update:
        list(rows.select_for_update().order_by("pk").values_list("pk"))
