"""What the server does for frames and the embed script. tests/live has the browsers' side."""

import re
from copy import deepcopy

import pytest
from django.contrib.auth.models import User
from django.contrib.sessions.backends.db import SessionStore
from django.db import OperationalError, connection
from django.test import Client

from handoff_rp.internal.browser import replaced_keys
from handoff_rp.internal.sessions import redemption, watching
from handoff_rp.models import AuditEvent, HandoffSession
from tests.support.answers import bad_code, told_nothing
from tests.support.apps import local_browser
from tests.support.clients import Browser, command
from tests.support.database import UsersOnAReplica
from tests.support.frames import FRAME, PORTAL, ask, embed, note, open_form, post, run_out
from tests.support.partner import RP


@pytest.fixture(autouse=True)
def _framed(acme, settings, monkeypatch):
    settings.ROOT_URLCONF = "tests.site.browser_urls"
    monkeypatch.setattr(replaced_keys, "_PAUSE", 0)
    acme.register(frame_ancestors=[PORTAL], allow_delegation=True)


@pytest.fixture(params=[False, True], ids=["CSRF cookie", "CSRF_USE_SESSIONS"])
def _each_csrf(request, settings):
    settings.CSRF_USE_SESSIONS = request.param


@pytest.mark.usefixtures("_each_csrf")
@pytest.mark.parametrize(
    ("claims", "status"),
    [({}, 200), ({"tenant_id": "t-2"}, 403), ({"sub": "bob"}, 403), ({"act": {"sub": "eve"}}, 403)],
)
def test_a_renewal_keeps_forms_and_data_for_the_same_person_only(acme, browser, claims, status):
    embed(acme, browser)
    token, key, who = open_form(browser), browser.cookies["sessionid"].value, ask(browser).json()["who"]
    browser.get("/note/?text=kept")
    assert embed(acme, browser, "renew", claims).json() == {"redirect": "/whoami/"}
    assert (note(browser), ask(browser).json()["who"] == who) == (("kept", True) if status == 200 else (None, False))
    assert post(browser, token).status_code == status
    assert not SessionStore().exists(key)
    assert HandoffSession.objects.live().count() == 1


@pytest.mark.usefixtures("_each_csrf")
def test_any_other_second_handoff_keeps_the_forms_and_not_the_data(acme):
    browser = acme.sign_in()
    token = open_form(browser)
    browser.get("/note/?text=lost")
    acme.sign_in(browser=browser)
    assert (note(browser), post(browser, token).status_code) == (None, 200)


def test_a_socket_goes_on_with_the_same_persons_next_session(acme, browser):
    embed(acme, browser)
    first = HandoffSession.objects.get().pk
    for _ in range(2):
        embed(acme, browser, "renew")
    assert watching.load_sessions([first]) == {first: HandoffSession.objects.live().get()}
    embed(acme, browser, "renew", {"sub": "bob"})
    assert watching.load_sessions([first]) == {}


@pytest.mark.usefixtures("_each_csrf")
def test_a_session_that_ran_out_resumes(acme, browser):
    embed(acme, browser)
    token = open_form(browser)
    browser.get("/note/?text=kept")
    run_out(browser)
    assert ask(browser).json()["remaining"] == 0
    assert embed(acme, browser, "renew").status_code == 200
    assert (note(browser), post(browser, token).status_code) == ("kept", 200)


ENDINGS = {
    "logout": lambda acme, browser, token: post(browser, token, "/session/logout", **FRAME),
    "operator": lambda acme, browser, token: command("handoff_sessions", "end", "--subject", "acme:alice"),
    "inactive": lambda acme, browser, token: User.objects.update(is_active=False),
}


@pytest.mark.parametrize("ran_out", [False, True])
@pytest.mark.parametrize("ending", ENDINGS)
def test_what_was_ended_is_not_revived(acme, browser, ending, ran_out):
    embed(acme, browser)
    token = open_form(browser)
    if ran_out:
        run_out(browser)
    ENDINGS[ending](acme, browser, token)
    assert ask(browser).json() == {"ended": True}
    told_nothing(embed(acme, browser, "renew"), "invalid_code", 400)
    User.objects.update(is_active=True)
    assert embed(acme, browser, "mount").status_code == 200


def test_if_the_next_person_is_refused_the_earlier_ones_session_ends(acme, browser):
    acme.sign_in({"sub": "bob"})
    User.objects.update(is_active=False)
    embed(acme, browser)
    assert embed(acme, browser, "renew", {"sub": "bob"}).status_code == 400
    assert ask(browser).json() == {"ended": True}


