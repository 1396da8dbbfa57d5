import threading
import time
from collections.abc import Callable

from django.db import connections
from django.http import HttpResponse

from handoff_rp.contrib.firstparty.internal import accounts, allowances, auth_sessions, passkeys, resuming
from handoff_rp.contrib.firstparty.internal.challenge import Challenge, Unfinished
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.http import callers
from handoff_rp.internal.http.api import ApiRequest, ApiView, BearerAuthentication, ClientAuthentication, ClientView
from handoff_rp.internal.http.routes import POST, Route, as_json
from handoff_rp.internal.oauth import bearer, client_authentication, step_up
from handoff_rp.models import Client

# Any response but a 200 takes at least this long, which hides the extra queries made for a user who exists.
_LEAST_TIME = 0.1
_FRESH = 300


class _ChallengeAuthentication(ClientAuthentication):
    def get_auth(self, request: ApiRequest) -> client_authentication.Caller:
        allowances.count("address", callers.source(request.http_request))
        form, authorization = request.form, request.META.get("HTTP_AUTHORIZATION")
        value = form.get("auth_session")
        if value and not (form.get("client_id") or form.get("client_assertion") or authorization):
            audit.note(authenticated=False, explain=True)
            form.add("client_id", auth_sessions.client_id_of(value))  # section 5.1: a public client may leave it out
        return super().get_auth(request)


class ChallengeView(ClientView):
    route = Route("challenge", POST, "sign_in_refused")
    authentication_classes = (_ChallengeAuthentication,)

    def validate(self, request: ApiRequest, client: Client) -> dict[str, str]:
        if not client.first_party:
            raise Refusal("unauthorized_client", "this endpoint is for first-party clients")
        cnf: dict[str, str] = request.auth.confirmation()
        return cnf

    def perform(self, request: ApiRequest, client: Client, cnf: dict[str, str]) -> HttpResponse:
        started, turn, http_request = time.monotonic(), None, request.http_request
        try:
            with auth_sessions.held(request.form.get("auth_session"), client.client_id, cnf) as (value, session):
                turn = Challenge(http_request, request.form, client, value, session)
                response = as_json({"authorization_code": turn.run()})
        except Unfinished as step:
            response = as_json({"error": step.error, "error_description": step.reason, **step.members}, 400)
            http_request.handoff_logged_status = 400  # it is a step of the protocol, and no fault
        except Refusal as refusal:
            response = self.route.refuse(http_request, refusal)
        _in_background(turn.attempt.background if turn else [])
        if response.status_code != 200:
            time.sleep(max(0, started + _LEAST_TIME - time.monotonic()))
        return response


def _in_background(jobs: list[Callable[[], object]]) -> None:
    """Run jobs in a thread. Run after the response, they would delay the connection's next request measurably."""

    def run() -> None:
        for job in jobs:
            job()
        connections.close_all()

    if jobs:
        threading.Thread(target=run, name="handoff-send").start()


class PasskeyView(ApiView):
    route = Route("passkeys", POST)
    authentication_classes = (BearerAuthentication,)

    def post(self, request: ApiRequest) -> HttpResponse:
        """Enrol the posted ``passkey`` or, if there is none, return the options for creating one."""
        user, client, token = request.auth.user, request.auth.client, request.auth.token
        scheme = token.type.lower()
        if not client.first_party or token.provider != "local" or not accounts.may_sign_in(user):
            raise bearer.challenge(scheme, "insufficient_scope", "this needs a first-party sign-in", 403)
        client_authentication.count(client, f"passkeys.{user.pk}")
        # A passkey counts as two factors, so one factor must not add it to an account that has a second.
        has_second = any(accounts.second_factors(user).values())
        needed = step_up.Requirement((step_up.MULTI_FACTOR,) if has_second else (), _FRESH)
        grant = resuming.valid_grant(token.grant_id)
        # Refuse a grant made in a browser session, which knows only when the last sign-in step was passed.
        if grant.session or step_up.unmet([needed], token.handoff.acr, resuming.proven_at(grant)):
            reason = "enrolling a passkey needs a fresh sign-in, with the second factor if there is one"
            raise bearer.challenge(scheme, "insufficient_user_authentication", reason, 401, **needed.parameters)
        if credential := request.form.get("passkey"):
            passkeys.enrol(user, token.grant_id, credential)
            return as_json({}, 201)
        return as_json({"passkey_options": passkeys.enrolment_options(user, token.grant_id)})
