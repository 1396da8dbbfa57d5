"""What an earlier or half-done sign-in still counts for."""

import json
import time

import pytest
from django.contrib.auth import get_user_model
from django_otp import DEVICE_ID_SESSION_KEY

from handoff_rp.contrib.firstparty.internal import auth_sessions
from handoff_rp.contrib.firstparty.steps import Step
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest
from handoff_rp.models import Client
from tests.support.answers import refused
from tests.support.apps import App, local_browser
from tests.support.clients import command
from tests.support.native import Native, asks_for, mailed, otp
from tests.support.partner import RP, claims_of
from tests.support.senders import PROXY, Certificate, Dpop

PATH = "/oauth2/challenge"
API = "https://api.rp.example/"
DAY = 86400
SEEN = []


class Terms(Step):
    factors = 0

    def check(self, user, answer):
        return answer == "accepted"


def always(attempt):
    return True


def reads_the_form(attempt):
    SEEN.append(attempt.request.POST.get("attestation"))


def leaves_a_job(attempt):
    attempt.background.append(lambda: SEEN.append("ran"))


@pytest.fixture
def terms(native_options):
    native_options(STEPS={"terms": f"{__name__}.Terms"})


def enrolment(native, tokens):
    return native.bearer("/oauth2/passkeys", tokens["access_token"])


def test_a_step_that_proves_nothing_is_no_reauthentication(native, terms, clock):
    tokens = native.allow("password terms").signed_in(terms="accepted")
    clock.shift(7 * DAY + 2)
    again = native.refresh(tokens)
    assert again.status_code == 403
    asks_for(native.challenge(again, terms="accepted"), "password")


def test_a_step_that_proves_nothing_does_not_meet_an_apis_max_age(native, terms, device, clock):
    tokens = native.allow("password otp terms").signed_in(otp=otp(device), terms="accepted")
    clock.shift(DAY)
    tokens = native.refresh(tokens).json()
    assert native.call(tokens, "/api/step-up").status_code == 401
    asks_for(native.challenge(tokens, terms="accepted"), "otp")


def test_going_through_the_browser_does_not_make_old_steps_fresh_for_a_passkey(native, device, clock):
    tokens = native.allow("password otp").signed_in(otp=otp(device))
    clock.shift(DAY)
    tokens = native.finish(native.challenge(native.refresh(tokens).json(), otp=otp(device)))
    by_web = native.tokens(native.sign_in(token=tokens["access_token"]))
    assert (enrolment(native, tokens).status_code, enrolment(native, by_web).status_code) == (401, 401)


def test_no_step_is_carried_over_for_longer_than_a_grant_lasts(native, device, clock):
    tokens = native.allow("password otp").signed_in(otp=otp(device))
    clock.shift(20 * DAY)
    tokens = native.finish(native.challenge(native.refresh(tokens), otp=otp(device)))
    clock.shift(11 * DAY)
    asks_for(native.challenge(native.refresh(tokens), otp=otp(device)), "password")


def test_a_deleted_device_no_longer_counts_as_a_factor(native, device, clock):
    tokens = native.allow("otp password").signed_in(otp=otp(device))
    device.delete()
    clock.shift(7 * DAY + 2)
    asks_for(native.challenge(native.refresh(tokens), password="pw"), "otp")


@pytest.fixture
def verified_yesterday(settings, device, clock):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "django_otp.middleware.OTPMiddleware"]
    browser = local_browser("member")
    session = browser.session
    session[DEVICE_ID_SESSION_KEY] = device.persistent_id
    session.save()
    clock.shift(DAY)
    return browser


def test_a_password_alone_does_not_make_yesterdays_otp_fresh_for_a_passkey(native, verified_yesterday):
    assert enrolment(native, native.tokens(verified_yesterday)).status_code == 401
    assert verified_yesterday.submit("/login/", username="member", password="pw").status_code == 302
    assert enrolment(native, native.tokens(verified_yesterday)).status_code == 401


