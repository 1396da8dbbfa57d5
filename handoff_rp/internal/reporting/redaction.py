"""This module finds this package's secrets in text, and decides how much of an error report to redact.

There are three levels of redaction:

1. Every report has the request's known secrets, access tokens, DPoP proofs and handoff codes redacted.
2. If an error in the site's code passed through this package, such as through our middleware, we also redact the local
   variables of this package's stack frames, and anything that looks like a session key.
3. If the error came from one of this package's URLs or from its OAuth protocol code, redaction is "strict". We then
   also redact the POST data, the local variables of libraries' stack frames, and anything that looks like a secret.

``handoff_rp.partner`` uses this module and runs without Django, so this module must not import Django.
"""

import base64
import json
import re
import sys
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any
from urllib.parse import quote, quote_plus

from handoff_rp.internal.state import worker

HIDDEN = "[Filtered]"
# We first replace each secret with this Unicode private-use character. When all secrets are replaced, we turn the
# character into "[Filtered]". If we wrote "[Filtered]" straight away, a password such as "Filtered" would match inside
# that text and be replaced again.
_PLACEHOLDER = "\ue000"
# A short secret may occur by chance inside an ordinary word. So a secret with fewer than this many characters is
# redacted only where it is a whole word.
_SHORT_SECRET = 8
# A secret longer than this is assumed to be a token. Tokens contain no characters that URL encoding, JSON or ``repr``
# would escape, so we do not search for escaped forms.
_LONG_SECRET = 256

# The following patterns run on text that an attacker can send. They must not backtrack much, or a crafted request could
# tie up a worker process.
_JWT_START = "eyJ"
_JWT = re.compile(r"eyJ[\w-]+(?:\.[\w-]*)*", re.ASCII)
_LONG_WORD = re.compile(r"[\w-]{32,}", re.ASCII)
# This matches the ``typ`` header of an access token or a DPoP proof. A client may include the "application/" prefix and
# use upper or lower case, and its JSON library may escape the slash or the plus sign.
_OUR_JWT_TYPES = re.compile(rb'"(?:application\\?/)?(?:at|dpop)(?:\+|\\u002b)jwt"', re.IGNORECASE)
# This matches the query string of a handoff URL, even if that URL is percent-encoded inside another URL. It also
# matches the key ``handoff_code`` and its value in our JSON responses.
_LINK = re.compile(r"(?:handoff(?:/|%2F)?(?:\?|%3F|%253F)|handoff_code\W{1,8})[^\s'\"]*", re.IGNORECASE)
_PEM_BODY = re.compile(r"(?<=PRIVATE KEY-----)[^-]+")
_BASIC_CREDENTIALS = re.compile(r"(?<=Basic )[A-Za-z0-9+/=]{16,}")
_SECRET_FIELD = re.compile(r"\b((?:password|client_secret|otp|email_code|sms_code)(?:=|['\"]: \[?['\"]))[^\s&'\"]+")
_SIX_DIGIT_CODE = re.compile(r"(?<![\w.])[0-9]{6}(?!\w)")
# Django's session key is 32 lower-case letters and digits. Django adds a prefix to the key to name a cache entry or a
# file, so this pattern matches longer strings too. Purely hexadecimal strings do not match, because they are digests or
# UUIDs.
_SESSION_KEY = re.compile(r"(?<![a-z0-9])(?=[0-9a-f]*[g-z])[a-z0-9]{32,}")
# This matches the name prefixes of this package's cookies. A "handoff_secret" cookie ties a handoff to one browser. A
# "frame_secret" cookie is used when the site is in an iframe.
OUR_COOKIES = re.compile(r"(?:__Host-)?(?:handoff|frame)_secret")

# These request parameters hold no secret. Every other parameter is treated as a secret, because a site can add custom
# sign-in steps whose field names we do not know.
_PUBLIC_PARAMETER = re.compile(
    r"acr_values|audience|client_id|code_challenge_method|handoff|max_age|next|provider|redirect_uri|register|resource"
    r"|response_mode|scope|step|\w+_type"
)
_FIELD_NAME = re.compile(r"[\w.-]*")

