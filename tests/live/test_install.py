"""What is built, and each way to install it: the tutorial is followed to the letter, outside the checkout."""

import base64
import hashlib
import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import tarfile
import zipfile
from contextlib import ExitStack, contextmanager
from importlib.metadata import distributions
from types import SimpleNamespace

import pytest
from build import ProjectBuilder
from build.env import DefaultIsolatedEnv
from playwright.sync_api import expect

from tests.support.infrastructure import substitute
from tests.support.manual import blocks, text
from tests.support.partner import claims_of
from tests.support.servers import ROOT, Process, free_port, https
from tests.support.services import program

pytestmark = pytest.mark.slow
NAME = "django-handoff-rp"
PLACEHOLDER = f"/path/to/{NAME}"
MAKE_VENV = "python3 -m venv .venv\n"
EXTRAS = {"metrics": {"prometheus-client"}, "firstparty": {"django-otp", "webauthn"}}
# What work in a clone leaves there. .gitignore does not know the last two.
LITTER = [
    ".demo/admin-password",
    ".hypothesis/examples/0",
    ".mypy_cache/cache.json",
    ".pytest_cache/README.md",
    ".venv-demo/pyvenv.cfg",
    ".venv/pyvenv.cfg",
    "handoff_rp/__pycache__/conf.pyc",
    "tests/node/node_modules/jose/package.json",
    ".env",
    "venv/pyvenv.cfg",
]
# A code block, with the paragraph before it.
BLOCK = re.compile(r"((?:^.+\n)+)\n```(\w+)\n((?s:.*?))^```$", re.MULTILINE)
WHILE_SERVING = re.compile(r"runserver|handoff_try|python partner\.py")
FILE_NAME = re.compile(r"`([\w/]+\.(?:py|json))`:\n\Z")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def outside():
    """The environment, less what leads back to the checkout. A git hook sets GIT_DIR and GIT_INDEX_FILE."""
    ours = ("DJANGO_SETTINGS_MODULE", "PYTHONPATH", "PROMETHEUS_MULTIPROC_DIR")
    return {name: value for name, value in os.environ.items() if name not in ours and not name.startswith("GIT_")}


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A repository of the working tree's files, committed or not. The checkout need not be a repository."""
    folder = tmp_path_factory.mktemp("clone") / NAME
    folder.mkdir()
    command = [program("git", package="git"), "-c", "user.name=Test", "-c", "user.email=test@rp.example"]

    def git(*arguments):
        env = outside() | {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}  # no signing, and no hooks
        return run(*command, *arguments, cwd=folder, env=env)

    git("init")
    git("--work-tree", ROOT, "add", "--all")
    git("commit", "--message", "The working tree")
    git("reset", "--hard")
    for name in LITTER:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return folder


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    """As ``python -m build`` does, but with one isolated environment for all."""
    with DefaultIsolatedEnv() as env:
        env.install(ProjectBuilder(ROOT).build_system_requires)

        def one(kind, source):
            folder = tmp_path_factory.mktemp(kind)
            return folder / ProjectBuilder.from_isolated_env(env, source).build(kind, folder)

        yield one


@pytest.fixture(scope="module")
def wheel(build):
    return build("wheel", ROOT)


@pytest.fixture(scope="module")
def sdist(build, clone):
    return build("sdist", clone)


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    """One for all the sites, so that the dependencies are downloaded once."""
    folder = tmp_path_factory.mktemp("environment")
    run("sh", "-ec", MAKE_VENV.replace("python3", sys.executable), cwd=folder, env=outside())
    # Python starts some sixty times in it, and the garbage collector would take a quarter of each run.
    [packages] = folder.glob(".venv/lib/*/site-packages")
    (packages / "quick.pth").write_text("import atexit, gc; gc.set_threshold(50_000); atexit.register(gc.freeze)\n")
    return folder / ".venv"


