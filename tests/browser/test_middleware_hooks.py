"""HandoffMiddleware's hooks around a view, under ASGI and under WSGI."""

from asgiref.sync import async_to_sync
from django.contrib.auth.models import User
from django.http import HttpResponse
from django.test import AsyncClient

from handoff_rp.middleware import HandoffMiddleware
from tests.support.apps import local_browser


class CountsUsers(HandoffMiddleware):
    def process_template_response(self, request, response):
        response["X-Users"] = User.objects.count()
        return response


def test_under_asgi_a_subclasss_template_hook_may_query(site, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE[:-1], f"{__name__}.CountsUsers"]
    response = async_to_sync(AsyncClient().get)("/login/", secure=True)
    assert (response.status_code, response["X-Users"]) == (200, "0")


def test_under_wsgi_the_template_hook_needs_no_event_loop(rf):
    response = HttpResponse()
    assert HandoffMiddleware(lambda request: response).process_template_response(rf.get("/"), response) is response


def test_under_asgi_a_routes_early_answer_may_query(site):
    client = AsyncClient()
    client.cookies = local_browser("quill").cookies
    response = async_to_sync(client.get)("/session/logout", secure=True)
    assert (response.status_code, "quill" in response.text) == (405, True)
