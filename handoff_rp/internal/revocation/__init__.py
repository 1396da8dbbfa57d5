"""Ends sessions, revokes tokens, and checks whether a token, a handoff code or a session is still valid.

We say that a session *ends*. A token, a signing key or a grant (a user's authorization of a client) is *revoked*.
Revoking one of those also ends the sessions and invalidates the unredeemed handoff codes that came from it.
docs/architecture.md explains how.

Other packages use only the names imported below, and the ``session_index`` module to index a new session. The app's
``ready`` connects the signal receivers.
"""

from handoff_rp.internal.revocation.checks import ValidToken as ValidToken
from handoff_rp.internal.revocation.checks import check as check
from handoff_rp.internal.revocation.checks import has_only_expired as has_only_expired
from handoff_rp.internal.revocation.checks import is_logged_out as is_logged_out
from handoff_rp.internal.revocation.checks import is_revoked as is_revoked
from handoff_rp.internal.revocation.cutoffs import HORIZON as HORIZON
from handoff_rp.internal.revocation.ending import end_sessions as end_sessions
from handoff_rp.internal.revocation.ending import on_session_deleting as on_session_deleting
from handoff_rp.internal.revocation.ending import revoke_grant as revoke_grant
from handoff_rp.internal.revocation.ending import revoke_person as revoke_person
from handoff_rp.internal.revocation.ending import revoke_token as revoke_token
from handoff_rp.internal.revocation.ending import sign_out as sign_out
from handoff_rp.internal.revocation.ending import sign_out_by_token as sign_out_by_token
from handoff_rp.internal.revocation.idp_events import accounts_closed as accounts_closed
from handoff_rp.internal.revocation.idp_events import receive_event as receive_event
from handoff_rp.internal.revocation.idp_events import receive_logout as receive_logout
from handoff_rp.internal.revocation.in_bulk import revoke_key as revoke_key
from handoff_rp.internal.revocation.in_bulk import revoke_matching as revoke_matching
from handoff_rp.internal.revocation.logout_marks import latest_logout_field as latest_logout_field
from handoff_rp.internal.revocation.owed_batches import deadline_for_work as deadline_for_work
from handoff_rp.internal.revocation.owed_batches import describe_leftover as describe_leftover
from handoff_rp.internal.revocation.owed_batches import sessions_left as sessions_left
from handoff_rp.internal.revocation.owed_work import end_if_covered as end_if_covered
