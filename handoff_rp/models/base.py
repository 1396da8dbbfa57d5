"""What all our models share: a base class, a manager, and helpers for transactions.

Times that the protocol compares are stored as seconds since the epoch, as in a JWT, so USE_TZ and daylight saving
cannot move them. Identifiers are looked up by their digests, because MySQL and MariaDB ignore case, accents and
trailing spaces when they compare text.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, ClassVar, TypeVar

from django.db import connections, models, router, transaction

_Row = TypeVar("_Row", bound=models.Model)


class BaseModel(models.Model):
    """The base of all our models. It makes our rows pass on a site whose receiver calls ``full_clean()`` at every save.

    Django refuses an empty value unless its field has ``blank=True``, but that would also make the field optional in
    forms. So validation here accepts the empty values that our columns hold by design.

    During a save, validation leaves uniqueness and foreign keys to the database. Our code catches IntegrityError to
    detect a replayed code or a lost race, and a ValidationError in its place would become a 500. Forms, and any other
    caller of ``full_clean()`` outside a save, still get those checks.
    """

    # A model lists here its text fields that may hold "" although they do not have ``blank=True``.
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
        """Return whether the field holds an allowed NULL, an empty JSON list or object, or an allowed empty text."""
        value = getattr(self, field.attname)
        if value is None:
            return field.null
        if isinstance(field, models.JSONField):
            return value in ([], {})
        return value == "" and field.name in self.may_be_empty


class PrimaryManager(models.Manager[_Row]):
    """A manager that reads from the primary database. A lagging replica could show a spent code or an ended session."""

    # This tells ``host.queries.read`` that it may keep the SQL of this manager's queries.
    adds_no_conditions = True

    def get_queryset(self) -> models.QuerySet[_Row]:
        rows = super().get_queryset()
        if self._db:
            return rows
        return rows.using(router.db_for_write(self.model))


def one(rows: models.QuerySet[_Row]) -> _Row | None:
    """Return the only row of a query by a unique key, or None.

    ``first()`` would add an ordering and a limit, which makes such a query take half as long again.
    """
    return next(iter(rows), None)


def atomic(model: type[models.Model]) -> transaction.Atomic:
    """Return a transaction on the model's database. If it will read before it writes, use ``atomic_read_write``."""
    return transaction.atomic(using=router.db_for_write(model))


@contextmanager
def atomic_read_write(model: type[models.Model]) -> Iterator[None]:
    """Run the block in a transaction on the model's database, in which it is safe to read first and write later.

    SQLite lets a transaction wait for the write lock only if it has read nothing yet, and otherwise fails at once. So
    on SQLite this takes the write lock first, with a DELETE that matches no row.
    """
    connection = connections[router.db_for_write(model)]
    with atomic(model):
        if connection.vendor == "sqlite":
            table = connection.ops.quote_name(model._meta.db_table)
            with connection.cursor() as cursor:
                cursor.execute(f"DELETE FROM {table} WHERE 0")  # noqa: S608
        yield


def savepoint(model: type[models.Model]) -> AbstractContextManager[object]:
    """Return a savepoint that protects the current transaction from a statement that may fail.

    Outside a transaction there is nothing to protect, so the context manager does nothing.
    """
    if transaction.get_autocommit(router.db_for_write(model)):
        return nullcontext()
    return atomic(model)


def after_commit(model: type[models.Model], action: Callable[[], object]) -> None:
    """Run the action when the current transaction commits, or now if there is none. A failure is only logged."""
    # Django's log message for a failure needs the callback's ``__qualname__``. A lambda has one, and a partial has not.
    transaction.on_commit(lambda: action(), using=router.db_for_write(model), robust=True)
