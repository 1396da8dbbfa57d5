"""An operator in Chromium. With ADMIN_SCREENSHOTS set to a folder, each page is also saved there as a picture."""

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from playwright.sync_api import expect

from tests.support.live_admin import PASSWORD, photograph, save
from tests.support.live_handoffs import hand_over
from tests.support.partner import Partner
from tests.support.servers import LiveSite, Stub, https

pytestmark = pytest.mark.slow


def sign_in(new_page, site, name="root"):
    page = new_page(viewport={"width": 1200, "height": 800})
    page.goto(f"{site.url}/admin/")
    page.fill("#id_username", name)
    page.fill("#id_password", PASSWORD)
    page.click("[type=submit]")
    expect(page.get_by_role("link", name="Providers")).to_be_visible()
    return page


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    site = LiveSite(tmp_path_factory.mktemp("admin"), handoff={"ALLOW_CLIENT_SECRETS": True})
    site.env["DJANGO_SUPERUSER_PASSWORD"] = PASSWORD
    site.manage("createsuperuser", "--noinput", "--username", "root", "--email", "root@rp.example")
    with site:
        yield site


def test_a_provider_is_onboarded_from_its_issuer_url(live, new_page):
    partner, page = Partner("acme", live.url), sign_in(new_page, live)
    photograph(page, "index")
    with Stub({"/keys": {"keys": [partner.idp_key.jwk()]}}) as idp:
        partner.issuer = idp.url + "/"
        idp.routes["/.well-known/openid-configuration"] = {"issuer": partner.issuer, "jwks_uri": idp.url + "/keys"}
        page.goto(f"{live.url}/admin/handoff_rp/provider/add/")
        page.get_by_role("link", name="Auth0").click()
        expect(page.get_by_label("Tenant claim")).to_have_value("org_id")
        photograph(page, "add")
        page.get_by_label("Slug").fill("acme")
        page.fill("#id_name", "Acme Corp")
        page.get_by_label("Issuer").fill(idp.url + "/typo")
        page.get_by_label("Tenants:", exact=True).fill("org_42 = acme")
        page.get_by_label("Allowed permissions").fill("reports:*\nrecords:write")
        page.fill("#id_clients-0-client_id", partner.client_id)
        public = partner.client_key.private.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
        page.fill("#id_clients-0-jwks", public.decode())
        save(page)
        expect(page.locator(".field-issuer .errorlist")).to_contain_text("Discovery failed")
        photograph(page, "error")
        page.get_by_label("Issuer").fill(idp.url)
        save(page)
        expect(page.locator("#id_jwks_uri")).to_have_value(idp.url + "/keys")
        provider_page = page.url

        claims = {"org_id": "org_42", "permissions": ["reports:read", "users:delete"], "name": "Alice Adams"}
        page.get_by_role("link", name="Test a token").click()
        bad, good = partner.subject_token(**claims, aud="https://other.example/"), partner.subject_token(**claims)
        for name, token, verdict, failures in (("token-refused", bad, "Refused", 1), ("token", good, "Accepted", 0)):
            page.fill("#id_token", token)
            page.get_by_role("button", name="Test").click()
            expect(page.locator("#verdict")).to_contain_text(verdict)
            expect(page.locator("td.handoff-fail")).to_have_count(failures)
            assert token[-40:] not in page.content() + live.log()
            photograph(page, name)
        whoami = hand_over(new_page, live, partner, **claims)
        assert whoami().items() >= {"sub": "acme:alice", "tenant_id": "acme", "perms": ["reports:read"]}.items()

    page.goto(provider_page)
    expect(page.locator("#handoff-keys")).to_contain_text("acme-idp · RSA 2048")
    photograph(page, "provider")
    page.get_by_role("link", name="Partner sheet").click()
    expect(page.locator("pre")).to_contain_text(f"curl {live.url}/oauth2/token")
    photograph(page, "sheet")


def test_a_client_added_on_the_providers_page_gets_a_secret_once(live, new_page):
    partner, page = Partner("globex", live.url), sign_in(new_page, live)
    live.register(partner.entry(allowed_perms=["*"], role_perms={"CN=Staff,DC=globex": ["reports:read"]}))
    page.get_by_role("link", name="Providers").click()
    photograph(page, "providers")
    page.locator("#result_list").get_by_role("link", name="globex").click()
    expect(page.get_by_role("note")).to_contain_text("may grant every permission")
    page.get_by_text("Add another Client").click()
    page.fill("#id_clients-1-client_id", "globex-basic")
    page.select_option("#id_clients-1-token_endpoint_auth_method", "client_secret_basic")
    photograph(page, "warning")
    save(page)
    secret = page.locator("[data-secret]").inner_text()
    photograph(page, "secret")
    form = partner.exchange_form(client_assertion=None, client_assertion_type=None)
    assert https().post(f"{live.url}/oauth2/token", form, auth=("globex-basic", secret)).status_code == 200
    page.get_by_role("link", name="Continue").click()
    page.wait_for_url("**/provider/")
    assert secret not in page.content() + str(page.context.cookies()) + live.log()
    page.goto(f"{live.url}/admin/handoff_rp/provider/?q=globex")
    page.locator("#result_list").get_by_role("link", name="globex").click()
    save(page)
    page.locator("#result_list").get_by_role("link", name="globex").click()
    page.get_by_role("link", name="History").click()
    expect(page.locator("#change-history tbody tr").last).to_contain_text("No fields changed.")


def test_a_session_is_found_and_ended(live, new_page):
    partner, page = Partner("initech", live.url), sign_in(new_page, live)
    live.register(partner.entry())
    whoami = hand_over(new_page, live, partner, email="alice@initech.example")
    https().post(f"{live.url}/oauth2/token", partner.exchange_form({"tenant_id": "t-9"}))
    page.goto(f"{live.url}/admin/handoff_rp/handoffsession/")
    photograph(page, "sessions")
    page.get_by_role("checkbox", name="initech:alice").check()
    page.select_option("[name=action]", "end")
    page.click("button[name=index]")
    expect(page.locator(".messagelist")).to_contain_text("Ended 1 session.")
    assert whoami()["user"] is None
    for model in ("auditevent", "signingkey", "identity", "client"):
        page.goto(f"{live.url}/admin/handoff_rp/{model}/")
        photograph(page, f"{model}-list")
        page.locator("#result_list tbody a").first.click()
        expect(page.locator(f"#{model}_form")).to_be_visible()
        photograph(page, model)
