"""Each preset, and its recipe in the docs, against a token of that IdP's shape."""

import json
import re
import time
from pathlib import Path

import pytest

from handoff_rp.internal.provisioning import warnings
from handoff_rp.internal.provisioning.presets import PRESETS
from handoff_rp.models import Provider
from tests.support.admin_pages import controls, errors, url
from tests.support.clients import Backend, import_file
from tests.support.idp_shapes import SHAPES
from tests.support.partner import claims_of

RECIPES = (Path(__file__).parents[2] / "docs" / "idp-recipes.md").read_text()
SHAPE_OF = {
    "entra": "entra-v2",
    "auth0": "auth0-organizations",
    "keycloak": "keycloak-default",
    "cognito": "cognito-access",
}
ACME = Backend()


def shape_of(preset):
    return next(shape for shape in SHAPES if shape["name"] == SHAPE_OF.get(preset, preset))


def recipe(preset):
    return json.loads(re.search(rf"## {PRESETS[preset].name}\n.*?```json(.*?)```", RECIPES, re.DOTALL)[1])


def register(entry):
    """With the test's keys in place of the vendor's."""
    keys = {member: ACME.entry()[member] for member in ("jwks", "clients")}
    import_file({"providers": [entry | keys | {"jwks_uri": ""}]})


def outcome(shape, **changes):
    times = {name: int(time.time()) + offset for name, offset in shape["times"].items()}
    claims = claims_of(ACME.token(subject_token=ACME.idp_key.sign(shape["claims"] | times | changes)))
    return {"subject": claims["sub"].removeprefix("acme:"), "tenant_id": claims["tenant_id"], "perms": claims["perms"]}


@pytest.mark.parametrize("preset", PRESETS)
def test_a_recipe_imports_and_admits_its_idps_token(site, preset):
    import_file({"providers": [recipe(preset)]})
    assert not warnings.gate_is_loose(Provider.objects.get())
    assert recipe(preset)["claims"] == PRESETS[preset].members["claims"]
    assert PRESETS[preset].members.get("events_issuer") in (None, recipe(preset).get("events_issuer"))
    register(recipe(preset))
    assert outcome(shape_of(preset)) == shape_of(preset)["expect"]


def test_the_recipe_for_keycloaks_organization_as_an_object(site):
    entry, shape = recipe("keycloak"), shape_of("keycloak")
    entry["claims"] |= json.loads("{" + re.search(r'`("tenant": "keys.*?)`', RECIPES)[1] + "}")
    register(entry)
    assert outcome(shape, organization={"acme-corp": {"id": "42"}}) == shape["expect"]


@pytest.mark.parametrize(("preset", "shape"), [*((each, shape_of(each)) for each in PRESETS), ("entra", SHAPES[0])])
def test_a_preset_leaves_only_the_partners_own_values_to_type(root, preset, shape):
    path, theirs = url("provider_add") + f"?preset={preset}", shape["provider"]
    shown = controls(root.get(path))
    typed = {
        "slug": "acme",
        "issuer": theirs["issuer"],
        "jwks": json.dumps(ACME.idp_key.jwk()),
        "audience": shown["audience"] or theirs.get("audience", ""),
        "required_claims": re.sub(
            r"(\w+) = (?=\r|$)", lambda blank: blank[0] + theirs["required_claims"][blank[1]], shown["required_claims"]
        ),
        "fixed_tenant": theirs.get("fixed_tenant", ""),
        "tenants": "\n".join(f"{name} = {ours}" for name, ours in theirs.get("tenants", {}).items()),
        "role_perms": "\n".join(f"{role} = {' '.join(perms)}" for role, perms in theirs.get("role_perms", {}).items()),
        **{name: "\n".join(theirs.get(name, [])) for name in ("allowed_perms", "default_perms")},
        "clients-0-client_id": ACME.client_id,
        "clients-0-jwks": json.dumps(ACME.client_key.jwk()),
    }
    root.saved(path, typed)
    assert outcome(shape) == shape["expect"]


@pytest.mark.parametrize("preset", ["keycloak", "cognito"])
def test_a_preset_with_a_shared_audience_cannot_be_saved_unpinned(root, preset):
    response = root.save(url("provider_add") + f"?preset={preset}", slug="acme", issuer="urn:idp", fixed_tenant="acme")
    assert "empty" in errors(response)["required_claims"]
