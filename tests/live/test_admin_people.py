"""An operator follows a partner's people in Chromium, in Django's theme and under Unfold."""

import json

import pytest
from playwright.sync_api import expect

from tests.support.live_admin import PASSWORD, UNFOLD, photograph
from tests.support.live_handoffs import client_of, follow
from tests.support.partner import Partner
from tests.support.servers import LiveSite

pytestmark = pytest.mark.slow
PEOPLE = [
    {"sub": "u-1042", "name": "Acme analyst", "email": "analyst@acme.example"},
    {"sub": "u-1042", "name": "Acme analyst", "email": "analyst@acme.example", "tenant_id": "t-2"},
    {"sub": "u-2077", "name": "Acme reviewer", "email": "reviewer@acme.example"},
    {"sub": "108234567890123456789"},
]


@pytest.mark.parametrize(("theme", "theirs"), [("django", {}), ("unfold", UNFOLD)])
def test_a_person_is_found_denied_exported_and_erased(tmp_path, new_page, theme, theirs):
    site = LiveSite(tmp_path, settings=theirs, handoff={"REMOVE_USER": "handoff_rp.users.deactivate"})
    site.env["DJANGO_SUPERUSER_PASSWORD"] = PASSWORD
    site.manage("createsuperuser", "--noinput", "--username", "root", "--email", "root@rp.example")
    acme, page, pages = Partner(rp=site.url), new_page(), f"{site.url}/admin/handoff_rp"

    def act(name):
        page.get_by_role("link", name=name, exact=True).click()
        photograph(page, f"{theme}-{name.split()[0].lower()}")
        page.get_by_role("button", name=name, exact=True).click()

    with site:
        site.register(acme.entry(name="Acme"))
        visitors = [follow(site, client_of(site, acme).handoff_url(acme.subject_token(**each))) for each in PEOPLE]
        page.goto(f"{pages}/identity/")
        page.fill("#id_username", "root")
        page.fill("#id_password", PASSWORD)
        page.click("#login-form [type=submit]")
        photograph(page, f"{theme}-people")
        page.get_by_role("link", name="Acme analyst").click()
        expect(page.locator("#handoff-sessions tbody tr")).to_have_count(2)
        photograph(page, f"{theme}-person")

        act("Deny")
        expect(page.locator("#handoff-person")).to_contain_text("Denied, Account inactive")
        assert [bool(each.get(f"{site.url}/whoami/").json()["user"]) for each in visitors] == [False, False, True, True]
        with page.expect_download() as download:
            act("Export")
        assert json.loads(download.value.path().read_text())["denied"] is True
        page.get_by_role("link", name="Back", exact=True).click()
        act("Erase")
        expect(page.locator("#result_list tbody tr")).to_have_count(2)

        site.register(acme.entry(name="Acme", issuer="https://new-idp.acme.example/"))
        page.goto(f"{pages}/provider/1/change/")
        expect(page.locator("#handoff-unconfirmed")).to_contain_text("2 identities are unconfirmed")
        photograph(page, f"{theme}-unconfirmed")
        act("Confirm identities")
        expect(page.get_by_text("Identities confirmed: 2.")).to_be_visible()
