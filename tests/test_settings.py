import os
import subprocess
import sys

import pytest
from django.core import checks
from django.core.exceptions import ImproperlyConfigured, ValidationError
from django.db import OperationalError, connection
from django.urls import include, path

from handoff_rp import providers
from handoff_rp.conf import config
from tests.support.clients import Backend
from tests.support.servers import ROOT

REDIS = {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": "redis://127.0.0.1"}
DJANGOS_OWN = REDIS | {"BACKEND": "django.core.cache.backends.redis.RedisCache"}
LOCAL = {"BACKEND": "django.core.cache.backends.locmem.LocMemCache"}
urlpatterns = [path("prefix/", include("handoff_rp.urls"))]


def found(databases=()):
    messages = checks.run_checks(tags=["handoff_rp"], include_deployment_checks=True, databases=databases)
    assert all(message.hint for message in messages)
    return [message.id.removeprefix("handoff_rp.") for message in messages]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"CODE_TL": 1}, "Did you mean 'CODE_TTL'"),
        *(
            ({"ISSUER": url}, "ISSUER")
            for url in (None, "rp.example", "http://rp.example", "http://localhost", "https://a/?b")
        ),
        *(({"ISSUER": url}, "must be a URL") for url in ("https://name@rp.example", "https://rp.example#top")),
        ({"ISSUER": "http://rp.example", "ALLOW_INSECURE_LOOPBACK": True}, "https"),
        ({"SITE_URL": "https://rp.example/app"}, "no path"),
        *(({"CODE_TTL": value}, "1 to 120") for value in (121, 0, "60", True)),
        *(({"AUDIENCES": value}, "list of strings") for value in ("a", [], [1], ["a", ""])),
        ({"CACHE": "missing"}, "alias"),
        ({"CACHE": "default"}, "django_redis"),
        ({"SIGNING_ALG": "HS256"}, "ES256"),
        ({"RATES": {"redeem": "10/H"}}, "120/m"),
        ({"RATES": {"redem": "1/m"}}, "Did you mean 'redeem'"),
        ({"RATES": None}, "dict"),
        ({"ALLOW_CLIENT_SECRETS": "False"}, "True or False"),
        ({"PROFILE": "fapi"}, "default, igov"),
        ({"CLIENT_CERT_HEADER": "a b"}, "header's name"),
        *(
            ({"SCOPES": each}, "SCOPES")
            for each in ([], {"a b": {}}, {"a": ""}, {"a": {"max_age": "1"}}, {"a": {"acr": ['"']}})
        ),
        ({"SCOPES": {"a": {"registerable": True}}}, "Did you mean 'registrable'"),
        ({"SCOPES": {"handoff": {"registrable": True}}}, "nothing else"),
        ({"POLICY": print}, "dotted path"),
    ],
)
def test_a_bad_setting_names_the_key_and_the_fix(configure, keys, message):
    configure(**keys)
    with pytest.raises(ImproperlyConfigured, match=message):
        config()
    assert found() == ["E001"]


@pytest.mark.spec("handoff", "4.1/ttl")
def test_a_long_code_ttl_stops_a_server_from_starting():
    program = "import django, tests.settings as s; s.HANDOFF_RP['CODE_TTL'] = 121; django.setup()"
    environment = os.environ | {"DJANGO_SETTINGS_MODULE": "tests.settings"}
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert "HANDOFF_RP['CODE_TTL'] must be" in done.stderr


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ({}, {}, []),
        ({}, {"MIDDLEWARE": []}, ["E002"]),
        (
            {},
            {
                "MIDDLEWARE": [
                    "handoff_rp.middleware.HandoffMiddleware",
                    "django.contrib.auth.middleware.AuthenticationMiddleware",
                ]
            },
            ["E003"],
        ),
        ({}, {"AUTHENTICATION_BACKENDS": []}, ["E004"]),
        ({"POLICY": "no.such", "USER_RESOLVER": "os.sep"}, {}, ["E005", "E005"]),
        (
            {"CACHE": None},
            {"CACHES": {"default": {"BACKEND": "django.core.cache.backends.dummy.DummyCache"}}},
            ["E006"],
        ),
        ({}, {"ROOT_URLCONF": "tests.site.api"}, ["E007"]),
        ({}, {"SESSION_COOKIE_DOMAIN": ".rp.example"}, ["W001"]),
        ({}, {"SESSION_ENGINE": "django.contrib.sessions.backends.signed_cookies"}, ["W002"]),
        ({}, {"ROOT_URLCONF": __name__}, ["W003"]),
        ({"ALLOW_INSECURE_LOOPBACK": True, "ALLOW_CLIENT_SECRETS": True}, {}, ["W004", "W005"]),
        ({"CACHE": None}, {}, ["W006"]),
        ({"CLIENT_CERT_HEADER": "X-Client-Cert"}, {}, ["W015", "W018"]),
        ({"CACHE": "slow"}, {"CACHES": {"default": LOCAL, "slow": REDIS}}, ["W007"]),
        ({}, {"SECURE_PROXY_SSL_HEADER": ("HTTP_X_FORWARDED_PROTO", "https")}, ["W008"]),
        ({"TOKEN_TTL": 60, "CLOCK_SKEW": 0}, {}, ["W009", "W010"]),
        (
            {},
            {"SESSION_ENGINE": "django.contrib.sessions.backends.cached_db", "SESSION_CACHE_ALIAS": "redis"},
            ["W011"],
        ),
    ],
)
def test_each_check(settings, configure, ours, theirs, expected):
    for name, value in theirs.items():
        setattr(settings, name, value)
    configure(**{"CACHE": "redis", "HANDOFF_ONLY": False} | ours)
    assert sorted(found()) == expected
    configure(CACHE=None)


