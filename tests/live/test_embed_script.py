"""The embed script on a partner's page, and what plain frames share with it, in Chromium."""

import json
import re
import time
from contextlib import contextmanager
from html import escape
from itertools import count

import pytest
from playwright.sync_api import expect

from tests.support.partner import RP
from tests.support.portal import (
    BLOCKED,
    Portal,
    browser_site,
    code_of,
    cookie,
    cookies_blocked_under,
    open_new_tab,
    press,
    profile,
    refused,
    save_note,
    shows,
    signed_in,
)
from tests.support.servers import ROOT, eventually

pytestmark = pytest.mark.slow
TTL = 8  # any less, and on a busy machine a session runs out before its renewal lands
ENDED = "Your session has ended"
NO_THIRD_PARTY_COOKIES = {"profile": {"cookie_controls_mode": 1}}
DASHBOARD = """<!DOCTYPE html><h1>Portal</h1><script src="%s/session/embed.js"></script><script>
var events = [], embeds = [], asked = 0;
var fetchLink = async ({codeChallenge}) => (await fetch("/link", {method: "POST", body: codeChallenge})).text();
function mount(options) {
  const index = embeds.length, element = document.body.appendChild(document.createElement("div"));
  Object.assign(element, {id: `mount-${index}`, style: options?.autoHeight ? "" : "height: 20rem"});
  embeds.push(HandoffEmbed.mount(element, {
    fetchHandoffUrl: (request) => (asked++, fetchLink(request)),
    onEvent: (event) => events.push({...event, index}),
    ...options,
  }));
}
</script>"""
people = count()


class Dashboard(Portal):
    """``/dashboard`` loads the script, and ``/link`` vouches for whoever ``vouches`` names."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.routes |= {
            "/link": self._link,
            "/dashboard": lambda handler: handler.answer(200, DASHBOARD % self.service),
        }
        self.reset()

    def reset(self):
        """A new person, whom no earlier test has revoked."""
        self.vouches, self.binds, self.links = {"sub": f"person-{next(people)}"}, True, []
        return self

    @property
    def who(self):
        return f"{self.partner.slug}:{self.vouches['sub']} in {self.partner.slug}"

    def _link(self, handler):
        challenge = handler.rfile.read(int(handler.headers["Content-Length"])).decode()
        handler.answer(200, self.link(code_challenge=challenge if challenge and self.binds else None, **self.vouches))

    def open(self, page):
        page.goto(f"{self.url}/dashboard")
        return page

    def mounted(self, page, **options):
        frame = mount(self.open(page), **options)
        signed_in(frame, self.who)
        return frame

    def serve(self, page, html):
        self.routes["/page"] = lambda handler: handler.answer(200, html)
        page.goto(f"{self.url}/page")


@contextmanager
def site_with_portals(folder, **handoff):
    settings = {"ROOT_URLCONF": "tests.site.embed_urls", "LOGIN_URL": "/session/start?provider=globex"}
    settings["ALLOWED_HOSTS"] = ["localhost", "127.0.0.1"]
    with (
        browser_site(folder, handoff=handoff, settings=settings) as site,
        Dashboard(site.url) as site.acme,
        Dashboard(site.url, "globex", "127.0.0.2") as site.globex,
        Dashboard(site.url, "initech") as site.initech,
    ):
        acme, globex = site.acme, site.globex
        site.register(
            acme.entry(frame_ancestors=[acme.url]),
            globex.entry(frame_ancestors=[globex.url], launch_url=f"{globex.url}/launch", require_browser_binding=True),
            site.initech.entry(frame_ancestors=[site.initech.url, acme.url]),
        )
        yield site


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with site_with_portals(tmp_path_factory.mktemp("site")) as site:
        yield site


@pytest.fixture(scope="module")
def brief_site(tmp_path_factory):
    """Its sessions last a few seconds, and one tenant has another host."""
    resolver = "tests.site.embed_urls.origin_of"
    with site_with_portals(tmp_path_factory.mktemp("site"), TOKEN_TTL=TTL, ORIGIN_RESOLVER=resolver) as site:
        yield site


@pytest.fixture
def portal(live):
    return live.acme.reset()


@pytest.fixture
def bound(live):
    return live.globex.reset()


@pytest.fixture
def brief(brief_site):
    return brief_site.acme.reset()


@pytest.fixture
def page(new_page):
    page, errors = new_page(), []
    page.on("pageerror", lambda error: errors.append(error))
    yield page
    assert errors == []


def mount(page, **options):
    index = page.evaluate("options => (mount(options), embeds.length - 1)", options)
    return page.frame_locator(f"#mount-{index} iframe")


def events(page, kind=None, index=0):
    """The types of a mount's events, but for ``loaded``; or its events of one type."""
    seen = [each for each in page.evaluate("events") if each["index"] == index]
    if kind:
        return [each for each in seen if each["type"] == kind]
    return [each["type"] for each in seen if each["type"] != "loaded"]


