"""This module tests an IdP's token against a provider's settings, and reports the result of every check.

The test issues no token or code. An operator runs the test from the admin or the command line. A partner runs it by
sending the token to this site's check endpoint.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.form import Form
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.jose.tokens import BadToken, Token
from handoff_rp.internal.oauth import delegation, exchange, subject_tokens
from handoff_rp.internal.provisioning import pasted, warnings
from handoff_rp.internal.text import quoted
from handoff_rp.internal.trust import clients, keysets, mapping
from handoff_rp.internal.trust.frozen import AnyProvider, FrozenClient, freeze
from handoff_rp.internal.trust.schema import EXCHANGE, JWT_BEARER, JWT_DPOP
from handoff_rp.internal.users import api_calls
from handoff_rp.models import Client, Provider

_MAX_ROLES_LISTED = 50
# A partner can ask this site to test a token. If a check in that test fails because of a server error, the partner sees
# this text and not the error's details.
OUTAGE = "we cannot check this now; try again, or ask the site's operator, quoting X-Request-Id"


@dataclass(frozen=True)
class Finding:
    """The result of one check of a token. ``problem`` is empty if the check passed."""

    check: str
    expected: str
    found: str
    problem: str = ""

    @property
    def detail(self) -> str:
        """Return the reason for a failed check, or the expected and actual values for a check that passed."""
        if self.problem:
            return self.problem
        return f"expected {self.expected}; found {self.found}"


@dataclass(frozen=True)
class Report:
    """The result of testing a token against a provider, as shown to an operator.

    If the token endpoint would accept the token, ``claims`` holds the claims of the resulting access token. Otherwise
    ``refusal`` gives the reason for rejection. ``warnings`` are about the provider's settings, and do not affect
    whether the token is accepted.
    """

    findings: list[Finding]
    claims: dict[str, Any]
    refusal: str
    warnings: list[str]


def try_token(text: str, provider: Provider) -> Report:
    """Test whether a provider would accept a pasted token, and return the result of each check for an operator.

    The verdict comes from ``exchange.assess``, the function that the token endpoint uses. That function stops at the
    first failed check, but the operator should see every failure. So we also run each check separately.
    """
    try:
        text = pasted.token_in(text)
    except BadToken as error:
        return Report([_bad_format(error)], {}, f"the subject token {error}", list(warnings.about_claims(provider, {})))
    findings = findings_of(text, provider)
    unverified_claims = {}
    with suppress(BadToken):
        unverified_claims = tokens.parse(text).claims
    mapping_warnings = list(warnings.about_claims(provider, unverified_claims))
    try:
        claims = _claims_to_issue(text, provider)
    except Refusal as refusal:
        # A refusal has a traceback if one of the site's hooks raised an exception. The ``Report`` that we return says
        # where the exception was raised, but has no traceback. So we log the traceback for the operator.
        if refusal.traceback:
            audit.log_refusal("request_refused", refusal)
        return Report(findings, {}, refusal.reason, mapping_warnings)
    if not provider.clients.exists():
        mapping_warnings.append("The provider has no client yet, so nobody can exchange this token.")
    return Report(findings, claims, "", mapping_warnings)


def _claims_to_issue(subject_token: str, provider: Provider) -> dict[str, Any]:
    """Simulate a token exchange, and return the claims of the access token that it would issue.

    Raise Refusal if the token endpoint would reject ``subject_token``, or the person could not then be signed in.
    """
    usable_client = _first_usable_client(provider)
    client = _stand_in_for(usable_client, provider)
    form = Form([("subject_token", subject_token), ("subject_token_type", exchange.JWT)])
    request = exchange.parse_request(form, client)
    token = exchange.assess(request)
    if not provider.enabled:
        raise Refusal("invalid_client", "the provider is disabled")
    if usable_client is None and provider.clients.exists():
        if provider.clients.filter(enabled=True).exists():
            raise Refusal("invalid_client", "no enabled client of the provider can authenticate and exchange a token")
        raise Refusal("invalid_client", "every client of the provider is disabled")
    api_calls.check_without_arriving(token, provider)
    return dict(token.claims)


def _first_usable_client(provider: Provider) -> Client | None:
    """Return the provider's oldest client that is enabled, can authenticate and may exchange a token, or None."""
    for client in provider.clients.filter(enabled=True).order_by("pk"):
        may_exchange = any(clients.may_use(client, grant_type) for grant_type in (EXCHANGE, JWT_BEARER, JWT_DPOP))
        if may_exchange and not any(warnings.obstacles(client)):
            return client
    return None


