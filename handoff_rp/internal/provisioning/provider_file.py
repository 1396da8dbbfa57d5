"""Import and export of the provider file, which lists providers and their clients as JSON.

``plan`` validates the whole file and writes nothing. ``apply`` makes a plan and saves it, in one transaction.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from django.db import IntegrityError

from handoff_rp.internal.provisioning import email_domains, validation, warnings
from handoff_rp.internal.provisioning.saved_json import BadFile, escaped
from handoff_rp.internal.provisioning.validators import Validator
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.text import digest, quoted, suggestion
from handoff_rp.internal.trust import clients, schema
from handoff_rp.internal.trust.changes import changed_members
from handoff_rp.models import Client, Provider
from handoff_rp.models.changes import changing_trust

_Row = TypeVar("_Row", Provider, Client)


@dataclass(frozen=True)
class Change:
    """A ``Change`` describes what an import will do to one provider or client.

    ``row`` is the model instance to save. ``stored`` is the version currently in the database, or None for a new row.
    ``members`` lists the names of the fields that differ between ``row`` and ``stored``.
    """

    row: Provider | Client
    stored: Provider | Client | None
    members: list[str]
    # Each of these warnings says that another provider uses one of this provider's tenants. Two providers in the same
    # file may share a tenant, so ``plan`` adds these warnings only after it has read the whole file.
    shared_tenant_warnings: Sequence[str] = ()

    @property
    def outcome(self) -> str:
        """Return the import's effect on this provider or client: "added", "changed" or "unchanged"."""
        if self.stored is None:
            return "added"
        if self.members:
            return "changed"
        return "unchanged"

    @property
    def label(self) -> str:
        """Return the name of the provider or client as the import's output shows it, such as "provider acme"."""
        if isinstance(self.row, Provider):
            return f"provider {self.row.slug}"
        return f"client {self.row.client_id}"

    def lines(self, *, dry_run: bool) -> list[str]:
        """Return the lines that the import prints for this change.

        A dry run also shows each field's old and new value, except for the client secret.
        """
        summary = self.outcome
        if self.members:
            summary += f" ({', '.join(self.members)})"
        if not dry_run or self.outcome == "unchanged":
            return [f"{self.label}: {summary}"]
        lines = [f"{self.label}: would be {summary}"]
        for member in self.members:
            if member != "client_secret":
                old_value = quoted(getattr(self.stored, member))
                new_value = quoted(getattr(self.row, member))
                lines.append(f"  {member}: {old_value} -> {new_value}")
        return lines

    def warning_lines(self) -> list[str]:
        """Return the warning lines to print for this provider or client.

        The lines point out settings that are probably mistakes. They also say if the import re-enables a disabled
        provider or client, or removes a value from a denylist.
        """
        messages = [*warnings.about(self.row), *self.shared_tenant_warnings]
        if isinstance(self.row, Provider) and isinstance(self.stored, Provider):
            messages += warnings.about_change(self.stored, self.row)
        if self.stored and self.row.enabled and not self.stored.enabled:
            messages.append("It was disabled, and this file enables it.")
        for member in ("denied_subjects", "denied_tenants"):
            denied_before = set(getattr(self.stored, member, ()))
            denied_after = set(getattr(self.row, member, ()))
            no_longer_denied = sorted(denied_before - denied_after)
            if no_longer_denied:
                messages.append(f"This file takes {quoted(no_longer_denied)} off {member}.")
        return [f"Warning, {self.label}: {message}" for message in messages]


def plan(document: dict[str, Any]) -> list[Change]:
    """Return the changes that importing a JSON file of providers and clients would make, without saving them.

    ``document`` is the parsed file. If it has errors, raise BadFile with all of them.
    """
    planner = _Planner()
    planner.plan_document(document)
    if planner.problems:
        raise BadFile("\n".join(planner.problems))
    providers = [change.row for change in planner.changes if isinstance(change.row, Provider)]
    tenant_owners = warnings.TenantOwners(providers)
    changes = []
    for change in planner.changes:
        if isinstance(change.row, Provider):
            change = replace(change, shared_tenant_warnings=tenant_owners.warnings(change.row))
        changes.append(change)
    return changes


