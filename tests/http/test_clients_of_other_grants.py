"""How the routes for a partner's backend treat a client that exchanges no tokens."""

import pytest
from django.contrib.auth.models import User

from handoff_rp.contrib.firstparty import views
from tests.support.access_tokens import API, introspect, server
from tests.support.apps import App
from tests.support.native import Native
from tests.support.partner import EXCHANGE

pytestmark = pytest.mark.usefixtures("site")


def test_a_dry_run_says_that_the_client_may_not_exchange(acme):
    report = App().register().post("/oauth2/check", grant_type=EXCHANGE, subject_token=acme.subject_token()).json()
    [check] = report["checks"]
    assert not report["accepted"]
    assert check["detail"] == "unauthorized_client: this client is not registered for this grant_type"


def test_each_user_of_an_app_has_an_allowance_of_codes_of_their_own(monkeypatch):
    monkeypatch.setattr(views, "_LEAST_TIME", 0)
    app, tokens = Native().allow("password"), {}
    for name in ("ann", "bob"):
        User.objects.create_user(name, password="pw")
        tokens[name] = app.signed_in(username=name)["access_token"]
    app.allow("password", rate="1/1000d")
    assert [app.bearer("/session/code", tokens[name]).status_code for name in ("ann", "ann", "bob")] == [200, 429, 200]


def test_a_resource_server_whose_id_is_an_audience_introspects_that_audience_only(acme, configure):
    configure(AUDIENCES=["https://rp.example/", API])
    caller = server(API, True)
    assert [introspect(caller, token).json()["active"] for token in (acme.token(resource=API), acme.token())] == [
        True,
        False,
    ]
