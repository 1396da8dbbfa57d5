"""A site's own backends, hooks, users, views and templates, where they are of a less usual kind."""

from contextvars import Context

import pytest
from django.contrib import auth
from django.contrib.auth.backends import BaseBackend
from django.contrib.auth.models import AnonymousUser, User
from django.contrib.sessions.middleware import SessionMiddleware
from django.http import HttpResponse
from django.urls import path
from rest_framework.response import Response
from rest_framework.views import APIView

from handoff_rp.authentication import AccessTokenAuthentication
from handoff_rp.backends import HandoffBackend
from handoff_rp.models import AuditEvent, HandoffSession, Provider
from handoff_rp.permissions import HasHandoff, StepUp
from tests.site import urls
from tests.support.frames import FRAME, note

pytestmark = [pytest.mark.usefixtures("site"), pytest.mark.urls(__name__)]
MODEL_BACKEND = "django.contrib.auth.backends.ModelBackend"


class LinkBackend(BaseBackend):
    """Like ours, it checks no credentials: a view logs its users in."""

    def get_user(self, user_id):
        return User.objects.get(pk=user_id)


class SitesHandoffBackend(HandoffBackend):
    pass


class Guest(AnonymousUser):
    username = "guest"


class TokensOnly(APIView):
    """It takes the session's user for its log, without DRF's SessionAuthentication and so without a CSRF check."""

    authentication_classes = [AccessTokenAuthentication]
    permission_classes = [HasHandoff]

    def perform_authentication(self, request):
        if request.auth is None:
            request.user = auth.get_user(request._request)

    def post(self, request):
        return Response()


class Denies(APIView):
    authentication_classes = [AccessTokenAuthentication]
    permission_classes = [StepUp | HasHandoff, HasHandoff]
    required_acr = "gold"

    def post(self, request):
        self.permission_denied(request, "Pay first.")


def log_in_without_context(request):
    """As a pool of threads does, it runs the login without the request's context variables."""
    Context().run(auth.login, request, User.objects.get(pk=request.user.pk), MODEL_BACKEND)
    return HttpResponse()


def disable_as_guest(request):
    request.user = Guest()
    Provider.objects.update(enabled=False)
    return HttpResponse()


def answers_early(get_response):
    return lambda request: HttpResponse("early") if request.path == "/early/" else get_response(request)


def sync_by_generator(user, handoff):
    yield


urlpatterns = [
    *urls.urlpatterns,
    path("tokens-only/", TokensOnly.as_view()),
    path("denies/", Denies.as_view()),
    path("log-in/", log_in_without_context),
    path("disable/", disable_as_guest),
]


def test_a_backend_that_checks_no_credentials_is_not_taken_for_ours(browser, settings):
    settings.AUTHENTICATION_BACKENDS = [*settings.AUTHENTICATION_BACKENDS, f"{__name__}.LinkBackend"]
    user = User.objects.create_user("ann")
    browser.force_login(user, f"{__name__}.LinkBackend")
    assert browser.get("/whoami/").json()["user"] == str(user.pk)


def test_a_session_of_our_backend_needs_a_record_although_the_site_lists_only_a_subclass(browser, settings):
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.SitesHandoffBackend"]
    browser.get("/note/?text=private")
    browser.force_login(User.objects.create_user("ann"), "handoff_rp.backends.HandoffBackend")
    assert note(browser) is None


def test_a_login_outside_the_requests_context_ends_the_handoff(acme):
    assert acme.sign_in().get("/log-in/").status_code == 200
    assert not HandoffSession.objects.live().exists()


def test_a_sync_hook_that_is_a_generator_lets_nobody_in(acme, browser, configure, caplog):
    configure(SYNC_USER=f"{__name__}.sync_by_generator")
    assert (browser.redeem(acme.code()).status_code, browser.info()) == (503, None)
    assert "SYNC_USER must be a plain function" in caplog.text


def test_a_session_that_no_authentication_class_accepted_has_no_handoff_in_the_api(acme):
    assert acme.sign_in().form("/tokens-only/").status_code == 401
    assert acme.bearer("/tokens-only/", acme.token()).status_code == 200


def test_a_views_own_denial_has_no_challenge_from_an_earlier_class_that_was_overruled(acme):
    response = acme.bearer("/denies/", acme.token())
    assert (response.status_code, response.json()) == (403, {"detail": "Pay first."})


def test_a_visitor_with_a_name_is_not_recorded_as_an_operator(acme, browser):
    AuditEvent.objects.all().delete()
    browser.get("/disable/")
    assert AuditEvent.objects.get(event="trust_changed").actor == ""


def test_a_request_that_never_got_a_session_keeps_its_response(rf):
    response = HttpResponse()
    assert SessionMiddleware(HttpResponse).process_response(rf.get("/", **FRAME), response) is response


def test_an_earlier_middlewares_answer_in_a_tab_reads_no_session(acme, settings, django_assert_num_queries):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], f"{__name__}.answers_early", settings.MIDDLEWARE[-1]]
    browser = acme.sign_in()
    with django_assert_num_queries(0):
        response = browser.get("/early/")
    assert (response.text, response.get("Vary")) == ("early", None)


def test_the_sites_template_is_in_its_default_language_although_we_lack_that(browser, settings, tmp_path):
    (tmp_path / "handoff_rp").mkdir()
    (tmp_path / "handoff_rp/error.html").write_text('{% extends "handoff_rp/base.html" %}')
    settings.TEMPLATES, settings.LANGUAGE_CODE = [settings.TEMPLATES[0] | {"DIRS": [tmp_path]}], "sv"
    assert '<html lang="sv"' in browser.get("/session/error").text
