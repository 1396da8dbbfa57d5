"""Issues a handoff code for a made-up person, so that a developer can see a signed-in page without a partner.

The code belongs to the provider ``_try``, which has no keys and so accepts no token. That provider and its sessions
count only while DEBUG is on: see ``Provider.is_in_force`` and ``HandoffSession.is_live``.
"""

import secrets
import time
from typing import Any

from handoff_rp.conf import config
from handoff_rp.internal.oauth import exchange
from handoff_rp.internal.sessions import codes
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.trust.schema import HANDOFF
from handoff_rp.models import Client, Provider
from handoff_rp.models.changes import changing_trust

_ISSUER = "https://try.invalid"


def issue(*, subject: str, tenant_id: str, perms: list[str], name: str, email: str, next_path: str) -> dict[str, Any]:
    """Return the members of an answer from ``session/code``. Raise a Refusal if a hook or ``next_path`` stops it."""
    options = codes.Options(next=next_path)
    client = _client_for(tenant_id)
    profile = {claim: value for claim, value in {"name": name, "email": email}.items() if value}
    claims = {"sub": f"{Provider.TRY}:{subject}", "tenant_id": tenant_id, "perms": sorted(set(perms)), **profile}
    token = access_tokens.new(client, [config().audiences[0]], [HANDOFF], claims, time.time())
    idp_claims = {**claims, "iss": _ISSUER, "sub": subject, "iat": token.claims["iat"], "exp": token.expires_at}
    exchange.enforce_policy(token, idp_claims)
    return codes.issue(token, client, options)


def _client_for(tenant_id: str) -> Client:
    """Return the client of the provider ``_try``, after making both if need be, and adding the tenant."""
    no_keys: dict[str, Any] = {"keys": []}
    defaults = {"name": "handoff_try", "issuer": _ISSUER, "audience": _ISSUER, "jwks": no_keys, "allowed_perms": ["*"]}
    with changing_trust():
        provider, _ = Provider.objects.get_or_create(slug=Provider.TRY, defaults=defaults)
        if not mapping.owns_tenant(provider, tenant_id):
            provider.tenants[tenant_id] = tenant_id
            provider.save()
        # The id is random, because a provider file may give a client any other.
        client_id = f"{Provider.TRY}-{secrets.token_hex(8)}"
        client, _ = Client.objects.get_or_create(provider=provider, defaults={"client_id": client_id, "jwks": no_keys})
    return client
