"""The catalogs: complete, current, compiled, and silent on the admin and on Django's own pages."""

import gettext
import re
import shutil
from pathlib import Path

import django
import polib
import pytest

from tests import messages
from tests.messages import LOCALES, PACKAGE, catalog_path
from tests.support.services import program

MARKUP = re.compile(r"</?\w+>|%\(\w+\)s|[<>&%\"]")


def keys_of(path):
    return {(entry.msgctxt, entry.msgid) for entry in polib.pofile(str(path))}


def copy_of_package(folder):
    program("xgettext", package="gettext")
    copy = shutil.copytree(PACKAGE, folder / "handoff_rp", ignore=shutil.ignore_patterns("locale", "__pycache__"))
    (copy / "locale").mkdir()
    return copy


@pytest.fixture(scope="module")
def texts_in_source(tmp_path_factory):
    copy = copy_of_package(tmp_path_factory.mktemp("source"))
    messages.extract(copy, ["de"])
    return keys_of(catalog_path("de", package=copy))


def test_the_languages_are_the_shipped_ones():
    assert {folder.name for folder in (PACKAGE / "locale").iterdir()} == set(LOCALES)


@pytest.mark.parametrize("locale", LOCALES)
def test_a_catalog_has_every_text_and_no_other(texts_in_source, locale):
    catalog = polib.pofile(str(catalog_path(locale)))
    assert keys_of(catalog_path(locale)) == texts_in_source, "run make messages"
    assert [entry.msgid for entry in catalog if not entry.translated() or entry.msgstr == entry.msgid] == []
    assert "model-translated" in catalog.header


@pytest.mark.parametrize("locale", LOCALES)
def test_a_translation_keeps_its_markup_and_adds_none(locale):
    """Django does not escape a translated text, and some stand in an attribute."""
    for entry in polib.pofile(str(catalog_path(locale))):
        assert sorted(MARKUP.findall(entry.msgstr)) == sorted(MARKUP.findall(entry.msgid)), entry.msgid


@pytest.mark.parametrize("locale", LOCALES)
def test_the_compiled_catalog_is_current(locale):
    with catalog_path(locale, "mo").open("rb") as file:
        compiled = gettext.GNUTranslations(file)
    for entry in polib.pofile(str(catalog_path(locale))):
        found = compiled.pgettext(entry.msgctxt, entry.msgid) if entry.msgctxt else compiled.gettext(entry.msgid)
        assert found == entry.msgstr, "run make messages"
    assert len(polib.mofile(str(catalog_path(locale, "mo")))) == len(keys_of(catalog_path(locale)))


def test_no_text_of_djangos_gets_our_translation():
    """Django merges all apps' catalogs, so a text that both have could change on the site's own pages."""
    catalogs = list(Path(django.__file__).parent.glob("**/de/LC_MESSAGES/django.po"))
    assert len(catalogs) > 5
    assert keys_of(catalog_path("de")) & {key for path in catalogs for key in keys_of(path)} == set()


def test_a_single_word_has_a_context():
    """The site may well use the same word in another sense."""
    assert [text for context, text in keys_of(catalog_path("de")) if " " not in text and not context] == []


def test_the_admin_is_not_translated_in_part(tmp_path):
    copy = copy_of_package(tmp_path)
    messages.django_admin(copy, "makemessages", "--locale=de", "--extension=html,inc,py")
    for entry in polib.pofile(str(catalog_path("de", package=copy))):
        is_in_admin = {"admin" in path or "models" in path for path, _line in entry.occurrences}
        assert len(is_in_admin) == 1 or (entry.msgctxt, entry.msgid) not in keys_of(catalog_path("de")), entry.msgid
