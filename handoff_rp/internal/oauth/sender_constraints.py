"""Binds tokens to a DPoP key (RFC 9449) or a TLS certificate (RFC 8705), and checks who sends a bound token."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from urllib.parse import quote

from handoff_rp.conf import config, profile
from handoff_rp.errors import Refusal
from handoff_rp.internal.jose.certificates import BadCertificate, Certificate, Header
from handoff_rp.internal.oauth import dpop
from handoff_rp.internal.text import origin
from handoff_rp.models import Client

# This field of a token's ``cnf`` claim holds the thumbprint of the certificate that the token is bound to.
X5T = "x5t#S256"


@dataclass(frozen=True)
class Sender:
    """Holds the request data that proves who sent a request, such as a DPoP proof or a TLS client certificate."""

    method: str
    path: str
    authorization: str = field(repr=False)
    proof: str | None = field(repr=False)
    certificate_header: Header | None
    host: str
    # Each function in this list marks a DPoP proof from this request as used. On a site without Redis, the mark is a
    # database row. If the view's transaction is rolled back, the row is lost and the proof could be replayed. So our
    # middleware calls these functions again after the view has run.
    spent: list[Callable[[], object]] = field(default_factory=list)

    @property
    def scheme(self) -> str:
        """Return the scheme of the Authorization header, in lower case."""
        return self.authorization.partition(" ")[0].lower()

    def certificate(self) -> Certificate:
        """Return the sender's TLS certificate. Raises BadCertificate if there is none, or if it cannot be read."""
        if self.certificate_header is None:
            raise BadCertificate("no client certificate came from a trusted proxy")
        return self.certificate_header.read()

    def prove_key(self, access_token: str = "", bound_to: str = "", tenants_origin: str | None = None) -> str:
        """Verify the request's DPoP proof, mark it as used, and return the thumbprint of the proof's public key."""
        urls = [proof_origin + quote(self.path) for proof_origin in _proof_origins(tenants_origin)]
        thumbprint, spend = dpop.verify(self.proof or "", self.method, urls, access_token, bound_to)
        self.spent.append(spend)
        return thumbprint


def _proof_origins(tenants_origin: str | None) -> set[str]:
    """Return the origins that we accept in a DPoP proof's ``htu`` claim, which is the URL that the proof was made for.

    We never take an origin from the request's Host header, because the sender controls that header.
    """
    if tenants_origin:
        return {tenants_origin}
    conf = config()
    origins = {conf.issuer_origin, conf.site_url}
    audience_origin = origin(conf.audiences[0])
    if audience_origin is not None:
        origins.add(audience_origin)
    return origins


def confirmation(sender: Sender, client: Client) -> dict[str, str]:
    """Return the ``cnf`` claim that binds a new token to the sender's DPoP key or TLS client certificate.

    An empty dict means that the token is an ordinary bearer token. The client's registration or the site's security
    profile (the PROFILE setting) may require a bound token. In that case, raise a Refusal if the request lacks the DPoP
    proof or the certificate.
    """
    cnf = {}
    if sender.proof is not None:
        cnf["jkt"] = sender.prove_key()
    elif client.dpop_bound_access_tokens:
        raise Refusal("invalid_dpop_proof", "this client must send a DPoP proof")
    if client.tls_client_certificate_bound_access_tokens:
        cnf[X5T] = _require_certificate(sender, needed="a client certificate")
    elif profile().requires_bound_tokens and not cnf:
        cnf[X5T] = _require_certificate(sender, needed="a DPoP proof")
    return cnf


def _require_certificate(sender: Sender, needed: str) -> str:
    """Return the thumbprint of the request's TLS client certificate, or raise a Refusal if there is no usable one.

    The Refusal's message tells the client what to send. ``needed`` is that part of the message, for example "a client
    certificate".
    """
    try:
        return sender.certificate().thumbprint
    except BadCertificate as error:
        reason = f"tokens are bound to their sender here: {needed} is needed; {error}"
        raise Refusal("invalid_request", reason) from None


def check_sender(sender: Sender, cnf: Mapping[str, str], access_token: str, tenants_origin: str | None) -> None:
    """Raise a Refusal unless the sender holds the key or certificate that the access token's ``cnf`` claim names."""
    if not cnf and profile().requires_bound_tokens:
        raise Refusal("invalid_token", "the access token is not bound to a sender")
    is_bound_to_key = "jkt" in cnf
    uses_dpop_scheme = sender.scheme == "dpop"
    if is_bound_to_key != uses_dpop_scheme:
        raise Refusal("invalid_token", "a token goes with the scheme DPoP if it is bound to a DPoP key, and only then")
    if X5T in cnf:
        _check_certificate(sender, cnf[X5T])
    if is_bound_to_key:
        sender.prove_key(access_token, cnf["jkt"], tenants_origin)


def _check_certificate(sender: Sender, bound_to: str) -> None:
    """Raise a Refusal unless the sender's certificate has the thumbprint that the access token is bound to."""
    try:
        thumbprint = sender.certificate().thumbprint
    except BadCertificate as error:
        raise Refusal("invalid_token", f"the access token is bound to a certificate, and {error}") from None
    if thumbprint != bound_to:
        raise Refusal("invalid_token", "the access token is bound to another certificate")