# If an error passes through a module of this package, we normally redact anything in the error report that looks like a
# secret. The modules below are exempt. They only run around the site's own code, as middleware and decorators do. So an
# error that passes through them is treated as the site's error.
_WRAPPERS = (
    "handoff_rp.backends",
    "handoff_rp.channels",
    "handoff_rp.context",
    "handoff_rp.decorators",
    "handoff_rp.filters",
    "handoff_rp.middleware",
    "handoff_rp.mixins",
    "handoff_rp.permissions",
    "handoff_rp.internal.browser",
    "handoff_rp.internal.host",
    "handoff_rp.internal.http.private_pages",
    "handoff_rp.internal.request_state",
    "handoff_rp.internal.site_api",
    "handoff_rp.internal.state",
    "handoff_rp.internal.users.user_permissions",
    # The signal receivers in the next three modules run when the site saves a user or logs a user in. An error that
    # passes through them may therefore be the site's own, so it does not trigger our strictest redaction.
    "handoff_rp.contrib.authorize.internal.people",
    "handoff_rp.contrib.firstparty.internal.passkey_changes",
    "handoff_rp.internal.users.user_origins",
    # Both the site's code and ours run database queries through ``models.base``. An error that passes through it may
    # therefore be the site's own, so it does not trigger our strictest redaction.
    "handoff_rp.models.base",
)


def is_enabled() -> bool:
    """Return False if this process is a Django site that has set REDACT_ERROR_REPORTS to False."""
    handoff_setting = _django_setting("HANDOFF_RP", default={})
    if not isinstance(handoff_setting, Mapping):
        return True
    return handoff_setting.get("REDACT_ERROR_REPORTS") is not False


def _django_setting(name: str, default: object) -> Any:
    """Return a Django setting, or the default if this process has not loaded Django's settings."""
    settings = getattr(sys.modules.get("django.conf"), "settings", None)
    if settings is None or not settings.configured:
        return default
    return getattr(settings, name, default)


class Secrets:
    """A ``Secrets`` object holds the secret values to redact from error reports about one request.

    While it handles a request, this package's OAuth code may generate new secrets, such as a refresh token. This object
    may not know those values. So if ``strict`` is true, we redact any text that looks like a secret, as well as the
    known values. We set ``strict`` for requests to this package's URLs, and for errors in its OAuth code.
    """

    def __init__(self, values: Iterable[str] = (), *, strict: bool = False) -> None:
        self.strict = strict
        # If true, ``hide`` also redacts six-digit numbers. This is set for requests that may send a user a one-time
        # code by email or SMS.
        self.sends_codes = False
        # If true, ``hide`` redacts anything that looks like a session key. ``for_stack`` sets this flag when a stack
        # trace includes a frame from this package.
        self._hides_any_session_key = False
        self._values = list(values)
        self._spellings: list[str] | None = None

    def __repr__(self) -> str:
        return "<Secrets>"

    def add(self, values: Iterable[str]) -> None:
        """Add ``values`` to the secrets to redact."""
        self._values += values
        self._spellings = None

    def for_stack(self, modules: Collection[str]) -> "Secrets":
        """Return a copy of this object that is set up to redact one stack trace.

        ``modules`` names the modules in the stack trace. If one of them belongs to this package, the copy redacts
        anything that looks like a session key, as well as the known secrets. If one of them is this package's OAuth
        code (see ``is_protocol_code``), the copy goes further and redacts anything that looks like a secret.
        """
        in_protocol_code = any(is_protocol_code(module) for module in modules)
        copy = Secrets(self._values, strict=self.strict or in_protocol_code)
        copy.sends_codes = self.sends_codes
        # We cannot always know the session key. The session may just have been given a new key, and a WebSocket has no
        # HttpRequest to read the key from. So if the stack trace includes this package, we redact anything that looks
        # like a session key.
        copy._hides_any_session_key = any(_is_our_module(module) for module in modules)
        return copy

    def add_cookies_in(self, text: str) -> None:
        """Find the values of the session cookie and this package's cookies in ``text``, and add them as secrets.

        We normally read a request's cookies when Django sends the ``request_started`` signal. Django sends no such
        signal for a WebSocket, so we must find a WebSocket's cookies in the text of the error report.
        """
        if self._hides_any_session_key:
            self.add(cookie["value"] for cookie in _secret_cookie_pattern().finditer(text))

    def may_be_in(self, text: str) -> bool:
        """Return False if ``hide`` would certainly leave the text unchanged. This is much quicker than ``hide``."""
        if self.strict or self.sends_codes or self._hides_any_session_key:
            return True
        if _JWT_START in text:
            return True
        if "handoff" in text.lower() and _LINK.search(text):
            return True
        for value in self._known_values():  # noqa: SIM110
            if value in text:
                return True
        return False

    def hide(self, text: str) -> str:
        """Return the text with each secret replaced by "[Filtered]"."""
        for value in self._known_values():
            if value in text:
                text = _replace_value(value, text)
        text = _LINK.sub(_replace_code_in_link, text)
        text = _JWT.sub(self._replace_jwt, text)
        if self.strict:
            text = _replace_whatever_looks_secret(text)
        if self._hides_any_session_key:
            text = _replace_session_keys(text)
        if self.sends_codes:
            text = _SIX_DIGIT_CODE.sub(_PLACEHOLDER, text)
        return text.replace(_PLACEHOLDER, HIDDEN)

    def hide_in_repr(self, value: object) -> str | None:
        """Return the value's repr with secrets redacted, or None if the repr contains no secret."""
        try:
            text = repr(value)
        except Exception:
            return None
        redacted = self.hide(text)
        if redacted == text:
            return None
        return redacted

    def _known_values(self) -> list[str]:
        """Return every known secret string to search for when redacting text.

        This object's secrets come first, in their plain and escaped forms, from longest to shortest. After them come
        the secrets recently sent or received by ``HandoffClient``, the HTTP client that a partner's backend uses.
        """
        # We compute the escaped forms of the secrets lazily, because most requests never produce an error report. We
        # cache them because one report has thousands of strings to search.
        spellings = self._spellings
        if spellings is None:
            spellings = _all_spellings(self._values)
            self._spellings = spellings
        return [*spellings, *worker.part(_RecentSecrets).values]

    def _replace_jwt(self, match: re.Match[str]) -> str:
        """Return a placeholder if the matched JWT must be hidden. Otherwise return the matched text.

        Access tokens and DPoP proofs are always hidden. Other JWTs are hidden only if ``self.strict`` is true.
        """
        token = match[0]
        is_jwt = "." in token
        if is_jwt and (self.strict or _is_our_jwt(token)):
            return _PLACEHOLDER
        return token


