"""A site with django-user-sessions, whose engine and middleware replace Django's."""

import os

import pytest

from tests.support.partner import RP, Partner
from tests.support.projects import Project, install_apart

pytestmark = pytest.mark.slow
SETTINGS = """
ALLOWED_HOSTS = ["*"]
INSTALLED_APPS[INSTALLED_APPS.index("django.contrib.sessions")] = "user_sessions"
MIDDLEWARE[1] = "user_sessions.middleware.SessionMiddleware"
SESSION_ENGINE = "user_sessions.backends.db"
SILENCED_SYSTEM_CHECKS = ["admin.E410"]
"""
SIGN_OUT_EVERYWHERE = "from django.contrib.auth.models import User; User.objects.get().session_set.all().delete()"


def test_deleting_a_users_sessions_signs_them_out(tmp_path):
    project, partner = Project(tmp_path), Partner()
    # The package imports pkg_resources, which later releases of setuptools lack.
    packages = [install_apart("django-user-sessions==2.0.0"), install_apart("setuptools==80.9.0")]
    project.env["PYTHONPATH"] = os.pathsep.join([*packages, project.env["PYTHONPATH"]])
    project.add(project.settings, SETTINGS)
    project.manage("migrate")
    project.register(partner.entry())
    with project.serve() as site:
        browser = site.arrive(partner)
        assert browser.get(f"{RP}/session/info").status_code == 200
        project.manage("shell", "--command", SIGN_OUT_EVERYWHERE)
        assert browser.get(f"{RP}/session/info").status_code == 401
