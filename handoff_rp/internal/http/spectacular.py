"""Tells drf-spectacular about our authentication class. Imported only if the site has installed that app."""

from typing import Any

from drf_spectacular.extensions import OpenApiAuthenticationExtension


class AccessTokenScheme(OpenApiAuthenticationExtension):  # type: ignore[no-untyped-call]
    """Describes AccessTokenAuthentication as a security scheme in the site's OpenAPI document."""

    target_class = "handoff_rp.authentication.AccessTokenAuthentication"
    match_subclasses = True
    # This priority is below drf-spectacular's default, so that an extension which the site defines takes precedence.
    priority = -1

    def __init__(self, target: object) -> None:
        self.target = target
        # drf-spectacular warns if two authentication classes share a scheme name. So each subclass of
        # AccessTokenAuthentication gets its own name.
        self.name = type(target).__name__

    def get_security_definition(self, auto_schema: Any) -> dict[str, str]:
        return {
            "type": "http",
            "scheme": "bearer",
            "bearerFormat": "JWT",
            "description": "An access token from this site's token endpoint. "
            "One that is bound to a DPoP key goes with the scheme DPoP and a proof (RFC 9449).",
        }
