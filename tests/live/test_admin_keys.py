"""In Chromium, an operator replaces a partner's key while its handoffs go on, and meets another operator."""

import threading
from contextlib import contextmanager

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from playwright.sync_api import expect

from tests.support.live_admin import PASSWORD, UNFOLD, photograph, save
from tests.support.live_handoffs import redeem
from tests.support.partner import Partner, key
from tests.support.servers import LiveSite, eventually, https

pytestmark = pytest.mark.slow


@pytest.fixture(params=["django", "unfold"])
def theme(request):
    return request.param


@pytest.fixture
def live(tmp_path, theme):
    settings = UNFOLD if theme == "unfold" else {}
    rates = {"exchange": "100000/m", "redeem": "100000/m"}
    site = LiveSite(tmp_path, workers=2, handoff={"RATES": rates}, settings=settings)
    site.env["DJANGO_SUPERUSER_PASSWORD"] = PASSWORD
    for name in ("first", "second"):
        site.manage("createsuperuser", "--noinput", "--username", name, "--email", f"{name}@rp.example")
    site.register(Partner(rp=site.url).entry())
    with site:
        yield site


def open_provider(new_page, site, name):
    page = new_page(viewport={"width": 1200, "height": 800})
    page.goto(f"{site.url}/admin/handoff_rp/provider/1/change/")
    page.fill("#id_username", name)
    page.fill("#id_password", PASSWORD)
    page.click("#login-form [type=submit]")
    expect(page.locator("#id_issuer")).to_be_visible()
    return page


def saved(page):
    address = page.url
    save(page)
    expect(page.get_by_text("was changed successfully")).to_be_visible()
    page.goto(address)


@contextmanager
def handoffs(site, partner):
    """Hand people over without a pause. Yield a function that waits for twenty more."""
    outcomes, done = [], threading.Event()

    def repeat():
        while not done.is_set():
            try:
                outcomes.append(redeem(site, partner).get(f"{site.url}/session/info").status_code)
            except Exception as error:
                outcomes.append(repr(error))

    def wait_for_more():
        enough = len(outcomes) + 20
        eventually(lambda: len(outcomes) >= enough, 60)

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield wait_for_more
    finally:
        done.set()
        thread.join()
    assert set(outcomes) == {200}


def test_a_partners_key_is_replaced_with_no_failed_handoff(live, new_page, theme):
    partner, new_key = Partner(rp=live.url), key("acme-2027", "RS256")
    pem = new_key.private.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    page, stale = open_provider(new_page, live, "first"), open_provider(new_page, live, "second")
    stored_keys = page.locator(".handoff-key-list:has(#id_jwks) li")
    with handoffs(live, partner) as wait_for_more:
        wait_for_more()
        page.fill("#id_jwks", pem.replace("MII", "MI!"))
        save(page)
        expect(page.locator("#id_jwks")).to_have_value(pem.replace("MII", "MI!"))
        photograph(page, f"{theme}-key-typo")
        page.fill("#id_jwks", pem)
        saved(page)
        expect(stored_keys).to_have_count(2)
        page.wait_for_timeout(2100)  # for each worker's next poll, which no partner is quicker than
        old_key, partner.idp_key = partner.idp_key, new_key
        wait_for_more()
        page.get_by_role("checkbox", name="Remove acme-idp").check()
        photograph(page, f"{theme}-keys")
        saved(page)
        stale.fill("#id_name", "Acme")
        saved(stale)
        page.reload()
        expect(stored_keys).to_have_count(1)
        wait_for_more()
    partner.idp_key = old_key
    eventually(lambda: https().post(f"{live.url}/oauth2/token", partner.exchange_form()).status_code == 400)


def test_the_second_operator_is_told_and_keeps_what_they_typed(live, new_page, theme):
    first, second = open_provider(new_page, live, "first"), open_provider(new_page, live, "second")
    redeem(live, Partner(rp=live.url))
    first.fill("#id_name", "Acme Inc")
    saved(first)
    first.goto(f"{live.url}/admin/handoff_rp/client/1/delete/")
    photograph(first, f"{theme}-deletion")
    first.get_by_role("button", name="Yes, I").click()
    expect(first.get_by_text("Ended 1 session.")).to_be_visible()
    second.fill("#id_name", "Acme Ltd")
    second.fill("#id_tenants", "org-1 = north, org-2 = globex")
    second.fill("#id_clients-0-client_name", "Portal")
    save(second)
    expect(second.get_by_text("first changed this to “Acme Inc”")).to_be_visible()
    expect(second.get_by_text("first deleted this client")).to_be_visible()
    expect(second.locator("#id_name")).to_have_value("Acme Ltd")
    photograph(second, f"{theme}-stale")
    second.locator("#clients-group .inline-deletelink, #clients-group .delete-template").first.click()
    save(second)
    expect(second.get_by_text("give each a line of its own")).to_be_visible()
    photograph(second, f"{theme}-warned")
    second.goto(f"{live.url}/admin/handoff_rp/handoffsession/")
    photograph(second, f"{theme}-sessions")
    second.goto(f"{live.url}/admin/handoff_rp/auditevent/?q={'0' * 32}")
    expect(second.get_by_text("No event in this list")).to_be_visible()
    photograph(second, f"{theme}-no-row")


def test_the_back_button_undoes_nothing(live, new_page):
    first, second = open_provider(new_page, live, "first"), open_provider(new_page, live, "second")
    first.fill("#id_name", "First")
    save(first)
    expect(first.get_by_text("was changed successfully")).to_be_visible()
    second.reload()
    second.fill("#id_name", "Second")
    second.uncheck("#id_enabled")
    saved(second)
    first.go_back()
    first.fill("#id_required_scope", "reports")
    saved(first)
    expect(first.locator("#id_name")).to_have_value("Second")
    expect(first.locator("#id_enabled")).not_to_be_checked()
