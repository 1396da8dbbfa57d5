"""The routes and scripts of docs/partner-embedding.md, run as printed. React has test_react_portal.py."""

import json
import logging
import re
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from handoff_rp.partner import HandoffClient
from tests.support import manual
from tests.support.manuals_portal import ManualsPortal, printed, sessions_started, site_and_portal
from tests.support.portal import Portal, browser_site, query_of, shows, signed_in
from tests.support.servers import ROOT, Stub, free_port, https

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def portal(tmp_path_factory):
    with site_and_portal(tmp_path_factory) as started:
        yield started


class ExpressCaller:
    """Calls the Express routes with one browser's cookies."""

    def __init__(self, portal):
        self.portal, self.http = portal, https()

    def sign_in(self, user):
        answer = self.http.post(f"{self.portal.url}/sign-in", json={"id": user, "organization": "t-1"})
        return {"X-CSRF-Token": answer.json()["csrfToken"]}

    def post(self, path="/link", **options):
        return self.http.post(self.portal.url + path, allow_redirects=False, **options)

    def log(self):
        return self.portal.log()


class StarletteCaller:
    """Calls the Python route, in an app whose middleware gives every request this object's session."""

    def __init__(self, portal, caplog):
        pytest.importorskip("starlette")
        from starlette.applications import Starlette
        from starlette.testclient import TestClient

        async def current_idp_token(user):
            return (portal.folder / "tokens" / f"{user}.t-1").read_text()

        async def with_session(scope, receive, send):
            await app(scope | {"session": self.session}, receive, send)

        app = Starlette()
        client = HandoffClient(portal.site_url, "acme-portal", portal.private_key, session=https())
        names = {"app": app, "client": client, "current_idp_token": current_idp_token}
        exec(*printed("The /link route", "python"), names)
        exec(re.search(r"`(app\.add_route.*?)`", manual.text("partner-embedding"))[1], names)
        self.http, self.session, self.caplog = TestClient(with_session), {}, caplog

    def sign_in(self, user):
        self.session = {"user": user, "csrf_token": f"token-of-{user}"}
        return {"X-CSRF-Token": self.session["csrf_token"]}

    def post(self, path="/link", data=None, **options):
        return self.http.post(path, content=data, **options)

    def log(self):
        return "\n".join(record.getMessage() for record in self.caplog.records if record.levelno >= logging.WARNING)


@pytest.fixture(params=["express", "starlette"])
def caller_of(request, caplog):
    if request.param == "express":
        return ExpressCaller
    return lambda portal: StarletteCaller(portal, caplog)


@pytest.fixture
def caller(portal, caller_of):
    return caller_of(portal)


def redeem(portal, link):
    """Do what the handoff page does at top level, and return that browser."""
    browser = https()
    browser.post(f"{portal.site_url}/session/redeem", json=query_of(link), headers={"Origin": portal.site_url})
    return browser


def who(portal, browser):
    return browser.get(f"{portal.site_url}/session/info").json().get("sub")


def test_link_gives_the_sessions_user_a_link(portal, caller):
    alice = portal.new_user("alice")
    answer = caller.post(json={}, headers=caller.sign_in(alice))
    assert (answer.status_code, answer.headers["Cache-Control"]) == (200, "no-store")
    assert answer.headers["Content-Type"].startswith("text/plain")
    assert who(portal, redeem(portal, answer.text)) == f"acme:{alice}"
    assert query_of(answer.text)["code"] not in caller.log()


def test_link_passes_the_challenge_on(portal, caller):
    headers = caller.sign_in(portal.new_user("alice"))
    answer = caller.post(json={"codeChallenge": "A" * 43}, headers=headers)
    assert answer.status_code == 200
    assert who(portal, redeem(portal, answer.text)) is None


def test_link_refuses_someone_who_is_not_signed_in(portal, caller):
    assert caller.post(json={"user": portal.new_user("alice")}, headers={"X-CSRF-Token": ""}).status_code == 401


def test_link_needs_a_post_with_the_csrf_token_of_this_sign_in(portal, caller):
    earlier = caller.sign_in(portal.new_user("alice"))
    present = caller.sign_in(portal.new_user("bobby"))
    for headers in ({}, {"X-CSRF-Token": ""}, {"X-CSRF-Token": b"\xe9"}, earlier):
        assert caller.post(json={}, headers=headers).status_code == 403
    assert "code=" not in caller.http.get(f"{portal.url}/link", headers=present).text
    allowed = caller.post(json={}, headers=present | {"Origin": "https://other.example"})
    assert "Access-Control-Allow-Origin" not in allowed.headers


def test_link_ignores_a_user_who_is_named_in_the_request(portal, caller):
    alice, bob = portal.new_user("alice"), portal.new_user("bob")
    named = {"user": bob, "id": bob, "sub": bob, "subject_token": portal.partner.subject_token(sub=bob)}
    answer = caller.post(json=named, params=named, headers=caller.sign_in(alice))
    assert who(portal, redeem(portal, answer.text)) == f"acme:{alice}"


@pytest.mark.parametrize("body", ["{", '{"codeChallenge": ["a", "b"]}'])
def test_link_refuses_a_malformed_body(portal, caller, body):
    headers = caller.sign_in(portal.new_user("alice")) | {"Content-Type": "application/json"}
    assert caller.post(data=body, headers=headers).status_code == 400


def test_link_logs_a_refusal_with_its_request_id(portal, caller):
    answer = caller.post(json={}, headers=caller.sign_in(portal.new_user("alice", tenant_id="unknown")))
    assert answer.status_code == 502
    assert re.search(r"No handoff: .*tenant.* \(request [0-9a-f]{32}\)", caller.log())


