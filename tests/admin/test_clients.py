import base64
import json
import re

import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.sessions.models import Session
from django.views.debug import ExceptionReporter

from handoff_rp.internal.provisioning import validation
from handoff_rp.internal.trust import clients
from handoff_rp.models import AuditEvent, Client
from tests.support.admin_pages import Operator, errors, url
from tests.support.partner import Partner

KEY = json.dumps(Partner().client_key.jwk())
BY_SECRET = {"client_id": "basic", "token_endpoint_auth_method": "client_secret_basic"}


def inline(*clients):
    """New rows under a provider that has one client."""
    usual = {"enabled": "on", "token_endpoint_auth_method": "private_key_jwt"}
    rows = {f"clients-{n}-{name}": value for n, row in enumerate(clients, 1) for name, value in (usual | row).items()}
    return rows | {"clients-TOTAL_FORMS": 1 + len(clients)}


def secret_in(response):
    return re.search(r"data-secret>(.+?)<", response.text)[1]


def test_every_member_of_the_schema_is_on_the_page(root, provider):
    for page, members, apart in (
        ("client", validation.CLIENT, "client_secret"),
        ("provider", validation.PROVIDER, "claims"),
    ):
        text = root.get(url(f"{page}_add") + "?preset=none").text
        assert [member for member in members if f'name="{member}"' not in text] == [apart]


def test_a_client_may_have_no_provider(root):
    assert (
        "provider's clients" in errors(root.save(url("client_add"), client_id="a", jwks=KEY, scope="handoff"))["scope"]
    )
    root.saved(url("client_add"), client_id="a", jwks=KEY)
    assert Client.objects.get().provider is None


def test_a_client_keeps_its_id_and_its_provider(root, provider):
    root.saved(url("client_change", Client.objects.get().pk), client_id="other", provider="", scope="handoff")
    root.saved(url("provider_change", provider.pk), {"clients-0-client_id": "other"})
    assert Client.objects.values_list("client_id", "provider", "scope").get() == ("acme-portal", provider.pk, "handoff")


def test_duplicates_are_form_errors(root, provider, globex):
    page, twin = url("provider_change", provider.pk), {"client_id": "twin", "jwks": KEY}
    assert "exists already" in errors(root.save(url("client_add"), client_id="acme-portal", jwks=KEY))["client_id"]
    assert "clients-1-client_id" in errors(root.save(page, inline(twin | {"client_id": "globex-portal"})))
    assert list(errors(root.save(page, inline(twin, twin)))) == ["clients-2-client_id"]
    root.saved(page, inline(twin, twin | {"client_id": "Twin", "scope": "handoff"}))
    assert provider.clients.count() == 3


def test_a_client_is_deleted_on_the_page_of_its_provider(root, provider):
    root.saved(url("provider_change", provider.pk), {"clients-0-DELETE": "on"})
    assert not Client.objects.exists()


@pytest.mark.parametrize("where", ["inline", "own page"])
def test_a_secret_is_shown_once_and_kept_nowhere(root, acme, provider, configure, caplog, where):
    configure(ALLOW_CLIENT_SECRETS=True)
    caplog.set_level("DEBUG")
    page = url("provider_change", provider.pk)
    if where == "inline":
        response = root.save(page, inline(BY_SECRET))
    else:
        response = root.save(url("client_add"), BY_SECRET, provider=provider.pk)
    secret = secret_in(response)
    assert "no-store" in response["Cache-Control"]
    basic = {"Authorization": "Basic " + base64.b64encode(f"basic:{secret}".encode()).decode()}
    assert acme.exchange(headers=basic, client_assertion=None, client_assertion_type=None).status_code == 200
    client = Client.objects.get(client_id="basic")
    places = [response.headers, response.cookies, caplog.text, root.get(page).text]
    places += [root.get(url("client_change", client.pk)).text, [each.get_decoded() for each in Session.objects.all()]]
    places += [list(model.objects.values()) for model in (LogEntry, AuditEvent, Client)]
    assert secret not in str(places)
    assert client.secret_digest not in root.get(url("client_change", client.pk)).text


