"""Indexes sessions in the database, so that a revocation does not have to read every session.

The index holds hashes of identifiers, such as a ``sub``, a ``sid`` or an e-mail address. Each session has one
HandoffSession row, whose columns hold the identifiers from the token that started the session. Any further identifier
gets a row in the SessionLogin table. It may belong to someone who acts for the user, or come from a token that renewed
the session.

A match in the index does not by itself end a session. We check the tokens of each matching session to decide.
"""

from collections.abc import Iterable, Set

from django.db.models import Q

from handoff_rp.internal.claims import AccessToken
from handoff_rp.models import HandoffSession, SessionLogin

# A search for people's sessions needs query parameters for each person, and SQLite limits the number of parameters in a
# query. So for more than this many people, we select every session and check each one in Python.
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
    """Index a session under each new ``sub``, ``sid`` or e-mail address in a token that renews the session.

    An IdP's logout can then find the session by those identifiers too. Return whether there was any new identifier.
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
    # Many IdPs use a person's e-mail address as the subject, so we search for each address as a subject too.
    subjects = people | emails
    in_columns = filter_for_people(f"{slug}:{subject}" for subject in subjects)
    in_columns |= Q(idp_sub_key__in=_index_keys(subjects))
    in_columns |= Q(sid_key__in=_index_keys(sids))
    in_columns |= Q(email_key__in=_index_keys(emails))
    # Release 0.1.0 of this package did not index every identifier in a session's tokens. A search by identifier can
    # therefore miss a session that was created before an upgrade from that release. So we also select every such
    # session that may have an unindexed identifier. This matters only for 12 hours after the upgrade, because those
    # sessions have all expired by then.
    in_columns |= Q(sid_key=HandoffSession.SEVERAL_LOGINS)
    if emails:
        in_columns |= Q(email_key=None)
    else:
        in_columns |= Q(email_key=None, actor_key__isnull=False)
    login_rows = SessionLogin.objects.filter(key__in=_index_keys(subjects | sids))
    return [Q(provider=slug) & in_columns, Q(provider=slug, pk__in=login_rows.values("session"))]


def find_subjects(slug: str, sids: Set[str], emails: Set[str]) -> set[str]:
    """Return the subjects (user ids) of the provider's signed-in users who match one of ``sids`` or ``emails``.

    We search the sessions that have not ended or expired. If someone else acts for the user in a session, we compare
    only the user's ``sid`` and e-mail address, and not that other person's.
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
