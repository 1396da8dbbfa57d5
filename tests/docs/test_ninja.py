"""The manual's recipe for django-ninja, as it is written."""

from types import ModuleType

import pytest
from django.contrib.auth.models import User
from django.urls import include, path
from ninja import Body, File, UploadedFile

from tests.support.clients import Browser
from tests.support.manual import blocks
from tests.support.partner import RP
from tests.support.senders import Dpop

WRITER = {"perms": ["records:write"]}


@pytest.fixture(scope="module")
def urls():
    recipe = ModuleType("recipe")
    exec(*blocks("other-packages", "python"), vars(recipe))
    api, writers = recipe.api, recipe.HandoffAuth("records:write")

    @api.post("/records", auth=writers)
    def write(request, title: Body[str]):
        return title

    @api.post("/files", auth=writers)
    def upload(request, file: File[UploadedFile]):
        return file.read().decode()

    @api.get("/me")
    async def me(request):
        return request.auth.sub

    recipe.urlpatterns = [path("", include("handoff_rp.urls")), path("api/", api.urls)]
    return recipe


@pytest.fixture(autouse=True)
def _routed(settings, urls):
    settings.ROOT_URLCONF = urls


def bearing(token):
    return Browser(headers={"Authorization": f"Bearer {token}"})


def write(client, **headers):
    return client.post("/api/records", '"Plans"', content_type="application/json", headers=headers)


def test_ninja_takes_a_token_or_a_session(acme):
    for client in (bearing(acme.token()), acme.sign_in()):
        assert client.get("/api/reports", headers={"Accept": "text/csv"}).json() == {"tenant": "acme"}
        assert client.get("/api/me").json() == "acme:alice"


@pytest.mark.parametrize("url", ["/api/reports", "/api/me"])
def test_no_credential_or_a_bad_one_is_challenged(acme, browser, url):
    revoked = acme.token()
    assert acme.http.form("/oauth2/revoke", acme.credentials() | {"token": revoked}).status_code == 200
    anonymous = browser.get(url)
    assert (anonymous.status_code, anonymous["WWW-Authenticate"].split()[0]) == (401, "Bearer")
    for token in ("junk", revoked):
        response = acme.sign_in().get(url, headers={"Authorization": f"Bearer {token}"})
        assert response.status_code == 401
        assert 'error="invalid_token"' in response["WWW-Authenticate"]


def test_a_missing_permission_is_a_403(acme, browser):
    response = write(bearing(acme.token()))
    assert response.status_code == 403
    assert 'error="insufficient_scope", scope="records:write"' in response["WWW-Authenticate"]
    assert acme.sign_in(WRITER).get("/api/reports").status_code == 403
    browser.force_login(User.objects.create_superuser("root"))
    assert browser.get("/api/me").status_code == 403


def test_only_a_session_needs_a_csrf_token_and_the_body_reaches_the_operation(acme, tmp_path):
    assert write(bearing(acme.token(WRITER))).json() == "Plans"
    session = acme.sign_in(WRITER)
    assert write(session, Origin=RP).status_code == 403
    headers = {"Origin": RP, "X-CSRFToken": session.cookies["csrftoken"].value}
    assert write(session, **headers).json() == "Plans"
    (tmp_path / "file").write_text("contents")
    with (tmp_path / "file").open() as file:
        assert session.post("/api/files", {"file": file}, headers=headers).json() == "contents"


def test_a_bound_token_needs_its_proof(acme):
    key = Dpop()
    token = acme.token(headers=key.headers())
    assert key.call("GET", "/api/reports", token).json() == {"tenant": "acme"}
    assert bearing(token).get("/api/reports").status_code == 401


def test_ninjas_schema_shows_the_scheme(browser):
    schemes = browser.get("/api/openapi.json").json()["components"]["securitySchemes"]
    assert schemes == {"HandoffAuth": {"type": "http", "scheme": "bearer"}}
