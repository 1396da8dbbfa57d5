"""Trying a subject token against a provider: every check, and nothing issued."""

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
from handoff_rp.internal.trust import keysets, mapping
from handoff_rp.internal.trust.frozen import AnyProvider, FrozenClient, freeze
from handoff_rp.models import Provider

_ROLES_SHOWN = 50
OUTAGE = "we cannot check this now; try again, or ask the site's operator, quoting X-Request-Id"


@dataclass(frozen=True)
class Finding:
    check: str
    expected: str
    found: str
    problem: str = ""

    @property
    def detail(self) -> str:
        return self.problem or f"expected {self.expected}; found {self.found}"


@dataclass(frozen=True)
class Report:
    findings: list[Finding]
    # What the endpoint would answer: one of these two is empty.
    claims: dict[str, Any]
    refusal: str
    # Warnings about the provider's claim mapping. They do not change the verdict.
    warnings: list[str]


def try_token(text: str, provider: Provider) -> Report:
    """The verdict is ``exchange.assess``'s own. The findings run its checks one by one, past any failure."""
    try:
        text = pasted.token_in(text)
    except BadToken as error:
        return Report([_bad_format(error)], {}, f"the subject token {error}", list(warnings.about_claims(provider, {})))
    findings, given = findings_of(text, provider), {}
    with suppress(BadToken):
        given = tokens.parse(text).claims
    warned = list(warnings.about_claims(provider, given))
    client = _first_client(provider)
    try:
        form = Form([("subject_token", text), ("subject_token_type", exchange.JWT)])
        claims = dict(exchange.assess(exchange.parse_request(form, client)).claims)
        if not provider.enabled:
            raise Refusal("invalid_client", "the provider is disabled")
    except Refusal as refusal:
        if refusal.traceback:  # a hook has failed, and the report says only where
            audit.log_refusal("request_refused", refusal)
        return Report(findings, {}, refusal.reason, warned)
    return Report(findings, claims, "", warned)


def _first_client(provider: Provider) -> FrozenClient:
    """Return the provider's first enabled client or, if it has none, a client with every default."""
    row = provider.clients.filter(enabled=True).order_by("pk").first()
    if row is None:
        return FrozenClient(client_id="(none)", provider=provider)
    return FrozenClient(client_id=row.client_id, provider=provider, scope=row.scope, first_party=row.first_party)


def _bad_format(error: BadToken) -> Finding:
    return Finding("format", "a signed JWT", "", f"the token {error}")


def findings_of(text: str, provider: Provider, *, for_partner: bool = False) -> list[Finding]:
    try:
        token = tokens.parse(text)
    except BadToken as error:
        return [_bad_format(error)]
    return [Finding("format", "a signed JWT", "a signed JWT"), *_findings(token, provider, for_partner)]


def _attempt(step: Callable[..., Any], *arguments: object, hide_outages: bool = False) -> tuple[Any, str]:
    try:
        return step(*arguments), ""
    except BadToken as error:
        return None, f"the token {error}"
    except Refusal as refusal:
        return None, OUTAGE if hide_outages and refusal.status >= 500 else refusal.reason


def _findings(token: Token, provider: AnyProvider, for_partner: bool) -> Iterator[Finding]:
    """A partner learns of a denial or a logout only for someone whose real token it has."""
    is_made_up = False
    for check in subject_tokens.CHECKS:
        if is_made_up and check is subject_tokens.not_logged_out:
            continue
        _, problem = _attempt(check, token, provider, hide_outages=for_partner)
        is_made_up |= for_partner and bool(problem) and check in (subject_tokens.issuer, subject_tokens.signature)
        expected, found = _values(token, provider)[check.__name__]
        yield Finding(check.__name__.replace("_", " "), expected, found, problem)
    if is_made_up:
        provider = freeze(provider, denied_subjects=[], denied_tenants=[])
    places = {**mapping.DEFAULTS, **provider.claims}
    tenants = provider.fixed_tenant or (
        "any value" if provider.any_tenant else f"one of {quoted(list(provider.tenants))}"
    )
    steps: list[tuple[str, str, Callable[..., Any]]] = [
        ("subject", f"a value in {quoted(places['subject'])}", mapping.subject),
        ("tenant", tenants if provider.fixed_tenant else f"{tenants} in {quoted(places['tenant'])}", mapping.tenant),
        ("permissions", f"within {quoted(provider.allowed_perms)}", _permissions),
        ("profile", f"optional, in {quoted(places['email'])} and {quoted(places['name'])}", mapping.profile),
    ]
    if provider.attributes:
        steps.append(("attributes", f"optional, in {quoted(provider.attributes)}", mapping.attributes))
    for name, expected, step in steps:
        value, problem = _attempt(step, token.claims, provider)
        yield Finding(name, expected, "" if problem else value if name == "permissions" else quoted(value), problem)
    if is_made_up:
        return
    _, problem = _attempt(delegation.actors_in, token, provider, hide_outages=for_partner)
    yield Finding("actor", "any" if provider.allow_delegation else "none", quoted(token.claims.get("act")), problem)


def _permissions(claims: mapping.Claims, provider: AnyProvider) -> str:
    granted = mapping.perms(claims, provider)
    dropped = sorted(mapping.asserted_perms(claims, provider) - set(granted))
    found = quoted(granted) + (f"; dropped: {quoted(dropped)}" if dropped else "")
    # A provider that maps no roles never reads them, so their shape is no fault.
    with suppress(BadToken):
        if unmapped := mapping.unmapped_roles(claims, provider):
            found += f"; roles that map to nothing: {', '.join(map(quoted, unmapped[:_ROLES_SHOWN]))}"
            found += f" and {len(unmapped) - _ROLES_SHOWN} more" if unmapped[_ROLES_SHOWN:] else ""
    return found


def _when(value: object) -> str:
    seconds = tokens.timestamp(value)
    return (
        quoted(value) if seconds is None else f"{datetime.fromtimestamp(seconds, timezone.utc):%Y-%m-%d %H:%M:%S} UTC"
    )


def _values(token: Token, provider: AnyProvider) -> dict[str, tuple[str, str]]:
    """What each check expects and what it finds, for display."""
    claims, header = token.claims, token.header
    keys = [key.kid or key.x5t or key.kind for key in keysets.held_keys(provider).keys]
    times = ", ".join(f"{name} {_when(claims[name])}" for name in ("iat", "nbf", "exp") if name in claims)
    return {
        "issuer": (quoted(provider.issuer), quoted(claims.get("iss"))),
        "signature": (
            f"a key of {quoted(keys)}",
            f"{header['alg']}, key {quoted(header.get('kid', header.get('x5t')))}",
        ),
        "kind": ("an access token or ID token", f"typ {quoted(header.get('typ'))}"),
        "lifetime": (f"valid at {_when(time.time())}, give or take {config().clock_skew} s", times or "nothing"),
        "audience": (quoted(provider.audience or None), quoted(claims.get("aud"))),
        "scope": (
            quoted(provider.required_scope) if provider.required_scope else "any",
            quoted(subject_tokens.scopes_of(token)),
        ),
        "required_claims": (
            quoted(provider.required_claims or None),
            quoted({name: claims.get(name) for name in provider.required_claims} or None),
        ),
        "not_logged_out": ("issued after any logout", f"issued {_when(subject_tokens.asserted_at(token))}"),
    }
