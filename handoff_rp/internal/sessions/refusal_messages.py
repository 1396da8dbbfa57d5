"""Carries what a person may be told of a refusal from a redemption to the error page.

Every failed redemption must get the same answer (draft-moros-oauth-browser-session-handoff, section 4.6), so the answer
cannot hold an explanation. We store that under the request's random id, with which our script opens the error page.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest

# An explanation is kept for this many seconds, so that it outlasts a reload of the page.
_KEPT_FOR = 3600


@dataclass(frozen=True)
class Explanation:
    """The attributes of a Refusal that are meant for the person. The default explains nothing."""

    message: str = ""
    is_final: bool = False


@contextmanager
def keeping(request_id: str) -> Iterator[None]:
    """If the block raises a Refusal that has something to tell the person, store that."""
    try:
        yield
    except Refusal as refusal:
        if refusal.message or refusal.is_final:
            with audit.tolerating("a refusal's message was not stored"):
                # As JSON, the message is ASCII, which every database's column can hold.
                store().put(_key(request_id), json.dumps([refusal.message, refusal.is_final]), _KEPT_FOR)
        raise


def find(request_id: object) -> Explanation:
    """Return the explanation for the refused request with this id, which may be anything that a browser has sent."""
    stored = None
    if isinstance(request_id, str) and audit.REQUEST_ID.fullmatch(request_id):
        with audit.tolerating("a refusal's message was not read"):
            stored = store().peek(_key(request_id))
    if stored is None:
        return Explanation()
    return Explanation(*json.loads(stored))


def _key(request_id: str) -> str:
    return digest("explanation", request_id)
