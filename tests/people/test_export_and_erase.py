"""handoff_identities export and erase."""

import json

import pytest
from django.apps import apps
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import User
from django.core.management import CommandError

from handoff_rp.contrib.firstparty.models import Passkey
from handoff_rp.models import AuditEvent, FormerSubject, HandoffSession, Identity, Provider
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
    assert not [
        each for each in ("carol", *BOB.values(), *HandoffSession.objects.values_list("pk", flat=True)) if each in text
    ]


def test_erasure_leaves_nothing_of_the_person_and_all_of_the_others(acme, busy):
    browsers, code = busy
    bob, token = acme.sign_in(BOB), acme.token(TOVA)
    account = TOVA["email"]
    User.objects.filter(handoff_identities__subject=TOVA["sub"]).update(username=account)
    AuditEvent.objects.create(event="other", actor=TOVA["email"], reason=f"ended by {account}")
    AuditEvent.objects.create(event="hook", provider="acme", subject=TOVA["sub"], reason="No, TOVA QUILL (u-8f3c).")
    event_count = AuditEvent.objects.count()
    said = identities("erase", "acme", TOVA["sub"])
    assert ("Sessions ended: 4." in said, f"'{account}' is yours to delete" in said) == (True, True)
    rest = everything().replace(BOB["sub"], "").replace(BOB["email"], "").lower()
    assert [each for each in (*TOVA.values(), "quill") if each.lower() in rest] == []
    assert AuditEvent.objects.count() > event_count
    assert AuditEvent.objects.get(event="hook").reason == "No, (erased) ((erased))."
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


def swap_in(acme):
    """Tova goes from 1 to 7, and Bob from 2 to 1. He has knocked under his new subject before the link."""
    tova, bob = arrive(acme, TOVA, sub="1"), arrive(acme, BOB, sub="2", tenant_id="t-2")
    change_idp(acme)
    assert arrive(acme, BOB, sub="1", tenant_id="t-2") is None
    link(("7", tova), ("1", bob))
    return tova


@pytest.mark.parametrize("deleted", ["nothing", "identity", "user", "provider"])
@pytest.mark.parametrize("release", ["this", "earlier"])
def test_who_had_a_subject_is_known_after_a_deletion(acme, deleted, release):
    tova = swap_in(acme)
    if release == "earlier":
        AuditEvent.objects.exclude(event="redemption_refused").update(namespace=None)
    rows = {"identity": tova.handoff_identities, "user": User.objects.filter(pk=tova.pk), "provider": Provider.objects}
    rows.get(deleted, Identity.objects.none()).all().delete()
    members = export("1")
    assert TOVA["name"] not in json.dumps(members)
    assert [each["tenant_id"] for each in members["events"]] == ["acme-labs"] * 3
    identities("erase", "acme", "7")
    assert TOVA["name"] not in everything()
    assert export("1")["events"] == members["events"]
    assert not AuditEvent.objects.filter(tenant_id="acme").exclude(subject="").exists()


def test_a_person_is_followed_through_several_changes_and_back(acme):
    first_issuer, user = acme.issuer, arrive(acme, TOVA, sub="a")
    for issuer, subject in (("https://b.example/", "b"), ("https://c.example/", "c"), (first_issuer, "a")):
        change_idp(acme, issuer)
        link((subject, user))
        arrive(acme, TOVA, sub=subject)
    assert len(export("a")["sessions"]) == 4
    with pytest.raises(CommandError, match="former subject"):
        export("b")
    identities("erase", "acme", "a")
    assert (TOVA["name"] in everything(), FormerSubject.objects.count()) == (False, 0)


def test_a_refused_new_subject_goes_with_the_person(acme):
    arrive(acme, TOVA)
    assert arrive(change_idp(acme), TOVA, sub="tova.new") is None
    identities("erase", "acme", TOVA["sub"])
    assert "tova" not in everything()


def test_subjects_that_differ_by_a_blank_keep_their_own_events(acme):
    for subject in ("42", "42 "):
        arrive(acme, sub=subject)
    identities("erase", "acme", "42")
    assert len(export("42 ")["events"]) == 1


def test_an_asserted_address_erases_no_operators_name(acme):
    arrive(acme, TOVA, email="ops@site.example")
    AuditEvent.objects.create(event="other", provider="acme", actor="ops@site.example", reason="by ops@site.example")
    identities("erase", "acme", TOVA["sub"])
    assert repr(AuditEvent.objects.filter(event="other").values()).count("ops@site.example") == 2


def test_the_admins_log_of_an_earlier_identity_is_erased_too(acme):
    arrive(acme, TOVA)
    Operator().submit(url("identity_delete", Identity.objects.get().pk), post="yes")
    identities("erase", "acme", TOVA["sub"])
    assert TOVA["sub"] not in everything()


def test_an_export_has_what_the_optional_apps_hold_on_a_linked_account(acme):
    user = User.objects.create_user("pat", password="pw")
    App().register().tokens(log_in("pat")[0])
    Passkey.objects.create(user=user, key="k")
    link(("pat", user))
    members = export("pat")
    assert [len(members[part]) for part in ("grants", "events_of_account", "passkeys")] == [1, 1, 1]


def test_whoever_acted_for_an_erased_person_stays_on_record(acme):
    acme.register(allow_delegation=True)
    acme.sign_in(TOVA, actor_token=acme.subject_token(sub="carol"), actor_token_type=JWT_TYPE)
    identities("erase", "acme", TOVA["sub"])
    assert AuditEvent.objects.values_list("subject", "actor").get(event="session_started") == ("", "acme:carol")


def test_an_operator_whose_name_ends_like_the_subject_stays_on_record(acme):
    arrive(acme, TOVA)
    operator = f"staff:{TOVA['sub']}"
    AuditEvent.objects.create(event="other", provider="acme", subject=TOVA["sub"], actor=operator)
    identities("erase", "acme", TOVA["sub"])
    assert AuditEvent.objects.values_list("subject", "actor").get(event="other") == ("", operator)


def test_an_erased_operator_is_taken_out_of_only_the_column_that_names_them(acme):
    account = TOVA["email"]
    link((TOVA["sub"], User.objects.create_user(account, account)))
    AuditEvent.objects.create(event="as actor", actor=account, reason="changed")
    AuditEvent.objects.create(event="in reason", actor="pat", reason=f"ended by {account}")
    identities("erase", "acme", TOVA["sub"])
    columns = AuditEvent.objects.values_list("actor", "reason")
    assert columns.get(event="as actor") == ("(erased)", "changed")
    assert columns.get(event="in reason") == ("pat", "ended by (erased)")


def test_the_code_of_another_spelling_of_the_subject_still_works(acme, browser):
    arrive(acme, TOVA)
    code = acme.code({"sub": TOVA["sub"].upper()})
    identities("erase", "acme", TOVA["sub"])
    assert browser.redeem(code).status_code == 200


def test_a_site_without_the_admin_can_erase(acme, monkeypatch):
    arrive(acme, TOVA)
    monkeypatch.delitem(apps.app_configs, "admin")
    identities("erase", "acme", TOVA["sub"])
    assert TOVA["sub"] not in everything()
