"""Views that publish our JWKS, our authorization server metadata and our protected resource metadata."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from django.http import Http404, HttpResponse

from handoff_rp.conf import config, profile
from handoff_rp.internal import site_api
from handoff_rp.internal.http.api import ApiRequest, ApiView
from handoff_rp.internal.http.routes import GET, Route, as_json
from handoff_rp.internal.oauth import metadata
from handoff_rp.internal.tokens import signing_keys


class KeySetView(ApiView):
    """The view that publishes the public keys with which others verify our access tokens."""

    route = Route("jwks", GET)

    def get(self, request: ApiRequest) -> HttpResponse:
        return _as_public_json(signing_keys.key_set(), signing_keys.JWKS_MAX_AGE)


class ServerMetadataView(ApiView):
    """The view that publishes our authorization server metadata (RFC 8414)."""

    route = Route("metadata", GET)

    def get(self, request: ApiRequest, path: str = "") -> HttpResponse:
        """Return the authorization server metadata.

        If our issuer URL has a path, a client may append that path to ``/.well-known/oauth-authorization-server``, as
        RFC 8414 section 3.1 describes.
        """
        if not _is_empty_or_path_of(path, config().issuer):
            raise Http404
        return _as_public_json(metadata.server_document(), profile().metadata_max_age)


class ResourceMetadataView(ApiView):
    """The view that publishes protected resource metadata (RFC 9728), for the whole site or for one URL of its API."""

    route = Route("resource_metadata", GET)

    def get(self, request: ApiRequest, path: str = "") -> HttpResponse:
        """Return the protected resource metadata for the whole site, or for one API URL.

        A client asks about one URL by appending that URL's path and query to ``/.well-known/oauth-protected-resource``
        (RFC 9728 section 3.1).
        """
        resource_url = site_api.resource(request.http_request, after=metadata.RESOURCE_DOCUMENT)
        has_query = resource_url is not None and "?" in resource_url
        if _is_empty_or_path_of(path, config().audiences[0]) and not has_query:
            document = metadata.resource_document()
        elif resource_url:
            document = metadata.resource_document(resource_url)
        else:
            raise Http404
        return _as_public_json(document, profile().metadata_max_age)


def _is_empty_or_path_of(path: str, url: str) -> bool:
    """Return whether ``path`` is empty or equals the path of ``url``, ignoring trailing slashes."""
    return path.rstrip("/") in ("", urlsplit(url).path.rstrip("/"))


def _as_public_json(members: Mapping[str, Any], max_age: int) -> HttpResponse:
    """Return a JSON response that any cache may keep for ``max_age`` seconds, and that any site's scripts may read."""
    response = as_json(members)
    response["Cache-Control"] = f"public, max-age={max_age}"
    response["Access-Control-Allow-Origin"] = "*"
    return response
