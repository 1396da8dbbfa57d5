"""Changes that meet other changes, logouts and renewals, each on its own connection."""

import threading
import time

import pytest
from django.contrib.auth import get_user_model
from django.db import connection, transaction

from handoff_rp.internal import revocation
from handoff_rp.models import Client, HandoffSession, Identity, Provider, SigningKey
from tests.support.admin_pages import Operator, url
from tests.support.changes import Killed, killed_at_commit, meanwhile, multiply_latest_session
from tests.support.clients import Backend, Browser, command, import_file
from tests.support.database import elsewhere, together
from tests.support.idp_messages import logout

BY_SECRET = {"token_endpoint_auth_method": "client_secret_basic", "jwks": None}


def test_an_import_does_not_bring_back_a_secret_that_an_operator_replaces_meanwhile(acme, globex, configure):
    configure(ALLOW_CLIENT_SECRETS=True)
    acme.register(client=BY_SECRET | {"client_secret": "old-" * 8})
    root, page = Operator(), url("client_change", Client.objects.get(client_id=acme.client_id).pk)
    document = {"providers": [globex.entry(name="Globex"), acme.entry(client=BY_SECRET | {"client_name": "Portal"})]}
    with meanwhile(lambda: root.save(page, replace_secret="on"), at=["UPDATE", "handoff_rp_provider"]) as operator:
        import_file(document)
    [(_, new_secret)] = operator[0].result().context_data["secrets"]
    client = Client.objects.get(client_id=acme.client_id)
    assert (acme.accepts_secret(new_secret), client.client_name) == (True, "Portal")


def test_an_operator_saves_a_provider_that_an_import_has_not_reached(acme, globex):
    root, page = Operator(), url("provider_change", Provider.objects.get(slug="globex").pk)
    opened = root.get(page)
    document = {"providers": [acme.entry(name="Acme", client={"rate": "9/s"}), globex.entry(name="Globex")]}
    deny = lambda: root.saved(page, page=opened, denied_subjects="alice")  # noqa: E731
    with meanwhile(deny, at=["UPDATE", "handoff_rp_client"]):
        import_file(document)
    assert Provider.objects.values_list("name", "denied_subjects").get(slug="globex") == ("Globex", ["alice"])


def test_operators_who_deny_people_at_the_same_moment_all_succeed(acme):
    page, operators = url("provider_change", Provider.objects.get().pk), [Operator() for _ in range(4)]
    browsers = [acme.sign_in({"sub": f"person-{number}"}) for number in range(4)]

    def denial(number):
        opened = operators[number].get(page)
        return lambda: operators[number].saved(page, page=opened, denied_subjects=f"person-{number}")

    together(*map(denial, range(4)))
    assert sorted(Provider.objects.get().denied_subjects) == [f"person-{number}" for number in range(4)]
    assert [browser.info() for browser in browsers] == [None] * 4


def late_arrival(acme):
    """Return a browser, and a function that signs it in as another worker would while a change is yet to commit."""
    browser = Browser()
    if connection.vendor != "sqlite":
        return browser, lambda: elsewhere(lambda: acme.sign_in(browser=browser)).result(20)
    # SQLite has one writer at a time, so the session is made beforehand and stays out of sight until then.
    acme.sign_in(browser=browser)
    record = HandoffSession.objects.filter(pk=HandoffSession.objects.latest("started_at").pk)
    record.update(ended_at=0)
    return browser, lambda: record.update(ended_at=None, started_at=time.time())


@pytest.mark.parametrize("then", ["nothing", "run again", "undone"])
def test_a_denial_that_is_killed_just_after_its_commit_leaves_nobody_in(acme, then):
    early = acme.sign_in()
    late, arrive = late_arrival(acme)
    with killed_at_commit(just_before=arrive):
        acme.register(denied_subjects=["alice"])
    if then != "nothing":
        acme.register(denied_subjects=["alice"] if then == "run again" else [])
        assert not HandoffSession.objects.live().exists()
    assert "sessionid" in late.cookies
    assert (early.info(), late.info()) == (None, None)


def test_six_logouts_of_one_person_at_once_all_hold(acme):
    for _ in range(5):
        browsers = [acme.sign_in() for _ in range(6)]
        answers = together(*[lambda browser=browser: browser.submit("/session/logout") for browser in browsers])
        assert {answer.status_code for answer in answers} <= {200, 302}
        assert not HandoffSession.objects.live().exists()


def test_six_logouts_from_the_idp_at_once_all_hold(acme, clock):
    for _ in range(5):
        clock.shift(100)
        acme.sign_in()
        multiply_latest_session(20)
        answers = together(*[lambda: logout(acme, sub="alice")] * 6)
        assert [answer.status_code for answer in answers] == [200] * 6
        assert not HandoffSession.objects.live().exists()


def test_four_new_providers_at_once_are_all_added(site):
    for attempt in range(5):
        partners = [Backend() for _ in range(4)]
        for number, partner in enumerate(partners):
            partner.slug = partner.client_id = f"p{attempt}-{number}"
        together(*[partner.register for partner in partners])
    assert (Provider.objects.count(), Client.objects.count()) == (20, 20)


