"""Release 0.1.0's rows, and its workers, on today's tables. Its models are those of its migration."""

import secrets
import time
from importlib import import_module
from types import SimpleNamespace

import pytest
from django.apps import apps
from django.contrib.auth import get_user_model
from django.db import connection
from django.db.migrations.loader import MigrationLoader
from django.db.models import Q

from handoff_rp.models import AuditEvent, HandoffSession, Identity, Provider, UserOrigin
from tests.support.access_tokens import acting
from tests.support.admin_pages import Operator, url
from tests.support.idp_messages import logout, push
from tests.support.users import handed_in, log_in

User = get_user_model()


@pytest.fixture(scope="module")
def old():
    released = [("handoff_rp", "0001_initial"), ("auth", "0012_alter_user_first_name_max_length")]
    return MigrationLoader(None).project_state(released).apps.get_model


def migrate_origins():
    module = import_module("handoff_rp.migrations.0003_origins_of_earlier_users")
    module.record_origins(apps, SimpleNamespace(connection=connection))


def earlier_user(backend, subject="alice"):
    user = User.objects.get(pk=backend.sign_in({"sub": subject}).get("/whoami/").json()["user"])
    UserOrigin.objects.all().delete()
    return user


def set_password(user, **fields):
    User.objects.filter(pk=user.pk).update(**fields)
    user.refresh_from_db()
    user.set_password("pw")
    user.save()
    return user.username


def test_its_workers_can_add_and_delete_rows(acme, old):
    old("handoff_rp.Provider").objects.create(slug="old", issuer="urn:old")
    acme.register(allow_delegation=True).sign_in(None, **acting(acme))
    handed_in(acme, sub="bob")
    old("auth.User").objects.all().delete()
    connection.check_constraints()
    assert (Provider.objects.get(slug="old").events_issuer, HandoffSession.objects.count()) == ("", 0)


def test_its_workers_find_a_session_that_was_renewed_under_another_login(acme, old):
    acme.sign_in({"sid": "first"})
    acme.bearer("/session/renew", acme.token({"sid": "second"}))
    assert old("handoff_rp.HandoffSession").objects.filter(Q(actor_key__isnull=False) | Q(sid_key=-1)).exists()
    acme.register(allow_delegation=True).register()
    assert HandoffSession.objects.live().exists()  # it has no actor, so it does not end with delegation


def test_messages_find_the_sessions_that_it_wrote(acme):
    acme.register(allow_delegation=True)
    by_email, delegated = acme.sign_in({"email": "a@acme.example"}), acme.sign_in({"sub": "b"}, **acting(acme, sid="s"))
    HandoffSession.objects.update(email_key=None)
    apps.get_model("handoff_rp.SessionLogin").objects.all().delete()
    logout(acme, sid="s")
    assert (bool(by_email.info()), delegated.info()) == (True, None)
    push(acme, sub_id={"format": "email", "email": "a@acme.example"})
    assert by_email.info() is None


def test_its_users_stay_a_partners_under_a_new_name_and_password(acme):
    user = earlier_user(acme)
    Identity.objects.update(follows_provider=False)
    migrate_origins()
    acme.register(denied_subjects=["alice"])
    assert log_in(set_password(user, username="alice"))[1].status_code == 403


@pytest.mark.parametrize("migrated", [True, False])
def test_a_user_who_reset_the_password_before_is_known_by_the_username(acme, migrated):
    username = set_password(earlier_user(acme))
    if migrated:
        Provider.objects.all().delete()
        UserOrigin.objects.all().delete()
        migrate_origins()
    else:  # made by a worker of 0.1.0 after the migration
        acme.register(enabled=False)
        assert log_in(username)[1].status_code == 403
        Provider.objects.all().delete()
    assert log_in(username)[1].status_code == 403


def test_a_user_with_a_new_name_and_password_is_known_by_the_identity(acme):
    username = set_password(earlier_user(acme), username="alice")
    migrate_origins()
    acme.register(denied_subjects=["alice"])
    assert log_in(username)[1].status_code == 403


@pytest.mark.parametrize("cleaned_up", [HandoffSession, AuditEvent])
def test_the_tenants_of_its_users_are_found(acme, cleaned_up):
    username = set_password(earlier_user(acme))
    Identity.objects.update(tenants=None)
    cleaned_up.objects.all().delete()
    migrate_origins()
    acme.register(denied_tenants=["acme"])
    assert log_in(username)[1].status_code == 403


def test_a_user_that_its_worker_made_after_the_migration_is_known_by_the_password(acme, configure, browser):
    user = earlier_user(acme)
    Provider.objects.all().delete()
    UserOrigin.objects.all().delete()
    browser.force_login(user, "django.contrib.auth.backends.ModelBackend")
    assert browser.get("/whoami/").json()["user"] is None


def test_the_migration_leaves_the_site_its_own_and_those_handed_to_it(acme, configure, old):
    unlinked = earlier_user(acme)
    old("handoff_rp.Identity").objects.all().delete()
    look_alike = User.objects.create_user(f"{secrets.token_hex(10)}-{int(time.time())}")
    linked = User.objects.create_user("mary-jane")
    identity = Identity.objects.create(provider=Provider.objects.get(), subject="m", user=linked)
    Operator().saved(url("identity_change", identity.pk), follows_provider="on")
    migrate_origins()
    configure(HANDOFF_ONLY=True)
    assert {log_in(set_password(user))[1].status_code for user in (unlinked, look_alike, linked)} == {302}
