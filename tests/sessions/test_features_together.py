"""Features that meet."""

from urllib.parse import parse_qs, urlsplit

import jwt
import pytest

from tests.support.access_tokens import acting
from tests.support.answers import bad_code, refused
from tests.support.apps import App, local_browser, returned
from tests.support.clients import Browser, command
from tests.support.idp_messages import logout
from tests.support.senders import Dpop

PORTAL = "https://portal.acme.example"


def renew(backend, token):
    return backend.bearer("/session/renew", token)


def kid(token):
    return jwt.get_unverified_header(token)["kid"]


def test_a_bound_token_extends_a_session_only_with_its_key(acme, clock):
    browser, holder = acme.sign_in(), Dpop()
    token = acme.token({"perms": ["records:write"]}, headers=holder.headers())
    attempts = [renew(acme, token), Dpop("other").call("POST", "/session/renew", token)]
    assert ([each.status_code for each in attempts], browser.info()["perms"]) == ([401, 401], ["reports:read"])
    assert holder.call("POST", "/session/renew", token).json() == {"renewed": 1}
    clock.shift(1)
    assert browser.info()["perms"] == ["records:write"]


def test_a_binding_begun_in_a_frame_is_partitioned_when_set_and_when_removed(acme, browser):
    acme.register(frame_ancestors=[PORTAL], launch_url=PORTAL + "/go", require_browser_binding=True)
    begun = browser.get("/session/start?provider=acme", headers={"Sec-Fetch-Dest": "iframe"})
    [challenge], [name] = parse_qs(urlsplit(begun["Location"]).query)["code_challenge"], begun.cookies
    assert "Partitioned" in begun.cookies[name].OutputString()
    in_frame = {"provider": "acme", "top": False}
    bad_code(Browser().redeem(acme.code(code_challenge=challenge), in_frame))
    cookies = browser.redeem(acme.code(code_challenge=challenge), in_frame).cookies
    assert cookies[name]["max-age"] == 0
    assert all("Partitioned" in cookies[each].OutputString() for each in (name, "sessionid"))


def test_the_partners_frame_cannot_show_the_consent_page(acme, browser):
    browser.redeem(acme.register(frame_ancestors=[PORTAL]).code(), {"provider": "acme", "top": False})
    page = browser.get(App().register().url(), headers={"Sec-Fetch-Dest": "iframe"})
    assert (page.status_code, page["X-Frame-Options"]) == (200, "DENY")
    assert page["Content-Security-Policy"].endswith("frame-ancestors 'none'")


def test_a_consent_page_cannot_be_answered_by_the_session_that_replaced_its_own(acme):
    app, browser = App().register(), acme.register(allow_delegation=True).sign_in()
    assert browser.get(app.url()).status_code == 200
    shown = browser.cookies["csrftoken"].value
    acme.sign_in({"tenant_id": "t-2"}, browser=browser)
    assert browser.submit(app.url(), decision="allow", csrfmiddlewaretoken=shown).status_code == 403


def test_an_actor_cannot_post_a_consent_that_they_were_never_shown(acme):
    app, browser = App().register(), acme.register(allow_delegation=True).sign_in(**acting(acme))
    answer = returned(browser.submit(app.url(), decision="allow"))
    assert (answer["error"], "code" in answer) == ("access_denied", False)


def test_a_grant_follows_a_renewal_and_ends_with_the_idps_logout(acme, clock):
    app = App().register()
    tokens = app.tokens(acme.sign_in())
    clock.shift(1700)
    renew(acme, acme.token())
    clock.shift(1000)
    tokens = app.refresh(tokens).json()
    assert app.call(tokens).status_code == 200
    logout(acme, sub="alice")
    assert app.call(tokens).status_code == 401
    refused(app.refresh(tokens), "invalid_grant")


def test_revoking_a_signing_key_stops_a_grants_token_and_not_its_refresh(site):
    app = App().register()
    tokens = app.tokens(local_browser())
    command("handoff_keys", "revoke", kid(tokens["access_token"]))
    assert (app.call(tokens).status_code, app.call(app.refresh(tokens).json()).status_code) == (401, 200)


def test_revoking_the_key_of_a_renewal_ends_a_session_that_another_key_began(acme):
    renewed, other = acme.sign_in(), acme.sign_in({"sub": "bob"})
    command("handoff_keys", "rotate", "--now")
    renew(acme, token := acme.token())
    command("handoff_keys", "revoke", kid(token))
    assert (renewed.info(), other.info()["sub"]) == (None, "acme:bob")


def test_revoking_the_active_key_while_another_waits_leaves_one_signer(acme, clock):
    first = kid(acme.token())
    command("handoff_keys", "rotate")
    command("handoff_keys", "revoke", first)
    token = acme.token()
    clock.shift(700)
    assert kid(acme.token()) == kid(token) != first
    assert acme.sign_in(token=token).info()


def test_a_logout_in_one_browser_stops_older_tokens_from_renewing_another(acme):
    here, elsewhere, older = acme.sign_in(), acme.sign_in(), acme.token()
    here.submit("/session/logout")
    assert renew(acme, older).status_code == 401
    assert renew(acme, acme.token()).json() == {"renewed": 1}
    assert (here.info(), elsewhere.info()["sub"]) == (None, "acme:alice")


@pytest.mark.parametrize("days", [8, 29.9, 31.1])
def test_clean_up_brings_back_no_revoked_grant(site, clock, days):
    app = App().register()
    tokens = app.tokens(local_browser())
    command("handoff_sessions", "end", "--provider", "local")
    clock.shift(days * 24 * 3600)
    command("handoff_cleanup")
    refused(app.refresh(tokens), "invalid_grant")
