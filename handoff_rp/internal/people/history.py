"""Tells whom a subject meant, where ``link`` has changed people's subjects or passed one from person to person.

A session or an audit event names a subject and its namespace. If a FormerSubject row has that pair, the row says who is
meant. Otherwise it is whoever has the subject now.

Sessions and events from releases 0.1.0 and 0.2.0 name no namespace. They are older than any ``link``, so they belong to
the first person who had the subject.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from django.db.models import Q

from handoff_rp.models import FormerSubject, Identity

# We follow a person back through this many changes of subject.
_MAX_CHANGES = 8


@dataclass(frozen=True)
class Naming:
    """A subject, and the namespaces in which it names one person. None among them stands for an unknown namespace."""

    subject: str
    namespaces: frozenset[str | None]
    # If this is true, the subject names the person in every namespace but those.
    is_inverted: bool

    def includes(self, subject: str, namespace: str | None) -> bool:
        """Return whether this subject in this namespace names the person."""
        if subject != self.subject:
            return False
        is_listed = (namespace or None) in self.namespaces
        return not is_listed if self.is_inverted else is_listed

    def filter_for_namespace(self) -> Q:
        """Return a Q object for the audit events whose namespace is one in which the subject names the person."""
        is_listed = Q(namespace__in=self.namespaces - {None})
        if None in self.namespaces:
            is_listed |= Q(namespace=None)
        return ~is_listed if self.is_inverted else is_listed


class History:
    """The earlier subjects of some people, who are given by their present keys. It takes few queries for them all."""

    def __init__(self, keys: Iterable[str]) -> None:
        wanted = set(keys)
        self._rows = _rows_leading_to(wanted)
        self._namespaces_now: dict[str, set[str | None]] = {}
        if self._rows:
            identities = Identity.objects.filter(key__in=wanted)
            for key, *namespaces in identities.values_list("key", "namespace", "former_namespace"):
                self._namespaces_now[key] = set(namespaces) - {None}

    def namings(self, slug: str, subject: str) -> list[Naming]:
        """Return every way in which the person who has this subject now is or was named, the present one first."""
        key = Identity.key_of(slug, subject)
        of_others = {namespace for row in self._rows if row.key == key for namespace in self._namespaces_of(row)}
        # After a change back to an earlier IdP, the person may have their subject again in its namespace.
        of_others -= self._namespaces_now.get(key, set())
        namings = [Naming(subject, frozenset(of_others), is_inverted=True)]
        for row in self.former_subjects(slug, subject):
            namings.append(Naming(row.subject, self._namespaces_of(row), is_inverted=False))
        return namings

    def former_subjects(self, slug: str, subject: str) -> list[FormerSubject]:
        """Return the rows of the person who has this subject now, by following their changes of subject backwards."""
        key = Identity.key_of(slug, subject)
        given_up = {row.namespace for row in self._rows if row.key == key} - self._namespaces_now.get(key, set())
        found = [row for row in self._rows if row.new_key == key and row.new_namespace not in given_up]
        # The list grows as we go through it, so each row that we add is followed back in its turn.
        for later in found:
            earlier = [row for row in self._rows if (row.new_key, row.new_namespace) == (later.key, later.namespace)]
            found.extend(row for row in earlier if row not in found)
        return found

    def _namespaces_of(self, row: FormerSubject) -> frozenset[str | None]:
        is_first_holder = row.pk == min(other.pk for other in self._rows if other.key == row.key)
        return frozenset({row.namespace, None} if is_first_holder else {row.namespace})


def _rows_leading_to(keys: set[str]) -> list[FormerSubject]:
    """Return the rows that have or lead to one of these keys, and all rows for the keys of those, and so on."""
    rows: dict[int, FormerSubject] = {}
    seen: set[str] = set()
    wanted = keys
    # With swaps, the chain of other people's subjects may be very long. One person's own changes are few.
    for _ in range(_MAX_CHANGES):
        if not wanted:
            break
        found = list(FormerSubject.objects.filter(Q(key__in=wanted) | Q(new_key__in=wanted)))
        rows.update({row.pk: row for row in found})
        seen |= wanted
        wanted = {row.key for row in found} - seen
    return list(rows.values())
