import logging
from urllib.parse import parse_qs, parse_qsl, urlsplit

import pytest
from channels.auth import AuthMiddlewareStack
from django.core import checks
from django.core.exceptions import PermissionDenied

from handoff_rp.models import HandoffSession, StoreEntry
from handoff_rp.testing import sign_in
from tests.site import saas
from tests.support.answers import bad_code, told_nothing
from tests.support.clients import Browser, Https
from tests.support.partner import RP
from tests.support.saas import arrive, on, redeem, saas_site, tenant_hosts  # noqa: F401
from tests.support.senders import Dpop
from tests.support.sockets import socket_sees

pytestmark = pytest.mark.usefixtures("saas_site", "tenant_hosts")
ACME, LABS = saas.HOSTS.values()
TENANTS = {ACME: {"tenant_id": "t-1"}, LABS: {"tenant_id": "t-2"}}


def bearer(token):
    return {"HTTP_AUTHORIZATION": f"Bearer {token}"}


def by_dpop(acme, home, host):
    dpop = Dpop()
    token = acme.token(TENANTS[home], headers=dpop.headers())
    headers = {"Authorization": f"DPoP {token}", "DPoP": dpop.proof("/api/me", "GET", token, htu=f"{host}/api/me")}
    return Https().get("/api/me", headers=headers, **on(host)).status_code == 200


def by_session(path):
    return lambda acme, home, host: arrive(acme, home, TENANTS[home]).get(path, **on(host)).status_code == 200


def by_socket(key, **options):
    def counts(acme, home, host):
        return bool(
            socket_sees(
                arrive(acme, home, TENANTS[home]),
                **{name: {"home": home, "host": host}[value] for name, value in options.items()},
            )[key]
        )

    return counts


WAYS = {
    "code": lambda acme, home, host: redeem(Browser(), acme.code(TENANTS[home]), host).status_code == 200,
    "session": by_session("/any/"),
    "session info": by_session("/session/info"),
    "session at the API": by_session("/api/me"),
    "async session": by_session("/reports/async-function/"),
    "mapped permission": by_session("/guarded/function/"),
    "async mapped permission": by_session("/guarded/async/"),
    "token": lambda acme, home, host: (
        Https().get("/api/me", **bearer(acme.token(TENANTS[home])), **on(host)).status_code == 200
    ),
    "token's mapped permission": lambda acme, home, host: (
        Https()
        .post("/guarded/api/", **bearer(acme.token(TENANTS[home] | {"perms": ["records:write"]})), **on(host))
        .status_code
        == 200
    ),
    "DPoP token": by_dpop,
    "socket": by_socket("in", host="host"),
    "socket's handoff": by_socket("tenant", host="host"),
    "socket's permission": by_socket("may_view", host="host"),
    "socket with a forged Origin": by_socket("in", host="host", origin="home"),
    "socket opened by another host's page": by_socket("in", host="home", origin="host"),
}


@pytest.mark.parametrize("way", WAYS)
def test_nothing_of_one_tenant_counts_for_the_other(acme, way):
    counts = {(home, host): WAYS[way](acme, home, host) for home in TENANTS for host in TENANTS}
    assert counts == {(home, host): home == host for home in TENANTS for host in TENANTS}


def test_a_code_that_is_tried_elsewhere_is_not_spent(acme, browser, each_store):
    link = acme.exchange(handoff="true").json()["handoff_uri"]
    assert link.startswith(f"{ACME}/session/handoff?code=")
    code = dict(parse_qsl(urlsplit(link).query))["code"]
    for origin, host in ((LABS, LABS), (RP, RP), (ACME, LABS), (LABS, ACME), ("null", ACME), (None, ACME), ("", ACME)):
        told_nothing(browser.redeem(code, HTTP_ORIGIN=origin, **on(host)), "invalid_origin", 403)
    told_nothing(browser.redeem(code, HTTP_ORIGIN=ACME.replace("https", "http"), **on(ACME)), "invalid_origin", 403)
    assert redeem(browser, code, ACME).status_code == 200
    bad_code(redeem(Browser(), code, ACME))


def test_none_means_site_url_which_is_confined_too(globex):
    browser = arrive(globex, RP)
    assert [browser.get("/any/", **on(host)).status_code for host in (RP, ACME)] == [200, 302]


def test_a_token_also_counts_on_the_sites_own_hosts(acme, configure):
    configure(SITE_URL="https://www.rp.example", AUDIENCES=[f"{RP}/", "https://api.rp.example/v1", "urn:other"])
    token = bearer(acme.token())
    hosts = (RP, "https://www.rp.example", "https://API.rp.example:443", "https://unknown.example", f"{ACME}:8443")
    assert [Https().get("/api/me", **token, **on(host)).status_code for host in hosts] == [200, 200, 200, 401, 401]


def test_a_proof_for_one_host_is_no_good_on_another(acme):
    dpop = Dpop()
    token = acme.token(headers=dpop.headers())
    assert [dpop.call("GET", "/api/me", token, htu=f"{host}/api/me").status_code for host in (RP, LABS)] == [200, 401]


