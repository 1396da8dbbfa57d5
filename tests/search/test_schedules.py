"""The races of docs/architecture.md, in every order of their two sides' calls.

Each race is judged by what its people see afterwards, and must show each of its good outcomes. Each is then run without
the step that settles it, and the search must find a bad schedule. SEARCH_ALL=1 adds the cases that take longer, and
pytest's -rP shows how many schedules each case took. A search is complete unless it is given ``most_switches``.
"""

import copy
import math
import os
import time
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import product

import pytest
from django.contrib.auth.models import Group, User
from django.db import connection
from django.dispatch import Signal

from handoff_rp.internal import revocation
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.revocation import cutoffs, ending, owed_work
from handoff_rp.internal.sessions import records, redemption, renewal
from handoff_rp.internal.trust import registry
from handoff_rp.internal.users import syncing
from handoff_rp.models import Cutoff, Provider
from tests.search.schedules import BadSchedule, exploring
from tests.support import frames, idp_messages
from tests.support.changes import killed_at_commit
from tests.support.clients import Backend, Browser, command
from tests.support.people import NEW_ISSUER, call_api, identities

SEARCH_ALL = os.environ.get("SEARCH_ALL") == "1"
MORE_PERMS = {"perms": ["reports:read", "records:write"]}


def cases(usual, longer):
    """Return the usual cases, and with SEARCH_ALL=1 those of the longer ones that are not among them."""
    return list(dict.fromkeys([*usual, *longer])) if SEARCH_ALL else usual


@pytest.fixture
def explore(acme, record_property):
    with exploring() as explorer:
        began_at = time.process_time()
        yield explorer.explore
    record_property("schedules", explorer.count)
    print(f"{explorer.count} schedules in {time.process_time() - began_at:.1f} CPU seconds")


@dataclass
class Alice:
    """What Alice and her partner hold as a race begins. Her token is newer than her session, and has more perms."""

    acme: Backend
    browser: Browser
    token: str
    code: str


def alice_of(acme, *, is_new=False):
    browser = Browser()
    if not is_new:
        acme.sign_in(browser=browser)
        browser.get("/login/")
    granted = acme.exchange(MORE_PERMS, handoff="true").json()
    # This also fills the cache that each worker begins with.
    assert works(acme, granted["access_token"])
    return Alice(acme, browser, granted["access_token"], granted["handoff_code"])


def tab_of(browser):
    """Return a browser with the cookies that this one has now."""
    tab = Browser()
    tab.cookies = copy.deepcopy(browser.cookies)
    return tab


def is_signed_in(browser):
    return tab_of(browser).info() is not None


def works(acme, token):
    status = acme.bearer("/session/code", token).status_code
    assert status in (200, 401), status
    return status == 200


def succeed(response):
    assert response.status_code in (200, 202), response.content


# The ways to take Alice's access away


def revoke_token(alice):
    succeed(alice.acme.http.form("/oauth2/revoke", {"token": alice.token, **alice.acme.credentials()}))


def log_out(alice):
    succeed(tab_of(alice.browser).submit("/session/logout"))


def session_end(alice):
    succeed(alice.acme.bearer("/session/end", alice.token))


def idp_logout(alice):
    succeed(idp_messages.logout(alice.acme, sub="alice"))


def idp_event(alice):
    succeed(idp_messages.push(alice.acme, sub_id=idp_messages.person(alice.acme)))


def account_disabled(alice):
    succeed(idp_messages.push(alice.acme, kind=idp_messages.DISABLED, sub_id=idp_messages.person(alice.acme)))


def deny(alice):
    Provider.objects.update(denied_subjects=["alice"])


def erase(alice):
    identities("erase", "acme", "alice")


def end_by_command(alice):
    command("handoff_sessions", "end", "--provider", "acme", "--subject", "alice")


def end_by_killed_command(alice):
    with killed_at_commit():
        end_by_command(alice)


