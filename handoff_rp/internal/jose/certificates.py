"""This module reads and checks client certificates for mutual TLS (RFC 8705).

A reverse proxy terminates TLS, and passes the client's certificate to us in a request header.
"""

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

# A client registers the expected subject of its certificate in one of these fields (RFC 8705 section 2.1.2).
SUBJECT_MEMBERS = (
    "tls_client_auth_subject_dn",
    "tls_client_auth_san_dns",
    "tls_client_auth_san_uri",
    "tls_client_auth_san_ip",
    "tls_client_auth_san_email",
)
MAX_CHAIN = 6
_MAX_LENGTH = 16 * 1024
# The cryptography library raises these errors for a certificate that is malformed or lacks a part that we ask for.
ERRORS = (*keys.LIBRARY_ERRORS, x509.ExtensionNotFound, x509.DuplicateExtension, x509.UnsupportedGeneralNameType)
# If a proxy could not verify a client's certificate, the proxy must put this prefix before the certificate in the
# header that it sends us.
_UNVERIFIED_PREFIX = "unverified;"

# A URI's scheme and host, and an email address's domain, are case-insensitive (RFC 5280 sections 7.4 and 7.5). These
# patterns find those parts, so that we can convert them to lower case before we compare two names.
_SCHEME_AND_HOST = re.compile(r"^[^:]*:(?://[^/?#@]*(?![^/?#]))?")
_MAIL_DOMAIN = re.compile(r"@[^@]*$")

# The BEGIN and END lines of PEM may have "+" in place of the space, because Go's URL encoder writes a space that way.
_PEM = re.compile(r"-----BEGIN[ +]CERTIFICATE-----([^-]*)-----END[ +]CERTIFICATE-----[\s,]*")
_ENVOY_START = re.compile(r"(by|hash|cert|chain|subject|issuer|uri|dns)=", re.IGNORECASE)
_ENVOY_PAIR = re.compile(r'(?P<name>\w+)=(?:"(?P<quoted>(?:\\.|[^\\"])*)"|(?P<bare>[^",;]*))(?P<separator>[;,]|\Z)')


class BadCertificate(ValueError):
    """A client certificate that we refuse. The exception's message gives the reason, and is meant for the log."""


@dataclass(frozen=True)
class Certificate:
    """A client's TLS certificate, with the chain of issuer certificates that the client sent."""

    parsed: x509.Certificate
    # ``issuers`` is the rest of the chain: its first certificate signed the client's, its second signed the first, and
    # so on. The client chose these certificates, so they are not necessarily trusted.
    issuers: tuple[x509.Certificate, ...]
    # ``verified`` is true unless the proxy reported that the certificate does not chain to a trusted CA.
    verified: bool

    @property
    def thumbprint(self) -> str:
        """Return the certificate's SHA-256 thumbprint, as used in a certificate-bound token's ``x5t#S256`` value."""
        der = self.parsed.public_bytes(Encoding.DER)
        return keys.b64(hashlib.sha256(der).digest())

    def check_subject(self, member: str, expected: str) -> None:
        """Raise BadCertificate if the certificate has the wrong subject, is not valid now, or is self-signed.

        ``member`` is a client registration field of RFC 8705 section 2.1.2, and selects which of the certificate's
        names must equal ``expected``. For example, "tls_client_auth_san_dns" selects its DNS names.
        """
        parsed = self.parsed
        try:
            is_self_signed = parsed.issuer == parsed.subject
            subject = parsed.subject.rfc4514_string()
            is_in_date = parsed.not_valid_before_utc <= datetime.now(timezone.utc) <= parsed.not_valid_after_utc
            has_expected_name = self._has_name(member, expected)
        except ERRORS:
            raise BadCertificate(f"the certificate has nothing readable to compare with {member}") from None
        if is_self_signed:
            raise BadCertificate("the certificate is self-signed")
        if not is_in_date:
            raise BadCertificate("the certificate is out of date")
        if not has_expected_name:
            raise BadCertificate(f"the certificate of {quoted(subject)} does not match {member}")

    def _has_name(self, member: str, expected: str) -> bool:
        """Return whether the certificate's subject or one of its alternative names equals ``expected``.

        ``member`` is a client registration field, such as "tls_client_auth_san_dns", and selects the type of name.
        """
        if member.endswith("subject_dn"):
            return distinguished_names.from_x509(self.parsed.subject) == distinguished_names.parse(expected)
        alternative_names = self.parsed.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        if member.endswith("dns"):
            hosts = alternative_names.get_values_for_type(x509.DNSName)
            return expected.lower() in [host.lower() for host in hosts]
        if member.endswith("ip"):
            return ipaddress.ip_address(expected) in alternative_names.get_values_for_type(x509.IPAddress)
        if member.endswith("uri"):
            uris = alternative_names.get_values_for_type(x509.UniformResourceIdentifier)
            return _is_among(expected, uris, caseless_part=_SCHEME_AND_HOST)
        email_addresses = alternative_names.get_values_for_type(x509.RFC822Name)
        return _is_among(expected, email_addresses, caseless_part=_MAIL_DOMAIN)


def _is_among(expected: str, names: list[str], *, caseless_part: re.Pattern[str]) -> bool:
    """Return whether ``expected`` is in ``names``.

    ``caseless_part`` matches the part of a name that is case-insensitive, such as the domain of an email address. The
    rest of the name must match exactly.
    """

    def normalize(name: str) -> str:
        return caseless_part.sub(lambda match: match[0].lower(), name)

    return normalize(expected) in [normalize(name) for name in names]