hook = {}


def sync_user(user, handoff):
    hook.get("action", lambda: None)()


def test_a_provider_is_disabled_while_a_renewal_holds_its_sessions(acme, configure, monkeypatch):
    """The change must commit, and so take effect, before the renewal lets go."""
    if connection.vendor == "sqlite":
        release_after = 0.2  # The renewal holds the one lock that there is.
    else:
        release_after = 10
    configure(SYNC_USER=f"{__name__}.sync_user")
    browser, is_holding, seen = acme.sign_in(), threading.Event(), []

    def wait_for_the_change():
        is_holding.set()
        deadline = time.monotonic() + release_after
        while Provider.objects.get().enabled and time.monotonic() < deadline:
            time.sleep(0.01)
        seen.append(Provider.objects.get().enabled)

    monkeypatch.setitem(hook, "action", wait_for_the_change)
    token = acme.token()
    renewal = elsewhere(lambda: acme.bearer("/session/renew", token))
    assert is_holding.wait(20)
    assert "changed (enabled)" in import_file({"providers": [acme.entry(enabled=False)]})
    assert renewal.result(20).status_code in (200, 401)
    assert seen == [connection.vendor == "sqlite"]
    assert (browser.info(), HandoffSession.objects.live().count()) == (None, 0)


def test_a_provider_is_disabled_during_many_renewals(acme, configure):
    configure(SYNC_USER=f"{__name__}.sync_user")
    tokens = []
    for number in range(4):
        acme.sign_in({"sub": f"person-{number}"})
        multiply_latest_session(150)
        tokens.append([acme.token({"sub": f"person-{number}"}) for _ in range(3)])

    def renewals(own):
        return lambda: {acme.bearer("/session/renew", token).status_code for token in own}

    *statuses, _ = together(*map(renewals, tokens), lambda: acme.register(enabled=False))
    assert set().union(*statuses) <= {200, 401}
    assert (Provider.objects.get().enabled, HandoffSession.objects.live().count()) == (False, 0)


def test_three_rotations_at_once_all_succeed(acme):
    acme.token()
    for _ in range(3):
        together(*[lambda: command("handoff_keys", "rotate", "--now")] * 3)
    states = [key.state(time.time()) for key in SigningKey.objects.all()]
    assert states == ["retired"] * 9 + ["active"]


def test_a_neighbour_is_denied_and_signs_in_while_a_large_partners_sessions_are_being_ended(acme, globex):
    leaver = globex.sign_in()
    acme.sign_in()
    multiply_latest_session(1000)
    results = []

    def as_neighbour():
        provider = Provider.objects.get(slug="globex")
        provider.denied_subjects = ["alice"]
        provider.save()
        return leaver.info(), bool(globex.sign_in({"sub": "bob"}).info())

    def before_each_read(execute, sql, *arguments):
        reads_whole_sessions = sql.startswith("SELECT") and "handoff_rp_handoffsession" in sql and "claims" in sql
        if reads_whole_sessions and not results:
            results.append(elsewhere(as_neighbour).result(10))
        return execute(sql, *arguments)

    with connection.execute_wrapper(before_each_read):
        acme.register(enabled=False)
    assert results == [(None, True)]


def test_a_change_that_is_rolled_back_leaves_nothing(acme):
    browser = acme.sign_in()
    with pytest.raises(Killed), transaction.atomic():
        acme.register(enabled=False)
        raise Killed
    assert browser.info()
    assert acme.sign_in().info()


def lock_and_save():
    with transaction.atomic():
        row = Provider.objects.select_for_update().get()
        row.name = "Acme"
        row.save()


@pytest.mark.parametrize("write", [lock_and_save, lambda: Provider.objects.update_or_create({"name": "Acme"})])
def test_code_that_locks_a_provider_itself_does_not_deadlock_with_a_denial(acme, write):
    with meanwhile(write, at=["UPDATE", "handoff_rp_provider", "denied_subjects"]):
        Provider.objects.update(denied_subjects=["alice"])
    assert Provider.objects.values_list("name", "denied_subjects").get() == ("Acme", ["alice"])


def test_a_user_is_deleted_while_their_identity_is_being_revoked(acme):
    acme.sign_in()
    user, identity = get_user_model().objects.get(), Identity.objects.get()
    with meanwhile(user.delete, at=["UPDATE", "handoff_rp_handoffsession"]):
        revocation.revoke_person("acme", identity.subject, "relinked")
    assert not get_user_model().objects.exists()


def test_an_older_renewal_does_not_overwrite_a_newer_one_that_runs_beside_it(acme):
    browser = acme.sign_in()
    older, newer = acme.token({"perms": ["records:write"]}), acme.token({"perms": []})
    with meanwhile(lambda: acme.bearer("/session/renew", newer), at=["UPDATE", "handoff_rp_handoffsession"]):
        acme.bearer("/session/renew", older)
    assert browser.info()["perms"] == []
