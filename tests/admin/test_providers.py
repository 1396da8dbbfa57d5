import datetime
import json

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from django.contrib.admin.models import LogEntry
from django.views.debug import ExceptionReporter
from hypothesis import assume, given
from hypothesis import strategies as st

from handoff_rp.admin import fields
from handoff_rp.errors import Unavailable
from handoff_rp.internal.provisioning import validation
from handoff_rp.internal.trust import keysets
from handoff_rp.models import AuditEvent, Provider
from tests.support.admin_pages import controls, errors, messages_after, url
from tests.support.clients import Backend, command, import_file
from tests.support.idp_shapes import SHAPES
from tests.support.partner import Partner, claims_of

KEY = Partner().idp_key
ADD = url("provider_add") + "?preset=none"
NEW = {"slug": "acme", "issuer": Partner().issuer, "fixed_tenant": "acme"}
PASTED = NEW | {"jwks": json.dumps(KEY.jwk())}
ODD = ["a=b", "a = b", "x,y:z", '"quoted"', '"', "it's", "back\\slash", "<b>&amp;", "é\u2028ü", "#", "=", "true"]
WORDS = ["a,b", "c,", '"d"', '"', "e=f", ",", '"g",']
ODD_ENTRY = {
    "name": 'A "name", <odd>',
    "required_claims": {name: name for name in ODD}
    | {"t": True, "one": 1, "s": "1", "v": "2.0", "n": "null", "l": ["a", 1], "ls": '["a"]', "o": {"k": False}},
    "tenants": {name: name.replace(":", "") for name in ODD},
    "role_perms": dict.fromkeys(ODD, WORDS) | {"nothing": []},
    "allowed_perms": WORDS,
    "default_perms": WORDS,
    "denied_subjects": [*ODD, 42],
    "denied_tenants": ODD,
    "claims": {"subject": "sub", "roles": "groups[?a == 'b=c'].\"x,y\""},
    "frame_ancestors": ["https://portal.example:8443"],
    "launch_url": "https://portal.example/go?a=b&c=d",
    "require_browser_binding": True,
    "enabled": False,
}
ENTRIES = {shape["name"]: {"slug": "acme", "jwks": KEY.jwk()} | shape["provider"] for shape in SHAPES} | {
    "odd": Partner().entry(client={"client_id": ' a "b" = c', "scope": "handoff x,y", "rate": "5/m"}, **ODD_ENTRY),
    "no-keys-yet": Partner().entry(jwks={"keys": []}, tenants={}),
    "keys-by-discovery": Partner().entry(jwks=None),
    "secret": Partner().entry(
        client={"token_endpoint_auth_method": "client_secret_basic", "client_secret": "s" * 20, "jwks": None}
    ),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_saving_an_imported_provider_changes_nothing(root, name):
    import_file({"providers": [ENTRIES[name]]})
    before, events = json.loads(command("handoff_providers", "export")), AuditEvent.objects.count()
    root.saved(url("provider_change", Provider.objects.get().pk))
    assert json.loads(command("handoff_providers", "export")) == before
    assert AuditEvent.objects.count() == events  # the trail also tells true from 1
    assert LogEntry.objects.get().get_change_message() == "No fields changed."


TEXT = st.text(st.sampled_from(list('ab =,:"\\[]{}1.\u2028\xa0')), min_size=1, max_size=6)


@given(
    st.sampled_from(["required_claims", "tenants", "role_perms"]),
    st.dictionaries(TEXT, TEXT, min_size=1, max_size=2),
)
def test_a_field_reads_back_what_it_writes(member, value):
    field = {"required_claims": fields.ExactValues, "tenants": fields.Pairs, "role_perms": fields.WordLists}[member]()
    try:
        value = validation.PROVIDER[member](
            {k: v.split() for k, v in value.items()} if member == "role_perms" else value
        )
    except ValueError:
        assume(False)
    assert field.clean(field.prepare_value(value)) == value


def test_plain_fields_become_the_members_of_the_file(root):
    typed = {
        "required_claims": 'email_verified = true\r\n\r\nver=2.0\r\nflag = "true"',
        "role_perms": "CN=Staff,DC=acme = reports:read, reports:export",
        "allowed_perms": " reports:* \r\n",
        "claim_roles": "realm_access.roles",
    }
    root.saved(ADD, PASTED | typed)
    row = Provider.objects.get()
    assert row.required_claims == {"email_verified": True, "ver": "2.0", "flag": "true"}
    assert row.role_perms == {"CN=Staff,DC=acme": ["reports:read", "reports:export"]}
    assert (row.allowed_perms, row.claims) == (["reports:*"], {"roles": "realm_access.roles"})


@pytest.mark.parametrize(
    ("change", "field", "message"),
    [
        ({"slug": "local"}, "slug", "reserved"),
        ({"audience": ""}, "audience", "any token of this IdP"),
        ({"any_tenant": "on"}, "tenants", "exactly one"),
        ({"tenants": "t-1"}, "tenants", "name = value"),
        ({"tenants": "a = b\na = c"}, "tenants", "twice"),
        ({"tenants": '"\\ud800" = b\n"\\ud800" = c'}, "tenants", "twice"),
        ({"default_perms": "reports:*"}, "default_perms", "only in allowed_perms"),
        ({"claim_roles": "nope(groups)"}, "__all__", "no function"),
        ({"jwks_uri": "http://idp.example/keys"}, "jwks_uri", "https"),
        ({"required_claims": "a = " + "[" * 5000}, "required_claims", "at most"),
    ],
)
def test_a_fault_is_shown_at_its_field(root, change, field, message):
    assert message in errors(root.save(ADD, PASTED | change))[field]
    assert not Provider.objects.exists()


def test_the_slug_is_unique_and_permanent(root, provider):
    assert "already exists" in errors(root.save(ADD, PASTED))["slug"]
    root.saved(url("provider_change", provider.pk), slug="other", name="Acme")
    assert Provider.objects.values_list("slug", "name").get() == ("acme", "Acme")


def test_discovery_fills_in_the_exact_issuer_and_the_key_url(root, idp):
    client = {"clients-0-client_id": "acme-portal", "clients-0-jwks": json.dumps(Partner().client_key.jwk())}
    page = root.saved(ADD, NEW | client, issuer=idp.url).url
    assert Provider.objects.values_list("issuer", "jwks_uri").get() == (idp.url + "/", idp.url + "/keys")
    assert "Not yet" in root.get(page).text
    assert claims_of(Backend().token({"iss": idp.url + "/"}))["sub"] == "acme:alice"
    text = root.get(page).text
    assert "<code>acme-idp</code> &middot; RSA 2048" in text
    assert "Not yet" not in text


def test_a_failed_discovery_is_a_form_error(root, idp):
    problem = errors(root.save(ADD, NEW, issuer=idp.url + "/nowhere"))["issuer"]
    assert "Discovery failed" in problem
    assert "HTTP 404" in problem
    assert not Provider.objects.exists()


@pytest.mark.parametrize("accept", [True, False])
def test_the_access_token_issuer_of_adfs_is_offered(root, idp, accept):
    second = idp.metadata["access_token_issuer"] = "http://fs.acme.example/adfs/services/trust"
    offer = root.save(ADD, NEW, issuer=idp.url)
    assert idp.url in errors(offer)["issuer"]
    root.saved(ADD, {} if accept else {"issuer": idp.url + "/"}, page=offer)
    expected = second if accept else idp.url + "/"
    assert Provider.objects.values_list("issuer", "jwks_uri").get() == (expected, idp.url + "/keys")


@pytest.mark.parametrize("member", ["access_token_issuer", "jwks_uri"])
def test_discovered_values_go_through_the_schema(root, idp, member):
    idp.metadata[member] = "https://idp.example/#\0\ud800" if member != "jwks_uri" else idp.url + "/#x"
    assert errors(root.save(ADD, NEW, issuer=idp.url))
    assert not Provider.objects.exists()


def test_checking_the_key_url_tells_what_it_serves(root, idp):
    page = root.saved(ADD, NEW, issuer=idp.url).url
    check = url("provider_check_keys", Provider.objects.get().pk)
    root.submit(check)
    assert "acme-idp&#x27; (RSA 2048)" in root.get(page).text
    del idp.routes["/keys"]
    root.submit(check)
    assert "HTTP 404" in root.get(page).text


def certificate():
    name, now = x509.Name([]), datetime.datetime.now(datetime.timezone.utc)
    builder = x509.CertificateBuilder(name, name, KEY.private.public_key(), 1, now, now)
    return builder.sign(KEY.private, hashes.SHA256()).public_bytes(Encoding.PEM).decode()


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"keys": [KEY.jwk()]}),
        KEY.private.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode(),
        certificate(),
    ],
    ids=["key set", "PEM", "certificate"],
)
def test_keys_can_be_pasted(root, text):
    root.saved(ADD, NEW, jwks=text)
    assert Provider.objects.get().jwks["keys"][0]["n"] == KEY.jwk()["n"]


