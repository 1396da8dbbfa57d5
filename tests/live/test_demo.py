"""The example project, started as ``make demo`` starts it and used in Chromium."""

import http.client
import json
import os
import pty
import re
import select
import signal
import socket
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import requests
from playwright.sync_api import expect

from tests.support.axe import violations
from tests.support.servers import ROOT, Process, eventually, free_port, listening

pytestmark = pytest.mark.slow
COMMAND = [sys.executable, "-m", "example_project.demo"]
APP = [sys.executable, "-m", "example_project.app"]


class Demo:
    def __init__(self, folder):
        self.folder, self.ports = folder, (free_port(), free_port())
        self.site, self.portal = f"http://localhost:{self.ports[0]}", f"http://127.0.0.1:{self.ports[1]}"
        self.acme, self.globex = (f"http://{tenant}.localhost:{self.ports[0]}" for tenant in ("acme", "globex"))
        self.env = {name: value for name, value in os.environ.items() if name != "DJANGO_SETTINGS_MODULE"}
        self.env |= {"DEMO_DIR": str(folder / "data")}
        self.env |= {"DEMO_SITE_PORT": str(self.ports[0]), "DEMO_PORTAL_PORT": str(self.ports[1])}

    def __enter__(self):
        (self.folder / "demo.log").unlink(missing_ok=True)
        self.process = Process(COMMAND, self.ports[0], self.folder / "demo.log", self.env)
        try:
            self.password = eventually(lambda: re.search(r"password: (\S+)", self.process.log()), what="the banner")[1]
        except BaseException:
            self.process.stop()
            raise
        return self

    def __exit__(self, *error):
        self.process.stop()

    def run(self, *command, **env):
        return subprocess.run(command, cwd=ROOT, env=self.env | env, capture_output=True, text=True, timeout=120)

    def manage(self, *arguments):
        done = self.run(sys.executable, "manage.py", *arguments)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def press(self, page, name):
        """A button or link on the portal's front page."""
        page.goto(self.portal)
        page.get_by_text(name, exact=True).click()

    def open_as(self, page, account):
        self.press(page, f"Open Reports as {account}")
        page.wait_for_url((self.globex if "Globex" in account else self.acme) + "/")
        return page


class DemoWithOutages(Demo):
    """The demo's servers, each started by itself, because ``make demo`` stops both when one of them stops."""

    def __enter__(self):
        prepared = self.run(sys.executable, "-c", "from example_project import demo; demo.prepare('unused')")
        assert prepared.returncode == 0, prepared.stderr
        self.process = self.serve("example_project.portal.settings", self.ports[1])
        self.reports = None
        return self

    def __exit__(self, *error):
        self.process.stop()
        self.stop_reports()

    def serve(self, settings, port):
        command = [sys.executable, "-m", "django", "runserver", "--noreload", "--settings", settings, str(port)]
        return Process(command, port, self.folder / f"{settings}.log", self.env | {"no_proxy": "localhost,127.0.0.1"})

    def start_reports(self):
        if self.reports is None:
            self.reports = self.serve("example_project.settings", self.ports[0])

    def stop_reports(self):
        if self.reports is not None:
            self.reports.stop()
            self.reports = None

    def restart_with_provider(self, **members):
        """Change the demo's provider. The restart saves waiting for Reports to notice."""
        self.stop_reports()
        [provider] = json.loads((self.folder / "data" / "providers.json").read_text())["providers"]
        changed = self.folder / "changed.json"
        changed.write_text(json.dumps({"providers": [provider | members]}))
        self.manage("handoff_providers", "import", str(changed))
        self.start_reports()


@pytest.fixture(scope="module")
def servers(chromium_path, tmp_path_factory):
    with DemoWithOutages(tmp_path_factory.mktemp("outages")) as running:
        yield running
        assert "Traceback" not in running.process.log()


@pytest.fixture
def shaky(servers):
    """A demo whose Reports is running, and may be stopped."""
    servers.start_reports()
    return servers


@pytest.fixture(scope="module")
def demo(chromium_path, tmp_path_factory):
    with Demo(tmp_path_factory.mktemp("demo")) as running:
        yield running
        assert "Traceback" not in running.process.log()


@pytest.fixture
def page(demo, new_page):
    """Signed in as the Acme analyst, at the portal and at Reports."""
    return demo.open_as(new_page(), "Acme analyst")


