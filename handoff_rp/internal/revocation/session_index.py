"""The index by which a revocation finds the sessions that it names, and reads no others.

A session's own columns hold the names in its first token. SessionLogin rows hold those of its actor, and those that
renewals bring. The index only narrows the search: the tokens of the sessions that are found decide.
"""

from collections.abc import Iterable

from django.db.models import Q

from handoff_rp.internal.claims import AccessToken
from handoff_rp.models import HandoffSession, SessionLogin

_key_of = HandoffSession.key_of
# Past this many people, a search reads all of the provider's sessions, to stay within SQLite's limit on parameters.
_MAX_PEOPLE = 250


def columns(token: AccessToken) -> dict[str, int]:
    """For a new session's row."""
    login = token.login
    names = {"sub": token.sub, "actor": token.actor_sub, "idp_sub": login.sub, "sid": login.sid}
    keys = {f"{column}_key": _key_of(name) for column, name in names.items() if name}
    return keys | {"email_key": _key_of(login.email.casefold()) if login.email else HandoffSession.NOBODY}


def _names(token: AccessToken) -> set[str]:
    logins = [token.login, token.actor] if token.actor else [token.login]
    return {name for login in logins for name in (login.sub, login.sid, *login.emails) if name}


def add_first(record: HandoffSession) -> None:
    """Index the names in a new session's tokens that no column holds."""
    own = record.token.login
    names = _names(record.token)
    if len(record.tokens) > 1:
        names = names.union(*map(_names, record.source_tokens()))
    _add(record, names - {own.sub, own.sid, own.subject, own.email.casefold()})


def add_renewal(record: HandoffSession, token: AccessToken) -> bool:
    """Index the names that this token brings, and say whether there were any."""
    _add(record, names := _names(token).difference(*map(_names, record.source_tokens())))
    return bool(names)


def _add(record: HandoffSession, names: set[str]) -> None:
    if names:
        SessionLogin.objects.bulk_create([SessionLogin(session=record, key=_key_of(name)) for name in names])


def of_people(subs: Iterable[str]) -> Q:
    """The sessions of these people, and those in which they act for someone."""
    keys = [_key_of(sub) for sub in subs]
    return Q(sub_key__in=keys) | Q(actor_key__in=keys) if len(keys) <= _MAX_PEOPLE else Q()


def of_logins(slug: str, people: set[str], sids: set[str], emails: set[str]) -> list[Q]:
    """Two searches, as a database would read the whole table for a subquery that stands in an OR."""
    people = people | emails  # an address may be the subject
    by_column = of_people(f"{slug}:{name}" for name in people)
    for column, values in (("idp_sub_key", people), ("sid_key", sids), ("email_key", emails)):
        by_column |= Q(**{f"{column}__in": [_key_of(value) for value in values]})
    # What release 0.1.0 wrote is not all in the index. Such sessions last 12 hours at most.
    by_column |= Q(sid_key=HandoffSession.SEVERAL_LOGINS)
    by_column |= Q(email_key=None) if emails else Q(email_key=None, actor_key__isnull=False)
    rows = SessionLogin.objects.filter(key__in=[_key_of(name) for name in people | sids])
    return [Q(provider=slug) & by_column, Q(provider=slug, pk__in=rows.values("session"))]


def subjects_with(slug: str, sids: set[str], emails: set[str]) -> set[str]:
    """Of the live sessions that have one of these, and not only by their actor."""
    searches = of_logins(slug, set(), sids, emails) if sids or emails else []
    records = (record for among in searches for record in HandoffSession.objects.live().filter(among))
    logins = (token.login for record in records for token in record.source_tokens())
    return {login.subject for login in logins if login.sid in sids or login.emails & emails}
