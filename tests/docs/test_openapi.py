import json
import re

from django.contrib.auth import get_user_model

from tests.support.apps import CALLBACK, App, local_browser
from tests.support.binding import answer
from tests.support.idp_messages import logout, push
from tests.support.manual import ROOT
from tests.support.native import Native
from tests.support.partner import RP
from tests.support.routes import live_routes

TEXT = (ROOT / "docs" / "openapi.json").read_text()
DOCUMENT = json.loads(TEXT)
TYPES = {str: "string", int: "integer", bool: "boolean", list: "array", dict: "object"}


def resolved(node):
    if "$ref" not in node:
        return node
    _, _, kind, name = node["$ref"].split("/")
    return DOCUMENT["components"][kind][name]


def flat(schema):
    schema = resolved(schema)
    if "allOf" not in schema:
        return schema
    parts = [flat(part) for part in schema["allOf"]]
    return {
        "type": "object",
        "required": [name for part in parts for name in part.get("required", ())],
        "properties": {name: each for part in parts for name, each in part["properties"].items()},
    }


def faults(value, schema, place="$"):
    """As much of JSON Schema as the document uses, and stricter: a member that it does not list is a fault."""
    schema = flat(schema)
    if TYPES[type(value)] not in schema.get("type", TYPES.values()):
        yield f"{place} is no {schema['type']}"
    elif value not in schema.get("enum", [schema.get("const", value)]):
        yield f"{place} has a value that is not listed"
    elif isinstance(value, list):
        for item in value:
            yield from faults(item, schema["items"], f"{place}[]")
    elif "properties" in schema:
        yield from (f"{place} lacks {name}" for name in schema.get("required", ()) if name not in value)
        for name, member in value.items():
            if name in schema["properties"]:
                yield from faults(member, schema["properties"][name], f"{place}.{name}")
            else:
                yield f"{place}.{name} is not listed"


def fits(response, status):
    assert response.status_code == status, response.content
    path, method = response.request["PATH_INFO"].replace("/acme/", "/{slug}/"), response.request["REQUEST_METHOD"]
    listed = DOCUMENT["paths"][path][method.lower()]["responses"]
    described = resolved(listed[str(status) if status < 400 or str(status) in listed else "default"])
    assert bool(response.content) == ("content" in described)
    if response.content and (media := described["content"][response["Content-Type"].partition(";")[0]]):
        assert list(faults(response.json(), media["schema"])) == []
    return response


def test_paths_and_methods_are_the_live_routes():
    listed = {
        path: (next(iter(item.values()))["operationId"], set(map(str.upper, item)))
        for path, item in DOCUMENT["paths"].items()
    }
    assert listed == live_routes()


def test_the_document_holds_together():
    components = DOCUMENT["components"]
    defined = {(kind, name) for kind in ("schemas", "responses") for name in components[kind]}
    assert set(re.findall(r'"#/components/(\w+)/(\w+)"', TEXT)) == defined
    assert f'version = "{DOCUMENT["info"]["version"]}"' in (ROOT / "pyproject.toml").read_text()


def test_an_answer_that_does_not_fit_is_noticed():
    wrong = {"access_token": 1, "token_type": "MAC", "scope": "", "other": ""}
    assert len(list(faults(wrong, {"$ref": "#/components/schemas/Token"}))) == 4


def test_a_real_exchange_request_fits(acme):
    schema = {"allOf": [{"$ref": f"#/components/schemas/{name}"} for name in ("ClientAuthentication", "Exchange")]}
    assert list(faults(acme.exchange_form(handoff="true", next="/", user_agent="a"), schema)) == []


def test_what_we_publish(site, browser, configure):
    configure(REGISTRATION="open")
    for path in ["/oauth2/jwks", *(path for path in DOCUMENT["paths"] if ".well-known" in path)]:
        fits(browser.get(path), 200)


def test_the_answers_of_a_handoff(acme, browser):
    acme.register(launch_url="https://portal.acme.example/launch")
    token = fits(acme.exchange({"email": "a@acme.example"}, handoff="true"), 200).json()["access_token"]
    code = fits(acme.bearer("/session/code", token), 200).json()["handoff_code"]
    fits(browser.get("/session/start?provider=acme"), 302)
    fits(browser.get("/session/handoff"), 200)
    fits(browser.redeem(code), 200)
    fits(browser.get("/session/info"), 200)
    fits(browser.get("/session/error"), 303)
    fits(acme.bearer("/session/renew", token), 200)
    fits(acme.bearer("/session/end", acme.token({"sub": "nobody"})), 200)
    fits(browser.redeem(acme.code({"sub": "bob"})), 200)
    fits(browser.get("/session/switch"), 200)
    fits(answer(browser, "stay"), 303)
    api = App("api").register(resource_server=RP + "/", redirect_uris=None, scope=None)
    assert fits(api.post("/oauth2/introspect", token=token), 200).json()["active"]
    fits(browser.submit("/session/logout"), 200)
    fits(acme.http.form("/oauth2/revoke", acme.credentials() | {"token": token}), 200)
    fits(api.post("/oauth2/introspect", token=token), 200)
    fits(logout(acme, sub="alice"), 200)
    fits(push(acme, sub="alice"), 202)


def test_refusals(acme, browser):
    fits(acme.exchange(subject_token="opaque"), 400)
    fits(acme.exchange(client_assertion=None), 401)
    fits(acme.bearer("/session/code", "opaque"), 401)
    fits(browser.redeem("short"), 400)
    fits(browser.get("/session/info"), 401)
    fits(browser.get("/session/start"), 400)
    fits(push(acme, "opaque"), 400)


def test_the_answers_of_the_authorize_app(site, configure):
    configure(REGISTRATION="open")
    app, browser = App().register(), local_browser()
    fits(app.post("/oauth2/par", **app.parameters()), 201)
    fits(app.http.get(app.url()), 302)
    fits(app.redeem(app.consent(browser)), 200)
    fits(browser.submit(app.url(), decision="deny"), 303)
    fits(browser.get("/oauth2/grants"), 200)
    metadata = {"redirect_uris": [CALLBACK], "jwks": {"keys": [app.client_key.jwk()]}}
    fits(app.http.post("/oauth2/register", metadata, content_type="application/json"), 201)


def test_the_answers_of_a_native_sign_in(site):
    get_user_model().objects.create_user("member", password="pw")
    native = Native().allow("password", "passkey")
    unfinished = fits(native.challenge(username="member"), 400)
    code = fits(native.challenge(unfinished, password="pw"), 200).json()["authorization_code"]
    token = fits(native.redeem(code, redirect_uri=None, code_verifier=None), 200).json()["access_token"]
    fits(native.bearer("/oauth2/passkeys", token), 200)
