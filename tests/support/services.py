"""Where the suite finds the servers that it does not start itself."""

import os
import secrets
import shutil
from contextlib import contextmanager

REDIS_URL = os.environ.get("TEST_REDIS_URL", "redis://127.0.0.1:6379/9")


def database_settings(kind, name):
    if kind == "sqlite":
        return {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}
    if kind == "postgresql":  # PGHOST, PGUSER and PGPASSWORD are honoured
        return {"ENGINE": "django.db.backends.postgresql", "NAME": name, "HOST": os.environ.get("PGHOST", "127.0.0.1")}
    assert kind == "mariadb", "TEST_DATABASE must be sqlite, postgresql or mariadb"
    import pymysql

    pymysql.install_as_MySQLdb()
    return {
        "ENGINE": "django.db.backends.mysql",
        "NAME": name,
        "HOST": os.environ.get("MYSQL_HOST", "127.0.0.1"),
        "USER": os.environ.get("MYSQL_USER", "root"),
        "PASSWORD": os.environ.get("MYSQL_PWD", ""),
        "TEST": {"CHARSET": "utf8mb4", "COLLATION": "utf8mb4_general_ci"},
    }


def program(*names, package):
    """The path of a program, or skip the test and say how to get it."""
    import pytest

    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
    for name in names:
        if path := shutil.which(name, path=search):
            return path
    pytest.skip(f"needs {names[0]} on PATH (Debian: apt-get install {package})")


def require_redis():
    import pytest
    import redis

    try:
        redis.Redis.from_url(REDIS_URL, socket_connect_timeout=1).ping()
    except redis.RedisError:
        pytest.skip(f"needs Redis at {REDIS_URL} (Debian: apt-get install redis-server; or set TEST_REDIS_URL)")


@contextmanager
def mariadb_database(charset):
    """The settings of a new, empty database whose tables get this character set."""
    import pymysql
    import pytest

    settings = database_settings("mariadb", f"handoff_{secrets.token_hex(4)}")
    try:
        server = pymysql.connect(host=settings["HOST"], user=settings["USER"], password=settings["PASSWORD"])
    except pymysql.OperationalError:
        pytest.skip("needs MariaDB on 127.0.0.1 (Debian: apt-get install mariadb-server; or set MYSQL_HOST)")
    with server, server.cursor() as cursor:
        cursor.execute(f"CREATE DATABASE {settings['NAME']} CHARACTER SET {charset}")
        try:
            yield settings
        finally:
            cursor.execute(f"DROP DATABASE {settings['NAME']}")
