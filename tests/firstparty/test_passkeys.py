import json
import re

import cbor2
import pytest
from django.contrib.auth import get_user_model
from django.contrib.auth.hashers import make_password
from webauthn.helpers import base64url_to_bytes, bytes_to_base64url

from handoff_rp import signals
from handoff_rp.contrib.authorize.models import Grant
from handoff_rp.contrib.firstparty.internal import passkeys
from handoff_rp.contrib.firstparty.models import Passkey
from handoff_rp.models import AuditEvent, Identity, Provider
from tests.support.admin_pages import Operator
from tests.support.answers import refused
from tests.support.apps import App, local_browser
from tests.support.native import Authenticator, asks_for, otp

ANDROID = "android:apk-key-hash:AAAA"


def enrol(native, tokens, **fields):
    return native.bearer("/oauth2/passkeys", tokens["access_token"], **fields)


@pytest.fixture
def passkey(native):
    tokens, authenticator = native.signed_in(), Authenticator()
    created = authenticator.create(enrol(native, tokens).json()["passkey_options"])
    assert enrol(native, tokens, passkey=created).status_code == 201
    native.allow("passkey", "password")
    return authenticator


@pytest.mark.parametrize("username", ["member", None])
@pytest.mark.parametrize("origin", ["https://rp.example", ANDROID])
def test_signing_in_with_or_without_a_username(native, passkey, member, native_options, username, origin):
    """Appendix A.1."""
    native_options(PASSKEY_ORIGINS=[ANDROID])
    first = asks_for(native.challenge(username=username), "passkey", "password")
    claims = native.finish(native.challenge(first, passkey=passkey.get(first, origin=origin)))["claims"]
    assert (claims["sub"], claims["acr"]) == (f"local:{member.pk}", "mfa")


@pytest.mark.parametrize(
    "fault", [{"verified": False}, {"origin": ANDROID}, {"crossOrigin": True}, {"handle": "AAAA"}, {"handle": [1]}]
)
def test_a_faulty_assertion_fails_and_spends_its_challenge(native, passkey, fault):
    first = native.challenge()
    second = asks_for(native.challenge(first, passkey=passkey.get(first, **fault)), "passkey", "password")
    third = asks_for(native.challenge(first, passkey=passkey.get(first)), "passkey", "password")
    assert second.json()["passkey_options"] != first.json()["passkey_options"]
    assert native.challenge(first, passkey=passkey.get(third)).status_code == 200


def test_an_assertion_is_for_one_session_key_and_active_user(native, passkey):
    get_user_model().objects.create_user("second")
    first, forger = native.challenge(), Authenticator()
    assertion, forger.id, forger.handle = passkey.get(first), passkey.id, passkey.handle
    assert native.challenge(first, passkey=assertion).status_code == 200
    attempts = [(None, lambda offer: assertion), (None, forger.get), (None, Authenticator().get)]
    attempts += [("second", passkey.get), ("nobody", passkey.get)]
    attempts += [
        (None, lambda offer, junk=junk: junk)
        for junk in ("x", "{}", '{"response": []}', '{"id": 1, "response": {"clientDataJSON": "e30"}}')
    ]
    for username, answer in attempts:
        offer = native.challenge(username=username)
        assert native.challenge(offer, passkey=answer(offer)).json()["attempts_left"] == 4
    asks_for(native.challenge(passkey=assertion), "passkey", "password")
    get_user_model().objects.update(is_active=False)
    offer = native.challenge()
    assert native.challenge(offer, passkey=passkey.get(offer)).status_code == 400


def test_enrolling_needs_a_fresh_first_party_sign_in_with_the_second_factor(native, device, clock):
    native.allow("password", "password otp")
    weak = enrol(native, native.signed_in())
    assert (weak.status_code, 'acr_values="mfa", max_age="300"' in weak["WWW-Authenticate"]) == (401, True)
    strong = native.signed_in(acr_values="mfa", otp=otp(device))
    assert enrol(native, strong).json()["passkey_options"]["authenticatorSelection"]["userVerification"] == "required"
    assert enrol(native, App().register().tokens(local_browser("member"))).status_code == 403
    clock.shift(302)
    assert enrol(native, strong).status_code == 401
    by_last_step_alone = native.finish(native.challenge(strong, otp=otp(device)))
    assert enrol(native, by_last_step_alone).status_code == 401


def test_an_enrolment_needs_its_own_challenge_and_user_verification(native):
    tokens, other = native.signed_in(), native.signed_in()
    options = enrol(native, tokens).json()["passkey_options"]
    faulty = [
        Authenticator().create(options, **fault)
        for fault in (
            {"verified": False},
            {"origin": "https://evil.example"},
            {"challenge": "AAAA"},
            {"challenge": 1234},
        )
    ]
    for credential in ("junk", *faulty):
        refused(enrol(native, tokens, passkey=credential))
    refused(enrol(native, other, passkey=Authenticator().create(options)))
    assert not Passkey.objects.exists()


