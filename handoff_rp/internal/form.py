"""This module parses the form parameters of an OAuth request (RFC 6749 section 3.2)."""

import re
from collections.abc import Iterable, Iterator
from email.parser import BytesHeaderParser
from urllib.parse import parse_qsl

from django.http import QueryDict

from handoff_rp.errors import Refusal
from handoff_rp.internal.text import quoted

_MAX_FIELDS = 100
# Each part of a multipart body has its own headers. Together, one part's headers may use at most this many bytes.
_MAX_PART_HEADERS = 1024
# RFC 8693 section 2.1 lets a client send these parameters more than once.
_REPEATABLE = ("audience", "resource")
# This matches a parameter name that looks like JSON, XML, UTF-16 or a misspelt ``code_challenge``. A client that makes
# one of these mistakes may be trying to send a PKCE challenge. RFC 6749 section 3.2 says to ignore unknown parameters,
# but the client would then get a handoff code without PKCE and not know it. So we reject the request.
_SUSPICIOUS_NAME = re.compile(r"[\x00-\x1f{<\ufeff]|code.?challenge", re.IGNORECASE)
_CHALLENGE_PARAMETERS = ("code_challenge", "code_challenge_method")


class Form:
    """The parameters of an OAuth request. An empty parameter is treated as absent, and ``get`` rejects duplicates."""

    def __init__(self, pairs: Iterable[tuple[str, str]] = ()) -> None:
        self._values: dict[str, list[str]] = {}
        for name, value in pairs:
            self.add(name, value)

    @classmethod
    def from_query_dict(cls, data: QueryDict) -> "Form":
        """Build a Form from a Django QueryDict, keeping all values of repeated parameters."""
        form = cls()
        for name, values in data.lists():
            for value in values:
                form.add(name, value)
        return form

    @classmethod
    def parse(cls, data: bytes) -> "Form":
        """Parse a URL-encoded request body into a Form. Raise a Refusal if the body is malformed."""
        try:
            pairs = parse_qsl(data.decode(), keep_blank_values=True, errors="strict", max_num_fields=_MAX_FIELDS)
        except ValueError:
            raise Refusal("invalid_request", f"the form is not UTF-8, or has over {_MAX_FIELDS} fields") from None
        if data.strip() and b"=" not in data:
            raise Refusal("invalid_request", "the body is not a form: it has no name=value")
        _refuse_suspicious_names(pairs)
        return cls(pairs)

    @classmethod
    def parse_multipart(cls, data: bytes, boundary: str) -> "Form":
        """Parse a multipart body (RFC 7578) into a Form. Raise a Refusal if any part of the body is malformed.

        We do not use Django's parser, because it silently skips malformed parts, and a parameter must never be lost.
        """
        try:
            pairs = [_read_part(part) for part in _split_parts(data, boundary)]
        # Python's email package raises TypeError for some headers that mix the RFC 2231 parameter forms ``name*`` and
        # ``name*0``.
        except (ValueError, TypeError):
            reason = f"a multipart body must be up to {_MAX_FIELDS} UTF-8 fields between its boundaries, and no file"
            raise Refusal("invalid_request", reason) from None
        _refuse_suspicious_names(pairs)
        return cls(pairs)

    def add(self, name: str, value: str) -> None:
        """Add a value for the parameter. An empty value is ignored, because OAuth treats it as absent."""
        if value:
            self._values.setdefault(name, []).append(value)

    def get(self, name: str) -> str:
        """Return the parameter's value, or "" if it is absent. Raise a Refusal if the parameter is repeated."""
        values = self._values.get(name, [""])
        if len(values) > 1:
            raise _repeated(name)
        return values[0]

    def require(self, name: str) -> str:
        """Return the parameter's value. Raise a Refusal if the parameter is absent or repeated."""
        value = self.get(name)
        if not value:
            raise Refusal("invalid_request", f"the parameter {name} is missing")
        return value

    def all(self, name: str) -> list[str]:
        """Return all the values of a parameter that may be repeated."""
        return list(self._values.get(name, ()))

    def pairs(self) -> Iterator[tuple[str, str]]:
        """Yield a ``(name, value)`` pair for each value in the form."""
        for name, values in self._values.items():
            for value in values:
                yield name, value

    def refuse_repeats(self) -> None:
        """Raise a Refusal if any parameter other than ``audience`` and ``resource`` is repeated."""
        for name, values in self._values.items():
            if len(values) > 1 and name not in _REPEATABLE:
                raise _repeated(name)

    def as_query_dict(self) -> QueryDict:
        """Return the parameters as one of Django's QueryDicts."""
        data = QueryDict(mutable=True, encoding="utf-8")
        for name, values in self._values.items():
            data.setlist(name, values)
        return data


def _repeated(name: str) -> Refusal:
    """Return the refusal for a parameter that was sent more than once."""
    return Refusal("invalid_request", f"the parameter {quoted(name[:30])} is repeated")


def _refuse_suspicious_names(pairs: list[tuple[str, str]]) -> None:
    """Raise a Refusal if a parameter's name looks like JSON, XML, UTF-16 or a misspelt ``code_challenge``."""
    for name, _ in pairs:
        if name in _CHALLENGE_PARAMETERS or not name.strip():
            continue
        if _SUSPICIOUS_NAME.search(name):
            raise Refusal("invalid_request", "the body is not a UTF-8 form, or it misspells code_challenge")


def _split_parts(data: bytes, boundary: str) -> list[bytes]:
    """Split a multipart body into its parts.

    Raise ValueError if there are too many parts, or if there is text before the first boundary or after the last.
    """
    delimiter = b"\r\n--" + boundary.encode("ascii")
    before_first, *parts, after_last = (b"\r\n" + data).split(delimiter, _MAX_FIELDS + 1)
    is_closed = after_last.strip() == b"--"
    if not boundary or before_first.strip() or not is_closed:
        raise ValueError
    return parts


def _read_part(part: bytes) -> tuple[str, str]:
    """Return the name and value in one part of a multipart body. Raise ValueError unless it is a plain text field.

    The value is read as UTF-8, whatever charset the part names.
    """
    rest_of_boundary_line, _, content = part.partition(b"\r\n")
    headers_end_in_time = b"\r\n\r\n" in content[:_MAX_PART_HEADERS]
    if rest_of_boundary_line.strip() or not headers_end_in_time:
        raise ValueError
    message = BytesHeaderParser().parsebytes(content)
    name = message.get_param("name", header="content-disposition")
    value = message.get_payload(decode=True)
    is_file = message.get_param("filename", header="content-disposition")
    is_nested = message.get_content_maintype() == "multipart"
    if is_file or is_nested or message.defects:
        raise ValueError
    if not isinstance(name, str) or not isinstance(value, bytes):
        raise ValueError
    return name, value.decode()
