"""A stand-in for the partner's identity provider. A real partner has one already, and its accounts have passwords."""

import secrets
import time
from dataclasses import dataclass
from typing import Any

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from example_project import local

READ, WRITE, APPROVE = "reports:read", "reports:write", "reports:approve"


@dataclass(frozen=True)
class Account:
    name: str
    about: str
    tenant: str = ""
    perms: tuple[str, ...] = ()
    acts_for: str = ""


ACCOUNTS = {
    "acme-analyst": Account("Acme analyst", "May add Acme's reports, but not approve them.", "t-1042", (READ, WRITE)),
    "acme-reviewer": Account(
        "Acme reviewer", "May approve, but not add. Keeps an older account at Reports.", "t-1042", (READ, APPROVE)
    ),
    "globex-analyst": Account(
        "Globex analyst", "In another tenant, and sees nothing of Acme.", "t-2077", (READ, WRITE)
    ),
    "support-agent": Account(
        "Support agent", "Acts for the Acme analyst, but may not export.", acts_for="acme-analyst"
    ),
}
# For each account that has one, someone else in the same tenant.
COLLEAGUES = {"acme-analyst": "acme-reviewer", "acme-reviewer": "acme-analyst", "support-agent": "acme-reviewer"}


def private_key(name: str) -> str:
    def generate() -> str:
        key = ec.generate_private_key(ec.SECP256R1())
        pem = key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        return pem.decode()

    return local.secret(f"portal-{name}.pem", generate)


def key_set(name: str) -> dict[str, Any]:
    public_key = serialization.load_pem_private_key(private_key(name).encode(), None).public_key()
    return {"keys": [jwt.get_algorithm_by_name("ES256").to_jwk(public_key, as_dict=True) | {"kid": name}]}


def _sign(claims: dict[str, Any], typ: str = "JWT") -> str:
    now = int(time.time())
    usual = {"iss": local.PORTAL_URL, "aud": f"{local.SITE_URL}/", "iat": now, "exp": now + 300}
    return jwt.encode(usual | claims, private_key("idp"), "ES256", {"kid": "idp", "typ": typ})


def tokens(sub: str, sid: str, extra_perms: tuple[str, ...] = ()) -> tuple[str, str | None]:
    """The subject token for a login, and the actor token if the account acts for someone else."""
    subject = ACCOUNTS[sub].acts_for or sub
    account = ACCOUNTS[subject]
    perms = [*account.perms, *extra_perms]
    claims: dict[str, Any] = {"sub": subject, "sid": sid, "tenant_id": account.tenant, "perms": perms}
    company, _, job = subject.partition("-")
    claims |= {"name": account.name, "email": f"{job}@{company}.example", "email_verified": True}
    if subject == sub:
        return _sign(claims), None
    return _sign(claims | {"may_act": {"sub": sub}}), _sign({"sub": sub, "sid": sid})


def logout_token(sid: str) -> str:
    """OpenID Connect Back-Channel Logout 1.0, section 2.4."""
    events: dict[str, object] = {"http://schemas.openid.net/event/backchannel-logout": {}}
    return _sign({"sid": sid, "jti": secrets.token_hex(16), "events": events}, "logout+jwt")


def account_disabled(sub: str) -> str:
    """The security event with which an IdP says that someone has left (OpenID RISC Profile)."""
    events: dict[str, object] = {"https://schemas.openid.net/secevent/risc/event-type/account-disabled": {}}
    sub_id = {"format": "iss_sub", "iss": local.PORTAL_URL, "sub": sub}
    return _sign({"sub_id": sub_id, "jti": secrets.token_hex(16), "events": events}, "secevent+jwt")