def wait_for(page, kind, times=1, index=0):
    eventually(lambda: len(events(page, kind, index)) >= times, what=f"{kind} x {times}")
    return events(page, kind, index)[-1]


def test_the_documented_script_mounts_a_frame(live, portal, page, monkeypatch):
    def link(handler):
        posted = json.loads(handler.rfile.read(int(handler.headers["Content-Length"])))
        handler.answer(200, portal.link(code_challenge=posted["codeChallenge"], **portal.vouches))

    monkeypatch.setitem(portal.routes, "/link", link)
    html = re.search("```html\n(.*?)```", (ROOT / "docs" / "partner-embedding.md").read_text(), re.DOTALL)[1]
    with page.expect_console_message(lambda message: message.text == "ready"):
        portal.serve(page, html.replace(RP, live.url))
    frame = page.frame_locator("#reports iframe[title=Reports]")
    signed_in(frame, portal.who)
    save_note(frame, "from the manual")
    assert page.locator("#reports iframe").bounding_box()["height"] == 640
    page.evaluate("embed.destroy()")
    expect(page.locator("iframe")).to_have_count(0)


def test_a_form_typed_before_three_renewals_posts_after_them(brief, page):
    frame = brief.mounted(page)
    frame.get_by_label("Note").fill("half typed")
    first, history = cookie(page)["value"], page.evaluate("history.length")
    wait_for(page, "renewed")
    brief.vouches["perms"] = ["records:write"]
    wait_for(page, "renewed", 3)
    assert page.evaluate("history.length") == history
    expect(frame.locator("#perms")).to_have_text("reports:read")  # no reload
    press(frame, "Save")
    expect(frame.locator("#note")).to_have_text("half typed")
    expect(frame.locator("#perms")).to_have_text("records:write")
    assert cookie(page)["value"] != first
    assert events(page)[0] == "ready"
    assert set(events(page)[1:]) == {"renewed"}


def test_binding_is_met_by_passing_the_challenge_on(bound, page):
    save_note(bound.mounted(page), "bound")
    assert not [each for each in page.context.cookies() if "handoff" in each["name"]]


def test_a_link_that_is_refused_gives_an_id_to_quote(live, bound, page):
    bound.open(page).evaluate(
        "url => { fetchLink = () => url }", f"{live.url}/session/handoff?code={'A' * 43}&provider=globex"
    )
    frame = mount(page)
    refused(frame)
    expect(frame.locator("#request")).to_have_text(re.compile("^[0-9a-f]{32}$"))
    assert cookie(page) is None


def test_an_unbound_link_serves_where_binding_is_optional(portal, page):
    portal.binds = False
    save_note(portal.mounted(page), "unbound")


def test_mounts_share_one_handoff_and_each_shows_its_path(portal, page):
    portal.vouches["next"] = "/app/linked/"
    history = portal.open(page).evaluate("history.length")
    frames = [mount(page), mount(page, path="/app/two/?year=2026")]
    signed_in(frames[0], portal.who)
    frames.append(mount(page, path="/app/late/"))
    for frame, path in zip(frames, ["/app/linked/", "/app/two/?year=2026", "/app/late/"], strict=True):
        expect(frame.locator("#path")).to_have_text(path)
    assert [events(page, index=index) for index in range(3)] == [["ready"]] * 3
    assert len(portal.links) == 1
    assert page.evaluate("history.length") == history


@pytest.mark.parametrize("path", ["//127.0.0.2/", "/\\127.0.0.2/", "/\t/127.0.0.2/", "javascript:1", "app/"])
def test_a_path_must_be_local(portal, page, path):
    attempt = "path => { try { mount({path}) } catch (error) { return error.message } }"
    assert "local path" in portal.open(page).evaluate(attempt, path)
    expect(page.locator("iframe")).to_have_count(0)


def test_destroy_stops_the_renewals_once_no_mount_is_left(brief, page):
    brief.mounted(page)
    second = mount(page)
    page.evaluate("embeds[0].destroy()")
    wait_for(page, "renewed", index=1)
    signed_in(second, brief.who)
    asked = page.evaluate("embeds[1].destroy(), asked")
    page.wait_for_timeout(TTL * 750)
    assert (page.evaluate("asked"), events(page)) == (asked, ["ready"])
    expect(page.locator("iframe")).to_have_count(0)


