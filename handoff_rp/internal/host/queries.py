"""Uses the ORM's private API to cache the SQL of a query, and to find the field that a lookup refers to.

Django takes longer to build a small query than the database takes to run it, and cannot cache a compiled query. So
``read`` caches the SQL of the few queries that run on nearly every request. ``insert`` does the same for the session
record and the audit row that a sign-in writes. Use these two functions only where they save at least 5% of a request's
time, and use the ORM for everything else.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from django.db import connections, router, transaction
from django.db.models import Manager, Model, QuerySet
from django.db.models.signals import post_save, pre_save

from handoff_rp.internal.state import follows_settings

_Row = TypeVar("_Row", bound=Model)
# We do not cache the SQL of a query that has more filter values than this. Each number of values needs its own SQL, and
# so its own cache entry. A token can determine that number: to check whether a token is revoked, we filter on each of
# its ids. Without a limit, tokens with very many ids could fill memory.
_MAX_VALUES = 64


def read(model: type[_Row], build: Callable[..., QuerySet[_Row]], *values: str) -> list[_Row]:
    """Run the queryset ``build(model._default_manager, *values)`` on the primary database, and return its rows.

    ``build`` must be a module-level function that builds the same query for any values. It may use ``filter``,
    ``annotate``, and ``select_related`` on the model's own foreign keys.

    The SQL is normally compiled once and cached. But a custom manager or field could make the SQL differ between
    requests. For such a model, the ORM compiles the query on every call. Caching never changes the rows returned.
    """
    alias = router.db_for_write(model)
    if len(values) <= _MAX_VALUES and _has_plain_manager(model):
        kept = _keep(model, build, alias, len(values))
        if kept is not None:
            return kept.run(values)
    return list(build(model._default_manager, *values).using(alias))


def _has_plain_manager(model: type[Model]) -> bool:
    """Return whether the model's default manager is known to add no filters to a query.

    A custom manager may add a filter for only some requests, such as a filter on the current tenant. SQL that was
    cached during another request would lack that filter.
    """
    manager: Any = model._default_manager
    if getattr(manager, "adds_no_conditions", False):
        return True
    return (
        type(manager).get_queryset is Manager.get_queryset
        and type(manager).filter is Manager.filter
        and manager._queryset_class.filter is QuerySet.filter
    )


@follows_settings
def _keep(model: type[Model], build: Callable[..., QuerySet[Any]], alias: str, count: int) -> "_KeptQuery | None":
    """Compile a query once, and cache its SQL for later requests.

    ``build`` is a function that takes the model's manager and ``count`` filter values, and returns a queryset.

    Return None if the SQL needs any parameter besides those values. An extra parameter might change between requests,
    so it is not safe to cache. For example, a field that decrypts its column in the SELECT adds an encryption key as a
    parameter.
    """
    placeholders = tuple(f"value {number}" for number in range(count))
    compiler = build(model._default_manager, *placeholders).query.get_compiler(alias)
    sql, parameters = compiler.as_sql()
    if tuple(parameters) != placeholders:
        return None
    return _KeptQuery(sql, alias, compiler)


class _KeptQuery:
    """The cached SQL of a query, with the compiler's metadata for turning result rows into model instances."""

    def __init__(self, sql: str, alias: str, compiler: Any) -> None:
        self._sql = sql
        self._alias = alias
        self._columns = [expression for expression, _sql, _name in compiler.select]
        self._converters = compiler.get_converters(self._columns)
        self._annotation_positions = compiler.annotation_col_map
        # ``klass_info`` is a dict with the model and the positions of its columns in a result row. It contains a nested
        # dict of the same shape for each ``select_related`` model.
        self._layout = compiler.klass_info

    def run(self, values: Sequence[str]) -> list[Any]:
        """Run the SQL with these values, and return the instances that the ORM would return."""
        connection = connections[self._alias]
        with connection.cursor() as cursor:
            cursor.execute(self._sql, values)
            raw_rows = cursor.fetchall()
        instances = []
        for raw_row in raw_rows:
            row = self._convert(raw_row, connection)
            instance = self._make_instance(self._layout, row)
            for name, position in self._annotation_positions.items():
                setattr(instance, name, row[position])
            instances.append(instance)
        return instances

    def _convert(self, raw_row: Sequence[Any], connection: Any) -> list[Any]:
        """Pass each column of a row through the database backend's converters and the field's ``from_db_value``."""
        row = list(raw_row)
        for position, (converters, expression) in self._converters.items():
            for convert in converters:
                row[position] = convert(row[position], expression, connection)
        return row

    def _make_instance(self, layout: dict[str, Any], row: list[Any]) -> Any:
        """Build a model instance from its columns in the row, and attach its ``select_related`` instances."""
        positions = layout["select_fields"]
        names = [self._columns[position].target.attname for position in positions]
        instance = layout["model"].from_db(self._alias, names, [row[position] for position in positions])
        for related_layout in layout.get("related_klass_infos", ()):
            foreign_key = related_layout["field"]
            if getattr(instance, foreign_key.attname) is not None:
                foreign_key.set_cached_value(instance, self._make_instance(related_layout, row))
        return instance


def insert(row: Model) -> None:
    """Insert a new row of one of our own models, as ``row.save(force_insert=True)`` would, but with cached SQL.

    The model must have only plain columns. A primary key that the database generates is not read back. If the site has
    a receiver of ``pre_save`` or ``post_save`` for the model, the ORM saves the row, so that the receiver is called.
    """
    model = type(row)
    if pre_save.has_listeners(model) or post_save.has_listeners(model):
        row.save(force_insert=True)
        return
    alias = router.db_for_write(model, instance=row)
    connection = connections[alias]
    sql, fields = _keep_insert(model, alias)
    values = []
    for field in fields:
        value = field.pre_save(row, add=True)
        values.append(field.get_db_prep_save(value, connection))
    with transaction.mark_for_rollback_on_error(alias), connection.cursor() as cursor:
        cursor.execute(sql, values)
    row._state.db = alias
    row._state.adding = False


@follows_settings
def _keep_insert(model: type[Model], alias: str) -> tuple[str, list[Any]]:
    """Return the SQL that inserts one row of the model, and the fields whose values it needs."""
    quote = connections[alias].ops.quote_name
    fields = [field for field in model._meta.concrete_fields if field is not model._meta.auto_field]
    columns = ", ".join(quote(str(field.column)) for field in fields)
    placeholders = ", ".join(["%s"] * len(fields))
    return f"INSERT INTO {quote(model._meta.db_table)} ({columns}) VALUES ({placeholders})", fields  # noqa: S608


def field_of(rows: QuerySet[Any], lookup: str) -> Any:
    """Return the model field that a lookup refers to. For a relation, return the relation's target field.

    Django's public ``_meta.get_field`` is not enough, because it does not handle annotations, or transforms such as
    JSON keys.
    """
    field = rows.query.chain().resolve_ref(lookup).output_field
    return getattr(field, "target_field", field)
