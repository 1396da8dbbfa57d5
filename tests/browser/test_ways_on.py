"""What our pages say and offer when they are met twice, late or from an older tab. tests/live has them in a browser."""

import copy
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.contrib.auth import get_user_model
from django.contrib.auth.signals import user_logged_out
from django.core.exceptions import PermissionDenied
from django.db import OperationalError, connections

from handoff_rp.internal.browser import double_clicks
from handoff_rp.internal.sessions import records
from handoff_rp.internal.trust import registry
from handoff_rp.models import AuditEvent, HandoffSession
from tests.support.answers import bad_code
from tests.support.apps import App, local_browser
from tests.support.binding import LAUNCH, answer, start
from tests.support.clients import Browser, command
from tests.support.frames import FRAME, PORTAL, ask, embed, run_out
from tests.support.partner import RP

RESTART = "/session/start?provider=acme"
CSRF_MIDDLEWARE = "django.middleware.csrf.CsrfViewMiddleware"
in_hook, may_leave_hook = threading.Event(), threading.Event()


def links(response):
    return re.findall(r'<a [^>]*href="(.*?)"', response.text)


def heading(response):
    return re.search("<h1>(.*?)</h1>", response.text, re.DOTALL)[1].strip()


def fields_of(response, **more):
    return dict(re.findall(r'type="hidden" name="(\w+)" value="(\w+)"', response.text)) | more


def twin(browser):
    """The same browser, before it has seen the answer to its next request."""
    other = Browser()
    other.cookies = copy.deepcopy(browser.cookies)
    return other


def asked(acme, **fields):
    """Alice's browser, and the form with which it would switch to Bob."""
    browser = acme.sign_in()
    browser.redeem(acme.code({"sub": "bob"}, next="/any/", **fields))
    return browser, fields_of(browser.get("/session/switch"), answer="switch")


def click(browser, form, path="/session/switch", **extra):
    return browser.form(path, form, HTTP_ORIGIN=RP, **extra)


def deny(*arguments):
    raise PermissionDenied


def slow_hook(*arguments):
    in_hook.set()
    may_leave_hook.wait(10)


@pytest.mark.parametrize("has_seen_first_answer", [False, True])
@pytest.mark.parametrize("csrf_in_session", [False, True])
def test_a_double_click_switches_once(each_store, acme, settings, has_seen_first_answer, csrf_in_session):
    settings.CSRF_USE_SESSIONS = csrf_in_session
    browser, form = asked(acme, ui_locales="de")
    click(browser if has_seen_first_answer else twin(browser), form)
    assert click(browser, form)["Location"] == "/any/"
    assert (browser.info()["sub"], browser.cookies["django_language"].value) == ("acme:bob", "de")
    assert browser.cookies["sessionid"]["secure"]
    assert (HandoffSession.objects.count(), AuditEvent.objects.filter(event="session_started").count()) == (2, 2)
    assert click(browser, fields_of(browser.get("/session/logout")), "/session/logout").status_code == 200


@pytest.mark.parametrize("comes_in_the_same_instant", [False, True])
def test_the_second_click_waits_for_the_first(acme, configure, monkeypatch, comes_in_the_same_instant):
    def first_click(browser):
        try:
            return click(browser, form)
        finally:
            connections.close_all()

    browser, form = asked(acme)
    configure(SYNC_USER=f"{__name__}.slow_hook")
    if comes_in_the_same_instant:
        monkeypatch.setattr(double_clicks, "is_repeated", lambda request: False)
    in_hook.clear()
    may_leave_hook.clear()
    with ThreadPoolExecutor() as pool:
        first = pool.submit(first_click, twin(browser))
        assert in_hook.wait(10)
        threading.Timer(0.3, may_leave_hook.set).start()
        assert click(browser, form)["Location"] == first.result()["Location"] == "/any/"
    assert browser.info()["sub"] == "acme:bob"


