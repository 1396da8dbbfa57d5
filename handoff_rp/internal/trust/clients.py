"""This module checks a Client's type, scopes and grant types, and sets and verifies the client's secret."""

import secrets

from django.utils.crypto import constant_time_compare

from handoff_rp.conf import config
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust.frozen import AnyClient
from handoff_rp.internal.trust.schema import HANDOFF, grant_types
from handoff_rp.models import Client


def is_public(client: Client) -> bool:
    """Return whether the client is a public one, which has no credentials to authenticate with."""
    return client.token_endpoint_auth_method == "none"


def is_unverified(client: Client) -> bool:
    """Return whether the client's identity is unverified, because it is a public client or it registered itself."""
    return is_public(client) or client.self_registered


def scopes_of(client: AnyClient) -> list[str]:
    """Return the client's registered scopes, or its default scopes if it has registered none.

    A partner's client (one with a provider) and the site's own app (``first_party``) default to the ``handoff`` scope,
    which lets a token start a browser session. Every other client defaults to no scopes.
    """
    registered_scopes = client.scope.split()
    if registered_scopes:
        return registered_scopes
    if client.provider or client.first_party:
        return [HANDOFF]
    return []


def scopes_for(client: AnyClient, audiences: list[str]) -> list[str]:
    """Return the scopes that the client may have in an access token for the given audiences.

    Anyone who holds a token with the ``handoff`` scope can start a browser session on this site. A token's audience,
    such as a third-party API, receives the token and could use it to sign in as the user. We therefore allow the
    ``handoff`` scope only if this site is the token's only audience.
    """
    scopes = scopes_of(client)
    is_for_this_site_alone = audiences == [config().audiences[0]]
    if is_for_this_site_alone:
        return scopes
    return [scope for scope in scopes if scope != HANDOFF]


def may_use(client: Client, grant_type: str) -> bool:
    """Return whether the client's registration allows the grant type."""
    members = {
        "grant_types": client.grant_types,
        "redirect_uris": client.redirect_uris,
        "first_party": client.first_party,
    }
    return grant_type in grant_types(members, has_provider=client.provider is not None)


def has_secret(client: Client, secret: str) -> bool:
    """Return whether the given secret matches the client's stored secret digest."""
    _algorithm, _, salt_and_digest = client.secret_digest.partition("$")
    salt, _, _digest = salt_and_digest.partition("$")
    return constant_time_compare(client.secret_digest, _secret_digest(secret, salt))


def assign_secret(client: Client, secret: str) -> None:
    """Set ``client.secret_digest`` from a plaintext secret, without saving the client.

    If the client's authentication method uses no secret, clear the digest. For a client that does use a secret, an
    empty ``secret`` leaves the existing digest unchanged.
    """
    if client.token_endpoint_auth_method != "client_secret_basic":
        client.secret_digest = ""
    elif secret and not has_secret(client, secret):
        client.secret_digest = _secret_digest(secret, salt=secrets.token_hex(16))


def _secret_digest(secret: str, salt: str) -> str:
    """Return the salted digest that we store in place of a client's secret.

    Anyone can make us compute this digest by sending a wrong secret to the token endpoint. A slow password hash would
    let an attacker use up our CPU that way, so we use a fast digest. A fast digest is safe only for secrets that are
    long and random.
    """
    return f"sha256${salt}${digest(salt, secret)}"
