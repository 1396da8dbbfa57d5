import re
import time

import pytest
from django.contrib.auth import get_user_model, user_logged_in
from django.core.management import CommandError

from handoff_rp.contrib.authorize.internal import requests
from handoff_rp.contrib.authorize.models import Grant
from tests.support.answers import refused
from tests.support.apps import CALLBACK, App, local_browser, returned
from tests.support.clients import Browser
from tests.support.partner import JWT_TYPE, RP, claims_of, encode
from tests.support.senders import Dpop


def is_error_page(response):
    return (response.status_code, "Location" in response, "cannot be completed" in response.text) == (400, False, True)


@pytest.mark.spec("igov", "3.1.1/code-grant", "3.2/response", "3.5/default-scope")
@pytest.mark.spec("rfc9700", "4.4/mix-up", "4.7/csrf", "4.12/307", "4.16/clickjacking", "2.6/no-cors", "4.2/referer")
def test_consent_gives_a_code_with_the_state_and_our_issuer(app, user):
    url = app.url(state="a b&c=é")
    page = user.get(url, HTTP_ORIGIN="https://app.example")
    assert (page["X-Frame-Options"], page["Referrer-Policy"], page["Cache-Control"]) == (
        "DENY",
        "same-origin",
        "no-store",
    )
    assert "frame-ancestors 'none'" in page["Content-Security-Policy"]
    assert "Access-Control-Allow-Origin" not in page
    assert user.form(url, {"decision": "allow"}).status_code == 403
    assert returned(user.submit(url, decision="deny")) == {"error": "access_denied", "state": "a b&c=é", "iss": RP}
    assert user.submit(url, decision="allow").status_code == 200  # it was declined, so it is asked again
    assert not Grant.objects.exists()
    answer = returned(user.submit(url, decision="allow"))
    assert app.redeem(answer.pop("code")).json()["scope"] == "api reports:read records:write"
    assert answer == {"state": "a b&c=é", "iss": RP}


@pytest.mark.spec("rfc9700", "4.2.4/no-third-party")
def test_the_consent_page_loads_nothing_and_links_only_to_this_site(app, user):
    text = user.get(app.register(client_uri="https://app.example/").url()).text
    assert re.findall(r'(?:href|src|action)="([^"]*)"|url\(|@import', text) == ["/oauth2/grants"]


@pytest.mark.spec("igov", "3.1.4/consent")
@pytest.mark.spec("igov", "3.5/arbitrary")
def test_the_consent_page_says_what_is_asked_and_a_name_stays_text(app, user, configure):
    configure(SCOPES={"api": {"description": "Use the API"}})
    app.register(client_name="<script>x</script>", client_uri='https://app.example/"><b>')
    text = user.get(app.url(scope="api records:write")).text
    for words in (
        "&lt;script&gt;x",
        "Use the API",
        "records:write",
        RP + "/",
        "4\xa0weeks",
        "An administrator",
        "app.example",
    ):
        assert words in text
    assert ("<script>" in text, "<b>" in text, "reports:read" in text) == (False, False, False)


@pytest.mark.spec("igov", "3.1.9/exact", "2.3/registered")
@pytest.mark.spec("rfc9700", "2.1/exact", "4.1/redirect-validation", "2.1/no-open-redirect")
@pytest.mark.parametrize(
    "change",
    [
        *({"redirect_uri": CALLBACK + tail} for tail in ("/", "?a", "#", "/../x", ".evil.example", "\n")),
        *(
            {"redirect_uri": uri}
            for uri in (None, CALLBACK.upper(), "https://app.example:443/callback", [CALLBACK] * 2)
        ),
        *({"client_id": each} for each in (None, "nobody", "APP", "\x00")),
        {"request_uri": "https://evil.example/request"},
    ],
)
def test_a_bad_client_or_redirect_uri_gets_a_page(app, user, browser, change):
    assert [is_error_page(each.get(app.url(**change))) for each in (user, browser)] == [True, True]


