"""The rule for subjects and tenants that an operator enters, whether in a file, in a command or in the admin.

An identifier is exactly what the IdP sent. Trimming it would make one person of "E1042" and "E1042  ". But an operator
who pastes an identifier often brings a blank along by accident. So an entry with blanks around it means the stored
identifier with those very blanks, if there is one. Otherwise it means both spellings, with and without the blanks.
"""

from collections.abc import Callable

from handoff_rp.internal.provisioning import validators
from handoff_rp.internal.text import digest, identifier
from handoff_rp.internal.trust import mapping
from handoff_rp.models import HandoffSession, Identity


def entry(value: object) -> str:
    """Return the subject or tenant that an operator entered, or raise ValueError.

    Blanks around the value are kept if a token could have them too. Others, such as a line break, are trimmed.
    """
    exact = identifier(value)
    if exact:
        return exact
    return validators.filled(value, mapping.MAX_SUBJECT)


def trimmed(text: str) -> str:
    """Return the identifier without the blanks and invisible characters around it."""
    return validators.line(text, mapping.MAX_SUBJECT)


def spellings(text: str, is_stored: Callable[[str], bool]) -> list[str]:
    """Return the identifiers that an entry may mean: the entry itself and, if that is not stored, its trimmed form."""
    trimmed_text = trimmed(text)
    if trimmed_text in ("", text) or is_stored(text):
        return [text]
    return [text, trimmed_text]


def is_stored_subject(slug: str, subject: str) -> bool:
    """Return whether the subject has an identity at this provider or, if ``slug`` is empty, at any provider."""
    if slug:
        return Identity.objects.filter(key=digest(f"{slug}:{subject}")).exists()
    return subject in Identity.objects.filter(subject=subject).values_list("subject", flat=True)


def is_stored_tenant(tenant: str) -> bool:
    """Return whether a session or an identity has exactly this tenant id, which must have the form ``slug:value``.

    A provider with ``any_tenant`` makes such ids from its tokens. No other tenant id can have blanks around it.
    """
    slug = tenant.partition(":")[0]
    sessions = HandoffSession.objects.filter(provider=slug, claims__tenant_id=tenant)
    if any(claims["tenant_id"] == tenant for claims in sessions.values_list("claims", flat=True).iterator()):
        return True
    tenant_lists = Identity.objects.filter(provider__slug=slug).values_list("tenants", flat=True)
    return any(tenants and tenant in tenants for tenants in tenant_lists.iterator())
