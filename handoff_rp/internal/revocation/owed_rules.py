"""``Rule``, which says which sessions a change has to end. It is stored in the change's OwedWork row."""

from dataclasses import dataclass, field

from django.db.models import Q
from django.utils.functional import cached_property

from handoff_rp.internal.revocation import cutoffs, ending, session_index
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.trust.frozen import FrozenProvider
from handoff_rp.models import HandoffSession


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A description of the sessions that a change has to end.

    A rule is complete in itself, and never looks at the provider's current settings. So if the change is undone before
    its work is finished, the sessions that it covered still end.
    """

    # The reason that goes into each session's audit event.
    reason: str

    # Exactly one of the next five fields says which sessions the rule covers.
    # Those with a token that one of these Cutoff rows revokes.
    cutoff_keys: list[str] = field(default_factory=list)
    # Those with a permission that this allowlist does not admit.
    allowed_perms: list[str] | None = None
    # Those of staff, those with an actor, or those that began in a frame.
    staff: bool = False
    delegated: bool = False
    framed: bool = False

    # The database cannot tell from a Cutoff row's key which sessions it covers. So a rule with ``cutoff_keys`` may say
    # where to look for them. ``person_keys`` holds digests, from ``session_index.index_keys``.
    person_keys: list[int] = field(default_factory=list)
    tenant_ids: list[str] = field(default_factory=list)
    client_ids: list[str] = field(default_factory=list)

    def candidates(self) -> Q:
        """Return a Q object that selects every session that the rule covers, and as few others as SQL allows."""
        if self.person_keys:
            return session_index.filter_for_person_keys(self.person_keys)
        if self.tenant_ids:
            return session_index.filter_for_tenants(self.tenant_ids)
        if self.client_ids:
            return session_index.filter_for_clients(self.client_ids)
        if self.staff:
            return Q(staff=True)
        if self.delegated:
            return Q(actor_key__gt=HandoffSession.NOBODY)
        if self.framed:
            return ~Q(frame_ancestors="")
        return Q()

    def covers(self, record: HandoffSession) -> bool:
        """Return whether the rule covers this session. The caller checks the session's provider and start time."""
        if self.cutoff_keys:
            return ending.is_covered(self._cutoffs_for_any_date, record)
        if self.allowed_perms is not None:
            return not mapping.may_grant_all(FrozenProvider(allowed_perms=self.allowed_perms), record.token.perms)
        if self.staff:
            return record.staff
        if self.delegated:
            return record.token.actor is not None
        return self.framed and bool(record.frame_ancestors)

    @cached_property
    def _cutoffs_for_any_date(self) -> cutoffs.Dated:
        return ending.for_any_date(self.cutoff_keys)
