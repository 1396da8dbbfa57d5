from typing import Any

from django.contrib.auth.models import AnonymousUser
from django.db import Error as DatabaseError
from django.views.decorators.debug import sensitive_variables
from rest_framework.authentication import BaseAuthentication
from rest_framework.request import Request

from handoff_rp.conf import config
from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import audit
from handoff_rp.internal.http import callers, private_pages, request_state
from handoff_rp.internal.http.request_state import declared, has_middleware
from handoff_rp.internal.oauth import bearer
from handoff_rp.internal.oauth.sender_constraints import Sender
from handoff_rp.internal.reporting import causes, request_secrets
from handoff_rp.internal.site_api import ApiRefusal, challenges
from handoff_rp.internal.users import identities, user_permissions

__all__ = ["AccessTokenAuthentication"]


class AccessTokenAuthentication(BaseAuthentication):
    """Authenticates by one of our access tokens, in the Authorization header and nowhere else.

    ``request.auth`` and ``request.handoff`` are then the token's ``Handoff``.
    """

    @sensitive_variables()
    def authenticate(self, request: Request) -> tuple[Any, Handoff] | None:
        private_pages.watch_api_request(request)
        if (sender := callers.sender(request)).scheme not in ("bearer", "dpop"):
            return None
        http_request = declared(request_state.http_request(request))
        private_pages.note_private(http_request)
        # Also if we refuse it: a caller may have sent its IdP's token by mistake.
        request_secrets.conceal(http_request, sender.authorization.split()[1:2], ours=False)
        with audit.using(audit.Context()):
            try:
                user, handoff = _admit(request, sender)
            except Refusal as refusal:
                audit.log_refusal("api_refused", refusal)
                if "DPoP-Nonce" in refusal.headers:  # DRF's exceptions carry no such header
                    request.parser_context["view"].headers["DPoP-Nonce"] = refusal.headers["DPoP-Nonce"]
                raise ApiRefusal(request, refusal) from None
        if not config().cache and has_middleware(http_request):
            # Under ATOMIC_REQUESTS a view that fails would roll back the row that marks the DPoP proof as used.
            http_request.handoff_after_view += sender.spent
        http_request.handoff = handoff
        return user, handoff

    def authenticate_header(self, request: Request) -> str:
        return challenges(request)


def _admit(request: Request, sender: Sender) -> tuple[Any, Handoff]:
    callers.check_transport(request)
    try:
        valid = bearer.authorize(sender)
        if user := identities.for_token(valid):
            user_permissions.attach(user, valid.token)
        return user or AnonymousUser(), valid.token.handoff
    except DatabaseError as error:
        raise Unavailable(f"the database failed: {causes.describe(error)}") from None
    except Refusal as refusal:
        if refusal.status == 400:  # the user is not admitted
            raise Refusal("invalid_token", refusal.reason, 401) from None
        raise
