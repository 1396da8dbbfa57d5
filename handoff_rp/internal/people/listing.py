"""Describes people by their identities, for ``handoff_identities list`` and for the admin."""

from collections.abc import Iterator

from handoff_rp.internal.users import confirmation, user_fields
from handoff_rp.models import Identity, Provider
from handoff_rp.models.base import batches, in_pk_order

COLUMNS = ("provider", "subject", "account", "email", "name", "state")
ACTIVE = "active"
DENIED = "denied"
UNCONFIRMED = "unconfirmed"


class States:
    """Tells the states of one provider's identities, without searching its denylists anew for each."""

    def __init__(self, provider: Provider) -> None:
        self.provider = provider
        self._denied_subjects = set(provider.denied_subjects)
        self._denied_tenants = set(provider.denied_tenants)

    def of(self, identity: Identity) -> str:
        """Return ``ACTIVE``, ``DENIED`` or ``UNCONFIRMED``.

        A denied person who is also unconfirmed counts as unconfirmed. They need a new subject as much as anybody, or
        their denial would not follow them.
        """
        if not confirmation.is_confirmed(identity, self.provider):
            return UNCONFIRMED
        if self.has_denied_subject(identity) or self.has_only_denied_tenants(identity) or identity.left_at is not None:
            return DENIED
        return ACTIVE

    def has_denied_subject(self, identity: Identity) -> bool:
        return identity.subject in self._denied_subjects

    def has_only_denied_tenants(self, identity: Identity) -> bool:
        return bool(identity.tenants) and self._denied_tenants.issuperset(identity.tenants or ())


def states_by_provider(identities: list[Identity]) -> dict[int, States]:
    """Return a ``States`` for each of these identities' providers, by its primary key, with one query."""
    provider_ids = {identity.provider_id for identity in identities}
    providers = Provider.objects.filter(pk__in=provider_ids).defer("tenants", "jwks")
    return {provider.pk: States(provider) for provider in providers}


def account_of(identity: Identity) -> str:
    return "" if identity.user is None else str(identity.user.get_username())


def address_of(identity: Identity) -> str:
    """Return the address that the provider last sent for the person, or else their account's."""
    if identity.email or identity.user is None:
        return identity.email or ""
    return user_fields.address_of(identity.user)


def name_of(identity: Identity) -> str:
    """Return the name that the provider last sent for the person, or else their account's."""
    if identity.name or identity.user is None:
        return identity.name or ""
    return user_fields.name_of(identity.user)


def rows(provider: Provider | None) -> Iterator[list[str]]:
    """Yield the values of ``COLUMNS`` for each identity of one provider or of all, oldest first."""
    identities = Identity.objects.select_related("user")
    if provider is not None:
        identities = identities.filter(provider=provider.pk)
    states: dict[int, States] = {}
    for batch in batches(in_pk_order(identities)):
        if any(identity.provider_id not in states for identity in batch):
            states = states_by_provider(batch)
        for identity in batch:
            provider_states = states.get(identity.provider_id)
            if provider_states is None or provider_states.provider.slug == Provider.TRY:
                continue
            slug = provider_states.provider.slug
            state = provider_states.of(identity)
            yield [slug, identity.subject, account_of(identity), address_of(identity), name_of(identity), state]
