import base64
import hashlib
import json
import re

import pytest
from django.contrib.auth import get_user_model
from django.core.exceptions import PermissionDenied
from django.db.models.signals import post_save

from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest
from handoff_rp.models import AuditEvent, HandoffSession, Identity, Provider
from handoff_rp.users import create_user
from tests.support.answers import bad_code, told_nothing
from tests.support.clients import Browser
from tests.support.partner import RP, claims_of

User = get_user_model()


@pytest.mark.spec("handoff", "6.4/referrer", "6.4/no-store", "6.4/no-external")
def test_the_page_is_the_same_for_every_code_and_runs_only_its_own_script(acme, browser, django_assert_num_queries):
    code = acme.code()
    with django_assert_num_queries(0):
        page = browser.get("/session/handoff", {"code": code, "state": "<script>"})
    other = browser.get("/session/handoff/")
    nonce, other_nonce = (re.search(r'nonce="([\w-]{22})"', each.text)[1] for each in (page, other))
    assert nonce != other_nonce
    assert page.text.replace(nonce, "") == other.text.replace(other_nonce, "")
    assert (page["Referrer-Policy"], page["Cache-Control"], page["X-Frame-Options"]) == (
        "no-referrer",
        "no-store",
        "DENY",
    )
    [script] = re.findall(r"<script[^>]*>(.*?)</script>", page.text, re.S)
    sha256 = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = set(page["Content-Security-Policy"].split("; "))
    assert {"default-src 'none'", f"script-src 'sha256-{sha256}' 'nonce-{nonce}'", "frame-ancestors 'none'"} <= policy
    assert "<noscript>" in page.text
    assert not re.search(r"\s(src|href)=", page.text)
    assert browser.redeem(code).status_code == 200


@pytest.mark.spec("handoff", "4.5/record")
def test_a_redemption_starts_a_session_with_the_tokens_claims(acme, browser):
    token = acme.token({"email": "a@acme.example", "name": "Analyst One"})
    assert browser.get("/session/info").status_code == 401
    acme.sign_in(browser=browser, token=token)
    claims, record = claims_of(token), HandoffSession.objects.get()
    assert browser.info() == {name: claims[name] for name in ("sub", "tenant_id", "perms", "exp")}
    assert record.claims == claims
    user = record.user
    assert (user.email, user.get_full_name(), user.has_usable_password()) == ("a@acme.example", "Analyst One", False)
    assert not user.get_all_permissions()


@pytest.mark.spec("handoff", "4.6/generic", "4.6/logged", "4.1/ttl", "4.5/exp", "1.1/one-use", "6.7/skew")
def test_every_failure_looks_the_same_and_the_log_tells_them_apart(each_store, acme, clock, caplog, configure):
    def fails(code, reason):
        response = Browser().redeem(code)
        bad_code(response)
        logged = caplog.records[-1].handoff
        assert (logged["request_id"], reason in logged["reason"]) == (response["X-Request-Id"], True), logged
        return {name: value for name, value in response.items() if name != "X-Request-Id"}

    used, late = acme.code(), acme.code()
    first = Browser()
    first.redeem(used)
    answers = [fails(used, "replay"), fails("A" * 43, "unknown")]
    answers += [fails(code, "malformed") for code in (None, 1, [used], "", "\ud800", used + "\n")]
    clock.shift(61)
    answers.append(fails(late, "expired"))
    configure(TOKEN_TTL=1)
    token_about_to_expire = acme.code()
    clock.shift(1)
    answers.append(fails(token_about_to_expire, "expired"))
    assert all(answer == answers[0] for answer in answers)
    assert first.info()


def test_the_tokens_expiry_is_checked_apart_from_the_codes(acme, browser, configure, clock):
    configure(CACHE=None)
    key = digest("code", code := acme.code())
    store().put(key, store().take(key).replace('"until": ', '"until": 9'), 9999)
    clock.shift(1801)
    bad_code(browser.redeem(code))


