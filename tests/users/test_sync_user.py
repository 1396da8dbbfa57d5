import time

import pytest
from django.contrib.auth.models import Group, User
from django.core.exceptions import PermissionDenied
from django.db import connection

from handoff_rp.models import HandoffSession, Identity
from tests.support.answers import bad_code, told_nothing
from tests.support.clients import Https, command
from tests.support.database import UsersOnAReplica, race
from tests.support.saas import saas_site  # noqa: F401

pytestmark = pytest.mark.usefixtures("saas_site")

WRITE = {"perms": ["reports:read", "records:write"]}
calls, then = [], []


def sync(user, handoff):
    calls.append(HandoffSession.objects.live().count())
    user.groups.set([Group.objects.get_or_create(name=perm)[0] for perm in handoff.perms])
    return then[0](user) if then else None


@pytest.fixture(autouse=True)
def _hook(configure):
    configure(SYNC_USER=f"{__name__}.sync")
    calls.clear()
    then.clear()


def groups():
    return sorted(User.objects.get().groups.values_list("name", flat=True))


def call_api(token):
    return Https().get("/api/me", headers={"Authorization": f"Bearer {token}"})


def test_it_runs_before_each_session_starts_and_at_a_renewal_that_changes_one(acme):
    older = acme.token(WRITE)
    assert acme.bearer("/session/renew", acme.token()).json() == {"renewed": 0}
    acme.sign_in(WRITE)
    acme.sign_in(WRITE)
    assert (calls, groups()) == ([0, 1], ["records:write", "reports:read"])
    newer = acme.token()
    assert [acme.bearer("/session/renew", each).json()["renewed"] for each in (newer, newer, older)] == [2, 2, 0]
    assert (calls, groups()) == ([0, 1, 2], ["reports:read"])


def renew(acme, token):
    return acme.bearer("/session/renew", token)


def test_an_api_call_runs_it_when_it_makes_the_user_and_when_the_rights_differ(acme):
    acme.register(attributes={"region": "region"})
    counts = []
    for claims in (
        {},
        {},
        WRITE,
        WRITE,
        WRITE | {"region": "north"},
        {"tenant_id": "t-2"},
        WRITE | {"region": "north"},
    ):
        assert call_api(acme.token(claims)).status_code == 200
        counts.append(len(calls))
    assert counts == [1, 1, 2, 2, 3, 4, 4]


@pytest.mark.parametrize("synced_by", ["sign-in", "renewal"])
def test_an_api_call_knows_what_a_session_has_synced(acme, synced_by):
    acme.sign_in(WRITE if synced_by == "sign-in" else {})
    if synced_by == "renewal":
        renew(acme, acme.token(WRITE))
    calls.clear()
    call_api(acme.token(WRITE))
    assert calls == []
    call_api(acme.token())
    assert groups() == ["reports:read"]


def test_a_renewal_with_no_session_runs_it_for_a_known_person(acme):
    acme.sign_in(WRITE)
    command("handoff_sessions", "end", "--provider", "acme")
    assert [renew(acme, acme.token(claims)).json() for claims in ({}, {}, {"sub": "bob"})] == [{"renewed": 0}] * 3
    assert (len(calls), groups()) == (3, ["reports:read"])


@pytest.mark.parametrize("change", [{"is_active": False}, {"is_staff": True}])
def test_but_not_for_one_who_could_not_sign_in(acme, change):
    call_api(acme.token())
    User.objects.update(**change)
    assert (renew(acme, acme.token(WRITE)).json(), len(calls)) == ({"renewed": 0}, 1)


@pytest.mark.parametrize("way", ["API", "renewal"])
@pytest.mark.parametrize("kind", ["older", "older at the IdP", "older than an unchanged sign-in", "narrowed"])
def test_an_older_or_narrowed_token_does_not_run_it(acme, kind, way):
    call_api(acme.token())
    token = acme.token(WRITE)
    if kind == "older":
        call_api(acme.token({"perms": []}))
    elif kind == "older at the IdP":
        token = acme.token(WRITE | {"iat": int(time.time()) - 60})
    elif kind == "narrowed":
        token = acme.token(WRITE, scope="handoff records:write")
    else:
        acme.sign_in()
        HandoffSession.objects.update(ended_at=1)
    calls.clear()
    answer = call_api(token) if way == "API" else renew(acme, token)
    assert (answer.status_code, calls) == (200, [])


def test_calls_that_come_at_once_run_it_once(acme):
    call_api(acme.token())
    token = acme.token(WRITE)
    assert race(lambda: call_api(token).status_code, 6) == [200] * 6
    assert len(calls) == 2