def test_a_native_sign_in_does_not_refresh_the_browser_whose_cookie_came_with_it(native, verified_yesterday):
    app = App().register()
    assert app.call(app.tokens(verified_yesterday), "/api/step-up").status_code == 401
    first = native.allow("email_code").challenge(username="member").json()
    done = verified_yesterday.form(PATH, {"auth_session": first["auth_session"], "email_code": mailed()})
    assert done.status_code == 200
    assert app.call(app.tokens(verified_yesterday), "/api/step-up").status_code == 401


@pytest.mark.spec("igov", "3.1.8/pkce")
def test_under_igov_a_native_sign_in_needs_pkce(member, configure):
    configure(PROFILE="igov")
    app = Native(public=False).allow("password")
    refused(app.challenge(username="member", password="pw", headers=Dpop().headers(PATH)), "invalid_request")


@pytest.mark.parametrize("state", ["st", None])
def test_under_igov_redirect_to_web_pushes_only_a_request_that_can_be_used(member, configure, native_options, state):
    configure(PROFILE="igov")
    native_options(RISK=f"{__name__}.always")
    app = Native(public=False).allow("password")
    body = app.challenge(**app.parameters(username="member", state=state), headers=Dpop().headers(PATH)).json()
    assert (body["error"], "request_uri" in body) == ("redirect_to_web", bool(state))


def test_a_reauthentication_keeps_the_grants_audience(native, configure, clock):
    configure(AUDIENCES=[RP + "/", API])
    tokens = native.signed_in(resource=API)
    clock.shift(7 * DAY + 2)
    assert native.finish(native.challenge(native.refresh(tokens), password="pw"))["claims"]["aud"] == API


def test_a_code_from_a_certificate_bound_auth_session_needs_that_certificate(native, configure):
    configure(**PROXY)
    native.allow("password", tls_client_certificate_bound_access_tokens=True)
    done = native.challenge(username="member", password="pw", headers=Certificate("own").headers).json()
    answer = native.redeem(done["authorization_code"], code_verifier=None, headers=Certificate("other").headers)
    assert answer.status_code == 400


def test_ending_a_users_sessions_ends_a_half_done_sign_in(native, member, device):
    half = asks_for(native.allow("password otp").challenge(username="member", password="pw"), "otp")
    command("handoff_sessions", "end", "--subject", f"local:{member.pk}")
    assert native.challenge(half, otp=otp(device)).status_code == 400


def test_closing_sign_up_stops_one_that_is_under_way(native, native_options):
    native_options(SIGN_UP=["email_code", "sms_code", "password"])
    half = asks_for(native.challenge(register="true", username="new", email="new@example.com"), "email_code")
    native_options(SIGN_UP=[])
    refused(native.challenge(half, email_code=mailed()), "invalid_grant")
    assert not get_user_model().objects.filter(username="new").exists()


def test_refused_requests_do_not_keep_an_auth_session_alive(native, clock):
    tokens = native.signed_in()
    for _ in range(12):
        clock.shift(500)
        native.challenge(tokens, username="another")
    assert native.challenge(tokens, password="pw").json().get("error") == "invalid_grant"


def test_a_refresh_names_only_steps_that_the_challenge_endpoint_takes(native, terms, clock):
    tokens = native.allow("terms password", "password").signed_in()
    clock.shift(7 * DAY + 2)
    again = native.refresh(tokens)
    assert again.json()["next_steps"] == native.challenge(again).json()["next_steps"]


def test_the_risk_hook_sees_the_same_form_before_the_code_is_issued(native, native_options):
    SEEN.clear()
    native_options(RISK=f"{__name__}.reads_the_form")
    native.signed_in(attestation="given")
    assert SEEN == ["given", "given"]


def test_a_background_job_also_runs_when_the_sign_in_succeeds(native, native_options):
    SEEN.clear()
    native_options(RISK=f"{__name__}.leaves_a_job")
    native.signed_in()
    assert "ran" in SEEN


def test_an_auth_session_in_a_later_format_is_refused(native):
    first = native.challenge(username="member")
    key = digest("auth_session", first.json()["auth_session"])
    store().put(key, json.dumps(json.loads(store().take(key)) | {"v": 2}), auth_sessions.LIFE)
    refused(native.challenge(first, password="pw"), "invalid_grant")


