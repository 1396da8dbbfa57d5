"""The admin with 50,000 tenants, 60 clients, or very many identities and sessions."""

import pytest
from django.contrib import admin
from django.contrib.auth import get_user_model
from django.db import models

from handoff_rp.internal.text import digest
from handoff_rp.models import Client, HandoffSession, Identity, Provider
from tests.support.admin_pages import Operator, controls, messages_after, url
from tests.support.changes import instances_made, multiply_latest_session


def add_identities(provider, count):
    user = get_user_model().objects.create(username="shared")
    rows = [Identity(provider=provider, subject=str(n), key=digest(f"acme:{n}"), user=user) for n in range(count)]
    Identity.objects.bulk_create(rows)


@pytest.mark.parametrize("size", ["50,000 tenants", "60 clients"])
def test_a_large_provider_is_saved_and_disabled_on_its_page(root, acme, provider, size):
    [client] = acme.entry()["clients"]
    browser = acme.sign_in()
    if size == "60 clients":
        acme.register(clients=[client | {"client_id": f"client-{number}"} for number in range(59)])
    else:
        more = {f"{number:032}": f"tenant-{number:020}" for number in range(50_000)}
        Provider.objects.update(tenants=provider.tenants | more)
    before, page = Provider.objects.get(), url("provider_change", provider.pk)
    assert root.save(page, enabled=None, name="Acme").status_code == 302
    after = Provider.objects.get()
    assert (after.enabled, after.name, after.tenants == before.tenants, browser.info()) == (False, "Acme", True, None)
    assert Client.objects.count() == (60 if size == "60 clients" else 1)
    assert "too many for this" in root.get(page).text


def test_edits_of_clients_are_kept_if_the_provider_has_got_too_many_meanwhile(root, acme, provider):
    page, [client] = url("provider_change", provider.pk), acme.entry()["clients"]
    opened = root.get(page)
    acme.register(clients=[client | {"client_id": f"client-{number}"} for number in range(25)])
    root.saved(page, {"clients-0-enabled": None}, page=opened)
    assert not Client.objects.get(client_id=acme.client_id).enabled
    assert "clients-TOTAL_FORMS" not in controls(root.get(page))


@pytest.mark.parametrize("model", [Provider, Client])
def test_the_list_disables_a_row_whose_form_would_be_refused(root, acme, model):
    browser = acme.sign_in()
    model.objects.update(jwks_uri="not a URL")
    page, ticked = url(f"{model._meta.model_name}_changelist"), model.objects.get().pk
    Operator(f"view_{model._meta.model_name}").submit(page, action="disable", _selected_action=ticked, index=0)
    assert browser.info()
    root.submit(page, action="disable", _selected_action=ticked, index=0)
    assert (model.objects.get().enabled, browser.info()) == (False, None)


@pytest.mark.parametrize("page", ["identity_changelist", "client_changelist"])
def test_a_list_loads_no_copy_of_the_providers_tenants(root, provider, page):
    add_identities(provider, 20)
    with instances_made(Provider) as loaded:
        assert "acme" in root.get(url(page)).text
    assert not any("tenants" in vars(each) for each in loaded)


@pytest.mark.parametrize("way", ["page", "action"])
def test_the_deletion_page_counts_what_would_go(root, provider, way):
    add_identities(provider, 300)
    with instances_made(Identity) as loaded:
        if way == "page":
            page = root.get(url("provider_delete", provider.pk))
        else:
            page = root.submit(url("provider_changelist"), action="delete_selected", _selected_action=provider.pk)
    assert len(loaded) <= 1
    assert dict(page.context_data["model_count"]) == {"providers": 1, "clients": 1, "identities": 300}
    root.submit(url("provider_delete", provider.pk), post="yes")
    assert not Identity.objects.exists()


def test_the_action_that_ends_sessions_takes_only_as_many_as_a_request_can_finish(root, acme):
    acme.sign_in()
    multiply_latest_session(2000)
    page = url("handoffsession_changelist")
    ticked = root.get(page).text.partition('name="_selected_action" value="')[2].partition('"')[0]
    answer = root.submit(page, action="end", select_across=1, _selected_action=ticked, index=0)
    assert "Nothing was ended" in messages_after(root, answer)
    assert HandoffSession.objects.live().count() == 2001


def test_one_more_can_be_denied_however_long_the_list_is(root, acme, provider):
    browser, denied = acme.sign_in(), [f"{number:036}" for number in range(6000)]
    Provider.objects.update(denied_subjects=denied)
    page = url("provider_change", provider.pk)
    refused = root.save(page, denied_subjects_more="acme:alice", launch_url="nonsense")
    assert denied[0] not in refused.text
    root.saved(page, page=refused, launch_url="")
    root.saved(page, name="Acme")
    assert (Provider.objects.get().denied_subjects, browser.info()) == ([*denied, "alice"], None)


def test_the_action_that_disables_asks_about_each_row(root, acme, globex, monkeypatch):
    page, may_change = admin.site.get_model_admin(Provider), lambda request, obj=None: not obj or obj.slug == "acme"
    monkeypatch.setattr(page, "has_change_permission", may_change)
    ticked = list(Provider.objects.values_list("pk", flat=True))
    root.submit(url("provider_changelist"), action="disable", _selected_action=ticked, index=0)
    assert Provider.objects.get(enabled=True).slug == "globex"


def test_the_action_that_disables_is_not_offered_to_a_reader(provider):
    assert 'value="disable"' not in Operator("view_provider").get(url("provider_changelist")).text


def test_a_deletion_needs_what_the_admins_of_the_related_rows_ask_for(provider, monkeypatch):
    add_identities(provider, 1)
    monkeypatch.setattr(admin.site.get_model_admin(Identity), "cascades", False)
    answer = Operator("delete_provider").submit(url("provider_delete", provider.pk), post="yes")
    assert (answer.status_code, Provider.objects.count()) == (403, 1)


def test_a_denial_is_kept_if_the_list_has_got_too_long_for_the_form_meanwhile(root, provider):
    page = url("provider_change", provider.pk)
    opened = root.get(page)
    denied = [f"{number:036}" for number in range(6000)]
    Provider.objects.update(denied_subjects=denied)
    root.saved(page, page=opened, denied_subjects="alice")
    assert set(Provider.objects.get().denied_subjects) == {*denied, "alice"}


def test_the_deletion_page_names_the_rows_that_protect_a_provider(root, provider, monkeypatch):
    add_identities(provider, 2)
    monkeypatch.setattr(Identity._meta.get_field("provider").remote_field, "on_delete", models.PROTECT)
    page = root.submit(url("provider_delete", provider.pk), post="yes")
    assert (page.context_data["protected"], Provider.objects.count()) == (["Identities: 2"], 1)


def test_a_related_model_that_is_not_in_the_admin_does_not_stop_a_deletion(provider, monkeypatch):
    add_identities(provider, 1)
    page = url("provider_delete", provider.pk)
    monkeypatch.delitem(admin.site._registry, Identity)
    Operator("delete_provider").submit(page, post="yes")
    assert not Provider.objects.exists()


def test_the_action_that_deletes_asks_about_each_row(root, acme, globex, monkeypatch):
    page = admin.site.get_model_admin(Provider)
    monkeypatch.setattr(page, "has_delete_permission", lambda request, obj=None: not obj or obj.slug == "acme")
    ticked = list(Provider.objects.values_list("pk", flat=True))
    answer = root.submit(url("provider_changelist"), action="delete_selected", _selected_action=ticked, post="yes")
    assert (answer.status_code, Provider.objects.count()) == (403, 2)