@pytest.mark.parametrize("differs", ["no cookie", "another session", "too late", "signed out since"])
def test_nobody_else_gets_the_new_session_by_repeating_the_form(acme, clock, differs):
    browser, form = asked(acme)
    second = twin(browser)
    click(browser, form)
    if differs == "no cookie":
        del second.cookies["sessionid"]
    elif differs == "another session":
        second.cookies["sessionid"] = acme.sign_in({"sub": "mallory"}).cookies["sessionid"].value
    elif differs == "too late":
        clock.shift(16)
    else:
        browser.submit("/session/logout")
    response = click(second, form)
    assert response.get("Location") != "/any/"
    assert (second.info() or {}).get("sub") != "acme:bob"


def test_both_clicks_hear_of_a_refusal(acme, configure):
    browser, form = asked(acme)
    configure(SYNC_USER=f"{__name__}.deny")
    first = click(twin(browser), form)
    assert click(Browser(), form).status_code == 403
    for page in (first, browser.get(click(browser, form)["Location"])):
        assert "Trying again will not help" in page.text
        assert "still signed in as <strong><bdi>alice" in page.text


def test_the_same_question_in_another_tab_is_out_of_date(acme):
    browser, form = asked(acme)
    assert answer(browser, "switch").status_code == 303
    page = click(browser, form)
    assert (page.status_code, heading(page), links(page)) == (403, "That page was out of date", ["/session/switch"])
    assert "<bdi>bob" in page.text


def test_a_question_that_has_run_out_offers_a_new_start_and_the_old_session(acme, clock):
    browser, form = asked(acme.register(launch_url=LAUNCH))
    clock.shift(121)
    reloaded, pressed = browser.get("/session/switch"), click(browser, form)
    assert ("has run out" in reloaded.text, 'value="switch"' in reloaded.text, links(reloaded)) == (
        True,
        False,
        [RESTART],
    )
    assert ("has run out" in pressed.text, links(pressed)) == (True, ["/whoami/", RESTART])


def test_staying_in_a_session_that_no_partner_may_frame_offers_a_tab(acme):
    browser = local_browser()
    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    form = fields_of(browser.get("/session/switch", **FRAME), answer="stay")
    for page in (click(browser, form, **FRAME), click(browser, form, **FRAME), browser.get("/session/switch", **FRAME)):
        assert 'href="/whoami/" target="_blank"' in page.text
        assert page["Content-Security-Policy"].endswith(f"frame-ancestors {PORTAL}")


@pytest.mark.parametrize("has_middleware", [True, False])
def test_a_stale_sign_out_says_who_is_signed_in_and_its_own_form_works(acme, settings, has_middleware):
    if not has_middleware:
        settings.MIDDLEWARE = [name for name in settings.MIDDLEWARE if name != CSRF_MIDDLEWARE]
    browser = acme.sign_in({"name": "<i>Alice"})
    browser.cookies.pop("csrftoken", None)
    page = click(browser, {"csrfmiddlewaretoken": "a" * 64}, "/session/logout")
    assert (page.status_code, heading(page), bool(browser.info())) == (403, "You are still signed in", True)
    assert "&lt;i&gt;Alice" in page.text
    assert heading(click(browser, fields_of(page), "/session/logout")) == "You are signed out"
    assert browser.info() is None


def test_the_logouts_address_signs_nobody_out_and_remembers_the_way_back_in(acme, globex):
    browser = acme.register(launch_url=LAUNCH).sign_in()
    page = browser.get("/session/logout")
    assert (page.status_code, page["Allow"], heading(page)) == (405, "POST", "You are signed in")
    for each in (browser.submit("/session/logout"), browser.submit("/session/logout"), browser.get("/session/logout")):
        assert (heading(each), links(each)) == ("You are signed out", [RESTART])
    globex.sign_in(browser=browser).submit("/session/logout")
    assert links(browser.get("/session/logout")) == ["/login/"]


def test_another_sites_form_is_not_told_that_nobody_is_signed_in(site, browser):
    page = browser.form("/session/logout", HTTP_ORIGIN=PORTAL, HTTP_SEC_FETCH_SITE="cross-site")
    assert (heading(page), links(page), list(page.cookies)) == ("Nothing has been changed", ["/session/logout"], [])
    assert "Nobody" not in page.text


