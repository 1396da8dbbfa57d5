"""Validates an access token of this site that arrives in an Authorization header (RFC 6750, RFC 9449 section 7)."""

from handoff_rp.conf import config, profile
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.oauth import metadata, sender_constraints
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import origins


def authorize(sender: sender_constraints.Sender) -> revocation.ValidToken:
    """Return the access token in the request's Authorization header, once it has passed every check.

    Raises a Refusal unless the token is for this site, has not been revoked, and may be used by this sender.
    """
    if sender.scheme not in ("bearer", "dpop"):
        raise Refusal("invalid_token", "no access token", 401, {"WWW-Authenticate": www_authenticate()})
    try:
        valid = _check_token(sender)
    except BadToken as error:
        raise challenging_refusal(sender.scheme, "invalid_token", f"the access token {error}") from None
    except Refusal as refusal:
        # An invalid DPoP proof gets the status 400 at the token endpoint, but must get 401 at a protected resource.
        if refusal.status == 400:
            refusal.status = 401
            refusal.headers["WWW-Authenticate"] = www_authenticate(sender.scheme, error=refusal.error)
        raise
    audit.note(authenticated=True)
    return valid


def _check_token(sender: sender_constraints.Sender) -> revocation.ValidToken:
    """Verify and return the access token in the request's Authorization header.

    The token must have this site as an audience and must not be revoked. If it is bound to a DPoP key or a TLS
    certificate, the request must prove possession of that key or certificate.
    """
    text = sender.authorization.partition(" ")[2].strip()
    token = access_tokens.verify(text)
    audit.note(**audit.token_fields(token))
    if config().audiences[0] not in token.audiences:
        raise BadToken("is for another audience")
    valid = revocation.check(token)
    tenants_origin = _tenants_origin(valid.token, sender.host)
    sender_constraints.check_sender(sender, token.cnf, token.text, tenants_origin)
    return valid


def _tenants_origin(token: AccessToken, host: str) -> str | None:
    """Raise BadToken if the token may not be used on ``host``, and otherwise return its tenant's origin or None.

    A site can give each tenant its own host. On the host of the token's own tenant, we return that tenant's origin. On
    a host that all tenants share, we return None. On any other host, we refuse the token.
    """
    if not config().origin_resolver:
        return None
    if any(origins.is_host_of(shared_origin, host) for shared_origin in origins.shared_origins()):
        return None
    tenants_origin = origins.origin_for(token.handoff, "invalid_token")
    if not origins.is_host_of(tenants_origin, host):
        raise BadToken("is for another tenant's host")
    return tenants_origin


def challenging_refusal(scheme: str, error: str, reason: str, status: int = 401, **parameters: str) -> Refusal:
    """Return a Refusal whose WWW-Authenticate header names the error (RFC 6750 section 3)."""
    header = www_authenticate(scheme, error=error, **parameters)
    return Refusal(error, reason, status, {"WWW-Authenticate": header})


def www_authenticate(scheme: str = "", **parameters: str) -> str:
    """Return the value of a WWW-Authenticate header with these parameters.

    The header names the scheme that the caller used (RFC 9449 section 7.2). A caller that sent no token is offered both
    Bearer and DPoP.
    """
    parameters.setdefault("resource_metadata", metadata.resource_document_url())
    attributes = ", ".join(f'{name}="{value}"' for name, value in parameters.items())
    algorithms = " ".join(profile().algorithms)
    if scheme == "dpop":
        return f'DPoP {attributes}, algs="{algorithms}"'
    if scheme:
        return f"Bearer {attributes}"
    return f'Bearer {attributes}, DPoP algs="{algorithms}"'
