"""Which user gets which address."""

import time

import pytest
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.core.management import CommandError
from django.db import connection
from django.test.utils import CaptureQueriesContext

from handoff_rp.internal.users import user_fields
from handoff_rp.models import Identity, Provider
from handoff_rp.users import create_user
from tests.support.clients import Browser, import_file
from tests.support.database import together
from tests.support.partner import claims_of
from tests.support.people import ADDRESS, DOMAINS, VERIFIED, arrive, call_api


@pytest.fixture
def owning(acme, configure):
    configure(HANDOFF_ONLY=True)
    return acme.register(email_domains=DOMAINS)


@pytest.mark.parametrize(
    ("held", "asserted"),
    [
        (ADDRESS, ADDRESS),
        ("Alice@ACME.example", ADDRESS),
        (ADDRESS, "ALICE@acme.example"),
        ("a@BÜ.example", "a@bü.example"),
    ],
)
def test_a_newcomer_gets_no_address_that_an_account_has(acme, held, asserted):
    User.objects.create(username="own", email=held, is_active=False)
    browser = acme.sign_in({"email": asserted})
    assert User.objects.exclude(username="own").get().email == ""
    assert browser.get("/whoami/").wsgi_request.handoff.email == asserted


def test_nor_does_one_who_first_calls_the_api(acme):
    User.objects.create(username="own", email=ADDRESS)
    call_api(acme.token({"email": ADDRESS}))
    assert User.objects.exclude(username="own").get().email == ""


def test_a_later_address_that_is_taken_leaves_none_until_it_is_free(acme):
    own = User.objects.create(username="own", email=ADDRESS)
    assert arrive(acme, email="old@acme.example").email == "old@acme.example"
    assert [arrive(acme, email=ADDRESS).email for _ in range(3)] == [""] * 3
    User.objects.filter(pk=own.pk).update(email="other@site.example")
    assert arrive(acme, email=ADDRESS).email == ADDRESS


def test_an_address_is_free_once_its_account_is_deleted(acme):
    own = User.objects.create(username="own", email=ADDRESS)
    assert arrive(acme, email=ADDRESS).email == ""
    own.delete()
    assert arrive(acme, email=ADDRESS).email == ADDRESS


def test_an_address_that_an_earlier_release_gave_stays_until_it_is_emptied(acme):
    user = arrive(acme, email=ADDRESS)
    Identity.objects.update(email=None, namespace=None)
    User.objects.create(username="own", email=ADDRESS)
    assert arrive(acme, email=ADDRESS).email == ADDRESS
    User.objects.filter(pk=user.pk).update(email="")
    assert arrive(acme, email=ADDRESS).email == ""


def test_an_account_that_is_registered_later_takes_nothing_away(acme):
    arrive(acme, email=ADDRESS)
    User.objects.create(username="own", email=ADDRESS)
    assert arrive(acme, email="Alice@acme.example").email == "Alice@acme.example"


def test_two_users_that_handoffs_made_may_share_an_address_that_neither_owns(acme, globex):
    assert [arrive(each, email=ADDRESS).email for each in (acme, globex)] == [ADDRESS, ADDRESS]


def test_but_not_with_one_that_has_been_handed_to_the_site(acme, globex):
    arrive(acme, email=ADDRESS)
    Identity.objects.get().delete()
    assert arrive(globex, email=ADDRESS).email == ""


@pytest.mark.parametrize("owned_since", ["the first handoff", "a later one"])
def test_an_owned_address_is_shared_with_nobody(owning, globex, owned_since):
    if owned_since == "a later one":
        arrive(owning, email=ADDRESS)
    assert arrive(owning, VERIFIED).email == ADDRESS
    assert arrive(globex, VERIFIED).email == ""


def test_the_owner_gets_no_address_that_a_partners_user_has(owning, globex):
    first = arrive(globex, email=ADDRESS)
    owner = arrive(owning, VERIFIED)
    assert (owner != first, owner.email, "@" in owner.username) == (True, "", False)


