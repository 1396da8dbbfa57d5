"""The endpoints at which the site's own apps sign a user in, and enrol the user's passkeys."""

import threading
import time
from collections.abc import Callable

from django.db import connections
from django.http import HttpResponse

from handoff_rp.contrib.firstparty.internal import accounts, auth_sessions, challenge, passkeys, rate_limits, resuming
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.form import Form
from handoff_rp.internal.http import callers
from handoff_rp.internal.http.api import ApiRequest, ApiView, BearerAuthentication, ClientAuthentication, ClientView
from handoff_rp.internal.http.routes import POST, Route, as_json
from handoff_rp.internal.oauth import bearer, client_authentication, step_up
from handoff_rp.internal.request_state import state_of
from handoff_rp.internal.revocation import ValidToken
from handoff_rp.models import Client

# Unless a sign-in succeeds, the challenge endpoint takes at least this many seconds to respond. We make more database
# queries for a known username than for an unknown one. Without a minimum response time, an attacker could time our
# responses to learn which usernames exist.
_LEAST_TIME = 0.1
# A user can enrol a passkey only for this many seconds after the first step of their sign-in.
_MAX_SIGN_IN_AGE_TO_ENROL = 300


class _ChallengeAuthentication(ClientAuthentication):
    """Client authentication for the challenge endpoint, where ``auth_session`` may replace ``client_id``."""

    def get_auth(self, request: ApiRequest) -> client_authentication.Caller:
        """Apply the rate limit for the caller's IP address, then authenticate and return the calling client."""
        rate_limits.count_address("address", callers.source(request.http_request))
        handle = request.form.get("auth_session")
        # A public client that sends ``auth_session`` may omit ``client_id`` (OAuth for First-Party Apps draft, section
        # 5.1).
        if handle and not _names_a_client(request.form, request.META.get("HTTP_AUTHORIZATION")):
            audit.note(authenticated=False, explain=True)
            request.form.add("client_id", auth_sessions.client_id_of(handle))
        return super().get_auth(request)


def _names_a_client(form: Form, authorization_header: str | None) -> bool:
    return bool(form.get("client_id") or form.get("client_assertion") or authorization_header)


class ChallengeView(ClientView):
    """The authorization challenge endpoint, to which an app posts the user's answer to each step of a sign-in."""

    route = Route("challenge", POST, "sign_in_refused")
    authentication_classes = (_ChallengeAuthentication,)

    def validate(self, request: ApiRequest, client: Client) -> dict[str, str]:
        """Refuse a client that is not first-party. Return the ``cnf`` claim for its DPoP key or certificate, if any."""
        if not client.first_party:
            raise Refusal("unauthorized_client", "this endpoint is for first-party clients")
        cnf: dict[str, str] = request.auth.confirmation()
        return cnf

    def perform(self, request: ApiRequest, client: Client, cnf: dict[str, str]) -> HttpResponse:
        """Check the posted credentials, and respond with an authorization code, the next sign-in step or an error."""
        started = time.monotonic()
        http_request = request.http_request
        prepared = None
        try:
            sent_handle = request.form.get("auth_session")
            with auth_sessions.checked_out(sent_handle, client.client_id, cnf) as (handle, session):
                prepared = challenge.prepare(http_request, request.form, client, handle, session)
                code = prepared.run()
            response = as_json({"authorization_code": code})
        except challenge.Unfinished as unfinished:
            body = {"error": unfinished.error, "error_description": unfinished.reason, **unfinished.members}
            response = as_json(body, 400)
            # Django logs every 400 response as a warning. This one only asks the client for the next sign-in step,
            # which is a normal part of the protocol. So we stop Django from logging it.
            state_of(http_request).logged_status = 400
        except Refusal as refusal:
            response = self.route.refuse(http_request, refusal)
        if prepared is not None:
            _in_background(prepared.attempt.background)
        if response.status_code != 200:
            _sleep_until(started + _LEAST_TIME)
        return response


def _sleep_until(monotonic_time: float) -> None:
    time.sleep(max(0, monotonic_time - time.monotonic()))


def _in_background(jobs: list[Callable[[], object]]) -> None:
    """Run slow jobs, such as e-mailing a one-time code, in a new thread.

    We send a sign-in code only to a user who exists. If the response waited for the code to be sent, the delay would
    tell an attacker that the user exists. Running the jobs in the request's thread after the response is not safe
    either. The attacker could measure the delay with a second request on the same connection.
    """

    def run() -> None:
        for job in jobs:
            job()
        connections.close_all()

    if jobs:
        threading.Thread(target=run, name="handoff-send").start()


class PasskeyView(ApiView):
    """The endpoint at which a native app enrols a passkey for the user whom its access token identifies."""

    route = Route("passkeys", POST)
    authentication_classes = (BearerAuthentication,)

    def post(self, request: ApiRequest) -> HttpResponse:
        """Enrol the credential in the ``passkey`` parameter. If it is absent, return the WebAuthn creation options."""
        caller = request.auth
        _check_first_party_sign_in(caller)
        client_authentication.count_request(caller.client, f"passkeys.{caller.user.pk}")
        _check_sign_in_is_fresh_and_strong(caller)
        gid = caller.token.grant_id
        credential_json = request.form.get("passkey")
        if not credential_json:
            return as_json({"passkey_options": passkeys.enrolment_options(caller.user, gid)})
        passkeys.enrol(caller.user, gid, credential_json)
        return as_json({}, 201)


def _check_first_party_sign_in(caller: ValidToken) -> None:
    """Raise a 403 unless the access token belongs to one of the site's own apps, and its user signed in directly.

    A user who came through a partner is refused. So is a user who is no longer allowed to sign in.
    """
    is_first_party = caller.client.first_party and caller.token.provider == "local"
    if not is_first_party or not accounts.may_sign_in(caller.user):
        scheme = caller.token.type.lower()
        raise bearer.challenging_refusal(scheme, "insufficient_scope", "this needs a first-party sign-in", 403)


def _check_sign_in_is_fresh_and_strong(caller: ValidToken) -> None:
    """Raise a 401 that asks for a step-up, unless the user's sign-in is recent and strong enough to enrol a passkey.

    A passkey counts as two factors. So if the account already has a second factor, the current sign-in must have used
    two factors. Otherwise someone who knows only the password could enrol a passkey, and use that passkey to bypass the
    second factor.
    """
    required_acr: tuple[str, ...] = ()
    if any(accounts.second_factors(caller.user).values()):
        required_acr = (step_up.MULTI_FACTOR,)
    requirement = step_up.Requirement(required_acr, _MAX_SIGN_IN_AGE_TO_ENROL)
    grant = resuming.valid_grant(caller.token.grant_id)
    # To enrol a passkey, the user must have completed the first step of their sign-in, such as the password, recently.
    # ``grant.session`` is set if the user authorized this app from a browser session that a handoff started. Such a
    # session records only the time of the last step. We then cannot check the first step's time, so we always ask for a
    # new sign-in.
    if grant.session or step_up.unmet([requirement], caller.token.handoff.acr, resuming.proven_at(grant)):
        scheme = caller.token.type.lower()
        reason = "enrolling a passkey needs a fresh sign-in, with the second factor if there is one"
        raise bearer.challenging_refusal(
            scheme, "insufficient_user_authentication", reason, 401, **requirement.parameters
        )
