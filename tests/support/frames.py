"""A session in a partner's frame, on Django's test client."""

import re
import time

from handoff_rp.models import HandoffSession
from tests.support.partner import RP

PORTAL = "https://portal.acme.example"
FRAME = {"HTTP_SEC_FETCH_DEST": "iframe"}


def embed(acme, browser, mode="mount", claims=None, **fields):
    return browser.redeem(acme.code(claims, **fields), {"top": False, "embed": mode}, HTTP_SEC_FETCH_DEST="empty")


def ask(browser, embedder=PORTAL, **body):
    body = {"embedder": embedder, **body}
    return browser.post("/session/embed", body, content_type="application/json", HTTP_ORIGIN=RP)


def open_form(browser):
    return re.search(r'csrfmiddlewaretoken" value="(\w+)', browser.get("/app/").text)[1]


def post(browser, token, path="/app/", **extra):
    return browser.form(path, {"csrfmiddlewaretoken": token, "note": "typed"}, HTTP_ORIGIN=RP, **extra)


def note(browser):
    return browser.get("/note/").json()["note"]


def run_out(browser):
    HandoffSession.objects.update(expires_at=time.time() - 5)
    del browser.cookies["sessionid"]
