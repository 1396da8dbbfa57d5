"""Validators for the individual fields of a provider or a client.

Each validator takes an operator's input, and returns the cleaned value or raises ValueError. The error message is
worded to follow the field's name, as in "enabled: must be true or false".
"""

import re
from collections.abc import Callable
from typing import Any
from urllib.parse import parse_qs, quote, urlsplit

from handoff_rp.conf import config
from handoff_rp.internal import strictjson
from handoff_rp.internal.jose import key_sets, keys
from handoff_rp.internal.text import (
    SCOPE,
    UNPRINTABLE,
    folded,
    is_loopback,
    origin,
    quoted,
    suggestion,
    with_ascii_host,
)
from handoff_rp.internal.trust import expressions, mapping
from handoff_rp.internal.trust.schema import SLUG

Validator = Callable[[Any], Any]

_RESERVED_SLUGS = ("local", "client", "pairwise")
_MIN_SECRET = 16
_NOT_HTTPS = "must be an https:// URL with no user name, password or fragment"
_DOMAIN = re.compile(r"[a-z0-9-]{1,63}(?:\.[a-z0-9-]{1,63})+")
_STEP_NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")
# These characters are stripped from both ends of a value: all Unicode whitespace, plus the zero-width space and the
# byte order mark, which often come with pasted text.
BLANK = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff"
# A native app's redirect URI may not have one of these schemes, because the browser would run or fetch such a URI
# itself and not pass it to the app.
_NOT_APP_SCHEMES = (
    *("http", "https", "javascript", "vbscript", "data", "blob", "file", "filesystem", "about", "ftp"),
    *("ws", "wss", "view-source", "intent", "mailto", "urn", "localhost", "smb", "search-ms"),
)


def line(value: object, limit: int = 2000) -> str:
    """Return the value as one trimmed line of printable text, which may be empty."""
    if not isinstance(value, str):
        raise ValueError(f"must be a string in quotes, not {quoted(value)}")
    text = value.strip(BLANK)
    if len(text) > limit or UNPRINTABLE.search(text):
        raise ValueError(f"must be one line of at most {limit} characters")
    return text


def filled(value: object, limit: int = 2000) -> str:
    """Return the value as one trimmed line of printable text, which must not be empty."""
    text = line(value, limit)
    if not text:
        raise ValueError("holds an empty string")
    return text


def flag(value: object) -> bool:
    """Return the value if it is a boolean, and raise ValueError for anything else."""
    if not isinstance(value, bool):
        raise ValueError(f"must be true or false, with no quotes, not {quoted(value)}")
    return value


def flag_or_text(value: object) -> bool | str:
    """Validate and return a setting that may be either a boolean or a non-empty line of text."""
    if isinstance(value, bool):
        return value
    return filled(value)


def matching(pattern: re.Pattern[str], description: str) -> Validator:
    """Return a validator that accepts an empty string or text that matches ``pattern``.

    ``description`` completes the error message "... must be <description>".
    """

    def clean(value: object) -> str:
        text = line(value)
        if text and not pattern.fullmatch(text):
            raise ValueError(f"{quoted(text)} must be {description}")
        return text

    return clean


def parsed_by(parse: Callable[[str], object], description: str) -> Validator:
    """Return a validator that accepts an empty string or text that ``parse`` can parse.

    ``description`` completes the error message "... must be <description>".
    """

    def clean(value: object) -> str:
        text = line(value)
        if text:
            try:
                parse(text)
            except ValueError as error:
                raise ValueError(f"{quoted(text)} must be {description}: {error}") from None
        return text

    return clean


def one_of(choices: tuple[str, ...]) -> Validator:
    """Return a validator that accepts only ``choices``. Its error message suggests the closest valid choice."""

    def clean(value: object) -> str:
        choice = line(value)
        if choice not in choices:
            raise ValueError(f"{quoted(choice)} is not supported. {suggestion(choice, choices)}")
        return choice

    return clean


def list_of(clean_item: Validator) -> Validator:
    """Return a validator for a list, which validates each item with ``clean_item`` and drops repeated items."""

    def clean(value: object) -> list[Any]:
        if not isinstance(value, list):
            raise ValueError(f"must be a list in [ ], not {quoted(value)}")
        return list(dict.fromkeys(clean_item(item) for item in value))

    return clean


def object_of(clean_member: Validator) -> Validator:
    """Return a validator for a JSON object, which strips each key and validates each value with ``clean_member``."""

    def clean(value: object) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise ValueError(f"must be an object in {{ }}, not {quoted(value)}")
        members = {}
        for written_name, member in value.items():
            name = filled(written_name)
            if name in members:
                raise ValueError(f"{quoted(name)} appears twice")
            try:
                members[name] = clean_member(member)
            except ValueError as error:
                raise ValueError(f"{quoted(name)}: {error}") from None
        return members

    return clean