def apply(document: dict[str, Any]) -> list[Change]:
    """Import a parsed file of providers and clients, wholly or not at all, and return the changes. Raise BadFile.

    The plan is made under the lock on trust. It keeps some stored values, such as the digest of a secret that the file
    does not give, and these would otherwise overwrite what an operator had changed in the meantime.
    """
    try:
        with changing_trust():
            changes = plan(document)
            for change in changes:
                if change.outcome != "unchanged":
                    change.row.save()
    except IntegrityError as error:
        # During an upgrade, a worker of an earlier release can write without the lock.
        cause = f"The database refused it ({causes.describe(error)})."
        raise BadFile(f"Someone has just added or deleted one of these entries. Try again. {cause}") from None
    return changes


def export() -> dict[str, Any]:
    """Return all providers and operator-created clients in the JSON import format, without any secrets.

    Clients that registered themselves are omitted, because an import at another site would treat them as if an operator
    had created them.
    """
    entered_clients = Client.objects.filter(self_registered=False)
    clients_by_provider: dict[int | None, list[dict[str, Any]]] = {}
    for client in sorted(entered_clients, key=lambda client: client.client_id):
        clients_by_provider.setdefault(client.provider_id, []).append(_as_entry(client))
    providers = []
    for provider in Provider.objects.exclude(slug=Provider.TRY).order_by("slug"):
        entry = _as_entry(provider)
        entry["clients"] = clients_by_provider.get(provider.pk, [])
        providers.append(entry)
    return {"providers": providers, "clients": clients_by_provider.get(None, [])}


def _as_entry(row: Provider | Client) -> dict[str, Any]:
    """Return a provider or client as a dict for export, with only the fields that differ from their defaults."""
    defaults = schema.defaults(type(row))
    # The export omits default values, and ``tenants`` is empty by default. But the import requires one of the fields
    # ``tenants``, ``fixed_tenant`` and ``any_tenant``. So if the other two are unset, we pretend that the default of
    # ``tenants`` is None. It is then exported even when it is empty.
    if isinstance(row, Provider) and not row.fixed_tenant and not row.any_tenant:
        defaults["tenants"] = None
    entry = {}
    for member, default in defaults.items():
        value = getattr(row, member, "")
        if value != default:
            entry[member] = value
    return entry