@pytest.mark.spec("rfc9700", "4.1.3/loopback-port")
def test_a_native_app_may_use_any_loopback_port_or_its_own_scheme(user):
    native = App(public=True).register(redirect_uris=["http://127.0.0.1/cb", "com.example.app:/cb?a=1"])
    for uri in ("http://127.0.0.1:49152/cb", "com.example.app:/cb?a=1"):
        assert native.redeem(native.consent(user, redirect_uri=uri), redirect_uri=uri).status_code == 200
        assert user.submit(native.url(redirect_uri=uri), decision="allow")["Location"].startswith(uri)
    for uri in ("http://127.0.0.1:1@evil.example/cb", "http://localhost:1/cb", "http://127.0.0.1:1/other"):
        assert is_error_page(user.get(native.url(redirect_uri=uri)))


@pytest.mark.spec("rfc9700", "2.6/no-http-redirect")
@pytest.mark.parametrize(
    "uri",
    [
        "http://app.example/",
        "https://*.example/",
        CALLBACK + "#a",
        "javascript:alert(1)",
        "DATA:,a",
        "/cb",
        CALLBACK + "?code=1",
    ],
)
def test_an_unsafe_redirect_uri_cannot_be_registered(site, uri):
    with pytest.raises(CommandError, match="redirect_uris"):
        App().register(redirect_uris=[uri])


@pytest.mark.spec("igov", "3.1.8/pkce", "3.1.2/scopes", "3.1.1/code-grant")
@pytest.mark.spec("rfc9700", "2.1.1/pkce", "2.1.2/no-implicit", "4.8/pkce-downgrade", "4.11/open-redirect")
@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"response_type": "token"}, "unsupported_response_type"),
        ({"response_type": "code id_token"}, "unsupported_response_type"),
        ({"response_type": None}, "invalid_request"),
        ({"response_mode": "fragment"}, "invalid_request"),
        ({"code_challenge": None, "code_challenge_method": None}, "invalid_request"),
        ({"code_challenge_method": "plain"}, "invalid_request"),
        ({"code_challenge_method": None}, "invalid_request"),
        ({"code_challenge": "short"}, "invalid_request"),
        ({"scope": "admin"}, "invalid_scope"),
        ({"scope": "handoff"}, "invalid_scope"),
        ({"scope": ["api", "api"]}, "invalid_request"),
        ({"resource": "https://other.example/"}, "invalid_target"),
        ({"max_age": "-1"}, "invalid_request"),
        ({"acr_values": 'a"b'}, "invalid_request"),
        ({"unknown": ["1", "2"]}, "invalid_request"),
        ({"dpop_jkt": "x"}, "invalid_request"),
        ({"request": "a.b.c"}, "request_not_supported"),
    ],
)
def test_another_fault_goes_back_to_the_client_but_only_after_a_sign_in(app, user, browser, change, error):
    url = app.url(**change)
    assert browser.get(url)["Location"].startswith("/login/?next=")
    assert (
        returned(user.get(url))
        == returned(user.submit(url, decision="allow"))
        == {"error": error, "state": "st", "iss": RP}
    )


@pytest.mark.spec("rfc9700", "4.14.2/risk")
def test_a_providers_client_never_gets_handoff_by_another_grant(acme, user):
    portal = App("acme")
    portal.client_id = acme.client_id
    grants = ["authorization_code", "client_credentials"]
    acme.register(client={"redirect_uris": [CALLBACK], "scope": "handoff api", "grant_types": grants})
    assert returned(user.get(portal.url(scope="handoff")))["error"] == "invalid_scope"
    refused(portal.post("/oauth2/token", grant_type="client_credentials", scope="handoff"), "invalid_scope")
    refused(acme.exchange(), "unauthorized_client")
    for answer in (
        portal.tokens(user),
        portal.post("/oauth2/token", grant_type="client_credentials", handoff="true").json(),
    ):
        assert (answer["scope"], "handoff_code" in answer, "refresh_token" in answer) == ("api", False, False)
        assert acme.bearer("/session/code", answer["access_token"]).status_code == 403


def test_someone_acting_for_the_user_cannot_give_or_manage_access(app, acme):
    acme.register(allow_delegation=True)
    agent = acme.sign_in(actor_token=acme.subject_token(sub="agent"), actor_token_type=JWT_TYPE)
    assert returned(agent.submit(app.url(), decision="allow"))["error"] == "access_denied"
    assert agent.get("/oauth2/grants").status_code == 403


