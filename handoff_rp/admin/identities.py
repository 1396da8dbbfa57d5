"""The admin's list of people, and each person's page. An identity links a person at a provider to a user account.

An operator who links their own IdP login to somebody else's account can sign in as that account. So to add or change an
identity, an operator needs permission to change the linked account too.
"""

from collections import Counter
from typing import Any

from django.contrib import admin, messages
from django.contrib.auth import get_user_model
from django.db.models import Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern
from django.utils.translation import gettext_lazy as _

from handoff_rp.admin import people_search, person_actions, person_summary
from handoff_rp.admin.base import BaseAdmin, ProviderFilter, format_time, select_provider_without_json, table_cell
from handoff_rp.admin.identity_form import IdentityForm
from handoff_rp.admin.registry import page_for
from handoff_rp.internal import revocation
from handoff_rp.internal.people import listing
from handoff_rp.internal.people.person import Person
from handoff_rp.internal.provisioning import identifiers
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.users import confirmation, user_origins
from handoff_rp.models import AuditEvent, HandoffSession, Identity, Provider
from handoff_rp.models.base import atomic

# A person's page shows this many of their sessions, and as many events.
_MAX_RECENT = 15
# The list shows this many of a person's tenants.
_MAX_TENANTS = 3
_ACCOUNT_STAYS = _(
    "The account %(account)s is not deleted: it becomes one of this site's own. Its password and other logins will "
    "work, even if the partner has denied this person. To keep them out, deny them and keep the identity."
)


class _UnconfirmedFilter(admin.SimpleListFilter):
    """A filter that keeps the identities which a change of IdP has left unconfirmed."""

    title = _("state")
    parameter_name = "state"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [(listing.UNCONFIRMED, _("Unconfirmed"))]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        if self.value() == listing.UNCONFIRMED:
            return queryset.filter(confirmation.filter_for_all_unconfirmed())
        return queryset


@page_for(Identity)
class IdentityAdmin(BaseAdmin):
    """The admin page for identities. Deleting an identity, or changing its account, ends that person's sessions."""

    form = IdentityForm
    cascades = True
    change_form_template = "admin/handoff_rp/person.html"
    list_display = ("person", "partner", "tenant", "last_sign_in", "state")
    list_filter = (_UnconfirmedFilter, ProviderFilter)
    search_fields = ("provider__slug", "provider__name")
    search_help_text = _("A name, e-mail address, subject, account, partner or tenant.")
    ordering = ("-pk",)
    sortable_by = ()

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        return select_provider_without_json(super().get_queryset(request)).select_related("user")

    def search(self, request: HttpRequest, term: str) -> Q:
        return super().search(request, term) | people_search.by_person(term) | people_search.by_tenant(term)

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        return super().changelist_view(request, {"title": _("People"), **(extra_context or {})})

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        """Return the ChangeList, with a ``summary`` attribute on each identity for the columns to display."""
        changelist = super().get_changelist_instance(request)
        identities = list(changelist.result_list)
        for identity, summary in zip(identities, person_summary.of_each(identities), strict=True):
            identity.summary = summary
        return changelist

    @admin.display(description=_("name and address"))
    def person(self, identity: Any) -> str:
        summary = identity.summary
        return table_cell(summary.name or summary.address or summary.account, summary.name and summary.address)

    @admin.display(description=_("partner and subject"))
    def partner(self, identity: Identity) -> str:
        return table_cell(str(identity.provider), str(identity))

    @admin.display(description=_("tenants"))
    def tenant(self, identity: Identity) -> str:
        tenants = identity.tenants or []
        more = len(tenants) - _MAX_TENANTS
        return table_cell(", ".join(tenants[-_MAX_TENANTS:]), _("and %d more") % more if more > 0 else "")

    @admin.display(description=_("last sign-in"))
    def last_sign_in(self, identity: Any) -> str:
        date, _space, time = format_time(identity.summary.signed_in_at).partition(" ")
        return table_cell(date, time)

    @admin.display(description=_("state"))
    def state(self, identity: Any) -> str:
        return table_cell(*identity.summary.states)

    def render_change_form(self, request: HttpRequest, context: Any, *args: Any, **kwargs: Any) -> HttpResponse:
        """Render a person's page: who they are, the operator's actions, the form, and their sessions and events."""
        shown = context["original"]
        person = Person(shown.provider.slug, shown.subject) if shown and shown.pk else None
        if person is not None and person.identity is not None:
            [summary] = person_summary.of_each([person.identity])
            context.update(title=summary.name or summary.address or str(shown), subtitle=None, summary=summary)
            context["signed_in_at"] = format_time(summary.signed_in_at)
            context["person_actions"] = person_actions.offered(self, request, person.identity)
            if self.may(request, "view", HandoffSession):
                context["sessions"] = person_summary.session_rows(person, _MAX_RECENT)
            if self.may(request, "view", AuditEvent):
                context["events"] = person_summary.event_rows(person, _MAX_RECENT)
        return super().render_change_form(request, context, *args, **kwargs)

    def get_urls(self) -> list[URLPattern]:
        return [*person_actions.routes(self), *super().get_urls()]

    def formfield_for_foreignkey(self, db_field: Any, request: HttpRequest, **kwargs: Any) -> Any:
        providers = Provider.objects.exclude(slug=Provider.TRY)
        return super().formfield_for_foreignkey(db_field, request, **{"queryset": providers, **kwargs})

    def get_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        fields = ["provider", "subject", "account"]
        if obj:
            fields.append("follows_provider")
        return fields

    @admin.display(description=_("account"))
    def account(self, identity: Identity) -> str:
        return listing.account_of(identity)

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        return ["provider", "subject"] if obj else []

    def get_form(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        # Django builds a new form class for each request, so attributes set on the class cannot leak to other requests.
        form_class: Any = super().get_form(request, *args, **kwargs)
        form_class.model_admin = self
        form_class.request = request
        return form_class

    def may_change_users(self, request: HttpRequest, user: Any = None) -> bool:
        """Return whether the operator may change this user or, if ``user`` is None, users in general."""
        return self.may(request, "change", get_user_model(), user)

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
        if obj is not None and user_origins.has_partners_user(obj):
            return self.may_change_users(request, obj.user)
        return True

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Warn on the deletion confirmation page about each account that no provider would control any more.

        An account that a handoff created becomes a local account when its last identity (link to a provider) is
        deleted. Its owner can then log in with a password, even if the provider has denied that person.
        """
        listed, *rest = super().get_deleted_objects(objs, request)
        deletions_by_user = Counter(identity.user for identity in objs if user_origins.has_partners_user(identity))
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
        if change:
            # A sign-in may have written the other columns since we read them.
            obj.save(update_fields=["user", "follows_provider"])
        else:
            obj.namespace = mapping.subject_namespace(obj.provider)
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
