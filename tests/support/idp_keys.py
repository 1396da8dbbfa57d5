"""Helpers for the keys that are fetched from a partner's IdP."""

from handoff_rp.internal.state import worker
from tests.support.partner import claims_of


def signed_by(backend, signer):
    return backend.exchange(subject_token=signer.sign(claims_of(backend.subject_token())))


def restart():
    worker.reset()
