"""What was granted only some of a person's permissions never gets the others: not from Django, and not by a renewal."""

import pickle
import time

import jwt
import pytest
from channels.auth import AuthMiddlewareStack
from django.contrib.auth.models import Group, User

from handoff_rp.models import HandoffSession
from tests.support import jwt_bearer
from tests.support.apps import App, local_browser
from tests.support.clients import Browser, Https
from tests.support.frames import PORTAL, embed, run_out
from tests.support.idp_messages import logout
from tests.support.native import Native
from tests.support.saas import saas_site  # noqa: F401
from tests.support.sockets import socket_sees
from tests.support.users import permission

pytestmark = pytest.mark.usefixtures("saas_site")

BOTH = {"perms": ["reports:read", "records:write"]}
READING = "handoff reports:read"


@pytest.fixture
def acme(acme):
    return jwt_bearer.register(acme, allow_staff=True, frame_ancestors=[PORTAL], attributes={"region": "region"})


@pytest.fixture(params=["a group", "the superuser flag"])
def user(request, acme):
    """A person whose Django user may write by a right of its own."""
    acme.sign_in().get("/sign-out/")
    user = User.objects.get()
    if request.param == "a group":
        user.groups.add(editors := Group.objects.create(name="Editors"))
        editors.permissions.add(permission("add_group"), permission("view_user"))
    else:
        User.objects.update(is_superuser=True)
        permission("view_user")
    return user


def writes(token):
    return Https().post("/guarded/api/", headers={"Authorization": f"Bearer {token}"}).status_code == 200


def session_writes(browser):
    return browser.submit("/guarded/api/").status_code == 200


def test_a_narrowed_token_or_session_has_only_what_its_permissions_map_to(acme, user):
    assert writes(acme.token()) and writes(acme.token(scope="api")) and session_writes(acme.sign_in())
    assert writes(acme.token(BOTH, scope="records:write"))
    assert not writes(acme.token(BOTH, scope="reports:read"))
    assert not writes(acme.token({"perms": []}, scope=READING))
    narrowed = acme.sign_in(BOTH, scope=READING)
    assert not session_writes(narrowed)
    assert (narrowed.get("/perms/").text, narrowed.get("/perms/async/").text) == (
        "True auth",
        "['auth.view_group'] True",
    )
    assert [narrowed.get(f"/guarded/{kind}/").status_code for kind in ("function", "async", "class")] == [200] * 3


def test_so_has_an_assertion(acme, user):
    def token(claims, **fields):
        return jwt_bearer.send(acme, claims, **fields).json()["access_token"]

    assert writes(token({}))
    assert not writes(token({}, scope="reports:read"))
    assert not writes(token(jwt_bearer.JAG))
    assert not writes(token(jwt_bearer.JAG | {"scope": None}))


def reads_only(user):
    return "head-office", ["reports:read"]


def test_a_third_party_app_is_narrowed_and_the_sites_own_app_is_not(acme, user, configure):
    configure(LOCAL_GRANT=f"{__name__}.reads_only")
    app, own_app = App().register(), Native().allow("password")
    for browser in (acme.sign_in(), local_browser("root", is_superuser=True)):
        assert not writes(app.tokens(browser, scope="reports:read")["access_token"])
        assert writes(own_app.tokens(browser)["access_token"])
    assert not writes(own_app.tokens(acme.sign_in(scope=READING))["access_token"])


def test_without_django_perms_a_user_keeps_their_own(acme, user, configure):
    configure(DJANGO_PERMS={})
    assert writes(acme.token(scope="reports:read"))


def test_every_way_of_asking_agrees_and_the_user_is_not_changed(acme, user):
    narrowed = acme.sign_in(scope=READING).get("/whoami/").wsgi_request.user
    assert narrowed.get_all_permissions() == {"auth.view_group"}
    assert not narrowed.get_group_permissions() - {"auth.view_group"}
    assert not any([narrowed.has_perm(perm="auth.add_group"), narrowed.has_perms(["auth.view_user"])])
    assert not any([narrowed.has_perm("auth.add_group", user), narrowed.has_module_perms(app_label="sessions")])
    narrowed.save()
    stored = pickle.dumps(narrowed)
    assert pickle.loads(stored).has_perm("auth.add_group") and User.objects.get().has_perm("auth.add_group")
    assert b"handoff_rp.internal" not in stored


def test_a_socket_is_narrowed_under_either_stack(acme):
    acme.sign_in().get("/sign-out/")
    User.objects.get().user_permissions.add(permission("view_group"))
    narrowed = acme.sign_in(BOTH, scope="handoff records:write")
    assert [socket_sees(narrowed)["may_view"], socket_sees(narrowed, stack=AuthMiddlewareStack)["may_view"]] == [
        False
    ] * 2


def renew_by_backend(acme, browser, claims=None, **fields):
    assert acme.bearer("/session/renew", acme.token(claims, **fields)).status_code == 200


def renew_by_script(acme, browser, claims=None, **fields):
    assert embed(acme, browser, "renew", claims, **fields).status_code == 200


def forget_the_ceiling():
    """Make the session one that release 0.2.0 wrote."""
    record = HandoffSession.objects.live().get()
    record.claims.pop("max_perms", None)
    record.save()


