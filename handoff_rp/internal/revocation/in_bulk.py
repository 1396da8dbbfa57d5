"""Revocations that may cover very many sessions: those of a provider, a tenant, a client or a signing key.

Each commits at once, as owed work. The sessions are ended after the commit of the outermost ``changing_trust`` block,
whose ``sessions_ended`` then tells how many there were.
"""

from collections.abc import Iterable, Iterator

from handoff_rp.internal.revocation import cutoffs, owed_work, session_index
from handoff_rp.internal.revocation.owed_rules import Rule
from handoff_rp.internal.tokens import signing_keys
from handoff_rp.models import Provider, SigningKey
from handoff_rp.models.base import batches
from handoff_rp.models.changes import changing_trust


def revoke_matching(reason: str, *, provider: str = "", tenant: str = "", subject: str = "") -> None:
    """Revoke every existing token that matches this provider, tenant and subject, and end the sessions of those tokens.

    An empty argument matches any value.
    """
    keys = [cutoffs.selection(provider, tenant, subject)]
    if subject:
        slugs = [provider] if provider else ["local", *Provider.objects.values_list("slug", flat=True)]
        person_keys = session_index.index_keys(f"{slug}:{subject}" for slug in slugs)
        rules = [Rule(reason=reason, cutoff_keys=keys, person_keys=batch) for batch in batches(person_keys)]
    elif tenant:
        rules = [Rule(reason=reason, cutoff_keys=keys, tenant_ids=[tenant])]
    else:
        rules = [Rule(reason=reason, cutoff_keys=keys)]
    owed_work.owe((provider or None, rule) for rule in rules)


def revoke_key(key: SigningKey) -> None:
    """Withdraw one of our signing keys, revoke every token signed with it, and end the sessions of those tokens."""
    with changing_trust():
        signing_keys.withdraw(key)
        rule = Rule(reason="signing key revoked", cutoff_keys=[cutoffs.named("kid", key.kid)])
        owed_work.owe([(None, rule)])


# One query can name only so many people, tenants or clients. So each function below makes several rules of a long list.


def rules_for_people(slug: str, subjects: Iterable[str], reason: str) -> Iterator[Rule]:
    """Yield the rules that revoke the tokens of these people at one provider."""
    for batch in batches(sorted(subjects)):
        keys = [cutoffs.selection(slug, subject=subject) for subject in batch]
        person_keys = session_index.index_keys(f"{slug}:{subject}" for subject in batch)
        yield Rule(reason=reason, cutoff_keys=keys, person_keys=person_keys)


def rules_for_tenants(slug: str, tenant_ids: Iterable[str], reason: str) -> Iterator[Rule]:
    """Yield the rules that revoke one provider's tokens for these tenants."""
    for batch in batches(sorted(tenant_ids)):
        keys = [cutoffs.selection(slug, tenant) for tenant in batch]
        yield Rule(reason=reason, cutoff_keys=keys, tenant_ids=batch)


def rules_for_clients(client_ids: Iterable[str], reason: str) -> Iterator[Rule]:
    """Yield the rules that revoke the tokens of these clients."""
    for batch in batches(sorted(client_ids)):
        keys = [cutoffs.named("client", client_id) for client_id in batch]
        yield Rule(reason=reason, cutoff_keys=keys, client_ids=batch)
