"""Client authentication by certificate (RFC 8705 section 2)."""

import os
from datetime import datetime, timezone
from functools import lru_cache
from pathlib import Path

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID
from cryptography.x509.verification import Criticality, ExtensionPolicy, Policy, PolicyBuilder, Store, VerificationError

from handoff_rp.conf import config
from handoff_rp.errors import Unavailable
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.jose.certificates import ERRORS, MAX_CHAIN, SUBJECT_MEMBERS, BadCertificate, Certificate
from handoff_rp.internal.oauth.sender_constraints import Sender
from handoff_rp.internal.text import printable, quoted
from handoff_rp.internal.trust import keysets
from handoff_rp.models import Client


class NotAuthenticated(ValueError):
    """Its message is the reason, for the log."""


def authenticate(sender: Sender, client: Client) -> None:
    try:
        if client.token_endpoint_auth_method == "tls_client_auth":
            _by_ca(sender.certificate(), client)
        else:
            keysets.check_listed(sender.certificate().parsed.public_key(), client)
    except BadCertificate as error:
        raise NotAuthenticated(str(error)) from None
    except tokens.BadToken as error:
        raise NotAuthenticated(f"the certificate {error}") from None


def _by_ca(certificate: Certificate, client: Client) -> None:
    """Section 2.1: a validated chain, and the one subject that the client registered."""
    # An empty path, as from an unset environment variable, must not turn the check off.
    if config().client_cert_cas is not None:
        verify_chain(certificate, trusted_authorities())
    elif not certificate.verified:
        raise BadCertificate("the proxy marked the certificate as unverified")
    subjects = [(member, getattr(client, member)) for member in SUBJECT_MEMBERS if getattr(client, member)]
    if len(subjects) != 1:
        raise BadCertificate("the client needs exactly one of the tls_client_auth_ members")
    certificate.check_subject(*subjects[0])


# Verifying a client's certificate against the CAs in CLIENT_CERT_CAS (RFC 8705 section 2.1).


def _signs_certificates(policy: Policy, certificate: x509.Certificate, usage: x509.KeyUsage | None) -> None:
    if usage is not None and not usage.key_cert_sign:
        raise ValueError("an issuer's key usage lacks keyCertSign")


def _signs(policy: Policy, certificate: x509.Certificate, usage: x509.KeyUsage | None) -> None:
    if usage is not None and not usage.digital_signature:
        raise ValueError("its key usage lacks digitalSignature")


def _is_for_clients(policy: Policy, certificate: x509.Certificate, usage: x509.ExtendedKeyUsage | None) -> None:
    if usage is not None and not {ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE} & {
        *usage
    }:
        raise ValueError("an extended key usage lacks clientAuth")


# The library's defaults are the rules for public web CAs. They demand extensions that private CAs often leave out,
# such as a SAN and key identifiers. Here an extension may be absent, and one that is present is obeyed.
_ANY = Criticality.AGNOSTIC
_FOR_CLIENTS = ExtensionPolicy.permit_all().may_be_present(x509.ExtendedKeyUsage, _ANY, _is_for_clients)
_LEAF = _FOR_CLIENTS.may_be_present(x509.KeyUsage, _ANY, _signs)
# The verifier itself checks that the basic constraints say CA, and the path length.
_CA = _FOR_CLIENTS.require_present(x509.BasicConstraints, _ANY, None).may_be_present(
    x509.KeyUsage, _ANY, _signs_certificates
)


@lru_cache(maxsize=1)
def _load(path: str, *version: int) -> Store:
    return Store(x509.load_pem_x509_certificates(Path(path).read_bytes()))


def trusted_authorities() -> Store:
    """The file is read again once it changes. While it cannot be read, no certificate is trusted."""
    path = os.fspath(config().client_cert_cas or "")
    try:
        status = os.stat(path)
        return _load(path, status.st_ino, status.st_mtime_ns, status.st_size, status.st_mode)
    except OSError as error:
        problem = f"cannot be read ({error.strerror})"
    except ERRORS:
        problem = "is not a file of PEM certificates"
    raise Unavailable(f"HANDOFF_RP['CLIENT_CERT_CAS'] names {quoted(path)}, which {problem}")


def verify_chain(certificate: Certificate, authorities: Store) -> None:
    builder = PolicyBuilder().store(authorities).time(datetime.now(timezone.utc)).max_chain_depth(MAX_CHAIN)
    verifier = builder.extension_policies(ca_policy=_CA, ee_policy=_LEAF).build_client_verifier()
    try:
        # Keep one issuer for each subject name, or the verifier would try duplicates in every order.
        issuers = {each.subject: each for each in reversed(certificate.issuers)}
        verifier.verify(certificate.parsed, list(issuers.values()))
    except (VerificationError, *ERRORS) as error:
        cause = printable(str(error), 300)
        raise BadCertificate(f"the certificate has no valid chain to a CA in CLIENT_CERT_CAS ({cause})") from None
