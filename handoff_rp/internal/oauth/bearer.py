"""One of our tokens in an Authorization header (RFC 6750, and RFC 9449 section 7)."""

from handoff_rp.conf import config, profile
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.jose.tokens import BadToken
from handoff_rp.internal.oauth import metadata, sender_constraints
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import origins


def challenges(scheme: str = "", **parameters: str) -> str:
    """A WWW-Authenticate value. The scheme that the caller used carries the error (RFC 9449 section 7.2)."""
    parameters.setdefault("resource_metadata", metadata.resource_document_url())
    quoted = ", ".join(f'{name}="{value}"' for name, value in parameters.items())
    algs = f'algs="{" ".join(profile().algorithms)}"'
    return f"DPoP {quoted}, {algs}" if scheme == "dpop" else f"Bearer {quoted}" + ("" if scheme else f", DPoP {algs}")


def challenge(scheme: str, error: str, reason: str, status: int = 401, **parameters: str) -> Refusal:
    """A refusal in the form of RFC 6750 section 3."""
    return Refusal(error, reason, status, {"WWW-Authenticate": challenges(scheme, error=error, **parameters)})


def authorize(sender: sender_constraints.Sender) -> revocation.ValidToken:
    """The token in the Authorization header, if it is for this site, has not been revoked, and is this sender's."""
    if sender.scheme not in ("bearer", "dpop"):
        raise Refusal("invalid_token", "no access token", 401, {"WWW-Authenticate": challenges()})
    try:
        token = access_tokens.verify(sender.authorization.partition(" ")[2].strip())
        audit.note(**audit.about(token))
        if config().audiences[0] not in token.audiences:
            raise BadToken("is for another audience")
        found = revocation.check(token)
        sender_constraints.check(sender, token.cnf, token.text, _tenants_origin(found.token, sender.host))
    except BadToken as error:
        raise challenge(sender.scheme, "invalid_token", f"the access token {error}") from None
    except Refusal as refusal:
        if refusal.status == 400:
            refusal.status = 401
            refusal.headers["WWW-Authenticate"] = challenges(sender.scheme, error=refusal.error)
        raise
    audit.note(authenticated=True)
    return found


def _tenants_origin(token: AccessToken, host: str) -> str:
    """The origin of the token's tenant if the request is for that, or "" if it is for one of the site's own."""
    if not config().origin_resolver or any(origins.is_host_of(each, host) for each in origins.shared()):
        return ""
    if not origins.is_host_of(own := origins.of(token.handoff, "invalid_token"), host):
        raise BadToken("is for another tenant's host")
    return own
