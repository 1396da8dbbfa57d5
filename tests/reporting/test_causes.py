"""A lasting fault is named in the operator's log, and the caller is told nothing of it."""

import pytest
from django.contrib.auth.backends import ModelBackend
from django.contrib.auth.signals import user_logged_in
from django.core.management import CommandError
from django.db import OperationalError, connection, transaction
from django.db.migrations.recorder import MigrationRecorder

from handoff_rp.contrib.firstparty import views
from handoff_rp.internal import audit
from handoff_rp.internal.reporting import causes
from handoff_rp.models import AuditEvent, Provider
from tests.support.admin_pages import Operator, url
from tests.support.answers import told_nothing
from tests.support.clients import Browser, Https, command
from tests.support.frames import FRAME, PORTAL, embed
from tests.support.native import Native

SECRET_OF_THE_SITE = "redis://:hunter2@billing.internal/0"


def look_up_the_plan(handoff):
    return {}["gold"]


def failing_hook(*arguments):
    try:
        look_up_the_plan(arguments[-1])
    except KeyError as error:
        raise RuntimeError(f"no plan at {SECRET_OF_THE_SITE}\nevent=forged") from error


@pytest.mark.parametrize("setting", ["POLICY", "USER_RESOLVER", "SYNC_USER", "ORIGIN_RESOLVER"])
def test_a_hooks_traceback_is_logged(acme, browser, configure, caplog, setting):
    code = acme.code()
    configure(**{setting: f"{__name__}.failing_hook"})
    answer = acme.exchange() if setting == "POLICY" else browser.redeem(code)
    told_nothing(answer, "temporarily_unavailable", 503)
    for said in (
        f"the site's {setting}",
        "Traceback",
        "in look_up_the_plan",
        "KeyError: 'gold'",
        "no plan at redis://",
    ):
        assert said in caplog.text
    assert not any(hidden in caplog.text for hidden in ("hunter2", "\nevent=forged", code))


def test_a_token_in_a_hooks_message_is_left_out(acme, configure, caplog, monkeypatch):
    token = acme.subject_token()

    def quoting(*arguments):
        raise ValueError(f"cannot use {token}")

    monkeypatch.setitem(globals(), "failing_hook", quoting)
    configure(POLICY=f"{__name__}.failing_hook")
    acme.exchange()
    assert ("cannot use [Filtered]" in caplog.text, token[-30:] in caplog.text) == (True, False)


@pytest.mark.parametrize(
    "message",
    [
        'duplicate key value violates unique constraint "name"\nDETAIL:  Key (name)=(tova) already exists.',
        "unknown command 'SET', with args beginning with: 'name' 'tova'",
    ],
)
def test_the_values_that_a_server_quotes_are_left_out(message):
    described = causes.describe(Exception(message))
    assert (message[:15] in described, "tova" in described) == (True, False)


@pytest.mark.parametrize(
    ("message", "secret"),
    [
        ("401 for url: https://billing.example/v1/plan?a=b&api_key={}", "open-sesame"),
        ("Invalid API key: sk_{}", "4Bc39HqLyjWDarjtT1zdp7"),
        ("Invalid API key: {}", "0123456789abcdef0123456789abcdef"),
        ("Invalid header value 'Bearer {}'", "open-sesame"),
        ("cannot reach postgres://app:{}@db/x", "wJalr/K7@MD"),
        ("cannot sign with {}", "k3$v9!x@2m#q8w&e5r*t7y(u1i)o4p"),
    ],
)
def test_so_are_the_sites_own_secrets(acme, configure, settings, caplog, monkeypatch, message, secret):
    def quoting(*arguments):
        raise ValueError(message.format(secret))

    settings.SECRET_KEY_FALLBACKS = ["k3$v9!x@2m#q8w&e5r*t7y(u1i)o4p"]
    monkeypatch.setitem(globals(), "failing_hook", quoting)
    configure(POLICY=f"{__name__}.failing_hook")
    acme.exchange()
    assert (message[:15] in caplog.text, secret[:7] in caplog.text, secret[-7:] in caplog.text) == (True, False, False)


def test_the_admins_test_of_a_token_logs_the_traceback_too(acme, configure, caplog):
    configure(POLICY=f"{__name__}.failing_hook")
    page = Operator().submit(url("provider_test_token", Provider.objects.get().pk), token=acme.subject_token())
    assert ("RuntimeError" in page.text, "in look_up_the_plan" in caplog.text) == (True, True)


def test_a_hook_that_cannot_be_imported(acme, configure, caplog):
    configure(POLICY="mysite.gone.policy")
    acme.exchange()
    assert "No module named 'mysite'" in caplog.text


