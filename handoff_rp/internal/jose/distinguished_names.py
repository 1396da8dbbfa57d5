"""This module parses the distinguished names in certificates, such as "CN=a,O=b", so that we can compare them.

RFC 8705 section 2.1 suggests comparing names by LDAP's distinguishedNameMatch rule, which ignores case and extra
spaces. The cryptography library cannot do this for us. It reads only the strict form of RFC 4514, knows few attribute
names, and compares values letter for letter.
"""

import re
import stringprep
import unicodedata
from collections.abc import Callable, Mapping
from functools import cache
from types import MappingProxyType

from cryptography import x509

from handoff_rp.internal.text import quoted

# A distinguished name is a tuple of components (RDNs), in the certificate's order. Each component is a set of
# attributes, and each attribute is an OID with a normalized value. Because of this normalization, two names can be
# compared with ``==``.
Name = tuple[frozenset[tuple[str, str]], ...]

# This maps the OID of each attribute type to its names in RFC 4519, OpenSSL, Windows and Java.
_SPELLINGS = MappingProxyType(
    {
        "2.5.4.3": "CN commonName",
        "2.5.4.4": "SN surname",
        "2.5.4.5": "serialNumber",
        "2.5.4.6": "C countryName",
        "2.5.4.7": "L localityName",
        "2.5.4.8": "ST S stateOrProvinceName",
        "2.5.4.9": "street streetAddress",
        "2.5.4.10": "O organizationName",
        "2.5.4.11": "OU organizationalUnitName",
        "2.5.4.12": "T title",
        "2.5.4.13": "description",
        "2.5.4.15": "businessCategory",
        "2.5.4.16": "postalAddress",
        "2.5.4.17": "postalCode",
        "2.5.4.18": "postOfficeBox",
        "2.5.4.19": "physicalDeliveryOfficeName",
        "2.5.4.20": "telephoneNumber",
        "2.5.4.41": "name",
        "2.5.4.42": "G GN givenName",
        "2.5.4.43": "I initials",
        "2.5.4.44": "generation generationQualifier",
        "2.5.4.45": "x500UniqueIdentifier",
        "2.5.4.46": "DNQ dnQualifier",
        "2.5.4.51": "houseIdentifier",
        "2.5.4.54": "dmdName",
        "2.5.4.65": "pseudonym",
        "2.5.4.72": "role",
        "2.5.4.97": "organizationIdentifier",
        "2.5.4.98": "c3 countryCode3c",
        "2.5.4.99": "n3 countryCode3n",
        "2.5.4.100": "dnsName",
        "0.9.2342.19200300.100.1.1": "UID userId",
        "0.9.2342.19200300.100.1.3": "mail rfc822Mailbox",
        "0.9.2342.19200300.100.1.25": "DC domainComponent",
        "0.9.2342.19200300.100.1.44": "uniqueIdentifier",
        "1.2.643.3.131.1.1": "INN",
        "1.2.643.100.1": "OGRN",
        "1.2.643.100.3": "SNILS",
        "1.2.643.100.5": "OGRNIP",
        "1.2.840.113549.1.9.1": "E email emailAddress",
        "1.2.840.113549.1.9.2": "unstructuredName",
        "1.2.840.113549.1.9.8": "unstructuredAddress",
        "1.3.6.1.4.1.311.60.2.1.1": "jurisdictionL jurisdictionLocalityName",
        "1.3.6.1.4.1.311.60.2.1.2": "jurisdictionST jurisdictionStateOrProvinceName",
        "1.3.6.1.4.1.311.60.2.1.3": "jurisdictionC jurisdictionCountryName",
    }
)
_DOTTED_OID = re.compile(r"(?:oid\.)?([0-2](?:\.(?:0|[1-9][0-9]*))+)")

# This pattern matches one attribute of a name such as "CN=a, O=b". Its groups are the attribute's type, its value, and
# the separator that follows.
_ATTRIBUTE_WITH_COMMAS = re.compile(r' *([\w.-]+) *=( *"(?:\\.|[^\\"])*" *|(?:\\.|[^\\",;+])*)([,;+](?=.)|\Z)')
# This pattern matches one attribute of a name such as "/O=b/CN=a". Its groups are the attribute's type, its value, and
# the separator that follows. Older OpenSSL does not escape "/" or "+" inside a value, so we treat these characters as
# separators only if an attribute type and "=" follow.
_ATTRIBUTE_WITH_SLASHES = re.compile(r"([\w.-]+)=((?:\\.|[^\\])*?)([/+](?=[\w.-]+=)|/?\Z)")
_ESCAPE_WITH_COMMAS = re.compile(
    rb"\\(?:x?(?P<byte>[0-9A-Fa-f]{2})|(?P<code_point>U[0-9A-F]{4}|W[0-9A-F]{8})|(?P<character>\W))"
)
_ESCAPE_WITH_SLASHES = re.compile(rb"\\(?:x(?P<byte>[0-9A-Fa-f]{2})|(?P<character>[/+]))")

# These are the tags and encodings of ASN.1's TeletexString, UniversalString and BMPString. We decode all other string
# types as UTF-8.
_ENCODING_BY_TAG = MappingProxyType({20: "latin-1", 28: "utf-32-be", 30: "utf-16-be"})
_BIT_STRING_TAG = 3


def from_x509(name: x509.Name) -> Name:
    """Normalize a certificate's distinguished name, for comparison with the name that a client registered."""
    parts = []
    for rdn in name.rdns:
        attributes = [(attribute.oid.dotted_string, _normalize(attribute.value)) for attribute in rdn]
        parts.append(frozenset(attributes))
    return tuple(parts)


