"""The site for browsers, with pages that load frame.js or use Django's other cookies, and a host for each tenant."""

from importlib.resources import files

from django.conf import settings
from django.contrib import messages
from django.http import HttpResponse
from django.shortcuts import redirect
from django.template import engines
from django.urls import include, path

from handoff_rp.decorators import handoff_required
from tests.site import browser_urls


def origin_of(handoff):
    issuer = settings.HANDOFF_RP["ISSUER"]
    return issuer.replace("localhost", "127.0.0.1") if handoff.tenant_id.endswith("-labs") else issuer


@handoff_required
def sized(request, height):
    return HttpResponse(f'<!DOCTYPE html><script src="/frame.js"></script><div style="height: {height}">Sized</div>')


def frame_js(request):
    script = files("handoff_rp") / "static" / "handoff_rp" / "frame.js"
    return HttpResponse(script.read_bytes(), content_type="text/javascript")


TOOLS = """<!DOCTYPE html><title>Tools</title>
<h1 id="who">{{ request.handoff.sub }} in {{ request.handoff.tenant_id }}</h1>
<p id="language">{{ request.LANGUAGE_CODE }}</p>
<p id="messages">{{ messages|join:" " }}</p>
<form method="post" action="/i18n/setlang/?next=/tools/">{% csrf_token %}
<button name="language" value="fr">French</button></form>
<form method="post" action="/tell/">{% csrf_token %}<button>Tell me</button></form>
<button onclick="document.body.requestFullscreen()">Full screen</button>
"""
STRETCHED = """<!DOCTYPE html><style>html, body, #root {height: 100%; margin: 0}</style>
<div id="root"><div id="content" style="height: 700px">Stretched</div></div>"""
ON_TIME = '<script src="/frame.js" data-full-path></script>'
LATE = """<script>onload = () => setTimeout(() => {
    document.head.append(Object.assign(document.createElement("script"), {src: "/frame.js"}));
}, 300)</script>"""


@handoff_required
def tools(request):
    return HttpResponse(engines["django"].from_string(TOOLS).render({}, request))


def tell(request):
    messages.info(request, "Told")
    return redirect("/tools/")


@handoff_required
def stretched(request):
    return HttpResponse(STRETCHED + (LATE if "late" in request.GET else ON_TIME))


@handoff_required
def download(request):
    return HttpResponse("a,b", headers={"Content-Disposition": 'attachment; filename="report.csv"'})


urlpatterns = [
    *browser_urls.urlpatterns,
    path("sized/<slug:height>/", sized),
    path("frame.js", frame_js),
    path("i18n/", include("django.conf.urls.i18n")),
    path("tools/", tools),
    path("tell/", tell),
    path("stretched/", stretched),
    path("download/", download),
    path("", lambda request: HttpResponse("<!DOCTYPE html><title>Home</title><h1>Home</h1>")),
]
