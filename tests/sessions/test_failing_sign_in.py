"""A sign-in that fails half way leaves the browser as it was."""

from importlib import import_module
from unittest.mock import Mock

import pytest
from django.contrib.auth.models import User
from django.contrib.auth.signals import user_logged_in
from django.core.exceptions import PermissionDenied
from django.db import OperationalError, connection

from handoff_rp.models import AuditEvent, HandoffSession
from tests.support import frames
from tests.support.changes import failing_at, just_before
from tests.support.clients import Browser


@pytest.fixture(params=["db", "cached_db", "cache", "file", "signed_cookies"], autouse=True)
def _engine(request, settings, tmp_path):
    settings.SESSION_ENGINE = f"django.contrib.sessions.backends.{request.param}"
    settings.SESSION_FILE_PATH = str(tmp_path)


@pytest.fixture
def failures():
    """The next sign-in raises what is put into this list, once its session has been saved."""
    errors = []

    def fail(**kwargs):
        assert not connection.in_atomic_block
        if errors:
            raise errors.pop()

    user_logged_in.connect(fail)
    yield errors
    user_logged_in.disconnect(fail)


@pytest.mark.parametrize(("error", "status"), [(OperationalError, 503), (PermissionDenied, 403)])
def test_a_first_one_leaves_no_session(acme, browser, failures, error, status):
    failures.append(error())
    assert browser.redeem(acme.code()).status_code == status
    assert (browser.info(), HandoffSession.objects.count()) == (None, 0)


@pytest.mark.parametrize(("error", "status"), [(OperationalError, 503), (PermissionDenied, 403)])
def test_a_renewal_leaves_the_frame_its_session_and_data(acme, browser, failures, settings, error, status):
    settings.SESSION_SAVE_EVERY_REQUEST = True
    frames.embed(acme.register(frame_ancestors=[frames.PORTAL]), browser)
    browser.get("/note/", {"text": "kept"})
    failures.append(error())
    assert frames.embed(acme, browser, "renew", {"perms": []}).status_code == status
    assert (browser.info()["perms"], frames.note(browser)) == (["reports:read"], "kept")
    assert HandoffSession.objects.get().is_live
    assert not AuditEvent.objects.filter(event="session_ended").exists()

    assert frames.embed(acme, browser, "renew", {"perms": []}).status_code == 200
    assert (browser.info()["perms"], frames.note(browser)) == ([], "kept")


def test_a_frame_that_has_run_out_keeps_its_data_for_the_next_try(acme, browser, failures, settings):
    frames.embed(acme.register(frame_ancestors=[frames.PORTAL]), browser)
    browser.get("/note/", {"text": "kept"})
    frames.run_out(browser)
    failures.append(OperationalError())
    assert [frames.embed(acme, browser, "renew").status_code for _ in "12"] == [503, 200]
    assert frames.note(browser) == (None if settings.SESSION_ENGINE.endswith("signed_cookies") else "kept")


def test_a_renewal_that_cannot_be_audited_can_be_tried_again(acme, browser):
    frames.embed(acme.register(frame_ancestors=[frames.PORTAL]), browser)
    frames.run_out(browser)
    with failing_at("INSERT", "handoff_rp_auditevent"):
        assert frames.embed(acme, browser, "renew").status_code == 503
    assert frames.embed(acme, browser, "renew").status_code == 200


def test_one_that_cannot_delete_the_sites_own_session_is_not_audited(acme, browser, settings, monkeypatch):
    browser.get("/note/", {"text": "from before"})
    monkeypatch.setattr(import_module(settings.SESSION_ENGINE).SessionStore, "delete", Mock(side_effect=OSError))
    assert browser.redeem(acme.code()).status_code == 503
    assert not AuditEvent.objects.filter(event="session_started").exists()


def test_a_renewal_of_no_session_makes_no_user(acme, browser):
    assert frames.embed(acme.register(frame_ancestors=[frames.PORTAL]), browser, "renew").status_code == 400
    assert not User.objects.exists()


def test_a_renewal_is_refused_if_its_session_ends_before_the_new_one_is_written(acme, browser):
    frames.embed(acme.register(frame_ancestors=[frames.PORTAL]), browser)
    frames.run_out(browser)
    User.objects.update(last_login=None)
    with just_before(lambda: HandoffSession.objects.update(ended_at=1), ["INSERT", "handoff_rp_handoffsession"]):
        assert frames.embed(acme, browser, "renew").status_code == 400
    assert (browser.info(), User.objects.get().last_login) == (None, None)


def test_one_that_succeeds_deletes_the_sites_own_session(acme, browser, settings):
    browser.get("/note/", {"text": "from before"})
    thief = Browser()
    thief.cookies["sessionid"] = browser.cookies["sessionid"].value
    acme.sign_in(browser=browser)
    assert (browser.info()["sub"], frames.note(browser), thief.info()) == ("acme:alice", None, None)
    is_in_the_cookie = settings.SESSION_ENGINE.endswith("signed_cookies")
    assert frames.note(thief) == ("from before" if is_in_the_cookie else None)
