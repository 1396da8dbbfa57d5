"""What a single-page portal asks of the embed script, in Chromium, Firefox and WebKitGTK."""

import json
import time
from itertools import count

import pytest

from tests.settings import MIDDLEWARE
from tests.support.other_browsers import Chromium, Firefox, WebKit
from tests.support.portal import Portal, browser_site, query_of
from tests.support.servers import ROOT, eventually

pytestmark = pytest.mark.slow

ENDED = "Your session has ended"
PAGE = """<!DOCTYPE html><h1>Portal</h1><script>
Object.assign(window, {events: [], embeds: [], asked: [], warnings: [], errors: []});
console.warn = (text) => warnings.push(text);
addEventListener("error", (event) => errors.push(event.message));
window.linkFor = (sub, site = "") => async ({codeChallenge = ""}) => {
  asked.push(sub);
  return (await fetch(`/link?${new URLSearchParams({sub, site, code_challenge: codeChallenge})}`)).text();
};
window.mount = (sub, options) => {
  const element = document.body.appendChild(document.createElement("div")), own = events[events.push([]) - 1];
  element.style = "display: inline-block; width: 380px; height: 340px; vertical-align: top";
  const onEvent = (event) => own.push(event);
  embeds.push(HandoffEmbed.mount(element, {fetchHandoffUrl: linkFor(sub), onEvent, ...options}));
};
window.types = (index = 0) => events[index].map(({type}) => type).filter((type) => type !== "loaded").join(" ");
window.signOut = (index = 0) => {
  window.outcome = "";
  embeds[index].signOut().then(() => (window.outcome = "done"), (error) => (window.outcome = error.code));
};
</script>"""
people = count()


class SinglePage(Portal):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.routes["/link"] = self._link
        self.other_sites_portal, self.fields = None, {}

    def _link(self, handler):
        query = query_of(handler.path)
        portal = self.other_sites_portal if query.pop("site", "") else self
        token = portal.token(sub=query.pop("sub"))
        handler.answer(
            200, portal.post("/session/code", query | self.fields, token).json()["handoff_uri"], "text/plain"
        )

    def open(self, browser, scripts=None):
        scripts = scripts or f'<script src="{self.service}/session/embed.js"></script>'
        self.routes["/page"] = lambda handler: handler.answer(
            200, PAGE + scripts, headers={"Cache-Control": "no-store"}
        )
        browser.goto(f"{self.url}/page")
        browser.wait_for("!!window.HandoffEmbed && document.readyState === 'complete'")


def new_site(folder, **options):
    middleware = ["django.middleware.locale.LocaleMiddleware", *MIDDLEWARE]
    return browser_site(folder, settings={"ROOT_URLCONF": "tests.site.embed_urls", "MIDDLEWARE": middleware}, **options)


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with new_site(tmp_path_factory.mktemp("site")) as site, SinglePage(site.url) as site.portal:
        site.register(site.portal.entry(frame_ancestors=[site.portal.url], launch_url=f"{site.portal.url}/refused"))
        yield site


@pytest.fixture(scope="module")
def second_site(live, tmp_path_factory):
    """Cookies ignore the port, so it has another host."""
    site = new_site(tmp_path_factory.mktemp("second"), host="127.0.0.2")
    with site, Portal(site.url, "second") as portal:
        site.register(portal.entry(frame_ancestors=[live.portal.url]))
        live.portal.other_sites_portal = portal
        yield site


@pytest.fixture(scope="module", params=[Chromium, Firefox, WebKit], ids=["chromium", "firefox", "webkit"])
def engine(request, tmp_path_factory):
    with request.param(tmp_path_factory.mktemp("browser")) as started:
        yield started


@pytest.fixture
def browser(engine, live):
    live.portal.fields = {}
    browser = engine.begin(frame_cookies="kept")
    live.portal.open(browser)
    yield browser
    assert browser.run("return window.errors ?? []") == []


