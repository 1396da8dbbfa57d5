import base64
import json

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed448, x25519
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from django.core.management import CommandError

from tests.support.answers import refused
from tests.support.partner import claims_of, key
from tests.support.senders import Certificate


def pem(private):
    return private.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()


def signed(backend, private, alg):
    return backend.exchange(subject_token=jwt.encode(claims_of(backend.subject_token()), private, alg))


@pytest.mark.parametrize(
    "private",
    [ec.generate_private_key(ec.SECP256K1()), x25519.X25519PrivateKey.generate()],
    ids=["secp256k1", "x25519"],
)
def test_a_key_of_another_kind_is_refused(acme, private):
    with pytest.raises(CommandError, match="not an RSA, P-256"):
        acme.register(jwks=pem(private))


def test_an_ed448_key_verifies(acme):
    private = ed448.Ed448PrivateKey.generate()
    assert signed(acme.register(jwks=pem(private)), private, "EdDSA").status_code == 200


@pytest.mark.parametrize("alg", ["RS256", "ES256"])
def test_a_keys_own_numbers_count_and_not_a_certificate_beside_them(acme, alg):
    own, other = key("own", alg), Certificate()
    acme.register(jwks=own.jwk(x5c=[base64.b64encode(other.der).decode()]))
    assert signed(acme, own.private, alg).status_code == 200
    refused(signed(acme, other.key.private, "ES256"))


@pytest.mark.parametrize(("named", "status"), [(None, 200), ("RS256", 400)])
def test_an_rsa_key_that_names_an_algorithm_verifies_no_other(acme, named, status):
    acme.register(jwks=acme.idp_key.jwk(alg=named))
    assert signed(acme, acme.idp_key.private, "PS256").status_code == status


@pytest.mark.parametrize("jwks", [{"keys": [key("one").jwk()] * 101}, [key("one").jwk()]], ids=["too many", "a list"])
def test_a_key_set_is_an_object_with_a_bounded_list(acme, jwks):
    with pytest.raises(CommandError, match=r"more than 100 keys|not a key set"):
        acme.register(jwks=jwks)


@pytest.mark.parametrize(
    ("in_token", "in_key", "status"), [("a", None, 200), (None, "a", 200), ("a", "b", 400), ("a=", "a", 200)]
)
def test_an_x5t_rules_a_key_out_only_if_both_have_one(acme, in_token, in_key, status):
    acme.register(jwks=acme.idp_key.jwk(kid=None, x5t=in_key))
    assert acme.exchange({"header": {"kid": None, "x5t": in_token}}).status_code == status


@pytest.mark.parametrize(("kid", "status"), [("7", 200), ("8", 400)])
def test_a_key_id_may_be_a_number(acme, kid, status):
    assert acme.register(jwks=acme.idp_key.jwk(kid=7)).exchange({"header": {"kid": kid}}).status_code == status


def test_a_blank_key_id_is_no_key_id(acme):
    assert acme.exchange({"header": {"kid": " "}}).status_code == 200
    token = key("other").sign(claims_of(acme.subject_token()), kid=" ", x5t="")
    refused(acme.exchange(subject_token=token), "invalid_request", "unknown key (alg ES256, key id nothing)")


def test_pem_inside_a_pasted_jwk_is_not_a_second_key(acme):
    other = key("other").private
    acme.register(jwks=json.dumps(acme.idp_key.jwk(note=pem(other).replace("\n", " "))))
    assert acme.exchange().status_code == 200
    refused(signed(acme, other, "ES256"), "invalid_request", "unknown key")


def test_a_pasted_list_of_jwks_is_answered_with_the_forms_that_we_take(acme):
    with pytest.raises(CommandError, match="not a key set, a PEM public key or a certificate"):
        acme.register(jwks=json.dumps([acme.idp_key.jwk()]))
