"""One suite for every store."""

import secrets
import time
from unittest.mock import Mock

import pytest
import redis
from django.core.cache import caches
from django.db import connection

from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal.store import rates, redis_clients, store
from tests.support.answers import refused, told_nothing
from tests.support.clients import Backend, Browser
from tests.support.database import race
from tests.support.idp_messages import logout
from tests.support.infrastructure import Redis
from tests.support.servers import free_port
from tests.support.services import REDIS_URL, require_redis

pytestmark = pytest.mark.usefixtures("site")
DJANGO_REDIS, DJANGOS_OWN = "django_redis.cache.RedisCache", "django.core.cache.backends.redis.RedisCache"


@pytest.fixture
def use_redis(settings, configure):
    """Keep the store in a cache with these settings, under a prefix of its own."""
    require_redis()
    prefix = f"handoff-test-{secrets.token_hex(4)}"

    def use(backend, **more):
        cache = {"BACKEND": backend, "LOCATION": REDIS_URL, "KEY_PREFIX": prefix}
        settings.CACHES = settings.CACHES | {"chosen": cache | more}
        configure(CACHE="chosen")
        return prefix

    yield use
    with redis.Redis.from_url(REDIS_URL) as client:
        if keys := client.keys(f"{prefix}:*"):
            client.delete(*keys)


@pytest.fixture(params=[None, DJANGO_REDIS, DJANGOS_OWN], ids=["database", "django-redis", "django"])
def each_store(request, configure):
    if request.param:
        request.getfixturevalue("use_redis")(request.param)
    else:
        configure(CACHE=None)


def test_a_value_is_taken_once(each_store):
    store().put("a", "é😀", 60)
    assert [store().peek(key) for key in "ab"] == ["é😀", None]
    assert [store().take(key) for key in ("b", "a", "a")] == [None, "é😀", None]


def test_values_and_marks_expire_and_a_mark_lasts_at_least_a_second(each_store):
    store().put("value", "x", 0.5)
    assert [store().remember_once("mark", -5) for _ in "12"] == [True, False]
    time.sleep(1.05)
    assert store().take("value") is None
    assert [store().remember_once("mark", 60) for _ in "12"] == [True, False]


@pytest.mark.spec("handoff", "4.1/single-use")
def test_a_race_has_one_winner(each_store):
    for _ in range(5):
        key = secrets.token_hex(32)
        store().put(key, "x", 60)
        assert race(lambda key=key: store().take(key)).count("x") == 1
        assert race(lambda key=key: store().remember_once(key, 60)).count(True) == 1


def test_racing_requests_are_each_counted_once(each_store):
    def admitted():
        try:
            rates.limit("test", "racer", "5/1000d")
        except Refusal as refusal:
            return refusal.status
        return 200

    assert sorted(race(admitted)) == [200] * 5 + [429] * 3


@pytest.mark.parametrize("backend", [DJANGO_REDIS, DJANGOS_OWN])
@pytest.mark.parametrize("join", [list, ",".join])
def test_reads_and_writes_go_to_the_primary_under_the_caches_prefix(use_redis, backend, join):
    prefix = use_redis(backend, LOCATION=join([REDIS_URL, f"redis://127.0.0.1:{free_port()}"]), VERSION=3)
    store().put("a", "value", 60)
    store().set_field("b", "name", 1.5, 60)
    assert [store().peek("a"), store().fields("b", ["name", "other"])] == ["value", [b"1.5", None]]
    with redis.Redis.from_url(REDIS_URL) as client:
        assert client.get(f"{prefix}:3:handoff:a") == b"value"


@pytest.mark.parametrize("pool_class", ["redis.BlockingConnectionPool", redis.BlockingConnectionPool])
def test_the_options_of_djangos_backend_apply_to_one_pool_for_all_threads(use_redis, pool_class):
    options = {"pool_class": pool_class, "parser_class": "redis.connection.DefaultParser", "socket_timeout": 7}
    use_redis(DJANGOS_OWN, OPTIONS=options | {"serializer": "django.core.cache.backends.redis.RedisSerializer"})
    assert store().remember_once("mark", 60)
    [pool] = set(race(lambda: redis_clients.primary("chosen").connection_pool))
    assert (type(pool), pool.connection_kwargs["socket_timeout"]) == (redis.BlockingConnectionPool, 7)


@pytest.mark.parametrize("backend", [DJANGO_REDIS, DJANGOS_OWN])
def test_a_redis_counter_lasts_from_its_first_count(use_redis, backend):
    use_redis(backend)
    assert [store().increment("count", ttl) for ttl in (1, 60)] == [1, 2]
    time.sleep(1.05)
    assert store().increment("count", 1) == 1


def test_nothing_live_is_evicted(each_store):
    assert all(store().remember_once(str(number), 60) for number in range(400))
    assert not store().remember_once("0", 60)