def test_a_code_that_the_store_gives_twice_starts_one_session(each_store, acme):
    key = digest("code", code := acme.code())
    value = store().take(key)
    for expected in (200, 400):
        store().put(key, value, 60)
        assert Browser().redeem(code).status_code == expected
    assert HandoffSession.objects.count() == 1


@pytest.mark.spec("handoff", "4.4/origin")
@pytest.mark.parametrize(
    "origin", [None, "", "null", "https://evil.example", RP + ".evil.example", "http://rp.example", RP + ":8443"]
)
def test_a_foreign_origin_is_refused_and_spends_nothing(acme, browser, settings, origin):
    settings.CSRF_TRUSTED_ORIGINS = ["https://evil.example"]
    code = acme.code()
    told_nothing(browser.redeem(code, HTTP_ORIGIN=origin, HTTP_HOST="evil.example"), "invalid_origin", 403)
    assert browser.redeem(code).status_code == 200


def test_a_bad_body_is_a_bad_code_and_spends_nothing(acme, browser):
    code = acme.code()
    good = f'{{"code": "{code}"}}'
    for body in ("", "[]", "[" * 100_000, good[:-1], good[:-1] + ', "code": 1}', b"\xff", good + " " * 300_000):
        bad_code(browser.post("/session/redeem", body, content_type="application/json", HTTP_ORIGIN=RP))
    bad_code(browser.post("/session/redeem", good, content_type="text/plain", HTTP_ORIGIN=RP))
    assert browser.redeem(code).status_code == 200


@pytest.mark.spec("handoff", "4.1/fingerprint", "4.5/binding")
def test_another_user_agent_is_logged_and_another_address_is_not(acme, caplog):
    assert Browser().redeem(acme.code(user_agent="A"), HTTP_USER_AGENT="A", REMOTE_ADDR="192.0.2.9").status_code == 200
    assert Browser().redeem(acme.code(), HTTP_USER_AGENT="A").status_code == 200
    assert "user_agent_mismatch" not in caplog.text
    assert Browser().redeem(acme.code(user_agent="A"), HTTP_USER_AGENT="B").status_code == 200
    assert "user_agent_mismatch" in caplog.text


@pytest.mark.spec("handoff", "6.8/redeem-rate")
def test_redemptions_are_limited_per_address_and_a_limited_one_spends_nothing(each_store, acme, configure, settings):
    configure(RATES={"redeem": "2/d"})
    settings.RATELIMIT_ENABLE, settings.RATELIMIT_USE_CACHE = False, "the site's own"
    code = acme.code()
    answers = [Browser().redeem(each) for each in ("a", "b", code)]
    assert [answer.status_code for answer in answers] == [400, 400, 429]
    assert answers[2]["Retry-After"]
    assert Browser().redeem(code, REMOTE_ADDR="192.0.2.1").status_code == 200


@pytest.mark.parametrize(
    ("proxies", "first", "second", "shared"),
    [
        (0, ("192.0.2.1", "198.51.100.1"), ("192.0.2.1", "198.51.100.2"), True),
        (0, ("", ""), ("", "198.51.100.2"), True),
        (0, ("2001:db8::1", ""), ("2001:db8::2", ""), True),
        (0, ("2001:db8:0:1::1", ""), ("2001:db8:0:2::1", ""), False),
        (0, ("::ffff:192.0.2.1", ""), ("::ffff:192.0.2.2", ""), False),
        (0, ("::ffff:192.0.2.1", ""), ("192.0.2.1", ""), True),
        (1, ("", "forged, 192.0.2.1:1000"), ("", "198.51.100.7, 192.0.2.1:2000"), True),
        (1, ("", "[2001:db8::1]:1"), ("", "2001:db8::2"), True),
        (1, ("", "192.0.2.1"), ("", "192.0.2.2"), False),
        (1, ("192.0.2.9", "junk"), ("192.0.2.9", "other junk"), True),
        (2, ("", "192.0.2.1, 198.51.100.1"), ("", "192.0.2.2, 198.51.100.1"), False),
        (2, ("192.0.2.9", "198.51.100.1"), ("192.0.2.9", "198.51.100.2"), True),
    ],
)
def test_the_source_address(site, configure, proxies, first, second, shared):
    configure(RATES={"redeem": "1/d"}, TRUSTED_PROXIES=proxies)
    answers = [Browser().redeem("x", REMOTE_ADDR=peer, HTTP_X_FORWARDED_FOR=chain) for peer, chain in (first, second)]
    assert [answer.status_code for answer in answers] == [400, 429 if shared else 400]


