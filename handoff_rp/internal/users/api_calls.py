"""This module finds the user for an access token that is sent to the site's API."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.revocation import ValidToken
from handoff_rp.internal.users import admission, confirmation, first_arrival, identities, syncing
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Identity, Provider


def user_for(valid: ValidToken, after_view: Callable[[Callable[[], None]], object]) -> User:
    """Return the Django user for an access token, creating the user if the person has no account yet.

    Return None for a token from the client credentials grant. Raise ``Refusal`` if the user may not sign in, for
    example because the user is inactive. ``after_view`` takes a function to call once the view's transaction is over.
    """
    token, provider = valid.token, valid.provider
    if provider is None:
        return valid.user
    identity = identities.find(token.sub)
    if identity is None:
        # The person may have been erased since the token was checked, and a revoked token must not bring them back.
        _check(token)
        identity = _create_and_sync(token, provider)
        was_synced = bool(config().sync_user)
    else:
        confirmation.confirm_by_token(identity, token, provider)
        was_synced = _sync_if_changed(identity, token, provider)
    if was_synced:
        after_view(partial(_settle_sync, token, provider))
        _check_again(identity, token)
    admission.check(identity.user, provider)
    identities.note_arrival(identity, token)
    return identity.user


def _sync_if_changed(identity: Identity, token: AccessToken, provider: Provider) -> bool:
    return syncing.without_session(identity, token, provider, "invalid_token", only_if_changed=True)


def _check_again(identity: Identity, token: AccessToken) -> None:
    with syncing.undone_if_refused(identity, token):
        _check(token)


def _check(token: AccessToken) -> None:
    with tokens.refusing("invalid_token", "access token"):
        revocation.check(token)


def _settle_sync(token: AccessToken, provider: Provider) -> None:
    """Finish a sync that ran inside the view's transaction, as it does under ATOMIC_REQUESTS.

    If that transaction has committed, only now can a denial see what the hook gave, so we check the token again. If it
    was rolled back, as DRF does when a view answers 403, a role that the hook took away is back, so we sync again.
    """
    with suppress(Refusal), audit.tolerating("a sync was not checked after its view"):
        identity = identities.find(token.sub)
        if identity is None:
            return
        _check_again(identity, token)
        confirmation.confirm_by_token(identity, token, provider)
        if _sync_if_changed(identity, token, provider):
            _check_again(identity, token)


def _create_and_sync(token: AccessToken, provider: Provider) -> Identity:
    with syncing.transaction():
        identity = first_arrival.create_identity(token, provider, is_in_browser=False)
        if config().sync_user:
            identities.update(identity, token, is_for_sync=True)
            syncing.at_sign_in(identity.user, token.handoff, provider)
    return identity


def check_without_arriving(token: AccessToken, provider: Provider) -> None:
    """Raise a Refusal if the token's person has an account, and may not enter it. This changes nothing."""
    identity = identities.find(token.sub)
    if identity is None:
        confirmation.check_newcomer(token, provider)
    else:
        confirmation.check(identity, token, provider)
        admission.check(identity.user, provider)


def is_kept_out(valid: ValidToken) -> bool:
    """Return whether the access token's person has an account and may not enter it, as when its user is inactive."""
    if valid.provider is None:
        return False
    try:
        check_without_arriving(valid.token, valid.provider)
    except Refusal:
        return True
    return False
