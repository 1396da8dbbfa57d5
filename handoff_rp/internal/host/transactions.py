"""Tells whether a transaction is open that will really be committed or rolled back by the site.

Django's ``TestCase`` wraps each test in a transaction that never commits, so no ``on_commit`` callback runs. We end
sessions after a change has committed, and a site's tests must see them end too. So inside a ``TestCase`` we take every
write as committed. Django marks that transaction with a private attribute, which we read here.
"""

from typing import Any

from django.db import connections


def is_open(alias: str) -> bool:
    """Return whether the connection to this database is in a transaction, unless that is inside a ``TestCase``."""
    connection: Any = connections[alias]
    if not connection.in_atomic_block:
        return not connection.get_autocommit()
    return not any(block._from_testcase for block in connection.atomic_blocks)
