"""``request.user`` and ``request.handoff`` are the request's own, wherever and whenever they are first read."""

import asyncio
import copy
import dataclasses
import pickle
import threading

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.contrib.auth.models import User
from django.contrib.sessions.backends.db import SessionStore
from django.core.exceptions import SynchronousOnlyOperation
from django.db import connections, transaction
from django.http import HttpResponse, JsonResponse, StreamingHttpResponse
from django.test import AsyncClient
from django.urls import path
from django.utils.decorators import async_only_middleware
from rest_framework.views import APIView

from handoff_rp import testing
from handoff_rp.authentication import AccessTokenAuthentication
from handoff_rp.internal.host import event_loop
from handoff_rp.models import HandoffSession
from tests.site import urls
from tests.support.apps import local_browser
from tests.support.clients import Https
from tests.support.database import elsewhere


def describe(request):
    return f"{request.user.is_authenticated} {request.user.has_perm('auth.view_group')} {request.handoff.sub}"


def after_another_request(request):
    Https().get("/plain/")
    return HttpResponse(describe(request))


def after_another_session(request):
    request.session.keys()
    SessionStore(request.headers["X-Session"]).load()
    return HttpResponse(describe(request))


def flushes(request):
    before = describe(request)
    request.session.flush()
    return JsonResponse([before, describe(request)], safe=False)


def inside_another_request(request):
    """The second request's view reads the first one's user."""
    Https().get("/foreign/", **{"test.request": request})
    return HttpResponse(describe(request))


async def async_streamed(request):
    async def body():
        user = await request.auser()
        yield f"{user.is_authenticated} {await user.ahas_perm('auth.view_group')} {request.handoff.sub}"

    return StreamingHttpResponse(body())


async def async_plain(request):
    return HttpResponse("plain")


async def async_handoff(request):
    return HttpResponse(str(request.handoff.sub) if "skip" not in request.GET else "")


async def async_user(request):
    return HttpResponse(str(request.user.is_authenticated))


async def async_busy(request):
    def notify():  # as a save() that calls the channel layer does
        is_busy.set()
        async_to_sync(asyncio.sleep)(0)

    is_busy = threading.Event()
    notified = asyncio.ensure_future(sync_to_async(notify)())
    await asyncio.sleep(0)
    is_busy.wait(10)
    sub = request.handoff.sub
    await notified
    return HttpResponse(sub)


class ByToken(APIView):
    authentication_classes = [AccessTokenAuthentication]

    def get(self, request):
        request.session.get("language")
        return HttpResponse(request.handoff.sub)


@async_only_middleware
def reads_handoff(get_response):
    async def middleware(request):
        request.tenant = request.handoff.tenant_id
        return await get_response(request)

    return middleware


def copies(request):
    assert request.handoff
    pickled = pickle.dumps(request.session)
    assert b"handoff_rp" not in pickled.replace(b"handoff_rp.backends.HandoffBackend", b"")
    for session in (pickle.loads(pickled), copy.deepcopy(request.session)):
        assert dict(session.items()) == dict(request.session.items())
        session.clear()
    assert request.handoff and request.user.has_perm("auth.view_group")
    members = dataclasses.asdict(request.handoff)
    assert dataclasses.replace(request.handoff, name="x").name == "x"
    assert pickle.loads(pickle.dumps(request.handoff)) == request.handoff
    return JsonResponse({name: members[name] for name in ("provider", "subject")})


urlpatterns = [
    path("view/", lambda request: HttpResponse(describe(request))),
    path("streamed/", lambda request: StreamingHttpResponse(describe(request) for _ in range(1))),
    path("thread/", lambda request: HttpResponse(elsewhere(lambda: describe(request)).result())),
    path("after-another-request/", after_another_request),
    path("after-another-session/", after_another_session),
    path("inside-another-request/", inside_another_request),
    path("foreign/", lambda request: HttpResponse(describe(request.META["test.request"]))),
    path("async-streamed/", async_streamed),
    path("async-plain/", async_plain),
    path("async-handoff/", async_handoff),
    path("async-user/", async_user),
    path("async-busy/", async_busy),
    path("by-token/", ByToken.as_view()),
    path("flushes/", flushes),
    path("copies/", copies),
    *urls.urlpatterns,
]


@pytest.fixture(autouse=True)
def _site(settings, configure):
    settings.ROOT_URLCONF = __name__
    configure(DJANGO_PERMS={"reports:read": ["auth.view_group"]})


def under_asgi(browser, url):
    client = AsyncClient()
    client.cookies = browser.cookies

    async def get():
        response = await client.get(url)
        if response.streaming:
            response.body = b"".join([part async for part in response.streaming_content])
        return response

    return async_to_sync(get)()


SERVERS = pytest.mark.parametrize("get", [lambda browser, url: browser.get(url), under_asgi], ids=["wsgi", "asgi"])
PLACES = ["view", "streamed", "thread", "after-another-request", "after-another-session", "inside-another-request"]


