import pytest
from django.contrib.auth.base_user import AbstractBaseUser
from django.db import models
from django.db.models.functions import Lower
from django.test.utils import isolate_apps

from handoff_rp.context import Handoff
from handoff_rp.internal.users import profiles, user_fields


@pytest.mark.parametrize(
    ("username", "unique", "meta", "is_copied"),
    [
        ("login", False, {}, True),
        ("login", False, {"constraints": [models.UniqueConstraint(Lower("login"), name="one")]}, True),
        ("email", False, {}, False),
        ("login", True, {}, False),
        ("login", False, {"constraints": [models.UniqueConstraint(fields=["email"], name="one")]}, False),
        ("login", False, {"constraints": [models.UniqueConstraint(Lower("email"), name="one")]}, False),
        ("login", False, {"constraints": [models.UniqueConstraint(models.F("email"), name="one")]}, False),
        ("login", False, {"unique_together": [("email", "login")]}, False),
    ],
)
@isolate_apps("handoff_rp")
def test_a_partner_cannot_set_an_address_that_names_its_owner(monkeypatch, username, unique, meta, is_copied):
    class Person(AbstractBaseUser):
        USERNAME_FIELD = username
        login, email, name = models.TextField(), models.EmailField(unique=unique), models.IntegerField()
        Meta = type("Meta", (), {"app_label": "handoff_rp", **meta})

    monkeypatch.setattr(user_fields, "get_user_model", lambda: Person)
    handoff = Handoff(email="a@acme.example", name="A")
    assert user_fields.changed_names(handoff, Person()) == {}
    assert bool(profiles._address_to_store(handoff, is_owned=False)) == is_copied
    assert profiles._address_to_store(handoff, is_owned=True) == "a@acme.example"