def test_a_mount_that_is_destroyed_at_once_leaves_nothing_and_holds_up_no_other(portal, page):
    portal.open(page).evaluate("mount(), embeds[0].destroy()")
    expect(page.locator("iframe")).to_have_count(0)
    page.evaluate("mount({fetchHandoffUrl: () => new Promise(() => (window.hangs = true))})")
    page.wait_for_function("window.hangs")
    page.evaluate("embeds[1].destroy()")
    expect(page.locator("iframe")).to_have_count(0)
    signed_in(mount(page), portal.who)
    assert (len(portal.links), events(page, index=2)) == (1, ["ready"])


def test_a_mount_can_be_put_into_the_page_late_and_moved(portal, page):
    portal.open(page).evaluate("""() => new Promise((onEvent) => {
        window.element = document.createElement("p");
        HandoffEmbed.mount(element, {fetchHandoffUrl: fetchLink, onEvent});
    })""")
    for _ in range(2):
        page.evaluate("document.body.append(element)")
        signed_in(page.frame_locator("p iframe"), portal.who)


@pytest.mark.parametrize("hours", [-30, 30])
def test_a_wrong_clock_changes_nothing(brief, page, hours):
    page.clock.set_system_time(time.time() + hours * 3600)
    frame = brief.mounted(page)
    wait_for(page, "renewed")
    save_note(frame, "whatever the time")
    assert len(brief.links) <= len(events(page)) + 1
    assert not events(page, "error")


def freeze(page):
    """Stop the timers of a page that was opened after ``clock.install``."""
    page.clock.pause_at(page.evaluate("Date.now()") / 1000 + 0.5)


def fall_asleep(portal, page):
    page.clock.install()
    frame = portal.mounted(page)
    save_note(frame, "before the sleep")
    frame.get_by_role("link", name="Next page").click()
    expect(frame.locator("#path")).to_have_text("/app/next/")
    frame.get_by_label("Note").fill("half typed")
    page.evaluate("() => { window.awake = fetchLink; fetchLink = () => Promise.reject(new Error('asleep')) }")
    freeze(page)
    eventually(lambda: cookie(page) is None)
    page.wait_for_timeout(1000)  # Max-Age is rounded down
    return frame


def wake(page):
    renewals = len(events(page, "renewed"))
    page.evaluate("() => { fetchLink = awake }")
    page.clock.resume()
    wait_for(page, "renewed", renewals + 1)


def test_after_sleep_the_session_resumes_with_its_data_and_forms(brief, page):
    frame = fall_asleep(brief, page)
    wake(page)
    press(frame, "Save")
    expect(frame.locator("#note")).to_have_text("half typed")
    assert len(events(page, "ready")) == 1


def test_a_page_that_met_the_run_out_session_loads_by_itself(brief, page):
    frame = fall_asleep(brief, page)
    frame.get_by_role("link", name="Next page").click()
    shows(frame, "Your session ran out")
    wake(page)
    expect(frame.locator("#note")).to_have_text("before the sleep")


def test_a_post_that_met_the_run_out_session_can_be_sent_again(brief, page):
    frame = fall_asleep(brief, page)
    press(frame, "Save")
    expect(frame.get_by_text("What you just sent was not saved")).to_be_visible()
    wake(page)
    press(frame, "Go back and send it again")
    expect(frame.get_by_label("Note")).to_have_value("half typed")
    press(frame, "Save")
    expect(frame.locator("#note")).to_have_text("half typed")


def test_signing_out_of_a_session_that_ran_out_is_final(brief, page):
    frame = fall_asleep(brief, page)
    page.evaluate("() => { fetchLink = awake }")
    press(frame, "Sign out")
    shows(frame, "You are signed out")
    page.clock.resume()
    wait_for(page, "expired")
    shows(frame, "You are signed out")
    assert cookie(page) is None


def revoke(live, portal):
    live.manage("handoff_sessions", "end", "--provider", portal.partner.slug, "--subject", portal.vouches["sub"])


def test_a_jump_of_the_clock_makes_the_script_ask_the_site(live, portal, page):
    page.clock.install()
    frame = portal.mounted(page)
    freeze(page)
    revoke(live, portal)
    page.clock.set_system_time(time.time() + 3600)
    page.clock.run_for(1100)
    shows(frame, ENDED)


def test_offline_the_page_stays_and_the_session_resumes_later(brief, page):
    frame = brief.mounted(page)
    frame.get_by_label("Note").fill("on the train")
    page.context.set_offline(True)
    wait_for(page, "error")
    eventually(lambda: cookie(page) is None)
    renewals = len(events(page, "renewed"))
    page.context.set_offline(False)
    wait_for(page, "renewed", renewals + 1)
    press(frame, "Save")
    expect(frame.locator("#note")).to_have_text("on the train")


