"""This module defines the admin page for identities. An identity links a person at a provider to a user account.

An operator who links their own IdP login to somebody else's account can sign in as that account. So to add or change an
identity, an operator needs permission to change the linked account too.
"""

from collections import Counter
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.contrib.auth import get_permission_codename, get_user_model
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from handoff_rp.admin.base import BaseAdmin, ModelForm, ProviderFilter, select_provider_without_json
from handoff_rp.admin.registry import page_for
from handoff_rp.internal import revocation
from handoff_rp.internal.provisioning import identifiers, people
from handoff_rp.internal.text import quoted
from handoff_rp.internal.users import admission, identities, user_origins
from handoff_rp.models import Identity
from handoff_rp.models.base import atomic

_ACCOUNT_STAYS = _(
    "The account %(account)s is not deleted: it becomes one of this site's own. Its password and other logins will "
    "work, even if the partner has denied this person. To keep them out, deny them and keep the identity."
)


def _has_partner_account(identity: Identity) -> bool:
    """Return whether the identity's user account was created by a handoff, as opposed to being a local account."""
    return identity.user is not None and user_origins.is_partners(identity.user)


class IdentityForm(ModelForm):
    """This form links a person to an existing user account. A provider and a subject identify the person."""

    # This form needs the ModelAdmin and the request to check whether the operator may change the linked account. The
    # ModelAdmin's ``get_form`` sets both attributes.
    model_admin: "IdentityAdmin"
    request: HttpRequest
    # A warning for the operator, to be shown once the form has been saved.
    remark = ""
    subject = forms.CharField(
        label=_("Subject"),
        strip=False,
        widget=forms.TextInput({"class": "vLargeTextField"}),
        help_text=_("The value of the provider's subject claim, without the slug."),
    )
    account = forms.CharField(
        label=_("Account"),
        max_length=1000,
        show_hidden_initial=True,
        widget=forms.TextInput({"class": "vTextField", "autocomplete": "off"}),
        help_text=_("The name with which an existing user signs in. Changing it ends this person's sessions."),
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.user:
            self.fields["account"].initial = self.instance.user.get_username()

    def clean_subject(self) -> str:
        try:
            return identifiers.entry(self.cleaned_data["subject"])
        except ValueError as error:
            raise forms.ValidationError(_("The subject %s.") % error) from None

    def clean_account(self) -> Any:
        """Return the user with this username. Raise ValidationError if the operator may not link to that user."""
        model: Any = get_user_model()
        try:
            user = model._default_manager.get(**{model.USERNAME_FIELD: self.cleaned_data["account"]})
        except (model.DoesNotExist, model.MultipleObjectsReturned, ValueError):
            raise forms.ValidationError(_("No single account has this name.")) from None
        if admission.is_staff(user) and not getattr(self.request.user, "is_superuser", False):
            raise forms.ValidationError(_("Only a superuser may link to a staff account."))
        if not self.model_admin.may_change_users(self.request, user):
            raise forms.ValidationError(_("You may not change this account."))
        return user

    def clean(self) -> dict[str, Any]:
        provider = self.cleaned_data.get("provider")
        subject = self.cleaned_data.get("subject")
        if provider and subject:
            self._check_subject(provider.slug, subject)
        self._check_not_relinked_meanwhile()
        return self.cleaned_data

    def _check_not_relinked_meanwhile(self) -> None:
        """Refuse the form once if someone has linked the person to another account while its page was open."""
        stored_account = str(self.fields["account"].initial or "")
        hidden_name = self.add_initial_prefix("account")
        if self.data.get(hidden_name, stored_account) == stored_account:
            return
        submitted: Any = self.data
        data = submitted.copy()
        data[hidden_name] = stored_account
        self.data = data
        problem = _("Someone linked this person to %s while this page was open. Check the page, and save again.")
        self.add_error("account", problem % quoted(stored_account))

    def _check_subject(self, slug: str, subject: str) -> None:
        """Refuse a person who is linked already, and notice a subject that was copied from the list of sessions.

        We never guess whom the operator means, because a wrong guess would give someone another person's account.
        """
        [meant] = people.subjects_meant(slug, [subject]).values()
        if identities.find(f"{slug}:{subject}"):
            self.add_error("subject", _("This person is linked already. Open that identity to change its account."))
        elif subject in meant or subject.strip() in meant:
            return
        elif meant:
            remark = _(
                "The subject %(typed)s matches nobody. That is how Sessions shows the subject %(meant)s. If you meant "
                "that person, delete this identity and link their subject."
            )
            self.remark = remark % {"typed": quoted(subject), "meant": quoted(meant[0])}
        elif subject.startswith(f"{slug}:") or "@" in subject:
            self.remark = _(
                "The subject %s matches nobody who has signed in. It is linked only if the provider's subject claim "
                "holds exactly that."
            ) % quoted(subject)


@page_for(Identity)
class IdentityAdmin(BaseAdmin):
    """The admin page for identities. Deleting an identity, or changing its account, ends that person's sessions."""

    form = IdentityForm
    cascades = True
    list_display = ("subject", "provider", "account", "follows_provider")
    list_filter = (ProviderFilter,)
    search_help_text = _("A subject, provider or account.")
    ordering = ("-pk",)

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        return select_provider_without_json(super().get_queryset(request)).select_related("user")

    def get_search_fields(self, request: HttpRequest) -> Any:
        model: Any = get_user_model()
        return ["subject", "provider__slug", f"user__{model.USERNAME_FIELD}"]

    def get_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        fields = ["provider", "subject", "account"]
        if obj:
            fields.append("follows_provider")
        return fields

    @admin.display(description=_("account"))
    def account(self, identity: Identity) -> str:
        if not identity.user:
            return ""
        return str(identity.user.get_username())

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        return ["provider", "subject"] if obj else []

    def get_form(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        # Django builds a new form class for each request, so attributes set on the class cannot leak to other requests.
        form_class: Any = super().get_form(request, *args, **kwargs)
        form_class.model_admin = self
        form_class.request = request
        return form_class

    def may_change_users(self, request: HttpRequest, user: Any = None) -> bool:
        """Return whether the operator may change this user or, if ``user`` is None, users in general.

        If the user model is registered on the admin site, its ModelAdmin decides, so that any restrictions in that
        ModelAdmin also apply here.
        """
        model = get_user_model()
        if not self.admin_site.is_registered(model):
            return request.user.has_perm(f"{model._meta.app_label}.{get_permission_codename('change', model._meta)}")
        user_admin = self.admin_site.get_model_admin(model)
        if user is not None and not user_admin.get_queryset(request).filter(pk=user.pk).exists():
            return False
        return user_admin.has_change_permission(request, user)

    def has_add_permission(self, request: HttpRequest) -> bool:
        return super().has_add_permission(request) and self.may_change_users(request)

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return super().has_change_permission(request, obj) and self.may_change_users(request)

    def may_delete(self, request: HttpRequest, obj: Any) -> bool:
        """Return whether the operator may delete this identity.

        An account that a handoff created becomes an ordinary local account when its last identity is deleted. The
        account's owner can then log in with a password, even if the provider has denied that person. Deleting an
        identity can thus change who may use the account. So if a handoff created the account, the operator also needs
        permission to change that account.
        """
        if not super().may_delete(request, obj):
            return False
        if obj is not None and _has_partner_account(obj):
            return self.may_change_users(request, obj.user)
        return True

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Warn on the deletion confirmation page about each account that no provider would control any more.

        An account that a handoff created becomes a local account when its last identity (link to a provider) is
        deleted. Its owner can then log in with a password, even if the provider has denied that person.
        """
        listed, *rest = super().get_deleted_objects(objs, request)
        deletions_by_user = Counter(identity.user for identity in objs if _has_partner_account(identity))
        for user, count in deletions_by_user.items():
            if Identity.objects.filter(user=user).count() == count:
                listed.append(_ACCOUNT_STAYS % {"account": user.get_username()})
        return listed, *rest

    def save_model(self, request: HttpRequest, obj: Identity, form: Any, change: bool) -> None:
        """Save the identity. If it is now linked to a different user account, end the person's sessions."""
        is_relinked = change and obj.user != form.cleaned_data["account"]
        obj.user = form.cleaned_data["account"]
        # While ``follows_provider`` is true, each sign-in copies the person's name and e-mail address from the IdP to
        # the linked account. A partner must not set the e-mail address of an account that the partner did not create.
        # So we turn ``follows_provider`` off when an operator moves the identity to another account.
        if is_relinked:
            obj.follows_provider = False
        obj.save()
        # An IdP may treat the subjects " 42" and "42" as two different people, who must not share an account. So we
        # never trim the subject that the operator typed. White space around a subject may be a typing mistake, though,
        # so we warn the operator about it.
        if not change and obj.subject != identifiers.trimmed(obj.subject):
            warning = _("The subject %r begins or ends with a blank, and is linked only as it is spelt here.")
            self.message_user(request, warning % obj.subject, messages.WARNING)
        if form.remark:
            self.message_user(request, form.remark, messages.WARNING)
        if is_relinked:
            self._end_sessions(request, obj, "relinked")

    def delete_model(self, request: HttpRequest, obj: Identity) -> None:
        """End the person's sessions, and then delete the identity that links the person to a user account.

        Deleting an identity ends those sessions automatically, but the audit log would not say who ended them. So we
        end the sessions first, in the operator's name.
        """
        with atomic(Identity):
            self._end_sessions(request, obj, "unlinked")
            obj.delete()

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> None:
        for identity in queryset:
            self.delete_model(request, identity)

    def _end_sessions(self, request: HttpRequest, identity: Identity, action: str) -> None:
        """End this person's sessions and revoke their tokens and codes, naming the operator in the audit log."""
        reason = f"identity {action} in the admin by {request.user.get_username()}"
        revocation.revoke_person(identity.provider.slug, identity.subject, reason)