def expect_heading(page, text):
    expect(page.get_by_role("heading", level=1)).to_have_text(text)


def expect_signed_out(demo, page):
    page.goto(demo.acme)
    expect_heading(page, "You are not signed in")


def expect_unfinished(page, names):
    expect(page.get_by_role("alert")).to_contain_text(f"could not sign {names} out of Reports")
    expect(page.get_by_role("main")).not_to_contain_text("is signed out")


def retry(page):
    with page.expect_navigation():
        page.get_by_role("button", name="Retry the sign-out").click()


def open_dashboard(demo, page):
    """Return the frame with the list of reports, once it shows them."""
    demo.press(page, "Open the dashboard")
    frame = page.frame_locator("#reports iframe")
    expect(frame.get_by_role("table")).to_be_visible()
    return frame


def session_cookies(page):
    return [cookie for cookie in page.context.cookies() if cookie["name"] == "sessionid"]


def statuses_with(demo, cookies):
    """Return how Acme's reports answer each of these cookies, whether or not a browser still has it."""
    host = demo.acme.removeprefix("http://")
    statuses = []
    for cookie in cookies:
        connection = http.client.HTTPConnection("127.0.0.1", demo.ports[0], timeout=30)
        with closing(connection):
            connection.request("GET", "/", headers={"Host": host, "Cookie": f"sessionid={cookie['value']}"})
            statuses.append(connection.getresponse().status)
    return statuses


def link_form(page):
    """Return what the dashboard would post to /link, given any page of the portal."""
    return {"csrfmiddlewaretoken": page.locator("[name=csrfmiddlewaretoken]").first.input_value()}


def status_of_click(page, target):
    with page.expect_response(lambda response: response.request.is_navigation_request()) as answer:
        target.click()
    return answer.value.status


def add(page, title):
    page.get_by_label("New report").fill(title)
    return page.get_by_role("button", name="Add", exact=True)


def test_an_existing_account_is_adopted_and_a_leaver_loses_their_membership(chromium_path, tmp_path, new_page):
    with Demo(tmp_path) as demo:
        analyst, reviewer = (demo.open_as(new_page(), name) for name in ("Acme analyst", "Acme reviewer"))
        expect(reviewer.locator("#account")).to_have_text("reviewer")
        expect(reviewer.locator("#members")).to_have_text("Acme analyst, Acme reviewer")
        demo.press(reviewer, "Leave the company")
        expect(reviewer.get_by_text("Reports has been told")).to_be_visible()
        expect_signed_out(demo, reviewer)
        analyst.reload()
        expect(analyst.locator("#members")).to_have_text("Acme analyst")


def test_one_click_lands_on_the_tenants_own_reports(demo, new_page):
    page, requested = new_page(), []
    page.on("request", lambda request: requested.append(request.url))
    demo.open_as(page, "Acme analyst")
    expect_heading(page, "Acme reports")
    expect(page.get_by_role("table")).to_contain_text("Anvil sales")
    expect(page.get_by_role("table")).not_to_contain_text("Turbine output")
    assert all(url.startswith((demo.acme, demo.portal)) and "eyJ" not in url for url in requested)
    assert "Warning" not in demo.process.log()
    assert f"Open     {demo.portal}/" in demo.process.log()
    assert f"Reports  {demo.acme}/ and {demo.globex}/" in demo.process.log()


def test_an_analyst_may_add_but_not_approve(page):
    add(page, "Magnet orders").click()
    expect(page.get_by_role("row", name="Magnet orders")).to_contain_text("Draft")
    assert status_of_click(page, page.get_by_label("Approve Magnet orders")) == 403
    expect_heading(page, "Not allowed")
    page.get_by_text("Back to the reports").click()
    expect(page.get_by_role("row", name="Magnet orders")).to_contain_text("Draft")


def test_a_reviewer_may_approve_in_their_own_tenant_but_not_add(demo, new_page):
    globex = demo.open_as(new_page(), "Globex analyst")
    foreign = globex.get_by_role("row", name="Shipping cost review").locator("form").get_attribute("action")
    page = demo.open_as(new_page(), "Acme reviewer")
    page.get_by_label("Approve Rocket skate returns").click()
    expect(page.get_by_role("row", name="Rocket skate returns")).to_contain_text("Approved")
    assert status_of_click(page, add(page, "Not mine to add")) == 403
    assert page.goto(demo.acme + foreign).status == 404


