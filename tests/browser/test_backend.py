"""Whom HandoffBackend returns when the site's own code asks it for a user."""

import time

import pytest
import time_machine
from django.contrib.auth.models import User
from django.http import JsonResponse
from django.urls import path

from handoff_rp.backends import HandoffBackend
from tests.site import urls
from tests.support.people import user_of


def ask_the_backend(request, user_id):
    own_id = request.user.pk
    user = HandoffBackend().get_user(user_id)
    return JsonResponse({"own": own_id, "found": user and user.pk})


def read_the_user_late(request, seconds):
    request.session.keys()
    with time_machine.travel(time.time() + seconds):
        return JsonResponse({"is_signed_in": request.user.is_authenticated})


urlpatterns = [
    *urls.urlpatterns,
    path("ask/<int:user_id>/", ask_the_backend),
    path("late/<int:seconds>/", read_the_user_late),
]
pytestmark = pytest.mark.urls(__name__)


def test_a_visitor_with_no_session_does_not_hide_another_user(acme, browser):
    bob = user_of(acme.sign_in({"sub": "bob"}))
    assert browser.get(f"/ask/{bob.pk}/").json() == {"own": None, "found": bob.pk}


def test_the_requests_own_user_is_not_returned_for_another_id(acme):
    bob = user_of(acme.sign_in({"sub": "bob"}))
    browser = acme.sign_in()
    assert browser.get(f"/ask/{bob.pk}/").json() == {"own": user_of(browser).pk, "found": bob.pk}


def test_a_session_that_expires_after_it_was_loaded_has_no_user(acme):
    browser = acme.sign_in()
    assert browser.get("/late/1/").json() == {"is_signed_in": True}
    assert browser.get("/late/1801/").json() == {"is_signed_in": False}


@pytest.mark.parametrize("change", [{"is_active": False}, {"is_staff": True}, {"is_superuser": True}], ids=str)
def test_outside_a_request_it_drops_a_user_who_is_inactive_or_has_become_staff(acme, change):
    user = user_of(acme.sign_in())
    assert HandoffBackend().get_user(user.pk) == user
    User.objects.update(**change)
    assert HandoffBackend().get_user(user.pk) is None
