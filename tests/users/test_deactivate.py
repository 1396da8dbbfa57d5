"""The ready-made REMOVE_USER hook, where it has nothing to write."""

import pytest
from django.contrib.auth.models import User
from django.core.exceptions import ImproperlyConfigured

from handoff_rp.internal.users import user_fields
from handoff_rp.users import deactivate


@pytest.fixture
def leaver(acme):
    acme.sign_in()
    acme.register(denied_subjects=["alice"])
    return User.objects.get()


def test_it_says_so_if_the_user_model_has_no_is_active_field(leaver, monkeypatch):
    has_field = user_fields.has_field
    monkeypatch.setattr(user_fields, "has_field", lambda name: name != "is_active" and has_field(name))
    with pytest.raises(ImproperlyConfigured, match="needs a field is_active"):
        deactivate(leaver, "acme", "acme")


def test_it_saves_a_leaver_only_once(leaver, monkeypatch):
    deactivate(leaver, "acme", "acme")
    saves = []
    monkeypatch.setattr(User, "save", lambda user, **options: saves.append(user))
    deactivate(leaver, "acme", "acme-labs")
    assert (User.objects.get().is_active, saves) == (False, [])
