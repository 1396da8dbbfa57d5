"""The index by which a revocation finds the sessions that it may end, without reading all the others.

A session's own columns hold digests of the names in its first token, such as the ``sub``, the ``sid`` and the e-mail
address. SessionLogin rows hold those of the actor's names, and of any names that renewals bring. The index only narrows
a search: whether a session ends is decided from its tokens.
"""

from collections.abc import Iterable, Set

from django.db.models import Q

from handoff_rp.internal.claims import AccessToken
from handoff_rp.models import HandoffSession, SessionLogin

# A search for more people than this reads all of the provider's sessions instead of naming each person, to stay within
# SQLite's limit on the parameters of a query.
_MAX_PEOPLE = 250


def columns(token: AccessToken) -> dict[str, int]:
    """Return the values of the index columns for a new session that this token starts."""
    login = token.login
    names = {"sub_key": token.sub, "actor_key": token.actor_sub, "idp_sub_key": login.sub, "sid_key": login.sid}
    values = {column: HandoffSession.key_of(name) for column, name in names.items() if name}
    if login.email:
        values["email_key"] = HandoffSession.key_of(login.email.casefold())
    else:
        values["email_key"] = HandoffSession.NOBODY
    return values


def add_first(record: HandoffSession) -> None:
    """Add a SessionLogin row for each name in a new session's tokens that the session's own columns do not hold."""
    names = _login_names([record.token])
    if len(record.tokens) > 1:
        names |= _login_names(record.source_tokens())
    login = record.token.login
    names_in_columns = {login.sub, login.sid, login.subject, login.email.casefold()}
    _add_rows(record, names - names_in_columns)


def add_renewal(record: HandoffSession, token: AccessToken) -> bool:
    """Add a SessionLogin row for each name that a renewal's token brings, and return whether there was any."""
    new_names = _login_names([token]) - _login_names(record.source_tokens())
    _add_rows(record, new_names)
    return bool(new_names)


def _login_names(tokens: Iterable[AccessToken]) -> set[str]:
    """Return every name by which an IdP's message could refer to the person or the actor in these tokens."""
    names = set()
    for token in tokens:
        for login in (token.login, token.actor):
            if login is not None:
                names |= {login.sub, login.sid, *login.emails}
    return names - {""}


def _add_rows(record: HandoffSession, names: set[str]) -> None:
    if names:
        SessionLogin.objects.bulk_create([SessionLogin(session=record, key=key) for key in _index_keys(names)])


def filter_for_people(subs: Iterable[str]) -> Q:
    """Return a filter that finds the sessions of these people, and the sessions in which they act for someone else."""
    keys = _index_keys(subs)
    if len(keys) > _MAX_PEOPLE:
        return Q()
    return Q(sub_key__in=keys) | Q(actor_key__in=keys)


def filters_for_logins(slug: str, people: Set[str], sids: Set[str], emails: Set[str]) -> list[Q]:
    """Return two filters that together find a provider's sessions with any of these names.

    One searches the sessions' own columns, and the other the SessionLogin rows. They are kept apart because a database
    would read the whole table if the subquery were part of an OR.
    """
    # Many IdPs use a person's e-mail address as the subject, so we also look for each address among the subjects.
    subjects = people | emails
    in_columns = filter_for_people(f"{slug}:{subject}" for subject in subjects)
    in_columns |= Q(idp_sub_key__in=_index_keys(subjects))
    in_columns |= Q(sid_key__in=_index_keys(sids))
    in_columns |= Q(email_key__in=_index_keys(emails))
    # Release 0.1.0 did not index every name, so we also read those of its sessions that may have an unindexed one.
    # Such sessions last 12 hours at most.
    in_columns |= Q(sid_key=HandoffSession.SEVERAL_LOGINS)
    if emails:
        in_columns |= Q(email_key=None)
    else:
        in_columns |= Q(email_key=None, actor_key__isnull=False)
    login_rows = SessionLogin.objects.filter(key__in=_index_keys(subjects | sids))
    return [Q(provider=slug) & in_columns, Q(provider=slug, pk__in=login_rows.values("session"))]


def find_subjects(slug: str, sids: Set[str], emails: Set[str]) -> set[str]:
    """Return the subjects of the provider's live sessions whose person has one of these sids or e-mail addresses.

    A session does not count if only its actor has one.
    """
    if not sids and not emails:
        return set()
    subjects = set()
    for candidates in filters_for_logins(slug, set(), sids, emails):
        for record in HandoffSession.objects.live().filter(candidates):
            logins = [token.login for token in record.source_tokens()]
            subjects |= {login.subject for login in logins if login.sid in sids or login.emails & emails}
    return subjects


def _index_keys(names: Iterable[str]) -> list[int]:
    """Return the digests under which these names are indexed."""
    return [HandoffSession.key_of(name) for name in names]
