import pytest

from tests.support.clients import Backend
from tests.support.servers import Stub, tls


@pytest.fixture
def publish(site, monkeypatch):
    """Gives a partner whose IdP serves these keys."""
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", tls().ca)
    with Stub() as stub:

        def serve(*jwks):
            stub.routes["/keys"] = {"keys": jwks}
            return Backend().register(jwks=None, jwks_uri=stub.url + "/keys")

        serve.stub = stub
        yield serve
