import jwt
import pytest
from django.core import checks
from django.core.management import CommandError
from django.db import transaction

from handoff_rp.internal.tokens import signing_keys
from handoff_rp.internal.trust import registry
from handoff_rp.models import SigningKey
from tests.support.answers import bad_code, told_nothing
from tests.support.clients import command
from tests.support.partner import claims_of


def kid(token):
    return jwt.get_unverified_header(token)["kid"]


def published(backend):
    return [key["kid"] for key in backend.http.get("/oauth2/jwks").json()["keys"]]


def states():
    return [line.split()[2] for line in command("handoff_keys", "list").splitlines()]


def test_the_first_key_is_made_on_need_and_stored_encrypted(acme):
    assert "No key yet" in command("handoff_keys", "list")
    [key] = acme.http.get("/oauth2/jwks").json()["keys"]
    assert set(key) == {"kty", "crv", "x", "y", "kid", "alg", "use"}
    assert kid(acme.token()) == key["kid"]
    assert SigningKey.objects.get().sealed_private_key.startswith("v1:gAAAA")


def test_a_rotation_publishes_then_signs_then_drops_the_old_key(acme, clock):
    old = kid(acme.token())
    new = command("handoff_keys", "rotate").split()[0]
    assert command("handoff_keys", "rotate").split()[0] == new
    assert (states(), published(acme)) == (["active", "next"], [old, new])
    clock.shift(595)
    last = acme.token()
    assert kid(last) == old
    clock.shift(6)
    assert (kid(acme.token()), states()) == (new, ["retired", "active"])
    clock.shift(1785)
    assert acme.bearer("/session/code", last).status_code == 200
    clock.shift(100)
    assert (states(), published(acme)) == (["expired", "active"], [new])


def test_rotating_now_skips_the_wait_and_any_waiting_key(acme, clock, configure):
    before = acme.token()
    command("handoff_keys", "rotate")
    configure(SIGNING_ALG="EdDSA")
    new = command("handoff_keys", "rotate", "--now").split()[0]
    assert jwt.get_unverified_header(acme.token()) == {"alg": "EdDSA", "typ": "at+jwt", "kid": new}
    clock.shift(700)
    assert kid(acme.token()) == new
    assert acme.bearer("/session/code", before).status_code == 200


def test_a_worker_that_has_not_heard_of_a_new_key_accepts_its_tokens(acme):
    acme.token()
    stale = registry._worker_cache().snapshot
    command("handoff_keys", "rotate", "--now")
    token = acme.token()
    registry._worker_cache().snapshot = stale
    assert acme.bearer("/session/code", token).status_code == 200


def test_revoking_a_key_stops_its_tokens_codes_and_sessions_only(acme, browser):
    token, code, session = acme.token(), acme.code(), acme.sign_in()
    command("handoff_keys", "rotate", "--now")
    later = acme.sign_in()
    assert "ended: 1" in command("handoff_keys", "revoke", kid(token))
    assert kid(token) not in published(acme)
    assert acme.bearer("/session/code", token).status_code == 401
    bad_code(browser.redeem(code))
    assert (session.info(), later.info()["sub"]) == (None, "acme:alice")


def test_revoking_the_active_or_the_next_key_leaves_one_that_signs(acme, clock):
    first = kid(acme.token())
    command("handoff_keys", "revoke", command("handoff_keys", "rotate").split()[0])
    clock.shift(4000)
    assert kid(acme.token()) == first
    command("handoff_keys", "revoke", first)
    assert states() == ["revoked", "revoked", "active"]
    assert acme.sign_in().info()
    with pytest.raises(CommandError, match="no key"):
        command("handoff_keys", "revoke", "unknown")


def test_changing_the_secret_through_its_fallbacks_loses_no_key(acme, settings, clock):
    active, waiting = kid(acme.token()), command("handoff_keys", "rotate").split()[0]
    settings.SECRET_KEY, settings.SECRET_KEY_FALLBACKS = "new" * 20, [settings.SECRET_KEY]
    sealed = list(SigningKey.objects.values())
    checks.run_checks(databases=["default"], tags=["database"])  # as migrate does, while the old workers still run
    assert list(SigningKey.objects.values()) == sealed
    assert kid(acme.token()) == active
    settings.SECRET_KEY_FALLBACKS = []
    for expected in (active, waiting):
        token = acme.token()
        assert (kid(token), acme.bearer("/session/code", token).status_code) == (expected, 200)
        clock.shift(601)


