"""The servers of docs/deploy.md, the partners, and the steady load."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from soak import releases
from soak.journeys import Journeys
from soak.ledger import Handoff, Ledger
from soak.traffic import Traffic
from tests.support.infrastructure import PgBouncer, PostgreSQL, Redis, RedisReplica, Sentinel, Site
from tests.support.partner import Partner
from tests.support.servers import Stub, eventually, https

CALLERS = 8
FLOOD_RATE = 10  # a second
POOL = 8  # fewer than the site's threads, so that they must share
# All browsers have one address here. Sessions must outlast the run, and still be short enough for a renewal to extend.
_SETTINGS = 'HANDOFF_RP |= {"RATES": {"exchange": "1000000/m", "redeem": "1000000/m"}, "TOKEN_TTL": 39600}'
_WSGI = """
import os
from django.core.wsgi import get_wsgi_application

site, worker = get_wsgi_application(), ("X-Worker", str(os.getpid()))

def application(environ, start):
    return site(environ, lambda status, headers: start(status, [*headers, worker]))
"""


class Rig:
    def __init__(self, stack: ExitStack, ledger: Ledger, *, on_last_release: bool) -> None:
        self.ledger = ledger
        self.database = stack.enter_context(PostgreSQL())
        self.pooler = stack.enter_context(PgBouncer(self.database, POOL))
        self.primary = stack.enter_context(Redis())
        self.replica = stack.enter_context(RedisReplica(self.primary))
        # It fails over only when told to, so that Redis can also be simply stopped or frozen.
        self.sentinel = stack.enter_context(Sentinel(self.replica, patience=3600))
        self.keys = stack.enter_context(Stub())
        settings = [self.sentinel.settings(), _SETTINGS, releases.SETTINGS]
        self.site = stack.push(Site(self.database, self.primary, settings=settings, modules={"wsgi": _WSGI}))

        partners = [Partner(slug, self.site.url) for slug in ("acme", "globex", "initech", "flooder", "stranded")]
        *usual, hosted, self.flooder, self.stranded = partners
        port, tenants = self.site.nginx.port, (hosted.slug, f"{hosted.slug}-labs")
        hosts = {tenant: f"https://{tenant}.localhost:{port}" for tenant in tenants}
        self.more_settings = [
            'HANDOFF_RP["ORIGIN_RESOLVER"] = "tests.site.tenant_hosts.origin_of"',
            f'ALLOWED_HOSTS, TENANT_HOSTS = [".localhost"], {hosts}',
        ]
        self.install(releases.LAST_RELEASE if on_last_release else None)
        self.site.manage("migrate")
        self.entries = {partner.slug: self._publish(partner) for partner in partners}
        self.site.register(*self.entries.values())
        self.site.start()
        self.wait_for_workers()

        self.traffic = Traffic(port, [*usual, hosted], ledger)
        self.traffic.hosts = hosts
        self.journeys = Journeys(self.traffic)
        stack.callback(self.traffic.racers.shutdown, cancel_futures=True)
        self._running, self._turns = threading.Event(), threading.Semaphore(CALLERS)
        self._running.set()

    def _publish(self, partner: Partner) -> dict[str, object]:
        self.keys.routes[f"/{partner.slug}"] = {"keys": [partner.idp_key.jwk()]}
        client = {"rate": f"{FLOOD_RATE}/s"} if partner is self.flooder else {}
        keys, frames = f"{self.keys.url}/{partner.slug}", [f"https://portal.{partner.slug}.example"]
        return dict(partner.entry(client, jwks=None, jwks_uri=keys, frame_ancestors=frames))

    def install(self, commit: str | None) -> None:
        """Choose the package for the workers that start from now on. None is the working tree."""
        releases.install(self.site, commit, *self.more_settings)

    def wait_for_workers(self) -> None:
        """Until each has answered. They are asked directly, as nginx keeps to the connections that it has."""
        seen = set()

        def all_answered() -> bool:
            with https() as http:
                answer = http.get(
                    f"http://127.0.0.1:{self.site.port}/plain/", headers={"Host": "localhost"}, timeout=60
                )
            seen.add(int(answer.headers["X-Worker"]))
            return self.site.workers() <= seen

        eventually(all_answered, 120, "an answer from each worker")

    def restart(self, commit: str | None = None) -> None:
        """While the load is paused."""
        self.site.stop()
        self.install(commit)
        self.site.start()
        self.wait_for_workers()

    def wait_for(self, signed_in: int) -> None:
        while (count := len(self.ledger.signed_in)) < signed_in:
            eventually(lambda count=count: len(self.ledger.signed_in) > count, 60, "another session")

    @contextmanager
    def loaded(self) -> Iterator[None]:
        def take_turn() -> None:
            if self._running.wait(0.1) and self._turns.acquire(timeout=0.1):
                try:
                    self.journeys.take_any()
                finally:
                    self._turns.release()

        with self.traffic.crowd("load", CALLERS, take_turn):
            yield

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._running.clear()
        with ExitStack() as stack:
            for _ in range(CALLERS):
                stack.enter_context(self._turns)
            yield
        self._running.set()

    def newcomers(self, count: int) -> list[Handoff]:
        """People who have just signed in, and whom the load leaves alone."""
        return [each for _ in range(count) if (each := self.journeys.arrive(newcomer=True))]

    def resident(self) -> Handoff:
        """Someone who signed in lately and stays."""

        def latest() -> Handoff | None:
            return next((each for each in reversed(self.ledger.signed_in) if each.subject.startswith("person")), None)

        found: Handoff = eventually(latest, what="a first session")
        return found