@pytest.mark.parametrize(
    ("claims", "is_owned"),
    [
        (VERIFIED, True),
        ({"email": "Alice@ACME.Example", "email_verified": True}, True),
        ({"email": ADDRESS, "xms_edov": True}, True),
        ({"email": ADDRESS, "email_verified": "true"}, True),
        ({"email": ADDRESS}, False),
        ({"email": ADDRESS, "email_verified": False}, False),
        ({"email": ADDRESS, "email_verified": "false"}, False),
        ({"email": ADDRESS, "email_verified": 1}, False),
        ({"email": [ADDRESS], "email_verified": True}, False),
        ({"email": f" {ADDRESS}", "email_verified": True}, False),
        (VERIFIED | {"tenant_id": "t-2"}, False),
        (VERIFIED | {"email": "alice@sub.acme.example"}, False),
        (VERIFIED | {"email": "alice@x.example@acme.example"}, False),
        (VERIFIED | {"email": "\u212aim@acme.example"}, False),
        (VERIFIED | {"email": "@acme.example"}, False),
    ],
)
def test_what_is_owned(owning, claims, is_owned):
    user = arrive(owning, claims)
    assert (Identity.objects.get().owns_email, user.username == ADDRESS) == (is_owned, is_owned)
    assert user.email == ADDRESS or not is_owned


def test_nothing_is_owned_without_handoff_only_and_the_import_says_so(acme):
    said = import_file({"providers": [acme.entry(email_domains=DOMAINS)]})
    assert "no effect until HANDOFF_RP['HANDOFF_ONLY']" in said
    assert arrive(acme, VERIFIED).username != ADDRESS


def test_the_flag_vouches_only_for_the_claim_email(owning):
    owning.register(email_domains=DOMAINS, claims={"email": "upn"})
    claims = {"upn": ADDRESS, "email": "other@acme.example", "email_verified": True}
    assert "email_verified" not in claims_of(owning.token(claims))
    assert arrive(owning, claims).username != ADDRESS


@pytest.mark.parametrize(("flag", "expected"), [(True, True), (False, False), (None, None), ("yes", None)])
def test_our_token_says_what_is_known(acme, flag, expected):
    assert claims_of(acme.token({"email": ADDRESS, "email_verified": flag})).get("email_verified") is expected


def test_an_owned_address_and_its_username_follow_a_change(owning):
    arrive(owning, VERIFIED)
    user = arrive(owning, VERIFIED, email="A.Quill@acme.example")
    assert (user.username, user.email) == ("a.quill@acme.example",) * 2


def test_two_owners_can_swap_addresses(owning):
    for subject, name in ("aa", "bb", "ab", "ba", "ab"):
        arrive(owning, VERIFIED, sub=subject, email=f"{name}@acme.example")
    found = Identity.objects.order_by("subject").values_list("user__username", "user__email")
    assert list(found) == [("b@acme.example",) * 2, ("a@acme.example",) * 2]


def test_an_older_token_brings_no_address_back(owning):
    older, cached = owning.token({"email": "old@site.example"}), {"email": "old@site.example", "iat": time.time() - 60}
    arrive(owning, VERIFIED)
    call_api(older)
    owning.sign_in(token=older)
    assert (arrive(owning, cached).email, Identity.objects.get().email) == (ADDRESS, ADDRESS)


def test_the_username_stays_random_if_the_address_is_another_accounts_username(owning):
    User.objects.create(username="Alice@acme.example")
    user = arrive(owning, VERIFIED)
    assert (user.email, "@" in user.username) == (ADDRESS, False)


def test_an_owner_keeps_the_spelling_in_their_other_tenant(owning):
    claims = VERIFIED | {"email": "Alice@acme.example"}
    assert [arrive(owning, claims, tenant_id=tenant).email for tenant in ("t-1", "t-2")] == [ADDRESS] * 2


def with_fields(handoff):
    return create_user(
        handoff, username=f"{handoff.subject}.{handoff.provider}", first_name="Given", email=handoff.email
    )


def test_create_user_takes_fields_and_the_profile_still_follows(owning, globex, configure):
    configure(USER_RESOLVER=f"{__name__}.with_fields")
    user = arrive(owning, VERIFIED)
    assert (user.username, user.first_name, user.email) == ("alice.acme", "Given", ADDRESS)
    user = arrive(owning, VERIFIED, name="Tova Quill", email="tova@acme.example")
    assert (user.username, user.first_name, user.email) == ("alice.acme", "Tova", "tova@acme.example")
    assert arrive(globex, email="tova@acme.example").email == ""


def test_of_two_owners_who_come_at_once_one_gets_the_address(owning):
    for turn in range(5):
        address = f"shared-{turn}@acme.example"
        codes = [owning.code(VERIFIED | {"sub": f"{turn}-{each}", "email": address}) for each in range(3)]
        assert together(*[lambda code=code: Browser().redeem(code).status_code for code in codes]) == [200] * 3
        assert User.objects.filter(email=address).count() == 1