PRIVATE_PEM = KEY.private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
PRIVATE_JWK = json.dumps(KEY.jwk(private=True))


@pytest.mark.parametrize("field", ["jwks", "clients-0-jwks"])
@pytest.mark.parametrize("other_fault", [{}, {"slug": "", "clients-0-client_id": ""}])
@pytest.mark.parametrize("text", [PRIVATE_PEM, PRIVATE_JWK, PRIVATE_JWK[:-1]], ids=["PEM", "JWK", "cut short"])
def test_a_private_key_is_neither_stored_nor_echoed(root, field, text, other_fault):
    client = {"clients-0-client_id": "portal", "clients-0-jwks": PASTED["jwks"]}
    response = root.save(ADD, PASTED | client | {field: text} | other_fault)
    assert other_fault or field in errors(response)
    assert controls(response)[field] == ""
    assert PRIVATE_PEM.split()[10] not in response.text
    assert KEY.jwk(private=True)["d"][:30] not in response.text
    assert not Provider.objects.exists()


def test_an_error_report_holds_no_pasted_private_key(root, monkeypatch):
    monkeypatch.setitem(validation.PROVIDER, "jwks", lambda value: value and 1 / 0)
    root.raise_request_exception = False
    response = root.save(ADD, NEW, jwks=PRIVATE_PEM)
    assert response.status_code == 500
    report = ExceptionReporter(response.wsgi_request, *response.exc_info).get_traceback_html()
    assert PRIVATE_PEM.split()[10] not in report