class _RecentSecrets:
    """The secrets that this process recently sent or received through ``HandoffClient``, a partner's HTTP client.

    The partner's code may keep those secrets in local variables, and raise an exception long after the HTTP call. We
    remember the secrets so that the error report can still hide them.
    """

    def __init__(self) -> None:
        self.values: deque[str] = deque(maxlen=256)


def remember(values: Iterable[object]) -> None:
    """Add secrets to a fixed-size, process-wide list of values to redact from error reports.

    When the list is full, the oldest values are dropped.
    """
    recent = worker.part(_RecentSecrets).values
    for value in values:
        if isinstance(value, bytes):
            value = value.decode("latin-1")
        if isinstance(value, str) and len(value) >= _SHORT_SECRET:
            # Error reports show a variable's repr, which escapes characters such as the line breaks in a PEM key. So we
            # store both the plain value and its escaped form.
            recent.extend({value, repr(value)[1:-1]})


def secret_values(parameters: Iterable[tuple[str, str]]) -> Iterator[str]:
    """Yield the value of each request parameter, except for parameters that are known to hold no secret."""
    for name, value in parameters:
        if not _PUBLIC_PARAMETER.fullmatch(name):
            yield value


def are_field_names(names: Iterable[object]) -> bool:
    """Return whether all the names look like ordinary form field names, which are safe to show in an error report.

    A field name can hold secrets. If a client posts JSON with a form content type, Django parses the whole body as one
    field name.
    """
    return all(_FIELD_NAME.fullmatch(str(name)) for name in names)


def is_protocol_code(module: str) -> bool:
    """Return whether the module is part of this package's OAuth protocol code.

    If a stack trace includes such a module, we redact anything in the error report that looks like a secret. Every
    module of this package counts, except those in ``_WRAPPERS``. Those only run around the site's own code, as
    middleware and decorators do.
    """
    if not _is_our_module(module):
        return False
    return not any(_is_within(module, wrapper) for wrapper in _WRAPPERS)


