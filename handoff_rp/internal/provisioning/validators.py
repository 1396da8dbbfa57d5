"""Validators for the values in a provider or a client. Each returns the value as it is stored, or raises ValueError."""

import re
from collections.abc import Callable
from typing import Any
from urllib.parse import parse_qs, quote, urlsplit

from handoff_rp.conf import config
from handoff_rp.internal import strictjson
from handoff_rp.internal.jose import key_sets, keys
from handoff_rp.internal.text import SCOPE, UNPRINTABLE, is_loopback, origin, quoted, suggestion, with_ascii_host
from handoff_rp.internal.trust import expressions, mapping
from handoff_rp.internal.trust.schema import SLUG

_RESERVED_SLUGS = ("local", "client", "pairwise")
_MIN_SECRET = 16
_NOT_HTTPS = "must be an https:// URL with no user name, password or fragment"
# White space, and the invisible characters that come along with pasted text.
_BLANK = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff"
# A browser would run or fetch these itself.
_NOT_APP_SCHEMES = {"http", "https", "javascript", "vbscript", "data", "blob", "file", "filesystem", "about", "ftp"}
_NOT_APP_SCHEMES |= {"ws", "wss", "view-source", "intent", "mailto", "urn", "localhost", "smb", "search-ms"}
Validator = Callable[[Any], Any]


def line(value: object, limit: int = 2000) -> str:
    if not isinstance(value, str):
        raise ValueError(f"must be a string in quotes, not {quoted(value)}")
    text = value.strip(_BLANK)
    if len(text) > limit or UNPRINTABLE.search(text):
        raise ValueError(f"must be one line of at most {limit} characters")
    return text


def filled(value: object, limit: int = 2000) -> str:
    if not (text := line(value, limit)):
        raise ValueError("holds an empty string")
    return text


def like(pattern: re.Pattern[str], wanted: str) -> Validator:
    def clean(value: object) -> str:
        if (text := line(value)) and not pattern.fullmatch(text):
            raise ValueError(f"{quoted(text)} must be {wanted}")
        return text

    return clean


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"must be true or false, with no quotes, not {quoted(value)}")
    return value


def list_of(item: Validator) -> Validator:
    def clean(value: object) -> list[Any]:
        if not isinstance(value, list):
            raise ValueError(f"must be a list in [ ], not {quoted(value)}")
        return list(dict.fromkeys(item(each) for each in value))

    return clean


def object_of(item: Validator) -> Validator:
    def clean(value: object) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise ValueError(f"must be an object in {{ }}, not {quoted(value)}")
        members = {}
        for name, each in value.items():
            if (name := filled(name)) in members:
                raise ValueError(f"{quoted(name)} appears twice")
            try:
                members[name] = item(each)
            except ValueError as error:
                raise ValueError(f"{quoted(name)}: {error}") from None
        return members

    return clean


def slug(value: object) -> str:
    text: str = like(SLUG, "up to 50 lower-case letters, digits, - or _")(value)
    if text in _RESERVED_SLUGS:
        raise ValueError(f"{quoted(text)} is reserved; choose another")
    return text


def https_url(value: object) -> str:
    url = _web_url(value)
    if url and (not config().is_secure_url(url) or "#" in url):
        raise ValueError(_NOT_HTTPS)
    return url


def frame_ancestor(value: object) -> str:
    """Plain HTTP is allowed on loopback, where a partner's developer runs the portal and no network is crossed."""
    url = _web_url(filled(value))
    found = origin(url)
    if found is None or "#" in url or not (found.startswith("https://") or is_loopback(urlsplit(url).hostname)):
        raise ValueError(_NOT_HTTPS)
    if url.rstrip("/").count("/") != 2 or "?" in url:
        raise ValueError(f"{quoted(url)} must be an origin with no path, such as https://portal.example")
    return found


def _web_url(value: object) -> str:
    """Return the URL in ASCII, as a browser would send what its address bar shows."""
    url = with_ascii_host(line(value))
    authority = re.match(r"(?:[^/]*//)?[^/?#]*", url)
    head = authority[0] if authority else ""
    if "*" in head:
        raise ValueError("wildcards are not allowed; give each host in full")
    if "@" not in head and (not head.isascii() or "%" in head):
        raise ValueError("has a host that we cannot spell in ASCII; give it as in https://xn--bcher-kva.example")
    rest = re.sub(r"[^\x00-\x7f]+", lambda run: quote(run[0]), url.removeprefix(head))
    return line(head + rest)


