import pytest
from django.core.exceptions import ValidationError
from django.core.management import CommandError
from django.db import models

from handoff_rp import providers
from handoff_rp.internal.provisioning import provider_file
from handoff_rp.models import Provider
from tests.support.clients import Backend, import_file


def test_it_applies_a_document_and_tells_of_changes_and_warnings(site):
    acme = Backend()
    document = {"providers": [acme.entry()]}
    assert providers.apply(document, dry_run=True) == [
        "provider acme: would be added",
        "client acme-portal: would be added",
    ]
    assert not Provider.objects.exists()
    assert providers.apply(document)[0] == "provider acme: added"
    assert (acme.sign_in().info()["sub"], document) == ("acme:alice", {"providers": [acme.entry()]})
    Provider.objects.update(enabled=False, denied_subjects=["bob"])
    assert providers.apply(document) == [
        "provider acme: changed (enabled, denied_subjects)",
        "Warning, provider acme: It was disabled, and this file enables it.",
        "Warning, provider acme: This file takes ['bob'] off denied_subjects.",
        "client acme-portal: unchanged",
    ]


@pytest.mark.parametrize("bad", [{"slug": "local"}, {"name": {1}}, {"tenants": {"a": float("nan")}}, {"x": "%(y)s"}])
def test_a_fault_is_a_validation_error_and_nothing_is_applied(site, bad):
    with pytest.raises(ValidationError) as error:
        providers.apply({"providers": [Backend("globex").entry(), Backend().entry() | bad]})
    assert (len(error.value.messages), Provider.objects.count()) == (1, 0)


@pytest.mark.parametrize("document", [None, [], "text"])
def test_it_takes_only_a_dict(site, document):
    with pytest.raises(ValidationError, match="one object"):
        providers.apply(document)


@pytest.fixture
def colliding(site, monkeypatch):
    """A document, one of whose providers a worker of an earlier release, which takes no lock, adds after the plan."""
    plan = provider_file.plan

    def overtaken(document):
        changes = plan(document)
        models.QuerySet(Provider).create(slug="acme")
        return changes

    monkeypatch.setattr(provider_file, "plan", overtaken)
    return {"providers": [Backend("globex").entry(), Backend().entry()]}


def test_a_name_that_is_taken_meanwhile_is_a_validation_error(colliding):
    with pytest.raises(ValidationError, match="Try again"):
        providers.apply(colliding)
    assert not Provider.objects.filter(slug="globex").exists()


def test_the_import_command_also_says_that_a_name_was_taken_meanwhile(colliding):
    with pytest.raises(CommandError, match=r"was not applied:\n.*Try again"):
        import_file(colliding)
    assert not Provider.objects.filter(slug="globex").exists()
