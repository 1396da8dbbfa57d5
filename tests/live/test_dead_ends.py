"""The table in docs/pages.md, in Chromium: each page met in each way says what is true, and leads on."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.manual import text
from tests.support.meetings import BLOCK_COOKIES, Visitor, site_to_meet
from tests.support.portal import BLOCKED, open_new_tab, save_note

pytestmark = pytest.mark.slow

REFUSED, ENDED, QUESTION = "We could not sign you in", "Your session has ended", "Switch account?"
GRANTS = "Applications with access"
WAYS = ["twice", "back", "reload", "older_tab", "too_late", "frame", "address"]
[_header, _rule, *ROWS] = [line.strip("| ").split(" | ") for line in text("pages").splitlines() if line.startswith("|")]


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with site_to_meet(tmp_path_factory.mktemp("site")) as site:
        yield site
        assert "Traceback" not in site.log()


@pytest.fixture
def visitor(live, new_page):
    page, errors = new_page(), []
    page.on("pageerror", lambda error: errors.append(error))
    yield Visitor(live, page)
    assert errors == []


class Page:
    """``reach`` brings the person to the page, which has this ``heading`` and this ``button``."""

    def twice(self, visitor):
        self.reach(visitor)
        visitor.double_click(self.button)

    def back(self, visitor):
        self.reach(visitor)
        visitor.page.goto(f"{visitor.portal.url}/")
        visitor.page.go_back()

    def reload(self, visitor):
        self.reach(visitor)
        visitor.page.reload()

    def older_tab(self, visitor):
        self.reach(visitor)
        visitor.another_signs_in_elsewhere()
        visitor.click(self.button)

    def too_late(self, visitor):
        self.reach(visitor)
        visitor.links_run_out()
        visitor.click(self.button)

    def frame(self, visitor):
        self.reach(visitor, framed=True)


class Link(Page):
    def twice(self, visitor):
        visitor.sign_in()
        visitor.open(visitor.portal.links[-1])

    def back(self, visitor):
        """After signing in from a bookmark, by way of the partner's login page."""
        visitor.portal.holding = True
        visitor.open("/session/start?provider=acme&next=/app/bookmark/")
        visitor.click("Continue")
        visitor.lands()
        with visitor.page.expect_response("**/session/redeem"):
            visitor.page.evaluate("history.back()")
        visitor.page.wait_for_url("**/app/bookmark/")

    def reload(self, visitor):
        """Only before a download does the page stay for long enough."""
        visitor.open(visitor.link(next="/download/"))
        visitor.sees("You are signed in")
        visitor.page.reload()
        visitor.sees("You are signed in")
        visitor.click("Go to the start page")

    def older_tab(self, visitor):
        visitor.sign_in()
        link = visitor.portal.links[-1]
        visitor.another_signs_in_elsewhere()
        visitor.open(link)

    def too_late(self, visitor):
        link = visitor.link()
        visitor.links_run_out()
        visitor.open(link)

    def frame(self, visitor):
        visitor.open(visitor.link(), framed=True)

    def address(self, visitor):
        visitor.open("/session/handoff")


class Failure(Page):
    button = "Try again"

    def reach(self, visitor, framed=False):
        visitor.open(f"/session/handoff?code={'A' * 43}&provider=acme", framed=framed)
        visitor.sees(REFUSED)

    def address(self, visitor):
        visitor.open("/session/error")


class Switch(Page):
    button = "Switch account"

    def reach(self, visitor, framed=False):
        visitor.open(visitor.link(sub=f"{visitor.sub}-earlier"), framed=framed)
        visitor.lands(f"{visitor.sub}-earlier")
        visitor.open(visitor.link(), framed=framed)
        visitor.sees(QUESTION)

    def back(self, visitor):
        self.reach(visitor)
        visitor.click(self.button)
        visitor.lands()
        visitor.page.go_back()

    def address(self, visitor):
        visitor.sign_in()
        visitor.open("/session/switch")


class SignOut(Page):
    button = "Sign out"

    def reach(self, visitor, framed=False):
        visitor.sign_in(framed=framed)

    def frame(self, visitor, framed=True):
        self.reach(visitor, framed)
        visitor.click(self.button)
        visitor.sees("You are signed out")

    def back(self, visitor):
        self.frame(visitor, framed=False)
        visitor.click("Sign in again")
        visitor.lands()
        visitor.page.go_back()

    def reload(self, visitor):
        self.frame(visitor, framed=False)
        visitor.page.reload()

    def too_late(self, visitor):
        self.reach(visitor)
        visitor.session_runs_out()
        visitor.click(self.button)

    def address(self, visitor):
        self.reach(visitor)
        visitor.open("/session/logout")


