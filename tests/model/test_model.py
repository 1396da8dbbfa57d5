"""Random lives of a site, each compared step by step with a model of who should be in.

MODEL_EXAMPLES=<n> runs that many lives from a random seed, and prints the seed and how often each outcome occurred.
MODEL_SEED=<seed> repeats such a run.
"""

import os
import secrets
from collections import Counter
from dataclasses import replace

import pytest
import time_machine
from hypothesis import note, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from tests.model.comparison import START, Comparison
from tests.model.driver import BROWSERS, CLIENTS, PERMS, SETTINGS, TENANTS
from tests.model.model import DAY, Bar, Login, Message
from tests.support.idp_messages import DISABLED, REVOKED

# After ten examples from one seed, most of Hypothesis's further ones are near copies of each other.
BATCH = 10
IS_LONG = "MODEL_EXAMPLES" in os.environ
EXAMPLES = int(os.environ.get("MODEL_EXAMPLES", BATCH))
STEPS = 40
PEOPLE = [(provider, subject) for provider in TENANTS for subject in ("alice", "bob")]


class Life(RuleBasedStateMachine):
    """The rules choose what happens next. Most first see to it that there is someone for it to happen to."""

    def __init__(self, clock, outcomes):
        super().__init__()
        self.site = Comparison(clock, lambda: self.one_in(3), outcomes)
        self.model = self.site.model
        self.idp_began_at = dict.fromkeys(TENANTS, 0)

    @initialize(random=st.randoms(use_true_random=False))
    def begin(self, random):
        self.choose = random.choice

    @invariant()
    def memberships_follow_the_leavers(self):
        self.site.outcomes["all", "steps"] += 1
        self.site.check_memberships()

    # Coming in

    @rule()
    def hand_over(self):
        self.open(self.site.exchange(self.a_login()))

    @rule()
    def hand_over_with_an_earlier_token(self):
        self.open(self.site.ask_for_a_code(self.a_token()))

    @rule()
    def open_an_earlier_link(self):
        token = self.a_token()
        self.open(next(link for link in self.model.links if link.token is token))

    @rule()
    def answer_a_question(self):
        waiting = [name for name, session in self.model.browsers.items() if session.question]
        if waiting:
            self.site.answer(self.choose(waiting), self.choose(["switch", "switch", "stay"]))
        else:
            self.hand_over()

    @rule()
    def renew(self):
        self.site.renew(self.a_token())

    @rule()
    def renew_with_a_new_token(self):
        self.extend(self.a_session())

    @rule()
    def call_the_api(self):
        link = self.site.exchange(self.a_login()) if self.one_in(2) else None
        self.site.call_api(link.token if link else self.a_token())

    @rule()
    def come_back(self):
        """Bring someone back without a browser to a tenant that they have left."""
        if not self.model.lost_seats():
            self.deny()
        seat = self.choose(self.model.lost_seats() or [None])
        login = self.a_login(seat)
        for bar in [bar for bar in self.model.bars if bar.covers(login)]:
            self.site.lift(bar)
        link = self.site.exchange(login)
        if link:
            self.choose([self.site.call_api, self.site.renew])(link.token)

    # Signing out

    @rule()
    def log_out(self):
        session = self.a_session()
        self.site.log_out(next(name for name, each in self.model.browsers.items() if each is session))

    @rule()
    def end_by_the_partner(self):
        link = self.site.exchange(self.a_login(self.a_target().seat)) if self.one_in(2) else None
        self.site.end_by_partner(link.token if link else self.a_token())

    @rule()
    def revoke_a_token(self):
        self.site.revoke_token(self.a_token())

    @rule()
    def log_out_at_the_idp(self):
        self.site.send_logout(self.a_message())

    @rule()
    def revoke_a_session_at_the_idp(self):
        self.site.send_event(self.a_message(), REVOKED)

    @rule()
    def disable_an_account_at_the_idp(self):
        self.site.send_event(self.a_message(names_a_login=False), DISABLED)

    # The operator

    @rule()
    def end_sessions(self):
        login = self.a_target()
        names = self.choose(["provider subject", "subject", "tenant", "provider", "provider tenant", "tenant subject"])
        self.site.end_matching({name: getattr(login, name) for name in names.split()})

    @rule()
    def deny(self):
        login = self.a_target()
        self.bar(login.provider, *self.choose([("subject", login.subject), ("tenant", login.tenant)]))

    @rule()
    def take_trust_away(self):
        login = self.a_target()
        things = [("perm", PERMS[1]), ("client", login.client), ("provider", login.provider), ("mapping", login.tenant)]
        self.bar(login.provider, *self.choose(things))

    @rule()
    def let_in_again(self):
        unconfirmed = [person[0] for person, account in self.model.accounts.items() if not account.is_confirmed]
        if self.model.bars:
            self.site.lift(self.choose(self.model.bars))
        elif unconfirmed:
            self.site.confirm(self.choose(unconfirmed))
        else:
            self.hand_over()

    @rule()
    def change_the_idp(self):
        provider = self.a_target().provider
        self.site.wait(1)
        self.idp_began_at[provider] = int(self.model.now)
        self.site.change_idp(provider)
        if self.one_in(2):
            self.site.confirm(provider)

    @rule()
    def erase(self):
        self.a_session()
        self.site.erase(self.choose(list(self.model.accounts)))

    @rule()
    def change_our_key(self):
        token = self.a_token()
        if self.one_in(2):
            self.site.revoke_key(token)
        else:
            self.site.run("handoff_keys", "rotate", *self.choose([["--now"], []]))

    @rule()
    def clean_up(self):
        self.a_session()
        self.site.run("handoff_cleanup")

    @rule()
    def deny_while_the_hook_fails(self):
        login = self.a_target()
        self.site.deny_and_clean_up(Bar(login.provider, "subject", login.subject))

    @rule()
    def wait_a_moment(self):
        self.a_session()
        self.site.wait(self.choose([1, 2, 3]))

    @rule()
    def wait_long(self):
        self.a_session()
        self.site.wait(self.choose([70, 30, 130, 700, 1200, 1200, 8 * DAY]))

    # What the rules share

    def open(self, link, browser=None):
        if link is None:
            return
        browser = browser or self.choose(BROWSERS)
        self.site.redeem(browser, link)
        session = self.model.session_in(browser)
        if session and session.question and self.one_in(2):
            self.site.answer(browser, "switch")

    def extend(self, session):
        earlier = session.token.login
        link = self.site.exchange(replace(self.a_login(earlier.seat), client=earlier.client))
        if link:
            self.site.renew(link.token)

    def bar(self, provider, kind, name):
        """Add the bar unless it is there, and perhaps lift it at once."""
        bar = Bar(provider, kind, name)
        if bar not in self.model.bars:
            self.site.add_bar(bar)
        if self.one_in(2):
            self.site.lift(bar)

    def one_in(self, count):
        return self.choose(range(count)) == count - 1

    def a_date(self, provider, *ages):
        return max(int(self.model.now) - self.choose(ages), self.idp_began_at[provider])

    def a_seat(self):
        """Choose a person and a tenant, and favour the people who have come lately."""
        lately = [token.login.person for token in self.model.tokens[-4:]]
        provider, subject = self.choose(PEOPLE + lately)
        return provider, subject, self.choose(TENANTS[provider])

    def a_login(self, seat=None):
        provider, subject, tenant = seat or self.a_seat()
        client = self.choose([CLIENTS[0], *CLIENTS])
        perms = self.choose([PERMS, PERMS[:1]])
        sid = self.choose([None, f"{subject}-1", f"{subject}-2"])
        return Login(provider, client, subject, tenant, perms, sid, self.a_date(provider, 0, 0, 0, 0, 2, 100))

    def a_session(self):
        """Choose a live session, once there are two: one for the rule to act on, and one that it may have to spare."""
        while len(self.model.live_sessions()) < 2:
            self.fill_a_browser()
        return self.choose(self.model.live_sessions())

    def fill_a_browser(self):
        """Sign someone in, and remove one obstacle if that fails."""
        browser = next(name for name in BROWSERS if not self.model.session_in(name))
        self.open(self.site.exchange(self.a_login()), browser)
        if self.model.session_in(browser):
            return
        self.site.wait(3)
        self.let_in_again()

    def a_token(self):
        """Choose a session's token or a recent one, which may be unused or revoked."""
        session = self.a_session()
        if self.one_in(4):
            self.extend(session)
        return self.choose(session.tokens * 4 + self.model.tokens[-4:])

    def a_target(self):
        """Choose the login that a revocation is to name, and perhaps leave an unused token in its way."""
        login = self.a_token().login
        if self.one_in(3):
            self.site.exchange(self.a_login(login.seat))
        return login

    def a_message(self, names_a_login=True):
        login = self.a_target()
        disabled = Bar(login.provider, "provider", login.provider)
        if disabled in self.model.bars:
            self.site.lift(disabled)
        forms = [(login.subject, None)]
        if names_a_login:
            sid = login.sid or f"{login.subject}-1"
            forms += [(None, sid), (login.subject, sid)]
        return Message(login.provider, *self.choose(forms), self.a_date(login.provider, 0, 0, 0, 2, 30, 100))


