"""A newcomer who owns the address of one of the site's accounts."""

import pytest
from django.contrib.auth.models import User
from django.db import connection

from handoff_rp.contrib.authorize.models import Grant
from handoff_rp.contrib.firstparty.models import Passkey
from handoff_rp.models import AuditEvent, Identity, Provider
from handoff_rp.signals import account_adopted
from tests.support.answers import bad_code
from tests.support.apps import App
from tests.support.clients import Browser
from tests.support.database import UsersOnAReplica, together
from tests.support.partner import JWT_TYPE
from tests.support.people import ADDRESS, DOMAINS, VERIFIED, arrive, call_api, identities, last_refusal, user_of
from tests.support.users import log_in


@pytest.fixture
def acme(acme, configure):
    configure(HANDOFF_ONLY=True)
    return acme.register(email_domains=DOMAINS, allow_delegation=True)


@pytest.fixture
def account(site):
    return User.objects.create_user("alice", "Alice@Acme.example", "pw")


def snapshot():
    return list(User.objects.values()), Identity.objects.count()


def never(handoff):
    raise AssertionError


def test_the_account_is_adopted_before_the_resolver_is_asked(acme, account, configure):
    configure(USER_RESOLVER=f"{__name__}.never")
    told = []

    def receiver(event, **kwargs):
        told.append(event)

    account_adopted.connect(receiver)
    users = [arrive(acme, VERIFIED, name="Tova Quill") for _ in range(2)]
    assert users == [account, account]
    assert (users[0].username, users[0].email, users[0].get_full_name()) == ("alice", ADDRESS, "Tova Quill")
    assert [(each["user_id"], each["provider"], each["subject"]) for each in told] == [
        (str(account.pk), "acme", "alice")
    ]
    assert AuditEvent.objects.get(event="account_adopted").subject == "alice"


@pytest.mark.parametrize("has_password", [True, False])
def test_its_earlier_sessions_end_and_it_is_a_partners_user(acme, account, has_password):
    if not has_password:
        account.set_unusable_password()
        account.save()
    earlier = Browser()
    earlier.force_login(account, "django.contrib.auth.backends.ModelBackend")
    assert user_of(earlier) == account
    adopted = arrive(acme, VERIFIED)
    assert (user_of(earlier), adopted.has_usable_password()) == (None, False)
    adopted.set_password("pw")
    adopted.save()
    assert log_in()[1].status_code == 403


def test_its_grants_and_passkeys_go_and_another_accounts_stay(acme, account):
    other = User.objects.create_user("bob", password="pw")
    app = App().register()
    tokens = [app.tokens(log_in(name)[0])["access_token"] for name in ("alice", "bob")]
    for user in (account, other):
        Passkey.objects.create(user=user, key=user.username)
    arrive(acme, VERIFIED)
    assert [call_api(token).status_code for token in tokens] == [401, 200]
    assert [each.user for each in (*Grant.objects.live(), *Passkey.objects.all())] == [other, other]
    assert not AuditEvent.objects.filter(event="passkeys_outlived_password").exists()


def test_someone_who_is_signed_in_to_the_account_is_asked_and_then_has_a_handoff(acme, account):
    browser, _ = log_in()
    assert browser.redeem(acme.code(VERIFIED)).json() == {"redirect": "/session/switch"}
    question = browser.get("/session/switch").context["question"]
    browser.submit("/session/switch", question=question, answer="switch")
    assert (user_of(browser), browser.info()["sub"]) == (account, "acme:alice")


@pytest.mark.parametrize("claims", [{"email": ADDRESS}, VERIFIED | {"tenant_id": "t-2"}])
def test_an_address_that_is_not_owned_adopts_nothing(acme, account, claims):
    user = arrive(acme, claims)
    assert (user != account, user.email, log_in()[1].status_code) == (True, "", 302)


@pytest.mark.parametrize("look_alike", ["\u212aim@acme.example", "kím@acme.example", "k\u0131m@acme.example"])
def test_a_look_alike_is_not_adopted(acme, look_alike):
    trap = User.objects.create(username="trap", email=look_alike)
    assert arrive(acme, VERIFIED, email="kim@acme.example") not in (None, trap)


