"""axe-core on each of our pages, in light and dark, and in a language that runs from right to left."""

import os
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support import axe
from tests.support.meetings import BLOCK_COOKIES, Visitor, site_to_meet

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with site_to_meet(tmp_path_factory.mktemp("site")) as site:
        yield site


def tour(visitor):
    """Go through our pages by selectors alone, so in any language. Yield each page's name, and the page or frame."""
    page, live = visitor.page, visitor.live

    def when(selector, view=page):
        expect(view.locator(selector).first).to_be_visible()
        return view

    visitor.open("/session/embed")
    yield "unframed", when("#unframed")
    visitor.open(f"/session/handoff?code={'A' * 43}&provider=acme")
    yield "error", when(".quote")

    page.route("**/session/redeem", lambda route: None, times=1)
    visitor.open(visitor.link())
    page.evaluate("for (const id of ['busy', 'slow']) document.getElementById(id).hidden = false")
    yield "working", when("#slow")
    visitor.open(visitor.link(next="/download/", name="Ann Archer"))
    yield "download", when("#signed-in")

    visitor.open(visitor.link(sub=visitor.other, name="Bob Baker", email="bob@acme.example"))
    yield "switch", when("[value=switch]")
    visitor.links_run_out()
    page.reload()
    yield "switch-too-late", when("#way-on")
    visitor.open(f"/session/error?provider=acme&request={'0123456789abcdef' * 2}")
    yield "error-signed-in", when("strong")

    visitor.open(visitor.consent_url())
    yield "consent", when("[value=allow]")
    page.locator("[value=allow]").click()
    page.wait_for_url("**/callback?*")
    visitor.open("/oauth2/grants")
    yield "grants", when("[name=revoke]")
    page.evaluate("document.querySelector('[name=csrfmiddlewaretoken]').value = 'a'.repeat(64)")
    page.locator("[name=revoke]").click()
    yield "out-of-date", when("a.primary")
    visitor.open("/oauth2/authorize")
    yield "authorize-error", when("#way-on")

    visitor.open("/session/logout")
    yield "signed-in", when("button.primary")
    page.locator("button.primary").click()
    yield "signed-out", when("#way-on")

    visitor.mount()
    visitor.lands()
    visitor.frame().evaluate(f"setTimeout(() => location.assign('{live.url}/oauth2/grants'))")
    yield "not-in-a-frame", when("[target=_blank]", visitor.frame())
    visitor.session_is_ended()
    visitor.view.locator("a:not([target])").click()
    yield "ended", when("a[href='#']", visitor.frame())
    visitor.portal.routes["/link"] = lambda handler: handler.answer(500)
    visitor.view.locator("a[href='#']").click()
    expect(visitor.view.locator("#retrying")).to_be_visible()
    yield "mount-error", visitor.frame()

    page.context.add_init_script(BLOCK_COOKIES)
    visitor.open(visitor.link(), framed=True)
    yield "blocked", when("#blocked", visitor.frame())


@pytest.mark.parametrize(
    ("scheme", "language", "direction"),
    [("light", "en", "ltr"), ("dark", "en", "ltr"), ("light", "ar", "rtl"), ("dark", "ja", "ltr")],
)
def test_axe_finds_nothing_and_nothing_overflows(live, new_page, scheme, language, direction):
    """Set SCREENSHOTS to a folder to look at the pages."""
    page = new_page(color_scheme=scheme, locale=language, viewport={"width": 660, "height": 560})
    found = {}
    for name, view in tour(Visitor(live, page)):
        root = "[document.documentElement.lang, document.dir, document.documentElement.scrollWidth <= innerWidth]"
        assert view.evaluate(root) == [language, direction, True], name
        found[name] = axe.violations(view)
        if "SCREENSHOTS" in os.environ:
            page.screenshot(path=Path(os.environ["SCREENSHOTS"]) / f"{language}-{scheme}-{name}.png")
    assert len(found) == 17
    assert {name: faults for name, faults in found.items() if faults} == {}