def test_a_colleagues_link_is_asked_about_first_and_its_session_ends_with_the_portals(demo, page):
    demo.press(page, "Open a colleague's link")
    page.get_by_role("button", name="Switch account").click()
    expect_heading(page, "Acme reports")
    expect(page.get_by_role("banner")).to_contain_text("Acme reviewer")
    demo.press(page, "Sign out")
    expect(page.get_by_role("status")).to_contain_text("signed out")
    expect_signed_out(demo, page)


def test_a_change_of_person_signs_the_earlier_one_out_in_this_browser_only(demo, page, new_page):
    elsewhere = demo.open_as(new_page(), "Acme analyst")
    open_dashboard(demo, page)
    cookies = session_cookies(page)
    assert statuses_with(demo, cookies) == [200, 200]  # the tab's and the frames'
    demo.open_as(page, "Acme reviewer")
    expect(page.get_by_role("banner")).to_contain_text("Acme reviewer")
    assert statuses_with(demo, cookies) == [302, 302]
    elsewhere.reload()
    expect_heading(elsewhere, "Acme reports")


def test_each_tenant_has_a_host_of_its_own_and_signing_out_leaves_nobody_on_either(demo, page):
    page.goto(demo.globex)
    expect_heading(page, "You are not signed in")
    expect_heading(demo.open_as(page, "Globex analyst"), "Globex reports")
    expect(page.get_by_role("table")).not_to_contain_text("Anvil sales")
    demo.press(page, "Open the drafts")
    expect_heading(page, "Globex drafts")
    demo.press(page, "Call the API")
    assert {row["tenant_id"] for row in json.loads(page.locator("pre").inner_text())} == {"globex"}
    demo.press(page, "Sign out everywhere")
    expect(page.get_by_role("status")).to_contain_text("Globex analyst is signed out")
    expect_signed_out(demo, page)
    page.goto(demo.globex)
    expect_heading(page, "You are not signed in")


def test_the_api_gives_a_session_and_a_token_the_same_rows(demo, page, new_page):
    by_session = page.goto(demo.acme + page.get_by_role("link", name="API").get_attribute("href")).json()
    assert {row["tenant_id"] for row in by_session} == {"acme"}
    demo.press(page, "Call the API")
    assert json.loads(page.locator("pre").inner_text()) == by_session
    assert new_page().request.get(demo.site + "/api/reports/").status == 401


def test_a_support_agent_acts_for_the_analyst_but_may_not_export(demo, page, new_page):
    with page.expect_download() as download:
        page.get_by_role("link", name="Export").click()
    assert "Anvil sales" in Path(download.value.path()).read_text()

    agent = demo.open_as(new_page(), "Support agent")
    expect(agent.get_by_role("main")).to_contain_text("portal:support-agent is acting for Acme analyst")
    assert status_of_click(agent, agent.get_by_role("link", name="Export")) == 403
    demo.press(agent, "Renew")
    expect(agent.get_by_role("status")).to_have_text("Sessions renewed at Reports: 1.")
    demo.press(agent, "Sign out everywhere")
    expect(agent.get_by_role("status")).to_contain_text("signed out")
    expect_signed_out(demo, agent)
    page.reload()
    expect_heading(page, "Acme reports")


def test_a_bookmark_leads_through_the_portal_and_back(demo, new_page):
    page = new_page()
    page.goto(demo.globex + "/drafts/")
    expect(page.get_by_role("link", name="Sign in to")).to_have_text(["Sign in to Globex"])
    page.get_by_text("Sign in to Globex").click()
    page.get_by_text("Open Reports as Globex analyst").click()
    expect_heading(page, "Globex drafts")


def test_a_bookmark_of_another_tenant_fails_and_offers_to_try_again(demo, new_page):
    page = new_page()
    demo.press(page, "start at Acme's drafts")
    page.get_by_text("Sign in to Acme").click()
    page.get_by_text("Open Reports as Globex analyst").click()
    expect_heading(page, "We could not sign you in")
    page.get_by_role("link", name="Try again").click()
    expect_heading(page, "Globex reports")


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1"])
def test_the_other_names_of_each_server_lead_to_its_own(demo, new_page, host):
    page = new_page()
    page.goto(f"http://localhost:{demo.ports[1]}/")
    assert page.url == demo.portal + "/"
    page.goto(f"http://{host}:{demo.ports[0]}/drafts/")
    page.get_by_text("Sign in to Acme").click()
    page.get_by_text("Open Reports as Acme analyst").click()
    expect_heading(page, "Acme drafts")


