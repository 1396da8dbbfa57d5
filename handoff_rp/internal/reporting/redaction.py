"""Remove secrets from error reports and traces. The partner client uses this module, so it must not import Django."""

import base64
import json
import re
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from urllib.parse import quote, quote_plus

HIDDEN = "[Filtered]"
# Stands in for HIDDEN until the end, or a password such as "Filter" would be found again in each replacement.
_GAP = "\ue000"
# A value shorter than this is hidden only where it stands alone, as it is also a part of innocent words.
_SHORT = 8
# Anyone can send the text that these patterns search, so each matches wherever it starts and never has to go back.
_JWT = re.compile(r"eyJ[\w-]+(?:\.[\w-]*)*", re.ASCII)
_RUN = re.compile(r"[\w-]{32,}", re.ASCII)
# A client may write the type in full and in any case, and its JSON library may escape the slash or the plus.
_OUR_JWT_TYPES = re.compile(rb'"(?:application\\?/)?(?:at|dpop)(?:\+|\\u002b)jwt"', re.IGNORECASE)
# A handoff link, also when it was escaped to go into another URL, and the member that carries a code.
_LINK = re.compile(r"(?:handoff(?:/|%2F)?(?:\?|%3F|%253F)|handoff_code\W{1,8})[^\s'\"]*", re.IGNORECASE)
_PEM = re.compile(r"(?<=PRIVATE KEY-----)[^-]+")
_BASIC = re.compile(r"(?<=Basic )[A-Za-z0-9+/=]{16,}")
_TYPED = re.compile(r"\b((?:password|client_secret|otp|email_code|sms_code)(?:=|['\"]: \[?['\"]))[^\s&'\"]+")
_SENT_CODE = re.compile(r"(?<![\w.])[0-9]{6}(?!\w)")
# Any other parameter is taken for a secret, since a site's own sign-in step has a field that we do not know.
_PUBLIC = re.compile(
    r"acr_values|audience|client_id|code_challenge_method|handoff|max_age|next|provider|redirect_uri|register|resource"
    r"|response_mode|scope|step|\w+_type"
)
_FIELD_NAME = re.compile(r"[\w.-]*")
# These modules wrap the site's own views, so their frames do not mean that an error came from this package.
_WRAPPERS = tuple(f"handoff_rp.{name}" for name in ("middleware", "decorators", "mixins", "internal.host.cookie_jar"))
# What the partner's client has lately sent or received. An error may come long after the call has returned.
_recent: deque[str] = deque(maxlen=256)


class Secrets:
    """The secrets that reports about one request must not show.

    Every report hides the values added here, our access tokens and the code in a handoff link. ``ours`` marks a request
    to our own views, which may generate secrets that were never added, so anything shaped like one is hidden too.
    """

    def __init__(self, values: Iterable[str] = (), *, ours: bool = False) -> None:
        self.ours = ours
        # The request may send someone a code of six digits, by way of the site's mail backend or SMS sender.
        self.sends_codes = False
        self._values = list(values)
        self._spellings: list[str] | None = None

    def __repr__(self) -> str:
        return "<Secrets>"

    def widened(self, values: Iterable[str], *, ours: bool) -> "Secrets":
        """Return a copy with more values to hide, for a report that holds data we had not read."""
        wider = Secrets([*self._values, *values], ours=self.ours or ours)
        wider.sends_codes = self.sends_codes
        return wider

    def add(self, values: Iterable[str]) -> None:
        self._values += values
        self._spellings = None

    def hide(self, text: str) -> str:
        if (spellings := self._spellings) is None:  # worked out late, because most requests are never reported
            found = {each for value in self._values if value for each in _spellings(value)}
            spellings = self._spellings = sorted(found, key=len, reverse=True)
        for value in [*spellings, *(_recent if len(text) >= _SHORT else ())]:
            if value in text:
                text = text.replace(value, _GAP) if len(value) >= _SHORT else _word(value).sub(_GAP, text)
        text = _LINK.sub(lambda link: _RUN.sub(_unless_plain, link[0]), text)
        text = _JWT.sub(lambda jwt: _GAP if "." in jwt[0] and (self.ours or _is_our_jwt(jwt[0])) else jwt[0], text)
        if self.ours:
            text = _TYPED.sub(rf"\1{_GAP}", _BASIC.sub(_GAP, _PEM.sub(_GAP, text)))
            text = _RUN.sub(_unless_plain, text)
        if self.sends_codes:
            text = _SENT_CODE.sub(_GAP, text)
        return text.replace(_GAP, HIDDEN)

    def hide_in_repr(self, value: object) -> str | None:
        """What to show in the place of a value, or None if it shows no secret."""
        try:
            text = repr(value)
        except Exception:
            return None
        return None if (hidden := self.hide(text)) == text else hidden


def secret_values(parameters: Iterable[tuple[str, str]]) -> Iterator[str]:
    return (value for name, value in parameters if not _PUBLIC.fullmatch(name))


def are_field_names(names: Iterable[object]) -> bool:
    """If not, a report must leave them out. When JSON is posted as a form, its secrets end up in the names."""
    return all(_FIELD_NAME.fullmatch(str(name)) for name in names)


def remember(values: Iterable[object]) -> None:
    """Hide these in every report of this process, until newer ones have pushed them out."""
    for value in values:
        text = value.decode("latin-1") if isinstance(value, bytes) else value
        if isinstance(text, str) and len(text) >= _SHORT:
            _recent.extend({text, repr(text)[1:-1]})  # a variable is shown by its repr, which escapes a key's newlines


def is_protocol_code(module: str) -> bool:
    """Return whether a frame of this module means that the error came from this package."""
    return module.startswith("handoff_rp.") and module not in _WRAPPERS


def is_the_sites(module: str, path: str) -> bool:
    """Return whether a frame is the site's own code. In an error from this package, only those keep variables.

    Our frames and libraries' frames hold secrets in pieces and as bytes, where no search would find them.
    """
    package = module.partition(".")[0]
    installed = "site-packages" in path or "dist-packages" in path
    return not (installed or package == "handoff_rp" or package in sys.stdlib_module_names)


def _spellings(value: str) -> list[str]:
    """A value as it reads in a URL, in JSON, and in the repr of a string or of bytes."""
    if len(value) > 256:  # a token, which reads the same everywhere
        return [value]
    data = value.encode(errors="replace")
    return [value, quote(data), quote_plus(data), json.dumps(value)[1:-1], repr(value)[1:-1], repr(data)[2:-1]]


def _word(value: str) -> re.Pattern[str]:
    return re.compile(rf"(?<!\w){re.escape(value)}(?!\w)")


def _unless_plain(run: re.Match[str]) -> str:
    """Codes, refresh tokens and client secrets are 256 random bits in base64url, and Django's session keys are 32
    small letters and digits. Names have one case, and request ids and digests are hexadecimal, so those stay."""
    text = run[0]
    is_random = len(text) >= 43 and not text.islower() and not text.isupper()
    is_session_key = any(len(word) >= 32 and word.strip("0123456789abcdef") for word in re.findall("[a-z0-9]+", text))
    return _GAP if is_random or is_session_key else text


def _is_our_jwt(token: str) -> bool:
    with suppress(ValueError):
        return bool(_OUR_JWT_TYPES.search(base64.urlsafe_b64decode(token.partition(".")[0] + "==")))
    return False
