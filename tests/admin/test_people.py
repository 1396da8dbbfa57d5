"""The admin's list of people, a person's page, and its actions."""

import json
import re
from html import unescape

import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import User
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from handoff_rp.admin import people_search, person_actions
from handoff_rp.internal.sessions import trying
from handoff_rp.models import HandoffSession, Identity, Provider
from tests.support.access_tokens import acting
from tests.support.admin_pages import Operator, errors, messages_after, url
from tests.support.clients import Backend, Browser
from tests.support.people import DOMAINS, NEW_ISSUER, arrive, change_idp, link, states

TOVA = {"sub": "u-8f3c", "email": "tova@acme.example", "name": "Tova Éire Quill"}
LIST = url("identity_changelist")


@pytest.fixture
def tova(acme):
    acme.sign_in(TOVA)
    return Identity.objects.get()


def cells(page):
    row = re.search(r"<tbody>(.*?)</tr>", page.text.partition('id="result_list"')[2], re.S)[1]
    return [unescape(text) for text in re.findall(r">\s*([^<\s][^<]*)<", row)]


def test_the_list_shows_who_a_person_is(root, acme, tova):
    acme.register(name="Acme Inc.")
    name, address, partner, sub, tenants, date, _time, state = cells(root.get(LIST))
    assert (name, address, partner, sub) == (TOVA["name"], TOVA["email"], "Acme Inc.", "acme:u-8f3c")
    assert (tenants, date, state) == ("acme", f"{tova.user.last_login.astimezone():%Y-%m-%d}", "Active")
    change_idp(acme, denied_subjects=[TOVA["sub"]])
    assert cells(root.get(LIST))[-2:] == ["Denied", "Unconfirmed"]


def test_a_name_stays_text_on_every_page(root, acme):
    arrive(acme, sub="<i>s</i>", name="<i>n</i>", email="<i>e</i>")
    primary_key = Identity.objects.get().pk
    for page in (LIST, *(url(f"identity_{name}", primary_key) for name in ("change", "deny", "erase"))):
        text = root.get(page).text
        assert ("<i>" in text, "&lt;i&gt;n" in text) == (False, True)


def test_the_list_takes_the_same_queries_for_one_person_as_for_many(root, tova):
    def count():
        with CaptureQueriesContext(connection) as queries:
            assert root.get(LIST).status_code == 200
        return len(queries)

    for_one = count()
    for slug in ("a", "b", "c"):
        backend = Backend(slug).register()
        for subject in "123":
            arrive(backend, sub=subject)
    assert count() == for_one


@pytest.mark.parametrize("page", ["identity", "handoffsession", "auditevent"])
def test_whatever_is_shown_of_a_person_finds_them(root, acme, globex, page):
    acme.register(tenants={"t-1": "nörd", "t-2": "other"})
    arrive(acme, sub="bob", tenant_id="t-2")
    arrive(globex, sub="carol")
    own = User.objects.create(username="pat-w", email="pat@site.example", first_name="Pat", last_name="Wren")
    link((TOVA["sub"], own))
    arrive(acme, TOVA)
    terms = [*TOVA.values(), "acme:u-8f3c", "éire q".replace("é", "É"), "TOVA@", "Tova Éi…", "nörd"]
    for term in (*terms, "pat-w", "pat@site.example", "Pat Wren"):
        found = root.get(url(f"{page}_changelist"), {"q": term}).context["cl"].result_list
        assert [getattr(row, "subject", None) or row.token.subject for row in found] == [TOVA["sub"]], term


def found_by(operator, page, term):
    return list(operator.get(url(f"{page}_changelist"), {"q": term}).context["cl"].result_list)


def test_a_partners_name_and_an_earlier_address_find_people(root, acme, globex, tova):
    acme.register(name="Anvil Works")
    arrive(globex)
    arrive(acme, TOVA, email="later@acme.example")
    for term in ("anvil", TOVA["email"]):
        counts = [len(found_by(root, page, term)) for page in ("identity", "handoffsession")]
        assert counts == [1, 2]
        assert [each.event for each in found_by(root, "auditevent", term)].count("session_started") == 2


def test_a_search_follows_people_who_have_swapped_subjects(root, acme, tova):
    bob = arrive(acme, sub="bob", tenant_id="t-2")
    change_idp(acme)
    link(("bob", tova.user), ("other", bob))
    assert found_by(root, "identity", "acme:u-8f3c") == [tova]
    assert [each.user for each in found_by(root, "handoffsession", tova.user.username)] == [tova.user]
    assert {each.tenant_id for each in found_by(root, "auditevent", TOVA["name"])} == {"acme"}


