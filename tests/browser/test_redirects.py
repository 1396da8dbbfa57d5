"""Only a redirect to LOGIN_URL shows that a view has turned its visitor away."""

from copy import deepcopy

import pytest
from django.http import HttpResponse
from django.urls import path
from django.views.decorators.csrf import csrf_exempt

from handoff_rp.internal.browser import replaced_keys
from tests.site import urls
from tests.support.clients import Browser
from tests.support.frames import FRAME, PORTAL, embed, run_out

OTHER_TARGETS = ["/thanks/", "https://shop.example/login/", "https://[/login/"]


@csrf_exempt
def order(request):
    request.session.get("basket")
    if "to" in request.GET:
        return HttpResponse(status=302, headers={"Location": request.GET["to"]})
    return HttpResponse("ordered")


urlpatterns = [*urls.urlpatterns, path("order/", order)]


@pytest.fixture(autouse=True)
def _mounted(acme, browser, settings, monkeypatch):
    settings.ROOT_URLCONF = __name__
    monkeypatch.setattr(replaced_keys, "_PAUSE", 0)
    monkeypatch.setattr(replaced_keys, "_REPEATED_FOR", 30)
    embed(acme.register(frame_ancestors=[PORTAL]), browser)


def test_a_post_with_the_key_just_replaced_is_repeated_only_if_it_was_turned_away(acme, browser):
    late = Browser(HTTP_SEC_FETCH_DEST="empty")
    late.cookies = deepcopy(browser.cookies)
    embed(acme, browser, "renew")
    assert late.form("/order/?to=/login/").status_code == 307
    assert late.form("/order/").text == "ordered"
    assert [late.form(f"/order/?to={target}").status_code for target in OTHER_TARGETS] == [302] * 3


def test_a_frame_whose_session_is_over_follows_every_other_redirect(browser):
    run_out(browser)
    assert browser.get("/order/?to=/login/", **FRAME).status_code == 401
    assert [
        browser.get("/order/", {"to": target}, **FRAME).get("Location") for target in OTHER_TARGETS
    ] == OTHER_TARGETS
