"""What each release stored opens whole. The folders in ``stored/`` never change.

``database.sql`` is a site's SQLite database, with its keys and sessions, and ``providers.json`` its exported provider
file. ``held.json`` has the settings, and what browsers, partners and apps held at that moment.
"""

import json
import shutil
import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path

import jwt
import pytest
import time_machine
from cryptography.hazmat.primitives.asymmetric import ec
from django.apps import apps
from django.core.management import call_command
from django.db import connections
from django.db.backends.sqlite3.base import DatabaseWrapper
from django_otp.plugins.otp_totp.models import TOTPDevice

from handoff_rp.internal.state import worker
from handoff_rp.internal.trust import fetch
from tests.site import saas
from tests.support.answers import bad_code, refused, told_nothing
from tests.support.apps import App, local_browser
from tests.support.clients import Backend, Browser, Https, command, import_file
from tests.support.frames import run_out
from tests.support.native import Authenticator, Native, otp
from tests.support.partner import claims_of, encode
from tests.support.saas import on

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("stored/*/held.json"))
after_the_first = pytest.mark.parametrize("release", RELEASES[1:], ids=lambda folder: folder.name, indirect=True)


def forget_compiled_sql():
    """It is kept by the database's alias, which here changes its vendor."""
    worker.reset()


@contextmanager
def database_at(path):
    usual = connections["default"]
    options = {
        "ENGINE": "django.db.backends.sqlite3",
        "NAME": path,
        "OPTIONS": {"init_command": "PRAGMA synchronous=OFF"},
    }
    connections["default"] = opened = DatabaseWrapper(usual.settings_dict | options)
    forget_compiled_sql()
    try:
        yield
    finally:
        opened.close()
        connections["default"] = usual
        forget_compiled_sql()


