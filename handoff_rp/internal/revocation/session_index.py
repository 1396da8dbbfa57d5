"""Indexes sessions in the database, so that a revocation does not have to read every session.

The index holds hashes of identifiers, such as a ``sub``, a ``sid`` or an e-mail address. Each session has one
HandoffSession row, whose columns hold the identifiers from the token that started the session. Any further identifier
gets a row in the SessionLogin table. It may belong to someone who acts for the user, or come from a token that renewed
the session.

A match in the index does not by itself end a session. We check the tokens of each matching session to decide.
"""

from collections.abc import Iterable, Set

from django.db.models import Q, TextField
from django.db.models.fields.json import KT
from django.db.models.functions import Cast
from django.db.models.lookups import In

from handoff_rp.internal.claims import AccessToken
from handoff_rp.models import HandoffSession, SessionLogin
from handoff_rp.models.base import BATCH

# A search for people's sessions needs query parameters for each person, and SQLite limits the number of parameters in a
# query. So for more than this many people, we select every session and check each one in Python.
_MAX_PEOPLE = 250


def columns(token: AccessToken) -> dict[str, int]:
    """Return the values for HandoffSession's indexed columns, such as ``sub_key``, when this token starts a session."""
    login = token.login
    names = {"sub_key": token.sub, "actor_key": token.actor_sub, "idp_sub_key": login.sub, "sid_key": login.sid}
    values = {column: HandoffSession.key_of(name) for column, name in names.items() if name}
    values["tenant_key"] = HandoffSession.key_of(token.tenant_id)
    values["client_key"] = HandoffSession.key_of(token.client_id)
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
    other_names = names - names_in_columns
    if other_names:
        SessionLogin.objects.bulk_create(_login_rows(record, other_names))


def add_renewals(records: list[HandoffSession], token: AccessToken) -> set[str]:
    """Index sessions under each new ``sub``, ``sid`` or e-mail address in a token that renews them.

    An IdP's logout can then find them by those identifiers too. Return the primary keys of the sessions to which any
    identifier was new.
    """
    names = _login_names([token])
    rows = []
    for record in records:
        rows += _login_rows(record, names - _login_names(record.source_tokens()))
    SessionLogin.objects.bulk_create(rows, batch_size=BATCH)
    return {row.session_id for row in rows}


def _login_names(tokens: Iterable[AccessToken]) -> set[str]:
    """Return every ``sub``, ``sid`` and e-mail address by which an IdP identifies these tokens' users and actors."""
    names = set()
    for token in tokens:
        for login in (token.login, token.actor):
            if login is not None:
                names |= {login.sub, login.sid, *login.emails}
    return names - {""}


def _login_rows(record: HandoffSession, names: set[str]) -> list[SessionLogin]:
    return [SessionLogin(session=record, key=key) for key in index_keys(names)]


def filter_for_people(subs: Iterable[str]) -> Q:
    """Return a Q object for the sessions in which one of these ``sub`` values is the user or the delegated actor."""
    keys = index_keys(subs)
    if len(keys) > _MAX_PEOPLE:
        return Q()
    return filter_for_person_keys(keys)


def filter_for_person_keys(keys: list[int]) -> Q:
    """Return the same Q object as ``filter_for_people``, for ``sub`` values that ``index_keys`` has already hashed."""
    return Q(sub_key__in=keys) | Q(actor_key__in=keys)


def filter_for_tenants(tenant_ids: list[str]) -> Q:
    """Return a Q object for the sessions that may belong to one of these tenants.

    Someone who acts for a user may come from another tenant than the user, and no column holds that tenant. So we also
    select every session that has an actor.
    """
    return _filter_for_claim("tenant_key", "tenant_id", tenant_ids) | Q(actor_key__gt=HandoffSession.NOBODY)


def filter_for_clients(client_ids: list[str]) -> Q:
    """Return a Q object for the sessions that one of these clients started."""
    return _filter_for_claim("client_key", "client_id", client_ids)


def _filter_for_claim(column: str, claim: str, values: list[str]) -> Q:
    """Return a Q object for the sessions in which a claim has one of these values. ``column`` holds the claim's digest.

    Releases 0.1.0 and 0.2.0 left the column NULL, so in their rows the database has to look at the claim itself.
    """
    # Without the cast, Django would compare as JSON on some databases, and take an id such as "123" for a number.
    claim_as_text = Cast(KT(f"claims__{claim}"), TextField())
    in_older_rows = Q(**{column: None}) & Q(In(claim_as_text, values))
    return Q(**{f"{column}__in": index_keys(values)}) | in_older_rows


def filters_for_logins(slug: str, people: Set[str], sids: Set[str], emails: Set[str]) -> list[Q]:
    """Return two Q objects that together find a provider's sessions by subject, ``sid`` or e-mail address.

    The first searches the columns of HandoffSession, and the second searches the SessionLogin table in a subquery. They
    are separate because a database would scan the whole table if the subquery were part of an OR.
    """
    # Many IdPs use a person's e-mail address as the subject, so we search for each address as a subject too.
    subjects = people | emails
    in_columns = filter_for_people(f"{slug}:{subject}" for subject in subjects)
    in_columns |= Q(idp_sub_key__in=index_keys(subjects))
    in_columns |= Q(sid_key__in=index_keys(sids))
    in_columns |= Q(email_key__in=index_keys(emails))
    # Release 0.1.0 of this package did not index every identifier in a session's tokens. A search by identifier can
    # therefore miss a session that was created before an upgrade from that release. So we also select every such
    # session that may have an unindexed identifier. This matters only for 12 hours after the upgrade, because those
    # sessions have all expired by then.
    in_columns |= Q(sid_key=HandoffSession.SEVERAL_LOGINS)
    if emails:
        in_columns |= Q(email_key=None)
    else:
        in_columns |= Q(email_key=None, actor_key__isnull=False)
    login_rows = SessionLogin.objects.filter(key__in=index_keys(subjects | sids))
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


def index_keys(names: Iterable[str]) -> list[int]:
    """Hash these identifiers, such as subjects or e-mail addresses, into the integers that the indexed columns hold."""
    return [HandoffSession.key_of(name) for name in names]
