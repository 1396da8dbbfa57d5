"""Works out which language a page's text is in, for its attributes ``lang`` and ``dir``."""

from importlib.resources import files
from pathlib import Path
from typing import Any

from django.conf import global_settings, settings
from django.utils import translation
from django.utils.translation import gettext_noop

# If this text is translated, we take it that the others are too.
_SAMPLE_TEXT = "We could not sign you in"
# A site's copy of a template from release 0.2.0 has these texts, so our catalogs keep them.
_TEXTS_IN_COPIES = (
    gettext_noop("A link from <bdi>%(provider)s</bdi> would sign you in as <strong><bdi>%(person)s</bdi></strong>"),
    gettext_noop("You are signed in as <strong><bdi>%(account)s</bdi></strong>"),
)


def of_our_texts() -> str:
    """Return the language in which our own templates come out.

    That is not always the active one. For a language that has no translation of our texts, Django falls back on
    LANGUAGE_CODE, and then on the English that they are written in.
    """
    active = _active_language()
    sample = translation.gettext(_SAMPLE_TEXT)
    if sample == _SAMPLE_TEXT:
        return active if active.partition("-")[0] == "en" else "en"
    with translation.override(settings.LANGUAGE_CODE):
        is_in_default_language = translation.gettext(_SAMPLE_TEXT) == sample
    return settings.LANGUAGE_CODE if is_in_default_language else active


def of_template(template: Any) -> str:
    """Return the language in which a template comes out, which may be the site's override of one of ours.

    The site has written an override's text, and so has it in any language that the site offers, even if we lack it.
    """
    active = _active_language()
    if not _is_our_file(template) and _site_offers(active):
        return active
    return of_our_texts()


def as_context(language: str) -> dict[str, str]:
    """Return the variables from which ``base.html`` writes ``lang`` and ``dir``."""
    is_right_to_left = language.partition("-")[0] in settings.LANGUAGES_BIDI
    return {"text_language": language, "text_direction": "rtl" if is_right_to_left else "ltr"}


def _active_language() -> str:
    return translation.get_language() or settings.LANGUAGE_CODE


def _site_offers(language: str) -> bool:
    """Return whether the site says that it has this language. Django's default LANGUAGES lists a hundred."""
    return language == settings.LANGUAGE_CODE or settings.LANGUAGES != global_settings.LANGUAGES


def _is_our_file(template: Any) -> bool:
    origin = getattr(template, "origin", None)
    return Path(getattr(origin, "name", "")).is_relative_to(str(files("handoff_rp")))
