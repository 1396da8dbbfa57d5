"""The code blocks of the how-to pages, run as they stand."""

import json
import logging
import logging.config
import os
import re
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path
from types import ModuleType
from unittest.mock import patch

import pytest
from django.apps import apps
from django.contrib.auth import get_user_model, login
from django.contrib.auth.tokens import default_token_generator
from django.contrib.auth.views import PasswordResetConfirmView
from django.db import connection
from django.template import engines
from django.urls import include, path
from django.utils.http import urlsafe_base64_encode

from handoff_rp import signals
from handoff_rp.internal.trust import fetch
from handoff_rp.models import AuditEvent, Provider
from handoff_rp.testing import access_token, sign_in
from tests.support.answers import bad_code, refused
from tests.support.clients import Backend, Https, command
from tests.support.idp_messages import logout
from tests.support.manual import ROOT, blocks, quoted, rows, run
from tests.support.partner import JWT_TYPE, key
from tests.support.people import arrive, change_idp


def executed(block):
    names = {"__name__": "example"}
    exec(block, names)
    return names


def test_the_provider_file(site, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    [document], [commands] = blocks("provider-file", "json"), blocks("provider-file", "sh")
    Path("providers.json").write_text(document)
    assert "provider acme: would be added" in run(commands)
    assert json.loads(Path("backup.json").read_text()) == json.loads(document) | {"clients": []}

    acme = Backend()
    served = {"issuer": acme.issuer, "jwks_uri": acme.issuer, "keys": [acme.idp_key.jwk(), acme.client_key.jwk()]}
    monkeypatch.setattr(fetch, "_download", lambda *arguments: json.dumps(served).encode())
    info = acme.sign_in({"org": {"id": 4711}, "groups": ["Analysts"], "perms": "records:write"}).info()
    assert (info["tenant_id"], info["perms"]) == ("acme", ["reports:export", "reports:read"])

    Provider.objects.update(enabled=False, denied_subjects=["alice"])
    assert "changed (enabled, denied_subjects)" in run(commands)


def test_trying_a_token(acme, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("token.txt").write_text(acme.subject_token())
    assert "Accepted" in run(*blocks("refusals", "sh"))


@pytest.fixture
def reports(site, tmp_path, monkeypatch, settings):
    """The app of the page on protecting a site, installed and routed."""
    sources = [block for page in ("protecting", "host", "people") for block in blocks(page, "python")]
    sources = [block for block in sources if block.startswith("# ")]
    files = {block.partition("\n")[0].removeprefix("# "): block for block in sources}
    files["reports/templates/reports/report_list.html"] = "{% for each in object_list %}{{ each.title }}{% endfor %}"
    for name, content in (files | {"reports/__init__.py": ""}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.syspath_prepend(tmp_path)
    settings.INSTALLED_APPS = [*settings.INSTALLED_APPS, "reports"]
    settings.TEMPLATES = list(settings.TEMPLATES)  # makes the engines find the new app
    views, api = import_module("reports.views"), import_module("reports.api")
    settings.ROOT_URLCONF = urls = ModuleType("urls")
    urls.urlpatterns = [
        path("", include("handoff_rp.urls")),
        path("reports/", views.ReportList.as_view()),
        path("reports/<int:pk>/delete/", views.delete_report),
        path("api/reports/", api.ReportApi.as_view()),
    ]
    with connection.schema_editor() as editor:
        editor.create_model(api.Report)
    yield api.Report.objects
    with connection.schema_editor() as editor:
        editor.delete_model(api.Report)
    del apps.all_models["reports"]
    for name in [name for name in sys.modules if name.partition(".")[0] == "reports"]:
        del sys.modules[name]


def test_the_views(reports):
    ours, client = reports.create(tenant_id="acme", title="Ours"), Https()
    reports.create(tenant_id="globex", title="Theirs")
    assert client.get("/reports/").status_code == 302
    client.force_login(get_user_model().objects.create_superuser("root"))
    assert client.get("/reports/").status_code == 403
    sign_in(client, tenant_id="acme", perms=["reports:read", "records:write"], actor="agent")
    assert client.get("/reports/").text == "Ours"
    assert client.post(f"/reports/{ours.pk}/delete/").status_code == 403
    sign_in(client, tenant_id="acme", perms=["records:write"])
    assert client.post(f"/reports/{ours.pk}/delete/").status_code == 204


def test_the_template(site):
    template, client = engines["django"].from_string(*blocks("protecting", "html")), Https()
    for perms in ([], ["records:write"]):
        sign_in(client, perms=perms)
        page = template.render(request=client.get("/plain/").wsgi_request)
        assert ("Delete" in page, 'action="/session/logout"' in page) == (bool(perms), True)


def test_the_api(reports):
    reports.create(tenant_id="globex", title="Theirs")
    client, bearer = Https(), {"Authorization": f"Bearer {access_token(perms=['records:write'])}"}
    assert client.get("/api/reports/").status_code == 401
    made = client.post("/api/reports/", {"title": "Ours", "tenant_id": "globex"}, headers=bearer).json()
    sign_in(client, perms=["reports:read"])
    assert client.get("/api/reports/").json() == [made]


def test_requiring_may_act(reports, acme, configure):
    acme.register(allow_delegation=True)
    actor = {"actor_token": acme.subject_token(sub="agent", tenant_id="t-2"), "actor_token_type": JWT_TYPE}
    assert acme.exchange(**actor).status_code == 200
    configure(POLICY="reports.policy.require_may_act")
    refused(acme.exchange(**actor), "invalid_request", "delegation needs may_act")
    assert acme.exchange({"may_act": {"sub": "agent"}}, **actor).status_code == acme.exchange().status_code == 200


def test_linking_accounts(reports, acme, browser, configure):
    configure(USER_RESOLVER="reports.accounts.resolve")
    office, alice = Backend("head-office").register(), get_user_model().objects.create_user("alice")
    assert office.sign_in().session["_auth_user_id"] == str(alice.pk) != acme.sign_in().session["_auth_user_id"]
    for subject in ("nobody", "ALICE", "álice", "alice "):  # MariaDB takes the last three for "alice"
        bad_code(browser.redeem(office.code({"sub": subject})))


def test_login_needs_a_backend(reports):
    request, user = Https().get("/reports/").wsgi_request, get_user_model().objects.create_user("new")
    with pytest.raises(ValueError, match="multiple authentication backends"):
        login(request, user)
    import_module("reports.signup").welcome(request, user)
    assert request.user == user


def test_so_do_with_perm_and_a_login_after_a_reset(reports):
    signup, user = import_module("reports.signup"), get_user_model().objects.create_superuser("root")
    with pytest.raises(ValueError, match="multiple authentication backends"):
        get_user_model().objects.with_perm("auth.change_group")
    assert list(signup.editors()) == [user]

    def reset(view):
        request = Https().form("/plain/", {"new_password1": "a new one", "new_password2": "a new one"}).wsgi_request
        user.refresh_from_db()
        request.session["_password_reset_token"] = default_token_generator.make_token(user)
        with patch.object(PasswordResetConfirmView, "success_url", "/"):
            view(request, uidb64=urlsafe_base64_encode(str(user.pk).encode()), token="set-password")
        return request.user

    with pytest.raises(ValueError, match="multiple authentication backends"):
        reset(PasswordResetConfirmView.as_view(post_reset_login=True))
    assert reset(signup.confirm_reset) == user


def test_the_sites_own_tests(reports, client):
    case = import_module("reports.tests").ReportTests()
    case.client = client
    names = [name for name in vars(type(case)) if name.startswith("test_")]
    assert len(names) == 2
    for name in names:
        getattr(case, name)()


def test_listing_a_frames_origin(acme, browser):
    members = json.loads(*blocks("embedding", "json"))
    link = acme.register(**members).exchange(handoff="true").json()["handoff_uri"]
    assert "frame-ancestors https://portal.acme.example" in browser.get(link)["Content-Security-Policy"]
    answer = browser.redeem(re.search(r"code=([\w-]+)", link)[1], {"top": False})
    assert "Partitioned" in answer.cookies["sessionid"].OutputString()


def test_login_url_leads_back_through_the_partner(acme, browser, settings):
    acme.register(launch_url="https://portal.acme.example/launch")
    settings.LOGIN_URL = executed(*blocks("sessions", "python"))["LOGIN_URL"]
    launch = browser.get(browser.get("/reports/class/")["Location"])["Location"]
    code = acme.code(code_challenge=re.search(r"code_challenge=([\w-]+)", launch)[1], next="/other/")
    assert browser.redeem(code).json() == {"redirect": "/reports/class/"}


def test_ending_by_command(acme):
    browsers = [acme.sign_in(claims) for claims in ({}, {"sub": "bob", "tenant_id": "t-2"}, {"sub": "carol"})]
    run(*blocks("sessions", "sh"))
    assert [bool(each.info()) for each in browsers] == [False, False, True]


def test_what_does_not_end_a_session(acme):
    browser, users = acme.sign_in(), get_user_model().objects
    acme.register(default_perms=["records:write"])
    users.update(is_active=False)
    assert browser.info() is None
    users.update(is_active=True)
    assert browser.info()["perms"] == ["reports:read"]


@pytest.mark.parametrize(("backdated", "wait"), [(300, 300), (None, 3600)])
def test_a_backdated_or_missing_iat_after_a_logout(acme, clock, backdated, wait):
    def status():
        return acme.exchange({"iat": backdated and int(time.time()) - backdated}).status_code

    assert logout(acme, sub="alice").status_code == 200
    clock.shift(wait - 10)
    assert status() == 400
    clock.shift(20)
    assert status() == 200


def test_the_commands_for_keys(acme, settings):
    rotate, revoke, rotate_now, *_ = blocks("keys", "sh")
    browser = acme.sign_in()
    assert re.findall("active|next", run(rotate)) == ["next", "active", "next"]
    assert "Sessions ended: 1" in run(revoke, KID=command("handoff_keys", "list").split()[0])
    assert browser.info() is None

    earlier = acme.token()
    settings.SECRET_KEY = "another-" + "y" * 50
    assert acme.exchange().status_code == 503
    run(rotate_now)
    assert acme.sign_in().info() and acme.sign_in(token=earlier).info()


def test_changing_the_secret(acme, settings):
    browser, old, new = acme.sign_in(), settings.SECRET_KEY, "another-" + "y" * 50
    for secret, fallback in ((old, new), (new, old), (old, new)):  # workers of both kinds, during the change
        settings.SECRET_KEY, settings.SECRET_KEY_FALLBACKS = secret, [fallback]
        assert acme.exchange().status_code == 200 and browser.info()
    settings.SECRET_KEY, settings.SECRET_KEY_FALLBACKS = new, [old]
    assert "Warning" not in command("handoff_keys", "list")
    settings.SECRET_KEY_FALLBACKS = []
    assert acme.exchange().status_code == 200


def test_rotating_a_partners_pasted_keys(acme, globex):
    browser, token, bystander, renewed = acme.sign_in(), acme.token(), globex.sign_in(), Backend()
    renewed.idp_key, renewed.client_key = key("next-idp"), key("next-client")
    acme.register(
        jwks={"keys": [acme.idp_key.jwk(), renewed.idp_key.jwk()]},
        client={"jwks": {"keys": [acme.client_key.jwk(), renewed.client_key.jwk()]}},
    )
    assert acme.exchange().status_code == renewed.exchange().status_code == 200
    renewed.register()
    assert acme.exchange().status_code == 401
    assert renewed.exchange(subject_token=acme.subject_token()).status_code == 400
    assert browser.info() and acme.bearer("/session/code", token).status_code == 200

    run(blocks("keys", "sh")[3])
    assert (browser.info(), acme.bearer("/session/code", token).status_code) == (None, 401)
    assert bystander.info() and renewed.sign_in().info()


def test_cleanup_keeps_a_year_of_events(acme, clock):
    for days, left in ((364, True), (2, False)):
        clock.shift(days * 86400)
        run(*blocks("operations", "sh"))
        assert AuditEvent.objects.exists() == left


def test_logging(acme, capsys, monkeypatch):
    logger = logging.getLogger("handoff_rp")
    monkeypatch.setattr(logger, "handlers", [])
    monkeypatch.setattr(logging.config, "_clearExistingHandlers", lambda: None)  # they are the test runner's
    level = logger.level
    try:
        logging.config.dictConfig(executed(blocks("operations", "python")[0])["LOGGING"])
        response = acme.exchange()
    finally:
        logger.setLevel(level)
    assert f'event="token_issued" request_id="{response["X-Request-Id"]}"' in capsys.readouterr().err


def test_the_receiver(acme, caplog):
    receiver = executed(blocks("operations", "python")[1])["note_support_access"]
    try:
        acme.register(allow_delegation=True).sign_in({"act": {"sub": "agent"}})
        acme.sign_in()
    finally:
        signals.session_started.disconnect(receiver)
    assert [each.message for each in caplog.records if each.name == "mysite"] == ["acme:agent acts for alice"]


def test_metrics_of_one_worker_and_of_several(acme, tmp_path, monkeypatch):
    view = executed(blocks("operations", "python")[2])["metrics"]
    acme.token()
    for name, labels in rows("operations", "Metrics"):
        pairs = ",".join(f'{label}="\\w+"' for label in quoted(labels))
        assert re.search(rf"^{name.strip('`')}(_count)?{{{pairs}}} ", view(None).text, re.MULTILINE)

    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", os.fspath(tmp_path))
    worker = "from handoff_rp.internal import metrics; metrics.count_event('token_issued')"
    for _ in range(2):
        subprocess.run([sys.executable, "-c", worker], cwd=ROOT, check=True)
    assert 'handoff_rp_events_total{event="token_issued"} 2.0' in view(None).text


def test_the_hooks_give_and_take_a_membership(reports, acme, configure):
    hooks = {}
    exec(blocks("people", "python")[1], {"HANDOFF_RP": hooks})
    configure(**hooks)
    acme.sign_in()
    groups = get_user_model().objects.get().groups
    assert [group.name for group in groups.all()] == ["acme"]
    acme.register(denied_subjects=["alice"])
    assert not groups.exists()


def test_a_refusal_with_a_message(reports, acme, browser, configure, monkeypatch):
    configure(SYNC_USER="reports.seats.sync_user")
    acme.sign_in()
    monkeypatch.setattr("reports.seats.SEATS", 0)
    request_id = browser.redeem(acme.code())["X-Request-Id"]
    assert "no seat left" in browser.get("/session/error", {"request": request_id}).text


def test_a_readable_username(reports, acme, configure):
    configure(USER_RESOLVER="reports.usernames.resolve")
    acme.sign_in()
    assert get_user_model().objects.get().username == "acme.alice"


def test_an_adopted_account_loses_its_keys(reports, acme, configure):
    configure(HANDOFF_ONLY=True)
    example = import_module("reports.adoption")
    user = get_user_model().objects.create(username="pat", email="pat@acme.example")
    example.TOTPDevice.objects.create(user=user)
    try:
        acme.register(**json.loads(*blocks("people", "json"))).sign_in({"email": user.email, "email_verified": True})
    finally:
        signals.account_adopted.disconnect(example.revoke_earlier_credentials)
    assert (user.handoff_identities.count(), example.TOTPDevice.objects.count()) == (1, 0)


def test_the_commands_for_a_new_idp(acme, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    confirm, relink, _ = blocks("managing-people", "sh")
    listing, linking = relink.split("\n", 1)
    user = arrive(acme)
    assert arrive(change_idp(acme)) is None
    run(confirm)
    assert arrive(acme) == user
    change_idp(acme, "https://third.example/")
    run(listing)
    Path("people.csv").write_text(Path("people.csv").read_text().replace(",alice,", ",u-7,"))
    run(linking)
    assert arrive(acme, sub="u-7") == user


def test_the_commands_for_one_person(acme, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arrive(acme, sub="u-1042")
    assert "Erased" in run(blocks("managing-people", "sh")[-1])
    assert json.loads(Path("person.json").read_text())["identity"]["tenants"] == ["acme"]
