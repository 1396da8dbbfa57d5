"""Applying the provider file to the database, and writing it back."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from django.db import IntegrityError

from handoff_rp.internal.provisioning import validation, warnings
from handoff_rp.internal.provisioning.saved_json import BadFile
from handoff_rp.internal.provisioning.validators import Validator
from handoff_rp.internal.reporting import causes
from handoff_rp.internal.text import digest, quoted, suggestion
from handoff_rp.internal.trust import clients, schema
from handoff_rp.internal.trust.changes import changed_members
from handoff_rp.models import Client, Provider
from handoff_rp.models.base import atomic_read_write

_Row = TypeVar("_Row", Provider, Client)


@dataclass(frozen=True)
class Change:
    row: Provider | Client
    stored: Provider | Client | None
    members: list[str]
    # Warnings that take the other providers to find.
    shared_tenants: Sequence[str] = ()

    @property
    def action(self) -> str:
        return "add" if self.stored is None else "change" if self.members else "keep"

    @property
    def differences(self) -> list[str]:
        return [
            f"{member}: {quoted(getattr(self.stored, member))} -> {quoted(getattr(self.row, member))}"
            for member in self.members
            if member != "client_secret"
        ]

    @property
    def label(self) -> str:
        return f"provider {self.row.slug}" if isinstance(self.row, Provider) else f"client {self.row.client_id}"

    def lines(self, *, dry_run: bool) -> list[str]:
        done = {"add": "added", "change": "changed", "keep": "unchanged"}[self.action]
        members = f" ({', '.join(self.members)})" if self.members else ""
        if not dry_run or self.action == "keep":
            return [f"{self.label}: {done}{members}"]
        return [f"{self.label}: would be {done}{members}", *(f"  {line}" for line in self.differences)]

    def warning_lines(self) -> list[str]:
        found = [*warnings.about(self.row), *self.shared_tenants]
        if self.stored and self.row.enabled and not self.stored.enabled:
            found.append("It was disabled, and this file enables it.")
        for member in ("denied_subjects", "denied_tenants"):
            if freed := sorted(set(getattr(self.stored, member, ())) - set(getattr(self.row, member, ()))):
                found.append(f"This file takes {quoted(freed)} off {member}.")
        return [f"Warning, {self.label}: {warning}" for warning in found]


class _Planner:
    """Checks a whole document against the database, and writes nothing."""

    def __init__(self) -> None:
        self.changes: list[Change] = []
        self.problems: list[str] = []
        self._places: dict[tuple[str, str], str] = {}

    def document(self, document: dict[str, Any]) -> None:
        for member in document.keys() - {"providers", "clients"}:
            self.problems.append(f"{quoted(member)} is not a member. {suggestion(member, ['providers', 'clients'])}")
        for place, entry in self._entries(document, "providers", ""):
            provider = self._provider(place, {name: value for name, value in entry.items() if name != "clients"})
            for client_place, client in self._entries(entry, "clients", f"{place}."):
                self._client(client_place, client, provider)
        for place, entry in self._entries(document, "clients", ""):
            self._client(place, entry, None)

    def _entries(self, holder: dict[str, Any], member: str, prefix: str) -> Iterator[tuple[str, dict[str, Any]]]:
        entries = [] if holder.get(member) is None else holder[member]
        if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            self.problems.append(f"{prefix}{member}: must be a list of objects")
            return
        for index, entry in enumerate(entries):
            name = entry.get("slug") or entry.get("client_id")
            yield f"{prefix}{member}[{index}]" + (f" ({quoted(name)[1:-1]})" if isinstance(name, str) else ""), entry

    def _provider(self, place: str, entry: dict[str, Any]) -> Provider:
        stored = Provider.objects.filter(slug=_lookup(entry, "slug", validation.PROVIDER)).first()
        row = copy.copy(stored) if stored else Provider()
        try:
            _assign(row, validation.clean_provider(entry))
        except validation.Invalid as error:
            self._refuse(place, error.problems)
        else:
            self._add(place, ("slug", row.slug), stored, row)
        return row

    def _client(self, place: str, entry: dict[str, Any], provider: Provider | None) -> None:
        stored = Client.objects.filter(key=digest(_lookup(entry, "client_id", validation.CLIENT))).first()
        row = copy.copy(stored) if stored else Client()
        try:
            values = validation.clean_client(entry, has_provider=bool(provider), has_secret=bool(row.secret_digest))
        except validation.Invalid as error:
            self._refuse(place, error.problems)
            return
        secret = values.pop("client_secret")
        _assign(row, values)
        clients.assign_secret(row, secret)
        row.provider = provider
        if stored and stored.provider != provider and (provider is None or provider.slug):
            owner = f"the provider {stored.provider.slug}" if stored.provider else "no provider"
            self._refuse(
                place, {"client_id": f"is already registered with {owner}; choose another, or delete it there"}
            )
        self._add(place, ("client_id", row.client_id), stored, row)

    def _refuse(self, place: str, problems: dict[str, str]) -> None:
        self.problems += [f"{place}.{quoted(member)[1:-1]}: {problem}" for member, problem in problems.items()]

    def _add(self, place: str, name: tuple[str, str], stored: _Row | None, row: _Row) -> None:
        if (first := self._places.setdefault(name, place)) != place:
            self._refuse(place, {name[0]: f"is a duplicate of {first}; keep one"})
        members = changed_members(stored, row) if stored else []
        self.changes.append(Change(row, stored, members))


def _assign(row: Provider | Client, values: dict[str, Any]) -> None:
    for member, value in values.items():
        setattr(row, member, value)


def _lookup(entry: dict[str, Any], member: str, members: dict[str, Validator]) -> str:
    try:
        return str(members[member](entry.get(member)))
    except ValueError:
        return ""


def plan(document: dict[str, Any]) -> list[Change]:
    planner = _Planner()
    planner.document(document)
    if planner.problems:
        raise BadFile("\n".join(planner.problems))
    owners = warnings.TenantOwners(each.row for each in planner.changes if isinstance(each.row, Provider))
    return [
        replace(each, shared_tenants=owners.warnings(each.row)) if isinstance(each.row, Provider) else each
        for each in planner.changes
    ]


def apply(changes: list[Change]) -> None:
    try:
        with atomic_read_write(Provider):
            for change in changes:
                if change.action != "keep":
                    change.row.save()
    except IntegrityError as error:
        refused = f"The database refused it ({causes.describe(error)})."
        raise BadFile(f"Someone has just added or deleted one of these entries. Try again. {refused}") from None


def export() -> dict[str, Any]:
    """What operators entered, with the members that differ from their defaults. It holds no secret.

    Clients that registered themselves are left out: an import elsewhere would pass them off as an operator's.
    """
    clients: dict[int | None, list[dict[str, Any]]] = {}
    for client in sorted(Client.objects.filter(self_registered=False), key=lambda client: client.client_id):
        clients.setdefault(client.provider_id, []).append(_entry(client))
    providers = [_entry(row) | {"clients": clients.get(row.pk, [])} for row in Provider.objects.order_by("slug")]
    return {"providers": providers, "clients": clients.get(None, [])}


def _entry(row: Provider | Client) -> dict[str, Any]:
    defaults = schema.defaults(type(row))
    if isinstance(row, Provider) and not row.fixed_tenant and not row.any_tenant:
        defaults["tenants"] = None  # an empty list of tenants is a choice, and is written
    return {member: value for member, default in defaults.items() if (value := getattr(row, member, "")) != default}