def test_a_mount_that_will_resume_is_not_told_that_it_is_signed_out(acme, browser):
    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    run_out(browser)
    page = click(browser, {"csrfmiddlewaretoken": "a" * 64}, "/session/logout", **FRAME)
    assert heading(page) == "You are still signed in"
    click(browser, fields_of(page), "/session/logout", **FRAME)
    assert ask(browser).json() == {"ended": True}


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_a_sign_out_in_an_outage_does_not_claim_to_have_worked(acme, monkeypatch, method):
    def fail(*arguments):
        raise OperationalError

    browser = acme.sign_in()
    monkeypatch.setattr(records, "load", fail)
    page = browser.get("/session/logout") if method == "GET" else browser.submit("/session/logout")
    assert (page.status_code, heading(page), links(page)) == (503, "We could not sign you out", ["/session/logout"])


@pytest.mark.parametrize(
    ("login_url", "link"),
    [
        ("/login/", "/login/"),
        ("/accounts/login/", "/"),
        ("/login", "/login"),
        ("no-such-name", "/"),
        (None, "/"),
        (f"{PORTAL}/in", f"{PORTAL}/in"),
    ],
)
def test_without_a_launch_url_the_way_on_is_a_login_url_that_exists(site, browser, settings, login_url, link):
    settings.LOGIN_URL = login_url
    assert links(browser.get("/session/error")) == [link]


def test_a_start_that_cannot_work_does_not_lead_to_itself(acme, browser, settings):
    settings.LOGIN_URL = RESTART
    page = browser.get(RESTART)
    assert ("works once" in page.text, links(page)) == (False, ["/"])


@pytest.mark.parametrize(("origins", "expected"), [([PORTAL], [PORTAL]), ([PORTAL, "https://other.example"], [])])
def test_in_a_frame_the_way_on_is_the_partners_page(acme, browser, origins, expected):
    acme.register(frame_ancestors=origins)
    page = browser.get("/session/error?provider=acme", **FRAME)
    assert (links(page), "Reload the page" in page.text) == (expected, not expected)


def test_back_to_the_partners_page_is_no_failure_for_the_same_person_and_challenge(acme, browser):
    acme.register(launch_url=LAUNCH)
    challenges = [start(browser, next="/any/") for _ in range(2)]
    for challenge in challenges:
        browser.redeem(acme.code(code_challenge=challenge))
    session = browser.cookies["sessionid"].value
    for challenge in challenges:
        code = acme.code({"perms": ["records:write"]}, code_challenge=challenge)
        assert browser.redeem(code).json() == {"redirect": "/any/"}
        bad_code(browser.redeem(code))
    assert (browser.cookies["sessionid"].value, browser.info()["perms"]) == (session, ["reports:read"])
    for claims in ({"sub": "bob"}, {"tenant_id": "t-2"}):
        bad_code(browser.redeem(acme.code(claims, code_challenge=challenges[0])))
    bad_code(browser.redeem(acme.code(code_challenge=start(Browser()))))
    browser.submit("/session/logout")
    assert browser.redeem(acme.code(code_challenge=challenges[0])).status_code == 400


@pytest.mark.parametrize("why", ["hook", "inactive", "staff"])
def test_a_refused_person_is_not_told_to_try_again(acme, browser, configure, why):
    acme.register(launch_url=LAUNCH, frame_ancestors=[PORTAL]).sign_in()
    if why == "hook":
        configure(SYNC_USER=f"{__name__}.deny")
    else:
        get_user_model().objects.update(is_active=why != "inactive", is_staff=why == "staff")
    request_id = browser.redeem(acme.code())["X-Request-Id"]
    page = browser.get("/session/error", {"provider": "acme", "request": request_id})
    assert ("Trying again will not help" in page.text, "works once" in page.text, links(page)) == (True, False, ["/"])
    assert ask(browser, ask="refusal", request=request_id).json() == {"message": "", "isFinal": True}


def test_a_person_refused_after_a_denial_has_no_session_in_the_list(acme, browser):
    acme.sign_in()
    code = acme.code()
    acme.register(denied_subjects=["alice"])
    bad_code(browser.redeem(code))
    assert (HandoffSession.objects.count(), AuditEvent.objects.filter(event="session_ended").count()) == (1, 1)


