"""Where redaction draws its lines, under the less usual settings of Sentry and of the site."""

import logging
import sys
from types import SimpleNamespace

import pytest
import sentry_sdk
from django.test import override_settings

from handoff_rp.internal.reporting import sentry
from handoff_rp.internal.reporting.redaction import Secrets
from tests.support.clients import Https
from tests.support.reports import running_sentry

pytestmark = pytest.mark.usefixtures("site")
CODE = "aB" * 22
LINK, HIDDEN_LINK = f"/session/handoff?code={CODE}", "/session/handoff?code=[Filtered]"


def unchanged(report, hint):
    return report


def sent_after(path, event, **extra):
    """Return the event as Sentry sends it, if it is about a request for this path."""
    with running_sentry(attach_stacktrace=False) as client:
        Https().get(path, **extra)
        sentry_sdk.capture_event(event)
        client.flush()
        [envelope] = client.transport.sent
    return envelope.get_event()


@pytest.mark.parametrize(
    ("version", "option", "callback", "experiments"),
    [
        ("2.40.0", "before_send", None, {"before_send": unchanged}),
        ("2.40.0", "before_send_log", unchanged, {"before_send_log": unchanged}),
        ("3.0.0", "before_send_log", None, {}),
    ],
    ids=["an experiment that Sentry ignores", "set in both places", "a version without experiments"],
)
def test_the_callback_that_sentry_calls_redacts(monkeypatch, version, option, callback, experiments):
    options = {"before_send": None, option: callback, "_experiments": experiments}
    client = SimpleNamespace(options=options, is_active=lambda: True)
    monkeypatch.setitem(sys.modules, "sentry_sdk", SimpleNamespace(VERSION=version, get_client=lambda: client))
    assert sentry.protect()
    assert options[option]({"body": LINK}, {}) == {"body": HIDDEN_LINK}


def test_redaction_stays_on_if_our_setting_is_no_dict():
    with running_sentry() as client, override_settings(HANDOFF_RP=None):
        assert sentry.protect()
        assert client.options["before_send"]({"message": LINK}, {}) == {"message": HIDDEN_LINK}


@pytest.mark.parametrize("member", ["lineno", "abs_path"])
def test_the_sites_data_is_redacted_although_it_has_a_member_of_a_stack_frame(member):
    event = sent_after("/plain/", {"extra": {member: "7", "link": LINK}})
    assert event["extra"] == {member: "7", "link": HIDDEN_LINK}


def test_our_route_hides_the_variables_of_a_library_that_debian_installed():
    frames = [
        {"module": "jwt", "lineno": 1, "abs_path": path, "vars": {"key": "abc"}}
        for path in ("/usr/lib/python3/dist-packages/jwt.py", "/srv/site/jwt.py")
    ]
    event = sent_after("/session/info", {"stacktrace": {"frames": frames}})
    assert [frame["vars"]["key"] for frame in event["stacktrace"]["frames"]] == ["[Filtered]", "abc"]


def test_our_route_keeps_long_words_that_are_all_in_one_case():
    digest = "0123456789abcdef" * 4
    event = sent_after("/session/info", {"message": f"{digest} {digest.upper()} {CODE}"})
    assert event["message"] == f"{digest} {digest.upper()} [Filtered]"


@pytest.mark.parametrize("name", ["__Host-frame_secret", "__Host-handoff_secret_abc"])
def test_the_sites_page_loses_the_values_of_our_cookies(name):
    event = sent_after("/plain/", {"message": f"got {CODE}"}, HTTP_COOKIE=f"{name}={CODE}")
    assert event["message"] == "got [Filtered]"


@pytest.mark.parametrize(("app", "shown"), [("handoff_rp", "[Filtered]"), ("shop", "hunter2")])
def test_our_admin_page_is_known_at_a_path_that_the_root_urlconf_lacks(app, shown):
    event = sent_after(f"/de/admin/{app}/provider/?q=hunter2", {"message": "tried hunter2"})
    assert event["message"] == f"tried {shown}"


@pytest.mark.parametrize(("mode", "text"), [("strict", "password=hunter2"), ("sends_codes", "sent 123456")])
def test_the_quick_search_does_not_rule_out_what_would_be_hidden(mode, text):
    secrets = Secrets()
    assert not secrets.may_be_in(text)
    setattr(secrets, mode, True)
    assert (secrets.may_be_in(text), secrets.hide(text).endswith("[Filtered]")) == (True, True)


def test_runserver_logs_a_record_with_named_arguments_as_it_is():
    record = logging.makeLogRecord({"msg": "%(method)s done", "args": {"method": "GET"}})
    assert logging.getLogger("django.server").filter(record)
    assert record.getMessage() == "GET done"


def test_a_code_that_was_cut_short_is_kept_out_of_the_request_too():
    request = Https().get("/session/handoff", {"code": CODE[:42], "provider": "acme"}).wsgi_request
    assert request.get_full_path() == "/session/handoff?provider=acme"
