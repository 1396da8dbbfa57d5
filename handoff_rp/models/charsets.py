"""Which characters a column can hold. Many MySQL and MariaDB tables are still utf8mb3, which has no emoji."""

import codecs
import unicodedata

from django.db import connections, models, router

_COLUMNS = """
SELECT column_name, character_set_name, @@character_set_connection FROM information_schema.columns
WHERE table_schema = DATABASE() AND table_name = %s AND character_set_name IS NOT NULL
"""
_WHOLE_UNICODE = ("utf8mb4", "utf16", "utf16le", "utf32", "binary")
_BASIC_PLANE = ("utf8", "utf8mb3", "ucs2")
# These join or style the parts of an emoji, and mean nothing once the parts are gone.
_EMOJI_GLUE = "\u200d\ufe0f"


class TextColumns:
    """The text columns of one model. The database is asked about them once, and only for text that is not ASCII."""

    def __init__(self, model: type[models.Model]) -> None:
        self._model = model
        self._charsets: dict[str, dict[str, list[str]]] = {}

    def fit(self, field_name: str, text: str) -> str:
        """Return the text with only what the column can hold. A letter loses its accent sooner than its place."""
        if text.isascii():
            return text
        charsets = self._charsets_of(field_name)
        kept: list[str] = []
        follows_a_gap = False
        for character in text:
            if _holds(charsets, character):
                if not (follows_a_gap and character in _EMOJI_GLUE):
                    kept.append(character)
                    follows_a_gap = False
            else:
                kept += [each for each in unicodedata.normalize("NFKD", character) if _holds(charsets, each)]
                follows_a_gap = True
        fitting = "".join(kept)
        return text if fitting == text else " ".join(fitting.split())

    def _charsets_of(self, field_name: str) -> list[str]:
        """Return the column's character set and the connection's, as text has to pass through both."""
        connection = connections[router.db_for_write(self._model)]
        if connection.vendor != "mysql":
            return []
        field = self._model._meta.get_field(field_name)
        table = field.model._meta.db_table
        if table not in self._charsets:
            with connection.cursor() as cursor:
                cursor.execute(_COLUMNS, [table])
                self._charsets[table] = {column: charsets for column, *charsets in cursor.fetchall()}
        return self._charsets[table].get(getattr(field, "column", ""), [])


def _holds(charsets: list[str], character: str) -> bool:
    return all(_has(charset, character) for charset in charsets)


def _has(charset: str, character: str) -> bool:
    if charset in _WHOLE_UNICODE:
        return True
    if charset in _BASIC_PLANE:
        return ord(character) <= 0xFFFF
    try:
        codecs.encode(character, "cp1252" if charset == "latin1" else charset)  # MySQL's latin1 is Windows's
    except (UnicodeError, LookupError):
        return character.isascii()
    return True
