"""The admin pages for users' passkeys and phone numbers."""

from typing import Any

from django.contrib.auth import get_user_model
from django.http import HttpRequest

from handoff_rp.admin.base import BaseAdmin, ReadOnlyAdmin
from handoff_rp.admin.registry import page_for
from handoff_rp.contrib.firstparty.models import Passkey, PhoneNumber

_USERNAME = f"user__{get_user_model().USERNAME_FIELD}"


@page_for(Passkey)
class PasskeyAdmin(ReadOnlyAdmin):
    """The admin page on which an operator deletes a lost passkey, which revokes the tokens obtained with it."""

    cascades = True
    fields = ("user", "created_at", "last_used_at")
    list_display = fields
    search_fields = (_USERNAME,)

    def may_delete(self, request: HttpRequest, obj: Any) -> bool:
        """Let an operator with the delete permission delete a passkey, although the page is otherwise read-only."""
        return BaseAdmin.may_delete(self, request, obj)


@page_for(PhoneNumber)
class PhoneNumberAdmin(BaseAdmin):
    """The page for the phone numbers to which sign-in codes are sent.

    Whoever sets a user's number may be able to sign in as that user, so only a superuser may add or change one.
    """

    cascades = True
    list_display = ("user", "number")
    raw_id_fields = ("user",)
    search_fields = (_USERNAME, "number")

    def has_add_permission(self, request: HttpRequest) -> bool:
        """Let only a superuser add a phone number."""
        return bool(getattr(request.user, "is_superuser", False))

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        """Let only a superuser change a phone number."""
        return self.has_add_permission(request)
