"""A partner's portal on another site than ours, and what browser tests ask of a page."""

import json
from contextlib import contextmanager
from html import escape
from urllib.parse import parse_qsl, urlencode, urlsplit

from playwright.sync_api import expect

from tests.support.partner import Partner, present
from tests.support.servers import LiveSite, Stub, https

QUIET = ["--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update"]
BLOCK = 2  # Chromium's content setting
BLOCKED = "This page cannot sign you in here"


def browser_site(folder, *, handoff=None, settings=None, **options):
    usual = {"ROOT_URLCONF": "tests.site.browser_urls", "LOGIN_REDIRECT_URL": "/app/"}
    handoff = {"RATES": {"redeem": "9000/m", "exchange": "90000/m"}, **(handoff or {})}
    return LiveSite(folder, handoff=handoff, settings=usual | (settings or {}), **options)


def add_superuser(live):
    """Make the user root, and return its password."""
    password = live.env["DJANGO_SUPERUSER_PASSWORD"] = "for-tests-only"
    live.manage("createsuperuser", "--noinput", "--username", "root", "--email", "root@rp.example")
    return password


class Portal(Stub):
    """``/`` has a link to ``/launch``, which hands over whoever its query names. ``/frame`` frames its ``src``."""

    def __init__(self, rp, slug="acme", host="127.0.0.1", secure=True):
        super().__init__({"/": self._home, "/launch": self._launch, "/frame": self._frame}, host, secure)
        self.partner, self.service = Partner(slug, rp), rp
        self.tokens, self.links = [], []
        self.holding = False  # if set, /launch waits for a click, as it would for the partner's own login

    def entry(self, **members):
        return self.partner.entry(name=self.partner.slug.title(), **members)

    def post(self, path, fields=None, token=None):
        with https() as http:
            return http.post(self.service + path, fields, headers={"Authorization": f"Bearer {token}"} if token else {})

    def token(self, **claims):
        form = self.partner.exchange_form(claims)
        response = self.post("/oauth2/token", form)
        assert response.status_code == 200, response.text
        self.tokens += [form["subject_token"], form["client_assertion"], response.json()["access_token"]]
        return self.tokens[-1]

    def link(self, next=None, code_challenge=None, token=None, **claims):
        # If every value is None, requests sends an empty body in chunks, which runserver cannot read.
        fields = present({"next": next, "code_challenge": code_challenge})
        response = self.post("/session/code", fields, token or self.token(**claims))
        assert response.status_code == 200, response.text
        self.links.append(response.json()["handoff_uri"])
        return self.links[-1]

    def launch_url(self, **query):
        return f"{self.url}/launch?{urlencode(query)}"

    def click_through(self, page, **query):
        page.goto(f"{self.url}/?{urlencode(query)}")
        page.get_by_role("link", name="Open reports").click()

    def frame(self, page, src):
        page.goto(f"{self.url}/frame?{urlencode({'src': src})}")
        return page.frame_locator("iframe")

    def _home(self, handler):
        target = "/launch?" + urlencode(query_of(handler.path) | {"chosen": "yes"})
        handler.answer(200, f'<!DOCTYPE html><h1>Portal</h1><a href="{escape(target)}">Open reports</a>')

    def _launch(self, handler):
        query = query_of(handler.path)
        query.pop("code_challenge_method", None)
        if not query.pop("chosen", None) and self.holding:
            return self._home(handler)
        return handler.answer(302, headers={"Location": self.link(**query), "Cache-Control": "no-store"})

    def _frame(self, handler):
        src = escape(query_of(handler.path)["src"])
        handler.answer(200, f'<!DOCTYPE html><h1>Portal</h1><iframe src="{src}" width="640" height="400"></iframe>')


def query_of(url):
    return dict(parse_qsl(urlsplit(url).query))


def code_of(link):
    return query_of(link)["code"]


def signed_in(view, who="acme:alice in acme"):
    """Wait until a page or a frame shows the site's page for this person and tenant."""
    expect(view.locator("#who")).to_have_text(who)


def shows(view, heading):
    expect(view.get_by_role("heading", name=heading)).to_be_visible()


def refused(view):
    shows(view, "We could not sign you in")


def press(view, button):
    view.get_by_role("button", name=button).click()


def save_note(view, text):
    """A POST under Django's CSRF protection."""
    view.get_by_label("Note").fill(text)
    press(view, "Save")
    expect(view.locator("#note")).to_have_text(text)


def cookie(page, name="sessionid"):
    return next((each for each in page.context.cookies() if each["name"] == name), None)


def frame_is_refused(page, portal, src):
    with page.expect_event("requestfailed") as failed:
        portal.frame(page, src)
    assert failed.value.failure == "net::ERR_BLOCKED_BY_RESPONSE"


@contextmanager
def profile(playwright, chromium_path, folder, preferences):
    """A Chromium with settings such as a person makes at chrome://settings, and its back/forward cache on."""
    (folder / "Default").mkdir(parents=True)
    (folder / "Default" / "Preferences").write_text(json.dumps(preferences))
    context = playwright.chromium.launch_persistent_context(
        folder,
        executable_path=chromium_path,
        args=QUIET,
        ignore_default_args=["--disable-back-forward-cache"],
        ignore_https_errors=True,
    )
    try:
        yield context.pages[0]
    finally:
        context.close()


def cookies_blocked_under(portal):
    return {"profile": {"content_settings": {"exceptions": {"cookies": {f"*,{portal.url}": {"setting": BLOCK}}}}}}


def open_new_tab(page, frame):
    with page.context.expect_page() as opened:
        frame.get_by_role("link", name="Open in a new tab").click()
    return opened.value
