import pytest
from django.contrib import admin
from django.contrib.auth.models import User

from handoff_rp.models import Identity
from tests.support.admin_pages import Operator, errors, url
from tests.support.users import handed_in, log_in

ADD = url("identity_add")
LINKER = ("add_identity", "change_identity", "change_user")


@pytest.fixture
def pat(site):
    return User.objects.create(username="pat", email="pat@site.example")


@pytest.fixture
def link(provider, pat):
    return {"provider": provider.pk, "subject": "alice", "account": "pat"}


def user_of(browser):
    return browser.get("/whoami/").json()["user"]


def test_a_linked_person_signs_in_as_the_account_and_leaves_its_address_alone(acme, link, pat):
    Operator(*LINKER).saved(ADD, link, follows_provider="on")
    assert user_of(acme.sign_in({"email": "alice@acme.example"})) == str(pat.pk)
    assert User.objects.get(pk=pat.pk).email == "pat@site.example"


def test_relinking_ends_sessions_and_stops_following(root, acme, pat):
    alice, token = acme.sign_in(), acme.token()
    page, bob = url("identity_change", Identity.objects.get().pk), acme.sign_in({"sub": "bob"})
    root.saved(page)
    assert alice.info()
    assert Identity.objects.get(subject="alice").follows_provider
    root.saved(page, account="pat", subject="mallory")
    assert (alice.info(), bool(bob.info())) == (None, True)
    assert acme.bearer("/session/code", token).status_code == 401
    assert not Identity.objects.get(subject="alice").follows_provider
    assert user_of(acme.sign_in()) == str(pat.pk)


@pytest.mark.parametrize("in_bulk", [False, True])
def test_unlinking_ends_sessions_and_keeps_the_account(root, acme, in_bulk):
    browser = acme.sign_in()
    identity = Identity.objects.get()
    if in_bulk:
        root.submit(url("identity_changelist"), action="delete_selected", _selected_action=identity.pk, post="yes")
    else:
        root.submit(url("identity_delete", identity.pk), post="yes")
    assert browser.info() is None
    assert not Identity.objects.exists()
    assert User.objects.filter(pk=identity.user_id).exists()


@pytest.mark.parametrize(
    "change",
    [{"account": "nobody"}, {"account": "a\0"}, {"subject": "a\tb"}, {"subject": "x" * 5000}, {"provider": ""}],
)
def test_a_bad_link_is_a_form_error(root, link, change):
    assert list(errors(root.save(ADD, link | change))) == list(change)


def test_a_person_is_linked_once(root, link):
    root.saved(ADD, link)
    assert "linked already" in errors(root.save(ADD, link))["subject"]
    root.saved(ADD, link, subject="Alice")
    assert len(root.get(url("identity_changelist"), {"q": "pat", "provider": "acme"}).context["cl"].result_list) == 2


@pytest.fixture(params=["users in the admin", "users not in the admin"])
def either_admin(request, monkeypatch):
    url("identity_add")  # the admin's URLs are built once, and other tests need the user's
    if "not" in request.param:
        monkeypatch.delitem(admin.site._registry, User)


def test_linking_needs_the_permission_to_change_users(acme, link, either_admin):
    acme.sign_in({"sub": "bob"})
    operator, page = Operator("add_identity", "change_identity"), url("identity_change", Identity.objects.get().pk)
    assert [operator.submit(each, **link).status_code for each in (ADD, page)] == [403, 403]
    assert f'readonly">{Identity.objects.get().user.username}<' in operator.get(page).text
    Operator(*LINKER).saved(ADD, link)
    assert Identity.objects.get(subject="alice").user.username == "pat"


@pytest.mark.parametrize(
    ("method", "stricter"),
    [
        ("has_change_permission", lambda request, obj=None: obj is None),
        ("get_queryset", lambda request: User.objects.none()),
    ],
)
def test_the_sites_own_limits_on_users_hold(link, monkeypatch, method, stricter):
    monkeypatch.setattr(admin.site.get_model_admin(User), method, stricter)
    assert "may not change" in errors(Operator(*LINKER).save(ADD, link))["account"]


@pytest.mark.parametrize("flag", ["is_staff", "is_superuser"])
def test_only_a_superuser_links_to_staff(root, acme, link, flag):
    User.objects.filter(username="pat").update(**{flag: True})
    acme.sign_in({"sub": "bob"})
    for page in (ADD, url("identity_change", Identity.objects.get().pk)):
        assert "Only a superuser" in errors(Operator(*LINKER).save(page, link))["account"]
    root.saved(ADD, link)


def delete(operator, how, *identities):
    """Return the confirmation page, having confirmed it."""
    if how == "in bulk":
        path, fields = url("identity_changelist"), {"action": "delete_selected"}
        fields["_selected_action"] = [each.pk for each in identities]
        page = operator.submit(path, **fields)
    else:
        path, fields = url("identity_delete", identities[0].pk), {}
        page = operator.get(path)
    operator.submit(path, **fields, post="yes")
    return page


HANDED_OVER = "becomes one of this site"


@pytest.mark.parametrize("how", ["alone", "in bulk"])
def test_handing_an_account_to_the_site_needs_the_right_to_change_it(acme, how):
    handed_in(acme)
    acme.register(denied_subjects=["alice"])
    delete(Operator("view_identity", "delete_identity"), how, Identity.objects.get())
    assert (Identity.objects.count(), log_in()[1].status_code) == (1, 403)
    page = delete(Operator("view_identity", "delete_identity", "change_user"), how, Identity.objects.get())
    assert ("The account alice" in page.text, HANDED_OVER in page.text) == (True, True)
    assert (Identity.objects.count(), log_in()[1].status_code) == (0, 302)


def test_the_page_says_so_only_if_the_last_identity_goes(root, acme, provider):
    user = handed_in(acme)
    second, third = (Identity.objects.create(provider=provider, subject=name, user=user) for name in "bc")
    assert HANDED_OVER not in delete(root, "alone", second).text
    assert delete(root, "in bulk", third, Identity.objects.get(subject="alice")).text.count(HANDED_OVER) == 1


def test_unlinking_one_of_the_sites_own_accounts_needs_no_more(provider, pat):
    identity = Identity.objects.create(provider=provider, subject="alice", user=pat)
    assert HANDED_OVER not in delete(Operator("delete_identity"), "alone", identity).text
    assert not Identity.objects.exists()


def test_linking_needs_the_permission_to_add_identities(link):
    assert Operator("change_identity", "change_user").submit(ADD, **link).status_code == 403
    assert not Identity.objects.exists()


def test_the_form_says_what_is_wrong_with_a_subject(root, link):
    assert errors(root.save(ADD, link, subject="a\tb"))["subject"].startswith("The subject must be one line")


def test_a_first_link_does_not_revoke_a_sign_in_that_is_under_way(root, acme, link, pat, browser):
    code = acme.code()
    root.saved(ADD, link)
    assert browser.redeem(code).status_code == 200
    assert user_of(browser) == str(pat.pk)
