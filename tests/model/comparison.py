"""Does each act on the site and in the model, and asserts that the two agree."""

from hypothesis import note

from tests.model.driver import BROWSERS, Driver, failing_removals
from tests.model.model import EITHER, TIME_TO_ANSWER, Model
from tests.support.idp_messages import DISABLED

START = 2_000_000_000.5
# The clock stands still during an act, and moves by this much between two. So no two acts fall whole seconds apart.
TICK = 0.0613


def agree(verdict, seen, about):
    """Return what was seen, if the verdict allows it."""
    assert verdict in (EITHER, seen), f"the model says {verdict} and the site says {seen}, of {about}"
    return seen


class Comparison:
    def __init__(self, clock, choose_fast_worker, outcomes):
        self.model = Model(START)
        self.site = Driver(clock, START)
        self.choose_fast_worker = choose_fast_worker
        self.outcomes = outcomes

    def begin(self, act, *about, after=TICK):
        self.act = act
        self.model.wait(after)
        self.model.is_fast = self.choose_fast_worker()
        self.site.begin_act(self.model.now, self.model.is_fast)
        note(f"{self.model.now:.2f}, {'fast' if self.model.is_fast else 'true'} clock: {act} {about}")

    def count(self, outcome, act=None):
        note(f"    {act or self.act}: {outcome}")
        self.outcomes[act or self.act, outcome] += 1

    def wait(self, seconds):
        live = self.model.live_sessions()
        self.begin("wait", seconds, after=seconds)
        self.count("sessions expire" if live != self.model.live_sessions() else "done")
        self.check_everything()

    def run(self, *arguments):
        """Run a command that should put nobody out."""
        self.begin(" ".join(arguments))
        self.site.command(*arguments)
        self.count("done")
        self.check_everything()

    # Coming in

    def exchange(self, login):
        """Return the link that comes with the new token, or None."""
        self.begin("exchange", login)
        answer = self.site.exchange(login)
        if not self._is_granted(self.model.exchanges(login), answer, login):
            return None
        text, key, code = answer
        token = self.model.exchange(login, text, key)
        if token.stands is EITHER:
            self.check_token(token)
        return self.model.add_link(token, code)

    def ask_for_a_code(self, token):
        self.begin("session/code", token)
        answer = self.site.post("/session/code", token)
        if not self._is_granted(self.model.accepts(token), answer, token):
            return None
        return self.model.add_link(token, answer["handoff_code"])

    def redeem(self, browser, link):
        self.begin("redeem", browser, link)
        is_open = self.model.is_open(link)
        must_ask = is_open and self.model.must_ask(browser, link.token)
        allowed = ["asked"] if must_ask else ["signed in"]
        if not is_open or not self.model.admits(link.token):
            allowed = ["refused", "asked"] if must_ask else ["refused"]  # a refusal may wait for the answer
        link.is_spent = True
        outcome, form = self.site.redeem(browser, link.text)
        assert outcome in allowed
        self.count("replaced a session" if outcome == "signed in" and self.model.session_in(browser) else outcome)
        if outcome == "signed in":
            self.model.sign_in(browser, link.token)
        elif outcome == "asked":
            self.model.session_in(browser).question = self.model.add_link(link.token, form, TIME_TO_ANSWER)
        self.check_browser(browser)

    def answer(self, browser, answer):
        self.begin("answer", browser, answer)
        session = self.model.browsers[browser]
        question = session.question
        session.question = None
        assert self.site.answer(browser, question.text, answer) < 500
        may_switch = self.model.is_live(session) and self.model.is_open(question) and self.model.admits(question.token)
        if answer == "stay":
            self.count("stayed")
        elif may_switch:
            self.count("switched")
            self.model.sign_in(browser, question.token)
        else:
            self.count("refused")
        self.check_browser(browser)

    def call_api(self, token):
        self.begin("API call", token)
        answer = self.site.call_api(token)
        if self._is_granted(self.model.admits(token), answer, token):
            self.model.call_api(token)
            self._check_user(token, answer["sub"], str(answer["user"]))

    def renew(self, token):
        self.begin("session/renew", token)
        answer = self.site.post("/session/renew", token)
        if self._is_granted(self.model.accepts(token), answer, token):
            assert answer == {"renewed": self.model.renew(token)}
            self.count("renewed sessions" if answer["renewed"] else "renewed none")
        self.check_browsers()

    def _is_granted(self, verdict, answer, about):
        self.count("refused" if answer is None else "granted")
        return agree(verdict, answer is not None, about)

    # Being put out

    def log_out(self, browser):
        self.begin("logout", browser)
        session = self.model.session_in(browser)
        assert self.site.log_out(browser) == 200
        self._check_ended(self.model.log_out(session) if session else [])

    def end_by_partner(self, token):
        self.begin("session/end", token)
        answer = self.site.post("/session/end", token)
        if self._is_granted(self.model.accepts(token), answer, token):
            ended = self.model.end_by_partner(token)
            assert answer == {"ended": len(ended)}
            self._check_ended(ended)

    def revoke_token(self, token):
        self.begin("oauth2/revoke", token)
        bars = [bar for bar in self.model.bars if bar.kind in ("provider", "client") and bar.covers(token.login)]
        assert self.site.revoke(token) == (401 if bars else 200)
        self._check_ended([] if bars else self.model.revoke_token(token))

    def revoke_key(self, token):
        self.begin("handoff_keys revoke", token)
        self.site.command("handoff_keys", "revoke", token.key)
        self._check_ended(self.model.revoke_key(token.key))

    def end_matching(self, wanted):
        self.begin("handoff_sessions end", wanted)
        self.site.command("handoff_sessions", "end", *(f"--{name}={value}" for name, value in wanted.items()))
        self._check_ended(self.model.end_matching(**wanted))

    def send_logout(self, message):
        self.begin("back-channel logout", message)
        assert self.site.send_logout(message) == 200
        self._check_ended(self.model.receive(message))

    def send_event(self, message, kind):
        self.begin(kind.rpartition("/")[2], message)
        assert self.site.send_event(message, kind) == 202
        self._check_ended(self.model.close_account(message) if kind == DISABLED else self.model.receive(message))

    def erase(self, person):
        self.begin("erase", person)
        self.site.command("handoff_identities", "erase", *person)
        self._check_ended(self.model.erase(*person))

    def add_bar(self, bar):
        self.begin(f"bar a {bar.kind}", bar)
        ended = self.model.add_bar(bar)
        self.site.register(bar.provider, self.model.bars)
        self._check_ended(ended)

    def deny_and_clean_up(self, bar):
        """Deny someone while REMOVE_USER fails, so that their removal is left to handoff_cleanup."""
        if bar in self.model.bars:
            self.lift(bar)
        self.begin("deny while REMOVE_USER fails", bar)
        self.model.add_bar(bar)
        with failing_removals():
            self.site.register(bar.provider, self.model.bars)
        self.count("done")
        self.run("handoff_cleanup")

    def lift(self, bar):
        self.begin("lift", bar)
        self.model.bars.remove(bar)
        self.site.register(bar.provider, self.model.bars)
        self.count(bar.kind)
        self.check_everything()

    def change_idp(self, provider):
        self.begin("change of IdP", provider)
        self.site.change_idp(provider, self.model.bars)
        self._check_ended(self.model.change_idp(provider))

    def confirm(self, provider):
        self.begin("confirm", provider)
        self.site.command("handoff_identities", "confirm", provider)
        self.model.confirm(provider)
        self.count("done")
        self.check_everything()

    def _check_ended(self, ended):
        self.check_everything()
        self.count(f"ended {'some' if ended else 'none'}, left {'some' if self.model.live_sessions() else 'none'}")

    # Looking. Where the model allows either outcome, it goes on from the one that we see.

    def check_everything(self):
        self.check_browsers()
        self.check_memberships()
        recent = self.model.tokens[-6:]
        for token in self.model.tokens:
            if token in recent or self.model.accepts(token) is EITHER:
                self.check_token(token)

    def check_token(self, token):
        verdict = self.model.accepts(token)
        works = agree(verdict, self.site.post("/session/code", token) is not None, token)
        if verdict is EITHER:
            token.stands = works
            self.count("works" if works else "refused", "a token in doubt")

    def check_browsers(self):
        for browser in BROWSERS:
            if browser in self.model.browsers:
                self.check_browser(browser)

    def check_browser(self, browser):
        session = self.model.browsers.get(browser)
        page = self.site.who_is_in(browser)
        verdict = self.model.is_live(session) if session else False
        is_in = agree(verdict, page is not None, f"{browser} with {session}")
        if verdict is EITHER:
            session.stands = is_in
            self.count("goes on" if is_in else "ended", "a session in doubt")
        if is_in:
            assert (page["tenant_id"], page["perms"]) == (session.token.login.tenant, session.token.perms)
            self._check_user(session.token, page["sub"], page["user"])

    def _check_user(self, token, sub, user):
        """Assert that a person keeps their user, and that nobody else has ever had it."""
        account = self.model.accounts[token.login.person]
        account.user = account.user or user
        assert (sub, user) == (":".join(token.login.person), account.user)
        assert [other for other in self._all_accounts() if other.user == user] == [account]

    def check_memberships(self):
        held = self.site.memberships()
        for account in self._all_accounts():
            for tenant, verdict in account.is_member.items():
                account.is_member[tenant] = agree(verdict, (account.user, tenant) in held, f"{tenant} and {account}")
                held.discard((account.user, tenant))
        assert not held

    def _all_accounts(self):
        return [*self.model.accounts.values(), *self.model.erased_accounts]