def test_a_mount_made_offline_lands_when_the_browser_is_online(portal, page):
    portal.open(page).context.set_offline(True)
    with page.expect_event("requestfailed"):
        frame = mount(page)
    page.context.set_offline(False)
    page.wait_for_function("events.some((event) => event.type === 'ready')", timeout=15_000)  # before its own timeout
    signed_in(frame, portal.who)


def test_while_the_site_is_down_a_mount_shows_no_error_of_the_browsers(live, portal, page):
    page.clock.install()
    portal.open(page).route(f"{live.url}/**", lambda route: route.abort())
    with page.expect_event("requestfailed"):
        frame = mount(page)
    page.clock.fast_forward(31_000)
    wait_for(page, "error")
    page.wait_for_timeout(300)
    assert page.evaluate("document.querySelector('#mount-0 iframe').contentDocument?.URL") == "about:blank"
    page.unroute_all()
    page.clock.fast_forward(31_000)
    signed_in(frame, portal.who)


@pytest.mark.parametrize(
    "answer",
    ["{ throw new Error('no') }", "Promise.reject()", "null", "'<h1>502</h1>'", "'javascript:1//session/handoff'"],
)
def test_a_bad_answer_gives_our_page_and_a_later_good_one_lands(portal, page, answer):
    portal.open(page).evaluate(f"() => {{ window.good = fetchLink; fetchLink = () => {answer} }}")
    frame = mount(page)
    refused(frame)
    assert wait_for(page, "error")["message"]
    page.evaluate("() => { fetchLink = good }")
    signed_in(frame, portal.who)


def test_the_intervals_between_failures_grow_to_a_minute(portal, page):
    page.clock.install()
    portal.open(page).evaluate("() => { fetchLink = () => Promise.reject(new Error('no')) }")
    freeze(page)
    mount(page)
    for failures, seconds in enumerate([1, 2, 4, 8, 16, 32, 60, 60], 1):
        assert wait_for(page, "error", failures)["message"] == "no"
        page.clock.run_for(seconds * 700)
        page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
        page.wait_for_timeout(100)
        assert page.evaluate("asked") == failures
        page.clock.run_for(seconds * 300 + 10)


def test_an_answer_that_never_comes_is_asked_for_again(portal, page):
    page.clock.install()
    portal.open(page).evaluate("() => { window.good = fetchLink; fetchLink = () => new Promise(() => {}) }")
    frame = mount(page)
    page.wait_for_function("asked")
    page.evaluate("() => { fetchLink = good }")
    page.clock.fast_forward(31_000)
    signed_in(frame, portal.who)
    assert events(page) == ["error", "ready"]


def test_renewals_that_gain_no_time_slow_down(portal, page):
    def nearly_over(route):
        is_status = route.request.method == "POST" and route.request.post_data_json.get("ask") == "status"
        return route.fulfill(json={"remaining": 1, "life": 60, "who": "a"}) if is_status else route.fallback()

    page.clock.install()
    portal.open(page).route("**/session/embed", nearly_over)
    signed_in(mount(page), portal.who)
    for _ in range(12):
        page.clock.run_for(1000)
        page.wait_for_timeout(300)
    assert 2 <= page.evaluate("asked") <= 6


def test_two_tabs_keep_one_session_and_both_forms(brief, page):
    tabs = [page, page.context.new_page()]
    frames = [brief.mounted(tab) for tab in tabs]
    for number, frame in enumerate(frames):
        frame.get_by_label("Note").fill(f"tab {number}")
    for tab in tabs:
        wait_for(tab, "renewed", 3)
    for number, frame in enumerate(frames):
        press(frame, "Save")
        expect(frame.locator("#note")).to_have_text(f"tab {number}")
    assert [set(events(tab)[1:]) for tab in tabs] == [{"renewed"}] * 2


def stays_ended(page):
    wait_for(page, "expired")
    asked = page.evaluate("asked")
    page.evaluate("dispatchEvent(new Event('online')), document.dispatchEvent(new Event('visibilitychange'))")
    page.clock.fast_forward(3600_000)
    page.wait_for_timeout(500)
    assert (page.evaluate("asked"), events(page)[-1], len(events(page, "expired"))) == (asked, "expired", 1)


def test_signing_out_is_final_until_a_new_mount(portal, page):
    page.clock.install()
    first, second = portal.mounted(page), mount(page)
    signed_in(second, portal.who)
    press(first, "Sign out")
    stays_ended(page)
    shows(first, "You are signed out")
    shows(second, ENDED)
    assert cookie(page) is None
    for frame in (mount(page), first, second):
        signed_in(frame, portal.who)


