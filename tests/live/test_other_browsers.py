"""The handoff and the partner's frames in Firefox and WebKitGTK."""

import json
from html import escape
from urllib.parse import urlencode

import pytest

from tests.support.other_browsers import Firefox, WebKit, loopback_proxy
from tests.support.portal import Portal, browser_site, query_of
from tests.support.servers import Module

pytestmark = pytest.mark.slow

BLOCKED = "This page cannot sign you in here"
REFUSED = "We could not sign you in"
SIX = [f"/app/{number}/" for number in range(6)]
MOUNTS = """<!DOCTYPE html><h1>Portal</h1><script src="%s/session/embed.js"></script><script>
window.events = [];
const fetchHandoffUrl = async ({codeChallenge}) => (await fetch("/link", {method: "POST", body: codeChallenge})).text();
for (const path of %s) {
  const element = document.body.appendChild(document.createElement("div"));
  element.style = "display: inline-block; width: 380px; height: 340px";
  const own = events[events.push([]) - 1];
  HandoffEmbed.mount(element, {fetchHandoffUrl, path, onEvent: ({type}) => type === "loaded" || own.push(type)});
}
</script>"""


class Dashboard(Portal):
    """A portal that can show several frames. A ``name`` replaces the host in its URL."""

    def __init__(self, rp, slug="acme", host="127.0.0.1", name=None):
        super().__init__(rp, slug, host)
        self.url = self.url.replace(host, name or host)
        self.routes["/link"] = self._link

    def _link(self, handler):
        challenge = handler.rfile.read(int(handler.headers.get("Content-Length", 0))).decode()
        handler.answer(200, self.link(code_challenge=challenge or None), "text/plain")

    def _show(self, browser, html, count):
        self.routes["/dashboard"] = lambda handler: handler.answer(200, html, headers={"Cache-Control": "no-store"})
        browser.goto(f"{self.url}/dashboard")
        return [browser.frame(index) for index in range(count)]

    def frames(self, browser, *sources):
        frames = "".join(f'<iframe src="{escape(src)}" width="380" height="340"></iframe>' for src in sources)
        return self._show(browser, f"<!DOCTYPE html><h1>Portal</h1>{frames}", len(sources))

    def mounts(self, browser, *paths, site=None):
        return self._show(browser, MOUNTS % (site or self.service, json.dumps(paths)), len(paths))

    def click_through(self, browser, **query):
        browser.goto(f"{self.url}/?{urlencode(query)}")
        browser.click("Open reports")


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    with Firefox(tmp_path_factory.mktemp("firefox")) as started:
        yield started


@pytest.fixture(scope="module")
def webkit(tmp_path_factory):
    with WebKit(tmp_path_factory.mktemp("webkit")) as started:
        yield started


