"""This module defines immutable stand-ins for Provider and Client model instances.

A stand-in cannot be saved or edited by mistake. We use one when there is no database row, as when an operator tests a
token against an unsaved provider. We also use one to check a token under different rules without changing the real
provider. For example, the JWT bearer grant uses a copy that reads permissions only from the ``scope`` claim.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from handoff_rp.models import Client, Provider


@dataclass(frozen=True, kw_only=True)
class FrozenProvider:
    """An immutable stand-in for a Provider, used to check a token against settings that are not saved in the database.

    Its fields have the same names and defaults as the model's.
    """

    slug: str = ""
    name: str = ""
    enabled: bool = True
    issuer: str = ""
    jwks_uri: str = ""
    jwks: Mapping[str, Any] | None = None
    audience: str = ""
    required_scope: str = ""
    required_claims: Mapping[str, Any] = field(default_factory=dict)
    tenants: Mapping[str, str] = field(default_factory=dict)
    fixed_tenant: str = ""
    any_tenant: bool = False
    denied_tenants: Sequence[str] = field(default_factory=list)
    denied_subjects: Sequence[str] = field(default_factory=list)
    email_domains: Mapping[str, str] = field(default_factory=dict)
    allow_staff: bool = False
    claims: Mapping[str, str] = field(default_factory=dict)
    attributes: Mapping[str, str] = field(default_factory=dict)
    allowed_perms: Sequence[str] = field(default_factory=list)
    role_perms: Mapping[str, Sequence[str]] = field(default_factory=dict)
    default_perms: Sequence[str] = field(default_factory=list)
    launch_url: str = ""
    require_browser_binding: bool = False
    frame_ancestors: Sequence[str] = field(default_factory=list)
    allow_delegation: bool = False
    logout_audience: str = ""
    events_issuer: str = ""
    events_jwks_uri: str = ""
    acr_values: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.name or self.slug


@dataclass(frozen=True, kw_only=True)
class FrozenClient:
    """An immutable stand-in for a Client, used to simulate a token exchange when an operator tests a token."""

    client_id: str
    provider: Provider
    scope: str = ""
    first_party: bool = False


AnyProvider = Provider | FrozenProvider
AnyClient = Client | FrozenClient


def freeze(provider: AnyProvider, **changes: Any) -> FrozenProvider:
    """Return an immutable copy of a provider, with the fields in ``changes`` overridden."""
    members = {member.name: getattr(provider, member.name) for member in fields(FrozenProvider)}
    return FrozenProvider(**(members | changes))
