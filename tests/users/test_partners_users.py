"""A user whom a handoff made has the site's other logins only while the partner could still hand them over."""

from contextlib import contextmanager
from urllib.parse import parse_qs, urlsplit

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth import alogin, get_user_model, user_logged_in
from django.contrib.auth.middleware import RemoteUserMiddleware
from django.contrib.sessions.backends import cache
from django.contrib.sessions.backends.db import SessionStore
from django.contrib.sessions.models import Session
from django.db import connection
from django.test import AsyncClient
from django.test.utils import CaptureQueriesContext

from handoff_rp.models import HandoffSession, Identity, Provider, UserOrigin
from handoff_rp.users import create_user
from tests.support.answers import bad_code, refused
from tests.support.apps import App, local_browser, returned
from tests.support.binding import LAUNCH, answer
from tests.support.clients import Browser
from tests.support.native import Native
from tests.support.partner import claims_of
from tests.support.users import MODEL_BACKEND, handed_in, log_in

User = get_user_model()


def by_save(handoff):
    return User.objects.create_user(handoff.subject, handoff.email)


def by_bulk_create(handoff):
    User.objects.bulk_create([User(username=handoff.subject, email=handoff.email)])
    return User.objects.get(username=handoff.subject)


def backdated(handoff):
    return User.objects.create(username=handoff.subject, date_joined="2020-01-01T00:00:00Z")


def renamed(handoff):
    user = create_user(handoff)
    user.username = handoff.subject
    user.save()
    return user


def matched(handoff):
    return User.objects.get_or_create(username=handoff.subject)[0]


def is_in(browser, path="/whoami/"):
    return browser.get(path).json()["user"] is not None


SHUT = {
    "denied": lambda acme, configure: acme.register(denied_subjects=["alice"]),
    "tenant denied": lambda acme, configure: acme.register(denied_tenants=["acme"]),
    "disabled": lambda acme, configure: acme.register(enabled=False),
    "deleted": lambda acme, configure: Provider.objects.get(slug="acme").delete(),
    "deleted in bulk, and added again": lambda acme, configure: (Provider.objects.all().delete(), acme.register()),
    "handoff only": lambda acme, configure: configure(HANDOFF_ONLY=True),
}


@pytest.mark.parametrize("way", SHUT)
def test_every_door_shuts(acme, configure, way, caplog):
    handed_in(acme)
    app, own_app, earlier = App().register(), Native().allow("password"), local_browser("alice")
    others = [local_browser("alice") for _ in range(2)]
    SHUT[way](acme, configure)

    assert earlier.submit(app.url(), decision="allow")["Location"].startswith("/login/")
    assert not any([is_in(others[0]), is_in(others[1], "/async/whoami/")])
    assert own_app.challenge(username="alice", password="pw").status_code == 400
    browser, response = log_in()
    assert (response.status_code, is_in(browser)) == (403, False)
    assert "login_refused" in caplog.text


def head_office(user):
    return "head-office", ["reports:read"]


@pytest.mark.parametrize("hook", [f"{__name__}.head_office", None])
def test_after_a_password_they_cannot_give_an_app_the_sites_own_tenant(acme, configure, hook):
    configure(LOCAL_GRANT=hook)
    handed_in(acme)
    by_password = local_browser("alice")
    for app in (App().register(), Native().allow("password")):
        assert returned(by_password.get(app.url()))["error"] == "access_denied"
        assert returned(by_password.submit(app.url(), decision="allow"))["error"] == "access_denied"
        assert claims_of(app.tokens(acme.sign_in())["access_token"])["tenant_id"] == "acme"


@contextmanager
def as_under_0_2_0():
    """That release let a partner's user give access as one of the site's own."""
    UserOrigin.objects.update(is_partners=False)
    yield
    UserOrigin.objects.update(is_partners=True)
    for row in Session.objects.all():
        session = SessionStore(row.pk)
        data = {name: value for name, value in row.get_decoded().items() if name != "_handoff_own_user"}
        Session.objects.filter(pk=row.pk).update(session_data=session.encode(data))


def test_such_a_grant_from_an_earlier_release_gives_nothing(acme, configure):
    configure(LOCAL_GRANT=f"{__name__}.head_office")
    handed_in(acme)
    with as_under_0_2_0():
        app, own_app, earlier = App().register(), Native().allow("password"), local_browser("alice")
        tokens, code, own_tokens = app.tokens(earlier), app.consent(earlier), own_app.tokens(earlier)
        from_app = own_app.sign_in(token=own_tokens["access_token"])
        given_there = app.tokens(from_app)

    assert app.call(tokens).status_code == app.call(given_there).status_code == 401
    refused(app.refresh(tokens), "invalid_grant", "partner")
    refused(app.redeem(code), "invalid_grant", "partner")
    assert own_app.bearer("/session/code", own_tokens["access_token"]).status_code == 401
    assert (is_in(from_app), is_in(earlier)) == (False, True)


