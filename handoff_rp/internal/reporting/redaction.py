"""Finding our secrets in text, and deciding how much of an error report to hide.

A report is filtered in one of three ways:

1. Every report loses the request's known secrets, our access tokens, DPoP proofs and the code in a handoff link.
2. If the site's own error passed through our code, such as our session patch, the report also loses the variables of
   our stack frames and whatever looks like a session key.
3. If the error came from one of our routes or from protocol code, the report is filtered *strictly*. It also loses the
   form, the variables of libraries' stack frames, and whatever looks like any secret.

The partner's client uses this module, so it must not import Django.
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
# Each secret is first replaced by this private character, and by HIDDEN only at the end. Otherwise a password such as
# "Filter" would be found again inside each earlier replacement.
_PLACEHOLDER = "\ue000"
# A secret shorter than this is hidden only where it is a whole word, because it may also be part of innocent words.
_SHORT_SECRET = 8
# A secret longer than this is taken for a token, which has no character that a URL, JSON or repr() would escape.
_LONG_SECRET = 256

# Anyone can send the text that the following patterns search. So no pattern backtracks far, or a crafted request could
# keep a worker busy.
_JWT_START = "eyJ"
_JWT = re.compile(r"eyJ[\w-]+(?:\.[\w-]*)*", re.ASCII)
_LONG_WORD = re.compile(r"[\w-]{32,}", re.ASCII)
# This matches the ``typ`` of an access token or a DPoP proof. A client may write the type in full and in any case, and
# its JSON library may escape the slash or the plus.
_OUR_JWT_TYPES = re.compile(rb'"(?:application\\?/)?(?:at|dpop)(?:\+|\\u002b)jwt"', re.IGNORECASE)
# This matches the query of a handoff link, also if the link was escaped to go into another URL. It also matches the
# member ``handoff_code`` of our JSON answers, with its value.
_LINK = re.compile(r"(?:handoff(?:/|%2F)?(?:\?|%3F|%253F)|handoff_code\W{1,8})[^\s'\"]*", re.IGNORECASE)
_PEM_BODY = re.compile(r"(?<=PRIVATE KEY-----)[^-]+")
_BASIC_CREDENTIALS = re.compile(r"(?<=Basic )[A-Za-z0-9+/=]{16,}")
_SECRET_FIELD = re.compile(r"\b((?:password|client_secret|otp|email_code|sms_code)(?:=|['\"]: \[?['\"]))[^\s&'\"]+")
_SIX_DIGIT_CODE = re.compile(r"(?<![\w.])[0-9]{6}(?!\w)")
# Django's session key is 32 lower-case letters and digits. A longer word matches too, because Django puts a prefix
# directly before the key to name a cache entry or a file. A word of only hexadecimal digits does not match, because
# that is a digest or a UUID.
_SESSION_KEY = re.compile(r"(?<![a-z0-9])(?=[0-9a-f]*[g-z])[a-z0-9]{32,}")
# This matches how the names of our binding cookies and our frame cookie begin.
OUR_COOKIES = re.compile(r"(?:__Host-)?(?:handoff|frame)_secret")

# These parameters hold no secret. Every other parameter is taken for a secret, because a sign-in step that the site
# wrote has a field whose name we do not know.
_PUBLIC_PARAMETER = re.compile(
    r"acr_values|audience|client_id|code_challenge_method|handoff|max_age|next|provider|redirect_uri|register|resource"
    r"|response_mode|scope|step|\w+_type"
)
_FIELD_NAME = re.compile(r"[\w.-]*")

# These modules and packages only wrap the site's own work. An error that passes through them is still the site's, so
# it is not filtered strictly. All our other modules count as protocol code.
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
    "handoff_rp.internal.http.request_state",
    "handoff_rp.internal.site_api",
    "handoff_rp.internal.state",
    "handoff_rp.internal.users.user_permissions",
    # The next three modules have signal receivers that run when the site saves a user or logs one in.
    "handoff_rp.contrib.authorize.internal.people",
    "handoff_rp.contrib.firstparty.internal.passkey_changes",
    "handoff_rp.internal.users.user_origins",
    # Wrappers and protocol code both run queries through this module, so its caller decides whose error it is.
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
    """The secrets that reports about one request must not show.

    ``strict`` is for a request to one of our routes, or an error in protocol code. Such code may make secrets that
    nobody adds here, so whatever looks like a secret is hidden too.
    """

    def __init__(self, values: Iterable[str] = (), *, strict: bool = False) -> None:
        self.strict = strict
        # This is true if the request may send someone a code of six digits, by the site's mail backend or SMS sender.
        self.sends_codes = False
        # This is true for a report whose stack trace passes through our code.
        self._hides_any_session_key = False
        self._values = list(values)
        self._spellings: list[str] | None = None

    def __repr__(self) -> str:
        return "<Secrets>"

    def add(self, values: Iterable[str]) -> None:
        """Hide these values too."""
        self._values += values
        self._spellings = None

    def for_stack(self, modules: Collection[str]) -> "Secrets":
        """Return a copy for one report, which hides as much as the modules in the report's stack trace call for."""
        in_protocol_code = any(is_protocol_code(module) for module in modules)
        copy = Secrets(self._values, strict=self.strict or in_protocol_code)
        copy.sends_codes = self.sends_codes
        # The request's cookie does not tell us a session key that was just cycled, and a socket has no request at all.
        copy._hides_any_session_key = any(_is_our_module(module) for module in modules)
        return copy

    def add_cookies_in(self, text: str) -> None:
        """Hide the values that this text gives for the session cookie and our cookies, wherever else they appear.

        Django sends no ``request_started`` for a socket, so a socket's cookies can be learnt only from its report.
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
        """Return the value's repr with its secrets hidden, or None if the repr shows no secret."""
        try:
            text = repr(value)
        except Exception:
            return None
        redacted = self.hide(text)
        if redacted == text:
            return None
        return redacted

    def _known_values(self) -> list[str]:
        """Return each spelling of the added values, longest first, and then the partner's client's recent secrets."""
        # The spellings are worked out at the first search, because most requests are never reported. They are kept
        # because one report has thousands of strings to search.
        spellings = self._spellings
        if spellings is None:
            spellings = _all_spellings(self._values)
            self._spellings = spellings
        return [*spellings, *worker.part(_RecentSecrets).values]

    def _replace_jwt(self, match: re.Match[str]) -> str:
        """Return the placeholder for a JWT that must be hidden. The site's own JWTs are hidden only if strict."""
        token = match[0]
        is_jwt = "." in token
        if is_jwt and (self.strict or _is_our_jwt(token)):
            return _PLACEHOLDER
        return token


