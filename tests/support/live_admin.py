"""The admin of a live site in a browser, and the admin themes that it is tried with."""

import os
from pathlib import Path

from tests import settings

PASSWORD = "correct horse battery"
OWN_SITE = {"ROOT_URLCONF": "tests.site.back_office_urls"}
UNFOLD = {"INSTALLED_APPS": ["unfold", *settings.INSTALLED_APPS]}
SITES = {"own": ("office", OWN_SITE), "unfold": ("admin", UNFOLD)}


def photograph(page, name):
    if folder := os.environ.get("ADMIN_SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"admin-{name}.png", full_page=True)


def save(page):
    page.get_by_role("button", name="Save", exact=True).click()
