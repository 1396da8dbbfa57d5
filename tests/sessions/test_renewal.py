import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from handoff_rp.internal.sessions import renewal
from handoff_rp.models import HandoffSession
from tests.support.clients import Backend, command, import_file
from tests.support.partner import JWT_TYPE, claims_of


def renew(backend, token):
    return backend.bearer("/session/renew", token).json()["renewed"]


def test_a_renewal_gives_permissions_and_expiry_and_nothing_else(acme, clock):
    browsers = [acme.sign_in({"name": "Before", "sid": "1"}) for _ in "12"]
    before = HandoffSession.objects.first()
    clock.shift(1700)
    token = acme.token({"perms": ["records:write"], "name": "After", "sid": "2", "auth_time": 5})
    assert [renew(acme, token) for _ in "12"] == [2, 2]
    changed = {"perms": ["records:write"], "exp": claims_of(token)["exp"]}
    assert HandoffSession.objects.get(pk=before.pk).claims == before.claims | changed
    clock.shift(1000)
    page = browsers[0].get("/any/")
    assert page.json()["perms"] == ["records:write"]
    assert 790 < page.cookies["sessionid"]["max-age"] <= 800
    assert "sessionid" not in browsers[0].get("/any/").cookies
    clock.shift(801)
    assert browsers[1].info() is None


def test_no_session_lasts_over_twelve_hours(acme, clock, configure):
    configure(TOKEN_TTL=5 * 3600)
    browser = acme.sign_in()
    for _ in range(2):
        clock.shift(4 * 3600)
        assert renew(acme, acme.token()) == 1
    assert browser.info()["exp"] == int(HandoffSession.objects.get().started_at) + 12 * 3600
    clock.shift(4 * 3600)
    assert (renew(acme, acme.token()), browser.info()) == (0, None)


def test_an_ended_or_expired_session_stays_so(acme, clock):
    expired = acme.sign_in()
    clock.shift(1801)
    assert renew(acme, acme.token()) == 0
    ended = acme.sign_in()
    command("handoff_sessions", "end", "--provider", "acme")
    assert (renew(acme, acme.token()), expired.info(), ended.info()) == (0, None, None)


def test_only_the_same_person_tenant_client_and_actor_renew(acme):
    second = Backend()
    second.client_id = "acme-second"
    import_file({"providers": [second.entry(allow_delegation=True)]})

    def actor(sub):
        return {"actor_token": acme.subject_token(sub=sub), "actor_token_type": JWT_TYPE}

    acme.sign_in(**actor("admin"))
    others = [acme.token({"sub": "bob"}, **actor("admin")), acme.token({"tenant_id": "t-2"}, **actor("admin"))]
    others += [second.token(**actor("admin")), acme.token(), acme.token(**actor("other"))]
    assert [renew(acme, token) for token in others] == [0] * 5
    assert renew(acme, acme.token(**actor("admin"))) == 1


def test_an_older_token_cannot_bring_back_a_permission(acme):
    browser, generous, sparing = acme.sign_in(), acme.token({"perms": ["records:write"]}), acme.token({"perms": []})
    assert [renew(acme, token) for token in (sparing, generous)] == [1, 0]
    assert browser.info()["perms"] == []


@pytest.mark.parametrize("which", [0, 1, 2])
def test_revoking_any_token_of_a_session_ends_it(acme, clock, which):
    tokens = [acme.token()]
    browser = acme.sign_in(token=tokens[0])
    command("handoff_keys", "rotate", "--now")
    for _ in "12":
        clock.shift(1000)
        tokens.append(acme.token())
        renew(acme, tokens[-1])
    assert acme.http.form("/oauth2/revoke", acme.credentials() | {"token": tokens[which]}).status_code == 200
    assert browser.info() is None


def test_a_withdrawn_permission_comes_back_neither_by_a_cached_token_nor_as_a_scope(acme, clock):
    cached = acme.subject_token(perms=["records:write"])
    browser = acme.sign_in(subject_token=cached, scope="handoff records:write")
    clock.shift(2)
    assert [renew(acme, token) for token in (acme.token({"perms": []}), acme.token(subject_token=cached))] == [1, 0]
    assert (browser.info()["perms"], HandoffSession.objects.get().claims["scope"]) == ([], "handoff")


@pytest.mark.parametrize("rival", ["newer", "older", "ending"])
def test_of_two_renewals_at_once_the_newer_token_holds(acme, monkeypatch, rival):
    browser, extend = acme.sign_in(), renewal._renew_all
    older, newer = acme.token({"perms": ["records:write"]}), acme.token({"perms": []})

    def overtaken(*arguments):
        monkeypatch.setattr(renewal, "_renew_all", extend)
        if rival == "ending":
            HandoffSession.objects.update(ended_at=0)
        else:
            acme.bearer("/session/renew", newer if rival == "newer" else older)
        return extend(*arguments)

    monkeypatch.setattr(renewal, "_renew_all", overtaken)
    renewed = acme.bearer("/session/renew", older if rival == "newer" else newer).json()["renewed"]
    assert (renewed, (browser.info() or {"perms": []})["perms"]) == (int(rival == "older"), [])


def test_a_renewal_keeps_the_scopes_of_permissions_that_remain(acme):
    both = {"perms": ["reports:read", "records:write"]}
    acme.sign_in(both, scope="handoff reports:read records:write")
    acme.bearer("/session/renew", acme.token())
    assert HandoffSession.objects.get().claims["scope"] == "handoff reports:read"


def test_a_handoff_session_outlasts_the_sites_own_cookie_age(acme, settings, clock):
    settings.SESSION_COOKIE_AGE = 60
    browser = acme.sign_in()
    clock.shift(1000)
    assert browser.info()


def test_without_sync_user_a_renewal_reads_no_identity(acme):
    acme.sign_in()
    token = acme.token()
    with CaptureQueriesContext(connection) as queries:
        assert renew(acme, token) == 1
    assert [query for query in queries if "handoff_rp_identity" in query["sql"]] == []
