"""A partner's portal on Express and React, put together from the manual's blocks and tests/node-slow/portal."""

import re
import shutil
import sqlite3
import subprocess
from contextlib import closing, contextmanager
from itertools import count

import pytest
from cryptography.hazmat.primitives import serialization

from tests.support import manual
from tests.support.node import trusting_test_ca
from tests.support.partner import RP, Partner, key
from tests.support.portal import browser_site
from tests.support.servers import ROOT, Process, free_port, tls
from tests.support.services import program

PACKAGES = ROOT / "tests" / "node-slow"
HOST = "127.0.0.1"  # to a browser, another site than localhost
_numbers = count()


def printed(heading, language, page="partner-embedding"):
    """Return the blocks under one heading of a page."""
    section = manual.text(page).split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(rf"^```{language}\n(.*?)^```", section, re.MULTILINE | re.DOTALL)


class ManualsPortal:
    """The portal, for the site at ``site_url``. Nothing in the manual's blocks is changed but that address."""

    def __init__(self, folder, site_url):
        self.node = program("node", "nodejs", package="nodejs npm")
        if not (PACKAGES / "node_modules" / "react-router").is_dir():
            pytest.skip("needs the npm package react-router (run npm install in tests/node-slow)")
        self.folder, self.site_url, self.port = folder, site_url, free_port()
        self.url = f"https://{HOST}:{self.port}"
        self.partner = Partner("acme", site_url)
        self.partner.client_key = key("acme-portal-rsa", "RS256")
        self.private_key = self.partner.client_key.private.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ).decode()

        shutil.copytree(PACKAGES / "portal", folder, dirs_exist_ok=True)
        shutil.copy(PACKAGES / "package.json", folder)
        (folder / "node_modules").symlink_to(PACKAGES / "node_modules")
        (folder / "tokens").mkdir()
        self.write("client-key.pem", self.private_key)
        self.write("index.html", (folder / "index.html").read_text())
        self.write("site.js", printed("Node", "js", "partner-guide")[0], *printed("Signing out", "js", "partner-guide"))
        self.write("routes.js", *printed("The /link route", "js"), printed("Signing out", "js")[0])

    def write(self, name, *blocks):
        (self.folder / name).write_text("\n".join(blocks).replace(RP, self.site_url))

    def run(self, *command):
        done = subprocess.run(command, cwd=self.folder, env=trusting_test_ca(), capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    def build(self):
        """Bundle the React app with React's development build, in which StrictMode runs each effect twice."""
        site, portal = printed("React", "tsx")
        self.write("src/Site.tsx", site)
        self.write("src/Portal.tsx", portal)
        development = '--define:process.env.NODE_ENV="development"'
        self.run("node_modules/.bin/esbuild", "src/main.tsx", "--bundle", development, "--outfile=public/bundle.js")

    def new_user(self, name, *organizations, **claims):
        """Return the id of a user whom no other test has, and give them an IdP token for each organization."""
        user = f"{name}-{next(_numbers)}"
        for organization in organizations or ["t-1"]:
            token = self.partner.subject_token(**{"sub": user, "tenant_id": organization, **claims})
            self.write(f"tokens/{user}.{organization}", token)
        return user

    def links_asked(self, user):
        return self.log().count(f"link asked for {user}.")

    def log(self):
        return self.process.log()

    def __enter__(self):
        [header] = printed("The script", "text")
        policy = header.removeprefix("Content-Security-Policy:").strip().replace(RP, self.site_url)
        command = [self.node, "server.js", HOST, str(self.port), tls().pem, policy]
        self.process = Process(command, self.port, self.folder / "portal.log", trusting_test_ca(), self.folder)
        return self

    def __exit__(self, *error):
        self.process.stop()


@contextmanager
def site_and_portal(tmp_path_factory):
    """Start the site and a portal that may frame it. The portal has the site as ``live``."""
    settings = {"ROOT_URLCONF": "tests.site.portal_urls"}
    with (
        browser_site(tmp_path_factory.mktemp("site"), settings=settings) as live,
        ManualsPortal(tmp_path_factory.mktemp("portal"), live.url) as portal,
    ):
        live.register(portal.partner.entry(frame_ancestors=[portal.url]))
        portal.live = live
        yield portal


def sessions_started(live, user):
    """Return how many handoffs the site has completed for this user."""
    query = "SELECT COUNT(*) FROM handoff_rp_auditevent WHERE event = 'session_started' AND subject = ?"
    with closing(sqlite3.connect(live.database)) as database:
        return database.execute(query, [user]).fetchone()[0]
