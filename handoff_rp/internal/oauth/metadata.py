"""The URLs of our endpoints, and the metadata documents that publish them.

Published URLs are built from the settings, and never from a request's Host header.
"""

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
    """Return the absolute URL of an endpoint that servers call. The URL has the origin of the ISSUER setting."""
    return config().issuer_origin + reverse(f"handoff_rp:{route}", args=arguments)


def site_url(route: str) -> str:
    """Return the absolute URL of a page that browsers open. The URL begins with the SITE_URL setting."""
    return config().site_url + reverse(f"handoff_rp:{route}")


def registrable_scopes() -> list[str]:
    """Return the scopes in the SCOPES setting that a client may ask for when it registers itself."""
    return [scope for scope, options in config().scopes.items() if options.get("registrable")]


def server_document() -> dict[str, Any]:
    """Return our authorization server metadata (RFC 8414 section 2), including fields from installed contrib apps."""
    methods = client_authentication.methods()
    confidential_methods = [method for method in methods if method != "none"]
    members: dict[str, Any] = {
        "issuer": config().issuer,
        "handoff_code_endpoint": service_url("code"),
        "handoff_check_endpoint": service_url("check"),
        "handoff_renew_endpoint": service_url("renew"),
        "handoff_end_endpoint": service_url("end"),
        "grant_types_supported": [EXCHANGE, JWT_BEARER, JWT_DPOP, *extensions.installed().grant_types],
        "authorization_grant_profiles_supported": ["urn:ietf:params:oauth:grant-profile:id-jag"],
        "response_types_supported": [],
        **_common_members(),
        **_endpoint_members("token", "token", methods),
        **_endpoint_members("revocation", "revoke", methods),
        **_endpoint_members("introspection", "introspect", confidential_methods),
    }
    for extend in extensions.installed().metadata:
        extend(members)
    return members


def _endpoint_members(endpoint: str, route: str, methods: list[str]) -> dict[str, Any]:
    """Return the metadata fields for one endpoint: its URL, and its client authentication methods and algorithms."""
    return {
        f"{endpoint}_endpoint": service_url(route),
        f"{endpoint}_endpoint_auth_methods_supported": list(methods),
        f"{endpoint}_endpoint_auth_signing_alg_values_supported": list(profile().algorithms),
    }


def resource_document(resource_url: str | None = None) -> dict[str, Any]:
    """Return the protected resource metadata (RFC 9728 section 2) for one URL of the site's API.

    If ``resource_url`` is None, the metadata describes the site as a whole. The site's identifier is the first entry in
    the AUDIENCES setting.
    """
    conf = config()
    members: dict[str, Any] = {
        "resource": resource_url or conf.audiences[0],
        "authorization_servers": [conf.issuer],
        "bearer_methods_supported": ["header"],
        "dpop_bound_access_tokens_required": profile().requires_bound_tokens and not conf.client_cert_header,
        **_common_members(),
    }
    if resource_url:
        # We leave out the "handoff" scope, because third-party clients are not allowed to have it, and some clients
        # request every scope that the metadata lists.
        members["scopes_supported"].remove(HANDOFF)
    # A field whose value is an empty list must be left out of the metadata (RFC 9728 section 3.2).
    return {name: value for name, value in members.items() if value != []}


def resource_document_url(called: str | None = None) -> str:
    """Return the URL of the protected resource metadata that describes the API URL ``called`` (RFC 9728 section 3.1).

    If ``called`` is None, return the URL of the metadata for the site as a whole. The site's identifier is the first
    entry in the AUDIENCES setting.
    """
    if called:
        parts = urlsplit(called)
        path = RESOURCE_DOCUMENT
        if parts.path != "/":
            path += parts.path
        return parts._replace(path=path).geturl()
    audience = config().audiences[0]
    audience_origin = origin(audience)
    if not audience_origin:
        return config().site_url + RESOURCE_DOCUMENT
    return audience_origin + RESOURCE_DOCUMENT + urlsplit(audience).path.rstrip("/")


def _common_members() -> dict[str, Any]:
    """Return the fields that appear in both the authorization server metadata and the protected resource metadata."""
    return {
        "jwks_uri": service_url("jwks"),
        "scopes_supported": list(dict.fromkeys([HANDOFF, *config().scopes])),
        "dpop_signing_alg_values_supported": list(profile().algorithms),
        "tls_client_certificate_bound_access_tokens": bool(config().client_cert_header),
    }
