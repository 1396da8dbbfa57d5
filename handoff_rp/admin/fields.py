"""These form fields let an operator edit a list or an object in a JSON column as plain lines of text.

The fields only convert between text and values. ``provisioning.validation`` checks the values afterwards.
"""

import json
import re
from contextlib import suppress
from typing import Any

from django import forms
from django.utils.html import format_html
from django.utils.safestring import SafeString
from django.utils.translation import gettext as _

from handoff_rp.internal import strictjson

# These patterns split a "name = value" line, and the first pattern that matches is used. The first pattern expects a
# name in double quotes. The second splits at an equals sign with spaces around it, so a name may contain equals signs,
# as in "CN=Staff,DC=acme = reports:read". The third splits at the first equals sign.
_PAIR_PATTERNS = (
    re.compile(r'("(?:[^"\\]|\\.)*")\s*=(.*)'),
    re.compile(r"(.*?)\s=(\s.*|)"),
    re.compile(r"(.*?)=(.*)"),
)


def _as_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _unquoted(text: str) -> str:
    """Decode the text if it is a JSON string in double quotes. Return any other text unchanged."""
    if text.startswith('"'):
        with suppress(ValueError):
            return str(json.loads(text))
    return text


def untrimmed_lines(text: str | None) -> list[str]:
    """Return the lines of the text that are not blank.

    This avoids ``str.splitlines``, which also splits at characters that a value may hold, such as U+2028.
    """
    return [line for line in re.split(r"[\r\n]+", text or "") if line.strip()]


def _lines(text: str | None) -> list[str]:
    """Return the lines of the text that are not blank, each without the white space around it."""
    return [line.strip() for line in untrimmed_lines(text)]


def _split_pair(line: str) -> tuple[str, str]:
    """Split a "name = value" line into the name and the unparsed value, or raise ValidationError."""
    for pattern in _PAIR_PATTERNS:
        match = pattern.fullmatch(line)
        if match:
            return _unquoted(match[1].strip()), match[2].strip()
    raise forms.ValidationError(_("Write “%(line).80s” as name = value."), params={"line": line})


class Lines(forms.Field):
    """A form field for a list of strings, with one item on each line."""

    def __init__(self, **options: Any) -> None:
        widget = forms.Textarea({"rows": 3, "class": "vLargeTextField handoff-code", "spellcheck": "false"})
        super().__init__(required=False, widget=widget, **options)

    def to_text(self, value: Any) -> str:
        """Return a stored value as the text that the operator edits."""
        return "\n".join(value)

    def to_python(self, value: Any) -> Any:
        return _lines(value)

    def prepare_value(self, value: Any) -> str:
        if value is None:
            return ""
        if isinstance(value, str):
            return value
        return self.to_text(value)

    def has_changed(self, initial: Any, data: Any) -> bool:
        return _lines(self.prepare_value(initial)) != _lines(data)


class Identifiers(Lines):
    """A form field for a list of subjects or tenant ids, one on each line.

    White space around an id is preserved, because it may be part of the id.
    """

    def to_python(self, value: Any) -> Any:
        return untrimmed_lines(value)

    def has_changed(self, initial: Any, data: Any) -> bool:
        return untrimmed_lines(self.prepare_value(initial)) != untrimmed_lines(data)


class Pairs(Lines):
    """A form field for a JSON object, with ``name = value`` on each line."""

    def format_value(self, value: Any) -> str:
        """Format one value of the JSON object as the text after the equals sign in a "name = value" line."""
        return str(value)

    def parse_value(self, text: str) -> Any:
        """Convert the text after the equals sign in a "name = value" line to the value that will be stored."""
        return text

    def to_text(self, value: Any) -> str:
        lines = []
        for name, member in value.items():
            if "=" in name or name.startswith('"'):
                name = _as_json(name)
            lines.append(f"{name} = {self.format_value(member)}")
        return "\n".join(lines)

    def to_python(self, value: Any) -> dict[str, Any]:
        members = {}
        for line in _lines(value):
            name, text = _split_pair(line)
            if name in members:
                raise forms.ValidationError(_("%(name).80r appears twice."), params={"name": name})
            members[name] = self.parse_value(text)
        return members


