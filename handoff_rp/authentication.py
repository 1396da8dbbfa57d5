"""The DRF authentication class that lets the site's own API accept our access tokens."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from django.contrib.auth.models import AnonymousUser
from django.db import Error as DatabaseError
from django.db import router
from django.views.decorators.debug import sensitive_variables
from rest_framework.authentication import BaseAuthentication
from rest_framework.request import Request

from handoff_rp.conf import config
from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal, Unavailable
from handoff_rp.internal import audit
from handoff_rp.internal.host import transactions
from handoff_rp.internal.http import callers, private_pages
from handoff_rp.internal.oauth import bearer
from handoff_rp.internal.oauth.sender_constraints import Sender
from handoff_rp.internal.reporting import causes, request_secrets
from handoff_rp.internal.request_state import django_request, state_of
from handoff_rp.internal.site_api import ApiRefusal, www_authenticate
from handoff_rp.internal.users import api_calls, user_permissions
from handoff_rp.internal.users.refusals import NeedsOperator
from handoff_rp.models import Identity

__all__ = ["AccessTokenAuthentication"]


class AccessTokenAuthentication(BaseAuthentication):
    """Authenticates a request by one of our access tokens, which is accepted only in the Authorization header.

    On success, ``request.auth`` and ``request.handoff`` are both the ``Handoff`` built from the token's claims.
    """

    @sensitive_variables()
    def authenticate(self, request: Request) -> tuple[Any, Handoff] | None:
        private_pages.watch_api_request(request)
        sender = callers.sender(request)
        if sender.scheme not in ("bearer", "dpop"):
            return None
        http_request = django_request(request)
        private_pages.note_private(http_request)
        # Register the token as a secret before validating it, so that error reports never show it. Even an invalid
        # token may be a secret, because the caller may have sent its IdP's token by mistake.
        request_secrets.add_secrets(http_request, sender.authorization.split()[1:2], is_our_route=False)
        context = audit.Context()
        with audit.using(context):
            try:
                user, handoff = _admit(request, sender, context)
            except Refusal as refusal:
                raise _as_api_refusal(request, refusal) from None
        state = state_of(http_request)
        state.has_access_token = True
        if state.has_middleware and not config().cache:
            # A DPoP proof may be used only once. Without Redis, we mark a proof as used by writing a database row.
            # Under ATOMIC_REQUESTS, a view that fails would roll that row back, and the proof could be replayed. So our
            # middleware writes the row again after the view.
            state.jobs_after_view += sender.spent
        http_request.handoff = handoff  # type: ignore[attr-defined]
        return user, handoff

    def authenticate_header(self, request: Request) -> str:
        return www_authenticate(request)


def _admit(request: Request, sender: Sender, context: audit.Context) -> tuple[Any, Handoff]:
    """Validate the request's access token, and return its user and its Handoff, or raise a Refusal.

    The user is AnonymousUser for a token from the client credentials grant.
    """
    callers.check_transport(request)
    try:
        valid = bearer.authorize(sender)
        user = api_calls.user_for(valid, partial(_after_transaction, request))
    except DatabaseError as error:
        raise Unavailable(f"the database failed: {causes.describe(error)}") from None
    except Refusal as refusal:
        if isinstance(refusal, NeedsOperator):
            save_row = partial(audit.save_refusal, "api_refused", refusal, context)
            if not _after_transaction(request, save_row):
                save_row()
        if refusal.status == 400:
            # The token is valid, but its user may not sign in (for example, the user is inactive). API clients get this
            # as a 401 ``invalid_token`` error.
            raise Refusal("invalid_token", refusal.reason, 401) from None
        raise
    if not user:
        return AnonymousUser(), valid.token.handoff
    user_permissions.attach(user, valid.token)
    return user, valid.token.handoff


def _after_transaction(request: Request, job: Callable[[], None]) -> bool:
    """If the view runs in a transaction, have our middleware call ``job`` after the view. Return whether it will."""
    state = state_of(django_request(request))
    if not state.has_middleware or not transactions.is_open(router.db_for_write(Identity)):
        return False
    # The middleware calls each of its jobs twice, and ``cache`` makes the second call do nothing.
    state.jobs_after_view.append(cache(job))
    return True


def _as_api_refusal(request: Request, refusal: Refusal) -> ApiRefusal:
    """Log the refusal, and return it as an exception that DRF can render."""
    audit.log_refusal("api_refused", refusal)
    if "DPoP-Nonce" in refusal.headers:
        # DRF's exceptions cannot carry a DPoP-Nonce header, so set it in ``view.headers``, which DRF adds to every
        # response.
        request.parser_context["view"].headers["DPoP-Nonce"] = refusal.headers["DPoP-Nonce"]
    return ApiRefusal(request, refusal)
