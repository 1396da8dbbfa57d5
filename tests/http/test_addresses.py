"""The log says when TRUSTED_PROXIES does not fit what the proxies send."""

import pytest

from tests.support.clients import Browser, Https

pytestmark = pytest.mark.usefixtures("site")


def warnings(caplog):
    events = [record.handoff for record in caplog.records if hasattr(record, "handoff")]
    return [event["reason"] for event in events if event["event"] == "proxy_misconfigured"]


@pytest.mark.parametrize(
    ("proxies", "header", "words"),
    [
        (0, "8.8.8.8", "set HANDOFF_RP['TRUSTED_PROXIES']"),
        (2, "8.8.8.8", "lower HANDOFF_RP['TRUSTED_PROXIES']"),
        (1, "unknown", "lower HANDOFF_RP['TRUSTED_PROXIES']"),
        (1, "8.8.8.8, 10.0.0.7", "raise HANDOFF_RP['TRUSTED_PROXIES']"),
    ],
)
def test_a_header_that_does_not_fit_is_logged_once_and_never_quoted(configure, caplog, proxies, header, words):
    configure(TRUSTED_PROXIES=proxies)
    for number in range(3):
        Https().get("/oauth2/jwks", HTTP_X_FORWARDED_FOR=f"{' ' * number}{header}")
    [reason] = warnings(caplog)
    assert words in reason
    assert header not in caplog.text


def test_a_proxy_that_sends_no_header_is_logged(configure, caplog):
    configure(TRUSTED_PROXIES=1)
    Browser().redeem("unknown")
    assert len(warnings(caplog)) == 1


@pytest.mark.parametrize(
    ("proxies", "header", "peer"),
    [
        (0, "", "8.8.8.8"),
        (0, "8.8.8.8", "8.8.8.8"),  # the server has read the header
        (1, "8.8.8.8", "127.0.0.1"),
        (1, "anything, 10.0.0.7", "127.0.0.1"),
        (1, "10.0.0.8, 10.0.0.7", "127.0.0.1"),
        (2, "9.9.9.9, 8.8.8.8, 10.0.0.7", "127.0.0.1"),
    ],
)
def test_a_header_that_fits_is_not_logged(configure, caplog, proxies, header, peer):
    configure(TRUSTED_PROXIES=proxies)
    Browser().redeem("unknown", HTTP_X_FORWARDED_FOR=header, REMOTE_ADDR=peer)
    assert warnings(caplog) == []
