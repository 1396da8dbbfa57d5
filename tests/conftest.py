import gc
import os

import pytest
from django.contrib.contenttypes.management import create_contenttypes
from django.db import connection
from django.db.models.signals import post_migrate
from hypothesis import HealthCheck
from hypothesis import settings as hypothesis_settings

from tests.support.fixtures import _fresh_worker, acme, browser, clock, configure, each_store, globex, site  # noqa: F401

hypothesis_settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
hypothesis_settings.load_profile("seeded")

# The suite starts Python some hundreds of times, and each would compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# At its default, the collector takes an eighth of the in-process tests' time.
gc.set_threshold(50_000)

# Files start in this order, and the rest after them, so that no worker ends the run alone on a long one.
LONGEST_FIRST = (
    "tests/live/test_install.py",
    "tests/live/test_workers.py",
    "tests/live/test_production.py",
    "tests/live/test_demo.py",
    "tests/live/",
    "tests/model/",
    "tests/test_properties.py",
)


@pytest.fixture(scope="session")
def django_db_setup(django_db_setup):
    """Django makes every permission anew after each test, which took most of the suite's time."""
    post_migrate.disconnect(dispatch_uid="django.contrib.auth.management.create_permissions")
    post_migrate.disconnect(create_contenttypes)
    if connection.vendor == "postgresql":
        type(connection.ops).sql_flush = delete_every_row


def delete_every_row(operations, style, tables, **options):
    """Return the SQL that empties the tables after a test. For a few rows, it is much quicker than TRUNCATE."""
    return [f"DELETE FROM {operations.quote_name(table)}" for table in tables]


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="Fail a test that would be skipped.")


def pytest_configure(config):
    config.option.loadscopereorder = False  # or xdist starts with the files that have the most tests


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """More than the cores, as live tests often wait. Past eight, the longest file sets the time."""
    if "PYTEST_XDIST_AUTO_NUM_WORKERS" in os.environ:
        return None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(2 * cores, 8)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        items.sort(key=lambda item: [not item.nodeid.startswith(path) for path in LONGEST_FIRST])


def pytest_collection_finish():
    gc.freeze()  # what is loaded by now stays to the end


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"skipped under --no-skips: {report.longrepr}"
    return report
