"""The hooks by which the optional apps add to the token service, so that the core never has to import them.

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
    # This becomes the new token's ``cnf`` claim, which binds the token to a DPoP key or a certificate.
    cnf: dict[str, str]


# A grant type is a function that validates a token request, without using anything up. It returns a second function,
# which issues the token and returns the members of the token endpoint's response.
GrantType = Callable[[TokenRequest], Callable[[], dict[str, Any]]]
# A grant finder takes the id of a user's grant, and returns the grant's user, permissions and attributes. It raises
# BadToken if the grant has been revoked.
GrantFinder = Callable[[str], tuple[Any, set[str], dict[str, Any]]]


@dataclass(frozen=True, kw_only=True)
class Extension:
    """The additions of one optional app, or of all of them together."""

    grant_types: Mapping[str, GrantType] = field(default_factory=dict)
    find_grant: GrantFinder | None = None
    # These functions add members to our server metadata (RFC 8414).
    metadata: Sequence[Callable[[dict[str, Any]], None]] = ()
    # These modules have ``urlpatterns`` to serve beside ours, and may have ``well_known`` patterns for the site's root.
    url_modules: Sequence[str] = ()
    # These functions revoke a token of the app's own kind, such as a refresh token, for the client that sent it.
    revokers: Sequence[Callable[[str, Client], None]] = ()
    # These functions list expired rows for ``handoff_cleanup``, as pairs of a label and a queryset.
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
    """Return one extension with the additions of both."""
    return Extension(
        grant_types={**first.grant_types, **second.grant_types},
        find_grant=first.find_grant or second.find_grant,
        metadata=[*first.metadata, *second.metadata],
        url_modules=[*first.url_modules, *second.url_modules],
        revokers=[*first.revokers, *second.revokers],
        cleanups=[*first.cleanups, *second.cleanups],
    )
