"""The tables of the manual, against the code."""

import argparse
import ast
import dataclasses
import inspect
import json
import re
from importlib import import_module
from operator import attrgetter

import pytest
from django.core.checks.registry import registry as check_registry
from django.core.exceptions import ImproperlyConfigured
from django.core.management import get_commands, load_command_class
from django.dispatch import Signal
from django.utils.module_loading import import_string

from handoff_rp import checks, conf, partner, signals, testing
from handoff_rp.context import Handoff
from handoff_rp.contrib.authorize.internal import registration, requests
from handoff_rp.contrib.firstparty.internal import challenge, challenge_parameters, passkeys
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, form, strictjson
from handoff_rp.internal.browser import cookies
from handoff_rp.internal.http import bodies
from handoff_rp.internal.jose import certificates, keys, tokens
from handoff_rp.internal.oauth import client_authentication, delegation, dpop, subject_tokens
from handoff_rp.internal.provisioning import saved_json, validation, validators
from handoff_rp.internal.revocation import cutoffs
from handoff_rp.internal.sessions import binding, cleanup, codes, redemption, renewal
from handoff_rp.internal.store import budgets
from handoff_rp.internal.tokens import signing_keys
from handoff_rp.internal.trust import expressions, fetch, fetch_budget, keysets, mapping, registry, schema
from handoff_rp.models import Client, Provider
from tests.support.manual import ROOT, amount, prose, quoted, rows, section, source, text
from tests.support.partner import RP, claims_of
from tests.support.routes import live_routes


def named(page, heading):
    return {name: row for row in rows(page, heading) for name in quoted(row[0])}


def test_settings_and_their_defaults(settings):
    settings.HANDOFF_RP = {"ISSUER": RP}
    defaults, table = vars(conf.config()).copy(), named("reference", "Settings")
    assert table.keys() == {field.name.upper() for field in dataclasses.fields(conf.Config)}
    assert (defaults["site_url"], defaults["audiences"]) == (RP, (RP + "/",))
    for key in table.keys() - {"ISSUER", "SITE_URL", "AUDIENCES"}:
        assert ast.literal_eval(table[key][1].strip("`")) == defaults[key.lower()], key


@pytest.mark.parametrize("key", ["CODE_TTL", "TOKEN_TTL", "CLOCK_SKEW", "TRUSTED_PROXIES"])
def test_ranges_of_settings(key, configure):
    span = re.search(r"\d+ to \d+", named("reference", "Settings")[key][2])[0]
    configure(**{key: -1})
    with pytest.raises(ImproperlyConfigured, match=f"from {span}\\."):
        conf.config()
    configure(**{key: 1})


def test_routes():
    listed = {path: (row[2].strip("`"), set(row[1].split(", "))) for path, row in named("reference", "Routes").items()}
    assert listed == live_routes()


def test_error_codes():
    raised = r'(?:Refusal\(|Unfinished\(|refusing\(|scheme, |request, view, |super\(\).__init__\(|"error": |code = )'
    assert named("reference", "Errors").keys() == set(re.findall(raised + r'\s*"([a-z]+_[a-z_]+)"', source()))