def test_a_stale_consent_gives_nothing_and_leads_to_the_question(acme):
    app, browser = App().register(), acme.sign_in()
    form = fields_of(browser.get(app.url()), decision="allow")
    acme.sign_in({"tenant_id": "t-2"}, browser=browser)
    page = click(browser, form, app.url())
    assert (page.status_code, links(page)) == (403, [app.url().replace("&", "&amp;")])
    assert not AuditEvent.objects.filter(event="grant_given").exists()


def test_an_app_that_was_allowed_twice_has_one_entry_and_loses_all_of_it(site):
    app, other, browser = App().register(), App("other").register(), local_browser()
    kept, strangers = other.tokens(browser), app.tokens(local_browser("stranger"))
    given = [app.tokens(browser, scope=scope) for scope in ("api reports:read", "api records:write")]
    page = browser.get("/oauth2/grants")
    [entry, _other] = page.context["grants"]
    assert {scope for scope, _ in entry["scopes"]} == {"api", "reports:read", "records:write"}
    # The entry's own grant ends first, as it may while the page is open.
    app.post("/oauth2/revoke", token=given[1]["refresh_token"])
    for named in ("\x00", "0" * 32, entry["id"]):
        assert browser.submit("/oauth2/grants", revoke=named).status_code == 303
    assert [app.call(tokens).status_code for tokens in (*given, kept, strangers)] == [401, 401, 200, 200]


def test_the_id_of_another_users_grant_revokes_nothing(site):
    app, browser, stranger = App().register(), local_browser(), local_browser("stranger")
    given = [app.tokens(each) for each in (browser, stranger)]
    browser.submit("/oauth2/grants", revoke=stranger.get("/oauth2/grants").context["grants"][0]["id"])
    assert [app.call(tokens).status_code for tokens in given] == [200, 200]


def test_a_list_from_another_tenant_revokes_nothing_in_this_one(acme):
    app, here, elsewhere = App().register(), acme.sign_in(), acme.sign_in({"tenant_id": "t-2"})
    given = [app.tokens(each) for each in (here, elsewhere)]
    here.submit("/oauth2/grants", revoke=elsewhere.get("/oauth2/grants").context["grants"][0]["id"])
    assert [app.call(tokens).status_code for tokens in given] == [200, 200]


class TestTheScriptsSignOut:
    @pytest.fixture(autouse=True)
    def _mounted(self, acme, browser):
        embed(acme.register(frame_ancestors=[PORTAL]), browser)

    @pytest.mark.parametrize("has_run_out", [False, True])
    def test_it_is_a_logout(self, acme, browser, has_run_out):
        code, told = acme.code(), []
        if has_run_out:
            run_out(browser)

        def receiver(**kwargs):
            told.append(kwargs)

        user_logged_out.connect(receiver)
        assert ask(browser, ask="sign-out").json() == {"signedOut": True}
        assert (ask(browser).json(), browser.info(), len(told)) == ({"ended": True}, None, 1)
        bad_code(Browser().redeem(code))

    def test_a_page_that_may_not_frame_the_session_cannot_end_it_or_learn_of_it(self, browser):
        assert ask(browser, "https://blog.acme.example", ask="sign-out").json() == {"signedOut": True}
        assert browser.info()

    def test_it_leaves_a_session_that_was_opened_by_link(self, acme):
        tab = acme.sign_in()
        ask(tab, ask="sign-out")
        assert tab.info()

    def test_for_a_change_of_user_it_ends_only_the_earlier_persons_session(self, acme, browser):
        alice = ask(browser).json()["who"]
        embed(acme, browser, claims={"sub": "bob"})
        ask(browser, ask="sign-out", who=alice)
        assert browser.info()["sub"] == "acme:bob"
        ask(browser, ask="sign-out", who=ask(browser).json()["who"])
        assert browser.info() is None

    def test_it_ends_the_renewal_whose_cookie_never_arrived(self, acme, browser):
        embed(acme, twin(browser), "renew")
        ask(browser, ask="sign-out")
        assert not HandoffSession.objects.live().exists()

    def test_the_second_time_it_does_nothing(self, browser):
        command("handoff_sessions", "end", "--provider", "acme")
        assert [ask(browser, ask="sign-out").status_code for _ in range(2)] == [200, 200]


