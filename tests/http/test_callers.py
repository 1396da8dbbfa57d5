"""What a caller's transport, address and host decide."""

from django.test import Client

from handoff_rp.internal.text import is_loopback
from tests.support.answers import told_nothing
from tests.support.partner import RP
from tests.support.senders import PROXY, Certificate, by_certificate


def test_https_on_loopback_gets_a_secure_cookie_even_in_development(acme, settings, configure):
    code = acme.code()
    settings.DEBUG = True
    configure(ALLOW_INSECURE_LOOPBACK=True)
    browser = Client(HTTP_HOST="localhost", HTTP_ORIGIN=RP)
    response = browser.post("/session/redeem", {"code": code}, "application/json", secure=True)
    assert response.cookies["sessionid"]["secure"]


def test_a_url_with_no_host_is_not_on_loopback():
    assert [is_loopback(host) for host in (None, "", "localhost")] == [False, False, True]


def test_a_certificate_header_counts_only_behind_a_proxy(acme, configure):
    configure(**PROXY)
    certificate = Certificate(signer=None)
    keys = {"keys": [certificate.key.jwk(x5c=[certificate.base64])]}
    acme.register(client={"token_endpoint_auth_method": "self_signed_tls_client_auth", "jwks": keys})
    assert by_certificate(acme, certificate.headers).status_code == 200
    configure(TRUSTED_PROXIES=0)
    told_nothing(by_certificate(acme, certificate.headers), "invalid_client", 401)
