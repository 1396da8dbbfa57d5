"""A revocation is a cutoff: a row which says that whatever its key names is revoked, up to a time.

A token has a dozen keys, such as its client's, its tenant's and its person's. So one query checks a token against every
kind of revocation, and one row revokes any number of tokens and codes.
"""

import itertools
from collections.abc import Mapping

from django.db import router

from handoff_rp.internal.claims import AccessToken, Login
from handoff_rp.internal.host.queries import Compiled
from handoff_rp.internal.state import follows_settings
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust import registry
from handoff_rp.models import Cutoff

# An IdP's token or event older than this is refused, so no cutoff has to be kept for longer.
HORIZON = 30 * 24 * 3600
_MAX_COMPILED = 64
# From keys to times: either some cutoffs, or a token's keys with the date that each is compared with.
Dated = Mapping[str, float]


def selection(provider: str = "", tenant: str = "", subject: str = "") -> str:
    """Everything that matches the values given."""
    return digest("selection", provider, tenant, subject)


def selections(provider: str, tenant: str, subjects: list[str]) -> list[str]:
    """Every selection that takes in these people."""
    return [selection(*each) for each in itertools.product(("", provider), ("", tenant), ("", *subjects))]


def named(kind: str, name: str) -> str:
    """``kind`` is client, kid, jti or gid."""
    return digest(kind, name)


def delegation(token: AccessToken) -> str:
    """One actor's work for one person in one tenant."""
    return digest("delegation", token.sub, token.tenant_id, token.actor_sub)


def login(provider: str, *, sub: str = "", sid: str = "", without_sid: bool = False) -> str:
    """A person or a session at the IdP. ``without_sid`` narrows a person to those of their tokens that had no sid."""
    return digest("login", provider, sub, sid, str(without_sid))


def mapped_login(provider: str, subject: str, *, without_sid: bool = False) -> str:
    return digest("mapped login", provider, subject, str(without_sid))


def email_login(provider: str, email: str) -> str:
    return digest("email login", provider, email.casefold())


def by_idp_clock(key: str) -> str:
    """A logout writes two cutoffs. One revokes our tokens so far, and this one the IdP's, by the IdP's own dates."""
    return "@" + key[1:]


def of_login(provider: str, names: Login) -> list[str]:
    keys = [login(provider, sid=names.sid)] if names.sid else []
    for without_sid in (False,) if names.sid else (False, True):
        if names.sub:
            keys.append(login(provider, sub=names.sub, without_sid=without_sid))
        if names.subject not in ("", names.sub):
            keys.append(mapped_login(provider, names.subject, without_sid=without_sid))
    return keys + [email_login(provider, email) for email in names.emails]


def of_token(token: AccessToken) -> dict[str, float]:
    people = [token.login, token.actor] if token.actor else [token.login]
    keys = selections(token.provider, token.tenant_id, [each.subject for each in people])
    keys += [named("client", token.client_id), delegation(token)] if token.actor else [named("client", token.client_id)]
    keys += [selection(provider, tenant) for tenant in token.actor_tenants for provider in ("", token.provider)]
    dated = dict.fromkeys(keys, token.issued_at)
    for person in sorted(people, key=lambda each: -each.asserted_at):  # if the two share a key, the older date counts
        for key in of_login(token.provider, person):
            dated[key], dated[by_idp_clock(key)] = token.issued_at, person.asserted_at
    # These are revoked for good, whatever date the token has. Whoever holds a leaked key could write any.
    for_good = {"kid": token.kid, "jti": token.jti, "gid": token.grant_id}
    return dated | {named(kind, name): 0 for kind, name in for_good.items() if name}


def covers(cutoffs: Dated, dated: Dated) -> bool:
    return any(key in cutoffs and date <= cutoffs[key] for key, date in dated.items())


def any_covers(dated: Dated) -> bool:
    """Ask the database. The same query brings the registry's stamp, so the registry is current afterwards."""
    keys = [registry.STAMP, *dated]
    if len(keys) > _MAX_COMPILED:
        found = dict(Cutoff.objects.filter(pk__in=keys).values_list("key", "at"))
    else:
        found = {row[0]: row[1] for row in _query(router.db_for_write(Cutoff), len(keys)).run(*keys)}
    registry.observe(found.get(registry.STAMP))
    return covers(found, dated)


@follows_settings
def _query(alias: str, count: int) -> Compiled:
    placeholders = tuple(map(str, range(count)))
    return Compiled(Cutoff.objects.filter(pk__in=placeholders).values_list("key", "at"), alias, placeholders)


def write(cutoffs: Dated) -> None:
    """A cutoff only ever moves forward."""
    Cutoff.objects.bulk_create([Cutoff(key=key, at=at) for key, at in cutoffs.items()], ignore_conflicts=True)
    for key, at in cutoffs.items():
        Cutoff.objects.filter(pk=key, at__lt=at).update(at=at)