def usages(name):
    parser = argparse.ArgumentParser(name, add_help=False)
    load_command_class("handoff_rp", name).add_arguments(parser)
    actions = [action for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    for each in actions[0].choices.values() if actions else [parser]:
        words = [each.prog]
        for action in sorted(each._actions, key=lambda action: bool(action.option_strings)):
            if action.dest != "help":
                word = " ".join([*action.option_strings, *[action.dest.upper()] * (action.nargs != 0)])
                words.append(word if action.required else f"[{word}]")
        yield " ".join(words)


def test_commands(monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    ours = [name for name, app in get_commands().items() if app.startswith("handoff_rp")]
    assert named("reference", "Commands").keys() == {usage for name in ours for usage in usages(name)}


def test_the_attributes_of_a_handoff():
    assert named("reference", "request.handoff").keys() == {name for name in dir(Handoff()) if name[0] != "_"}


def test_public_names_and_signatures():
    listed = dict(entry.partition("(")[::2] for entry in named("reference", "Guards and helpers"))
    modules = (
        "decorators",
        "mixins",
        "authentication",
        "permissions",
        "filters",
        "users",
        "testing",
        "channels",
        "cluster",
        "admin",
        "providers",
    )
    assert listed.keys() == {
        f"{each}.{name}" for each in modules for name in import_module(f"handoff_rp.{each}").__all__
    }
    for name, parameters in listed.items():
        if parameters:
            found = inspect.signature(import_string(f"handoff_rp.{name}")).parameters.values()
            spelt = str(inspect.Signature([each.replace(annotation=each.empty) for each in found]))[1:]
            assert parameters == re.sub(r"<class '.*?(\w+)'>", r"\1", spelt)


def test_the_arguments_of_the_test_helpers():
    paragraph = section("reference", "Guards and helpers").partition("The test helpers take")[2]
    listed = {name: ast.literal_eval(value) for name, value in (each.split("=") for each in quoted(paragraph))}
    assert listed == testing.access_token.__kwdefaults__


def test_the_partners_client():
    listed = dict(entry.partition("(")[::2] for entry in named("reference", "The partner's client"))
    methods = {f"HandoffClient.{name}" for name in vars(partner.HandoffClient) if name[0] != "_"}
    assert listed.keys() == {*partner.__all__, *methods}
    for name in {"HandoffClient", *methods}:
        found = inspect.signature(attrgetter(name)(partner)).parameters.values()
        bare = [each.replace(annotation=each.empty, default=each.empty) for each in found if each.name != "self"]
        assert f"({listed[name]}" == str(inspect.Signature(bare))


def test_signals_and_events():
    sent = {name for name, value in vars(signals).items() if isinstance(value, Signal)}
    assert set(quoted(section("reference", "Signals"))) - {"handoff_rp.signals", "event"} == sent
    code, table = source(), named("operations", "Events")
    recorded = set(re.findall(r'audit\.record(?:_each)?\(\s*"(\w+)"', code))
    assert {name for name, row in table.items() if row[1] == "yes"} == recorded
    assert table.keys() == recorded | set(re.findall(r'(?:\bannounce\(\s*|"(?=\w+_refused"))"?(\w+)"', code))


def test_templates():
    shipped = {path.name for path in (ROOT / "handoff_rp").glob("**/templates/handoff_rp/*.html")}
    assert named("reference", "Templates").keys() == shipped - {"handoff.html", "embed.html"}


def test_the_claims_of_our_token(acme):
    table = named("reference", "Our token")
    acme.register(allow_delegation=True, acr_values={"2": "mfa"}, attributes={"other": "other"})
    claims = {"email": "a@acme.example", "name": "A", "acr": "2", "auth_time": 1, "sid": "s", "act": {"sub": "bob"}}
    claims |= {"given_name": "A", "family_name": "B", "email_verified": False, "other": 1}
    assert claims_of(acme.token(claims, scope="reports:read")).keys() == table.keys() - {"cnf", "gid", "amr"}
    always = {claim for claim, row in table.items() if row[1] == "always"}
    assert claims_of(acme.token()).keys() == always | {"idp_sub"}


def longest(accepts, ceiling=20_000):
    """For a limit that has no name in the code: the largest size that raises nothing."""
    low, high = 16, ceiling
    while low < high:
        middle = (low + high + 1) // 2
        try:
            accepts(middle)
            low = middle
        except (ValueError, Refusal):
            high = middle - 1
    return low


def longest_text(*validators):
    [limit] = {longest(lambda size, clean=clean: clean("x" * size)) for clean in validators}
    return limit


def read_acr_values(count):
    app = Client(client_id="app", redirect_uris=["https://app.example/"])
    requests.read_terms(form.Form([("acr_values", "a " * count)]), app)


def test_limits():
    provider, client = validation.PROVIDER, validation.CLIENT
    assert {row[0]: amount(row[1]) for row in rows("reference", "Limits")} == {
        "Request body": bodies.MAX_BODY,
        "Fields in a URL-encoded form": form._MAX_FIELDS,
        "Any JWT, ours included": tokens.MAX_TOKEN,
        "DPoP proof": dpop._MAX_PROOF,
        "Client certificate header": certificates._MAX_LENGTH,
        "Certificates in it": certificates.MAX_CHAIN,
        "JSON nesting": strictjson.MAX_DEPTH,
        "`next`, once encoded": codes.MAX_NEXT,
        "Subject": mapping.MAX_SUBJECT,
        "Asserted tenant": mapping.MAX_TENANT,
        "Entries in `perms`, `roles` or a requested `scope`": mapping.MAX_LIST,
        "One permission or scope": longest_text(validators.permission, provider["required_scope"]),
        "E-mail address or name, beyond which it is cut": len(
            mapping.profile({"name": "x" * 9999}, Provider())["name"]
        ),
        "All attributes together, as JSON": mapping.MAX_ATTRIBUTES,
        "Nesting in one attribute": strictjson.MAX_DEPTH - 3,
        "Actors in a chain": delegation.MAX_DEPTH,
        "Life of a client assertion": client_authentication._MAX_ASSERTION_LIFE,
        "Age of an IdP's token or event": cutoffs.HORIZON,
        "Life of a session, however often renewed": conf.MAX_SESSION_LIFE,
        "Life of a binding cookie": binding.LIFE,
        "Binding cookies in one browser": cookies._MAX_BINDINGS,
        "Their total size, beyond the newest two": cookies._MAX_BINDING_BYTES,
        "Time to answer the account switch": redemption._TIME_TO_CONFIRM,
        "Earlier renewal tokens whose revocation still ends the session": renewal._RENEWALS_KEPT,
        "Keys in a set": keys.MAX_KEYS,
        "RSA key": tuple(map(int, re.search(r"(\d+) <= key.key_size <= (\d+)", source()).groups())),
        "Its exponent": keys.MAX_EXPONENT_BITS,
        "The exponent of a DPoP key, a forwarded issuer or a self-registered client's key": (
            keys.MAX_UNVERIFIED_EXPONENT_BITS
        ),
        "Slow keys tried for one token: P-384, P-521, Ed448, and RSA above 4096 bits or with an exponent above 65537": (
            tokens.MAX_SLOW_KEYS_TRIED
        ),
        "Keys tried for one assertion of a self-registered client": tokens.MAX_UNVERIFIED_KEYS_TRIED,
        "Fetched document": fetch.MAX_SIZE,
        "Redirects in a fetch": fetch._MAX_REDIRECTS,
        "Time for a fetch, discovery included": fetch.DEADLINE,
        "Fetches at once in a worker, from URLs that operators gave": fetch_budget.MAX_THREADS,
        "Fetches at once in a worker, for self-registered clients": fetch_budget.MAX_UNVERIFIED_THREADS,
        "Requests in a worker that wait for slow fetches": fetch_budget.MAX_WAITING,
        "Provider file": saved_json.MAX_SIZE,
        "Slug": longest_text(provider["slug"]),
        "Name of a provider or client": longest_text(provider["name"], client["client_name"]),
        "Client id or configured tenant id": longest_text(client["client_id"], provider["fixed_tenant"]),
        "Claim expression": longest_text(lambda place: provider["claims"]({"subject": place})),
        "Its nesting, at import": expressions.MAX_DEPTH,
        "Steps to evaluate it, counting each value that it builds": expressions.MAX_STEPS,
        "Client secret": (validators._MIN_SECRET, longest_text(client["client_secret"])),
        "A client's `scope`": longest(lambda size: client["scope"]("a" + " " * (size - 2) + "b")),
        "Any other string in the provider file": longest_text(provider["issuer"], provider["audience"]),
        "Time for a change of trust to reach every worker": registry.POLL,
        "Providers and clients that a worker remembers": registry._MAX_ENTRIES,
        "`state`": requests._MAX_STATE,
        "Entries in a request's `acr_values`": longest(read_acr_values),
        "Redirect URIs of a client that registers itself": registration._MAX_REDIRECT_URIS,
        "Registrations a day, for each statement issuer and for none": int(
            registration._OVERALL_RATE.removesuffix("/d")
        ),
        "Username": challenge_parameters._MAX_USERNAME,
        "Answer to a sign-in step": challenge._MAX_ANSWER,
        "Passkeys of one user": passkeys._MAX_PER_USER,
        "Time to finish enrolling one": passkeys._TIME_TO_ENROL,
    }


def test_the_budgets_and_routes_of_callers_with_no_credential():
    table = rows("reference", "Callers with no credential")
    defined = [each for each in vars(budgets).values() if isinstance(each, budgets.Budget)]
    assert {row[0]: tuple(map(amount, row[1:])) for row in table if len(row) == 4} == {
        each.name: (each.window, each.per_address, each.in_all) for each in defined
    }
    assert {name for row in table for name in quoted(row[0])} == {name for name, _ in live_routes().values()}
    assert f"{client_authentication._REGISTRANT_FAILURES.removesuffix('/m')} such failures a minute" in text(
        "reference"
    )


def test_the_times_of_fetched_keys():
    listed = [amount(row[1]) for row in rows("provider-file", "Fetched keys")]
    assert listed == [keysets.FRESH_FOR, keysets.MIN_INTERVAL, keysets.KEPT_FOR]


def test_retentions(site, clock):
    listed = {row[0]: amount(row[1]) for row in rows("operations", "Cleanup")}
    assert list(listed) == [label for label, _ in cleanup._expired(1)]
    parser = load_command_class("handoff_rp", "handoff_cleanup").create_parser("", "")
    assert listed["audit events"] == parser.get_default("audit_days") * 86400
    assert listed["sessions"] == listed["signing keys"] == cleanup._SESSION_RETENTION
    assert listed["former subjects"] == listed["audit events"] + 8 * 86400
    assert listed["revocations"] == cutoffs.HORIZON + 86400
    assert listed["fetched key sets"] == keysets.KEPT_FOR
    assert listed["unused registered clients"] == registration._KEPT_UNUSED


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("keys", f"*active* {signing_keys.PUBLISH_FOR // 60} minutes later"),
        ("keys", f"up to {signing_keys.JWKS_MAX_AGE // 60} minutes"),
        ("operations", f"{audit._AUTHENTICATED_RATE.replace('/m', ' rows a minute')} for callers"),
        ("operations", f"{audit._UNAUTHENTICATED_RATE.replace('/h', ' an hour')} for others"),
        ("operations", f"share {int(audit._ALL_UNAUTHENTICATED_RATE.removesuffix('/h')):,} an hour"),
        ("keys", f"Wait {conf.MAX_SESSION_LIFE // 3600} hours"),
        ("sessions", f"up to {conf.MAX_SESSION_LIFE // 3600} hours"),
        ("sessions", "| neither | an hour ago |" if subject_tokens.ASSUMED_AGE == 3600 else "another age"),
    ],
)
def test_figures_in_the_text(page, words):
    assert words in " ".join(prose(text(page)).split())


