"""This module defines the type of ``request.handoff``, which describes the person whom a partner signed in."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from django.http import HttpRequest

__all__ = ["Handoff", "HandoffRequest"]


class _Attributes(Mapping[str, Any]):
    """The read-only mapping in ``Handoff.attributes``. It can be hashed and pickled.

    Each lookup returns a new copy of the value, so a view cannot modify even a nested list or dict.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._json = {name: json.dumps(value) for name, value in values.items()}

    def __getitem__(self, name: str) -> Any:
        return json.loads(self._json[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._json)

    def __len__(self) -> int:
        return len(self._json)

    def __hash__(self) -> int:
        return hash(frozenset(self._json))

    def __repr__(self) -> str:
        return repr(dict(self))


_NO_ATTRIBUTES = _Attributes({})


@dataclass(frozen=True, kw_only=True)
class Handoff:
    """The person whom a partner has signed in to this site, with their tenant and permissions.

    For a request without a handoff, the object is empty and falsy. ``subject`` is unique only within one ``provider``.
    For a globally unique id, use ``sub``, which combines the provider and the subject.
    """

    provider: str | None = None
    subject: str | None = None
    tenant_id: str | None = None
    perms: frozenset[str] = frozenset()
    scopes: frozenset[str] = frozenset()
    actor: str | None = None
    expires_at: datetime | None = None
    client_id: str | None = None
    email: str = ""
    name: str = ""
    acr: str | None = None
    auth_time: int | None = None
    attributes: Mapping[str, Any] = _NO_ATTRIBUTES

    def __post_init__(self) -> None:
        if not isinstance(self.attributes, _Attributes):
            object.__setattr__(self, "attributes", _Attributes(self.attributes))

    def __bool__(self) -> bool:
        return self.subject is not None

    @property
    def sub(self) -> str | None:
        """Return "provider:subject", an id that is unique across providers, or None if no partner signed anyone in."""
        return f"{self.provider}:{self.subject}" if self else None

    def has_perm(self, perm: str) -> bool:
        """Return whether the handoff holds this permission, such as "reports:read"."""
        return perm in self.perms


class HandoffRequest(HttpRequest):
    """An HttpRequest with a ``handoff`` attribute. Use it as the type annotation of a view's ``request``."""

    handoff: Handoff
