"""Extension points that let other Django apps add OAuth features, without the core package importing those apps.

``handoff_rp.contrib.authorize`` is one such app. Its ``AppConfig`` has a method ``handoff_extension``, which returns an
``Extension``.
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


# A GrantType is a function that validates a token request without consuming any single-use credential. It returns a
# second function, which issues the token and returns the fields of the token endpoint's JSON response.
GrantType = Callable[[TokenRequest], Callable[[], dict[str, Any]]]
# A GrantFinder takes the id of a grant (a user's authorization of an app), and returns the grant's user, permissions
# and attributes. It raises BadToken if the grant has been revoked.
GrantFinder = Callable[[str], tuple[Any, set[str], dict[str, Any]]]


@dataclass(frozen=True, kw_only=True)
class Extension:
    """The grant types, URLs and other OAuth features that a Django app adds to this package."""

    grant_types: Mapping[str, GrantType] = field(default_factory=dict)
    find_grant: GrantFinder | None = None
    # Each of these functions adds fields to the dict of our authorization server metadata (RFC 8414).
    metadata: Sequence[Callable[[dict[str, Any]], None]] = ()
    # Dotted paths of URLconf modules. Each module's ``urlpatterns`` are added to ``handoff_rp.urls``. A module may also
    # define a ``well_known`` list of patterns, which are served at the site's root.
    url_modules: Sequence[str] = ()
    # An extension may issue its own tokens, such as refresh tokens. The revocation endpoint calls each of these
    # functions with a token and the client that sent it. The function revokes the token if this extension issued it.
    revokers: Sequence[Callable[[str, Client], None]] = ()
    # Each of these functions returns ``(label, queryset)`` pairs of expired rows, which the ``handoff_cleanup`` command
    # deletes.
    cleanups: Sequence[Callable[[], list[tuple[str, Any]]]] = ()
    # Each of these functions is called with a user whose account a partner is adopting. It revokes the credentials that
    # this extension holds for the user.
    credential_revokers: Sequence[Callable[[Any], None]] = ()
    # Each of these functions returns what this extension holds on a user and on a list of their handoff sessions, as
    # JSON members for ``handoff_identities export``.
    exporters: Sequence[Callable[[Any, list[Any]], dict[str, Any]]] = ()


@follows_settings
def installed() -> Extension:
    """Return one Extension that merges the extensions of every app in INSTALLED_APPS that provides one."""
    combined = Extension()
    for app in apps.get_app_configs():
        if hasattr(app, "handoff_extension"):
            combined = _combine(combined, app.handoff_extension())
    return combined


def _combine(first: Extension, second: Extension) -> Extension:
    """Merge two extensions into a new Extension."""
    return Extension(
        grant_types={**first.grant_types, **second.grant_types},
        find_grant=first.find_grant or second.find_grant,
        metadata=[*first.metadata, *second.metadata],
        url_modules=[*first.url_modules, *second.url_modules],
        revokers=[*first.revokers, *second.revokers],
        cleanups=[*first.cleanups, *second.cleanups],
        credential_revokers=[*first.credential_revokers, *second.credential_revokers],
        exporters=[*first.exporters, *second.exporters],
    )
