"""The JWT bearer grant, on Django's test client."""

import json
import secrets

from tests.support.manual import blocks
from tests.support.partner import EXCHANGE, RP, present

[GRANT] = json.loads(*blocks("jwt-bearer", "json"))["grant_types"]
JAG = {"header": {"typ": "oauth-id-jag+jwt"}, "client_id": "acme-portal", "scope": "reports:read", "perms": None}


def register(acme, **members):
    return acme.register(client={"grant_types": [GRANT, EXCHANGE], "scope": "handoff api"}, **members)


def assertion(acme, **claims):
    return acme.subject_token(**{"aud": RP, "jti": secrets.token_hex(8)} | claims)


def send(acme, claims=None, headers=None, **fields):
    form = {"grant_type": GRANT, "assertion": assertion(acme, **claims or {}), **acme.credentials()}
    return acme.http.form("/oauth2/token", present(form | fields), headers=headers)