@pytest.mark.parametrize(
    ("backend", "options"), [(DJANGO_REDIS, {}), (DJANGO_REDIS, {"IGNORE_EXCEPTIONS": True}), (DJANGOS_OWN, {})]
)
def test_a_redis_outage_is_a_503_and_live_sessions_go_on(acme, browser, settings, configure, backend, options):
    session, token, code = acme.sign_in(), acme.token(), acme.code()
    down = {"BACKEND": backend, "LOCATION": f"redis://127.0.0.1:{free_port()}", "OPTIONS": options}
    settings.CACHES = settings.CACHES | {"down": down}
    settings.RATELIMIT_FAIL_OPEN = True
    configure(CACHE="down")
    for response in (acme.exchange(), acme.bearer("/session/code", token), browser.redeem(code)):
        told_nothing(response, "temporarily_unavailable", 503)
        assert response["Retry-After"]
    assert browser.get("/session/handoff?code=" + code).status_code == 200
    assert session.get("/any/").status_code == 200
    session.get("/sign-out/")
    assert session.info() is None


def test_no_count_is_lost_or_given_twice(each_store):
    assert sorted(race(lambda: store().increment("counter", 60))) == list(range(1, 9))


def test_a_slow_taker_does_not_get_a_value_that_was_since_taken_and_replaced(configure):
    configure(CACHE=None)
    store().put("a", "old", 60)
    overtaken = []

    def overtake(execute, sql, *arguments):
        if sql.startswith("DELETE") and not overtaken:
            overtaken.append(True)
            store().put("a", store().take("a") + " and new", 60)
        return execute(sql, *arguments)

    with connection.execute_wrapper(overtake):
        assert store().take("a") is None
    assert store().take("a") == "old and new"


def test_a_peek_does_not_see_what_has_expired(site, configure, clock):
    configure(CACHE=None)  # Redis keeps its own time
    store().put("key", "value", 10)
    assert store().peek("key") == "value"
    clock.shift(11)
    assert store().peek("key") is None


def test_a_slow_taker_does_not_get_a_value_that_was_taken_and_put_back(site, configure):
    configure(CACHE=None)
    store().put("key", "first", 60)
    rivals = [lambda: store().put("key", store().take("key"), 30)]

    def overtaken(execute, sql, *arguments):
        if sql.startswith("DELETE") and rivals:
            rivals.pop()()
        return execute(sql, *arguments)

    with connection.execute_wrapper(overtaken):
        assert store().take("key") is None
    assert store().take("key") == "first"


def test_a_silent_limit_is_shared_by_the_workers_and_fails_closed(site, configure, monkeypatch):
    configure(CACHE=None)
    assert rates.allows("group", "who", "1/d")
    caches["default"].clear()
    assert not rates.allows("group", "who", "1/d")
    monkeypatch.setattr(rates, "store", Mock(side_effect=OSError))
    with pytest.raises(Unavailable):
        rates.allows("group", "who", "1/d")


def test_a_count_that_is_given_back_in_a_later_window_adds_no_allowance(site, each_store):
    rates.add("test", "address", "2/d", -3)
    assert [rates.allows("test", "address", "2/d") for _ in range(3)] == [True, True, False]


@pytest.mark.parametrize("backend", [DJANGO_REDIS, DJANGOS_OWN])
def test_our_keys_do_not_depend_on_the_request(use_redis, acme, browser, monkeypatch, backend):
    prefix = use_redis(backend, KEY_FUNCTION="django_tenants.cache.make_key", VERSION=3)
    monkeypatch.setattr(connection, "schema_name", "public", raising=False)
    code = acme.code()
    with redis.Redis.from_url(REDIS_URL) as client:
        assert client.keys(f"{prefix}:3:handoff:*")
    connection.schema_name = "acme"
    assert browser.redeem(code).status_code == 200


def test_without_redis_a_rate_is_one_allowance_for_all_hosts(settings, configure, monkeypatch):
    configure(CACHE=None)
    default = settings.CACHES["default"] | {"KEY_FUNCTION": "django_tenants.cache.make_key"}
    settings.CACHES = settings.CACHES | {"default": default}
    monkeypatch.setattr(connection, "schema_name", "public", raising=False)
    rates.limit("test", "caller", "1/1000d")
    connection.schema_name = "acme"
    with pytest.raises(Refusal, match="over the rate"):
        rates.limit("test", "caller", "1/1000d")


def test_a_code_of_another_site_that_shares_the_store_is_refused(acme, browser, configure):
    code = acme.code()
    configure(ISSUER="https://rp.example/production")
    told_nothing(browser.redeem(code), "invalid_code", 400)


@pytest.mark.parametrize("withheld", ["user default on nopass ~* +@all -@scripting", 'rename-command EVAL ""'])
def test_a_handoff_and_a_logout_need_no_scripts(settings, configure, withheld):
    with Redis(withheld) as server:
        own = {"BACKEND": DJANGO_REDIS, "LOCATION": f"redis://127.0.0.1:{server.port}/0"}
        settings.CACHES = settings.CACHES | {"own": own}
        configure(CACHE="own")
        acme = Backend().register(client={"rate": "3/1000d"})
        earlier, credentials = acme.subject_token(iat=int(time.time()) - 5), acme.credentials()
        code = acme.code(**credentials)
        assert [Browser().redeem(code).status_code for _ in "12"] == [200, 400]
        assert acme.exchange(**credentials).status_code == 401
        assert logout(acme, sub="alice").status_code == 200
        refused(acme.exchange(subject_token=earlier), "invalid_request", "logout")
        assert [acme.exchange({"sub": "bob"}).status_code for _ in "12"] == [200, 429]
        assert all(server.client.ttl(key) > 0 for key in server.client.scan_iter())
