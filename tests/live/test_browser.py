"""The handoff in Chromium, over TLS, from a portal on another site."""

import json
import re

import pytest
from playwright.sync_api import expect

from tests.support.partner import claims_of
from tests.support.portal import (
    Portal,
    browser_site,
    code_of,
    cookie,
    frame_is_refused,
    press,
    query_of,
    refused,
    save_note,
    shows,
    signed_in,
)
from tests.support.servers import eventually, https

# Asked of each document before its own script runs.
REPORT_VIOLATIONS = "addEventListener('securitypolicyviolation', event => violated(event.violatedDirective))"


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    # The site's own cookie settings are as lax as they can be, and must not reach a handoff session.
    lax = {"SESSION_COOKIE_HTTPONLY": False, "SESSION_COOKIE_SECURE": False, "SESSION_COOKIE_SAMESITE": None}
    settings = lax | {"LOGIN_URL": "/session/start?provider=bound"}
    with browser_site(tmp_path_factory.mktemp("site"), settings=settings) as site:
        yield site


@pytest.fixture(scope="module")
def portals(live):
    with Portal(live.url) as plain, Portal(live.url, "bound", "127.0.0.2") as bound:
        live.register(plain.entry(), bound.entry(launch_url=f"{bound.url}/launch", require_browser_binding=True))
        yield plain, bound


@pytest.fixture
def portal(portals):
    return portals[0]


@pytest.fixture
def bound(portals):
    portals[1].holding = False
    return portals[1]


@pytest.fixture
def page(new_page):
    return new_page()


def history_of(page):
    return page.context.new_cdp_session(page).send("Page.getNavigationHistory")["entries"]


@pytest.mark.spec("handoff", "1.1/no-token-in-url")
def test_no_token_reaches_the_browser_or_a_log_and_no_code_stays_behind(live, portal, page):
    requests = []
    page.on("request", lambda request: requests.append(request))
    portal.click_through(page, next="/app/secrets/")
    signed_in(page)
    code = code_of(portal.links[-1])
    eventually(lambda: "GET /app/secrets/" in live.log())

    urls = [request.url for request in requests]
    headers = json.dumps([request.all_headers().get("referer") for request in requests])
    sent = json.dumps([[each.all_headers(), each.post_data, each.response().all_headers()] for each in requests])
    storage = json.dumps([page.context.storage_state(indexed_db=True), page.evaluate("({...sessionStorage})")])
    kept = [storage, json.dumps(history_of(page)), page.content(), page.evaluate("document.referrer"), live.log()]
    assert portal.links[-1] in urls
    assert "GET /session/handoff" in live.log()
    for token in portal.tokens:
        signature = token.rpartition(".")[2]
        assert not [place for place in [*urls, sent, *kept] if signature in place]
    assert not [place for place in [headers, *kept] if code in place]


@pytest.mark.spec("handoff", "4.4/post-at-once", "6.4/no-external")
def test_the_page_posts_the_code_unasked_and_loads_nothing(live, portal, page):
    requests, violations = [], []
    page.on("request", lambda request: requests.append(request))
    page.expose_function("violated", lambda directive: violations.append(directive))
    page.add_init_script(REPORT_VIOLATIONS)
    link = portal.link()
    page.goto(link, wait_until="commit")
    signed_in(page)
    assert [(each.method, each.url) for each in requests if not each.url.endswith("/favicon.ico")] == [
        ("GET", link),
        ("POST", f"{live.url}/session/redeem"),
        ("GET", f"{live.url}/app/"),
    ]
    assert requests[1].post_data_json["code"] == code_of(link)
    assert requests[1].all_headers()["origin"] == live.url
    assert "referer" not in requests[1].all_headers()
    assert violations == []


@pytest.mark.spec("handoff", "6.4/no-external")
def test_the_policy_stops_whatever_is_put_into_the_page(portal, page):
    violations = []
    page.expose_function("violated", lambda directive: violations.append(directive))
    page.add_init_script(REPORT_VIOLATIONS)
    page.route("**/session/redeem", lambda route: None)  # never answered, so the page stays
    page.goto(portal.link())
    page.evaluate(
        """url => {
            document.body.append(Object.assign(new Image(), {src: url}));
            document.body.append(Object.assign(document.createElement("script"), {text: "document.title = 'ran'"}));
            fetch(url).catch(() => {});
        }""",
        f"{portal.url}/tracker",
    )
    eventually(lambda: page.title() and len(violations) == 3)
    assert sorted(violations) == ["connect-src", "img-src", "script-src-elem"]
    assert page.title() == "Signing you in"
    assert "/tracker" not in [seen.path for seen in portal.seen]


