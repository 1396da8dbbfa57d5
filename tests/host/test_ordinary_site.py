"""A site's own visitors cannot tell whether the app is installed."""

import json
import os
import subprocess
import sys

import pytest

from tests.support.servers import ROOT


def start(folder, *arguments):
    environment = {name: value for name, value in os.environ.items() if name != "DJANGO_SETTINGS_MODULE"}
    environment["PYTHONHASHSEED"] = "0"  # DRF lists the methods in Allow in the order of a set
    command = [sys.executable, "-m", "tests.site.ordinary", str(folder), *arguments]
    return subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def seen_by(process):
    printed, errors = process.communicate()
    assert process.returncode == 0, errors.decode()
    return json.loads(printed)


@pytest.mark.parametrize(("server", "engine"), [("wsgi", "db"), ("asgi", "db"), ("asgi", "cached_db")])
def test_the_same_statuses_headers_cookies_bodies_and_queries(tmp_path, server, engine):
    without, with_app = map(seen_by, [start(tmp_path, which, server, engine) for which in ("without", "with")])
    assert {each["status"] for each in without.values()} == {200, 301, 302, 304, 404, 500}
    assert without["signed in: async-user/"]["body"] == "ada"
    assert without["signed out: async-user/"]["body"] == "AnonymousUser"
    for label, table in (("login", "handoff_rp_userorigin"), ("logout", "handoff_rp_storeentry")):
        [our_query] = [sql for sql in with_app[label]["queries"] if "handoff_rp" in sql]
        assert table in our_query
        with_app[label]["queries"].remove(our_query)
    assert list(with_app) == list(without)
    for label in without:
        assert with_app[label] == without[label], label
