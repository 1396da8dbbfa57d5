import re
from functools import partial

import pytest
from django.contrib.auth import get_user_model
from django.core import serializers
from django.core.exceptions import PermissionDenied

from handoff_rp.contrib.authorize.internal import grant_types
from handoff_rp.contrib.authorize.models import Grant
from handoff_rp.models import AuditEvent, Client
from tests.support.answers import refused
from tests.support.apps import App, local_browser
from tests.support.clients import command
from tests.support.database import race
from tests.support.partner import RP, claims_of
from tests.support.senders import Dpop, s256

User = get_user_model()
API = "https://api.example/"


def works(app, tokens):
    """{True} or {False} if the access token and the refresh token agree."""
    return {app.call(tokens).status_code == 200, app.refresh(tokens).status_code == 200}


@pytest.mark.spec("igov", "3.3/pairwise")
def test_a_third_party_gets_a_pairwise_sub_and_the_site_its_user(app, user):
    other = App("other").register()
    tokens = [app.tokens(user), app.tokens(user), other.tokens(user), app.tokens(local_browser("second"))]
    subs = [claims_of(each["access_token"])["sub"] for each in tokens]
    assert (subs[0], len(set(subs))) == (subs[1], 3)
    assert re.fullmatch(r"pairwise:[0-9a-f]{32}", subs[0])
    assert app.call(tokens[0]).json()["user"] == User.objects.get(username="local").pk
    assert claims_of(tokens[0]["access_token"]).items() >= {"tenant_id": "local", "perms": []}.items()


@pytest.mark.spec("rfc9700", "4.5/code-injection", "2.1.1/pkce", "4.8/pkce-downgrade")
@pytest.mark.spec("igov", "3.1.8/pkce", "3.2/response")
def test_a_code_needs_its_client_verifier_and_redirect_uri_and_a_failure_does_not_spend_it(app, user, clock):
    code, other = app.consent(user), App("other").register()
    refused(other.redeem(code, code_verifier=app.verifier), "invalid_grant", "another client")
    for verifier in (None, other.verifier, s256(app.verifier), "é" * 43):
        refused(app.redeem(code, code_verifier=verifier), "invalid_grant", "code_verifier")
    for uri in (None, "https://app.example/other"):
        refused(app.redeem(code, redirect_uri=uri), "invalid_grant", "redirect_uri")
    refused(app.redeem("unknown"), "invalid_grant")
    assert app.redeem(code).status_code == 200
    app.verifier = "too-short"
    refused(app.redeem(app.consent(user)), "invalid_grant", "code_verifier")
    late = other.consent(user)
    clock.shift(61)
    refused(other.redeem(late), "invalid_grant")


@pytest.mark.spec("rfc9700", "4.2/referer", "4.3/history")
def test_a_code_used_twice_revokes_what_it_gave(app, user):
    code, unrelated = app.consent(user), app.tokens(user)
    tokens = app.redeem(code).json()
    refused(app.redeem(code, code_verifier="x" * 43), "invalid_grant")
    assert app.call(tokens).status_code == 200
    refused(app.redeem(code), "invalid_grant")
    assert (works(app, tokens), works(app, unrelated)) == ({False}, {True})


@pytest.mark.spec("rfc9700", "2.2.2/refresh", "4.14/refresh-replay", "4.9/leak-at-resource")
@pytest.mark.parametrize("public", [False, True])
def test_a_refresh_token_rotates_and_its_reuse_ends_the_family(user, public):
    app = App(public=public).register()
    first = app.tokens(user)
    refused(App("other", public).register().refresh(first), "invalid_grant")
    second = app.refresh(first).json()
    third = app.refresh(second).json()
    stored = serializers.serialize("json", Grant.objects.all())
    assert not any(part in stored for part in third["refresh_token"].split("."))
    assert app.call(third).status_code == 200
    refused(app.refresh(first), "invalid_grant", "used before")
    assert works(app, third) == {False}


def test_of_concurrent_uses_one_wins(app, user):
    tokens, code = app.tokens(user), app.consent(user)
    for use in (lambda: app.refresh(tokens), lambda: app.redeem(code)):
        statuses = sorted(response.status_code for response in race(use))
        assert statuses == [200] + [400] * 7


@pytest.mark.spec("rfc9449", "5")
def test_a_public_clients_refresh_token_is_bound_to_its_key(app, user):
    native, dpop = App("native", public=True).register(), Dpop()
    tokens = native.tokens(user, dpop.headers())
    for headers in (None, Dpop("thief").headers()):
        refused(native.refresh(tokens, headers=headers), "invalid_grant", "another key")
    assert native.refresh(tokens, headers=dpop.headers()).status_code == 200
    assert app.refresh(app.tokens(user, dpop.headers()), headers=Dpop("new").headers()).status_code == 200


