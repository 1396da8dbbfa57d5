"""DPoP keys and client certificates."""

import base64
import datetime
import hashlib
import secrets
import time
from urllib.parse import quote

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from joserfc.jwk import import_key

from tests.support.clients import Https
from tests.support.partner import RP, key, present

PROXY = {"CLIENT_CERT_HEADER": "X-Client-Cert", "TRUSTED_PROXIES": 1}


def s256(data):
    data = data.encode() if isinstance(data, str) else data
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()


class Dpop:
    def __init__(self, name="dpop", alg="ES256"):
        self.key = key(name, alg)
        self.jkt = import_key(self.key.jwk()).thumbprint()

    def proof(self, path, method="POST", token=None, header=None, **claims):
        """With the current nonce, as a client that has been told it would."""
        from handoff_rp.internal.oauth import dpop

        usual = {"jti": secrets.token_hex(12), "htm": method, "htu": RP + path, "iat": int(time.time())}
        usual |= present({"ath": token and s256(token), "nonce": dpop.nonce()})
        return self.key.sign(usual | claims, **{"typ": "dpop+jwt", "kid": None, "jwk": self.key.jwk()} | (header or {}))

    def headers(self, path="/oauth2/token", **claims):
        return {"DPoP": self.proof(path, **claims)}

    def call(self, method, path, token, scheme="DPoP", **claims):
        headers = {"Authorization": f"{scheme} {token}", "DPoP": self.proof(path, method, token, **claims)}
        return Https().generic(method, path, headers=headers)


class Certificate:
    def __init__(self, name="portal", signer="ca", names=(), days=1, holder=None, subject=None, extensions=()):
        """``signer=None`` makes it self-signed. ``extensions`` are critical."""
        self.key, now = holder or key(f"tls-{name}"), datetime.datetime.now(datetime.timezone.utc)
        usual, issuer = (x509.Name.from_rfc4514_string(f"CN={each},O=Acme") for each in (name, signer or name))
        end = now + datetime.timedelta(days)
        builder = x509.CertificateBuilder(
            issuer, subject or usual, self.key.private.public_key(), 1, now - datetime.timedelta(9), end
        )
        if names:
            builder = builder.add_extension(x509.SubjectAlternativeName(names), False)
        for extension in extensions:
            builder = builder.add_extension(extension, True)
        built = builder.sign((key(signer) if signer else self.key).private, hashes.SHA256())
        self.pem, self.der = (
            built.public_bytes(serialization.Encoding.PEM),
            built.public_bytes(serialization.Encoding.DER),
        )
        self.thumbprint, self.headers = s256(self.der), {"X-Client-Cert": quote(self.pem)}
        self.base64 = base64.b64encode(self.der).decode()


def authority(name="ca", signer=None, extensions=(), path_length=None, **options):
    """The CA behind the certificates whose ``signer`` is this name. It has no extension that it could do without."""
    extensions = [x509.BasicConstraints(True, path_length), *extensions]
    return Certificate(name, signer, holder=key(name), extensions=extensions, **options)


def with_exponent(bits, modulus_bits=3072):
    """An RSA public key with no private one. A forger needs none."""
    modulus = secrets.randbits(modulus_bits) | 1 << modulus_bits - 1 | 1
    return rsa.RSAPublicNumbers(2**bits - 1, modulus).public_key()


def by_certificate(backend, headers, **extra):
    form = backend.exchange_form(client_assertion=None, client_assertion_type=None, client_id=backend.client_id)
    return backend.http.form("/oauth2/token", form, headers=headers, **extra)


def pki(**subject):
    return {"token_endpoint_auth_method": "tls_client_auth", "jwks": None} | {
        f"tls_client_auth_{name}": value for name, value in subject.items()
    }
