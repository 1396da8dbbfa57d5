"""The models of the ``handoff_rp`` app."""

from handoff_rp.models.audit import AuditEvent
from handoff_rp.models.keys import FetchedKeySet, SigningKey
from handoff_rp.models.revocation import Cutoff, OwedWork
from handoff_rp.models.sessions import HandoffSession, SessionLogin
from handoff_rp.models.store import StoreEntry
from handoff_rp.models.trust import Client, Provider
from handoff_rp.models.users import FormerSubject, Identity, OwedRemoval, UserOrigin

__all__ = [
    "AuditEvent",
    "Client",
    "Cutoff",
    "FetchedKeySet",
    "FormerSubject",
    "HandoffSession",
    "Identity",
    "OwedRemoval",
    "OwedWork",
    "Provider",
    "SessionLogin",
    "SigningKey",
    "StoreEntry",
    "UserOrigin",
]