@pytest.fixture(scope="module")
def report(pytestconfig):
    def print_in_a_long_run(text):
        if IS_LONG:
            with pytestconfig.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
                print(f"\n{text}")

    return print_in_a_long_run


@pytest.fixture(scope="module")
def first_seed(report):
    chosen = int(os.environ.get("MODEL_SEED", secrets.randbits(32) if IS_LONG else 1))
    report(f"MODEL_SEED={chosen}")
    return chosen


@pytest.fixture(scope="module")
def outcomes(report):
    counts = Counter()
    yield counts
    report("\n".join(f"{count:7}  {act}: {outcome}" for (act, outcome), count in sorted(counts.items())))


@pytest.mark.parametrize("done", range(0, EXAMPLES, BATCH))
def test_the_site_lets_in_whom_the_model_does(site, configure, first_seed, outcomes, done):
    configure(**SETTINGS)
    examples = min(BATCH, EXAMPLES - done)

    @seed(first_seed + done)
    def begin():
        note(f"MODEL_EXAMPLES={examples} MODEL_SEED={first_seed + done}")
        outcomes["all", "examples"] += 1
        return Life(clock, outcomes)

    with time_machine.travel(START, tick=False) as clock:
        run_state_machine_as_test(begin, settings=settings(max_examples=examples, stateful_step_count=STEPS))