def parse(text: str) -> Name:
    """Parse a name that is written as in RFC 4514 ("CN=a,O=b") or by OpenSSL ("/O=b/CN=a"), or raise ValueError."""
    text = text.removeprefix("subject=").lstrip()
    if text.startswith("/"):
        return _parse_parts(text, _ATTRIBUTE_WITH_SLASHES, _decode_value_with_slashes, position=1)
    parts = _parse_parts(text, _ATTRIBUTE_WITH_COMMAS, _decode_value_with_commas, position=0)
    # RFC 4514 lists the components (RDNs) of a name in the opposite order from a certificate, so we reverse them.
    return tuple(reversed(parts))


def _parse_parts(
    text: str, attribute_pattern: re.Pattern[str], decode_value: Callable[[str], str | bytes], *, position: int
) -> Name:
    """Parse the components (RDNs) of a distinguished name in written order, starting at ``position`` in the text."""
    parts: list[set[tuple[str, str]]] = []
    separator = ""
    while not parts or position < len(text):
        match = attribute_pattern.match(text, position)
        if match is None:
            raise ValueError(f"it cannot be read from character {position + 1}")
        # Attributes that are joined by "+" belong to the same component (RDN) of the distinguished name.
        if separator != "+":
            parts.append(set())
        attribute_type, written_value, separator = match.groups()
        value = decode_value(written_value)
        parts[-1].add((_find_oid(attribute_type), _normalize(value)))
        position = match.end()
    return tuple(frozenset(part) for part in parts)


def _find_oid(attribute_type: str) -> str:
    """Return the OID of an attribute type that is given by name ("CN") or by number ("2.5.4.3").

    Raise ValueError if the name is unknown.
    """
    lowered = attribute_type.lower()
    dotted = _DOTTED_OID.fullmatch(lowered)
    if dotted:
        return dotted[1]
    oids = _oids_by_spelling()
    if lowered not in oids:
        raise ValueError(f"the attribute {quoted(attribute_type)} is unknown; give its OID in numbers")
    return oids[lowered]


@cache
def _oids_by_spelling() -> Mapping[str, str]:
    """Return a mapping from each attribute name in lower case, such as "cn", to the attribute's OID."""
    oids = {}
    for oid, spellings in _SPELLINGS.items():
        for spelling in spellings.lower().split():
            oids[spelling] = oid
    return oids


def _decode_value_with_slashes(written: str) -> str:
    return _unescape(written, _ESCAPE_WITH_SLASHES)


def _decode_value_with_commas(written: str) -> str | bytes:
    """Decode an attribute's value from an RFC 4514 name. The value may be hexadecimal, quoted or unquoted."""
    trimmed = written.strip(" ")
    if trimmed.startswith("#"):
        return _decode_asn1(bytes.fromhex(trimmed[1:]))
    if trimmed.startswith('"'):
        return _unescape(trimmed[1:-1], _ESCAPE_WITH_COMMAS)
    return _unescape(written, _ESCAPE_WITH_COMMAS)


def _decode_asn1(encoded: bytes) -> str | bytes:
    """Decode a value that was written in hexadecimal, as a tag, a length and the content (RFC 4514 section 2.4)."""
    content = _strip_tag_and_length(encoded)
    if content is None:
        # RFC 4514 requires an ASN.1 tag and length before the content, but the cryptography library omits both when it
        # writes or reads a hexadecimal value. We therefore accept the bare content too.
        return encoded.decode()
    tag = encoded[0]
    if tag == _BIT_STRING_TAG:
        return content
    return content.decode(_ENCODING_BY_TAG.get(tag, "utf-8"))


def _strip_tag_and_length(encoded: bytes) -> bytes | None:
    """Return the content of an ASN.1 value, or None if the value is malformed.

    An ASN.1 value consists of a one-byte tag, the content's length, and the content. A short length takes one byte. A
    longer length is written as 0x81 followed by one byte, or as 0x82 followed by two bytes.
    """
    size = len(encoded)
    if size >= 2 and encoded[1] == size - 2:
        return encoded[2:]
    if size >= 3 and encoded[1] == 0x81 and encoded[2] == size - 3:
        return encoded[3:]
    if size >= 4 and encoded[1] == 0x82 and int.from_bytes(encoded[2:4], "big") == size - 4:
        return encoded[4:]
    return None


def _unescape(value: str, escape_pattern: re.Pattern[bytes]) -> str:
    """Replace each backslash escape in an attribute's value by the character or byte that it stands for."""
    unescaped = escape_pattern.sub(_decode_escape, value.encode())
    try:
        return unescaped.decode()
    except UnicodeDecodeError:
        # If the bytes are not valid UTF-8, we decode them as Latin-1, which OpenSSL uses by default for the escaped
        # bytes in a distinguished name.
        return unescaped.decode("latin-1")


def _decode_escape(escape: re.Match[bytes]) -> bytes:
    if escape.lastgroup == "code_point":
        code_point = int(escape["code_point"][1:], 16)
        return code_point.to_bytes(4, "big").decode("utf-32-be").encode()
    if escape.lastgroup == "character":
        return escape["character"]
    return bytes.fromhex(escape["byte"].decode())


def _normalize(value: str | bytes) -> str:
    """Normalize the case, the Unicode form and the spaces of a value in a distinguished name, as RFC 4518 does.

    RFC 4518 also strips control characters, but we keep them. Otherwise an attacker could get a certificate for "acme"
    followed by a NUL character, and use it to authenticate as the client "acme".
    """
    if isinstance(value, bytes):
        return f"#{value.hex()}"
    visible = "".join(character for character in value if not stringprep.in_table_b1(character))
    folded = unicodedata.normalize("NFKC", visible).casefold()
    normalized = unicodedata.normalize("NFKC", folded)
    return re.sub(r"[^\S\x1c-\x1f]+", " ", normalized).strip(" ")
