"""What programs may rely on. ``interface.txt`` gains lines, and never loses or changes one."""

import argparse
import dataclasses
import inspect
import json
import re
from functools import reduce
from importlib import import_module
from pathlib import Path

from django.apps import apps
from django.core.management import get_commands, load_command_class

from handoff_rp import conf, filters, partner, permissions, urls, well_known_urls
from handoff_rp.contrib.firstparty.internal import conf as firstparty_conf
from handoff_rp.internal.profiles import PROFILES
from handoff_rp.internal.trust import mapping, schema
from handoff_rp.models import Client, Identity, Provider
from tests.support.manual import ROOT, quoted, rows
from tests.support.partner import RP
from tests.support.routes import live_routes

PINNED = Path(__file__).with_name("interface.txt")
MODULES = (
    *("authentication", "backends", "context", "decorators", "filters", "middleware", "mixins", "partner"),
    *("permissions", "signals", "testing", "users", "contrib.firstparty.sms", "contrib.firstparty.steps"),
    *("admin", "channels", "cluster", "providers"),
)


def parameters(name, function):
    """A line for each, so that a new optional one only adds a line."""
    found = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    required = [each.name for each in found if each.default is each.empty and "VAR" not in each.kind.name]
    yield f"{name}() needs {', '.join(required) or 'nothing'}"
    for place, each in enumerate(found, 1):
        where = f"at {place}" if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.description
        yield f"{name}() takes {each.replace(annotation=each.empty)} ({where})"


def members(name, cls):
    yield from (
        f"{name} is a {base.__name__}"
        for base in cls.__mro__[1:]
        if base is Exception or not re.search("^builtins|^typing|Protocol$", f"{base.__module__}.{base.__name__}")
    )
    if "__init__" in vars(cls):
        yield from parameters(name, cls.__init__)
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    yield from (f"{name}.{field}" for field in fields)
    for member, value in vars(cls).items():
        if member.startswith("_") or member in fields:
            continue
        if inspect.isfunction(value):
            yield from parameters(f"{name}.{member}", value)
        else:
            yield f"{name}.{member}" + ("" if isinstance(value, property) else f" = {value!r}")


def python():
    for module in (import_module(f"handoff_rp.{each}") for each in MODULES):
        for public in module.__all__:
            name, value = f"{module.__name__}.{public}", getattr(module, public)
            yield name
            if inspect.isclass(value):
                yield from members(name, value)
            elif inspect.isfunction(value):
                yield from parameters(name, value)


def models():
    for row in rows("reference", "Models"):
        for path in quoted(row[0]):
            module, _, name = path.rpartition(".")
            model = getattr(import_module(f"handoff_rp.{module}"), name)
            listed = [*schema.defaults(model), "provider"] if model in (Provider, Client) else quoted(row[1])
            yield from (f"{path}.{field.name}" for field in model._meta.fields if field.name in listed)
    for app in (each for each in apps.get_app_configs() if each.name.startswith("handoff_rp")):
        yield f"app {app.name} as {app.label}"
        for meta in (model._meta for model in app.get_models()):
            yield from (f"permission {app.label}.{action}_{meta.model_name}" for action in meta.default_permissions)


def defaults():
    native = dataclasses.asdict(firstparty_conf.Options()) | {"rates": firstparty_conf._RATES}
    for setting, values in (("HANDOFF_RP", dataclasses.asdict(conf.config())), ("HANDOFF_FIRSTPARTY", native)):
        for key, value in values.items():
            for place, each in value.items() if key == "rates" else [("", value)]:
                yield f"{setting}[{key.upper()!r}]{place and [place]} = {each!r}"
    for model in (Provider, Client):
        yield from (f"file {model.__name__}.{name} = {value!r}" for name, value in schema.defaults(model).items())
    yield from (f"file Provider.claims.{name} = {value!r}" for name, value in mapping.DEFAULTS.items())


