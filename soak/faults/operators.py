"""Operators who edit, import and deny at the same time, and are killed half way, while the load goes on."""

import itertools
import json
import os
import random
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from html import unescape
from typing import Any

import requests

from soak.faults.frame import SECONDS, fault
from soak.ledger import BROKEN, Handoff, Promise
from soak.rig import Rig
from tests.support.html_forms import controls
from tests.support.servers import eventually, https

PASSWORD = "for the soak alone"
MOMENTS = ("before its commit", "after its commit", "never")


class Operator:
    """Someone at the admin, with a browser of their own."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.http = rig, https()
        login = f"{rig.site.url}/admin/login/"
        self._submit(login, self.http.get(login, timeout=30), username="operator", password=PASSWORD)

    def _submit(self, address: str, page: requests.Response, **typed: str) -> requests.Response:
        headers = {"Origin": self.rig.site.url}
        return self.http.post(address, controls(page) | typed, headers=headers, allow_redirects=False, timeout=30)

    def edit(self, slug: str, field: str, change: Any) -> bool:
        """Open the provider, wait while others save it, and save. Return whether the admin said it was saved."""
        [[number]] = self.rig.database.query(f"SELECT id FROM handoff_rp_provider WHERE slug = '{slug}'")
        address = f"{self.rig.site.url}/admin/handoff_rp/provider/{number}/change/"
        try:
            page = self.http.get(address, timeout=30)
            if page.status_code == 502:
                return False
            time.sleep(random.uniform(0, 0.5))
            answer = self._submit(address, page, **{field: change(controls(page)[field])})
        except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError):
            return False
        problem = f"a save got {answer.status_code}: {unescape(answer.text).partition('errorlist')[2][:300]}"
        self.rig.ledger.check(Promise.CHANGED, answer.status_code in (302, 502), problem)
        return answer.status_code == 302


class Office:
    """The first partner and the third are looked after in the admin, and the second by a provider file."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.counts = rig, Counter[str]()
        self.denied: list[Handoff] = []
        self.last_name = ""
        self._mine, self._file_is_open = threading.local(), threading.Lock()
        self._moments, self._numbers = itertools.cycle(MOMENTS), itertools.count()

    @property
    def operator(self) -> Operator:
        if not hasattr(self._mine, "operator"):
            self._mine.operator = self.signed_in.pop()
        return self._mine.operator

    def sign_in(self, count: int) -> None:
        self.signed_in = [Operator(self.rig) for _ in range(count)]

    def denylist(self, slug: str) -> list[str]:
        [[subjects]] = self.rig.database.query(f"SELECT denied_subjects FROM handoff_rp_provider WHERE slug = '{slug}'")
        return subjects

    def rename(self) -> None:
        name = f"Name {next(self._numbers)}"
        is_saved = self.operator.edit(self.rig.traffic.partners[0].slug, "name", lambda shown: name)
        self.last_name = name if is_saved else ""
        self.counts["renamings"] += is_saved

    def deny_someone(self) -> None:
        """A denial that was confirmed holds at once. One that was cut off either holds whole, or has done nothing."""
        traffic, leaver = self.rig.traffic, self.rig.journeys.arrive(newcomer=True)
        if leaver is None:
            return
        slug, leaver.ending_tried = leaver.partner.slug, True
        if leaver.partner is traffic.partners[1]:
            is_confirmed = self._deny_by_import(leaver)
        else:
            is_confirmed = self.operator.edit(slug, "denied_subjects", lambda shown: f"{shown}\r\n{leaver.subject}")
            self.counts["denials in the admin"] += is_confirmed
        is_listed = leaver.subject in self.denylist(slug)
        self.rig.ledger.check(Promise.CHANGED, is_listed or not is_confirmed, f"{leaver.subject} was never denied")
        if is_listed:
            leaver.ended = True
            self.denied.append(leaver)
            traffic.try_to_return(leaver)
        else:
            status = traffic.visit(leaver).status
            self.rig.ledger.check(Promise.CHANGED, status == 200 or status >= 500, f"{leaver.subject} is half denied")

    def _deny_by_import(self, leaver: Handoff) -> bool:
        """Hold a row that the import needs, for its change or for the work that it owes, and then kill it."""
        site, database, slug = self.rig.site, self.rig.database, leaver.partner.slug
        with self._file_is_open, database.connect() as connection, connection.transaction():
            moment = next(self._moments)
            entry = self.rig.entries[slug] | {"denied_subjects": [*self.denylist(slug), leaver.subject]}
            file = site.folder / "providers.json"
            file.write_text(json.dumps({"providers": [entry]}))
            if moment == "before its commit":
                connection.execute("SELECT FROM handoff_rp_provider WHERE slug = %s FOR NO KEY UPDATE", [slug])
            elif moment == "after its commit":
                theirs = "SELECT FROM handoff_rp_handoffsession WHERE claims->>'sub' = %s FOR UPDATE"
                connection.execute(theirs, [f"{slug}:{leaver.subject}"])
            arguments = [sys.executable, "-m", "django", "handoff_providers", "import", str(file)]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            with subprocess.Popen(arguments, env=site.env, cwd=site.folder, **quiet) as command:
                if moment == "before its commit":
                    waiting = """SELECT FROM pg_stat_activity
                        WHERE wait_event_type = 'Lock' AND query LIKE 'UPDATE "handoff_rp_provider"%'"""
                    eventually(lambda: database.query(waiting), 60, "the import at the lock")
                elif moment == "after its commit":
                    eventually(lambda: leaver.subject in self.denylist(slug), 60, "the import's commit")
                if moment != "never":
                    command.kill()
            self.counts[f"imports killed {moment}"] += 1
        self.rig.ledger.check(Promise.CHANGED, moment != "never" or command.returncode == 0, "an import failed")
        return command.returncode == 0


def change_partners(rig: Rig) -> None:
    ledger, traffic, office = rig.ledger, rig.traffic, Office(rig)
    rig.site.env["DJANGO_SUPERUSER_PASSWORD"] = PASSWORD
    rig.site.manage("createsuperuser", "--noinput", "--username", "operator", "--email", "operator@rp.example")
    office.sign_in(4)
    name = "operators edit, import and deny at once, and their commands and workers are killed"
    with fault(rig, name, 502, BROKEN, same_workers=False):
        with traffic.crowd("operator", 3, office.deny_someone), traffic.crowd("operator", 1, office.rename):
            for _ in range(3):
                time.sleep(2 * SECONDS)
                os.kill(random.choice(list(rig.site.workers())), signal.SIGKILL)
            eventually(lambda: office.counts["imports killed never"], 120, "an import of each kind")
        rig.wait_for_workers()
    print(f"  {dict(office.counts)}")
    ledger.check(Promise.EXERCISED, len(+office.counts) == 2 + len(MOMENTS), f"not all was tried: {office.counts}")
    for leaver in office.denied:
        is_listed = leaver.subject in office.denylist(leaver.partner.slug)
        ledger.check(Promise.CHANGED, is_listed, f"the denial of {leaver.subject} was undone")
    [[stored_name]] = rig.database.query(
        f"SELECT name FROM handoff_rp_provider WHERE slug = '{traffic.partners[0].slug}'"
    )
    ledger.check(Promise.CHANGED, office.last_name in ("", stored_name), f"the name {office.last_name} was undone")
    rig.site.manage("handoff_cleanup")
    ledger.check(Promise.CHANGED, not rig.database.query("SELECT FROM handoff_rp_owedwork"), "work is still owed")
