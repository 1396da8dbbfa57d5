"""On PostgreSQL, the migrations since 0.1.0 hold up no write while they wait for another transaction."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.infrastructure import PostgreSQL, Redis, Site
from tests.support.servers import eventually

pytestmark = pytest.mark.slow
SESSIONS = "handoff_rp_handoffsession"
INDEX_IS_VALID = "SELECT indisvalid FROM pg_index WHERE indexrelid = 'handoff_rp_session_email'::regclass"


@pytest.fixture(scope="module")
def database():
    with PostgreSQL() as server:
        yield server


@pytest.fixture(scope="module")
def site(database):
    with Redis() as store:
        site = Site(database, store)
        try:
            site.manage("migrate")
            yield site
        finally:
            site.__exit__()


def migrate_behind(database, site, statement, meanwhile):
    """Run ``meanwhile`` with the id of migrate's backend, once that waits for a transaction with this statement."""
    with ThreadPoolExecutor() as pool, database.connect() as other, other.transaction():
        other.execute(statement)
        migrating = pool.submit(site.manage, "migrate")
        [[backend]] = eventually(lambda: database.query("SELECT pid FROM pg_locks WHERE NOT granted"), 90, "a wait")
        meanwhile(backend)
    return migrating


def write(database, table):
    with database.connect() as connection:
        connection.execute("SET lock_timeout = '2s'")
        connection.execute(f"DELETE FROM {table}")


@pytest.mark.parametrize(
    ("app", "table"), [("handoff_rp", SESSIONS), ("handoff_firstparty", "handoff_firstparty_passkey")]
)
def test_writes_go_on_while_a_new_column_waits_for_a_backup(database, site, app, table):
    site.manage("migrate", app, "0001")
    migrate_behind(database, site, f"SELECT FROM {table}", lambda _: write(database, table)).result()


def test_writes_go_on_while_the_index_is_built_and_an_interrupted_build_is_repeated(database, site):
    def write_and_interrupt(backend):
        write(database, SESSIONS)
        database.query(f"SELECT pg_cancel_backend({backend})")
        eventually(lambda: not database.query("SELECT FROM pg_locks WHERE NOT granted"))

    site.manage("migrate", "handoff_rp", "0003")
    assert migrate_behind(database, site, f"DELETE FROM {SESSIONS}", write_and_interrupt).exception()
    assert database.query(INDEX_IS_VALID) == [(False,)]
    site.manage("migrate")
    assert database.query(INDEX_IS_VALID) == [(True,)]