@dataclass(frozen=True)
class Header:
    """The request header in which a proxy forwarded a client's certificate. It is parsed only when needed."""

    value: str
    # A proxy that follows RFC 9440 sends the issuers' certificates in a second header, Client-Cert-Chain.
    chain: str = ""

    def read(self) -> Certificate:
        """Return the client's certificate from the header that the proxy sent, or raise BadCertificate."""
        try:
            chain = self._load_chain()
        except ValueError as error:
            raise BadCertificate(f"the client certificate header is unreadable: {error}") from None
        _check_links(chain)
        leaf, *issuers = chain
        return Certificate(leaf, tuple(issuers), verified=not self.value.startswith(_UNVERIFIED_PREFIX))

    def _load_chain(self) -> list[x509.Certificate]:
        """Parse the proxy's certificate header into a list of certificates, with the client's certificate first.

        Raise ValueError if the header or a certificate in it is malformed or too large.
        """
        if len(self.value) + len(self.chain) > _MAX_LENGTH:
            raise ValueError(f"it is longer than {_MAX_LENGTH // 1024} KB")
        encoded_chain = _decode_header(self.value.removeprefix(_UNVERIFIED_PREFIX), self.chain)
        if len(encoded_chain) > MAX_CHAIN:
            raise ValueError(f"it holds more than {MAX_CHAIN} certificates")
        try:
            chain = [keys.load_certificate(der) for der in encoded_chain]
            public_keys = [certificate.public_key() for certificate in chain]
        except ERRORS:
            raise ValueError("it holds something that is not a certificate for signing") from None
        keys.check_cost(public_keys[0])
        for issuer_key in public_keys[1:]:
            keys.check_cost(issuer_key, unverified=True)
        return chain


def _check_links(chain: list[x509.Certificate]) -> None:
    """Raise BadCertificate unless each certificate in the list was signed by the next certificate.

    We treat the first certificate in the list as the client's. But a client can send a certificate header of its own,
    and some proxies append the real certificate to that header. An attacker could thus put a victim's certificate
    first, and authenticate as the victim. This check stops the attack, because the attacker's certificate did not sign
    the victim's.
    """
    try:
        for certificate, issuer in pairwise(chain):
            certificate.verify_directly_issued_by(issuer)
    except (*ERRORS, InvalidSignature):
        raise BadCertificate(
            "the client certificate header holds a chain whose links did not issue each other"
        ) from None


def _decode_header(value: str, chain_header: str) -> list[bytes]:
    """Return each certificate in a proxy's headers as DER bytes, with the client's certificate first.

    Raise ValueError if the headers are malformed.
    """
    if _ENVOY_START.match(value):
        return _decode_envoy_header(value)
    certificates = _decode_list(value)
    is_rfc_9440 = value.startswith(":")
    if is_rfc_9440 and len(certificates) > 1:
        raise ValueError("it holds several values, and RFC 9440 allows one")
    if chain_header:
        certificates += _decode_list(chain_header)
    return certificates


def _decode_list(value: str) -> list[bytes]:
    """Decode a header's list of certificates into DER bytes, or raise ValueError.

    nginx and AWS write the list as PEM. Traefik, Azure and RFC 9440 write it as base64, with commas between the items.
    """
    text = unquote(value).strip()
    bodies = _PEM.findall(text)
    if not bodies:
        bodies = text.split(",")
    elif _PEM.sub("", text):
        raise ValueError("it holds more than PEM certificates")
    return [_decode_base64(body) for body in bodies]


def _decode_base64(body: str) -> bytes:
    """Decode one certificate's base64. Ignore white space, and the colons that RFC 9440 puts around it."""
    bare = "".join(body.split()).strip(":")
    try:
        return base64.b64decode(bare, validate=True)
    except ValueError:
        raise ValueError("it is not PEM, base64 or an element of Envoy's") from None


def _decode_envoy_header(value: str) -> list[bytes]:
    """Return the DER of each certificate in Envoy's x-forwarded-client-cert header, or raise ValueError."""
    members = _parse_envoy_element(value)
    certificates = _decode_envoy_member(members, "cert")
    chain = _decode_envoy_member(members, "chain")
    if chain[:1] == certificates:
        # The ``Chain`` field of Envoy's header usually begins with the client's certificate, which we must not list
        # twice.
        certificates = chain
    else:
        certificates += chain
    if not certificates:
        raise ValueError("Envoy's element has no Cert or Chain; turn one on in set_current_client_cert_details")
    if "hash" in members and members["hash"].lower() != hashlib.sha256(certificates[0]).hexdigest():
        raise ValueError("the Hash in Envoy's element is not its certificate's")
    return certificates


def _decode_envoy_member(members: dict[str, str], name: str) -> list[bytes]:
    if not members.get(name):
        return []
    return _decode_list(members[name])


def _parse_envoy_element(value: str) -> dict[str, str]:
    """Parse Envoy's x-forwarded-client-cert header into a dict with lower-case keys, or raise ValueError.

    Envoy copies the certificate's subject and alternative names into the header, and an attacker can choose those
    names. If we simply searched the header for ``Cert=``, we could find a forged field inside one of the names. We
    therefore parse the header field by field from its start.
    """
    members: dict[str, str] = {}
    position = 0
    while position < len(value):
        pair = _ENVOY_PAIR.match(value, position)
        if pair is None:
            raise ValueError("it is not a well-formed element of Envoy's")
        if pair["separator"] == ",":
            # A comma separates entries in Envoy's header, and each proxy appends one entry. If there are several
            # entries, the client may have forged the first, so we reject the header.
            raise ValueError("it holds several of Envoy's elements; set forward_client_cert_details to SANITIZE_SET")
        name = pair["name"].lower()
        if name in members and name in ("hash", "cert", "chain"):
            raise ValueError(f"Envoy's element has more than one {name.title()}")
        if pair["quoted"] is None:
            members[name] = pair["bare"]
        else:
            members[name] = pair["quoted"]
        position = pair.end()
    return members
