"""Our pages on an AdminSite of the site's own."""

import re

import pytest
from django.apps import apps
from django.contrib import admin

from handoff_rp.admin import register
from handoff_rp.models import AuditEvent, Provider
from tests.site import back_office_urls
from tests.support.manual import ROOT


def ours(site):
    return {
        model
        for model in apps.get_models()
        if model._meta.app_label.startswith("handoff_") and site.is_registered(model)
    }


def test_another_site_gets_every_page_of_the_default_site():
    assert ours(back_office_urls.site) == ours(admin.site)
    assert {model._meta.app_label for model in ours(admin.site)} == {
        "handoff_rp",
        "handoff_authorize",
        "handoff_firstparty",
    }


def test_a_second_call_replaces_the_pages_and_a_base_cannot_replace_our_guards(rf):
    class Theme(admin.ModelAdmin):
        def has_add_permission(self, request):
            return True

    other = admin.AdminSite(name="themed")
    other.register(Provider)
    register(other)
    register(other, base=Theme)
    assert {isinstance(other.get_model_admin(model), Theme) for model in ours(admin.site)} == {True}
    assert not other.get_model_admin(AuditEvent).has_add_permission(rf.get("/"))
    assert not isinstance(admin.site.get_model_admin(Provider), Theme)
    assert other.check(None) == []


@pytest.mark.parametrize("default_is_mounted", [False, True])
def test_every_link_and_redirect_stays_on_that_site(root, provider, settings, default_is_mounted):
    class Urls:
        urlpatterns = back_office_urls.urlpatterns + (back_office_urls.urls.urlpatterns if default_is_mounted else [])

    settings.ROOT_URLCONF = Urls
    seen, waiting = set(), {"/office/"}
    while waiting:
        seen.add(path := waiting.pop())
        page = root.get(path)
        assert page.status_code == 200, path
        assert '"/admin/' not in page.text, path
        waiting |= set(re.findall(r'href="(/office/handoff_[^"?]*/)"', page.text)) - seen
    start = f"/office/handoff_rp/provider/{provider.pk}"
    assert {f"{start}/{name}/" for name in ("test-token", "sheet", "history", "delete")} <= seen
    assert root.saved(f"{start}/change/")["Location"] == "/office/handoff_rp/provider/"


def test_the_documented_site_gets_every_page():
    [block] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/onboarding.md").read_text("utf-8"), re.DOTALL)
    exec(block, names := {})
    assert ours(names["back_office"]) == ours(admin.site)
