"""The pages of ``tests.site.ordinary``. None knows of handoffs."""

from itertools import count

from django.apps import apps
from django.contrib import admin, messages
from django.contrib.auth.decorators import login_required
from django.contrib.auth.views import LoginView, LogoutView
from django.http import HttpResponse, StreamingHttpResponse
from django.template import engines
from django.template.response import TemplateResponse
from django.urls import include, path
from django.views.decorators.cache import cache_page
from django.views.decorators.clickjacking import xframe_options_sameorigin
from django.views.decorators.csrf import csrf_exempt
from rest_framework.decorators import api_view
from rest_framework.response import Response

_numbers = count()


def plain(request):
    return HttpResponse("plain")


def user(request):
    return HttpResponse(f"{request.user} {request.user.has_perm('auth.view_user')} {type(request.user._wrapped)}")


def template(request):
    return TemplateResponse(request, engines["django"].from_string("{{ user }} {{ perms.auth|yesno }}"))


def cookie(request):
    response = HttpResponse()
    response.set_cookie("theirs", "1", max_age=5, samesite="Strict")
    return response


def count_visits(request):
    request.session["visits"] = request.session.get("visits", 0) + 1
    return HttpResponse(request.session["visits"])


def tell(request):
    messages.info(request, "Hello")
    return HttpResponse()


def echo(request):
    return HttpResponse(f"{request.get_full_path()} {dict(request.GET)} {request.META['CONTENT_TYPE']}")


async def async_plain(request):
    return HttpResponse("plain")


async def async_user(request):
    return HttpResponse(str(await request.auser()))


async def async_session(request):
    return HttpResponse(await request.session.aget("visits", 0))


urlpatterns = [
    path("admin/", admin.site.urls),
    path("login/", LoginView.as_view(template_name="admin/login.html")),
    path("logout/", LogoutView.as_view(next_page="/plain/")),
    path("plain/", plain),
    path("broken/", lambda request: 1 / 0),
    path("user/", user),
    path("private/", login_required(plain)),
    path("template/", template),
    path("cached/", cache_page(60)(lambda request: HttpResponse(next(_numbers)))),
    path("cookie/", cookie),
    path("streamed/", lambda request: StreamingHttpResponse(str(request.user) for _ in range(2))),
    path("editor/", xframe_options_sameorigin(plain)),
    path("count/", count_visits),
    path("tell/", tell),
    path("told/", lambda request: HttpResponse(list(map(str, messages.get_messages(request))))),
    path("echo/", csrf_exempt(echo)),
    path("shop/session/handoff/", echo),
    path("async/", async_plain),
    path("async-user/", async_user),
    path("async-session/", async_session),
    path("api/", api_view()(lambda request: Response(str(request.user)))),
]
if apps.is_installed("handoff_rp"):
    urlpatterns.insert(0, path("", include("handoff_rp.urls")))
