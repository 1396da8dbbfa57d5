"""Works out what each row of a file for ``handoff_identities link`` asks for, and what is wrong with it.

A row may depend on any other, as when two people swap subjects, and there may be hundreds of thousands. So we keep them
in a temporary SQLite database and not in memory. Nothing here writes to the site's own database.
"""

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from handoff_rp.internal.people import link_rows, listing
from handoff_rp.internal.people.link_rows import Request
from handoff_rp.internal.text import folded, quoted
from handoff_rp.internal.users import confirmation
from handoff_rp.models import Identity, Provider
from handoff_rp.models.base import BATCH

# What becomes of a row.
LINK = "link"
MOVE = "move"
TRUE_ALREADY = "true already"
LEFT_UNCONFIRMED = "left unconfirmed"
_UNDECIDED = "undecided"

# ``holder`` is the unconfirmed identity of another account that has the row's subject. ``identity`` is the one that
# takes the row's subject. ``candidates`` has the unconfirmed identities of the rows' accounts.
_SCHEMA = """
CREATE TABLE rows (
    line INTEGER PRIMARY KEY, provider INTEGER, subject TEXT, key TEXT UNIQUE, user TEXT, email TEXT,
    state TEXT, action TEXT, holder INTEGER, identity INTEGER UNIQUE, old_subject TEXT
);
CREATE TABLE candidates (identity INTEGER PRIMARY KEY, provider INTEGER, user TEXT, subject TEXT, email TEXT);
CREATE INDEX candidates_by_account ON candidates (provider, user);
CREATE TABLE skipped (identity INTEGER PRIMARY KEY);
CREATE TABLE faults (line INTEGER, problem TEXT);
"""
# These rows want a subject that another account's identity has, and no row moves that identity away.
_ROWS_WHOSE_HOLDER_STAYS = """
SELECT line, subject FROM rows AS wanting
WHERE holder IS NOT NULL AND NOT EXISTS (SELECT 1 FROM rows WHERE identity = wanting.holder)
"""


@dataclass(frozen=True)
class Step:
    """One row to apply. ``identity_pk`` and ``old_subject`` are None for a row that links by hand."""

    line: int
    provider_pk: int
    subject: str
    key: str
    user_pk: str
    identity_pk: Any
    old_subject: str | None


