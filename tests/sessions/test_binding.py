import re
import secrets

import pytest
from django.contrib.auth import get_user_model

from handoff_rp.models import HandoffSession
from tests.support.answers import bad_code, refused
from tests.support.binding import LAUNCH, answer, start
from tests.support.clients import Browser, command


@pytest.fixture
def acme(acme):
    return acme.register(launch_url=LAUNCH)


def bindings(browser):
    return [cookie for name, cookie in browser.cookies.items() if name.startswith("__Host-") and cookie.value]


@pytest.mark.spec("handoff", "4.5/binding")
def test_a_bound_code_redeems_only_in_the_browser_that_started(acme, browser):
    challenge = start(browser, next="/deep/")
    [cookie] = bindings(browser)
    assert (cookie["httponly"], cookie["secure"], cookie["samesite"], cookie["max-age"]) == (True, True, "Lax", 600)
    victim = Browser()
    bad_code(victim.redeem(acme.code(code_challenge=challenge)))
    start(victim)
    victim.cookies[cookie.key] = bindings(victim)[0].value
    bad_code(victim.redeem(acme.code(code_challenge=challenge)))
    assert browser.redeem(acme.code(code_challenge=challenge, next="/other/")).json() == {"redirect": "/deep/"}
    assert bindings(browser) == []


def test_a_binding_is_for_one_provider_and_ten_minutes(acme, globex, browser, clock):
    challenge = start(browser)
    bad_code(browser.redeem(globex.code(code_challenge=challenge)))
    clock.shift(601)
    bad_code(browser.redeem(acme.code(code_challenge=challenge)))


def test_two_tabs_both_finish_and_many_do_not_pile_up(acme, browser):
    first, second = start(browser, next="/1/"), start(browser, next="/2/")
    landings = [browser.redeem(acme.code(code_challenge=each)).json()["redirect"] for each in (first, second)]
    assert landings == ["/1/", "/2/"]
    for _ in range(15):
        start(browser)
    assert len(bindings(browser)) <= 10


def test_a_required_binding_cannot_be_stripped(acme, browser):
    earlier = acme.code()
    acme.register(launch_url=LAUNCH, require_browser_binding=True)
    refused(acme.exchange(handoff="true"), "invalid_request", "code_challenge")
    refused(acme.bearer("/session/code", acme.token()), "invalid_request", "code_challenge")
    refused(acme.exchange(handoff="true", code_challenge="short"), "invalid_request", "code_challenge")
    refused(acme.exchange(handoff="true", code_challenge=start(browser), code_challenge_method="plain"))
    bad_code(browser.redeem(earlier))
    assert acme.sign_in(browser=browser, code_challenge=start(browser)).info()


def test_start_redirects_nowhere_else_and_names_no_partner(acme, globex, browser):
    queries = [
        {},
        {"provider": "nobody"},
        {"provider": "globex"},
        {"provider": "\x00"},
    ]
    pages = [browser.get("/session/start", query) for query in queries]
    texts = [page.text.replace(page["X-Request-Id"], "") for page in pages]
    assert ({page.status_code for page in pages}, set(texts)) == ({400}, {texts[0]})
    assert "acme" not in pages[0].text
    assert bindings(browser) == []


def test_the_pages_provider_must_be_the_codes(acme, globex, browser):
    bad_code(browser.redeem(acme.code(), {"provider": "globex"}))
    bad_code(browser.redeem(acme.code(), {"provider": ["acme"]}))
    assert browser.redeem(acme.code(), {"provider": "acme"}).status_code == 200


def test_an_unbound_link_asks_before_it_replaces_someone(acme):
    browser = acme.sign_in()
    link = acme.code({"sub": "mallory", "name": "<script>x</script>"}, next="/any/")
    assert browser.redeem(link).json() == {"redirect": "/session/switch"}
    assert "&lt;script&gt;x" in browser.get("/session/switch").text
    assert (browser.info()["sub"], get_user_model().objects.count()) == ("acme:alice", 1)
    assert browser.form("/session/switch", {"answer": "switch"}).status_code == 403
    assert answer(browser, "stay")["Location"] == "/whoami/"
    assert browser.get("/session/switch").status_code == 303
    assert browser.info()["sub"] == "acme:alice"
    bad_code(Browser().redeem(link))


