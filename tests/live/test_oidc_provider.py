"""npm's oidc-provider as a partner's live IdP: its discovery, its tokens and its back-channel logout."""

import hashlib
import json
import re
import secrets
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from handoff_rp.internal.jose.keys import b64
from handoff_rp.partner import HandoffClient, Refused
from tests.support.node import FOLDER, node_with, trusting_test_ca
from tests.support.partner import claims_of, key
from tests.support.portal import add_superuser, browser_site, press, query_of, shows, signed_in
from tests.support.servers import Process, Stub, free_port, https, tls

pytestmark = pytest.mark.slow
SECRET = "for-tests-only"


class OidcPortal(Stub):
    """Signs its user in at the IdP by the code flow, then hands over one of the tokens that it got."""

    def __init__(self, slug, presents, idp, rp):
        super().__init__({"/": self._begin, "/callback": self._finish}, "127.0.0.2")
        self.slug, self.presents, self.idp, self.rp = slug, presents, idp, rp
        self.client_id, self.key, self.verifier = f"{slug}-portal", key("portal"), secrets.token_urlsafe(32)
        self.site = HandoffClient(rp, self.client_id, self.key.private, session=https())
        self.hands_over, self.tokens = True, {}

    def at_idp(self):
        return {
            "client_id": self.client_id,
            "client_secret": SECRET,
            "redirect_uris": [f"{self.url}/callback"],
            "backchannel_logout_uri": f"{self.rp}/providers/{self.slug}/logout",
            "backchannel_logout_session_required": True,
        }

    def entry(self):
        """It names no keys of the IdP, so they are found by discovery."""
        return {
            "slug": self.slug,
            "issuer": self.idp,
            "audience": self.client_id if self.presents == "id_token" else f"{self.rp}/",
            "logout_audience": self.client_id,
            "tenants": {"t-1": self.slug},
            "allowed_perms": ["reports:*"],
            "role_perms": {"analyst": ["reports:read"]},
            "clients": [{"client_id": self.client_id, "jwks": self.key.jwk()}],
        }

    def sign_in(self, page, user):
        page.goto(self.url)
        page.get_by_label("User").fill(user)
        press(page, "Sign in")
        if self.hands_over:
            signed_in(page, f"{self.slug}:{user} in {self.slug}")
        else:
            shows(page, "Portal")
        return self.tokens[self.presents]

    def _begin(self, handler):
        query = {"client_id": self.client_id, "response_type": "code", "scope": "openid reports"}
        challenge = b64(hashlib.sha256(self.verifier.encode()).digest())
        query |= {"code_challenge": challenge, "code_challenge_method": "S256"}
        handler.answer(303, headers={"Location": f"{self.idp}/auth?{urlencode(query)}"})

    def _finish(self, handler):
        form = {"grant_type": "authorization_code", "code": query_of(handler.path)["code"]}
        with https() as http:
            answer = http.post(
                f"{self.idp}/token", form | {"code_verifier": self.verifier}, auth=(self.client_id, SECRET)
            )
        self.tokens = answer.json()
        if self.hands_over:
            handler.answer(303, headers={"Location": self.site.handoff_url(self.tokens[self.presents])})
        else:
            handler.answer(200, "<h1>Portal</h1>")


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    node, folder, port = node_with("oidc-provider"), tmp_path_factory.mktemp("site"), free_port()
    issuer = f"https://127.0.0.1:{port}"
    with (
        browser_site(folder) as live,
        OidcPortal("acme", "access_token", issuer, live.url) as acme,
        OidcPortal("globex", "id_token", issuer, live.url) as globex,
        OidcPortal("initech", "access_token", issuer, live.url) as initech,
    ):
        clients = [portal.at_idp() for portal in (acme, globex, initech)]
        options = json.dumps({"port": port, "pem": tls().pem, "resource": f"{live.url}/", "clients": clients})
        idp = Process([node, "idp.js", options], port, folder / "idp.log", trusting_test_ca(), FOLDER)
        try:
            live.register(acme.entry(), globex.entry())
            yield SimpleNamespace(live=live, idp=idp, issuer=issuer, acme=acme, globex=globex, unregistered=initech)
        finally:
            idp.stop()


def sign_out_at_idp(world, page, user):
    page.goto(f"{world.issuer}/session/end")
    press(page, "Sign out")
    shows(page, "Signed out at the IdP")
    assert f"logout of {user} accepted" in world.idp.log()


def has_session(world, page):
    return page.goto(f"{world.live.url}/session/info").status == 200


@pytest.mark.spec("handoff", "3.1/idp-jwks", "6.9/revocation")
def test_a_back_channel_logout_ends_the_session_and_the_cached_token(world, new_page):
    alice, bob = new_page(), new_page()
    cached = world.acme.sign_in(alice, "alice")
    expect(alice.locator("#perms")).to_have_text("reports:read")
    world.acme.sign_in(bob, "bob")
    assert "sid" not in claims_of(cached)

    sign_out_at_idp(world, alice, "alice")
    assert (has_session(world, alice), has_session(world, bob)) == (False, True)
    with pytest.raises(Refused, match="before this person's logout"):
        world.acme.site.handoff_url(cached)

    alice.wait_for_timeout(1000)  # iat counts whole seconds, and a token from the logout's own second is refused
    world.acme.sign_in(alice, "alice")
    assert has_session(world, alice)


def test_with_id_tokens_a_logout_ends_only_the_session_of_that_login(world, new_page):
    at_work, at_home = new_page(), new_page()
    sids = {claims_of(world.globex.sign_in(page, "carol"))["sid"] for page in (at_work, at_home)}
    assert len(sids) == 2
    sign_out_at_idp(world, at_work, "carol")
    assert (has_session(world, at_work), has_session(world, at_home)) == (False, True)


def test_it_is_onboarded_in_the_admin_from_its_issuer_url_alone(world, new_page):
    live, portal, admin = world.live, world.unregistered, new_page()
    portal.hands_over = False
    good, bad = portal.sign_in(new_page(), "dana"), portal.tokens["id_token"]

    admin.goto(f"{live.url}/admin/handoff_rp/provider/add/?preset=none")
    admin.get_by_label("Username").fill("root")
    admin.get_by_label("Password").fill(add_superuser(live))
    press(admin, "Log in")
    for field, value in {
        "slug": portal.slug,
        "issuer": world.issuer,
        "audience": f"{live.url}/",
        "tenants": f"t-1 = {portal.slug}",
        "allowed_perms": "reports:*",
        "role_perms": "analyst = reports:read",
        "clients-0-client_id": portal.client_id,
        "clients-0-jwks": json.dumps(portal.key.jwk()),
    }.items():
        admin.fill(f"#id_{field}", value)
    press(admin, "Save and continue editing")
    expect(admin.locator("#id_jwks_uri")).to_have_value(f"{world.issuer}/jwks")

    admin.get_by_role("link", name="Test a token").click()
    for token, verdict in [(bad, f"Refused:.*{portal.client_id}.*as its aud"), (good, "Accepted")]:
        admin.fill("#id_token", token)
        press(admin, "Test")
        expect(admin.locator("#verdict")).to_contain_text(re.compile(verdict))
    assert json.loads(admin.locator("#claims").inner_text())["perms"] == ["reports:read"]

    portal.hands_over, person = True, new_page()
    portal.sign_in(person, "dana")
    expect(person.locator("#perms")).to_have_text("reports:read")
