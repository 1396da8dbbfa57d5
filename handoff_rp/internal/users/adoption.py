"""This module hands one of the site's existing accounts to the person who owns its address, at their first arrival."""

from django.apps import apps

from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, extensions
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.users import addresses, admission, user_origins
from handoff_rp.internal.users.refusals import NeedsOperator
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Provider, UserOrigin


def find_account(token: AccessToken, provider: Provider, *, is_in_browser: bool) -> User:
    """Return the account that a newcomer is to adopt, or None if they get a new user. Raise a Refusal if neither.

    Call this only if they own their address, in the transaction that has locked that address.
    """
    accounts = addresses.accounts_of(token.login.email)
    if not accounts:
        return None
    if len(accounts) > 1:
        raise _link_by_hand("several accounts have the person's address")
    [account] = accounts
    if user_origins.has_had_a_partner(account):
        # The address may have passed to a new employee, who must not get their predecessor's account.
        return None
    if not admission.is_active(account):
        raise _link_by_hand("the account with the person's address is inactive")
    if admission.is_staff(account) and not provider.allow_staff:
        raise _link_by_hand("the account with the person's address is staff, and the provider lacks allow_staff")
    if not is_in_browser or token.actor:
        raise NeedsOperator(
            "an account has the person's address, and only a handoff in their own browser adopts it; "
            "have them sign in once, or link it by hand",
        )
    return account


def _link_by_hand(problem: str) -> Refusal:
    return NeedsOperator(f"{problem}; link the right account by hand")


def adopt(user: User, token: AccessToken) -> None:
    """Make an existing account a partner's user, and take away the ways into it that we know of.

    Someone else may have registered the account with the person's address, and may be waiting for them to use it.
    """
    for revoke_credentials in extensions.installed().credential_revokers:
        revoke_credentials(user)
    if apps.is_installed("rest_framework.authtoken"):
        apps.get_app_config("authtoken").get_model("Token")._base_manager.filter(user=user.pk).delete()
    # Django ends a user's sessions when the stored password changes. So even an unusable one is replaced.
    user.password = user_origins.generate_unusable_password()
    user.save(update_fields=["password"])
    UserOrigin.objects.create(pk=user.pk, is_partners=True, owns_address=True)
    audit.record("account_adopted", **audit.token_fields(token), user_id=str(user.pk), reason=f"the user {user.pk}")
