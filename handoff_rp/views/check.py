"""Defines an endpoint for dry runs of a token exchange. A partner gets the result of each check, but no token."""

from collections.abc import Mapping
from typing import Any

from django.http import HttpResponse

from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.form import Form
from handoff_rp.internal.http.api import ApiRequest, ClientView
from handoff_rp.internal.http.routes import POST, Route, as_json
from handoff_rp.internal.oauth import exchange
from handoff_rp.internal.provisioning import token_test
from handoff_rp.internal.sessions import codes
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import clients, origins
from handoff_rp.internal.trust.schema import EXCHANGE
from handoff_rp.models import Client


class CheckView(ClientView):
    """The view that takes the same request as a token exchange, and answers with a report in place of a token."""

    route = Route("check", POST)

    def validate(self, request: ApiRequest, client: Client) -> dict[str, str] | Refusal:
        """Check the client's DPoP proof or certificate, and return the ``cnf`` claim that a new token would get.

        If the check fails, return the exception instead of raising it. This view is a dry run, so it lists the failure
        in its report and does not reject the request.
        """
        try:
            cnf: dict[str, str] = request.auth.confirmation()
        except Refusal as refusal:
            # The error ``use_dpop_nonce`` only asks the client to retry with a nonce, which is a normal step of DPoP.
            # So we send it as an ordinary OAuth error response, and do not report it as a failed check.
            if refusal.error == "use_dpop_nonce":
                raise
            return refusal
        return cnf

    def perform(self, request: ApiRequest, client: Client, cnf: dict[str, str] | Refusal) -> HttpResponse:
        """Respond with the result of each check on the subject token, and whether the exchange would succeed."""
        claims = None
        try:
            claims = _try_exchange(request.form, client, cnf)
        except Refusal as refusal:
            reason = refusal.reason
            if refusal.status >= 500:
                # The cause of a server error is only logged. The partner gets a generic message about an outage.
                audit.log_refusal(self.route.event, refusal)
                reason = token_test.OUTAGE
            verdict = f"{refusal.error}: {reason}"
        else:
            verdict = "an exchange of this request would succeed"
        is_accepted = claims is not None
        checks = _subject_token_checks(request.form.get("subject_token"), client)
        checks.append({"name": "exchange", "passed": is_accepted, "detail": verdict})
        return as_json({"accepted": is_accepted, "checks": checks, "claims": claims})


def _try_exchange(form: Form, client: Client, cnf: dict[str, str] | Refusal) -> Mapping[str, Any]:
    """Simulate a token exchange, and return the claims of the access token that it would issue.

    Raise the same Refusal as the token endpoint would if the exchange is not allowed.
    """
    if form.require("grant_type") != EXCHANGE:
        raise Refusal("unsupported_grant_type", f"only {EXCHANGE} can be checked")
    if not clients.may_use(client, EXCHANGE):
        raise Refusal("unauthorized_client", "this client is not registered for this grant_type")
    if isinstance(cnf, Refusal):
        raise cnf
    exchange_request = exchange.parse_request(form, client)
    code_options = None
    if exchange_request.wants_code:
        code_options = codes.read_options(form, client)
    # This dry run never returns the token. We sign the token anyway, because a real exchange rejects an oversized token
    # while signing it.
    token = access_tokens.sign(exchange.assess(exchange_request), cnf)
    if code_options:
        codes.landing_path(code_options, origins.origin_for(token.handoff))
    return token.claims


def _subject_token_checks(text: str, client: Client) -> list[dict[str, Any]]:
    """Run each check on the subject token, and return a list of dicts with ``name``, ``passed`` and ``detail``."""
    if client.provider is None or not text:
        return []
    findings = token_test.findings_of(text, client.provider, for_partner=True)
    return [{"name": finding.check, "passed": not finding.problem, "detail": finding.detail} for finding in findings]
