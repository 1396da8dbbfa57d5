"""The fixtures that every test has. The benchmark of unauthenticated requests uses them too."""

import time

import pytest
import time_machine
from django.contrib.contenttypes.models import ContentType
from django.core.cache import caches

from handoff_rp.internal.state import worker
from tests.support.clients import Backend, Browser
from tests.support.services import require_redis


@pytest.fixture(autouse=True)
def _fresh_worker(settings):
    """Each test begins as a new worker would, with nothing in its caches."""
    worker.reset()
    ContentType.objects.clear_cache()
    caches["default"].clear()
    yield
    if "redis" in settings.CACHES and settings.HANDOFF_RP.get("CACHE") == "redis":
        caches["redis"].delete_pattern("*", itersize=10_000)


@pytest.fixture
def configure(settings):
    """Change keys of HANDOFF_RP."""

    def change(**keys):
        settings.HANDOFF_RP = settings.HANDOFF_RP | keys

    return change


@pytest.fixture(params=["database", "redis"])
def each_store(request, configure):
    if request.param == "redis":
        require_redis()
    configure(CACHE="redis" if request.param == "redis" else None)
    return request.param


@pytest.fixture
def site(transactional_db):
    """Real commits, as in production: much of the product is about what survives a refusal."""


@pytest.fixture
def acme(site):
    return Backend("acme").register()


@pytest.fixture
def globex(site):
    return Backend("globex").register()


@pytest.fixture
def browser():
    return Browser()


@pytest.fixture
def clock():
    """``clock.shift(seconds)`` moves the wall clock, which keeps running."""
    with time_machine.travel(time.time()) as traveller:
        yield traveller
