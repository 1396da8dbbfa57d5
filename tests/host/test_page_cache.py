import pytest
from django.http import HttpResponse
from django.middleware.cache import FetchFromCacheMiddleware, UpdateCacheMiddleware
from django.test import RequestFactory
from django.views.decorators.cache import cache_page

from handoff_rp.internal.host import page_cache


@pytest.mark.parametrize(("is_private", "calls"), [(True, 2), (False, 1)])
def test_a_veto_from_before_the_cache_was_asked_holds(is_private, calls):
    seen = []
    view = cache_page(60)(lambda request: seen.append(request) or HttpResponse())
    for _ in range(2):
        request = RequestFactory().get("/")
        page_cache.veto(request, lambda: is_private)
        view(request)
    assert len(seen) == calls


def test_a_page_from_the_cache_is_not_stored_again_for_longer(settings, clock):
    settings.CACHE_MIDDLEWARE_SECONDS = 60
    seen = []
    site = UpdateCacheMiddleware(FetchFromCacheMiddleware(lambda request: seen.append(request) or HttpResponse()))
    counts = []
    for _ in range(3):
        request = RequestFactory().get("/")
        page_cache.veto(request, lambda: False)
        site(request)
        counts.append(len(seen))
        clock.shift(40)
    assert counts == [1, 1, 2]
