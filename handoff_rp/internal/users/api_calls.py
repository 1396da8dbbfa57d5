"""This module finds the user for an access token that is sent to the site's API."""

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal import revocation
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.revocation import ValidToken
from handoff_rp.internal.users import admission, confirmation, first_arrival, identities, leavers, syncing
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Identity, Provider


def user_for(valid: ValidToken) -> User:
    """Return the Django user for an access token, creating the user if the person has no account yet.

    Return None for a token from the client credentials grant. Raise ``Refusal`` if the user may not sign in, for
    example because the user is inactive.
    """
    token, provider = valid.token, valid.provider
    if provider is None:
        return valid.user
    identity = identities.find(token.sub)
    if identity is None:
        identity = _create_and_sync(token, provider)
        was_synced = bool(config().sync_user)
    else:
        confirmation.confirm_by_token(identity, token, provider)
        admission.check(identity.user, provider)
        was_synced = syncing.without_session(identity, token, provider, "invalid_token", only_if_changed=True)
    if was_synced:
        with leavers.undoing_sync_if_refused(identity, token), tokens.refusing("invalid_token", "access token"):
            revocation.check(token)
    admission.check(identity.user, provider)
    identities.note_arrival(identity, token)
    return identity.user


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