def test_a_secret_is_replaced_only_on_request(root):
    first = secret_in(root.save(url("client_add"), BY_SECRET))
    page = url("client_change", Client.objects.get().pk)
    assert "ALLOW_CLIENT_SECRETS" in root.get(page).text
    root.saved(page, client_name="Renamed")
    assert clients.has_secret(Client.objects.get(), first)
    second = secret_in(root.save(page, replace_secret="on"))
    assert [clients.has_secret(Client.objects.get(), each) for each in (first, second)] == [False, True]
    root.saved(page, token_endpoint_auth_method="private_key_jwt", jwks=KEY, replace_secret="on")
    assert Client.objects.get().secret_digest == ""


@pytest.mark.parametrize("failing", ["handoff_rp.models.Client.save", "django.template.loader_tags.BlockNode.render"])
def test_an_error_report_holds_no_secret(root, monkeypatch, failing):
    page, made = root.get(url("client_add")), []
    monkeypatch.setattr(clients, "_secret_digest", lambda secret, salt: made.append(secret) or "digest")
    monkeypatch.setattr(failing, lambda *arguments, **options: 1 / 0)
    root.raise_request_exception = False
    response = root.save(url("client_add"), BY_SECRET, page=page)
    assert response.status_code == 500
    assert made[0] not in ExceptionReporter(response.wsgi_request, *response.exc_info).get_traceback_html()


def test_changing_a_provider_gives_no_power_over_its_clients(provider):
    operator, before = Operator("change_provider", "view_client"), list(Client.objects.values())
    changes = {"clients-0-client_name": "mine", "clients-0-replace_secret": "on", "clients-0-DELETE": "on"}
    operator.saved(url("provider_change", provider.pk), inline(BY_SECRET) | changes)
    assert list(Client.objects.values()) == before


def test_whoever_may_only_add_clients_is_not_sent_to_the_new_clients_page(site):
    assert Operator("add_client").saved(url("client_add"), client_id="a", jwks=KEY).url == "/admin/"


@pytest.mark.parametrize(("typed", "stored"), [("True", True), ("https://rp.example/", "https://rp.example/")])
def test_a_resource_server_is_typed_as_true_or_as_its_audience(root, typed, stored):
    root.saved(url("client_add"), client_id="a", jwks=KEY, resource_server=typed)
    assert Client.objects.get().resource_server == stored


def test_the_second_of_two_new_clients_with_one_id_is_told_so(root, provider):
    twin = {"client_id": "twin", "jwks": KEY}
    refused = root.save(url("provider_change", provider.pk), inline(twin, twin))
    assert errors(refused) == {"clients-2-client_id": "Another client on this page has this id."}


def test_two_new_clients_with_no_id_are_not_said_to_share_one(root, provider):
    refused = root.save(url("provider_change", provider.pk), inline({"jwks": KEY}, {"jwks": KEY}))
    assert errors(refused) == {f"clients-{number}-client_id": "This field is required." for number in (1, 2)}


def test_a_new_client_may_have_the_id_of_a_form_that_is_dropped(root, provider):
    twin = {"client_id": "twin", "jwks": KEY}
    root.saved(url("provider_change", provider.pk), inline(twin | {"DELETE": "on"}, twin | {"client_name": "Kept"}))
    assert Client.objects.get(client_id="twin").client_name == "Kept"


@pytest.mark.parametrize("button", ["_save", "_addanother"])
def test_a_new_clients_warning_is_on_the_page_that_follows_once(root, button):
    answer = root.saved(url("client_add"), {button: "1"}, client_id="a", jwks=f'{{"keys": [{KEY}, {{"kty": "x"}}]}}')
    assert root.get(answer.url).text.count("is skipped") == 1