def test_a_search_that_matches_too_many_people_says_so(root, acme, monkeypatch):
    monkeypatch.setattr(people_search, "MAX_PEOPLE", 1)
    for subject in "ab":
        arrive(acme, sub=subject, name="Quill")
    assert "Search for a longer text" in root.get(url("auditevent_changelist"), {"q": "Quill"}).text


def test_a_persons_page_has_their_sessions_and_events_for_those_who_may_see_them(root, acme, tova):
    arrive(acme, sub="bob")
    page = url("identity_change", tova.pk)
    context = root.get(page).context
    assert ([row["is_live"] for row in context["sessions"]], [row["event"] for row in context["events"]]) == (
        [True],
        ["session_started"],
    )
    assert [link["label"] for link in context["person_actions"]] == ["Deny", "Sign out", "Export", "Erase"]
    text = Operator("view_identity").get(page).text
    assert [words for words in ("Recent sessions", "Recent events", "/deny/", "/export/") if words in text] == []


NEEDS = {
    "deny": ["change_provider"],
    "allow": ["change_provider"],
    "sign_out": ["change_handoffsession"],
    "export": ["view_handoffsession", "view_auditevent"],
    "erase": ["delete_identity", "change_handoffsession", "change_user"],
}


@pytest.mark.parametrize("action", NEEDS)
def test_each_action_needs_all_its_permissions_and_a_post(acme, tova, action):
    if action == "allow":
        acme.register(denied_subjects=[TOVA["sub"]])
    page, needed, before = url(f"identity_{action}", tova.pk), ["view_identity", *NEEDS[action]], states()
    for missing in needed:
        operator = Operator("view_signingkey", *(each for each in needed if each != missing))
        assert (operator.get(page).status_code, operator.submit(page).status_code) == (403, 403), missing
    operator = Operator(*needed)
    assert (operator.get(page).status_code, operator.form(page).status_code, states()) == (200, 403, before)
    assert operator.submit(page).status_code == (200 if action == "export" else 302)


removed = []


def remove(user, provider, tenant_id):
    removed.append(tenant_id)


def test_deny_and_allow_say_what_they_will_do_and_do_it_once(root, acme, tova, configure):
    configure(REMOVE_USER=f"{__name__}.remove")
    removed.clear()
    browser, deny, allow = acme.sign_in(TOVA), url("identity_deny", tova.pk), url("identity_allow", tova.pk)
    text = root.get(deny).text
    assert ("Their 2 live sessions end" in text, "admits them there: acme." in text) == (True, True)
    assert "Ended 2 sessions." in messages_after(root, root.submit(deny))
    assert (browser.info(), removed, arrive(acme, TOVA)) == (None, ["acme"], None)
    assert "nothing to do" in messages_after(root, root.submit(deny))
    User.objects.filter(pk=tova.user_id).update(is_active=False)
    assert "account is inactive" in root.get(allow).text
    root.submit(allow)
    assert Provider.objects.get().denied_subjects == []


def test_sign_out_ends_only_their_sessions(root, acme, tova):
    browsers = [acme.sign_in(TOVA), acme.sign_in()]
    assert "Ended 2 sessions." in messages_after(root, root.submit(url("identity_sign_out", tova.pk)))
    assert [bool(each.info()) for each in browsers] == [False, True]
    assert arrive(acme, TOVA) == tova.user


def test_export_is_a_download(root, tova):
    response = root.submit(url("identity_export", tova.pk))
    assert response["Content-Disposition"].startswith("attachment")
    assert ("no-store" in response["Cache-Control"], json.loads(response.text)["subject"]) == (True, TOVA["sub"])


def test_erase_names_the_account(root, tova):
    page = url("identity_erase", tova.pk)
    assert tova.user.username in root.get(page).text
    assert tova.user.username in messages_after(root, root.submit(page))
    assert (Identity.objects.count(), root.submit(page).status_code) == (0, 404)


def test_a_provider_warns_of_its_unconfirmed_identities_and_confirms_them(root, acme, globex, tova):
    arrive(acme, sub="bob")
    arrive(globex)
    page, confirm = (url(f"provider_{name}", tova.provider_id) for name in ("change", "confirm"))
    assert "handoff-unconfirmed" not in root.get(page).text
    assert "2 identities unconfirmed" in messages_after(root, root.save(page, issuer=NEW_ISSUER))
    text = root.get(page).text
    assert ("2 identities are unconfirmed" in text, "With no address: 1." in text, confirm in text) == (True,) * 3
    assert len(root.get(LIST, {"state": "unconfirmed"}).context["cl"].result_list) == 2
    needed = ("change_provider", "change_identity", "change_user")
    for missing in needed:
        operator = Operator("view_provider", *(each for each in needed if each != missing))
        assert (confirm in operator.get(page).text, operator.get(confirm).status_code) == (False, 403)
    Operator(*needed).saved(confirm)
    assert set(states().values()) == {"active"}
    assert not root.get(LIST, {"state": "unconfirmed"}).context["cl"].result_list


