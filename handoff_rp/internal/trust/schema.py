"""The members that a provider and a client have in the provider file, and the grant types that those members imply."""

import re
from collections.abc import Mapping
from typing import Any

from handoff_rp.models import Client, Provider

SLUG = re.compile(r"[a-z0-9][a-z0-9_-]{0,49}")
EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"
JWT_BEARER = "urn:ietf:params:oauth:grant-type:jwt-bearer"
# The jwt-dpop grant is the jwt-bearer grant sent with a DPoP proof. A client that may use either one may use both.
JWT_DPOP = "urn:ietf:params:oauth:grant-type:jwt-dpop"
# A token needs this scope to be turned into a browser session.
HANDOFF = "handoff"


def defaults(model: type[Provider | Client]) -> dict[str, Any]:
    """Return each member that a provider or a client has in the provider file, with its default value."""
    members = {}
    for field in model._meta.concrete_fields:
        if field.editable and field.name not in ("id", "provider"):
            members[field.name] = field.get_default()
    if model is Client:
        # The Client model has no field for the secret itself, because we store only its digest.
        members["client_secret"] = ""
    return members


def grant_types(client: Mapping[str, Any], *, has_provider: bool) -> list[str]:
    """Return the grant types that a client lists or, if it lists none, those that its other members imply."""
    if client["grant_types"]:
        return list(client["grant_types"])
    implied_types = []
    if has_provider:
        implied_types.append(EXCHANGE)
    if client["redirect_uris"] or client["first_party"]:
        implied_types += ["authorization_code", "refresh_token"]
    return implied_types