def test_a_deep_link_is_bound_to_the_browser_that_began_it(demo, page, new_page):
    demo.press(page, "Open the drafts")
    expect_heading(page, "Acme drafts")

    other = new_page()
    other.goto(demo.acme + "/session/start?provider=portal")
    page.goto(other.url)  # the portal's launch_url, with the other browser's challenge
    expect_heading(page, "We could not sign you in")
    assert "lacks the binding cookie" in demo.process.log()
    page.get_by_text("Continue with that account").click()
    page.wait_for_url(demo.acme + "/drafts/")


def test_renewal_replaces_the_permissions(demo, page):
    add(page, "Tunnel paint budget").click()
    expect(page.get_by_role("status")).to_contain_text("Added")
    demo.press(page, "Renew with all permissions")
    expect(page.get_by_role("status")).to_contain_text("Sessions renewed")
    page.get_by_text("Visit with no handoff").click()
    page.get_by_label("Approve Tunnel paint budget").click()
    expect(page.get_by_role("row", name="Tunnel paint budget")).to_contain_text("Approved")


def test_signing_out_of_reports_leaves_a_way_back(demo, page):
    page.get_by_role("button", name="Sign out").click()
    expect_heading(page, "You are signed out")
    expect_signed_out(demo, page)
    page.get_by_text("Sign in to Acme").click()
    expect_heading(page, "Acme reports")


def test_revoking_ends_the_token_and_its_session(demo, page):
    demo.press(page, "Revoke the tokens")
    expect(page.get_by_role("status")).to_contain_text("revoked")
    demo.press(page, "Call the API")
    expect(page.get_by_role("main")).to_contain_text("401 Unauthorized")
    expect_signed_out(demo, page)


@pytest.mark.parametrize("button", ["Sign out", "Sign out everywhere"])
def test_signing_out_of_the_portal_ends_what_it_says(demo, page, new_page, button):
    elsewhere = demo.open_as(new_page(), "Acme analyst")
    everywhere = button == "Sign out everywhere"
    demo.press(page, button)
    expect(page.get_by_role("status")).to_contain_text("back-channel logout")
    assert ("other browsers have ended" in page.get_by_role("status").inner_text()) == everywhere
    expect_signed_out(demo, page)
    elsewhere.reload()
    expect_heading(elsewhere, "You are not signed in" if everywhere else "Acme reports")
    expect_heading(demo.open_as(page, "Acme analyst"), "Acme reports")


def test_a_failed_sign_out_is_kept_through_retries_and_changes_of_person(shaky, new_page):
    page, stranger = shaky.open_as(new_page(), "Acme analyst"), new_page()
    left_open = page.context.new_page()
    open_dashboard(shaky, left_open)
    cookies = session_cookies(page)
    shaky.stop_reports()

    shaky.press(page, "Open Reports as Acme reviewer")
    expect_unfinished(page, "Acme analyst")
    expect(page.get_by_role("banner")).to_contain_text("Acme reviewer")
    left_open.wait_for_url(shaky.portal + "/")
    retry(page)
    expect_unfinished(page, "Acme analyst")
    shaky.press(page, "Open Reports as Globex analyst")
    expect(page.get_by_role("banner")).to_contain_text("Globex analyst")
    expect_unfinished(page, "Acme analyst")
    stranger.goto(shaky.portal)
    expect(stranger.get_by_role("alert")).to_have_count(0)

    shaky.start_reports()
    assert statuses_with(shaky, cookies) == [200, 200]
    page.goto(shaky.portal + "/embed")
    expect_unfinished(page, "Acme analyst")
    expect(page.locator("iframe, a[href*='.localhost']")).to_have_count(0)
    retry(page)
    expect(page.get_by_role("status")).to_contain_text("Acme analyst is signed out of Reports")
    expect(page.get_by_role("alert")).to_have_count(0)
    expect(page.get_by_role("banner")).to_contain_text("Globex analyst")
    assert statuses_with(shaky, cookies) == [302, 302]