@pytest.fixture
def ann():
    """Someone whom no earlier test has signed out."""
    return f"ann-{next(people)}"


@pytest.fixture
def bob():
    return f"bob-{next(people)}"


def mount(browser, sub, **options):
    browser.run(f"mount({json.dumps(sub)}, {json.dumps(options)})")
    return browser.frame(browser.run("return document.querySelectorAll('body iframe').length - 1"))


def shows(frame, sub, at=None, slug="acme"):
    frame.expect("#who", f"{slug}:{sub} in {slug}")
    if at:
        frame.expect("#path", at)


def mounted(browser, sub, **options):
    frame = mount(browser, sub, **options)
    shows(frame, sub)
    return frame


def live_subjects(live):
    code = "from handoff_rp.models import HandoffSession as S; print(*(s.token.subject for s in S.objects.live()))"
    return live.manage("shell", "--no-imports", "-c", code).stdout.split()


def events(browser, kind, index=0):
    return [each for each in browser.run(f"return events[{index}]") if each["type"] == kind]


def thrown(browser, statement):
    return browser.run(f"try {{ {statement} }} catch (error) {{ return `${{error.name}}: ${{error.message}}` }}")


def test_navigate_needs_no_handoff_and_no_history_even_before_ready(browser, ann):
    history = browser.run(f"mount('{ann}'); embeds[0].navigate('/app/early/'); return history.length")
    frame = browser.frame()
    shows(frame, ann, "/app/early/")
    for path in ("/app/one/?a=1", "/app/two/"):
        browser.wait_for("events[0].at(-1).type === 'loaded'")
        browser.run(f"events[0].length = 1; embeds[0].navigate('{path}')")
        shows(frame, ann, path)
    assert browser.run("return [history.length, asked, types()]") == [history, [ann], "ready"]
    for path in ("//127.0.0.2/", "https://127.0.0.2/", "", None):
        assert "local path" in thrown(browser, f"embeds[0].navigate({json.dumps(path)})")


def test_loaded_comes_for_the_sites_error_page_and_not_for_the_scripts_own(browser, ann):
    frame = mount(browser, ann, path="/no-such-page/")
    browser.wait_for("events[0].length === 2")
    browser.run("signOut()")
    frame.expect("h1", ENDED)
    assert [each["type"] for each in browser.run("return events[0]")] == ["ready", "loaded", "expired"]


def test_the_same_user_resumes_without_a_handoff_unless_the_session_has_ended(live, browser, ann):
    def handoffs_after(**options):
        mounted(browser, ann, **options)
        return browser.run("embeds.at(-1).destroy(); return asked.length")

    assert [handoffs_after(user="a", path="/app/") for _ in range(2)] == [1, 1]
    assert browser.run("return [types(1), document.querySelectorAll('iframe').length]") == ["ready", 0]
    live.manage("handoff_sessions", "end", "--subject", f"acme:{ann}")
    assert handoffs_after(user="a", path="/app/") == 2
    # Without a path the link's own next counts, and without a user it may be someone else.
    assert [handoffs_after(user="a"), handoffs_after(path="/app/")] == [3, 4]


def test_another_user_blanks_the_frames_at_once_and_back_shows_nothing_of_the_earlier(live, browser, ann, bob):
    first = mounted(browser, ann, user="a")
    browser.run("embeds[0].navigate('/app/search/?q=private')")
    shows(first, ann, "/app/search/?q=private")
    first.click("Next page")
    shows(first, ann, "/app/next/")
    at_once = browser.run(f"""
        const held = new Promise((release) => (window.release = release));
        mount("", {{user: "b", fetchHandoffUrl: (request) => held.then(() => linkFor("{bob}")(request))}});
        return [...document.querySelectorAll("body iframe")].map((frame) => frame.contentDocument?.URL);
    """)
    assert at_once == ["about:blank"] * 2
    eventually(lambda: ann not in live_subjects(live), what="the end of the earlier session")
    browser.run("release()")
    for frame in (first, browser.frame(1), mount(browser, "never asked")):
        shows(frame, bob, "/app/")
    # Only the function that came with the new user is called, also once its own mount has gone.
    browser.run("embeds[1].destroy()")
    first.click("Sign out")
    first.click("Sign in again")
    shows(first, bob)
    assert browser.run("return asked") == [ann, bob, bob]
    browser.back()
    time.sleep(1)
    if browser.run("return document.querySelectorAll('body iframe').length"):
        assert ann not in first.run("return document.body.innerText")


