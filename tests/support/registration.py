"""Dynamic client registration, on Django's test client."""

from tests.support.apps import CALLBACK, App
from tests.support.clients import Https
from tests.support.partner import present

REGISTRY = "https://registry.example"


def register(**members):
    usual = {"redirect_uris": [CALLBACK], "jwks": {"keys": [App().client_key.jwk()]}}
    return Https().post("/oauth2/register", present(usual | members), content_type="application/json")


def as_app(response):
    assert response.status_code == 201, response.content
    app = App()
    app.client_id = response.json()["client_id"]
    return app