@pytest.mark.spec("rfc9700", "4.14/refresh-replay")
def test_a_refresh_may_narrow_and_never_widen_and_a_grant_expires(app, user, configure, clock):
    configure(AUDIENCES=[RP + "/", API, "third"])
    tokens = app.tokens(user, scope="api reports:read", resource=[RP + "/", API])
    refused(app.refresh(tokens, scope="records:write"), "invalid_scope")
    refused(app.refresh(tokens, resource="third"), "invalid_target")
    tokens = app.refresh(tokens, scope="api", resource=API).json()
    assert (tokens["scope"], claims_of(tokens["access_token"])["aud"]) == ("api", API)
    app.register(scope="reports:read")
    clock.shift(30 * 86400 - 100)
    tokens = app.refresh(tokens).json()
    assert (tokens["scope"], tokens["expires_in"] <= 100) == ("reports:read", True)
    clock.shift(100)
    refused(app.refresh(tokens), "invalid_grant")
    clock.shift(8 * 86400)
    assert "grants: 1 removed" in command("handoff_cleanup")


def test_a_scope_with_a_max_age_drops_out_of_refreshes(app, user, configure, clock):
    configure(SCOPES={"records:write": {"max_age": 900}})
    tokens = app.tokens(user)
    clock.shift(901)
    refused(app.refresh(tokens), "invalid_scope", "new sign-in")
    assert app.refresh(tokens, scope="api").status_code == 200


def test_a_grant_from_a_handoff_keeps_its_tenant_and_holds_only_granted_permissions(app, acme):
    session = acme.sign_in({"tenant_id": "t-2", "perms": ["reports:read", "reports:export"], "email": "a@acme.example"})
    assert "Until this sign-in ends" in session.get(app.url()).text
    tokens = app.tokens(session)
    claims = claims_of(tokens["access_token"])
    assert (claims["tenant_id"], claims["perms"]) == ("acme-labs", ["reports:read"])
    assert "alice" not in str(claims)
    assert ("email" in claims, app.call(tokens, "/api/perms").status_code) == (False, 200)
    assert app.bearer("/session/code", tokens["access_token"]).status_code == 403
    acme.bearer("/session/renew", acme.token({"tenant_id": "t-2", "perms": ["records:write"]}))
    assert app.call(tokens, "/api/perms").status_code == 403
    assert claims_of(app.refresh(tokens).json()["access_token"])["perms"] == []


@pytest.mark.parametrize("ending", ["logout", "provider", "expiry"])
def test_a_grant_ends_with_its_handoff_session(app, acme, clock, ending):
    session = acme.sign_in()
    clock.shift(1790)
    tokens, code = app.tokens(session), app.consent(session)
    assert tokens["expires_in"] <= 10
    {"logout": lambda: session.get("/sign-out/"), "provider": lambda: acme.register(enabled=False)}.get(
        ending, lambda: clock.shift(11)
    )()
    assert works(app, tokens) == {False}
    refused(app.redeem(code), "invalid_grant")


RIGHTS = {}


def rights(user):
    if RIGHTS["now"] is None:
        raise PermissionDenied
    return RIGHTS["now"]


def test_local_grant_gives_the_tenant_and_is_asked_at_each_use(app, user, configure):
    configure(LOCAL_GRANT=f"{__name__}.rights")
    RIGHTS["now"] = ("hq", {"reports:read", "admin:all"})
    tokens = app.tokens(user)
    assert claims_of(tokens["access_token"]).items() >= {"tenant_id": "hq", "perms": ["reports:read"]}.items()
    for RIGHTS["now"], status in ((("hq", []), 403), (("other", ["reports:read"]), 401), (None, 401), ("junk", 503)):
        assert app.call(tokens, "/api/perms").status_code == status


def change_password():
    user = User.objects.get(username="local")
    user.set_password("new")
    user.save()


@pytest.mark.spec("igov", "3.1.7/revocation")
@pytest.mark.parametrize(
    "ending",
    [
        lambda app, tokens: app.post("/oauth2/revoke", token=tokens["refresh_token"]),
        lambda app, tokens: app.register(enabled=False).register(),
        lambda app, tokens: (Client.objects.filter(client_id="app").delete(), app.register()),
        lambda app, tokens: User.objects.filter(username="local").update(is_active=False),
        lambda app, tokens: change_password(),
        lambda app, tokens: command(
            "handoff_sessions", "end", "--subject", f"local:{User.objects.get(username='local').pk}"
        ),
    ],
)
def test_each_way_that_a_local_grant_ends(app, user, ending):
    other = App("other").register()
    tokens, unrelated = app.tokens(user), other.tokens(local_browser("second"))
    refused(other.post("/oauth2/revoke", token=tokens["refresh_token"]), "unauthorized_client")
    assert app.call(tokens).status_code == 200
    ending(app, tokens)
    assert (works(app, tokens), works(other, unrelated)) == ({False}, {True})