def test_a_user_who_comes_after_the_last_mount_has_gone_ends_the_earlier_session(live, browser, ann):
    mounted(browser, ann, user="a")
    browser.run("embeds[0].destroy(); mount('', {user: 'b', fetchHandoffUrl: () => Promise.reject(new Error('no'))})")
    browser.frame().expect("h1", "We could not sign you in")
    assert ann not in live_subjects(live)


def test_sign_out_ends_every_mount_with_no_button_until_a_new_mount(live, browser, ann):
    frames = [mounted(browser, ann), mounted(browser, ann)]
    browser.run("signOut(1)")
    assert browser.wait_for("outcome") == "done"
    assert ann not in live_subjects(live)
    for frame in frames:
        frame.expect("h1", ENDED)
        assert not frame.run("return [...document.querySelectorAll('a, button')].some((each) => each.offsetParent)")
        frame.run("parent.postMessage({handoff: 'restart'}, '*')")
    browser.run("embeds[0].navigate('/app/later/'); dispatchEvent(new Event('online'))")
    time.sleep(0.5)
    assert browser.run("return [types(0), types(1), asked]") == ["ready expired", "ready expired", [ann]]
    mounted(browser, ann)
    shows(frames[0], ann, "/app/later/")


def test_sign_out_works_after_destroy_and_twice(live, browser, ann):
    mounted(browser, ann)
    browser.run("embeds[0].destroy(); window.first = embeds[0].signOut(); signOut()")
    assert browser.wait_for("outcome") == "done"
    assert ann not in live_subjects(live)
    assert browser.run("return first.then(() => document.querySelectorAll('iframe').length)") == 0


@pytest.mark.parametrize("moment", ["link", "greeting"])
def test_sign_out_ends_a_handoff_that_is_under_way(live, browser, ann, moment):
    """The redeeming frame greets just as it posts the code, and is the second frame to greet."""
    browser.run(f"""
        window.outcome = "";
        let greeters = new Set();
        addEventListener("message", ({{source, data}}) => {{
            if (data.handoff !== "greeting" || greeters.has(source)) return;
            if (greeters.add(source).size === 2 && "{moment}" === "greeting") signOut();
        }});
        mount("", {{fetchHandoffUrl: async (request) => {{
            const link = await linkFor("{ann}")(request);
            if ("{moment}" === "link") signOut();
            return link;
        }}}});
    """)
    assert browser.wait_for("outcome") == "done"
    browser.frame().expect("h1", ENDED)
    assert (browser.run("return types()"), ann in live_subjects(live)) == ("expired", False)


def test_a_page_that_may_not_frame_the_site_is_told_so_and_signs_nobody_out(live, browser, ann, bob):
    mounted(browser, ann)
    with SinglePage(live.url) as neighbour:  # the same site as the partner's, so its frames get the cookies
        neighbour.open(browser)
        mount(browser, bob)
        browser.wait_for("types() === 'error' || types().startsWith('error ')")
        assert events(browser, "error")[0]["code"] == "not_allowed"
        browser.run("signOut()")
        browser.wait_for("outcome")
    assert {ann, bob} & set(live_subjects(live)) == {ann}


