"""Who should be in, by the manual: docs/sessions.md, docs/people.md and "Clocks" in docs/deploy.md.

This file knows nothing of the product. A verdict is True, False or EITHER. Every time but ``dated_at`` is true time.
"""

from dataclasses import dataclass, field

EITHER = None
AHEAD = 5  # how far the fast worker's clock is ahead
CLOCK_SKEW = 60
CODE_TTL = 60
TOKEN_TTL = 1800
TIME_TO_ANSWER = 120
DAY = 24 * 3600


@dataclass(frozen=True)
class Login:
    """An IdP's token, and the client that presents it."""

    provider: str
    client: str
    subject: str
    tenant: str
    perms: tuple
    sid: str | None
    iat: int

    @property
    def person(self):
        return self.provider, self.subject

    @property
    def seat(self):
        return self.provider, self.subject, self.tenant


@dataclass(eq=False)
class Token:
    login: Login
    perms: list
    issued_at: float
    is_from_fast_worker: bool
    text: str = field(repr=False)
    key: str = field(repr=False)
    stands: bool | None = True  # False once it is revoked

    @property
    def dated_at(self):
        return self.issued_at + AHEAD * self.is_from_fast_worker

    @property
    def rank(self):
        """Order tokens by the IdP's date, and then by the exchange's. That gives the third row of "Clocks"."""
        return self.login.iat, self.dated_at

    def is_newer_than(self, other):
        """Say whether the token ranks higher, and was not exchanged ten seconds or more before the other."""
        return self.rank > other.rank and self.dated_at > other.dated_at - 10

    @property
    def expires_at(self):
        return self.issued_at + TOKEN_TTL


@dataclass(eq=False)
class Link:
    """A code, or the question about switching accounts that a code has led to."""

    token: Token
    expires_at: float
    text: str = field(repr=False)
    is_spent: bool = False


@dataclass(eq=False)
class Session:
    tokens: list  # the one that started it, and those that renewed it
    stands: bool | None = True  # False once it has ended
    question: Link | None = None

    @property
    def token(self):
        return self.tokens[-1]


@dataclass(eq=False)
class Account:
    user: str | None = None  # the site's id, once we have seen it
    is_member: dict = field(default_factory=dict)  # a verdict for each tenant
    shown: list = field(default_factory=list)  # the tokens that the person has come with
    is_confirmed: bool = True
    is_open: bool | None = True  # False from the IdP's closing it until the person signs in or calls the API
    closed_while_unconfirmed_at: float | None = None


@dataclass(frozen=True)
class Bar:
    """Something that a provider's entry keeps out, until it is lifted."""

    provider: str
    kind: str  # provider, client, subject, tenant, mapping or perm
    name: str

    def covers(self, login, perms=()):
        names = {
            "provider": [login.provider],
            "client": [login.client],
            "subject": [login.subject],
            "tenant": [login.tenant],
            "mapping": [login.tenant],
            "perm": perms,
        }
        return login.provider == self.provider and self.name in names[self.kind]


@dataclass(frozen=True)
class Message:
    """An IdP's logout or security event."""

    provider: str
    subject: str | None
    sid: str | None
    iat: int

    def names(self, login):
        if login.provider != self.provider:
            return False
        if self.sid and login.sid:
            return login.sid == self.sid
        return login.subject == self.subject


def both(first, second):
    if first is False or second is False:
        return False
    return first and second