@pytest.mark.parametrize("max_age", [0, 100])
def test_max_age_sends_a_local_user_to_sign_in_again_once(app, user, clock, max_age):
    clock.shift(200)
    local_browser()  # a sign-in elsewhere does not count
    url = app.url(max_age=max_age)
    assert user.get(url)["Location"].startswith("/login/")
    assert returned(user.get(url))["error"] == "unmet_authentication_requirements"
    assert user.submit(url, decision="allow")["Location"].startswith("/login/")
    user.submit("/login/", username="local", password="pw")
    clock.shift(5)
    claims = claims_of(app.tokens(user, max_age=max_age)["access_token"])
    assert (claims["acr"], 4 < time.time() - claims["auth_time"] < 30) == ("1fa", True)


def test_a_demand_that_cannot_be_met_is_an_error(app, acme, user, configure):
    configure(SCOPES={"records:write": {"acr": "mfa"}})
    acme.register(acr_values={"2": "mfa"})
    weak, strong = acme.sign_in(), acme.sign_in({"acr": "2"})
    for change in ({"scope": "api", "acr_values": "mfa"}, {"scope": "records:write"}):
        assert returned(weak.get(app.url(**change)))["error"] == "unmet_authentication_requirements"
        assert claims_of(app.tokens(strong, **change)["access_token"])["acr"] == "mfa"
    user.get(app.url())
    user.submit("/login/", username="local", password="pw")
    assert returned(user.get(app.url()))["error"] == "unmet_authentication_requirements"


def push(app, headers=None, **changes):
    return app.post("/oauth2/par", headers, **app.parameters(**changes))


def pushed_url(app, response, **more):
    assert (response.status_code, response.json()["expires_in"]) == (201, 300)
    return "/oauth2/authorize?" + encode(
        {"client_id": app.client_id, "request_uri": response.json()["request_uri"], **more}
    )


@pytest.mark.spec("rfc9126", "2", "4")
def test_a_pushed_request_survives_a_sign_in_works_once_and_cannot_be_altered(each_store, app, browser, user):
    response = push(app, scope="api")
    url = pushed_url(app, response, scope="records:write", redirect_uri="https://evil.example/")
    assert browser.get(url).status_code == 302
    assert is_error_page(user.get(pushed_url(App("other").register(), response)))
    assert app.redeem(app.consent(user, url)).json()["scope"] == "api"
    assert is_error_page(user.get(url))
    assert is_error_page(user.submit(url, decision="allow"))


def test_a_push_is_authenticated_and_checked(app):
    assert app.http.form("/oauth2/par", app.parameters()).status_code == 401
    for change in ({"request_uri": "x"}, {"redirect_uri": "https://evil.example/"}, {"code_challenge": None}):
        refused(push(app, **change))
    refused(push(app, Dpop().headers("/oauth2/par"), dpop_jkt=Dpop("other").jkt), "invalid_request", "dpop_jkt")
    refused(push(App("machine").register(grant_types=["client_credentials"])), "unauthorized_client")


@pytest.mark.spec("rfc9449", "10")
@pytest.mark.parametrize("how", ["query", "pushed parameter", "pushed proof"])
def test_a_code_bound_to_a_dpop_key_waits_for_that_key(app, user, how):
    dpop = Dpop()
    pushes = {"pushed parameter": {"dpop_jkt": dpop.jkt}, "pushed proof": {"headers": dpop.headers("/oauth2/par")}}
    code = app.consent(user, pushed_url(app, push(app, **pushes[how])) if how in pushes else app.url(dpop_jkt=dpop.jkt))
    for headers in (None, Dpop("other").headers()):
        refused(app.redeem(code, headers=headers), "invalid_grant", "DPoP")
    assert app.redeem(code, headers=dpop.headers()).json()["token_type"] == "DPoP"


def test_a_pushed_request_keeps_its_audience_and_its_max_age(app, user, configure, clock):
    configure(AUDIENCES=[RP + "/", "api"])

    def pushed(**changes):
        uri = app.post("/oauth2/par", **app.parameters(**changes)).json()["request_uri"]
        return "/oauth2/authorize?" + encode({"client_id": "app", "request_uri": uri})

    tokens = app.redeem(app.consent(user, pushed(resource="api"))).json()
    assert claims_of(tokens["access_token"])["aud"] == "api"
    clock.shift(100)
    assert user.get(pushed(max_age="60"))["Location"].startswith("/login/")