def test_a_page_from_before_another_change_confirms_nothing(root, acme, tova):
    change_idp(acme)
    confirm = url("provider_confirm", tova.provider_id)
    page = root.get(confirm)
    change_idp(acme, "https://third.example/")
    assert "Nothing was confirmed" in messages_after(root, root.save(confirm, page=page))
    assert states() == {TOVA["sub"]: "unconfirmed"}


def test_the_form_refuses_another_providers_domain(root, acme, globex):
    acme.register(email_domains=DOMAINS)
    page = url("provider_change", Provider.objects.get(slug="globex").pk)
    assert "also a domain of acme" in errors(root.save(page, email_domains="acme.example = globex"))["email_domains"]
    root.saved(page, email_domains="globex.example = globex")


@pytest.fixture
def pat(acme):
    """A person who is linked to one of the site's own accounts, and has never come through the partner."""
    link(("pat", User.objects.create(username="pat", last_login=timezone.now())))
    return Identity.objects.get(subject="pat")


def consequences(operator, action, identity):
    return " ".join(operator.get(url(f"identity_{action}", identity.pk)).context["consequences"])


def test_a_login_by_password_is_not_shown_as_a_sign_in_through_the_partner(root, pat):
    assert root.get(url("identity_change", pat.pk)).context["summary"].signed_in_at is None


@pytest.mark.parametrize("action", ["deny", "erase"])
def test_the_operator_is_warned_that_the_sites_own_account_goes_on_working(root, tova, pat, action):
    assert "logins go on working" in consequences(root, action, pat)
    assert "logins go on working" not in consequences(root, action, tova)


def test_deny_says_so_if_there_is_no_session_to_end_and_no_tenant_to_leave(root, pat, configure):
    configure(REMOVE_USER=f"{__name__}.remove")
    said = consequences(root, "deny", pat)
    assert ("no live session" in said, "in no tenant" in said) == (True, True)


def test_erase_says_whether_the_person_stays_denied(root, acme, tova):
    assert "They are not denied" in consequences(root, "erase", tova)
    acme.register(denied_subjects=[TOVA["sub"]])
    assert "stays on the denylist" in consequences(root, "erase", tova)


def test_erase_counts_the_sessions_that_name_the_person_as_an_earlier_actor(root, acme, tova):
    assert "earlier actor" not in consequences(root, "erase", tova)
    acme.register(allow_delegation=True)
    acme.sign_in({"sub": "bob", "act": {"sub": "carol", "act": {"sub": TOVA["sub"]}}})
    assert "earlier actor end and are deleted too: 1." in consequences(root, "erase", tova)


def test_a_made_up_person_has_no_export(root, settings):
    settings.DEBUG = True
    issued = trying.issue(subject="dev", tenant_id="demo", perms=[], name="", email="", next_path="")
    assert Browser().redeem(issued["handoff_code"]).status_code == 200
    page = url("identity_export", Identity.objects.get().pk)
    assert (root.get(page).status_code, root.submit(page).status_code) == (403, 403)


def test_a_person_who_has_just_been_erased_is_not_denied(root, tova, monkeypatch):
    changing_trust = person_actions.changing_trust

    def overtaken(**options):
        Identity.objects.get().delete()
        return changing_trust(**options)

    monkeypatch.setattr(person_actions, "changing_trust", overtaken)
    assert root.submit(url("identity_deny", tova.pk)).status_code == 302
    assert ("Nothing was done" in root.get(LIST).text, Provider.objects.get().denied_subjects) == (True, [])


def test_the_list_of_sessions_names_whoever_acts_for_a_person(root, acme):
    acme.register(allow_delegation=True).sign_in(**acting(acme))
    assert "actor: acme:agent" in root.get(url("handoffsession_changelist")).text


def test_an_action_that_is_not_needed_is_neither_offered_nor_done(root, tova):
    allow, persons_page = url("identity_allow", tova.pk), url("identity_change", tova.pk)
    for answer in (root.get(allow), root.submit(allow)):
        assert (answer.status_code, answer.get("Location")) == (302, persons_page)
    assert "no longer denied" not in root.get(persons_page).text
    assert not LogEntry.objects.exists()


@pytest.mark.parametrize("columns", [{"follows_provider": False}, {"tenants": None}], ids=["linked", "no tenants"])
def test_the_last_sign_in_is_still_shown_when_its_session_has_been_cleaned_up(root, tova, columns):
    Identity.objects.update(**columns)
    HandoffSession.objects.all().delete()
    summary = root.get(url("identity_change", tova.pk)).context["summary"]
    assert summary.signed_in_at == tova.user.last_login.timestamp()
