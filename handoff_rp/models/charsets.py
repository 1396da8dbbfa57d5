"""This module removes from a text any characters that a database column cannot store.

Many MySQL and MariaDB tables still use the character set utf8mb3, which cannot store emoji.
"""

import codecs
import unicodedata

from django.db import connections, models, router

_COLUMNS = """
SELECT column_name, character_set_name, @@character_set_connection FROM information_schema.columns
WHERE table_schema = DATABASE() AND table_name = %s AND character_set_name IS NOT NULL
"""
_WHOLE_UNICODE = ("utf8mb4", "utf16", "utf16le", "utf32", "binary")
_BASIC_PLANE = ("utf8", "utf8mb3", "ucs2")
# These are the zero-width joiner and the emoji variation selector, which join or style the characters of an emoji. When
# we remove an emoji that a column cannot store, we remove these two characters as well.
_EMOJI_GLUE = "\u200d\ufe0f"


class TextColumns:
    """This helper removes the characters that a model's MySQL columns cannot store.

    The first time that it is given non-ASCII text, it queries the columns' character sets and caches them.
    """

    def __init__(self, model: type[models.Model]) -> None:
        self._model = model
        self._charsets: dict[str, dict[str, list[str]]] = {}

    def fit(self, field_name: str, text: str) -> str:
        """Return the text without the characters that the model field's column cannot store.

        An accented letter that the column cannot store is replaced by the same letter without its accent.
        """
        if text.isascii():
            return text
        charsets = self._charsets_of(field_name)
        kept: list[str] = []
        follows_a_gap = False
        for character in text:
            is_leftover_glue = follows_a_gap and character in _EMOJI_GLUE
            if not _all_hold(charsets, character):
                parts = unicodedata.normalize("NFKD", character)
                kept += [part for part in parts if _all_hold(charsets, part)]
                follows_a_gap = True
            elif not is_leftover_glue:
                kept.append(character)
                follows_a_gap = False
        fitted = "".join(kept)
        if fitted == text:
            return text
        # Dropping a character can leave a space at either end of the text, or two spaces in a row. Remove those extra
        # spaces.
        return " ".join(fitted.split())

    def _charsets_of(self, field_name: str) -> list[str]:
        """Return the character sets of the field's column and of the MySQL connection.

        A character can be stored only if both character sets can encode it.
        """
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


def _all_hold(charsets: list[str], character: str) -> bool:
    return all(_holds(charset, character) for charset in charsets)


def _holds(charset: str, character: str) -> bool:
    """Return whether a MySQL character set can encode the character.

    A character set for which Python has no codec is treated as ASCII.
    """
    if charset in _WHOLE_UNICODE:
        return True
    if charset in _BASIC_PLANE:
        return ord(character) <= 0xFFFF
    if charset == "latin1":
        # The character set that MySQL calls latin1 is really Windows-1252.
        charset = "cp1252"
    try:
        codecs.encode(character, charset)
    except (UnicodeError, LookupError):
        return character.isascii()
    return True
