"""However a provider or client is written, it is one change of trust, and it undoes nobody else's."""

import json
from contextvars import copy_context
from types import SimpleNamespace

import pytest
from django.contrib.auth import get_user_model
from django.core import serializers
from django.core.exceptions import ValidationError
from django.db import connection, transaction
from django.db.models import F, Value
from django.db.models.functions import Concat

from handoff_rp.internal.request_state import current_request
from handoff_rp.models import AuditEvent, Client, HandoffSession, Provider
from handoff_rp.signals import trust_changed
from tests.support.admin_pages import Operator
from tests.support.changes import Killed, reasons_for_ending
from tests.support.clients import command


def load_fixture(tmp_path, rows):
    (tmp_path / "rows.json").write_text(serializers.serialize("json", rows))
    command("loaddata", str(tmp_path / "rows.json"))


def upsert(row):
    target = {"unique_fields": ["slug"]} if connection.features.supports_update_conflicts_with_target else {}
    row.pk = None
    Provider.objects.bulk_create([row], update_conflicts=True, update_fields=["enabled"], **target)


WRITES = {
    "save": lambda row, tmp_path: row.save(),
    "save one field": lambda row, tmp_path: row.save(update_fields=["enabled"]),
    "update": lambda row, tmp_path: Provider.objects.filter(enabled=True).update(enabled=False),
    "update_or_create": lambda row, tmp_path: Provider.objects.update_or_create({"enabled": False}, slug="acme"),
    "base manager": lambda row, tmp_path: Provider._base_manager.update(enabled=False),
    "bulk_update": lambda row, tmp_path: Provider.objects.bulk_update([row], ["enabled"]),
    "bulk_create": lambda row, tmp_path: upsert(row),
    "loaddata": lambda row, tmp_path: load_fixture(tmp_path, [row]),
}


@pytest.mark.parametrize("write", WRITES)
def test_disabling_a_provider_revokes_what_it_gave(acme, tmp_path, write):
    browser, token, row = acme.sign_in(), acme.token(), Provider.objects.get()
    row.enabled = False
    WRITES[write](row, tmp_path)
    assert (reasons_for_ending(), acme.exchange().status_code) == (["provider disabled"], 401)
    assert AuditEvent.objects.filter(reason="provider changed: enabled").count() == 1
    acme.register()
    assert (browser.info(), acme.bearer("/session/code", token).status_code) == (None, 401)


def rename_by_save(tmp_path, **options):
    client = Client.objects.get()
    client.client_id = "acme-portal-2"
    client.save(**options)


def rename_by_fixture(tmp_path):
    client = Client.objects.get()
    client.client_id = "acme-portal-2"
    load_fixture(tmp_path, [client])


RENAMINGS = {
    "save": rename_by_save,
    "save one field": lambda tmp_path: rename_by_save(tmp_path, update_fields=["client_id"]),
    "update": lambda tmp_path: Client.objects.update(client_id="acme-portal-2"),
    "expression": lambda tmp_path: Client.objects.update(client_id=Concat(F("client_id"), Value("-2"))),
    "loaddata": rename_by_fixture,
}


@pytest.mark.parametrize("way", RENAMINGS)
def test_a_client_whose_id_is_changed_works_under_the_new_one_alone(acme, tmp_path, way):
    browser = acme.sign_in()
    RENAMINGS[way](tmp_path)
    assert (browser.info(), acme.exchange().status_code) == (None, 401)
    acme.client_id = "acme-portal-2"
    assert acme.sign_in().info()


def test_moving_a_client_through_the_related_manager_revokes_its_tokens(acme, globex):
    browser = acme.sign_in()
    Provider.objects.get(slug="globex").clients.add(Client.objects.get(client_id=acme.client_id))
    assert browser.info() is None


def test_deleting_an_outdated_instance_revokes_what_the_row_gave(acme):
    acme.register(client={"enabled": False})
    outdated = Client.objects.get()
    browser = acme.register().sign_in()
    outdated.delete()
    assert browser.info() is None


def test_a_whole_dump_loads_with_its_own_audit_rows(acme, tmp_path):
    command("dumpdata", "handoff_rp", "--output", str(tmp_path / "dump.json"))
    dumped = {
        row["pk"]: row["fields"] for row in json.loads((tmp_path / "dump.json").read_text()) if "event" in row["fields"]
    }
    command("flush", "--no-input")
    command("loaddata", str(tmp_path / "dump.json"))
    assert dict(AuditEvent.objects.filter(pk__in=dumped).values_list("pk", "reason")) == {
        pk: fields["reason"] for pk, fields in dumped.items()
    }
    assert AuditEvent.objects.count() == 2 * len(dumped)
    assert acme.sign_in().info()


def test_an_outdated_instance_keeps_what_others_have_changed(acme):
    outdated = Provider.objects.get()
    acme.register(denied_subjects=["alice"], allowed_perms=[], enabled=False)
    outdated.name = "Acme"
    outdated.save()
    stored = Provider.objects.values_list("name", "denied_subjects", "allowed_perms", "enabled").get()
    assert stored == ("Acme", ["alice"], [], False)


@pytest.mark.parametrize("options", [{}, {"update_fields": ["denied_subjects"]}])
def test_two_edits_of_a_denylist_both_hold(acme, options):
    acme.register(denied_subjects=["stays", "ours", "theirs"])
    outdated = Provider.objects.get()
    acme.register(denied_subjects=["stays", "ours", "alice"])
    outdated.denied_subjects.remove("ours")
    outdated.denied_subjects.append("bob")
    outdated.save(**options)
    assert Provider.objects.get().denied_subjects == ["stays", "alice", "bob"]


