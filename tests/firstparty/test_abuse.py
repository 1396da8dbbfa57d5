import logging
import threading
from urllib.parse import quote

import pytest
from django.contrib.auth import get_user_model
from django.core import mail
from django.core.cache import cache
from django.db import connection

from handoff_rp.contrib.firstparty import views
from handoff_rp.contrib.firstparty.views import _in_background
from tests.support.answers import refused
from tests.support.database import race
from tests.support.native import TEXTS, asks_for, mailed, otp
from tests.support.servers import eventually

User = get_user_model()


@pytest.mark.parametrize("step", ["password", "otp", "email_code", "sms_code", "passkey"])
def test_an_unknown_inactive_or_deviceless_user_gets_a_real_ones_answers(native, device, phone, step):
    native.allow(step)
    User.objects.create_user("inactive", "inactive@example.com", "pw", is_active=False)
    User.objects.create_user("bare")

    def conversation(username):
        first = native.challenge(username=username)
        answers = [first, *(native.challenge(first, **{step: "wrong"}) for _ in range(6))]
        random = ("auth_session", "passkey_options")
        return [
            (each.status_code, len(each.content), {k: v for k, v in each.json().items() if k not in random})
            for each in answers
        ]

    real = conversation("member")
    assert [conversation(name) for name in ("nobody", "inactive", "bare")] == [real] * 3
    assert [body.get("attempts_left", body["error"]) for _, _, body in real] == [
        5,
        4,
        3,
        2,
        1,
        "invalid_grant",
        "invalid_grant",
    ]
    assert len(mail.outbox + TEXTS) == step.endswith("_code")


SENDING = threading.Event()


def slow_sender(number, text):
    SENDING.wait(20)
    TEXTS.append((number, text))


def test_no_answer_waits_for_a_message_to_be_sent(native, phone, native_options, monkeypatch):
    monkeypatch.setattr(views, "_in_background", _in_background)
    native_options(SMS_SENDER=f"{__name__}.slow_sender")
    asks_for(native.allow("sms_code").challenge(username="member"), "sms_code")
    assert TEXTS == []
    SENDING.set()
    assert eventually(lambda: TEXTS)[0][0] == phone


def test_a_failure_to_send_shows_only_in_the_log(native, settings, caplog):
    native.allow("email_code")
    settings.EMAIL_BACKEND = "no.such.Backend"
    asks_for(native.challenge(username="member"), "email_code")
    assert ("code_not_sent" in caplog.text, "No module named 'no'" in caplog.text) == (True, True)


def quoting_sender(number, text):
    TEXTS.append((number, text))
    raise OSError(f"the gateway refused {text}, sent as {quote('Acme: ' + text)}")


def test_that_log_names_the_cause_and_not_the_code(native, phone, native_options, caplog):
    native_options(SMS_SENDER=f"{__name__}.quoting_sender")
    native.allow("sms_code").challenge(username="member")
    assert ("the gateway refused" in caplog.text, TEXTS[0][1][:6] in caplog.text) == (True, False)
    assert "in quoting_sender" in caplog.text