def _stand_in_for(row: Client | None, provider: Provider) -> FrozenClient:
    """Return the client in whose name to simulate a token exchange. With no ``row``, it has the default settings."""
    if row is None:
        return FrozenClient(client_id="(none)", provider=provider)
    return FrozenClient(client_id=row.client_id, provider=provider, scope=row.scope, first_party=row.first_party)


def findings_of(text: str, provider: Provider, *, for_partner: bool = False) -> list[Finding]:
    """Run every check on the token, even after a failure, and return a ``Finding`` for each check.

    ``for_partner`` is true if a partner will see the results. In that case, the denylist and logout checks run only
    when the token's issuer and signature are valid. Otherwise a partner could forge a token for any user, and learn
    whether that user is blocked or has logged out.
    """
    try:
        token = tokens.parse(text)
    except BadToken as error:
        return [_bad_format(error)]
    findings = [Finding("format", "a signed JWT", "a signed JWT")]
    may_be_forged = False
    for check in subject_tokens.CHECKS:
        if may_be_forged and check is subject_tokens.not_logged_out:
            continue
        finding = _check_finding(check, token, provider, for_partner=for_partner)
        findings.append(finding)
        proves_origin = check in (subject_tokens.issuer, subject_tokens.signature)
        if for_partner and proves_origin and finding.problem:
            may_be_forged = True
    if may_be_forged:
        without_denylists = freeze(provider, denied_subjects=[], denied_tenants=[])
        findings.extend(_mapping_findings(token, without_denylists))
    else:
        findings.extend(_mapping_findings(token, provider))
        findings.append(_actor_finding(token, provider, for_partner=for_partner))
    return findings


def _bad_format(error: BadToken) -> Finding:
    """Return a failed ``Finding`` for text that cannot be parsed as a JWT."""
    return Finding("format", "a signed JWT", "", f"the token {error}")


def _attempt(step: Callable[..., Any], *arguments: object, hide_outages: bool = False) -> tuple[Any, str]:
    """Call one validation step of a token exchange. Return (result, "") on success, or (None, reason) on rejection."""
    try:
        return step(*arguments), ""
    except BadToken as error:
        return None, f"the token {error}"
    except Refusal as refusal:
        if hide_outages and refusal.status >= 500:
            return None, OUTAGE
        return None, refusal.reason


def _check_finding(check: Callable[..., Any], token: Token, provider: Provider, *, for_partner: bool) -> Finding:
    """Run one check on the token, such as the issuer check, and return the result to show in the report."""
    _, problem = _attempt(check, token, provider, hide_outages=for_partner)
    expected, found = _expected_and_found(token, provider)[check.__name__]
    return Finding(check.__name__.replace("_", " "), expected, found, problem)


def _expected_and_found(token: Token, provider: Provider) -> dict[str, tuple[str, str]]:
    """Return a dict from each token check's name to two strings: what the check expects, and what the token has."""
    claims = token.claims
    header = token.header
    provider_keys = [key.kid or key.x5t or key.kind for key in keysets.known_keys(provider).keys]
    key_id = header.get("kid", header.get("x5t"))
    times = ", ".join(f"{name} {_format_time(claims[name])}" for name in ("iat", "nbf", "exp") if name in claims)
    now = _format_time(time.time())
    expected_scope = quoted(provider.required_scope) if provider.required_scope else "any"
    required_values = {name: claims.get(name) for name in provider.required_claims}
    return {
        "issuer": (quoted(provider.issuer), quoted(claims.get("iss"))),
        "signature": (f"a key of {quoted(provider_keys)}", f"{header['alg']}, key {quoted(key_id)}"),
        "kind": ("an access token or ID token", f"typ {quoted(header.get('typ'))}"),
        "lifetime": (f"valid at {now}, give or take {config().clock_skew} s", times or "nothing"),
        "audience": (quoted(provider.audience or None), quoted(claims.get("aud"))),
        "scope": (expected_scope, quoted(subject_tokens.scopes_of(token))),
        "required_claims": (quoted(provider.required_claims or None), quoted(required_values or None)),
        "not_logged_out": ("issued after any logout", f"issued {_format_time(subject_tokens.asserted_at(token))}"),
    }


