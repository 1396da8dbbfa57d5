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
