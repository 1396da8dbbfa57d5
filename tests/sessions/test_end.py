"""``session/end``."""

import pytest

from handoff_rp.models import AuditEvent, HandoffSession
from tests.support.access_tokens import acting
from tests.support.answers import bad_code
from tests.support.apps import App, local_browser
from tests.support.clients import Backend, Browser, import_file
from tests.support.frames import PORTAL, ask, embed, run_out
from tests.support.partner import JWT_TYPE


def end(backend, token):
    response = backend.bearer("/session/end", token)
    assert response.status_code == 200, response.content
    return response.json()["ended"]


def works(backend, token):
    return backend.bearer("/session/code", token).status_code == 200


def test_it_ends_the_persons_sessions_in_that_tenant_from_any_client(each_store, acme, globex):
    second = Backend()
    second.client_id = "acme-second"
    import_file({"providers": [second.entry()]})
    theirs = [acme.sign_in(), second.sign_in()]
    others = [acme.sign_in({"tenant_id": "t-2"}), acme.sign_in({"sub": "bob"}), globex.sign_in()]
    assert end(acme, acme.token()) == 2
    assert [each.info() for each in theirs] == [None, None]
    assert all(each.info() for each in others)
    assert [row.reason for row in AuditEvent.objects.filter(event="session_ended")] == ["signed out by the client"] * 2


def test_it_revokes_their_tokens_and_codes_and_the_callers_own(acme, browser):
    earlier, code, own, elsewhere = acme.token(), acme.code(), acme.token(), acme.token({"tenant_id": "t-2"})
    assert end(acme, own) == 0
    assert [works(acme, token) for token in (earlier, own, elsewhere)] == [False, False, True]
    bad_code(browser.redeem(code))
    assert acme.bearer("/session/end", own).status_code == 401


def test_the_person_can_come_back_at_once_and_be_signed_out_again(acme):
    for _ in range(2):
        browser = acme.sign_in()
        assert (end(acme, acme.token()), browser.info()) == (1, None)


def test_the_callers_token_is_revoked_though_its_workers_clock_was_ahead(acme, clock):
    acme.token()
    clock.shift(5)
    token = acme.token()
    clock.shift(-5)
    end(acme, token)
    assert not works(acme, token)


def test_it_ends_those_in_which_they_act_or_are_acted_for(acme):
    acme.register(allow_delegation=True)
    alice_acts = {"actor_token": acme.subject_token(), "actor_token_type": JWT_TYPE}
    theirs = [acme.sign_in(**acting(acme)), acme.sign_in({"sub": "bob"}, **alice_acts)]
    others = [acme.sign_in({"sub": "bob"}), acme.sign_in({"sub": "bob"}, **acting(acme))]
    assert end(acme, acme.token()) == 2
    assert [each.info() for each in theirs] == [None, None]
    assert all(each.info() for each in others)


def test_an_actors_token_ends_only_its_own_sessions(acme):
    acme.register(allow_delegation=True)
    other_actor = {"actor_token": acme.subject_token(sub="other"), "actor_token_type": JWT_TYPE}
    own, persons_token = acme.sign_in(**acting(acme)), acme.token()
    others = [acme.sign_in(), acme.sign_in(**other_actor), acme.sign_in({"sub": "agent"})]
    assert (end(acme, acme.token(**acting(acme))), own.info()) == (1, None)
    assert all(each.info() for each in others)
    assert works(acme, persons_token)


def test_an_apps_token_ends_only_its_own_sessions_and_keeps_its_grant(site):
    app, user = App().register(first_party=True, scope="handoff"), local_browser()
    phone, tablet = app.tokens(user), app.tokens(user)
    own, other = (app.sign_in(token=tokens["access_token"]) for tokens in (phone, tablet))
    code = app.bearer("/session/code", phone["access_token"]).json()["handoff_code"]
    later = app.refresh(phone).json()
    assert (end(app, later["access_token"]), own.info()) == (1, None)
    bad_code(Browser().redeem(code))
    assert not works(app, phone["access_token"])
    assert other.info()
    assert user.get("/whoami/").json()["user"]
    assert app.sign_in(token=app.refresh(later).json()["access_token"]).info()


def test_a_frame_whose_session_has_run_out_is_not_resumed(acme, browser):
    embed(acme.register(frame_ancestors=[PORTAL]), browser)
    run_out(browser)
    end(acme, acme.token())
    assert ask(browser).json() == {"ended": True}
    bad_code(embed(acme, browser, "renew"))


@pytest.mark.parametrize(("token", "status"), [("", 401), ("not.a.token", 401), ("without the scope", 403)])
def test_it_needs_a_token_with_the_scope_handoff(acme, token, status):
    acme.sign_in()
    if status == 403:
        token = acme.token(scope="reports:read")
    assert acme.bearer("/session/end", token).status_code == status
    assert HandoffSession.objects.live().count() == 1
