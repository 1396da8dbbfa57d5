"""The parameters of an OAuth request (RFC 6749 section 3.2)."""

import re
from collections.abc import Iterable, Iterator
from email.parser import BytesHeaderParser
from urllib.parse import parse_qsl

from django.http import QueryDict

from handoff_rp.errors import Refusal
from handoff_rp.internal.text import quoted

_MAX_FIELDS = 100
_REPEATABLE = ("audience", "resource")  # RFC 8693 section 2.1
_MAX_PART_HEADERS = 1024
# An unknown parameter is ignored (section 3.2). But a name with one of these shows that the body is no form at all
# (JSON, XML, UTF-16), or that a code_challenge has been mangled. To ignore that would give an unbound code.
_MISREAD = re.compile(r"[\x00-\x1f{<\ufeff]|code.?challenge", re.IGNORECASE)
_BINDING = ("code_challenge", "code_challenge_method")


class Form:
    """An empty parameter counts as absent, and a repeated one is an error."""

    def __init__(self, pairs: Iterable[tuple[str, str]] = ()) -> None:
        self._values: dict[str, list[str]] = {}
        for name, value in pairs:
            self.add(name, value)

    @classmethod
    def of(cls, data: QueryDict) -> "Form":
        return cls([(name, value) for name, values in data.lists() for value in values])

    def add(self, name: str, value: str) -> None:
        if value:
            self._values.setdefault(name, []).append(value)

    def as_query_dict(self) -> QueryDict:
        data = QueryDict(mutable=True, encoding="utf-8")
        for name, values in self._values.items():
            data.setlist(name, values)
        return data

    @classmethod
    def parse(cls, data: bytes) -> "Form":
        try:
            # parse_qsl is slow at escapes, and the only ones in most requests are the colons of their URNs.
            text = data.decode().replace("%3A", ":")
            pairs = parse_qsl(text, keep_blank_values=True, errors="strict", max_num_fields=_MAX_FIELDS)
        except ValueError:
            raise Refusal("invalid_request", f"the form is not UTF-8, or has over {_MAX_FIELDS} fields") from None
        if data.strip() and b"=" not in data:
            raise Refusal("invalid_request", "the body is not a form: it has no name=value")
        return cls._checked(pairs)

    @classmethod
    def parse_multipart(cls, data: bytes, boundary: str) -> "Form":
        """RFC 7578. Django's parser skips whatever it cannot read, and here no part may go missing."""
        try:
            before, *parts, after = (b"\r\n" + data).split(b"\r\n--" + boundary.encode("ascii"), _MAX_FIELDS + 1)
            if not boundary or before.strip() or after.strip() != b"--":
                raise ValueError
            return cls._checked([_field(part) for part in parts])
        except (ValueError, TypeError):  # the email package raises TypeError for some mixes of name* and name*0
            reason = f"a multipart body must be up to {_MAX_FIELDS} UTF-8 fields between its boundaries, and no file"
            raise Refusal("invalid_request", reason) from None

    @classmethod
    def _checked(cls, pairs: list[tuple[str, str]]) -> "Form":
        for name, _ in pairs:
            if name not in _BINDING and name.strip() and _MISREAD.search(name):
                raise Refusal("invalid_request", "the body is not a UTF-8 form, or it misspells code_challenge")
        return cls(pairs)

    def pairs(self) -> Iterator[tuple[str, str]]:
        return ((name, value) for name, values in self._values.items() for value in values)

    def refuse_repeats(self) -> None:
        for name, values in self._values.items():
            if len(values) > 1 and name not in _REPEATABLE:
                raise _repeated(name)

    def get(self, name: str) -> str:
        values = self._values.get(name, [""])
        if len(values) > 1:
            raise _repeated(name)
        return values[0]

    def require(self, name: str) -> str:
        if not (value := self.get(name)):
            raise Refusal("invalid_request", f"the parameter {name} is missing")
        return value

    def all(self, name: str) -> list[str]:
        return list(self._values.get(name, ()))


def _repeated(name: str) -> Refusal:
    return Refusal("invalid_request", f"the parameter {quoted(name[:30])} is repeated")


def _field(part: bytes) -> tuple[str, str]:
    """One part of a multipart body. A charset that it names is ignored."""
    padding, _, content = part.partition(b"\r\n")
    if padding.strip() or b"\r\n\r\n" not in content[:_MAX_PART_HEADERS]:
        raise ValueError
    message = BytesHeaderParser().parsebytes(content)
    name, value = message.get_param("name", header="content-disposition"), message.get_payload(decode=True)
    is_file = message.get_param("filename", header="content-disposition")
    is_nested = message.get_content_maintype() == "multipart"
    if not isinstance(name, str) or not isinstance(value, bytes) or is_file or is_nested or message.defects:
        raise ValueError
    return name, value.decode()
