"""The suite's site with pages for a person to look at, and middleware that real sites have."""

import os
import re

from django.http import HttpResponse
from django.template import engines
from django.urls import path, re_path
from django.views.decorators.clickjacking import xframe_options_deny, xframe_options_sameorigin

from handoff_rp.decorators import handoff_required
from tests.site import urls

SITE_POLICY = "default-src 'self'; frame-ancestors 'none'; object-src 'none'"
PAGE = """<!DOCTYPE html><title>Reports</title>
<h1 id="who">{{ request.handoff.sub }} in {{ request.handoff.tenant_id }}</h1>
<p id="path">{{ request.get_full_path }}</p>
<p id="perms">{{ perms_held|join:" " }}</p>
<p id="note">{{ request.session.note }}</p>
<p id="inline">not run</p><script>document.getElementById("inline").textContent = "run"</script>
<a href="/app/next/">Next page</a>
<form method="post">{% csrf_token %}<input name="note" aria-label="Note"><button>Save</button></form>
<form method="post" action="{% url 'handoff_rp:logout' %}">{% csrf_token %}<button>Sign out</button></form>
"""


@handoff_required
def app(request):
    if request.method == "POST":
        request.session["note"] = request.POST["note"]
    context = {"perms_held": sorted(request.handoff.perms)}
    return HttpResponse(engines["django"].from_string(PAGE).render(context, request))


def site_policy(get_response):
    """Like django-csp and Django 6's own middleware, it leaves a response alone that has a policy."""

    def middleware(request):
        response = get_response(request)
        if "Content-Security-Policy" not in response:
            response["Content-Security-Policy"] = SITE_POLICY
        return response

    return middleware


def name_worker(get_response):
    def middleware(request):
        response = get_response(request)
        response["X-Worker"] = os.getpid()
        return response

    return middleware


def defer_scripts(get_response):
    """As Cloudflare's Rocket Loader, it disables each script that has not opted out, to run it later by its own."""

    def middleware(request):
        response = get_response(request)
        if response.get("Content-Type", "").startswith("text/html"):
            deferred = b'<script type="text/deferred"'
            response.content = re.sub(rb'<script(?! data-cfasync="false")', deferred, response.content)
        return response

    return middleware


def with_editor(request):
    return HttpResponse('<iframe id="editor" src="/editor/"></iframe><iframe src="/never-framed/"></iframe>')


urlpatterns = [
    *urls.urlpatterns,
    path("never-framed/", xframe_options_deny(app)),
    path("with-editor/", with_editor),
    path("editor/", xframe_options_sameorigin(lambda request: HttpResponse("An editor"))),
    re_path("^app/", app),
]
