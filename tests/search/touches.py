"""Says what a call touches, and so which two calls may be swapped without changing what either of them does.

The search runs one order of any two calls that commute. So it is only as complete as these assumptions are true:

- A statement touches the tables that it names, or only those rows that it names by their primary keys. There are no
  triggers, and no UPDATE changes a key that a foreign key may point to.
- Transactions are READ COMMITTED: others see the writes at the COMMIT, and locks are held until then.
- No UPDATE makes a further row match a statement that is waiting for its transaction. An INSERT may.
- Nothing depends on the audit log, on the numbers that a sequence gives, or on which random notice Redis has last got.
- The order of two readings of the clock matters only as ``of_reading`` says. The other readings are compared with an
  expiry, which no schedule lasts long enough to reach.
"""

import re
from functools import cache
from typing import NamedTuple

from django.apps import apps

# Two reads commute, and so do two merges, such as two moves of a cutoff to the later of two times.
READ, MERGE, WRITE = "read", "merge", "write"
_AUDIT_LOG = "handoff_rp_auditevent"
# These functions read only to tell an operator how much work is left, so their calls are no steps.
ONLY_REPORTING = {"users.leavers.describe_leftover"}
# These functions store a time that is compared with no other, or compare the clock with a time that they were given.
_UNORDERED = {
    "revocation.ending._end_batch",
    "revocation.ending._keys_of_tokens_dated_ahead",
    "revocation.ending.end_matching",
    "revocation.idp_events._check_is_event",
    "revocation.logout_marks.add",
    "revocation.owed_work._end",
    "revocation.owed_work.end_if_covered",
}


class Touch(NamedTuple):
    """``aspect`` is "data", "new rows", "lock", or "key" for the lock that a foreign key's check needs.

    ``row`` is a primary key, or None for every row.
    """

    mode: str
    name: str
    aspect: str = "data"
    row: object = None


def conflict(touches, other_touches):
    """Return whether the order of two calls may matter."""
    for one in touches:
        for other in other_touches:
            is_shared = (one.name, one.aspect) == (other.name, other.aspect)
            rows_meet = one.row == other.row or None in (one.row, other.row)
            if is_shared and rows_meet and (one.mode != other.mode or one.mode == WRITE):
                return True
    return False


def of_statement(sql, parameters, *, is_in_transaction):
    """Return what a statement touches as it runs, and what it leaves for its transaction's commit to touch."""
    if sql.startswith(("SAVEPOINT", "RELEASE SAVEPOINT")):
        return set(), set()
    named = re.findall(r'(?:FROM|JOIN|INTO|UPDATE) "(\w+)"', sql)
    assert named and sql.startswith(("SELECT", "INSERT", "UPDATE", "DELETE")), f"what does this touch? {sql}"

    def on_rows(mode, tables, aspect):
        tables = set(tables) - {_AUDIT_LOG}
        return {Touch(mode, table, aspect, row) for table in tables for row in _rows(sql, parameters, table, named)}

    is_select = sql.startswith("SELECT")
    is_merge = sql.startswith('INSERT INTO "handoff_rp_cutoff"') and "< EXCLUDED" in sql
    written = [] if is_select else named[:1]
    locked = named if is_select and " FOR " in sql else written
    reads = set() if is_merge else on_rows(READ, named, "data")
    writes = on_rows(MERGE if is_merge else WRITE, written, "data")
    # Outside a transaction a statement holds its locks for no time at all, so it only needs them to be free.
    lock_mode = WRITE if is_in_transaction else READ
    locks = on_rows(lock_mode, locked, "lock")
    if sql.startswith(("SELECT", "DELETE")):
        locks |= on_rows(WRITE, locked, "key")
    if sql.startswith("INSERT"):
        writes |= on_rows(MERGE, written, "new rows")
    # Django defers the check of a foreign key to the commit.
    for table in written:
        assignments = sql.partition(" WHERE ")[0]
        writes |= {Touch(READ, parent, "key") for column, parent in _parents(table) if f'"{column}"' in assignments}
    if is_in_transaction:
        return reads | locks, writes | locks
    return reads | writes | locks, set()


def without_effects(touches):
    """Return what a statement has touched if it found no row to change or to lock."""
    return {touch for touch in touches if touch.mode == READ and touch.aspect == "data"}


def may_miss_rows(statement, commit):
    """Return whether a statement that has waited for this commit may miss rows that it would have found after it."""
    read = {touch.name for touch in statement if (touch.mode, touch.aspect) == (READ, "data")}
    return any(touch.aspect == "new rows" and touch.name in read for touch in commit)


def _rows(sql, parameters, table, named):
    """Return the primary keys to which a statement is plainly confined in one of its tables, or ``[None]``."""
    if named.count(table) > 1:
        return [None]
    key = f'"{models()[table]._meta.pk.column}"'
    if sql.startswith("INSERT"):
        columns = re.search(r"\((.*?)\)", sql)[1].split(", ")
        is_plain = key in columns and "unnest" not in sql.lower() and "DEFAULT" not in sql
        return parameters[columns.index(key) :: len(columns)] if is_plain else [None]
    before, _, condition = sql.rpartition(" WHERE ")
    found = re.search(rf'"{table}"\.{key} (= %s|IN \([%s, ]+\))', condition)
    if not found or " OR " in condition or "NOT " in condition[: found.start()]:
        return [None]
    first = (before + condition[: found.start()]).count("%s")
    return parameters[first : first + found[0].count("%s")]


@cache
def models():
    """Return the site's models by the names of their tables."""
    return {model._meta.db_table: model for model in apps.get_models(include_auto_created=True)}


def _parents(table):
    """Return the column and the other table of each foreign key that the database enforces."""
    fields = [field for field in models()[table]._meta.concrete_fields if field.is_relation and field.db_constraint]
    return [(field.column, field.related_model._meta.db_table) for field in fields]


def of_command(name, arguments):
    """Return what a Redis command touches. A script is taken to write all its keys."""
    if name == "EVAL":
        _script, count, *rest = arguments
        return {Touch(MERGE if key.endswith(":handoff:trust") else WRITE, key) for key in rest[:count]}
    assert name in ("GET", "HMGET", "SET"), f"what does this touch? {name}"
    return {Touch(WRITE if name == "SET" else READ, arguments[0])}


def of_reading(function):
    """Return what a function touches by reading the clock. Two readings conflict if their times may be compared."""
    if function in _UNORDERED:
        return set()
    if function == "tokens.access_tokens.new":
        return {Touch(READ, "a cutoff's date")}
    if function == "sessions.records.create":
        return {Touch(READ, "owed work's date")}
    if function == "revocation.owed_work.date":
        return {Touch(MERGE, "a cutoff's date"), Touch(MERGE, "owed work's date")}
    if function.startswith("revocation."):
        return {Touch(MERGE, "a cutoff's date")}
    if function.startswith("users.leavers."):
        return {Touch(MERGE, "a removal's date")}
    if function.startswith("users."):
        return {Touch(READ, "a removal's date")}
    return set()
