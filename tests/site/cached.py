"""Pages and an API behind Django's page cache. Each answer has a number that no other has."""

from itertools import count

from django.contrib.auth.decorators import login_required
from django.contrib.sessions.backends.db import SessionStore
from django.http import HttpResponse
from django.template import engines
from django.template.response import SimpleTemplateResponse
from django.urls import path
from django.utils.decorators import method_decorator
from django.views.decorators.cache import cache_control, cache_page
from rest_framework.authentication import SessionAuthentication
from rest_framework.permissions import IsAuthenticated
from rest_framework.response import Response
from rest_framework.views import APIView

from handoff_rp.decorators import handoff_required
from handoff_rp.permissions import HasHandoff
from tests.site import api, urls

_numbers = count()
cached = cache_page(600)


def answer(seen=""):
    return HttpResponse(f"{seen} {next(_numbers)}")


def handoff(request):
    return answer(request.handoff.tenant_id)


async def async_handoff(request):
    return answer(request.handoff.tenant_id)


def lazily(request):
    template = engines["django"].from_string("{{ request.handoff.tenant_id }} {{ number }}")
    return SimpleTemplateResponse(template, {"request": request, "number": next(_numbers)})


class Api(APIView):
    authentication_classes = api.BOTH
    permission_classes = [HasHandoff]

    def get(self, request):
        return Response([request.handoff.tenant_id, next(_numbers)])


@method_decorator(cached, "get")
class CachedMethod(Api):
    pass


@method_decorator(cached, "get")
class PlainAnswer(Api):
    def get(self, request):
        return handoff(request)


VIEWS = {
    "handoff": handoff,
    "async": async_handoff,
    "user": lambda request: answer(request.user.pk),
    "session": lambda request: answer(request.session.get("note")),
    "template": lazily,
    "guarded": handoff_required(handoff),
    "public": cache_control(public=True, max_age=600)(handoff),
    "api": Api.as_view(),
    "nothing": lambda request: answer(),
    "other-session": lambda request: answer(SessionStore(request.headers["X-Session"]).get("note")),
}
INSIDE = {
    "guard": handoff_required(cached(handoff)),
    "login": login_required(cached(handoff)),
    "api": CachedMethod.as_view(),
    "api-plain": PlainAnswer.as_view(),
    "api-plain-by-session": PlainAnswer.as_view(authentication_classes=[SessionAuthentication]),
    "api-plain-any-user": PlainAnswer.as_view(permission_classes=[IsAuthenticated]),
    "api-of-drf-alone": CachedMethod.as_view(
        authentication_classes=[SessionAuthentication], permission_classes=[IsAuthenticated]
    ),
}
urlpatterns = [
    *(path(f"site-wide/{name}", view) for name, view in VIEWS.items()),
    *(path(f"cache-page/{name}", cached(view)) for name, view in VIEWS.items() if name != "async"),
    *(path(f"inside/{name}", view) for name, view in INSIDE.items()),
    *urls.urlpatterns,
]