def test_a_visit_to_another_host_ends_nothing(acme):
    browser = arrive(acme, ACME)
    assert browser.get("/note/?text=hello", **on(LABS)).cookies["sessionid"]["secure"]
    assert browser.get("/whoami/", **on(LABS)).json()["user"] is None
    assert browser.get("/any/", **on(ACME)).status_code == 200


@pytest.mark.parametrize("host", [ACME, LABS])
def test_a_logout_on_any_host_ends_the_session(acme, host):
    token = acme.token()
    browser = arrive(acme, ACME)
    form = {"csrfmiddlewaretoken": browser.cookies["csrftoken"].value}
    assert "You are signed out" in browser.form("/session/logout", form, HTTP_ORIGIN=host, **on(host)).text
    assert not HandoffSession.objects.live().exists()
    assert acme.bearer("/session/code", token).status_code == 401


def test_next_may_be_a_url_on_the_tenants_own_host(acme):
    assert redeem(Browser(), acme.code(next=f"{ACME}/a?b"), ACME).json() == {"redirect": "/a?b"}
    assert acme.exchange(handoff="true", next=f"{LABS}/a").json()["error"] == "invalid_request"
    checked = acme.http.form("/oauth2/check", acme.exchange_form(handoff="true", next=f"{LABS}/a"))
    assert checked.json()["accepted"] is False
    acme.register(launch_url="https://portal.acme.example/launch")
    browser = Browser()
    launch = browser.get("/session/start", {"provider": "acme", "next": f"{ACME}/c"}, **on(ACME))["Location"]
    code = acme.code(code_challenge=parse_qs(urlsplit(launch).query)["code_challenge"][0])
    assert redeem(browser, code, ACME).json() == {"redirect": "/c"}


def test_a_tenants_host_may_be_an_international_name(acme, monkeypatch):
    monkeypatch.setitem(saas.HOSTS, "acme", "https://b\u00fccher.example")
    assert acme.exchange(handoff="true").json()["handoff_uri"].startswith("https://xn--bcher-kva.example/")


def test_only_its_own_host_may_be_framed(acme):
    acme.register(frame_ancestors=["https://portal.acme.example"])
    browser = Browser(HTTP_SEC_FETCH_DEST="iframe")
    redeem(browser, acme.code(), ACME, {"top": False})
    assert ["X-Frame-Options" in browser.get("/plain/", **on(host)) for host in (ACME, LABS)] == [False, True]


def test_a_middleware_before_ours_gets_the_same_answer(acme, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], "tests.site.saas.looks_early", settings.MIDDLEWARE[-1]]
    browser = arrive(acme, ACME)
    assert [browser.get("/plain/", **on(host))["X-Early"] for host in (ACME, LABS)] == ["True", "False"]


def test_channels_own_stack_cannot_tell_the_host_and_is_anonymous(acme):
    assert socket_sees(arrive(acme, ACME), LABS, stack=AuthMiddlewareStack)["in"] is False


def test_start_and_the_switch_work_on_a_tenants_host(acme):
    acme.register(launch_url="https://portal.acme.example/launch")
    browser = Browser(**on(ACME))
    started = browser.get("/session/start?provider=acme&next=/reports/")
    challenge = dict(parse_qsl(urlsplit(started["Location"]).query))["code_challenge"]
    assert acme.exchange(handoff="true", code_challenge=challenge).json()["handoff_uri"].endswith("&provider=acme")
    assert redeem(browser, acme.code(code_challenge=challenge), ACME).json() == {"redirect": "/reports/"}
    assert redeem(browser, acme.code({"sub": "bob"}), ACME).json() == {"redirect": "/session/switch"}
    question = browser.get("/session/switch").context["question"]
    fields = {"csrfmiddlewaretoken": browser.cookies["csrftoken"].value, "question": question, "answer": "switch"}
    assert browser.form("/session/switch", fields, HTTP_ORIGIN=ACME).status_code == 303
    assert [browser.get("/whoami/", **on(host)).json()["sub"] for host in (ACME, LABS)] == ["acme:bob", None]


def test_a_session_from_before_the_setting_is_confined_and_follows_a_move_at_its_renewal(
    acme, configure, monkeypatch, clock
):
    def where():
        return [host for host in (RP, ACME, LABS) if browser.get("/any/", **on(host)).status_code == 200]

    configure(ORIGIN_RESOLVER=None)
    browser = acme.sign_in()
    assert where() == [RP, ACME, LABS]
    configure(ORIGIN_RESOLVER="tests.site.saas.origin_of")
    assert where() == [ACME]
    monkeypatch.setitem(saas.HOSTS, "acme", LABS)
    clock.shift(5)
    acme.bearer("/session/renew", acme.token())
    assert where() == [LABS]


