"""The database index that lets a revocation find the affected sessions without reading every session.

Each HandoffSession row has columns with hashes of the identifiers in the token that started the session, such as the
``sub``, the ``sid`` and the e-mail address. SessionLogin rows hold further hashes: the identifiers of a delegated
session's actor, and any new identifiers in the tokens that renewed the session. The index only finds candidates. We
then check each candidate's tokens to decide whether that session ends.
"""

from collections.abc import Iterable, Set

from django.db.models import Q

from handoff_rp.internal.claims import AccessToken
from handoff_rp.models import HandoffSession, SessionLogin

# SQLite limits the number of parameters in a query. So if ``filter_for_people`` is given more people than this, it
# returns an empty Q object, which matches every session.
_MAX_PEOPLE = 250


def columns(token: AccessToken) -> dict[str, int]:
    """Return the values for HandoffSession's indexed columns, such as ``sub_key``, when this token starts a session."""
    login = token.login
    names = {"sub_key": token.sub, "actor_key": token.actor_sub, "idp_sub_key": login.sub, "sid_key": login.sid}
    values = {column: HandoffSession.key_of(name) for column, name in names.items() if name}
    if login.email:
        values["email_key"] = HandoffSession.key_of(login.email.casefold())
    else:
        values["email_key"] = HandoffSession.NOBODY
    return values


def add_first(record: HandoffSession) -> None:
    """Create the SessionLogin rows by which an IdP's logout can find a new session.

    One row is created for each identifier (``sub``, ``sid`` or e-mail address) that is in the session's tokens, but is
    not already in a column of the HandoffSession row.
    """
    names = _login_names([record.token])
    if len(record.tokens) > 1:
        names |= _login_names(record.source_tokens())
    login = record.token.login
    names_in_columns = {login.sub, login.sid, login.subject, login.email.casefold()}
    _add_rows(record, names - names_in_columns)


def add_renewal(record: HandoffSession, token: AccessToken) -> bool:
    """Create a SessionLogin row for each new ``sub``, ``sid`` or e-mail address in a token that renews the session.

    Return whether any row was created.
    """
    new_names = _login_names([token]) - _login_names(record.source_tokens())
    _add_rows(record, new_names)
    return bool(new_names)


def _login_names(tokens: Iterable[AccessToken]) -> set[str]:
    """Return every ``sub``, ``sid`` and e-mail address by which an IdP identifies these tokens' users and actors."""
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
    """Return a Q object for the sessions in which one of these ``sub`` values is the user or the delegated actor."""
    keys = _index_keys(subs)
    if len(keys) > _MAX_PEOPLE:
        return Q()
    return Q(sub_key__in=keys) | Q(actor_key__in=keys)


def filters_for_logins(slug: str, people: Set[str], sids: Set[str], emails: Set[str]) -> list[Q]:
    """Return two Q objects that together find a provider's sessions by subject, ``sid`` or e-mail address.

    The first searches the columns of HandoffSession, and the second searches the SessionLogin table in a subquery. They
    are separate because a database would scan the whole table if the subquery were part of an OR.
    """
    # Many IdPs use a person's e-mail address as the subject, so we also look for each address among the subjects.
    subjects = people | emails
    in_columns = filter_for_people(f"{slug}:{subject}" for subject in subjects)
    in_columns |= Q(idp_sub_key__in=_index_keys(subjects))
    in_columns |= Q(sid_key__in=_index_keys(sids))
    in_columns |= Q(email_key__in=_index_keys(emails))
    # Release 0.1.0 did not index every identifier in a session's tokens. So we also select the sessions that were
    # started by that release and may have an unindexed identifier. Such sessions last 12 hours at most.
    in_columns |= Q(sid_key=HandoffSession.SEVERAL_LOGINS)
    if emails:
        in_columns |= Q(email_key=None)
    else:
        in_columns |= Q(email_key=None, actor_key__isnull=False)
    login_rows = SessionLogin.objects.filter(key__in=_index_keys(subjects | sids))
    return [Q(provider=slug) & in_columns, Q(provider=slug, pk__in=login_rows.values("session"))]


def find_subjects(slug: str, sids: Set[str], emails: Set[str]) -> set[str]:
    """Return the subjects of the provider's live sessions whose user has one of these ``sids`` or ``emails``.

    A delegated session is left out if only its actor, and not the user being acted for, has a matching value.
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
    """Hash these identifiers, such as subjects or e-mail addresses, into the integers that the indexed columns hold."""
    return [HandoffSession.key_of(name) for name in names]
