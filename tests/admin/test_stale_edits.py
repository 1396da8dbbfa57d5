"""Two operators have the same page open."""

import json

import pytest
from django.contrib.auth import get_user_model

from handoff_rp.internal.trust import discovery
from handoff_rp.models import AuditEvent, Client, Identity, Provider
from tests.support.admin_pages import Operator, controls, errors, key_boxes, url
from tests.support.partner import key

NEW_KEY = key("acme-2", "RS256")


@pytest.fixture
def page(provider):
    return url("provider_change", provider.pk)


@pytest.fixture
def other(site):
    return Operator()


def test_saving_a_name_does_not_undo_a_denial(root, other, acme, page):
    opened = root.get(page)
    other.saved(page, denied_subjects="alice")
    root.saved(page, page=opened, name="Acme")
    assert (Provider.objects.get().name, acme.exchange().status_code) == ("Acme", 400)


def test_saving_a_name_does_not_undo_a_new_key(root, other, acme, page):
    opened = root.get(page)
    other.saved(page, jwks=json.dumps(NEW_KEY.jwk()), jwks_remove=key_boxes(opened))
    root.saved(page, page=opened, name="Acme")
    assert [jwk["kid"] for jwk in Provider.objects.get().jwks["keys"]] == ["acme-2"]


@pytest.mark.parametrize(
    "theirs",
    [
        {"enabled": None},
        {"allow_staff": "on"},
        {"claim_subject": "oid"},
        {"tenants": "t-1 = acme"},
        {"clients-0-enabled": None},
        {"clients-0-scope": "api"},
    ],
    ids=str,
)
def test_a_field_that_was_not_touched_keeps_the_other_operators_value(root, other, page, theirs):
    opened = root.get(page)
    other.saved(page, theirs)
    root.saved(page, {"name": "Acme", "clients-0-client_name": "Portal"}, page=opened)
    shown = controls(root.get(page))
    assert {name: shown.get(name) for name in theirs} == theirs
    assert (shown["name"], shown["clients-0-client_name"]) == ("Acme", "Portal")


def test_two_edits_of_a_denylist_both_hold(root, other, acme, page):
    acme.register(denied_subjects=["ours", "theirs"])
    opened = root.get(page)
    other.saved(page, denied_subjects="ours\r\nalice")
    root.saved(page, page=opened, denied_subjects="theirs\r\nbob")
    assert Provider.objects.get().denied_subjects == ["alice", "bob"]


@pytest.mark.parametrize("field", ["name", "claim_email", "clients-0-client_name"])
def test_the_second_to_change_a_field_is_told_by_whom_and_keeps_what_they_typed(root, other, page, field):
    opened = root.get(page)
    other.saved(page, {field: "theirs", "denied_subjects": "alice"})
    refused = root.save(page, {field: "ours", "launch_url": "https://portal.example/"}, page=opened)
    assert list(errors(refused)) == [field]
    assert f"{other.user.username} changed this to “theirs” at 20" in errors(refused)[field]
    assert controls(root.get(page)).items() >= {field: "theirs", "launch_url": ""}.items()
    root.saved(page, page=refused)
    expected = {field: "ours", "launch_url": "https://portal.example/", "denied_subjects": "alice"}
    assert controls(root.get(page)).items() >= expected.items()


def test_an_import_is_named_as_the_other_party(root, acme, page):
    opened = root.get(page)
    acme.register(name="<u>theirs</u>")
    refused = root.save(page, page=opened, name="ours")
    assert errors(refused)["name"].startswith("An import or a script changed this")
    assert "<u>" not in refused.text


def test_a_write_that_left_no_audit_row_is_noticed_too(root, acme, page):
    opened = root.get(page)
    acme.register(name="theirs")
    AuditEvent.objects.all().delete()
    assert errors(root.save(page, page=opened, name="ours"))["name"].startswith("Someone changed this")


def test_submitting_the_same_page_twice_is_no_conflict(root, page):
    opened = root.get(page)
    for _ in range(2):
        root.saved(page, page=opened, name="Acme", denied_subjects="alice")
    assert Provider.objects.values_list("name", "denied_subjects").get() == ("Acme", ["alice"])


def test_a_secret_that_was_just_replaced_is_not_replaced_again_unawares(root, other, acme, configure):
    configure(ALLOW_CLIENT_SECRETS=True)
    acme.register(client={"token_endpoint_auth_method": "client_secret_basic", "client_secret": "s" * 20, "jwks": None})
    page = url("client_change", Client.objects.get().pk)
    opened = root.get(page)
    [(_, secret)] = other.save(page, replace_secret="on").context_data["secrets"]
    refused = root.save(page, page=opened, replace_secret="on")
    assert f"{other.user.username} replaced the secret" in errors(refused)["replace_secret"]
    assert acme.accepts_secret(secret)
    assert "data-secret" in root.save(page, page=refused).text


@pytest.fixture
def two_clients(acme):
    [first] = acme.entry()["clients"]
    acme.register(clients=[first, first | {"client_id": "second"}])
    return Client.objects.get(client_id=acme.client_id)


