import sentry_sdk
from sentry_sdk.consts import DEFAULT_OPTIONS
from sentry_sdk.transport import Transport

from handoff_rp.internal.reporting import sentry


def test_a_running_client_calls_the_wrapped_callback():
    sent = []

    class Collecting(Transport):
        def capture_envelope(self, envelope):
            sent.append(envelope.get_event()["message"])

    client = sentry_sdk.Client(
        "http://key@127.0.0.1/1",
        transport=Collecting,
        default_integrations=False,
        before_send=lambda event, hint: event | {"message": event["message"] + " and the site's"},
    )
    sentry.wrap_callbacks(client, lambda name, old: old and (lambda event, hint: old(event | {"message": name}, hint)))
    client.capture_event({"message": "original"})
    client.close()
    assert sent == ["before_send and the site's"]


def test_sentry_has_no_further_callback_that_could_see_a_secret():
    theirs = {name for name in DEFAULT_OPTIONS if name.startswith("before_send")}
    assert "before_send" in theirs
    assert theirs - set(sentry._OPTIONS) <= {"before_send_check_in"}  # a cron monitor's name and status