@pytest.mark.parametrize("change", [{"state": "x" * 2001}, {"other": ["a", "b"]}])
def test_a_long_state_or_a_repeated_parameter_is_refused(app, user, change):
    assert returned(user.get(app.url(**change)))["error"] == "invalid_request"


def test_the_sign_in_signal_for_another_user_does_not_date_this_browser(app, user, clock):
    other, request = get_user_model().objects.create_user("other"), user.get("/whoami/").wsgi_request
    clock.shift(100)
    user_logged_in.send(type(other), request=request, user=other)
    request.session.save()
    assert user.get(app.url(max_age="60")).status_code == 302


def test_of_two_clicks_on_allow_at_once_only_one_spends_a_pushed_request(app, user, monkeypatch):
    url = pushed_url(app, push(app))
    user.get(url)
    spend = requests.spend_pushed

    def overtaken(*arguments):
        monkeypatch.setattr(requests, "spend_pushed", spend)
        assert "code" in returned(user.submit(url, decision="allow"))
        spend(*arguments)

    monkeypatch.setattr(requests, "spend_pushed", overtaken)
    assert is_error_page(user.submit(url, decision="allow"))
    assert Grant.objects.count() == 1


def impersonates(get_response):
    def switch_user(request):
        request.user = get_user_model().objects.get(username="local")
        return get_response(request)

    return switch_user


def test_a_handoff_session_gives_no_access_for_a_user_whom_the_site_has_put_in_its_place(app, acme, user, settings):
    cookies = acme.sign_in().cookies
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.impersonates"]
    browser = Browser()
    browser.cookies = cookies
    assert returned(browser.get(app.url()))["error"] == "access_denied"


def test_the_sign_in_signal_does_not_make_an_old_handoff_recent(app, acme, browser):
    url = app.url(max_age=60)
    assert browser.get(url)["Location"].startswith("/login/")
    acme.sign_in({"auth_time": int(time.time()) - 3600}, browser)
    request = browser.get("/whoami/").wsgi_request
    user_logged_in.send(get_user_model(), request=request, user=request.user)
    request.session.save()
    assert returned(browser.get(url))["error"] == "unmet_authentication_requirements"


def test_a_visitor_who_was_sent_to_sign_in_meets_max_age_zero_for_that_request_once(app, user, browser, clock):
    url = app.url(max_age=0)
    browser.get(browser.get(url)["Location"])
    browser.submit("/login/", username="local", password="pw")
    clock.shift(5)
    assert app.consent(browser, url)
    assert browser.get(url)["Location"].startswith("/login/")


def test_a_sign_in_that_one_request_asked_for_does_not_count_for_another(app, user, browser, clock):
    browser.get(browser.get(app.url(max_age=0))["Location"])
    browser.submit("/login/", username="local", password="pw")
    clock.shift(5)
    assert browser.get(app.url(max_age=0, state="other"))["Location"].startswith("/login/")


def test_being_sent_to_sign_in_by_one_request_does_not_fail_another(app, user, clock):
    clock.shift(200)
    assert user.get(app.url(max_age=100))["Location"].startswith("/login/")
    assert user.get(app.url(max_age=100, state="other"))["Location"].startswith("/login/")


def test_a_user_who_comes_back_after_ten_minutes_is_sent_to_sign_in_again(app, user, clock):
    for _ in range(2):
        clock.shift(601)
        assert user.get(app.url(max_age=100))["Location"].startswith("/login/")


def test_the_sign_in_that_a_request_asked_for_meets_its_max_age_for_five_minutes(app, user, clock):
    clock.shift(200)
    url = app.url(max_age=100)
    user.get(url)
    user.submit("/login/", username="local", password="pw")
    clock.shift(240)
    assert user.get(url).status_code == 200
    clock.shift(61)
    assert returned(user.submit(url, decision="allow"))["error"] == "unmet_authentication_requirements"
