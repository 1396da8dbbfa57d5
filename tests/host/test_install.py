"""Starting the app twice changes nothing, and only the host package patches Django."""

import ast
import inspect
import logging
from functools import wraps

from django.apps import apps
from django.contrib.auth import signals as auth_signals
from django.contrib.sessions.backends.db import SessionStore
from django.contrib.sessions.middleware import SessionMiddleware
from django.core import signals as core_signals
from django.core.checks.registry import registry
from django.db.backends.signals import connection_created
from django.db.models import signals as model_signals
from django.dispatch import Signal

from handoff_rp.internal.trust.registry import stamp_changed
from handoff_rp.models.changes import change_committed, rows_changed
from tests.support.servers import ROOT

METHODS = [(SessionStore, name) for name in ("load", "aload", "clear")]
METHODS += [(SessionMiddleware, name) for name in ("process_request", "process_response")]


def start_again():
    for app in apps.get_app_configs():
        if app.name.startswith("handoff_rp"):
            app.ready()


def what_is_installed():
    ours = [rows_changed, change_committed, stamp_changed]
    signals = [each for module in (auth_signals, core_signals, model_signals) for each in vars(module).values()]
    signals = [each for each in [*signals, *ours, connection_created] if isinstance(each, Signal)]
    return (
        [getattr(owner, name) for owner, name in METHODS],
        [len(signal.receivers) for signal in signals],
        [list(logging.getLogger(name).filters) for name in ("django.request", "django.server")],
        len(registry.get_checks(include_deployment_checks=True)),
    )


def test_ready_may_run_twice(acme):
    start_again()  # one receiver disconnects itself after the first request
    before = what_is_installed()
    start_again()
    assert what_is_installed() == before
    assert acme.sign_in().info()


def test_each_method_has_one_wrapper_around_djangos_own():
    start_again()
    for owner, name in METHODS:
        method = getattr(owner, name)
        assert "handoff_rp" in method.__code__.co_filename
        assert inspect.getmodule(method.__wrapped__.__code__).__name__.startswith("django.")


def test_a_tracers_wrapper_around_ours_is_not_wrapped_again(monkeypatch):
    ours = SessionMiddleware.process_request
    traced = wraps(ours, updated=())(lambda *arguments: ours(*arguments))
    monkeypatch.setattr(SessionMiddleware, "process_request", traced)
    start_again()
    assert SessionMiddleware.process_request is traced


def sources():
    paths = [path for path in (ROOT / "handoff_rp").rglob("*.py") if "migrations" not in path.parts]
    return {str(path.relative_to(ROOT)): ast.parse(path.read_text()) for path in paths}


def test_no_other_package_assigns_to_anything_of_djangos():
    for path, tree in sources().items():
        imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        libraries = [node for node in imports if node.module.startswith(("django.", "rest_framework"))]
        imported = {alias.asname or alias.name for node in libraries for alias in node.names}
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and "/host/" not in path:
                assert ast.unparse(node.value) not in imported and node.attr != "__class__", (path, node.lineno)


def test_receivers_are_connected_by_name_and_never_by_importing():
    for path, tree in sources().items():
        imported = {alias.name for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for alias in node.names}
        assert "receiver" not in imported, path


def test_the_manual_names_each_wrapped_method():
    page = (ROOT / "docs/host.md").read_text()
    assert [name for _, name in METHODS if f"`{name}`" not in page] == []
