"""Cutoffs, which are how a revocation is stored. A cutoff says that whatever its key names is revoked, up to a time.

A token has about a dozen keys, such as those of its client, its tenant and its person. So one query checks a token
against every kind of revocation, and one row revokes any number of tokens and codes.
"""

import itertools
from collections.abc import Mapping

from django.db.models import Manager, QuerySet

from handoff_rp.internal.claims import AccessToken, Login
from handoff_rp.internal.host import queries
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust import registry
from handoff_rp.models import Cutoff

# We refuse an IdP's token or event that is older than this many seconds, so no cutoff has to be kept for longer.
HORIZON = 30 * 24 * 3600
# A mapping from keys to times. It holds either cutoffs, or a token's keys with the dates to compare with cutoffs.
Dated = Mapping[str, float]


def selection(provider: str = "", tenant: str = "", subject: str = "") -> str:
    """Return the key for all tokens with this provider, tenant and subject. An empty argument matches any value."""
    return digest("selection", provider, tenant, subject)


def selections(provider: str, tenant: str, subjects: list[str]) -> list[str]:
    """Return the key of every selection that includes one of these subjects, at this provider and in this tenant."""
    combinations = itertools.product(("", provider), ("", tenant), ("", *subjects))
    return [selection(*combination) for combination in combinations]


def named(kind: str, name: str) -> str:
    """Return the key for one client, signing key, token or grant. ``kind`` is "client", "kid", "jti" or "gid"."""
    return digest(kind, name)


def delegation(token: AccessToken) -> str:
    """Return the key for all tokens in which this token's actor acts for the same person in the same tenant."""
    return digest("delegation", token.sub, token.tenant_id, token.actor_sub)


def login(provider: str, *, sub: str = "", sid: str = "", without_sid: bool = False) -> str:
    """Return the key for a person (``sub``) or a session (``sid``) at the IdP.

    With ``without_sid``, the key covers only those of the person's tokens that had no ``sid``.
    """
    return digest("login", provider, sub, sid, str(without_sid))


def mapped_login(provider: str, subject: str, *, without_sid: bool = False) -> str:
    """Return the key for a person whom the IdP names by the provider's subject claim, and not by ``sub``."""
    return digest("mapped login", provider, subject, str(without_sid))


def email_login(provider: str, email: str) -> str:
    """Return the key for a person whom the IdP names by their e-mail address."""
    return digest("email login", provider, email.casefold())


def by_idp_clock(key: str) -> str:
    """Return the counterpart of a login's key whose cutoff is compared with the IdP's dates, and not with ours.

    A logout writes two cutoffs. One revokes the tokens that we have issued so far. The other, under this key, revokes
    the tokens that the IdP has issued so far.
    """
    return "@" + key[1:]


def keys_of_login(provider: str, idp_login: Login) -> list[str]:
    """Return every key under which the IdP could end this login."""
    keys = []
    if idp_login.sid:
        keys.append(login(provider, sid=idp_login.sid))
    keys += _of_person(provider, idp_login, without_sid=False)
    if not idp_login.sid:
        keys += _of_person(provider, idp_login, without_sid=True)
    keys += [email_login(provider, email) for email in idp_login.emails]
    return keys


def _of_person(provider: str, idp_login: Login, *, without_sid: bool) -> list[str]:
    """Return the keys for the login's ``sub``, and for its mapped subject if that differs."""
    keys = []
    if idp_login.sub:
        keys.append(login(provider, sub=idp_login.sub, without_sid=without_sid))
    if idp_login.subject not in ("", idp_login.sub):
        keys.append(mapped_login(provider, idp_login.subject, without_sid=without_sid))
    return keys


def keys_of_token(token: AccessToken) -> dict[str, float]:
    """Return every key that can revoke the token, each with the date to compare with that key's cutoff."""
    logins = [token.login]
    if token.actor:
        logins.append(token.actor)
    dated = dict.fromkeys(_of_parties(token, logins), token.issued_at)

    # The person and the actor can share a key. The older login is written last, so that its date counts.
    for idp_login in sorted(logins, key=lambda idp_login: idp_login.asserted_at, reverse=True):
        for key in keys_of_login(token.provider, idp_login):
            dated[key] = token.issued_at
            dated[by_idp_clock(key)] = idp_login.asserted_at

    # A signing key, a token or a grant is revoked for good, so these get the date 0, which every cutoff covers.
    # Otherwise whoever holds a leaked signing key could escape its cutoff by writing a later date into a token.
    for kind, name in (("kid", token.kid), ("jti", token.jti), ("gid", token.grant_id)):
        if name:
            dated[named(kind, name)] = 0
    return dated


def _of_parties(token: AccessToken, logins: list[Login]) -> list[str]:
    """Return the keys for the token's provider, tenants, people and client."""
    keys = selections(token.provider, token.tenant_id, [idp_login.subject for idp_login in logins])
    keys.append(named("client", token.client_id))
    if token.actor:
        keys.append(delegation(token))
    for tenant in token.actor_tenants:
        keys.append(selection(tenant=tenant))
        keys.append(selection(token.provider, tenant))
    return keys


def covers(cutoffs: Dated, dated: Dated) -> bool:
    """Return whether one of the dated keys has a cutoff at or after its date."""
    return any(key in cutoffs and date <= cutoffs[key] for key, date in dated.items())


def any_covers(dated: Dated) -> bool:
    """Return whether a cutoff in the database covers one of the dated keys.

    The same query reads the registry's version stamp. So after this call, the worker's copies of providers and clients
    are up to date.
    """
    rows = queries.read(Cutoff, _with_keys, registry.STAMP, *dated)
    cutoffs = {row.key: row.at for row in rows}
    registry.observe(cutoffs.get(registry.STAMP))
    return covers(cutoffs, dated)


def _with_keys(rows: Manager[Cutoff], *keys: str) -> QuerySet[Cutoff]:
    return rows.filter(pk__in=keys)


def write(cutoffs: Dated) -> None:
    """Store the cutoffs. A cutoff that is stored already only ever moves forward in time."""
    Cutoff.objects.bulk_create([Cutoff(key=key, at=at) for key, at in cutoffs.items()], ignore_conflicts=True)
    for key, at in cutoffs.items():
        Cutoff.objects.filter(pk=key, at__lt=at).update(at=at)