def test_handoff_only_is_asked_for_until_it_is_set_either_way(configure):
    assert "W017" in found()
    for choice in (True, False):
        configure(HANDOFF_ONLY=choice)
        assert "W017" not in found()


def test_stored_trust_is_checked_when_a_database_is_named(site):
    Backend().register(audience="account", client={"jwks": {"keys": []}})
    assert set(found(databases=["default"])) - set(found()) == {"W013", "W014"}


def test_timeouts_are_asked_for_as_djangos_own_backend_spells_them(settings, configure):
    def hints(**options):
        settings.CACHES = settings.CACHES | {"own": DJANGOS_OWN | {"OPTIONS": options}}
        configure(CACHE="own")
        messages = checks.run_checks(tags=["handoff_rp"], include_deployment_checks=True, databases=[])
        return [message.hint for message in messages if message.id == "handoff_rp.W007"]

    [hint] = hints(socket_timeout=1)
    assert "socket_timeout and socket_connect_timeout" in hint
    assert hints(socket_timeout=1, socket_connect_timeout=1) == []


@pytest.mark.parametrize(
    ("members", "message"), [({"OPTIONS": {"SOCKET_TIMEOUT": 1}}, "lower case"), ({"LOCATION": ""}, "no LOCATION")]
)
def test_djangos_own_backend_is_refused_at_start_up_if_it_could_not_connect(settings, configure, members, message):
    settings.CACHES = settings.CACHES | {"own": DJANGOS_OWN | members}
    configure(CACHE="own")
    with pytest.raises(ImproperlyConfigured, match=message):
        config()


def test_a_sharded_cache_is_refused_at_start_up(settings, configure):
    """django-redis gives no raw client for it."""
    options = {"CLIENT_CLASS": "django_redis.client.ShardClient"}
    shards = {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": ["unix:///nonexistent"], "OPTIONS": options}
    settings.CACHES = settings.CACHES | {"shards": shards}
    configure(CACHE="shards")
    with pytest.raises(ImproperlyConfigured, match="CACHE"):
        config()


def test_the_issuer_is_required(settings):
    settings.HANDOFF_RP = {}
    with pytest.raises(ImproperlyConfigured, match=r"\['ISSUER'\] is required"):
        config()


@pytest.mark.parametrize(
    ("alias", "cache", "message"), [("", REDIS, "an alias in CACHES"), ("bare", {}, "a cache whose BACKEND is")]
)
def test_a_cache_with_no_name_or_no_backend_is_refused_at_start_up(settings, configure, alias, cache, message):
    settings.CACHES = settings.CACHES | {alias: cache}
    configure(CACHE=alias)
    with pytest.raises(ImproperlyConfigured, match=message):
        config()


def test_insecure_loopback_allows_plain_http_to_no_other_host(site, settings, configure):
    def document(host):
        return {"providers": [Backend().entry(jwks=None, jwks_uri=f"http://{host}/keys")]}

    settings.DEBUG = True
    configure(ALLOW_INSECURE_LOOPBACK=True)
    assert "acme" in providers.apply(document("localhost"), dry_run=True)[0]
    with pytest.raises(ValidationError, match=r"jwks_uri.*https"):
        providers.apply(document("idp.acme.example"), dry_run=True)


def test_the_igov_profile_asks_for_the_authorize_app(settings, configure):
    configure(PROFILE="igov")
    assert "W016" not in found()
    settings.INSTALLED_APPS = [name for name in settings.INSTALLED_APPS if not name.startswith("handoff_rp.contrib")]
    assert "W016" in found()


def test_the_checks_let_migrate_run_before_our_tables_exist(site):
    def no_tables(execute, sql, *arguments):
        raise OperationalError("no such table")

    with connection.execute_wrapper(no_tables):
        assert found(databases=["default"]) == found()


def test_a_project_with_no_urlconf_is_not_told_that_the_routes_are_missing(settings):
    settings.ROOT_URLCONF = None
    assert "E007" not in found()


@pytest.mark.parametrize("key", ["ISSUER", "SITE_URL"])
def test_plain_http_on_loopback_must_be_asked_for(configure, key):
    configure(**{key: "http://localhost:8000"})
    with pytest.raises(ImproperlyConfigured, match=rf"\['{key}'\] must start with https://"):
        config()
    configure(ALLOW_INSECURE_LOOPBACK=True)
    assert config().site_url == "http://localhost:8000"
