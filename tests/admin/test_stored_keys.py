"""The list of stored keys, and the box that adds one."""

import base64
import json
from unittest import mock

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from django.core.management import CommandError
from django.views.debug import ExceptionReporter
from joserfc.jwk import RSAKey

from handoff_rp.contrib.authorize.models import StatementIssuer
from handoff_rp.internal.jose import keys
from handoff_rp.models import Client, Provider
from tests.support.admin_pages import controls, errors, key_boxes, url
from tests.support.partner import Partner, key

OLD, NEW = Partner().idp_key, key("acme-2", "RS256")
JSON = json.dumps({"keys": [OLD.jwk()]}, indent=2)
PEM = NEW.private.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
PRIVATE_PEM = NEW.private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
PRIVATE_DER = NEW.private.private_bytes(Encoding.DER, PrivateFormat.TraditionalOpenSSL, NoEncryption())


@pytest.fixture
def page(provider):
    return url("provider_change", provider.pk)


def accepted(acme):
    """Whether a token under the old key is accepted, and whether one under the new key is."""
    statuses = []
    for acme.idp_key in (OLD, NEW):
        statuses.append(acme.exchange().status_code)
    return [status == 200 for status in statuses]


@pytest.mark.parametrize("text", [PEM, PEM + JSON, JSON + "\n" + PEM], ids=["alone", "above", "below"])
def test_a_pasted_key_is_added_to_the_stored_one(root, acme, page, text):
    root.saved(page, jwks=text)
    assert (accepted(acme), len(Provider.objects.get().jwks["keys"])) == ([True, True], 2)


@pytest.mark.parametrize("text", [PEM + JSON, JSON + "\n" + PEM], ids=["above", "below"])
def test_a_file_may_have_pem_beside_json_too(acme, text):
    assert accepted(acme.register(jwks=text)) == [True, True]


@pytest.mark.parametrize(
    "text",
    [PEM + PEM.replace("MII", "MI!"), PEM + JSON[:-1], PEM + PEM[1:], PEM + PEM.split("-----")[2]],
    ids=["pem", "json", "dash", "bare"],
)
def test_a_damaged_key_beside_a_good_one_is_not_dropped_without_a_word(acme, text):
    with pytest.raises(CommandError, match="jwks"):
        acme.register(jwks=text)


def test_each_key_has_a_fingerprint_and_its_own_remove(root, acme, page):
    root.saved(page, jwks=PEM)
    opened = root.get(page)
    assert f"Fingerprint: {RSAKey.import_key(PEM).thumbprint()}" in opened.text
    root.saved(page, jwks_remove=key_boxes(opened)[0])
    assert accepted(acme) == [False, True]


def test_a_clients_last_key_cannot_be_removed(root, page):
    removal = {"clients-0-jwks_remove": key_boxes(root.get(page), "clients-0-jwks")}
    assert "clients-0-jwks" in " ".join(errors(root.save(page, removal)))
    assert Client.objects.get().jwks["keys"]


@pytest.mark.parametrize("text", [PEM.replace("MII", "MI!"), JSON[:-1], PEM[:-10]], ids=["pem", "json", "cut"])
def test_a_key_with_a_typo_stays_in_the_box(root, page, text):
    refused = root.save(page, jwks=text, name="Acme")
    assert list(errors(refused)) == ["jwks"]
    assert controls(refused).items() >= {"jwks": text.replace("\n", "\r\n"), "name": "Acme"}.items()


def test_a_save_that_is_refused_for_another_field_keeps_the_edits_of_the_keys(root, acme, page):
    refused = root.save(page, jwks=PEM, jwks_remove=key_boxes(root.get(page)), launch_url="nonsense")
    assert accepted(acme) == [True, False]
    root.saved(page, page=refused, launch_url="")
    assert accepted(acme) == [False, True]


SECRETS = {
    "beside a public key": (PEM + PRIVATE_PEM, PRIVATE_PEM.split()[10]),
    "mislabelled": (PRIVATE_PEM.replace("PRIVATE", "PUBLIC"), PRIVATE_PEM.split()[10]),
    "bare, beside a public key": (PEM + base64.b64encode(PRIVATE_DER).decode(), base64.b64encode(PRIVATE_DER).decode()),
    "damaged JWK": (json.dumps(NEW.jwk(private=True))[:-1], NEW.jwk(private=True)["d"]),
    "curly quotes": (json.dumps(NEW.jwk(private=True)).replace('"', "”"), NEW.jwk(private=True)["d"]),
    "from a web page": (json.dumps(NEW.jwk(private=True)).replace('"', "&quot;"), NEW.jwk(private=True)["d"]),
    "with a client's": (PEM + "client_secret=hunter2-hunter2", "hunter2-hunter2"),
    "a password": ("hunter2-hunter2", "hunter2-hunter2"),
}


@pytest.mark.parametrize("kind", SECRETS)
def test_what_may_be_a_secret_is_never_shown_again(root, page, kind):
    text, secret = SECRETS[kind]
    refused = root.save(page, jwks=text, launch_url="nonsense")
    assert errors(refused)
    assert secret not in refused.text


def test_a_key_id_stays_text(root, acme, page):
    acme.register(jwks={"keys": [OLD.jwk(kid='"><script>'), {"kty": "<i>", "kid": "<u>"}]})
    opened = root.get(page)
    assert [markup for markup in ('"><script>', "<i>", "<u>") if markup in opened.text] == []
    root.saved(page, jwks_remove=key_boxes(opened)[1])
    assert list(Provider.objects.get().jwks) == ["keys"]


def test_a_statement_issuers_keys_are_edited_in_the_same_way(root):
    issuer = StatementIssuer.objects.create(name="Registry", issuer="https://registry.example", jwks=json.loads(JSON))
    page = f"/admin/handoff_authorize/statementissuer/{issuer.pk}/change/"
    root.saved(page, name="The Registry")
    root.saved(page, jwks=PEM)
    assert len(StatementIssuer.objects.get().jwks["keys"]) == 2


def test_removing_the_last_key_switches_to_the_idps_url_only_if_that_is_confirmed(root, acme, page, idp):
    acme.register(issuer=idp.url + "/")
    refused = root.save(page, jwks_remove=key_boxes(root.get(page)))
    assert "may include one that you have removed" in errors(refused)["jwks_uri"]
    root.saved(page, page=refused)
    assert Provider.objects.values_list("jwks", "jwks_uri").get() == (None, idp.url + "/keys")


def test_an_empty_key_set_refuses_every_token_once_the_stored_keys_are_removed(root, acme, page):
    assert "only adds" in errors(root.save(page, jwks='{"keys": []}'))["jwks"]
    root.saved(page, jwks='{"keys": []}', jwks_remove=key_boxes(root.get(page)))
    assert accepted(acme) == [False, False]


def test_an_error_while_the_box_is_drawn_reports_no_pasted_private_key(root, page, monkeypatch):
    opened = root.get(page)
    # The form asks once while it is validated, and again while it is drawn.
    monkeypatch.setattr(keys, "may_show", mock.Mock(side_effect=[False, ZeroDivisionError]))
    root.raise_request_exception = False
    response = root.save(page, page=opened, jwks=PRIVATE_PEM)
    assert response.exc_info[0] is ZeroDivisionError
    report = ExceptionReporter(response.wsgi_request, *response.exc_info).get_traceback_html()
    assert PRIVATE_PEM.split()[10] not in report
