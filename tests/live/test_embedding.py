"""The site inside a partner's frame, in Chromium. The site has CSP middleware of its own, which forbids framing."""

import re

import pytest
from playwright.sync_api import expect

from tests.settings import MIDDLEWARE
from tests.support.partner import RP
from tests.support.portal import (
    BLOCKED,
    Portal,
    browser_site,
    code_of,
    cookie,
    cookies_blocked_under,
    frame_is_refused,
    open_new_tab,
    press,
    profile,
    query_of,
    refused,
    save_note,
    shows,
    signed_in,
)
from tests.support.servers import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    settings = {"MIDDLEWARE": ["tests.site.browser_urls.site_policy", *MIDDLEWARE]}
    settings["LOGIN_URL"] = "/session/start?provider=globex"
    with browser_site(tmp_path_factory.mktemp("site"), settings=settings) as site:
        yield site


@pytest.fixture(scope="module")
def portals(live):
    with (
        Portal(live.url) as acme,
        Portal(live.url, "globex", "127.0.0.2") as globex,
        Portal(live.url, "sibling", "localhost") as sibling,
    ):
        live.register(
            acme.entry(frame_ancestors=[acme.url]),
            globex.entry(frame_ancestors=[globex.url], launch_url=f"{globex.url}/launch", require_browser_binding=True),
            sibling.entry(frame_ancestors=[sibling.url]),
        )
        yield {"acme": acme, "globex": globex, "sibling": sibling}


@pytest.fixture
def portal(portals):
    return portals["acme"]


@pytest.fixture
def bound(portals):
    portals["globex"].holding = False
    return portals["globex"]


@pytest.fixture
def page(new_page):
    return new_page()


def work_and_sign_out(page, frame):
    signed_in(frame)
    frame.get_by_role("link", name="Next page").click()
    expect(frame.locator("#path")).to_have_text("/app/next/")
    save_note(frame, "written in the frame")
    press(frame, "Sign out")
    shows(frame, "You are signed out")
    assert cookie(page) is None


def test_the_site_works_in_the_partners_frame(portal, page):
    work_and_sign_out(page, portal.frame(page, portal.launch_url()))


def test_it_also_works_with_third_party_cookies_blocked(playwright, chromium_path, tmp_path, portal):
    with profile(playwright, chromium_path, tmp_path, {"profile": {"cookie_controls_mode": 1}}) as page:
        frame = portal.frame(page, portal.launch_url())
        signed_in(frame)
        ordinary = "document.cookie = 'ordinary=1; Secure; SameSite=None', document.cookie"
        assert "ordinary" not in page.frames[1].evaluate(ordinary)
        work_and_sign_out(page, frame)


def test_the_cookies_exist_only_under_the_partners_site(live, portal, page):
    signed_in(portal.frame(page, portal.launch_url()))
    for name in ("sessionid", "csrftoken"):
        stored = cookie(page, name)
        assert (stored["secure"], stored["sameSite"], stored["partitionKey"]) == (True, "None", "https://127.0.0.1")
    assert cookie(page)["httpOnly"]
    assert page.goto(f"{live.url}/session/info").status == 401


def test_at_top_level_the_same_provider_gets_the_ordinary_cookie(live, portal, page):
    portal.click_through(page)
    signed_in(page)
    assert cookie(page)["sameSite"] == "Lax"
    assert "partitionKey" not in cookie(page)
    frame_is_refused(page, portal, f"{live.url}/plain/")


def test_the_rest_of_the_sites_policy_still_holds_in_the_frame(live, portal, page):
    with page.expect_response(f"{live.url}/app/") as landing:
        frame = portal.frame(page, portal.launch_url())
    signed_in(frame)
    expect(frame.locator("#inline")).to_have_text("not run")
    policy = {directive.strip() for directive in landing.value.headers["content-security-policy"].split(";")}
    assert policy == {"default-src 'self'", "object-src 'none'", f"frame-ancestors {portal.url}"}


