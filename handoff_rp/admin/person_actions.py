"""What an operator can do on a person's page: deny, allow, sign out, export and erase.

Each action has a page that says what it will do. Only a POST from that page does it.
"""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

from django.contrib import messages
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import get_object_or_404
from django.urls import URLPattern, reverse
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy, ngettext

from handoff_rp.admin.base import BaseAdmin
from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal import revocation
from handoff_rp.internal.people import erasure, export, listing
from handoff_rp.internal.people.person import Person
from handoff_rp.internal.revocation import session_index
from handoff_rp.internal.users import identities, user_origins
from handoff_rp.models import AuditEvent, HandoffSession, Identity, Provider
from handoff_rp.models.changes import changing_trust


class _Action:
    """One action on one person, by one operator."""

    # The last part of the action's URL name, and the text of its link and its button.
    name: ClassVar[str]
    label: ClassVar[Any]

    def __init__(self, model_admin: BaseAdmin, request: HttpRequest, identity: Identity) -> None:
        self.model_admin = model_admin
        self.request = request
        self.identity = identity
        self.provider = identity.provider

    def is_permitted(self) -> bool:
        raise NotImplementedError

    def is_needed(self) -> bool:
        """Return False if the action would change nothing, as when the person is denied already."""
        return True

    def consequences(self) -> Iterator[str]:
        """Yield a sentence for each thing that the action will do, or that an operator might wrongly expect of it."""
        raise NotImplementedError

    def run(self) -> HttpResponse:
        raise NotImplementedError

    def back_to_person(self) -> HttpResponse:
        return HttpResponseRedirect(self.model_admin.row_url("change", self.identity))

    def _may(self, action: str, model: Any, row: Any = None) -> bool:
        return self.model_admin.may(self.request, action, model, row)

    def _tell(self, message: str) -> None:
        self.model_admin.message_user(self.request, message, messages.SUCCESS)

    def _log(self) -> None:
        """Add the action to Django's history of the identity."""
        self.model_admin.log_change(self.request, self.identity, str(self.label))

    def _about_sessions(self) -> str:
        their_sessions = session_index.filter_for_people([str(self.identity)])
        count = HandoffSession.objects.live().filter(their_sessions).count()
        if not count:
            return _("They have no live session. Their access tokens and sign-in links are revoked.")
        message = ngettext(
            "Their %d live session ends, and their access tokens and sign-in links are revoked.",
            "Their %d live sessions end, and their access tokens and sign-in links are revoked.",
            count,
        )
        return message % count

    def _about_removal(self) -> str:
        if not config().remove_user:
            return _("They keep their memberships and this site's own API tokens, because REMOVE_USER is not set.")
        removed = self.identity.removed_tenants or ()
        tenants = [tenant for tenant in self.identity.tenants or () if tenant not in removed]
        if not tenants:
            return _("They are in no tenant from which the site has yet to remove them.")
        message = _("The site removes them from these tenants, unless another partner admits them there: %s.")
        return message % ", ".join(tenants)

    def _set_denied(self, *, is_denied: bool, message: str) -> HttpResponse:
        """Put the person on the provider's denylist, or take them off it."""
        with changing_trust(finishes_earlier_work=True) as change:
            identities.lock(self.identity)
            provider = Provider.objects.get(pk=self.provider.pk)
            others = [subject for subject in provider.denied_subjects if subject != self.identity.subject]
            provider.denied_subjects = [*others, self.identity.subject] if is_denied else others
            provider.save(update_fields=["denied_subjects"])
            self._log()
        self._tell(message)
        self.model_admin.report_work(self.request, change)
        return self.back_to_person()


class _Deny(_Action):
    name = "deny"
    label = gettext_lazy("Deny")

    def is_permitted(self) -> bool:
        return self._may("change", Provider, self.provider)

    def is_needed(self) -> bool:
        return self.identity.subject not in self.provider.denied_subjects

    def consequences(self) -> Iterator[str]:
        yield _("%s can no longer sign this person in, until someone allows them again.") % self.provider
        yield self._about_sessions()
        yield self._about_removal()
        if not user_origins.has_partners_user(self.identity):
            yield _("Their account is one of this site's own, so its password and other logins go on working.")
        yield _("If you keep this provider in a file, deny the subject there too, or an import undoes this.")

    def run(self) -> HttpResponse:
        return self._set_denied(is_denied=True, message=_("This person is denied."))


class _Allow(_Action):
    name = "allow"
    label = gettext_lazy("Allow")

    def is_permitted(self) -> bool:
        return self._may("change", Provider, self.provider)

    def is_needed(self) -> bool:
        return self.identity.subject in self.provider.denied_subjects

    def consequences(self) -> Iterator[str]:
        yield _("This person comes off the denylist of %s, which can then sign them in again.") % self.provider
        yield _("Their ended sessions stay ended. The site can give memberships back at their next sign-in.")
        if not getattr(self.identity.user, "is_active", True):
            yield _("Their account is inactive, and stays so. They cannot sign in until you also make it active.")

    def run(self) -> HttpResponse:
        return self._set_denied(is_denied=False, message=_("This person is no longer denied."))


