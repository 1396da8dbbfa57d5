"""Writes that our own code never makes."""

import pytest
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError

from handoff_rp.contrib.authorize.models import Pseudonym
from handoff_rp.models import Client, Identity, Provider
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
