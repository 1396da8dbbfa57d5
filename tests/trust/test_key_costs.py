"""How much checking a forged signature can cost. The tests count checks, and take no times."""

import base64

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from django.core.management import CommandError

from handoff_rp.internal.jose import keys
from handoff_rp.internal.trust import fetch
from handoff_rp.models import Client, FetchedKeySet, Provider
from tests.support.answers import refused, told_nothing
from tests.support.clients import Https
from tests.support.idp_keys import restart
from tests.support.partner import key
from tests.support.senders import PROXY, Certificate, Dpop, with_exponent


def jwk_with_exponent(bits, **members):
    return keys.to_jwk(with_exponent(bits)) | members


@pytest.fixture
def checks(monkeypatch):
    """One entry for each signature that is checked."""
    made = []
    for family in (jwt.algorithms.RSAAlgorithm, jwt.algorithms.ECAlgorithm):
        verify = family.verify
        monkeypatch.setattr(family, "verify", lambda *given, verify=verify: made.append(1) or verify(*given))
    return made


def test_a_huge_exponent_is_refused_at_import_and_at_registration(acme, configure):
    jwks = {"keys": [jwk_with_exponent(3000)] * 100}
    with pytest.raises(CommandError, match="exponent has 3000 bits"):
        acme.register(jwks=jwks)
    configure(REGISTRATION="open")
    body = {"redirect_uris": ["https://app.example/back"], "jwks": jwks}
    answer = Https().post("/oauth2/register", body, content_type="application/json")
    refused(answer, "invalid_client_metadata", "exponent")


@pytest.mark.parametrize(("self_registered", "bits"), [(False, 257), (True, 34)])
def test_a_stored_key_with_too_long_an_exponent_is_never_tried(acme, checks, caplog, self_registered, bits):
    Client.objects.update(jwks={"keys": [jwk_with_exponent(bits)] * 100}, self_registered=self_registered)
    acme.client_key = key(None, "RS256")
    told_nothing(acme.exchange(), "invalid_client", 401)
    assert checks == [] and f"exponent has {bits} bits" in caplog.text


def test_a_strangers_fetched_key_has_the_same_bound_also_when_an_earlier_release_stored_it(
    publish,
    checks,
    monkeypatch,
):
    monkeypatch.setattr(fetch, "is_public", lambda host: host == "127.0.0.1")
    acme, jwk = publish(), jwk_with_exponent(34)
    publish.stub.routes["/client"], acme.client_key = {"keys": [jwk]}, key(None, "RS256")
    Client.objects.update(jwks=None, jwks_uri=publish.stub.url + "/client", self_registered=True)
    for _ in ("fetched", "stored"):
        told_nothing(acme.exchange(), "invalid_client", 401)
        assert checks == [] and FetchedKeySet.objects.update(jwks={"keys": [jwk]}) == 1
        restart()


def test_an_operators_key_with_an_unusual_exponent_works(acme):
    numbers, e = key("unusual", "RS256").private.private_numbers(), 2**127 - 1
    p, q = numbers.p, numbers.q
    d, acme.idp_key = pow(e, -1, (p - 1) * (q - 1)), type(acme.idp_key)("unusual", "RS256")
    public = rsa.RSAPublicNumbers(e, p * q)
    acme.idp_key.private = rsa.RSAPrivateNumbers(p, q, d, d % (p - 1), d % (q - 1), numbers.iqmp, public).private_key()
    assert acme.register().exchange().status_code == 200


def test_a_dpop_key_with_a_long_exponent_is_never_tried(acme):
    proof = Dpop(alg="RS256").headers(header={"jwk": jwk_with_exponent(34)})
    refused(acme.exchange(headers=proof), "invalid_dpop_proof", "exponent has 34 bits")


@pytest.mark.parametrize("kid", [None, "shared"])
@pytest.mark.parametrize(("self_registered", "alg", "tried"), [(True, "ES256", 8), (False, "ES384", 10)])
def test_a_forgery_is_tried_against_few_keys(acme, checks, caplog, kid, self_registered, alg, tried):
    Client.objects.update(jwks={"keys": [key("other", alg).jwk(kid=kid)] * 100}, self_registered=self_registered)
    acme.client_key = key(kid, alg)
    told_nothing(acme.exchange(), "invalid_client", 401)
    assert len(checks) == tried and f"only {tried} of 100 keys were tried" in caplog.text


