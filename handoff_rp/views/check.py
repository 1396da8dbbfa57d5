"""A partner tries an exchange, and gets every check. Nothing is issued."""

from collections.abc import Mapping
from typing import Any

from django.http import HttpResponse

from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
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
    route = Route("check", POST)

    def validate(self, request: ApiRequest, client: Client) -> dict[str, str] | Refusal:
        try:
            cnf: dict[str, str] = request.auth.confirmation()
        except Refusal as refusal:
            if refusal.error == "use_dpop_nonce":  # a step of DPoP, after which the client sends the request again
                raise
            return refusal
        return cnf

    def perform(self, request: ApiRequest, client: Client, cnf: dict[str, str] | Refusal) -> HttpResponse:
        claims, verdict = None, "an exchange of this request would succeed"
        try:
            claims = _try_exchange(request, client, cnf)
        except Refusal as refusal:
            if refusal.status >= 500:
                audit.log_refusal(self.route.event, refusal)
            verdict = f"{refusal.error}: {token_test.OUTAGE if refusal.status >= 500 else refusal.reason}"
        text = request.form.get("subject_token")
        findings = token_test.findings_of(text, client.provider, for_partner=True) if client.provider and text else []
        checks = [{"name": each.check, "passed": not each.problem, "detail": each.detail} for each in findings]
        checks.append({"name": "exchange", "passed": claims is not None, "detail": verdict})
        return as_json({"accepted": claims is not None, "checks": checks, "claims": claims})


def _try_exchange(request: ApiRequest, client: Client, cnf: dict[str, str] | Refusal) -> Mapping[str, Any]:
    if request.form.require("grant_type") != EXCHANGE:
        raise Refusal("unsupported_grant_type", f"only {EXCHANGE} can be checked")
    if not clients.may_use(client, EXCHANGE):
        raise Refusal("unauthorized_client", "this client is not registered for this grant_type")
    if isinstance(cnf, Refusal):
        raise cnf
    asked = exchange.parse_request(request.form, client)
    options = codes.read_options(request.form, client) if asked.wants_code else None
    token = access_tokens.sign(exchange.assess(asked), cnf)  # signed, as only then is its size known
    if options:
        codes.landing_path(options, origins.of(token.handoff))
    return token.claims