def test_a_page_that_loaded_just_before_the_ending_does_not_stay(portal, page):
    def end(handler):
        assert portal.post("/oauth2/revoke", {"token": portal.tokens[-1], **portal.partner.credentials()}).ok
        handler.answer(200)

    frame, portal.routes["/end"] = portal.mounted(page), end
    ends = "() => { const request = new XMLHttpRequest(); request.open('GET', '/end', false); request.send() }"
    page.evaluate(f"document.addEventListener('load', {ends}, {{capture: true, once: true}})")
    frame.get_by_role("link", name="Next page").click()
    shows(frame, ENDED)


def test_an_operators_ending_is_final_though_login_url_would_sign_in_again(live, bound, page):
    page.clock.install()
    frame = bound.mounted(page)
    revoke(live, bound)
    frame.get_by_role("link", name="Next page").click()
    shows(frame, ENDED)
    stays_ended(page)
    assert len(bound.links) == 1


def test_an_ending_while_the_link_is_being_fetched_is_final(brief_site, brief, page):
    frame = brief.mounted(page)
    page.evaluate("""() => {
        const good = fetchLink;
        fetchLink = (request) => new Promise((resolve) => { window.release = () => resolve(good(request)) });
    }""")
    page.wait_for_function("!!window.release")
    revoke(brief_site, brief)
    page.wait_for_timeout(1100)  # a token of the revocation's own second would be refused anyway
    page.evaluate("release()")
    wait_for(page, "expired")
    shows(frame, ENDED)
    assert "renewed" not in events(page)


def test_every_mount_reloads_as_the_next_person(brief, page):
    frames = [brief.mounted(page), mount(page, path="/app/two/")]
    save_note(frames[0], "private")
    brief.vouches["sub"] += "-next"
    for frame in frames:
        signed_in(frame, brief.who)
        expect(frame.locator("#note")).to_have_text("")
    assert len(events(page, "ready")) == 2


def test_if_the_next_person_is_refused_the_earlier_ones_page_goes(brief_site, brief, page):
    refused_one = brief.vouches["sub"]
    brief.mounted(page)
    brief.open(page)
    brief_site.manage(
        "shell", "-c", "from django.contrib import auth; auth.get_user_model().objects.update(is_active=0)"
    )
    page.context.clear_cookies()
    frame = brief.reset().mounted(page)
    brief.vouches["sub"] = refused_one
    shows(frame, ENDED)
    assert events(page)[-1] == "expired"


def test_the_mounts_follow_a_tenant_to_its_host(brief_site, brief, page):
    frame = brief.mounted(page)
    brief.vouches["tenant_id"] = "t-2"
    signed_in(frame, f"{brief.who}-labs")
    assert frame.locator("html").evaluate("() => location.hostname") == "127.0.0.1"
    wait_for(page, "renewed", len(events(page, "renewed")) + 1)
    save_note(frame, "on the other host")
    assert not events(page, "error")


@pytest.mark.parametrize("answer", ["Stay signed in", "Switch account"])
def test_another_providers_person_is_replaced_only_after_the_question(live, portal, page, answer):
    other = live.initech.reset()
    other.mounted(page)
    portal.vouches["next"] = "/app/linked/"
    portal.open(page)
    frames = [mount(page), mount(page)]
    for frame in frames:
        shows(frame, "Switch account?")
    page.wait_for_timeout(500)
    assert events(page) == []
    press(frames[0], answer)
    if answer == "Stay signed in":
        signed_in(frames[0], other.who)
        return
    wait_for(page, "ready")
    for frame in frames:
        signed_in(frame, portal.who)
        expect(frame.locator("#path")).to_have_text("/app/linked/")


@pytest.mark.parametrize("path", [None, "/app/mounted/?a=1&b=2"])
@pytest.mark.parametrize("partner", ["portal", "bound"])
def test_with_cookies_blocked_a_new_tab_keeps_the_destination(
    playwright, chromium_path, tmp_path, request, partner, path
):
    portal = request.getfixturevalue(partner)
    portal.vouches = {"sub": "alice", "next": "/app/linked/"}
    with profile(playwright, chromium_path, tmp_path, cookies_blocked_under(portal)) as page:
        frame = mount(portal.open(page), path=path)
        shows(frame, BLOCKED)
        tab = open_new_tab(page, frame)
        signed_in(tab, portal.who)
        expect(tab.locator("#path")).to_have_text(path or "/app/linked/")
        assert (events(page), tab.evaluate("opener")) == (["blocked"], None)


def test_the_new_tab_of_a_plain_frame_keeps_the_links_next(playwright, chromium_path, tmp_path, bound):
    with profile(playwright, chromium_path, tmp_path, cookies_blocked_under(bound)) as page:
        frame = bound.frame(page, bound.link(next="/app/linked/", code_challenge="A" * 43))
        shows(frame, BLOCKED)
        expect(open_new_tab(page, frame).locator("#path")).to_have_text("/app/linked/")