class ExactValues(Pairs):
    """A form field for the claim values that a provider's tokens must have, with ``claim = value`` on each line.

    The values ``true`` and ``false``, integers, lists and objects are parsed as JSON. To require the string "true", the
    operator must type the quotes.
    """

    def format_value(self, value: Any) -> str:
        needs_no_quotes = isinstance(value, str) and self.parse_value(value) == value
        if needs_no_quotes:
            return str(value)
        return _as_json(value)

    def parse_value(self, text: str) -> Any:
        try:
            [value] = strictjson.load_object(f'{{"value": {text}}}').values()
        except ValueError:
            return text
        # The operator is typing the exact value that a claim must have. We do not support null or a float as such a
        # value, so text that parses as either stays a string. For example, "ver = 2.0" requires the string "2.0".
        if value is None or isinstance(value, float):
            return text
        return value


class WordLists(Pairs):
    """A form field for a JSON object whose values are lists of words, as in ``role = reports:read reports:export``.

    Spaces separate the words, and a comma after a word is ignored.
    """

    def format_value(self, value: Any) -> str:
        words = []
        for word in value:
            if word.startswith('"') or word.endswith(","):
                word = _as_json(word)
            words.append(word)
        return " ".join(words)

    def parse_value(self, text: str) -> Any:
        words = [word.rstrip(",") for word in text.split()]
        return [_unquoted(word) for word in words if word]


class Sequences(Lines):
    """A form field for a list of lists of words, with one list on each line."""

    def to_text(self, value: Any) -> str:
        return "\n".join(" ".join(words) for words in value)

    def to_python(self, value: Any) -> Any:
        return [line.replace(",", " ").split() for line in _lines(value)]


class FlagOrText(Lines):
    """A one-line form field for a value that is true, false or a string. An empty field means false."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.widget = forms.TextInput({"class": "vTextField"})

    def to_text(self, value: Any) -> str:
        return "true" if value else ""

    def to_python(self, value: Any) -> Any:
        text = (value or "").strip()
        if text.lower() in ("", "false"):
            return False
        if text.lower() == "true":
            return True
        return text


class _Notice(forms.Widget):
    """A widget that shows a sentence, and submits nothing."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.text = text

    def render(self, name: str, value: Any, attrs: Any = None, renderer: Any = None) -> SafeString:
        return format_html('<div class="readonly">{}</div>', self.text)


class TooLarge(forms.Field):
    """This field stands in for a list or an object that is too large to edit in a browser, and keeps its stored value.

    Django refuses a request whose body is over 2.5 MB. If the form held 50,000 tenants, it could not be saved at all,
    not even to disable the provider.
    """

    # A value whose text has more characters than this is too large. Percent-encoding may triple its size.
    LIMIT = 200_000

    def __init__(self, replaced: forms.Field, entry_count: int) -> None:
        text = _("%d entries, which are too many for this form. Change them by an import.") % entry_count
        super().__init__(label=replaced.label, required=False, disabled=True, widget=_Notice(text))


class _AdditionBox(forms.Textarea):
    """A box whose input has a name of its own, so that nobody can take its text for the whole list."""

    def value_from_datadict(self, data: Any, files: Any, name: str) -> Any:
        return data.get(f"{name}_more")

    def render(self, name: str, value: Any, attrs: Any = None, renderer: Any = None) -> SafeString:
        return super().render(f"{name}_more", value if isinstance(value, str) else "", attrs, renderer)


class MoreIdentifiers(forms.Field):
    """This field stands in for a denylist that is too large to edit in a browser. It can only add entries."""

    def __init__(self, replaced: forms.Field, stored: list[str]) -> None:
        text = _("%d are denied, which are too many for this form. Add more here, or remove some by an import.")
        widget = _AdditionBox(replaced.widget.attrs)
        super().__init__(label=replaced.label, required=False, help_text=text % len(stored), widget=widget)
        self._stored = stored

    def to_python(self, value: Any) -> list[str]:
        return [*self._stored, *untrimmed_lines(value)]

    def has_changed(self, initial: Any, data: Any) -> bool:
        return bool(untrimmed_lines(data))