@pytest.fixture(params=["firefox", "webkit"])
def engine(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def browser(engine):
    return engine.begin()


@pytest.fixture
def keeping(engine):
    """A browser whose cross-site frames keep cookies. WebKit has to be told to."""
    return engine.begin(frame_cookies="kept")


@pytest.fixture
def blocking(engine):
    """A browser whose cross-site frames keep none. Firefox has to be told to."""
    return engine.begin(frame_cookies="blocked")


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with browser_site(tmp_path_factory.mktemp("site")) as site:
        yield site


def binding_entry(portal):
    return portal.entry(frame_ancestors=[portal.url], launch_url=f"{portal.url}/launch", require_browser_binding=True)


@pytest.fixture(scope="module")
def portals(live):
    with Dashboard(live.url) as plain, Dashboard(live.url, "bound", "127.0.0.2") as bound:
        live.register(plain.entry(frame_ancestors=[plain.url]), binding_entry(bound))
        yield plain, bound


@pytest.fixture
def portal(portals):
    return portals[0]


@pytest.fixture
def bound(portals):
    portals[1].holding = False
    return portals[1]


def signed_in(view, who="acme:alice in acme", at=None):
    view.expect("#who", who)
    if at:
        view.expect("#path", at)


def save_note(view, text):
    """A POST under Django's CSRF protection."""
    view.type("Note", text)
    view.click("Save")
    view.expect("#note", text)


def sign_out(view):
    view.click("Sign out")
    view.expect("h1", "You are signed out")


def all_land_and_post(frames, who="acme:alice in acme"):
    for frame, path in zip(frames, SIX, strict=True):
        signed_in(frame, who, at=path)
    for number, frame in enumerate(frames):
        save_note(frame, f"n{number}")


def events(browser):
    """For each mount, the types of its events."""
    return browser.run("return window.events")


def test_a_handoff_lands_and_back_reload_and_a_second_click_stay_quiet(live, portal, browser):
    portal.click_through(browser, next="/app/reports/7/")
    signed_in(browser, at="/app/reports/7/")
    browser.back()
    browser.expect("h1", "Portal")
    for again in (browser.forward, browser.reload, lambda: browser.goto(portal.links[-1])):
        again()
        signed_in(browser, at="/app/reports/7/")
    assert "sessionid" not in browser.run("return document.cookie")
    save_note(browser, "at top level")
    sign_out(browser)


def test_a_bound_handoff_lands_on_the_deep_link(live, bound, browser):
    browser.goto(f"{live.url}/session/start?provider=bound&next=/app/deep/")
    signed_in(browser, "bound:alice in bound", at="/app/deep/")


def test_a_bound_link_fails_in_any_other_browser(live, bound, engine):
    bound.holding = True
    sender = engine.begin()
    sender.goto(f"{live.url}/session/start?provider=bound")
    sender.expect("h1", "Portal")
    challenge = query_of(sender.run("return location.href"))["code_challenge"]
    receiver = engine.begin()
    receiver.goto(bound.link(sub="mallory", code_challenge=challenge))
    receiver.expect("h1", REFUSED)
    assert receiver.run("return fetch('/session/info').then((answer) => answer.status)") == 401


def test_another_persons_link_asks_first(portal, browser):
    portal.click_through(browser)
    signed_in(browser)
    for answer, who in [("Stay signed in", "alice"), ("Switch account", "bob")]:
        portal.click_through(browser, sub="bob")
        browser.expect("h1", "Switch account?")
        browser.click(answer)
        signed_in(browser, f"acme:{who} in acme")
        save_note(browser, f"from {who}")


def test_a_dead_link_says_so_while_another_person_is_signed_in(portal, browser):
    bobs = portal.link(sub="bob")
    browser.goto(bobs)
    sign_out(browser)
    browser.goto(portal.link(name="Alice Archer"))
    signed_in(browser)
    browser.goto(bobs)
    browser.expect("h1", REFUSED)
    browser.expect("strong", "Alice Archer")
    browser.click("Continue with that account")
    signed_in(browser)


def test_a_plain_frame_posts_and_signs_out(portal, keeping):
    [frame] = portal.frames(keeping, portal.launch_url())
    signed_in(frame)
    save_note(frame, "in a frame")
    sign_out(frame)


def test_six_plain_frames_land_and_post(portal, keeping):
    all_land_and_post(portal.frames(keeping, *(portal.launch_url(next=path) for path in SIX)))


def test_six_mounts_land_and_post_after_one_bound_handoff(bound, keeping):
    earlier = len(bound.links)
    all_land_and_post(bound.mounts(keeping, *SIX), "bound:alice in bound")
    assert events(keeping) == [["ready"]] * 6
    assert len(bound.links) == earlier + 1


@pytest.fixture(scope="module")
def brief(tmp_path_factory):
    """The portal of a site whose sessions last a few seconds."""
    with browser_site(tmp_path_factory.mktemp("brief"), handoff={"TOKEN_TTL": 8}) as site, Dashboard(site.url) as acme:
        site.register(acme.entry(frame_ancestors=[acme.url]))
        yield acme


def test_a_form_typed_before_three_renewals_posts_after_them(brief, keeping):
    [frame] = brief.mounts(keeping, "/app/")
    frame.type("Note", "typed early")
    [before] = events(keeping)
    keeping.wait_for(f"events[0].slice({len(before)}).filter((type) => type === 'renewed').length >= 3")
    frame.click("Save")
    frame.expect("#note", "typed early")
    assert set(events(keeping)[0]) == {"ready", "renewed"}


def test_every_mount_expires_after_an_ending(portal, keeping):
    frames = portal.mounts(keeping, "/app/one/", "/app/two/")
    for frame in frames:
        signed_in(frame)
    save_note(frames[0], "before the ending")
    links = len(portal.links)
    assert portal.post("/oauth2/revoke", {"token": portal.tokens[-1], **portal.partner.credentials()}).ok
    frames[0].run("setTimeout(() => location.assign('/app/next/'))")  # a load makes the script ask
    for frame in frames:
        frame.expect("h1", "Your session has ended")
    assert events(keeping) == [["ready", "expired"]] * 2
    assert len(portal.links) == links


def follow_to_a_new_tab(browser, frame, who="acme:alice in acme"):
    frame.expect("h1", BLOCKED)
    with browser.new_tab():
        frame.click("Open in a new tab")
    signed_in(browser, who, at="/app/deep/")


def test_a_plain_frame_with_no_cookies_offers_a_new_tab(portal, blocking):
    [frame] = portal.frames(blocking, portal.launch_url(next="/app/deep/"))
    follow_to_a_new_tab(blocking, frame)


@pytest.mark.parametrize("slug", ["acme", "bound"])
def test_a_mount_with_no_cookies_is_blocked_and_offers_a_new_tab(portal, bound, blocking, slug):
    [frame] = {"acme": portal, "bound": bound}[slug].mounts(blocking, "/app/deep/")
    frame.expect("h1", BLOCKED)
    assert events(blocking) == [["blocked"]]
    follow_to_a_new_tab(blocking, frame, f"{slug}:alice in {slug}")


def test_webkit_keeps_a_frames_cookies_on_a_host_under_the_partners_site(tmp_path, webkit):
    # WebKitGTK's cookie jar knows no site under a suffix that is not public, such as localhost or example.
    live = browser_site(tmp_path, handoff={"ORIGIN_RESOLVER": "tests.site.tenant_hosts.origin_of"})
    host = f"https://reports.example.com:{live.port}"
    live.settings["TENANT_HOSTS"] = {"acme": host, "globex": host}
    with (
        live,
        Dashboard(live.url, name="portal.example.com") as acme,
        Dashboard(live.url, "globex", name="portal.example.org") as globex,
        loopback_proxy(host, acme.url, globex.url) as proxy,
    ):
        live.register(*(each.entry(frame_ancestors=[each.url]) for each in (acme, globex)))
        browser = webkit.begin(proxy=proxy)
        # Under another partner's page, the very same host is a third party.
        [frame] = globex.frames(browser, globex.launch_url())
        frame.expect("h1", BLOCKED)
        assert frame.run("return location.origin") == host

        [frame] = acme.frames(browser, acme.launch_url())
        save_note(frame, "in a plain frame")
        assert frame.run("return location.origin") == host
        sign_out(frame)
        all_land_and_post(acme.mounts(browser, *SIX, site=host))


@pytest.fixture(scope="module")
def plain_http(tmp_path_factory):
    site = browser_site(tmp_path_factory.mktemp("plain"), settings={"DEBUG": True})
    site.url = f"http://localhost:{site.port}"
    site.settings["HANDOFF_RP"] |= {"ISSUER": site.url, "ALLOW_INSECURE_LOOPBACK": True}
    site._write_settings()
    command = ["django", "runserver", "--noreload", f"127.0.0.1:{site.port}"]
    site.process = Module(command, site.port, site.folder / "server.log", site.env)
    try:
        with Portal(site.url, secure=False) as plain, Portal(site.url, "bound", secure=False) as bound:
            site.register(plain.entry(), binding_entry(bound))
            yield {"acme": f"{plain.url}/launch", "bound": f"{site.url}/session/start?provider=bound"}
    finally:
        site.stop()


@pytest.mark.parametrize("slug", ["acme", "bound"])
def test_webkit_signs_in_on_plain_http_loopback(plain_http, webkit, slug):
    browser = webkit.begin()
    browser.goto(plain_http[slug])
    signed_in(browser, f"{slug}:alice in {slug}")
    assert browser.run("return location.protocol") == "http:"
    save_note(browser, "with no TLS")
    sign_out(browser)
