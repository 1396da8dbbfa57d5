"""The React portal of docs/partner-embedding.md, built as printed and driven in three browsers."""

from functools import partial

import pytest
from playwright.sync_api import expect

from tests.support.manuals_portal import printed, sessions_started, site_and_portal
from tests.support.other_browsers import Firefox, WebKit
from tests.support.partner import RP
from tests.support.portal import press, shows, signed_in
from tests.support.services import program

pytestmark = pytest.mark.slow

# In each of the site's pages, this says whose it is as soon as the browser has parsed or restored it.
WITNESS = """for (const type of ["DOMContentLoaded", "pageshow"]) {
  addEventListener(type, () => {
    const who = document.querySelector("#who");
    if (who) console.debug(`shown: ${who.textContent}`);
  });
}"""


@pytest.fixture(scope="module")
def portal(tmp_path_factory):
    with site_and_portal(tmp_path_factory) as started:
        started.build()
        yield started


class Tab:
    """The portal in Chromium. ``shown`` lists whose pages the frame has held."""

    def __init__(self, portal, page):
        self.portal, self.page, self.shown, self.errors = portal, page, [], []
        self.frame = page.frame_locator("iframe[title=Reports]")
        page.add_init_script(WITNESS)
        page.on("console", self._on_console)
        page.on("pageerror", lambda error: self.errors.append(error))

    def _on_console(self, message):
        if message.text.startswith("shown: "):
            self.shown.append(message.text.removeprefix("shown: "))

    def open(self, path, user):
        self.page.goto(self.portal.url + path)
        self.sign_in(user)

    def sign_in(self, user, organization="t-1"):
        self.page.get_by_label("Login").fill(f"{user}.{organization}")
        press(self.page, "Sign in")
        expect(self.page.locator("#user")).to_have_text(f"{user}.{organization}")

    def menu(self, name):
        self.page.get_by_role("link", name=name).click()

    def link(self, name):
        self.frame.get_by_role("link", name=name).click()

    def back(self):
        self.page.evaluate("history.back()")

    def forward(self):
        self.page.evaluate("history.forward()")

    def is_at(self, path, user, tenant="acme"):
        """Wait until the frame and the portal's URL are both at this path."""
        expect(self.frame.locator("#path")).to_have_text(path.partition("#")[0])
        signed_in(self.frame, f"acme:{user} in {tenant}")
        expect(self.page).to_have_url(f"{self.portal.url}/site{path}")

    def is_at_home(self):
        shows(self.page, "Home")
        expect(self.page.locator("iframe[title=Reports]")).to_have_count(0)

    def site_status(self):
        """Return the status of session/info, as a frame of this page gets it."""
        src = f"{self.portal.site_url}/session/embed?probe"
        add = "src => document.body.append(Object.assign(document.createElement('iframe'), {src, id: 'probe'}))"
        self.page.evaluate(add, src)
        probe = self.page.frame_locator("#probe").locator("#unframed")
        status = probe.evaluate("() => fetch('/session/info').then((answer) => answer.status)")
        self.page.locator("#probe").evaluate("frame => frame.remove()")
        return status


@pytest.fixture
def tab(portal, new_page):
    opened = Tab(portal, new_page())
    yield opened
    assert opened.errors == []


def handoffs(portal, *users):
    """Return each user's number of handoffs, having checked that the portal was asked for no more links than that."""
    started = [sessions_started(portal.live, user) for user in users]
    assert [portal.links_asked(user) for user in users] == started
    return started


def test_the_component_passes_the_served_types(portal):
    program("curl", package="curl")
    [download] = printed("Types", "sh")
    portal.run("sh", "-ec", download.replace(RP, portal.site_url))
    portal.run("node_modules/.bin/tsc", "--skipLibCheck")