def test_only_the_same_providers_script_switches_without_a_question(acme, globex, browser):
    globex.register(frame_ancestors=[PORTAL])
    embed(acme, browser)
    asked = {"redirect": "/session/switch"}
    assert embed(globex, browser).json() == asked
    assert browser.redeem(acme.code({"sub": "bob"}), {"top": True, "embed": "mount"}).json() == asked
    assert browser.redeem(acme.code({"sub": "bob"}), {"top": False}).json() == asked


def test_only_a_listed_origin_hears_of_the_session(acme, browser):
    embed(acme, browser)
    status = ask(browser).json()
    assert (status.keys(), 1790 < status["remaining"] <= 1800) == ({"remaining", "life", "who", "version"}, True)
    assert ask(browser, "https://elsewhere.example").json() == {"ended": True}
    told_nothing(
        browser.post("/session/embed", {}, content_type="application/json", HTTP_ORIGIN=PORTAL), "invalid_origin", 403
    )
    for embedder in (None, 1, "", "null", f"{PORTAL}/", ["x"], "ftp://portal.acme.example", f"https://{'a' * 300}"):
        told_nothing(ask(browser, embedder), "invalid_request", 400)


def test_the_scripts_challenge_binds_only_under_a_listed_origin(acme, browser):
    def challenge(embedder=PORTAL):
        return ask(browser, embedder, ask="challenge").json()["challenge"]

    assert embed(acme, browser, code_challenge=challenge("https://elsewhere.example")).status_code == 400
    bad_code(browser.redeem(acme.code(code_challenge=challenge())))  # at top level
    bad_code(embed(acme, Browser(), code_challenge=challenge()))
    assert embed(acme, browser, code_challenge=challenge()).status_code == 200


@pytest.mark.parametrize("mode", ["mount", None])
def test_a_frame_whose_session_is_over_gets_our_page(acme, browser, mode):
    embed(acme, browser, mode)
    token = open_form(browser)
    run_out(browser)
    for response in (post(browser, token, follow=True, **FRAME), browser.get("/plain/", **FRAME)):
        assert (response.status_code, "X-Frame-Options" in response) == (401, False)
        assert response["Content-Security-Policy"].endswith(f"frame-ancestors {PORTAL}")
        assert ("ran out" if mode else "has ended") in response.text.partition("<h1>")[2]
    assert browser.get("/plain/").text == "plain"  # in a tab
    signed_out = post(browser, token, "/session/logout", **FRAME)
    assert ("You are signed out" in signed_out.text, PORTAL in signed_out["Content-Security-Policy"]) == (True, True)


@pytest.mark.parametrize(("mode", "status"), [("mount", 401), (None, 302)])
def test_only_a_plain_frame_signs_in_again_through_login_url(acme, browser, settings, mode, status):
    settings.LOGIN_URL = "/session/start?provider=acme"
    embed(acme, browser, mode)
    command("handoff_sessions", "end", "--provider", "acme")
    assert browser.get("/app/", **FRAME).status_code == status


def test_a_forged_frame_cookie_does_nothing(acme, browser):
    embed(acme, browser)
    run_out(browser)
    browser.cookies["__Host-frame_secret"] = browser.cookies["__Host-frame_secret"].value[:-1] + "!"
    assert (ask(browser).json(), browser.get("/plain/", **FRAME)["X-Frame-Options"]) == ({"ended": True}, "DENY")


def test_a_request_with_the_key_just_replaced_is_repeated_and_leaves_the_cookie_alone(acme, browser, clock, each_store):
    embed(acme, browser)
    token, late = open_form(browser), Browser(HTTP_SEC_FETCH_DEST="empty")
    late.cookies = deepcopy(browser.cookies)
    embed(acme, browser, "renew")
    for response in (late.get("/app/?a=1"), post(late, token, "/app/?a=1"), late.get("/note/?text=a=1")):
        assert (response.status_code, "sessionid" in response.cookies) == (307, False)
        assert response["Location"].endswith("a=1")
    clock.shift(4)
    assert [(each.status_code, list(each.cookies)) for each in [late.get("/session/info")]] == [(401, [])]


def test_a_renewal_within_a_request_does_not_spoil_its_answer(acme, browser, monkeypatch):
    embed(acme, browser)
    slow, set_item = Browser(**FRAME), SessionStore.__setitem__
    slow.cookies = deepcopy(browser.cookies)

    def renew_meanwhile(session, name, value):
        if name == "note":
            embed(acme, browser, "renew")
        set_item(session, name, value)

    monkeypatch.setattr(SessionStore, "__setitem__", renew_meanwhile)
    response = slow.get("/note/?text=late")
    assert (response.status_code, "sessionid" in response.cookies) == (200, False)