def test_after_the_persons_own_sign_out_the_button_signs_them_in_again(browser, ann):
    first, second = mounted(browser, ann), mounted(browser, ann, path="/app/two/")
    for turn, frame in enumerate((first, second), 1):
        first.click("Sign out")
        first.expect("h1", "You are signed out")
        second.expect("h1", ENDED)
        frame.click("Sign in again")
        shows(first, ann)
        shows(second, ann, "/app/two/")
        assert browser.run("return types()") == "ready" + " expired ready" * turn


@pytest.mark.parametrize(
    ("code", "gives"),
    [
        ("link_failed", "{ throw new Error('no') }"),
        ("bad_link", "JSON.stringify({url: link})"),
        ("bad_link", "JSON.stringify(link)"),
        ("bad_link", "({url: link})"),
        ("not_allowed", "link.replace(/&provider=.*/, '')"),
        ("not_allowed", "link.replace(/&provider=.*/, '&provider=unknown')"),
        ("refused", "link.replace(/code=.{5}/, 'code=AAAAA')"),
    ],
)
def test_an_error_has_its_code_and_the_script_tries_again(browser, ann, code, gives):
    browser.run(f"""
        mount("", {{fetchHandoffUrl: async (request) => {{
            const link = await linkFor("{ann}")(request);
            return asked.length > 1 ? link : ((link) => {gives})(link);
        }}}});
    """)
    shows(browser.frame(), ann)
    [error] = events(browser, "error")
    assert (error["code"], "code=" in error["message"]) == (code, False)


def test_a_site_that_is_down_is_unreachable_and_its_sign_out_is_made_up_for(browser, tmp_path, ann):
    with new_site(tmp_path) as site, SinglePage(site.url) as portal:
        site.register(portal.entry(frame_ancestors=[portal.url]))
        portal.open(browser)
        frame = mounted(browser, ann)
        site.stop()
        browser.run("signOut()")
        # WebKit fires no load event for a frame that fails, so there it takes the script's whole timeout.
        assert eventually(lambda: browser.run("return outcome"), 60) == "unreachable"
        assert browser.run("return document.querySelector('body iframe').contentDocument?.URL") == "about:blank"
        assert (browser.run("return types()").split()[:2], live_subjects(site)) == (["ready", "error"], [ann])
        site.start()
        browser.run("dispatchEvent(new Event('online'))")
        frame.expect("h1", ENDED)
        assert live_subjects(site) == []


def script_of(site, kind="text/javascript"):
    return f'<script type="{kind}" src="{site.url}/session/embed.js"></script>'


def test_each_site_has_its_own_session(live, second_site, browser, ann, bob):
    live.portal.open(browser, script_of(live) + script_of(second_site) + script_of(live))
    first = mounted(browser, ann, site=live.url, user="a")
    options = f'site: "{second_site.url}/session/embed.js", user: "b", fetchHandoffUrl: linkFor("{bob}", "second")'
    browser.run(f"mount('', {{{options}}})")
    shows(browser.frame(1), bob, slug="second")
    assert browser.run("return warnings") == []
    mounted(browser, ann)
    assert "site" in browser.run("return warnings[0]")
    for site in ("https://127.0.0.3", f"{live.url}/other/session/embed.js", "nonsense"):
        assert thrown(browser, f"mount('', {{site: '{site}'}})").startswith("TypeError: site must")
    browser.run("signOut(1)")
    browser.frame(1).expect("h1", ENDED)
    shows(first, ann)
    assert (browser.run("return types()"), ann in live_subjects(live)) == ("ready", True)


def test_the_last_releases_script_works_with_this_site_and_beside_this_script(live, second_site, browser, ann, bob):
    earlier = (ROOT / "tests" / "data" / "embed-0.2.0.js").read_text()
    earlier = earlier.replace("document.currentScript.src", f'"{live.url}/session/embed.js"')
    live.portal.open(browser, f"<script>{earlier}</script>{script_of(second_site)}")
    frame = mounted(browser, ann)
    browser.run(f"mount('', {{site: '{second_site.url}', fetchHandoffUrl: linkFor('{bob}', 'second')}})")
    shows(browser.frame(1), bob, slug="second")
    frame.click("Sign out")
    browser.wait_for("types() === 'ready expired'")