def test_an_enrolment_challenge_works_once_and_passkeys_are_bounded(native, monkeypatch):
    tokens = native.signed_in()
    options = enrol(native, tokens).json()["passkey_options"]
    for invented in ({"challenge": "AAAA"}, {"topOrigin": "https://evil.example"}):
        assert enrol(native, tokens, passkey=Authenticator().create(options, **invented)).status_code == 400
    refused(
        enrol(native, tokens, passkey=Authenticator().create(options, challenge="AAAA")), "invalid_request", "challenge"
    )
    monkeypatch.setattr(passkeys, "_MAX_PER_USER", 0)
    refused(enrol(native, tokens, passkey=Authenticator().create(options)), "invalid_request", "may have")


def test_a_counter_that_does_not_advance_is_a_cloned_key(native, passkey):
    statuses = []
    for passkey.count in (5, 5, 6):
        offer = native.challenge()
        statuses.append(native.challenge(offer, passkey=passkey.get(offer)).status_code)
    assert statuses == [200, 400, 200]


def test_enrolling_is_rate_limited_and_not_for_a_user_since_linked_to_a_partner(native, member, acme):
    tokens = native.signed_in()
    native.allow("password", rate="1/d")
    assert [enrol(native, tokens).status_code for _ in "12"] == [200, 429]
    Identity(provider=Provider.objects.get(), subject="linked", user=member).save()
    assert enrol(native, tokens).status_code == 403


def test_a_username_that_comes_late_keeps_the_challenge(native, passkey):
    first = native.challenge()
    assert native.challenge(first, username="member").json()["passkey_options"] == first.json()["passkey_options"]
    assert native.challenge(first, passkey=passkey.get(first)).status_code == 200


@pytest.mark.parametrize("fault", ["not enrolled", "another handle", "no challenge", "unreadable"])
def test_naming_the_user_does_not_make_a_bad_passkey_good(native, passkey, fault):
    first, stranger = native.challenge(username="member"), Authenticator()
    answer = {
        "not enrolled": lambda: native.challenge(first, passkey=stranger.get(first)),
        "another handle": lambda: native.challenge(first, passkey=passkey.get(first, handle="AAAA")),
        "no challenge": lambda: native.challenge(username="member", passkey=passkey.get(first)),
        "unreadable": lambda: native.challenge(first, passkey="{}"),
    }[fault]()
    asks_for(answer, "passkey", "password")


def test_each_users_passkey_and_counter_are_their_own(native, passkey, member):
    other, theirs = get_user_model().objects.create_user("other", password="pw"), Authenticator()
    tokens = native.signed_in(username="other")
    options = enrol(native, tokens).json()["passkey_options"]
    assert (options["excludeCredentials"], options["user"]["id"] == passkey.handle) == ([], False)
    enrol(native, tokens, passkey=theirs.create(options))
    theirs.count, passkey.count = 9, 1
    for authenticator, user in ((theirs, other), (passkey, member)):
        first = native.challenge()
        claims = native.finish(native.challenge(first, passkey=authenticator.get(first)))["claims"]
        assert claims["sub"] == f"local:{user.pk}"
    assert AuditEvent.objects.filter(event="passkey_added").count() == 2


def test_a_strangers_failures_do_not_lock_a_passkey_out(native, passkey, native_options):
    native_options(RATES={"account": "1/h"})
    for _ in "12":
        native.challenge(username="member", passkey="{}")
    first = native.challenge(username="member")
    assert native.challenge(first, passkey=passkey.get(first)).status_code == 200


@pytest.mark.parametrize("origin", ["https://rp.example:8443", "https://rp.example"])
def test_a_site_on_another_port_takes_its_own_origin_and_that_of_an_ios_app(native, passkey, configure, origin):
    configure(SITE_URL="https://rp.example:8443")
    first = native.challenge()
    assert native.challenge(first, passkey=passkey.get(first, origin=origin)).status_code == 200


def test_signing_in_wholly_anew_from_an_old_grant_is_fresh_enough_to_enrol(native, clock):
    tokens = native.signed_in()
    clock.shift(600)
    assert enrol(native, tokens).status_code == 401
    assert enrol(native, native.finish(native.challenge(tokens, password="pw"))).status_code == 200


def test_enrolling_counts_from_a_sign_ins_first_step(native, device, clock):
    half = native.allow("password otp").challenge(username="member", password="pw")
    clock.shift(400)
    assert enrol(native, native.finish(native.challenge(half, otp=otp(device)))).status_code == 401


def by_passkey(native, authenticator):
    first = native.challenge()
    return native.finish(native.challenge(first, passkey=authenticator.get(first)))


def test_deleting_a_passkey_ends_what_rests_on_it_and_nothing_else(native, passkey):
    tokens, second = by_passkey(native, passkey), Authenticator()
    enrol(native, tokens, passkey=second.create(enrol(native, tokens).json()["passkey_options"]))
    others, browser = [by_passkey(native, second), native.signed_in()], native.sign_in(token=tokens["access_token"])
    Passkey.objects.earliest("created_at").delete()
    assert (native.call(tokens).status_code, browser.info()) == (401, None)
    refused(native.refresh(tokens), "invalid_grant")
    assert [native.call(each).status_code for each in others] == [200, 200]
    assert AuditEvent.objects.filter(event="passkey_deleted").count() == 1
    get_user_model().objects.all().delete()
    assert AuditEvent.objects.filter(event="passkey_deleted").count() == 1


