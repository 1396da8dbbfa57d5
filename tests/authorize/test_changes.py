"""A client, a user or a setting changes under a live grant."""

import pytest
from django.contrib.auth import get_user_model

from handoff_rp.internal import extensions
from tests.support.apps import CALLBACK, App, local_browser, returned
from tests.support.partner import claims_of
from tests.support.senders import Dpop


def rights(user):
    return "hq", ["reports:read", "records:write"]


def test_a_grant_from_a_handoff_stops_when_its_user_becomes_staff(acme):
    app, browser = App().register(), acme.sign_in()
    tokens, exchanged = app.tokens(browser), {"access_token": acme.token()}
    get_user_model().objects.update(is_staff=True, is_superuser=True)
    assert (browser.info(), app.call(exchanged).status_code) == (None, 401)
    assert (app.call(tokens).status_code, app.refresh(tokens).status_code) == (401, 400)


def test_making_a_client_first_party_does_not_widen_what_a_user_allowed(site, configure):
    configure(LOCAL_GRANT=f"{__name__}.rights")
    app = App().register()
    tokens = app.tokens(local_browser(), scope="reports:read")
    answer = app.register(first_party=True).refresh(tokens)
    assert claims_of(answer.json()["access_token"])["perms"] == ["reports:read"]


def test_under_igov_a_grant_from_before_lasts_a_day(site, configure, clock):
    app = App().register()
    tokens = app.tokens(local_browser())
    configure(PROFILE="igov")
    clock.shift(2 * 86400)
    assert app.refresh(tokens, headers=Dpop().headers()).status_code == 400


def test_a_refresh_token_stays_protected_when_its_client_becomes_public(site):
    tokens = App().register().tokens(local_browser(), headers=Dpop().headers())
    assert App(public=True).register().refresh(tokens).status_code == 400


def test_enabling_a_provider_again_brings_back_no_grant_of_its_client(acme):
    app, members = App("acme"), {"redirect_uris": [CALLBACK], "scope": "api"}
    app.client_id = acme.client_id
    acme.register(client=members)
    tokens = app.tokens(local_browser())
    acme.register(client=members, enabled=False)
    assert app.call(tokens).status_code == 401
    acme.register(client=members, enabled=True)
    assert (app.call(tokens).status_code, app.refresh(tokens).status_code) == (401, 400)


@pytest.mark.parametrize("change", [{"scope": "api records:write"}, {"grant_types": None}, {"first_party": True}])
def test_allow_gives_no_more_than_its_own_page_showed(user, change):
    narrow = {"scope": "api", "grant_types": ["authorization_code"]}
    app = App().register(**narrow)
    assert user.get(app.url()).status_code == 200
    assert user.get(app.register(**narrow | change).url(state="another tab")).status_code == 200
    assert user.submit(app.url(), decision="allow").status_code == 200
    assert "code" in returned(user.submit(app.url(), decision="allow"))


def test_under_igov_an_unbound_token_is_not_active(acme, configure):
    token = acme.token()
    server = App("server").register(resource_server=True, redirect_uris=None, scope=None)
    configure(PROFILE="igov")
    assert acme.bearer("/session/code", token).status_code == 401
    assert server.post("/oauth2/introspect", token=token).json() == {"active": False}


def test_a_grants_token_stops_when_the_app_that_gave_it_is_uninstalled(app, user, monkeypatch):
    tokens = app.tokens(user)
    monkeypatch.setattr(extensions, "installed", extensions.Extension)
    assert app.call(tokens).status_code == 401


def test_a_grant_to_a_providers_client_speaks_for_the_user_who_gave_it(acme, user):
    app = App("acme")
    app.client_id = acme.register(client={"redirect_uris": [CALLBACK], "scope": "api"}).client_id
    assert app.call(app.tokens(user)).json()["user"] == get_user_model().objects.get().pk
