"""Signing keys, audit events and sessions."""

import re

import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import User
from django.db import connection
from django.test.utils import CaptureQueriesContext

from handoff_rp.models import AuditEvent, HandoffSession, Identity, Provider, SigningKey
from tests.support.admin_pages import Operator, url
from tests.support.clients import command

SESSIONS = url("handoffsession_changelist")


def listed(response):
    return list(response.context["cl"].result_list)


def ticks(response):
    return re.findall(r'name="_selected_action" value="(.+?)"', response.text)


def test_signing_keys_show_their_state_and_no_private_part(root, acme):
    acme.token()
    command("handoff_keys", "rotate")
    text = root.get(url("signingkey_changelist")).text
    assert re.findall(r'field-state">(\w+)', text) == ["next", "active"]
    for key in SigningKey.objects.all():
        page = root.get(url("signingkey_change", key.pk)).text
        assert key.kid in page
        assert key.sealed_private_key[-30:] not in page + text


@pytest.mark.parametrize("model", [SigningKey, AuditEvent])
def test_not_even_a_superuser_can_write_keys_or_the_trail(root, acme, model):
    acme.token()
    name, pk = model._meta.model_name, model.objects.first().pk
    pages = [url(f"{name}_add"), url(f"{name}_change", pk), url(f"{name}_delete", pk)]
    assert [root.submit(page, post="yes").status_code for page in pages] == [403] * 3


def test_the_trail_is_searched_and_filtered(root, acme, globex):
    acme.sign_in({"sub": 'Pat "P" Tester'})
    request_id = globex.exchange({"aud": "other"})["X-Request-Id"]

    def found(**query):
        return [(row.event, row.provider) for row in listed(root.get(url("auditevent_changelist"), query))]

    assert found(q=f" {request_id} ") == found(event="exchange_refused") == [("exchange_refused", "globex")]
    assert found(q='pat "P" t') == [("session_started", "acme")]
    assert found(q="globex") == found(provider="globex", hours="1") != []
    AuditEvent.objects.update(at="2020-01-01T00:00Z")
    assert found(hours="24") == []


def test_the_trail_is_never_counted_in_full(root, acme):
    with CaptureQueriesContext(connection) as queries:
        root.get(url("auditevent_changelist"), {"_facets": "1"})
    [count] = [query["sql"] for query in queries if "COUNT(" in query["sql"]]
    assert "LIMIT 10000" in count


def test_one_session_is_ended_and_its_digest_is_nowhere(acme):
    alice, other_browser, bob = acme.sign_in(), acme.sign_in(), acme.sign_in({"sub": "bob"})
    operator = Operator("change_handoffsession")
    page = operator.get(SESSIONS, {"q": "ALICE"})
    assert len(ticks(page)) == 2
    first = min(ticks(page))
    operator.submit(SESSIONS, action="end", index=0, _selected_action=first)
    assert [bool(each.info()) for each in (alice, other_browser, bob)] == [False, True, True]
    assert operator.user.username in AuditEvent.objects.get(event="session_ended").reason
    after = operator.get(SESSIONS, {"state": "live"})
    assert "Ended 1 session." in after.text
    assert len(listed(after)) == 2
    seen = page.text + after.text + str(list(LogEntry.objects.values()))
    assert [row for row in HandoffSession.objects.all() if row.pk[:15] in seen] == []


def test_all_that_a_filter_finds_can_be_ended(root, acme, globex):
    browsers = [acme.sign_in(), acme.sign_in({"sub": "bob"}), globex.sign_in()]
    page = SESSIONS + "?provider=acme"
    root.submit(page, action="end", index=0, select_across=1, _selected_action=ticks(root.get(page))[0])
    assert [bool(each.info()) for each in browsers] == [False, False, True]


def test_ending_a_session_needs_the_change_permission(root, acme):
    browser, viewer = acme.sign_in(), Operator("view_handoffsession")
    assert len(listed(viewer.get(SESSIONS))) == 1
    viewer.submit(SESSIONS, action="end", index=0, _selected_action=ticks(root.get(SESSIONS)))
    assert browser.info()


@pytest.mark.parametrize("in_bulk", [False, True])
@pytest.mark.parametrize("model", [User, Provider])
def test_who_may_delete_a_user_or_a_provider_can(acme, model, in_bulk):
    browser, name = acme.sign_in(), model._meta.model_name
    pk, digest = model.objects.get().pk, HandoffSession.objects.get().pk
    operator, page = Operator(f"view_{name}", f"delete_{name}"), f"/admin/{model._meta.app_label}/{name}/"
    page, fields = (
        (page, {"action": "delete_selected", "_selected_action": pk}) if in_bulk else (f"{page}{pk}/delete/", {})
    )
    question = operator.submit(page, **fields) if in_bulk else operator.get(page)
    assert not question.context["perms_lacking"]
    assert digest not in question.text
    operator.submit(page, post="yes", **fields)
    assert not model.objects.filter(pk=pk).exists()
    assert not Identity.objects.exists()
    assert browser.info() is None
