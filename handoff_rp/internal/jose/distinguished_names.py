"""Distinguished names as people write them, compared as RFC 8705 section 2.1 suggests: by distinguishedNameMatch.

cryptography reads only the strict form of RFC 4514, with few attribute names, and compares letter for letter.
"""

import re
import stringprep
import unicodedata

from cryptography import x509

from handoff_rp.internal.text import quoted

# A name's RDNs in the certificate's order, each a set of (OID, value). Names that match compare equal.
Name = tuple[frozenset[tuple[str, str]], ...]

# The names of RFC 4519 and OpenSSL, and those that Windows and Java print.
_SPELLINGS = {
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
_OIDS = {name: oid for oid, names in _SPELLINGS.items() for name in names.lower().split()}
_DOTTED = re.compile(r"(?:oid\.)?([0-2](?:\.(?:0|[1-9][0-9]*))+)")
# Each form gives an attribute's type, its value, and what follows it. A plus joins two attributes in one part.
_WITH_COMMAS = re.compile(r' *([\w.-]+) *=( *"(?:\\.|[^\\"])*" *|(?:\\.|[^\\",;+])*)([,;+](?=.)|\Z)')
# Older OpenSSL does not escape a slash or a plus in a value, so either counts only before a type.
_WITH_SLASHES = re.compile(r"([\w.-]+)=((?:\\.|[^\\])*?)([/+](?=[\w.-]+=)|/?\Z)")
_ESCAPE = re.compile(rb"\\(?:x?(?P<byte>[0-9A-Fa-f]{2})|(?P<point>U[0-9A-F]{4}|W[0-9A-F]{8})|(?P<itself>\W))")
_SLASH_ESCAPE = re.compile(rb"\\(?:x(?P<byte>[0-9A-Fa-f]{2})|(?P<itself>[/+]))")
# By ASN.1 tag. The other string types are UTF-8 or a part of it.
_ENCODINGS = {20: "latin-1", 28: "utf-32-be", 30: "utf-16-be"}
_BIT_STRING = 3


def of(name: x509.Name) -> Name:
    return tuple(frozenset((each.oid.dotted_string, _prepared(each.value)) for each in part) for part in name.rdns)


def parse(text: str) -> Name:
    """Parse RFC 4514's form, which reverses the RDNs, or OpenSSL's form with slashes. Raises ValueError."""
    text = text.removeprefix("subject=").lstrip()
    slashes = text.startswith("/")
    parts: list[set[tuple[str, str]]] = []
    position, joined = int(slashes), False
    while not parts or position < len(text):
        if not (match := (_WITH_SLASHES if slashes else _WITH_COMMAS).match(text, position)):
            raise ValueError(f"it cannot be read from character {position + 1}")
        if not joined:
            parts.append(set())
        value = _unescaped(match[2], _SLASH_ESCAPE) if slashes else _value(match[2])
        parts[-1].add((_oid(match[1]), _prepared(value)))
        position, joined = match.end(), match[3] == "+"
    return tuple(map(frozenset, parts if slashes else reversed(parts)))


def _oid(name: str) -> str:
    if dotted := _DOTTED.fullmatch(name.lower()):
        return dotted[1]
    if name.lower() not in _OIDS:
        raise ValueError(f"the attribute {quoted(name)} is unknown; give its OID in numbers")
    return _OIDS[name.lower()]


def _value(written: str) -> str | bytes:
    bare = written.strip(" ")
    if not bare.startswith("#"):
        return _unescaped(bare[1:-1] if bare.startswith('"') else written, _ESCAPE)
    # The value's encoding in hexadecimal (RFC 4514 section 2.4): a tag, a length, and the content.
    data = bytes.fromhex(bare[1:])
    for start, length in ((2, data[1:2]), (3, data[2:3]), (4, data[2:4])):
        if length and int.from_bytes(length, "big") == len(data) - start and (start == 2 or data[1] == 126 + start):
            return data[start:] if data[0] == _BIT_STRING else data[start:].decode(_ENCODINGS.get(data[0], "utf-8"))
    return data.decode()  # cryptography writes and reads the content alone


def _unescaped(value: str, escape: re.Pattern[bytes]) -> str:
    def replace(match: re.Match[bytes]) -> bytes:
        if match.lastgroup == "point":
            return int(match["point"][1:], 16).to_bytes(4, "big").decode("utf-32-be").encode()
        return match["itself"] or bytes.fromhex(match["byte"].decode())

    data = escape.sub(replace, value.encode())
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")  # OpenSSL prints Latin-1 by default


def _prepared(value: str | bytes) -> str:
    """Normalise case, Unicode and spaces as RFC 4518 does, but keep control characters: a NUL must not vanish."""
    if isinstance(value, bytes):
        return f"#{value.hex()}"
    visible = "".join(each for each in value if not stringprep.in_table_b1(each))
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", visible).casefold())
    return re.sub(r"[^\S\x1c-\x1f]+", " ", folded).strip(" ")
