"""Client certificates as proxies forward them, checked against the site's CAs and the client's subject."""

import hashlib
import subprocess
from types import SimpleNamespace
from urllib.parse import quote, quote_plus

import pytest
from cryptography import x509
from cryptography.x509 import ExtendedKeyUsageOID as Purpose
from cryptography.x509 import NameOID
from django.core.management import CommandError

from tests.support.answers import refused
from tests.support.clients import Https, command
from tests.support.partner import key
from tests.support.senders import PROXY, Certificate, authority, by_certificate, pki, with_exponent
from tests.support.services import program

ROOT, MIDDLE = authority(), authority("middle", "ca")
LEAF, THIEF = Certificate(signer="middle"), Certificate("thief")
NO_CHAIN, NOT_LINKED = "no valid chain to a CA in CLIENT_CERT_CAS", "did not issue each other"


def pem(*chain):
    return quote(b"".join(each.pem for each in chain))


def envoy(leaf, rest):
    return f"By=spiffe://mesh/site;Hash={hashlib.sha256(leaf.der).hexdigest()};{rest}"


def usage(**allowed):
    names = ("digital_signature", "content_commitment", "key_encipherment", "data_encipherment", "key_agreement")
    names += ("key_cert_sign", "crl_sign", "encipher_only", "decipher_only")
    return x509.KeyUsage(**dict.fromkeys(names, False) | allowed)


def costly(name, bits, modulus_bits=3072):
    holder = SimpleNamespace(private=SimpleNamespace(public_key=lambda: with_exponent(bits, modulus_bits)))
    return Certificate(name, holder=holder)


@pytest.fixture
def show(acme, configure, caplog):
    """Sends a header, and returns "accepted" or what the log says."""
    configure(**PROXY)
    acme.register(client=pki(subject_dn="CN=portal,O=Acme"))

    def send(value, refusal=401, **headers):
        caplog.clear()
        answer = by_certificate(acme, {"X-Client-Cert": value} | headers)
        assert answer.status_code == 200 or (answer.status_code, list(answer.json())) == (refusal, ["error"])
        return "accepted" if answer.status_code == 200 else caplog.text

    return send


@pytest.fixture
def bundle(configure, tmp_path):
    path = tmp_path / "client-cas.pem"
    path.write_bytes(b"# Our CAs\n" + authority("unrelated").pem + ROOT.pem)
    configure(CLIENT_CERT_CAS=path)
    return path


HEADERS = {
    "AWS": quote((LEAF.pem + MIDDLE.pem + ROOT.pem).decode(), safe="+=/"),
    "Traefik": f"{LEAF.base64},{MIDDLE.base64}",
    "older Traefik": quote_plus(f"{LEAF.base64},{MIDDLE.base64}"),
    "Go's escaping": quote_plus(LEAF.pem + MIDDLE.pem),
    "spaces for line ends": (LEAF.pem + MIDDLE.pem).decode().replace("\n", " "),
    "marked": "unverified;" + pem(LEAF, MIDDLE),
    "Envoy's chain": envoy(LEAF, f'Chain="{pem(LEAF, MIDDLE)}"'),
    "Envoy": envoy(LEAF, f'Cert="{pem(LEAF)}";Chain="{pem(LEAF, MIDDLE)}";Subject="CN=a\\"b;c,O=d";URI=;DNS=a;DNS=b'),
}


@pytest.mark.parametrize("form", HEADERS)
def test_each_proxys_header_is_read_with_its_chain(show, bundle, form):
    assert show(HEADERS[form]) == "accepted"


def test_traefiks_and_envoys_headers_need_no_bundle(show):
    assert [show(HEADERS["Traefik"]), show(envoy(LEAF, f'Cert="{pem(LEAF)}"'))] == ["accepted"] * 2


def test_rfc_9440s_chain_is_in_its_second_header(show, bundle, configure):
    headers = {"Client-Cert": f":{LEAF.base64}:", "Client-Cert-Chain": f":{MIDDLE.base64}:, :{ROOT.base64}:"}
    assert NO_CHAIN in show(LEAF.base64, **headers)
    configure(CLIENT_CERT_HEADER="Client-Cert")
    assert show("", **headers) == "accepted"


