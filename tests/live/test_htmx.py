"""htmx and fetch in Chromium meet an ended session, on a site whose LOGIN_URL is session/start."""

import pytest
from playwright.sync_api import expect

from tests.support.node import node_with
from tests.support.portal import Portal, browser_site, press, signed_in

PAGE = "/app/?year=2024&sort=name"
FETCH = "fetch('/rows/').then(async answer => [answer.status, await answer.text()])"


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    node_with("htmx.org")
    settings = {"ROOT_URLCONF": "tests.site.htmx_urls", "LOGIN_URL": "/session/start?provider=acme"}
    with browser_site(tmp_path_factory.mktemp("site"), settings=settings) as site:
        yield site


@pytest.fixture(scope="module")
def portal(live):
    with Portal(live.url) as served:
        live.register(served.entry(launch_url=f"{served.url}/launch", require_browser_binding=True))
        yield served


@pytest.fixture
def page(live, portal, new_page):
    page = new_page()
    page.goto(live.url + PAGE)
    signed_in(page)
    page.wait_for_load_state()
    return page


def end_session(portal):
    assert portal.post("/oauth2/revoke", {"token": portal.tokens[-1], **portal.partner.credentials()}).ok


def test_fetch_gets_401_and_is_not_led_to_the_partner(portal, page):
    assert page.evaluate(FETCH) == [200, "rows by GET"]
    end_session(portal)
    visits, cookies = len(portal.seen), {each["name"] for each in page.context.cookies()}
    assert page.evaluate(FETCH) == [401, '{"error": "login_required"}']
    assert len(portal.seen) == visits
    assert {each["name"] for each in page.context.cookies()} <= cookies


@pytest.mark.parametrize(("button", "method"), [("Load", "GET"), ("Delete", "DELETE")])
def test_htmx_signs_in_again_and_returns_to_the_page(live, portal, page, button, method):
    press(page, button)
    expect(page.locator("#rows")).to_have_text(f"rows by {method}")
    end_session(portal)
    handoffs = len(portal.links)

    press(page, button)
    expect(page.locator("#rows")).to_have_text("none")
    signed_in(page)
    assert (page.url, len(portal.links)) == (live.url + PAGE, handoffs + 1)
    assert {request.headers["Sec-Fetch-Mode"] for request in portal.seen if "/launch" in request.path} == {"navigate"}
    page.wait_for_load_state()
    press(page, button)
    expect(page.locator("#rows")).to_have_text(f"rows by {method}")
