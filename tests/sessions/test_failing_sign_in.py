"""A sign-in that fails half way leaves the browser as it was."""

import pytest
from django.contrib.auth.signals import user_logged_in
from django.core.exceptions import PermissionDenied
from django.db import OperationalError

from handoff_rp.models import AuditEvent, HandoffSession
from tests.support import frames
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
def test_a_renewal_leaves_the_frame_its_session_and_data(acme, browser, failures, error, status):
    frames.embed(acme.register(frame_ancestors=[frames.PORTAL]), browser)
    browser.get("/note/", {"text": "kept"})
    failures.append(error())
    assert frames.embed(acme, browser, "renew", {"perms": []}).status_code == status
    assert (browser.info()["perms"], frames.note(browser)) == (["reports:read"], "kept")
    assert HandoffSession.objects.get().is_live
    assert not AuditEvent.objects.filter(event="session_ended").exists()

    assert frames.embed(acme, browser, "renew", {"perms": []}).status_code == 200
    assert (browser.info()["perms"], frames.note(browser)) == ([], "kept")


def test_one_that_succeeds_deletes_the_sites_own_session(acme, browser, settings):
    browser.get("/note/", {"text": "from before"})
    thief = Browser()
    thief.cookies["sessionid"] = browser.cookies["sessionid"].value
    acme.sign_in(browser=browser)
    assert (browser.info()["sub"], frames.note(browser), thief.info()) == ("acme:alice", None, None)
    is_in_the_cookie = settings.SESSION_ENGINE.endswith("signed_cookies")
    assert frames.note(thief) == ("from before" if is_in_the_cookie else None)
