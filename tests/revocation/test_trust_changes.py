"""Trust is taken away while tokens, codes and sessions are live."""

import threading
import time

import pytest
from django.contrib.auth import get_user_model
from django.db import connection, models, transaction

from handoff_rp.internal.claims import AccessToken, dated_jti
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import registry
from handoff_rp.models import Provider
from tests.support.access_tokens import acting, revoke
from tests.support.answers import bad_code
from tests.support.clients import Browser, command
from tests.support.idp_messages import logout, logout_token
from tests.support.partner import claims_of

WITHDRAWALS = {
    "provider disabled": {"enabled": False},
    "subject denied": {"denied_subjects": ["alice"]},
    "tenant denied": {"denied_tenants": ["acme"]},
    "ceiling lowered": {"allowed_perms": []},
}


def renew(backend, token):
    return backend.bearer("/session/renew", token).json()["renewed"]


def before_the_commit(stored, changed, action):
    """Run it as another worker would, which cannot see the open transaction."""
    if connection.vendor != "sqlite":
        thread = threading.Thread(target=lambda: (action(), connection.close()))
        thread.start()
        thread.join(20)
        return
    # SQLite has one writer at a time, so the old row is put back for a moment, with no signal.
    rows = models.QuerySet(Provider)
    rows.update(**{member: getattr(stored, member) for member in changed})
    registry.forget()
    action()
    rows.update(**changed)


@pytest.mark.parametrize("change", WITHDRAWALS)
def test_a_handoff_made_while_a_withdrawal_is_being_committed_ends_with_it(acme, browser, change):
    acme.sign_in()
    stored = Provider.objects.get()
    with transaction.atomic():
        acme.register(**WITHDRAWALS[change])
        before_the_commit(stored, WITHDRAWALS[change], lambda: acme.sign_in(browser=browser))
    assert "sessionid" in browser.cookies
    assert browser.info() is None


@pytest.mark.parametrize("change", ["provider disabled", "subject denied"])
def test_a_withdrawal_ends_a_session_from_a_worker_whose_clock_is_ahead(acme, clock, change):
    clock.shift(5)
    browser = acme.sign_in()
    clock.shift(-5)
    acme.register(**WITHDRAWALS[change])
    assert browser.info() is None


def test_revoking_a_key_ends_its_sessions_whatever_date_their_tokens_claim(acme):
    """Whoever holds a leaked key chooses the date in the jti."""
    tomorrow = time.time() + 24 * 3600
    token = access_tokens.sign(AccessToken.parse(claims_of(acme.token()) | {"jti": dated_jti(tomorrow, tomorrow)}))
    browser, code = acme.sign_in(token=token.text), acme.bearer("/session/code", token.text).json()["handoff_code"]
    command("handoff_keys", "revoke", token.kid)
    assert browser.info() is None
    bad_code(Browser().redeem(code))


def test_what_a_stale_worker_issues_for_a_denied_actor_admits_nobody(acme, browser):
    acme.register(allow_delegation=True).sign_in()
    stale = registry._worker_cache().snapshot
    acme.register(allow_delegation=True, denied_subjects=["agent"])
    registry._worker_cache().snapshot, stale.polled_at = stale, time.monotonic() + 60
    bad_code(browser.redeem(acme.code(**acting(acme))))


def test_a_late_logout_ends_what_the_actors_older_token_began(acme, clock):
    acme.register(allow_delegation=True)
    cached, late = acting(acme), logout_token(acme, sub="agent")
    clock.shift(100)
    own, delegated = acme.sign_in(subject_token=cached["actor_token"]), acme.sign_in(**cached)
    assert logout(acme, late).status_code == 200
    assert (own.info(), delegated.info()) == (None, None)


def test_a_logout_of_the_sid_in_an_act_claim_refuses_the_cached_token(acme):
    cached = acme.register(allow_delegation=True).subject_token(act={"sub": "agent", "sid": "agents"})
    browser = acme.sign_in(subject_token=cached)
    logout(acme, sid="agents")
    assert browser.info() is None
    assert acme.exchange(subject_token=cached).status_code == 400


def test_the_logout_of_the_actors_login_that_renewed_a_session_ends_it(acme):
    browser = acme.register(allow_delegation=True).sign_in(**acting(acme, sid="first"))
    assert renew(acme, acme.token(**acting(acme, sid="second"))) == 1
    logout(acme, sub="agent", sid="second")
    assert browser.info() is None


@pytest.mark.parametrize("tenants", [{"t-1": "acme"}, {"t-1": "acme", "t-2": "acme-labs"}], ids=["removed", "moved"])
def test_taking_a_partners_tenant_out_of_one_of_ours_ends_its_sessions_there(acme, tenants):
    browser = acme.register(tenants={"t-1": "acme", "t-2": "acme"}).sign_in({"tenant_id": "t-2"})
    acme.register(tenants=tenants)
    assert browser.info() is None


def test_a_slug_cannot_change_or_the_next_provider_of_that_name_would_inherit_its_people(acme):
    with pytest.raises(ValueError, match="slug cannot change"):
        Provider.objects.update(slug="acme-old")
    assert Provider.objects.get().slug == "acme"


