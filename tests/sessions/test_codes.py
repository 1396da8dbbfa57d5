import base64
from urllib.parse import parse_qs, urlsplit

import pytest
from django.core import serializers

from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest
from handoff_rp.models import HandoffSession, StoreEntry
from tests.support.answers import refused, told_nothing
from tests.support.partner import RP, claims_of, key


@pytest.mark.spec("handoff", "4.3/shapes", "4.1/ttl")
def test_both_shapes_give_a_working_code(each_store, acme, browser):
    combined = acme.exchange(handoff="true", headers={"Host": "evil.example"}).json()
    separate = acme.bearer("/session/code", combined["access_token"])
    assert set(separate.json()) == {"handoff_code", "handoff_uri", "handoff_expires_in"}
    assert separate["Cache-Control"] == "no-store"
    for answer in (combined, separate.json()):
        assert answer["handoff_uri"] == f"{RP}/session/handoff?code={answer['handoff_code']}"
        assert answer["handoff_expires_in"] == 60
        assert browser.redeem(answer["handoff_code"]).json() == {"redirect": "/whoami/"}
    assert "handoff_code" not in acme.exchange().json()


@pytest.mark.spec("handoff", "4.1/opaque", "4.1/entropy")
def test_a_code_is_256_random_bits_even_for_one_token(acme):
    token = acme.token()
    codes = [acme.bearer("/session/code", token).json()["handoff_code"] for _ in range(40)]
    values = [base64.urlsafe_b64decode(code + "=") for code in codes]
    assert {len(value) for value in values} == {32}
    assert all(len({value[place] for value in values}) > 20 for place in range(32))


def test_neither_the_code_nor_the_token_is_stored(acme, configure):
    configure(CACHE=None)
    acme.sign_in()
    answer = acme.exchange(handoff="true", user_agent="Firefox").json()
    stored = serializers.serialize("json", [*StoreEntry.objects.all(), *HandoffSession.objects.all()])
    assert store().take(digest("code", answer["handoff_code"]))
    for secret in (answer["handoff_code"], answer["access_token"].rpartition(".")[2], "Firefox"):
        assert secret not in stored


@pytest.mark.parametrize(("given", "landing"), [("/a?b=//c#d", "/a?b=//c#d"), ("/é x", "/%C3%A9%20x")])
def test_next_is_kept_on_the_server(acme, browser, given, landing):
    answer = acme.bearer("/session/code", acme.token(), next=given).json()
    assert answer["handoff_uri"].endswith(answer["handoff_code"])
    assert browser.redeem(answer["handoff_code"], {"next": "/other"}).json() == {"redirect": landing}


@pytest.mark.spec("rfc9700", "4.11/open-redirect")
@pytest.mark.parametrize(
    "path",
    [
        "//evil.example",
        "///x",
        "/\\evil.example",
        "/\t/evil.example",
        "https://evil.example",
        "javascript:1",
        "a",
        " /a",
        "/" * 1 + "x" * 2000,
    ],
)
def test_a_next_that_could_leave_the_site_is_refused(acme, path):
    refused(acme.exchange(handoff="true", next=path), "invalid_request", "next")
    refused(acme.bearer("/session/code", acme.token(), next=path), "invalid_request", "next")


def test_options_in_a_body_that_we_do_not_read_are_refused(acme, browser):
    headers = {"Authorization": f"Bearer {acme.token()}"}
    refused(acme.http.post("/session/code", {"next": "/a"}, content_type="application/json", headers=headers))
    code = acme.http.post("/session/code", {"next": "/a"}, headers=headers).json()["handoff_code"]
    assert browser.redeem(code).json() == {"redirect": "/a"}


@pytest.mark.parametrize("route", ["/session/code", "/session/renew"])
def test_only_our_live_handoff_token_in_the_header_is_taken(acme, configure, clock, route):
    configure(AUDIENCES=[RP + "/", "api"])
    acme.register(client={"scope": "handoff other"})
    token = acme.token()
    for response in (acme.http.form(route, {"access_token": token}), acme.http.form(f"{route}?access_token={token}")):
        assert (response.status_code, "error=" in response["WWW-Authenticate"]) == (401, False)
    forged = key("forged").sign(claims_of(token), typ="at+jwt", kid=None)
    for bad in ("", "junk", acme.subject_token(), forged, acme.token(audience="api")):
        response = acme.bearer(route, bad)
        told_nothing(response, "invalid_token", 401)
        assert response["WWW-Authenticate"].startswith('Bearer error="invalid_token"')
    refused(acme.bearer(route, acme.token(scope="other")), "insufficient_scope", status=403)
    clock.shift(1801)
    told_nothing(acme.bearer(route, token), "invalid_token", 401)


def test_a_token_of_another_issuer_or_type_is_not_ours_even_under_our_key(acme, configure):
    from handoff_rp.internal.tokens import signing_keys

    token, ours = acme.token(), key("copy")
    ours.private, ours.kid = signing_keys.active_key().private, signing_keys.active_key().row.kid
    assert acme.bearer("/session/code", ours.sign(claims_of(token), typ="at+jwt")).status_code == 200
    assert acme.bearer("/session/code", ours.sign(claims_of(token))).status_code == 401
    assert acme.bearer("/session/code", ours.sign(claims_of(token) | {"iss": "x"}, typ="at+jwt")).status_code == 401


def test_asking_for_codes_is_rate_limited(acme):
    acme.register(client={"rate": "2/d"})
    token = acme.token()
    assert [acme.bearer("/session/code", token).status_code for _ in range(3)] == [200, 200, 429]


@pytest.mark.parametrize(
    ("given", "landing"),
    [
        ("https://rp.example/reports/?a=b#c", "/reports/?a=b#c"),
        ("HTTPS://RP.example:443/b\u00fccher", "/b%C3%BCcher"),
        ("https://rp.example", "/"),
        ("https://rp.example?a=b", "/?a=b"),
        ("https://rp.example//elsewhere.example", None),
        ("https://rp.example/\\elsewhere.example", None),
        ("https://rp.example\\@elsewhere.example/", None),
        ("https://rp.example@elsewhere.example/", None),
        ("https://rp.example.elsewhere.example/", None),
        ("https://rp.example:8443/", None),
        ("http://rp.example/", None),
        ("https://rp.example/\n/elsewhere.example", None),
    ],
)
def test_next_may_be_a_whole_url_of_this_site(acme, browser, given, landing):
    acme.register(launch_url="https://portal.acme.example/launch")
    if landing:
        assert browser.redeem(acme.code(next=given)).json() == {"redirect": landing}
    else:
        refused(acme.exchange(handoff="true", next=given), "invalid_request", "next")
    launch = browser.get("/session/start", {"provider": "acme", "next": given})["Location"]
    code = acme.code(code_challenge=parse_qs(urlsplit(launch).query)["code_challenge"][0])
    assert browser.redeem(code).json() == {"redirect": landing or "/whoami/"}


@pytest.mark.parametrize(
    ("resolver", "bad_next"), [(None, "https://evil.example/"), ("tests.site.saas.origin_of", "//evil.example/")]
)
def test_a_bad_next_does_not_spend_the_client_assertion(acme, configure, resolver, bad_next):
    configure(ORIGIN_RESOLVER=resolver)
    assertion = acme.assertion()
    assert acme.exchange(handoff="true", next=bad_next, client_assertion=assertion).status_code == 400
    assert acme.exchange(handoff="true", client_assertion=assertion).status_code == 200