def test_the_portal_changes_page_goes_back_changes_user_and_signs_out(portal, tab):
    alice, bob = portal.new_user("alice"), portal.new_user("bob")
    tab.open("/", alice)
    steps = [
        (tab.menu, "Reports", "/reports/"),
        (tab.link, "Report 7", "/reports/7/"),
        (tab.link, "Report 8", "/reports/8/?year=2026"),
        (tab.menu, "Invoices", "/invoices/"),
        (tab.link, "Old address", "/reports/9/"),
        (tab.menu, "Reports", "/reports/"),
    ]
    for click, name, path in steps:
        click(name)
        tab.is_at(path, alice)
    paths = [path for _, _, path in steps]
    for path in reversed(paths[:-1]):
        tab.back()
        tab.is_at(path, alice)
    for path in paths[1:]:
        tab.forward()
        tab.is_at(path, alice)

    tab.sign_in(bob)
    tab.is_at("/reports/", bob)
    tab.link("Report 7")
    tab.is_at("/reports/7/", bob)
    assert tab.site_status() == 200

    press(tab.page, "Sign out")
    expect(tab.page.locator("#user")).to_have_text("Nobody")
    expect(tab.page.locator("iframe")).to_have_count(0)
    assert tab.site_status() == 401
    assert handoffs(portal, alice, bob) == [1, 1]


def test_a_deep_link_keeps_its_query_and_fragment(portal, tab):
    alice = portal.new_user("alice")
    tab.open("/site/reports/7/?year=2026&q=caf%C3%A9+%26+bar#totals", alice)
    tab.is_at("/reports/7/?year=2026&q=caf%C3%A9+%26+bar#totals", alice)
    assert tab.frame.locator("#who").evaluate("() => location.hash") == "#totals"
    assert (set(tab.shown), handoffs(portal, alice)) == ({f"acme:{alice} in acme"}, [1])


@pytest.mark.parametrize(("typed", "path"), [("/site//reports/", "/reports/"), ("/site", "/")])
def test_an_odd_url_stays_on_the_site(portal, tab, typed, path):
    alice = portal.new_user("alice")
    tab.open(typed, alice)
    tab.is_at(path, alice)


def test_leaving_the_route_and_returning_costs_no_handoff(portal, tab):
    alice = portal.new_user("alice")
    tab.open("/site/reports/", alice)
    tab.link("Report 7")
    tab.is_at("/reports/7/", alice)
    tab.menu("Home")
    tab.is_at_home()
    tab.back()
    tab.is_at("/reports/7/", alice)
    tab.forward()
    tab.is_at_home()
    tab.menu("Invoices")
    tab.is_at("/invoices/", alice)
    assert handoffs(portal, alice) == [1]


@pytest.mark.parametrize("where", ["in the frame's route", "at home", "after signing out"])
def test_the_next_user_never_sees_the_earlier_ones_pages(portal, tab, where):
    alice, bob = portal.new_user("alice"), portal.new_user("bob")
    tab.open("/", alice)
    tab.menu("Reports")
    tab.link("Report 7")
    tab.is_at("/reports/7/", alice)
    tab.menu("Invoices")
    tab.is_at("/invoices/", alice)
    if where == "at home":
        tab.menu("Home")
        tab.is_at_home()
    elif where == "after signing out":
        press(tab.page, "Sign out")
        expect(tab.page.locator("#user")).to_have_text("Nobody")
    assert set(tab.shown) == {f"acme:{alice} in acme"}
    tab.shown.clear()

    # While Bob's link is held up, the frame is empty and Alice's session is over.
    with tab.page.expect_request("**/link"):
        held = []
        tab.page.route("**/link", lambda route: held.append(route))
        tab.sign_in(bob)
        if where == "at home":
            tab.back()
    assert tab.frame.locator("body").inner_text() == ""
    assert tab.site_status() == 401
    held.pop().continue_()

    tab.is_at("/invoices/", bob)
    tab.back()
    tab.is_at("/reports/7/", bob)
    # The entry that Alice's link added belongs to a frame that is gone, so a step back over it may change nothing.
    tab.page.evaluate("history.go(-2)")
    tab.is_at_home()
    tab.forward()
    signed_in(tab.frame, f"acme:{bob} in acme")
    assert set(tab.shown) == {f"acme:{bob} in acme"}
    assert handoffs(portal, alice, bob) == [1, 1]


