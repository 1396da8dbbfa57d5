"""An operator's write waits for a sign-in's, and does not make sign-ins wait for an IdP."""

import threading
import time
from contextlib import contextmanager

import pytest
from django.db import connection, transaction

from handoff_rp.internal.trust import discovery, keysets
from handoff_rp.models import AuditEvent, HandoffSession, Identity, Provider
from tests.support.admin_pages import url


@contextmanager
def meeting_another_write():
    """Another connection is in the middle of a write, and commits a moment after the block's first write."""
    holding, tried = threading.Event(), threading.Event()

    def write():
        with transaction.atomic():
            AuditEvent.objects.create(event="session_started")
            holding.set()
            tried.wait(20)
            time.sleep(0.05)
        connection.close()

    def watch(execute, sql, *arguments):
        if sql.startswith(("INSERT", "UPDATE", "DELETE")):
            tried.set()
        return execute(sql, *arguments)

    thread = threading.Thread(target=write)
    thread.start()
    holding.wait(20)
    try:
        with connection.execute_wrapper(watch):
            yield
    finally:
        tried.set()
        thread.join()


DEEDS = {
    "import": lambda root, acme, pk: acme.register(enabled=False),
    "save": lambda root, acme, pk: root.saved(url("provider_change", pk), enabled=None),
    "delete": lambda root, acme, pk: root.submit(url("provider_delete", pk), post="yes"),
    "action": lambda root, acme, pk: root.submit(
        url("identity_changelist"), action="delete_selected", _selected_action=Identity.objects.get().pk, post="yes"
    ),
    "delete from code": lambda root, acme, pk: Provider.objects.all().delete(),
}


@pytest.mark.parametrize("atomic_requests", [False, True])
@pytest.mark.parametrize("deed", DEEDS)
def test_a_change_waits_its_turn(root, acme, provider, monkeypatch, deed, atomic_requests):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", atomic_requests)
    acme.sign_in()
    with meeting_another_write():
        DEEDS[deed](root, acme, provider.pk)
    assert not HandoffSession.objects.live().exists()


def test_discovery_holds_no_transaction_open(root, provider, idp, monkeypatch):
    discover, in_transaction = discovery.discover, []

    def noting(*arguments, **options):
        in_transaction.append(connection.in_atomic_block)
        return discover(*arguments, **options)

    monkeypatch.setattr(discovery, "discover", noting)
    Provider.objects.update(jwks=None)
    root.saved(url("provider_change", provider.pk), issuer=idp.url + "/")
    assert (in_transaction, Provider.objects.get().jwks_uri) == ([False], idp.url + "/keys")


@pytest.mark.parametrize("page", ["provider_check_keys", "provider_test_token"])
def test_a_fetch_of_keys_holds_no_transaction_open(root, acme, idp, monkeypatch, page):
    acme.register(jwks=None, jwks_uri=idp.url + "/keys")
    start, in_transaction = keysets.Location.start, []

    def noting(place):
        in_transaction.append(connection.in_atomic_block)
        return start(place)

    monkeypatch.setattr(keysets.Location, "start", noting)
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    root.submit(url(page, Provider.objects.get().pk), token=acme.subject_token())
    assert in_transaction == [False]
