import html
import json

import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.sessions.models import Session
from django.views.debug import ExceptionReporter

from handoff_rp.errors import Unavailable
from handoff_rp.internal.trust import discovery, keysets
from handoff_rp.models import Client, Provider
from tests.support.admin_pages import Operator, controls, url
from tests.support.clients import Backend
from tests.support.database import rows
from tests.support.partner import Key, claims_of

ADD = url("provider_add")


@pytest.fixture
def partner(idp):
    partner = Backend()
    partner.issuer = idp.url + "/"
    return partner


def read(operator, token, slug="acme"):
    return operator.save(ADD, slug=slug, token=token)


def add(operator, partner, token, changes=None, **more):
    client = {"client-client_id": partner.client_id, "client-jwks": json.dumps({"keys": [partner.client_key.jwk()]})}
    return operator.save(ADD, client | (changes or {}), page=read(operator, token), **{"token": token} | more)


def test_the_draft_is_shown_and_nothing_is_fetched_or_stored(root, partner, reachable):
    reachable.clear()
    before = rows()
    page = read(root, "Bearer " + partner.subject_token(realm_access={"roles": ["Readers"]}))
    for text in (partner.issuer, "It looks like Keycloak", "Only this organization is admitted", ">Readers</label>"):
        assert text in page.text
    assert rows() == before


def test_a_token_and_a_key_make_a_working_partner_that_grants_nothing(root, partner, idp, caplog):
    caplog.set_level("DEBUG")
    token = partner.subject_token(exp=1_600_000_000, roles=["Admin"])
    pages = [read(root, token), add(root, partner, token)]
    assert "The signature is verified" in pages[1].text
    assert Provider.objects.get().jwks_uri == idp.url + "/keys"
    assert LogEntry.objects.count() == 2
    kept = [rows(), [each.get_decoded() for each in Session.objects.all()], root.cookies, caplog.text]
    kept += [(page.text, page.headers) for page in pages]
    assert [part for part in token.split(".")[1:] if part in str(kept)] == []
    assert not claims_of(partner.exchange().json()["access_token"]).get("perms")


def test_only_what_is_mapped_or_allowed_is_granted(root, partner):
    token = partner.subject_token(roles=["CN=Staff,DC=acme", "Admin"], perms=["*", "a:read", "a:delete"])
    add(root, partner, token, role_0="b:read, b:export", perm_0="on", default_perms="c:read")
    issued = claims_of(partner.exchange(subject_token=token).json()["access_token"])
    assert issued["perms"] == ["a:read", "b:export", "b:read", "c:read"]


def test_another_issuer_is_shown_before_anything_is_fetched(root, partner, reachable):
    reachable.clear()
    page = root.save(
        ADD, page=read(root, partner.subject_token()), token=partner.subject_token(iss="https://b.example")
    )
    assert "has changed" in page.text
    assert "https://b.example" in page.text
    assert not Provider.objects.exists()


def test_a_wrong_signature_adds_nothing(root, partner):
    partner.idp_key = Key("another")
    assert "The signature is not verified" in add(root, partner, partner.subject_token()).text
    assert not Provider.objects.exists()


@pytest.mark.parametrize("field", ["jwks_uri", "jwks"])
def test_without_discovery_the_operator_gives_the_keys(root, partner, idp, field):
    del idp.routes["/.well-known/openid-configuration"]
    token = partner.subject_token()
    page = add(root, partner, token)
    assert "Discovery failed" in page.text
    assert "<details open>" in page.text
    given = {"jwks_uri": idp.url + "/keys", "jwks": json.dumps(idp.routes["/keys"])}
    root.save(ADD, {field: given[field]}, page=page, token=token)
    assert partner.exchange().status_code == 200


def test_a_key_url_that_only_looks_like_a_token_is_kept(root, partner, idp):
    idp.routes["/publickeyJsonWebKeys.json"] = idp.routes["/keys"]
    add(root, partner, partner.subject_token(), {"jwks_uri": idp.url + "/publickeyJsonWebKeys.json"})
    assert Provider.objects.get().jwks_uri.endswith("/publickeyJsonWebKeys.json")


def test_ad_fs_is_discovered_at_its_other_name(root, partner, idp):
    idp.routes["/adfs/.well-known/openid-configuration"] = idp.metadata | {"issuer": idp.url + "/adfs"}
    partner.issuer = idp.url.replace("https:", "http:") + "/adfs/services/trust"
    assert "no https URL" not in read(root, partner.subject_token()).text
    add(root, partner, partner.subject_token())
    assert partner.exchange().status_code == 200


def test_a_secret_is_shown_once(root, partner, configure):
    configure(ALLOW_CLIENT_SECRETS=True)
    basic = {"client-token_endpoint_auth_method": "client_secret_basic", "client-jwks": ""}
    page = add(root, partner, partner.subject_token(), basic)
    assert "data-secret" in page.text
    assert "no-store" in page["Cache-Control"]
    assert Client.objects.get().secret_digest