def slug(value: object) -> str:
    """Validate and return a provider's slug. Reject the slugs that this package reserves, such as "local"."""
    text: str = matching(SLUG, "up to 50 lower-case letters, digits, - or _")(value)
    if text in _RESERVED_SLUGS:
        raise ValueError(f"{quoted(text)} is reserved; choose another")
    return text


def tenant_id(value: object) -> str:
    """Validate and return a tenant id. This package reserves "local" and all ids with a colon, so reject those."""
    tenant = line(value, 255)
    if ":" in tenant or tenant == "local":
        raise ValueError(f"{quoted(tenant)} cannot be a tenant id: 'local' and ids with ':' are reserved")
    return tenant


def email_domains(value: object) -> dict[str, str]:
    """Validate and return a map from e-mail domains, in lower case, to tenant ids."""
    domains = {}
    for written_domain, tenant in object_of(filled)(value).items():
        domain = folded(written_domain)
        if not _DOMAIN.fullmatch(domain):
            raise ValueError(f"{quoted(written_domain)} must be one exact domain in ASCII, with no @ or *")
        if domain in domains:
            raise ValueError(f"{quoted(domain)} appears twice")
        domains[domain] = tenant
    return domains


def https_url(value: object) -> str:
    """Validate an HTTPS URL that has no fragment, and return it in ASCII form. An empty string is allowed."""
    url = _ascii_url(value)
    if not url:
        return url
    if not config().is_secure_url(url) or "#" in url:
        raise ValueError(_NOT_HTTPS)
    return url


def frame_ancestor(value: object) -> str:
    """Validate and return an origin that may embed this site in an iframe.

    Plain HTTP is allowed on a loopback address, because a partner's developer may run the embedding page locally, where
    the traffic crosses no network.
    """
    url = _ascii_url(filled(value))
    url_origin = origin(url)
    if url_origin is None or "#" in url:
        raise ValueError(_NOT_HTTPS)
    if not url_origin.startswith("https://") and not is_loopback(urlsplit(url).hostname):
        raise ValueError(_NOT_HTTPS)
    has_path = url.rstrip("/").count("/") != 2
    if has_path or "?" in url:
        raise ValueError(f"{quoted(url)} must be an origin with no path, such as https://portal.example")
    return url_origin


def _ascii_url(value: object) -> str:
    """Return the URL in ASCII, as a browser would send it: with the host in Punycode and the rest percent-encoded."""
    url = with_ascii_host(line(value))
    match = re.match(r"(?:[^/]*//)?[^/?#]*", url)
    scheme_and_host = match[0] if match else ""
    if "*" in scheme_and_host:
        raise ValueError("wildcards are not allowed; give each host in full")
    has_user_name = "@" in scheme_and_host
    is_plain_ascii = scheme_and_host.isascii() and "%" not in scheme_and_host
    if not has_user_name and not is_plain_ascii:
        raise ValueError("has a host that we cannot spell in ASCII; give it as in https://xn--bcher-kva.example")
    rest = re.sub(r"[^\x00-\x7f]+", lambda non_ascii: quote(non_ascii[0]), url.removeprefix(scheme_and_host))
    return line(scheme_and_host + rest)


def redirect_uri(value: object) -> str:
    """Return a client's redirect URI, which must use HTTPS, HTTP on a loopback address, or a native app's own scheme.

    The rules are those of RFC 9700 section 2.6, and of RFC 8252 section 7 for native apps.
    """
    uri = filled(value)
    if not re.fullmatch(r"[A-Za-z0-9._~:/?@!$&'()+,;=%\[\]-]+", uri):
        raise ValueError(f"{quoted(uri)} must be a full URI with no fragment, wildcard or space")
    parts = urlsplit(uri)
    is_safe_web_url = bool(origin(uri)) and (parts.scheme == "https" or is_loopback(parts.hostname))
    if not is_safe_web_url and not _is_app_scheme(parts.scheme):
        raise ValueError(f"{quoted(uri)} must be https, http on loopback, or an app's own scheme")
    parameters = parse_qs(parts.query, keep_blank_values=True)
    if parameters.keys() & {"code", "state", "iss", "error"}:
        raise ValueError(f"{quoted(uri)} has a query parameter that the response needs")
    return uri


def _is_app_scheme(scheme: str) -> bool:
    """Return whether a native app may use this URI scheme as its own."""
    return bool(scheme) and scheme not in _NOT_APP_SCHEMES and not scheme.startswith("ms-")


def one_scope(value: object) -> str:
    """Validate and return one OAuth scope, or a value with the same syntax such as an ``acr``. It may be empty."""
    scope: str = matching(SCOPE, "one scope or value, with no space or quote")(value)
    return scope


