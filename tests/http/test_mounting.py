"""The checks of where a site has put our routes. Wagtail's own URLs are tried in tests/live."""

from types import ModuleType

import pytest
from django.conf.urls.i18n import i18n_patterns
from django.core import checks
from django.http import HttpResponse
from django.test.utils import override_script_prefix
from django.urls import include, path, re_path


def page(request, *args, **kwargs):
    return HttpResponse()


OURS, PREFIXED = (path(prefix, include("handoff_rp.urls")) for prefix in ("", "entrée/"))
WELL_KNOWN = path("", include("handoff_rp.well_known_urls"))
EVERYTHING, SLASHED = re_path("", page), path("<path:rest>/", page)


@pytest.fixture
def found(settings):
    def check(patterns):
        urls = ModuleType("urls")
        urls.urlpatterns = patterns
        settings.ROOT_URLCONF = urls
        messages = checks.run_checks(tags=["handoff_rp"], databases=[])
        return {each.id.removeprefix("handoff_rp."): each.msg for each in messages}

    return check


@pytest.mark.parametrize("script_prefix", ["/", "/app/"])
@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        ([OURS, EVERYTHING], []),
        ([PREFIXED, WELL_KNOWN, EVERYTHING], []),
        ([PREFIXED, path(".well-known/oauth-authorization-server", page)], []),
        ([OURS, *i18n_patterns(EVERYTHING)], []),
        ([*i18n_patterns(EVERYTHING), OURS], []),
        ([PREFIXED, EVERYTHING], ["W003"]),
        ([PREFIXED, EVERYTHING, WELL_KNOWN], ["W003"]),
        (i18n_patterns(OURS), ["W003", "W021"]),
        ([WELL_KNOWN, *i18n_patterns(path("", include([PREFIXED])))], ["W021"]),
        (i18n_patterns(OURS, prefix_default_language=False), ["W021"]),
        ([EVERYTHING, OURS], ["W003", "W022"]),
        ([SLASHED, OURS], ["W022"]),
        ([WELL_KNOWN, path("entrée/<path:rest>", page), PREFIXED], ["W022"]),
        ([path("providers/<slug>/<action>", page), OURS], ["W022"]),
        ([*i18n_patterns(SLASHED, prefix_default_language=False), OURS], ["W022"]),
    ],
)
def test_misplaced_routes_are_found(found, patterns, expected, script_prefix):
    with override_script_prefix(script_prefix):
        assert sorted(found(patterns)) == expected


def test_the_warning_names_the_spelling_and_the_pattern_that_takes_it(found):
    assert "final slash, are shadowed: /oauth2/token/ goes to" in found([SLASHED, OURS])["W022"]
    assert found([SLASHED, path("session/<name>", page), OURS])["W022"] == (
        "Our routes are shadowed: /session/code goes to the earlier pattern 'session/<name>'."
    )


@pytest.mark.parametrize(("issuer", "expected"), [("https://rp.example", ["W003"]), ("https://rp.example/crm", [])])
def test_a_site_under_a_prefix_needs_it_in_its_issuer(found, settings, configure, issuer, expected):
    settings.FORCE_SCRIPT_NAME = "/crm/"
    configure(ISSUER=issuer)
    assert list(found([OURS])) == expected
