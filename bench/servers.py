"""The scratch database, the Redis and the workers of one run. All are gone when it ends."""

import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg
import redis

from bench import wire
from bench.wire import Failed
from bench.world import Site

_ROOT = Path(__file__).parents[1]


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _set_a_core_aside() -> set[int]:
    """Return one core for the workers, and keep this process and the Redis that it starts off that core.

    A worker that moves between cores, or shares one with its client, loses its CPU caches at random. That makes rounds
    differ by more than the few per cent that we want to measure. The result is empty where we cannot choose cores.
    """
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
    if len(cores) < 2:
        return set()
    workers_core = {max(cores)}
    os.sched_setaffinity(0, cores - workers_core)
    return workers_core


@contextmanager
def _running(command: list[str], port: int, log: Path, env: dict[str, str] | None = None) -> Iterator[None]:
    with log.open("wb") as output:
        process = subprocess.Popen(command, cwd=_ROOT, env=env, stdout=output, stderr=output, start_new_session=True)
    try:
        deadline = time.monotonic() + 60
        while True:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
                break
            if process.poll() is not None or time.monotonic() > deadline:
                raise Failed(f"{log.stem} did not start:\n{log.read_text()}")
            time.sleep(0.05)
        yield
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _postgres_cpu(backend: int) -> float:
    """Of the process that serves one connection. NaN unless it is on this machine, and that runs Linux."""
    with suppress(OSError):
        if Path(f"/proc/{backend}/comm").read_text().startswith("postgres"):
            return int(Path(f"/proc/{backend}/schedstat").read_text().split()[0]) / 1e9
    return float("nan")


class Stage:
    """What the sites share."""

    def __init__(self, stack: ExitStack, public_keys: dict[str, Any]) -> None:
        self._stack = stack
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="handoff-bench-")))
        (self.folder / "keys.json").write_text(json.dumps(public_keys))
        # A configuration file, as a gunicorn that has no control socket would refuse the option.
        configuration = "control_socket_disable = True\nlimit_request_line = 0\n"
        workers_core = _set_a_core_aside()
        if workers_core:
            configuration += f"import os\nos.sched_setaffinity(0, {workers_core})\n"
        (self.folder / "gunicorn.py").write_text(configuration)
        self._env = os.environ | {
            "DJANGO_SETTINGS_MODULE": "bench.sites.settings",
            "BENCH_FOLDER": str(self.folder),
            "BENCH_DATABASE": self._create_database(),
            "BENCH_REDIS": self._start_redis(),
        }

    def _create_database(self) -> str:
        name = f"handoff_bench_{secrets.token_hex(4)}"
        try:
            server = psycopg.connect(dbname=os.environ.get("PGDATABASE", "postgres"), autocommit=True)
            self.postgres = self._stack.enter_context(server)
            server.execute(f"CREATE DATABASE {name}")
        except psycopg.Error as error:
            raise Failed(f"{error}\nSet PGHOST, PGUSER and PGPASSWORD to a role that may create a database.") from None
        self._stack.callback(server.execute, f"DROP DATABASE {name} WITH (FORCE)")
        return name

    def _start_redis(self) -> str:
        if not shutil.which("redis-server"):
            raise Failed("redis-server is not on PATH (Debian: apt-get install redis-server).")
        port = _free_port()
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "", "--dir", str(self.folder)]
        self._stack.enter_context(_running(command, port, self.folder / "redis.log"))
        self.redis = redis.Redis("127.0.0.1", port)
        return f"redis://127.0.0.1:{port}/0"

    def start(self, site: Site) -> "Worker":
        env, port = self._env | {"BENCH_SITE": site.name}, _free_port()
        if subprocess.run([sys.executable, "-m", "bench.sites.seed"], cwd=_ROOT, env=env, timeout=900).returncode:
            raise Failed(f"the tables of the site {site.name} could not be made")
        command = [sys.executable, "-m", "gunicorn", "bench.sites.wsgi", "--workers", "1"]
        command += ["--bind", f"127.0.0.1:{port}", "--config", str(self.folder / "gunicorn.py")]
        self._stack.enter_context(_running(command, port, self.folder / f"{site.name}.log", env))
        return Worker(site, port, self)


@dataclass(frozen=True)
class Worker:
    site: Site
    port: int
    stage: Stage

    def probe(self, name: str) -> dict[str, Any]:
        return wire.fetch(self.port, [wire.request(f"/probe/{name}")])[0].json()

    def meters(self) -> dict[str, float]:
        """Running totals, in seconds, bytes and counts."""
        store = self.stage.redis.info()
        [wal] = self.stage.postgres.execute("SELECT pg_current_wal_insert_lsn() - '0/0'").fetchone()
        own = self.probe("meters")
        return own | {
            "postgres_cpu": _postgres_cpu(own.pop("backend")),
            "wal": float(wal),
            "redis_cpu": store["used_cpu_sys"] + store["used_cpu_user"],
            "redis_trips": store["total_reads_processed"],
        }
