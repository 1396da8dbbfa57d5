"""A site whose pages are rewritten on their way out, and whose embedded pages frame their own site. In Chromium."""

import pytest
from playwright.sync_api import expect

from tests.settings import MIDDLEWARE
from tests.support.portal import Portal, browser_site, save_note, signed_in
from tests.support.servers import https

pytestmark = pytest.mark.slow
REWRITERS = ["django_minify_html.middleware.MinifyHtmlMiddleware", "tests.site.browser_urls.defer_scripts"]


@pytest.fixture(scope="module")
def portal(tmp_path_factory):
    settings = {"MIDDLEWARE": [*REWRITERS, *MIDDLEWARE]}
    with browser_site(tmp_path_factory.mktemp("site"), settings=settings) as site, Portal(site.url) as portal:
        site.register(portal.entry(frame_ancestors=[portal.url]))
        yield portal


def test_a_link_signs_in_and_the_page_keeps_its_style(portal, new_page):
    with https() as http:
        assert "\n  const " not in http.get(f"{portal.service}/session/handoff").text  # it is minified
    page, complaints = new_page(), []
    page.on("console", lambda message: complaints.append(message.text))
    portal.click_through(page)
    signed_in(page)
    expect(page.locator("#inline")).to_have_text("not run")  # the site's own script was deferred
    assert [each for each in complaints if "Content Security Policy" in each] == []


def test_a_plain_frame_signs_in(portal, new_page):
    frame = portal.frame(new_page(), portal.launch_url())
    signed_in(frame)
    save_note(frame, "typed")


def test_the_embed_script_signs_in(portal, new_page):
    page = new_page()
    page.expose_function("link", lambda challenge: portal.link(code_challenge=challenge))
    page.goto(portal.url)
    page.add_script_tag(url=f"{portal.service}/session/embed.js")
    page.evaluate("void HandoffEmbed.mount(document.body, {fetchHandoffUrl: (asked) => link(asked.codeChallenge)})")
    signed_in(page.frame_locator("iframe:visible"))


def test_an_embedded_page_frames_an_editor_of_its_own_site_but_no_page_that_forbids_it(portal, new_page):
    page = new_page()
    with page.expect_event("requestfailed", lambda request: "never-framed" in request.url) as failed:
        frame = portal.frame(page, portal.launch_url(next="/with-editor/"))
    assert failed.value.failure == "net::ERR_BLOCKED_BY_RESPONSE"
    expect(frame.frame_locator("#editor").locator("body")).to_have_text("An editor")
