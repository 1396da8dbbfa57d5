"""Writes that our own code never makes."""

import pytest
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError

from handoff_rp.contrib.authorize.models import Pseudonym
from handoff_rp.models import Client, Identity, Provider, UserOrigin
from tests.support.clients import import_file
from tests.support.people import identities


def test_a_providers_primary_key_cannot_change(acme):
    Provider.objects.get().clients.all().delete()
    before = Provider.objects.get().pk
    with pytest.raises(ValueError, match="primary key cannot change"):
        Provider.objects.update(id=before + 1)
    assert Provider.objects.get().pk == before


def test_full_clean_outside_a_save_finds_a_broken_constraint(acme):
    members = {"client": Client.objects.get(), "user": User.objects.create(username="own")}
    Pseudonym.objects.create(**members)
    with pytest.raises(ValidationError):
        Pseudonym(**members).validate_constraints()


def test_an_identity_with_no_user_is_exported(acme):
    Identity.objects.create(provider=Provider.objects.get(), subject="alice")
    assert '"is_partners_user": false' in identities("export", "acme", "alice")


@pytest.mark.parametrize("name", ["provider", "provider_id"])
def test_a_field_that_was_read_again_is_not_taken_for_an_edit(acme, globex, name):
    client, rows = Client.objects.get(client_id=acme.client_id), Client.objects.filter(client_id=acme.client_id)
    rows.update(provider=Provider.objects.get(slug="globex"))
    client.refresh_from_db(fields=[name])
    rows.update(provider=Provider.objects.get(slug="acme"))
    client.save()
    assert rows.get().provider.slug == "acme"


def test_a_deleted_provider_can_be_added_again_on_purpose(acme):
    provider = Provider.objects.get()
    Provider.objects.all().delete()
    provider._state.adding = True
    provider.save()
    assert Provider.objects.get().slug == "acme"


def test_a_conflict_in_a_field_that_is_not_saved_does_not_count(acme):
    provider = Provider.objects.get()
    Provider.objects.update(name="Theirs")
    provider.name, provider.allow_staff = "Ours", True
    provider.save(update_fields=["allow_staff"])
    assert Provider.objects.values_list("name", "allow_staff").get() == ("Theirs", True)


def test_an_identity_with_no_user_can_be_denied_and_deleted(acme, configure):
    configure(REMOVE_USER="handoff_rp.users.deactivate")
    Identity.objects.create(provider=Provider.objects.get(), subject="alice", tenants=["acme"])
    said = import_file({"providers": [acme.entry(denied_subjects=["alice"])]})
    assert "REMOVE_USER" not in said
    Identity.objects.all().delete()
    assert (Identity.objects.count(), UserOrigin.objects.count()) == (0, 0)