def test_a_grant_that_does_not_say_which_passkey_ends_with_any(native, passkey):
    tokens = by_passkey(native, passkey)
    Grant.objects.filter(pk=tokens["claims"]["gid"]).update(code_terms={"steps": ["passkey"]})
    Passkey.objects.all().delete()
    assert native.call(tokens).status_code == 401


def test_a_passkey_that_is_deleted_halfway_signs_nobody_in(native, passkey):
    first = native.allow("passkey password").challenge()
    second = asks_for(native.challenge(first, passkey=passkey.get(first)), "password")
    Passkey.objects.all().delete()
    refused(native.challenge(second, password="pw"), "invalid_grant", "passkey was deleted")


def test_the_admin_shows_when_a_passkey_was_enrolled_and_last_used(native, passkey):
    assert Passkey.objects.get().last_used_at is None
    by_passkey(native, passkey)
    row, page = Passkey.objects.get(), Operator().get("/admin/handoff_firstparty/passkey/").text
    assert row.created_at < row.last_used_at
    assert re.search(r'field-created_at[^>]*>[^<-]+</td><td class="field-last_used_at[^>]*>[^<-]+<', page)


def test_the_site_hears_of_passkeys_that_outlive_a_password(native, passkey, member, settings):
    heard, other = [], get_user_model().objects.create_user("other", password="pw")

    def hear(event, **kwargs):
        heard.append(event["subject"])

    signals.passkeys_outlived_password.connect(hear)
    member.save()
    settings.PASSWORD_HASHERS = ["django.contrib.auth.hashers.ScryptPasswordHasher", *settings.PASSWORD_HASHERS]
    assert member.check_password("pw") and member.password.startswith("scrypt")
    settings.PASSWORD_HASHERS = settings.PASSWORD_HASHERS[::-1]
    other.set_password("new")
    other.save()
    assert heard == []
    member.set_password("new")
    member.save(update_fields=["password"])
    member.password = make_password("newer")
    member.save(update_fields=["password"])
    member.set_unusable_password()
    member.save()
    assert heard == [str(member.pk)] * 3
    assert AuditEvent.objects.filter(event="passkeys_outlived_password").count() == 3


def test_an_attestations_certificates_are_never_loaded(native):
    tokens = native.signed_in()
    created = json.loads(Authenticator().create(enrol(native, tokens).json()["passkey_options"]))
    attested = cbor2.loads(base64url_to_bytes(created["response"]["attestationObject"]))
    attested |= {"fmt": "packed", "attStmt": {"alg": -7, "sig": b"x", "x5c": [b"would not load"]}}
    created["response"]["attestationObject"] = bytes_to_base64url(cbor2.dumps(attested))
    assert enrol(native, tokens, passkey=json.dumps(created)).status_code == 201


def test_an_assertion_counts_for_nothing_where_no_challenge_was_issued(native, passkey):
    """The library would read a missing challenge as the base64 text "None"."""
    assertion = passkey.get(native.challenge(), challenge="None")
    asks_for(native.challenge(passkey=assertion), "passkey", "password")


def test_after_the_password_an_unknown_passkey_is_a_wrong_answer_and_no_outage(native, passkey):
    half = native.allow("password passkey").challenge(username="member", password="pw")
    again = asks_for(native.challenge(half, passkey=Authenticator().get(half)), "passkey")
    assert again.json()["attempts_left"] == 4


def test_a_user_with_no_room_for_a_passkey_is_told_before_their_device_makes_one(native, passkey, monkeypatch):
    monkeypatch.setattr(passkeys, "_MAX_PER_USER", 1)
    refused(enrol(native, by_passkey(native, passkey)), "invalid_request", "may have 1 passkeys")


@pytest.mark.parametrize(
    ("stored", "new", "update_fields"),
    [("outdated", "new", None), ("outdated", None, ["password"]), ("unusable", "new", ["password"])],
)
def test_a_new_password_is_not_taken_for_the_upgrade_of_an_old_hash(passkey, stored, new, update_fields):
    hashes = {"outdated": make_password("pw", salt="short"), "unusable": make_password(None)}
    get_user_model().objects.update(password=hashes[stored])
    member = get_user_model().objects.get()
    member.password = make_password(new)
    member.save(update_fields=update_fields)
    assert AuditEvent.objects.filter(event="passkeys_outlived_password").count() == 1


def test_a_longer_salt_at_a_login_is_not_taken_for_a_new_password(native, passkey):
    outdated = make_password("pw", salt="short")
    get_user_model().objects.update(password=outdated)
    native.signed_in()
    assert get_user_model().objects.get().password != outdated
    assert not AuditEvent.objects.filter(event="passkeys_outlived_password").exists()


def test_a_token_that_an_app_got_as_a_third_party_enrols_no_passkey(member):
    app = App().register()
    tokens = app.tokens(local_browser("member"))
    answer = enrol(app.register(first_party=True), tokens)
    assert (answer.status_code, answer.json().get("error")) == (403, "insufficient_scope")
