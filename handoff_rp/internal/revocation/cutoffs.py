"""Reads and writes Cutoff rows, which are how revocations are stored.

A Cutoff row has a key and a time. The key is a hash that identifies a set of tokens, such as all tokens of one client,
one tenant or one person. The row revokes every token in that set that was issued at or before the row's time.

About a dozen keys apply to any one token. A single query for those keys therefore checks the token against every kind
of revocation, and a single row can revoke any number of tokens and handoff codes.
"""

import itertools
from collections.abc import Iterable, Mapping

from django.db.models import Manager, QuerySet

from handoff_rp.internal.claims import AccessToken, Login
from handoff_rp.internal.host import queries
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust import registry
from handoff_rp.models import Cutoff

# We refuse an IdP's token or security event if it is more than HORIZON seconds old. A Cutoff row (a stored revocation)
# revokes only tokens that were issued before it. So once a row is HORIZON seconds old, it is no longer needed.
HORIZON = 30 * 24 * 3600
# A dict of this type maps the keys of Cutoff rows to Unix times. When the dict describes revocations, each time is when
# that key was revoked. When the dict describes a token, each time is when the token was issued.
Dated = Mapping[str, float]


def selection(provider: str = "", tenant: str = "", subject: str = "") -> str:
    """Return the key of the Cutoff row that revokes all tokens with this provider, tenant and subject.

    An empty argument matches any value.
    """
    return digest("selection", provider, tenant, subject)


def selections(provider: str, tenant: str, subjects: list[str]) -> list[str]:
    """Return the keys of all the Cutoff rows that could revoke a token by its provider, tenant or subjects.

    A revocation names a provider, a tenant and a subject, and any of the three may be empty to match every value. So we
    return one key for each combination, such as (provider, "", "") and (provider, tenant, subject).
    """
    combinations = itertools.product(("", provider), ("", tenant), ("", *subjects))
    return [selection(*combination) for combination in combinations]


def named(kind: str, name: str) -> str:
    """Return the key of the Cutoff row that revokes tokens by the id of a client, signing key, token or OAuth grant.

    ``kind`` is "client", "kid", "jti" or "gid" respectively, and ``name`` is the id. For example, the row for
    ``named("client", "acme")`` revokes the tokens of the client "acme".
    """
    return digest(kind, name)


def delegation(token: AccessToken) -> str:
    """Return the key of the Cutoff row that revokes the tokens with which one person (the actor) acts for a user.

    The row applies to every token that has the same actor, user and tenant as ``token``.
    """
    return digest("delegation", token.sub, token.tenant_id, token.actor_sub)


def tokens_of_grant(grant_id: str) -> str:
    """Return the key of the Cutoff row that revokes a grant's access tokens so far, but not the grant itself."""
    return digest("tokens of grant", grant_id)


def login(provider: str, *, sub: str = "", sid: str = "", without_sid: bool = False) -> str:
    """Return the key of the Cutoff row that revokes the tokens of one person (``sub``) or IdP session (``sid``).

    A token may have no ``sid`` claim, and so could belong to any of the person's IdP sessions. To revoke only those
    tokens, pass ``sub`` and ``without_sid=True``.
    """
    return digest("login", provider, sub, sid, str(without_sid))


def mapped_login(provider: str, subject: str, *, without_sid: bool = False) -> str:
    """Return the key of the Cutoff row that revokes one person's tokens, for a provider with a custom subject claim.

    A provider can be configured to identify people by a claim other than ``sub``, such as ``oid``. ``subject`` is the
    value of that claim.
    """
    return digest("mapped login", provider, subject, str(without_sid))


def email_login(provider: str, email: str) -> str:
    """Return the key of the Cutoff row that revokes the tokens of the person with this e-mail address at the IdP."""
    return digest("email login", provider, email.casefold())


def by_idp_clock(key: str) -> str:
    """Convert the key of a Cutoff row that revokes our tokens into the key of the row that revokes the IdP's tokens.

    A logout must revoke both kinds of token, and the IdP's clock may differ from ours. So a logout writes two rows. The
    row under ``key`` holds a time by our clock, and the row under the returned key holds a time by the IdP's clock.
    """
    return "@" + key[1:]


def keys_of_login(provider: str, idp_login: Login) -> list[str]:
    """Return the keys of all the stored revocations (Cutoff rows) that would show that this person has logged out.

    An IdP can name the person or the IdP session in several ways, such as by ``sid``, ``sub`` or e-mail address. Each
    of those has its own key.
    """
    keys = []
    if idp_login.sid:
        keys.append(login(provider, sid=idp_login.sid))
    keys += _of_person(provider, idp_login, without_sid=False)
    if not idp_login.sid:
        keys += _of_person(provider, idp_login, without_sid=True)
    keys += [email_login(provider, email) for email in idp_login.emails]
    return keys