class EndedFrame(Page):
    button = "Sign in again"

    def reach(self, visitor, framed=True):
        visitor.mount()
        visitor.lands()
        visitor.session_is_ended()
        visitor.click("Next page")
        visitor.sees(ENDED)
        expect(visitor.control(self.button)).to_be_visible()

    def back(self, visitor):
        self.reach(visitor)
        with visitor.page.expect_event("framenavigated"):
            visitor.page.evaluate("history.back()")

    def reload(self, visitor):
        self.reach(visitor)
        with visitor.page.expect_event("framenavigated"):
            visitor.frame().evaluate("setTimeout(() => location.reload())")

    def address(self, visitor):
        visitor.open("/session/embed")


class BlockedFrame(Page):
    """A plain frame, with the link itself behind its button, as for a provider that has no ``launch_url``."""

    def reach(self, visitor, framed=True):
        visitor.page.context.add_init_script(BLOCK_COOKIES)
        visitor.page.context.route("**/session/handoff?*", self._without_launch_url)
        visitor.open(visitor.link(), framed=True)
        visitor.sees(BLOCKED)

    @staticmethod
    def _without_launch_url(route):
        response = route.fetch()
        route.fulfill(response=response, body=re.sub('data-restart=".*?"', 'data-restart=""', response.text()))

    def _open_tab(self, visitor):
        visitor.view = visitor.page = open_new_tab(visitor.page, visitor.view)

    def twice(self, visitor):
        self.reach(visitor)
        open_new_tab(visitor.page, visitor.view).wait_for_url("**/app/")
        self._open_tab(visitor)

    def reload(self, visitor):
        self.reach(visitor)
        visitor.frame().evaluate("setTimeout(() => location.reload())")

    def older_tab(self, visitor):
        self.reach(visitor)
        visitor.another_signs_in_elsewhere()
        self._open_tab(visitor)
        visitor.click("Switch account")

    def too_late(self, visitor):
        self.reach(visitor)
        visitor.links_run_out()
        self._open_tab(visitor)

    def address(self, visitor):
        self.reach(visitor)
        visitor.open(visitor.frame().evaluate("location.href"))


class Consent(Page):
    button = "Allow"

    def reach(self, visitor, framed=False):
        visitor.sign_in()
        visitor.open(visitor.consent_url())
        visitor.sees("Allow Planner")

    def frame(self, visitor):
        visitor.sign_in(framed=True)
        with visitor.page.expect_event("requestfailed") as failed:
            visitor.open(visitor.consent_url(), framed=True)
        assert failed.value.failure == "net::ERR_BLOCKED_BY_RESPONSE"

    def address(self, visitor):
        visitor.open("/oauth2/authorize")


class Grants(Page):
    button = "Revoke"

    def reach(self, visitor, framed=False):
        Consent().reach(visitor)
        visitor.click("Allow")
        visitor.sees("Returns to the app")
        visitor.open("/oauth2/grants")

    def too_late(self, visitor):
        self.reach(visitor)
        visitor.change("UPDATE handoff_authorize_grant SET expires_at = 1")
        visitor.click(self.button)
        expect(visitor.view.get_by_text("No application has access")).to_be_visible()

    def frame(self, visitor):
        visitor.sign_in(framed=True)
        visitor.open("/oauth2/grants", framed=True)

    def address(self, visitor):
        self.reach(visitor)


PAGES = {
    "A sign-in link": Link,
    "A failed sign-in": Failure,
    "The account switch": Switch,
    "Signing out": SignOut,
    "A frame whose session has ended": EndedFrame,
    "A frame without cookies": BlockedFrame,
    "An app's request for consent": Consent,
    "The apps with access": Grants,
}
CELLS = [
    pytest.param(PAGES[name], way, heading, id=f"{PAGES[name].__name__}-{way}")
    for name, *headings in ROWS
    for way, heading in zip(WAYS, headings, strict=True)
]
# A page that is not ours: the site's own, its login page, the partner's, or the app's.
ELSEWHERE = "#who, h1:text-is('Home'), #login-form, h1:text-is('Portal'), h1:text-is('Returns to the app')"


def follow_the_way_on(visitor):
    """Press each page's last offer, until the person is on a page that is not ours."""
    for _ in range(4):
        controls = visitor.view.locator("main a:visible, main button:visible")
        expect(visitor.view.locator(ELSEWHERE).or_(controls).first).to_be_visible()
        if visitor.view.locator(ELSEWHERE).count():
            return
        control = controls.last
        target = control.get_attribute("target")
        if target == "_blank":
            visitor.view = visitor.page = open_new_tab(visitor.page, visitor.view)
            continue
        visitor.view.locator("html").evaluate("html => html.dataset.left = 'yes'")
        control.click()
        if target == "_top":
            visitor.view = visitor.page
        expect(visitor.view.locator("html[data-left]")).to_have_count(0)
    pytest.fail(f"our pages lead in a circle: {visitor.view.locator('main').inner_text()}")


