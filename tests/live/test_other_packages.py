"""drf-spectacular, Wagtail and mypy, each on a small site of its own."""

import json
import os
import subprocess
import sys

import pytest

from tests.support.forks import django_admin
from tests.support.servers import ROOT

ENV = os.environ | {"DJANGO_SETTINGS_MODULE": "settings", "PYTHONPATH": str(ROOT), "TEST_DATABASE": "sqlite"}
SPECTACULAR = """
INSTALLED_APPS += ["drf_spectacular"]
REST_FRAMEWORK = {"DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema"}
"""
API = """
from django.urls import include, path
from handoff_rp.authentication import AccessTokenAuthentication
from handoff_rp.permissions import HasHandoff, HasPerms, HasScopes, NotDelegated, StepUp
from tests.site.api import Rows

class Stricter(AccessTokenAuthentication):
    pass

urlpatterns = [
    path("", include("handoff_rp.urls")),
    path("rows", Rows.as_view(permission_classes=[HasHandoff, HasPerms | HasScopes, NotDelegated, StepUp])),
    path("strict", Rows.as_view(permission_classes=[HasPerms], authentication_classes=[Stricter])),
]
"""
OWN_EXTENSION = """
from drf_spectacular.extensions import OpenApiAuthenticationExtension

class Own(OpenApiAuthenticationExtension):
    target_class, name = AccessTokenAuthentication, "own"

    def get_security_definition(self, auto_schema):
        return {"type": "http", "scheme": "bearer"}
"""
TYPED_VIEWS = """
from django.contrib.auth.models import Group
from django.db.models import QuerySet
from django.http import HttpResponse
from django.urls import include, path
from django.views import View
from django.views.generic import ListView

from handoff_rp.context import HandoffRequest
from handoff_rp.decorators import handoff_required
from handoff_rp.mixins import HandoffRequiredMixin

@handoff_required("reports:read")
def reports(request: HandoffRequest) -> HttpResponse:
    return HttpResponse(request.handoff.tenant_id)

@handoff_required
async def later(request: HandoffRequest, pk: int) -> HttpResponse:
    return HttpResponse(request.handoff.tenant_id)

class Page(HandoffRequiredMixin, View):
    required_perms = "reports:read"

    async def get(self, request: HandoffRequest) -> HttpResponse:
        return HttpResponse(request.handoff.tenant_id)

class Rows(HandoffRequiredMixin, ListView[Group]):
    request: HandoffRequest
    required_perms = ["reports:read"]

    def get_queryset(self) -> QuerySet[Group]:
        return Group.objects.filter(name__in=self.request.handoff.perms)

urlpatterns = [
    path("", include("handoff_rp.urls")),
    path("reports/", reports),
    path("later/<int:pk>/", later),
    path("page/", Page.as_view()),
    path("rows/", Rows.as_view()),
]

# Strict mode reports an ignore that is not needed, so these show that the types are not Any.
def mistakes(request: HandoffRequest) -> None:
    request.handoff.tenant  # type: ignore[attr-defined]
    reports("request")  # type: ignore[arg-type]
"""


@pytest.fixture
def manage(tmp_path):
    def run(*arguments, settings="", urls):
        (tmp_path / "settings.py").write_text(f"from tests.settings import *\nROOT_URLCONF = 'urls'\n{settings}")
        (tmp_path / "urls.py").write_text(urls)
        done = django_admin(arguments, env=ENV, cwd=tmp_path)
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    return run


@pytest.mark.parametrize(("more", "name"), [("", "AccessTokenAuthentication"), (OWN_EXTENSION, "own")], ids=["", "own"])
def test_spectacular_shows_our_scheme_with_no_warning(manage, more, name):
    options = ["--fail-on-warn", "--validate", "--format=openapi-json"]
    schema = json.loads(manage("spectacular", *options, settings=SPECTACULAR, urls=API + more).stdout)
    assert {path: item["get"]["security"] for path, item in schema["paths"].items()} == {
        "/rows": [{name: []}, {"cookieAuth": []}],
        "/strict": [{"Stricter": []}],
    }
    assert schema["components"]["securitySchemes"][name]["scheme"] == "bearer"


def test_a_site_without_these_packages_imports_none_of_them(manage):
    program = "import sys, urls; print(*sys.modules)"
    loaded = set(manage("shell", "--no-imports", "-c", program, urls=API).stdout.split())
    assert loaded & {"drf_spectacular", "ninja", "wagtail", "handoff_rp"} == {"handoff_rp"}


@pytest.mark.parametrize(
    ("order", "append_slash", "expected"),
    [
        ("ours, wagtail", False, []),
        ("wagtail, ours", True, ["(handoff_rp.W022) Our routes, when called with a final slash, are shadowed"]),
        ("wagtail, ours", False, ["(handoff_rp.W022) Our routes are shadowed"]),
    ],
)
def test_wagtails_catch_all_is_found_if_it_comes_first(manage, order, append_slash, expected):
    settings = f"INSTALLED_APPS += ['wagtail', 'wagtail.search']\nWAGTAIL_APPEND_SLASH = {append_slash}"
    urls = f"""
from django.urls import include, path
ours, wagtail = path("", include("handoff_rp.urls")), path("", include("wagtail.urls"))
urlpatterns = [{order}]
"""
    printed = manage("check", "--tag=handoff_rp", settings=settings, urls=urls).stderr
    assert [line.split(": ")[1] for line in printed.splitlines() if line.startswith("?")] == expected


@pytest.mark.slow
def test_a_sites_strict_mypy_accepts_its_views(tmp_path, pytestconfig):
    """mypy takes a package on PYTHONPATH as installed, and reads its types only if it has py.typed."""
    apps = ["django.contrib.auth", "django.contrib.contenttypes", "handoff_rp"]
    files = {
        "settings.py": f"INSTALLED_APPS = {apps}\nHANDOFF_RP = {{'ISSUER': 'https://rp.example'}}",
        "urls.py": TYPED_VIEWS,
        "mypy.ini": "[mypy]\nplugins = mypy_django_plugin.main\n"
        "[mypy.plugins.django-stubs]\ndjango_settings_module = settings",
    }
    for name, source in files.items():
        (tmp_path / name).write_text(source)
    cache = pytestconfig.cache.mkdir("sites-mypy")  # reading Django's stubs takes most of the time
    command = [sys.executable, "-m", "mypy", "--strict", f"--cache-dir={cache}", "urls.py"]
    done = subprocess.run(command, cwd=tmp_path, env=ENV, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
