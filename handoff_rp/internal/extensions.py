"""What the optional apps add to the token service. The core never imports them.

An optional app's ``AppConfig`` has a method ``handoff_extension``, which returns an ``Extension``.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from django.apps import apps

from handoff_rp.internal.form import Form
from handoff_rp.internal.state import follows_settings
from handoff_rp.models import Client


@dataclass(frozen=True)
class TokenRequest:
    """A request at the token endpoint, from a client that has authenticated."""

    form: Form
    client: Client
    # The key or certificate that the token is to be bound to.
    cnf: dict[str, str]


# A grant type works in two steps. The first validates the request and uses nothing up. It returns the second, a
# function that issues the token and returns the endpoint's answer.
GrantType = Callable[[TokenRequest], Callable[[], dict[str, Any]]]
# Given a grant's id, returns its user, permissions and attributes. Raises BadToken if the grant has been revoked.
GrantFinder = Callable[[str], tuple[Any, set[str], dict[str, Any]]]


@dataclass(frozen=True, kw_only=True)
class Extension:
    """What one optional app adds, or all of them together."""

    grant_types: Mapping[str, GrantType] = field(default_factory=dict)
    find_grant: GrantFinder | None = None
    # Functions that add members to our server metadata (RFC 8414).
    metadata: Sequence[Callable[[dict[str, Any]], None]] = ()
    # Modules with ``urlpatterns`` to serve beside ours, and perhaps ``well_known`` patterns for the site's root.
    url_modules: Sequence[str] = ()
    # Functions that revoke a token of the app's own kind, such as a refresh token, for the client that sent it.
    revokers: Sequence[Callable[[str, Client], None]] = ()
    # Functions that list expired rows for ``handoff_cleanup``, as pairs of a label and a queryset.
    cleanups: Sequence[Callable[[], list[tuple[str, Any]]]] = ()


@follows_settings
def installed() -> Extension:
    """Return the additions of all optional apps in INSTALLED_APPS, as one extension."""
    combined = Extension()
    for app in apps.get_app_configs():
        if hasattr(app, "handoff_extension"):
            combined = _combine(combined, app.handoff_extension())
    return combined


def _combine(first: Extension, second: Extension) -> Extension:
    return Extension(
        grant_types={**first.grant_types, **second.grant_types},
        find_grant=first.find_grant or second.find_grant,
        metadata=[*first.metadata, *second.metadata],
        url_modules=[*first.url_modules, *second.url_modules],
        revokers=[*first.revokers, *second.revokers],
        cleanups=[*first.cleanups, *second.cleanups],
    )
