"""The handoff in Chromium on sites that are set up, or served, in other ways."""

import sys
import time

import pytest
from playwright.sync_api import expect

from tests.support.partner import claims_of
from tests.support.portal import Portal, browser_site, code_of, cookie, press, save_note, shows, signed_in
from tests.support.servers import Process, eventually, https

pytestmark = pytest.mark.slow


@pytest.fixture
def page(new_page):
    return new_page()


@pytest.mark.spec("handoff", "6.5/cookie")
def test_a_site_with_strict_cookies(tmp_path, page):
    strict = {"SESSION_COOKIE_SAMESITE": "Strict", "CSRF_COOKIE_SAMESITE": "Strict"}
    with browser_site(tmp_path, settings=strict) as live, Portal(live.url) as portal:
        live.register(portal.entry(launch_url=f"{portal.url}/launch"))
        portal.click_through(page)
        signed_in(page)
        assert cookie(page)["sameSite"] == "Strict"

        # The cookie does not come with the partner's redirect, and the signed-in person must still be noticed.
        portal.click_through(page, sub="bob")
        press(page, "Switch account")
        signed_in(page, "acme:bob in acme")

        portal.holding = True
        page.goto(f"{live.url}/session/start?provider=acme")
        page.get_by_role("link", name="Open reports").click()
        signed_in(page)
        save_note(page, "bound, and strict")


@pytest.mark.spec("handoff", "1.1/no-token-in-url")
def test_under_uvicorn(tmp_path, page):
    with browser_site(tmp_path, server="uvicorn") as live, Portal(live.url) as portal:
        live.register(portal.entry(frame_ancestors=[portal.url], launch_url=f"{portal.url}/launch"))
        portal.click_through(page)
        save_note(page, "at top level")
        assert (cookie(page)["httpOnly"], cookie(page)["secure"], cookie(page)["sameSite"]) == (True, True, "Lax")
        assert page.goto(f"{live.url}/reports/async-class/").json()["sub"] == "acme:alice"

        frame = portal.frame(page, f"{live.url}/session/start?provider=acme")
        save_note(frame, "in a frame")
        press(frame, "Sign out")
        shows(frame, "You are signed out")
        assert "GET /session/handoff" in live.log()
        assert not [secret for secret in [*portal.tokens, *map(code_of, portal.links)] if secret in live.log()]


def test_a_token_service_on_a_host_of_its_own(tmp_path, page):
    live = browser_site(tmp_path)
    service = f"https://127.0.0.1:{live.port}"
    live.settings["HANDOFF_RP"] |= {"ISSUER": service, "SITE_URL": live.url}
    with live, Portal(service, host="127.0.0.2") as portal, https() as http:
        live.register(portal.entry(audience=f"{service}/"))
        metadata = http.get(f"{service}/.well-known/oauth-authorization-server").json()
        assert metadata["handoff_code_endpoint"] == f"{service}/session/code"
        portal.click_through(page)
        signed_in(page)
        assert page.url == f"{live.url}/app/"
        assert {each["domain"] for each in page.context.cookies()} == {"localhost"}
        claims = claims_of(portal.tokens[-1])
        assert (claims["iss"], claims["aud"]) == (service, f"{live.url}/")


@pytest.mark.spec("handoff", "1.1/no-token-in-url")
def test_runserver_logs_no_code(tmp_path, page):
    live = browser_site(tmp_path, handoff={"ALLOW_INSECURE_LOOPBACK": True}, settings={"DEBUG": True})
    url = live.settings["HANDOFF_RP"]["ISSUER"] = f"http://localhost:{live.port}"
    live._write_settings()
    command = [sys.executable, "-m", "django", "runserver", "--noreload", str(live.port)]
    live.process = Process(command, live.port, tmp_path / "server.log", live.env)
    try:
        with Portal(url) as portal:
            live.register(portal.entry())
            portal.click_through(page)
            signed_in(page)
        eventually(lambda: "GET /app/" in live.log())
        assert "GET /session/handoff" in live.log()
        assert code_of(portal.links[-1]) not in live.log()
    finally:
        live.stop()


def test_renewal_keeps_a_browser_signed_in_past_its_first_expiry(tmp_path, new_page):
    with browser_site(tmp_path, handoff={"TOKEN_TTL": 8}) as live, Portal(live.url) as portal:
        live.register(portal.entry())
        renewed, left_alone = new_page(), new_page()
        portal.click_through(left_alone, sub="bob")
        signed_in(left_alone, "acme:bob in acme")
        bobs = cookie(left_alone)["value"]
        portal.click_through(renewed)
        signed_in(renewed)
        first = cookie(renewed)

        while time.time() < first["expires"] + 1:
            time.sleep(1)
            token = portal.token(perms=["records:write"])
            assert portal.post("/session/renew", token=token).json() == {"renewed": 1}
            renewed.reload()
        expect(renewed.locator("#perms")).to_have_text("records:write")
        assert cookie(renewed)["value"] == first["value"]
        assert cookie(renewed)["expires"] > first["expires"] + 1

        assert cookie(left_alone) is None
        with https() as kept_a_copy:
            assert kept_a_copy.get(f"{live.url}/session/info", cookies={"sessionid": bobs}).status_code == 401
