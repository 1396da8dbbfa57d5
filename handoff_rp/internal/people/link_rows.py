"""Checks the rows of a file for ``handoff_identities link``, and finds the provider and the account that each names."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.db.models.functions import Lower

from handoff_rp.internal.people import spreadsheets
from handoff_rp.internal.people.spreadsheets import Row
from handoff_rp.internal.provisioning import identifiers
from handoff_rp.internal.provisioning.validators import BLANK
from handoff_rp.internal.text import UNPRINTABLE, folded, quoted
from handoff_rp.internal.trust.schema import SLUG
from handoff_rp.internal.users import user_fields, user_origins
from handoff_rp.models import Identity, Provider

REQUIRED_COLUMNS = ("provider", "subject", "account")
ADVICE_ON_DAMAGE = "enter the real one, in a column of text"
# This is how a spreadsheet saves a long number, such as a Google subject. Most of its digits are lost.
_SCIENTIFIC = re.compile(r"-?[0-9](?:[.,][0-9]+E[+-]?|E\+)[0-9]+", re.IGNORECASE)
# This matches a failed formula, such as "#N/A", "#DIV/0!" or "Err:502", and a formatted number, such as "1,042".
_NO_VALUE = re.compile(r"#[A-Z/_#¿¡.\u0410-\u042f]*(?:/0)?[!?]?|Err:[0-9]+|[0-9]{1,3}(?:,[0-9]{3})+")
# A row with this state says that its subject was changed on purpose, although it looks like the old one rounded.
CHANGED = "changed"
# A spreadsheet keeps this many digits of a number, and writes zeros for the rest.
_DIGITS_KEPT = 15


@dataclass(frozen=True)
class Request:
    """A row without a fault of its own: this subject at this provider is the person who has this account."""

    line: int
    provider: Provider
    subject: str
    user_pk: Any
    # These come from the optional columns ``email`` and ``state``, as ``list`` writes them.
    email: str
    state: str

    @property
    def key(self) -> str:
        return Identity.key_of(self.provider.slug, self.subject)


class Reader:
    """Turns batches of rows into requests, with a few queries for each batch. It reports each fault to ``on_fault``."""

    def __init__(self, on_fault: Callable[[int, str], None]) -> None:
        self._on_fault = on_fault
        self._providers: dict[str, Provider] = {}

    def requests(self, rows: list[Row]) -> list[Request]:
        rows = [row for row in rows if self._is_well_formed(row)]
        self._load_providers({folded(_text(row, "provider")) for row in rows})
        accounts = _find_accounts({_text(row, "account") for row in rows})
        known_keys = self._known_keys_of_odd_subjects(rows)
        requests = []
        for row in rows:
            provider = self._provider(row)
            user_pk = self._user_pk(row, accounts)
            subject = self._subject(row, known_keys)
            if provider is not None and user_pk is not None and subject:
                state = folded(UNPRINTABLE.sub("", _text(row, "state")))
                email = UNPRINTABLE.sub("", _text(row, "email"))
                requests.append(Request(row.line, provider, subject, user_pk, email, state))
        return requests

    def _is_well_formed(self, row: Row) -> bool:
        problems = []
        if row.is_too_long:
            problems.append("there are more cells than columns; put a cell with a comma in quotation marks")
        for column in REQUIRED_COLUMNS:
            text = _text(row, column)
            if not text:
                problems.append(f"the {column} is empty")
            elif UNPRINTABLE.search(text):
                problems.append(f"the {column} {quoted(text)} is not one line of text in UTF-8 or UTF-16")
        for problem in problems:
            self._on_fault(row.line, problem)
        return not problems

    def _load_providers(self, slugs: set[str]) -> None:
        missing = [slug for slug in slugs - self._providers.keys() if SLUG.fullmatch(slug)]
        if missing:
            providers = Provider.objects.filter(slug__in=missing).only("slug", "issuer", "claims")
            self._providers.update({provider.slug: provider for provider in providers})

    def _provider(self, row: Row) -> Provider | None:
        slug = _text(row, "provider")
        provider = self._providers.get(folded(slug))
        if provider is None:
            self._on_fault(row.line, f"there is no provider {quoted(slug)}")
        return provider

    def _user_pk(self, row: Row, accounts: dict[str, list[Any]]) -> Any:
        name = _text(row, "account")
        found = accounts[name]
        if len(found) == 1:
            return found[0]
        if found:
            self._on_fault(row.line, f"several accounts have {quoted(name)}; give the username of one")
        else:
            self._on_fault(row.line, f"no account has the username or address {quoted(name)}")
        return None

    def _known_keys_of_odd_subjects(self, rows: list[Row]) -> set[str]:
        """Look up the subjects that have blanks around them or look damaged. Return the keys of those that exist."""
        keys = []
        for row in rows:
            exact = _exact_subject(row)
            if exact != _text(row, "subject") or _is_damaged(exact):
                keys.append(Identity.key_of(folded(_text(row, "provider")), exact))
        return set(Identity.objects.filter(key__in=keys).values_list("key", flat=True))

    def _subject(self, row: Row, known_keys: set[str]) -> str:
        """Return the row's subject, or "" if it has a fault. Blanks around it count only if an identity has them."""
        exact = _exact_subject(row)
        if Identity.key_of(folded(_text(row, "provider")), exact) in known_keys:
            return exact
        subject = _text(row, "subject")
        if _is_damaged(subject):
            problem = f"a spreadsheet has turned the subject into {quoted(subject)}"
            self._on_fault(row.line, f"{problem}; {ADVICE_ON_DAMAGE}")
            return ""
        try:
            return identifiers.entry(subject)
        except ValueError as error:
            self._on_fault(row.line, f"the subject {error}")
            return ""


