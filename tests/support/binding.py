"""The browser binding of a code, and the page that asks before switching to another user."""

import re
from urllib.parse import parse_qs, urlsplit

LAUNCH = "https://portal.acme.example/launch?app=1"


def start(browser, provider="acme", **query):
    response = browser.get("/session/start", {"provider": provider, **query})
    assert response["Location"].startswith(LAUNCH + "&")
    return parse_qs(urlsplit(response["Location"]).query)["code_challenge"][0]


def answer(browser, choice, question=None):
    page = browser.get("/session/switch")
    question = question or re.search(r'name="question" value="(\w+)"', page.text)[1]
    return browser.submit("/session/switch", answer=choice, question=question)