def test_revoking_an_access_token_leaves_the_grant(app, user):
    tokens = app.tokens(user)
    app.post("/oauth2/revoke", token=tokens["access_token"])
    assert app.call(tokens).status_code == 401
    assert app.call(app.refresh(tokens).json()).status_code == 200


@pytest.mark.spec("igov", "3.1.7/grants-page")
def test_people_see_and_revoke_their_own_grants_only(app, user, acme, browser):
    app.register(client_name="<i>App</i>")
    tokens, stranger = app.tokens(user), local_browser("second")
    gid = Grant.objects.get().gid
    assert browser.get("/oauth2/grants").status_code == 302
    assert "&lt;i&gt;App" in user.get("/oauth2/grants").text
    assert "No application" in stranger.get("/oauth2/grants").text
    stranger.submit("/oauth2/grants", revoke=gid)
    assert (user.form("/oauth2/grants", {"revoke": gid}).status_code, app.call(tokens).status_code) == (403, 200)
    user.submit("/oauth2/grants", revoke=gid)
    assert (works(app, tokens), "No application" in user.get("/oauth2/grants").text) == ({False}, True)
    app.tokens(acme.sign_in())
    assert [
        "App" in acme.sign_in({"tenant_id": each}).get("/oauth2/grants").text.partition("</h1>")[2]
        for each in ("t-1", "t-2")
    ] == [True, False]


def test_an_operator_revokes_a_grant_and_can_delete_its_user(app, user):
    tokens, operator = app.tokens(user), local_browser("root", is_staff=True, is_superuser=True)
    url = "/admin/handoff_authorize/grant/"
    assert "pairwise:" in operator.get(url + "?q=app").text
    operator.submit(url, action="end", _selected_action=Grant.objects.get().gid)
    assert works(app, tokens) == {False}
    operator.submit(f"/admin/auth/user/{User.objects.get(username='local').pk}/delete/", post="yes")
    assert not Grant.objects.exists()


@pytest.mark.spec("rfc9700", "4.15/impersonation", "2.4/no-password")
def test_client_credentials_speak_for_the_client_alone(app, user):
    machine = App("1").register(grant_types=["client_credentials"], redirect_uris=None)
    tokens = machine.post("/oauth2/token", grant_type="client_credentials", scope="api").json()
    assert machine.call(tokens, "/api/scopes").json() == {"user": None, "sub": "client:1"}
    assert ("refresh_token" in tokens, machine.call(tokens, "/api/perms").status_code) == (False, 403)
    refused(app.post("/oauth2/token", grant_type="client_credentials"), "unauthorized_client")
    refused(app.post("/oauth2/token", grant_type="password", username="local", password="pw"), "unsupported_grant_type")
    Client.objects.update(self_registered=True)
    refused(machine.post("/oauth2/token", grant_type="client_credentials"), "unauthorized_client")


def test_strangers_cannot_use_up_a_public_clients_rate(site):
    native = App(public=True).register(rate="1/d")
    form = {"client_id": "app", "grant_type": "refresh_token", "refresh_token": "x"}
    peers = ["192.0.2.1", "192.0.2.1", "192.0.2.2"]
    assert [native.http.form("/oauth2/token", form, REMOTE_ADDR=peer).status_code for peer in peers] == [400, 429, 400]


@pytest.mark.spec("rfc9700", "4.14.2/integrity")
@pytest.mark.spec("igov", "3.3/jti")
def test_parts_of_two_refresh_tokens_make_no_third(app, user):
    first, second = app.tokens(user), app.tokens(user)
    family, rotating = first["refresh_token"].partition(".")[0], second["refresh_token"].partition(".")[2]
    for forged in (f"{family[::-1]}.{rotating}", f"{family}.{rotating}"):
        refused(app.refresh({"refresh_token": forged}), "invalid_grant")
    random_parts = {claims_of(each["access_token"])["jti"][24:] for each in (first, second)}
    assert [len(bytes.fromhex(each)) for each in random_parts] == [16, 16]


def test_a_grant_that_is_gone_or_void_is_neither_honoured_nor_listed(app, user):
    tokens = app.tokens(user)
    app.register(enabled=False).register()
    assert "No application" in user.get("/oauth2/grants").text
    tokens = app.tokens(user)
    Grant.objects.all().delete()
    assert app.call(tokens).status_code == 401


