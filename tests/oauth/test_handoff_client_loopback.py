"""The partner's client, against a site in development. No request leaves the process."""

import io
import json

import pytest
import requests

from handoff_rp.partner import HandoffClient


@pytest.mark.parametrize("issuer", ["http://localhost:8000", "http://127.0.0.1:8000", "http://[::1]:8000"])
def test_it_may_use_plain_http_to_a_loopback_host(monkeypatch, issuer):
    answers = {
        issuer + "/.well-known/oauth-authorization-server": {"issuer": issuer, "token_endpoint": issuer + "/token"},
        issuer + "/token": {"access_token": "issued", "expires_in": 60},
    }

    def send(session, request, **options):
        response = requests.Response()
        response.status_code, response.raw = 200, io.BytesIO(json.dumps(answers[request.url]).encode())
        return response

    monkeypatch.setattr(requests.Session, "send", send)
    assert HandoffClient(issuer, "acme-portal", client_secret="secret").exchange("a token").access_token == "issued"
