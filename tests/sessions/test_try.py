"""handoff_try."""

import io
import json
from urllib.parse import parse_qs, urlsplit

import pytest
from django.contrib.auth.models import User
from django.core import checks
from django.core.management import CommandError, call_command

from handoff_rp.models import Identity, Provider
from tests.support.admin_pages import Operator, url
from tests.support.clients import Backend, Browser, command, import_file
from tests.support.people import identities, listed, user_of
from tests.support.users import log_in


@pytest.fixture(autouse=True)
def _debug(site, settings):
    settings.DEBUG = True


def try_code(*options):
    output = io.StringIO()
    call_command("handoff_try", *options, stdout=output, stderr=io.StringIO())
    [link] = output.getvalue().splitlines()
    assert link.startswith("https://rp.example/session/handoff?code=")
    return parse_qs(urlsplit(link).query)["code"][0]


def signed_in(*options):
    browser = Browser()
    assert browser.redeem(try_code(*options)).status_code == 200
    return browser


seen = []


def note(*arguments):
    seen.extend(each.provider for each in arguments if hasattr(each, "provider"))


def test_the_link_signs_a_made_up_person_in_once_through_the_hooks(each_store, configure, browser):
    configure(POLICY=f"{__name__}.note", SYNC_USER=f"{__name__}.note")
    seen.clear()
    code = try_code(
        *("--tenant", "acme:7", "--perm", "reports:read", "--perm", "b", "--subject", "s 1"),
        *("--name", "Tova Quill", "--email", "tova@acme.example", "--next", "/reports/?a=1"),
    )
    assert browser.redeem(code).json() == {"redirect": "/reports/?a=1"}
    assert browser.info().items() >= {"sub": "_try:s 1", "tenant_id": "acme:7", "perms": ["b", "reports:read"]}.items()
    user = user_of(browser)
    assert (user.get_full_name(), user.email, seen) == ("Tova Quill", "tova@acme.example", ["_try", "_try"])
    assert Browser().redeem(code).status_code == 400


def test_a_second_try_leaves_the_first_signed_in():
    first, second = signed_in("--perm", "a"), signed_in("--tenant", "other")
    assert user_of(first) == user_of(second) == User.objects.get()


def test_it_needs_debug(settings):
    settings.DEBUG = False
    with pytest.raises(CommandError, match="only while DEBUG"):
        try_code()
    assert not Provider.objects.exists()


def test_what_it_leaves_behind_admits_nobody_without_debug(settings):
    browser, code = signed_in(), try_code()
    user = User.objects.get()
    user.set_password("pw")
    user.save()
    browser = signed_in()
    assert log_in(user.username)[1].status_code == 302
    settings.DEBUG = False
    assert (user_of(browser), Browser().redeem(code).status_code, log_in(user.username)[1].status_code) == (
        None,
        400,
        403,
    )


def test_it_is_in_no_export_list_of_providers_or_warning(settings):
    signed_in("--tenant", "acme")
    assert json.loads(command("handoff_providers", "export")) == {"providers": [], "clients": []}
    assert listed() == []
    with pytest.raises(CommandError):
        identities("export", "_try", "visitor")
    assert checks.run_checks(tags=["handoff_rp"], databases=["default"]) == []
    operator = Operator()
    assert [
        len(operator.get(url(f"{each}_changelist")).context["cl"].result_list) for each in ("provider", "client")
    ] == [0, 0]
    assert "_try" not in import_file({"providers": [Backend().entry()]})


def test_its_people_can_be_denied_in_the_admin():
    browser = signed_in()
    Operator().submit(url("identity_deny", Identity.objects.get().pk))
    assert browser.info() is None


def test_no_file_can_name_it():
    with pytest.raises(CommandError, match="slug"):
        import_file({"providers": [Backend().entry(slug="_try")]})


@pytest.mark.parametrize(
    "options",
    [("--subject", ""), ("--tenant", "a\n"), ("--perm", "a b"), ("--perm", "*"), ("--next", "https://other.example/")],
)
def test_bad_options_are_named(options):
    with pytest.raises(CommandError, match=options[0].strip("-")):
        try_code(*options)


def refuse(handoff, claims):
    return False


def test_the_sites_policy_applies(configure):
    configure(POLICY=f"{__name__}.refuse")
    with pytest.raises(CommandError, match="POLICY"):
        try_code()


def test_a_made_up_person_can_be_erased():
    Browser().redeem(try_code())
    assert "Erased." in identities("erase", "_try", Identity.objects.get().subject)