def test_a_new_page_load_replaces_the_earlier_user_without_asking(portal, tab):
    alice, bob = portal.new_user("alice"), portal.new_user("bob")
    tab.open("/site/reports/", alice)
    tab.is_at("/reports/", alice)
    tab.page.request.post(f"{portal.url}/sign-in", data={"id": bob, "organization": "t-1"})
    tab.shown.clear()
    tab.page.reload()
    tab.is_at("/reports/", bob)
    assert (set(tab.shown), handoffs(portal, alice, bob)) == ({f"acme:{bob} in acme"}, [1, 1])


def test_another_organization_is_another_user(portal, tab):
    alice = portal.new_user("alice", "t-1", "t-2")
    tab.open("/site/reports/", alice)
    tab.is_at("/reports/", alice)
    tab.sign_in(alice, "t-2")
    tab.is_at("/reports/", alice, "acme-labs")
    assert handoffs(portal, alice) == [2]


def test_signing_out_on_a_page_that_never_had_a_frame_ends_the_session(portal, tab):
    alice = portal.new_user("alice")
    tab.open("/site/reports/", alice)
    tab.is_at("/reports/", alice)
    tab.page.goto(portal.url)
    assert tab.site_status() == 200
    press(tab.page, "Sign out")
    expect(tab.page.locator("#user")).to_have_text("Nobody")
    assert tab.site_status() == 401

    tab.sign_in(alice)
    tab.menu("Reports")
    tab.is_at("/reports/", alice)


@pytest.mark.parametrize("lost", ["session/embed.js", "session/embed"])
def test_the_portal_works_on_while_the_site_is_down(portal, tab, lost):
    alice = portal.new_user("alice")
    tab.page.route(f"{portal.site_url}/{lost}", lambda route: route.abort())
    tab.open("/site/reports/", alice)
    expect(tab.page.get_by_role("alert")).to_have_text("Reports are not available at the moment.")
    tab.menu("Invoices")
    expect(tab.page).to_have_url(f"{portal.url}/site/invoices/")
    if lost == "session/embed":
        tab.page.unroute_all()
        tab.is_at("/invoices/", alice)
        expect(tab.page.get_by_role("alert")).to_have_count(0)


@pytest.mark.parametrize("engine", [Firefox, WebKit])
def test_the_journey_in_other_browsers(portal, tmp_path, engine):
    alice, bob = portal.new_user("alice"), portal.new_user("bob")
    with engine(tmp_path) as started:
        browser = started.begin(frame_cookies="kept")
        frame = browser.frame()

        def sign_in(user):
            browser.type("Login", f"{user}.t-1")
            browser.click("Sign in")
            browser.expect("#user", f"{user}.t-1")

        def is_at(path, user):
            frame.expect("#path", path)
            frame.expect("#who", f"acme:{user} in acme")
            browser.wait_for(f"location.pathname + location.search === '/site{path}'")

        browser.goto(portal.url)
        sign_in(alice)
        report = "/reports/8/?year=2026"
        steps = [
            (partial(browser.click, "Invoices"), "/invoices/"),
            (partial(browser.click, "Reports"), "/reports/"),
            (browser.back, "/invoices/"),
            (browser.forward, "/reports/"),
            (partial(frame.click, "Report 8"), report),
            (browser.back, "/reports/"),
        ]
        if engine is Firefox:
            # Here WebKitGTK's Forward would reload the portal, as the manual says.
            steps += [(browser.back, "/invoices/"), (browser.forward, "/reports/")]
        steps += [(browser.forward, report), (partial(browser.click, "Invoices"), "/invoices/")]
        for step, path in steps:
            step()
            is_at(path, alice)

        # WebKitGTK forgets a replaceState that follows a link in a frame, as the manual says. It does so on a page with
        # none of our scripts too.
        browser.back()
        path = browser.wait_for("!location.href.endsWith('/invoices/') && location.href.split('/site')[1]")
        assert path == report or (engine, path) == (WebKit, "/reports/")
        is_at(path, alice)
        browser.click("Invoices")
        is_at("/invoices/", alice)
        browser.click("Reports")
        is_at("/reports/", alice)

        sign_in(bob)
        is_at("/reports/", bob)
        browser.back()
        is_at("/invoices/", bob)
        browser.click("Sign out")
        browser.expect("#user", "Nobody")
        browser.wait_for("!document.querySelector('iframe')")
    assert handoffs(portal, alice, bob) == [1, 1]