def inner(page, index=0):
    return page.locator(f"#mount-{index} iframe").element_handle().content_frame()


def height_of(page, index=0):
    return page.locator(f"#mount-{index} iframe").bounding_box()["height"]


def test_frame_js_reports_height_and_path_and_only_auto_height_follows(portal, page):
    portal.open(page)
    mount(page, path="/sized/500px/?secret=1#part", autoHeight=True)
    mount(page, path="/sized/500px/")
    assert [wait_for(page, "resize", index=index)["height"] for index in (0, 1)] == [516, 516]
    assert [height_of(page, index) for index in (0, 1)] == [516, 320]
    for height in (700, 900, 100):
        inner(page).evaluate("height => document.querySelector('div').style.height = `${height}px`", height)
        eventually(lambda wanted=height + 16: height_of(page) == wanted)
    inner(page).evaluate("history.pushState(null, '', '/pushed/?secret=2')")
    wait_for(page, "navigate", 2)
    assert [each["path"] for each in events(page, "navigate")] == ["/sized/500px/", "/pushed/"]


def test_the_frame_keeps_up_with_a_page_that_grows_three_times_just_as_the_frame_does(portal, page):
    mount(portal.open(page), path="/sized/100px/", autoHeight=True)
    wait_for(page, "resize")  # until then the frame may be between two documents
    eventually(lambda: inner(page).evaluate("innerHeight") == 116)
    page.wait_for_timeout(600)
    grow = """() => {
        let done = 0;
        const grow = () => { if (done < 3) document.querySelector("div").style.height = `${100 + 50 * ++done}px`; };
        addEventListener("resize", grow);
        grow();
    }"""
    inner(page).evaluate(grow)
    eventually(lambda: height_of(page) == 266, 15)


@pytest.mark.parametrize("height", ["100vh", "110vh", "80vh"])
def test_a_page_that_is_sized_by_its_frame_settles(portal, page, height):
    mount(portal.open(page), path=f"/sized/{height}/", autoHeight=True)
    wait_for(page, "resize")
    page.wait_for_timeout(1500)
    assert len(events(page, "resize")) <= 3


def add_frame(page, src):
    add = """src => new Promise((resolve) => {
        const frame = Object.assign(document.createElement("iframe"), {src, onload: () => resolve(frame)});
        document.body.append(frame);
    })"""
    return page.evaluate_handle(add, src).as_element().content_frame()


def deliver(target, message, origin, source="parent"):
    """A message as the browser would deliver it from another origin or window, and the time to act on it."""
    event = f"new MessageEvent('message', {{data, origin, source: {source}}})"
    target.evaluate(f"([data, origin]) => dispatchEvent({event})", [message, origin])
    target.wait_for_timeout(400)


def send(sender, receiver, message):
    """``receiver`` is an expression for a window."""
    sender.evaluate(f"message => {receiver}.postMessage(message, '*')", message)
    sender.wait_for_timeout(400)


@pytest.mark.spec("rfc9700", "4.17/post-message")
def test_the_script_hears_only_its_own_frame_on_the_sites_origin(live, portal, bound, page):
    portal.mounted(page)
    message = {"handoff": "resize", "height": 7}
    send(add_frame(page, f"{live.url}/app/"), "parent", message)
    frame = inner(page)
    send(frame, "parent", message | {"height": 8})
    frame.goto(f"{bound.url}/")
    send(frame, "parent", message)
    assert [each["height"] for each in events(page, "resize")] == [8]


@pytest.mark.spec("rfc9700", "4.17/post-message")
def test_the_script_takes_an_answer_only_from_the_frame_that_it_asked(live, portal, bound, page):
    portal.open(page)
    strangers = [add_frame(page, f"{live.url}/session/embed"), add_frame(page, f"{bound.url}/")]
    page.route("**/session/embed", lambda route: route.fallback() if route.request.method == "GET" else None)
    with page.expect_request(lambda request: request.method == "POST") as asked:
        mount(page)
    helper, answer = asked.value.frame, {"handoff": "answer", "challenge": "A" * 43}
    helper.goto(f"{bound.url}/")
    for stranger in [*strangers, helper]:
        send(stranger, "parent", answer)
    assert page.evaluate("asked") == 0
    helper.goto(f"{live.url}/session/embed")
    send(helper, "parent", answer)
    page.wait_for_function("asked")


@pytest.mark.spec("rfc9700", "4.17/post-message")
def test_a_link_is_redeemed_only_for_a_parent_that_may_frame_it(portal, bound, page):
    frame, posts = add_frame(portal.open(page), portal.link() + "#embed"), []
    page.on("request", lambda request: request.method == "POST" and posts.append(request))
    send(add_frame(page, f"{portal.url}/"), "parent[0]", {"handoff": "redeem"})
    deliver(frame, {"handoff": "redeem"}, bound.url)
    assert posts == []
    send(page, "window[0]", {"handoff": "redeem"})
    assert eventually(lambda: cookie(page))


