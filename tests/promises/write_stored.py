"""Writes what this release stores to a new folder in ``stored/``: ``pytest tests/promises/write_stored.py``.

Do so for each release that changes a table or a format. The keys and secrets in it were made for it alone.
"""

import json
import time
from base64 import b64encode
from importlib.metadata import version
from pathlib import Path

from django.contrib.auth import get_user_model
from django.db import connection
from django_otp.plugins.otp_totp.models import TOTPDevice

from handoff_rp.contrib.authorize.models import StatementIssuer
from handoff_rp.contrib.firstparty.models import PhoneNumber
from handoff_rp.internal.trust import fetch
from tests.site import saas
from tests.support.access_tokens import acting, revoke
from tests.support.apps import CALLBACK, App, local_browser
from tests.support.binding import LAUNCH, start
from tests.support.clients import Backend, Browser, command
from tests.support.frames import embed
from tests.support.idp_messages import logout, logout_token
from tests.support.native import Authenticator, Native
from tests.support.partner import RP, claims_of, key
from tests.support.saas import arrive

FOLDER = Path(__file__).with_name("stored") / version("django-handoff-rp")
PORTAL = "https://portal.acme.example"
SECRET = "a-client-secret-for-the-fixture"


def cookies(browser):
    return {name: morsel.value for name, morsel in browser.cookies.items() if morsel.value}


def signing_keys(acme, configure):
    """A revoked key, a retired one with a token, the active one and the next, each of another algorithm."""
    command("handoff_keys", "revoke", command("handoff_keys", "rotate").split()[0])
    token = acme.token({"sub": "early"})
    for alg, *options in (("RS256", "--now"), ("EdDSA",)):
        configure(SIGNING_ALG=alg)
        command("handoff_keys", "rotate", *options)
    return {"token": token, "jwks": acme.http.get("/oauth2/jwks").json()}


def sessions(acme):
    live, bound, asked = Browser(), Browser(), acme.sign_in({"sub": "asked"})
    live.redeem(spent := acme.code({"sid": "first"}))
    assert acme.bearer("/session/renew", acme.token({"perms": ["records:write"], "sid": "second"})).json()["renewed"]
    assert asked.redeem(acme.code({"sub": "newcomer"})).json() == {"redirect": "/session/switch"}
    ended, revoked, used = acme.sign_in({"sub": "gone"}), acme.token(), acme.exchange_form()
    logged_out = acme.subject_token(sub="gone")
    assert [each.status_code for each in (logout(acme, sub="gone"), revoke(acme, revoked))] == [200, 200]
    assert acme.http.form("/oauth2/token", used).status_code == 200
    return {
        "live": {"cookies": cookies(live), "info": live.info(), "user": live.get("/whoami/").json()["user"]},
        "delegated": cookies(acme.sign_in({"sub": "helped"}, **acting(acme))),
        "ended": cookies(ended),
        "asked": cookies(asked),
        "code": acme.code(next="/reports/"),
        "spent_code": spent,
        "bound": {"code": acme.code(code_challenge=start(bound, next="/deep/")), "cookies": cookies(bound)},
        "revoked_token": revoked,
        "used_exchange": used,
        "logged_out_exchange": acme.exchange_form(subject_token=logged_out),
    }


def frames(acme):
    """A frame that the embed script has renewed once, with a note in its session."""
    browser = Browser()
    embed(acme, browser, claims={"sub": "framed", "org": {"region": "north"}})
    session = browser.session
    session["note"] = "kept"
    session.save()
    embed(acme, browser, "renew", {"sub": "framed", "org": {"region": "south"}})
    return {"cookies": cookies(browser), "renewal": acme.code({"sub": "framed"})}


def tenant_host(acme, configure):
    configure(ORIGIN_RESOLVER="tests.site.saas.origin_of")
    browser = arrive(acme, saas.HOSTS["acme"], {"sub": "hosted"})
    configure(ORIGIN_RESOLVER=None)
    return cookies(browser)


def revocations(acme):
    """A token for each kind of cutoff, and logouts that must find the live session."""
    app, user, off = App("off").register(), local_browser("member"), Backend("off").register()
    voided = [off.token(), app.tokens(user)["access_token"]]
    for each in (off, app):
        each.register(enabled=False).register()
    for claims, fields in (({"sub": "left"}, {}), ({"sub": "served"}, acting(acme))):
        voided.append(acme.token(claims, **fields))
        acme.sign_in(token=voided[-1]).submit("/session/logout")
    voided += [acme.token(claims) for claims in ({"sub": "ended"}, {"tenant_id": "t-2"}, {"sub": "out", "sid": "over"})]
    command("handoff_sessions", "end", "--subject", "ended")
    command("handoff_sessions", "end", "--tenant", "acme-labs")
    logout(acme, sid="over")
    assert {acme.bearer("/session/code", token).status_code for token in voided} == {401}
    acme.sign_in({"sub": "plain", "sid": "own"}, browser=(plain := Browser()))
    logouts = [["live", {"sid": "second"}], ["plain", {"sub": "plain"}], ["plain", {"sid": "own"}]]
    return {
        "voided": voided,
        "plain": cookies(plain),
        "logouts": [[session, logout_token(acme, **named)] for session, named in logouts],
    }