# The ways in which Alice arrives. Each returns whether she was let in, and the browser that she may be signed in with.


def redeem(alice):
    browser = Browser()
    status = browser.redeem(alice.code).status_code
    assert status in (200, 400), status
    return status == 200, browser


def renew(alice):
    status = alice.acme.bearer("/session/renew", alice.token).status_code
    assert status in (200, 400, 401), status
    return status == 200, alice.browser


def call(alice):
    status = call_api(alice.token).status_code
    assert status in (200, 401), status
    return status == 200, alice.browser


@dataclass
class Visit:
    """A new token of Alice's, and the browser that has redeemed its code.

    ``is_early`` says that her old token still worked once the new one had been issued. The new one then came before
    the revocation, for all that anyone can see, and so must be revoked.
    """

    token: str | None
    browser: Browser
    is_early: bool
    was_let_in: bool


def visit(alice, claims, *, redeems):
    granted = alice.acme.exchange(claims, handoff="true").json()
    is_early = works(alice.acme, alice.token)
    browser = Browser()
    was_let_in = is_early
    if redeems:
        was_let_in = "handoff_code" in granted and browser.redeem(granted["handoff_code"]).status_code == 200
    return Visit(granted.get("access_token"), browser, is_early, was_let_in)


# 1. A redemption and a revocation


def race_1(explore, acme, arrive, revoke, is_new):
    alice = alice_of(acme, is_new=is_new)

    def judge(arrival, _):
        was_let_in, browser = arrival
        info = tab_of(browser).info()
        if (arrive, revoke) == (redeem, log_out):
            assert bool(info) == was_let_in, "a logout has ended the session of another browser"
        elif (arrive, revoke) == (renew, revoke_token):
            assert info is None or info["perms"] == ["reports:read"], "the session has the revoked token's perms"
        else:
            assert info is None, "the browser is signed in"
        assert revoke is revoke_token or not is_signed_in(alice.browser), "her earlier session goes on"
        assert not works(acme, alice.token), "the token works"
        return was_let_in

    return explore({arrive.__name__: partial(arrive, alice), revoke.__name__: partial(revoke, alice)}, judge)


@pytest.mark.parametrize("revoke", cases([revoke_token, log_out, session_end, idp_logout], [idp_event, deny]))
@pytest.mark.parametrize("arrive", [redeem, renew])
def test_1_a_returning_person_and_a_revocation(explore, acme, arrive, revoke):
    assert set(race_1(explore, acme, arrive, revoke, is_new=False)) == {True, False}


@pytest.mark.parametrize("revoke", cases([revoke_token, idp_event, deny], [session_end, idp_logout]))
def test_1_a_new_person_and_a_revocation(explore, acme, revoke):
    assert set(race_1(explore, acme, redeem, revoke, is_new=True)) == {True, False}


def test_1_fails_if_a_redemption_looks_for_cutoffs_before_it_writes(explore, acme, monkeypatch):
    check, write = redemption._check_again, redemption._write_record
    monkeypatch.setattr(redemption, "_check_again", lambda redeemed: None)
    monkeypatch.setattr(redemption, "_write_record", lambda redeemed: check(redeemed) or write(redeemed))
    with pytest.raises(BadSchedule, match="the browser is signed in"):
        race_1(explore, acme, redeem, revoke_token, is_new=False)


def test_1_fails_if_a_renewal_does_not_look_again(explore, acme, monkeypatch):
    monkeypatch.setattr(renewal, "_end_if_revoked", lambda renewed, token: None)
    with pytest.raises(BadSchedule, match="the revoked token's perms"):
        race_1(explore, acme, renew, revoke_token, is_new=False)


# 2 and 3. A revocation or a change, and its own commit


