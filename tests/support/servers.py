"""Real servers on loopback, started and stopped by the tests."""

import json
import os
import secrets
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import requests
import trustme

from tests.support.forks import Fork, django_admin
from tests.support.services import REDIS_URL, require_redis

ROOT = Path(__file__).parents[2]


@cache
def _scratch():
    return tempfile.TemporaryDirectory(prefix="handoff-tests-")


@cache
def tls():
    """Files of a test CA (``ca``) and of its certificate and key for loopback names (``pem``)."""
    folder, authority = Path(_scratch().name), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    issued = authority.issue_cert("localhost", "keys.localhost", "127.0.0.1", "127.0.0.2", "127.0.0.3")
    issued.private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
    return SimpleNamespace(ca=str(folder / "ca.pem"), pem=str(folder / "server.pem"))


def https():
    """A requests session that trusts the test CA and nothing in the environment."""
    session = requests.Session()
    session.trust_env, session.verify = False, tls().ca
    return session


def free_port():
    """A port left in TIME_WAIT: a server can bind it, but for a minute the kernel picks it for no other test."""
    with socket.create_server(("127.0.0.1", 0)) as probe, socket.create_connection(probe.getsockname()):
        probe.accept()[0].close()
        return probe.getsockname()[1]


def eventually(condition, seconds=30, what="a condition"):
    """Poll until ``condition()`` is true, and return its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"{what} did not come within {seconds} s"
        time.sleep(0.05)
    return value


def listening(port, host="127.0.0.1"):
    with suppress(OSError), socket.create_connection((host, port), 1):
        return True
    return False


class Process:
    """A server in a process group of its own, with its output in a file."""

    def __init__(self, arguments, port, log, env=None, cwd=ROOT, host="127.0.0.1"):
        self.log_file = Path(log)
        self.popen = self._start(arguments, env, cwd)
        try:
            eventually(lambda: listening(port, host) or self.popen.poll() is not None, 60, str(arguments[0]))
            assert self.popen.poll() is None, self.log()
        except BaseException:
            self.stop()
            raise

    def _start(self, arguments, env, cwd):
        with self.log_file.open("ab") as output:
            return subprocess.Popen(
                arguments,
                cwd=cwd,
                env=env,
                stdout=output,
                stderr=output,
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )

    def log(self):
        return self.log_file.read_text(errors="replace")

    def stop(self):
        with suppress(ProcessLookupError):
            os.killpg(self.popen.pid, signal.SIGKILL)
        self.popen.wait()


class Module(Process):
    """A server that ``python -m`` would run."""

    def _start(self, arguments, env, cwd):
        options = {name for name in env if name.startswith("PYTHON")} - {"PYTHONPATH"}
        if any(env[name] != os.environ.get(name) for name in options):  # only a new interpreter reads these
            return super()._start([sys.executable, "-m", *arguments], env, cwd)
        return Fork(arguments, env=env, cwd=cwd, stdin=os.devnull, stdout=self.log_file, stderr=self.log_file)


class LiveSite:
    """The suite's site over TLS at ``url``, under gunicorn or uvicorn, on a new SQLite file.

    ``handoff`` adds to HANDOFF_RP, and ``settings`` replaces other settings.
    """

    _migrated = None

    def __init__(
        self, folder, *, workers=1, store="database", server="gunicorn", handoff=None, settings=None, host="localhost"
    ):
        self.folder, self.port, self.workers, self.server = Path(folder), free_port(), workers, server
        self.address = "127.0.0.1" if host == "localhost" else host
        self.url = f"https://{host}:{self.port}"
        self.database = self.folder / "site.sqlite3"
        self.settings = {
            "DATABASES": {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": str(self.database)}},
            "HANDOFF_RP": {"ISSUER": self.url, "CACHE": "redis" if store == "redis" else None, **(handoff or {})},
            "CACHES": {"default": {"BACKEND": "django.core.cache.backends.locmem.LocMemCache"}},
        }
        if store == "redis":
            require_redis()
            self.settings["CACHES"]["redis"] = {
                "BACKEND": "django_redis.cache.RedisCache",
                "LOCATION": REDIS_URL,
                "KEY_PREFIX": f"handoff-test-{secrets.token_hex(4)}",
            }
        self.settings |= settings or {}
        self.env = os.environ | {
            "DJANGO_SETTINGS_MODULE": "tests.site.live_settings",
            "LIVE_SETTINGS": str(self.folder / "settings.json"),
            "REQUESTS_CA_BUNDLE": tls().ca,
            "TEST_DATABASE": "sqlite",
        }
        self.process = None
        self._write_settings()
        self._migrate(plain=not {"DATABASES", "INSTALLED_APPS", "AUTH_USER_MODEL"} & set(settings or {}))

    def _write_settings(self):
        (self.folder / "settings.json").write_text(json.dumps(self.settings))

    def _migrate(self, plain):
        if plain and LiveSite._migrated:
            shutil.copy(LiveSite._migrated, self.database)
            return
        self.manage("migrate", "--run-syncdb")
        if plain:
            LiveSite._migrated = shutil.copy(self.database, _scratch().name)

    def manage(self, *arguments, input=None, check=True):
        done = django_admin(arguments, env=self.env, cwd=ROOT, input=input)
        assert done.returncode == 0 or not check, done.stdout + done.stderr
        return done

    def register(self, *providers, clients=()):
        """Import provider entries. A running worker sees new ones at once, and changes within 5 s."""
        self.manage("handoff_providers", "import", "-", input=json.dumps({"providers": providers, "clients": clients}))

    def start(self):
        self._write_settings()
        if self.server == "gunicorn":
            arguments = ["gunicorn", "tests.site.servers:wsgi()", "--bind", f"{self.address}:{self.port}", "--preload"]
            arguments += ["--threads", "8", "--access-logfile", "-", "--certfile", tls().pem, "--keyfile", tls().pem]
        else:
            arguments = ["uvicorn", "tests.site.servers:asgi", "--factory", "--host", self.address]
            arguments += ["--port", str(self.port)]
            arguments += ["--ssl-certfile", tls().pem, "--lifespan", "off"]
        command = [*arguments, "--workers", str(self.workers)]
        self.process = Module(command, self.port, self.folder / "server.log", self.env, host=self.address)
        return self

    def log(self):
        """The access log and everything that the site logged."""
        return self.process.log()

    def stop(self):
        if self.process:
            self.process.stop()

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        self.stop()


class Stub:
    """A small HTTPS server in this process, such as a key server or a partner's portal.

    ``routes`` maps a path to a JSON value, or to a function of the request handler that calls ``handler.answer``.
    To a browser, 127.0.0.1, 127.0.0.2 and localhost are three sites.
    """

    def __init__(self, routes=None, host="127.0.0.1", secure=True):
        self.routes, self.seen = routes or {}, []
        stub = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                stub.seen.append(SimpleNamespace(path=self.path, headers=self.headers))
                route = stub.routes.get(self.path.partition("?")[0])
                with suppress(OSError):  # the client has hung up
                    if callable(route):
                        route(self)
                    else:
                        self.answer(404 if route is None else 200, json.dumps(route), "application/json")

            do_POST = do_GET

            def answer(self, status, body="", content_type="text/html", headers=None):
                body = body.encode() if isinstance(body, str) else body
                self.send_response(status)
                for name, value in {
                    "Content-Type": content_type,
                    "Content-Length": len(body),
                    **(headers or {}),
                }.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *arguments):
                pass

        self.server = ThreadingHTTPServer((host, 0), Handler)
        self.server.handle_error = lambda *arguments: None
        if secure:
            self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self.context.load_cert_chain(tls().pem)
            self.server.socket = self.context.wrap_socket(self.server.socket, True, do_handshake_on_connect=False)
        self.url = f"{'https' if secure else 'http'}://{host}:{self.server.server_port}"

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.server.shutdown()
        self.server.server_close()
