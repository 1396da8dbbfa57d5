"""The experiences of the draft's appendix A, and the rules between the steps."""

import time

import pytest
from django.contrib.auth import get_user_model, user_login_failed
from django.core import mail
from django.core.exceptions import ImproperlyConfigured, PermissionDenied, ValidationError
from django.db.models.signals import pre_save
from django_otp.plugins.otp_totp.models import TOTPDevice

from handoff_rp.contrib.firstparty import sms
from handoff_rp.contrib.firstparty.models import PhoneNumber
from handoff_rp.contrib.firstparty.steps import Step
from handoff_rp.models import Identity, Provider
from tests.support.answers import refused
from tests.support.native import TEXTS, asks_for, mailed, otp, texted

User = get_user_model()


def test_password_then_otp(native, member, device):
    native.allow("password otp")
    first = asks_for(native.challenge(username="member", otp=otp(device)), "password")
    asks_for(native.challenge(first, otp=otp(device)), "password")
    asks_for(native.challenge(first, password="pw"), "otp")
    asks_for(native.challenge(first, password="pw"), "otp")
    claims = native.finish(native.challenge(first, otp=otp(device)))["claims"]
    assert (claims["sub"], claims["acr"], claims["amr"]) == (f"local:{member.pk}", "mfa", ["pwd", "otp", "mfa"])
    assert abs(claims["auth_time"] - time.time()) < 30
    assert User.objects.get().last_login


def test_an_otp_alone_is_good_once_and_from_a_confirmed_device(native, member, device):
    """Appendix A.3."""
    native.allow("otp")
    unconfirmed, code = TOTPDevice.objects.create(user=member, confirmed=False), otp(device)
    asks_for(native.challenge(username="member", otp=otp(unconfirmed)), "otp")
    assert native.finish(native.challenge(username="member", otp=code))["claims"]["acr"] == "1fa"
    asks_for(native.challenge(username="member", otp=code), "otp")


def test_an_email_code(native, member):
    """Appendix A.4."""
    native.allow("email_code")
    other = native.challenge(username="member")
    others_code, first = mailed(), asks_for(native.challenge(username="Member@Example.com"), "email_code")
    asks_for(native.challenge(first, email_code=others_code + "0"), "email_code")
    assert [message.to for message in mail.outbox] == [[member.email]] * 2
    assert native.finish(native.challenge(first, email_code=mailed()))["claims"]["amr"] == ["email"]
    native.challenge(other, step="email_code")
    assert (len(mail.outbox), native.challenge(other, email_code=mailed()).status_code) == (3, 200)


def test_a_code_outlasts_a_change_of_secret_key(native, settings):
    first = asks_for(native.allow("email_code").challenge(username="member"), "email_code")
    settings.SECRET_KEY, settings.SECRET_KEY_FALLBACKS = "the-new-secret-" + "y" * 40, [settings.SECRET_KEY]
    assert native.challenge(first, email_code=mailed()).status_code == 200


def test_an_sms_code(native, phone):
    """Appendix A.5."""
    first = asks_for(
        native.allow("password", "sms_code").challenge(login_hint="+1 555-555-0100"), "password", "sms_code"
    )
    assert TEXTS == []
    native.challenge(first, step="sms_code")
    assert [number for number, _ in TEXTS] == [phone]
    assert native.finish(native.challenge(first, sms_code=texted()))["claims"]["amr"] == ["sms"]


def test_the_console_sender_is_for_development(settings, capsys):
    with pytest.raises(ImproperlyConfigured):
        sms.console("+15555550100", "text")
    settings.DEBUG = True
    sms.console("+15555550100", "text")
    assert capsys.readouterr().out == "SMS to +15555550100: text\n"


@pytest.mark.spec("firstparty", "6.2/again")
def test_a_week_later_a_refresh_needs_the_otp_again(native, device, clock):
    """Appendix A.6."""
    tokens = native.allow("password otp").signed_in(otp=otp(device), scope="api")
    clock.shift(7 * 86400 + 2)
    again = native.refresh(tokens)
    assert (again.status_code, again.json()["error"], again.json()["next_step"]) == (
        403,
        "insufficient_authorization",
        "otp",
    )
    asks_for(native.challenge(again), "otp")
    fresh = native.finish(native.challenge(again, otp=otp(device)))
    assert (fresh["scope"], fresh["claims"]["auth_time"] - tokens["claims"]["auth_time"] > 7 * 86400) == ("api", True)
    assert native.call(fresh).status_code == native.refresh(fresh).status_code == 200
    refused(native.refresh(tokens), "invalid_grant")


