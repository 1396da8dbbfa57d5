import base64
import ipaddress
import time

import pytest
from cryptography import x509
from django.core.management import CommandError
from django.db import connection

from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.oauth.dpop import read_proof
from handoff_rp.models import Client
from tests.support.answers import refused, told_nothing
from tests.support.clients import Https
from tests.support.partner import RP, claims_of, key
from tests.support.senders import PROXY, Certificate, Dpop, by_certificate, pki

ROUTES = [("POST", "/session/code"), ("POST", "/session/renew"), ("GET", "/api/me")]


def bound(backend, dpop):
    return backend.exchange(headers=dpop.headers()).json()["access_token"]


@pytest.mark.spec("rfc9700", "2.2.1/sender-constrained", "4.10/stolen-token")
@pytest.mark.spec("igov", "3.1.5/bound", "3.1.2/thumbprints")
@pytest.mark.parametrize(("method", "path"), ROUTES)
@pytest.mark.parametrize("alg", ["ES256", "PS256", "EdDSA"])
def test_a_bound_token_works_with_its_key_only_and_never_as_bearer(acme, method, path, alg):
    dpop = Dpop(alg=alg)
    answer = acme.exchange(headers=dpop.headers()).json()
    token = answer["access_token"]
    assert (answer["token_type"], claims_of(token)["cnf"]) == ("DPoP", {"jkt": dpop.jkt})
    assert dpop.call(method, path, token).status_code == 200
    failures = [
        (dpop.call(method, path, token, "Bearer"), 'Bearer error="invalid_token"'),
        (Dpop("thief").call(method, path, token), 'DPoP error="invalid_token"'),
        (dpop.call(method, path, acme.token()), 'DPoP error="invalid_token"'),
        (dpop.call(method, path, token, ath=None), 'DPoP error="invalid_dpop_proof"'),
        (dpop.call(method, path, token, ath="other"), 'DPoP error="invalid_dpop_proof"'),
        (Https().generic(method, path, headers={"Authorization": f"DPoP {token}"}), 'DPoP error="invalid_dpop_proof"'),
    ]
    assert [(each.status_code, each["WWW-Authenticate"].partition(",")[0]) for each, _ in failures] == [
        (401, challenge) for _, challenge in failures
    ]


@pytest.mark.spec("rfc9449", "4.3")
@pytest.mark.parametrize(
    "change",
    [
        *({name: None} for name in ("jti", "htm", "htu", "iat")),
        *(
            {"htu": url}
            for url in ("https://evil.example/oauth2/token", RP + "/session/code", "http://rp.example/oauth2/token", 1)
        ),
        *(
            {"htm": "GET"},
            {"htm": "post"},
            {"iat": 1},
            {"iat": 9e9},
            {"iat": "1"},
            {"jti": 1},
            {"exp": 1},
            {"pad": "x" * 9000},
        ),
        *({"header": header} for header in ({"typ": "JWT"}, {"jwk": None}, {"jwk": "x"}, {"jwk": key("other").jwk()})),
        {"header": {"jwk": key("dpop", "ES256").jwk(private=True)}},
    ],
)
def test_a_faulty_proof(acme, change):
    refused(acme.exchange(headers=Dpop().headers(**change) | {"Host": "evil.example"}), "invalid_dpop_proof")


def test_a_proof_works_once_alone_and_with_any_spelling_of_the_url(each_store, acme, clock):
    headers = Dpop().headers(htu="HTTPS://RP.example:443/x/../oauth2/%74oken?a#b", iat=int(time.time()) + 50)
    refused(acme.exchange(headers={"DPoP": f"{headers['DPoP']},{headers['DPoP']}"}), "invalid_dpop_proof")
    refused(acme.exchange(headers={"DPoP": ""}), "invalid_dpop_proof")
    assert acme.exchange(headers=headers).status_code == 200
    clock.shift(160)
    refused(acme.exchange(headers=headers), "invalid_dpop_proof", "used before")


