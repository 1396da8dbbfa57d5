"""The work of a change follows what it changes. We count rows and queries, never time."""

import time

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from handoff_rp.contrib.authorize.models import Registration
from handoff_rp.internal.text import digest
from handoff_rp.models import Client, HandoffSession, Provider, SessionLogin
from tests.support.access_tokens import acting
from tests.support.changes import instances_made, multiply_latest_session
from tests.support.clients import command
from tests.support.idp_messages import logout, opaque, push

ENDINGS = {
    "tenant by command": lambda acme: command("handoff_sessions", "end", "--tenant", "acme-labs"),
    "tenant denied": lambda acme: Provider.objects.update(denied_tenants=["acme-labs"]),
    "tenant by event": lambda acme: push(acme, sub_id={"format": "complex", "tenant": opaque("t-2")}),
    "subject at any provider": lambda acme: command("handoff_sessions", "end", "--subject", "bob"),
    "many subjects": lambda acme: Provider.objects.update(denied_subjects=["bob", *map(str, range(1000))]),
    "client": lambda acme: Client.objects.filter(client_id="second").update(enabled=False),
}


def as_earlier_releases_wrote_them():
    columns = {field.name for field in HandoffSession._meta.fields} & {"tenant_key", "client_key"}
    HandoffSession.objects.update(staff=False, **dict.fromkeys(columns))


@pytest.mark.parametrize("release", ["this", "earlier"])
@pytest.mark.parametrize("ending", ENDINGS)
def test_ending_a_few_sessions_reads_only_those(acme, ending, release):
    [first] = acme.entry()["clients"]
    crowd = acme.register(clients=[first, first | {"client_id": "second"}]).sign_in()
    multiply_latest_session(300)
    acme.client_id = "second"
    ours = acme.sign_in({"sub": "bob", "tenant_id": "t-2"})
    if release == "earlier":
        as_earlier_releases_wrote_them()
    with instances_made(HandoffSession) as read:
        ENDINGS[ending](acme)
    assert len(read) < 5
    assert HandoffSession.objects.live().count() == 301
    assert (ours.info(), bool(crowd.info())) == (None, True)


@pytest.mark.parametrize("tenant", ["123", "1.0", "true", "null", '"q"', "[1]", "é", "a\\b", "a%", "\U0001f600"])
def test_an_earlier_releases_session_is_found_by_any_tenant_id(acme, tenant):
    acme.register(tenants={"t-1": tenant, "t-2": "other"})
    ours, other = acme.sign_in(), acme.sign_in({"tenant_id": "t-2"})
    as_earlier_releases_wrote_them()
    assert "Sessions ended: 1." in command("handoff_sessions", "end", "--tenant", tenant)
    assert (ours.info(), bool(other.info())) == (None, True)


def test_a_session_is_found_by_the_tenant_of_its_actor(acme):
    browser = acme.register(allow_delegation=True).sign_in(**acting(acme, tenant_id="t-2"))
    assert "Sessions ended: 1." in command("handoff_sessions", "end", "--tenant", "acme-labs")
    assert browser.info() is None


def test_cleaning_up_unused_clients_reads_no_session_and_makes_no_query_for_each(acme):
    acme.sign_in()
    multiply_latest_session(20)
    names = [f"registered-{number}" for number in range(300)]
    Client.objects.bulk_create(Client(client_id=name, key=digest(name), self_registered=True) for name in names)
    unused = Client.objects.filter(self_registered=True)
    Registration.objects.bulk_create(Registration(client=client, registered_at=0) for client in unused)
    with instances_made(HandoffSession) as read, CaptureQueriesContext(connection) as queries:
        command("handoff_cleanup")
    assert (len(read), Client.objects.count()) == (0, 1)
    assert len(queries) < 80


def test_renewing_many_sessions_of_one_account_makes_no_query_for_each(acme, clock):
    browser = acme.sign_in({"sid": "first"})
    multiply_latest_session(499)
    clock.shift(100)
    token = acme.token({"sid": "second", "perms": ["records:write"]})
    with CaptureQueriesContext(connection) as queries:
        assert acme.bearer("/session/renew", token).json() == {"renewed": 500}
    assert len(queries) < 25
    assert (browser.info()["perms"], SessionLogin.objects.count()) == (["records:write"], 500)
    assert HandoffSession.objects.filter(expires_at__gt=time.time() + 1750).count() == 500
    logout(acme, sid="second")
    assert not HandoffSession.objects.live().exists()


@pytest.mark.parametrize("member", ["denied_subjects", "denied_tenants"])
def test_many_padded_denials_make_no_query_for_each(acme, member):
    acme.register(tenants=None, any_tenant=True)
    browser = acme.sign_in({"sub": "acme:7", "tenant_id": "7"})
    with CaptureQueriesContext(connection) as queries:
        acme.register(tenants=None, any_tenant=True, **{member: [f"acme:{number} " for number in range(1000)]})
    assert len(queries) < 100
    assert (len(getattr(Provider.objects.get(), member)), browser.info()) == (2000, None)