def scopes(value: object) -> str:
    """Return a client's scopes with one space between them, and with repeated scopes dropped."""
    names = [one_scope(name) for name in line(value, 10_000).split()]
    return " ".join(dict.fromkeys(names))


def permission(value: object) -> str:
    """Validate and return one permission name, which must not contain a space or the wildcard ``*``."""
    name = filled(value)
    if not mapping.PERMISSION.fullmatch(name):
        raise ValueError(f"{quoted(name)} must be one permission with no space; * works only in allowed_perms")
    return name


def permission_pattern(value: object) -> str:
    """Validate and return a permission name that may contain the wildcard ``*``."""
    pattern = filled(value)
    if not mapping.PERMISSION.fullmatch(pattern.replace("*", "x")):
        raise ValueError(f"{quoted(pattern)} must be one permission with no space")
    return pattern


def required_claim_value(value: object) -> object:
    """Validate and return a value in ``required_claims``: a string, integer or boolean, or a list or dict of those."""
    if isinstance(value, list):
        return [required_claim_value(item) for item in value]
    if isinstance(value, dict):
        return object_of(required_claim_value)(value)
    if isinstance(value, bool | int):
        return value
    return filled(value)


def claim_place(value: object) -> str:
    """Validate and return a claim name, or a JMESPath expression that selects a value from a token's claims."""
    place = filled(value, 500)
    expressions.check(place)
    return place


def claim_places(value: object) -> dict[str, str]:
    """Validate and return a provider's claim mapping, which names the claim for the subject, the tenant and so on."""
    places: dict[str, str] = object_of(claim_place)(value)
    for name in places:
        if name not in mapping.DEFAULTS:
            raise ValueError(f"{quoted(name)} is not something we map. {suggestion(name, mapping.DEFAULTS)}")
    return places


def key_set(value: object) -> dict[str, Any] | None:
    """Return a JWK Set of public keys, or None for empty text.

    The value may be a JWK Set or a single JWK, as an object or as JSON text. It may also be PEM keys or certificates.
    """
    if isinstance(value, str):
        text = value.strip()
        if not text:
            return None
        value = _parse_keys(text)
    if isinstance(value, dict) and "kty" in value:
        value = {"keys": [value]}
    jwks = key_sets.list_jwks(value)
    if any(keys.is_secret(jwk) for jwk in jwks):
        raise ValueError("it holds a private or symmetric key. Give public keys only")
    loaded = key_sets.load(value)
    if not jwks:
        return {"keys": []}
    if not loaded.keys:
        # No key in the set is usable. ``key_sets.load`` skips unusable keys without raising. So we parse the first key
        # on its own, which raises an error that tells the operator what is wrong with that key.
        keys.read_jwk(jwks[0])
    # The saved key set records each unusable key that we skipped, so that the operator can be warned about it. We do
    # not record skipped encryption keys, because it is normal for an IdP to publish them alongside its signing keys.
    skipped = tuple(key for key in loaded.skipped if key.reason != keys.NOT_FOR_SIGNATURES)
    return key_sets.dump(key_sets.KeySet(loaded.keys, skipped))


def _parse_keys(text: str) -> dict[str, Any]:
    """Return the keys in the text as a JWK Set or a JWK. The text may be JSON, PEM, or JSON with PEM above or below."""
    pem, rest = keys.split_pem(text)
    # In text that is one JSON object, any PEM is the value of one of the object's members.
    is_one_object = text.startswith("{") and text.endswith("}")
    has_pem_beside_json = bool(pem) and "{" in rest and not is_one_object
    if not has_pem_beside_json:
        if text.startswith("{"):
            return strictjson.load_object(text)
        return {"keys": keys.read_pem(text)}
    document = strictjson.load_object(rest.strip())
    jwks = [document] if "kty" in document else key_sets.list_jwks(document)
    return {"keys": [*jwks, *keys.read_pem(pem)]}


def sign_in_sequences(value: object) -> list[list[str]]:
    """Validate and return the ways in which a user may sign in to one of the site's own apps.

    Each way is a list of steps. For example, [["passkey"], ["password", "otp"]] allows either a passkey, or a password
    and a one-time password.
    """
    if not isinstance(value, list) or not all(isinstance(sequence, list) and sequence for sequence in value):
        raise ValueError('must be a list of lists of steps, such as [["passkey"], ["password", "otp"]]')
    clean_sequence = list_of(_step_name)
    return [clean_sequence(sequence) for sequence in value]


def _step_name(value: object) -> str:
    name: str = matching(_STEP_NAME, "a step's name")(filled(value))
    return name


def client_secret(value: object) -> str:
    """Validate and return a client secret. Unlike other validators, never quote the value in an error message."""
    if not isinstance(value, str) or len(value.strip()) < _MIN_SECRET:
        raise ValueError(f"must be a string of at least {_MIN_SECRET} random characters")
    return line(value, 500)