def grants(configure):
    configure(REGISTRATION="statement")
    issuer, app, user = key("registry"), App(public=True).register(), local_browser("member")
    StatementIssuer.objects.create(name="Registry", issuer="https://registry.example", jwks={"keys": [issuer.jwk()]})
    statement = issuer.sign({"iss": "https://registry.example", "redirect_uris": [CALLBACK]})
    asked = {"software_statement": statement, "token_endpoint_auth_method": "none"}
    registered, tokens = app.http.post("/oauth2/register", asked, "application/json").json(), app.tokens(user)
    return {
        "tokens": tokens,
        "sub": claims_of(tokens["access_token"])["sub"],
        "code": app.consent(user),
        "verifier": app.verifier,
        "request_uri": app.post("/oauth2/par", **app.parameters()).json()["request_uri"],
        "registered": registered["client_id"],
    }


def native_sign_ins():
    member, authenticator = get_user_model().objects.get(username="member"), Authenticator()
    native = Native().allow("password")
    tokens = native.signed_in()
    options = native.bearer("/oauth2/passkeys", tokens["access_token"]).json()["passkey_options"]
    native.bearer("/oauth2/passkeys", tokens["access_token"], passkey=authenticator.create(options))
    TOTPDevice.objects.create(user=member)
    PhoneNumber.objects.create(user=member, number="+15555550100")
    scalar = authenticator.key.private_numbers().private_value
    return {
        "tokens": tokens,
        "half_done": native.allow("password otp", "passkey").challenge(username="member", password="pw").json(),
        "passkey": {"scalar": scalar, "id": authenticator.id.hex(), "handle": authenticator.handle},
    }


def test_write(site, settings, configure, monkeypatch):
    assert connection.vendor == "sqlite" and not FOLDER.exists(), "A release's folder is written once, from SQLite."
    settings.SECRET_KEY, settings.HANDOFF_RP = "a-secret-key-for-the-fixture-alone", {"ISSUER": RP}
    configure(ALLOW_CLIENT_SECRETS=True)
    acme, globex = Backend("acme"), Backend("globex")
    acme.register(
        name="Acme Zürich",
        claims={"roles": "realm.roles"},
        role_perms={"Analysts": ["reports:export"]},
        denied_subjects=["mallory"],
        allow_delegation=True,
        launch_url=LAUNCH,
        frame_ancestors=[PORTAL],
        acr_values={"2": "mfa"},
        attributes={"region": "org.region"},
        events_issuer="https://events.acme.example/",
        events_jwks_uri="https://events.acme.example/keys",
    )
    by_secret = {"token_endpoint_auth_method": "client_secret_basic", "client_secret": SECRET, "jwks": None}
    globex.register(client=by_secret, jwks=None, jwks_uri=globex.issuer + "keys", tenants=None, any_tenant=True)
    monkeypatch.setattr(fetch, "_download", lambda *arguments: json.dumps({"keys": [globex.idp_key.jwk()]}).encode())
    by_basic = globex.exchange_form(client_assertion=None, client_assertion_type=None)
    basic = {"Authorization": "Basic " + b64encode(f"{globex.client_id}:{SECRET}".encode()).decode()}
    assert globex.http.form("/oauth2/token", by_basic, headers=basic).status_code == 200
    held = {
        "keys": signing_keys(acme, configure),
        "sessions": sessions(acme),
        "frames": frames(acme),
        "tenant_host": tenant_host(acme, configure),
        "grants": grants(configure),
        "revocations": revocations(acme),
        "native": native_sign_ins(),
        "exchanges": [[acme.exchange_form(handoff="true"), {}], [by_basic | {"handoff": "true"}, basic]],
        "settings": {"SECRET_KEY": settings.SECRET_KEY, "HANDOFF_RP": settings.HANDOFF_RP},
        "time": time.time(),
    }
    FOLDER.mkdir(parents=True)
    command("handoff_providers", "export", str(FOLDER / "providers.json"))
    (FOLDER / "held.json").write_text(json.dumps(held, indent=1) + "\n")
    (FOLDER / "database.sql").write_text("\n".join(connection.connection.iterdump()) + "\n", "utf-8")