@pytest.fixture
def hide(site):
    """Take a table away, as a missing privilege or a half-made deployment would."""
    hidden = []

    def rename(old, new):
        with connection.cursor() as cursor:
            cursor.execute(f"ALTER TABLE {old} RENAME TO {new}")

    def hide_table(table):
        rename(table, f"{table}_away")
        hidden.append(table)

    yield hide_table
    for table in hidden:
        rename(f"{table}_away", table)


def test_the_databases_own_words_are_logged(acme, browser, hide, caplog):
    code, token = acme.code(), acme.token()
    hide("handoff_rp_identity")
    for request in (
        lambda: browser.redeem(code),
        lambda: Https().get("/api/me", headers={"Authorization": f"Bearer {token}"}),
    ):
        caplog.clear()
        assert request().status_code == 503
        assert ("the database failed" in caplog.text, "handoff_rp_identity" in caplog.text) == (True, True)


def test_the_site_is_not_blamed_for_a_resolver_that_it_does_not_have(acme, browser, caplog):
    def refuse_users(execute, sql, *arguments):
        return execute(sql.replace("last_name", "no_such_column") if sql.startswith("INSERT") else sql, *arguments)

    code = acme.code()
    with connection.execute_wrapper(refuse_users):
        assert browser.redeem(code).status_code == 503
    [reason] = [each.handoff["reason"] for each in caplog.records if "error" in getattr(each, "handoff", ())]
    assert ("the database failed" in reason, "no_such_column" in reason, "site's" in reason) == (True, True, False)


def test_a_page_that_loses_its_frame_policy_is_logged(acme, hide, settings, caplog):
    settings.ROOT_URLCONF = "tests.site.cached"
    embed(acme.register(frame_ancestors=[PORTAL]), browser := Browser(**FRAME))
    hide("handoff_rp_handoffsession")
    assert browser.get("/site-wide/nothing").status_code == 200
    assert ("may frame" in caplog.text, "handoff_rp_handoffsession" in caplog.text) == (True, True)


def test_a_write_that_a_request_can_do_without_is_logged(acme, hide, caplog):
    hide("handoff_rp_auditevent")
    assert acme.exchange({"exp": 1}).status_code == 400
    assert ("write_failed" in caplog.text, "handoff_rp_auditevent" in caplog.text) == (True, True)


def test_a_command_speaks_of_migrate_only_if_a_migration_is_missing(hide):
    hide("handoff_rp_signingkey")
    with pytest.raises(CommandError, match="handoff_rp_signingkey") as failure:
        command("handoff_keys", "list")
    assert "migrate" not in str(failure.value)
    recorder = MigrationRecorder(connection)
    last = max(name for app, name in recorder.applied_migrations() if app == "handoff_rp")
    recorder.record_unapplied("handoff_rp", last)
    try:
        with pytest.raises(CommandError, match="run 'migrate'"):
            command("handoff_keys", "list")
    finally:
        recorder.record_applied("handoff_rp", last)


def test_a_lost_audit_row_leaves_the_sites_transaction_usable(site):
    def fail(execute, sql, *arguments):
        if sql.startswith("INSERT") and "auditevent" in sql:
            raise OperationalError("no privilege")
        return execute(sql, *arguments)

    with transaction.atomic(), connection.execute_wrapper(fail):
        audit.record_bounded("event_ignored", provider="acme", reason="a reason")
        assert not AuditEvent.objects.exists()


def test_a_database_error_in_a_check_of_a_password_is_named_without_its_message(site, monkeypatch, caplog):
    def quote(backend, request, username=None, password=None):
        raise OperationalError(f"bad digest of {password}")

    monkeypatch.setattr(views, "_LEAST_TIME", 0)
    monkeypatch.setattr(ModelBackend, "authenticate", quote)
    answer = Native().allow("password").challenge(username="member", password="hunter2")
    assert answer.json()["error"] == "insufficient_authorization"  # an outage would tell that the user exists
    assert ("the database failed in the site's" in caplog.text, "hunter2" in caplog.text) == (True, False)


def test_an_exception_whose_message_cannot_be_made_is_named_by_its_type(acme, configure, caplog, monkeypatch):
    class Speechless(Exception):
        def __str__(self):
            raise TypeError

    def fail(*arguments):
        raise Speechless

    monkeypatch.setitem(globals(), "failing_hook", fail)
    configure(POLICY=f"{__name__}.failing_hook")
    told_nothing(acme.exchange(), "temporarily_unavailable", 503)
    assert "POLICY raised Speechless" in caplog.text


def test_a_connection_that_fails_in_a_receiver_is_an_outage(acme, browser, caplog):
    def send_welcome(**kwargs):
        raise ConnectionRefusedError("the mail server is down")

    user_logged_in.connect(send_welcome)
    try:
        told_nothing(browser.redeem(acme.code()), "temporarily_unavailable", 503)
    finally:
        user_logged_in.disconnect(send_welcome)
    assert "a connection or a file failed: ConnectionRefusedError: the mail server is down" in caplog.text
    assert "in send_welcome" in caplog.text
