"""This module decides who owns an e-mail address, and finds the accounts that have one.

A partner can put any address in a token. An address is *owned* only if the site has given its domain to the token's
tenant, in the provider's ``email_domains``, and the IdP says that it has verified it.
"""

import re
from typing import Any

from django.db import connections
from django.db.models import Exists, OuterRef, QuerySet

from handoff_rp.conf import config
from handoff_rp.context import Handoff
from handoff_rp.internal.claims import profile_claims
from handoff_rp.internal.text import digest, folded
from handoff_rp.internal.trust import registry
from handoff_rp.internal.users import user_fields, user_origins
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Cutoff, UserOrigin


def is_owned(handoff: Handoff) -> bool:
    """Return whether the handoff's person owns its address.

    Nothing is owned without HANDOFF_ONLY. An owned address goes where the site's login and password reset look for it,
    and someone who had left the partner could otherwise come back in that way.
    """
    if not config().handoff_only or not profile_claims(handoff).email_verified or not handoff.email.isascii():
        return False
    local_part, _, domain = folded(handoff.email).partition("@")
    provider = registry.find_provider(str(handoff.provider))
    if provider is None or not local_part:
        return False
    return bool(provider.email_domains.get(domain) == handoff.tenant_id)


def lock(address: str) -> None:
    """Keep others from giving this address to a user, or adopting its account, until this transaction ends.

    The user table seldom has a constraint that would stop two requests from both finding an address free. So we lock
    one of 4,096 Cutoff rows that revoke nothing, and which say nothing about the address either.
    """
    Cutoff.advance({f"address {digest(address.casefold())[:3]}": 0})


def accounts_like(field: Any, address: str) -> QuerySet[Any]:
    """Return the accounts in which the field holds the address, in any letter case.

    A database may also find look-alikes, such as the address with an accent added. The site's own lookups would confuse
    those with the address too, so they count as having it. But they are not its owner's: see ``accounts_of``.
    """
    accounts = user_origins.all_accounts()
    if connections[accounts.db].vendor == "sqlite" and not address.isascii():
        # SQLite itself knows the case of A to Z only. Its regular expressions are Python's.
        return accounts.filter(**{f"{field.name}__iregex": rf"\A{re.escape(address)}\Z"})
    return accounts.filter(**{f"{field.name}__iexact": address})


def accounts_of(address: str) -> list[User]:
    """Return the accounts whose address differs from this one at most in the case of A to Z. Stop at the second."""
    field = user_fields.email_field()
    if field is None:
        return []
    accounts = []
    for account in accounts_like(field, address).iterator():
        if folded(user_fields.address_of(account)) == folded(address):
            accounts.append(account)
        if len(accounts) == 2:
            break
    return accounts


def other_holder(address: str, user: User, *, may_share: bool) -> Any:
    """Return the primary key of an account that keeps this user from having the address, or None if it is free.

    If ``may_share`` is true, we overlook the users that handoffs made, unless they own their address. One person who
    comes through two partners has two such users, for example.
    """
    holders = accounts_like(user_fields.email_field(), address)
    if not user._state.adding:
        holders = holders.exclude(pk=user.pk)
    if may_share:
        made_by_handoff = UserOrigin.objects.filter(user=OuterRef("pk"), is_partners=True, owns_address=False)
        holders = holders.exclude(Exists(made_by_handoff))
    # ``first`` would sort by primary key, and a database may then ignore the site's index on addresses.
    return next(iter(holders.order_by().values_list("pk", flat=True)[:1]), None)
