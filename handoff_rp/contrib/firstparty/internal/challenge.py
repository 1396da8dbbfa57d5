"""This module handles requests to the authorization challenge endpoint (OAuth for First-Party Apps draft, section 5).

A native app signs a user in by posting the user's answer to each step, such as a password. ``prepare`` validates the
request and works out how far the sign-in has got. ``Challenge.run`` then checks the answers, and either issues an
authorization code or tells the client which step comes next.
"""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from django.contrib.auth import user_logged_in
from django.utils.module_loading import import_string

from handoff_rp.conf import profile
from handoff_rp.context import Handoff, HandoffRequest
from handoff_rp.contrib.authorize.internal import grants, people, requests
from handoff_rp.contrib.authorize.internal.people import Person
from handoff_rp.contrib.authorize.internal.requests import AuthorizationRequest
from handoff_rp.contrib.authorize.models import Grant
from handoff_rp.contrib.firstparty.internal import (
    accounts,
    auth_sessions,
    builtin_steps,
    challenge_parameters,
    passkeys,
    rate_limits,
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
from handoff_rp.internal.store import budgets
from handoff_rp.internal.trust import clients
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Client

_MAX_WRONG_ANSWERS = 5
_MAX_ANSWER = 16 * 1024
# An unfinished sign-in can count against a storage quota. We estimate a sign-in's size as the size of its authorization
# parameters plus this many bytes. The extra bytes cover the username, the caller's IP addresses, and any data that the
# sign-in steps save.
_SIZE_BESIDE_TERMS = 1024


class Unfinished(Refusal):
    """The Refusal that asks the client for the next sign-in step. It is not a failure, so it is not logged."""


def prepare(request: HandoffRequest, form: Form, client: Client, handle: str, session: AuthSession) -> "Challenge":
    """Validate a native app's sign-in request, and return an object that can check the user's credentials.

    ``session`` holds the state of the sign-in between requests. This function updates it from the request.
    """
    is_first_request = session.terms is None
    earlier_grant = _find_earlier_grant(session)
    source = callers.source(request)

    terms = _read_terms(form, client, session, earlier_grant)
    if is_first_request:
        _charge_for_storage(client, terms, source)
    _check_sign_up_is_allowed(client, session, is_first_request)

    steps = _available_steps(session)
    allowed_sequences = _allowed_sequences(client, session, steps, terms)
    if is_first_request and earlier_grant:
        _resume_from_grant(session, earlier_grant, allowed_sequences, terms)

    username, user = challenge_parameters.identify(form, session)
    if is_first_request:
        session.expires_at = time.time() + auth_sessions.LIFE
    _note_claimed_user(session, username, user)
    rate_limits.note_for_refund(session.memo, "address", source)
    session.terms = vars(terms)

    attempt = Attempt(
        request=request,
        client_id=client.client_id,
        username=username,
        user=user,
        passed=session.passed,
        memo=session.memo,
    )
    return Challenge(
        request=request,
        form=form,
        client=client,
        source=source,
        handle=handle,
        session=session,
        terms=terms,
        steps=steps,
        allowed_sequences=allowed_sequences,
        attempt=attempt,
    )


def _find_earlier_grant(session: AuthSession) -> Grant | None:
    """Return the Grant row from the user's earlier sign-in if they are authenticating again, and otherwise None."""
    if not session.gid:
        return None
    return resuming.valid_grant(session.gid)


def _read_terms(form: Form, client: Client, session: AuthSession, earlier_grant: Grant | None) -> AuthorizationRequest:
    """Return the sign-in's authorization parameters, such as its scopes.

    The first request of a sign-in supplies them. For later requests they are loaded from the stored ``session``.
    """
    if session.terms is None:
        return challenge_parameters.read_first_terms(form, client, session, earlier_grant)
    terms = AuthorizationRequest(**session.terms)
    challenge_parameters.check_terms_unchanged(form, terms)
    return terms


def _charge_for_storage(client: Client, terms: AuthorizationRequest, source: str) -> None:
    """Count a new AuthSession's size against the storage quota of the IP address ``source``.

    Anyone can use a public client's id or register their own client, and could fill our storage with AuthSessions. So
    the quota applies to public and self-registered clients. Other clients are exempt.
    """
    if clients.is_unverified(client):
        size = len(json.dumps(vars(terms))) + _SIZE_BESIDE_TERMS
        budgets.SIGN_INS.charge(source, size, auth_sessions.LIFE)


def _check_sign_up_is_allowed(client: Client, session: AuthSession, is_first_request: bool) -> None:
    """Abort an attempt to create an account from a native app, unless the site and the client both support that.

    The site must have set ``SIGN_UP``, and the client must have sign-in steps, such as a password, configured.
    """
    is_allowed = bool(options().sign_up and client.sign_in)
    if not session.signing_up or is_allowed:
        return
    session.over = True
    reason = "register=true needs a site that allows signing up"
    if is_first_request:
        raise Refusal("invalid_request", reason)
    raise Refusal("invalid_grant", reason)


def _available_steps(session: AuthSession) -> sequences.Steps:
    if session.signing_up:
        return builtin_steps.for_sign_up()
    return builtin_steps.for_sign_in()


def _allowed_sequences(
    client: Client, session: AuthSession, steps: sequences.Steps, terms: AuthorizationRequest
) -> list[list[str]]:
    """Return each sequence of steps, such as ``["password", "otp"]``, that can complete this sign-in.

    A sign-up has only one possible sequence, which contains all the sign-up steps.
    """
    if session.signing_up:
        sign_up_sequence = list(steps)
        return sequences.strong_enough([sign_up_sequence], steps, terms.requirements)
    usable_sequences = sequences.usable(client.sign_in, steps)
    return sequences.strong_enough(usable_sequences, steps, terms.requirements)


def _resume_from_grant(
    session: AuthSession, grant: Grant, allowed_sequences: list[list[str]], terms: AuthorizationRequest
) -> None:
    """Set up the sign-in state for a user who is authenticating again, as in a step-up.

    ``grant`` records who the user is, and which steps (such as "password") they completed last time. The user may be
    allowed to skip some of those steps, so we mark those as already completed.
    """
    session.passed = resuming.steps_kept(grant, allowed_sequences, terms.requirements)
    session.user_key = str(grant.user_id)
    session.password_digest = grant.password_digest
    if session.passed:
        session.proven_at = resuming.proven_at(grant)
    else:
        session.proven_at = 0


def _note_claimed_user(session: AuthSession, username: str, user: User) -> None:
    """Save the submitted username in the sign-in's state, with the primary key of the user who now has that name.

    A username can be reassigned to another user between two requests. We then clear the data that the sign-in steps
    have saved. Otherwise a one-time code that was sent to the former owner could sign someone in as the new owner.
    """
    claimed_key = ""
    if user:
        claimed_key = str(user.pk)
    names_another_user = bool(session.username) and claimed_key != session.claimed_key
    if names_another_user and not session.passed:
        session.memo.clear()
    session.claimed_key = claimed_key
    session.username = username


# The field ``handle`` holds a secret token, and error reports print the reprs of variables. A dataclass's default repr
# shows every field, so we set ``repr=False``.
@dataclass(frozen=True, kw_only=True, repr=False)
class Challenge:
    """A validated request to the authorization challenge endpoint, together with the state of its sign-in."""

    request: HandoffRequest
    form: Form
    client: Client
    # The caller's IP address (for IPv6, its /64 network), which we use as a key for rate limits.
    source: str
    # The random token that identifies this sign-in. The client sends it in the ``auth_session`` parameter.
    handle: str
    session: AuthSession
    terms: AuthorizationRequest
    steps: sequences.Steps
    # Each inner list is a sequence of step names, such as ``["password", "otp"]``. The user is signed in once they have
    # passed all the steps of any one list.
    allowed_sequences: list[list[str]]
    attempt: Attempt

    def run(self) -> str:
        """Check the user's answers (such as a password), and return an authorization code if the sign-in is complete.

        Otherwise raise a Refusal that tells the client what to do next. One request may answer several sign-in steps.
        """
        self._assess_risk()
        while True:
            self._take_next_step()
            if self.session.passed in self.allowed_sequences:
                break
        self._assess_risk()
        return self._finish()

    def _take_next_step(self) -> None:
        """Check the user's answer to the next sign-in step, such as a password, and record the step as completed.

        If the answer is missing or wrong, raise a Refusal that tells the client what to do next.
        """
        choices = sequences.next_steps(self.allowed_sequences, self.session.passed)
        if not choices:
            self._refuse_for_lack_of_steps()
        name = self._first_answered_step(choices)
        if name is None:
            self._ask_for(choices, Unfinished("insufficient_authorization", f"send {' or '.join(choices)}"))
        if not self._is_answer_right(name):
            self._count_wrong_answer()
            self._ask_for(choices, Refusal("insufficient_authorization", f"the {name} is not right"))
        self._mark_passed(name)

    def _first_answered_step(self, choices: list[str]) -> str | None:
        for name in choices:
            if self.form.get(name):
                return name
        return None

    def _is_answer_right(self, name: str) -> bool:
        """Return whether the user's answer to the named step is correct, after counting it against the rate limit."""
        step = self.steps[name]
        answer = self.form.get(name)
        if not self._can_take(name):
            raise requests.invalid("the parameter username is missing")
        # Anyone can use up an account's rate limit by sending wrong answers, which locks out the real user. So we apply
        # the limit only to steps whose answer could be guessed, such as a password. A passkey cannot be guessed, so the
        # real user can still sign in with a passkey.
        is_within_rate = True
        if step.needs_username and step.factors:
            is_within_rate = rate_limits.count_guess(name, self.attempt, self.session.user_key, self.source)
        if len(answer) > _MAX_ANSWER or "\x00" in answer:
            return False
        is_verified = self._verify(name, answer)
        has_user = self.attempt.user is not None or self.session.signing_up
        return is_verified and is_within_rate and has_user

    def _can_take(self, name: str) -> bool:
        """Return False if the named step needs a username and the client has not yet sent a username."""
        is_user_named = bool(self.attempt.username or self.attempt.user)
        return is_user_named or not self.steps[name].needs_username

    def _verify(self, name: str, answer: str) -> bool:
        """Return whether the named sign-in step accepts the user's answer.

        While the user is still unauthenticated, an exception in the step is logged and treated as a wrong answer. Most
        steps run their check only for a user who exists. So an error response would tell an anonymous caller that the
        user exists.
        """
        try:
            return _call_sites_code(f"step {name}", self.steps[name].verify, self.attempt, answer) is True
        except Refusal as refusal:
            if self.session.user_key or self.session.signing_up:
                raise
            audit.log_refusal("sign_in_refused", refusal)
            return False

    def _count_wrong_answer(self) -> None:
        """Increment this sign-in's count of wrong answers, and abort the sign-in if there have been too many."""
        self.session.wrong += 1
        if self.session.wrong >= _MAX_WRONG_ANSWERS:
            self._end(Refusal("invalid_grant", "too many wrong answers: this auth_session is over"))

    def _mark_passed(self, name: str) -> None:
        """Record that the user has completed the sign-in step ``name``, such as "password", and who that user is."""
        session = self.session
        session.passed.append(name)
        session.chosen.clear()
        if not session.proven_at:
            session.proven_at = time.time()
        user = self.attempt.user
        if user is not None:
            session.user_key = str(user.pk)
            session.password_digest = grants.password_digest(user)

    def _ask_for(self, choices: list[str], refusal: Refusal) -> NoReturn:
        """Add the JSON fields for the next sign-in step, such as ``next_steps``, to ``refusal`` and then raise it."""
        refusal.members.update(self._offer_steps(choices))
        refusal.members["auth_session"] = self.handle
        refusal.members["next_step"] = choices[0]
        refusal.members["next_steps"] = choices
        refusal.members["attempts_left"] = _MAX_WRONG_ANSWERS - self.session.wrong
        raise refusal

    def _offer_steps(self, choices: list[str]) -> dict[str, Any]:
        """Prepare each sign-in step that the user can take next, and return the steps' JSON fields for the response.

        For example, the passkey step returns a WebAuthn challenge, and the e-mail step may send a one-time code.
        """
        requested_step = self.form.get("step")
        offered = [name for name in choices if self._can_take(name)]
        if not offered:
            raise requests.invalid("the parameter username is missing")
        members: dict[str, Any] = {}
        for name in offered:
            is_requested = name == requested_step
            is_default = name == choices[0] and requested_step not in choices and not self.session.chosen
            is_chosen = is_requested or is_default
            try:
                members.update(_call_sites_code(f"step {name}", self.steps[name].offer, self.attempt, is_chosen))
            except Refusal as refusal:
                # A step that sends one-time codes raises a 429 when it is over its rate limit. A 429 response would not
                # tell the client which steps remain available, or that the user has just passed a step. So we normally
                # ignore the 429. We re-raise it only if the client asked for this step, or if this step is the only way
                # to begin the sign-in.
                is_only_way_to_begin = offered == [name] and not self.session.passed
                if refusal.status != 429 or is_requested or is_only_way_to_begin:
                    raise
            if is_chosen and name not in self.session.chosen:
                self.session.chosen.append(name)
        return members

    def _assess_risk(self) -> None:
        """Send the user to sign in with a browser instead, if the site judges this sign-in too risky.

        The site can name a function in its ``RISK`` setting. A truthy result from that function means too risky.
        """
        if options().risk and _call_sites_code("RISK", _call_risk_hook, options().risk, self.attempt):
            self._redirect_to_web("the sign-in must go on in a browser")

    def _refuse_for_lack_of_steps(self) -> NoReturn:
        """Abort the sign-in, because the client is configured with no list of sign-in steps that could complete it.

        For example, the request may demand two factors from a client that offers only a password. If the client has
        steps and an ``acr`` is required, we report that it cannot be met. Otherwise we send the user to a browser.
        """
        demands_acr = any(requirement.acr for requirement in self.terms.requirements)
        if self.client.sign_in and demands_acr:
            self._end(Refusal("unmet_authentication_requirements", "no sequence of this client is as strong as asked"))
        self._redirect_to_web("this client has no sequence of steps to offer")

    def _redirect_to_web(self, reason: str) -> NoReturn:
        """Abort the sign-in, and tell the client to continue in a browser with the error ``redirect_to_web``.

        See the OAuth for First-Party Apps draft, section 5.2.2.1. If the client has sent every parameter that a browser
        sign-in needs, we store the parameters as a pushed authorization request. The error response includes the pushed
        request's ``request_uri``. The parameters must include a PKCE challenge, because nothing else would tie the
        pushed request to this client.
        """
        refusal = Refusal("redirect_to_web", reason)
        lacks_state = profile().requires_state and not self.terms.state
        if self.terms.code_challenge and self.terms.redirect_uri and not lacks_state:
            refusal.members = requests.push(self.terms, self.client, self.source)
        self._end(refusal)

    def _end(self, refusal: Refusal) -> NoReturn:
        """Mark the sign-in as finished, so that the client cannot reuse its ``auth_session``, and raise ``refusal``."""
        self.session.over = True
        raise refusal

    def _finish(self) -> str:
        """Create the grant for a completed sign-in or sign-up, and return its authorization code."""
        self.session.over = True
        if self.session.signing_up:
            self.attempt.user = self._create_account()
        person = self._describe_person()
        self._check_user_not_revoked(person)
        self._check_passkey_not_deleted()
        # Every request was counted against its IP address's rate limits. A successful sign-in should not use up those
        # limits, so we subtract its requests again. We keep a sign-up's requests counted, because anyone can complete a
        # sign-up.
        if not self.session.signing_up:
            rate_limits.refund(self.session.memo)
        audit.note(authenticated=True)
        code = self._create_grant(person)
        self._send_logged_in_signal()
        return code

    def _create_account(self) -> User:
        """Create the new user from the e-mail address and other details that were entered during the sign-up."""
        memo = self.session.memo
        return accounts.create(
            username=self.session.username,
            email=memo.get("email", ""),
            number=memo.get("phone_number", ""),
            password_hash=memo.get("password_hash", ""),
        )

    def _describe_person(self) -> Person:
        """Return the user who has just signed in, with the claims for their access tokens, such as ``acr``."""
        acr = sequences.acr_of(self.session.passed, self.steps)
        amr = sequences.amr_of(self.session.passed, self.steps)
        return people.local(self.attempt.user, auth_time=int(time.time()), acr=acr, amr=amr)

    def _check_user_not_revoked(self, person: Person) -> None:
        """Refuse the sign-in if the user's access was revoked after they passed the first step of this sign-in."""
        if self.session.signing_up:
            return
        tenant = person.claims["tenant_id"]
        if revocation.is_revoked(self.session.proven_at, tenant=tenant, user_id=person.user.pk):
            raise Refusal("invalid_grant", "the user's sessions were ended during this sign-in")

    def _check_passkey_not_deleted(self) -> None:
        """Refuse the sign-in if the user authenticated with a passkey that has since been deleted."""
        passkey_key = self.session.memo.get(passkeys.USED)
        if passkey_key and not Passkey.objects.filter(key=passkey_key).exists():
            raise Refusal("invalid_grant", "the passkey was deleted during this sign-in")

    def _create_grant(self, person: Person) -> str:
        """Save the access that this sign-in gives the client as a Grant row, and return the authorization code.

        The row also lists the sign-in steps that the user completed, such as "password", and the time of the first. If
        the user must authenticate again later, we use those details to decide which steps they may skip.
        """
        sign_in_steps = self.session.passed
        if self.session.signing_up:
            sign_in_steps = []
        return grants.create(
            self.client,
            person,
            replace(self.terms, redirect_uri=""),
            steps=sign_in_steps,
            passkey=self.session.memo.get(passkeys.USED),
            cnf=self.session.cnf,
            replaces=self.session.gid,
            proven_at=self.session.proven_at,
        )

    def _send_logged_in_signal(self) -> None:
        """Send ``user_logged_in``, so that Django sets ``last_login`` and lockout packages reset their counters."""
        # Receivers of ``user_logged_in`` may read ``request.handoff`` to learn whether a partner signed this user in.
        # That attribute comes from the session cookie, and a native app's request may carry the cookie of an unrelated
        # browser session. So we empty the attribute before sending the signal.
        self.request.handoff = Handoff()
        user = self.attempt.user
        user_logged_in.send_robust(type(user), request=self.attempt.request, user=user)


def _call_risk_hook(path: str, attempt: Attempt) -> Any:
    return import_string(path)(attempt)


def _call_sites_code(description: str, function: Callable[..., Any], *arguments: object) -> Any:
    """Call a sign-in step or the site's risk assessment hook (``RISK``), and return its result.

    The site may have written ``function``, so it may raise anything. PermissionDenied becomes the OAuth error
    ``access_denied``, and an unexpected exception becomes a 503.
    """
    return hooks.call_with_passwords(description, "access_denied", function, *arguments)