def test_no_other_site_can_frame_the_handoff_or_the_session(live, portal, bound, page):
    link = portal.link()
    frame_is_refused(page, bound, link)
    signed_in(portal.frame(page, link))
    frame_is_refused(page, bound, f"{live.url}/whoami/")
    # Another port is the same site, so this frame does get the cookie.
    with Portal(live.url) as neighbour:
        frame_is_refused(page, neighbour, f"{live.url}/app/")
    frame_is_refused(page, bound, f"{portal.url}/frame?src={live.url}/session/error?provider=acme")


def test_a_view_can_keep_itself_out_of_the_frame(live, portal, page):
    signed_in(portal.frame(page, portal.launch_url()))
    frame_is_refused(page, portal, f"{live.url}/never-framed/")


def test_a_partner_cannot_show_anothers_code_under_its_own_frame_policy(portal, bound, page):
    refused(bound.frame(page, portal.link().replace("provider=acme", "provider=globex")))
    assert cookie(page) is None


def test_reloading_the_partners_page_keeps_the_session(portal, page):
    frame = portal.frame(page, portal.link(next="/app/reports/7/"))
    signed_in(frame)
    page.reload()
    expect(frame.locator("#path")).to_have_text("/app/reports/7/")


def test_a_partner_on_the_same_site_can_use_a_frame_and_a_tab_in_turn(portals, page):
    sibling = portals["sibling"]
    for turn in range(2):
        sibling.click_through(page)
        signed_in(page, "sibling:alice in sibling")
        save_note(page, f"tab {turn}")
        frame = sibling.frame(page, sibling.launch_url(tenant_id="t-2"))
        signed_in(frame, "sibling:alice in sibling-labs")
        save_note(frame, f"frame {turn}")


def test_binding_works_in_a_frame(live, bound, page):
    frame = bound.frame(page, f"{live.url}/session/start?provider=globex&next=/app/deep/")
    signed_in(frame, "globex:alice in globex")
    expect(frame.locator("#path")).to_have_text("/app/deep/")
    assert not [each for each in page.context.cookies() if "handoff" in each["name"]]
    press(frame, "Sign out")
    frame.get_by_role("link", name="Sign in again").click()
    signed_in(frame, "globex:alice in globex")


def test_the_documented_frame_works_in_the_documented_sandbox(live, bound, page):
    doc = (ROOT / "docs" / "partner-embedding.md").read_text()
    html = re.search("<iframe.*", doc)[0].replace(RP, live.url).replace("acme", "globex").replace("/reports/", "/app/")
    html = html.replace("<iframe", '<iframe sandbox="{}"'.format(re.search("`(allow-scripts.*?)`", doc)[1]))
    bound.routes["/documented"] = lambda handler: handler.answer(200, html)
    page.goto(f"{bound.url}/documented")
    save_note(page.frame_locator("iframe"), "in a sandbox")


def test_a_frame_whose_session_has_ended_signs_in_again_through_login_url(live, bound, page):
    frame = bound.frame(page, f"{live.url}/app/")
    signed_in(frame, "globex:alice in globex")
    ended = cookie(page)["value"]
    assert bound.post("/oauth2/revoke", {"token": bound.tokens[-1], **bound.partner.credentials()}).ok
    frame.get_by_role("link", name="Next page").click()
    expect(frame.locator("#path")).to_have_text("/app/next/")
    assert cookie(page)["value"] != ended


def test_a_bound_link_fails_in_another_browsers_frame_and_offers_a_new_start(live, bound, new_page):
    sender, receiver = new_page(), new_page()
    bound.holding = True
    shows(bound.frame(sender, f"{live.url}/session/start?provider=globex"), "Portal")
    challenge = query_of(sender.frames[1].url)["code_challenge"]
    frame = bound.frame(receiver, bound.link(sub="mallory", code_challenge=challenge))
    refused(frame)
    bound.holding = False
    frame.get_by_role("link", name="Try again").click()
    signed_in(frame, "globex:alice in globex")


