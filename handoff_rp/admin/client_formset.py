"""The formset for the clients on a provider's admin page."""

import re
from contextlib import suppress
from typing import Any

from django.http import HttpRequest, QueryDict
from django.utils.translation import gettext as _

from handoff_rp.admin import stale_edits
from handoff_rp.admin.base import InlineFormSet
from handoff_rp.admin.key_field import PublicKeys
from handoff_rp.admin.stale_edits import AsShown
from handoff_rp.models import Client


class ClientFormSet(InlineFormSet):
    """This formset rejects two clients with the same id, and copes with a client that was deleted in the meantime.

    Django would report such a client as an error in a hidden field, which the operator can neither see nor correct. We
    drop its form if the operator has not edited it. Otherwise we show the form again, as one for a new client.
    """

    # The inline's ``get_formset`` sets these three on the class that Django builds for each request.
    request: HttpRequest
    may_add: bool
    may_change: bool

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # For each form that holds the edits of a deleted client, this has the form's number and what it had shown.
        self._deleted_meanwhile: dict[int, AsShown] = {}
        if self.is_bound and isinstance(self.data, QueryDict) and self.management_form.is_valid():
            self._set_deleted_clients_aside()

    def _set_deleted_clients_aside(self) -> None:
        stored_ids = {str(client.pk) for client in self.get_queryset()}
        total = self.total_form_count()
        initial = range(min(self.initial_form_count(), total))
        remaining = [number for number in initial if self.data.get(f"{self.add_prefix(str(number))}-id") in stored_ids]
        if len(remaining) == len(initial):
            return
        edited = {}
        for number in sorted(set(initial) - set(remaining)):
            with suppress(ValueError):
                shown = stale_edits.read(self.data, self.add_prefix(str(number)))
                if shown is not None and self.may_change and self._was_edited(number, shown):
                    edited[number] = shown
        order = [*remaining, *edited, *range(len(initial), total)]
        data = self._renumbered(order)
        data[self.add_prefix("INITIAL_FORMS")] = str(len(remaining))
        data[self.add_prefix("TOTAL_FORMS")] = str(len(order))
        for old_number, shown in edited.items():
            number = order.index(old_number)
            data[f"{self.prefix}-{number}-id"] = ""
            data[f"{self.prefix}-{number}-client_id"] = shown.name
            self._deleted_meanwhile[number] = shown
        self.data = data
        # Django has cached the form that holds the old counts.
        del self.management_form
        if not self.may_change:
            # For a read-only form, Django's admin looks in the request itself, by number, for a ticked "Delete".
            self.request.POST = data  # type: ignore[assignment]

    def add_fields(self, form: Any, index: int | None) -> None:
        super().add_fields(form, index)
        if "DELETE" in form.fields:
            # After its Back button, a browser would tick this box again, though it may now be another client's.
            form.fields["DELETE"].widget.attrs["autocomplete"] = "off"

    def _was_edited(self, number: int, shown: AsShown) -> bool:
        """Return whether the operator has changed a field of this form, and has not asked to delete its client too."""
        prefix = self.add_prefix(str(number))
        if self.data.get(f"{prefix}-DELETE"):
            return False
        for name, field in self.form.base_fields.items():
            input_name = f"{prefix}-{name}"
            if isinstance(field, PublicKeys):
                is_edited = bool(self.data.get(input_name, "").strip())
            else:
                typed_digest = stale_edits.short_digest(stale_edits.submitted_text(field, self.data, input_name))
                is_edited = shown.digests.get(name, typed_digest) != typed_digest
            if is_edited:
                return True
        return False

    def _renumbered(self, order: list[int]) -> QueryDict:
        """Return a copy of the submitted data that has only the forms with these numbers, in this order."""
        new_numbers = {str(old_number): number for number, old_number in enumerate(order)}
        submitted: Any = self.data
        data = QueryDict(mutable=True)
        for name, values in submitted.lists():
            match = re.fullmatch(rf"{re.escape(str(self.prefix))}-([0-9]+)-(.+)", name)
            if match is None:
                data.setlist(name, values)
            elif match[1] in new_numbers:
                data.setlist(f"{self.prefix}-{new_numbers[match[1]]}-{match[2]}", values)
        return data

    def clean(self) -> None:
        super().clean()
        self._check_ids_differ()
        for number, shown in self._deleted_meanwhile.items():
            who, when = stale_edits.who_changed(Client(client_id=shown.name), "deleted", shown.at)
            if self.may_add:
                message = _("%(who)s deleted this client %(when)s, with its keys. Remove this form, or add it anew.")
            else:
                message = _("%(who)s deleted this client %(when)s. Save again to save the rest of the page without it.")
            self.forms[number].add_error("client_id", message % {"who": who, "when": when})

    def _check_ids_differ(self) -> None:
        client_ids = set()
        for form in self.forms:
            client_id = form.cleaned_data.get("client_id")
            if not client_id or form.cleaned_data.get("DELETE"):
                continue
            if client_id in client_ids:
                form.add_error("client_id", _("Another client on this page has this id."))
            client_ids.add(client_id)