def _format_time(value: object) -> str:
    """Format a token's timestamp as a date and time in UTC. If the value is not a timestamp, return it in quotes."""
    seconds = tokens.timestamp(value)
    if seconds is None:
        return quoted(value)
    return f"{datetime.fromtimestamp(seconds, timezone.utc):%Y-%m-%d %H:%M:%S} UTC"


def _mapping_findings(token: Token, provider: AnyProvider) -> Iterator[Finding]:
    """Yield a ``Finding`` for each value that the provider reads from a token, such as the subject and the tenant."""

    def finding(name: str, expected: str, step: Callable[..., Any], describe: Callable[[Any], str] = quoted) -> Finding:
        value, problem = _attempt(step, token.claims, provider)
        if problem:
            return Finding(name, expected, "", problem)
        return Finding(name, expected, describe(value))

    places = {**mapping.DEFAULTS, **provider.claims}
    yield finding("subject", f"a value in {quoted(places['subject'])}", mapping.subject)
    yield finding("tenant", _expected_tenant(provider, places["tenant"]), mapping.tenant)
    yield finding("permissions", f"within {quoted(provider.allowed_perms)}", _describe_permissions, describe=str)
    yield finding("profile", f"optional, in {quoted(places['email'])} and {quoted(places['name'])}", mapping.profile)
    if provider.attributes:
        yield finding("attributes", f"optional, in {quoted(provider.attributes)}", mapping.attributes)


def _expected_tenant(provider: AnyProvider, place: str) -> str:
    """Describe which tenants the provider accepts, and from which claim it reads the tenant."""
    if provider.fixed_tenant:
        return provider.fixed_tenant
    if provider.any_tenant:
        return f"any value in {quoted(place)}"
    return f"one of {quoted(list(provider.tenants))} in {quoted(place)}"


def _describe_permissions(claims: mapping.Claims, provider: AnyProvider) -> str:
    """Return a line of text that tells which permissions the token's user would get.

    The text also lists the permissions that the provider is not allowed to grant, and the roles that give no
    permission.
    """
    granted = mapping.perms(claims, provider)
    description = quoted(granted)
    dropped = sorted(mapping.asserted_perms(claims, provider) - set(granted))
    if dropped:
        description += f"; dropped: {quoted(dropped)}"
    # ``unmapped_roles`` raises BadToken if the roles claim is malformed. But a real token exchange ignores that claim
    # when the provider does not use roles. So we ignore the error here, or we would report a good token as rejected.
    unmapped_roles = []
    with suppress(BadToken):
        unmapped_roles = mapping.unmapped_roles(claims, provider)
    if unmapped_roles:
        listed_roles = ", ".join(quoted(role) for role in unmapped_roles[:_MAX_ROLES_LISTED])
        description += f"; roles that map to nothing: {listed_roles}"
    if len(unmapped_roles) > _MAX_ROLES_LISTED:
        description += f" and {len(unmapped_roles) - _MAX_ROLES_LISTED} more"
    return description


def _actor_finding(token: Token, provider: Provider, *, for_partner: bool) -> Finding:
    """Check the token's ``act`` claim, which names someone who acts for the subject, and return a ``Finding``."""
    _, problem = _attempt(delegation.actors_in, token, provider, hide_outages=for_partner)
    expected = "any" if provider.allow_delegation else "none"
    return Finding("actor", expected, quoted(token.claims.get("act")), problem)
