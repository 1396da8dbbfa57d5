"""Where our endpoints are. Published URLs come from the settings, never from the Host header."""

from typing import Any
from urllib.parse import urlsplit

from django.urls import reverse

from handoff_rp.conf import config, profile
from handoff_rp.internal import extensions
from handoff_rp.internal.oauth import client_authentication
from handoff_rp.internal.text import origin
from handoff_rp.internal.trust.schema import EXCHANGE, HANDOFF, JWT_BEARER, JWT_DPOP

RESOURCE_DOCUMENT = "/.well-known/oauth-protected-resource"


def service_url(route: str, *arguments: str) -> str:
    """Return the absolute URL of a route that servers call."""
    return config().issuer_origin + reverse(f"handoff_rp:{route}", args=arguments)


def site_url(route: str) -> str:
    """Return the absolute URL of a route that browsers open."""
    return config().site_url + reverse(f"handoff_rp:{route}")


def max_age() -> int:
    return profile().metadata_max_age


def registrable_scopes() -> list[str]:
    return [scope for scope, options in config().scopes.items() if options.get("registrable")]


def _shared() -> dict[str, Any]:
    return {
        "jwks_uri": service_url("jwks"),
        "scopes_supported": list(dict.fromkeys([HANDOFF, *config().scopes])),
        "dpop_signing_alg_values_supported": list(profile().algorithms),
        "tls_client_certificate_bound_access_tokens": bool(config().client_cert_header),
    }


def document() -> dict[str, Any]:
    """RFC 8414 section 2."""
    members: dict[str, Any] = {
        "issuer": config().issuer,
        "handoff_code_endpoint": service_url("code"),
        "handoff_check_endpoint": service_url("check"),
        "handoff_renew_endpoint": service_url("renew"),
        "grant_types_supported": [EXCHANGE, JWT_BEARER, JWT_DPOP, *extensions.installed().grant_types],
        "authorization_grant_profiles_supported": ["urn:ietf:params:oauth:grant-profile:id-jag"],
        "response_types_supported": [],
        **_shared(),
    }
    for endpoint, route in (("token", "token"), ("revocation", "revoke"), ("introspection", "introspect")):
        methods = [method for method in client_authentication.methods() if method != "none" or route != "introspect"]
        members[f"{endpoint}_endpoint"] = service_url(route)
        members[f"{endpoint}_endpoint_auth_methods_supported"] = methods
        members[f"{endpoint}_endpoint_auth_signing_alg_values_supported"] = list(profile().algorithms)
    for extend in extensions.installed().metadata:
        extend(members)
    return members


def resource_document_url(called: str | None = None) -> str:
    """RFC 9728 section 3.1 derives it from the resource's identifier: a URL that was called, or else our audience."""
    if called:
        parts = urlsplit(called)
        return parts._replace(path=RESOURCE_DOCUMENT + ("" if parts.path == "/" else parts.path)).geturl()
    resource = config().audiences[0]
    path = urlsplit(resource).path.rstrip("/") if origin(resource) else ""
    return f"{origin(resource) or config().site_url}{RESOURCE_DOCUMENT}{path}"


def resource_document(called: str | None = None) -> dict[str, Any]:
    """RFC 9728 section 2, for one URL of the site's API or else for our audience."""
    members: dict[str, Any] = {
        "resource": called or config().audiences[0],
        "authorization_servers": [config().issuer],
        "bearer_methods_supported": ["header"],
        "dpop_bound_access_tokens_required": profile().requires_bound_tokens and not config().client_cert_header,
        **_shared(),
    }
    if called:  # some clients ask for all that is listed, and no third party may have this one
        members["scopes_supported"].remove(HANDOFF)
    return {name: value for name, value in members.items() if value != []}  # section 3.2