class Newcomer:
    """Someone with the tutorial and an empty directory."""

    def __init__(self, folder, venv, new_page):
        self.folder, self.new_page, self.ports = folder, new_page, {"8000": free_port(), "8001": free_port()}
        self.url = f"http://localhost:{self.ports['8000']}"
        tutorial = re.sub(r"\b800[01]\b", lambda found: str(self.ports[found[0]]), text("tutorial"))
        found = BLOCK.findall(tutorial)
        self.promised_to_try, self.promised = (code for _, language, code in found if language == "text")
        site, self.trial, partner = (code for _, _, code in found if WHILE_SERVING.search(code))
        self.steps = [block for block in found if block[1] != "text" and not WHILE_SERVING.search(block[2])]
        self.servers = site, partner
        (folder / ".venv").symlink_to(venv)
        [self.packages] = venv.glob("lib/*/site-packages")
        self.env = outside() | {"PATH": f"{venv}/bin{os.pathsep}{os.environ['PATH']}", "PIP_COMPILE": "0"}
        self.env["PYTHONUNBUFFERED"] = "1"  # or runserver's report of its checks never reaches the log

    def sh(self, script):
        return run("sh", "-ec", script, cwd=self.folder, env=self.env)

    def append(self, name, content):
        with (self.folder / name).open("a") as file:
            file.write(content)

    def installed(self):
        return {each.name.lower().replace("_", "-"): each for each in distributions(path=[str(self.packages)])}

    def extras(self):
        """Those of which any package is installed."""
        return {extra for extra, packages in EXTRAS.items() if packages & self.installed().keys()}

    def follow_the_tutorial(self, install):
        """Up to the start of the servers, with ``install`` for its pip command."""
        assert NAME not in self.installed()
        (_, _, first), *steps = self.steps
        self.sh(substitute(first, {MAKE_VENV: "", f"pip install {PLACEHOLDER}": install}))
        for paragraph, language, code in steps:
            if language == "sh":
                self.sh(code)
            else:
                self.append(FILE_NAME.search(paragraph)[1], code)

    @contextmanager
    def handed_over(self):
        """The tutorial's two sign-ins. Its servers run until the block ends."""
        assert self.sh("python -c 'import handoff_rp; print(handoff_rp.__file__)'").startswith(str(self.packages))
        log = self.folder / "servers.log"
        with ExitStack() as stack:
            for command, port in zip(self.servers, self.ports.values(), strict=True):
                stack.callback(Process(["sh", "-c", command], port, log, self.env, self.folder).stop)
            page = self.new_page()
            page.goto(self.sh(self.trial).strip())
            expect(page.locator("body")).to_have_text(self.promised_to_try.strip())
            page.goto(f"http://127.0.0.1:{self.ports['8001']}/")
            page.get_by_role("link", name="Open the reports").click()
            page.locator("button[value=switch]").click()
            page.wait_for_url(f"{self.url}/reports/")
            expect(page.locator("body")).to_have_text(self.promised.strip())
            yield
        assert "System check identified no issues" in log.read_text()
        assert "Traceback" not in log.read_text()


@pytest.fixture
def newcomer(tmp_path, venv, new_page):
    """Only the dependencies of a plain install stay for the next test."""
    person = Newcomer(tmp_path, venv, new_page)
    before = person.installed().keys()
    yield person
    added = person.installed().keys() - before if person.extras() else set()
    person.sh(f"pip uninstall --yes {' '.join(added | {NAME})}")


