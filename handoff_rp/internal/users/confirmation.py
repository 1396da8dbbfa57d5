"""This module keeps a new IdP's people out of the accounts of the old IdP's people.

A subject means something only under one issuer and one subject claim, which together are its *namespace*. If a
provider's namespace changes, the subject "42" may now be somebody else. So each identity records the namespace in which
it was made, and is *unconfirmed* while the provider has another.
"""

from typing import Any

from django.db.models import Q, QuerySet

from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.text import folded, quoted
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.trust.frozen import AnyProvider
from handoff_rp.internal.users import user_fields
from handoff_rp.internal.users.refusals import NeedsOperator
from handoff_rp.models import Identity, Provider
from handoff_rp.models.changes import TrustChange


def is_confirmed(identity: Identity, provider: AnyProvider) -> bool:
    """Return whether the identity's subject is known to be its person's at the provider's present IdP."""
    if identity.namespace is None:
        return True
    return mapping.subject_namespace(provider) in (identity.namespace, identity.former_namespace)


def unconfirmed(provider: Provider) -> QuerySet[Identity]:
    """Return the provider's unconfirmed identities."""
    return Identity.objects.filter(_filter_for_unconfirmed(provider))


def _filter_for_unconfirmed(provider: Provider) -> Q:
    namespace = mapping.subject_namespace(provider)
    # A database can answer two ranges from the index, and would read all the provider's identities for "not equal".
    is_another = Q(namespace__lt=namespace) | Q(namespace__gt=namespace)
    return Q(provider=provider.pk) & is_another & ~Q(former_namespace=namespace)


def filter_for_all_unconfirmed() -> Q:
    """Return a Q object for the unconfirmed identities of all providers. It names only those that have changed IdP."""
    providers = Provider.objects.only("issuer", "claims").in_bulk()
    changed = set()
    namespaces_in_use = Identity.objects.exclude(namespace=None).values_list("provider", "namespace").distinct()
    for provider_id, namespace in namespaces_in_use:
        if provider_id in providers and namespace != mapping.subject_namespace(providers[provider_id]):
            changed.add(provider_id)
    matches = Q(pk__in=[])
    for provider_id in changed:
        matches |= _filter_for_unconfirmed(providers[provider_id])
    return matches


def unconfirmed_by(changed: Provider) -> QuerySet[Identity]:
    """Return the identities that a change of namespace leaves unconfirmed, whether or not it has been saved yet."""
    namespace = mapping.subject_namespace(changed)
    return Identity.objects.filter(provider=changed.pk).exclude(namespace=namespace).exclude(former_namespace=namespace)


def on_rows_changed(change: TrustChange, **kwargs: Any) -> None:
    """When a provider's namespace changes, write the old one into those identities that do not name theirs.

    Such identities were made by an earlier release or by the site's own code.
    """
    for row_change in change.rows:
        before, after = row_change.before, row_change.after
        if not isinstance(before, Provider) or after is None:
            continue
        if mapping.changes_namespace(before, after):
            old_namespace = mapping.subject_namespace(before)
            Identity.objects.filter(provider=before.pk, namespace=None).update(namespace=old_namespace)


def last_address(identity: Identity) -> str:
    """Return the address that we last had from the provider for this person, or "".

    Releases 0.1.0 and 0.2.0 kept it only on the user, and only if the user follows the provider.
    """
    if identity.email is not None:
        return identity.email
    if identity.follows_provider and identity.user is not None:
        return user_fields.address_of(identity.user)
    return ""


def without_address(identities: QuerySet[Identity]) -> QuerySet[Identity]:
    """Return those of the identities for which ``last_address`` is empty, so that no token can confirm them."""
    identities = identities.filter(email=None)
    field = user_fields.email_field()
    if field is None:
        return identities
    column = f"user__{field.name}"
    has_none = Q(**{column: ""}) | Q(**{column: None}) | Q(**{f"{column}__iendswith": user_fields.PLACEHOLDER_DOMAIN})
    return identities.filter(Q(follows_provider=False) | has_none)


def check(identity: Identity, token: AccessToken, provider: AnyProvider) -> None:
    """Raise a Refusal unless the identity is confirmed, or this token has the address that would confirm it."""
    if is_confirmed(identity, provider):
        return
    address = last_address(identity)
    if not address or folded(address) != folded(token.login.email):
        raise NeedsOperator(
            "the identity with this subject is unconfirmed since the provider's issuer or subject claim changed, and "
            "the token lacks the address that we last had for it; run handoff_identities confirm or link",
        )


def confirm_by_token(identity: Identity, token: AccessToken, provider: Provider) -> None:
    """Confirm an unconfirmed identity by a valid token that has its subject and its address, or raise a Refusal."""
    if is_confirmed(identity, provider):
        return
    check(identity, token, provider)
    # ``link`` may have given the identity another subject since we read it.
    with_same_subject = Identity.objects.filter(pk=identity.pk, key=identity.key)
    namespace = mapping.subject_namespace(provider)
    if not with_same_subject.update(former_namespace=identity.namespace, namespace=namespace):
        raise Refusal("invalid_code", "the identity has just been deleted or given another subject")
    identity.former_namespace = identity.namespace
    identity.namespace = namespace
    audit.announce("identity_confirmed")


def check_newcomer(token: AccessToken, provider: Provider) -> None:
    """Raise a Refusal if a person with an unknown subject has the address of one of the unconfirmed identities.

    They are probably that identity's person, and must not get a second account. For an identity that we have had no
    address for, such as one that was linked by hand and never used, we go by its account's.
    """
    address = token.login.email
    if not address:
        return
    has_address = Q(email__iexact=address)
    field = user_fields.email_field()
    if field is not None:
        has_address |= Q(email=None, **{f"user__{field.name}__iexact": address})
    for identity in unconfirmed(provider).filter(has_address).select_related("user").iterator():
        known_address = identity.email or user_fields.address_of(identity.user)
        if folded(known_address) == folded(address):
            raise NeedsOperator(
                f"the new subject {quoted(token.subject)} {about_unconfirmed_subject(identity.subject)}; "
                "if they are one person, run handoff_identities link"
            )


def about_unconfirmed_subject(subject: str) -> str:
    """Return the words in which a newcomer's refusal names another subject. An erasure looks for them."""
    return f"has the address of the unconfirmed subject {quoted(subject)}"
