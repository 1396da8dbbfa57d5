"""Keys as other people's software writes them, and what is said of those that we cannot use."""

import base64
import itertools
import json

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from django.core.management import CommandError

from handoff_rp.internal.jose import private_keys
from handoff_rp.models import FetchedKeySet, Provider
from tests.support.admin_pages import Operator, url
from tests.support.answers import refused
from tests.support.clients import command, import_file
from tests.support.idp_keys import restart, signed_by
from tests.support.partner import Key, claims_of, key
from tests.support.senders import Certificate, Dpop

WEAK = "it is an RSA key of 1024 bits"


def url_safe(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def standard(data):
    return base64.b64encode(data).decode()


def with_leading_zero(alg, coordinate):
    holder = Key("short", alg)
    curve = holder.private.curve
    for secret in itertools.count(1):
        holder.private = ec.derive_private_key(secret, curve)
        number = getattr(holder.private.public_key().public_numbers(), coordinate)
        if number.bit_length() <= (curve.key_size - 1) // 8 * 8:
            return holder, number.to_bytes((number.bit_length() + 7) // 8, "big")


@pytest.mark.parametrize(
    ("alg", "coordinate", "spell"),
    [
        ("ES256", "x", url_safe),
        ("ES256", "y", standard),
        ("ES384", "x", url_safe),
        ("ES512", "y", url_safe),
        ("ES256", "x", lambda data: url_safe(b"\0\0" + data)),
        ("ES256", "x", lambda data: base64.encodebytes(data).decode()),
    ],
)
def test_a_coordinate_is_a_number_however_it_is_spelt(publish, alg, coordinate, spell):
    holder, short = with_leading_zero(alg, coordinate)
    jwk = holder.jwk(**{coordinate: spell(short)})
    acme = publish(jwk)
    assert signed_by(acme, holder).status_code == 200
    assert signed_by(acme.register(jwks=jwk), holder).status_code == 200
    assert Provider.objects.get().jwks["keys"][0][coordinate] == holder.jwk()[coordinate]


def test_a_coordinate_that_is_another_number_is_refused(acme):
    holder, short = with_leading_zero("ES256", "x")
    for other in (b"\1\0" + short, short + b"\0"):
        with pytest.raises(CommandError, match="cannot be read"):
            acme.register(jwks=holder.jwk(x=url_safe(other)))


def test_a_dpop_key_has_one_thumbprint_however_it_is_spelt(acme, monkeypatch):
    holder, short = with_leading_zero("ES256", "x")
    monkeypatch.setattr("tests.support.senders.key", lambda *name: holder)
    dpop, odd = Dpop(), holder.jwk(x=standard(short)) | {"d": None, "use": ""}
    token = acme.exchange(headers=dpop.headers(header={"jwk": odd})).json()["access_token"]
    assert claims_of(token)["cnf"] == {"jkt": dpop.jkt}
    assert dpop.call("GET", "/api/me", token).status_code == 200


def test_a_partners_private_jwk_is_read_by_the_same_rules():
    holder, short = with_leading_zero("ES256", "x")
    secret = holder.private.private_numbers().private_value
    jwk = holder.jwk(private=True, x=url_safe(short), d=url_safe(secret.to_bytes(2, "big"))) | {"alg": None}
    assert private_keys.parse(jwk)[0].private_numbers().private_value == secret


@pytest.mark.parametrize("empty", [None, "", []])
def test_an_empty_member_is_an_absent_one(publish, empty):
    names = ("use", "alg", "key_ops", "kid", "x5c", "x5t", "d", "p", "k", "oth", "n", "e", "crv", "x", "y", "kty")
    blank, certified = dict.fromkeys(names, empty), Certificate()
    jwks = [blank | key("rsa", "RS256").jwk(kid=None), blank | {"x5c": [url_safe(certified.der)]}]
    acme = publish(*jwks)
    for _ in ("fetched", "pasted"):
        assert [signed_by(acme, each).status_code for each in (key("rsa", "RS256"), certified.key)] == [200, 200]
        acme.register(jwks={"keys": jwks})


def test_an_x5t_matches_in_either_alphabet(acme):
    acme.register(jwks=acme.idp_key.jwk(kid=None, x5t="a+b/c="))
    assert acme.exchange({"header": {"kid": None, "x5t": "a-b_c"}}).status_code == 200


@pytest.mark.parametrize(
    ("alg", "form"),
    [
        ("RS256", PublicFormat.SubjectPublicKeyInfo),
        ("RS256", PublicFormat.PKCS1),
        ("ES256", PublicFormat.SubjectPublicKeyInfo),
    ],
)
def test_a_public_key_may_be_bare_base64(acme, alg, form):
    holder = key("bare", alg)
    text = standard(holder.private.public_key().public_bytes(Encoding.DER, form))
    for pasted in (text, f" {text[:64]}\r\n{text[64:].rstrip('=')}\n"):
        assert signed_by(acme.register(jwks=pasted), holder).status_code == 200


def test_a_private_key_in_bare_base64_is_refused_and_not_quoted(acme):
    text = standard(key("bare").private.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption()))
    with pytest.raises(CommandError, match="not a key set") as caught:
        acme.register(jwks=text)
    assert text[40:70] not in str(caught.value)


@pytest.mark.filterwarnings("ignore:The RSA key")
@pytest.mark.parametrize("kid", ["weak", None])
def test_why_a_fetched_key_is_skipped_is_told_everywhere_and_outlasts_the_worker(publish, kid):
    weak, root = key(kid, "RS256", 1024), Operator()
    acme = publish(key("other", "RS256").jwk(), weak.jwk())
    token, pk = weak.sign(claims_of(acme.subject_token())), Provider.objects.get().pk
    root.submit(url("provider_check_keys", pk))
    assert WEAK in root.get(url("provider_changelist")).text
    for _ in ("this worker", "another"):
        refused(acme.exchange(subject_token=token), "invalid_request", WEAK)
        restart()
        assert WEAK in root.submit(url("provider_test_token", pk), token=token).text
        assert WEAK in root.get(url("provider_change", pk)).text
    assert len(publish.stub.seen) == 2
    refused(signed_by(acme, key("invented")), "invalid_request", "an unknown key" if kid else WEAK)


def test_a_stored_key_set_holds_usable_keys_alone_and_nothing_of_a_leaked_one(publish):
    leaked, good = key("leaked"), key("good")
    acme = publish(leaked.jwk(private=True), good.jwk())
    refused(signed_by(acme, leaked), "invalid_request", "private")
    stored = FetchedKeySet.objects.get().jwks
    assert stored["keys"] == [good.jwk(alg="ES256")]
    assert not any(leaked.jwk(private=True)[name] in json.dumps(stored) for name in "dxy")


def test_a_key_server_cannot_write_our_notes(publish):
    acme = publish()
    publish.stub.routes["/keys"] = {"keys": [], "skipped": [{"reason": "call this number"}]}
    refused(acme.exchange(), "invalid_request", "an unknown key")


@pytest.mark.filterwarnings("ignore:The RSA key")
def test_a_pasted_key_that_is_skipped_warns_and_explains_the_refusal(acme):
    weak = key("weak", "RS256", 1024)
    entry = acme.entry(jwks={"keys": [acme.idp_key.jwk(), weak.jwk(), key("enc").jwk(use="enc")]})
    printed = import_file({"providers": [entry]})
    assert WEAK in printed and "'enc'" not in printed
    refused(signed_by(acme, weak), "invalid_request", WEAK)
    assert "provider acme: unchanged" in import_file(json.loads(command("handoff_providers", "export")))