def nothing(*arguments):
    pass


def count_queries(action):
    with CaptureQueriesContext(connection) as captured:
        assert action().status_code == 200
    return len(captured)


@pytest.mark.parametrize("hooks", [{}, {"SYNC_USER": f"{__name__}.nothing", "REMOVE_USER": f"{__name__}.nothing"}])
def test_a_returning_person_costs_the_same_whatever_became_of_their_address(owning, configure, hooks):
    configure(**hooks)
    User.objects.create(username="own", email="taken@site.example")
    User.objects.create(username="adopted", email="adopted@acme.example")
    counts = set()
    for address in (None, "free@site.example", "taken@site.example", "New@acme.example", "adopted@acme.example"):
        claims = {"sub": str(address), "email": address, "email_verified": True, "name": "Tova Quill"}
        owning.sign_in(claims)
        code, token = owning.code(claims), owning.token(claims)
        counts.add(
            (count_queries(lambda code=code: Browser().redeem(code)), count_queries(lambda t=token: call_api(t)))
        )
    [(_redemption, api_call)] = counts
    assert api_call == 2


@pytest.mark.parametrize("domain", ["*.acme.example", "@acme.example", "acme", "bücher.example", "acme.example.", ""])
def test_a_domain_must_be_exact(acme, domain):
    with pytest.raises(CommandError, match="email_domains"):
        acme.register(email_domains={domain: "acme"})


def test_a_domain_is_stored_in_lower_case_and_odd_ones_are_warned_of(acme):
    said = import_file({"providers": [acme.entry(email_domains={"ACME.example": "t-1", "gmail.com": "acme"})]})
    assert Provider.objects.get().email_domains == {"acme.example": "t-1", "gmail.com": "acme"}
    assert "['t-1'] in email_domains is no tenant" in said
    assert "['gmail.com'] in email_domains is open to anybody" in said


def test_two_enabled_providers_cannot_share_a_domain(owning, globex):
    claimed = {"Acme.example": "globex"}
    for options in ((), ("--dry-run",)):
        with pytest.raises(CommandError, match=r"email_domains: 'acme\.example' is also a domain of acme"):
            import_file({"providers": [globex.entry(email_domains=claimed)]}, *options)
    globex.register(email_domains=claimed, enabled=False)
    with pytest.raises(ValidationError, match="also a domain of acme"):
        Provider.objects.filter(slug="globex").update(enabled=True)
    assert not Provider.objects.get(slug="globex").enabled


def test_one_file_can_move_a_domain(owning, globex):
    import_file({"providers": [globex.entry(email_domains={"acme.example": "globex"}), owning.entry()]})
    assert Provider.objects.get(slug="globex").email_domains


def test_a_token_without_a_name_or_an_address_erases_neither(owning):
    arrive(owning, VERIFIED, name="Alice")
    arrive(owning)
    assert Identity.objects.values_list("name", "email", "owns_email").get() == ("Alice", ADDRESS, True)


def test_what_is_no_address_is_not_stored_as_one(acme):
    assert arrive(acme, email="alice at acme").email == ""


def test_an_owned_address_that_is_no_valid_username_does_not_become_one(owning):
    user = arrive(owning, VERIFIED, email="o'neil@acme.example")
    assert (user.email, user.username.endswith("-acme")) == ("o'neil@acme.example", True)


def test_a_user_model_with_no_field_for_an_address_gets_none(owning, monkeypatch):
    monkeypatch.setattr(User, "EMAIL_FIELD", "missing")
    assert arrive(owning, VERIFIED).email == ""


@pytest.mark.parametrize("username", ["their own", "not text", "never generated"])
def test_losing_an_address_leaves_a_username_that_is_not_ours_to_replace(owning, monkeypatch, username):
    if username == "not text":
        monkeypatch.setattr(user_fields, "username_field", lambda: None)
    arrive(owning, VERIFIED)
    if username == "their own":
        User.objects.update(username="alice")
    if username == "never generated":
        monkeypatch.setattr(user_fields, "generated_values", lambda handoff: {})
    before = User.objects.get().username
    User.objects.create(username="holder", email="taken@acme.example")
    user = arrive(owning, VERIFIED, email="taken@acme.example")
    assert (user.email, user.username) == ("", before)
