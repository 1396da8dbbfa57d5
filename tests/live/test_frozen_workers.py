"""A worker that stands still between requests, as on Lambda, and a key server that is far away."""

import json
import os
import signal
import time

import pytest

from tests.support.partner import Partner, key
from tests.support.servers import LiveSite, Stub, https

ROUND_TRIP = 0.3


@pytest.mark.slow
@pytest.mark.parametrize("frozen_for", [0.6, 3.2], ids=["briefly", "past the deadline"])
def test_it_follows_the_key_set(tmp_path, frozen_for):
    def publish(signer):
        body = json.dumps({"keys": [signer.jwk()]})

        def answer(handler):
            time.sleep(ROUND_TRIP)
            handler.answer(200, body, "application/json")

        keys.routes["/keys"] = answer

    def exchange_and_freeze(signer):
        partner.idp_key = signer
        form = partner.exchange_form()
        os.killpg(site.process.popen.pid, signal.SIGCONT)
        with https() as http:
            status = http.post(f"{site.url}/oauth2/token", form, timeout=30).status_code
        os.killpg(site.process.popen.pid, signal.SIGSTOP)
        time.sleep(frozen_for)
        return status

    site = LiveSite(tmp_path, settings={"ROOT_URLCONF": "tests.site.hasty_keys"})
    with Stub() as keys, site:
        keys.context.sni_callback = lambda *arguments: time.sleep(2 * ROUND_TRIP)  # TCP, and then TLS
        partner = Partner("acme", site.url)
        old, new = partner.idp_key, key("new")
        site.register(partner.entry(jwks=None, jwks_uri=f"{keys.url}/keys"))
        publish(old)
        assert exchange_and_freeze(old) == 200
        publish(new)
        time.sleep(max(0, 3.1 - frozen_for))  # until the keys are due for a refresh
        exchange_and_freeze(old)
        assert [exchange_and_freeze(signer) for signer in (old, new)] == [400, 200]