def test_a_confirmed_switch_starts_afresh(acme, browser):
    browser.force_login(get_user_model().objects.create_user("local"))
    browser.get("/note/?text=private")
    browser.redeem(acme.code(next="/any/"))
    assert answer(browser, "switch")["Location"] == "/any/"
    assert (browser.info()["sub"], browser.get("/note/").json()) == ("acme:alice", {"note": None})
    assert browser.cookies["sessionid"]["secure"]


def test_a_second_link_cannot_answer_the_first_question(acme):
    browser = acme.sign_in()
    browser.redeem(acme.code({"sub": "bob"}))
    question = re.search(r'name="question" value="(\w+)"', browser.get("/session/switch").text)[1]
    browser.redeem(acme.code({"sub": "mallory"}))
    assert answer(browser, "switch", question)["Location"] == "/session/switch"
    assert browser.info()["sub"] == "acme:alice"


@pytest.mark.parametrize("meanwhile", ["revoked", "too late"])
def test_a_waiting_switch_is_checked_again(acme, clock, meanwhile):
    acme.sign_in({"sub": "bob"})
    browser = acme.sign_in()
    browser.redeem(acme.code({"sub": "bob"}))
    if meanwhile == "revoked":
        command("handoff_sessions", "end", "--subject", "acme:bob")
    else:
        clock.shift(121)
    assert answer(browser, "switch").status_code == 400
    assert browser.info()["sub"] == "acme:alice"


def test_a_bound_handoff_replaces_someone_without_asking(acme):
    browser = acme.sign_in()
    acme.sign_in({"sub": "bob"}, browser, code_challenge=start(browser))
    assert [str(record) for record in HandoffSession.objects.live()] == ["acme:bob"]


@pytest.mark.parametrize(("site_header", "asks"), [("cross-site", True), ("same-origin", False), ("none", False)])
def test_a_binding_that_another_site_began_does_not_replace_another_partners_user(acme, globex, site_header, asks):
    acme.register(launch_url=LAUNCH, require_browser_binding=True)
    browser = globex.sign_in(browser=Browser(headers={"Sec-Fetch-Site": site_header}))
    redirect = browser.redeem(acme.code(code_challenge=start(browser))).json()["redirect"]
    assert (redirect == "/session/switch") == asks
    if asks:
        answer(browser, "switch")
    assert browser.info()["sub"] == "acme:alice"
    assert acme.sign_in({"sub": "bob"}, browser, code_challenge=start(browser)).info()["sub"] == "acme:bob"


def test_nobody_is_asked_about_a_link_that_would_be_refused(acme):
    acme.sign_in({"sub": "inactive"})
    get_user_model().objects.update(is_active=False)
    browser, revoked = acme.sign_in(), acme.code({"sub": "bob"})
    command("handoff_sessions", "end", "--subject", "acme:bob")
    for code in (revoked, acme.code({"sub": "inactive"})):
        bad_code(browser.redeem(code))


def test_the_partners_next_holds_when_the_browser_began_with_none(acme, browser):
    assert browser.redeem(acme.code(code_challenge=start(browser), next="/theirs/")).json() == {"redirect": "/theirs/"}


def test_old_bindings_make_way_by_size_and_other_cookies_stay(acme, browser):
    browser.cookies.load({f"theirs{number}": "x" * 500 for number in range(12)})
    for _ in range(6):
        start(browser, next="/" + secrets.token_hex(900))
    assert len(bindings(browser)) == 2
    assert all(browser.cookies[f"theirs{number}"].value for number in range(12))


def test_a_switch_that_outlasts_its_token_signs_nobody_in(acme, configure, clock):
    browser = acme.sign_in()
    configure(TOKEN_TTL=30)
    browser.redeem(acme.code({"sub": "bob"}))
    clock.shift(31)
    assert (answer(browser, "switch").status_code, browser.info()["sub"]) == (400, "acme:alice")


def test_a_page_cannot_skip_the_question_by_claiming_to_be_a_frame_that_the_partner_does_not_have(acme):
    browser = acme.register(frame_ancestors=[]).sign_in({"sub": "bob"})
    answer = browser.redeem(acme.code(), {"top": False, "embed": "mount"})
    assert (answer.json(), browser.info()["sub"]) == ({"redirect": "/session/switch"}, "acme:bob")