def may_show_variables(module: str, path: str, *, strict: bool) -> bool:
    """Return whether an error report may show a stack frame's local variables, given the frame's module and file path.

    This package's variables are never shown. They may hold secrets in fragments or as bytes, which a text search would
    miss. The site's own variables may always be shown.

    A library's variables are hidden if ``strict`` is true, which means that the error came from this package's URLs or
    OAuth code. In that case we may have passed secrets to the library.
    """
    if _is_our_module(module):
        return False
    if not strict:
        return True
    is_installed_library = "site-packages" in path or "dist-packages" in path
    is_standard_library = module.partition(".")[0] in sys.stdlib_module_names
    return not is_installed_library and not is_standard_library


def _is_our_module(module: str) -> bool:
    return _is_within(module, "handoff_rp")


def _is_within(module: str, package: str) -> bool:
    return module == package or module.startswith(f"{package}.")


def _all_spellings(values: Iterable[str]) -> list[str]:
    """Return the plain and escaped forms of all the secrets, longest first.

    The order matters: replacing a short secret first could break up a longer secret that contains it.
    """
    spellings = set()
    for value in values:
        if value:
            spellings.update(_spellings(value))
    return sorted(spellings, key=len, reverse=True)


def _spellings(value: str) -> list[str]:
    """Return the forms in which a secret may appear: plain, URL-encoded, JSON-escaped, and escaped by ``repr``."""
    if len(value) > _LONG_SECRET:
        return [value]
    data = value.encode(errors="replace")
    return [value, quote(data), quote_plus(data), json.dumps(value)[1:-1], repr(value)[1:-1], repr(data)[2:-1]]


def _replace_value(value: str, text: str) -> str:
    """Replace a secret with ``_PLACEHOLDER`` throughout the text. A short secret matches only as a whole word."""
    if len(value) >= _SHORT_SECRET:
        return text.replace(value, _PLACEHOLDER)
    return re.sub(rf"(?<!\w){re.escape(value)}(?!\w)", _PLACEHOLDER, text)


def _replace_code_in_link(link: re.Match[str]) -> str:
    return _LONG_WORD.sub(_replace_if_random, link[0])


def _replace_whatever_looks_secret(text: str) -> str:
    """Redact private keys, HTTP Basic credentials, fields such as ``password``, and long random-looking strings."""
    text = _PEM_BODY.sub(_PLACEHOLDER, text)
    text = _BASIC_CREDENTIALS.sub(_PLACEHOLDER, text)
    text = _SECRET_FIELD.sub(rf"\1{_PLACEHOLDER}", text)
    return _LONG_WORD.sub(_replace_if_random, text)


def _replace_session_keys(text: str) -> str:
    """Redact anything that looks like a session key, and the values of the session cookie and this package's cookies.

    Matching cookies by name also covers the ``signed_cookies`` session backend, whose session keys have no fixed
    format.
    """
    text = _secret_cookie_pattern().sub(rf"\g<name>{_PLACEHOLDER}", text)
    return _SESSION_KEY.sub(_PLACEHOLDER, text)


def _secret_cookie_pattern() -> re.Pattern[str]:
    """Return a regex for the name and value of Django's session cookie or one of this package's cookies.

    The regex matches a cookie both in a Cookie header and in the repr of a dict.
    """
    session_cookie = re.escape(_django_setting("SESSION_COOKIE_NAME", default="sessionid"))
    name = rf"(?:{session_cookie}|{OUR_COOKIES.pattern}[\w-]{{0,64}})"
    separator = r"""(?:=|['"]: ['"]{1,2})"""
    return re.compile(rf"(?P<name>{name}{separator})(?P<value>[\w.:-]{{32,}})")


def _replace_if_random(match: re.Match[str]) -> str:
    """Return a placeholder if the matched string looks like a secret. Otherwise return the string itself.

    Our codes, refresh tokens and client secrets are 256 random bits in base64url, which gives 43 mixed-case characters.
    So we redact mixed-case strings of at least that length. Request ids, hexadecimal digests and long names in source
    code have all their letters in one case, so that rule does not match them. We also redact any string that looks like
    a Django session key.
    """
    word = match[0]
    is_mixed_case = not word.islower() and not word.isupper()
    if len(word) >= 43 and is_mixed_case:
        return _PLACEHOLDER
    if _SESSION_KEY.search(word):
        return _PLACEHOLDER
    return word


def _is_our_jwt(token: str) -> bool:
    """Return whether the JWT's header gives the type of an access token or of a DPoP proof."""
    encoded_header = token.partition(".")[0]
    try:
        header = base64.urlsafe_b64decode(encoded_header + "==")
    except ValueError:
        return False
    return _OUR_JWT_TYPES.search(header) is not None