def asked_to_switch(portal, page):
    signed_in(portal.frame(page, portal.launch_url()))
    frame = portal.frame(page, portal.launch_url(sub="bob"))
    shows(frame, "Switch account?")
    return frame


@pytest.mark.parametrize(("answer", "who"), [("Stay signed in", "alice"), ("Switch account", "bob")])
def test_the_account_switch_works_in_a_frame(portal, page, answer, who):
    frame = asked_to_switch(portal, page)
    press(frame, answer)
    signed_in(frame, f"acme:{who} in acme")
    save_note(frame, "after the question")


def test_a_switch_that_fails_says_so_in_the_frame(portal, page):
    frame = asked_to_switch(portal, page)
    assert portal.post("/oauth2/revoke", {"token": portal.tokens[-1], **portal.partner.credentials()}).ok
    press(frame, "Switch account")
    refused(frame)


def test_a_switch_after_the_session_has_ended_says_so_in_the_frame(portal, page):
    frame = asked_to_switch(portal, page)
    alices = portal.tokens[-4]
    assert portal.post("/oauth2/revoke", {"token": alices, **portal.partner.credentials()}).ok
    press(frame, "Switch account")
    refused(frame)


def test_a_start_for_a_partner_without_a_launch_url_says_so_in_the_frame(live, portal, page):
    refused(portal.frame(page, f"{live.url}/session/start?provider=acme"))


def test_a_start_with_an_unusable_next_signs_in_without_it(live, bound, page):
    signed_in(bound.frame(page, f"{live.url}/session/start?provider=globex&next=no-slash"), "globex:alice in globex")


def test_with_all_cookies_blocked_in_the_frame_a_new_tab_is_offered(playwright, chromium_path, tmp_path, portal):
    with profile(playwright, chromium_path, tmp_path, cookies_blocked_under(portal)) as page:
        requests, link = [], portal.link(next="/app/deep/")
        page.on("request", lambda request: requests.append(request.url))
        frame = portal.frame(page, link)
        shows(frame, BLOCKED)
        tab = open_new_tab(page, frame)
        signed_in(tab)
        expect(tab.locator("#path")).to_have_text("/app/deep/")
        assert cookie(tab)["sameSite"] == "Lax"
        assert [url for url in requests if not url.startswith(portal.url)] == [link]
        assert code_of(link) not in page.frames[1].url
        page.frames[1].evaluate("location.reload()")
        refused(frame)  # the code has left its address, so there is nothing more to offer


def test_a_bound_handoff_with_cookies_blocked_starts_again_in_a_new_tab(
    playwright, chromium_path, tmp_path, live, bound
):
    with profile(playwright, chromium_path, tmp_path, cookies_blocked_under(bound)) as page:
        earlier = len(bound.links)
        frame = bound.frame(page, f"{live.url}/session/start?provider=globex")
        shows(frame, BLOCKED)
        signed_in(open_new_tab(page, frame), "globex:alice in globex")
        assert len(bound.links) == earlier + 2  # one for the frame and one for the tab: no loop


def test_a_portal_on_a_developers_own_machine(live, new_page):
    with Portal(live.url, "developer", "localhost", secure=False) as portal:
        live.register(portal.entry(frame_ancestors=[portal.url]))
        frame = portal.frame(new_page(), portal.launch_url())
        expect(frame.locator("#who")).to_have_text("developer:alice in developer")


def test_only_a_frame_on_another_site_gets_a_partitioned_language_cookie(portals, new_page):
    """The site's own tabs share the cookies of a frame on the same site, and could not change a partitioned one."""
    for slug, is_partitioned in (("acme", True), ("sibling", False)):
        page, portal = new_page(), portals[slug]
        link = portal.post("/session/code", {"ui_locales": "de"}, portal.token()).json()["handoff_uri"]
        signed_in(portal.frame(page, link), f"{slug}:alice in {slug}")
        assert ("partitionKey" in cookie(page, "django_language")) == is_partitioned