def test_a_dead_link_is_told_from_back_and_reload(acme, browser):
    own, others, unspent = acme.code(), acme.code({"sub": "bob"}), acme.code(next="/deep/")
    browser.redeem(own)
    Browser().redeem(others)
    answers = [ask(browser, code=each).json() for each in (own, others, "x" * 43, None, unspent)]
    assert answers == [{"own": True}, *[{"error": "invalid_code"}] * 3, {"next": "/deep/"}]
    request_id = browser.redeem(others)["X-Request-Id"]
    page = browser.get(f"/session/error?request={request_id}").text
    assert (request_id in page, "still signed in as <strong><bdi>alice" in page) == (True, True)
    assert "used before" in AuditEvent.objects.get(request_id=request_id).reason
    assert "call us" not in browser.get("/session/error?request=call us").text
    assert browser.get("/session/error").status_code == 303


def test_secure_is_dropped_only_on_plain_loopback_and_outside_a_frame(acme, settings, configure):
    site = "http://localhost"
    acme.register(frame_ancestors=[PORTAL], launch_url=f"{PORTAL}/launch")
    token, settings.DEBUG = acme.token(), True
    configure(SITE_URL=site, AUDIENCES=[f"{RP}/"], ALLOW_INSECURE_LOOPBACK=True)

    def cookies(client, **body):
        started = client.get("/session/start?provider=acme", **(FRAME if body else {}))
        challenge = re.search("code_challenge=([^&]+)", started["Location"])[1]
        code = acme.bearer("/session/code", token, code_challenge=challenge).json()["handoff_code"]
        redeemed = client.post("/session/redeem", {"code": code, **body}, "application/json", HTTP_ORIGIN=site)
        [binding] = started.cookies.values()
        return binding.key.startswith("__Host-"), bool(binding["secure"]), bool(redeemed.cookies["sessionid"]["secure"])

    assert cookies(Client(HTTP_HOST="localhost")) == (False, False, False)
    assert cookies(Client(HTTP_HOST="localhost"), top=False) == (True, True, True)
    assert cookies(Browser()) == (True, True, True)


def test_a_binding_cookie_with_no_prefix_counts_only_in_development(acme, browser):
    challenge = ask(browser, ask="challenge").json()["challenge"]
    [name] = browser.cookies
    browser.cookies[name.removeprefix("__Host-")] = browser.cookies.pop(name).value
    bad_code(embed(acme, browser, code_challenge=challenge))


def copy_of(browser, **headers):
    other = Browser(**headers)
    other.cookies = deepcopy(browser.cookies)
    return other


def test_a_logout_in_the_middle_of_a_renewal_holds(acme, browser, monkeypatch):
    embed(acme, browser)
    token, other, start = open_form(browser), copy_of(browser), redemption.start_session

    def start_then_log_out(redeemed):
        record = start(redeemed)
        post(other, token, "/session/logout")
        return record

    monkeypatch.setattr(redemption, "start_session", start_then_log_out)
    assert embed(acme, browser, "renew").status_code == 400
    assert not HandoffSession.objects.live().exists()


def test_signing_out_a_session_that_was_renewed_meanwhile_ends_its_successor(acme, browser, admin_client):
    embed(acme, browser)
    record = HandoffSession.objects.get()
    listed = f"{record.sub_key}_{record.started_at}"
    for _ in range(2):
        embed(acme, browser, "renew")
    admin_client.post("/admin/handoff_rp/handoffsession/", {"action": "end", "_selected_action": listed})
    assert ask(browser).json() == {"ended": True}


def test_a_logout_with_the_key_just_replaced_is_repeated(acme):
    browser = acme.sign_in(browser=Browser(HTTP_SEC_FETCH_DEST="empty"))
    token, late = open_form(browser), copy_of(browser, HTTP_SEC_FETCH_DEST="document")
    acme.sign_in(browser=browser)
    assert post(late, token, "/session/logout").status_code == 307


def test_one_persons_request_is_not_repeated_as_anothers(acme, browser):
    embed(acme, browser)
    late = copy_of(browser, HTTP_SEC_FETCH_DEST="empty")
    embed(acme, browser, "renew", {"sub": "bob"})
    assert [(each.status_code, list(each.cookies)) for each in [late.get("/app/")]] == [(302, [])]


def test_a_session_that_ran_out_does_not_outlive_its_frame_ancestor_or_password(acme, browser):
    embed(acme, browser)
    browser.get("/note/?text=lost")
    run_out(browser)
    User.objects.update(password="another")
    embed(acme, browser, "renew")
    assert note(browser) is None
    run_out(browser)
    acme.register(frame_ancestors=["https://new.acme.example"])
    assert ask(browser).json() == {"ended": True}


def test_an_old_frame_cookie_is_soon_worth_nothing(acme, browser):
    embed(acme, browser)
    old, answers = copy_of(browser), []
    del old.cookies["sessionid"]
    for _ in range(3):
        embed(acme, browser, "renew")
        answers.append("ended" in ask(old).json())
    assert answers == [False, False, True]


