"""Django takes longer to build a small query than the database takes to answer it, and cannot keep one that is built.

So this keeps the SQL, and the functions that convert its columns, from Django's compiler.
"""

from typing import Any

from django.db import connections
from django.db.models import QuerySet


class Compiled:
    """A ``values_list`` query, to be run with other text in the place of its placeholders."""

    def __init__(self, rows: QuerySet[Any, Any], alias: str, placeholders: tuple[str, ...]) -> None:
        compiler: Any = rows.query.get_compiler(alias)
        self._sql, parameters = compiler.as_sql()
        if tuple(parameters) != placeholders:
            raise RuntimeError(f"The query has {len(parameters)} parameters, and they are not the expected ones.")
        self._alias, self._converters = alias, compiler.get_converters([each[0] for each in compiler.select])

    def run(self, *values: str) -> list[list[Any]]:
        connection = connections[self._alias]
        with connection.cursor() as cursor:
            cursor.execute(self._sql, values)
            rows = [list(row) for row in cursor.fetchall()]
        for row in rows:
            for column, (converters, expression) in self._converters.items():
                for convert in converters:
                    row[column] = convert(row[column], expression, connection)
        return rows


# The field that a lookup leads to. ``_meta.get_field`` knows neither annotations nor transforms such as JSON keys.


def field_of(rows: QuerySet[Any], lookup: str) -> Any:
    """For a relation, this is the field that it refers to."""
    field = rows.query.chain().resolve_ref(lookup).output_field
    return getattr(field, "target_field", field)