def test_the_next_handoff_first_finishes_a_failed_sign_out_everywhere(shaky, new_page):
    page, elsewhere = (shaky.open_as(new_page(), "Acme analyst") for _ in range(2))
    shaky.stop_reports()
    shaky.press(page, "Leave the company")
    expect(page.get_by_role("status")).to_contain_text("The call to Reports failed")
    shaky.press(page, "Open the dashboard")
    expect(page.get_by_role("alert")).to_contain_text("Reports cannot be reached")
    shaky.press(page, "Sign out everywhere")
    expect_unfinished(page, "Acme analyst")
    expect(page.get_by_role("banner")).not_to_contain_text("Acme analyst")
    shaky.start_reports()
    shaky.open_as(page, "Acme reviewer")
    expect(page.get_by_role("banner")).to_contain_text("Acme reviewer")
    expect_signed_out(shaky, elsewhere)


def test_a_sign_out_is_kept_when_its_answer_never_reaches_the_browser(shaky, new_page):
    page = shaky.open_as(new_page(), "Acme analyst")
    page.goto(shaky.portal)
    cookies = page.context.cookies(shaky.portal)
    shaky.stop_reports()
    jar = {cookie["name"]: cookie["value"] for cookie in cookies}
    with requests.Session() as lost:
        lost.trust_env = False
        lost.post(shaky.portal + "/sign-out", link_form(page), cookies=jar, allow_redirects=False, timeout=30)
    page.reload()
    expect_unfinished(page, "Acme analyst")


def test_a_refused_sign_out_is_not_taken_for_done(shaky, new_page):
    page, denied = (shaky.open_as(new_page(), name) for name in ("Acme analyst", "Globex analyst"))
    try:
        shaky.restart_with_provider(enabled=False)
        for each in (page, denied):
            shaky.press(each, "Sign out everywhere")
            expect(each.get_by_role("status")).to_contain_text("answered HTTP 400")
        expect_unfinished(page, "Acme analyst")
        shaky.restart_with_provider(enabled=True, denied_subjects=["globex-analyst"])
        retry(page)
        expect(page.get_by_role("status")).to_contain_text("other browsers have ended too")
        retry(denied)
        expect(denied.get_by_role("status")).to_contain_text("Reports refused to sign them out of other browsers")
        expect_heading(shaky.open_as(denied, "Acme reviewer"), "Acme reports")
    finally:
        shaky.restart_with_provider(enabled=True, denied_subjects=[])


@pytest.mark.parametrize("reports_is", ["stopped", "silent to the browser"])
def test_the_dashboard_signs_out_of_the_portal_when_the_frames_cannot(shaky, new_page, reports_is):
    page = shaky.open_as(new_page(), "Acme analyst")
    open_dashboard(shaky, page)
    cookies = session_cookies(page)
    if reports_is == "stopped":
        shaky.stop_reports()
    else:
        page.route("**/session/embed", lambda route: None)
    page.get_by_role("button", name="Sign out").click()
    if reports_is == "stopped":
        expect_unfinished(page, "Acme analyst")
        shaky.start_reports()
        retry(page)
    expect(page.get_by_role("status")).to_contain_text("Acme analyst is signed out of Reports")
    expect(page.get_by_role("banner")).not_to_contain_text("Acme analyst")
    assert statuses_with(shaky, cookies) == [302, 302]


def test_the_dashboard_says_that_reports_is_down_until_it_is_back(shaky, new_page):
    page = shaky.open_as(new_page(), "Acme analyst")
    frame = open_dashboard(shaky, page)  # the browser now has the script in its cache
    shaky.stop_reports()
    shaky.press(page, "Open the dashboard")
    expect(page.locator("#events")).to_contain_text("error unreachable")
    expect(page.get_by_role("alert")).to_contain_text("Reports cannot be reached")
    shaky.start_reports()
    expect_heading(frame, "Acme reports")
    expect(page.get_by_role("alert")).to_have_count(0)


def test_the_dashboards_sign_out_ends_the_frames_session_and_then_the_portals(demo, page):
    open_dashboard(demo, page)
    cookies, held_back = session_cookies(page), []
    page.route("**/sign-out", lambda route: held_back.append(route))
    with page.expect_request("**/sign-out"):
        page.get_by_role("button", name="Sign out").click(no_wait_after=True)
    eventually(lambda: page.context.cookies() and held_back, what="the portal's sign-out")
    assert sorted(statuses_with(demo, cookies)) == [200, 302]  # only the tab's session is left
    held_back[0].continue_()
    expect(page.get_by_role("status")).to_contain_text("You are signed out of the portal")
    assert statuses_with(demo, cookies) == [302, 302]


