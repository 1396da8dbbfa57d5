"""A save, a token test and a search each say what is really so."""

import re
import time
from datetime import datetime, timezone

import pytest
from django.contrib.auth import get_user_model

from handoff_rp.models import AuditEvent, Client, HandoffSession, Identity, Provider
from tests.support.admin_pages import errors, messages_after, url
from tests.support.changes import reasons_for_ending
from tests.support.clients import import_file
from tests.support.partner import key

PERSON = {"sub": "8f3c", "email": "Ada@acme.example"}


@pytest.fixture
def page(provider):
    return url("provider_change", provider.pk)


@pytest.mark.parametrize("pasted", ["acme:8f3c", "acme:8f3c ", "Ada@acme.example", "ada@acme.example"])
def test_a_denial_that_was_copied_from_the_sessions_means_that_person(root, acme, globex, page, pasted):
    browser, other = acme.sign_in(PERSON), globex.sign_in(PERSON | {"sub": "namesake"})
    assert "was read as the subject '8f3c'" in messages_after(root, root.save(page, denied_subjects=pasted))
    assert (browser.info(), acme.exchange(PERSON).status_code, bool(other.info())) == (None, 400, True)


@pytest.mark.parametrize("typed", ["8f3d", "acme:8f3d", "bob@acme.example"])
def test_a_denial_of_a_stranger_is_saved_and_said_to_match_nobody(root, acme, page, typed):
    acme.sign_in(PERSON)
    assert "matches nobody" in messages_after(root, root.save(page, denied_subjects=typed))
    assert "matches nobody" not in messages_after(root, root.save(page, denied_subjects=f"{typed}\r\n8f3c"))
    assert Provider.objects.get().denied_subjects == [typed, "8f3c"]


def test_an_address_that_two_people_have_denies_neither_by_a_guess(root, acme, page):
    acme.sign_in(PERSON), acme.sign_in(PERSON | {"sub": "77aa"})
    assert "['77aa', '8f3c']" in errors(root.save(page, denied_subjects="ada@acme.example"))["denied_subjects"]


def test_an_import_names_the_subject_that_an_address_stands_for(acme):
    acme.sign_in(PERSON)
    printed = import_file({"providers": [acme.entry(denied_subjects=["ada@acme.example"])]})
    assert "denies nobody: the subject is ['8f3c']" in printed


@pytest.mark.parametrize("pasted", ["acme:8f3c", "ada@acme.example", "acme:stranger", "bob@acme.example"])
def test_a_new_identity_that_was_copied_from_the_sessions_is_said_to_match_nobody(root, acme, provider, pasted):
    acme.sign_in(PERSON)
    get_user_model().objects.create(username="ada")
    answer = root.save(url("identity_add"), provider=provider.pk, subject=pasted, account="ada")
    assert "matches nobody" in messages_after(root, answer)
    assert Identity.objects.get(subject="8f3c").user.username != "ada"


SLIPS = {
    "joined lines": ({"tenants": "org-1 = north, org-2 = globex"}, "give each a line of its own"),
    "with no spaces": ({"tenants": "org-1=north,org-2=globex"}, "give each a line of its own"),
    "with some spaces": ({"tenants": "org-1=north, org-2 = globex"}, "give each a line of its own"),
    "joined claims": ({"required_claims": "azp=portal, ver=2"}, "give each a line of its own"),
    "role": ({"role_perms": "Admins = users:delete"}, "will never be granted"),
    "issuer": ({"issuer": "https://new.example/"}, "still fetched from 'https://idp.acme.example/keys'"),
    "shared tenant": ({"tenants": "t-1 = globex"}, "also a tenant of globex"),
    "client": ({"clients-0-jwks": '{"keys": [%s, {"kty": "x"}]}'}, "is skipped"),
}


@pytest.mark.parametrize("button", ["_save", "_continue"])
@pytest.mark.parametrize("slip", SLIPS)
def test_a_warning_is_on_the_page_that_follows_the_save_once(root, acme, globex, page, slip, button):
    acme.register(jwks=None, jwks_uri="https://idp.acme.example/keys")
    typed, warning = SLIPS[slip]
    typed = {name: text.replace("%s", str(key("more").jwk()).replace("'", '"')) for name, text in typed.items()}
    following = root.get(root.saved(page, typed | {button: "1"}).url)
    assert following.text.replace("&#x27;", "'").count(warning) == 1
    assert warning not in messages_after(root, root.save(page, name="Acme"))


