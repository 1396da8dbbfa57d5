"""Carries a refusal's message from a redemption to the error page.

Every failed redemption must get the same answer (draft-moros-oauth-browser-session-handoff, section 4.6), so the answer
cannot hold the message. We store it under the request's random id, with which our script then opens the error page.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager

from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest

# A message is kept for this many seconds, so that it outlasts a reload of the page.
_KEPT_FOR = 300


@contextmanager
def keeping(request_id: str) -> Iterator[None]:
    """If the block raises a Refusal that has a message for the person, store that message."""
    try:
        yield
    except Refusal as refusal:
        if refusal.message:
            with audit.tolerating("a refusal's message was not stored"):
                # As JSON, the message is ASCII, which every database's column can hold.
                store().put(_key(request_id), json.dumps(refusal.message), _KEPT_FOR)
        raise


def find(request_id: str) -> str:
    """Return the message for the refused request with this id, or "" if there is none."""
    stored = None
    with audit.tolerating("a refusal's message was not read"):
        stored = store().peek(_key(request_id))
    if stored is None:
        return ""
    return str(json.loads(stored))


def _key(request_id: str) -> str:
    return digest("refusal", request_id)