@pytest.mark.spec("firstparty", "7/step-up")
def test_step_up_asks_only_for_what_is_missing(native, device, phone, clock):
    """Appendix A.7."""
    tokens = native.allow("otp", "otp sms_code").signed_in(otp=otp(device))
    assert 'acr_values="mfa gold", max_age="300"' in native.call(tokens, "/api/step-up")["WWW-Authenticate"]
    asks_for(native.challenge(tokens, acr_values="mfa gold", max_age="300"), "sms_code")
    stronger = native.finish(native.challenge(tokens, sms_code=texted()))
    assert native.call(stronger, "/api/step-up").status_code == 200
    clock.shift(302)
    asks_for(native.challenge(stronger, acr_values="mfa", max_age="300"), "otp")


def test_an_auth_session_from_a_token_never_gives_a_code_by_itself_and_ends_with_the_grant(native):
    User.objects.create_user("second", password="other")
    tokens = native.signed_in()
    asks_for(native.challenge(tokens), "password")
    refused(native.challenge(tokens, username="second", password="other"), "invalid_request", "another username")
    asks_for(native.challenge(tokens, password="other"), "password")
    native.post("/oauth2/revoke", token=tokens["refresh_token"])
    refused(native.challenge(tokens, password="pw"), "invalid_grant")


def test_signing_up(native, native_options, settings):
    """Appendix A.8."""
    native_options(SIGN_UP=["email_code", "sms_code", "password"])
    settings.AUTH_PASSWORD_VALIDATORS = [{"NAME": "django.contrib.auth.password_validation.MinimumLengthValidator"}]
    first = asks_for(native.challenge(username="new", register="true"), "email")
    refused(native.challenge(first, email="not an address"), "invalid_request")
    asks_for(native.challenge(first, email="new@example.com"), "email_code")
    asks_for(native.challenge(first, email="other@example.com", email_code=mailed()), "phone_number")
    refused(native.challenge(first, phone_number="555"), "invalid_request")
    asks_for(native.challenge(first, phone_number="+15555550111"), "sms_code")
    asks_for(native.challenge(first, sms_code=texted()), "password")
    refused(native.challenge(first, password="short"), "invalid_request", "too short")
    assert User.objects.count() == 1
    assert native.call(native.finish(native.challenge(first, password="long enough"))).status_code == 200
    assert (
        native.signed_in(username="+15555550111", password="long enough")["claims"]["sub"]
        == f"local:{User.objects.get(email='new@example.com').pk}"
    )


@pytest.mark.parametrize(("username", "email"), [("new", "MEMBER@example.com"), ("Member", "new@example.com")])
def test_signing_up_never_enters_an_existing_account_and_says_so_only_after_the_code(
    native, native_options, username, email
):
    native_options(SIGN_UP=["email_code"])
    first = asks_for(native.challenge(username=username, email=email, register="true"), "email_code")
    refused(native.challenge(first, email_code=mailed()), "account_exists")
    for name in ("member@example.com", "member\uff20example.com", "+15555550100", "a b"):
        refused(
            native.challenge(username=name, email="new@example.com", register="true"), "invalid_request", "username"
        )
    assert User.objects.count() == 1


@pytest.mark.parametrize(("code", "error"), [("unique", "account_exists"), ("invalid", "invalid_request")])
def test_a_sign_up_that_the_sites_receiver_refuses(native, native_options, request, code, error):
    def refuse(**kwargs):
        raise ValidationError({"email": ValidationError("No.", code)})

    native_options(SIGN_UP=["email_code"])
    first = asks_for(native.challenge(username="new", email="new@example.com", register="true"), "email_code")
    pre_save.connect(refuse, sender=User)
    request.addfinalizer(lambda: pre_save.disconnect(refuse, sender=User))
    refused(native.challenge(first, email_code=mailed()), error)


