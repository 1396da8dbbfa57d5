"""Linking a person at a provider to an account. Whoever can make a link can sign in as that account."""

from collections import Counter
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.contrib.auth import get_permission_codename, get_user_model
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from handoff_rp.admin.base import BaseAdmin, ModelForm, ProviderFilter
from handoff_rp.admin.registry import page_for
from handoff_rp.internal import revocation
from handoff_rp.internal.provisioning import identifiers
from handoff_rp.internal.users import admission, identities, user_origins
from handoff_rp.models import Identity
from handoff_rp.models.base import atomic

_HANDED_OVER = _(
    "The account %(account)s is not deleted: it becomes one of this site's own. Its password and other logins will "
    "work, even if the partner has denied this person. To keep them out, deny them and keep the identity."
)


def _is_a_partners(identity: Identity) -> bool:
    return identity.user is not None and user_origins.is_partners(identity.user)


class IdentityForm(ModelForm):
    operator: "tuple[IdentityAdmin, HttpRequest]"
    subject = forms.CharField(
        label=_("Subject"),
        strip=False,
        widget=forms.TextInput({"class": "vLargeTextField"}),
        help_text=_("The value of the provider's subject claim, without the slug."),
    )
    account = forms.CharField(
        label=_("Account"),
        max_length=1000,
        widget=forms.TextInput({"class": "vTextField"}),
        help_text=_("The name with which an existing user signs in. Changing it ends this person's sessions."),
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.fields["account"].initial = self.instance.user and self.instance.user.get_username()

    def clean_subject(self) -> str:
        try:
            return identifiers.entry(self.cleaned_data["subject"])
        except ValueError as error:
            raise forms.ValidationError(_("The subject %s.") % error) from None

    def clean_account(self) -> Any:
        model: Any = get_user_model()
        try:
            user = model._default_manager.get(**{model.USERNAME_FIELD: self.cleaned_data["account"]})
        except (model.DoesNotExist, model.MultipleObjectsReturned, ValueError):
            raise forms.ValidationError(_("No single account has this name.")) from None
        model_admin, request = self.operator
        if admission.is_staff(user) and not getattr(request.user, "is_superuser", False):
            raise forms.ValidationError(_("Only a superuser may link to a staff account."))
        if not model_admin.may_change_users(request, user):
            raise forms.ValidationError(_("You may not change this account."))
        return user

    def clean(self) -> dict[str, Any]:
        provider, subject = self.cleaned_data.get("provider"), self.cleaned_data.get("subject")
        if provider and subject and identities.find(f"{provider.slug}:{subject}"):
            self.add_error("subject", _("This person is linked already. Open that identity to change its account."))
        return self.cleaned_data


@page_for(Identity)
class IdentityAdmin(BaseAdmin):
    form = IdentityForm
    cascades = True
    list_display = ("subject", "provider", "account", "follows_provider")
    list_filter = (ProviderFilter,)
    list_select_related = ("provider", "user")
    search_help_text = _("A subject, provider or account.")
    ordering = ("-pk",)

    def get_search_fields(self, request: HttpRequest) -> Any:
        model: Any = get_user_model()
        return ["subject", "provider__slug", f"user__{model.USERNAME_FIELD}"]

    def get_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        return ["provider", "subject", "account", *(["follows_provider"] if obj else [])]

    @admin.display(description=_("account"))
    def account(self, identity: Identity) -> str:
        return str(identity.user.get_username()) if identity.user else ""

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        return ["provider", "subject"] if obj else []

    def get_form(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        form: Any = super().get_form(request, *args, **kwargs)  # a new class for each request
        form.operator = self, request
        return form

    def may_change_users(self, request: HttpRequest, user: Any = None) -> bool:
        model = get_user_model()
        if self.admin_site.is_registered(model):
            users = self.admin_site.get_model_admin(model)
            in_reach = user is None or users.get_queryset(request).filter(pk=user.pk).exists()
            return in_reach and users.has_change_permission(request, user)
        return request.user.has_perm(f"{model._meta.app_label}.{get_permission_codename('change', model._meta)}")

    def has_add_permission(self, request: HttpRequest) -> bool:
        return super().has_add_permission(request) and self.may_change_users(request)

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return super().has_change_permission(request, obj) and self.may_change_users(request)

    def may_delete(self, request: HttpRequest, obj: Any) -> bool:
        """Deleting a partner's user's identity opens the site's other logins to them, even if they are denied."""
        if not super().may_delete(request, obj):
            return False
        return obj is None or not _is_a_partners(obj) or self.may_change_users(request, obj.user)

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Add to the confirmation page what becomes of the accounts."""
        listed, *rest = super().get_deleted_objects(objs, request)
        identities_going = Counter(each.user for each in objs if _is_a_partners(each))
        for user, count in identities_going.items():
            if Identity.objects.filter(user=user).count() == count:
                listed.append(_HANDED_OVER % {"account": user.get_username()})
        return listed, *rest

    def save_model(self, request: HttpRequest, obj: Identity, form: Any, change: bool) -> None:
        relinked = change and obj.user != form.cleaned_data["account"]
        obj.user = form.cleaned_data["account"]
        # The partner must not come to set the e-mail address of an account that it did not make.
        obj.follows_provider = obj.follows_provider and not relinked
        obj.save()
        if not change and obj.subject != identifiers.trimmed(obj.subject):
            # Linking both spellings would give the account to two people.
            padded = _("The subject %r begins or ends with a blank, and is linked only as it is spelt here.")
            self.message_user(request, padded % obj.subject, messages.WARNING)
        if relinked:
            self._end_sessions(request, obj, "relinked")

    def delete_model(self, request: HttpRequest, obj: Identity) -> None:
        with atomic(Identity):
            self._end_sessions(request, obj, "unlinked")  # first, so that the audit log names the operator
            obj.delete()

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        for identity in queryset:
            self.delete_model(request, identity)

    def _end_sessions(self, request: HttpRequest, identity: Identity, what: str) -> None:
        reason = f"identity {what} in the admin by {request.user.get_username()}"
        revocation.revoke_matching(reason, provider=identity.provider.slug, subject=identity.subject)