@pytest.mark.spec("firstparty", "9.3/stuffing")
def test_a_wrong_answer_can_be_retried_up_to_the_limit_also_under_atomic_requests(each_store, native, monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    for wrong, status in ((4, 200), (5, 400)):
        first = native.challenge(username="member")
        last = [native.challenge(first, password="wrong") for _ in range(wrong)][-1]
        assert native.challenge(first, password="pw").status_code == status
    refused(last, "invalid_grant", "too many")


def test_parallel_guesses_share_one_count(each_store, native):
    first = native.challenge(username="member")
    answers = [each for _ in range(6) for each in race(lambda: native.challenge(first, password="wrong"), 4)]
    assert sorted(each.json()["attempts_left"] for each in answers if "attempts_left" in each.json()) == [1, 2, 3, 4]


def test_one_otp_signs_in_once_in_a_race(native, device):
    native.allow("otp")
    code = otp(device)
    assert [each.status_code for each in race(lambda: native.challenge(username="member", otp=code), 4)].count(200) == 1


@pytest.mark.spec("firstparty", "9.3/stuffing")
@pytest.mark.parametrize("username", ["member", "nobody"])
def test_an_account_is_limited_across_sessions_spellings_addresses_and_workers(
    each_store, native, native_options, username
):
    native_options(RATES={"account": "3/d"})
    statuses = []
    for number, spelling in enumerate([username, username.upper(), username.replace("b", "ḃ"), username]):
        cache.clear()  # as another worker's would be
        form = {"client_id": "native", "username": spelling, "password": "pw" if number == 3 else "wrong"}
        statuses.append(native.http.form("/oauth2/challenge", form, REMOTE_ADDR=f"192.0.2.{number}").status_code)
    assert statuses == [400, 400, 400, 429]


def test_an_address_is_limited(native, native_options):
    native_options(RATES={"address": "2/d"})
    assert [(cache.clear(), native.challenge(username=name).status_code)[1] for name in "abc"] == [400, 400, 429]


def test_messages_are_limited_for_each_recipient_and_each_address(native, native_options):
    native_options(RATES={"recipient": "2/d", "messages": "7/d"})
    native.allow("email_code")
    for username in ("member", "nobody"):
        assert [native.challenge(username=username).status_code for _ in range(3)] == [400, 400, 429]
    by_another_name = asks_for(native.challenge(username="member@example.com"), "email_code")
    assert len(mail.outbox) == 2
    asks_for(native.challenge(by_another_name, email_code=mailed()), "email_code")
    assert native.challenge(username="third").status_code == 429


def test_no_answer_reaches_the_log(native, caplog):
    caplog.set_level(logging.DEBUG)
    first = native.allow("password email_code").challenge(username="typed-a-password-here", password="wrong-secret")
    second = native.challenge(username="member", password="pw")
    code = native.challenge(second, email_code=mailed()).json()["authorization_code"]
    assert "sign_in_refused" in caplog.text
    for secret in ("typed-a-password", "wrong-secret", first.json()["auth_session"], f'"{mailed()}', code):
        assert secret not in caplog.text


def test_an_accounts_other_names_buy_no_more_guesses(native, native_options, phone):
    native_options(RATES={"account": "2/d"})
    for name in ("member", "member@example.com"):
        native.challenge(username=name, password="wrong")
    asks_for(native.challenge(username=phone, password="pw"), "password")


def test_strangers_messages_shut_out_neither_another_choice_nor_a_second_factor(native, native_options):
    native_options(RATES={"recipient": "1/d"}, SIGN_UP=["email_code"])
    native.allow("email_code", "password email_code")
    for number in range(3):
        asks_for(native.challenge(username="member"), "email_code", "password")
        native.challenge(username=f"new{number}", email=f"member+{number}@example.com", register="true")
    assert len(mail.outbox) == 2
    second = asks_for(native.challenge(username="member", password="pw"), "email_code")
    assert native.challenge(second, email_code=mailed()).status_code == 200


def test_a_strangers_guesses_do_not_use_up_those_of_a_user_who_has_passed_a_step(native, device, native_options):
    native_options(RATES={"account": "2/h"})
    native.allow("otp email_code", "password otp")
    assert [native.challenge(username="member", otp="x").status_code for _ in "123"] == [400, 400, 429]
    assert native.challenge(native.challenge(username="member", password="pw"), otp=otp(device)).status_code == 200


def test_whoever_has_the_password_has_only_so_many_guesses_at_the_second_factor(native, device, native_options):
    native_options(RATES={"account": "2/d"})
    half = native.allow("password otp").challenge(username="member", password="pw")
    for _ in range(2):
        asks_for(native.challenge(half, otp="wrong"), "otp")
    assert native.challenge(half, otp=otp(device)).status_code == 429


def test_whoever_has_the_password_is_told_when_they_ask_for_too_many_codes(native, native_options):
    native_options(RATES={"recipient": "2/d"})
    half = native.allow("password email_code").challenge(username="member", password="pw")
    statuses = [native.challenge(half, step="email_code").status_code for _ in range(2)]
    assert (statuses, len(mail.outbox)) == ([400, 429], 2)