def test_warnings_show_on_the_page(root):
    assert "also admits tokens" in root.get(root.saved(ADD, PASTED, audience="account").url).text
    page = url("provider_change", Provider.objects.get().pk)
    root.saved(page, audience="https://rp.example/")
    assert "handoff-warning" not in root.get(page).text


def test_a_link_cannot_fill_in_the_form(root):
    shown = controls(root.get(ADD + "?allow_staff=1&jwks_uri=https://evil.example/&preset=nonsense"))
    assert "allow_staff" not in shown
    assert shown["jwks_uri"] == ""
    assert controls(root.get(url("client_add") + "?jwks_uri=https://evil.example/"))["jwks_uri"] == ""
    assert controls(root.get(url("identity_add") + "?subject=mallory"))["subject"] == ""


def test_disabling_ends_sessions(root, acme, provider):
    browser = acme.sign_in()
    root.saved(url("provider_change", provider.pk), enabled=None)
    assert browser.info() is None


def test_losing_a_race_for_a_slug_is_an_error_in_the_form(root, acme, monkeypatch):
    """The first check passes, as it does when another operator saves just after it."""
    checks = iter([lambda *arguments: None, Provider.validate_unique])
    monkeypatch.setattr(Provider, "validate_unique", lambda row, exclude: next(checks)(row, exclude))
    assert "already exists" in errors(root.save(ADD, PASTED))["slug"]
    assert Provider.objects.get().tenants


def test_checking_a_key_url_that_serves_no_key_or_cannot_be_asked_now_says_so(root, acme, idp, monkeypatch):
    def busy(location):
        raise Unavailable("too many fetches")

    acme.register(jwks=None, jwks_uri=idp.url + "/keys")
    check = url("provider_check_keys", Provider.objects.get().pk)
    idp.routes["/keys"] = {"keys": []}
    assert "serves no key that we can use" in messages_after(root, root.submit(check))
    monkeypatch.setattr(keysets.Location, "download", busy)
    assert "too many fetches are under way" in messages_after(root, root.submit(check))
