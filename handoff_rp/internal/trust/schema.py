"""This module defines the default field values of providers and clients, and a client's default grant types.

The field names are those of the provider file, which is our import and export format.
"""

import re
from collections.abc import Mapping
from typing import Any

from handoff_rp.models import Client, Provider

SLUG = re.compile(r"[a-z0-9][a-z0-9_-]{0,49}")
EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"
JWT_BEARER = "urn:ietf:params:oauth:grant-type:jwt-bearer"
# The jwt-dpop grant is the jwt-bearer grant sent with a DPoP proof. A client that is allowed either of these two grant
# types may use both.
JWT_DPOP = "urn:ietf:params:oauth:grant-type:jwt-dpop"
# An access token can be used to start a browser session only if it has this scope.
HANDOFF = "handoff"


def defaults(model: type[Provider | Client]) -> dict[str, Any]:
    """Return the default value of each provider or client field in the provider file (our import and export format)."""
    members = {}
    for field in model._meta.concrete_fields:
        if field.editable and field.name not in ("id", "provider"):
            members[field.name] = field.get_default()
    if model is Client:
        # An imported client may have a ``client_secret``. The Client model stores only the secret's digest, so it has
        # no such field, and the loop above finds no default for it.
        members["client_secret"] = ""
    return members


def grant_types(client: Mapping[str, Any], *, has_provider: bool) -> list[str]:
    """Return the grant types that a client may use.

    If its ``grant_types`` list is empty, we choose defaults from its other fields. For example, a client that has a
    provider may use token exchange.
    """
    if client["grant_types"]:
        return list(client["grant_types"])
    implied_types = []
    if has_provider:
        implied_types.append(EXCHANGE)
    if client["redirect_uris"] or client["first_party"]:
        implied_types += ["authorization_code", "refresh_token"]
    return implied_types
