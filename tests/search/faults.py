"""Makes one of a flow's SQL or Redis calls fail, and puts the rows and keys back for the next try."""

from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import redis
from django.apps import apps
from django.core.cache import caches
from django.db import OperationalError, connection, transaction

from tests.search.calls import intercepting


@dataclass
class Fault:
    """The call with this number fails, before or after it has taken effect.

    If the fault is ``lasting``, its server is then gone for the rest of the flow. Otherwise only that call fails, as it
    would in a deadlock or a timeout.
    """

    number: int
    is_after_effect: bool
    is_lasting: bool
    call: object = None
    calls: list = field(default_factory=list)

    def __str__(self):
        when = "after" if self.is_after_effect else "before"
        return f"{'outage' if self.is_lasting else 'error'} {when} call {self.number}, {self.call}"

    @contextmanager
    def injected(self):
        try:
            with intercepting(self._around):
                yield
        finally:
            if self.is_lasting and self.call and self.call.server == "sql":
                connection.close()

    def _around(self, call, send):
        self.calls.append(call)
        if len(self.calls) == self.number:
            self.call = call
            if self.is_after_effect:
                send()
            self._fail(call)
        if self.call and self.is_lasting and call.server == self.call.server:
            self._fail(call)
        return send()

    def _fail(self, call):
        if call.server == "redis":
            raise redis.ConnectionError("made to fail")
        with suppress(connection.Database.Error):
            if self.is_lasting:
                connection.connection.close()
            elif connection.vendor == "postgresql":
                # There, any error spoils the transaction that it happens in.
                connection.connection.execute("SELECT 1 / 0")
        raise OperationalError("made to fail")


class Snapshot:
    """Every row, and every Redis key of ours."""

    def __init__(self):
        self.rows = {}
        with connection.cursor() as cursor:
            for model in apps.get_models(include_auto_created=True):
                if model._meta.model_name not in ("permission", "contenttype", "group_permissions"):
                    table = connection.ops.quote_name(model._meta.db_table)
                    cursor.execute(f"SELECT * FROM {table}")
                    self.rows[table] = cursor.fetchall()
        self.redis = caches["redis"].client.get_client()
        self.values = {key: (max(self.redis.pttl(key), 0), self.redis.dump(key)) for key in self.keys()}

    def keys(self):
        return self.redis.keys(f"{caches['redis'].key_prefix}:*")

    def restore(self):
        with connection.constraint_checks_disabled(), transaction.atomic(), connection.cursor() as cursor:
            for table, rows in self.rows.items():
                cursor.execute(f"DELETE FROM {table}")
                if rows:
                    cursor.executemany(f"INSERT INTO {table} VALUES ({', '.join(['%s'] * len(rows[0]))})", rows)
        for key in self.keys():
            self.redis.delete(key)
        for key, (life, value) in self.values.items():
            self.redis.restore(key, life, value)