def test_rows_written_around_the_validation_give_no_more(user):
    """A site's own code can save a client that the provider file would refuse."""
    native = App(public=True).register()
    Client.objects.update(grant_types=["client_credentials", "urn:ietf:params:oauth:grant-type:token-exchange"])
    refused(native.post("/oauth2/token", grant_type="client_credentials"), "unauthorized_client")
    refused(native.exchange(), "unauthorized_client")


@pytest.mark.parametrize("rival", ["refresh", "revocation"])
def test_a_refresh_that_is_overtaken_gives_nothing(app, user, monkeypatch, rival):
    tokens = app.tokens(user)

    def overtake(grant, request):
        monkeypatch.setattr(grant_types, "installed_hooks", list)
        app.refresh(tokens) if rival == "refresh" else app.post("/oauth2/revoke", token=tokens["refresh_token"])
        return {}

    hooks = grant_types.GrantHooks(before_refresh=lambda grant, request, scopes: None, after_issue=overtake)
    monkeypatch.setattr(grant_types, "installed_hooks", lambda: [hooks])
    refused(app.refresh(tokens), "invalid_grant")


def test_a_refresh_keeps_to_the_audiences_that_were_granted_and_that_remain(app, user, configure):
    configure(AUDIENCES=[RP + "/", API])
    assert claims_of(app.refresh(app.tokens(user, resource=API)).json()["access_token"])["aud"] == API
    tokens = app.refresh(app.tokens(user, resource=[API, RP + "/"]), audience=API).json()
    assert claims_of(tokens["access_token"])["aud"] == API
    configure(AUDIENCES=[RP + "/"])
    refused(app.refresh(tokens), "invalid_target")


def test_a_grant_from_a_staff_users_handoff_works_where_the_provider_allows_staff(app, acme):
    acme.register(allow_staff=True).sign_in()
    User.objects.update(is_staff=True)
    assert works(app, app.tokens(acme.sign_in())) == {True}


GIVEN = []


def listed_rights(user):
    if not GIVEN:
        raise PermissionDenied
    return GIVEN[0]


@pytest.mark.parametrize("rights", [None, "ab", ("hq", "reports:read"), ("", []), (7, []), ("hq", None), ("hq", [], 1)])
def test_a_local_grant_of_the_wrong_shape_admits_nobody(app, user, configure, rights):
    configure(LOCAL_GRANT=f"{__name__}.listed_rights")
    GIVEN[:] = [("hq", [])]
    tokens = app.tokens(user)
    GIVEN[:] = [rights]
    assert (app.call(tokens).status_code, user.get(app.url()).status_code) == (503, 503)
    GIVEN.clear()
    refused(app.refresh(tokens), "invalid_grant", "LOCAL_GRANT")


def test_cleanup_leaves_a_live_grant_and_keeps_an_expired_one_for_a_week(app, user, clock):
    tokens = app.tokens(user)
    clock.shift(29 * 86400)
    command("handoff_cleanup")
    assert app.refresh(tokens).status_code == 200
    for days, left in ((7, 1), (2, 0)):
        clock.shift(days * 86400)
        command("handoff_cleanup")
        assert Grant.objects.count() == left


def test_the_trail_names_the_real_person_behind_a_grant_once_for_each_event(app, acme):
    tokens = app.tokens(acme.sign_in())
    for _ in "12":
        app.post("/oauth2/revoke", token=tokens["refresh_token"])
    events = (
        AuditEvent.objects.filter(event__startswith="grant").order_by("pk").values_list("event", "provider", "subject")
    )
    assert list(events) == [("grant_given", "acme", "alice"), ("grant_ended", "acme", "alice")]


@pytest.mark.parametrize("secret", ["code", "refresh token"])
def test_a_replay_is_called_one_whatever_else_is_wrong_with_it(app, user, secret):
    code = app.consent(user)
    tokens = app.redeem(code).json()
    assert app.refresh(tokens).status_code == 200
    replay = partial(app.redeem, code) if secret == "code" else partial(app.refresh, tokens)
    refused(replay(scope="never:granted"), "invalid_grant", "used before")


@pytest.mark.parametrize("secret", ["code", "refresh token"])
def test_a_use_that_another_overtakes_is_refused_and_revokes_what_the_other_got(app, user, monkeypatch, secret):
    use = partial(app.redeem, app.consent(user)) if secret == "code" else partial(app.refresh, app.tokens(user))
    spend = grant_types._spend
    won = {}

    def overtaken(*arguments, **options):
        monkeypatch.setattr(grant_types, "_spend", spend)
        won.update(use().json())
        return spend(*arguments, **options)

    monkeypatch.setattr(grant_types, "_spend", overtaken)
    refused(use(), "invalid_grant", "used before")
    assert works(app, won) == {False}