def race_with_own_commit(explore, acme, revoke, *, redeems=True):
    alice = alice_of(acme)
    claims = {"iat": int(time.time())}

    def judge(visited, _):
        token_works = visited.token is not None and works(acme, visited.token)
        assert not (visited.is_early and token_works), "a token from before the commit works"
        if revoke is not log_out:
            assert token_works or not is_signed_in(visited.browser), "the session of a revoked token goes on"
        assert not is_signed_in(alice.browser), "her earlier session goes on"
        if revoke is end_by_killed_command:
            assert is_signed_in(acme.sign_in()), "the work covers a later session too"
        return "works" if token_works else "was let in" if visited.was_let_in else "was refused"

    actions = {"visit": partial(visit, alice, claims, redeems=redeems), revoke.__name__: partial(revoke, alice)}
    return explore(actions, judge)


@pytest.mark.parametrize("revoke", [session_end, log_out])
def test_2_a_small_revocation_and_its_own_commit(explore, acme, revoke):
    assert set(race_with_own_commit(explore, acme, revoke)) == {"works", "was let in", "was refused"}


@pytest.mark.parametrize("revoke", cases([idp_logout], [idp_event]))
def test_2_an_idps_word_and_its_own_commit(explore, acme, revoke):
    """The IdP's token is older than its word, so no exchange of it comes late enough to work."""
    assert set(race_with_own_commit(explore, acme, revoke)) == {"was let in", "was refused"}


def test_2_fails_if_the_cutoff_is_not_moved(explore, acme, monkeypatch):
    write_cutoffs = ending._write_cutoffs

    def write_once(keys):
        write_cutoffs(keys)
        connection.run_on_commit.pop()

    monkeypatch.setattr(ending, "_write_cutoffs", write_once)
    with pytest.raises(BadSchedule, match="a token from before the commit works"):
        race_with_own_commit(explore, acme, session_end)


def test_2_fails_without_the_second_look_for_sessions(explore, acme, monkeypatch):
    live_sessions = ending._live_sessions

    def only_before_the_commit(candidates):
        return live_sessions(candidates) if connection.in_atomic_block else []

    monkeypatch.setattr(ending, "_live_sessions", only_before_the_commit)
    with pytest.raises(BadSchedule, match="the session of a revoked token goes on"):
        race_with_own_commit(explore, acme, session_end)


@pytest.mark.parametrize("redeems", cases([False], [True]))
def test_3_a_change_and_its_own_commit(explore, acme, redeems):
    outcomes = race_with_own_commit(explore, acme, end_by_command, redeems=redeems)
    assert set(outcomes) == {"works", "was let in", "was refused"}


def test_3_a_change_whose_author_is_killed(explore, acme):
    """The work is dated only after the exchange, so no token comes late enough to work."""
    assert set(race_with_own_commit(explore, acme, end_by_killed_command)) == {"was let in", "was refused"}


def test_3_fails_if_a_worker_that_finds_a_new_stamp_dates_nothing(explore, acme, monkeypatch):
    monkeypatch.setattr(registry, "stamp_changed", Signal())
    with pytest.raises(BadSchedule, match="a token from before the commit works"):
        race_with_own_commit(explore, acme, end_by_killed_command)


def test_3_fails_if_the_work_is_dated_before_the_commit(explore, acme, monkeypatch):
    owe = owed_work.owe

    def owe_and_date(rules):
        owe(rules)
        owed_work.date()

    monkeypatch.setattr(owed_work, "owe", owe_and_date)
    with pytest.raises(BadSchedule, match=r"from before the commit works|of a revoked token goes on"):
        race_with_own_commit(explore, acme, end_by_command)


# 4. A page and the end of the work


def race_4(explore, acme, change):
    alice = alice_of(acme)

    def view():
        is_early = works(acme, alice.token)
        return is_early, tab_of(alice.browser).get("/whoami/").json()["user"] is not None

    def judge(viewed, _):
        is_early, was_served = viewed
        assert is_early or not was_served, "a page was served after the change had committed"
        assert not is_signed_in(alice.browser), "her session goes on"
        return was_served

    return explore({"page": view, change.__name__: partial(change, alice)}, judge)


