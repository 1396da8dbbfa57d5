"""handoff_identities export and erase."""

import json

import pytest
from django.apps import apps
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import User
from django.core.management import CommandError

from handoff_rp.models import AuditEvent, HandoffSession, Identity, Provider
from tests.support.admin_pages import Operator, url
from tests.support.apps import App
from tests.support.clients import Browser
from tests.support.partner import JWT_TYPE
from tests.support.people import arrive, call_api, change_idp, identities, link
from tests.support.users import handed_in, log_in

TOVA = {"sub": "u-8f3c", "email": "tova@acme.example", "name": "Tova Quill"}
BOB = {"sub": "u-8f3c2", "email": "bob.tova@acme.example", "name": "Bob"}


def export(subject=TOVA["sub"]):
    return json.loads(identities("export", "acme", subject))


def everything():
    models = [model for model in apps.get_models() if model._meta.app_label.startswith("handoff_")]
    return repr([list(model._base_manager.values()) for model in (*models, LogEntry)])


@pytest.fixture
def busy(acme):
    """Tova has a session and a grant, has acted for Bob in two ways, has been acted for, and has an unspent code."""
    acme.register(allow_delegation=True)
    browser = acme.sign_in(TOVA)
    App().register().tokens(browser)
    acting = acme.sign_in(BOB, actor_token=acme.subject_token(**TOVA), actor_token_type=JWT_TYPE)
    earlier_actor = acme.sign_in(BOB | {"act": {"sub": "carol", "act": {"sub": TOVA["sub"]}}})
    acted_for = acme.sign_in(TOVA, actor_token=acme.subject_token(sub="carol"), actor_token_type=JWT_TYPE)
    Operator().saved(url("identity_change", Identity.objects.get(subject=TOVA["sub"]).pk))
    return [browser, acting, earlier_actor, acted_for], acme.code(TOVA)


def test_an_export_has_all_of_one_person_and_nothing_of_another(busy):
    members = export()
    assert members["identity"].items() >= {"email": TOVA["email"], "name": TOVA["name"], "tenants": ["acme"]}.items()
    assert ["claims" in each for each in members["sessions"]] == [True, False, True]
    assert (len(members["grants"]), len(members["pseudonyms"])) == (1, 1)
    assert sorted(each["event"] for each in members["events"]) == ["grant_given", *["session_started"] * 3]
    text = json.dumps(members)
    assert not [each for each in (*BOB.values(), *HandoffSession.objects.values_list("pk", flat=True)) if each in text]


def test_erasure_leaves_nothing_of_the_person_and_all_of_the_others(acme, busy):
    browsers, code = busy
    bob, token = acme.sign_in(BOB), acme.token(TOVA)
    account = Identity.objects.get(subject=TOVA["sub"]).user.username
    AuditEvent.objects.create(event="other", actor=TOVA["email"], reason=f"by TOVA@acme.example, not {BOB['email']}")
    event_count = AuditEvent.objects.count()
    assert f"'{account}' is yours to delete" in identities("erase", "acme", TOVA["sub"])
    rest = everything().replace(BOB["sub"], "").replace(BOB["email"], "").lower()
    assert [each for each in (*TOVA.values(), "quill") if each.lower() in rest] == []
    assert AuditEvent.objects.count() > event_count
    assert AuditEvent.objects.get(event="other").reason == f"by (erased), not {BOB['email']}"
    assert [each.info() for each in browsers] == [None] * 4
    assert (Browser().redeem(code).status_code, call_api(token).status_code) == (400, 401)
    assert bob.info()
    assert export(BOB["sub"])["events"]


def test_a_denial_stays_and_so_the_person_stays_out(acme):
    arrive(acme, TOVA)
    acme.register(denied_subjects=[TOVA["sub"]])
    identities("erase", "acme", TOVA["sub"])
    assert everything().count(TOVA["sub"]) == 1
    assert arrive(acme, TOVA) is None
    assert export().items() >= {"denied": True, "identity": None, "sessions": [], "events": []}.items()


def test_a_partners_user_stays_shut_and_a_linked_account_open(acme):
    user = handed_in(acme)
    link(("pat", User.objects.create_user("pat", password="pw")))
    identities("erase", "acme", "alice")
    assert "the site's own" in identities("erase", "acme", "pat")
    assert [log_in(name)[1].status_code for name in ("alice", "pat")] == [403, 302]
    assert arrive(acme) != user


def test_someone_whose_provider_is_gone_can_be_exported_and_erased_once(acme):
    arrive(acme, TOVA)
    Provider.objects.all().delete()
    assert len(export()["sessions"]) == 1
    identities("erase", "acme", TOVA["sub"])
    assert TOVA["email"] not in everything()
    for action in ("erase", "export"):
        with pytest.raises(CommandError, match="There is nothing"):
            identities(action, "acme", TOVA["sub"])


def test_another_spelling_of_a_subject_is_another_person(acme):
    arrive(acme, TOVA)
    other = acme.sign_in({"sub": TOVA["sub"].upper()})
    assert len(export()["events"]) == 1
    identities("erase", "acme", TOVA["sub"])
    assert other.info()
    assert len(export(TOVA["sub"].upper())["events"]) == 1


def test_a_person_is_followed_through_a_swap_of_subjects(acme):
    tova, bob = arrive(acme, TOVA, sub="one"), arrive(acme, BOB, sub="two", tenant_id="t-2")
    change_idp(acme)
    link(("two", tova), ("one", bob))
    arrive(acme, TOVA, sub="two")
    members = export("two")
    assert [each["claims"]["email"] for each in members["sessions"]] == [TOVA["email"]] * 2
    assert {each["tenant_id"] for each in members["events"]} == {"acme"}
    identities("erase", "acme", "two")
    assert TOVA["email"] not in everything().replace(BOB["email"], "")
    assert [len(export("one")[part]) for part in ("sessions", "events")] == [1, 2]


def test_a_former_subject_goes_too_also_from_a_refusals_reason(acme):
    user = arrive(acme, TOVA)
    change_idp(acme)
    assert arrive(acme, TOVA, sub="new-77") is None
    link(("new-77", user))
    identities("erase", "acme", "new-77")
    assert [each for each in ("new-77", *TOVA.values()) if each in everything()] == []
