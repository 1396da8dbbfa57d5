"""The site's own DRF views: their challenges, their page cache and their OpenAPI document."""

import importlib

from django.db import OperationalError, connection
from django.urls import path
from django.utils.decorators import method_decorator
from django.views.decorators.cache import cache_page
from drf_spectacular.generators import SchemaGenerator
from drf_spectacular.openapi import AutoSchema
from rest_framework.response import Response
from rest_framework.views import APIView

from handoff_rp.authentication import AccessTokenAuthentication
from tests.site import api
from tests.support.clients import Https


def test_an_outage_does_not_ask_the_caller_for_another_token(acme):
    def fail(*arguments):
        raise OperationalError

    headers = {"Authorization": f"Bearer {acme.token()}"}
    with connection.execute_wrapper(fail):
        response = Https().get("/api/me", headers=headers)
    assert (response.status_code, response.get("WWW-Authenticate")) == (503, None)


def test_a_challenge_does_not_name_a_host_that_the_site_does_not_allow(site, settings, rf):
    settings.ALLOWED_HOSTS = ["rp.example"]
    response = api.Me.as_view()(rf.get("/api/me", secure=True, HTTP_HOST="forged.example"))
    assert (response.status_code, "forged" in response["WWW-Authenticate"]) == (401, False)


def test_a_public_view_is_cached_for_a_request_with_no_session(rf):
    served = []

    class Prices(APIView):
        authentication_classes = [AccessTokenAuthentication]

        @method_decorator(cache_page(60))
        def get(self, request):
            served.append(request)
            return Response("public")

    for _ in range(2):
        Prices.as_view()(rf.get("/prices")).render()
    assert len(served) == 1


def test_drf_spectacular_gives_each_of_our_authentication_classes_a_bearer_scheme():
    class Subclass(AccessTokenAuthentication):
        pass

    class Rows(api.Rows):
        authentication_classes = [AccessTokenAuthentication, Subclass]
        schema = AutoSchema()

    importlib.import_module("handoff_rp.internal.http.spectacular")
    document = SchemaGenerator(patterns=[path("rows", Rows.as_view())]).get_schema(public=True)
    schemes = {name: each["scheme"] for name, each in document["components"]["securitySchemes"].items()}
    assert schemes == {"AccessTokenAuthentication": "bearer", "Subclass": "bearer"}
