"""The form with which an operator links a person at a provider to an existing account."""

from typing import Any

from django import forms
from django.contrib.auth import get_user_model
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from handoff_rp.admin.base import BaseAdmin, ModelForm
from handoff_rp.internal.provisioning import identifiers, people
from handoff_rp.internal.text import quoted
from handoff_rp.internal.users import admission, identities


class IdentityForm(ModelForm):
    """This form links a person to an existing user account. A provider and a subject identify the person."""

    # This form needs the ModelAdmin and the request to check whether the operator may change the linked account. The
    # ModelAdmin's ``get_form`` sets both attributes.
    model_admin: BaseAdmin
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
        if not self.model_admin.may(self.request, "change", model, user):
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