def test_a_session_that_no_middleware_saw_begin_is_shut_too(acme):
    user, browser = handed_in(acme), Browser()
    acme.register(denied_subjects=["alice"])
    browser.force_login(user, MODEL_BACKEND)
    assert not is_in(browser)


class ByHeader(RemoteUserMiddleware):
    header = "HTTP_X_USER"

    async def __acall__(self, request):
        await alogin(request, await User.objects.aget(username=request.headers["X-User"]), MODEL_BACKEND)
        return await self.get_response(request)


@pytest.fixture
def early_login(settings):
    """It stands before ours, as the middleware for a sign-on proxy or for e-mail links usually does."""
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], f"{__name__}.ByHeader", settings.MIDDLEWARE[-1]]
    settings.AUTHENTICATION_BACKENDS = [
        *settings.AUTHENTICATION_BACKENDS,
        "django.contrib.auth.backends.RemoteUserBackend",
    ]


@pytest.mark.parametrize("get", [Browser().get, async_to_sync(AsyncClient().get)], ids=["WSGI", "ASGI"])
def test_a_login_by_a_middleware_before_ours_is_shut_too(acme, configure, early_login, get):
    handed_in(acme)
    User.objects.create_user("own")
    configure(HANDOFF_ONLY=True)
    assert [get("/whoami/", headers={"X-User": name}).status_code for name in ("alice", "own")] == [403, 200]


def test_a_login_by_a_middleware_before_ours_ends_the_handoff_session(acme, early_login):
    acme.sign_in().get("/whoami/", headers={"X-User": "own"})
    assert not HandoffSession.objects.live().exists()


@pytest.mark.parametrize("resolver", ["by_save", "by_bulk_create", "backdated", "renamed", "matched"])
def test_a_user_that_the_sites_resolver_made_is_the_partners(acme, configure, resolver):
    configure(USER_RESOLVER=f"{__name__}.{resolver}")
    handed_in(acme, email="alice@acme.example")
    Provider.objects.all().delete()
    assert log_in()[1].status_code == 403
    assert Native().allow("password").challenge(username="alice", password="pw").status_code == 400


def test_an_account_from_before_keeps_its_logins(acme, configure):
    configure(USER_RESOLVER=f"{__name__}.matched", HANDOFF_ONLY=True)
    earlier = local_browser("alice")
    acme.sign_in()
    Identity.objects.update(follows_provider=True)
    acme.register(denied_subjects=["alice"])
    assert is_in(earlier) and is_in(log_in()[0])
    Provider.objects.all().delete()
    assert is_in(earlier)


def test_one_identity_in_good_standing_keeps_the_doors_open(acme, globex):
    user = handed_in(acme)
    Identity.objects.create(provider=Provider.objects.get(slug="globex"), subject="a", user=user)
    acme.register(denied_subjects=["alice"])
    assert is_in(log_in()[0])
    globex.register(denied_subjects=["a"])
    assert log_in()[1].status_code == 403
    acme.register()
    assert is_in(log_in()[0])


def test_one_tenant_in_good_standing_keeps_them_open(acme):
    handed_in(acme)
    acme.sign_in({"tenant_id": "t-2"})
    acme.register(denied_tenants=["acme"])
    assert is_in(log_in()[0])
    acme.register(denied_tenants=["acme"], tenants={"t-1": "acme", "t-3": "acme-new"})
    assert log_in()[1].status_code == 403


def test_deleting_the_last_identity_hands_the_account_to_the_site(acme, globex, configure):
    configure(HANDOFF_ONLY=True)
    user = handed_in(acme)
    second = Identity.objects.create(provider=Provider.objects.get(slug="globex"), subject="a", user=user)
    second.delete()
    assert log_in()[1].status_code == 403
    user.handoff_identities.all().delete()
    Provider.objects.all().delete()
    assert is_in(log_in()[0])
    assert Native().allow("password").signed_in(username="alice")


def test_under_handoff_only_a_handoff_and_the_grants_that_end_with_it_work(acme, configure):
    configure(HANDOFF_ONLY=True)
    app = App().register()
    assert app.call(app.tokens(acme.sign_in())).status_code == 200
    assert app.call({"access_token": acme.token()}).status_code == 200


def queries_of(browser):
    with CaptureQueriesContext(connection) as queries:
        assert is_in(browser)
    return [query["sql"] for query in queries]


