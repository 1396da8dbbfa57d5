import pytest
from django.contrib.auth.base_user import AbstractBaseUser
from django.contrib.auth.models import User
from django.db import connection, models
from django.db.models.functions import Lower
from django.test.utils import CaptureQueriesContext, isolate_apps

from handoff_rp.context import Handoff
from handoff_rp.internal.users import admission, profiles, user_fields
from handoff_rp.models import UserOrigin
from handoff_rp.models.charsets import TextColumns
from tests.support.people import arrive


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


@isolate_apps("handoff_rp")
def test_only_a_unique_field_with_nothing_else_to_hold_gets_a_random_value(monkeypatch):
    class Person(AbstractBaseUser):
        USERNAME_FIELD = "email"
        email = models.EmailField(unique=True)
        handle = models.TextField(unique=True)
        badge = models.TextField(unique=True, default=str)
        phone = models.TextField(unique=True, null=True)  # noqa: DJ001
        Meta = type("Meta", (), {"app_label": "handoff_rp"})

    monkeypatch.setattr(user_fields, "get_user_model", lambda: Person)
    assert set(user_fields.generated_values(Handoff(provider="acme"))) == {"email", "handle"}
    assert user_fields.username_field() is None


def test_an_address_is_not_stored_without_the_letters_that_its_column_lacks(monkeypatch):
    monkeypatch.setattr(TextColumns, "_charsets_of", lambda columns, name: ["latin1"])
    field = user_fields.email_field()
    assert user_fields.can_hold(field, "a@m\u00fcller.example")
    assert not user_fields.can_hold(field, "a@\u0142\u00f3d\u017a.example")


@pytest.mark.parametrize(
    ("charset", "text", "fitted"),
    [
        ("latin1", "Zo\u00eb Dvo\u0159\u00e1k", "Zo\u00eb Dvor\u00e1k"),
        ("utf8mb3", "Tova \U0001f469\u200d\U0001f4bb Quill", "Tova Quill"),
        ("utf8mb3", "\u0645\u200d\u06cc \U0001f469", "\u0645\u200d\u06cc"),
        ("utf8mb4", "Tova \U0001f469", "Tova \U0001f469"),
    ],
)
def test_a_name_loses_only_what_its_column_cannot_hold(monkeypatch, charset, text, fitted):
    monkeypatch.setattr(TextColumns, "_charsets_of", lambda columns, name: [charset])
    assert TextColumns(User).fit("first_name", text) == fitted


def find_by_name(handoff):
    user = User.objects.get(username=handoff.subject)
    user.date_joined = None
    return user


def test_a_user_with_no_date_of_joining_whom_the_resolver_finds_stays_the_sites_own(acme, configure):
    configure(USER_RESOLVER=f"{__name__}.find_by_name")
    user = User.objects.create(username="alice")
    assert (arrive(acme), UserOrigin.objects.count()) == (user, 0)


@isolate_apps("handoff_rp")
def test_a_username_that_may_be_null_is_filled_and_a_unique_name_is_not(monkeypatch):
    class Person(AbstractBaseUser):
        USERNAME_FIELD = "login"
        login = models.TextField(unique=True, null=True)  # noqa: DJ001
        name = models.TextField(unique=True, null=True)  # noqa: DJ001
        Meta = type("Meta", (), {"app_label": "handoff_rp"})

    monkeypatch.setattr(user_fields, "get_user_model", lambda: Person)
    handoff = Handoff(provider="acme", name="Tova Quill")
    assert set(user_fields.generated_values(handoff)) == {"login"}
    assert (user_fields.changed_names(handoff, Person()), user_fields.address_of(Person())) == ({}, "")


def test_a_placeholder_is_no_address():
    assert user_fields.address_of(User(email="0123-acme" + user_fields.PLACEHOLDER_DOMAIN)) == ""


def test_a_name_that_had_to_be_fitted_is_not_written_at_each_arrival(acme, monkeypatch):
    monkeypatch.setattr(TextColumns, "_charsets_of", lambda columns, name: ["latin1"])
    arrive(acme, name="Dvo\u0159\u00e1k")
    with CaptureQueriesContext(connection) as queries:
        arrive(acme, name="Dvo\u0159\u00e1k")
    assert [each for each in queries if each["sql"].startswith("UPDATE") and "identity" in each["sql"]] == []


def test_a_manager_that_hides_nobody_is_not_asked_for_the_user(acme, django_assert_num_queries):
    user = arrive(acme)
    with django_assert_num_queries(0):
        assert admission.is_active(user)
