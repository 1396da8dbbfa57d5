"""Values as operators and partners really write them."""

import json

import pytest
from cryptography.hazmat.primitives import serialization
from django.core.management import CommandError

from handoff_rp import providers
from handoff_rp.internal.jose import private_keys
from handoff_rp.models import Provider
from handoff_rp.partner import HandoffClient
from tests.support.admin_pages import Operator, url
from tests.support.clients import Backend, import_file
from tests.support.partner import RP
from tests.support.sessions import InProcess


@pytest.mark.parametrize(
    ("typed", "stored"),
    [
        ("https://b\u00fccher.example", "https://xn--bcher-kva.example"),
        ("https://B\u00dcCHER.example:8443/", "https://xn--bcher-kva.example:8443"),
        ("https://stra\u00dfe.example", "https://xn--strae-oqa.example"),
        ("https://my_portal.\u4f8b\u3048\u3002example", "https://my_portal.xn--r8jz45g.example"),
    ],
)
def test_a_frame_ancestor_is_spelt_as_browsers_do(acme, typed, stored):
    acme.register(frame_ancestors=[typed])
    assert Provider.objects.get().frame_ancestors == [stored]


def test_so_are_the_other_urls(acme):
    acme.register(launch_url="https://b\u00fccher.example/\u00f6ffnen?a=b")
    assert Provider.objects.get().launch_url == "https://xn--bcher-kva.example/%C3%B6ffnen?a=b"
    with pytest.raises(CommandError, match="https://"):
        acme.register(launch_url="https://\u2100.example/")  # it maps to "a/c", which would be the host "a"


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ("https://*.acme.example", "wildcards are not allowed"),
        ("*", "wildcards are not allowed"),
        ("http://localhost:*", "wildcards are not allowed"),
        ("http://portal.acme.example", "https://"),
        ("http://localhost.acme.example", "https://"),
        ("https://\u2100.example", "https://"),  # it maps to "a/c"
        ("https://a\uff1b.example", "https://"),
        ("https://a\u200d\u00fc.example", "https://"),
        ("https://\u2603.example", "cannot spell in ASCII"),
        ("https://b%C3%BCcher.example", "cannot spell in ASCII"),
        ("https://user@b\u00fccher.example", "https://"),
    ],
)
def test_a_bad_frame_ancestor_is_told_why(acme, typed, said):
    with pytest.raises(CommandError, match=said):
        acme.register(frame_ancestors=[typed])


@pytest.mark.parametrize("portal", ["http://localhost:3000", "http://127.0.0.1:5173", "http://portal.localhost"])
def test_a_developers_own_machine_may_frame_the_site_with_a_warning(acme, browser, portal):
    assert "visitor's own computer" in import_file({"providers": [acme.entry(frame_ancestors=[portal])]})
    browser.redeem(acme.code(), {"top": False})
    assert browser.get("/whoami/")["Content-Security-Policy"] == f"frame-ancestors {portal}"
    for member in ("launch_url", "events_jwks_uri"):
        with pytest.raises(CommandError, match="https://"):
            acme.register(**{member: portal})


@pytest.mark.parametrize(
    ("debug", "own", "warned"),
    [(True, "https://localhost:8000", False), (True, RP, True), (False, "https://localhost:8000", True)],
)
def test_only_a_site_on_a_developers_own_machine_is_spared_that_warning(acme, settings, configure, debug, own, warned):
    settings.DEBUG = debug
    configure(ISSUER=own)
    said = import_file({"providers": [acme.entry(frame_ancestors=["http://localhost:3000"])]})
    assert ("visitor's own computer" in said) == warned


AS_IN_THE_ENVIRONMENT = {
    "escaped": lambda pem: pem.replace("\n", "\\n"),
    "escaped on Windows": lambda pem: pem.replace("\n", "\\r\\n"),
    "escaped twice": lambda pem: pem.replace("\n", "\\\\n"),
    "with its quotes": json.dumps,
    "on one line": lambda pem: pem.replace("\n", " "),
}


@pytest.mark.parametrize("spelling", AS_IN_THE_ENVIRONMENT)
def test_keys_from_an_environment_variable(site, spelling):
    partner, spelt = Backend(), AS_IN_THE_ENVIRONMENT[spelling]
    private = partner.client_key.private
    public = private.public_key().public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    partner.register(client={"jwks": spelt(public.decode())})
    text = spelt(private_keys.dump(private).decode())
    for given in (text, text.encode()):
        client = HandoffClient(RP, partner.client_id, given, dpop_key=given, session=InProcess())
        assert client.exchange(partner.subject_token()).access_token


def test_a_private_jwk_as_text(acme):
    text = json.dumps(acme.client_key.jwk(private=True))
    assert HandoffClient(RP, acme.client_id, text, session=InProcess()).exchange(acme.subject_token()).access_token


SHARED = "The tenant 'acme' is also a tenant of acme"


@pytest.mark.parametrize("members", [{"tenants": {"x": "acme"}}, {"tenants": None, "fixed_tenant": "acme"}])
def test_a_tenant_that_another_provider_has_is_warned_of(site, members):
    first, second = Backend().entry(), Backend("globex").entry(**members)
    assert SHARED in import_file({"providers": [first, second]}, "--dry-run")
    assert "Warning" not in import_file({"providers": [first]})
    assert SHARED in "\n".join(providers.apply({"providers": [second]}))
    page = Operator().get(url("provider_change", Provider.objects.get(slug="globex").pk))
    assert "is also a tenant of acme" in page.text


def test_a_tenant_that_moves_in_one_file_is_not_shared(acme):
    moved = [Backend("globex").entry(tenants={"x": "acme"}), acme.entry(tenants={"t-2": "acme-labs"})]
    assert "Warning" not in import_file({"providers": moved})