@pytest.mark.parametrize("how", ["module", "import"])
def test_it_works_as_a_module(live, browser, ann, how):
    by_import = f'<script>import("{live.url}/session/embed.js?v=1")</script>'
    live.portal.open(browser, script_of(live, "module") if how == "module" else by_import)
    mounted(browser, ann, site=live.url)


def test_allow_grants_features_to_the_sites_origin(live, browser, ann):
    usual, bare = mounted(browser, ann, path="/tools/"), mounted(browser, ann, allow=[])
    assert [frame.run("return document.fullscreenEnabled") for frame in (usual, bare)] == [True, False]
    assert browser.run("return document.querySelector('body iframe').allow") == (
        f"fullscreen {live.url}; clipboard-write {live.url}"
    )
    for options in ('allow: "fullscreen"', 'allow: ["camera *"]', "user: {}"):
        assert thrown(browser, f"mount('', {{{options}}})").startswith("TypeError")


@pytest.mark.parametrize("query", ["", "?late"])
def test_auto_height_fits_a_page_that_is_as_high_as_its_frame(browser, ann, query):
    frame = mount(browser, ann, path=f"/stretched/{query}", autoHeight=True)
    for height in (700, 150):
        frame.wait_for(f"document.getElementById('content').style.height = '{height}px'")
        browser.wait_for(f"document.querySelector('body iframe').offsetHeight === {height}")


def test_full_path_follows_the_query_the_fragment_and_push_state(browser, ann):
    frame = mount(browser, ann, path="/stretched/?a=1#top")
    steps = ["", "history.pushState(null, '', '?a=2')", "location.hash = 'part'", "history.pushState(null, '', '/x/')"]
    for number, step in enumerate(steps, 1):
        if step:
            frame.run(step)
        browser.wait_for(f"events[0].filter((event) => event.type === 'navigate').length === {number}")
    assert [(each["path"], each["fullPath"]) for each in events(browser, "navigate")] == [
        ("/stretched/", "/stretched/?a=1#top"),
        ("/stretched/", "/stretched/?a=2"),
        ("/stretched/", "/stretched/?a=2#part"),
        ("/x/", "/x/"),
    ]
    mount(browser, ann, path="/sized/100px/?secret=1")
    browser.wait_for("types(1).includes('navigate')")
    assert "secret" not in json.dumps(browser.run("return events[1]"))


def test_the_language_and_messages_work_in_the_frame(live, browser, ann):
    live.portal.fields = {"ui_locales": "de-CH"}
    frame = mounted(browser, ann, path="/tools/")
    frame.expect("#language", "de")
    frame.click("Tell me")
    frame.expect("#messages", "Told")
    frame.click("French")
    frame.expect("#language", "fr")
    frame.expect("#messages", "")


def another_tab_signs_in(live, browser, sub):
    """A hidden frame of its own stands for the other tab. The script then looks, as when one returns to its tab."""
    link = live.portal.link(sub=sub) + "#embed"
    browser.run(f"""
        const frame = document.head.appendChild(Object.assign(document.createElement("iframe"), {{src: "{link}"}}));
        frame.onload = () => frame.contentWindow.postMessage({{handoff: "redeem"}}, "*");
        addEventListener("message", ({{source, data}}) => {{
            if (source === frame.contentWindow && data.landing) window.isOtherTabIn = true;
        }});
    """)
    browser.wait_for("window.isOtherTabIn")
    browser.run("dispatchEvent(new Event('online'))")


def test_a_change_of_user_spares_the_next_persons_session_from_another_tab(live, browser, ann, bob):
    frame = mounted(browser, ann, user="a")
    another_tab_signs_in(live, browser, bob)
    shows(frame, bob)
    browser.run("mount('', {user: 'b', fetchHandoffUrl: () => new Promise(() => (window.isAsked = true))})")
    browser.wait_for("window.isAsked")
    assert bob in live_subjects(live)