def test_the_dashboards_menu_moves_the_frame_and_follows_it(demo, page):
    frame, links = open_dashboard(demo, page), []
    page.on("request", lambda request: request.url == demo.portal + "/link" and links.append(request))
    current, history = page.locator("#menu [aria-current=page]"), page.evaluate("history.length")
    expect(current).to_have_text("All reports")
    page.get_by_role("button", name="Drafts").click()
    expect_heading(frame, "Acme drafts")
    expect(current).to_have_text("Drafts")
    assert (links, page.evaluate("history.length")) == ([], history)
    frame.get_by_role("link", name="All").click()
    expect(current).to_have_text("All reports")


def test_the_dashboard_names_its_user_to_the_script(demo, page):
    page.goto(demo.portal)
    recorder = "window.users = []; window.HandoffEmbed = {mount: (element, {user}) => users.push(user)};"
    page.route("**/session/embed.js", lambda route: route.fulfill(body=recorder, content_type="text/javascript"))
    page.goto(demo.portal + "/embed")
    assert page.evaluate("users") == ["acme-analyst", "acme-analyst"]


def test_the_link_route_serves_only_the_signed_in_person_and_never_redirects(demo, page):
    def post(form):
        answer = page.request.post(demo.portal + "/link", form=form, max_redirects=0)
        assert "no-store" in answer.headers["cache-control"]
        return answer

    page.goto(demo.portal)
    form = link_form(page)
    assert page.request.get(demo.portal + "/link", max_redirects=0).status == 405
    assert post({"code_challenge": ""}).status == 403
    page.goto(post(form | {"account": "acme-reviewer", "sub": "acme-reviewer"}).json()["url"])
    expect(page.get_by_role("banner")).to_contain_text("Acme analyst")
    demo.open_as(page, "Acme reviewer")
    assert post(form).status == 403  # from a page that the analyst left open
    page.goto(demo.portal)
    form = link_form(page)
    demo.press(page, "Sign out")
    expect(page.get_by_role("status")).to_contain_text("signed out")
    assert post(form).status == 403


def test_the_portal_holds_only_its_latest_tokens(demo, page):
    page.goto(demo.portal)
    for _ in range(12):
        assert page.request.post(demo.portal + "/link", form=link_form(page)).ok
    demo.press(page, "Revoke the tokens")
    expect(page.get_by_role("status")).to_contain_text("Access tokens revoked: 10.")


def test_the_dashboard_reports_the_status_of_a_failed_link_and_recovers(demo, page):
    page.route("**/link", lambda route: route.fulfill(status=503, body="<h1>Back soon</h1>"), times=1)
    open_dashboard(demo, page)
    expect(page.locator("#events")).to_contain_text("error link_failed the portal answered HTTP 503")


def expect_accessible(page_or_frame, scheme):
    """Check that the page is painted in this scheme, and that axe-core finds nothing on it."""
    page_or_frame.wait_for_load_state()
    assert page_or_frame.evaluate("getComputedStyle(document.documentElement).colorScheme") == "light dark"
    background = page_or_frame.evaluate("getComputedStyle(document.body).backgroundColor")
    is_dark = max(int(channel) for channel in re.findall(r"\d+", background)) < 64
    assert is_dark == (scheme == "dark"), page_or_frame.url
    assert violations(page_or_frame) == [], page_or_frame.url


def test_every_page_follows_the_colour_scheme_and_is_accessible(shaky, new_page):
    page = new_page()

    def check(heading):
        expect_heading(page, heading)
        for scheme in ("light", "dark"):
            page.emulate_media(color_scheme=scheme)
            for frame in page.frames:
                if "/session/" not in frame.url:  # the script's hidden frames
                    expect_accessible(frame, scheme)

    page.goto(shaky.acme)
    check("You are not signed in")
    page.goto(shaky.portal)
    check("Choose a demo account")
    add(shaky.open_as(page, "Support agent"), "Seen in the dark").click()
    expect(page.get_by_role("status")).to_contain_text("Added")
    check("Acme reports")
    page.get_by_role("link", name="Export").click()
    check("Not allowed")
    page.goto(shaky.acme + "/summary/")
    check("Summary")
    page.goto(shaky.portal)
    check("Choose a demo account")
    shaky.press(page, "Call the API")
    check("The API's answer")
    open_dashboard(shaky, page)
    expect_heading(page.frame_locator("#summary iframe"), "Summary")
    check("Dashboard")
    shaky.stop_reports()
    shaky.press(page, "Open Reports as Acme reviewer")
    expect_unfinished(page, "Support agent")
    check("Choose a demo account")
    page.context.clear_cookies(name="portal_csrf")
    page.get_by_role("button", name="Sign out", exact=True).click()
    check("That page was out of date")