def test_a_forgery_is_tried_once_against_fetched_keys(publish, checks):
    acme = publish(key("other", "RS256").jwk(kid=None))
    acme.exchange()
    checks.clear()
    refused(acme.exchange(), "invalid_request", "does not verify")
    assert len(checks) == 2  # the client's assertion, and the token


@pytest.mark.parametrize(
    ("self_registered", "others", "kid"), [(True, 7, None), (False, 99, None), (True, 99, "named")]
)
def test_an_honest_key_at_the_end_of_a_set_works(acme, self_registered, others, kid):
    acme.client_key = key(kid)
    jwks = {"keys": [key("other").jwk(kid=None)] * others + [acme.client_key.jwk()]}
    Client.objects.update(jwks=jwks, self_registered=self_registered)
    Provider.objects.update(jwks={"keys": [key("other", "RS256").jwk(kid=None)] * 99 + [acme.idp_key.jwk(kid=None)]})
    assert acme.exchange().status_code == 200


def der(tag, content):
    return bytes([tag, len(content)] if len(content) < 128 else [tag, 0x82, *len(content).to_bytes(2, "big")]) + content


@pytest.mark.parametrize("oid", ["2a864886f70d010301", "2a8648ce3e0201"])
def test_a_diffie_hellman_key_is_never_loaded(acme, configure, monkeypatch, oid):
    """With a prime of 10,000 bits, each of these would take most of a minute."""
    configure(**PROXY)
    loaded, load_key = [], keys.serialization.load_der_public_key

    def load(data):
        if bytes.fromhex(oid) not in data:
            return load_key(data)  # one of acme's own, from the worker's cache
        loaded.append(data)
        raise ValueError

    monkeypatch.setattr(keys.x509, "load_der_x509_certificate", load)
    monkeypatch.setattr(keys.serialization, "load_der_public_key", load)
    algorithm = der(0x30, der(6, bytes.fromhex(oid)) + der(0x30, der(2, b"\x17") + der(2, b"\2")))
    text = base64.b64encode(der(0x30, algorithm + der(3, b"\0" + der(2, b"\4")))).decode()
    for jwks in (text, f"-----BEGIN PUBLIC KEY-----{text}-----END PUBLIC KEY-----", {"keys": [{"x5c": [text]}]}):
        with pytest.raises(CommandError):
            acme.register(jwks=jwks)
    refused(acme.exchange(headers=Dpop().headers(header={"jwk": {"x5c": [text]}})), "invalid_dpop_proof")
    acme.register(client={"tls_client_certificate_bound_access_tokens": True})
    refused(acme.exchange(headers={"X-Client-Cert": text}))
    assert loaded == []


def test_pasted_certificates_are_counted_before_they_are_read(acme, monkeypatch):
    monkeypatch.delattr(keys.x509, "load_der_x509_certificate")
    with pytest.raises(CommandError, match=f"more than {keys.MAX_KEYS} keys"):
        acme.register(jwks=Certificate().pem.decode() * 101)


def test_ed25519_keys_are_quick_enough_to_try_them_all(acme):
    acme.client_key = key(None, "EdDSA")
    jwks = {"keys": [key("other", "EdDSA").jwk(kid=None)] * 99 + [acme.client_key.jwk()]}
    Client.objects.update(jwks=jwks)
    assert acme.exchange().status_code == 200


@pytest.mark.parametrize(("exponent_bits", "modulus_bits", "tried"), [(16, 4096, 12), (16, 4104, 10), (17, 2048, 10)])
def test_a_forgery_is_tried_against_few_slow_rsa_keys(acme, checks, exponent_bits, modulus_bits, tried):
    Client.objects.update(jwks={"keys": [keys.to_jwk(with_exponent(exponent_bits, modulus_bits))] * 12})
    acme.client_key = key(None, "RS256")
    told_nothing(acme.exchange(), "invalid_client", 401)
    assert len(checks) == tried


def test_the_key_that_an_x5t_names_is_tried_first(acme):
    acme.client_key = key(None)
    jwks = {"keys": [key("other").jwk(kid=None)] * 20 + [acme.client_key.jwk(x5t="print")]}
    Client.objects.update(jwks=jwks, self_registered=True)
    told_nothing(acme.exchange(), "invalid_client", 401)
    assert acme.exchange(client_assertion=acme.assertion({"x5t": "print"})).status_code == 200