@pytest.mark.parametrize("written_by", ["this release", "0.2.0"])
@pytest.mark.parametrize("renew", [renew_by_backend, renew_by_script])
def test_the_scopes_asked_for_stay_a_ceiling(acme, user, browser, renew, written_by):
    embed(acme, browser, "mount", BOTH, scope=READING)
    if written_by == "0.2.0":
        forget_the_ceiling()
    held = []
    for claims in (BOTH, {"perms": ["records:write"]}, BOTH):
        renew(acme, browser, claims)
        held.append(browser.info()["perms"])
        assert not session_writes(browser)
    assert held == [["reports:read"], [], ["reports:read"]]


@pytest.mark.parametrize("renew", [renew_by_backend, renew_by_script])
def test_a_permission_that_was_asked_for_can_come_later_and_no_other(acme, browser, renew):
    embed(acme, browser, "mount", {"perms": []}, scope=READING)
    renew(acme, browser, BOTH, scope="handoff api reports:read records:write")
    assert (browser.info()["perms"], "api" in HandoffSession.objects.live().get().token.scopes) == (
        ["reports:read"],
        False,
    )


def test_a_new_mount_may_ask_for_more(acme, browser):
    embed(acme, browser, "mount", BOTH, scope=READING)
    embed(acme, browser, "mount", BOTH)
    assert browser.info()["perms"] == ["records:write", "reports:read"]


def follows_the_permission(user, handoff):
    user.groups.set(Group.objects.all() if handoff.has_perm("records:write") else [])


@pytest.mark.parametrize("renew", [renew_by_backend, renew_by_script])
def test_sync_user_is_not_told_of_more_than_the_ceiling(acme, browser, configure, renew):
    Group.objects.create(name="Editors")
    configure(SYNC_USER=f"{__name__}.follows_the_permission")
    embed(acme, browser, "mount", BOTH, scope=READING)
    renew(acme, browser, BOTH)
    assert not User.objects.get().groups.exists()


def test_a_session_that_an_old_worker_has_widened_is_read_within_its_ceiling(acme):
    browser = acme.sign_in(BOTH, scope=READING)
    HandoffSession.objects.update(claims=HandoffSession.objects.get().claims | BOTH)
    assert browser.info()["perms"] == ["reports:read"]
    token = App().register().tokens(browser, scope="reports:read records:write")["access_token"]
    as_another_service_reads_it = jwt.decode(token, options={"verify_signature": False})
    assert as_another_service_reads_it["perms"] == ["reports:read"]


def test_an_older_token_lifts_no_ceiling_and_proves_no_sign_in(acme, user, browser):
    acme.register(allow_staff=True, frame_ancestors=[PORTAL], acr_values={"mfa": "urn:example:mfa"})
    earlier = int(time.time()) - 60
    cached = acme.subject_token(iat=earlier, auth_time=earlier, acr="mfa", **BOTH)
    embed(acme, browser, "mount", BOTH, scope=READING)
    embed(acme, browser, "mount", subject_token=cached)
    handoff = browser.get("/whoami/").wsgi_request.handoff
    assert (bool(handoff), handoff.acr, handoff.auth_time, session_writes(browser)) == (True, None, None, False)


@pytest.mark.parametrize("state", ["live", "run out"])
@pytest.mark.parametrize("mode", ["renew", "mount"])
@pytest.mark.parametrize("withdraw", [renew_by_backend, renew_by_script])
def test_an_older_token_restores_nothing_and_the_session_goes_on(acme, browser, configure, withdraw, mode, state):
    Group.objects.create(name="Editors")
    configure(SYNC_USER=f"{__name__}.follows_the_permission")
    cached = acme.subject_token(iat=int(time.time()) - 60, region="everywhere", **BOTH)
    embed(acme, browser, subject_token=cached)
    withdraw(acme, browser, {"region": "north"})
    if state == "run out":
        run_out(browser)
    for _ in range(2):
        assert embed(acme, browser, mode, subject_token=cached).status_code == 200
        renew_by_backend(acme, browser, subject_token=cached)
        handoff = browser.get("/whoami/").wsgi_request.handoff
        assert (handoff.perms, dict(handoff.attributes)) == ({"reports:read"}, {"region": "north"})
        assert not User.objects.get().groups.exists()
    renew_by_script(acme, browser, BOTH)
    assert (len(browser.info()["perms"]), User.objects.get().groups.count()) == (2, 1)


def test_nor_does_an_older_token_of_ours(acme, browser):
    now = int(time.time())
    older = acme.code(BOTH | {"iat": now})
    embed(acme, browser, claims={"iat": now})
    assert browser.redeem(older, {"top": False, "embed": "renew"}).status_code == 200
    assert browser.info()["perms"] == ["reports:read"]


def test_such_a_session_ends_with_the_logout_of_either_login(acme):
    for sid in ("older", "newer"):
        browser = Browser()
        embed(acme, browser, claims={"sub": sid, "sid": f"{sid}-newer"})
        embed(acme, browser, "renew", {"sub": sid, "sid": f"{sid}-older", "iat": int(time.time()) - 60})
        logout(acme, sid=f"{sid}-{sid}")
        assert browser.info() is None