@pytest.mark.parametrize("ours", [{}, {"clients-0-DELETE": "on", "clients-0-rate": "9/s"}], ids=["untouched", "too"])
def test_a_client_that_someone_has_deleted_does_not_stop_the_save(root, other, page, two_clients, ours):
    opened = root.get(page)
    other.submit(url("client_delete", two_clients.pk), post="yes")
    root.saved(page, {"name": "Acme", "clients-1-client_name": "Second"} | ours, page=opened)
    assert list(Client.objects.values_list("client_id", "client_name", "provider__name")) == [
        ("second", "Second", "Acme")
    ]


def test_whoever_has_edited_a_deleted_client_is_told_and_keeps_what_they_typed(root, other, page, two_clients):
    opened, jwks = root.get(page), json.dumps(NEW_KEY.jwk())
    other.submit(url("client_delete", two_clients.pk), post="yes")
    refused = root.save(page, {"name": "Acme", "clients-0-client_name": "Portal", "clients-0-jwks": jwks}, page=opened)
    assert f"{other.user.username} deleted this client" in refused.text
    assert (Provider.objects.get().name, Client.objects.count()) == ("", 1)
    root.saved(page, page=refused)
    assert (Provider.objects.get().name, Client.objects.get(client_id="acme-portal").client_name) == ("Acme", "Portal")


def test_a_client_that_someone_has_added_stays(root, acme, page):
    opened, [first] = root.get(page), acme.entry()["clients"]
    acme.register(clients=[first, first | {"client_id": "second"}])
    root.saved(page, page=opened, name="Acme")
    assert Client.objects.count() == 2


@pytest.mark.parametrize("text", ["{", "[]", '{"at":1e400,"name":1,"digests":3,"denylists":[]}'])
def test_a_damaged_hidden_input_saves_nothing(root, page, text):
    refused = root.save(page, name="Acme", as_shown=text)
    assert "Open it again" in errors(root.save(page, page=refused))["__all__"]
    assert Provider.objects.get().name == ""


@pytest.mark.parametrize("ticked", [None, 0, 1])
def test_an_operator_who_cannot_edit_clients_is_not_stopped_by_a_deleted_one(page, two_clients, ticked):
    operator = Operator("change_provider", "view_client", "delete_client")
    opened = operator.get(page)
    two_clients.delete()
    operator.saved(page, {"name": "Acme", f"clients-{ticked}-DELETE": "on"}, page=opened)
    assert (Provider.objects.get().name, Client.objects.count()) == ("Acme", int(ticked != 1))


def test_an_operator_who_cannot_add_clients_is_not_offered_to_add_a_deleted_one(page, two_clients):
    operator = Operator("change_provider", "change_client")
    opened = operator.get(page)
    two_clients.delete()
    refused = operator.save(page, {"name": "Acme", "clients-0-client_name": "Portal"}, page=opened)
    assert "the rest of the page without it" in refused.text
    operator.saved(page, page=refused)
    assert (Provider.objects.get().name, Client.objects.count()) == ("Acme", 1)


def test_discovery_does_not_bring_back_an_issuer_that_was_replaced_during_the_fetch(root, acme, page, idp, monkeypatch):
    acme.register(issuer=idp.url + "/", jwks=None, jwks_uri=idp.url + "/old")
    discover = discovery.discover

    def overtaken(*arguments, **options):
        Provider.objects.update(issuer="https://new.example/")
        return discover(*arguments, **options)

    monkeypatch.setattr(discovery, "discover", overtaken)
    assert "just changed the issuer" in errors(root.save(page, jwks_uri=""))["issuer"]
    assert Provider.objects.get().issuer == "https://new.example/"


def test_an_old_page_of_an_identity_does_not_undo_a_relinking(root, other, acme):
    acme.sign_in()
    get_user_model().objects.create(username="ada")
    page = url("identity_change", Identity.objects.get().pk)
    opened = root.get(page)
    other.saved(page, account="ada")
    refused = root.save(page, page=opened)
    assert ("to 'ada'" in errors(refused)["account"], Identity.objects.get().user.username) == (True, "ada")
    root.saved(page, page=refused)
    assert Identity.objects.get().user.username != "ada"


def test_a_client_that_both_have_deleted_is_not_shown_again_with_the_pages_errors(root, page, two_clients):
    opened = root.get(page)
    two_clients.delete()
    ours = {"launch_url": "nonsense", "clients-0-DELETE": "on", "clients-0-rate": "9/s"}
    refused = root.save(page, ours, page=opened)
    assert (list(errors(refused)), controls(refused)["clients-TOTAL_FORMS"]) == (["launch_url"], "1")


def test_whoever_changes_a_field_that_someone_has_emptied_is_told_so(root, other, acme, page):
    acme.register(name="Acme")
    opened = root.get(page)
    other.saved(page, name="")
    assert f"{other.user.username} emptied this" in errors(root.save(page, page=opened, name="ours"))["name"]


def test_an_empty_field_that_the_request_leaves_out_counts_as_untouched(root, other, page):
    opened = root.get(page)
    other.saved(page, name="theirs")
    root.saved(page, page=opened, name=None)
    assert Provider.objects.get().name == "theirs"


def test_of_two_who_have_changed_a_field_the_later_is_named(root, other, acme, page):
    opened = root.get(page)
    acme.register(name="first")
    other.saved(page, name="second")
    said = errors(root.save(page, page=opened, name="ours"))["name"]
    assert said.startswith(f"{other.user.username} changed this to “second”")