@pytest.mark.parametrize("history", ["linked", "unlinked", "adopted", "erased", "provider deleted"])
def test_an_account_that_has_had_a_partner_does_not_pass_to_a_new_employee(acme, account, history):
    if "linked" in history:
        identity = Identity.objects.create(provider=Provider.objects.get(), subject="earlier", user=account)
    else:
        assert arrive(acme, VERIFIED, sub="earlier") == account
    if history == "unlinked":
        identity.delete()
    elif history == "erased":
        identities("erase", "acme", "earlier")
    elif history == "provider deleted":
        Provider.objects.all().delete()
        acme.register(email_domains=DOMAINS)
    user = arrive(acme, VERIFIED)
    assert (user != account, user.email) == (True, "")


@pytest.mark.parametrize("obstacle", ["a second account", "is_active", "is_staff", "is_superuser"])
def test_a_doubtful_case_is_refused_and_nothing_changes(acme, account, browser, obstacle):
    if obstacle == "a second account":
        User.objects.create(username="second", email=ADDRESS)
    else:
        User.objects.update(**{obstacle: obstacle != "is_active"})
    before = snapshot()
    answer = browser.redeem(acme.code(VERIFIED))
    bad_code(answer)
    assert snapshot() == before
    assert "by hand" in last_refusal()
    assert "link your account" in browser.get("/session/error", {"request": answer["X-Request-Id"]}).text


def test_staff_are_adopted_if_the_provider_may_have_them(acme, account):
    User.objects.update(is_staff=True)
    assert arrive(acme.register(email_domains=DOMAINS, allow_staff=True), VERIFIED) == account


@pytest.mark.parametrize("way", ["API", "actor"])
def test_only_the_persons_own_browser_adopts(acme, account, browser, way):
    before = snapshot()
    if way == "API":
        assert call_api(acme.token(VERIFIED)).status_code == 401
    else:
        bad_code(
            browser.redeem(acme.code(VERIFIED, actor_token=acme.subject_token(sub="bob"), actor_token_type=JWT_TYPE))
        )
    assert snapshot() == before
    assert "only a handoff in their own browser" in last_refusal()
    assert user_of(acme.sign_in(token=acme.token(VERIFIED))) == account
    assert call_api(acme.token(VERIFIED)).status_code == 200


def fail(user, handoff):
    raise OSError


def test_a_failing_hook_leaves_the_account_as_it_was(acme, account, browser, configure):
    configure(SYNC_USER=f"{__name__}.fail")
    before = snapshot()
    assert browser.redeem(acme.code(VERIFIED)).status_code == 503
    assert (snapshot(), AuditEvent.objects.filter(event="account_adopted").count()) == (before, 0)


def test_of_several_subjects_who_come_at_once_one_adopts(acme, account):
    codes = [acme.code(VERIFIED | {"sub": subject}) for subject in "aabcd"]
    assert together(*[lambda code=code: Browser().redeem(code).status_code for code in codes]) == [200] * 5
    assert (account.handoff_identities.count(), User.objects.count()) == (1, 4)


def test_no_account_is_read_from_a_replica(acme, account, settings):
    settings.DATABASE_ROUTERS = [UsersOnAReplica()]
    assert Browser().redeem(acme.code(VERIFIED)).status_code == 200
    assert Identity.objects.get().user_id == account.pk


def test_a_refused_api_call_has_its_audit_row_under_atomic_requests(acme, account, monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    assert call_api(acme.token(VERIFIED)).status_code == 401
    assert AuditEvent.objects.get(event="api_refused").subject == "alice"


def test_api_calls_that_come_with_the_first_handoffs_do_not_hold_them_up(acme, account):
    token, codes = acme.token(VERIFIED), [acme.code(VERIFIED) for _ in range(4)]
    handoffs = [lambda code=code: Browser().redeem(code).status_code for code in codes]
    statuses = together(*[lambda: call_api(token).status_code] * 3, *handoffs)
    assert (set(statuses[:3]) <= {200, 401}, statuses[3:], User.objects.count()) == (True, [200] * 4, 1)