def test_a_plain_frame_still_shows_a_page_that_anyone_may_frame(acme, browser, settings):
    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if "XFrame" not in each]
    embed(acme, browser, None)
    run_out(browser)
    assert browser.get("/plain/", **FRAME).text == "plain"


def test_the_user_of_a_successor_or_of_a_session_that_ran_out_is_not_read_from_a_replica(acme, browser, settings):
    embed(acme, browser)
    first = HandoffSession.objects.get().pk
    run_out(browser)
    settings.DATABASE_ROUTERS = [UsersOnAReplica()]
    assert embed(acme, browser, "renew").status_code == 200
    assert first in watching.load_sessions([first])


def test_what_a_failed_view_wrote_to_the_session_is_not_saved(acme, browser, monkeypatch):
    embed(acme, browser)
    browser.raise_request_exception = False
    with monkeypatch.context() as patch:
        patch.setattr("tests.site.urls.JsonResponse", lambda data: 1 / 0)
        assert browser.get("/note/?text=half", **FRAME).status_code == 500
    assert note(browser) is None


def test_a_page_on_an_ipv6_address_hears_of_its_session(acme, browser):
    acme.register(frame_ancestors=["https://[2001:DB8::1]:8443"])
    embed(acme, browser)
    assert "remaining" in ask(browser, "https://[2001:db8::1]:8443").json()


@pytest.mark.parametrize(("body", "content_type"), [("{", "application/json"), ("{}", "text/plain")])
def test_a_question_that_is_not_json_is_refused(browser, caplog, body, content_type):
    told_nothing(browser.post("/session/embed", body, content_type, HTTP_ORIGIN=RP), "invalid_request", 400)
    assert "the body cannot be read" in caplog.text


def test_a_used_link_is_nobodys_own_once_its_session_has_run_out(acme, browser):
    code = acme.code()
    browser.redeem(code, {"top": False, "embed": "mount"})
    assert ask(browser, code=code).json() == {"own": True}
    run_out(browser)
    told_nothing(ask(browser, code=code), "invalid_code", 400)


def test_a_session_that_ran_out_does_not_resume_over_a_password_login(acme, browser):
    embed(acme, browser)
    run_out(browser)
    browser.cookies["sessionid"] = local_browser().cookies["sessionid"].value
    assert ask(browser).json() == {"ended": True}


def test_data_is_not_taken_from_a_django_session_that_no_longer_points_to_the_record(acme, browser):
    embed(acme, browser)
    browser.get("/note/?text=lost")
    session = browser.session
    del session["_handoff"]
    session.save()
    run_out(browser)
    assert embed(acme, browser, "renew").status_code == 200
    assert note(browser) is None


def test_the_sites_own_cookies_are_left_alone_in_a_frame(acme, browser):
    embed(acme, browser)
    assert browser.get("/never-framed/", **FRAME).cookies["theirs"].OutputString() == "theirs=1; Path=/"


@pytest.mark.parametrize("is_same_site", [False, True])
def test_the_language_cookie_is_partitioned_only_under_another_site(acme, browser, is_same_site):
    if is_same_site:
        browser.cookies["frame_is_same_site"] = "1"
    cookie = embed(acme, browser, ui_locales="de").cookies["django_language"]
    assert ("Partitioned" in cookie.OutputString()) != is_same_site


def test_a_plain_frame_gets_our_page_for_one_that_its_view_lets_nobody_frame(acme, browser, settings):
    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if "XFrame" not in each]
    embed(acme, browser, None)
    run_out(browser)
    assert browser.get("/never-framed/", **FRAME).status_code == 401


def test_a_request_with_the_key_just_replaced_still_gets_its_other_cookies(acme, browser):
    embed(acme, browser)
    late = copy_of(browser, HTTP_SEC_FETCH_DEST="document")
    embed(acme, browser, "renew", {"sub": "bob"})
    response = late.get("/login/")
    assert (response.status_code, list(response.cookies)) == (200, ["csrftoken"])


def test_a_request_with_the_key_just_replaced_keeps_its_answer_if_the_store_fails(acme, browser, configure):
    def fail(execute, sql, *arguments):
        if "storeentry" in sql:
            raise OperationalError
        return execute(sql, *arguments)

    configure(CACHE=None)
    embed(acme, browser)
    late = copy_of(browser, HTTP_SEC_FETCH_DEST="empty")
    embed(acme, browser, "renew")
    with connection.execute_wrapper(fail):
        assert late.get("/note/").json() == {"note": None}


def test_a_session_that_cannot_be_saved_in_a_frame_is_not_reported_as_saved(acme, browser, monkeypatch):
    def fail(session, must_create=False):
        raise OperationalError

    embed(acme, browser)
    monkeypatch.setattr(SessionStore, "save", fail)
    with pytest.raises(OperationalError):
        browser.get("/note/?text=lost", **FRAME)
