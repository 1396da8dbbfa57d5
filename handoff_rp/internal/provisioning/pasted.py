"""This module finds a JWT in text that an operator pasted, such as a header, a URL or an IdP's JSON response.

The text may hold a token or a private key, so no error message here repeats any part of it.
"""

import re
from contextlib import suppress
from typing import Any

from handoff_rp.internal import strictjson
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.jose.tokens import BadToken

MAX_SIZE = 4 * tokens.MAX_TOKEN
# A JWT starts with its header, which is a JSON object encoded in base64url. A JSON object starts with "{", so a JWT
# starts with "ey" or "ew".
_JWT = re.compile(r"(?<![\w.-])e[yw][\w-]+={0,2}(?:\.[\w-]*={0,2}){2,4}", re.ASCII)
_LABEL = re.compile(r"""^["'`]*(?:authorization:\s*)?(?:(?:bearer|dpop)\s+)?""", re.IGNORECASE)
# This matches the line breaks, ">" quote markers and invisible characters that editors, terminals and mail programs
# insert into a long token.
_BREAKS = re.compile(r"\\?[\r\n]+[> ]*|[\s\ufeff\u200b\u00ad]")
# An IdP's JSON response may hold its token under any of these names. We prefer an access token to an ID token.
_TOKEN_MEMBERS = ("access_token", "accessToken", "AccessToken", "id_token", "idToken", "IdToken", "token")
_SEE_GUIDE = "a signed JWT is needed. The partner guide has recipes for opaque and encrypted tokens"


def token_in(text: str) -> str:
    """Extract a JWT from pasted text, without parsing it.

    If the text has no JWT, raise BadToken with a message that says what was pasted instead, such as a certificate.
    """
    if len(text) > MAX_SIZE:
        raise BadToken(f"is longer than {tokens.MAX_TOKEN} characters")
    text = text.replace("\ufeff", "").strip()
    if text.startswith("{"):
        return _token_in_json(text)
    unbroken_tokens = [match[0] for match in _JWT.finditer(text)]
    has_token_parameter = re.search("(access|id)_token=", text)
    if len(set(unbroken_tokens)) > 1 and not has_token_parameter:
        raise BadToken("is one of several in this text; paste only one")
    joined = _BREAKS.sub("", _LABEL.sub("", text))
    for pattern in (r"access_token=(e[yw][\w-]+\.[\w.-]+)", r"id_token=([\w.-]+)"):
        parameter = re.search(pattern, joined)
        if parameter:
            return parameter[1]
    for candidate in (joined.strip("\"'`,;"), *unbroken_tokens):
        if _JWT.fullmatch(candidate):
            return candidate
    raise BadToken(_describe_text(text))


def _token_in_json(text: str) -> str:
    """Return the signed JWT in an IdP's JSON response, or raise BadToken."""
    document = _load_json(text)
    candidates = _token_members(document)
    for candidate in candidates:
        has_three_parts = candidate.count(".") == 2
        if has_three_parts and _JWT.fullmatch(candidate):
            return candidate
    if candidates:
        raise BadToken(f"is in a response with only opaque or encrypted ones; {_SEE_GUIDE}")
    raise BadToken(_describe_json(document))


def _load_json(text: str) -> dict[str, Any]:
    """Parse the JSON object in the text, even if line breaks were put into its strings. Raise BadToken on failure."""
    with suppress(ValueError):
        return strictjson.load_object(text)
    with suppress(ValueError):
        return strictjson.load_object(re.sub(r"[\r\n]+", "", text))
    raise BadToken("is JSON that cannot be read; paste the token alone")


def _token_members(document: dict[str, Any]) -> list[str]:
    """Return the string values of keys such as ``access_token``, from the JSON object and its direct child objects."""
    inner_objects = [value for value in document.values() if isinstance(value, dict)]
    candidates = []
    for name in _TOKEN_MEMBERS:
        for json_object in (document, *inner_objects):
            value = json_object.get(name)
            if isinstance(value, str):
                candidates.append(value.strip())
    return candidates


def _describe_json(document: dict[str, Any]) -> str:
    """Return an error message for pasted JSON with no token, naming the likely content, such as a JWK Set."""
    for member, description in (
        ("error", "an error from the IdP"),
        ("keys", "a key set"),
        ("kty", "a key"),
        ("jwks_uri", "the IdP's metadata"),
        ("iss", "a token's decoded claims"),
    ):
        if member in document:
            return f"is not here: this is {description}. Paste the token itself, which begins with eyJ"
    return "is not here: this JSON has no access_token or id_token"


def _describe_text(text: str) -> str:
    """Return an error message for pasted text with no JWT, naming the likely content, such as a certificate or XML."""
    for pattern, description in (
        (r"^$", "empty"),
        (r"-----BEGIN [A-Z ]*PRIVATE", "a private key, which nobody should be given"),
        (r"-----BEGIN", "a key or a certificate"),
        (r"^<|^PHNhbWw|^PD94bWw", "XML, such as a SAML message"),
        (r"^https?://", "a URL"),
        (r"eyJ", "only part of a JWT, which has three parts with dots between them"),
    ):
        if re.search(pattern, text):
            return f"is not here: this is {description}"
    return f"is opaque or malformed; {_SEE_GUIDE}"
