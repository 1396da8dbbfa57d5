"""This module remembers, for each person and tenant, which rights the site's SYNC_USER was last told of.

``Identity.synced`` maps a tenant id to a digest of that token's permissions and attributes, and to the token's times.
A sign-in with the same rights is not written down, so that a returning person costs no query.
"""

import json
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.text import digest
from handoff_rp.models import HandoffSession, Identity

_NEVER = MappingProxyType({"rights": "", "issued_at": 0, "asserted_at": 0})


def differs(identity: Identity, token: AccessToken) -> bool:
    """Return whether the token's permissions or attributes differ from those last synced for its tenant."""
    return bool(_last(identity, token.tenant_id)["rights"] != _rights(identity, token))


def is_outdated(identity: Identity, token: AccessToken) -> bool:
    """Return whether the token is older than the last one whose rights were written down for its tenant."""
    last = _last(identity, token.tenant_id)
    return token.is_older_than((last["asserted_at"], last["issued_at"]))


def has_newer_session(token: AccessToken) -> bool:
    """Return whether a newer token has started or renewed a session of this person in this tenant."""
    for record in HandoffSession.objects.filter(sub_key=HandoffSession.key_of(token.sub)).iterator():
        if (record.token.sub, record.token.tenant_id) != (token.sub, token.tenant_id):
            continue
        if token.is_older_than(record.newest_dates()):
            return True
    return False


def times(identity: Identity) -> list[tuple[float, float]]:
    """Return when each tenant's last synced token was issued, by us and by the IdP."""
    return [(entry["issued_at"], entry["asserted_at"]) for entry in (identity.synced or {}).values()]


def with_token(identity: Identity, token: AccessToken) -> dict[str, Any]:
    """Return the value of ``identity.synced`` once the token has been synced. Its dates never go back."""
    last = _last(identity, token.tenant_id)
    asserted_at, issued_at = max(token.dates, (last["asserted_at"], last["issued_at"]))
    entry = {"rights": _rights(identity, token), "issued_at": issued_at, "asserted_at": asserted_at}
    return {**(identity.synced or {}), token.tenant_id: entry}


def save(identity: Identity, token: AccessToken) -> None:
    """Write the token down on an identity that the caller has locked, even if its rights are the same as the last's."""
    identity.synced = with_token(identity, token)
    Identity.objects.filter(pk=identity.pk).update(synced=identity.synced)


def after_removal(identity: Identity, tenant_id: str) -> dict[str, Any]:
    """Return the value of ``identity.synced`` once the site has taken back a tenant's rights. Any token differs."""
    entry = {**_last(identity, tenant_id), "rights": ""}
    return {**(identity.synced or {}), tenant_id: entry}


def _last(identity: Identity, tenant_id: str) -> Mapping[str, Any]:
    last: Mapping[str, Any] = (identity.synced or {}).get(tenant_id, _NEVER)
    return last


def _rights(identity: Identity, token: AccessToken) -> str:
    """Return a digest of who was given what. If the identity is linked to another account, that has had nothing."""
    return digest(str(identity.user_id), json.dumps([sorted(token.perms), token.attributes], sort_keys=True))[:32]
