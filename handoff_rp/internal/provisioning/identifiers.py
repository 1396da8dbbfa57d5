"""This module handles whitespace around the subjects and tenant ids that an operator types or pastes.

Identifiers from an IdP are stored exactly as sent, because "E1042" and "E1042 " may be two different users. But an
operator often pastes a space by accident. Suppose that an operator enters "E1042 ", for example to block a user. If the
database has exactly that identifier, we assume that the space is intended. Otherwise we apply the operator's action to
both "E1042 " and "E1042".
"""

from collections.abc import Callable

from handoff_rp.internal.provisioning import validators
from handoff_rp.internal.text import digest, identifier
from handoff_rp.internal.trust import mapping
from handoff_rp.models import HandoffSession, Identity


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


def spellings(text: str, is_stored: Callable[[str], bool]) -> list[str]:
    """Return the identifiers that an operator's input may refer to.

    The result always includes ``text`` itself. Whitespace around ``text`` may be an accident, so the result also
    includes ``text`` without that whitespace. But if ``is_stored(text)`` is true, the whitespace is really part of a
    saved identifier, and the result is only ``text``.
    """
    trimmed_text = trimmed(text)
    if trimmed_text in ("", text) or is_stored(text):
        return [text]
    return [text, trimmed_text]


def is_stored_subject(slug: str, subject: str) -> bool:
    """Return whether a Django user is already linked to exactly this subject (an IdP's id for a user).

    Search only the provider named by ``slug``, or all providers if ``slug`` is empty.
    """
    if slug:
        return Identity.objects.filter(key=digest(f"{slug}:{subject}")).exists()
    return subject in Identity.objects.filter(subject=subject).values_list("subject", flat=True)


def is_stored_tenant(tenant: str) -> bool:
    """Return whether a saved session or user record has exactly this tenant id, including any whitespace.

    Callers use the answer to tell whether a space that an operator typed is an accident or a part of the id.

    Only ids of the form ``slug:value`` are searched, because no other tenant id can end in whitespace. A provider that
    accepts every tenant (``any_tenant``) builds such ids from its slug and an untrimmed value in a token.
    """
    slug = tenant.partition(":")[0]
    sessions = HandoffSession.objects.filter(provider=slug, claims__tenant_id=tenant)
    if any(claims["tenant_id"] == tenant for claims in sessions.values_list("claims", flat=True).iterator()):
        return True
    tenant_lists = Identity.objects.filter(provider__slug=slug).values_list("tenants", flat=True)
    return any(tenants and tenant in tenants for tenants in tenant_lists.iterator())
