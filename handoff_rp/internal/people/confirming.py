"""Confirms all of a provider's identities at once, on an operator's word that its new IdP uses the same subjects."""

from django.db.models import F

from handoff_rp.internal import audit
from handoff_rp.internal.request_state import current_operator
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.users import closed_accounts, confirmation
from handoff_rp.models import Provider
from handoff_rp.models.base import batches, in_pk_order
from handoff_rp.models.changes import changing_trust


def confirm_all(provider: Provider) -> int:
    """Confirm the provider's unconfirmed identities, and return how many there were."""
    unconfirmed = confirmation.unconfirmed(provider)
    with changing_trust():
        for batch in batches(in_pk_order(unconfirmed.only("subject"))):
            closed_accounts.apply_earlier_events(provider, [identity.subject for identity in batch])
        # MySQL and MariaDB assign from left to right, so ``former_namespace`` must come first.
        count = unconfirmed.update(former_namespace=F("namespace"), namespace=mapping.subject_namespace(provider))
        if count:
            reason = f"identities confirmed: {count}"
            audit.record("trust_changed", provider=provider.slug, reason=reason, actor=current_operator())
    return count
