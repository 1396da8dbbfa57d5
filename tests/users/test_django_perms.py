import copy
import pickle

import pytest
from django.contrib.auth.models import Group, User
from django.core import checks
from django.core.exceptions import ImproperlyConfigured

from handoff_rp.conf import config
from tests.support.apps import App
from tests.support.clients import Https
from tests.support.saas import saas_site  # noqa: F401

pytestmark = pytest.mark.usefixtures("saas_site")

GUARDED = ["/guarded/function/", "/guarded/async/", "/guarded/class/"]
WRITE = {"perms": ["records:write"]}


@pytest.mark.parametrize("path", GUARDED)
def test_djangos_guards_follow_the_session_and_not_the_user(acme, path):
    reader, other_tenant = acme.sign_in(), acme.sign_in({"tenant_id": "t-2", "perms": []})
    assert [each.get(path).status_code for each in (reader, other_tenant, reader)] == [200, 403, 200]
    assert not User.objects.get().has_perm("auth.view_group")


def test_templates_and_async_calls(acme):
    reader = acme.sign_in()
    assert reader.get("/perms/").text == "True auth"
    assert reader.get("/perms/async/").text == "['auth.view_group'] True"
    assert acme.sign_in({"perms": []}).get("/perms/async/").text == "[] False"


def test_drfs_model_permissions_by_token_and_by_session(acme):
    def by_token(claims):
        return Https().post("/guarded/api/", headers={"Authorization": f"Bearer {acme.token(claims)}"}).status_code

    assert [by_token(WRITE), by_token({})] == [200, 403]
    assert [acme.sign_in(claims).submit("/guarded/api/").status_code for claims in (WRITE, {})] == [200, 403]


def test_a_token_does_not_borrow_the_cookies_permissions(acme):
    headers = {"Authorization": f"Bearer {acme.token({'perms': []})}"}
    assert acme.sign_in(WRITE).post("/guarded/api/", headers=headers).status_code == 403


def test_a_copy_that_is_stored_has_none_and_objects_are_left_to_other_backends(acme):
    user = acme.sign_in().get("/whoami/").wsgi_request.user
    copies = [pickle.loads(pickle.dumps(user)), copy.deepcopy(user)]
    assert [each.has_perm("auth.view_group") for each in (user, *copies)] == [True, False, False]
    assert not user.has_perm("auth.view_group", Group(name="one"))
    assert b"reports:read" not in pickle.dumps(user)


def test_a_partner_cannot_name_one_of_djangos(acme):
    acme.register(allowed_perms=["*"])
    assert acme.sign_in({"perms": ["auth.view_group"]}).get(GUARDED[0]).status_code == 403


def test_a_renewal_takes_it_away(acme):
    browser = acme.sign_in()
    acme.bearer("/session/renew", acme.token({"perms": []}))
    assert browser.get(GUARDED[0]).status_code == 403


def test_a_step_up_is_not_got_round(acme, configure):
    configure(SCOPES={"reports:read": {"acr": "mfa"}})
    acme.register(acr_values={"2": "mfa"})
    assert [acme.sign_in(claims).get(GUARDED[0]).status_code for claims in ({}, {"acr": "2"})] == [403, 200]


def test_a_name_that_does_not_exist_is_found(configure):
    configure(DJANGO_PERMS={"reports:read": ["auth.view_group", "auth.view_groups"]})
    [found] = [each for each in checks.run_checks(tags=["handoff_rp"], databases=[]) if each.id == "handoff_rp.W020"]
    assert ("'auth.view_groups'" in found.msg, "Did you mean 'auth.view_group'?" in found.hint) == (True, True)


@pytest.mark.parametrize("value", [[], {"a": "auth.view_group"}, {"a": ["view_group"]}, {"a:*": ["auth.view_group"]}])
def test_a_bad_map_stops_the_start(configure, value):
    configure(DJANGO_PERMS=value)
    with pytest.raises(ImproperlyConfigured, match="DJANGO_PERMS"):
        config()


def test_another_session_that_a_view_opens_does_not_get_the_requests(acme):
    key = acme.sign_in({"tenant_id": "t-2", "perms": []}).cookies["sessionid"].value
    assert acme.sign_in().get(f"/another-session/?key={key}").text == "True False"


def test_an_app_has_those_that_were_consented_to_while_the_person_holds_them(acme):
    def may_add(tokens):
        return app.bearer("/guarded/api/", tokens["access_token"]).status_code

    app, browser = App().register(), acme.sign_in({"perms": ["reports:read", "records:write"]})
    reader, writer = (app.tokens(browser, scope=scope) for scope in ("api reports:read", "records:write"))
    assert (may_add(reader), may_add(writer)) == (403, 200)
    acme.bearer("/session/renew", acme.token())
    assert may_add(writer) == 403