@pytest.mark.parametrize("before", ["", "embeds[0].destroy()"])
def test_a_user_neither_joins_nor_resumes_another_tabs_person(live, browser, ann, bob, before):
    frame = mounted(browser, ann, user="a")
    another_tab_signs_in(live, browser, bob)
    shows(frame, bob)
    browser.run(before)
    mounted(browser, ann, user="a", path="/app/")


def test_the_first_user_does_not_join_a_session_without_one(browser, ann, bob):
    first = mounted(browser, ann)
    mounted(browser, bob, user="b")
    shows(first, bob)


@pytest.mark.parametrize("options", [{}, {"user": "a"}])
def test_no_function_from_before_a_sign_out_is_called_after_it(browser, ann, bob, options):
    mounted(browser, ann, user="a")
    browser.run("signOut()")
    mounted(browser, bob, **options)
    assert browser.run("return [asked, types()]") == [[ann, bob], "ready expired ready"]


def test_a_mount_that_is_destroyed_at_once_does_not_undo_a_sign_out(browser, ann):
    frame = mounted(browser, ann)
    browser.run(f"signOut(); mount('{ann}'); embeds[1].destroy()")
    frame.expect("h1", ENDED)
    assert browser.run("return [asked.length, types()]") == [1, "ready expired"]


def test_a_handler_of_expired_may_sign_out(browser, ann):
    browser.run(f"""
        window.told = 0;
        mount("{ann}", {{onEvent: ({{type}}) => type === "expired" && (window.told++, signOut())}});
    """)
    shows(browser.frame(), ann)
    browser.run("embeds[0].signOut()")
    browser.wait_for("window.outcome")
    browser.frame().expect("h1", ENDED)
    assert browser.run("return window.told") == 1


def test_back_to_the_portal_restores_no_page_of_the_earlier_user(live, browser, ann):
    live.portal.open(browser, f'{script_of(live)}<script>mount("{ann}", {{user: "a"}})</script>')
    browser.frame().click("Next page")
    shows(browser.frame(), ann, "/app/next/")
    waits = "() => new Promise(() => (window.isAsked = true))"
    html = f'{PAGE}{script_of(live)}<script>mount("", {{user: "b", fetchHandoffUrl: {waits}}})</script>'
    live.portal.routes["/page"] = lambda handler: handler.answer(200, html, headers={"Cache-Control": "no-store"})
    browser.goto(f"{live.portal.url}/")
    browser.run(f"document.cookie = 'user={ann}-next'")  # or Chromium shows the portal's old page from its own cache
    browser.back()
    browser.wait_for("window.isAsked")
    assert ann not in browser.frame().run("return document.body.innerText")


def test_one_link_for_a_host_that_does_not_answer_does_no_lasting_harm(live, browser, ann):
    browser.run(f"""
        mount("", {{fetchHandoffUrl: async (request) => {{
            const link = await linkFor("{ann}")(request);
            return asked.length > 1 ? link : link.replace("{live.url}", location.origin);
        }}}});
    """)
    shows(browser.frame(), ann)


def test_a_path_with_a_fragment_loads_again_after_the_session_has_ended(live, browser, ann):
    frame = mounted(browser, ann)
    live.manage("handoff_sessions", "end", "--subject", f"acme:{ann}")
    browser.run("embeds[0].navigate('/app/x/#part')")
    browser.wait_for("types() === 'ready expired'")
    frame.click("Sign in again")
    shows(frame, ann, "/app/x/")


def test_an_allow_attribute_of_the_partners_own_stays(live, browser, ann):
    browser.run(f"mount('{ann}'); document.querySelector('body iframe').allow = 'camera {live.url}'")
    shows(browser.frame(), ann)
    assert browser.run("return document.querySelector('body iframe').allow") == f"camera {live.url}"