def test_the_sites_own_users_pay_no_query_but_once_for_an_earlier_session(site, configure):
    configure(HANDOFF_ONLY=True)
    browser = local_browser()
    assert len(queries_of(browser)) == 2  # Django's session and user
    session = browser.session
    del session["_handoff_own_user"]
    session.save()
    assert len([sql for sql in queries_of(browser) if "handoff_rp" in sql]) == 1
    assert len(queries_of(browser)) == 2


def test_what_a_session_remembers_of_one_user_does_not_cover_another(acme):
    user, browser = handed_in(acme), local_browser()
    acme.register(enabled=False)
    session = browser.session
    session.update({"_auth_user_id": str(user.pk), "_auth_user_hash": user.get_session_auth_hash()})
    session.save()
    assert not is_in(browser)


@pytest.mark.parametrize("deleted", [User, Identity])
def test_what_was_issued_before_a_deletion_makes_no_account(acme, deleted):
    acme.sign_in({"email": "alice@acme.example"})
    token, code, bob = acme.token({"email": "alice@acme.example"}), acme.code(), acme.token({"sub": "bob"})
    deleted.objects.all().delete()
    assert App().call({"access_token": token}).status_code == 401
    bad_code(Browser().redeem(code))
    assert (User.objects.count(), Identity.objects.count()) == (deleted is Identity, 0)
    assert App().call({"access_token": bob}).status_code == 200
    assert acme.sign_in().info()  # the partner still vouches for her


def test_a_user_whom_the_default_manager_hides_is_kept_out(acme, monkeypatch):
    app, browser = App().register(), local_browser()
    acme.sign_in()
    tokens, token, code = app.tokens(browser), acme.token(), acme.code()
    visible = type(User._default_manager).get_queryset
    monkeypatch.setattr(type(User._default_manager), "get_queryset", lambda self: visible(self).exclude(last_name="x"))
    assert app.call(tokens).status_code == app.call({"access_token": token}).status_code == 200
    User._base_manager.update(last_name="x")
    assert app.call(tokens).status_code == app.call({"access_token": token}).status_code == 401
    bad_code(Browser().redeem(code))


@pytest.fixture
def seen_at_login():
    seen = []

    def look(request, **kwargs):
        seen.append((request.handoff.sub, request.handoff.tenant_id))

    user_logged_in.connect(look)
    yield seen
    user_logged_in.disconnect(look)


@pytest.mark.parametrize("bound", [True, False])
def test_receivers_of_user_logged_in_see_the_new_person(acme, seen_at_login, bound):
    browser, bob = acme.register(launch_url=LAUNCH).sign_in(), {"sub": "bob", "tenant_id": "t-2"}
    if bound:
        sent = browser.get("/session/start?provider=acme", HTTP_SEC_FETCH_SITE="cross-site")["Location"]
        browser.redeem(acme.code(bob, code_challenge=parse_qs(urlsplit(sent).query)["code_challenge"][0]))
    else:
        browser.redeem(acme.code(bob))
        answer(browser, "switch")
    assert seen_at_login == [("acme:alice", "acme"), ("acme:bob", "acme-labs")]


def test_a_native_sign_in_does_not_show_the_handoff_of_a_cookie_that_came_along(acme, seen_at_login):
    User.objects.create_user("member", password="pw")
    Native().allow("password")
    form = {"client_id": "native", "username": "member", "password": "pw"}
    assert acme.sign_in().form("/oauth2/challenge", form).status_code == 200
    assert seen_at_login[-1] == (None, None)


def test_the_handoff_goes_with_a_logout_in_the_same_request(acme):
    assert acme.sign_in().get("/look-and-sign-out/").json() == ["acme:alice", None]


def test_a_session_that_is_opened_by_its_key_is_checked_too(acme):
    """As Channels does, and django-allauth for its X-Session-Token."""
    handed_in(acme)
    keys = [browser.cookies["sessionid"].value for browser in (local_browser("alice"), acme.sign_in())]
    assert all(SessionStore(key).get("_auth_user_id") for key in keys)
    acme.register(denied_subjects=["alice"])
    assert not SessionStore(keys[0]).get("_auth_user_id")
    assert not async_to_sync(SessionStore(keys[1]).aget)("_auth_user_id")


def test_async_code_can_read_a_cached_session_without_awaiting(acme, settings):
    settings.SESSION_ENGINE = "django.contrib.sessions.backends.cache"
    user, key = handed_in(acme), local_browser("alice").cookies["sessionid"].value

    async def read():
        return cache.SessionStore(key).get("_auth_user_id")

    assert async_to_sync(read)() == str(user.pk)
    acme.register(enabled=False)
    assert async_to_sync(read)() is None
