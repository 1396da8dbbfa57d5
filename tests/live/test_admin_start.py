"""From a pasted token to a handoff, in Chromium, on each kind of admin site."""

import json

import pytest
from playwright.sync_api import expect

from tests.support.live_admin import PASSWORD, SITES, photograph
from tests.support.live_handoffs import hand_over
from tests.support.partner import Partner
from tests.support.servers import LiveSite, Stub, https

pytestmark = pytest.mark.slow
KINDS = {"default": ("admin", {}), **SITES}


def look(page, name):
    for scheme, width in (("dark", 390), ("light", 1200)):
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size({"width": width, "height": 800})
        photograph(page, f"{name}-{width}")


@pytest.mark.parametrize("name", KINDS)
def test_a_token_is_pasted_once(tmp_path, new_page, name):
    prefix, theirs = KINDS[name]
    site = LiveSite(tmp_path, settings=theirs)
    site.env["DJANGO_SUPERUSER_PASSWORD"] = PASSWORD
    site.manage("createsuperuser", "--noinput", "--username", "root", "--email", "root@rp.example")
    partner, page, pages = Partner(rp=site.url), new_page(), f"{site.url}/{prefix}/handoff_rp"
    with site, Stub({"/keys": {"keys": [partner.idp_key.jwk()]}}) as idp:
        partner.issuer = idp.url
        claims = {"azp": "portal", "realm_access": {"roles": ["Report Readers"]}, "email": "alice@acme.example"}
        token = partner.subject_token(**claims)
        page.goto(f"{pages}/provider/add/")
        page.fill("#id_username", "root")
        page.fill("#id_password", PASSWORD)
        page.click("#login-form [type=submit]")
        page.get_by_label("Short name").fill("acme")
        look(page, f"{name}-start")
        page.fill("#id_token", token)
        page.get_by_role("button", name="Read the token").click()
        page.get_by_label("Report Readers").fill("reports:read")
        look(page, f"{name}-draft")
        page.fill("#id_client-client_id", partner.client_id)
        page.fill("#id_client-jwks", json.dumps({"keys": [partner.client_key.jwk()]}))
        page.get_by_role("button", name="Check the signature").click()
        expect(page.get_by_text("Discovery failed")).to_be_visible()
        page.fill("#id_jwks_uri", idp.url + "/keys")
        page.get_by_role("button", name="Check the signature").click()
        expect(page.locator("#verdict")).to_contain_text("verified")
        look(page, f"{name}-added")
        kept = page.evaluate("JSON.stringify([localStorage, sessionStorage, location.href])")
        assert token[-40:] not in page.content() + kept + str(page.context.cookies()) + site.log()
        assert hand_over(new_page, site, partner, **claims)()["perms"] == ["reports:read"]

        page.get_by_role("link", name="Open the provider").click()
        look(page, f"{name}-form")
        https().post(f"{site.url}/oauth2/token", partner.exchange_form({"aud": "https://other.example/"}))
        for model in ("provider", "auditevent"):
            page.goto(f"{pages}/{model}/")
            look(page, f"{name}-{model}s")
            assert page.locator("#result_list").evaluate("t => t.offsetWidth <= t.parentNode.clientWidth + 1"), model
