"""Tests in this folder talk to servers in other processes, and do not use this process's database."""

import shlex

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.portal import QUIET
from tests.support.services import program

expect.set_options(timeout=30_000)

# For each new window Chromium loads its address bar's pop-ups, which cost more than most tests, and a spare renderer.
# It heeds only the last --disable-features, so these have to join Playwright's own list.
LAUNCHER = """#!/bin/sh
for each do
  shift
  case $each in
    --disable-features=*) each=$each,WebUIOmniboxPopup,WebUIOmniboxAimPopup,SpareRendererForSitePerProcess
  esac
  set -- "$@" "$each"
done
exec {} --disable-gpu "$@"
"""


# Playwright runs an event loop in this thread while it is open, and Django's ORM refuses to work beside one.
@pytest.fixture(scope="module")
def playwright():
    with sync_playwright() as driver:
        yield driver


@pytest.fixture(scope="session")
def chromium_path(tmp_path_factory):
    installed = program("chromium", "chromium-browser", "google-chrome", package="chromium")
    launcher = tmp_path_factory.mktemp("chromium") / "launch"
    launcher.write_text(LAUNCHER.format(shlex.quote(installed)))
    launcher.chmod(0o700)
    return str(launcher)


@pytest.fixture(scope="module")
def chromium(chromium_path, playwright):
    launched = playwright.chromium.launch(executable_path=chromium_path, args=QUIET)
    yield launched
    launched.close()


@pytest.fixture
def new_page(chromium):
    """Each call gives a page in a browser profile of its own."""
    contexts = []

    def open_page(**options):
        contexts.append(chromium.new_context(ignore_https_errors=True, **options))
        return contexts[-1].new_page()

    yield open_page
    for context in contexts:
        context.close()
