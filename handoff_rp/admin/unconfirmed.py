"""The notice of a provider's unconfirmed identities, and the page on which an operator confirms them all."""

from typing import Any

from django.contrib import messages
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.translation import gettext as _
from django.utils.translation import ngettext

from handoff_rp.admin.base import BaseAdmin
from handoff_rp.internal.people import confirming
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.users import confirmation
from handoff_rp.models import Identity, Provider
from handoff_rp.models.changes import changing_trust


def notice(model_admin: BaseAdmin, request: HttpRequest, provider: Provider) -> dict[str, Any] | None:
    """Return the template context for the notice at the top of a provider's page, or None if none is due."""
    identities = confirmation.unconfirmed(provider)
    count = identities.count()
    if not count:
        return None
    return {
        "count": count,
        "locked_out": confirmation.without_address(identities).count(),
        "may_list": model_admin.may(request, "view", Identity),
        "may_confirm": _may_confirm(model_admin, request, provider),
    }


def _may_confirm(model_admin: BaseAdmin, request: HttpRequest, provider: Provider) -> bool:
    """Return whether the operator may confirm the provider's identities.

    Confirming gives the accounts to the new IdP's people, so it needs the permissions of linking them by hand.
    """
    return model_admin.has_change_permission(request, provider) and model_admin.may(request, "change", Identity)


def confirm_view(model_admin: BaseAdmin, request: HttpRequest, provider: Provider) -> HttpResponse:
    """Say what confirming the provider's identities will do, or do it."""
    if not _may_confirm(model_admin, request, provider):
        raise PermissionDenied
    providers_page = model_admin.row_url("change", provider)
    if request.method == "POST":
        _confirm(model_admin, request, provider)
        return HttpResponseRedirect(providers_page)
    count = confirmation.unconfirmed(provider).count()
    handing_over = ngettext(
        "%d unconfirmed identity is confirmed. Whoever has its subject at this issuer gets its account.",
        "%d unconfirmed identities are confirmed. Whoever has one's subject at this issuer gets its account.",
        count,
    )
    context = {
        "who": [str(provider), provider.issuer],
        "consequences": [
            handing_over % count,
            _("Go on only if the partner has told you that every person kept their subject."),
            _("If not, someone could enter another person's account. Use “manage.py handoff_identities link” instead."),
        ],
        "as_shown": mapping.subject_namespace(provider),
        "subtitle": None,
        "button": _("Confirm identities"),
        "back": providers_page,
    }
    return model_admin.render_page(request, provider, "action", _("Confirm identities"), context)


def _confirm(model_admin: BaseAdmin, request: HttpRequest, provider: Provider) -> None:
    with changing_trust() as change:
        current = provider.stored()
        if current is None or request.POST.get("as_shown") != mapping.subject_namespace(current):
            problem = _("Nothing was confirmed, because someone has changed the issuer or the subject claim again.")
            model_admin.message_user(request, problem, messages.ERROR)
            return
        count = confirming.confirm_all(current)
    model_admin.message_user(request, _("Identities confirmed: %d.") % count, messages.SUCCESS)
    model_admin.report_work(request, change)