def test_no_step_is_answered_for_another_user(native, device):
    native.allow("password otp", "otp password")
    attacker = User.objects.create_user("attacker", password="own")
    own_device = TOTPDevice.objects.create(user=attacker)
    first = asks_for(native.challenge(username="member", password="pw"), "otp")
    asks_for(native.challenge(first, otp=otp(own_device)), "otp")
    refused(native.challenge(first, username="attacker", otp=otp(own_device)), "invalid_request")
    second = native.challenge(username="attacker")
    refused(native.challenge(second, username="member", password="own"), "invalid_request")
    User.objects.filter(username="member").update(is_active=False)
    refused(native.challenge(first, otp=otp(device)), "invalid_grant")


def test_steps_of_two_sequences_do_not_combine(native, device):
    native.allow("password otp", "email_code sms_code")
    first = native.challenge(username="member", step="email_code")
    asks_for(native.challenge(first, password="pw", email_code=mailed()), "otp")
    asks_for(native.challenge(first, email_code=mailed(), step="sms_code"), "otp")


def test_a_partners_user_never_gets_in_even_after_the_provider_is_gone(native, acme, member):
    native.allow("email_code", "password")
    for subject, email in (("alice", "alice@acme.example"), ("squatter", member.email)):
        acme.sign_in({"sub": subject, "email": email})
    assert native.signed_in(username=member.email)
    Identity(provider=Provider.objects.get(), subject="linked", user=member).save()
    asks_for(native.challenge(username="member", password="pw"), "email_code", "password")
    Provider.objects.all().delete()
    asks_for(native.challenge(username="alice@acme.example"), "email_code", "password")
    assert mail.outbox == []
    assert native.signed_in(username=member.email)


class LockOut:
    def authenticate(self, request, username, **credentials):
        assert list(request.POST) == ["username"]
        if request.META["REMOTE_ADDR"] == "192.0.2.1":
            raise PermissionDenied


def test_a_password_goes_through_the_sites_backends(native, settings):
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.LockOut", *settings.AUTHENTICATION_BACKENDS]
    failures = []
    user_login_failed.connect(listen := lambda credentials, **kwargs: failures.append(credentials["username"]))
    form = {"client_id": "native", "username": "member", "password": "pw"}
    asks_for(native.http.form("/oauth2/challenge", form, REMOTE_ADDR="192.0.2.1"), "password")
    native.challenge(username="nobody", password="pw")
    user_login_failed.disconnect(listen)
    assert (failures, native.http.form("/oauth2/challenge", form).status_code) == (["member", "nobody"], 200)


class Pin(Step):
    amr = "pin"

    def check(self, user, answer):
        return int(answer) == user.pk


def test_a_site_adds_a_step_as_one_class(native, member, native_options, caplog):
    native_options(STEPS={"pin": f"{__name__}.Pin"})
    native.allow("pin password")
    asks_for(native.challenge(username="nobody", pin="1"), "pin")
    asks_for(native.challenge(username="member", pin="a-secret"), "pin")
    assert ("raised ValueError" in caplog.text, "a-secret" in caplog.text) == (True, False)
    assert native.signed_in(pin=member.pk)["claims"]["amr"] == ["pin", "pwd", "mfa"]


@pytest.mark.parametrize("change", ["the name goes to another user", "the address changes"])
def test_a_sent_code_proves_only_whom_it_was_sent_to(native, member, change):
    squatter = User.objects.create_user(member.email, "squatter@example.com")
    first = native.allow("email_code").challenge(username=member.email)
    assert mail.outbox[0].to == [squatter.email]
    renamed = {"username": "gone"} if "name" in change else {"email": "new@example.com"}
    User.objects.filter(pk=squatter.pk).update(**renamed)
    asks_for(native.challenge(first, email_code=mailed()), "email_code")


def test_a_new_password_ends_a_half_done_sign_in(native, member, device):
    first = native.allow("password otp").challenge(username="member", password="pw")
    member.set_password("new")
    member.save()
    refused(native.challenge(first, otp=otp(device)), "invalid_grant", "new password")


def test_signing_in_with_one_device_is_no_failure_of_another(native, member, device):
    second = TOTPDevice.objects.create(user=member)
    assert native.allow("otp").signed_in(otp=otp(second))
    assert [each.throttling_failure_count for each in TOTPDevice.objects.all()] == [0, 0]