class _Planner:
    """The planner collects the changes and errors in a parsed provider file, without writing to the database.

    The ``place`` arguments give a position in the file for error messages, such as "providers[0] (acme).clients[1]".
    """

    def __init__(self) -> None:
        self.changes: list[Change] = []
        self.problems: list[str] = []
        self._first_places: dict[tuple[str, str], str] = {}

    def plan_document(self, document: dict[str, Any]) -> None:
        """Collect the changes and errors for every provider and client in a parsed provider file."""
        for member in document.keys() - {"providers", "clients"}:
            self.problems.append(f"{quoted(member)} is not a member. {suggestion(member, ['providers', 'clients'])}")
        for place, entry in self._entries(document, "providers", ""):
            provider_entry = {name: value for name, value in entry.items() if name != "clients"}
            provider = self._plan_provider(place, provider_entry)
            for client_place, client_entry in self._entries(entry, "clients", f"{place}."):
                self._plan_client(client_place, client_entry, provider, has_provider=True)
        for place, entry in self._entries(document, "clients", ""):
            self._plan_client(place, entry, None, has_provider=False)
        providers = [change.row for change in self.changes if isinstance(change.row, Provider)]
        for slug, problem in email_domains.conflicts(providers).items():
            self._add_problems(self._first_places["slug", slug], {"email_domains": problem})

    def _entries(self, parent: dict[str, Any], member: str, prefix: str) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield (position, dict) for each provider or client in the list ``parent[member]``.

        The position, such as "providers[0] (acme)", is for error messages.
        """
        entries = parent.get(member)
        if entries is None:
            return
        if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            self.problems.append(f"{prefix}{member}: must be a list of objects")
            return
        for index, entry in enumerate(entries):
            place = f"{prefix}{member}[{index}]"
            name = entry.get("slug") or entry.get("client_id")
            if isinstance(name, str):
                place += f" ({escaped(name)})"
            yield place, entry

    def _plan_provider(self, place: str, entry: dict[str, Any]) -> Provider | None:
        """Validate one provider from the import file, record its ``Change``, and return the ``Provider`` instance.

        If ``entry`` is invalid, return the existing provider with the same slug, or None if there is no such provider.
        """
        slug = _valid_or_empty(entry, "slug", validation.PROVIDER)
        stored = Provider.objects.filter(slug=slug).first()
        try:
            values = validation.clean_provider(entry)
        except validation.Invalid as error:
            self._add_problems(place, error.problems)
            return stored
        row = copy.copy(stored) if stored else Provider()
        _assign(row, values)
        self._add_change(place, "slug", stored, row)
        return row

    def _plan_client(self, place: str, entry: dict[str, Any], provider: Provider | None, *, has_provider: bool) -> None:
        """Validate one client from the import file, and add its ``Change`` to ``self.changes``.

        ``has_provider`` is true if the file lists the client under a provider. If that provider is new and failed
        validation, ``provider`` is None. We still validate its client, so that the operator sees every error at once.
        """
        client_id = _valid_or_empty(entry, "client_id", validation.CLIENT)
        stored = Client.objects.filter(key=digest(client_id)).first()
        has_secret = bool(stored and stored.secret_digest)
        try:
            values = validation.clean_client(entry, has_provider=has_provider, has_secret=has_secret)
        except validation.Invalid as error:
            self._add_problems(place, error.problems)
            return
        secret = values.pop("client_secret")
        row = copy.copy(stored) if stored else Client()
        _assign(row, values)
        clients.assign_secret(row, secret)
        row.provider = provider
        provider_is_invalid = has_provider and provider is None
        if stored and _has_other_provider(stored, provider) and not provider_is_invalid:
            owner = f"the provider {stored.provider.slug}" if stored.provider else "no provider"
            problem = f"is already registered with {owner}; choose another, or delete it there"
            self._add_problems(place, {"client_id": problem})
        self._add_change(place, "client_id", stored, row)

    def _add_problems(self, place: str, problems: dict[str, str]) -> None:
        for member, problem in problems.items():
            self.problems.append(f"{place}.{escaped(member)}: {problem}")

    def _add_change(self, place: str, id_member: str, stored: _Row | None, row: _Row) -> None:
        """Add a ``Change`` for a provider or client, and record an error if its slug or client id is a duplicate."""
        first_place = self._first_places.setdefault((id_member, getattr(row, id_member)), place)
        if first_place != place:
            self._add_problems(place, {id_member: f"is a duplicate of {first_place}; keep one"})
        members = changed_members(stored, row) if stored else []
        self.changes.append(Change(row, stored, members))


def _has_other_provider(stored: Client, provider: Provider | None) -> bool:
    """Return whether the stored client belongs elsewhere than where the file lists it, without loading its provider."""
    if provider is None:
        return stored.provider_id is not None
    return provider.pk is None or stored.provider_id != provider.pk


def _assign(row: Provider | Client, values: dict[str, Any]) -> None:
    for member, value in values.items():
        setattr(row, member, value)


def _valid_or_empty(entry: dict[str, Any], member: str, validators: Mapping[str, Validator]) -> str:
    """Validate the field ``entry[member]`` and return its value as text, or "" if the field is missing or invalid."""
    try:
        return str(validators[member](entry.get(member)))
    except ValueError:
        return ""
