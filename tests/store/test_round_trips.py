"""The time of a provider's latest logout comes back with the client's count, and spares an exchange a second trip."""

import time

import pytest
from django.core.cache import caches
from django_redis.cache import RedisCache

from handoff_rp.internal.store import redis_clients
from handoff_rp.internal.trust import registry
from tests.support.services import require_redis


@pytest.fixture
def commands(configure, monkeypatch):
    """Use Redis as the store, and list the name of each command that is sent to it."""
    require_redis()
    configure(CACHE="redis")
    names = []
    execute = redis_clients.execute_on_primary

    def recording(alias, *command):
        names.append(command[0])
        return execute(alias, *command)

    monkeypatch.setattr(redis_clients, "execute_on_primary", recording)
    monkeypatch.setattr(registry, "POLL", 3600)
    return names


@pytest.mark.parametrize("actor", ["nobody", "in the act claim", "in an actor token"])
def test_an_exchange_makes_one_round_trip(commands, acme, actor):
    acme.register(allow_delegation=True)
    claims = {"iat": int(time.time())}
    fields = {}
    if actor == "in the act claim":
        claims["act"] = {"sub": "bob"}
    if actor == "in an actor token":
        fields["actor_token"] = acme.subject_token(sub="bob", **claims)
        fields["actor_token_type"] = "urn:ietf:params:oauth:token-type:jwt"
    # The first exchange makes the provider's hash of logouts.
    assert acme.exchange(claims, **fields).status_code == 200
    commands.clear()
    assert acme.exchange(claims, **fields).status_code == 200
    assert commands == ["EVAL"]


def test_our_use_of_redis_gives_django_no_cache_to_close_after_each_request(acme, configure, settings):
    require_redis()
    settings.CACHES = dict(settings.CACHES)  # Django forgets the caches that it has opened
    configure(CACHE="redis")
    assert acme.sign_in().info()
    assert [cache for cache in caches.all(initialized_only=True) if isinstance(cache, RedisCache)] == []