def test_a_later_request_cannot_change_the_terms(native, native_options):
    first = native.challenge(username="member", scope="api")
    for change in ({"scope": "handoff"}, {"acr_values": "mfa"}, {"max_age": "0"}, {"code_challenge": "x" * 43}):
        refused(native.challenge(first, password="pw", **change), "invalid_request", "differs")
    assert native.challenge(first, password="pw", scope="api").status_code == 200
    native_options(SIGN_UP=["email_code"])
    refused(native.allow().challenge(username="new", register="true"), "invalid_request", "register")


class Terms(Step):
    factors = 0

    def check(self, user, answer):
        return True


def test_a_step_that_proves_nothing_cannot_come_first(native, native_options):
    native_options(STEPS={"terms": f"{__name__}.Terms"})
    native.allow("terms", "terms password", "password terms")
    asks_for(native.challenge(username="member", terms="yes"), "password")
    assert native.signed_in(terms="yes")["claims"]["acr"] == "1fa"


class Careless(Step):
    def verify(self, attempt, answer):
        assert len(answer) < 100 and "\x00" not in answer
        return True


def test_even_a_careless_step_signs_in_no_unknown_user_and_sees_no_unfit_answer(native, native_options, caplog):
    native_options(STEPS={"any": f"{__name__}.Careless"})
    native.allow("any")
    for username, answer in (("nobody", "x"), ("member", "x" * 20_000), ("member", "\x00")):
        asks_for(native.challenge(username=username, any=answer), "any")
    assert "AssertionError" not in caplog.text
    refused(native.challenge(), "invalid_request", "username")


def test_a_step_that_cannot_work_is_a_503_once_the_user_is_proven(native, phone, native_options):
    native_options(STEPS={"pin": f"{__name__}.Pin"}, SMS_SENDER=None)
    assert native.allow("password pin").challenge(username="member", password="pw", pin="x").status_code == 503
    assert native.allow("password sms_code").challenge(username="member", password="pw").status_code == 503


def test_a_number_and_a_half_done_sign_in_are_each_one_users(native, phone):
    other = get_user_model().objects.create_user("other", password="pw")
    PhoneNumber.objects.create(user=other, number="+15555550101")
    half = asks_for(native.allow("password sms_code").challenge(username="+15555550101", password="pw"), "sms_code")
    assert TEXTS[-1][0] == "+15555550101"
    done = native.challenge(half, username="other", sms_code=texted())
    assert native.finish(done)["claims"]["sub"] == f"local:{other.pk}"


def test_a_code_is_void_when_its_username_has_gone_to_someone_with_the_same_address(native, member):
    first = native.allow("email_code").challenge(username="member")
    get_user_model().objects.update(username="former")
    get_user_model().objects.create_user("member", member.email)
    asks_for(native.challenge(first, email_code=mailed()), "email_code")


def test_a_partners_users_neither_hide_an_address_nor_take_it(native, acme, member, native_options):
    member.delete()
    for number in range(50):
        acme.sign_in({"sub": str(number), "email": "member@example.com"})
    native_options(SIGN_UP=["email_code"])
    first = native.challenge(register="true", username="member", email="member@example.com")
    sub = native.finish(native.challenge(first, email_code=mailed()))["claims"]["sub"]
    again = native.allow("email_code").challenge(username="member@example.com")
    assert native.finish(native.challenge(again, email_code=mailed()))["claims"]["sub"] == sub


def test_a_finished_auth_session_is_over(native):
    first = native.allow("password", "password email_code").challenge(username="member")
    assert native.challenge(first, password="pw").status_code == 200
    refused(native.challenge(first), "invalid_grant")


def test_register_takes_only_true_and_only_in_a_new_auth_session(native, native_options):
    native_options(SIGN_UP=["email_code"])
    refused(native.challenge(register="false", username="new"), "invalid_request", "register")
    refused(native.challenge(native.signed_in(), register="true"), "invalid_request", "register")


def test_an_accent_makes_another_name_on_every_database(native):
    native.allow("email_code").challenge(username="mémber@example.com")
    assert mail.outbox == []


