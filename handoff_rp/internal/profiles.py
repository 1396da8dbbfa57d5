"""What each value of the PROFILE setting demands. Code asks for the rule that it needs, never for a profile's name.

Section numbers are those of the iGov profile for OAuth 2.0.
"""

import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from handoff_rp.internal.jose.tokens import ALGORITHMS

_HOUR = 3600
_DAY = 24 * _HOUR


@dataclass(frozen=True, kw_only=True)
class Profile:
    """The rules in which profiles differ. Each default is the rule of the profile "default"."""

    # Defaults for other keys of HANDOFF_RP, in lower case.
    setting_defaults: Mapping[str, str] = field(default_factory=dict)
    # The values that SIGNING_ALG may have.
    signing_algorithms: tuple[str, ...] = ("ES256", "RS256", "PS256", "EdDSA")
    # The algorithms that we accept in any JWT.
    algorithms: tuple[str, ...] = ALGORITHMS
    # If true, a signing key of another algorithm than SIGNING_ALG is replaced at once, without the usual rotation.
    replaces_other_signing_keys: bool = False

    # Whether ALLOW_CLIENT_SECRETS and ALLOW_INSECURE_LOOPBACK may be set.
    allows_client_secrets: bool = True
    allows_insecure_loopback: bool = True
    # Whether a client may use the authentication method "none".
    allows_public_clients: bool = True
    # The oldest version of TLS with which we fetch keys.
    minimum_tls: ssl.TLSVersion = ssl.TLSVersion.TLSv1_2
    # Whether we send Strict-Transport-Security on a site that does not send it itself.
    requires_hsts: bool = False
    # How many seconds a client may cache our metadata.
    metadata_max_age: int = 300

    # Whether every access token must be bound to a DPoP key or a certificate.
    requires_bound_tokens: bool = False
    # Whether a token's ``aud`` is a list even if it names one audience.
    lists_single_audience: bool = False
    # The most seconds that TOKEN_TTL may be, and that a grant may last. None leaves the package's own limits.
    max_token_ttl: int | None = None
    max_grant_life: int | None = None
    # Whether a handoff code that comes a second time ends the session that it started (RFC 9700 section 4.2.4).
    # It is off by default, because a browser's Back and reload also send a code again.
    ends_session_on_replay: bool = False

    # Whether the site must offer the authorization code grant and dynamic registration.
    requires_authorize_app: bool = False
    # Whether an authorization request must have a ``state``.
    requires_state: bool = False
    # Whether a native sign-in must have a ``code_challenge``. An authorization request always must.
    requires_native_pkce: bool = False
    # Whether a redirect URI may begin with http://, as a native app's on the loopback address does.
    allows_http_redirect_uris: bool = True
    # Whether a software statement must describe the whole client, with its keys, and not only its redirect URIs.
    requires_full_statement: bool = False


_IGOV = Profile(
    setting_defaults={"signing_alg": "RS256", "registration": "statement"},
    signing_algorithms=("RS256",),
    replaces_other_signing_keys=True,
    allows_client_secrets=False,
    allows_insecure_loopback=False,
    allows_public_clients=False,
    minimum_tls=ssl.TLSVersion.TLSv1_3,
    requires_hsts=True,  # section 1.4
    metadata_max_age=7 * _DAY,  # section 3.1.6
    requires_bound_tokens=True,  # section 2.3
    lists_single_audience=True,
    max_token_ttl=_HOUR,
    max_grant_life=_DAY,  # section 3.4
    ends_session_on_replay=True,
    requires_authorize_app=True,  # sections 3.1.1 and 3.1.3
    requires_state=True,
    requires_native_pkce=True,  # section 3.1.8
    allows_http_redirect_uris=False,
    requires_full_statement=True,  # section 3.1.3
)
# For us, the profile's Implementer's Draft 2 differs only in its algorithms (its section 1.4).
_IGOV_ID2 = replace(
    _IGOV,
    setting_defaults={"signing_alg": "PS256", "registration": "statement"},
    signing_algorithms=("PS256", "ES256"),
    algorithms=("PS256", "ES256", "Ed25519"),
    replaces_other_signing_keys=False,
)

PROFILES: Mapping[str, Profile] = {"default": Profile(), "igov": _IGOV, "igov-id2": _IGOV_ID2}
