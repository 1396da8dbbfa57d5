"""What anyone may read: our keys, and our metadata as a server (RFC 8414) and as a resource (RFC 9728)."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from django.http import Http404, HttpResponse

from handoff_rp.conf import config
from handoff_rp.internal import site_api
from handoff_rp.internal.http.api import ApiRequest, ApiView
from handoff_rp.internal.http.routes import GET, Route, as_json
from handoff_rp.internal.oauth import metadata
from handoff_rp.internal.tokens import signing_keys


class KeySetView(ApiView):
    route = Route("jwks", GET)

    def get(self, request: ApiRequest) -> HttpResponse:
        return _as_public_json(signing_keys.key_set(), signing_keys.JWKS_MAX_AGE)


class ServerMetadataView(ApiView):
    route = Route("metadata", GET)

    def get(self, request: ApiRequest, path: str = "") -> HttpResponse:
        """RFC 8414 section 3.1 puts an issuer's path after the well-known name."""
        if path.rstrip("/") not in ("", urlsplit(config().issuer).path.rstrip("/")):
            raise Http404
        return _as_public_json(metadata.document(), metadata.max_age())


class ResourceMetadataView(ApiView):
    route = Route("resource_metadata", GET)

    def get(self, request: ApiRequest, path: str = "") -> HttpResponse:
        """RFC 9728 section 3.1 puts a resource's path and query after the well-known name."""
        called = site_api.resource(request.http_request, after=metadata.RESOURCE_DOCUMENT)
        is_audience = path.rstrip("/") in ("", urlsplit(config().audiences[0]).path.rstrip("/"))
        if is_audience and "?" not in (called or ""):
            called = None
        elif not called:
            raise Http404
        return _as_public_json(metadata.resource_document(called), metadata.max_age())


def _as_public_json(members: Mapping[str, Any], max_age: int) -> HttpResponse:
    response = as_json(members)
    response["Cache-Control"] = f"public, max-age={max_age}"
    response["Access-Control-Allow-Origin"] = "*"
    return response