@pytest.mark.spec("rfc9449", "8", "9")
def test_a_nonce_is_demanded_and_the_retry_needs_nothing_new(acme, clock):
    dpop, assertion = Dpop(), acme.assertion()
    for nonce in (None, "invented", "\ud800", 1):
        asked = acme.exchange(headers=dpop.headers(nonce=nonce), client_assertion=assertion)
        refused(asked, "use_dpop_nonce")
    nonce = asked["DPoP-Nonce"]
    token = acme.exchange(headers=dpop.headers(nonce=nonce), client_assertion=assertion).json()["access_token"]
    clock.shift(601)
    for method, path in ROUTES:
        stale = dpop.call(method, path, token, nonce=nonce)
        assert (stale.status_code, stale["WWW-Authenticate"][:27]) == (401, 'DPoP error="use_dpop_nonce"')
        assert dpop.call(method, path, token, nonce=stale["DPoP-Nonce"]).status_code == 200


def test_a_client_that_registered_for_dpop_gets_no_bearer_token(acme, browser):
    acme.register(client={"dpop_bound_access_tokens": True})
    refused(acme.exchange(), "invalid_dpop_proof")
    assert (
        browser.redeem(acme.exchange(headers=Dpop().headers(), handoff="true").json()["handoff_code"]).status_code
        == 200
    )


@pytest.mark.spec("igov", "3.1.2/client-auth")
@pytest.mark.parametrize(
    ("subject", "name"),
    [
        ({"subject_dn": "CN=portal, O=Acme"}, None),
        ({"san_dns": "Portal.example"}, x509.DNSName("portal.example")),
        ({"san_uri": "spiffe://acme/portal"}, x509.UniformResourceIdentifier("spiffe://acme/portal")),
        ({"san_ip": "2001:db8:0::1"}, x509.IPAddress(ipaddress.ip_address("2001:db8::1"))),
        ({"san_email": "portal@acme.example"}, x509.RFC822Name("portal@acme.example")),
    ],
)
@pytest.mark.spec("igov", "3.1.3/trusted-ca")
def test_a_ca_issued_certificate_names_the_client(acme, configure, subject, name):
    configure(**PROXY)
    acme.register(client=pki(**subject))
    names = [name] if name else []
    good = Certificate(names=names)
    der = base64.b64encode(good.der).decode()
    for value in (good.headers["X-Client-Cert"], der, f":{der}:"):
        assert by_certificate(acme, {"X-Client-Cert": value}).status_code == 200
    others = [Certificate("other"), Certificate("other", names=[x509.DNSName("x.portal.example")])]
    others += [Certificate(names=names, signer=None), Certificate(names=names, days=-1)]
    for value in [each.headers["X-Client-Cert"] for each in others] + [f"unverified;{der}", "", "junk", der[:-8], "é"]:
        told_nothing(by_certificate(acme, {"X-Client-Cert": value}), "invalid_client", 401)


def test_a_self_signed_certificate_must_be_for_a_registered_key(acme, configure):
    configure(**PROXY)
    own = Certificate(signer=None)
    acme.register(client={"token_endpoint_auth_method": "self_signed_tls_client_auth", "jwks": own.pem.decode()})
    assert by_certificate(acme, {"X-Client-Cert": "unverified;" + own.headers["X-Client-Cert"]}).status_code == 200
    told_nothing(by_certificate(acme, Certificate(signer=None, holder=key("thief")).headers), "invalid_client", 401)
    acme.register(client={"jwks": own.pem.decode()})
    told_nothing(by_certificate(acme, own.headers), "invalid_client", 401)