BAD_HEADERS = {
    "appended": (f"{LEAF.base64},{THIEF.base64}", NOT_LINKED),
    "appended to a chain": (pem(LEAF, MIDDLE, ROOT) + "," + pem(THIEF), NOT_LINKED),
    "under the issuer's name": (pem(LEAF, Certificate("middle", None)), NOT_LINKED),
    "Envoy's Cert before another's Chain": (f'Cert="{pem(LEAF)}";Chain="{pem(THIEF)}"', NOT_LINKED),
    "two elements": (envoy(THIEF, "URI=") + f',Cert="{pem(LEAF)}"', "several of Envoy's elements"),
    "a Cert in a name": (f'Cert="{pem(THIEF)}";DNS=a;Cert="{pem(LEAF)}"', "more than one Cert"),
    "another's hash": (envoy(THIEF, f'Cert="{pem(LEAF)}"'), "Hash"),
    "only a hash": (envoy(LEAF, 'Subject="CN=portal,O=Acme"'), "no Cert or Chain"),
    "an open quote": (envoy(LEAF, f'Cert="{pem(LEAF)}'), "well-formed"),
    "two of RFC 9440's": (f":{LEAF.base64}:, :{MIDDLE.base64}:", "RFC 9440 allows one"),
    "PEM and more": (pem(LEAF) + "," + THIEF.base64, "more than PEM"),
    "junk": ("(null)", "unreadable"),
    "no base64": ("not-base64!", "it is not PEM, base64 or an element of Envoy"),
    "cut short": (LEAF.base64[:-8], "unreadable"),
    "too long": ("A" * 17_000, "longer than 16 KB"),
    "too many": (pem(LEAF, MIDDLE, *[ROOT] * 5), "more than 6"),
    "a costly leaf": (pem(costly("portal", 3000)), "exponent has 3000 bits"),
    "a costly issuer": (pem(LEAF, costly("middle", 34)), "exponent has 34 bits"),
    "a huge issuer": (pem(LEAF, costly("middle", 17, 16384)), "16384 bits"),
}


@pytest.mark.parametrize("fault", BAD_HEADERS)
def test_a_bad_header_is_refused_and_logged_as_such(show, fault):
    value, words = BAD_HEADERS[fault]
    logged = show(value)
    assert words in logged and "no client certificate" not in logged


def test_binding_reads_the_same_headers_and_says_when_it_cannot(acme, configure, caplog):
    configure(**PROXY)
    assert acme.exchange(headers={"X-Client-Cert": "junk"}).status_code == 200
    acme.register(client={"tls_client_certificate_bound_access_tokens": True})
    refused(acme.exchange(headers={"X-Client-Cert": "junk"}), "invalid_request", "unreadable")
    token = acme.exchange(headers={"X-Client-Cert": HEADERS["Envoy"]}).json()["access_token"]
    for value, status in ((HEADERS["Traefik"], 200), (BAD_HEADERS["appended"][0], 401)):
        headers = {"Authorization": f"Bearer {token}", "X-Client-Cert": value}
        assert Https().get("/api/me", headers=headers).status_code == status
    assert NOT_LINKED in caplog.text


