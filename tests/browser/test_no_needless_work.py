"""What we do for frames and replaced keys costs the other requests no query."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from tests.support.apps import local_browser
from tests.support.frames import FRAME, PORTAL, embed

TAB = {"HTTP_SEC_FETCH_DEST": "document"}
pytestmark = pytest.mark.usefixtures("site")


def statements(browser, path, **headers):
    """Return the kind of each statement that reads or updates rows for this page."""
    with CaptureQueriesContext(connection) as queries:
        assert browser.get(path, **headers).status_code == 200
    kinds = [query["sql"].split()[0] for query in queries]
    return [kind for kind in kinds if kind in ("SELECT", "UPDATE")]


def test_a_visitors_session_is_the_only_thing_read(browser, configure):
    configure(CACHE=None)
    browser.get("/note/?text=kept")
    assert statements(browser, "/note/", **TAB) == ["SELECT"]


def test_no_user_is_looked_for_once_the_site_has_taken_the_login_out_of_the_session():
    browser = local_browser()
    session = browser.session
    del session["_auth_user_id"]
    session.save()
    assert statements(browser, "/note/") == ["SELECT"]


def test_the_user_is_not_read_for_a_frame_that_never_had_a_handoff():
    assert statements(local_browser(), "/plain/", **FRAME) == ["SELECT"]


def test_a_session_that_no_script_renews_is_saved_once(acme):
    assert statements(acme.sign_in(), "/note/?text=kept", **TAB).count("UPDATE") == 1


def test_a_frames_session_is_saved_once_for_a_caller_that_is_no_browser(acme, browser):
    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    assert statements(browser, "/note/?text=kept").count("UPDATE") == 1


def test_a_page_that_ignores_the_session_asks_nothing_about_a_malformed_cookie(browser, configure):
    configure(CACHE=None)
    browser.cookies["sessionid"] = "short"
    assert statements(browser, "/plain/", **TAB) == []