def test_each_handoff_gets_a_fresh_empty_session(acme, browser):
    keys = []
    for tenant in ("t-1", "t-2"):
        browser.get("/note/?text=left+behind")
        keys.append(browser.cookies["sessionid"].value)
        acme.sign_in({"tenant_id": tenant}, browser)
        assert browser.cookies["sessionid"].value not in keys
        assert browser.get("/note/").json() == {"note": None}
    assert browser.info()["tenant_id"] == "acme-labs"
    assert HandoffSession.objects.live().count() == 1
    browser.cookies["sessionid"] = keys[1]
    assert browser.info() is None


def test_a_person_is_a_provider_and_a_subject_and_never_an_address(acme, globex):
    local = User.objects.create_user("alice", "shared@example.com")
    people = [(acme, sub) for sub in ("alice", "Alice", "Álice", "alice ", "alice")] + [(globex, "alice")]
    users = [
        partner.sign_in({"sub": sub, "email": local.email}).get("/whoami/").json()["user"] for partner, sub in people
    ]
    assert users[0] == users[4]
    assert len({*users, str(local.pk)}) == 6


def test_long_and_odd_values_do_not_stop_a_sign_in(acme):
    perms = [f"reports:{number:04}" for number in range(800)]
    odd = {"sub": "😀:|" * 600, "name": "<b>\x00\ud800" + "N" * 3000, "email": "e" * 400 + "@x", "perms": perms}
    assert acme.sign_in(odd).info()["perms"] == perms
    assert acme.sign_in({"sub": 42, "email": ["a@acme.example"]}).info()["sub"] == "acme:42"


def test_the_profile_follows_the_idp(acme):
    acme.sign_in({"name": "First Name", "email": "first@acme.example"})
    acme.sign_in({"name": "Second"})
    user = User.objects.get()
    assert (user.get_full_name(), user.email) == ("Second", "first@acme.example")


@pytest.mark.parametrize("change", [{"is_active": False}, {"is_staff": True}, {"is_superuser": True}])
def test_inactive_and_staff_users_are_kept_out_from_that_moment(acme, change):
    session = acme.sign_in()
    User.objects.update(**change)
    assert session.get("/whoami/").json()["user"] is None
    assert session.info() is None
    bad_code(Browser().redeem(acme.code()))
    assert HandoffSession.objects.count() == 1


def test_a_provider_may_allow_staff_and_take_that_back(acme):
    before_promotion = acme.register(allow_staff=True).sign_in()
    User.objects.update(is_staff=True)
    staff, other = acme.sign_in(), acme.sign_in({"sub": "bob"})
    assert [each.get("/admin/").status_code for each in (staff, before_promotion)] == [200, 302]
    acme.register()
    assert (staff.info(), other.info()["sub"]) == (None, "acme:bob")


def resolver(handoff):
    if handoff.subject == "denied":
        User.objects.create_user("half-made")
        raise PermissionDenied
    if handoff.subject == "new":
        return create_user(handoff)
    return {"unsaved": User(), "junk": 1}.get(handoff.subject) or User.objects.filter(username=handoff.subject).first()


