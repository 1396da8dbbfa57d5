"""The admin page "Partner sheet", which lists the URLs and token requirements that a partner's developer needs.

The page shows no secrets.
"""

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
    """Return the template context for the "Partner sheet" page, which tells a partner's developer how to integrate.

    It has a table of this site's URLs, a table of token requirements, and a sample curl command for each client that
    may start a handoff. The template omits any table row whose value is empty.
    """
    return {
        "tables": [
            (_("Our addresses"), _addresses(provider)),
            (_("What your tokens must hold"), _token_requirements(provider)),
            *_embedding(provider),
        ],
        "requests": [(client, _curl_command(provider, client)) for client in clients if _can_hand_over(client)],
    }


def _addresses(provider: Provider) -> list[tuple[str, str]]:
    """Return (label, value) pairs for the endpoint URLs, issuers and audience that a partner must configure."""
    return [
        (_("Issuer, and the audience of client assertions"), config().issuer),
        (_("Token endpoint"), service_url("token")),
        (_("Code endpoint"), service_url("code")),
        (_("Renewal endpoint"), service_url("renew")),
        (_("Sign-out endpoint"), service_url("end")),
        (_("Revocation endpoint"), service_url("revoke")),
        (_("Our public keys"), service_url("jwks")),
        (_("Start of a sign-in"), _start_url(provider)),
        (_("Back-channel logout"), service_url("provider_logout", provider.slug)),
        (_("Security events"), service_url("provider_events", provider.slug)),
        (_("Issuer of security events"), provider.events_issuer),
        (_("Audience of logout and event tokens"), provider.logout_audience or provider.audience or config().issuer),
    ]


def _start_url(provider: Provider) -> str:
    """Return the URL on this site that starts a sign-in by redirecting the browser to the partner.

    Return "" if the provider has no ``launch_url``, which is the partner's page to redirect to.
    """
    if not provider.launch_url:
        return ""
    return f"{_browsers_url('start')}?provider={provider.slug}"


def _embedding(provider: Provider) -> list[tuple[str, list[tuple[str, str]]]]:
    """Return a list with the table about the embed script, or an empty list if the provider may not frame the site."""
    if not provider.frame_ancestors:
        return []
    rows = [
        (_("Embed script"), _browsers_url("embed_script")),
        (_("Its types for TypeScript"), site_url("embed_types")),
        (_("Origins that may frame us"), "\n".join(provider.frame_ancestors)),
    ]
    return [(_("Showing us in your own page"), rows)]


def _browsers_url(route: str) -> str:
    """Return the URL of a route that a browser must ask on the host where its session will be.

    A sign-in begins by setting a cookie, which is checked when the browser redeems the handoff code. A browser sends
    the cookie only to the host that set it. With ORIGIN_RESOLVER, each tenant may have its own host, so the URL shows a
    placeholder for it.
    """
    if config().origin_resolver:
        return f"https://TENANT-HOST{reverse(f'handoff_rp:{route}')}"
    return site_url(route)


def _token_requirements(provider: Provider) -> list[tuple[str, str]]:
    """Return (label, value) pairs that describe which claims an IdP's token must have, and which claims we read."""
    places = {**mapping.DEFAULTS, **provider.claims}
    required_claims = ""
    if provider.required_claims:
        required_claims = json.dumps(provider.required_claims, ensure_ascii=False)
    if provider.fixed_tenant:
        places["tenant"] = ""
    if not provider.role_perms:
        places["roles"] = ""
    return [
        (_("Issuer"), provider.issuer),
        (_("Audience"), provider.audience),
        (_("Scope"), provider.required_scope),
        (_("Required claims"), required_claims),
        (_("Subject claim"), places["subject"]),
        (_("Tenant claim"), places["tenant"]),
        (_("Tenants"), "\n".join(provider.tenants)),
        (_("Roles claim"), places["roles"]),
        (_("Roles"), "\n".join(provider.role_perms)),
        (_("Further claims that we read"), "\n".join(provider.attributes.values())),
        (_("Permissions claim"), places["perms"]),
        (_("Allowed permissions"), "\n".join(provider.allowed_perms)),
    ]


def _can_hand_over(client: Client) -> bool:
    """Return whether the client is enabled, may use the token exchange grant, and has the "handoff" scope."""
    return client.enabled and may_use(client, schema.EXCHANGE) and schema.HANDOFF in scopes_of(client)


def _curl_command(provider: Provider, client: Client) -> str:
    """Return a sample curl command with which this client exchanges an IdP's token for a sign-in link.

    A developer will paste the command into a shell, so every value is quoted to prevent shell injection.
    """
    method = client.token_endpoint_auth_method
    literal_fields = {"grant_type": schema.EXCHANGE, "subject_token_type": JWT, "handoff": "true"}
    variable_fields = {"subject_token": "IDP_TOKEN"}
    lines = [f"curl {shlex.quote(service_url('token'))}"]
    authenticates_by_certificate = method.endswith("tls_client_auth")
    sends_certificate = authenticates_by_certificate or client.tls_client_certificate_bound_access_tokens
    if sends_certificate:
        lines.append('--cert "$CLIENT_CERTIFICATE" --key "$CLIENT_KEY"')
    profile_needs_dpop = profile().requires_bound_tokens and not sends_certificate
    if client.dpop_bound_access_tokens or profile_needs_dpop:
        lines.append('--header "DPoP: $DPOP_PROOF"')
    if method == "client_secret_basic":
        lines.append(f'--user {shlex.quote(quote_plus(client.client_id))}:"$CLIENT_SECRET"')
    elif authenticates_by_certificate:
        literal_fields["client_id"] = client.client_id
    else:
        literal_fields["client_id"] = client.client_id
        literal_fields["client_assertion_type"] = ASSERTION_TYPE
        variable_fields["client_assertion"] = "CLIENT_ASSERTION"
    if provider.require_browser_binding:
        variable_fields["code_challenge"] = "CODE_CHALLENGE"
    for name, value in literal_fields.items():
        lines.append("--data-urlencode " + shlex.quote(f"{name}={value}"))
    for name, variable in variable_fields.items():
        lines.append(f'--data-urlencode {name}="${variable}"')
    return " \\\n  ".join(lines)