def test_reports_works_in_the_portals_frame(demo, page):
    demo.press(page, "Open the dashboard")
    frame, summary = page.frame_locator("#reports iframe"), page.frame_locator("#summary iframe")
    total = int(summary.locator("progress").get_attribute("max"))
    add(frame, "Added in a frame").click()
    expect(frame.get_by_role("status")).to_contain_text("Added in a frame")
    expect(summary.get_by_role("main")).to_contain_text(f"of {total + 1} approved")
    frame.get_by_label("Approve Added in a frame").click()
    expect_heading(frame, "Not allowed")

    second_tab = page.context.new_page()
    demo.press(second_tab, "Revoke the tokens")
    expect(second_tab.get_by_role("status")).to_contain_text("revoked")
    frame.get_by_text("Back to the reports").click()
    expect_heading(frame, "Your session has ended")
    expect_heading(summary, "Your session has ended")
    expect(page.locator("#events")).to_contain_text("expired")
    expect(page.locator("#menu [aria-current]")).to_have_count(0)


def test_the_dashboard_binds_one_link_for_both_frames_and_lists_the_events(demo, new_page):
    page, posted = demo.open_as(new_page(), "Globex analyst"), []
    page.on("request", lambda request: request.url == demo.portal + "/link" and posted.append(request.post_data_json))
    demo.press(page, "Open the dashboard")
    frame, summary = page.frame_locator("#reports iframe"), page.frame_locator("#summary iframe")
    expect_heading(frame, "Globex reports")
    expect_heading(summary, "Summary")
    expect(frame.get_by_role("banner")).to_be_hidden()
    height = summary.locator("html").evaluate("html => Math.ceil(html.getBoundingClientRect().height)")
    expect(page.locator("#summary iframe")).to_have_css("height", f"{height}px")
    expect(page.get_by_role("listitem").last).to_have_text("ready")
    frame.get_by_role("link", name="Drafts").click()
    expect(page.get_by_role("list")).to_contain_text("navigate /drafts/")

    [form] = posted
    other = new_page()
    other.goto(page.request.post(demo.portal + "/link", form=form).json()["url"])
    expect_heading(other, "We could not sign you in")
    assert page.request.post(demo.portal + "/link", form=form | {"code_challenge": "short"}).status == 502
    demo.press(page, "Sign out everywhere")
    expect(page.get_by_role("status")).to_contain_text("signed out")
    assert "not signed in" in page.request.post(demo.portal + "/link", form=form).json()["error"]


def test_the_portal_shows_a_refusal(demo, page):
    page.goto(demo.portal + "/launch?code_challenge=short")
    expect(page.get_by_role("status")).to_contain_text("code_challenge must be")


def test_the_printed_login_opens_the_admin_beside_a_handoff_session(demo, page):
    page.goto(re.search(r"Admin +(\S+)", demo.process.log())[1])
    page.get_by_label("Username").fill("admin")
    page.get_by_label("Password").fill(demo.password)
    page.get_by_role("button", name="Log in").click()
    expect(page.get_by_role("link", name="Providers", exact=True)).to_be_visible()
    page.goto(demo.acme)
    expect_heading(page, "Acme reports")


class Terminal:
    """The app at a prompt. Its browser is a command that writes the link to ``opened``."""

    def __init__(self, demo, folder):
        self.opened, self.screen, self.seen = folder / "opened", "", 0
        browser = folder / "browser"
        browser.write_text(f'#!/bin/sh\necho "$1" >> "{self.opened}"\n')
        browser.chmod(0o700)
        self.keyboard, tty = pty.openpty()
        self.popen = subprocess.Popen(
            APP,
            cwd=ROOT,
            env=demo.env | {"BROWSER": str(browser)},
            stdin=tty,
            stdout=tty,
            stderr=tty,
            start_new_session=True,
        )
        os.close(tty)

    def read(self, pattern):
        while not (found := re.compile(pattern).search(self.screen, self.seen)):
            assert select.select([self.keyboard], [], [], 30)[0], self.screen
            self.screen += os.read(self.keyboard, 4096).decode()
        self.seen = found.end()
        return found

    def answer(self, prompt, text):
        self.read(prompt + ".*: ")
        os.write(self.keyboard, f"{text}\n".encode())


