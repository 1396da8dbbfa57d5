"""One request to the authorization challenge endpoint (section 5)."""

import json
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

from django.contrib.auth import user_logged_in
from django.utils.module_loading import import_string

from handoff_rp.conf import profile
from handoff_rp.context import Handoff
from handoff_rp.contrib.authorize.internal import grants, people, requests
from handoff_rp.contrib.authorize.models import Grant
from handoff_rp.contrib.firstparty.internal import (
    accounts,
    allowances,
    auth_sessions,
    builtin_steps,
    passkeys,
    resuming,
    sequences,
)
from handoff_rp.contrib.firstparty.internal.auth_sessions import AuthSession
from handoff_rp.contrib.firstparty.internal.conf import options
from handoff_rp.contrib.firstparty.models import Passkey
from handoff_rp.contrib.firstparty.steps import Attempt
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, hooks, revocation
from handoff_rp.internal.form import Form
from handoff_rp.internal.http import callers
from handoff_rp.internal.http.request_state import SiteRequest
from handoff_rp.internal.store import budgets, rates
from handoff_rp.internal.text import UNPRINTABLE
from handoff_rp.internal.trust import clients
from handoff_rp.models import Client

MAX_WRONG = 5
_MAX_USERNAME = 254
_MAX_ANSWER = 16 * 1024
# What a sign-in stores beside its terms: the username, the steps' memo, and its rate counts.
_SIZE_OF_REST = 1024


class Unfinished(Refusal):
    """Asks for the next step. This is a normal part of a sign-in, so it is not logged."""