def test_a_resolver_links_creates_or_refuses(acme, configure):
    configure(USER_RESOLVER=f"{__name__}.resolver")
    existing = User.objects.create_user("alice", "own@example.com")
    User.objects.create_superuser("root")
    for subject in ("nobody", "denied", "unsaved", "junk", "root"):
        bad_code(Browser().redeem(acme.code({"sub": subject})))
    assert (User.objects.count(), Identity.objects.count()) == (2, 0)
    assert acme.sign_in({"email": "other@acme.example"}).get("/whoami/").json()["user"] == str(existing.pk)
    assert User.objects.get(pk=existing.pk).email == "own@example.com"
    assert acme.sign_in({"sub": "new"}).info()


def test_a_new_provider_under_an_old_slug_inherits_nobody(acme):
    before = acme.sign_in().get("/whoami/").json()["user"]
    Provider.objects.all().delete()
    assert acme.register().sign_in().get("/whoami/").json()["user"] != before


def test_a_signed_in_user_is_not_left_on_the_error_page(acme, browser):
    assert "could not sign you in" in browser.get("/session/error").text
    acme.sign_in(browser=browser, next="/any/")
    assert browser.get("/session/error")["Location"] == "/any/"


def test_under_atomic_requests_a_refusal_undoes_nothing(acme, browser, configure, monkeypatch):
    from django.db import connection

    configure(CACHE=None)
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    acme.sign_in()
    User.objects.update(is_active=False)
    code = acme.code()
    refusals = [browser.redeem(code), acme.exchange({"exp": 1})]
    User.objects.update(is_active=True)
    bad_code(browser.redeem(code))
    assert AuditEvent.objects.filter(request_id__in=[each["X-Request-Id"] for each in refusals]).count() == 2


def test_deleting_the_user_or_the_record_ends_the_session(acme):
    for model in (HandoffSession, User):
        browser = acme.sign_in()
        model.objects.all().delete()
        assert browser.get("/whoami/").json()["user"] is None


def test_the_page_in_a_frame_leaves_a_replaced_sessions_cookie_alone(site, browser):
    browser.cookies["sessionid"] = "replaced-a-moment-ago"
    assert not browser.get("/session/handoff", headers={"Sec-Fetch-Dest": "iframe"}).cookies


def test_a_staff_users_handoff_ends_nobody_elses_session(acme):
    acme.register(allow_staff=True).sign_in()
    get_user_model().objects.update(is_staff=True)
    other = acme.sign_in({"sub": "bob"})
    assert acme.sign_in().info() and other.info()


def test_a_code_in_a_later_format_is_refused(acme, browser):
    key = digest("code", code := acme.code())
    store().put(key, json.dumps(json.loads(store().take(key)) | {"v": 2}), 60)
    bad_code(browser.redeem(code))


@pytest.mark.parametrize("allowed", [False, True])
def test_a_user_whom_the_new_profile_makes_staff_is_held_to_allow_staff(acme, browser, allowed):
    def promote(instance, **kwargs):
        instance.is_staff = instance.email.startswith("boss")
        type(instance).objects.update(is_staff=instance.is_staff)

    acme.register(allow_staff=allowed).sign_in({"email": "a@acme.example"})
    post_save.connect(promote, get_user_model())
    try:
        answer = browser.redeem(acme.code({"email": "boss@acme.example"}))
    finally:
        post_save.disconnect(promote, get_user_model())
    assert (answer.status_code == 200, bool(browser.info())) == (allowed, allowed)


def test_the_switch_page_names_an_actor(acme):
    browser = acme.register(allow_delegation=True).sign_in()
    browser.redeem(acme.code({"act": {"sub": "agent"}}))
    assert "<bdi>agent, acting for alice</bdi>" in browser.get("/session/switch").text


def test_the_embed_script_keeps_no_data_for_another_client(acme, browser):
    entry = acme.entry(frame_ancestors=["https://portal.acme.example"])
    acme.register(**entry | {"clients": [*entry["clients"], entry["clients"][0] | {"client_id": "second"}]})
    for client_id, note in (("acme-portal", None), ("acme-portal", "kept"), ("second", None)):
        acme.client_id = client_id
        browser.redeem(acme.code(), {"top": False, "embed": "mount"})
        assert browser.get("/note/").json()["note"] == note
        browser.get("/note/?text=kept")