class _SignOut(_Action):
    name = "sign_out"
    label = gettext_lazy("Sign out")

    def is_permitted(self) -> bool:
        return self._may("change", HandoffSession)

    def consequences(self) -> Iterator[str]:
        yield self._about_sessions()
        yield _("They can come back through %s at once. To keep them out, deny them.") % self.provider

    def run(self) -> HttpResponse:
        reason = f"ended in the admin by {self.request.user.get_username()}"
        count = revocation.revoke_person(self.provider.slug, self.identity.subject, reason)
        self._log()
        self.model_admin.report_ended(self.request, count)
        return self.back_to_person()


class _Export(_Action):
    name = "export"
    label = gettext_lazy("Export")

    def is_permitted(self) -> bool:
        is_made_up = self.provider.slug == Provider.TRY
        return not is_made_up and self._may("view", HandoffSession) and self._may("view", AuditEvent)

    def consequences(self) -> Iterator[str]:
        yield _("You get a JSON file with this person's identity, sessions, audit events and grants. Nothing changes.")
        yield _("It holds personal data, and no token or secret. What the rest of the site holds is not in it.")

    def run(self) -> HttpResponse:
        members = export.of(Person(self.provider.slug, self.identity.subject))
        self._log()
        headers = {"Content-Disposition": f'attachment; filename="person-{self.identity.pk}.json"'}
        return HttpResponse(json.dumps(members, indent=2) + "\n", content_type="application/json", headers=headers)


class _Erase(_Action):
    name = "erase"
    label = gettext_lazy("Erase")

    def is_permitted(self) -> bool:
        return self.model_admin.may_delete(self.request, self.identity) and self._may("change", HandoffSession)

    def consequences(self) -> Iterator[str]:
        yield self._about_sessions()
        count = len(Person(self.provider.slug, self.identity.subject).sessions_as_earlier_actor())
        if count:
            yield _("Other people's sessions that name them as an earlier actor end and are deleted too: %d.") % count
        yield self._about_removal()
        yield _("Their identity and sessions are deleted for good. Their audit events stay, without them.")
        account = listing.account_of(self.identity)
        if user_origins.has_partners_user(self.identity):
            yield _("The account %s is not deleted, and still has their name and address. It stays shut.") % account
        else:
            yield _("The account %s is this site's own. It is not deleted, and its logins go on working.") % account
        if self.identity.subject in self.provider.denied_subjects:
            yield _("Their subject stays on the denylist.")
        else:
            yield _("They are not denied. If %s signs them in again, they get a new account.") % self.provider

    def run(self) -> HttpResponse:
        with changing_trust(finishes_earlier_work=True) as change:
            identities.lock(self.identity)
            outcome = erasure.erase(self.provider.slug, self.identity.subject)
        account = outcome.account if outcome else ""
        self._tell(_("The person is erased. The account %s is still there, and is yours to delete.") % account)
        self.model_admin.report_work(self.request, change)
        return HttpResponseRedirect(reverse(f"{self.model_admin.admin_site.name}:handoff_rp_identity_changelist"))


_ACTIONS = (_Deny, _Allow, _SignOut, _Export, _Erase)


def offered(model_admin: BaseAdmin, request: HttpRequest, identity: Identity) -> list[dict[str, Any]]:
    """Return the label and the URL of each action that this operator can take on this person."""
    links = []
    for action_class in _ACTIONS:
        action = action_class(model_admin, request, identity)
        if action.is_needed() and action.is_permitted():
            links.append({"label": action.label, "url": model_admin.row_url(action.name, identity)})
    return links


def routes(model_admin: BaseAdmin) -> list[URLPattern]:
    return [
        model_admin.row_route(action_class.name, partial(_serve, model_admin, action_class), "GET", "POST")
        for action_class in _ACTIONS
    ]


def _serve(
    model_admin: BaseAdmin, action_class: type[_Action], request: HttpRequest, identity: Identity
) -> HttpResponse:
    """Show what an action will do, or do it."""
    # The list's query has left out the provider's denylists.
    identity.provider = get_object_or_404(Provider, pk=identity.provider_id)
    action = action_class(model_admin, request, identity)
    if not action.is_permitted():
        raise PermissionDenied
    if not action.is_needed():
        model_admin.message_user(request, _("There is nothing to do: someone has done this already."), messages.WARNING)
        return action.back_to_person()
    if request.method == "POST":
        try:
            return action.run()
        except Refusal:
            problem = _("Nothing was done, because someone has just erased this person or changed their subject.")
            model_admin.message_user(request, problem, messages.ERROR)
            return action.back_to_person()
    context = {
        "who": [text for text in (listing.name_of(identity), listing.address_of(identity), str(identity)) if text],
        "consequences": list(action.consequences()),
        "subtitle": None,
        "button": action.label,
        "back": model_admin.row_url("change", identity),
    }
    return model_admin.render_page(request, identity, "action", str(action.label), context)