@pytest.fixture(scope="module")
def stranded(tmp_path_factory):
    """A portal that has started while its site answers everything with a 503."""
    routes = {"/.well-known/oauth-authorization-server": lambda handler: handler.answer(503)}
    with Stub(routes) as site, ManualsPortal(tmp_path_factory.mktemp("stranded"), site.url) as started:
        yield started


def test_link_fails_plainly_while_the_site_is_down(stranded, caller_of):
    caller = caller_of(stranded)
    answer = caller.post(json={}, headers=caller.sign_in(stranded.new_user("alice")))
    assert (answer.status_code, answer.headers["Cache-Control"]) == (502, "no-store")
    assert "No handoff: " in caller.log()


def test_the_sign_out_route_ends_both_sessions(portal):
    caller, alice = ExpressCaller(portal), portal.new_user("alice")
    headers = caller.sign_in(alice)
    tab = redeem(portal, caller.post(json={}, headers=headers).text)
    assert caller.post("/sign-out").status_code == 403
    assert who(portal, tab) == f"acme:{alice}"
    assert caller.post("/sign-out", headers=headers).status_code == 204
    assert who(portal, tab) is None
    assert caller.post(json={}, headers=headers).status_code == 401


def test_the_sign_out_route_ends_the_portals_session_while_the_site_is_down(tmp_path):
    with ManualsPortal(tmp_path, f"https://127.0.0.1:{free_port()}") as portal:
        caller = ExpressCaller(portal)
        headers = caller.sign_in(portal.new_user("alice"))
        assert caller.post(json={}, headers=headers).status_code == 502
        assert caller.post("/sign-out", headers=headers).status_code == 204
        assert caller.post(json={}, headers=headers).status_code == 401
        assert "No sign-out at the site: " in caller.log()


@pytest.fixture
def show(portal, new_page):
    """Sign a new user in to the portal, and show them a page made of these parts."""
    page, errors = new_page(), []
    page.on("pageerror", lambda error: errors.append(error))

    def show(*parts):
        user = portal.new_user("alice")
        page.request.post(f"{portal.url}/sign-in", data={"id": user, "organization": "t-1"})
        portal.write("page.html", "<!DOCTYPE html>", *parts)
        page.goto(f"{portal.url}/page")
        frame = page.frame_locator("#reports iframe")
        signed_in(frame, f"acme:{user} in acme")
        return SimpleNamespace(page=page, frame=frame, user=user)

    yield show
    assert errors == []


def test_the_documented_function_works_with_the_documented_route(portal, show):
    page = show(*printed("The script", "html")).page
    assert page.evaluate("fetchHandoffUrl({})").startswith(f"{portal.site_url}/session/handoff?")
    page.context.clear_cookies()
    assert page.evaluate("fetchHandoffUrl({}).catch((error) => error.message)") == "/link answered 401"


def test_the_pages_sign_out_empties_the_frame_and_ends_the_session(portal, show):
    shown = show(*printed("The script", "html"), "<script>", printed("Signing out", "js")[1], "</script>")
    page, events = shown.page, []
    page.on("console", lambda message: events.append(message.text))
    page.route(f"{portal.url}/", lambda route: route.fulfill(status=204))  # so that the page stays
    with page.expect_request(f"{portal.url}/"):
        page.evaluate("signOut()")
    shows(shown.frame, "Your session has ended")
    expect(shown.frame.get_by_role("link", name="Sign in again")).to_have_count(0)
    assert events.count("expired") == 1
    assert shown.frame.locator("body").evaluate("() => fetch('/session/info').then((answer) => answer.status)") == 401
    assert page.request.get(f"{portal.url}/me").json() is None


def test_the_script_loads_by_import(portal, show):
    [html] = printed("The script", "html")
    element, _, function = re.match(r"(.*?)<script src(.*?)<script>(.*?)const embed", html, re.DOTALL).groups()
    shown = show(element, '<script type="module">', function, *printed("Modules", "js"), "</script>")
    assert sessions_started(portal.live, shown.user) == 1


@contextmanager
def second_site(folder, portal):
    """Start a site on another host than the first, because cookies do not tell ports apart."""
    site = browser_site(folder, settings={"ALLOWED_HOSTS": ["127.0.0.1"]})
    site.url = site.settings["HANDOFF_RP"]["ISSUER"] = site.url.replace("localhost", "127.0.0.1")
    with site, Portal(site.url, "billing") as backend:
        site.register(backend.entry(frame_ancestors=[portal.url]))
        yield site, backend


def test_two_sites_share_a_page(portal, show, tmp_path):
    with second_site(tmp_path, portal) as (site, backend):
        function = f"<script>const fetchBillingUrl = () => {json.dumps(backend.link(next='/app/'))}</script>"
        [html] = printed("Several sites", "html")
        shown = show(*printed("The script", "html"), function, html.replace("https://billing.example", site.url))
        signed_in(shown.page.frame_locator("#billing iframe"), "billing:alice in billing")


def test_the_tables_name_all_that_the_types_do():
    types = (ROOT / "handoff_rp" / "static" / "handoff_rp" / "embed.d.ts").read_text()
    options, methods = types.split("interface HandoffEmbedOptions")[1].split("declare const")
    declared = {
        "Options": re.findall(r"^  (\w+)\??[:(]", options, re.MULTILINE),
        "Methods": re.findall(r"^    (\w+)\(", methods, re.MULTILINE),
        "Events": re.findall(r'type: "(\w+)"', types),
        "Errors": re.findall(r'^  \| "(\w+)"', types, re.MULTILINE),
    }
    for heading, names in declared.items():
        documented = [re.match(r"`(\w+)", row[0])[1] for row in manual.rows("partner-embedding", heading)]
        assert sorted(documented) == sorted(names)
