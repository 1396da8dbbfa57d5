"""An operator in Chromium, on an AdminSite of the site's own and under Unfold."""

import sqlite3
from contextlib import closing

import pytest
from playwright.sync_api import expect

from handoff_rp.models import HandoffSession
from tests.support.live_admin import PASSWORD, SITES, photograph, save
from tests.support.live_handoffs import redeem
from tests.support.partner import Partner
from tests.support.servers import LiveSite, Stub

pytestmark = pytest.mark.slow


def run(page, action):
    page.check("#action-toggle")
    page.select_option("[name=action]", action)
    page.click("button[name=index]")


@pytest.mark.parametrize("name", SITES)
def test_a_partner_is_managed(tmp_path, new_page, name):
    prefix, theirs = SITES[name]
    site = LiveSite(tmp_path, handoff={"ALLOW_CLIENT_SECRETS": True}, settings=theirs)
    site.env["DJANGO_SUPERUSER_PASSWORD"] = PASSWORD
    site.manage("createsuperuser", "--noinput", "--username", "root", "--email", "root@rp.example")
    partner, page, pages = Partner(rp=site.url), new_page(color_scheme="dark"), f"{site.url}/{prefix}/handoff_rp"
    with site, Stub({"/keys": {"keys": [partner.idp_key.jwk()]}}) as idp:
        site.register(partner.entry(jwks=None, jwks_uri=f"{idp.url}/keys"))
        visitor = redeem(site, partner)
        page.goto(f"{pages}/provider/1/change/")
        page.fill("#id_username", "root")
        page.fill("#id_password", PASSWORD)
        page.click("#login-form [type=submit]")
        page.get_by_role("button", name="Check the URL").click()
        expect(page.get_by_text("The URL serves these keys")).to_be_visible()
        photograph(page, f"{name}-provider")

        page.get_by_role("link", name="Test a token").click()
        page.fill("#id_token", partner.subject_token())
        page.get_by_role("button", name="Test").click()
        expect(page.locator("#verdict")).to_contain_text("Accepted")
        expect(page.get_by_role("heading", name="Test a token")).to_have_count(1)

        page.goto(f"{pages}/provider/1/change/")
        page.get_by_text("Add another Client").click()
        page.fill("#id_clients-1-client_id", "basic")
        page.select_option("#id_clients-1-token_endpoint_auth_method", "client_secret_basic")
        save(page)
        expect(page.locator("[data-secret]")).to_be_visible()
        page.get_by_role("link", name="Continue").click()
        page.wait_for_url(f"{pages}/provider/")

        page.goto(f"{pages}/handoffsession/")
        with closing(sqlite3.connect(site.database)) as database:
            meta = HandoffSession._meta
            [(digest,)] = database.execute(f"SELECT {meta.pk.column} FROM {meta.db_table}")
        assert digest not in page.content()
        run(page, "end")
        expect(page.get_by_text("Ended 1 session.")).to_be_visible()
        assert visitor.get(f"{site.url}/whoami/").json()["user"] is None

        page.goto(f"{pages}/provider/")
        run(page, "delete_selected")
        page.get_by_role("button", name="Yes, I").click()
        expect(page.get_by_text("Successfully deleted 1 provider.")).to_be_visible()