@pytest.mark.parametrize("with_hosts", [False, True], ids=["one host", "ORIGIN_RESOLVER"])
@pytest.mark.parametrize("place", PLACES)
def test_the_user_is_the_same_as_in_the_view(acme, configure, place, with_hosts):
    if with_hosts:
        configure(ORIGIN_RESOLVER=f"{__name__}.main_host")
    other_session = acme.sign_in({"perms": []}).cookies["sessionid"].value
    response = acme.sign_in().get(f"/{place}/", headers={"X-Session": other_session})
    assert response.getvalue() == b"True True acme:alice"


def main_host(handoff):
    return None


def test_so_it_is_in_an_async_streamed_body(acme):
    assert under_asgi(acme.sign_in(), "/async-streamed/").body == b"True True acme:alice"


def streams_early(get_response):
    return lambda request: StreamingHttpResponse(str(request.user.has_perm("auth.view_group")) for _ in range(1))


def test_so_it_is_in_a_body_that_an_earlier_middleware_streams(acme, settings):
    cookies = acme.sign_in().cookies
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], f"{__name__}.streams_early", settings.MIDDLEWARE[-1]]
    browser = Https()
    browser.cookies = cookies
    assert browser.get("/plain/").getvalue() == b"True"


def test_a_page_whose_session_is_first_read_in_a_thread_is_private(acme):
    assert acme.sign_in().get("/thread/")["Cache-Control"] == "private"


@SERVERS
@pytest.mark.parametrize("who", ["password", "handoff"])
def test_an_async_view_that_reads_nothing_gets_no_query_and_no_header(acme, get, who, django_assert_num_queries):
    browser = acme.sign_in() if who == "handoff" else local_browser("own")
    get(browser, "/async-handoff/")
    with django_assert_num_queries(0):
        response = get(browser, "/async-plain/")
    assert not {"Vary", "Cache-Control"} & set(response.headers)


@SERVERS
def test_the_handoff_needs_no_await_and_blocks_the_loop_only_the_first_time(acme, get, monkeypatch):
    waits, wait = [], event_loop.run_in_request_thread
    monkeypatch.setattr(event_loop, "run_in_request_thread", lambda function: waits.append(1) or wait(function))
    handed, own = acme.sign_in(), local_browser("own")
    for _ in range(2):
        response = get(handed, "/async-handoff/")
        assert (response.text, response["Vary"], response["Cache-Control"]) == ("acme:alice", "Cookie", "private")
        assert get(own, "/async-handoff/").text == "None"
    assert len(waits) == 1
    assert not {"Vary", "Cache-Control"} & set(get(handed, "/async-handoff/?skip").headers)


@SERVERS
@pytest.mark.parametrize("engine", ["db", "cache"])
def test_it_works_inside_the_transaction_of_a_sites_own_test(db, settings, get, engine):
    settings.SESSION_ENGINE = f"django.contrib.sessions.backends.{engine}"
    browser = Https()
    testing.sign_in(browser)
    assert get(browser, "/async-handoff/").text == "test:tester"


@SERVERS
def test_only_a_handoffs_user_can_be_read_without_await(acme, get):
    assert get(acme.sign_in(), "/async-user/").text == "True"
    with pytest.raises(SynchronousOnlyOperation):
        get(local_browser("own"), "/async-user/")


@SERVERS
def test_a_new_password_signs_out_of_an_async_view_too(acme, get):
    browser = acme.sign_in()
    User.objects.update(password="another")
    assert get(browser, "/async-handoff/").text == "None"


def test_the_session_and_the_handoff_can_be_copied(acme):
    assert acme.sign_in().get("/copies/").json() == {"provider": "acme", "subject": "alice"}


def test_a_view_whose_thread_waits_for_the_event_loop_still_gets_its_handoff(acme):
    assert under_asgi(acme.sign_in(), "/async-busy/").text == "acme:alice"


def test_an_async_middleware_blocks_the_loop_only_the_first_time(acme, settings, monkeypatch):
    browser = acme.sign_in()
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.reads_handoff"]
    waits, wait = [], event_loop.run_in_request_thread
    monkeypatch.setattr(event_loop, "run_in_request_thread", lambda function: waits.append(1) or wait(function))
    assert [under_asgi(browser, "/plain/").asgi_request.tenant for _ in range(3)] == ["acme"] * 3
    assert len(waits) == 1


def test_a_site_that_allows_queries_in_the_loop_keeps_its_connection(site, monkeypatch):
    monkeypatch.setenv("DJANGO_ALLOW_ASYNC_UNSAFE", "true")

    async def a_test_case():
        try:
            with transaction.atomic():
                client = Https()
                client.force_login(User.objects.create_user("ada"))
                return client.get("/view/").text
        finally:
            connections.close_all()

    assert asyncio.run(a_test_case()) == "True False None"


def test_an_ended_session_leaves_a_tokens_handoff_alone(acme):
    browser = acme.sign_in()
    HandoffSession.objects.update(expires_at=1)
    assert browser.get("/by-token/", headers={"Authorization": f"Bearer {acme.token()}"}).text == "acme:alice"


def test_a_flush_takes_the_handoff_from_the_request_and_its_permissions_from_the_user(acme):
    assert acme.sign_in().get("/flushes/").json() == ["True True acme:alice", "True False None"]
