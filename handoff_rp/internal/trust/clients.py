"""What a client's registration lets it do."""

import secrets

from django.utils.crypto import constant_time_compare

from handoff_rp.conf import config
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust.frozen import AnyClient
from handoff_rp.internal.trust.schema import HANDOFF, grant_types
from handoff_rp.models import Client


def is_public(client: Client) -> bool:
    return client.token_endpoint_auth_method == "none"


def is_unverified(client: Client) -> bool:
    """Return whether anyone could act as this client, because it is public or registered itself."""
    return is_public(client) or client.self_registered


def scopes_of(client: AnyClient) -> list[str]:
    return client.scope.split() or ([HANDOFF] if client.provider or client.first_party else [])


def scopes_for(client: AnyClient, audiences: list[str]) -> list[str]:
    """``handoff`` is for this site alone: any other audience could turn the token it is shown into a session here."""
    return [scope for scope in scopes_of(client) if scope != HANDOFF or audiences == [config().audiences[0]]]


def may_use(client: Client, grant_type: str) -> bool:
    members = {
        "grant_types": client.grant_types,
        "redirect_uris": client.redirect_uris,
        "first_party": client.first_party,
    }
    return grant_type in grant_types(members, has_provider=client.provider is not None)


# Client secrets, stored as salted digests.
#
# The digest is a fast one: a password hash would let any stranger spend our CPU at the token endpoint. That is sound
# for long random secrets only.


def _secret_digest(secret: str, salt: str) -> str:
    return f"sha256${salt}${digest(salt, secret)}"


def has_secret(client: Client, secret: str) -> bool:
    salt = client.secret_digest.partition("$")[2].partition("$")[0]
    return constant_time_compare(client.secret_digest, _secret_digest(secret, salt))


def assign_secret(client: Client, secret: str) -> None:
    """Set the secret, or keep the old one if none is given. A client of another method keeps none."""
    if client.token_endpoint_auth_method != "client_secret_basic":
        client.secret_digest = ""
    elif secret and not has_secret(client, secret):
        client.secret_digest = _secret_digest(secret, secrets.token_hex(16))
