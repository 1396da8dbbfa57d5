"""A site whose ``pre_save`` receiver calls ``full_clean()`` on every row."""

import pytest
from django.apps import apps
from django.contrib.auth.models import User
from django.contrib.sessions.models import Session
from django.core.exceptions import ValidationError
from django.db import IntegrityError
from django.db.models.signals import pre_save
from django.forms import modelform_factory

from handoff_rp import testing
from handoff_rp.contrib.authorize.models import Grant, Pseudonym, Registration
from handoff_rp.contrib.firstparty.models import Passkey, PhoneNumber
from handoff_rp.internal.sessions import codes
from handoff_rp.internal.store import store
from handoff_rp.internal.tokens import signing_keys
from handoff_rp.internal.users import identities
from handoff_rp.models import AuditEvent, Client, Cutoff, HandoffSession, Identity, Provider, SigningKey, UserOrigin
from handoff_rp.models.base import BaseModel
from tests.support.answers import bad_code, refused
from tests.support.apps import App, local_browser
from tests.support.clients import Browser, command
from tests.support.database import UsersOnAReplica
from tests.support.idp_messages import logout, logout_token
from tests.support.native import Authenticator, Native
from tests.support.registration import as_app, register

OUR_MODELS = [model for model in apps.get_models() if model.__module__.startswith("handoff_rp.")]


@pytest.fixture(autouse=True)
def cleaned(site, configure):
    """Install the receiver, and yield the models that it has cleaned. In the end, every stored row must be valid."""
    configure(CACHE=None)
    senders = set()

    def clean(sender, instance, **kwargs):
        # Django saves a session as a new instance each time, so its own sessions fail the check for uniqueness.
        if sender is not Session:
            instance.full_clean()
            senders.add(sender)

    pre_save.connect(clean)
    yield senders
    pre_save.disconnect(clean)
    for model in OUR_MODELS:
        for row in model.objects.all():
            row.full_clean()


def test_every_model_has_the_base():
    assert [model for model in OUR_MODELS if not issubclass(model, BaseModel)] == []


def test_an_import_a_first_handoff_a_return_a_renewal_and_a_logout(acme, cleaned):
    acme.sign_in({"name": "Tova Quill", "email": "tova@acme.example"})
    browser = acme.sign_in({"name": "Tova", "perms": []})
    assert acme.bearer("/session/renew", acme.token({"sid": "second"})).json() == {"renewed": 2}
    assert logout(acme, sub="alice").status_code == 200
    assert browser.info() is None
    acme.register(name="Renamed")
    assert cleaned >= {Provider, Client, SigningKey, Identity, User, HandoffSession, AuditEvent, Cutoff}


def test_a_first_api_call_and_the_testing_helpers(acme):
    assert acme.http.get("/api/me", headers={"Authorization": f"Bearer {acme.token()}"}).status_code == 200
    assert testing.sign_in(Browser(), user=User.objects.create_user("own")).username == "own"


def test_deleting_an_identity_hands_the_account_to_the_site(acme):
    acme.sign_in()
    Identity.objects.get().delete()
    assert not UserOrigin.objects.get().is_partners


def test_keys_are_rotated_and_revoked(acme):
    acme.token()
    command("handoff_keys", "rotate", "--now")
    command("handoff_keys", "revoke", SigningKey.objects.last().kid)
    assert acme.sign_in().info()


def test_a_code_that_the_store_gives_twice_is_refused(acme, monkeypatch):
    code = acme.code()
    stored = codes.peek(code)
    monkeypatch.setattr(codes, "take_stored", lambda key: stored)
    assert Browser().redeem(code).status_code == 200
    bad_code(Browser().redeem(code))


def test_the_second_of_two_first_handoffs_gets_the_same_user(acme, monkeypatch):
    acme.sign_in()
    find = identities.find

    def miss_once(sub):
        monkeypatch.setattr(identities, "find", find)

    monkeypatch.setattr(identities, "find", miss_once)
    acme.sign_in()
    assert User.objects.count() == 1


def test_a_replay_key_is_remembered_once():
    assert [store().remember_once("key", 60) for _ in range(2)] == [True, False]


def test_a_replayed_logout_is_refused(acme):
    token = logout_token(acme, sub="alice")
    assert [logout(acme, token).status_code for _ in range(2)] == [200, 400]


def test_a_worker_that_loses_the_race_for_a_key_number_gets_an_integrity_error():
    signing_keys.ensure_key()
    with pytest.raises(IntegrityError):
        SigningKey.objects.create(**SigningKey.objects.values().get())


def test_a_session_is_saved_without_looking_for_its_user_on_a_replica(acme, settings):
    acme.sign_in()
    record = HandoffSession.objects.get()
    settings.DATABASE_ROUTERS = [UsersOnAReplica()]
    record.save()
    settings.DATABASE_ROUTERS = []


def test_a_registration_and_its_grants(configure, cleaned):
    configure(REGISTRATION="open", SCOPES={"api": {"registrable": True}})
    app = as_app(register())
    assert app.call(app.tokens(local_browser())).status_code == 200
    assert cleaned >= {Registration, Pseudonym, Grant}
    pseudonym = Pseudonym.objects.get()
    with pytest.raises(IntegrityError):  # get_or_create relies on this error when it loses a race
        Pseudonym.objects.create(client=pseudonym.client, user=pseudonym.user, value="other")


def test_a_grant_from_a_handoff_session_is_refreshed(acme):
    app = App().register(grant_types=["authorization_code", "refresh_token"])
    assert app.refresh(app.tokens(acme.sign_in())).status_code == 200


def test_a_passkey_is_enrolled_once():
    User.objects.create_user("member", password="pw")
    native, authenticator = Native().allow("password"), Authenticator()
    token = native.signed_in()["access_token"]

    def enrol():
        options = native.bearer("/oauth2/passkeys", token).json()["passkey_options"]
        return native.bearer("/oauth2/passkeys", token, passkey=authenticator.create(options))

    assert enrol().status_code == 201
    # The same credential now comes for a second user.
    User.objects.create_user("second", password="pw")
    token = native.signed_in(username="second")["access_token"]
    refused(enrol(), "invalid_request", "enrolled already")
    assert Passkey.objects.count() == 1


def test_a_value_that_is_really_wrong_is_still_refused():
    with pytest.raises(ValidationError) as caught:
        Provider(slug="s" * 51, issuer="").save()
    assert set(caught.value.message_dict) == {"slug", "issuer"}


def test_outside_a_save_uniqueness_and_foreign_keys_are_checked():
    first, second = User.objects.create_user("first"), User.objects.create_user("second")
    number = PhoneNumber.objects.create(user=first, number="+15555550100").number
    duplicate = PhoneNumber(user=second, number=number)
    with pytest.raises(IntegrityError):
        duplicate.save()
    with pytest.raises(ValidationError, match="already exists"):
        duplicate.full_clean()
    with pytest.raises(ValidationError, match="user"):
        PhoneNumber(user_id=second.pk + 1, number="+15555550101").full_clean()
    form = modelform_factory(PhoneNumber, fields=["user", "number"])({"user": second.pk, "number": number})
    assert list(form.errors) == ["number"]