def test_a_lost_secret_is_a_clear_error_with_a_way_out(acme, settings, caplog):
    old = acme.token()
    settings.SECRET_KEY = "new" * 20
    told_nothing(acme.exchange(), "temporarily_unavailable", 503)
    assert "rotate --now" in caplog.text
    assert "rotate --now" in command("handoff_keys", "list")
    assert "handoff_rp.W012" in [each.id for each in checks.run_checks(databases=["default"], tags=["database"])]
    command("handoff_keys", "rotate", "--now")
    assert acme.sign_in().info()
    assert acme.bearer("/session/code", old).status_code == 200


def test_raising_token_ttl_while_a_key_waits_loses_no_token(acme, clock, configure):
    acme.token()
    waiting = command("handoff_keys", "rotate").split()[0]
    configure(TOKEN_TTL=3600)
    token = acme.token()
    assert jwt.get_unverified_header(token)["kid"] != waiting
    clock.shift(3000)
    registry.forget()
    assert acme.bearer("/session/code", token).status_code == 200


def test_lowering_token_ttl_before_a_rotation_loses_no_token(acme, clock, configure):
    token = acme.token()
    configure(TOKEN_TTL=60)
    command("handoff_keys", "rotate", "--now")
    clock.shift(1700)
    assert acme.bearer("/session/code", token).status_code == 200


@pytest.mark.parametrize("fate", ["expired", "revoked"])
def test_a_stolen_key_that_is_no_longer_published_makes_no_token_that_counts(acme, clock, fate):
    old, stolen = kid(acme.token()), signing_keys.active_key().private
    command("handoff_keys", "rotate", "--now")
    clock.shift(2000) if fate == "expired" else command("handoff_keys", "revoke", old)
    browser = acme.sign_in(token=(real := acme.token()))
    forged = jwt.encode(claims_of(real), stolen, "ES256", {"typ": "at+jwt", "kid": old})
    assert acme.bearer("/session/code", forged).status_code == 401
    if fate == "revoked":
        acme.http.form("/oauth2/revoke", acme.credentials() | {"token": forged})
        assert (states(), SigningKey.objects.first().sealed_private_key) == (["revoked", "active"], "")
    assert browser.info()


def test_revoking_the_next_key_brings_back_no_retired_one(acme):
    acme.token()
    active = command("handoff_keys", "rotate", "--now").split()[0]
    command("handoff_keys", "revoke", command("handoff_keys", "rotate").split()[0])
    assert (states(), kid(acme.token())) == (["retired", "active", "revoked"], active)
    assert "Warning" not in command("handoff_keys", "list")


def test_a_rotation_with_no_key_yet_signs_at_once(site):
    assert command("handoff_keys", "rotate").split()[2] == "active"


def test_checking_a_token_writes_nothing_after_token_ttl_is_raised(acme, configure):
    token = acme.token()
    configure(TOKEN_TTL=3600)
    before = SigningKey.objects.get().grace
    assert (acme.bearer("/session/code", token).status_code, SigningKey.objects.get().grace) == (200, before)


def test_a_worker_that_is_overtaken_in_making_the_first_key_makes_no_second(acme, monkeypatch):
    changing_trust, made = signing_keys.changing_trust, []

    def overtaken():
        monkeypatch.setattr(signing_keys, "changing_trust", changing_trust)
        made.append(command("handoff_keys", "rotate").split()[0])
        return changing_trust()

    monkeypatch.setattr(signing_keys, "changing_trust", overtaken)
    assert [kid(acme.token())] == made
    assert states() == ["active"]


def test_a_first_key_that_is_gone_at_once_is_an_outage_and_the_next_request_makes_another(acme, monkeypatch, caplog):
    add_key = signing_keys._add_key

    def add_and_lose(**options):
        transaction.on_commit(SigningKey.objects.all().delete)
        return add_key(**options)

    with monkeypatch.context() as patch:
        patch.setattr(signing_keys, "_add_key", add_and_lose)
        told_nothing(acme.exchange(), "temporarily_unavailable", 503)
    assert "there is no signing key yet" in caplog.text
    assert acme.exchange().status_code == 200


def test_a_retired_private_key_is_not_carried_over_to_a_new_secret(acme, settings):
    retired = kid(acme.token())
    active = command("handoff_keys", "rotate", "--now").split()[0]
    before = dict(SigningKey.objects.values_list("kid", "sealed_private_key"))
    settings.SECRET_KEY, settings.SECRET_KEY_FALLBACKS = "the-new-secret-" + "y" * 40, [settings.SECRET_KEY]
    registry.forget()
    assert published(acme) == [retired, active]
    after = dict(SigningKey.objects.values_list("kid", "sealed_private_key"))
    assert [name for name in before if after[name] != before[name]] == [active]