def check_codes(function):
    """The ids in a function of checks.py, and in those that it names."""
    named_functions = [vars(checks).get(name) for name in function.__code__.co_names]
    own = [each for each in named_functions if inspect.isfunction(each) and each.__module__ == checks.__name__]
    return set(re.findall(r'"([EW]\d{3})"', inspect.getsource(function))).union(*map(check_codes, own))


def test_check_ids_and_their_kinds():
    found = {}
    for check in (each for each in check_registry.get_checks(True) if each.__module__ == "handoff_rp.checks"):
        kind = "deploy" if check in check_registry.deployment_checks else "database" if "database" in check.tags else ""
        found |= {f"handoff_rp.{code}": kind for code in check_codes(check)}
    assert named("native-apps", "System checks").keys() == set(re.findall(r"handoff_firstparty\.[EW]\d{3}", source()))
    assert {name: row[1] for name, row in named("reference", "System checks").items()} == found


@pytest.mark.parametrize(("model", "extra"), [(Provider, {"clients": []}), (Client, {})])
def test_members_of_the_provider_file_and_their_defaults(model, extra):
    table = named("provider-file", model.__name__)
    listed = {name: "" if row[1] == "required" else json.loads(row[1].strip("`")) for name, row in table.items()}
    assert listed == schema.defaults(model) | extra


def test_the_default_claim_mapping():
    table = named("provider-file", "Claim mapping")
    assert {name: json.loads(row[1].strip("`")) for name, row in table.items()} == mapping.DEFAULTS
