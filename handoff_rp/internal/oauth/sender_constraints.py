"""Sender-constrained tokens, which are bound to a DPoP key (RFC 9449) or a certificate (RFC 8705)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from urllib.parse import quote

from handoff_rp.conf import config, profile
from handoff_rp.errors import Refusal
from handoff_rp.internal.jose.certificates import BadCertificate, Certificate, Header
from handoff_rp.internal.oauth import dpop
from handoff_rp.internal.text import origin
from handoff_rp.models import Client

X5T = "x5t#S256"


@dataclass(slots=True)
class Sender:
    """The parts of a request that prove who sent it."""

    method: str
    path: str
    authorization: str = field(repr=False)
    proof: str | None = field(repr=False)
    certificate_header: Header | None
    host: str
    # Callbacks that mark this request's DPoP proofs as used again, in case the view's transaction is rolled back.
    spent: list[Callable[[], object]] = field(default_factory=list)

    @property
    def scheme(self) -> str:
        return self.authorization.partition(" ")[0].lower()

    def certificate(self) -> Certificate:
        """Raises BadCertificate if there is none, or none that can be read."""
        if self.certificate_header is None:
            raise BadCertificate("no client certificate came from a trusted proxy")
        return self.certificate_header.read()

    def prove_key(self, access_token: str = "", bound_to: str = "", tenants_origin: str = "") -> str:
        """The thumbprint of the key in the DPoP proof. Its ``htu`` is held to our settings, not the Host header."""
        ours = config()
        hosts = (
            {tenants_origin}
            if tenants_origin
            else {ours.issuer_origin, ours.site_url, origin(ours.audiences[0])} - {None}
        )
        urls = [f"{host}{quote(self.path)}" for host in hosts]
        jkt, spend = dpop.verify(self.proof or "", self.method, urls, access_token, bound_to)
        self.spent.append(spend)
        return jkt


def confirmation(sender: Sender, client: Client) -> dict[str, str]:
    """The ``cnf`` claim for a token that this request is to get. Empty for a bearer token."""
    cnf = {"jkt": sender.prove_key()} if sender.proof is not None else {}
    if client.dpop_bound_access_tokens and not cnf:
        raise Refusal("invalid_dpop_proof", "this client must send a DPoP proof")
    if client.tls_client_certificate_bound_access_tokens or (profile().requires_bound_tokens and not cnf):
        try:
            cnf[X5T] = sender.certificate().thumbprint
        except BadCertificate as error:
            needed = "a client certificate" if client.tls_client_certificate_bound_access_tokens else "a DPoP proof"
            raise Refusal(
                "invalid_request", f"tokens are bound to their sender here: {needed} is needed; {error}"
            ) from None
    return cnf


def check(sender: Sender, cnf: Mapping[str, str], access_token: str, tenants_origin: str) -> None:
    """Is this the sender that the token is bound to?"""
    if not cnf and profile().requires_bound_tokens:
        raise Refusal("invalid_token", "the access token is not bound to a sender")
    if ("jkt" in cnf) != (sender.scheme == "dpop"):
        raise Refusal("invalid_token", "a token goes with the scheme DPoP if it is bound to a DPoP key, and only then")
    try:
        if X5T in cnf and sender.certificate().thumbprint != cnf[X5T]:
            raise Refusal("invalid_token", "the access token is bound to another certificate")
    except BadCertificate as error:
        raise Refusal("invalid_token", f"the access token is bound to a certificate, and {error}") from None
    if "jkt" in cnf:
        sender.prove_key(access_token, cnf["jkt"], tenants_origin)
