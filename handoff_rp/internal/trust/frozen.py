"""A provider or a client as a plain value, for when there is no row or the row must not be changed.

For example, a drafted provider is tried against a token before it is saved, and an identity assertion is judged by a
provider's rules with a few of them replaced. Unlike an unsaved row, such a value cannot be saved or edited by mistake.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from handoff_rp.models import Client, Provider


@dataclass(frozen=True, kw_only=True)
class FrozenProvider:
    """The members of a provider, with the names and the defaults of the model's fields."""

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
    """The members of a client that decide what a token exchange gives it."""

    client_id: str
    provider: Provider
    scope: str = ""
    first_party: bool = False


AnyProvider = Provider | FrozenProvider
AnyClient = Client | FrozenClient


def freeze(provider: AnyProvider, **changes: Any) -> FrozenProvider:
    """Return the provider's members as a frozen value, with the given ones replaced."""
    members = {member.name: getattr(provider, member.name) for member in fields(FrozenProvider)}
    return FrozenProvider(**(members | changes))