class Model:
    def __init__(self, now):
        self.now = now
        self.is_fast = False  # whether the fast worker serves the present act
        self.tokens = []
        self.links = []
        self.sessions = []
        self.browsers = {}  # each one's last session
        self.accounts = {}  # by person
        self.erased_accounts = []
        self.bars = []
        self.messages = []
        self.fast_revocations = []

    def wait(self, seconds):
        """Move on, and past any moment at which the two workers would differ on whether something has expired."""
        self.now += seconds
        for deadline in sorted(each.expires_at for each in self.tokens + self.links):
            if abs(deadline - self.now) < AHEAD + 2:
                self.now = deadline + AHEAD + 2

    # What should happen

    def is_barred(self, login, perms=()):
        return any(bar.covers(login, perms) for bar in self.bars)

    def exchanges(self, login):
        is_logged_out = any(message.names(login) and login.iat <= message.iat for message in self.messages)
        return not is_logged_out and not self.is_barred(login)

    def accepts(self, token):
        if self.now > token.expires_at or self.is_barred(token.login, token.perms):
            return False
        return token.stands

    def admits(self, token):
        account = self.accounts.get(token.login.person)
        return both(self.accepts(token), account is None or account.is_confirmed)

    def is_open(self, link):
        return not link.is_spent and self.now < link.expires_at

    def is_live(self, session):
        return both(session.stands, self.now < session.token.expires_at)

    def live_sessions(self):
        return [session for session in self.sessions if self.is_live(session)]

    def session_in(self, browser):
        session = self.browsers.get(browser)
        return session if session and self.is_live(session) else None

    def must_ask(self, browser, token):
        session = self.session_in(browser)
        return session is not None and session.token.login.person != token.login.person

    def lost_seats(self):
        return [
            (*person, tenant)
            for person, account in self.accounts.items()
            for tenant, is_member in account.is_member.items()
            if not is_member
        ]

    # Coming in

    def exchange(self, login, text, key):
        perms = sorted(perm for perm in login.perms if not self.is_barred(login, [perm]))
        token = Token(login, perms, self.now, self.is_fast, text, key)
        for revoked_at, matches in self.fast_revocations:
            if matches(login) and not self.is_fast and self.now - revoked_at <= AHEAD:
                token.stands = EITHER  # the second row of "Clocks"
        self.tokens.append(token)
        return token

    def add_link(self, token, text, lasts=CODE_TTL):
        self.links.append(Link(token, self.now + lasts, text))
        return self.links[-1]

    def sign_in(self, browser, token):
        if browser in self.browsers:
            self.browsers[browser].stands = False
        self.sessions.append(Session([token]))
        self.browsers[browser] = self.sessions[-1]
        self._sync(token, True)

    def call_api(self, token):
        self._sync(token, self._is_newest(token) or EITHER)

    def renew(self, token):
        """Return how many sessions now rest on the token."""
        login = token.login
        matching = [
            session
            for session in self.live_sessions()
            if (session.token.login.seat, session.token.login.client) == (login.seat, login.client)
        ]
        for session in matching:
            if token.is_newer_than(session.token):
                session.tokens.append(token)
        account = self.accounts.get(login.person)
        if account and account.is_confirmed and account.is_open is not False:
            self._give(account, token, both(account.is_open, self._is_newest(token) or EITHER))
        return sum(session.token is token for session in matching)

    def _is_newest(self, token):
        account = self.accounts.get(token.login.person, Account())
        shown = [other for other in account.shown if other.login.seat == token.login.seat]
        return all(token is other or token.is_newer_than(other) for other in shown)

    def _sync(self, token, verdict):
        account = self.accounts.setdefault(token.login.person, Account())
        account.is_open = True
        self._give(account, token, verdict)

    def _give(self, account, token, verdict):
        account.shown.append(token)
        account.is_member[token.login.tenant] = account.is_member.get(token.login.tenant) or verdict

    # Being put out. Each of these returns the sessions that it ends.

    def log_out(self, session):
        self._revoke_by_date(lambda login: login.seat == session.token.login.seat)
        return self._log_out([session])

    def end_by_partner(self, token):
        self._revoke_by_date(lambda login: login.seat == token.login.seat)
        token.stands = False
        return self._log_out(self._sessions_with(lambda other: other.login.seat == token.login.seat))

    def revoke_token(self, token):
        token.stands = False
        return self._end(self._sessions_with(lambda other: other is token))

    def revoke_key(self, key):
        for token in self.tokens:
            token.stands = both(token.stands, token.key != key)
        return self._end(self._sessions_with(lambda token: token.key == key))

    def end_matching(self, **wanted):
        def matches(login):
            return all(getattr(login, name) == value for name, value in wanted.items())

        self._revoke_by_date(matches)
        return self._end(self._sessions_with(lambda token: matches(token.login)))

    def receive(self, message):
        self.messages.append(message)
        self._note_if_fast(message.names)
        for token in self.tokens:
            token.stands = both(token.stands, self._outlives(message, token))
        sessions = self.live_sessions()
        for session in sessions:
            for token in session.tokens:
                session.stands = both(session.stands, self._outlives(message, token))
        return [session for session in sessions if not session.stands]

    def _outlives(self, message, token):
        """Spare a token that is newer than the message, unless we exchanged it within CLOCK_SKEW of the message."""
        if not message.names(token.login):
            return True
        if token.login.iat <= message.iat:
            return False
        if token.issued_at > message.iat + 1 + CLOCK_SKEW:  # the message's date is rounded down
            return True
        if token.dated_at > message.iat + CLOCK_SKEW or self._is_dated_ahead(token):
            return EITHER
        return False

    def close_account(self, message):
        account = self.accounts.get((message.provider, message.subject))
        if account and not account.is_confirmed:
            account.closed_while_unconfirmed_at = self.now
        elif account:
            self._close(account, stays=self._has_come_since(account, message))
        return self.receive(message)

    def _has_come_since(self, account, message):
        """Say whether the site knows of a newer token than the message, as it does from any session."""
        newer = [token for token in account.shown if token.login.iat > message.iat]
        in_sessions = [token for token in newer if any(token in session.tokens for session in self.sessions)]
        if any(self._outlives(message, token) for token in in_sessions):
            return True
        return EITHER if newer else False

    def erase(self, provider, subject):
        account = self.accounts.pop((provider, subject))
        self.erased_accounts.append(account)
        self._leave(account, account.is_member)
        return self.end_matching(provider=provider, subject=subject)

    def add_bar(self, bar):
        self.bars.append(bar)
        for (provider, subject), account in self.accounts.items():
            if bar == Bar(provider, "subject", subject):
                self._leave(account, account.is_member)
            elif (bar.provider, bar.kind) == (provider, "tenant"):
                self._leave(account, [bar.name])
        if bar.kind != "perm":  # undoing that one restores the tokens
            self._revoke_by_date(bar.covers)
        return self._end([each for each in self.live_sessions() if bar.covers(each.token.login, each.token.perms)])

    def change_idp(self, provider):
        self.messages = [message for message in self.messages if message.provider != provider]
        for account in self.accounts_of(provider):
            account.is_confirmed = False
            account.closed_while_unconfirmed_at = None
        for token in self.tokens:
            token.stands = both(token.stands, token.login.provider != provider)
        return self.end_matching(provider=provider)

    def confirm(self, provider):
        for account in self.accounts_of(provider):
            closed_at = account.closed_while_unconfirmed_at
            if closed_at is not None:
                self._close(account, stays=False if self.now - closed_at < 31 * DAY else EITHER)
            account.is_confirmed = True
            account.closed_while_unconfirmed_at = None

    def accounts_of(self, provider):
        return [account for person, account in self.accounts.items() if person[0] == provider]

    def _close(self, account, stays):
        account.is_open = both(account.is_open, stays)
        self._leave(account, account.is_member, stays)

    def _leave(self, account, tenants, stays=False):
        for tenant in list(tenants):
            account.is_member[tenant] = both(account.is_member.get(tenant, False), stays)

    def _revoke_by_date(self, matches):
        self._note_if_fast(matches)
        for token in self.tokens:
            if matches(token.login):
                token.stands = both(token.stands, EITHER if self._is_dated_ahead(token) else False)

    def _is_dated_ahead(self, token):
        """Say whether the first row of "Clocks" applies."""
        return token.is_from_fast_worker and not self.is_fast and self.now - token.issued_at <= AHEAD

    def _note_if_fast(self, matches):
        if self.is_fast:
            self.fast_revocations.append((self.now, matches))

    def _sessions_with(self, matches):
        return [session for session in self.live_sessions() if any(map(matches, session.tokens))]

    def _log_out(self, sessions):
        for session in sessions:
            for token in session.tokens:
                token.stands = False
        return self._end(sessions)

    def _end(self, sessions):
        for session in sessions:
            session.stands = False
        return sessions
