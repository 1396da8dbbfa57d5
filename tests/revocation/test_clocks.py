"""One worker's clock is five seconds ahead of the others'."""

import time
from contextlib import contextmanager

import pytest
from django.contrib.auth.models import User

from tests.support.clients import command
from tests.support.idp_messages import logout
from tests.support.people import call_api

LOGOUTS = {
    "the person's": lambda acme, browser: browser.get("/sign-out/"),
    "the partner's": lambda acme, browser: acme.bearer("/session/end", acme.token()),
    "the IdP's": lambda acme, browser: logout(acme, sub="alice"),
    "the user's deletion": lambda acme, browser: User.objects.all().delete(),
}
synced = []


def sync(user, handoff):
    synced.append(sorted(handoff.perms))


@pytest.fixture
def ahead(clock):
    @contextmanager
    def on_that_worker():
        clock.shift(5)
        yield
        clock.shift(-5)

    return on_that_worker


def token_from(worker, acme, **claims):
    """The partner and its IdP have the right time."""
    form = acme.exchange_form(claims)
    with worker():
        return acme.http.form("/oauth2/token", form).json()["access_token"]


@pytest.mark.parametrize("log_out", LOGOUTS.values(), ids=LOGOUTS)
@pytest.mark.parametrize("use", ["started", "renewed"])
def test_a_token_that_was_dated_ahead_does_not_outlive_its_session(acme, ahead, log_out, use):
    if use == "started":
        token = token_from(ahead, acme)
        browser = acme.sign_in(token=token)
    else:
        browser = acme.sign_in()
        token = token_from(ahead, acme)
        assert acme.bearer("/session/renew", token).json() == {"renewed": 1}
    log_out(acme, browser)
    assert browser.info() is None
    assert acme.bearer("/session/code", token).status_code == 401


def test_revoking_another_token_of_its_session_spares_it(acme, ahead):
    first = acme.token()
    acme.sign_in(token=first)
    token = token_from(ahead, acme)
    acme.bearer("/session/renew", token)
    acme.http.form("/oauth2/revoke", acme.credentials() | {"token": first})
    assert acme.bearer("/session/code", token).status_code == 200


def test_the_person_can_sign_in_again_at_once(acme, ahead):
    acme.sign_in(token=token_from(ahead, acme)).get("/sign-out/")
    assert acme.sign_in().info()["sub"] == "acme:alice"


@pytest.mark.parametrize(("waited", "status"), [(1, 200), (5.5, 401)])
def test_an_unused_token_escapes_only_for_as_long_as_the_clocks_differ(acme, ahead, clock, waited, status):
    token = token_from(ahead, acme)
    clock.shift(waited)
    command("handoff_sessions", "end", "--provider", "acme")
    assert acme.bearer("/session/code", token).status_code == status


def test_a_later_token_of_the_idp_renews_though_ours_looks_older(acme, ahead, clock):
    first = token_from(ahead, acme)
    browser = acme.sign_in(token=first)
    clock.shift(2)
    assert acme.bearer("/session/renew", acme.token({"perms": []})).json() == {"renewed": 1}
    assert acme.bearer("/session/renew", first).json() == {"renewed": 0}
    assert browser.info()["perms"] == []


@pytest.mark.parametrize("first_use", ["session", "api"])
def test_it_is_synced_too(acme, ahead, clock, configure, first_use):
    configure(SYNC_USER=f"{__name__}.sync")
    synced.clear()
    first = token_from(ahead, acme)
    if first_use == "session":
        acme.sign_in(token=first)
    else:
        call_api(first)
    clock.shift(2)
    call_api(acme.token({"perms": []}))
    call_api(first)
    assert synced == [["reports:read"], []]


def test_its_address_is_taken_too(acme, ahead, clock):
    acme.sign_in(token=token_from(ahead, acme, email="old@acme.example"))
    clock.shift(2)
    acme.sign_in({"email": "new@acme.example"})
    assert User.objects.get().email == "new@acme.example"


def test_the_next_token_of_the_same_second_is_synced_as_well(acme, ahead, clock, configure):
    configure(SYNC_USER=f"{__name__}.sync")
    synced.clear()
    call_api(token_from(ahead, acme))
    clock.shift(2)
    second = int(time.time())
    for perms in ([], ["records:write"]):
        call_api(acme.token({"perms": perms, "iat": second}))
    assert synced == [["reports:read"], [], ["records:write"]]


def test_a_much_older_token_of_ours_does_not_renew_whatever_the_idps_date(acme, clock):
    cached = acme.subject_token(perms=[], iat=int(time.time()) - 10)
    older = acme.token()
    clock.shift(11)
    browser = acme.sign_in(subject_token=cached)
    assert acme.bearer("/session/renew", older).json() == {"renewed": 0}
    assert browser.info()["perms"] == []


def test_a_token_is_not_older_than_itself(acme, configure):
    configure(SYNC_USER=f"{__name__}.sync")
    synced.clear()
    token = acme.token()
    call_api(token)
    acme.bearer("/session/renew", token)
    assert synced == [["reports:read"]] * 2