def test_a_distinguished_name_is_not_taken_for_joined_lines(root, page):
    said = messages_after(root, root.save(page, required_claims="group = CN=Staff,DC=acme"))
    assert "line of its own" not in said


OBSTACLES = {
    "every client of the provider is disabled": lambda: Client.objects.update(enabled=False),
    "no enabled client of the provider can authenticate": lambda: Client.objects.update(jwks={"keys": []}),
    "the user is inactive": lambda: get_user_model().objects.filter(is_staff=False).update(is_active=False),
    "does not have allow_staff": lambda: get_user_model().objects.update(is_staff=True),
}


@pytest.mark.parametrize("obstacle", OBSTACLES)
def test_the_token_test_says_what_would_stop_the_sign_in(root, acme, provider, obstacle):
    acme.sign_in()
    OBSTACLES[obstacle]()
    answer = root.submit(url("provider_test_token", provider.pk), token=acme.subject_token())
    assert "Accepted" not in answer.text
    assert obstacle in answer.context_data["report"].refusal


def test_the_token_test_says_that_there_is_no_client_yet(root, acme, provider):
    Client.objects.all().delete()
    assert "no client yet" in root.submit(url("provider_test_token", provider.pk), token=acme.subject_token()).text


def search(root, request_id):
    return root.get(url("auditevent_changelist"), {"q": request_id})


@pytest.mark.parametrize("model", [Client, Provider])
def test_a_disabled_clients_request_id_finds_its_row(root, acme, model):
    model.objects.update(enabled=False)
    found = search(root, acme.exchange()["X-Request-Id"])
    assert [event.client_id for event in found.context_data["cl"].result_list] == [acme.client_id]
    assert "No event in this list" not in found.text


def test_a_request_id_with_no_row_is_explained(root, acme, caplog, clock):
    clock.move_to(time.time() // 3600 * 3600 + 3600)
    acme.client_key = key("not-registered")
    request_id = [acme.exchange()["X-Request-Id"] for _ in range(25)][-1]
    found = search(root, request_id)
    assert found.context_data["cl"].result_count == 0
    assert re.search(r"10 an hour.*search the logger handoff_rp", found.text)
    assert request_id in caplog.text


def test_audit_rows_name_the_operator(root, acme, page):
    acme.sign_in()
    root.saved(page, {"denied_subjects": "alice", "clients-0-client_name": "Portal"})
    name = root.user.username
    rows = AuditEvent.objects.filter(event="trust_changed", actor=name).order_by("pk")
    assert [row.reason for row in rows] == ["provider changed: denied_subjects", "client changed: client_name"]
    assert reasons_for_ending() == [f"subject denied by {name}"]
    assert f"denied_subjects, by {name}" in search(root, name).text


def test_sessions_are_filtered_by_the_day_in_the_sites_time_zone(root, acme, settings):
    settings.TIME_ZONE = "Europe/Berlin"
    for subject, hour in (("before", 22), ("after", 23)):
        acme.sign_in({"sub": subject})
        at = datetime(2026, 1, 10, hour, 30, tzinfo=timezone.utc).timestamp()
        HandoffSession.objects.filter(started_at__gt=at + 86400).update(started_at=at, expires_at=at + 1800)
    acme.sign_in({"sub": "today"})
    page = url("handoffsession_changelist")

    def subjects(query):
        return [record.token.subject for record in root.get(page + query).context_data["cl"].result_list]

    first_link = re.search(r'href="(\?day=[0-9-]+)"', root.get(page).text)[1]
    assert list(map(subjects, ["?day=2026-01-10", "?day=2026-01-11", first_link])) == [["before"], ["after"], ["today"]]
    assert {root.get(page, {"day": day}).status_code for day in ("x", "0001-01-01", "9999-12-31")} <= {200, 302}


def test_a_person_whose_subject_is_their_address_can_be_linked_anew(root, acme, provider):
    acme.sign_in({"sub": "ada@acme.example", "email": "ada@acme.example"})
    Identity.objects.get().delete()
    get_user_model().objects.create(username="ada")
    answer = root.save(url("identity_add"), provider=provider.pk, subject="ada@acme.example", account="ada")
    assert "matches nobody" not in messages_after(root, answer)
