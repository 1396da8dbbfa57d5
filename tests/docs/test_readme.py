import json
import re

import pytest
from django.conf import global_settings
from django.urls import include, path

from handoff_rp.internal.trust import fetch
from tests.support.clients import Backend, import_file
from tests.support.manual import run
from tests.support.servers import ROOT

README = (ROOT / "README.md").read_text()
urlpatterns = []


def follow_the_readme(settings, debug):
    configuration, routes, view = re.findall(r"```python\n(.*?)```", README, re.S)
    names = globals() | {"DEBUG": debug, "INSTALLED_APPS": [], "MIDDLEWARE": settings.MIDDLEWARE[:-1]}
    names |= {"path": path, "include": include}
    exec(configuration + routes + view, names)
    urlpatterns[:] = [*names["urlpatterns"], path("reports/", names["reports"])]
    settings.ROOT_URLCONF = __name__
    for name in ("DEBUG", "MIDDLEWARE", "AUTHENTICATION_BACKENDS", "HANDOFF_RP"):
        setattr(settings, name, names[name])


def test_the_readme_signs_in_with_no_partner(site, settings, client):
    follow_the_readme(settings, debug=True)
    printed = run(re.search(r"^python manage.py handoff_try .*", README, re.M)[0])
    code = re.search(r"^http://localhost:8000/session/handoff\?code=(.*)", printed)[1]
    local = {"Host": "localhost:8000", "Origin": "http://localhost:8000"}
    landing = client.post("/session/redeem", {"code": code}, "application/json", headers=local).json()["redirect"]
    assert client.get(landing, headers=local).text == "acme"


def test_the_readme_gives_a_working_handoff(site, settings, monkeypatch):
    follow_the_readme(settings, debug=False)
    import_file(re.search(r"```json\n(.*?)```", README, re.S)[1].encode())
    partner = Backend()
    served = {"https://idp.acme.example/keys": partner.idp_key, "https://portal.acme.example/keys": partner.client_key}
    monkeypatch.setattr(fetch, "_download", lambda _, url, until: json.dumps({"keys": [served[url].jwk()]}).encode())
    assert partner.sign_in({"tenant_id": "t-1042"}).get("/reports/").text == "acme"


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
@pytest.mark.parametrize("kind", [list, tuple])
@pytest.mark.parametrize("own_backends", [None, ["site.Backend"]])
def test_the_settings_keep_what_the_site_has(page, kind, own_backends):
    configuration = re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)[1]
    names = {"DEBUG": False, "INSTALLED_APPS": kind(["an_app"]), "MIDDLEWARE": kind(["a.Middleware"])}
    if own_backends:
        names["AUTHENTICATION_BACKENDS"] = kind(own_backends)
    exec(configuration, names)
    assert names["INSTALLED_APPS"] == ["an_app", "handoff_rp"]
    assert names["MIDDLEWARE"] == ["a.Middleware", "handoff_rp.middleware.HandoffMiddleware"]
    expected = own_backends or global_settings.AUTHENTICATION_BACKENDS
    assert names["AUTHENTICATION_BACKENDS"] == [*expected, "handoff_rp.backends.HandoffBackend"]