@pytest.mark.parametrize(
    ("members", "expected"),
    [
        ({"provider": "acme"}, {"allowed": True}),
        ({"provider": "acme", "ancestors": [PORTAL, "https://outer.example"]}, {"allowed": False}),
        ({"provider": "acme", "ancestors": [{}]}, {"allowed": False}),
        ({"provider": "acme", "embedder": "https://other.example"}, {"allowed": False}),
        ({"provider": "\x00"}, {"allowed": False}),
        ({"provider": ["acme"]}, {"error": "invalid_request"}),
        ({"provider": "acme", "ancestors": 7}, {"error": "invalid_request"}),
    ],
)
def test_the_script_learns_whether_its_page_may_frame_a_provider(acme, browser, members, expected):
    acme.register(frame_ancestors=[PORTAL])
    assert ask(browser, ask="allowed", **members).json() == expected


def test_the_types_are_served(site, browser):
    response = browser.get("/session/embed.d.ts")
    assert (response["Content-Type"], "signOut()" in response.text) == ("text/plain; charset=utf-8", True)


def refuse_csrf(request, reason=""):
    raise PermissionDenied


def test_a_failure_view_that_raises_does_not_replace_our_page(acme, settings):
    settings.CSRF_FAILURE_VIEW = f"{__name__}.refuse_csrf"
    assert heading(click(acme.sign_in(), {}, "/session/logout")) == "You are still signed in"


def test_a_link_from_another_site_is_not_told_that_nobody_is_signed_in_under_strict(site, browser, settings):
    settings.SESSION_COOKIE_SAMESITE = "Strict"
    page = browser.get("/session/logout", HTTP_SEC_FETCH_SITE="cross-site")
    assert (heading(page), links(page)) == ("Nothing has been changed", ["/session/logout"])


def test_a_password_users_sign_out_forgets_the_last_partner(acme):
    partners = acme.register(launch_url=LAUNCH).sign_in()
    partners.submit("/session/logout")
    browser = local_browser()
    browser.cookies["last_sign_in_provider"] = partners.cookies["last_sign_in_provider"].value
    assert [links(browser.submit("/session/logout")), links(browser.get("/session/logout"))] == [["/login/"]] * 2


@pytest.mark.parametrize("path", ["/session/error", "/session/switch/"])
def test_a_page_that_was_landed_on_does_not_lead_to_itself(acme, path):
    assert acme.sign_in(next=path).get(path)["Location"] == "/whoami/"


def test_the_new_tab_for_the_list_of_apps_signs_in_first(acme, browser):
    embed(acme.register(frame_ancestors=[PORTAL], launch_url=LAUNCH), browser, next="/oauth2/grants")
    assert links(browser.get("/oauth2/grants", **FRAME)) == [f"{RESTART}&amp;next=%2Foauth2%2Fgrants", "/whoami/"]


def test_a_switch_after_a_sign_out_says_that_nobody_is_signed_in(acme):
    browser, form = asked(acme)
    browser.submit("/session/logout")
    assert "Nobody is signed in now" in click(browser, form).text


def test_a_reload_after_a_final_refusal_does_not_ask_for_a_new_link(acme, configure):
    browser, form = asked(acme)
    configure(SYNC_USER=f"{__name__}.deny")
    click(browser, form)
    assert browser.get("/session/switch")["Location"] == "/whoami/"


def test_a_refused_switch_gets_its_page_also_if_the_database_then_fails(acme, clock, monkeypatch):
    def fail(*arguments):
        raise OperationalError

    browser, form = asked(acme)
    clock.shift(121)
    monkeypatch.setattr(registry, "find_provider", fail)
    assert "has run out" in click(browser, form).text


