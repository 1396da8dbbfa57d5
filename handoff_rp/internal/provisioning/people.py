"""Finds the people whom an operator means by something that was copied from the admin's list of sessions.

That list shows a person as "acme:8f3c", with an e-mail address under it. A denylist and an identity need the subject
alone, "8f3c". Either of the other two would be accepted there, and would match nobody.
"""

from collections.abc import Iterator

from django.db.models.functions import Lower

from handoff_rp.internal.provisioning import identifiers
from handoff_rp.internal.revocation import session_index
from handoff_rp.models import HandoffSession, Identity
from handoff_rp.models.base import batches


def subjects_meant(slug: str, texts: list[str]) -> dict[str, list[str]]:
    """Return, for each text, the subjects of the provider's known people whom it may name.

    A text that is a known subject names only that person. Otherwise it may be a subject with the slug before it, or an
    address, which several people may have. The list is empty if the text matches nobody who has signed in or is linked.
    """
    exact = identifiers.stored_subjects(slug, texts)
    others = [text for text in texts if text not in exact]
    without_slug = {text: text.strip().removeprefix(f"{slug}:") for text in others}
    known = _known_subjects(slug, [*others, *without_slug.values()])
    by_address = _subjects_by_address(slug, [text.strip().casefold() for text in others if "@" in text])
    meant = {text: [text] for text in exact}
    for text in others:
        if text in known:
            meant[text] = [text]
        elif without_slug[text] in known:
            meant[text] = [without_slug[text]]
        else:
            meant[text] = sorted(by_address.get(text.strip().casefold(), ()))
    return meant


def _known_subjects(slug: str, subjects: list[str]) -> set[str]:
    """Return those of the subjects that have an identity or a session. A session outlasts a deleted identity."""
    known = identifiers.stored_subjects(slug, subjects)
    subs = [f"{slug}:{subject}" for subject in subjects if subject not in known]
    known.update(record.token.subject for record in _sessions_with(slug, "sub_key", subs))
    return known


def _subjects_by_address(slug: str, addresses: list[str]) -> dict[str, set[str]]:
    subjects: dict[str, set[str]] = {}
    for record in _sessions_with(slug, "email_key", addresses):
        login = record.token.login
        subjects.setdefault(login.email.casefold(), set()).add(login.subject)
    for batch in batches(addresses):
        identities = Identity.objects.alias(address=Lower("email")).filter(provider__slug=slug, address__in=batch)
        for address, subject in identities.values_list("email", "subject"):
            subjects.setdefault(str(address).casefold(), set()).add(subject)
    return subjects


def _sessions_with(slug: str, column: str, names: list[str]) -> Iterator[HandoffSession]:
    """Yield the provider's sessions, live or not, whose indexed column holds the digest of one of these names."""
    for batch in batches(session_index.index_keys(names)):
        yield from HandoffSession.objects.filter(provider=slug, **{f"{column}__in": batch}).only("claims").iterator()