@pytest.mark.spec("rfc9700", "4.13/proxy")
def test_the_certificate_header_counts_only_from_a_trusted_proxy(acme, configure):
    acme.register(client=pki(subject_dn="CN=portal,O=Acme"))
    headers = Certificate().headers
    for keys, peer, status in (
        ({}, "127.0.0.1", 401),
        (PROXY | {"TRUSTED_PROXIES": 0}, "127.0.0.1", 401),
        (PROXY, "203.0.113.9", 401),
        (PROXY, "", 200),
    ):
        configure(**keys)
        assert by_certificate(acme, headers, REMOTE_ADDR=peer).status_code == status


@pytest.mark.spec("igov", "3.1.3/one-subject")
@pytest.mark.parametrize(
    "client", [pki(), pki(san_dns="a", san_uri="b"), pki(subject_dn="portal"), {"tls_client_auth_san_dns": "a"}]
)
def test_tls_client_auth_needs_exactly_one_subject(acme, client):
    with pytest.raises(CommandError, match="tls_client_auth_subject_dn"):
        acme.register(client=client)


@pytest.mark.spec("igov", "3.1.5/no-certificate", "4.1/certificate")
@pytest.mark.parametrize(("method", "path"), ROUTES)
def test_a_certificate_bound_token_needs_that_certificate(acme, configure, method, path):
    configure(**PROXY)
    acme.register(client={"tls_client_certificate_bound_access_tokens": True})
    refused(acme.exchange(), "invalid_request", "certificate")
    own = Certificate()
    token = acme.exchange(headers=own.headers).json()["access_token"]
    assert claims_of(token)["cnf"] == {"x5t#S256": own.thumbprint}
    shown = [own.headers, Certificate("other").headers, {}]
    answers = [Https().generic(method, path, headers={"Authorization": f"Bearer {token}", **each}) for each in shown]
    assert [answer.status_code for answer in answers] == [200, 401, 401]


def test_a_proof_stays_spent_when_the_sites_view_is_rolled_back(acme, configure, monkeypatch):
    configure(CACHE=None)
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    dpop = Dpop()
    token = bound(acme, dpop)
    assert [dpop.call("GET", "/api/scopes", token, jti="same").status_code for _ in "12"] == [403, 401]


def test_a_proof_needs_a_jti_and_one_key_cannot_use_up_anothers(acme):
    refused(acme.exchange(headers=Dpop().headers(jti="")), "invalid_dpop_proof", "jti")
    assert [acme.exchange(headers=Dpop(name).headers(jti="1")).status_code for name in ("one", "two")] == [200, 200]


def test_a_row_with_no_subject_or_two_admits_no_certificate(acme, configure):
    configure(**PROXY)
    form = {"client_id": acme.client_id, "client_assertion": None, "client_assertion_type": None}
    for dn, dns, status in (("CN=portal,O=Acme", "", 200), ("", "", 401), ("CN=portal,O=Acme", "a.example", 401)):
        Client.objects.update(
            token_endpoint_auth_method="tls_client_auth", tls_client_auth_subject_dn=dn, tls_client_auth_san_dns=dns
        )
        assert acme.exchange(headers=Certificate().headers, **form).status_code == status


def test_a_proof_for_a_url_that_cannot_be_parsed(acme):
    headers = Dpop().headers(htu="https://[rp.example/oauth2/token")
    refused(acme.exchange(headers=headers), "invalid_dpop_proof", "htu that is not this URL")


def test_a_proof_with_no_url_does_not_match_an_address_that_is_no_url_either():
    with pytest.raises(BadToken, match="htu that is not this URL"):
        read_proof(Dpop().proof("/oauth2/token", htu=None), "POST", ["no URL"])


def test_a_site_whose_audience_is_no_url_takes_proofs_and_names_its_metadata(acme, configure):
    configure(AUDIENCES=["urn:example:rp"])
    dpop = Dpop()
    assert dpop.call("GET", "/api/me", bound(acme, dpop)).status_code == 200
    challenge = Https().form("/session/code")["WWW-Authenticate"]
    assert f'resource_metadata="{RP}/.well-known/oauth-protected-resource"' in challenge
