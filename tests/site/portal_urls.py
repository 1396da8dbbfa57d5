"""The site that the manual's portal shows. Its pages load frame.js as docs/embedding.md says."""

from django.http import HttpResponse
from django.template import engines
from django.urls import path, re_path

from handoff_rp.decorators import handoff_required
from tests.site import embed_urls, urls
from tests.support.manual import blocks

PAGE = """<!DOCTYPE html><title>Reports</title>
<h1 id="who">{{ request.handoff.sub }} in {{ request.handoff.tenant_id }}</h1>
<p id="path">{{ request.get_full_path }}</p>
<a href="/reports/7/">Report 7</a> <a href="/reports/8/?year=2026">Report 8</a> <a href="/old/">Old address</a>
"""
[FRAME_JS] = blocks("embedding", "html")


@handoff_required
def page(request):
    return HttpResponse(engines["django"].from_string(PAGE + FRAME_JS).render({}, request))


urlpatterns = [
    re_path("^(?:reports/|invoices/|$)", page),
    path("old/", lambda request: HttpResponse(status=302, headers={"Location": "/reports/9/"})),
    path("static/handoff_rp/frame.js", embed_urls.frame_js),
    *urls.urlpatterns,
]