@pytest.mark.spec("rfc9700", "4.17/post-message")
def test_the_helper_page_hears_only_its_parent_and_tells_other_origins_nothing(live, portal, page):
    portal.mounted(page)
    with Portal(live.url) as neighbour:  # the same site as the partner's, so its frames get the cookies
        page.goto(f"{neighbour.url}/")
        page.evaluate("answers = [], addEventListener('message', (event) => answers.push(event.data))")
        frame, sibling = add_frame(page, f"{live.url}/session/embed"), add_frame(page, f"{neighbour.url}/")
        for message in ({"handoff": "show", "state": "expired"}, {"handoff": "status"}):
            send(sibling, "parent[0]", message)
        assert (page.evaluate("answers"), frame.locator("main").inner_text()) == ([], "")
        send(page, "window[0]", {"handoff": "status"})
        assert eventually(lambda: page.evaluate("answers")) == [{"handoff": "answer", "ended": True}]
        send(page, "window[0]", {"handoff": "show", "state": "blocked", "restart": f"{neighbour.url}/"})
        expect(frame.get_by_role("link")).to_have_attribute("href", "#")


@pytest.mark.spec("rfc9700", "4.17/post-message")
def test_frame_js_answers_only_its_parent(live, portal, page):
    portal.mounted(page)
    portal.open(page).evaluate("heard = [], addEventListener('message', (event) => heard.push(event.data.handoff))")
    add_frame(page, f"{live.url}/sized/500px/")
    send(add_frame(page, f"{portal.url}/"), "parent[0]", {"handoff": "hello"})
    assert page.evaluate("heard") == []
    send(page, "window[0]", {"handoff": "hello"})
    page.wait_for_function("heard.includes('navigate')")


@pytest.mark.spec("rfc9700", "4.17/post-message")
def test_the_page_for_a_run_out_session_hears_only_a_parent_that_may_frame_it(brief_site, brief, page):
    frame = fall_asleep(brief, page)
    press(frame, "Save")
    shows(frame, "Your session ran out")
    back, message = frame.locator("#back"), {"handoff": "renewed"}
    send(add_frame(page, f"{brief.url}/"), "parent.document.querySelector('#mount-0 iframe').contentWindow", message)
    deliver(inner(page), message, brief_site.globex.url)
    assert back.is_hidden()
    deliver(inner(page), message, brief.url)
    expect(back).to_be_visible()


@pytest.mark.spec("rfc9700", "4.17/post-message")
def test_no_message_holds_a_token_a_code_or_a_cookie(brief, page):
    heard, secrets = [], set()
    page.expose_function("heard", lambda message: heard.append(message))
    page.add_init_script("addEventListener('message', (event) => heard(event.data))")
    mount(brief.open(page), path="/sized/500px/")
    for kind in ("resize", "renewed"):
        wait_for(page, kind)
        secrets |= {each["value"] for each in page.context.cookies() if each["name"] != "frame_turn"} - {"1"}
    secrets |= {*map(code_of, brief.links), *(token.rpartition(".")[2] for token in brief.tokens), brief.vouches["sub"]}
    assert {each["handoff"] for each in heard} >= {"challenge", "redeem", "status", "answer", "hello", "resize"}
    assert not [secret for secret in secrets if secret in json.dumps(heard)]


@pytest.mark.spec("rfc9700", "4.17/post-message")
def test_no_message_goes_to_a_frame_that_has_left_the_site(portal, bound, page):
    portal.mounted(page)
    page.add_init_script("heard = [], addEventListener('message', (event) => heard.push(event.data))")
    frame = inner(page)
    frame.goto(f"{bound.url}/")
    page.wait_for_timeout(500)
    assert frame.evaluate("heard") == []


def six_mounts(portal, page):
    portal.open(page).evaluate("for (let n = 0; n < 6; n++) mount({path: `/app/${n}/`})")


def six_plain_frames(portal, page):
    sources = [escape(portal.launch_url(next=f"/app/{number}/", **portal.vouches)) for number in range(6)]
    portal.serve(page, "".join(f'<p id="mount-{n}"><iframe src="{src}"></iframe>' for n, src in enumerate(sources)))


