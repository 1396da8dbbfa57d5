"""A provider whose issuer or subject claim changes."""

import copy

import pytest
from django.contrib.auth.models import User
from django.core.management import CommandError

from handoff_rp.internal.trust import registry
from handoff_rp.internal.users import identities as identity_lookup
from handoff_rp.models import Identity, Provider
from tests.support.clients import Backend, import_file
from tests.support.people import (
    ADDRESS,
    NEW_ISSUER,
    arrive,
    call_api,
    change_idp,
    identities,
    last_refusal,
    link,
    states,
)
from tests.support.users import handed_in, log_in

ALICE = {"email": ADDRESS}
MALLORY = {"email": "mallory@acme.example"}


@pytest.fixture(params=["made now", "made by an earlier release"])
def alice(request, acme):
    user = arrive(acme, ALICE)
    if "earlier" in request.param:
        Identity.objects.update(email=None, name=None, namespace=None)
    return user


CHANGES = {
    "issuer": change_idp,
    "subject claim": lambda acme: acme.register(claims={"subject": "uid || sub"}),
    "issuer, while disabled": lambda acme: change_idp(acme.register(enabled=False)),
    "update()": lambda acme: Provider.objects.update(claims={"subject": "uid || sub"}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_colliding_subject_enters_nobodys_account(acme, alice, change):
    browser, token = acme.sign_in(token=acme.token()), acme.token()
    CHANGES[change](acme)
    assert (browser.info(), call_api(token).status_code, states()) == (None, 401, {"alice": "unconfirmed"})
    for claims in (MALLORY, {}, {"email": "al\u0131ce@acme.example"}):
        assert arrive(acme, claims) is None
        assert "is unconfirmed" in last_refusal()
        assert call_api(acme.token(claims)).status_code == 401
    assert (User.objects.get().email, states()) == (ADDRESS, {"alice": "unconfirmed"})


def test_naming_the_default_claim_is_no_change(acme, alice):
    browser = acme.sign_in()
    assert "unconfirmed" not in import_file({"providers": [acme.entry(claims={"subject": "sub"})]})
    assert browser.info()


@pytest.mark.parametrize("way", ["handoff", "API"])
def test_the_same_subject_and_address_confirm(acme, alice, way):
    change_idp(acme)
    claims = {"email": "ALICE@acme.example"}
    assert arrive(acme, claims) == alice if way == "handoff" else call_api(acme.token(claims)).status_code == 200
    assert arrive(acme) == alice


def test_it_is_the_last_address_that_confirms(acme, alice):
    arrive(acme, email="later@acme.example")
    arrive(acme)
    change_idp(acme)
    assert [arrive(acme, email=each) for each in (ADDRESS, "later@acme.example")] == [None, alice]


def test_a_withheld_address_confirms_too(acme):
    User.objects.create(username="own", email=ADDRESS)
    user = arrive(acme, ALICE)
    assert arrive(change_idp(acme), ALICE) == user


def test_a_linked_accounts_own_address_confirms_nothing_and_gets_no_second_account(acme):
    own = User.objects.create(username="own", email=ADDRESS)
    Identity.objects.create(provider=Provider.objects.get(), subject="alice", user=own)
    change_idp(acme)
    assert [arrive(acme, ALICE, sub=subject) for subject in ("alice", "new")] == [None, None]


def test_a_newcomer_with_an_unconfirmed_identitys_address_is_refused(acme, globex, alice):
    change_idp(acme)
    claims = {"sub": "u-7", "email": "Alice@acme.example"}
    assert arrive(acme, claims) is None
    assert "'u-7' has the address of the unconfirmed subject 'alice'" in last_refusal()
    assert (call_api(acme.token(claims)).status_code, User.objects.count()) == (401, 1)
    assert arrive(acme, MALLORY, sub="u-8")
    assert arrive(globex, claims)
    link(("u-7", alice))
    assert arrive(acme, claims) == alice


def test_changing_back_undoes_it_for_the_old_people_and_unconfirms_the_new(acme, alice):
    old_issuer = acme.issuer
    bob, carol = arrive(acme, sub="bob"), arrive(acme, sub="carol", email="carol@acme.example")
    change_idp(acme)
    assert arrive(acme, sub="carol", email="carol@acme.example") == carol
    arrive(acme, sub="dave")
    change_idp(acme, old_issuer)
    assert [arrive(acme, sub=each) for each in ("alice", "bob", "carol", "dave")] == [alice, bob, carol, None]


def test_confirm_admits_those_without_an_address_and_can_be_changed_back(acme, globex):
    old_issuer, user = acme.issuer, arrive(acme)
    arrive(globex, sub="bob")
    change_idp(acme)
    change_idp(globex)
    assert [identities("confirm", "acme") for _ in "12"] == ["Identities confirmed: 1.\n", "Identities confirmed: 0.\n"]
    assert (arrive(acme), states()["bob"]) == (user, "unconfirmed")
    assert arrive(change_idp(acme, old_issuer)) == user
    with pytest.raises(CommandError, match="no provider"):
        identities("confirm", "nobody")


def test_a_worker_that_has_not_seen_the_change_confirms_and_creates_nobody(acme, alice, monkeypatch):
    """It takes a token of the old IdP's after the change's cutoff."""
    stale_client = copy.deepcopy(registry.find_client(acme.client_id))
    old_idp = copy.copy(acme)
    change_idp(acme)
    with monkeypatch.context() as patch:
        patch.setattr(registry, "find_any_client", lambda client_id: stale_client)
        tokens = [old_idp.token(ALICE), old_idp.token({"sub": "bob"})]
    assert [call_api(token).status_code for token in tokens] == [401, 401]
    assert states() == {"alice": "unconfirmed"}


def test_a_worker_that_has_not_seen_the_change_lets_no_colliding_subject_in(acme, alice, browser):
    registry.find_client(acme.client_id)
    stale_snapshot = registry._worker_cache().snapshot
    code = change_idp(acme).code(MALLORY)
    stale_snapshot.polled_at = float("inf")
    registry._worker_cache().snapshot = stale_snapshot
    assert browser.redeem(code).status_code == 400
    assert (browser.info(), User.objects.get().email) == (None, ADDRESS)


def test_an_identity_that_appears_during_a_first_arrival_is_checked_too(acme, alice, monkeypatch):
    token, find = change_idp(acme).token(MALLORY), identity_lookup.find
    answers = [lambda sub: None, find]
    monkeypatch.setattr(identity_lookup, "find", lambda sub: answers.pop(0)(sub))
    assert (call_api(token).status_code, answers) == (401, [])


def test_an_unconfirmed_identity_opens_no_other_login(acme):
    handed_in(acme)
    change_idp(acme)
    assert log_in()[1].status_code == 403
    identities("confirm", "acme")
    assert log_in()[1].status_code == 302


def test_introspection_tells_and_confirms_nothing(acme, alice):
    api = Backend("api")
    import_file({"clients": [api.entry()["clients"][0] | {"resource_server": True}]})
    change_idp(acme)
    answers = [
        api.http.form("/oauth2/introspect", api.credentials() | {"token": acme.token(c)}) for c in (MALLORY, ALICE)
    ]
    assert ([answer.json()["active"] for answer in answers], states()) == ([False, True], {"alice": "unconfirmed"})


synced = []


def sync(user, handoff):
    synced.append(handoff.email)


def test_a_renewal_syncs_no_colliding_subject(acme, alice, configure):
    change_idp(acme)
    configure(SYNC_USER=f"{__name__}.sync")
    synced.clear()
    for claims in (MALLORY, ALICE):
        assert acme.bearer("/session/renew", acme.token(claims)).json() == {"renewed": 0}
    assert synced == [ADDRESS]


@pytest.mark.parametrize("options", [(), ("--dry-run",)])
def test_the_import_warns_with_the_numbers(acme, alice, options):
    arrive(acme, sub="bob")
    arrive(acme, sub="carol")
    acme.register(denied_subjects=["bob"])
    said = import_file({"providers": [acme.entry(issuer=NEW_ISSUER, denied_subjects=["bob"])]}, *options)
    for words in (
        "3 identities unconfirmed",
        "1 denial naming",
        "until you act: 2.",
        "handoff_identities confirm acme",
    ):
        assert words in said
    assert ("unconfirmed" in states().values()) == (not options)
    assert "unconfirmed" not in import_file({"providers": [acme.entry(denied_subjects=["bob"])]}, *options)
