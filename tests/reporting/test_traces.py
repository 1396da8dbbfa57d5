"""Sentry's traces of the site's own requests are searched quickly, and still redacted."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from handoff_rp.internal.jose.keys import b64
from handoff_rp.internal.reporting import redaction, sentry
from handoff_rp.internal.reporting.redaction import Secrets
from handoff_rp.internal.state import worker
from tests.support.reports import running_sentry

KEY, CODE = "k3j2h4g5f6d7s8a9q1w2e3r4t5y6u7i8", "AbObmgFxBO92JCUm1-TK5ArX6k_CqvIypuqqiccVlBzpI"
TOKEN = b64(b'{"typ":"at+jwt"}') + ".e30.c2lnbmF0dXJl"
SQL = 'SELECT "id" FROM "handoff_rp_handoffsession" WHERE "id" = %s'


def transaction(*parameters):
    spans = [{"description": SQL, "data": {"db.params": [parameter], "rows": 1}} for parameter in parameters]
    return {"type": "transaction", "spans": spans}


@pytest.fixture
def searched(monkeypatch):
    """List each string that is given the full search."""
    texts, hide = [], Secrets.hide
    monkeypatch.setattr(Secrets, "hide", lambda self, text: texts.append(text) or hide(self, text))
    return texts


def test_a_trace_without_a_secret_is_not_searched_string_by_string(searched):
    report = transaction(*["open"] * 100)
    assert sentry._redact(report, Secrets([KEY])) is report
    assert searched == []


@pytest.mark.parametrize("secret", [KEY, TOKEN, f"/session/HANDOFF%3Fcode={CODE}", "the partner's secret"])
def test_only_the_span_with_a_secret_is_searched_and_it_is_redacted(searched, secret):
    redaction.remember(["the partner's secret"])
    report = sentry._redact(transaction(*["open"] * 99, secret), Secrets([KEY]))
    assert report["spans"][-1]["data"]["db.params"][0].endswith("[Filtered]")
    assert searched == [SQL, secret]


@pytest.mark.parametrize("attributes", [{KEY: 1}, {"value": KEY.encode()}, {1: KEY}, {"value": ("a", {"b": [KEY]})}])
def test_a_secret_is_found_in_any_kind_of_attribute(attributes):
    assert KEY not in str(sentry._redact({"name": "a span", "attributes": attributes}, Secrets([KEY])))


@given(st.lists(st.sampled_from([KEY, CODE, TOKEN, "Handoff", "_code", "/", "?", "%3F", '": "', " ", "x"])))
def test_the_quick_search_misses_nothing_that_the_full_search_hides(pieces):
    text, known = "".join(pieces), Secrets([KEY])
    assert known.may_be_in(text) or known.hide(text) == text


def test_a_reset_worker_forgets_recent_secrets_and_followed_requests():
    with running_sentry():
        redaction.remember([CODE])
        sentry.follow(Secrets())
        assert Secrets().hide(CODE) == "[Filtered]"
        assert len(worker.part(sentry._FollowedRequests).secrets_by_id) == 1
        worker.reset()
        assert Secrets().hide(CODE) == CODE
        assert len(worker.part(sentry._FollowedRequests).secrets_by_id) == 0


def test_text_and_objects_that_hold_no_secret_are_sent_as_they_are():
    class Mute:
        def __repr__(self):
            raise TypeError

    harmless = {"no repr": Mute(), "object": range(3), "no header": "eyJhb.e30.x", "no dot": "eyJhbGci"}
    assert sentry._redact({"attributes": harmless}, Secrets([KEY])) == {"attributes": harmless}


def test_an_unknown_session_key_is_hidden_on_our_routes_only():
    assert [Secrets(strict=strict).hide(KEY) for strict in (True, False)] == ["[Filtered]", KEY]
