import inspect
from importlib import import_module
from unittest.mock import Mock

import pytest
from asgiref.sync import async_to_sync

from handoff_rp.internal.host import sessions
from handoff_rp.models import HandoffSession

ENGINES = ["db", "cache", "cached_db", "file", "signed_cookies"]


@pytest.fixture(params=ENGINES)
def engine(request, settings, tmp_path):
    settings.SESSION_FILE_PATH = str(tmp_path)
    settings.SESSION_ENGINE = f"django.contrib.sessions.backends.{request.param}"
    return import_module(settings.SESSION_ENGINE).SessionStore


def test_each_of_djangos_engines_reads_through_load(engine, acme):
    for read in (lambda session: session.get("_auth_user_id"), lambda s: async_to_sync(s.aget)("_auth_user_id")):
        key = acme.sign_in().cookies["sessionid"].value
        assert read(engine(key))
        HandoffSession.objects.update(ended_at=1)
        assert read(engine(key)) is None


def test_each_of_djangos_engines_flushes_through_clear(engine, db, monkeypatch):
    calls = []
    for name in ("load", "aload", "clear"):
        monkeypatch.setattr(engine, name, inspect.unwrap(getattr(engine, name)))
    sessions.patch_engine(Mock(on_cleared=lambda session: calls.append("cleared")))
    for flush in (lambda session: session.flush(), lambda session: async_to_sync(session.aflush)()):
        calls.clear()
        flush(engine())
        assert calls == ["cleared"]