def tenant_id(value: object) -> str:
    tenant = line(value, 255)
    if ":" in tenant or tenant == "local":
        raise ValueError(f"{quoted(tenant)} cannot be a tenant id: 'local' and ids with ':' are reserved")
    return tenant


def permission(value: object) -> str:
    if not mapping.PERMISSION.fullmatch(perm := filled(value)):
        raise ValueError(f"{quoted(perm)} must be one permission with no space; * works only in allowed_perms")
    return perm


def permission_pattern(value: object) -> str:
    if not mapping.PERMISSION.fullmatch((pattern := filled(value)).replace("*", "x")):
        raise ValueError(f"{quoted(pattern)} must be one permission with no space")
    return pattern


def exact(value: object) -> object:
    if isinstance(value, list):
        return [exact(item) for item in value]
    if isinstance(value, dict):
        return object_of(exact)(value)
    return value if isinstance(value, bool | int) else filled(value)


def claim_place(value: object) -> str:
    expressions.check(place := filled(value, 500))
    return place


def claim_places(value: object) -> dict[str, str]:
    places: dict[str, str] = object_of(claim_place)(value)
    for what in places:
        if what not in mapping.DEFAULTS:
            raise ValueError(f"{quoted(what)} is not something we map. {suggestion(what, mapping.DEFAULTS)}")
    return places


def key_set(value: object) -> dict[str, Any] | None:
    """A JWK Set from a set, one JWK, or the text of either, of PEM keys or of certificates."""
    if isinstance(value, str):
        if not (text := value.strip()):
            return None
        value = strictjson.load_object(text) if text.startswith("{") else {"keys": keys.read_pem(text)}
    if isinstance(value, dict) and "kty" in value:
        value = {"keys": [value]}
    members = key_sets.members_of(value)
    if any(keys.is_secret(member) for member in members):
        raise ValueError("it holds a private or symmetric key. Give public keys only")
    found = key_sets.load(value)
    if not members:
        return {"keys": []}
    if not found.keys:
        keys.read_jwk(members[0])  # raises, with the reason
    # Many IdPs also publish an encryption key. Skipping it deserves no warning.
    missed = tuple(each for each in found.skipped if each.reason != keys.NOT_FOR_SIGNATURES)
    return key_sets.dump(key_sets.KeySet(found.keys, missed))


def one_of(choices: tuple[str, ...]) -> Validator:
    def clean(value: object) -> str:
        if (choice := line(value)) not in choices:
            raise ValueError(f"{quoted(choice)} is not supported. {suggestion(choice, choices)}")
        return choice

    return clean


def redirect_uri(value: object) -> str:
    """RFC 9700 section 2.6, and RFC 8252 section 7 for native apps."""
    uri = filled(value)
    if not re.fullmatch(r"[A-Za-z0-9._~:/?@!$&'()+,;=%\[\]-]+", uri):
        raise ValueError(f"{quoted(uri)} must be a full URI with no fragment, wildcard or space")
    parts = urlsplit(uri)
    on_the_web = origin(uri) and (parts.scheme == "https" or is_loopback(parts.hostname))
    if not on_the_web and (not parts.scheme or parts.scheme in _NOT_APP_SCHEMES or parts.scheme.startswith("ms-")):
        raise ValueError(f"{quoted(uri)} must be https, http on loopback, or an app's own scheme")
    if parse_qs(parts.query, keep_blank_values=True).keys() & {"code", "state", "iss", "error"}:
        raise ValueError(f"{quoted(uri)} has a query parameter that the response needs")
    return uri


def parsed_by(parse: Callable[[str], object], wanted: str) -> Validator:
    def clean(value: object) -> str:
        text = line(value)
        try:
            _ = text and parse(text)
        except ValueError as error:
            raise ValueError(f"{quoted(text)} must be {wanted}: {error}") from None
        return text

    return clean


def sequences(value: object) -> list[list[str]]:
    if not isinstance(value, list) or not all(isinstance(each, list) and each for each in value):
        raise ValueError('must be a list of lists of steps, such as [["passkey"], ["password", "otp"]]')
    step = like(re.compile(r"[a-z][a-z0-9_]{0,39}"), "a step's name")
    return [list_of(lambda name: step(filled(name)))(each) for each in value]


def client_secret(value: object) -> str:
    if not isinstance(value, str) or len(value.strip()) < _MIN_SECRET:  # the error must not quote the secret
        raise ValueError(f"must be a string of at least {_MIN_SECRET} random characters")
    return line(value, 500)


one_scope = like(SCOPE, "one scope or value, with no space or quote")
