"""Chooses a session's language from the parameter ``ui_locales`` (OpenID Connect Core, section 3.1.2.1)."""

from django.utils.translation import get_supported_language_variant

# Django looks on the disk for each language that it does not know yet, and anyone can send a list to ``session/start``.
_MAX_TAGS = 20


def choose(ui_locales: str) -> str:
    """Return the first language in this space-separated list that the site's LANGUAGES has, or "" if it has none.

    ``de-CH`` matches ``de``. A language that the site lacks is no error, and nor is a malformed tag.
    """
    for tag in ui_locales.lower().split()[:_MAX_TAGS]:
        try:
            return get_supported_language_variant(tag)
        except LookupError:
            continue
    return ""