def routes():
    for path, (name, methods) in live_routes().items():
        yield from (f"{method} {path} as {urls.app_name}:{name}" for method in methods)


def arguments(name, parser):
    yield name
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, each in action.choices.items():
                yield from arguments(f"{name} {word}", each)
        elif action.dest != "help":
            word = " ".join([*action.option_strings, *[action.dest.upper()] * (action.nargs != 0)])
            yield f"{name} {word}" if action.required else f"{name} [{word}] = {action.default!r}"


def commands():
    for name in (name for name, app in get_commands().items() if app.startswith("handoff_rp")):
        parser = argparse.ArgumentParser()
        load_command_class("handoff_rp", name).add_arguments(parser)
        yield from arguments(f"manage.py {name}", parser)


def documented():
    """tests/docs holds each of these tables to the code."""
    tables = [("error", "reference", "Errors"), ("template", "reference", "Templates")]
    tables += [("claim", "reference", "Our token"), ("event", "operations", "Events")]
    tables += [("check", "reference", "System checks"), ("check", "native-apps", "System checks")]
    return (f"{kind} {name}" for kind, *place in tables for row in rows(*place) for name in quoted(row[0]))


def by_convention():
    """Names that no signature shows."""
    yield from (f"HANDOFF_RP['SCOPES'][scope][{option!r}]" for option in conf._SCOPE_RULES)
    yield from (f"under igov, {key} = {value!r}" for key, value in PROFILES["igov"].setting_defaults.items())
    yield from (f"hook {quoted(row[0])[0]}{quoted(row[1])[0]}" for row in rows("reference", "Hooks"))
    yield from (f"handoff_rp.partner.Refused.{name}" for name in vars(partner.Refused("error")))
    yield from (f"{well_known_urls.app_name}:{pattern.name}" for pattern in well_known_urls.urlpatterns)
    yield f"user.{Identity._meta.get_field('user').remote_field.related_name}"
    guards = inspect.getsource(permissions) + inspect.getsource(filters)
    yield from (f"view.{name}" for name in re.findall(r"``(required_\w+|max_age|tenant_field)``", guards))


def json_members(node, document):
    if isinstance(node, dict):
        yield from node.get("properties", ())
        if "$ref" in node:
            yield from json_members(reduce(dict.get, node["$ref"].split("/")[1:], document), document)
        if "in" in node:
            yield node["name"]
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from json_members(child, document)


def messages():
    """tests/docs holds the OpenAPI document to the routes."""
    document = json.loads((ROOT / "docs/openapi.json").read_text("utf-8"))
    for path, operations in document["paths"].items():
        for method, operation in ((name, operations[name]) for name in operations.keys() & {"get", "post"}):
            asked = [operations.get("parameters"), operation.get("parameters"), operation.get("requestBody")]
            for verb, part in (("takes", asked), ("answers", operation["responses"])):
                yield from (f"{method.upper()} {path} {verb} {name}" for name in json_members(part, document))


PARTS = (python, models, defaults, routes, messages, commands, documented, by_convention)


def test_the_interface_is_the_pinned_one(settings):
    settings.HANDOFF_RP = {"ISSUER": RP}
    found = {line for part in PARTS for line in part()}
    pinned = set(PINNED.read_text().splitlines())
    gone, new = ("\n".join(sorted(lines)) for lines in (pinned - found, found - pinned))
    assert not gone, f"These were released, and must keep working:\n{gone}"
    assert not new, f"To keep these for ever, add them to interface.txt:\n{new}"


def test_no_other_module_declares_public_names():
    sources = (path for path in (ROOT / "handoff_rp").rglob("*.py") if re.search("^__all__", path.read_text(), re.M))
    declaring = {".".join(path.relative_to(ROOT / "handoff_rp").with_suffix("").parts) for path in sources}
    assert declaring == {*MODULES, "admin.__init__", "models.__init__"} - {"admin"}