def _text(row: Row, column: str) -> str:
    return spreadsheets.unescaped(row.cells.get(column, "").strip(BLANK))


def _exact_subject(row: Row) -> str:
    return spreadsheets.unescaped(row.cells.get("subject", ""))


def _is_damaged(subject: str) -> bool:
    return bool(_SCIENTIFIC.fullmatch(subject) or _NO_VALUE.fullmatch(subject))


def is_rounded(original: str, saved: str) -> bool:
    """Return whether ``saved`` is the number as a spreadsheet has it: no leading zeros, and 15 real digits at most."""
    if not (original.isascii() and original.isdigit()):
        return False
    digits = original.lstrip("0") or "0"
    return saved in (digits, digits[:_DIGITS_KEPT].ljust(len(digits), "0"))


def _find_accounts(names: set[str]) -> dict[str, list[Any]]:
    """Return, for each name, the primary keys of the accounts with that username, or else with that address."""
    # Django stores a username in one normal form, and a Mac may save an accented letter in another.
    normalized = {name: get_user_model().normalize_username(name) for name in names}
    by_username = _by_username({*names, *normalized.values()})
    found = {name: by_username[name] or by_username[normalized[name]] for name in names}
    wanted_addresses = {name for name in names if not found[name] and "@" in name}
    found.update(_by_address(wanted_addresses))
    return found


def _by_username(names: set[str]) -> dict[str, list[Any]]:
    model: Any = get_user_model()
    field = model._meta.get_field(model.USERNAME_FIELD)
    values = []
    for name in names:
        try:
            values.append(field.to_python(name))
        except ValidationError:
            continue  # The field holds no text, but perhaps a UUID, and this name is none.
    found: dict[str, list[Any]] = {name: [] for name in names}
    accounts = user_origins.all_accounts().filter(**{f"{field.name}__in": values})
    for primary_key, username in accounts.values_list("pk", field.name):
        # MariaDB and MySQL also find "alice" for "Álice".
        if str(username) in found:
            found[str(username)].append(primary_key)
    return found


def _by_address(wanted: set[str]) -> dict[str, list[Any]]:
    field = user_fields.email_field()
    if field is None:
        return {}
    spellings = {spelling for address in wanted for spelling in (folded(address), address.lower())}
    accounts = user_origins.all_accounts().alias(lowered=Lower(field.name)).filter(lowered__in=spellings)
    found: dict[str, list[Any]] = {}
    for primary_key, address in accounts.values_list("pk", field.name):
        found.setdefault(folded(address), []).append(primary_key)
    return {address: found.get(folded(address), []) for address in wanted}
