"""Permissions, CSRF, a partner's text, and bad input, across all pages."""

import pytest
from django.contrib import admin

from handoff_rp.models import AuditEvent, Client, Identity, Provider
from tests.support.admin_pages import Operator, controls, url
from tests.support.clients import Backend, Browser
from tests.support.partner import RP, Key

MODELS = ["provider", "client", "identity", "handoffsession", "auditevent", "signingkey"]
CUSTOM = ["provider_test_token", "provider_sheet", "provider_check_keys", "client_check_keys"]
MARKUP = "<img/src=x/onerror=alert(1)>"


@pytest.fixture
def remote(site, idp):
    keys = {"jwks": None, "jwks_uri": idp.url + "/keys"}
    Backend().register(client=keys, **keys)
    return {"provider": Provider.objects.get().pk, "client": Client.objects.get().pk}


@pytest.mark.parametrize("name", CUSTOM)
def test_a_custom_view_needs_the_view_permission(remote, idp, name):
    model = name.partition("_")[0]
    page = url(name, remote[model])

    def ask(who, page=page):
        return who.get(page) if "sheet" in name else who.submit(page, token=Backend().subject_token())

    others = Operator(f"add_{model}", *(f"view_{each}" for each in MODELS if each != model))
    assert ask(others).status_code == ask(others, url(name, 0)).status_code == 403
    assert Browser().get(page).url.startswith("/admin/login/")
    assert idp.seen == []
    assert ask(Operator(f"view_{model}")).status_code == (302 if "check" in name else 200)


@pytest.mark.parametrize("name", [each for each in CUSTOM if "sheet" not in each])
def test_a_post_needs_the_csrf_token_even_with_no_middleware(root, remote, idp, settings, name):
    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if "Csrf" not in each]
    page, token = url(name, remote[name.partition("_")[0]]), {"token": Backend().subject_token()}
    assert root.form(page, token, HTTP_ORIGIN=RP).status_code == 403
    assert "verdict" not in root.get(page, token).text
    assert idp.seen == []


def test_a_viewer_cannot_choose_what_is_fetched(remote, idp):
    viewer, chosen = Operator("view_provider", "view_client"), idp.url + "/chosen"
    fields = {"slug": "new", "issuer": chosen, "audience": "a", "fixed_tenant": "a"}
    for page in (url("provider_add"), url("provider_change", remote["provider"])):
        assert viewer.submit(page, **fields).status_code == 403
    viewer.submit(url("provider_check_keys", remote["provider"]), jwks_uri=chosen, **fields)
    token = Backend().subject_token({"jku": chosen}, iss=chosen)
    viewer.submit(url("provider_test_token", remote["provider"]), token=token)
    assert {each.path for each in idp.seen} == {"/keys"}


@pytest.mark.parametrize("page", ["provider_change", "provider_sheet"])
def test_clients_are_shown_only_to_who_may_view_them(provider, page):
    assert "acme-portal" not in Operator("view_provider").get(url(page, provider.pk)).text
    assert "acme-portal" in Operator("view_provider", "view_client").get(url(page, provider.pk)).text


def test_the_token_test_names_a_client_only_to_who_may_view_it(acme, provider):
    page, token = url("provider_test_token", provider.pk), acme.subject_token()
    text = Operator("view_provider").submit(page, token=token).text
    assert ("acme:alice" in text, "acme-portal" in text) == (True, False)
    assert "acme-portal" in Operator("view_provider", "view_client").submit(page, token=token).text


@pytest.mark.parametrize("model", [Client, Identity])
def test_rows_that_cascade_still_need_their_own_permission_to_be_deleted_alone(acme, model):
    acme.sign_in()
    name, pk = model._meta.model_name, model.objects.get().pk
    operator = Operator(f"view_{name}", "delete_provider", "delete_user")
    assert operator.submit(url(f"{name}_delete", pk), post="yes").status_code == 403
    operator.submit(url(f"{name}_changelist"), action="delete_selected", _selected_action=pk, post="yes")
    assert model.objects.exists()