NONSENSE = [
    7,
    "",
    "acme.rp.example",
    "http://acme.rp.example",
    f"{ACME}/path",
    f"{ACME}?",
    "https://a@b.example",
    "https://*.rp.example",
    f"{ACME}\n",
    [ACME],
    KeyError,
]


def broken(monkeypatch, value):
    def origin_of(handoff):
        if isinstance(value, type):
            raise value
        return value

    monkeypatch.setattr(saas, "origin_of", origin_of)


@pytest.mark.parametrize("value", NONSENSE)
def test_nonsense_from_the_hook_is_a_503_and_changes_nothing(acme, configure, monkeypatch, caplog, clock, value):
    configure(CACHE=None)
    code, token, browser = acme.code(), acme.token(), arrive(acme, ACME)
    clock.shift(5)
    acme.bearer("/session/renew", acme.token())
    with monkeypatch.context() as patch:
        broken(patch, value)
        codes = StoreEntry.objects.filter(value__contains="claims").count()
        for response in (
            acme.exchange(handoff="true"),
            redeem(Browser(), code, ACME),
            Https().get("/api/me", **bearer(token), **on(ACME)),
        ):
            told_nothing(response, "temporarily_unavailable", 503)
        assert StoreEntry.objects.filter(value__contains="claims").count() == codes
        assert browser.get("/any/", **on(ACME)).status_code == 302
    assert sum("ORIGIN_RESOLVER" in each.message for each in caplog.records if each.levelno == logging.ERROR) == 4
    assert (redeem(Browser(), code, ACME).status_code, browser.get("/any/", **on(ACME)).status_code) == (200, 200)


def test_the_hook_may_refuse(acme, monkeypatch):
    broken(monkeypatch, PermissionDenied)
    assert acme.exchange(handoff="true").json()["error"] == "invalid_request"


def test_the_test_helper_signs_in_on_the_tenants_host(site, client):
    sign_in(client, tenant_id="acme")
    assert [client.get("/any/", **on(host)).status_code for host in (ACME, LABS)] == [200, 302]


@pytest.mark.parametrize("app", ["handoff_rp.apps.HandoffConfig", "django.contrib.auth", "django.contrib.sessions"])
def test_what_must_be_shared_is_warned_of_in_tenant_apps(settings, configure, app):
    def found():
        return {each.id[-4:] for each in checks.run_checks(tags=["handoff_rp"], databases=[])} & {"W019", "W023"}

    settings.TENANT_APPS = ["reports"]
    assert found() == set()
    settings.TENANT_APPS = [app]
    assert found() == {"W019"}
    configure(ORIGIN_RESOLVER=None)
    assert found() == {"W019", "W023"}


def test_the_sites_own_logout_on_another_host_leaves_no_live_record(acme):
    arrive(acme, ACME).get("/sign-out/", **on(LABS))
    assert not HandoffSession.objects.live().exists()


PORTAL = "https://portal.acme.example"


def in_frame(acme, browser, origin, mode="mount"):
    return redeem(browser, acme.code(TENANTS[origin]), origin, {"top": False, "embed": mode})


@pytest.mark.parametrize("state", ["ended", "unanswered"])
def test_a_session_that_no_longer_counts_lets_its_partner_frame_no_other_host(acme, browser, configure, state):
    in_frame(acme.register(frame_ancestors=[PORTAL]), browser, ACME)
    del browser.cookies["__Host-frame_secret"]  # a browser sends it to its own host only
    if state == "ended":
        HandoffSession.objects.update(ended_at=1)
    else:
        acme.bearer("/session/renew", acme.token())
        configure(ORIGIN_RESOLVER="builtins.abs")  # which raises
    page = browser.get("/plain/", HTTP_SEC_FETCH_DEST="iframe", **on(LABS))
    assert (page.get("X-Frame-Options"), page.get("Content-Security-Policy")) == ("DENY", None)


def test_the_embed_script_follows_and_renews_a_session_on_its_own_host_only(acme, browser):
    def status(host):
        body = {"embedder": PORTAL}
        return browser.post("/session/embed", body, "application/json", HTTP_ORIGIN=host, **on(host)).json()

    in_frame(acme.register(frame_ancestors=[PORTAL]), browser, ACME)
    browser.get("/note/?text=kept", **on(ACME))
    assert ("who" in status(ACME), status(LABS)) == (True, {"ended": True})
    bad_code(in_frame(acme, browser, LABS, "renew"))
    assert in_frame(acme, browser, ACME, "renew").status_code == 200
    assert browser.get("/note/", **on(ACME)).json() == {"note": "kept"}
    assert in_frame(acme, browser, LABS).status_code == 200
    assert browser.get("/note/", **on(LABS)).json() == {"note": None}


def test_a_token_counts_on_no_host_that_the_site_does_not_allow(acme, settings):
    token = acme.token()
    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if "Common" not in each]
    assert Https().get("/api/token-only", **bearer(token), **on(ACME)).status_code == 200
    settings.ALLOWED_HOSTS = ["rp.example"]
    assert Https().get("/api/token-only", **bearer(token), **on(ACME)).status_code == 401