@pytest.mark.parametrize("preferences", [{}, NO_THIRD_PARTY_COOKIES], ids=["usual", "no-third-party-cookies"])
@pytest.mark.parametrize("open_six", [six_mounts, six_plain_frames])
def test_six_frames_land_and_post(playwright, chromium_path, tmp_path, portal, open_six, preferences):
    with profile(playwright, chromium_path, tmp_path, preferences) as page:
        for turn in range(20):
            page.context.clear_cookies()
            open_six(portal.reset(), page)
            frames = [page.frame_locator(f"#mount-{number} iframe") for number in range(6)]
            for number, frame in enumerate(frames):
                expect(frame.locator("#path"), f"round {turn}").to_have_text(f"/app/{number}/")
            for number, frame in enumerate(frames):
                frame.get_by_label("Note").fill(f"frame {number}")
                frame.get_by_label("Note").press("Enter")
                expect(frame.locator("#note"), f"round {turn}").to_have_text(f"frame {number}")


@pytest.mark.parametrize(("button", "heading"), [("Save", ENDED), ("Sign out", "You are signed out")])
def test_a_plain_frame_whose_session_ran_out_shows_our_page(brief, page, button, heading):
    frame = brief.frame(page, brief.launch_url(**brief.vouches))
    signed_in(frame, brief.who)
    eventually(lambda: cookie(page) is None)
    press(frame, button)
    shows(frame, heading)


@pytest.mark.parametrize("framed", [False, True])
def test_anothers_dead_link_says_so_while_ones_own_stays_quiet(portal, page, new_page, framed):
    def visit(link):
        return portal.frame(page, link) if framed else (page.goto(link), page)[1]

    bobs, own, elsewhere = portal.link(sub="bob"), portal.link(name="Alice Archer"), new_page()
    elsewhere.goto(bobs)
    signed_in(elsewhere, "acme:bob in acme")
    view = visit(own)
    signed_in(view)
    page.reload()
    signed_in(view)
    page.goto(f"{portal.url}/")
    page.go_back()
    signed_in(view)
    signed_in(visit(own))
    refused(visit(bobs))
    expect(view.get_by_text("You are still signed in as Alice Archer")).to_be_visible()
    view.get_by_role("link", name="Continue with that account").click()
    signed_in(view)


def answer_sign_outs(page, **answer):
    """Answer in the site's place, and return the list of what was asked."""
    asked = []

    def handle(route):
        if route.request.method == "POST" and route.request.post_data_json.get("ask") == "sign-out":
            asked.append(route.request.post_data_json)
            return route.fulfill(**answer)
        return route.fallback()

    page.route("**/session/embed", handle)
    return asked


SIGN_OUT = "embeds[0].signOut().then(() => 'done', (error) => error.code)"


@pytest.mark.parametrize("answer", [{"status": 503}, {"json": {"ended": True}}], ids=["outage", "old worker"])
def test_a_sign_out_that_is_not_confirmed_rejects_and_is_retried_for_that_person_only(portal, page, answer):
    portal.mounted(page)
    asked = answer_sign_outs(page, **answer)
    assert page.evaluate(SIGN_OUT) == "unreachable"
    wait_for(page, "error", 2)
    assert ["who" in each for each in asked[:2]] == [False, True]


def test_a_handler_of_error_that_signs_out_makes_no_tight_loop(portal, page):
    page.clock.install()
    portal.mounted(page)
    asked = answer_sign_outs(page, status=429, headers={"Retry-After": "60"})
    freeze(page)
    page.evaluate("() => { events.push = () => embeds[0].signOut().catch(() => {}) }")
    assert page.evaluate(SIGN_OUT) == "unreachable"
    for count_so_far in (1, 2):
        page.wait_for_timeout(400)
        assert len(asked) == count_so_far
        page.clock.run_for(1010)


def test_the_earlier_session_ends_when_the_next_person_has_another_host(brief_site, brief, page):
    frame = brief.mounted(page)
    brief.vouches |= {"sub": brief.vouches["sub"] + "-next", "tenant_id": "t-2"}
    signed_in(frame, f"{brief.who}-labs")
    assert [each["domain"] for each in page.context.cookies() if each["name"] == "sessionid"] == ["127.0.0.1"]


@pytest.mark.parametrize(("status", "code"), [(429, "unreachable"), (503, "unreachable"), (403, "refused")])
def test_a_failed_redemption_has_the_code_of_its_status(portal, page, status, code):
    portal.open(page).route("**/session/redeem", lambda route: route.fulfill(status=status), times=1)
    signed_in(mount(page), portal.who)
    assert [each["code"] for each in events(page, "error")] == [code]


def test_a_listed_page_inside_one_that_is_not_is_not_allowed(portal, bound, page):
    bound.frame(page, f"{portal.url}/dashboard")
    dashboard = page.frames[1]
    dashboard.wait_for_function("!!window.HandoffEmbed")
    mount(dashboard)
    assert wait_for(dashboard, "error")["code"] == "not_allowed"