def test_a_partners_text_stays_text(root, idp):
    partner = Backend()
    partner.client_id, partner.idp_key, partner.issuer = MARKUP, Key(MARKUP), MARKUP
    idp.routes["/keys"] = {"keys": [partner.idp_key.jwk()]}
    members = {"name": MARKUP, "tenants": {MARKUP: MARKUP}, "role_perms": {MARKUP: [MARKUP]}}
    partner.register(jwks=None, jwks_uri=idp.url + "/keys", **members)
    claims = {"sub": MARKUP, "tenant_id": MARKUP, "name": MARKUP}
    partner.sign_in(claims)
    pk, event = Provider.objects.get().pk, AuditEvent.objects.get(event="session_started")
    pages = [url(f"{model}_changelist") for model in MODELS if model != "signingkey"]
    pages += [url(f"provider_{page}", pk) for page in ("change", "sheet")]
    pages += [
        url(f"{row._meta.model_name}_change", row.pk) for row in (Client.objects.get(), Identity.objects.get(), event)
    ]
    viewer = Operator(*(f"view_{model}" for model in MODELS))
    root.submit(url("provider_check_keys", pk))
    responses = [operator.get(page) for page in pages for operator in (root, viewer)]
    for more in ({}, {"aud": MARKUP}):
        responses.append(root.submit(url("provider_test_token", pk), token=partner.subject_token(**claims, **more)))
    responses.append(
        root.save(url("client_add"), client_id=MARKUP + "2", token_endpoint_auth_method="client_secret_basic")
    )
    idp.metadata["issuer"] = MARKUP
    responses.append(root.save(url("provider_add") + "?preset=none", slug="new", issuer=idp.url))
    for response in responses:
        assert "&lt;img/src" in response.text, response.wsgi_request.path
        assert "<img/src" not in response.text, response.wsgi_request.path


@pytest.mark.parametrize(
    "query",
    ["client:secret_digest", "signingkey:sealed_private_key", "handoffsession:code_digest", "handoffsession:pk"],
)
def test_a_filter_cannot_spell_out_a_hidden_column(root, query):
    model, column = query.split(":")
    assert root.get(url(f"{model}_changelist"), {f"{column}__startswith": "a"}).status_code == 400


BAD = ["\0", "x", "9" * 30, "-1", "a b " * 20_000, "9999999999999999999_1.0", "²"]


@pytest.mark.parametrize("model", MODELS)
def test_bad_input_to_a_list_is_never_an_error(root, acme, model):
    acme.sign_in()
    page = url(f"{model}_changelist")
    for bad in BAD:
        for name in ("q", "p", "o", "provider", "event", "hours", "state", "enabled__exact", "user__id__exact"):
            assert root.get(page, {name: bad}).status_code in (200, 302, 400)
        for action in ("delete_selected", "end"):
            assert root.submit(page, action=action, index=0, _selected_action=bad).status_code in (200, 302)


def test_a_bad_id_is_never_an_error(root):
    names = [
        f"{model}_{page}" for model in MODELS if model != "handoffsession" for page in ("change", "delete", "history")
    ]
    for bad in ("\0", "x", "9" * 30, "0"):
        assert {root.get(url(name, bad)).status_code for name in names} <= {302, 403}
        assert {root.submit(url(name, bad)).status_code for name in CUSTOM} <= {404, 405}


@pytest.mark.parametrize("model", [Provider, Client, Identity])
def test_bad_input_to_a_form_is_never_an_error(root, acme, model):
    acme.sign_in()
    name = model._meta.model_name
    for path in (url(f"{name}_add"), url(f"{name}_change", model.objects.get().pk)):
        page = root.get(path)
        names = [each for each in controls(page) if each != "csrfmiddlewaretoken"]
        typed = [each for each in names if not each.endswith(("_FORMS", "-id", "provider"))]
        for bad in ("a\0b", "9" * 30_000, '"\\ud800" = "\\u0000"'):
            for group in (
                typed,
                set(names) - set(typed),
                [each for each in names if each.endswith(("-id", "provider"))],
            ):
                assert root.save(path, dict.fromkeys(group, bad), page=page).status_code in (200, 302)
            lists = ["required_claims", "role_perms", "denied_subjects", "jwks"]
            assert root.save(path, dict.fromkeys(lists, bad), page=page).status_code in (200, 302)


def test_a_filter_with_a_control_character_is_a_bad_request(root, acme):
    page = url("client_changelist")
    assert [root.get(page, {"provider": slug}).status_code for slug in ("acme", "acme\x1b")] == [200, 400]


@pytest.mark.parametrize("model", [Client, Identity])
def test_a_page_that_deletes_nothing_is_not_told_that_a_row_may_cascade(acme, model):
    acme.sign_in()
    request = Operator("delete_provider").get("/admin/").wsgi_request
    assert not admin.site.get_model_admin(model).has_delete_permission(request, model.objects.get())


@pytest.mark.parametrize("model", [Provider, Client])
def test_a_row_with_stored_keys_has_no_key_url_to_check(root, acme, model):
    assert root.submit(url(f"{model._meta.model_name}_check_keys", model.objects.get().pk)).status_code == 404
