"""A new project, to which the README's lines and the blocks of docs/saas.md are added as they are printed."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from urllib.parse import urlsplit

from requests.adapters import HTTPAdapter

from handoff_rp.partner import HandoffClient
from tests.support.forks import django_admin
from tests.support.manual import blocks
from tests.support.partner import RP
from tests.support.servers import ROOT, Module, free_port, https, tls

SETTINGS, URLS, _ = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
# These sites keep a new project's DEBUG, but are served by HTTPS under their public name.
SETTINGS = SETTINGS.partition("if DEBUG:")[0]
LOGGING = """
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"stderr": {"class": "logging.StreamHandler"}},
    "root": {"handlers": ["stderr"], "level": "WARNING"},
}
"""


def documented(beginning):
    [block] = [each for each in blocks("saas", "python") if each.startswith(beginning)]
    return block


@cache
def _apart(requirement):
    folder = tempfile.TemporaryDirectory(prefix="handoff-package-")
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder.name, requirement]
    done = subprocess.run(install, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


def install_apart(requirement):
    """Install another release of a package, and return the folder to put first on PYTHONPATH."""
    return _apart(requirement).name


class Project:
    """``template`` is "django" or "wagtail". The apps in tests/site/project are copied in, and not installed."""

    def __init__(self, folder, template="django"):
        self.folder = folder
        self.env = os.environ | {"PYTHONPATH": str(ROOT), "XDG_RUNTIME_DIR": str(folder)}  # gunicorn's control socket
        self.env.pop("DJANGO_SETTINGS_MODULE", None)
        if template == "wagtail":
            start = [sys.executable, "-m", "wagtail.bin.wagtail", "start", "mysite", folder]
            subprocess.run(start, env=self.env, check=True, capture_output=True)
            self.settings = "mysite/settings/dev.py"
        else:
            self.manage("startproject", "mysite", str(folder))
            self.settings = "mysite/settings.py"
        self.env["DJANGO_SETTINGS_MODULE"] = self.settings.removesuffix(".py").replace("/", ".")
        shutil.copytree(ROOT / "tests/site/project", folder, dirs_exist_ok=True)
        self.add(self.settings, SETTINGS, LOGGING)
        self.add("mysite/urls.py", "from django.urls import include", URLS)

    def add(self, name, *sources):
        with (self.folder / name).open("a") as file:
            file.write("\n".join([*sources, ""]))

    def add_documented(self, name):
        self.add(name, documented(f"# {name}\n"))

    def variant(self, name, *sources):
        """The environment for these further settings."""
        self.add(f"{name}.py", f"from {self.env['DJANGO_SETTINGS_MODULE']} import *", *sources)
        return self.env | {"DJANGO_SETTINGS_MODULE": name}

    def manage(self, *arguments, input=None, env=None):
        done = django_admin(arguments, env=env or self.env, cwd=self.folder, input=input)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    def register(self, *providers):
        self.manage("handoff_providers", "import", "-", input=json.dumps({"providers": providers}))

    def serve(self, asgi=None, env=None):
        """Under gunicorn or, given an ASGI application's name, under uvicorn."""
        port, pem = free_port(), tls().pem
        if asgi:
            command = ["uvicorn", asgi, "--port", str(port), "--ssl-certfile", pem]
        else:
            command = ["gunicorn", "mysite.wsgi", "--bind", f"127.0.0.1:{port}", "--certfile", pem, "--keyfile", pem]
            command += ["--threads", "2"]
        return Served(command, port, self.folder / f"{port}.log", env or self.env, self.folder)


class Served(Module):
    """Its clients reach it by any host name."""

    def __init__(self, arguments, port, *more):
        self.port = port
        super().__init__(arguments, port, *more)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.stop()

    def browser(self):
        session = https()
        for scheme in ("http://", "https://"):
            session.mount(scheme, _ToLoopback(self.port))
        return session

    def client(self, partner):
        return HandoffClient(RP, partner.client_id, partner.client_key.private, session=self.browser())

    def link(self, partner, **claims):
        return self.client(partner).handoff_url(partner.subject_token(**claims))

    def renew(self, partner, **claims):
        return self.client(partner).renew(partner.subject_token(**claims))

    def arrive(self, partner, **claims):
        browser = self.browser()
        answer = redeem(browser, self.link(partner, **claims))
        assert answer.status_code == 200, answer.text + self.log()
        return browser


def redeem(browser, link, origin=None):
    """As the page at ``link`` does, or one on another origin."""
    origin = origin or f"https://{urlsplit(link).netloc}"
    code = link.partition("code=")[2]
    return browser.post(f"{origin}/session/redeem", json={"code": code}, headers={"Origin": origin})


class _ToLoopback(HTTPAdapter):
    def __init__(self, port):
        super().__init__()
        self.port = port

    def send(self, request, **options):
        parts, local = urlsplit(request.url), request.copy()
        local.url = parts._replace(netloc=f"localhost:{self.port}").geturl()
        local.headers["Host"] = parts.netloc
        response = super().send(local, **options)
        response.url, response.request = request.url, request
        return response
