"""Client certificates, as a proxy passes them on (RFC 8705)."""

import base64
import hashlib
import ipaddress
import re
from dataclasses import dataclass
from datetime import datetime, timezone
from itertools import pairwise
from urllib.parse import unquote

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import Encoding

from handoff_rp.internal.jose import distinguished_names, keys
from handoff_rp.internal.text import quoted

SUBJECT_MEMBERS = (
    "tls_client_auth_subject_dn",
    "tls_client_auth_san_dns",
    "tls_client_auth_san_uri",
    "tls_client_auth_san_ip",
    "tls_client_auth_san_email",
)
MAX_CHAIN = 6
# A proxy that accepts certificates it could not verify adds this prefix to them.
_UNVERIFIED = "unverified;"
_MAX_LENGTH = 16 * 1024
ERRORS = (*keys.LIBRARY_ERRORS, x509.ExtensionNotFound, x509.DuplicateExtension, x509.UnsupportedGeneralNameType)
# The parts of a URI and of an address whose case does not count (RFC 5280 sections 7.4 and 7.5).
_SCHEME_AND_HOST = re.compile(r"^[^:]*:(?://[^/?#@]*(?![^/?#]))?")
_MAIL_DOMAIN = re.compile(r"@[^@]*$")

read_name = distinguished_names.parse


class BadCertificate(ValueError):
    """Its message is the reason, for the log."""


@dataclass(frozen=True)
class Certificate:
    parsed: x509.Certificate
    # Each of these issued the one before it. That makes none of them trusted.
    issuers: tuple[x509.Certificate, ...]
    # True unless the proxy reported that it found no chain to a CA that the site trusts.
    verified: bool

    @property
    def thumbprint(self) -> str:
        return keys.b64(hashlib.sha256(self.parsed.public_bytes(Encoding.DER)).digest())

    def check_subject(self, member: str, expected: str) -> None:
        """Require a current certificate that is not self-signed and has the expected subject (section 2.1.2)."""
        parsed = self.parsed
        try:
            self_signed, subject = parsed.issuer == parsed.subject, parsed.subject.rfc4514_string()
            current = parsed.not_valid_before_utc <= datetime.now(timezone.utc) <= parsed.not_valid_after_utc
            named = self._names(member, expected)
        except ERRORS:
            raise BadCertificate(f"the certificate has nothing readable to compare with {member}") from None
        if self_signed or not current:
            raise BadCertificate(f"the certificate is {'self-signed' if self_signed else 'out of date'}")
        if not named:
            raise BadCertificate(f"the certificate of {quoted(subject)} does not match {member}")

    def _names(self, member: str, expected: str) -> bool:
        if member.endswith("subject_dn"):
            return distinguished_names.of(self.parsed.subject) == read_name(expected)
        names = self.parsed.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        if member.endswith("dns"):
            return expected.lower() in map(str.lower, names.get_values_for_type(x509.DNSName))
        if member.endswith("ip"):
            return ipaddress.ip_address(expected) in names.get_values_for_type(x509.IPAddress)
        if member.endswith("uri"):
            return _among(expected, names.get_values_for_type(x509.UniformResourceIdentifier), _SCHEME_AND_HOST)
        return _among(expected, names.get_values_for_type(x509.RFC822Name), _MAIL_DOMAIN)


def _among(expected: str, names: list[str], caseless: re.Pattern[str]) -> bool:
    wanted, *found = (caseless.sub(lambda part: part[0].lower(), name) for name in (expected, *names))
    return wanted in found


