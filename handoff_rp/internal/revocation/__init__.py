"""Whether a token, a code or a session still counts, and ending it. The architecture page tells the model.

A session *ends*. A token, a grant or a key is *revoked*, which also ends its sessions and takes its unredeemed codes
along. The rest of the package uses the names below, and ``session_index`` to make a session findable.
"""

from handoff_rp.internal.revocation.checks import ValidToken as ValidToken
from handoff_rp.internal.revocation.checks import check as check
from handoff_rp.internal.revocation.checks import has_run_out as has_run_out
from handoff_rp.internal.revocation.checks import is_logged_out as is_logged_out
from handoff_rp.internal.revocation.checks import is_revoked as is_revoked
from handoff_rp.internal.revocation.cutoffs import HORIZON as HORIZON
from handoff_rp.internal.revocation.ending import end_sessions as end_sessions
from handoff_rp.internal.revocation.ending import revoke_grant as revoke_grant
from handoff_rp.internal.revocation.ending import revoke_key as revoke_key
from handoff_rp.internal.revocation.ending import revoke_matching as revoke_matching
from handoff_rp.internal.revocation.ending import revoke_token as revoke_token
from handoff_rp.internal.revocation.ending import sign_out as sign_out
from handoff_rp.internal.revocation.idp_events import receive_event as receive_event
from handoff_rp.internal.revocation.idp_events import receive_logout as receive_logout
from handoff_rp.internal.revocation.logout_marks import having_read as having_read
from handoff_rp.internal.revocation.logout_marks import is_after_all_logouts as is_after_all_logouts
from handoff_rp.internal.revocation.logout_marks import latest_field as latest_field
