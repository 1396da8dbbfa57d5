"""This module defines the security profiles. A profile is a set of rules, and the PROFILE setting selects one.

Code that enforces a rule reads that rule's field, and never tests the profile's name.
"""

import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from handoff_rp.internal.jose.tokens import ALGORITHMS

_HOUR = 3600
_DAY = 24 * _HOUR


@dataclass(frozen=True, kw_only=True)
class Profile:
    """The rules of one security profile. The field defaults are the rules of the profile named "default"."""

    # Defaults that this security profile gives to HANDOFF_RP settings, keyed by the setting's name in lower case.
    setting_defaults: Mapping[str, str] = field(default_factory=dict)
    # The algorithms that the site may choose, with the SIGNING_ALG setting, for signing our tokens.
    signing_algorithms: tuple[str, ...] = ("ES256", "RS256", "PS256", "EdDSA")
    # The algorithms that we accept in any JWT.
    algorithms: tuple[str, ...] = ALGORITHMS
    # If true, a signing key whose algorithm differs from the SIGNING_ALG setting is replaced immediately, instead of
    # through the usual gradual key rotation.
    replaces_other_signing_keys: bool = False

    # These two flags say whether the site may turn on ALLOW_CLIENT_SECRETS and ALLOW_INSECURE_LOOPBACK, respectively.
    allows_client_secrets: bool = True
    allows_insecure_loopback: bool = True
    # Whether public clients, whose ``token_endpoint_auth_method`` is "none", are allowed.
    allows_public_clients: bool = True
    # The minimum TLS version for fetching a provider's or client's public keys.
    minimum_tls: ssl.TLSVersion = ssl.TLSVersion.TLSv1_2
    # Whether we add a Strict-Transport-Security header to responses if the site has not set that header.
    requires_hsts: bool = False
    # The number of seconds for which a client may cache our authorization server and protected resource metadata.
    metadata_max_age: int = 300

    # Whether every access token must be bound to a DPoP key or a certificate.
    requires_bound_tokens: bool = False
    # Whether a token's ``aud`` is a list even if it names one audience.
    lists_single_audience: bool = False
    # These two fields are upper limits in seconds: one for the TOKEN_TTL setting, and one for how long a user's
    # authorization of an app lasts. None means that only the package's usual limit applies.
    max_token_ttl: int | None = None
    max_grant_life: int | None = None
    # If true, a second attempt to redeem a handoff code ends the session that the code started (RFC 9700 section
    # 4.2.4). This is off by default, because a second attempt is often innocent: a browser resends the code when the
    # user presses Back or reloads.
    ends_session_on_replay: bool = False

    # Whether the site must offer the authorization code grant and dynamic client registration.
    requires_authorize_app: bool = False
    # Whether an authorization request must have a ``state``.
    requires_state: bool = False
    # Whether a native app that signs a user in without a browser must send a PKCE ``code_challenge``. Requests to the
    # authorization endpoint need PKCE under every profile.
    requires_native_pkce: bool = False
    # Whether a redirect URI may use plain HTTP, as the loopback redirect URI of a native app does.
    allows_http_redirect_uris: bool = True
    # A software statement is a signed JWT of a client's metadata, which the client may send when it registers
    # dynamically. This flag says whether a statement must hold the client's full metadata and keys. If the flag is
    # false, a statement needs to hold only the redirect URIs.
    requires_full_statement: bool = False


_IGOV = Profile(
    setting_defaults={"signing_alg": "RS256", "registration": "statement"},
    signing_algorithms=("RS256",),
    replaces_other_signing_keys=True,
    allows_client_secrets=False,
    allows_insecure_loopback=False,
    allows_public_clients=False,
    minimum_tls=ssl.TLSVersion.TLSv1_3,
    requires_hsts=True,  # See section 1.4 of the iGov profile for OAuth 2.0.
    metadata_max_age=7 * _DAY,  # See section 3.1.6 of the iGov profile for OAuth 2.0.
    requires_bound_tokens=True,  # See section 2.3 of the iGov profile for OAuth 2.0.
    lists_single_audience=True,
    max_token_ttl=_HOUR,
    max_grant_life=_DAY,  # See section 3.4 of the iGov profile for OAuth 2.0.
    ends_session_on_replay=True,
    requires_authorize_app=True,  # See sections 3.1.1 and 3.1.3 of the iGov profile for OAuth 2.0.
    requires_state=True,
    requires_native_pkce=True,  # See section 3.1.8 of the iGov profile for OAuth 2.0.
    allows_http_redirect_uris=False,
    requires_full_statement=True,  # See section 3.1.3 of the iGov profile for OAuth 2.0.
)
# The profile "igov-id2" follows Implementer's Draft 2 of the iGov profile. For the rules that we enforce, it differs
# from the profile "igov" only in its signing algorithms (section 1.4 of that draft).
_IGOV_ID2 = replace(
    _IGOV,
    setting_defaults={"signing_alg": "PS256", "registration": "statement"},
    signing_algorithms=("PS256", "ES256"),
    algorithms=("PS256", "ES256", "Ed25519"),
    replaces_other_signing_keys=False,
)

PROFILES: Mapping[str, Profile] = {"default": Profile(), "igov": _IGOV, "igov-id2": _IGOV_ID2}