class _RecentSecrets:
    """The secrets that the partner's client has lately sent or received.

    The partner's code may fail long after its call to the client has returned, and still hold them in its variables.
    """

    def __init__(self) -> None:
        self.values: deque[str] = deque(maxlen=256)


def remember(values: Iterable[object]) -> None:
    """Hide these values in every report of this process, until newer values have pushed them out."""
    recent = worker.part(_RecentSecrets).values
    for value in values:
        if isinstance(value, bytes):
            value = value.decode("latin-1")
        if isinstance(value, str) and len(value) >= _SHORT_SECRET:
            # A report shows a variable by its repr, which escapes the line breaks in a private key.
            recent.extend({value, repr(value)[1:-1]})


def secret_values(parameters: Iterable[tuple[str, str]]) -> Iterator[str]:
    """Yield the value of each parameter that is not known to be public."""
    for name, value in parameters:
        if not _PUBLIC_PARAMETER.fullmatch(name):
            yield value


def are_field_names(names: Iterable[object]) -> bool:
    """Return whether all the names look like the names of form fields, so that a report may show them.

    When a caller posts JSON as a form, the whole body becomes a field's name, with any secrets in it.
    """
    return all(_FIELD_NAME.fullmatch(str(name)) for name in names)


def is_protocol_code(module: str) -> bool:
    """Return whether a stack frame of this module means that the error is ours, and not the site's."""
    if not _is_our_module(module):
        return False
    return not any(_is_within(module, wrapper) for wrapper in _WRAPPERS)


def may_show_variables(module: str, path: str, *, strict: bool) -> bool:
    """Return whether a report may show the variables of a stack frame in this module and file.

    Our own code holds secrets in pieces and as bytes, where no search would find them. So do the libraries that our
    protocol code calls, and a strict report therefore keeps only the variables of the site's own code.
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
    """Return every spelling of the values, longest first, so that hiding one secret cannot break up a longer one."""
    spellings = set()
    for value in values:
        if value:
            spellings.update(_spellings(value))
    return sorted(spellings, key=len, reverse=True)


def _spellings(value: str) -> list[str]:
    """Return the value as it is written plainly, in a URL, in JSON, and in the repr of a string or of bytes."""
    if len(value) > _LONG_SECRET:
        return [value]
    data = value.encode(errors="replace")
    return [value, quote(data), quote_plus(data), json.dumps(value)[1:-1], repr(value)[1:-1], repr(data)[2:-1]]


def _replace_value(value: str, text: str) -> str:
    """Replace a known secret with the placeholder. A short secret is replaced only where it is a whole word."""
    if len(value) >= _SHORT_SECRET:
        return text.replace(value, _PLACEHOLDER)
    return re.sub(rf"(?<!\w){re.escape(value)}(?!\w)", _PLACEHOLDER, text)


def _replace_code_in_link(link: re.Match[str]) -> str:
    return _LONG_WORD.sub(_replace_if_random, link[0])


def _replace_whatever_looks_secret(text: str) -> str:
    """Replace private keys, Basic credentials, the values of fields such as ``password``, and long random words."""
    text = _PEM_BODY.sub(_PLACEHOLDER, text)
    text = _BASIC_CREDENTIALS.sub(_PLACEHOLDER, text)
    text = _SECRET_FIELD.sub(rf"\1{_PLACEHOLDER}", text)
    return _LONG_WORD.sub(_replace_if_random, text)


def _replace_session_keys(text: str) -> str:
    """Replace whatever looks like a session key, and the values of the session cookie and of our own cookies.

    Finding a cookie by its name also finds the key of a session in signed cookies, which has no fixed shape.
    """
    text = _secret_cookie_pattern().sub(rf"\g<name>{_PLACEHOLDER}", text)
    return _SESSION_KEY.sub(_PLACEHOLDER, text)


def _secret_cookie_pattern() -> re.Pattern[str]:
    """Return a pattern for the session cookie or one of ours, as it is written in a header or the repr of a dict."""
    session_cookie = re.escape(_django_setting("SESSION_COOKIE_NAME", default="sessionid"))
    name = rf"(?:{session_cookie}|{OUR_COOKIES.pattern}[\w-]{{0,64}})"
    separator = r"""(?:=|['"]: ['"]{1,2})"""
    return re.compile(rf"(?P<name>{name}{separator})(?P<value>[\w.:-]{{32,}})")


def _replace_if_random(match: re.Match[str]) -> str:
    """Return the placeholder for a long word that looks like a secret, and any other word unchanged.

    Codes, refresh tokens and client secrets are 256 random bits in base64url, which is 43 characters in mixed case.
    Session keys are hidden too. Long names are in one case, and request ids and digests are hexadecimal, so those stay
    readable.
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