def counts(path):
    with closing(sqlite3.connect(path)) as database:
        tables = [name for [name] in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        ours = [name for name in tables if name.startswith("handoff_")]
        return {name: database.execute(f"SELECT count(*) FROM {name}").fetchone()[0] for name in ours}


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def migrated(release, tmp_path_factory, django_db_blocker):
    path = tmp_path_factory.mktemp("stored") / "site.sqlite3"
    with closing(sqlite3.connect(path)) as database:
        database.executescript((release / "database.sql").read_text("utf-8"))
    before = counts(path)
    with django_db_blocker.unblock(), database_at(path):
        call_command("migrate", verbosity=0, skip_checks=True)
    assert all(before.values()) and before.items() <= counts(path).items()
    return path


@pytest.fixture
def held(release, migrated, settings, tmp_path, monkeypatch, django_db_blocker):
    """The upgraded site, a moment after it was stored. No key server answers."""
    found = json.loads((release / "held.json").read_text())
    for name, value in found["settings"].items():
        setattr(settings, name, value)
    monkeypatch.setattr(fetch, "_download", lambda *arguments: b"")
    with django_db_blocker.unblock(), database_at(shutil.copy(migrated, tmp_path)), time_machine.travel(found["time"]):
        yield found


def browser_with(cookies):
    browser = Browser()
    browser.cookies.load(cookies)
    return browser


def test_every_row_loads(held):
    ours = [model for model in apps.get_models() if model._meta.app_label.startswith("handoff_")]
    assert all(str(row) for model in ours for row in model._default_manager.all())


def test_the_provider_file_means_what_the_database_holds(held, release):
    content = (release / "providers.json").read_bytes()
    assert {line.rpartition(": ")[2] for line in import_file(content).splitlines()} == {"unchanged"}
    assert json.loads(command("handoff_providers", "export")) == json.loads(content)


def test_the_provider_file_fills_an_empty_site(site, release):
    document = json.loads((release / "providers.json").read_text())
    with_secret = json.loads(json.dumps(document))
    with_secret["providers"][1]["clients"][0]["client_secret"] = "s" * 20  # an export holds none
    import_file(with_secret)
    assert json.loads(command("handoff_providers", "export")) == document


def test_partners_are_known_by_their_keys_and_secrets_and_people_keep_their_users(held):
    browsers = [Browser(), Browser()]
    for browser, (form, headers) in zip(browsers, held["exchanges"], strict=True):
        browser.redeem(Https().form("/oauth2/token", form, headers=headers).json()["handoff_code"])
    assert [browser.info()["tenant_id"] for browser in browsers] == ["acme", "globex:t-1"]
    assert browsers[0].get("/whoami/").json()["user"] == held["sessions"]["live"]["user"]


def test_the_signing_keys_verify_and_sign_in_their_turn(held):
    retired, active, waiting = held["keys"]["jwks"]["keys"]
    assert Https().get("/oauth2/jwks").json() == held["keys"]["jwks"]
    assert jwt.get_unverified_header(held["keys"]["token"])["kid"] == retired["kid"]
    assert Backend().bearer("/session/code", held["keys"]["token"]).status_code == 200
    tokens = held["grants"]["tokens"]
    for later, key in ((0, active), (700, waiting)):
        with time_machine.travel(held["time"] + later):
            tokens = App(public=True).refresh(tokens).json()
            assert jwt.decode(tokens["access_token"], jwt.PyJWK(key), [key["alg"]], {"verify_aud": False})


def test_live_sessions_go_on_and_can_be_ended(held):
    live, delegated = browser_with(held["sessions"]["live"]["cookies"]), browser_with(held["sessions"]["delegated"])
    assert live.info() == held["sessions"]["live"]["info"]
    assert delegated.get("/whoami/").json()["actor"] == "acme:agent"
    command("handoff_sessions", "end", "--subject", "acme:agent")
    assert (delegated.info(), live.info()["perms"]) == (None, ["records:write"])
    command("handoff_keys", "revoke", held["keys"]["jwks"]["keys"][1]["kid"])
    assert live.info() is None


@after_the_first
def test_a_frame_keeps_its_attributes_and_resumes_with_its_data(held):
    browser = browser_with(held["frames"]["cookies"])
    assert browser.info()["sub"] == "acme:framed"
    assert browser.get("/whoami/").wsgi_request.handoff.attributes == {"region": "south"}
    run_out(browser)
    assert browser.redeem(held["frames"]["renewal"], {"top": False, "embed": "renew"}).status_code == 200
    assert browser.session["note"] == "kept"


@after_the_first
def test_a_session_stays_on_its_tenants_host(held, configure):
    configure(ORIGIN_RESOLVER="tests.site.saas.origin_of")
    answers = [browser_with(held["tenant_host"]).get("/session/info", **on(host)) for host in saas.HOSTS.values()]
    assert [answer.status_code for answer in answers] == [200, 401]


def test_handoffs_under_way_finish(held):
    sessions = held["sessions"]
    assert Browser().redeem(sessions["code"]).json() == {"redirect": "/reports/"}
    assert browser_with(sessions["bound"]["cookies"]).redeem(sessions["bound"]["code"]).json() == {"redirect": "/deep/"}
    asked = browser_with(sessions["asked"])
    asked.submit("/session/switch", question=asked.get("/session/switch").context["question"], answer="switch")
    assert asked.info()["sub"] == "acme:newcomer"


def test_what_was_spent_ended_or_revoked_stays_so(held):
    sessions = held["sessions"]
    assert browser_with(sessions["ended"]).info() is None
    bad_code(Browser().redeem(sessions["spent_code"]))
    assert Backend().bearer("/session/code", sessions["revoked_token"]).status_code == 401
    told_nothing(Https().form("/oauth2/token", sessions["used_exchange"]), "invalid_client", 401)
    refused(Https().form("/oauth2/token", sessions["logged_out_exchange"]), "invalid_request", "logout")
    assert {Backend().bearer("/session/code", token).status_code for token in held["revocations"]["voided"]} == {401}


@pytest.mark.parametrize("number", range(3))
def test_the_idps_logout_finds_a_stored_session(held, number):
    name, token = held["revocations"]["logouts"][number]
    browser = browser_with(held["sessions"]["live"]["cookies"] if name == "live" else held["revocations"]["plain"])
    assert browser.info()
    assert Https().form("/providers/acme/logout", {"logout_token": token}).status_code == 200
    assert browser.info() is None


def test_grants_pseudonyms_and_registrations_hold(held):
    grants, app, user = held["grants"], App(public=True), local_browser("member")
    app.verifier = grants["verifier"]
    assert app.call(grants["tokens"]).status_code == 200
    pushed = "/oauth2/authorize?" + encode({"client_id": "app", "request_uri": grants["request_uri"]})
    for code in (grants["code"], app.consent(user, pushed)):
        assert claims_of(app.redeem(code).json()["access_token"])["sub"] == grants["sub"]
    assert "Registry" in user.get(app.url(client_id=grants["registered"])).text


def test_native_sign_ins_and_passkeys_hold(held):
    native, stored, authenticator = Native(), held["native"], Authenticator()
    assert native.refresh(stored["tokens"]).status_code == 200
    finished = native.finish(native.challenge(stored["half_done"], otp=otp(TOTPDevice.objects.get())))
    assert finished["claims"]["amr"] == ["pwd", "otp", "mfa"]
    authenticator.key = ec.derive_private_key(stored["passkey"]["scalar"], ec.SECP256R1())
    authenticator.id, authenticator.handle = bytes.fromhex(stored["passkey"]["id"]), stored["passkey"]["handle"]
    asked = native.challenge()
    assert native.finish(native.challenge(asked, passkey=authenticator.get(asked)))["claims"]["acr"] == "mfa"