UNTRUSTED = {
    "a stranger's CA": [Certificate(signer="stranger"), authority("stranger")],
    "a missing link": [LEAF],
    "an issuer that is a client": [LEAF, Certificate("middle", holder=key("middle"))],
    "an issuer that says it is no CA": [
        LEAF,
        Certificate("middle", holder=key("middle"), extensions=[x509.BasicConstraints(False, None)]),
    ],
    "an issuer that may not sign": [LEAF, authority("middle", "ca", [usage(crl_sign=True)])],
    "an issuer for servers": [LEAF, authority("middle", "ca", [x509.ExtendedKeyUsage([Purpose.SERVER_AUTH])])],
    "an expired issuer": [LEAF, authority("middle", "ca", days=-1)],
    "too long a path": [LEAF, authority("middle", "upper"), authority("upper", "ca", path_length=0)],
    "a server's": [Certificate(extensions=[x509.ExtendedKeyUsage([Purpose.SERVER_AUTH])])],
    "a key that may not sign": [Certificate(extensions=[usage(key_encipherment=True)])],
    "an unknown critical extension": [
        Certificate(extensions=[x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.1"), b"\5\0")])
    ],
}


@pytest.mark.parametrize("fault", UNTRUSTED)
def test_under_a_bundle_the_proxy_is_not_believed(show, bundle, fault):
    assert NO_CHAIN in show(pem(*UNTRUSTED[fault]))


def test_a_ca_of_the_same_name_with_another_key_is_a_stranger(show, bundle):
    proper = Certificate(extensions=[usage(digital_signature=True), x509.ExtendedKeyUsage([Purpose.CLIENT_AUTH])])
    assert show(proper.base64) == "accepted"
    assert "does not match tls_client_auth_subject_dn" in show(THIEF.base64)
    bundle.write_bytes(Certificate("ca", None, extensions=[x509.BasicConstraints(True, None)]).pem)
    assert NO_CHAIN in show(proper.base64)


def test_an_intermediate_in_the_bundle_serves_a_proxy_that_forwards_no_chain(show, bundle):
    bundle.write_bytes(ROOT.pem + MIDDLE.pem)
    assert show(LEAF.base64) == "accepted"


def test_the_verifier_gets_one_issuer_of_each_name(show, bundle, monkeypatch):
    """With five that all issued each other it would try thousands of paths."""
    given = []
    verifier = SimpleNamespace(verify=lambda leaf, issuers: given.append(len(issuers)))
    monkeypatch.setattr(x509.verification.PolicyBuilder, "build_client_verifier", lambda builder: verifier)
    show(pem(Certificate(signer="loop"), *(authority("loop", days=days) for days in range(1, 6))))
    assert given == [1]


@pytest.mark.parametrize("fault", ["missing", "empty", "junk", "a folder", "no path"])
def test_a_bad_bundle_admits_nobody_and_says_so(show, bundle, configure, fault):
    assert show(HEADERS["AWS"]) == "accepted"
    bundle.write_bytes(b"" if fault == "empty" else ROOT.der)
    paths = {"missing": bundle.with_name("gone"), "a folder": bundle.parent, "no path": ""}
    configure(CLIENT_CERT_CAS=paths.get(fault, bundle))
    assert "HANDOFF_RP['CLIENT_CERT_CAS'] names" in show(HEADERS["AWS"], 503)
    assert "HANDOFF_RP['CLIENT_CERT_CAS'] names" in command("check", "--database", "default")


def test_a_bundle_that_is_closed_to_the_worker_is_trusted_no_longer(show, bundle, monkeypatch):
    def denied(path):
        raise PermissionError(13, "Permission denied")

    assert show(HEADERS["AWS"]) == "accepted"
    bundle.chmod(0)
    monkeypatch.setattr(type(bundle), "read_bytes", denied)  # root would read it all the same
    assert "cannot be read (Permission denied)" in show(HEADERS["AWS"], 503)


def test_a_self_signed_client_needs_no_ca(acme, show, bundle):
    own = Certificate(signer=None)
    acme.register(client={"token_endpoint_auth_method": "self_signed_tls_client_auth", "jwks": own.pem.decode()})
    assert show(own.base64) == "accepted"


def name(*parts):
    return x509.Name(
        [x509.RelativeDistinguishedName(x509.NameAttribute(*each) for each in part.items()) for part in parts]
    )


BANK = Certificate(
    subject=name(
        {NameOID.COUNTRY_NAME: "DE"},
        {NameOID.ORGANIZATION_NAME: "Müller, Söhne + Co/KG"},
        {NameOID.ORGANIZATION_IDENTIFIER: "PSDDE-1"},
        {NameOID.COMMON_NAME: "Pay Portal", NameOID.SERIAL_NUMBER: "7"},
    )
)
REST = r"O=Müller\, Söhne \+ Co/KG,C=DE"


@pytest.mark.parametrize(
    "written",
    [
        f"CN=Pay Portal+serialNumber=7,organizationIdentifier=PSDDE-1,{REST}",
        f"SERIALNUMBER=7+cn=PAY  portal,ORGANIZATIONIDENTIFIER=psdde-1,{REST.upper()}",
        f"commonName=Pay\\20Portal+2.5.4.5=#130137,OID.2.5.4.97=#0C0750534444452D31,{REST}",
        f"CN=#1E1400500061007900200050006F007200740061006C+2.5.4.5=#37,2.5.4.97=PSDDE-1,{REST}",
        'CN = Pay Portal + serialNumber = 7; 2.5.4.97 = PSDDE-1, O = "Mu\u0308ller, S\\C3\\B6hne + Co/KG" , C = DE',
        r"/C=DE/O=M\xC3\xBCller, Söhne + Co/KG/organizationIdentifier=PSDDE-1/CN=Pay Portal+serialNumber=7",
    ],
)
def test_every_spelling_of_a_subject_matches(acme, show, written):
    acme.register(client=pki(subject_dn=written))
    assert show(BANK.base64) == "accepted"


@pytest.mark.parametrize(
    "options", ["RFC2253", "compat", "RFC2253,lname", "RFC2253,oid,dump_all", "oneline,dn_rev", "RFC2253,-utf8"]
)
def test_what_openssl_prints_matches(acme, show, options):
    arguments = [program("openssl", package="openssl"), "x509", "-noout", "-subject", "-nameopt", options]
    printed = subprocess.run(arguments, input=BANK.pem, capture_output=True, check=True).stdout.decode()
    acme.register(client=pki(subject_dn=printed))
    assert show(BANK.base64) == "accepted"


@pytest.mark.parametrize(
    "written",
    [
        *("O=Acme,CN=portal", "O = Acme, CN = portal", "/CN=portal/O=Acme", "CN=portal+O=Acme", "CN=portal"),
        *("CN=portal,OU=Acme", r"CN=portal\,O=Acme", "CN=por tal,O=Acme", r"CN=portal\00,O=Acme", "CN=pörtal,O=Acme"),
    ],
)
def test_another_subject_does_not(acme, show, written):
    acme.register(client=pki(subject_dn=written))
    assert "does not match" in show(LEAF.base64)


@pytest.mark.parametrize(
    "written", ["CN=a,", "colour=red", "CN=#zz", 'CN="a', "CN=a\\", "/", "subject=", r"CN=\WFFFFFFFF"]
)
def test_a_subject_that_cannot_be_read_is_refused_at_import(acme, written):
    with pytest.raises(CommandError, match="must be a name such as"):
        acme.register(client=pki(subject_dn=written))


@pytest.mark.parametrize(
    ("subject", "accepted"),
    [
        ({"san_email": "Pay@ACME.example"}, True),
        ({"san_email": "pay@acme.example"}, False),
        ({"san_uri": "SPIFFE://ACME/Pay"}, True),
        ({"san_uri": "spiffe://acme/pay"}, False),
    ],
)
def test_case_counts_in_a_path_or_a_mailbox_and_not_in_a_host(acme, show, subject, accepted):
    acme.register(client=pki(**subject))
    names = [x509.RFC822Name("Pay@acme.example"), x509.UniformResourceIdentifier("spiffe://acme/Pay")]
    assert (show(Certificate(names=names).base64) == "accepted") == accepted


@pytest.mark.parametrize(("length", "encoded_length"), [(200, "81C8"), (300, "82012C")])
def test_a_long_value_may_be_written_in_hexadecimal(acme, show, length, encoded_length):
    acme.register(client=pki(subject_dn=f"OU=#0C{encoded_length}{'61' * length}"))
    assert show(Certificate(subject=name({NameOID.ORGANIZATIONAL_UNIT_NAME: "a" * length})).base64) == "accepted"
    assert "does not match" in show(Certificate(subject=name({NameOID.ORGANIZATIONAL_UNIT_NAME: "a"})).base64)