def test_a_client_that_lost_the_scope_handoff_starts_no_session(acme):
    token = acme.token()
    acme.register(client={"scope": "api"})
    assert acme.bearer("/session/code", token).status_code == 401


def test_revoking_an_expired_token_ends_the_session_that_it_renewed(acme, clock):
    browser, tokens = acme.sign_in(), []
    for _ in "123":
        clock.shift(1000)
        tokens.append(acme.token())
        assert renew(acme, tokens[-1]) == 1
    assert revoke(acme, tokens[0]).status_code == 200
    assert browser.info() is None


@pytest.mark.parametrize("named", [{"sid": "second"}, {"sub": "other-name"}])
def test_the_logout_of_the_login_that_renewed_a_session_ends_it(acme, named):
    acme.register(claims={"subject": "oid"})
    browser, other = acme.sign_in({"oid": "o", "sid": "first"}), acme.sign_in({"oid": "p", "sub": "bob", "sid": "b"})
    assert renew(acme, acme.token({"oid": "o", "sid": "first"} | named)) == 1
    assert renew(acme, acme.token({"oid": "p", "sub": "bob", "sid": "c"})) == 1
    logout(acme, **named)
    assert (browser.info(), other.info()["sub"]) == (None, "acme:p")


@pytest.mark.parametrize(
    ("before", "after", "stays"),
    [
        ({"tenants": {"t-1": "acme"}}, {"tenants": {"t-1": "acme", "t-2": "acme"}}, True),
        ({"tenants": {"t-1": "acme"}}, {"fixed_tenant": "acme"}, True),
        ({"tenants": {"t-1": "acme"}}, {"fixed_tenant": "other"}, False),
        ({"tenants": {"t-1": "acme"}}, {"any_tenant": True}, False),
        ({"fixed_tenant": "acme"}, {"fixed_tenant": "acme", "name": "Acme"}, True),
        ({"fixed_tenant": "acme"}, {"tenants": {"t-2": "acme"}}, False),
    ],
)
def test_a_session_stays_only_if_everyone_in_its_tenant_may_still_enter_it(acme, before, after, stays):
    browser = acme.register(**{"tenants": None} | before).sign_in()
    acme.register(**{"tenants": None} | after)
    assert bool(browser.info()) == stays


def test_a_token_issued_while_a_withdrawal_was_being_committed_stays_void(acme):
    acme.token()
    stored, tokens = Provider.objects.get(), []
    with transaction.atomic():
        acme.register(enabled=False)
        before_the_commit(stored, {"enabled": False}, lambda: tokens.append(acme.token()))
    assert acme.register().bearer("/session/code", tokens[0]).status_code == 401


WIDE = {
    "allow_staff": True,
    "allow_delegation": True,
    "frame_ancestors": ["https://portal.example"],
    "tenants": None,
    "any_tenant": True,
    "denied_subjects": ["mallory"],
    "denied_tenants": ["acme:closed"],
}


def needing_everything(backend):
    """A framed, delegated session of a staff user, with two permissions."""
    backend.register(**WIDE).sign_in()
    get_user_model().objects.filter(handoff_identities__provider__slug=backend.slug).update(is_staff=True)
    browser = Browser()
    browser.redeem(backend.code({"perms": ["reports:read", "records:write"]}, **acting(backend)), {"top": False})
    return browser


@pytest.mark.parametrize(
    ("change", "stays"),
    [
        ({"name": "Acme"}, True),
        ({"allowed_perms": ["reports:*", "records:*"]}, True),
        ({"frame_ancestors": ["https://portal.example", "https://second.example"]}, True),
        ({"denied_subjects": ["mallory", "eve"], "denied_tenants": []}, True),
        ({"allowed_perms": ["reports:*"]}, False),
        ({"frame_ancestors": ["https://second.example"]}, False),
        ({"allow_staff": False}, False),
        ({"allow_delegation": False}, False),
    ],
)
def test_a_change_ends_only_the_sessions_of_its_provider_that_needed_what_it_took(acme, globex, change, stays):
    ours, theirs = needing_everything(acme), needing_everything(globex)
    acme.register(**WIDE | change)
    assert (bool(ours.info()), bool(theirs.info())) == (stays, True)


@pytest.mark.parametrize("change", [{"client": {"scope": "api"}}, {"denied_tenants": ["acme"]}])
def test_what_a_stale_worker_issues_by_withdrawn_trust_gets_no_code(acme, change):
    acme.sign_in()
    stale = registry._worker_cache().snapshot
    acme.register(**change)
    registry._worker_cache().snapshot, stale.polled_at = stale, time.monotonic() + 60
    assert acme.bearer("/session/code", acme.token()).status_code == 401


def test_a_disabled_provider_has_no_start_and_no_frame(acme, browser):
    acme.register(launch_url="https://portal.example/go", frame_ancestors=["https://portal.example"], enabled=False)
    assert browser.get("/session/start?provider=acme").status_code == 400
    assert browser.get("/session/handoff?provider=acme")["X-Frame-Options"] == "DENY"
