"""Django's page cache keeps nothing that rests on a handoff, and still keeps the rest."""

import pickle

import pytest
from asgiref.sync import async_to_sync
from django.test import AsyncClient

from tests.site.cached import INSIDE, answer
from tests.support.apps import local_browser
from tests.support.clients import Browser, Https
from tests.support.frames import FRAME, PORTAL, embed
from tests.support.users import handed_in

READERS = ["handoff", "user", "session", "template", "guarded", "public", "api"]
PAGES = [f"/{cache}/{name}" for cache in ("site-wide", "cache-page") for name in READERS]
PAGES += ["/site-wide/async", *(f"/inside/{name}" for name in INSIDE)]
CACHE = "django.middleware.cache.{}CacheMiddleware".format


@pytest.fixture
def at(settings, acme):
    """Returns the path, having put the site-wide cache in place if the page has none of its own."""
    settings.ROOT_URLCONF = "tests.site.cached"
    acme.register(frame_ancestors=[PORTAL])

    def prepare(path):
        if not path.startswith(("/cache-page", "/inside")):
            settings.MIDDLEWARE = [CACHE("Update"), *settings.MIDDLEWARE, CACHE("FetchFrom")]
        return path

    return prepare


def is_cached(get):
    first, second = get(), get()
    assert first.status_code == second.status_code == 200
    is_private = [each.get("Cache-Control", "").count("private") for each in (first, second)]
    assert is_private == [first.content != second.content] * 2
    assert not (is_private[0] and "public" in first["Cache-Control"])
    return first.content == second.content


@pytest.mark.parametrize("circumstance", ["usual", "in a frame", "after a middleware has read the user"])
@pytest.mark.parametrize("path", PAGES)
def test_a_page_that_reads_the_session_is_private(acme, at, settings, path, circumstance):
    if circumstance.startswith("after"):
        settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], "tests.site.saas.looks_early", settings.MIDDLEWARE[-1]]
    at(path)
    browser = Browser(**FRAME if circumstance == "in a frame" else {})
    embed(acme, browser)
    assert not is_cached(lambda: browser.get(path))


def greets_early(get_response):
    return lambda request: answer(request.user.pk) if request.path.endswith("nothing") else get_response(request)


def greets_late(get_response):
    def middleware(request):
        response = get_response(request)
        return answer(request.user.pk) if request.path.endswith("nothing") else response

    return middleware


def adds_greeting(get_response):
    def middleware(request):
        response = get_response(request)
        if request.path.endswith("nothing"):
            response.content += str(request.user.pk).encode()
        return response

    return middleware


@pytest.mark.parametrize("name", ["greets_early", "greets_late", "adds_greeting"])
def test_so_is_what_a_middleware_before_ours_makes_of_the_user(acme, at, settings, name):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], f"{__name__}.{name}", settings.MIDDLEWARE[-1]]
    path, browser = at("/site-wide/nothing"), acme.sign_in()
    assert not is_cached(lambda: browser.get(path))


def test_a_denied_person_no_longer_gets_their_page(acme, at):
    path, browser = at("/site-wide/guarded"), acme.sign_in()
    assert browser.get(path).status_code == 200
    acme.register(denied_subjects=["alice"])
    assert browser.get(path).status_code == 302


@pytest.mark.parametrize("path", ["/site-wide/api", "/cache-page/api", "/inside/api", "/inside/api-plain"])
def test_a_tokens_answer_goes_to_nobody_else_and_stops_with_the_token(acme, at, path):
    at(path)
    token = acme.token()
    headers = {"Authorization": f"Bearer {token}"}
    assert not is_cached(lambda: Https().get(path, headers=headers))
    assert Https().get(path).status_code == 401
    acme.http.form("/oauth2/revoke", acme.credentials() | {"token": token})
    assert Https().get(path, headers=headers).status_code == 401


@pytest.mark.parametrize("path", ["/site-wide/handoff", "/inside/api-of-drf-alone"])
def test_under_asgi_too(acme, at, path):
    at(path)
    client = AsyncClient()
    client.cookies = acme.sign_in().cookies
    assert not is_cached(lambda: async_to_sync(client.get)(path))


@pytest.mark.parametrize("cache", ["site-wide", "cache-page"])
def test_another_login_of_a_partners_user_and_a_session_opened_by_its_key(acme, at, cache):
    at(f"/{cache}")
    handed_in(acme)
    by_password, key = local_browser("alice"), acme.sign_in({"sub": "bob"}).cookies["sessionid"].value
    assert not is_cached(lambda: by_password.get(f"/{cache}/user"))
    assert not is_cached(lambda: Https().get(f"/{cache}/other-session", headers={"X-Session": key}))


@pytest.mark.parametrize("cache", ["site-wide", "cache-page"])
def test_everything_else_is_still_cached(acme, at, cache):
    at(f"/{cache}")
    own, handed, framed = local_browser("own"), acme.sign_in(), Browser(**FRAME)
    embed(acme, framed)
    assert is_cached(lambda: own.get(f"/{cache}/handoff?own"))
    assert is_cached(lambda: Https().get(f"/{cache}/handoff?anonymous"))
    assert is_cached(lambda: handed.get(f"/{cache}/nothing?handed"))
    assert is_cached(lambda: framed.get(f"/{cache}/nothing?framed"))
    page = framed.get(f"/{cache}/nothing?again")
    assert ("Cookie" in page["Vary"], PORTAL in page["Content-Security-Policy"]) == (True, True)


@pytest.mark.parametrize("path", ["/plain/", "/note/?text=a", "/login/", "/session/handoff"])
def test_a_pickled_response_names_no_module_of_ours(acme, at, settings, path):
    settings.ROOT_URLCONF = "tests.site.urls"
    browser = Browser(**FRAME)
    embed(acme, browser)
    response = browser.get(path)
    for added_by_the_test_client in ("client", "request", "templates", "context", "json", "resolver_match"):
        vars(response).pop(added_by_the_test_client, None)
    del response.wsgi_request
    pickled = pickle.dumps(response)
    assert b"handoff_rp" not in pickled.replace(response.content, b"")
    restored = pickle.loads(pickled)
    assert (dict(restored.headers), restored.cookies) == (dict(response.headers), response.cookies)


def test_nor_does_it_keep_our_own_answers(acme, at):
    path, browser = at("/session/info"), acme.sign_in()
    for ours in (browser.get(path), Https().get("/session/handoff?code=a")):
        assert ours.wsgi_request._cache_update_cache is False  # Django 5.2.1 ignores no-store
    acme.register(denied_subjects=["alice"])
    assert browser.get(path).status_code == 401