@pytest.fixture
def terminal(demo, tmp_path):
    started = Terminal(demo, tmp_path)
    yield started
    started.popen.kill()
    started.popen.wait()
    os.close(started.keyboard)


def test_the_app_signs_in_opens_the_site_and_signs_the_browser_out(demo, terminal, new_page):
    password = terminal.read(r"account is member, and its password is (\S+)\s")[1]
    assert f"user: member  password: {password}" in demo.process.log()
    terminal.answer("Username", "")
    terminal.answer("Password", "wrong")
    terminal.read("Attempts left: 4")
    terminal.answer("Password", password)
    terminal.answer("One-time password", "")
    terminal.answer("One-time password", terminal.read(r"shows (\d{6})")[1])
    link = terminal.read(r"(http\S+/session/handoff\S+)\s")[1]
    eventually(lambda: terminal.opened.exists() and link in terminal.opened.read_text(), what="the browser")
    assert terminal.screen.count(password) == 1

    terminal.answer("Enter opens", "")
    pages = {link: new_page(), terminal.read(r"(http\S+/session/handoff\S+)\s")[1]: new_page()}
    assert len(pages) == 2
    for url, page in pages.items():
        page.goto(url)
        expect_heading(page, "Acme reports")
        expect(page.get_by_role("banner")).to_contain_text("member")

    terminal.answer("Enter opens", "q")
    terminal.read("Signed out")
    assert terminal.popen.wait(30) == 0
    for page in pages.values():
        expect_signed_out(demo, page)


def test_the_app_stops_after_too_many_wrong_answers(terminal):
    terminal.answer("Username", "nobody")
    for _ in range(5):
        terminal.answer("Password", "wrong")
    terminal.read("Reports refused: too many wrong answers")
    assert terminal.popen.wait(30) == 1


def test_the_app_says_to_start_the_demo_first(tmp_path):
    done = Demo(tmp_path).run(*APP)
    assert (done.returncode, "Run 'make demo' in another terminal" in done.stderr) == (1, True)


def test_manage_py_works_on_the_demos_data(demo, page):
    assert "no issues" in demo.manage("check", "--database", "default")
    assert "No changes" in demo.manage("makemigrations", "--check", "--dry-run", "reports")
    assert json.loads(demo.manage("handoff_providers", "export"))["providers"][0]["issuer"] == demo.portal
    demo.manage("handoff_sessions", "end", "--tenant", "acme")
    expect_signed_out(demo, page)


def test_ctrl_c_and_sigterm_stop_both_servers_and_a_second_run_keeps_the_data(tmp_path, new_page):
    demo, page = Demo(tmp_path), new_page()
    with demo:
        password = demo.password
        add(demo.open_as(page, "Acme analyst"), "Kept").click()
        expect(page.get_by_role("status")).to_contain_text("Added")
        os.killpg(demo.process.popen.pid, signal.SIGINT)  # as a terminal does
        assert demo.process.popen.wait(30) == 0
        assert not any(map(listening, demo.ports))
        assert "Traceback" not in demo.process.log()
    with demo:
        assert demo.password == password
        expect(demo.open_as(page, "Acme analyst").get_by_role("rowheader", name="Kept")).to_be_visible()
        expect(page.get_by_role("rowheader", name="Anvil sales")).to_have_count(1)
        demo.process.popen.terminate()
        assert demo.process.popen.wait(30) == 0
        assert not any(map(listening, demo.ports))


def test_a_busy_or_bad_port_is_named_and_nothing_starts(tmp_path):
    demo = Demo(tmp_path)
    with socket.create_server(("127.0.0.1", demo.ports[1])):
        busy = demo.run(*COMMAND)
    assert busy.returncode == 1
    assert f"Port {demo.ports[1]} is in use" in busy.stderr
    assert not listening(demo.ports[0])
    bad = demo.run(*COMMAND, DEMO_SITE_PORT="http")
    assert (bad.returncode, bad.stderr) == (1, "DEMO_SITE_PORT must be a port number from 1 to 65535, not 'http'.\n")
