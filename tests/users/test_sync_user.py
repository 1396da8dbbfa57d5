import time

import pytest
from django.contrib.auth.models import Group, User
from django.core.exceptions import PermissionDenied

from handoff_rp.models import HandoffSession, Identity
from tests.support.answers import bad_code, told_nothing
from tests.support.clients import Https, command
from tests.support.database import UsersOnAReplica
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


def test_an_api_call_runs_it_only_when_it_makes_the_user(acme):
    assert [call_api(acme.token(claims)).status_code for claims in ({}, WRITE)] == [200, 200]
    assert (calls, groups()) == ([0], ["reports:read"])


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