def files_of(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_the_wheel_holds_the_whole_package_and_nothing_else(wheel):
    names = {name for name in files_of(wheel) if ".dist-info/" not in name}
    assert {name.partition("/")[0] for name in names} == {"handoff_rp"}
    assert names >= {
        "handoff_rp/py.typed",
        "handoff_rp/locale/ar/LC_MESSAGES/django.mo",
        "handoff_rp/migrations/0001_initial.py",
        "handoff_rp/templates/handoff_rp/handoff.html",
        "handoff_rp/templates/handoff_rp/handoff.js",
        "handoff_rp/templates/handoff_rp/page.css",
    }
    suffixes = (".py", ".html", ".inc", ".js", ".ts", ".css", ".mo")
    sources = (path for path in (ROOT / "handoff_rp").rglob("*") if path.suffix in suffixes)
    assert names >= {path.relative_to(ROOT).as_posix() for path in sources}


def test_the_sdist_holds_the_project_and_no_litter(sdist):
    with tarfile.open(sdist) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    assert names & set(LITTER) == set()
    assert [name for name in names if re.search(r"node_modules|venv|__pycache__|_cache/|\.git/", name)] == []
    assert names >= {"LICENSE", "Makefile", "README.md", "docs/tutorial.md", "deploy/nginx.conf", "manage.py"}
    assert names >= {"example_project/demo.py", "tests/conftest.py", "tests/node/package.json"}


def test_the_sdist_builds_the_same_wheel(build, sdist, wheel, tmp_path):
    shutil.unpack_archive(sdist, tmp_path)
    [unpacked] = tmp_path.iterdir()
    rebuilt = build("wheel", unpacked)
    assert (rebuilt.name, files_of(rebuilt)) == (wheel.name, files_of(wheel))


@pytest.fixture(params=["readme", "wheel", "sdist", "git"])
def way(request):
    """An install command, and the URL that pip then records as the package's origin."""
    if request.param in ("wheel", "sdist"):
        built = request.getfixturevalue(request.param)
        return SimpleNamespace(command=f"pip install {built}", origin=built.as_uri())
    clone = request.getfixturevalue("clone")
    if request.param == "git":
        return SimpleNamespace(command=f"pip install git+{clone.as_uri()}", origin=clone.as_uri())
    line = re.search(r"^pip install .*", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE)[0]
    return SimpleNamespace(command=substitute(line, {PLACEHOLDER: clone}), origin=clone.as_uri())


def test_the_tutorial_ends_in_a_handoff(newcomer, way, wheel):
    newcomer.follow_the_tutorial(way.command)
    assert json.loads(newcomer.installed()[NAME].read_text("direct_url.json"))["url"] == way.origin
    assert newcomer.extras() == set()
    # METADATA is among these, so dependencies that an earlier test left cannot hide one that this way omits.
    expected = {name: content for name, content in files_of(wheel).items() if not name.endswith(("RECORD", "WHEEL"))}
    assert [name for name in expected if (newcomer.packages / name).read_bytes() != expected[name]] == []
    with newcomer.handed_over(), https() as http:
        assert http.get(f"{newcomer.url}/session/info").status_code == 401


def test_the_metrics_extra_counts_the_handoff(newcomer, wheel):
    line = re.search(r"`(pip install [^`]*\[metrics\][^`]*)`", text("operations"))[1]
    newcomer.follow_the_tutorial(substitute(line, {PLACEHOLDER: wheel}))
    assert newcomer.extras() == {"metrics"}
    [view] = (block for block in blocks("operations", "python") if block.startswith("# mysite/metrics.py"))
    newcomer.append("mysite/metrics.py", view)
    newcomer.append("mysite/urls.py", 'from mysite.metrics import metrics\nurlpatterns += [path("metrics", metrics)]\n')
    with newcomer.handed_over(), https() as http:
        scraped = http.get(f"{newcomer.url}/metrics").text.splitlines()
    assert set(scraped) >= {
        'handoff_rp_events_total{event="session_started"} 2.0',
        'handoff_rp_requests_total{route="token",status="200"} 1.0',
        'handoff_rp_request_seconds_count{route="token"} 1.0',
    }


def test_the_firstparty_extra_signs_in_with_a_password(newcomer, wheel):
    newcomer.follow_the_tutorial(f'pip install "{wheel}[firstparty]"')
    assert newcomer.extras() == {"firstparty"}
    newcomer.append("mysite/settings.py", blocks("native-apps", "python")[0])
    newcomer.append("app.json", substitute(blocks("native-apps", "json")[0], {'["password", "otp"]': '["password"]'}))
    newcomer.sh("python manage.py migrate; python manage.py handoff_providers import app.json")
    newcomer.sh("""python manage.py shell -c 'User.objects.create_user("pat", password="for-tests-only")'""")
    verifier = secrets.token_urlsafe(32)
    challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).rstrip(b"=").decode()

    with newcomer.handed_over(), https() as http:

        def post(endpoint, **fields):
            return http.post(f"{newcomer.url}/oauth2/{endpoint}", {"client_id": "mobile", **fields}).json()

        pkce = {"code_challenge": challenge, "code_challenge_method": "S256"}
        begun = post("challenge", username="pat", scope="handoff", **pkce)
        assert "password" in begun["next_steps"]
        code = post("challenge", auth_session=begun["auth_session"], password="for-tests-only")["authorization_code"]
        token = post("token", grant_type="authorization_code", code=code, code_verifier=verifier)["access_token"]
        assert claims_of(token)["amr"] == ["pwd"]
        link = http.post(f"{newcomer.url}/session/code", headers={"Authorization": f"Bearer {token}"}).json()
        assert link["handoff_uri"].startswith(f"{newcomer.url}/session/handoff?code=")
