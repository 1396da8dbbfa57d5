"""This module handles whitespace around the subjects and tenant ids that an operator types or pastes.

Identifiers from an IdP are stored exactly as sent, because "E1042" and "E1042 " may be two different users. But an
operator often pastes a space by accident. Suppose that an operator enters "E1042 ", for example to block a user. If the
database has exactly that identifier, we assume that the space is intended. Otherwise we apply the operator's action to
both "E1042 " and "E1042".
"""

from collections.abc import Callable, Iterable

from handoff_rp.internal.provisioning import validators
from handoff_rp.internal.revocation import session_index
from handoff_rp.internal.text import identifier
from handoff_rp.internal.trust import mapping
from handoff_rp.models import HandoffSession, Identity
from handoff_rp.models.base import batches


def entry(value: object) -> str:
    """Validate and return a subject or tenant id that an operator entered, or raise ValueError.

    Spaces around the value are kept, because an IdP may really send an id such as "E1042 ". We strip the value only if
    it would otherwise be invalid, for example because it ends in a line break.
    """
    exact = identifier(value)
    if exact:
        return exact
    return validators.filled(value, mapping.MAX_SUBJECT)


def trimmed(text: str) -> str:
    """Return the identifier without leading and trailing whitespace or zero-width characters."""
    return validators.line(text, mapping.MAX_SUBJECT)


def spellings(texts: Iterable[str], find_exact: Callable[[list[str]], set[str]]) -> list[str]:
    """Return the identifiers that an operator's entries may refer to, without repeats.

    The result always includes each entry itself. Whitespace around an entry may be an accident, so the result also
    includes the entry without that whitespace. ``find_exact`` is given all the entries that have such whitespace, and
    returns those in which it is really a part of the identifier. These are not trimmed.
    """
    trimmed_texts = {text: trimmed(text) for text in texts}
    padded = [text for text, trimmed_text in trimmed_texts.items() if trimmed_text not in ("", text)]
    accidents = set(padded)
    if padded:
        accidents -= find_exact(padded)
    meant = []
    for text, trimmed_text in trimmed_texts.items():
        meant.append(text)
        if text in accidents:
            meant.append(trimmed_text)
    return list(dict.fromkeys(meant))


def stored_subjects(slug: str, subjects: list[str]) -> set[str]:
    """Return those of these subjects (an IdP's ids for users) to which a Django user is linked, by exactly that text.

    Search only the provider named by ``slug``, or all providers if ``slug`` is empty.
    """
    found: set[str] = set()
    for batch in batches(subjects):
        if slug:
            identities = Identity.objects.filter(key__in=[Identity.key_of(slug, subject) for subject in batch])
        else:
            identities = Identity.objects.filter(subject__in=batch)
        found.update(identities.values_list("subject", flat=True))
    return found & set(subjects)


def stored_tenants(tenant_ids: list[str]) -> set[str]:
    """Return those of these tenant ids that a saved session or identity has, including any whitespace.

    Callers use the answer to tell whether a space that an operator typed is an accident or a part of the id.

    Only ids of the form ``slug:value`` are searched, because no other tenant id can end in whitespace. A provider that
    accepts every tenant (``any_tenant``) builds such ids from its slug and an untrimmed value in a token.
    """
    found: set[str] = set()
    for batch in batches(tenant_ids):
        sessions = HandoffSession.objects.filter(session_index.filter_for_tenants(batch))
        found.update(claims["tenant_id"] for claims in sessions.values_list("claims", flat=True).iterator())
    slugs = {tenant.partition(":")[0] for tenant in tenant_ids if ":" in tenant}
    for batch in batches(slugs):
        tenant_lists = Identity.objects.filter(provider__slug__in=batch).values_list("tenants", flat=True)
        for tenants in tenant_lists.iterator():
            found.update(tenants or ())
    return found & set(tenant_ids)
