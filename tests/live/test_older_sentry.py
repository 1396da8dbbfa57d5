"""Releases of sentry-sdk that lack the functions of today's. Sites stay on 1.45 for a self-hosted Sentry."""

import os
import subprocess
import sys

import pytest

from tests.support.partner import Partner, encode
from tests.support.projects import install_apart
from tests.support.servers import ROOT, LiveSite

pytestmark = pytest.mark.slow

FAILING_EXCHANGE = """
import io, json, sys

import django, sentry_sdk
from django.core.wsgi import get_wsgi_application


class Print(sentry_sdk.transport.Transport):
    def capture_event(self, event):
        print(json.dumps(event))

    def capture_envelope(self, envelope):
        print(envelope.serialize().decode())


sentry_sdk.init("https://key@sentry.invalid/1", transport=Print, send_default_pii=True, traces_sample_rate=1)
application = get_wsgi_application()
body = sys.stdin.buffer.read()
request = {
    "REQUEST_METHOD": "POST", "PATH_INFO": "/oauth2/token", "SERVER_NAME": "localhost", "SERVER_PORT": "443",
    "CONTENT_TYPE": "application/x-www-form-urlencoded", "CONTENT_LENGTH": str(len(body)),
    "wsgi.url_scheme": "https", "wsgi.input": io.BytesIO(body),
}
application(request, lambda *arguments: None).close()
sentry_sdk.flush()
"""


@pytest.mark.parametrize("release", ["1.45.1", "2.0.1"])
def test_a_failing_policy_sends_no_token(tmp_path, release):
    site = LiveSite(tmp_path, handoff={"POLICY": "operator.truediv"})
    partner = Partner("acme", site.url)
    site.register(partner.entry())
    form = partner.exchange_form()
    env = site.env | {"PYTHONPATH": os.pathsep.join([install_apart(f"sentry-sdk=={release}"), str(ROOT)])}
    done = subprocess.run(
        [sys.executable, "-c", FAILING_EXCHANGE], input=encode(form), env=env, capture_output=True, text=True
    )
    assert "the site's POLICY raised TypeError" in done.stdout, done.stderr
    assert f'"version": "{release}"' in done.stdout or f'"version":"{release}"' in done.stdout
    assert not any(form[name][-30:] in done.stdout for name in ("subject_token", "client_assertion"))
    assert "handoff_rp.request" not in done.stdout


LOG_FILTER_AS_AN_EXPERIMENT = """
import sentry_sdk, sentry_sdk.logger
from handoff_rp.internal.reporting import sentry
from handoff_rp.partner import HandoffClient


class Print(sentry_sdk.Transport):
    def capture_envelope(self, envelope):
        print(envelope.serialize().decode())


def own_filter(log, hint):
    return None if "noise" in log["body"] else log | {"body": log["body"] + " and the site's filter ran"}


experiments = {"enable_logs": True, "before_send_log": own_filter}
sentry_sdk.init("https://key@sentry.invalid/1", transport=Print, _experiments=experiments)
own_options = dict(sentry_sdk.get_client().options)
for _ in range(2):
    HandoffClient("https://rp.example", "us", client_secret="a long secret")
sentry_sdk.logger.info("noise")
sentry_sdk.logger.info("we have a long secret")
sentry_sdk.flush()
sentry.unprotect()
assert sentry_sdk.get_client().options == own_options and experiments["before_send_log"] is own_filter
"""


@pytest.mark.parametrize("release", ["2.30.0", "2.78.0"])
def test_a_log_filter_under_experiments_still_runs_and_the_log_is_redacted(release):
    """2.30 looks for the filter only there, and 2.78 looks there if the ordinary option is unset."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join([install_apart(f"sentry-sdk=={release}"), str(ROOT)])}
    done = subprocess.run([sys.executable, "-c", LOG_FILTER_AS_AN_EXPERIMENT], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "we have [Filtered] and the site's filter ran\"" in done.stdout
    assert "noise" not in done.stdout
