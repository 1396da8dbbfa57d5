"""Test helpers for sites that use this app.

``sign_in`` and ``access_token`` both need the test database, and create the Provider row if it does not exist.
"""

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
    """Sign a Django test client in with a handoff session, and return the session's user.

    Keyword arguments, such as ``tenant_id="acme"`` or ``perms=["reports:read"]``, describe the person. They are the
    same as the arguments of this module's ``access_token``.
    """
    token = access_tokens.verify(access_token(**claims))
    code = codes.Code(secrets.token_hex(32), token, codes.Options())
    prepared = redemption.prepare(code, framed=False)
    record = redemption.start_session(prepared)
    request = RequestFactory().get("/")
    request.session = import_module(settings.SESSION_ENGINE).SessionStore()
    request.user = AnonymousUser()
    signing_in.login(request, HttpResponse(), record, prepared)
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
    """Return a real access token for use in a test.

    Send it as ``Authorization: Bearer`` in a request with ``secure=True``. If ``user`` is given, the token
    authenticates as that existing Django user.
    """
    if isinstance(perms, str) or isinstance(scopes, str):
        raise TypeError("perms and scopes are lists of strings.")
    perms = sorted(perms)
    row = _provider_that_allows(provider, tenant_id, perms, staff=admission.is_staff(user), delegation=bool(actor))
    client, _ = Client.objects.get_or_create(provider=row, client_id=f"{provider}-testing")
    if user is not None:
        _link(row, subject, user)
    person: dict[str, Any] = {
        "sub": f"{provider}:{subject}",
        "tenant_id": tenant_id,
        "perms": perms,
        "email": email or "",
        "name": name,
    }
    if acr:
        person["acr"] = acr
    if auth_time:
        person["auth_time"] = auth_time
    if attributes:
        person["attrs"] = dict(attributes)
    if actor:
        person.update(delegation.act_claim([actor], row))
    token = access_tokens.new(client, [config().audiences[0]], list(scopes), person, time.time())
    return access_tokens.sign(token).text


def _provider_that_allows(slug: str, tenant_id: str, perms: list[str], *, staff: bool, delegation: bool) -> Provider:
    """Get or create the Provider with this slug, and update it to allow the test's tenant and permissions.

    If ``staff`` or ``delegation`` is true, also allow staff users or delegated tokens.
    """
    defaults = {"issuer": "https://idp.invalid", "audience": "test", "jwks": {"keys": []}}
    provider, _ = Provider.objects.get_or_create(slug=slug, defaults=defaults)
    if not mapping.owns_tenant(provider, tenant_id):
        provider.tenants[tenant_id] = tenant_id
    missing_perms = [perm for perm in perms if not mapping.may_grant(provider, perm)]
    provider.allowed_perms = provider.allowed_perms + missing_perms
    if staff:
        provider.allow_staff = True
    if delegation:
        provider.allow_delegation = True
    provider.save()
    return provider


def _link(provider: Provider, subject: str, user: Any) -> None:
    identity = identities.find(f"{provider.slug}:{subject}")
    if identity is None:
        identity = Identity(provider=provider, subject=subject)
    identity.user = user
    identity.save()