@pytest.mark.parametrize(("page", "way", "heading"), CELLS)
def test_the_page_says_what_the_table_says_and_leads_on(visitor, page, way, heading):
    getattr(page(), way)(visitor)
    if heading == "Lands":
        visitor.lands()
    elif heading != "The browser refuses it":
        expect(visitor.view.get_by_role("heading", level=1)).to_have_text(heading)
        follow_the_way_on(visitor)


def test_the_table_has_every_page():
    assert [name for name, *_ in ROWS] == list(PAGES)


def test_a_double_click_switches_in_a_frame_too(visitor):
    Switch().reach(visitor, framed=True)
    # A frame on another site does not get the cookie that slows the answer, so the frame sets one itself.
    visitor.frame().evaluate("document.cookie = 'slow=1; Secure; SameSite=None; Partitioned'")
    visitor.double_click(Switch.button)
    visitor.lands()
    save_note(visitor.view, "after the switch")


def test_a_stale_sign_out_names_the_new_person_and_can_sign_them_out(visitor):
    SignOut().older_tab(visitor)
    expect(visitor.view.locator("strong")).to_have_text(visitor.other)
    visitor.click("Sign out")
    visitor.sees("You are signed out")
    assert visitor.page.request.get(f"{visitor.live.url}/session/info").status == 401


def test_a_sign_out_in_a_second_tab_offers_the_partners_sign_in(visitor):
    visitor.sign_in()
    first = visitor.page.context.new_page()
    first.goto(f"{visitor.live.url}/app/")
    first.get_by_role("button", name="Sign out").click()
    first.wait_for_url("**/session/logout")
    visitor.click("Sign out")
    visitor.click("Sign in again")
    visitor.lands()


def test_a_question_in_a_mount_that_has_run_out_asks_the_script_again(visitor):
    visitor.open(visitor.link(sub=visitor.other), framed=True)
    visitor.lands(visitor.other)
    # The script is asked about a person only if they came from another provider.
    visitor.change("UPDATE handoff_rp_handoffsession SET claims = json_set(claims, '$.sub', 'other:someone')")
    visitor.mount()
    visitor.sees(QUESTION)
    visitor.links_run_out()
    visitor.click("Switch account")
    visitor.sees(REFUSED)
    expect(visitor.control("Try again")).to_have_attribute("href", "#")
    visitor.click("Try again")
    visitor.click("Switch account")
    visitor.lands()


@pytest.mark.parametrize("fragment", ["#part-2", "#embed", "#path=a&b"])
def test_a_bookmark_keeps_its_fragment(visitor, fragment):
    visitor.open(f"/session/start?provider=acme&next=/app/deep/%3Fa=1{fragment}")
    visitor.lands()
    assert visitor.page.url == f"{visitor.live.url}/app/deep/?a=1{fragment}"


def test_a_download_arrives_and_the_page_leads_on(visitor):
    with visitor.page.expect_download():
        visitor.open("/session/start?provider=acme&next=/download/")
    visitor.sees("You are signed in")
    follow_the_way_on(visitor)
    visitor.lands()


@pytest.mark.parametrize("seconds", [11, 26])
def test_a_redemption_that_hangs_offers_a_way_on_and_then_ends(visitor, seconds):
    visitor.page.clock.install()
    visitor.page.route("**/session/redeem", lambda route: None, times=1)
    with visitor.page.expect_request("**/session/redeem"):
        visitor.open(visitor.link())
    visitor.page.clock.fast_forward(seconds * 1000)
    expect(visitor.view.get_by_text("taking longer" if seconds < 25 else "works once")).to_be_visible()
    visitor.click("Try again")
    visitor.lands()


@pytest.mark.parametrize("where", ["tab", "mount"])
def test_an_inactive_person_is_told_that_trying_again_will_not_help(visitor, where):
    visitor.sign_in()
    visitor.change("UPDATE auth_user SET is_active = 0")
    visitor.page.context.clear_cookies()
    if where == "tab":
        visitor.open(visitor.link())
    else:
        visitor.mount()
    expect(visitor.view.get_by_text("This site does not let your account in")).to_be_visible()
    assert "try again" not in visitor.view.locator("main").inner_text().lower()
