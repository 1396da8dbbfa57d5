"""What the site's ORIGIN_RESOLVER may return."""

import pytest

from tests.support.answers import told_nothing

HOST = "https://acme.rp.example"


def named_by_the_token(handoff):
    return handoff.name


@pytest.fixture(autouse=True)
def _resolver(configure):
    configure(ORIGIN_RESOLVER=f"{__name__}.named_by_the_token")


def test_an_origin_may_end_in_a_slash(acme):
    answer = acme.exchange({"name": f"{HOST}/"}, handoff="true")
    assert answer.json()["handoff_uri"].startswith(f"{HOST}/session/handoff")


@pytest.mark.parametrize("rest", ["#top", "?a=b", "/acme"])
def test_more_than_an_origin_is_the_sites_fault(acme, caplog, rest):
    told_nothing(acme.exchange({"name": HOST + rest}, handoff="true"), "temporarily_unavailable", 503)
    assert "must return an https origin with no path" in caplog.text