@dataclass(frozen=True)
class Header:
    """The proxy's header, which is parsed only if the request needs the certificate."""

    value: str
    chain: str = ""

    def read(self) -> Certificate:
        try:
            leaf, *issuers = chain = self._load()
        except ValueError as error:
            raise BadCertificate(f"the client certificate header is unreadable: {error}") from None
        # A proxy that appends to the header, instead of replacing it, puts the caller's real certificate after one
        # that the caller pasted in. Only the signatures tell such a list from a chain.
        try:
            for issued, issuer in pairwise(chain):
                issued.verify_directly_issued_by(issuer)
        except (*ERRORS, InvalidSignature):
            raise BadCertificate(
                "the client certificate header holds a chain whose links did not issue each other"
            ) from None
        return Certificate(leaf, tuple(issuers), not self.value.startswith(_UNVERIFIED))

    def _load(self) -> list[x509.Certificate]:
        if len(self.value) + len(self.chain) > _MAX_LENGTH:
            raise ValueError(f"it is longer than {_MAX_LENGTH // 1024} KB")
        encoded = parse_header(self.value.removeprefix(_UNVERIFIED), self.chain)
        if len(encoded) > MAX_CHAIN:
            raise ValueError(f"it holds more than {MAX_CHAIN} certificates")
        try:
            chain = [keys.load_certificate(der) for der in encoded]
            public_keys = [each.public_key() for each in chain]
        except ERRORS:
            raise ValueError("it holds something that is not a certificate for signing") from None
        keys.check_cost(public_keys[0])
        for key in public_keys[1:]:
            keys.check_cost(key, unverified=True)
        return chain


# The forms in which proxies write a client's certificate, and any chain behind it, into a header.

# Go's encoder for URLs writes the space as a plus.
_PEM = re.compile(r"-----BEGIN[ +]CERTIFICATE-----([^-]*)-----END[ +]CERTIFICATE-----[\s,]*")
_ENVOY = re.compile(r"(by|hash|cert|chain|subject|issuer|uri|dns)=", re.IGNORECASE)
_ENVOY_PAIR = re.compile(r'(\w+)=(?:"((?:\\.|[^\\"])*)"|([^",;]*))([;,]|\Z)')


def parse_header(value: str, chain: str = "") -> list[bytes]:
    """Return each certificate as DER, the client's first, or raise ValueError. ``chain`` is Client-Cert-Chain."""
    if _ENVOY.match(value):
        return _envoy(value)
    found = _listed(value)
    if value.startswith(":") and len(found) > 1:
        raise ValueError("it holds several values, and RFC 9440 allows one")
    return found + _listed(chain) if chain else found


def _listed(value: str) -> list[bytes]:
    """PEM, as from nginx and AWS, or base64 with commas between, as from Traefik, Azure and RFC 9440."""
    text = unquote(value).strip()
    bodies = _PEM.findall(text)
    if bodies and _PEM.sub("", text):
        raise ValueError("it holds more than PEM certificates")
    try:
        return [base64.b64decode("".join(each.split()).strip(":"), validate=True) for each in bodies or text.split(",")]
    except ValueError:
        raise ValueError("it is not PEM, base64 or an element of Envoy's") from None


def _envoy(value: str) -> list[bytes]:
    """Envoy's x-forwarded-client-cert. It also quotes names from the certificate, which the caller chose."""
    members: dict[str, str] = {}
    position = 0
    while position < len(value):
        if not (pair := _ENVOY_PAIR.match(value, position)):
            raise ValueError("it is not a well-formed element of Envoy's")
        if pair[4] == ",":
            # Each proxy appends an element, so the caller may have forged the first one.
            raise ValueError("it holds several of Envoy's elements; set forward_client_cert_details to SANITIZE_SET")
        name, position = pair[1].lower(), pair.end()
        if name in members and name in ("hash", "cert", "chain"):
            raise ValueError(f"Envoy's element has more than one {name.title()}")
        members[name] = pair[2] or pair[3] or ""
    own, chain = (_listed(members[name]) if members.get(name) else [] for name in ("cert", "chain"))
    found = chain if chain[:1] == own else own + chain
    if not found:
        raise ValueError("Envoy's element has no Cert or Chain; turn one on in set_current_client_cert_details")
    if "hash" in members and members["hash"].lower() != hashlib.sha256(found[0]).hexdigest():
        raise ValueError("the Hash in Envoy's element is not its certificate's")
    return found