@pytest.mark.spec("handoff", "4.1/single-use", "6.4/error-page")
def test_a_second_browser_cannot_use_the_link(live, portal, new_page):
    first, second, link = new_page(), new_page(), portal.link()
    first.goto(link)
    signed_in(first)
    second.goto(link)
    refused(second)
    assert second.url == f"{live.url}/session/error?request={second.locator('code').inner_text()}"
    assert code_of(link) not in second.content() + json.dumps(history_of(second))
    assert cookie(second) is None
    first.reload()
    signed_in(first)


@pytest.mark.spec("handoff", "6.4/error-page")
@pytest.mark.parametrize("query", ["", "?code=", "?code=" + "A" * 43, "?code=%3Cb%3E%00&provider=%2F%2Fx"])
def test_each_bad_link_ends_on_the_same_page(live, page, query):
    page.goto(f"{live.url}/session/handoff{query}")
    refused(page)
    request_id = r"\?request=[0-9a-f]{32}" if query_of(query).get("code") else ""
    assert re.fullmatch(f"{live.url}/session/error{request_id}", page.url)


@pytest.mark.spec("handoff", "6.4/error-page")
def test_a_lost_connection_ends_on_the_error_page(portal, page):
    page.route("**/session/redeem", lambda route: route.abort())
    page.goto(portal.link())
    refused(page)
    assert "code" not in page.url


def test_a_tab_waits_for_another_that_is_still_landing(portal, page):
    held, other, redeemed = [], page.context.new_page(), []
    page.route("**/app/first/", lambda route: held.append(route))
    other.on("request", lambda request: request.method == "POST" and redeemed.append(request))
    second = portal.link(next="/app/second/")
    page.goto(portal.link(next="/app/first/"), wait_until="commit")
    eventually(lambda: other.evaluate("true") and held)
    other.goto(second)
    eventually(lambda: other.evaluate("navigator.locks.query()")["pending"], 5)
    assert redeemed == []
    held[0].continue_()
    signed_in(page)
    signed_in(other)


def test_a_browser_without_web_locks_signs_in(portal, page):
    page.add_init_script("delete Navigator.prototype.locks")
    page.goto(portal.link())
    signed_in(page)


def test_fetching_the_link_spends_nothing(portal, page):
    link = portal.link()
    with https() as preview:
        assert [preview.request(method, link).status_code for method in ("HEAD", "GET", "GET")] == [200] * 3
        assert not preview.cookies
    page.goto(link + "&state=the-partners-own")
    signed_in(page)


def test_without_javascript_the_page_says_so_and_spends_nothing(portal, new_page):
    link, without, page = portal.link(), new_page(java_script_enabled=False), new_page()
    without.goto(link)
    assert without.locator("main").inner_text().startswith("Signing in needs JavaScript")
    page.goto(link)
    signed_in(page)


def test_neither_the_page_nor_the_site_can_be_framed(live, portal, page):
    link = portal.link()
    frame_is_refused(page, portal, link)
    frame_is_refused(page, portal, link + "&provider=acme")
    page.goto(link)
    signed_in(page)
    frame_is_refused(page, portal, f"{live.url}/plain/")


def test_back_reload_and_a_second_click_keep_a_signed_in_person_off_the_error_page(live, portal, page):
    portal.click_through(page, next="/app/reports/7/")
    signed_in(page)
    session = cookie(page)["value"]
    page.go_back()
    shows(page, "Portal")
    for again in (page.go_forward, page.reload, lambda: page.goto(portal.links[-1])):
        again()
        signed_in(page)
        assert page.url == f"{live.url}/app/reports/7/"
    assert cookie(page)["value"] == session
    assert not [entry for entry in history_of(page) if "/session/" in entry["url"]]