def test_no_continuation_of_the_kept_steps_may_lack_a_factor(native, terms, device):
    tokens = native.allow("password otp", "password terms").signed_in(otp=otp(device))
    asks_for(native.challenge(tokens, terms="accepted"), "password")


def test_a_reauthentication_repeats_the_sequence_that_was_used(native, device, clock):
    tokens = native.allow("password", "password otp", "email_code terms").signed_in()
    clock.shift(7 * DAY + 2)
    assert native.refresh(tokens).json()["next_steps"] == ["password"]


def test_steps_that_begin_no_allowed_sequence_are_not_kept(native, device):
    tokens = native.signed_in()
    asks_for(native.allow("email_code otp").challenge(tokens), "email_code")


def test_a_refresh_asks_again_for_a_scope_whose_max_age_has_passed(native, configure, clock):
    configure(SCOPES={"api": {"max_age": 60}})
    tokens = native.signed_in()
    clock.shift(62)
    assert native.refresh(tokens).json()["next_steps"] == ["password"]


def test_an_apps_browser_session_grants_only_the_permissions_that_are_named(native, configure):
    configure(LOCAL_GRANT="tests.authorize.test_changes.rights")
    whole = native.allow("password", scope="handoff reports:read").signed_in()
    named = native.tokens(native.sign_in(token=whole["access_token"]))
    assert whole["claims"]["perms"] == ["records:write", "reports:read"]
    assert claims_of(named["access_token"])["perms"] == ["reports:read"]


def test_a_browser_is_freshly_mfa_only_by_a_new_otp(native, device, verified_yesterday, clock):
    app, browser = App().register(), verified_yesterday

    def strength():
        claims = claims_of(app.tokens(browser)["access_token"])
        return claims["acr"], time.time() - claims["auth_time"] < DAY / 2

    assert browser.form(PATH, {"client_id": "native", "username": "member", "password": "pw"}).status_code == 200
    assert strength() == ("mfa", False)
    browser.submit("/login/", username="member", password="pw")
    assert strength() == ("mfa", False)
    assert browser.get(app.url(max_age="60")).status_code == 302
    browser.submit("/login/", username="member", password="pw")
    assert strength() == ("1fa", True)
    session = browser.session
    session[DEVICE_ID_SESSION_KEY] = device.persistent_id  # as a second page does, by django_otp.login
    session.save()
    assert strength() == ("mfa", True)
    clock.shift(DAY)
    browser.submit(
        "/otp-login/", username="member", password="pw", otp_device=device.persistent_id, otp_token=otp(device)
    )
    assert strength() == ("mfa", True)


def test_a_step_up_has_ten_minutes_from_its_first_request(native, clock):
    tokens = native.signed_in()
    for _ in "12":
        asks_for(native.challenge(tokens), "password")
        clock.shift(400)
    refused(native.challenge(tokens, password="pw"), "invalid_grant")


@pytest.mark.parametrize("parameter", ["resource", "audience"])
def test_a_step_up_that_names_its_scope_and_audience_gets_those(native, configure, parameter):
    configure(AUDIENCES=[RP + "/", API])
    asked = {"scope": "api", parameter: API, "password": "pw"}
    claims = native.finish(native.challenge(native.signed_in(scope="handoff"), **asked))["claims"]
    assert (claims["scope"], claims["aud"]) == ("api", API)


@pytest.mark.parametrize("change", [{"sign_in": []}, {"first_party": False}], ids=str)
def test_a_client_that_cannot_sign_anyone_in_is_never_sent_to_the_challenge_endpoint(native, clock, change):
    native.allow("password", scope="api")
    Client.objects.update(**change)
    tokens = native.tokens(local_browser("member"))
    assert "auth_session" not in tokens
    clock.shift(8 * DAY)
    assert native.refresh(tokens).status_code == 200


def test_a_refresh_names_no_next_step_if_the_client_has_none_that_can_be_taken(native, clock):
    tokens = native.signed_in()
    native.allow("retired_step")
    clock.shift(8 * DAY)
    again = native.refresh(tokens)
    assert (again.status_code, "next_steps" in again.json()) == (403, False)
    assert native.challenge(again).json()["error"] == "redirect_to_web"
