"""What one request with no credential costs at each route: ``pytest bench/strangers.py -s`` prints the table.

Each request is as large or as hard to refuse as we know how to make it. It runs in this process, on the database
store, from a new address each time, so that no limit cuts it short.
"""

import base64
import itertools
import json
import secrets
import statistics
import time

from django.apps import apps
from django.contrib.auth import get_user_model
from django.db import connection
from django.test.utils import CaptureQueriesContext

from handoff_rp.contrib.firstparty import views
from tests.support.apps import CALLBACK, App
from tests.support.clients import Browser, Https
from tests.support.fixtures import _fresh_worker, acme, configure, site  # noqa: F401
from tests.support.native import Native
from tests.support.partner import ASSERTION_TYPE, key
from tests.support.senders import Dpop

ROUNDS = 7
_addresses = (f"198.51.{number // 250}.{number % 250}" for number in itertools.count())


def _b64(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def _forged(alg, size, **claims):
    """Close to the limit of 64 KB, with no key id, and a signature that has to be checked."""
    padding = {f"c{number}": [number] for number in range(2500)}
    header = {"alg": alg, "typ": claims.pop("typ", "JWT")}
    parts = (json.dumps(header).encode(), json.dumps(claims | padding).encode(), b"\1" + secrets.token_bytes(size - 1))
    return ".".join(map(_b64, parts))


def _costly_keys(count):
    modulus = (2**8191 + 1 + 2 * number for number in range(count))
    return {"keys": [{"kty": "RSA", "n": _b64(n.to_bytes(1024, "big")), "e": _b64(b"\xff" * 4)} for n in modulus]}


def _stored():
    ours = (model for model in apps.get_models() if model._meta.app_label.startswith(("handoff", "sessions")))
    rows = [row for model in ours for row in model._default_manager.values_list()]
    return len(rows), sum(len(str(value)) for row in rows for value in row)


def _requests(partner):
    def get(path):
        return lambda: Browser().get(path, REMOTE_ADDR=next(_addresses))

    def post(path, form, headers=lambda: None):
        return lambda: Https().form(
            path, form() if callable(form) else form, REMOTE_ADDR=next(_addresses), headers=headers()
        )

    def send(path, body, kind="application/json"):
        return lambda: Browser().post(path, body, kind, REMOTE_ADDR=next(_addresses), HTTP_ORIGIN=partner.rp)

    app, dpop = Native().allow("password", "passkey"), Dpop(alg="ES512")
    registration = {"redirect_uris": [f"{CALLBACK}/{n}/{'x' * 1900}" for n in range(20)], "jwks": _costly_keys(100)}
    registrant = send("/oauth2/register", registration)().json()["client_id"]
    assertion = {"client_assertion_type": ASSERTION_TYPE, "client_assertion": _forged("RS256", 1024, iss=registrant)}
    large = app.parameters(state="\U0001f600" * 2000, acr_values=" ".join(["1fa", *["a" * 500] * 19]))
    ours = {"Authorization": "Bearer " + _forged("ES256", 64, typ="at+jwt", iss=partner.rp)}
    theirs = _forged("RS256", 256, iss=partner.issuer)
    refresh = {"client_id": app.client_id, "grant_type": "refresh_token", "refresh_token": "x"}
    return {
        "keys and metadata": get("/oauth2/jwks"),
        "handoff page": get("/session/handoff?provider=acme"),
        "start": get("/session/start?provider=acme&next=/" + "x" * 1990),
        "redeem": send("/session/redeem", {"code": "x" * 43, "more": [[]] * 1900}),
        "forged access token": post("/session/code", {}, lambda: ours),
        "forged assertion": post("/oauth2/token", assertion),
        "public client with DPoP": post("/oauth2/token", refresh, dpop.headers),
        "forged logout": post("/providers/acme/logout", {"logout_token": theirs}),
        "authorize": get(App("native").url(state="x" * 2000)),
        "par": post("/oauth2/par", large),
        "register": send("/oauth2/register", registration),
        "challenge": post("/oauth2/challenge", lambda: large | {"username": secrets.token_hex(8), "password": "x"}),
    }


def test_print_the_costs(acme, configure, monkeypatch):  # noqa: F811
    monkeypatch.setattr(views, "_LEAST_TIME", 0)
    configure(REGISTRATION="open", CACHE=None)
    get_user_model().objects.create_user("member")
    acme.register(launch_url="https://portal.acme.example/", jwks={"keys": [key("acme-idp", "RS256").jwk()]}).token()
    print("\n| request | status | CPU | queries | rows | bytes |\n| --- | --- | --- | --- | --- | --- |")
    for name, request in _requests(acme).items():
        request()
        times, (rows, size) = [], _stored()
        for _ in range(ROUNDS):
            with CaptureQueriesContext(connection) as queries:
                began = time.process_time()
                status = request().status_code
                times.append(time.process_time() - began)
            assert status not in (429, 500, 503)
        more_rows, more_size = (each / ROUNDS for each in (_stored()[0] - rows, _stored()[1] - size))
        cpu = f"{statistics.median(times) * 1000:.0f} ms"
        print(f"| {name} | {status} | {cpu} | {len(queries)} | {more_rows:.1f} | {more_size:.0f} |")
