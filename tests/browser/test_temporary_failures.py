"""The error page tells a failure that may pass from one that will not."""

import pytest

from handoff_rp.errors import Refusal
from handoff_rp.internal.trust import registry


@pytest.mark.parametrize(("status", "may_pass"), [(400, False), (429, True), (500, True), (503, True)])
def test_only_an_outage_or_a_rate_limit_offers_the_same_start_again(site, browser, monkeypatch, status, may_pass):
    def refuse(slug):
        raise Refusal("temporarily_unavailable", "no provider could be read", status)

    monkeypatch.setattr(registry, "find_provider", refuse)
    page = browser.get("/session/start?provider=acme")
    assert page.status_code == status
    assert ("Wait a moment" in page.text, 'href="/session/start?provider=acme"' in page.text) == (may_pass, may_pass)
