"""Reading what Sentry would send, in the test's own process."""

from contextlib import contextmanager

import sentry_sdk
from django.core.signals import got_request_exception


@contextmanager
def running_sentry(**options):
    """Run a Sentry client with none of its integrations, as those patch Django for good.

    Yield the client. Its ``transport.sent`` lists the envelopes, and a request's exception is reported.
    """

    class Collecting(sentry_sdk.Transport):
        sent = []

        def capture_envelope(self, envelope):
            self.sent.append(envelope)

    def report(**kwargs):
        sentry_sdk.capture_exception()

    client = sentry_sdk.Client(
        "https://key@sentry.invalid/1", transport=Collecting, default_integrations=False, release="test", **options
    )
    got_request_exception.connect(report)
    try:
        with sentry_sdk.isolation_scope() as scope:
            scope.set_client(client)
            yield client
    finally:
        got_request_exception.disconnect(report)
        client.close()


def all_sent(client):
    """Return all that the client has sent, as text."""
    client.flush()
    return "\n".join(envelope.serialize().decode() for envelope in client.transport.sent)