class Plan:
    """The rows of one file. Call ``add`` for each batch of them, and then ``finish``."""

    def __init__(self) -> None:
        self.providers: dict[int, Provider] = {}
        # An empty name gives a database in a temporary file, which is gone once it is closed.
        self._database = sqlite3.connect("")
        self._database.row_factory = sqlite3.Row
        self._database.executescript(_SCHEMA)
        self._skipped = dict.fromkeys((TRUE_ALREADY, LEFT_UNCONFIRMED), 0)

    def close(self) -> None:
        self._database.close()

    def add_fault(self, line: int, problem: str) -> None:
        self._run("INSERT INTO faults VALUES (?, ?)", line, problem)

    def add(self, requests: list[Request]) -> None:
        """Add a batch of rows, and decide those that do not depend on other rows."""
        self.providers.update({request.provider.pk: request.provider for request in requests})
        columns = ("key", "provider", "user", "subject", "email", "namespace", "former_namespace")
        identities = Identity.objects.only(*columns)
        by_key = {identity.key: identity for identity in identities.filter(key__in=[each.key for each in requests])}
        for request in requests:
            self._add_row(request, by_key.get(request.key))
        for identity in identities.filter(user__in={request.user_pk for request in requests}):
            provider = self.providers.get(identity.provider_id)
            if provider is not None and not confirmation.is_confirmed(identity, provider):
                values = identity.pk, provider.pk, str(identity.user_id), identity.subject, folded(identity.email or "")
                self._run("INSERT OR IGNORE INTO candidates VALUES (?, ?, ?, ?, ?)", *values)

    def _add_row(self, request: Request, holder: Identity | None) -> None:
        """Add one row. ``holder`` is the identity that has its subject now, if any."""
        if holder is None:
            self._insert(request, _UNDECIDED)
            return
        is_confirmed = confirmation.is_confirmed(holder, request.provider)
        if holder.user_id != request.user_pk:
            if is_confirmed:
                problem = f"the subject {quoted(request.subject)} is linked to another account, and is confirmed"
                self.add_fault(request.line, problem)
            else:
                self._insert(request, _UNDECIDED, holder=holder.pk)
        elif is_confirmed:
            self._skipped[TRUE_ALREADY] += 1
        elif request.state == listing.UNCONFIRMED:
            self._skipped[LEFT_UNCONFIRMED] += 1
            self._run("INSERT OR IGNORE INTO skipped VALUES (?)", holder.pk)
        else:
            self._insert(request, MOVE, identity=holder.pk)

    def _insert(self, request: Request, action: str, *, holder: int | None = None, identity: int | None = None) -> None:
        earlier = self._run("SELECT line, user FROM rows WHERE key = ?", request.key).fetchone()
        if earlier is None:
            old_subject = None if identity is None else request.subject
            self._run(
                "INSERT INTO rows VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                request.line,
                request.provider.pk,
                request.subject,
                request.key,
                str(request.user_pk),
                folded(request.email),
                request.state,
                action,
                holder,
                identity,
                old_subject,
            )
        elif earlier["user"] == str(request.user_pk):
            self._skipped[TRUE_ALREADY] += 1
        else:
            problem = f"line {earlier['line']} gives the subject {quoted(request.subject)} to another account"
            self.add_fault(request.line, problem)

    def finish(self) -> None:
        """Decide the remaining rows, now that all are known."""
        # A row that has kept its subject has its identity already, and no other row can take that.
        self._run("DELETE FROM candidates WHERE identity IN (SELECT identity FROM rows)")
        for rows in self._batches(_UNDECIDED):
            for row in rows:
                self._decide(row)
        for row in self._run(_ROWS_WHOSE_HOLDER_STAYS):
            problem = f"another account's unconfirmed identity has the subject {quoted(row['subject'])}"
            self.add_fault(row["line"], f"{problem}; give that account its new subject in this file too, or erase it")

    def _decide(self, row: sqlite3.Row) -> None:
        """Give the row its account's unconfirmed identity, or have it link by hand if the account has none."""
        candidates = self._candidates_for(row)
        if not candidates:
            self._run("UPDATE rows SET action = ? WHERE line = ?", LINK, row["line"])
            return
        if len(candidates) > 1:
            problem = "the account has several unconfirmed identities; say in a column 'email' which of them is meant"
            self.add_fault(row["line"], problem)
            return
        [candidate] = candidates
        rival = self._run("SELECT line FROM rows WHERE identity = ?", candidate["identity"]).fetchone()
        if rival is not None:
            self.add_fault(row["line"], f"line {rival['line']} gives this account another new subject")
            return
        if row["state"] != link_rows.CHANGED and link_rows.is_rounded(candidate["subject"], row["subject"]):
            damage = f"{quoted(candidate['subject'])} into {quoted(row['subject'])}"
            advice = f"{link_rows.ADVICE_ON_DAMAGE}. If it is right, write {link_rows.CHANGED} in a column 'state'"
            self.add_fault(row["line"], f"a spreadsheet seems to have turned the subject {damage}; {advice}")
        values = MOVE, candidate["identity"], candidate["subject"], row["line"]
        self._run("UPDATE rows SET action = ?, identity = ?, old_subject = ? WHERE line = ?", *values)

    def _candidates_for(self, row: sqlite3.Row) -> list[sqlite3.Row]:
        """Return the unconfirmed identities that the row may mean. Of several, keep those that the file points to."""
        candidates = self._run(
            "SELECT *, identity IN skipped AS is_skipped FROM candidates WHERE provider = ? AND user = ?",
            row["provider"],
            row["user"],
        ).fetchall()
        with_address = [candidate for candidate in candidates if row["email"] and candidate["email"] == row["email"]]
        candidates = with_address or candidates
        return [candidate for candidate in candidates if not candidate["is_skipped"]] or candidates

    def count(self, action: str) -> int:
        if action in self._skipped:
            return self._skipped[action]
        return int(self._run("SELECT COUNT(*) FROM rows WHERE action = ?", action).fetchone()[0])

    def count_faults(self) -> int:
        return int(self._run("SELECT COUNT(*) FROM faults").fetchone()[0])

    def faults(self) -> Iterator[str]:
        """Yield a line of text for each fault, in the order of the file."""
        for fault in self._run("SELECT line, problem FROM faults ORDER BY line, rowid"):
            yield f"line {fault['line']}: {fault['problem']}"

    def steps(self, action: str) -> Iterator[list[Step]]:
        """Yield the rows with this action, which is ``LINK`` or ``MOVE``, in batches."""
        for rows in self._batches(action):
            columns = ("line", "provider", "subject", "key", "user", "identity", "old_subject")
            yield [Step(*(row[column] for column in columns)) for row in rows]

    def _batches(self, action: str) -> Iterator[list[sqlite3.Row]]:
        last_line = 0
        query = "SELECT * FROM rows WHERE action = ? AND line > ? ORDER BY line LIMIT ?"
        while rows := self._run(query, action, last_line, BATCH).fetchall():
            last_line = rows[-1]["line"]
            yield rows

    def _run(self, sql: str, *values: Any) -> sqlite3.Cursor:
        return self._database.execute(sql, values)