@pytest.mark.spec("handoff", "6.5/cookie")
def test_the_cookie_as_the_browser_stores_it(portal, page):
    portal.click_through(page)
    signed_in(page)
    save_note(page, "Django sets the cookie again after a write")
    stored = cookie(page)
    assert (stored["httpOnly"], stored["secure"], stored["sameSite"]) == (True, True, "Lax")
    assert (stored["domain"], stored["path"]) == ("localhost", "/")  # a Domain attribute would show as a leading dot
    assert "partitionKey" not in stored
    assert stored["expires"] == pytest.approx(claims_of(portal.tokens[-1])["exp"], abs=5)
    assert "sessionid" not in page.evaluate("document.cookie")


def test_signing_out_ends_the_session_and_offers_the_way_back_in(live, bound, page):
    page.goto(f"{live.url}/app/")
    signed_in(page, "bound:alice in bound")
    press(page, "Sign out")
    shows(page, "You are signed out")
    assert cookie(page) is None
    page.get_by_role("link", name="Sign in again").click()
    signed_in(page, "bound:alice in bound")


def test_a_deep_link_survives_the_trip_to_the_partner_and_is_not_shown_to_it(live, bound, page):
    page.goto(f"{live.url}/app/reports/9/?year=2026&q=caf%C3%A9")
    signed_in(page, "bound:alice in bound")
    assert page.url == f"{live.url}/app/reports/9/?year=2026&q=caf%C3%A9"
    assert not [seen for seen in bound.seen if "reports" in seen.path + str(seen.headers)]
    assert not [each for each in page.context.cookies() if "handoff" in each["name"]]


@pytest.mark.parametrize("own_start", [False, True])
def test_a_bound_link_fails_in_any_other_browser(live, bound, new_page, own_start):
    sender, receiver = new_page(), new_page()
    bound.holding = True
    sender.goto(f"{live.url}/app/")
    if own_start:
        receiver.goto(f"{live.url}/app/")
    receiver.goto(bound.link(sub="mallory", code_challenge=query_of(sender.url)["code_challenge"]))
    refused(receiver)
    assert cookie(receiver) is None


def test_two_tabs_that_start_at_once_both_land(live, bound, page):
    bound.holding = True
    tabs = {"/app/one/": page, "/app/two/": page.context.new_page()}
    for path, tab in tabs.items():
        tab.goto(live.url + path)
    for tab in tabs.values():
        tab.get_by_role("link", name="Open reports").click(no_wait_after=True)
    for path, tab in tabs.items():
        signed_in(tab, "bound:alice in bound")
        assert tab.url == live.url + path
    for tab in tabs.values():
        tab.reload()
        save_note(tab, "still signed in")


@pytest.mark.parametrize(("answer", "who"), [("Stay signed in", "alice"), ("Switch account", "bob")])
def test_another_persons_link_asks_first(portal, page, answer, who):
    portal.click_through(page, name="Alice Archer")
    save_note(page, "from Alice")
    portal.click_through(page, sub="bob", name="Bob <i>Baker</i>")
    shows(page, "Switch account?")
    expect(page.locator("strong")).to_have_text(["Alice Archer", "Bob <i>Baker</i>"])
    press(page, answer)
    signed_in(page, f"acme:{who} in acme")
    expect(page.locator("#note")).to_have_text("from Alice" if who == "alice" else "")
    page.go_back()
    signed_in(page, f"acme:{who} in acme")


def test_the_same_person_goes_straight_through_to_a_second_tenant(portal, page):
    for asserted, tenant in [("t-1", "acme"), ("t-2", "acme-labs"), ("t-1", "acme")]:
        portal.click_through(page, tenant_id=asserted)
        signed_in(page, f"acme:alice in {tenant}")


def test_a_bound_handoff_replaces_another_person_without_asking(live, portal, bound, page):
    portal.click_through(page)
    signed_in(page)
    page.goto(f"{live.url}/session/start?provider=bound")
    signed_in(page, "bound:alice in bound")


@pytest.mark.parametrize("status", [429, 503])
def test_the_page_waits_and_tries_again_when_the_site_is_busy(portal, page, status):
    page.route("**/session/redeem", lambda route: route.fulfill(status=status, headers={"Retry-After": "1"}), times=1)
    portal.click_through(page)
    expect(page.get_by_text("The site is busy")).to_be_visible()
    signed_in(page)


def test_the_page_does_not_wait_for_longer_than_a_code_lives(portal, page):
    page.route("**/session/redeem", lambda route: route.fulfill(status=429, headers={"Retry-After": "600"}))
    portal.click_through(page)
    refused(page)
