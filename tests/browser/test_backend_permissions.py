"""A session's Django permissions, when the site's own code loads other sessions or wraps our middleware."""

import pytest
from django.contrib import auth
from django.contrib.sessions.backends.db import SessionStore
from django.http import JsonResponse
from django.urls import path

from handoff_rp.backends import HandoffBackend
from handoff_rp.middleware import HandoffMiddleware
from handoff_rp.models import HandoffSession
from tests.site import urls
from tests.support.people import user_of


def after_another_session(request, key, how):
    request.session.keys()
    SessionStore(key).load()
    user = auth.get_user(request) if how == "get_user" else request.user
    return JsonResponse({"may_view": user.has_perm("auth.view_group")})


def deactivate(request):
    before = request.user.has_perm("auth.view_group")
    request.user.is_active = False
    after = [request.user.has_perm("auth.view_group"), request.user.has_module_perms("auth")]
    return JsonResponse({"before": before, "after": after})


def wraps_ours(get_response):
    return HandoffMiddleware(get_response)


urlpatterns = [*urls.urlpatterns, path("after/<key>/<how>/", after_another_session), path("deactivate/", deactivate)]
pytestmark = pytest.mark.urls(__name__)


@pytest.fixture(autouse=True)
def _mapped(configure):
    configure(DJANGO_PERMS={"reports:read": ["auth.view_group"]})


def may_view(browser, other, how):
    return browser.get(f"/after/{other.cookies['sessionid'].value}/{how}/").json()["may_view"]


def test_only_the_requests_user_has_them_after_a_second_session_of_that_user_was_loaded(acme):
    browser, other = acme.sign_in(), acme.sign_in()
    assert (may_view(browser, other, "request.user"), may_view(browser, other, "get_user")) == (True, False)


def test_get_user_gives_them_after_another_users_session_was_loaded(acme):
    assert may_view(acme.sign_in(), acme.sign_in({"sub": "bob"}), "get_user")


def test_get_user_gives_them_after_a_session_whose_record_is_gone_was_loaded(acme):
    other = acme.sign_in()
    HandoffSession.objects.all().delete()
    assert may_view(acme.sign_in(), other, "get_user")


def test_a_user_who_is_deactivated_during_the_request_loses_them(acme):
    assert acme.sign_in().get("/deactivate/").json() == {"before": True, "after": [False, False]}


def test_a_user_who_has_been_deleted_is_not_found(acme):
    user = user_of(acme.sign_in())
    primary_key = user.pk
    user.delete()
    assert HandoffBackend().get_user(primary_key) is None


def test_a_site_may_call_our_middleware_from_one_of_its_own(acme, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], f"{__name__}.wraps_ours"]
    assert user_of(acme.sign_in()) == HandoffSession.objects.get().user