def test_a_failure_at_an_api_call_is_tried_again_at_the_next(acme):
    call_api(acme.token())
    token = acme.token(WRITE)
    then.append(lambda user: 1 / 0)
    assert (call_api(token).status_code, groups()) == (503, ["reports:read"])
    then.clear()
    assert (call_api(token).status_code, len(groups())) == (200, 2)


def test_it_may_deactivate_the_user_at_an_api_call(acme):
    call_api(acme.token())
    then.append(lambda user: User.objects.update(is_active=False))
    assert (call_api(acme.token(WRITE)).status_code, User.objects.get().is_active) == (401, False)


def test_an_account_that_an_identity_is_moved_to_has_had_nothing_synced(acme):
    call_api(acme.token())
    other = User.objects.create(username="other")
    Identity.objects.update(user=other)
    call_api(acme.token())
    assert other.groups.count() == 1


def deny(user):
    raise PermissionDenied


async def never_runs(user):
    pass


FAULTS = {
    "denies": (deny, 400),
    "raises": (lambda user: 1 / 0, 503),
    "breaks the transaction": (lambda user: User.objects.create(username=user.username), 503),
    "returns False": (lambda user: False, 503),
    "is async": (never_runs, 503),
}


@pytest.mark.filterwarnings("ignore:coroutine")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_refusal_or_a_fault_leaves_nothing_half_written(acme, browser, fault):
    action, status = FAULTS[fault]
    then.append(action)
    told_nothing(browser.redeem(acme.code()), "invalid_code" if status == 400 else "temporarily_unavailable", status)
    assert call_api(acme.token()).status_code == (401 if status == 400 else 503)
    assert [model.objects.count() for model in (User, Group, Identity, HandoffSession)] == [0] * 4
    then.clear()
    acme.sign_in(browser=browser)
    before = browser.info()
    then.append(action)
    assert acme.bearer("/session/renew", acme.token(WRITE)).status_code == status
    assert browser.redeem(acme.code(WRITE)).status_code == status
    assert (browser.info(), groups()) == (before, ["reports:read"])


def test_a_revoked_code_brings_no_role_back(acme, browser):
    acme.sign_in()
    code = acme.code(WRITE)
    command("handoff_sessions", "end", "--provider", "acme")
    bad_code(browser.redeem(code))
    assert groups() == ["reports:read"]


def test_it_cannot_make_staff_for_a_provider_that_may_not_have_any(acme, browser):
    then.append(lambda user: User.objects.update(is_staff=True))
    bad_code(browser.redeem(acme.code()))
    assert acme.register(allow_staff=True).sign_in().info()


def test_a_token_from_before_the_last_handoff_brings_no_role_back(acme):
    acme.sign_in()
    older = acme.token(WRITE)
    acme.sign_in()
    acme.bearer("/session/renew", older)
    assert groups() == ["reports:read"]


def test_a_renewal_cannot_make_staff_either(acme):
    browser = acme.sign_in()
    then.append(lambda user: User.objects.update(is_staff=True))
    assert acme.bearer("/session/renew", acme.token(WRITE)).status_code == 400
    assert (User.objects.get().is_staff, browser.info()["perms"]) == (False, ["reports:read"])
    assert acme.register(allow_staff=True).bearer("/session/renew", acme.token(WRITE)).status_code == 200


@pytest.mark.parametrize("change", [{"is_active": False}, {"is_staff": True}])
def test_a_renewal_does_not_run_it_for_a_user_whom_the_partner_may_not_reach(acme, change):
    acme.sign_in()
    User.objects.update(**change)
    assert (acme.bearer("/session/renew", acme.token(WRITE)).status_code, calls) == (400, [0])


def test_it_may_deactivate_the_user_at_a_renewal(acme):
    browser = acme.sign_in()
    then.append(lambda user: User.objects.update(is_active=False))
    acme.bearer("/session/renew", acme.token())
    assert browser.info() is None


def test_a_cached_token_of_the_idps_brings_no_role_back_through_an_older_session(acme):
    cached = WRITE | {"iat": int(time.time()) - 60}
    acme.sign_in(cached)
    acme.sign_in()
    acme.bearer("/session/renew", acme.token(cached))
    assert groups() == ["reports:read"]


def test_the_user_is_never_read_from_a_replica(acme, settings):
    settings.DATABASE_ROUTERS = [UsersOnAReplica()]
    assert call_api(acme.token({"sub": "bob"})).status_code == 200
    acme.sign_in()
    assert acme.bearer("/session/renew", acme.token(WRITE)).json() == {"renewed": 1}


def test_a_view_that_is_rolled_back_brings_no_role_back(acme, monkeypatch):
    call_api(acme.token(WRITE))
    demoted = acme.token({"perms": []})
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    monkeypatch.setattr("rest_framework.views.APIView.check_permissions", lambda *arguments: deny(None))
    assert (call_api(demoted).status_code, groups()) == (403, [])
