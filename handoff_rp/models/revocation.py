"""These models record which tokens have been revoked, and which sessions a change has yet to end."""

import secrets
from collections.abc import Mapping
from typing import Any

from django.db import connections, models, router, transaction
from django.db.models import OuterRef, Q, Subquery

from handoff_rp.models.base import BaseModel, PrimaryManager, batches

# Django's ``bulk_create`` can only overwrite an existing row or leave it alone, and cannot keep the later of two times.
# Two statements would not do either. On MariaDB, an INSERT IGNORE takes a shared lock on an existing row, so two
# transactions that go on to UPDATE that row deadlock.
_UPSERT = "INSERT INTO {table} ({key}, {at}) VALUES {rows} "
_KEEP_LATER = "ON CONFLICT ({key}) DO UPDATE SET {at} = EXCLUDED.{at} WHERE {table}.{at} < EXCLUDED.{at}"
_KEEP_LATER_ON_MYSQL = "ON DUPLICATE KEY UPDATE {at} = GREATEST({at}, VALUES({at}))"


class Cutoff(BaseModel):
    """Each row revokes the tokens and codes of one target, such as a client, a tenant or a person.

    ``key`` is a digest that identifies the target. Only tokens and codes issued up to the Unix time ``at`` are revoked.
    """

    # The row with this key is no revocation. Its ``at`` is the *stamp*, a version number that is replaced by every
    # change to a provider, a client or a signing key. The row is also the lock that those changes take.
    STAMP = "trust"

    key = models.CharField(max_length=64, primary_key=True)
    at = models.FloatField(db_index=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.key

    @classmethod
    def advance(cls, times: Mapping[str, float]) -> None:
        """Save a row for each key and time. An existing row is only ever moved to a later time.

        Each row stays locked until the transaction ends, even if it did not change. Rows are locked in the order of
        their keys, so two calls cannot deadlock.
        """
        connection = connections[router.db_for_write(cls)]
        template = _UPSERT + (_KEEP_LATER_ON_MYSQL if connection.vendor == "mysql" else _KEEP_LATER)
        quote = connection.ops.quote_name
        for batch in batches(sorted(times.items())):
            rows = ", ".join(["(%s, %s)"] * len(batch))
            sql = template.format(table=quote(cls._meta.db_table), key=quote("key"), at=quote("at"), rows=rows)
            values = [value for row in batch for value in row]
            with transaction.mark_for_rollback_on_error(connection.alias), connection.cursor() as cursor:
                cursor.execute(sql, values)


def random_id() -> str:
    """Return a primary key for an OwedWork row. A sequence could collide with the rows of a fixture that is loading."""
    return secrets.token_hex(16)


class OwedWork(BaseModel):
    """Each row is work that a committed change still has to do, such as ending a disabled provider's sessions.

    The row is written in the same transaction as the change, and deleted when the work is done.
    """

    END_SESSIONS = "end_sessions"
    FIND_LEAVERS = "find_leavers"

    id = models.CharField(max_length=32, primary_key=True, default=random_id)
    kind = models.CharField(max_length=20)
    # The slug of the provider that the work concerns, or NULL if it may concern any. This is no foreign key, because
    # the work may outlive the provider.
    provider = models.CharField(max_length=50, null=True)  # noqa: DJ001
    # ``details`` says what is to be done, in a form that depends on ``kind``. It never refers to the provider's current
    # settings, because a later change may undo those.
    details = models.JSONField()
    created_at = models.FloatField()
    # The work covers the sessions that started up to this time. Only someone who has seen the row committed may set
    # it, because other workers go on starting sessions until then. While it is NULL, the work covers every session.
    dated_at = models.FloatField(null=True)
    # Sessions or identities are examined in the order of their primary keys. Those up to this key are done.
    position = models.CharField(max_length=64, blank=True)

    objects = PrimaryManager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.id


def owed_to(provider_field: str, kind: str = OwedWork.END_SESSIONS) -> Any:
    """Return a subquery that is NULL unless work is owed to the provider whose slug the outer query's field holds."""
    concerns_provider = Q(provider=OuterRef(provider_field)) | Q(provider=None)
    return Subquery(OwedWork.objects.filter(concerns_provider, kind=kind).values("pk")[:1])
