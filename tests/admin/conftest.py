import pytest
import requests

from handoff_rp.models import Provider
from tests.support.admin_pages import Operator
from tests.support.partner import Partner
from tests.support.servers import Stub, tls


@pytest.fixture(autouse=True)
def reachable(monkeypatch):
    """The servers that a test has started. Any other fetch fails the test before it leaves."""
    servers, send = [], requests.Session.send

    def guarded(session, request, **options):
        assert request.url.startswith(tuple(servers)), f"unexpected fetch of {request.url}"
        return send(session, request, **options)

    monkeypatch.setattr(requests.Session, "send", guarded)
    return servers


@pytest.fixture
def root(site):
    return Operator()


@pytest.fixture
def provider(acme):
    return Provider.objects.get(slug="acme")


@pytest.fixture
def idp(monkeypatch, reachable):
    """An IdP with discovery, which publishes acme's key."""
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", tls().ca)
    with Stub() as stub:
        reachable.append(stub.url + "/")
        stub.metadata = {"issuer": stub.url + "/", "jwks_uri": stub.url + "/keys"}
        stub.routes["/.well-known/openid-configuration"] = stub.metadata
        stub.routes["/keys"] = {"keys": [Partner().idp_key.jwk()]}
        yield stub
