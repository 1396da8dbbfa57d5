"""What we use of the ORM's private parts: keeping the SQL of a query, and finding the field that a lookup names.

Django takes longer to build a small query than the database takes to answer it, and has no way to keep a query that it
has built. So ``read`` keeps the SQL of the few reads that run at nearly every request. Use it only where it saves at
least 5% of a request, and use the ORM for everything else.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from django.db import connections, router
from django.db.models import Manager, Model, QuerySet

from handoff_rp.internal.state import follows_settings

_Row = TypeVar("_Row", bound=Model)
# SQL is kept separately for each number of values. This bound keeps a token with very many names from filling memory.
_MAX_VALUES = 64


def read(model: type[_Row], build: Callable[..., QuerySet[_Row]], *values: str) -> list[_Row]:
    """Return the rows of ``build(the model's default manager, *values)``, read from the primary database.

    ``build`` must be a module-level function that makes the same query for any values. It may use ``filter``,
    ``annotate``, and ``select_related`` on the model's own foreign keys.

    The query's SQL is built once and kept. Where the SQL could differ from one request to the next, because of the
    site's own manager or fields, the ORM runs the query each time instead. The rows are the same in both cases.
    """
    alias = router.db_for_write(model)
    if len(values) <= _MAX_VALUES and _has_plain_manager(model):
        kept = _keep(model, build, alias, len(values))
        if kept is not None:
            return kept.run(values)
    return list(build(model._default_manager, *values).using(alias))


def _has_plain_manager(model: type[Model]) -> bool:
    """Return whether the model's default manager is known to add no conditions to a query.

    A site's manager may add a condition for only some requests, such as one for the current tenant. SQL that was kept
    from another request would skip that condition.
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
    """Compile the query for ``count`` values. Return None if it has any parameter besides those values.

    For example, a field that decrypts its column in the SELECT passes its key as a parameter. That key may change.
    """
    placeholders = tuple(f"value {number}" for number in range(count))
    compiler = build(model._default_manager, *placeholders).query.get_compiler(alias)
    sql, parameters = compiler.as_sql()
    if tuple(parameters) != placeholders:
        return None
    return _KeptQuery(sql, alias, compiler)


class _KeptQuery:
    """The SQL of a query, with what Django's compiler knows about turning its rows into model instances."""

    def __init__(self, sql: str, alias: str, compiler: Any) -> None:
        self._sql = sql
        self._alias = alias
        self._columns = [expression for expression, _sql, _name in compiler.select]
        self._converters = compiler.get_converters(self._columns)
        self._annotation_positions = compiler.annotation_col_map
        # This dict names the model and the positions of its columns. It holds one like it for each related model.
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
        """Pass each column through the converters of the database backend and its field's ``from_db_value``."""
        row = list(raw_row)
        for position, (converters, expression) in self._converters.items():
            for convert in converters:
                row[position] = convert(row[position], expression, connection)
        return row

    def _make_instance(self, layout: dict[str, Any], row: list[Any]) -> Any:
        """Make an instance from its columns in the row, and attach the instances that ``select_related`` asked for."""
        positions = layout["select_fields"]
        names = [self._columns[position].target.attname for position in positions]
        instance = layout["model"].from_db(self._alias, names, [row[position] for position in positions])
        for related_layout in layout.get("related_klass_infos", ()):
            foreign_key = related_layout["field"]
            if getattr(instance, foreign_key.attname) is not None:
                foreign_key.set_cached_value(instance, self._make_instance(related_layout, row))
        return instance


def field_of(rows: QuerySet[Any], lookup: str) -> Any:
    """Return the field that a lookup leads to. If the lookup names a relation, return the field that it refers to.

    Django's public ``_meta.get_field`` is not enough, as it knows no annotations or transforms, such as JSON keys.
    """
    field = rows.query.chain().resolve_ref(lookup).output_field
    return getattr(field, "target_field", field)
