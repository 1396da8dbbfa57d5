import secrets
from collections.abc import Callable
from datetime import timedelta

from django.http import HttpRequest, HttpResponse, HttpResponseRedirect

from example_project.local import PORTAL_URL

View = Callable[[HttpRequest], HttpResponse]

BROWSER_COOKIE = "portal_browser"


def one_host(get_response: View) -> View:
    """The portal also answers at ``localhost``, but Reports knows it only as ``PORTAL_URL``."""

    def middleware(request: HttpRequest) -> HttpResponse:
        if request.method == "GET" and request.get_host().partition(":")[0] == "localhost":
            return HttpResponseRedirect(PORTAL_URL + request.get_full_path())
        return get_response(request)

    return middleware


def name_the_browser(get_response: View) -> View:
    """Give each browser a random name that outlasts its logins, under which its unfinished sign-outs are kept."""

    def middleware(request: HttpRequest) -> HttpResponse:
        if BROWSER_COOKIE in request.COOKIES:
            return get_response(request)
        name = secrets.token_urlsafe()
        request.COOKIES[BROWSER_COOKIE] = name
        response = get_response(request)
        response.set_cookie(BROWSER_COOKIE, name, max_age=timedelta(days=365), httponly=True, samesite="Lax")
        return response

    return middleware