@pytest.mark.parametrize("change", cases([deny], [end_by_command]))
def test_4_a_page_and_the_end_of_the_work(explore, acme, change):
    assert set(race_4(explore, acme, change)) == {True, False}


def test_4_fails_if_the_page_does_not_read_its_session_again(explore, acme, monkeypatch):
    def end_if_covered(sessions):
        for work in owed_work.load() if sessions else ():
            ending.end_sessions(filter(work.covers, sessions), work.rule.reason)

    monkeypatch.setattr(revocation, "end_if_covered", end_if_covered)
    with pytest.raises(BadSchedule, match="a page was served after"):
        race_4(explore, acme, deny)


# 5 and 8. A stale worker


def race_with_stale_worker(explore, acme, change, *, polls=False, redeems=False):
    """Let a worker exchange a token of Bob's, and use that or redeem its code, while a change shuts him out.

    With ``polls``, the worker's two seconds are over as the exchange begins.
    """
    alice_of(acme)

    def arrive():
        if polls:
            registry._worker_cache().snapshot.polled_at -= 2 * registry.POLL
        granted = acme.exchange({"sub": "bob"}, handoff="true").json()
        token = granted.get("access_token")
        browser = Browser()
        if token and redeems:
            return token, browser, browser.redeem(granted["handoff_code"]).status_code == 200
        return token, browser, token is not None and works(acme, token)

    def judge(arrival, _):
        token, browser, was_let_in = arrival
        assert token is None or not works(acme, token), "the token works"
        assert not is_signed_in(browser), "the browser is signed in"
        return "was let in" if was_let_in else "had a token" if token else "had no token"

    return explore({"stale worker": arrive, change.__name__: change}, judge)


def deny_bob():
    Provider.objects.update(denied_subjects=["bob"])


def replace_idp():
    Provider.objects.update(issuer=NEW_ISSUER)


@pytest.mark.parametrize("redeems", cases([False], [True]))
@pytest.mark.parametrize("polls", cases([False], [True]))
@pytest.mark.parametrize("change", [deny_bob, replace_idp], ids=["5", "8"])
def test_5_and_8_a_stale_worker_and_a_change(explore, acme, change, polls, redeems):
    outcomes = race_with_stale_worker(explore, acme, change, polls=polls, redeems=redeems)
    assert set(outcomes) - {"had no token"} == {"was let in", "had a token"}
    assert ("had no token" in outcomes) == polls


def test_5_fails_if_check_does_not_read_the_stamp(explore, acme, monkeypatch):
    def any_covers(dated):
        return cutoffs.covers(dict(Cutoff.objects.filter(pk__in=dated).values_list("key", "at")), dated)

    monkeypatch.setattr(cutoffs, "any_covers", any_covers)
    with pytest.raises(BadSchedule, match="the token works"):
        race_with_stale_worker(explore, acme, deny_bob)


def test_8_fails_if_the_token_does_not_name_its_idp(explore, acme, monkeypatch):
    monkeypatch.setattr(AccessToken, "namespace", "")
    with pytest.raises(BadSchedule, match="the token works"):
        race_with_stale_worker(explore, acme, replace_idp)


# 6. A logout and the embed script's renewal


def sign_out_by_form(tab):
    succeed(tab.submit("/session/logout"))


def sign_out_by_script(tab):
    succeed(frames.ask(tab, ask="sign-out"))


def race_6(explore, acme, sign_out, *, has_run_out=False):
    """Send both requests with the same cookies. Either answer may arrive last, so neither may leave a session."""
    acme.register(frame_ancestors=[frames.PORTAL])
    browser = Browser()
    succeed(frames.embed(acme, browser))
    browser.get("/login/")
    if has_run_out:
        frames.run_out(browser)

    def renew_by_script():
        tab = tab_of(browser)
        status = frames.embed(acme, tab, "renew").status_code
        assert status in (200, 400), status
        return status == 200, tab

    def judge(renewed, _):
        was_renewed, tab = renewed
        for cookies in (tab, browser):
            assert not is_signed_in(cookies), "the browser is signed in"
            assert frames.ask(tab_of(cookies)).json() == {"ended": True}, "the script may resume the session"
        return was_renewed

    return explore({"renewal": renew_by_script, "logout": lambda: sign_out(tab_of(browser))}, judge)