def _of_person(provider: str, idp_login: Login, *, without_sid: bool) -> list[str]:
    """Return the keys of the Cutoff rows that revoke the tokens of one person at the IdP.

    One key is for the person's ``sub``. If the provider identifies people by another claim, such as ``oid``, a second
    key is for the value of that claim. If ``without_sid`` is true, the keys cover only tokens that had no ``sid``.
    """
    keys = []
    if idp_login.sub:
        keys.append(login(provider, sub=idp_login.sub, without_sid=without_sid))
    if idp_login.subject not in ("", idp_login.sub):
        keys.append(mapped_login(provider, idp_login.subject, without_sid=without_sid))
    return keys


def keys_of_token(token: AccessToken) -> dict[str, float]:
    """Return the keys of all the Cutoff rows that could revoke this token, as a dict that maps each key to a time.

    The time is usually when the token was issued. A row revokes the token if the row's own time is the same or later.
    """
    logins = [token.login]
    if token.actor:
        logins.append(token.actor)
    dated = dict.fromkeys(_of_parties(token, logins), token.issued_at)

    # When one person (the actor) acts for a user, the token stems from two logins at the IdP, one for each of them. A
    # single revocation can apply to both logins, and it revokes the token if it revokes the older one. So we process
    # the older login last, and its time overwrites the newer one's in ``dated``.
    for idp_login in sorted(logins, key=lambda idp_login: idp_login.asserted_at, reverse=True):
        for key in keys_of_login(token.provider, idp_login):
            dated[key] = token.issued_at
            dated[by_idp_clock(key)] = idp_login.asserted_at

    # A Cutoff row revokes only tokens that were issued up to the row's time. But someone with a leaked signing key
    # could forge a token with a later ``iat``. Revoking a signing key (``kid``), a single token (``jti``) or a user's
    # authorization of a client (``gid``) must stop such a token too. So for those rows we use 0 as the token's issue
    # time, which is earlier than every row.
    for kind, name in (("kid", token.kid), ("jti", token.jti), ("gid", token.grant_id)):
        if name:
            dated[named(kind, name)] = 0
    return dated


def _of_parties(token: AccessToken, logins: list[Login]) -> list[str]:
    """Return the keys of the Cutoff rows that would revoke this token by its provider, tenant, people or client."""
    keys = selections(token.provider, token.tenant_id, [idp_login.subject for idp_login in logins])
    keys.append(named("client", token.client_id))
    if token.actor:
        keys.append(delegation(token))
    if token.grant_id:
        keys.append(tokens_of_grant(token.grant_id))
    for tenant in token.actor_tenants:
        keys.append(selection(tenant=tenant))
        keys.append(selection(token.provider, tenant))
    return keys


def covers(cutoffs: Dated, dated: Dated) -> bool:
    """Return whether a token is revoked by any of the revocations in ``cutoffs``.

    Both dicts map the keys of Cutoff rows to times. ``cutoffs`` holds the times of revocations, and ``dated`` holds the
    token's issue time. The token is revoked if, for any key in both dicts, it was issued at or before the revocation.
    """
    return any(key in cutoffs and date <= cutoffs[key] for key, date in dated.items())


def any_covers(dated: Dated) -> bool:
    """Return whether a token is revoked, by looking up the revocations (Cutoff rows) in the database.

    ``dated`` maps the key of each row that could revoke the token to the time when the token was issued.

    The same query also keeps this worker's cache of providers and clients fresh. One special row, ``Cutoff.STAMP``,
    changes whenever a provider or a client changes. If that row has changed, we drop the cache.
    """
    cutoffs = _read(dated)
    is_new_stamp = registry.observe(cutoffs.get(Cutoff.STAMP))
    if is_new_stamp and not covers(cutoffs, dated):
        # If the change's author was killed, we have just dated the change, and that has moved its cutoffs forward.
        cutoffs = _read(dated)
    return covers(cutoffs, dated)


def _read(keys: Iterable[str]) -> dict[str, float]:
    return {row.key: row.at for row in queries.read(Cutoff, _with_keys, Cutoff.STAMP, *keys)}


def _with_keys(rows: Manager[Cutoff], *keys: str) -> QuerySet[Cutoff]:
    return rows.filter(pk__in=keys)