class Challenge:
    def __init__(self, request: SiteRequest, form: Form, client: Client, value: str, session: AuthSession) -> None:
        self._request, self._form, self._client, self._value, self._session = request, form, client, value, session
        grant = resuming.valid_grant(session.gid) if session.gid else None
        is_first, self._source = session.terms is None, callers.source(request)
        self._terms = self._read_terms(grant) if is_first else self._same_terms()
        if is_first and clients.is_unverified(client):
            budgets.SIGN_INS.charge(
                self._source, len(json.dumps(vars(self._terms))) + _SIZE_OF_REST, auth_sessions.LIFE
            )
        if session.signing_up and not (options().sign_up and client.sign_in):
            error = "invalid_request" if is_first else "invalid_grant"
            self._end(Refusal(error, "register=true needs a site that allows signing up"))
        self._steps = builtin_steps.for_sign_up() if session.signing_up else builtin_steps.for_sign_in()
        listed = [list(self._steps)] if session.signing_up else sequences.usable(client.sign_in, self._steps)
        self._sequences = sequences.acceptable(listed, self._steps, self._terms.requirements)
        if is_first and grant:
            session.passed = resuming.steps_kept(grant, self._sequences, self._terms.requirements)
            session.user_key, session.password_digest = str(grant.user_id), grant.password_digest
            session.proven_at = resuming.proven_at(grant) if session.passed else 0
        username, user = self._identify()
        if is_first:
            session.expires_at = time.time() + auth_sessions.LIFE
        claimed_key = str(user.pk) if user else ""
        if session.username and not session.passed and claimed_key != session.claimed_key:
            # The username now belongs to another user, who must not be verified by a code sent to the former one.
            session.memo.clear()
        allowances.remember(session.memo, "address", self._source)
        session.claimed_key = claimed_key
        session.terms, session.username = vars(self._terms), username
        self.attempt = Attempt(
            request=request,
            client_id=client.client_id,
            username=username,
            user=user,
            passed=session.passed,
            memo=session.memo,
        )

    def run(self) -> str:
        """The authorization code, or a Refusal that says what comes next."""
        session = self._session
        self._assess_risk()
        while choices := sequences.next_steps(self._sequences, session.passed):
            name = next((name for name in choices if self._form.get(name)), None)
            if name is None:
                self._ask(choices, Unfinished("insufficient_authorization", f"send {' or '.join(choices)}"))
            if not self._is_right(name):
                self._count_wrong()
                self._ask(choices, Refusal("insufficient_authorization", f"the {name} is not right"))
            self._pass(name)
            if session.passed in self._sequences:
                self._assess_risk()
                return self._finish()
        if self._client.sign_in and any(requirement.acr for requirement in self._terms.requirements):
            self._end(Refusal("unmet_authentication_requirements", "no sequence of this client is as strong as asked"))
        self._to_web("this client has no sequence of steps to offer")

    def _read_terms(self, earlier: Grant | None) -> requests.Request:
        form, client = self._form, self._client
        if form.get("response_type") not in ("", "code"):
            raise Refusal("unsupported_response_type", "response_type must be code")
        if form.get("register") not in ("", "true") or (form.get("register") and earlier):
            raise requests.invalid("register=true is for a new auth session")
        if profile().requires_native_pkce:
            form.require("code_challenge")  # iGov section 3.1.8
        if earlier and not (form.all("resource") or form.all("audience")):
            for audience in earlier.audiences:
                form.add("resource", audience)
        self._session.signing_up = bool(form.get("register"))
        terms = requests.read_terms(form, client, self._session.cnf.get("jkt", ""))
        if earlier and not form.get("scope"):
            terms = replace(terms, scopes=[scope for scope in terms.scopes if scope in earlier.scopes])
        # The redirect URI and state are needed only if the sign-in continues in a browser.
        only_uri = client.redirect_uris[0] if len(client.redirect_uris) == 1 else ""
        uri = requests.redirect_uri(form, client) if form.get("redirect_uri") else only_uri
        return replace(terms, redirect_uri=uri, state=requests.read_state(form, required=False))

    def _same_terms(self) -> requests.Request:
        """Return the parameters of the auth session's first request. A later request may not change them."""
        terms = requests.Request(**self._session.terms or {})
        fixed = {
            "scope": terms.scopes,
            "acr_values": terms.acr_values,
            "max_age": [str(terms.max_age)],
            "code_challenge": [terms.code_challenge],
        }
        for name, values in fixed.items():
            if (given := self._form.get(name).split()) and set(given) != set(values):
                raise requests.invalid(f"{name} differs from that of this auth_session's first request")
        return terms

    def _identify(self) -> tuple[str, Any]:
        """Return the username and its user. The username cannot change during an auth session."""
        session, given = self._session, (self._form.get("username") or self._form.get("login_hint")).strip()
        if len(given) > _MAX_USERNAME or UNPRINTABLE.search(given):
            raise requests.invalid(f"username must be one line of up to {_MAX_USERNAME} characters")
        username = session.username or given
        if not session.user_key:
            if given not in ("", username):
                raise requests.invalid("this auth_session is for another username")
            return username, accounts.find(username) if username and not session.signing_up else None
        user = accounts.by_key(session.user_key)
        if user is None or grants.password_digest(user) != session.password_digest:
            self._end(Refusal("invalid_grant", "the auth_session's user has a new password, or may no longer sign in"))
        # Compared as text, since looking the name up would tell this user whose it is.
        own = (session.username, str(user.get_username()), accounts.email_of(user), accounts.number_of(user))
        if given and given not in own:
            raise requests.invalid("this auth_session is for another username")
        return session.username or str(user.get_username()), user

    def _is_right(self, name: str) -> bool:
        attempt, step, answer = self.attempt, self._steps[name], self._form.get(name)
        if step.needs_username and not attempt.username and not attempt.user:
            raise requests.invalid("the parameter username is missing")
        # A passkey cannot be guessed, so a stranger's failures must not lock its owner out.
        has_room = not (step.needs_username and step.factors) or self._count_guess(name)
        if len(answer) > _MAX_ANSWER or "\x00" in answer:
            return False
        try:
            is_right = self._site_call(f"step {name}", step.verify, attempt, answer) is True
        except Refusal as refusal:
            if self._session.user_key or self._session.signing_up:
                raise
            audit.log_refusal("sign_in_refused", refusal)  # an error response would reveal that the user exists
            return False
        return is_right and has_room and (attempt.user is not None or self._session.signing_up)

    def _count_guess(self, name: str) -> bool:
        """Count a guess by username, which may raise a 429, and by user, silently so as not to link their names."""
        user_key, user, rate = self._session.user_key, self.attempt.user, options().rate("account")
        if user_key:
            rates.limit(f"account-{name}", f"#{user_key}", rate, shared=True)
            return True
        rates.limit_target(f"account-{name}", accounts.folded(self.attempt.username), rate, self._source)
        return user is None or rates.allows(f"account-unproven-{name}", str(user.pk), rate, source=self._source)

    def _pass(self, name: str) -> None:
        session, user = self._session, self.attempt.user
        session.passed.append(name)
        session.chosen.clear()
        session.proven_at = session.proven_at or time.time()
        if user is not None:
            session.user_key, session.password_digest = str(user.pk), grants.password_digest(user)

    def _count_wrong(self) -> None:
        self._session.wrong += 1
        if self._session.wrong >= MAX_WRONG:
            self._end(Refusal("invalid_grant", "too many wrong answers: this auth_session is over"))

    def _ask(self, choices: list[str], refusal: Refusal) -> NoReturn:
        session, attempt, named = self._session, self.attempt, self._form.get("step")
        usable = [name for name in choices if attempt.username or attempt.user or not self._steps[name].needs_username]
        if not usable:
            raise requests.invalid("the parameter username is missing")
        for name in usable:
            chosen = name == named or (name == choices[0] and named not in choices and not session.chosen)
            try:
                refusal.members |= self._site_call(f"step {name}", self._steps[name].offer, attempt, chosen)
            except Refusal as fault:
                # A limit on one kind of message must not hide the other choices, or lose a step just passed.
                if fault.status != 429 or name == named or (usable == [name] and not session.passed):
                    raise
            if chosen and name not in session.chosen:
                session.chosen.append(name)
        refusal.members |= {"auth_session": self._value, "next_step": choices[0], "next_steps": choices}
        refusal.members["attempts_left"] = MAX_WRONG - session.wrong
        raise refusal

    def _assess_risk(self) -> None:
        if (path := options().risk) and self._site_call(
            "RISK", lambda attempt: import_string(path)(attempt), self.attempt
        ):
            self._to_web("the sign-in must go on in a browser")

    def _site_call(self, what: str, function: Callable[..., Any], *arguments: object) -> Any:
        return hooks.call_with_passwords(what, "access_denied", function, *arguments)

    def _to_web(self, reason: str) -> NoReturn:
        """Section 5.2.2.1. With no PKCE challenge, nothing would tie a pushed request to this client."""
        refusal = Refusal("redirect_to_web", reason)
        if (
            self._terms.code_challenge
            and self._terms.redirect_uri
            and (self._terms.state or not profile().requires_state)
        ):
            refusal.members = requests.push(self._terms, self._client, self._source)
        self._end(refusal)

    def _end(self, refusal: Refusal) -> NoReturn:
        self._session.over = True
        raise refusal

    def _finish(self) -> str:
        session, attempt = self._session, self.attempt
        session.over = True
        if session.signing_up:
            details = (session.memo.get(name, "") for name in ("email", "phone_number", "password_hash"))
            attempt.user = accounts.create(session.username, *details)
        strength = {
            "acr": sequences.acr_of(session.passed, self._steps),
            "amr": sequences.amr_of(session.passed, self._steps),
        }
        person = people.local(attempt.user, auth_time=int(time.time()), **strength)
        tenant = person.claims["tenant_id"]
        if not session.signing_up and revocation.is_revoked(session.proven_at, tenant=tenant, user_id=attempt.user.pk):
            raise Refusal("invalid_grant", "the user's sessions were ended during this sign-in")
        if (passkey := session.memo.get(passkeys.USED)) and not Passkey.objects.filter(key=passkey).exists():
            raise Refusal("invalid_grant", "the passkey was deleted during this sign-in")
        if not session.signing_up:  # anyone can sign up, so sign-ups are not refunded
            allowances.give_back(session.memo)
        audit.note(authenticated=True)
        steps = [] if session.signing_up else session.passed
        code = grants.create(
            self._client,
            person,
            replace(self._terms, redirect_uri=""),
            steps=steps,
            passkey=passkey,
            cnf=session.cnf,
            replaces=session.gid,
            proven_at=session.proven_at,
        )
        self._request.handoff = Handoff()  # a cookie that came with the request is not this sign-in's
        # On this signal, lock-out packages reset their counts and Django sets last_login.
        user_logged_in.send_robust(type(attempt.user), request=attempt.request, user=attempt.user)
        return code