@pytest.mark.parametrize(
    "wrong",
    [
        {"client-jwks": ""},
        {"client-jwks": "a\0b"},
        {"jwks": "nonsense"},
        {"jwks": '{"keys": []}'},
        {"jwks_uri": "ftp://idp.example"},
        {"default_perms": "*"},
        {"slug": "Not a slug"},
        {"token": ""},
        {"token": "a\0b"},
        {"token": "x" * 1_000_000},
    ],
    ids=lambda wrong: repr(wrong)[:30],
)
def test_bad_input_gets_an_error_and_adds_nothing(root, partner, wrong):
    token = wrong.get("token", partner.subject_token())
    page = read(root, token) if "token" in wrong else add(root, partner, token, wrong)
    assert 'handoff-fail">' in page.text or 'role="alert">The token' in page.text
    assert not Provider.objects.exists()


def test_a_name_that_is_taken_is_refused_at_once(root, acme):
    assert "exists already" in read(root, acme.subject_token()).text


@pytest.mark.parametrize("tenants", [{"tenants": {"t-9": "labs"}}, {"tenants": None, "fixed_tenant": "labs"}])
def test_a_name_that_is_another_partners_tenant_gets_a_warning(root, partner, tenants):
    Backend("globex").register(**tenants)
    assert "already a tenant of globex" in read(root, partner.subject_token(), slug="labs").text
    assert "already a tenant" not in read(root, partner.subject_token()).text


@pytest.mark.parametrize("field", ["slug", "jwks_uri", "jwks", "default_perms", "client-client_id", "client-jwks_uri"])
def test_a_token_in_the_wrong_field_is_not_sent_back(root, partner, field):
    token = partner.subject_token()
    assert "eyJ" not in add(root, partner, token, {field: token}).text
    assert not Provider.objects.exists()


def test_a_partners_text_stays_text(root, partner):
    text = "<img/src=x>"
    token = partner.subject_token(sub=text, name=text + "\ud800", roles=[text, "\ud800"], perms=[text], azp=text + "2")
    for page in (read(root, token), add(root, partner, token, perm_0="on")):
        assert text not in page.text
        assert text in html.unescape(page.text)
    assert Provider.objects.get().allowed_perms == [text]


def test_many_roles_fit_in_a_form(root, partner):
    page = read(root, partner.subject_token(roles=[str(number) for number in range(1200)]))
    assert "more than are shown" in page.text
    assert len(controls(page)) < 200


def test_it_needs_the_add_permissions(site, partner):
    token, viewer = partner.subject_token(), Operator("view_provider", "change_provider")
    assert viewer.get(ADD).status_code == viewer.submit(ADD, slug="acme", token=token).status_code == 403
    assert "None yet" in add(Operator("add_provider"), partner, token).text
    assert not Client.objects.exists()


def test_the_client_can_wait(root, partner):
    assert "None yet" in add(root, partner, partner.subject_token(), {"client-client_id": ""}).text
    assert (Provider.objects.count(), Client.objects.count()) == (1, 0)


def test_an_error_report_holds_no_token(root, partner, monkeypatch):
    monkeypatch.setattr(discovery, "discover", lambda *arguments, **options: 1 / 0)
    root.raise_request_exception, token = False, partner.subject_token()
    response = add(root, partner, token)
    assert response.status_code == 500
    assert token[-40:] not in ExceptionReporter(response.wsgi_request, *response.exc_info).get_traceback_html()


def test_the_plain_form_can_be_posted_to_the_add_url(root, idp):
    root.saved(ADD, page=root.get(ADD + "?preset=none"), slug="acme", issuer=idp.url, fixed_tenant="acme")
    assert Provider.objects.get().jwks_uri == idp.url + "/keys"


@pytest.mark.parametrize("rival", ["acme", "globex"], ids=["the name", "the client id"])
def test_nothing_is_added_if_someone_is_quicker_to_take(root, partner, monkeypatch, rival):
    discover = discovery.discover

    def overtaken(*arguments, **options):
        Backend(rival).register(client={"client_id": "taken"})
        return discover(*arguments, **options)

    monkeypatch.setattr(discovery, "discover", overtaken)
    client_id = "ours" if rival == "acme" else "taken"
    page = add(root, partner, partner.subject_token(), {"client-client_id": client_id})
    assert "Someone has just taken this name or the client id" in page.text
    assert (Provider.objects.get().issuer, LogEntry.objects.count()) == (Backend(rival).issuer, 0)


def test_nothing_is_added_if_the_keys_cannot_be_fetched(root, partner, idp):
    del idp.routes["/keys"]
    assert "The keys cannot be fetched" in add(root, partner, partner.subject_token()).text
    assert not Provider.objects.exists()


def test_nothing_is_added_while_too_many_fetches_are_under_way(root, partner, monkeypatch):
    def busy(location):
        raise Unavailable("too many fetches")

    monkeypatch.setattr(keysets.Location, "download", busy)
    assert "too many fetches are under way" in add(root, partner, partner.subject_token()).text
    assert not Provider.objects.exists()


def test_adding_a_provider_begins_with_a_token_unless_the_form_is_asked_for(root):
    start, form = root.get(ADD).text, root.get(ADD + "?preset=none").text
    assert ('name="token"' in start, 'name="issuer"' in start) == (True, False)
    assert ('name="token"' in form, 'name="issuer"' in form) == (False, True)
