"""The logout tokens and security events that a partner's IdP sends."""

import secrets
import time

from tests.support.partner import RP

LOGOUT = "http://schemas.openid.net/event/backchannel-logout"
REVOKED = "https://schemas.openid.net/secevent/caep/event-type/session-revoked"
DISABLED = "https://schemas.openid.net/secevent/risc/event-type/account-disabled"


def idp_message(backend, typ, **claims):
    usual = {"iss": backend.issuer, "aud": RP + "/", "iat": int(time.time()), "jti": secrets.token_hex(8)}
    return backend.idp_key.sign(usual | claims, typ=typ)


def logout_token(backend, typ="logout+jwt", **claims):
    return idp_message(backend, typ, **{"events": {LOGOUT: {}}, "exp": int(time.time()) + 120} | claims)


def logout(backend, token=None, **claims):
    return backend.http.form(
        f"/providers/{backend.slug}/logout", {"logout_token": token or logout_token(backend, **claims)}
    )


def push(backend, token=None, kind=REVOKED, **claims):
    token = token or idp_message(backend, "secevent+jwt", **{"events": {kind: {}}} | claims)
    return backend.http.post(f"/providers/{backend.slug}/events", token, content_type="application/secevent+jwt")


def person(backend, sub="alice"):
    return {"format": "iss_sub", "iss": backend.issuer, "sub": sub}


def opaque(name):
    return {"format": "opaque", "id": name}
