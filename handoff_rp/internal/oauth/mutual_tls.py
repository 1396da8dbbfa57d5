"""Client authentication by TLS certificate (RFC 8705 section 2)."""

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
    """Raised when a TLS certificate does not authenticate the client. The message gives the reason, for the log."""


def authenticate(sender: Sender, client: Client) -> None:
    """Raise NotAuthenticated unless the request's TLS certificate proves that this client sent the request.

    If the client's authentication method is ``tls_client_auth``, a trusted CA must have issued the certificate.
    Otherwise the certificate is self-signed, and its public key must be among the client's registered keys.
    """
    try:
        certificate = sender.certificate()
        if client.token_endpoint_auth_method == "tls_client_auth":
            _check_issued_to_client(certificate, client)
        else:
            keysets.check_listed(certificate.parsed.public_key(), client)
    except BadCertificate as error:
        raise NotAuthenticated(str(error)) from None
    except tokens.BadToken as error:
        raise NotAuthenticated(f"the certificate {error}") from None


def _check_issued_to_client(certificate: Certificate, client: Client) -> None:
    """Raise BadCertificate unless a trusted CA issued the certificate to the subject name registered for the client.

    We verify the certificate chain ourselves if CLIENT_CERT_CAS is set. Otherwise we rely on the site's reverse proxy
    to have verified the chain. See RFC 8705 section 2.1.
    """
    # CLIENT_CERT_CAS may be an empty string by mistake, for example from an unset environment variable. That mistake
    # must not turn off the verification of the certificate chain, so we test for None and not for an empty value.
    if config().client_cert_cas is not None:
        verify_chain(certificate, trusted_authorities())
    elif not certificate.verified:
        raise BadCertificate("the proxy marked the certificate as unverified")
    filled_members = [member for member in SUBJECT_MEMBERS if getattr(client, member)]
    if len(filled_members) != 1:
        raise BadCertificate("the client needs exactly one of the tls_client_auth_ members")
    [member] = filled_members
    certificate.check_subject(member, getattr(client, member))


def trusted_authorities() -> Store:
    """Return the CA certificates in the file that CLIENT_CERT_CAS names. The file is read again whenever it changes.

    Raises Unavailable if the file cannot be read, so that no client certificate is accepted until the file is fixed.
    """
    path = os.fspath(config().client_cert_cas or "")
    try:
        status = os.stat(path)
        file_version = (status.st_ino, status.st_mtime_ns, status.st_size, status.st_mode)
        return _load_authorities(path, file_version)
    except OSError as error:
        problem = f"cannot be read ({error.strerror})"
    except ERRORS:
        problem = "is not a file of PEM certificates"
    raise Unavailable(f"HANDOFF_RP['CLIENT_CERT_CAS'] names {quoted(path)}, which {problem}")


@lru_cache(maxsize=1)
def _load_authorities(path: str, file_version: tuple[int, ...]) -> Store:
    """Parse a file of PEM certificates, and cache the result until ``file_version`` changes.

    We cache it because parsing a large CA bundle takes longer than a whole token exchange.
    """
    return Store(x509.load_pem_x509_certificates(Path(path).read_bytes()))


def verify_chain(certificate: Certificate, authorities: Store) -> None:
    """Raise BadCertificate unless the certificate chains to one of ``authorities`` and is valid for a TLS client."""
    builder = PolicyBuilder().store(authorities).time(datetime.now(timezone.utc)).max_chain_depth(MAX_CHAIN)
    verifier = builder.extension_policies(ca_policy=_CA_POLICY, ee_policy=_LEAF_POLICY).build_client_verifier()
    try:
        # A caller could send many intermediate certificates with the same subject name. The cryptography library would
        # try them in every possible order, which could take a very long time. So we give the library only one
        # certificate for each subject name.
        issuers = {issuer.subject: issuer for issuer in reversed(certificate.issuers)}
        verifier.verify(certificate.parsed, list(issuers.values()))
    except (VerificationError, *ERRORS) as error:
        cause = printable(str(error), 300)
        raise BadCertificate(f"the certificate has no valid chain to a CA in CLIENT_CERT_CAS ({cause})") from None


def _check_signs_certificates(policy: Policy, certificate: x509.Certificate, usage: x509.KeyUsage | None) -> None:
    if usage is not None and not usage.key_cert_sign:
        raise ValueError("an issuer's key usage lacks keyCertSign")


def _check_makes_signatures(policy: Policy, certificate: x509.Certificate, usage: x509.KeyUsage | None) -> None:
    if usage is not None and not usage.digital_signature:
        raise ValueError("its key usage lacks digitalSignature")


def _check_is_for_clients(policy: Policy, certificate: x509.Certificate, usage: x509.ExtendedKeyUsage | None) -> None:
    if usage is None:
        return
    if ExtendedKeyUsageOID.CLIENT_AUTH not in usage and ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE not in usage:
        raise ValueError("an extended key usage lacks clientAuth")


# The cryptography library's default extension policies are made for public web CAs. They require extensions that
# private CAs often leave out, such as a subject alternative name and key identifiers. The policies below do not require
# those extensions, and check the key usage extensions only if the certificate has them.
_COMMON_POLICY = ExtensionPolicy.permit_all().may_be_present(
    x509.ExtendedKeyUsage, Criticality.AGNOSTIC, _check_is_for_clients
)
_LEAF_POLICY = _COMMON_POLICY.may_be_present(x509.KeyUsage, Criticality.AGNOSTIC, _check_makes_signatures)
# We pass None as the validator for BasicConstraints. The cryptography library already checks that extension's CA flag
# and its limit on the length of the certificate chain.
_CA_POLICY = _COMMON_POLICY.require_present(x509.BasicConstraints, Criticality.AGNOSTIC, None).may_be_present(
    x509.KeyUsage, Criticality.AGNOSTIC, _check_signs_certificates
)
