"""A person in Chromium who meets our pages, and the site and partner that they meet them on."""

import json
import re
import sqlite3
import time
from contextlib import closing, contextmanager
from itertools import count

from tests.settings import MIDDLEWARE
from tests.support.apps import App
from tests.support.portal import Portal, browser_site, press, shows, signed_in
from tests.support.servers import https

MOUNT = """<!DOCTYPE html><title>Portal</title><h1>Portal</h1><div id="mount" style="height: 30rem"></div>
<script src="%s/session/embed.js"></script><script>
HandoffEmbed.mount(mount, {title: "Reports", fetchHandoffUrl: async () => (await fetch("/link?sub=%s")).text()});
</script>"""
# A frame keeps no cookie. tests/live/test_embedding.py blocks them by Chromium's own setting, which needs a profile.
BLOCK_COOKIES = """if (top !== window) {
    Object.defineProperty(document, "cookie", {get: () => "", set: () => {}});
}"""
people = count()


def delay_posts(get_response):
    """Hold back the answer to a form for long enough that a second click overtakes it."""

    def middleware(request):
        response = get_response(request)
        if request.method == "POST" and "slow" in request.COOKIES:
            time.sleep(0.4)
        return response

    return middleware


@contextmanager
def site_to_meet(folder):
    middleware = [f"{__name__}.delay_posts", "django.middleware.locale.LocaleMiddleware", *MIDDLEWARE]
    settings = {"ROOT_URLCONF": "tests.site.embed_urls", "MIDDLEWARE": middleware}
    with browser_site(folder, settings=settings) as site, Portal(site.url) as site.portal:
        portal = site.portal
        portal.routes["/callback"] = lambda handler: handler.answer(200, "<!DOCTYPE html><h1>Returns to the app</h1>")
        site.app = App()
        client = {"client_id": "app", "client_name": "Planner", "jwks": site.app.client_key.jwk()}
        client |= {"redirect_uris": [f"{portal.url}/callback"], "scope": "reports:read"}
        entry = portal.entry(frame_ancestors=[portal.url], launch_url=f"{portal.url}/launch-own")
        site.register(entry, clients=[client])
        site.app.rp = site.url
        yield site


class Visitor:
    """``view`` is the tab or the frame that they are looking at. The portal knows them as ``sub``."""

    def __init__(self, live, page):
        self.live, self.portal, self.page, self.view = live, live.portal, page, page
        self.sub, self.other = (f"person-{next(people)}" for _ in range(2))
        self.portal.holding = False
        self.portal.routes["/launch-own"] = self._launch
        self.portal.routes["/link"] = lambda handler: handler.answer(200, self.link(), "text/plain")

    def _launch(self, handler):
        challenge = re.search("code_challenge=([^&]*)", handler.path)[1]
        if self.portal.holding:
            # As a login page does, it shows itself once, and sends the person straight on when they come Back to it.
            self.portal.holding = False
            page = f'<!DOCTYPE html><h1>Log in</h1><a href="{handler.path}&amp;again">Continue</a>'
            return handler.answer(200, page, headers={"Cache-Control": "no-store"})
        location = self.link(code_challenge=challenge)
        return handler.answer(302, headers={"Location": location, "Cache-Control": "no-store"})

    def link(self, **fields):
        return self.portal.link(**{"sub": self.sub} | fields)

    def open(self, url, *, framed=False):
        url = url if url.startswith("https:") else self.live.url + url
        if framed:
            self.view = self.portal.frame(self.page, url)
        else:
            self.page.goto(url)
            self.view = self.page

    def lands(self, sub=None):
        signed_in(self.view, f"acme:{sub or self.sub} in acme")

    def sign_in(self, *, framed=False):
        self.open(self.link(), framed=framed)
        self.lands()

    def mount(self):
        self.portal.routes["/mount"] = lambda handler: handler.answer(200, MOUNT % (self.live.url, self.sub))
        self.open(f"{self.portal.url}/mount")
        self.view = self.page.frame_locator("#mount iframe")

    def frame(self):
        return self.page.locator("body iframe").element_handle().content_frame()

    def control(self, name):
        return self.view.get_by_role("button", name=name).or_(self.view.get_by_role("link", name=name))

    def click(self, name):
        self.control(name).click()

    def double_click(self, name):
        self.page.context.add_cookies([{"name": "slow", "value": "1", "url": self.live.url}])
        box = self.control(name).bounding_box()
        self.page.mouse.move(box["x"] + 10, box["y"] + 10)
        for _ in range(2):
            self.page.mouse.down()
            self.page.mouse.up()
            time.sleep(0.15)

    def another_signs_in_elsewhere(self):
        """In another tab of the same browser."""
        tab = self.page.context.new_page()
        tab.goto(self.link(sub=self.other))
        tab.wait_for_url(re.compile("/app/|/session/switch"))
        if "switch" in tab.url:
            press(tab, "Switch account")
        signed_in(tab, f"acme:{self.other} in acme")
        tab.close()

    def change(self, statement):
        with closing(sqlite3.connect(self.live.database, timeout=30)) as database, database:
            database.execute(statement)

    def links_run_out(self):
        self.change("DELETE FROM handoff_rp_storeentry")

    def session_runs_out(self):
        self.change("UPDATE handoff_rp_handoffsession SET expires_at = 1")
        self.page.context.clear_cookies(name="sessionid")

    def session_is_ended(self):
        assert self.portal.post("/session/end", token=self.portal.token(sub=self.sub)).json() == {"ended": 1}

    def consent_url(self):
        """A pushed request, which can be answered only once."""
        app = self.live.app
        form = app.parameters(redirect_uri=f"{self.portal.url}/callback", scope="reports:read") | app.credentials()
        with https() as http:
            request_uri = json.loads(http.post(f"{self.live.url}/oauth2/par", form).text)["request_uri"]
        return f"/oauth2/authorize?client_id=app&request_uri={request_uri}"

    def sees(self, heading):
        shows(self.view, heading)