@pytest.mark.parametrize("has_run_out", cases([False], [True]))
@pytest.mark.parametrize("sign_out", [sign_out_by_form, sign_out_by_script])
def test_6_a_logout_and_the_scripts_renewal(explore, acme, sign_out, has_run_out):
    assert set(race_6(explore, acme, sign_out, has_run_out=has_run_out)) == {True, False}


def test_6_fails_if_the_logout_looks_for_no_successor(explore, acme, monkeypatch):
    monkeypatch.setattr(ending, "_successors", lambda sessions: [])
    with pytest.raises(BadSchedule, match="the browser is signed in"):
        race_6(explore, acme, sign_out_by_form)


def test_6_fails_if_the_renewal_of_an_ended_session_is_not_refused(explore, acme, monkeypatch):
    replace = records.replace
    monkeypatch.setattr(records, "replace", lambda old, new: replace(old, new) or True)
    with pytest.raises(BadSchedule, match="the browser is signed in"):
        race_6(explore, acme, sign_out_by_form)


# 7. SYNC_USER and a denial


def add_membership(user, handoff):
    user.groups.add(Group.objects.get(name=handoff.tenant_id))


def remove_membership(user, provider, tenant_id):
    user.groups.remove(Group.objects.get(name=tenant_id))


@pytest.fixture
def hooks(acme, configure):
    Group.objects.create(name="acme")
    configure(SYNC_USER=f"{__name__}.add_membership", REMOVE_USER=f"{__name__}.remove_membership")


def race_7(explore, acme, arrive, leave, is_new, most_switches=math.inf):
    alice = alice_of(acme, is_new=is_new)

    def judge(arrival, _):
        was_let_in, browser = arrival
        assert not User.objects.filter(groups__name="acme").exists(), "the leaver has a membership"
        assert not is_signed_in(browser), "the browser is signed in"
        assert not works(acme, alice.token), "the token works"
        return was_let_in

    actions = {arrive.__name__: partial(arrive, alice), leave.__name__: partial(leave, alice)}
    return explore(actions, judge, most_switches)


ALL = math.inf
# Where both sides date a denial, or both remove the leaver, there may be too many orders to run them all.
USUAL_LEAVINGS = [
    (call, "new", account_disabled, ALL),
    (call, "returning", erase, 1),
    (call, "returning", deny, 2),
    (redeem, "new", deny, 2),
]
LONGER_LEAVINGS = [
    *product([call, redeem, renew], ["returning"], [erase], [ALL]),
    *product([call], ["returning"], [account_disabled], [ALL]),
    *product([redeem], ["new", "returning"], [account_disabled], [3]),
    *product([renew], ["returning"], [account_disabled, deny], [3]),
    *product([call, redeem], ["new", "returning"], [deny], [3]),
]


@pytest.mark.parametrize(("arrive", "who", "leave", "most_switches"), cases(USUAL_LEAVINGS, LONGER_LEAVINGS))
def test_7_a_sync_and_a_leaving(hooks, explore, acme, arrive, who, leave, most_switches):
    assert set(race_7(explore, acme, arrive, leave, is_new=who == "new", most_switches=most_switches)) == {True, False}


def test_7_fails_if_the_removal_is_not_owed_again(hooks, explore, acme, monkeypatch):
    monkeypatch.setattr(syncing, "undone_if_refused", lambda identity, token: nullcontext())
    with pytest.raises(BadSchedule, match="the leaver has a membership"):
        race_7(explore, acme, redeem, deny, is_new=True)