def test_two_edits_of_another_field_are_refused_until_it_is_loaded_again(acme):
    outdated = Provider.objects.get()
    acme.register(name="Theirs")
    outdated.name, outdated.launch_url = "Ours", "https://portal.example/"
    with pytest.raises(ValidationError, match=r"name.*Someone else has changed this"):
        outdated.save()
    assert Provider.objects.values_list("name", "launch_url").get() == ("Theirs", "")
    outdated.refresh_from_db(fields=["name"])
    outdated.name = "Ours"
    outdated.save()
    assert Provider.objects.values_list("name", "launch_url").get() == ("Ours", "https://portal.example/")


def test_a_field_that_is_named_is_written_even_if_it_has_its_loaded_value(acme):
    row = Provider.objects.get()
    Provider.objects.update(enabled=False)
    row.save(update_fields=["enabled"])
    assert Provider.objects.get().enabled


def test_one_instance_can_be_saved_again_and_again(acme):
    row = Provider.objects.defer("tenants").get()
    for name in ("One", Concat(F("name"), Value("!")), "Two", "One"):
        row.name, row.enabled = name, not row.enabled
        row.save()
    row.tenants["t-3"] = "third"
    row.save()
    stored = Provider.objects.get()
    assert (stored.name, stored.enabled, len(stored.tenants)) == ("One", True, 3)


def test_saving_does_not_bring_back_a_client_that_someone_has_deleted(acme):
    outdated = Client.objects.get()
    Client.objects.all().delete()
    with pytest.raises(ValidationError, match="deleted this client"):
        outdated.save()
    outdated.pk = None
    outdated.save()
    assert acme.exchange().status_code == 200


@pytest.mark.parametrize("way", ["one", "all", "in the admin"])
def test_deleting_a_user_leaves_an_audit_row_for_each_live_session(acme, way):
    for _ in range(3):
        acme.sign_in()
    HandoffSession.objects.filter(pk=HandoffSession.objects.first().pk).update(expires_at=0)
    user, reason = get_user_model().objects.get(), "user deleted"
    if way == "in the admin":
        root = Operator()
        root.submit(f"/admin/auth/user/{user.pk}/delete/", post="yes")
        reason += f" by {root.user.username}"
    else:
        (user if way == "one" else get_user_model().objects.all()).delete()
    assert (reasons_for_ending(), HandoffSession.objects.count()) == ([reason] * 2, 0)


def test_a_write_from_a_receiver_that_runs_at_the_commit_is_a_change_of_its_own(acme, globex):
    browser = globex.sign_in()

    def follow(event, **kwargs):
        if event["provider"] == "acme":
            Provider.objects.filter(slug="globex").update(enabled=False)

    trust_changed.connect(follow)
    try:
        acme.register(enabled=False)
    finally:
        trust_changed.disconnect(follow)
    assert browser.info() is None


def test_an_edit_that_was_rolled_back_can_be_saved_again(acme):
    row, new = Provider.objects.get(), Provider(slug="new", issuer="urn:new")
    row.enabled, row.denied_subjects = False, ["alice"]
    with pytest.raises(Killed), transaction.atomic():
        row.save(), new.save()
        raise Killed
    acme.register(denied_subjects=["bob"])
    row.save(), new.save()
    stored = Provider.objects.order_by("slug").values_list("enabled", "denied_subjects")
    assert list(stored) == [(False, ["bob", "alice"]), (True, [])]


def test_one_field_can_be_saved_twice_in_a_transaction_and_then_left_to_others(acme):
    row = Provider.objects.get()
    with transaction.atomic():
        for row.name in ("One", "Two"):
            row.save()
    acme.register(name="Theirs")
    row.save()
    assert Provider.objects.get().name == "Theirs"


def test_what_bulk_update_has_written_can_be_changed_back(acme):
    row = Provider.objects.get()
    row.name = "Acme"
    Provider.objects.bulk_update([row], ["name"])
    row.name = ""
    row.save()
    assert Provider.objects.get().name == ""


def test_a_request_whose_user_has_no_username_may_change_a_provider(acme, rf):
    request = rf.get("/")
    request.user = SimpleNamespace(is_authenticated=True)
    copy_context().run(lambda: (current_request.set(request), Provider.objects.update(name="Acme")))
    assert AuditEvent.objects.get(reason="provider changed: name").actor == ""


def test_deleting_a_session_itself_leaves_the_persons_others_alone(acme):
    first, second = acme.sign_in(), acme.sign_in()
    HandoffSession.objects.earliest("started_at").delete()
    assert (first.info(), bool(second.info()), reasons_for_ending()) == (None, True, ["session deleted"])


class ProvidersElsewhere:
    def db_for_write(self, model, **hints):
        return "elsewhere" if model is Provider else None


def test_a_copy_in_a_database_that_the_workers_do_not_use_revokes_nothing(acme, settings):
    acme.sign_in()
    settings.DATABASE_ROUTERS = [ProvidersElsewhere()]
    row = Provider.objects.using("default").get()
    row.allowed_perms = []
    row.save(using="default")
    Provider.objects.using("default").update(enabled=False)
    settings.DATABASE_ROUTERS = []
    assert (Provider.objects.values_list("allowed_perms", "enabled").get(), reasons_for_ending()) == (([], False), [])
