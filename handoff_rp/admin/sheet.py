"""The partner sheet: what a partner's developer needs, and no secret."""

import json
import shlex
from typing import Any
from urllib.parse import quote_plus

from django.urls import reverse
from django.utils.translation import gettext as _

from handoff_rp.conf import config, profile
from handoff_rp.internal.oauth.client_authentication import ASSERTION_TYPE
from handoff_rp.internal.oauth.exchange import JWT
from handoff_rp.internal.oauth.metadata import service_url, site_url
from handoff_rp.internal.trust import mapping, schema
from handoff_rp.internal.trust.clients import may_use, scopes_of
from handoff_rp.models import Client, Provider


def contents(provider: Provider, clients: list[Client]) -> dict[str, Any]:
    places = mapping.DEFAULTS | provider.claims
    # The binding cookie stays on the host that set it, and the code is redeemed on the tenant's.
    start = f"https://TENANT-HOST{reverse('handoff_rp:start')}" if config().origin_resolver else site_url("start")
    addresses = [
        (_("Issuer, and the audience of client assertions"), config().issuer),
        (_("Token endpoint"), service_url("token")),
        (_("Code endpoint"), service_url("code")),
        (_("Renewal endpoint"), service_url("renew")),
        (_("Revocation endpoint"), service_url("revoke")),
        (_("Our public keys"), service_url("jwks")),
        (_("Start of a sign-in"), provider.launch_url and f"{start}?provider={provider.slug}"),
        (_("Back-channel logout"), service_url("provider_logout", provider.slug)),
        (_("Security events"), service_url("provider_events", provider.slug)),
        (_("Issuer of security events"), provider.events_issuer),
        (_("Audience of logout and event tokens"), provider.logout_audience or provider.audience or config().issuer),
    ]
    needs = [
        (_("Issuer"), provider.issuer),
        (_("Audience"), provider.audience),
        (_("Scope"), provider.required_scope),
        (_("Required claims"), provider.required_claims and json.dumps(provider.required_claims, ensure_ascii=False)),
        (_("Subject claim"), places["subject"]),
        (_("Tenant claim"), not provider.fixed_tenant and places["tenant"]),
        (_("Tenants"), "\n".join(provider.tenants)),
        (_("Roles claim"), provider.role_perms and places["roles"]),
        (_("Roles"), "\n".join(provider.role_perms)),
        (_("Further claims that we read"), "\n".join(provider.attributes.values())),
        (_("Permissions claim"), places["perms"]),
        (_("Allowed permissions"), "\n".join(provider.allowed_perms)),
    ]
    return {
        "tables": [(_("Our addresses"), addresses), (_("What your tokens must hold"), needs)],
        "requests": [(client, _curl(provider, client)) for client in clients if _hands_over(client)],
    }


def _hands_over(client: Client) -> bool:
    return client.enabled and may_use(client, schema.EXCHANGE) and schema.HANDOFF in scopes_of(client)


def _curl(provider: Provider, client: Client) -> str:
    """Someone will paste this in a shell, so every value is quoted."""
    values = {"grant_type": schema.EXCHANGE, "subject_token_type": JWT, "handoff": "true"}
    variables = {"subject_token": "IDP_TOKEN"}
    lines = [f"curl {shlex.quote(service_url('token'))}"]
    by_certificate = client.token_endpoint_auth_method.endswith("tls_client_auth")
    if shows_certificate := by_certificate or client.tls_client_certificate_bound_access_tokens:
        lines.append('--cert "$CLIENT_CERTIFICATE" --key "$CLIENT_KEY"')
    if client.dpop_bound_access_tokens or (profile().requires_bound_tokens and not shows_certificate):
        lines.append('--header "DPoP: $DPOP_PROOF"')
    if client.token_endpoint_auth_method == "client_secret_basic":
        lines.append(f'--user {shlex.quote(quote_plus(client.client_id))}:"$CLIENT_SECRET"')
    elif by_certificate:
        values["client_id"] = client.client_id
    else:
        values |= {"client_id": client.client_id, "client_assertion_type": ASSERTION_TYPE}
        variables["client_assertion"] = "CLIENT_ASSERTION"
    if provider.require_browser_binding:
        variables["code_challenge"] = "CODE_CHALLENGE"
    lines += [f"--data-urlencode {shlex.quote(f'{name}={value}')}" for name, value in values.items()]
    lines += [f'--data-urlencode {name}="${variable}"' for name, variable in variables.items()]
    return " \\\n  ".join(lines)