def test_a_new_user_may_have_their_own_address_as_a_username(native, native_options):
    native_options(SIGN_UP=["email_code"])
    asks_for(native.challenge(register="true", username="new@example.com", email="new@example.com"), "email_code")


def test_a_new_address_may_have_254_characters_and_no_more(native, native_options):
    native_options(SIGN_UP=["email_code"])
    longest = "@example.com".rjust(254, "a")
    asks_for(native.challenge(register="true", username="new", email=longest), "email_code")
    refused(native.challenge(register="true", username="new", email="a" + longest), "invalid_request", "not an e-mail")


def test_signing_up_with_another_accounts_number_makes_no_user(native, native_options, phone):
    native_options(SIGN_UP=["email_code", "sms_code"])
    first = native.challenge(register="true", username="new", email="new@example.com")
    asks_for(native.challenge(first, email_code=mailed(), phone_number=phone), "sms_code")
    refused(native.challenge(first, sms_code=texted()), "account_exists")
    assert User.objects.get().username == "member"


def test_a_sites_step_is_never_asked_about_an_unknown_user(native, member, native_options, monkeypatch):
    asked_about = []
    monkeypatch.setattr(Pin, "check", lambda step, user, answer: asked_about.append(user))
    native_options(STEPS={"pin": f"{__name__}.Pin"})
    native.allow("pin")
    for username in ("nobody", "member"):
        asks_for(native.challenge(username=username, pin="1"), "pin")
    assert asked_about == [member]


class Unnamed(Step):
    def check(self, user, answer):
        return True


def test_a_step_with_no_amr_is_listed_by_its_name(native, native_options):
    native_options(STEPS={"badge": f"{__name__}.Unnamed"})
    assert native.allow("password badge").signed_in(badge="x")["claims"]["amr"] == ["pwd", "badge", "mfa"]


def test_a_password_needs_a_username_even_where_a_passkey_would_not(native):
    native.allow("passkey", "password")
    refused(native.challenge(password="pw"), "invalid_request", "username is missing")


def test_deactivation_ends_the_half_done_sign_in_of_a_user_who_never_had_a_password(native, device):
    User.objects.update(password="")
    first = native.allow("email_code otp").challenge(username="member")
    asks_for(native.challenge(first, email_code=mailed()), "otp")
    User.objects.update(is_active=False)
    refused(native.challenge(first, otp=otp(device)), "invalid_grant", "may no longer sign in")


def test_a_step_that_proves_nothing_is_not_among_the_tokens_methods(native, native_options):
    native_options(STEPS={"terms": f"{__name__}.Terms"})
    assert native.allow("password terms").signed_in(terms="yes")["claims"]["amr"] == ["pwd"]


def test_no_code_is_mailed_to_a_user_whose_address_is_null(native, monkeypatch):
    monkeypatch.setattr(User, "email", property(lambda user: None, lambda user, address: None))
    asks_for(native.allow("email_code").challenge(username="member"), "email_code")
    assert mail.outbox == []


def test_the_first_step_sends_no_code_if_the_app_asks_for_another(native, phone):
    native.allow("email_code", "sms_code").challenge(username="member", step="sms_code")
    assert (mail.outbox, [number for number, _ in TEXTS]) == ([], [phone])


def test_the_first_step_sends_its_code_once_the_username_is_known(native, member):
    first = asks_for(native.allow("email_code", "passkey").challenge(), "email_code", "passkey")
    native.challenge(first, username="member")
    assert [message.to for message in mail.outbox] == [[member.email]]


def test_a_right_password_is_acknowledged_although_no_more_codes_may_be_sent(native, native_options, clock):
    clock.move_to(time.time() // 86400 * 86400 + 86400)
    native_options(RATES={"recipient": "1/d"})
    native.allow("password email_code")
    for _ in range(2):
        asks_for(native.challenge(username="member", password="pw"), "email_code")
    assert len(mail.outbox) == 1


def test_after_the_password_a_code_for_a_user_with_no_number_is_a_wrong_answer_and_no_outage(native):
    half = native.allow("password sms_code").challenge(username="member", password="pw")
    assert asks_for(native.challenge(half, sms_code="123456"), "sms_code").json()["attempts_left"] == 4
