"""For a site's own tests. Both functions need the test database, and register the provider if it is not there."""

import secrets
import time
from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any

from django.conf import settings
from django.contrib.auth.models import AnonymousUser
from django.http import HttpResponse
from django.test import RequestFactory

from handoff_rp.conf import config
from handoff_rp.internal.browser import signing_in
from handoff_rp.internal.oauth import delegation
from handoff_rp.internal.sessions import codes, redemption
from handoff_rp.internal.tokens import access_tokens
from handoff_rp.internal.trust import mapping, schema
from handoff_rp.internal.users import admission, identities
from handoff_rp.models import Client, Identity, Provider

__all__ = ["access_token", "sign_in"]


def sign_in(client: Any, **claims: Any) -> Any:
    """Give a test client a handoff session, and return its user. It takes ``access_token``'s arguments."""
    code = codes.Code(secrets.token_hex(32), access_tokens.verify(access_token(**claims)), codes.Options())
    record = redemption.start_session(redeemed := redemption.prepare(code, framed=False))
    request, response = RequestFactory().get("/"), HttpResponse()
    request.session, request.user = import_module(settings.SESSION_ENGINE).SessionStore(), AnonymousUser()
    signing_in.login(request, response, record, redeemed)
    request.session.save()
    client.cookies[settings.SESSION_COOKIE_NAME] = request.session.session_key
    return record.user


def access_token(
    *,
    subject: str = "tester",
    provider: str = "test",
    tenant_id: str = "test",
    perms: Iterable[str] = (),
    scopes: Iterable[str] = (schema.HANDOFF,),
    actor: str | None = None,
    email: str = "",
    name: str = "",
    acr: str | None = None,
    auth_time: int | None = None,
    attributes: Mapping[str, Any] | None = None,
    user: Any = None,
) -> str:
    """A real access token, for ``Authorization: Bearer`` on a request with ``secure=True``.

    ``user`` is an existing user to link the person to.
    """
    if isinstance(perms, str) or isinstance(scopes, str):
        raise TypeError("perms and scopes are lists of strings.")
    row, _ = Provider.objects.get_or_create(
        slug=provider, defaults={"issuer": "https://idp.invalid", "audience": "test", "jwks": {"keys": []}}
    )
    if not mapping.owns_tenant(row, tenant_id):
        row.tenants[tenant_id] = tenant_id
    perms = sorted(perms)
    row.allowed_perms += [perm for perm in perms if not mapping.may_grant(row, perm)]
    row.allow_staff = row.allow_staff or admission.is_staff(user)
    row.allow_delegation = row.allow_delegation or bool(actor)
    row.save()
    client, _ = Client.objects.get_or_create(provider=row, client_id=f"{provider}-testing")
    if user is not None:
        identity = identities.find(f"{provider}:{subject}") or Identity(provider=row, subject=subject)
        identity.user = user
        identity.save()
    person: dict[str, Any] = {
        "sub": f"{provider}:{subject}",
        "tenant_id": tenant_id,
        "perms": perms,
        "email": email or "",
        "name": name,
    }
    optional = {"acr": acr, "auth_time": auth_time, "attrs": dict(attributes or {})}
    person |= {claim: value for claim, value in optional.items() if value}
    person |= delegation.act_claim([actor] if actor else [], row)
    token = access_tokens.new(client, [config().audiences[0]], list(scopes), person, time.time())
    return access_tokens.sign(token).text
