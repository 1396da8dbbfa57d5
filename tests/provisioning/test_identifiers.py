"""Whoever can be admitted can be denied, ended and linked, and that touches nobody else."""

import itertools

import pytest
from django.contrib.auth import get_user_model
from django.core.management import CommandError
from django.db import OperationalError
from hypothesis import example, given, settings
from hypothesis import strategies as st

from handoff_rp import testing
from handoff_rp.internal import revocation
from handoff_rp.models import Cutoff, Identity, Provider
from tests.support.admin_pages import Operator, controls, url
from tests.support.clients import Backend, Browser, command, import_file

BLANKS = " \u00a0\u200b\ufeff\u2028\u3000"
PADDING = st.text(BLANKS, max_size=2)
ODD = st.sampled_from(["E1042", "é", "e\u0301", "-x", '"q"', "a=b", "{slug}:x", "local:1", "007", "%", "\u200b", "ß"])
ANY = st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=5)
SUBJECTS = st.builds("{}{}{}".format, PADDING, ODD | ANY, PADDING)


def live(browsers):
    return {subject for subject, browser in browsers.items() if browser.info()}


def end(*options):
    return command("handoff_sessions", "end", *options)


def link(root, partner, subject):
    [own] = [each for each in Identity.objects.filter(provider__slug=partner.slug) if each.subject == subject]
    own.delete()
    account = get_user_model().objects.create(username=f"account-{partner.slug}")
    assert (
        root.submit(url("identity_add"), provider=own.provider_id, subject=subject, account=account).status_code == 302
    )
    assert partner.sign_in({"sub": subject}).session["_auth_user_id"] == str(account.pk)
    assert account.handoff_identities.count() == 1


def deny_in_the_admin(root, partner, subject):
    page = url("provider_change", Provider.objects.get(slug=partner.slug).pk)
    root.saved(page, denied_subjects=f"{subject}\r\n")
    assert controls(root.get(page))["denied_subjects"] == subject


DEEDS = {
    "end": lambda root, partner, subject: end(f"--provider={partner.slug}", f"--subject={subject}"),
    "end by sub": lambda root, partner, subject: end(f"--subject={partner.slug}:{subject}"),
    "deny": lambda root, partner, subject: partner.register(denied_subjects=[subject]),
    "deny in the admin": deny_in_the_admin,
    "link": link,
}


@pytest.mark.parametrize("deed", DEEDS)
def test_an_admitted_subject_can_be_ended_denied_and_linked_alone(site, deed):
    root, numbers = Operator(), itertools.count()

    @settings(max_examples=4 if "admin" in deed else 8)
    @example("E1042  ")
    @example("{slug}:bob")
    @example("\u200b")
    @given(SUBJECTS)
    def check(subject):
        partner = Backend("acme")
        partner.slug = f"p{next(numbers)}"
        partner.client_id, subject = f"{partner.slug}-portal", subject.replace("{slug}", partner.slug)
        near = {subject.strip(BLANKS), subject.swapcase(), subject.partition(":")[2]}
        others = {each for each in near if each.strip()} - {subject}
        partner.register()
        browsers = {each: partner.sign_in({"sub": each}) for each in {subject, *others}}
        DEEDS[deed](root, partner, subject)
        assert live(browsers) == others
        assert partner.exchange({"sub": subject}).status_code == (400 if "deny" in deed else 200)

    check()


def test_a_padded_entry_for_nobody_stored_names_both_spellings(acme):
    browser, token = acme.sign_in({"sub": "E1042"}), acme.token({"sub": "E1042  "})
    end("--provider", "acme", "--subject", "E1042  ")
    assert (browser.info(), acme.bearer("/session/code", token).status_code) == (None, 401)
    acme.register(denied_subjects=["E1042  ", "E7\t"])
    statuses = [acme.exchange({"sub": each}).status_code for each in ("E1042  ", "E1042", "E7", "E1042 ")]
    assert statuses == [400, 400, 400, 200]


def test_a_padded_entry_keeps_its_meaning_when_its_person_is_deleted(acme):
    acme.sign_in({"sub": "E1042  "})
    acme.register(denied_subjects=["E1042  "])
    get_user_model().objects.all().delete()
    assert acme.register(denied_subjects=["E1042  "]).exchange({"sub": "E1042"}).status_code == 200


@pytest.mark.parametrize("by_command", [True, False])
def test_a_tenant_that_the_partner_spells_follows_the_same_rule(acme, by_command):
    open_to_all = {"tenants": None, "any_tenant": True}
    acme.register(**open_to_all)
    browsers = {each: acme.sign_in({"tenant_id": each}) for each in ("t ", "t", "T ", "u")}
    for tenant, left in (("acme:t ", {"t", "T ", "u"}), ("acme:u ", {"t", "T "})):
        end("--tenant", tenant) if by_command else acme.register(**open_to_all, denied_tenants=[tenant])
        assert live(browsers) == left


def test_a_padded_link_is_exact_and_says_so(acme):
    root, account = Operator(), get_user_model().objects.create(username="pat")
    root.saved(url("identity_add"), provider=Provider.objects.get().pk, subject="alice ", account="pat")
    assert "ends with a blank" in root.get(url("identity_changelist")).text
    assert acme.sign_in().session["_auth_user_id"] != str(account.pk)


@pytest.mark.parametrize("option", ["--subject", "--tenant"])
@pytest.mark.parametrize("value", [" ", "\t", "a\nb", "x" * 5000])
def test_the_command_refuses_what_no_token_could_name(acme, option, value):
    browser = acme.sign_in()
    with pytest.raises(CommandError):
        end("--provider", "acme", option, value)
    assert browser.info()


def test_an_actor_who_could_not_be_denied_is_not_admitted(acme):
    assert acme.register(allow_delegation=True).exchange({"act": {"sub": " "}}).status_code == 400


def test_the_test_helper_links_the_very_subject_on_any_database(site):
    users = [get_user_model().objects.create(username=name) for name in "ab"]
    for subject, user in zip(("alice", "ALICE"), users, strict=True):
        assert testing.sign_in(Browser(), subject=subject, user=user) == user
    assert testing.sign_in(Browser(), subject="alice") == users[0]


@pytest.mark.parametrize(
    ("members", "warned"),
    [
        ({"denied_subjects": ["acme:alice"]}, True),
        ({"denied_tenants": ["t-1"]}, True),
        ({"denied_tenants": ["t-1"], "tenants": None, "any_tenant": True}, True),
        ({"denied_subjects": ["alice"], "denied_tenants": ["acme"]}, False),
    ],
)
def test_an_entry_that_denies_nobody_is_warned_of(site, members, warned):
    assert (" in denied_" in import_file({"providers": [Backend().entry(**members)]})) == warned


def test_a_database_error_at_the_second_spelling_revokes_neither(acme, monkeypatch):
    before, revoke = Cutoff.objects.count(), revocation.revoke_matching

    def fail_when_trimmed(reason, *, subject, **others):
        if subject == "E1042":
            raise OperationalError("the connection is lost")
        return revoke(reason, subject=subject, **others)

    monkeypatch.setattr(revocation, "revoke_matching", fail_when_trimmed)
    with pytest.raises(CommandError, match="nothing was changed"):
        end("--provider=acme", "--subject=E1042 ")
    assert Cutoff.objects.count() == before