@pytest.mark.parametrize(
    ("change", "is_final"), [({"denied_subjects": ["alice"]}, True), ({"denied_tenants": ["acme"]}, True), ({}, False)]
)
def test_a_denial_is_final_and_an_ending_is_not(acme, browser, change, is_final):
    code = acme.code()
    command("handoff_sessions", "end", "--provider", "acme")
    acme.register(**change)
    page = browser.get("/session/error", {"request": browser.redeem(code)["X-Request-Id"]})
    assert ("will not help" in page.text) == is_final


def is_out_of_date(page):
    return (page.status_code, heading(page)) == (403, "That page was out of date")


def test_a_second_click_stops_waiting_for_a_first_that_never_ends(acme, monkeypatch):
    browser, form = asked(acme)
    monkeypatch.setattr(double_clicks, "note_success", lambda *arguments, **options: None)
    monkeypatch.setattr(double_clicks, "_MAX_WAIT", 0)
    click(twin(browser), form)
    assert is_out_of_date(click(browser, form))
    assert browser.info() is None


def test_a_late_second_click_gets_no_session_whatever_clock_the_store_keeps(each_store, acme, clock):
    browser, form = asked(acme)
    click(twin(browser), form)
    clock.shift(16)
    assert is_out_of_date(click(browser, form))
    assert browser.info() is None


def test_a_second_click_gets_no_session_from_a_worker_with_another_secret_key(acme, settings):
    browser, form = asked(acme)
    click(twin(browser), form)
    settings.SECRET_KEY = "another-" + "y" * 50
    assert is_out_of_date(click(browser, form))
    assert browser.info() is None


def test_a_switch_in_a_frame_whose_person_is_shut_out_leads_to_an_error_page_for_that_frame(acme, browser):
    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    get_user_model().objects.update(is_active=False)
    assert browser.get("/session/switch", **FRAME)["Location"] == "/session/error?provider=acme"


def test_a_receiver_that_forbids_the_logout_gets_the_sites_own_403(acme):
    def forbid(**kwargs):
        raise PermissionDenied

    browser = acme.sign_in()
    user_logged_out.connect(forbid)
    try:
        page = browser.submit("/session/logout")
    finally:
        user_logged_out.disconnect(forbid)
    assert (page.status_code, heading(page)) == (403, "403 Forbidden")


def test_another_sites_form_that_comes_with_the_cookie_is_told_who_is_signed_in(acme):
    page = acme.sign_in().form("/session/logout", HTTP_ORIGIN=PORTAL, HTTP_SEC_FETCH_SITE="cross-site")
    assert heading(page) == "You are still signed in"


def test_a_plain_frame_that_ran_out_is_signed_out_and_offered_a_new_start(acme, browser):
    embed(acme.register(frame_ancestors=[PORTAL], launch_url=LAUNCH), browser, None)
    run_out(browser)
    page = browser.get("/session/logout", **FRAME)
    assert (heading(page), links(page)) == ("You are signed out", [RESTART])


def test_a_mount_that_was_ended_is_signed_out(acme, browser):
    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    command("handoff_sessions", "end", "--provider", "acme")
    assert heading(browser.get("/session/logout", **FRAME)) == "You are signed out"


def test_a_tab_is_not_told_of_the_session_that_ran_out_in_a_frame(acme, browser):
    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    run_out(browser)
    page = browser.get("/session/logout")
    assert heading(page) == "You are signed out"
    assert page["Content-Security-Policy"].endswith("frame-ancestors 'none'")


def test_only_a_partners_frame_gets_a_new_tab_in_place_of_the_list_of_apps(acme, browser):
    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    in_a_tab = browser.get("/oauth2/grants")
    in_a_strangers_frame = local_browser().get("/oauth2/grants", **FRAME)
    for page in (in_a_tab, in_a_strangers_frame):
        assert (page.context["grants"], page["X-Frame-Options"]) == ([], "DENY")
    assert links(browser.get("/oauth2/grants", **FRAME)) == ["/oauth2/grants", "/whoami/"]


def test_a_login_url_that_lacks_its_slash_is_no_way_on_without_append_slash(site, browser, settings):
    settings.LOGIN_URL, settings.APPEND_SLASH = "/login", False
    assert links(browser.get("/session/error")) == ["/"]
