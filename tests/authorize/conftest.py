import socket

import pytest

from handoff_rp.contrib.authorize.models import StatementIssuer
from handoff_rp.internal.trust import fetch
from tests.support.apps import CALLBACK, App, local_browser
from tests.support.partner import key
from tests.support.registration import REGISTRY
from tests.support.servers import Stub, tls


@pytest.fixture
def app(site):
    return App().register()


@pytest.fixture
def user(site):
    return local_browser()


@pytest.fixture
def statement(site):
    StatementIssuer.objects.create(name="The Registry", issuer=REGISTRY, jwks={"keys": [key("registry").jwk()]})
    usual = {"iss": REGISTRY, "redirect_uris": [CALLBACK], "client_name": "Vouched"}
    return lambda signer="registry", **claims: key(signer).sign(usual | claims, kid="registry")


@pytest.fixture
def key_server(monkeypatch):
    """A loopback server whose first address the test counts as public, and a resolver that knows only its name."""
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", tls().ca)
    monkeypatch.setattr(fetch, "is_public", lambda host: host == "127.0.0.2")
    resolve, answers = socket.getaddrinfo, ["127.0.0.2"]

    def resolver(host, *arguments, **options):
        return [
            found
            for each in (answers if host == "keys.localhost" else [host])
            for found in resolve(each, *arguments, **options)
        ]

    monkeypatch.setattr(socket, "getaddrinfo", resolver)
    with Stub({"/keys": {"keys": [App().client_key.jwk()]}, "/other": {}}, host="127.0.0.2") as stub:
        stub.answers, stub.named = answers, stub.url.replace("127.0.0.2", "keys.localhost")
        yield stub
