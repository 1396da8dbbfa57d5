"""The members of a provider and of a client, and what follows from them."""

import re
from collections.abc import Mapping
from typing import Any

from handoff_rp.models import Client, Provider

SLUG = re.compile(r"[a-z0-9][a-z0-9_-]{0,49}")
EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"
JWT_BEARER = "urn:ietf:params:oauth:grant-type:jwt-bearer"
# The same grant, sent with a DPoP proof. A client that may use the one may use the other.
JWT_DPOP = "urn:ietf:params:oauth:grant-type:jwt-dpop"
# The scope that lets a token be turned into a browser session.
HANDOFF = "handoff"


def defaults(model: type[Provider | Client]) -> dict[str, Any]:
    """Return each member of the provider file with its default. ``client_secret`` has no model field."""
    fields = (field for field in model._meta.concrete_fields if field.editable and field.name not in ("id", "provider"))
    return {field.name: field.get_default() for field in fields} | ({"client_secret": ""} if model is Client else {})


def grant_types(client: Mapping[str, Any], *, has_provider: bool) -> list[str]:
    """Return the grant types that a client lists or, if it lists none, those that its other members imply."""
    by_exchange = [EXCHANGE] if has_provider else []
    by_code = ["authorization_code", "refresh_token"] if client["redirect_uris"] or client["first_party"] else []
    return list(client["grant_types"] or by_exchange + by_code)
