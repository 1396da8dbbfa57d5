"""Sites with another user model, which has no admin page, and a site with no admin at all."""

import pytest

from tests import settings
from tests.support.live_handoffs import redeem
from tests.support.partner import Partner
from tests.support.servers import LiveSite

pytestmark = pytest.mark.slow
LINK = """
from django.contrib.auth import get_user_model
from handoff_rp.models import Identity, Provider
from tests.support.admin_pages import Operator, errors, url

model = get_user_model()
pat = model.objects.create(**{fields})
model.is_staff = model.is_superuser = True
model.has_perm = model.has_module_perms = lambda *arguments: True
root = Operator(user=model.objects.create())
link = dict(provider=Provider.objects.get().pk, subject="alice")
assert list(errors(root.save(url("identity_add"), link, account="nobody"))) == ["account"]
root.saved(url("identity_add"), link, account=pat.get_username())
root.saved(url("identity_change", Identity.objects.get().pk))
assert "alice" in root.get(url("identity_changelist"), dict(q=str(pat.get_username())[:3])).text
print(pat.pk)
"""


@pytest.mark.parametrize(("model", "fields"), [("ByEmail", {"email": "pat@site.example"}), ("ByKeyAlone", {})])
def test_an_identity_is_linked_to_a_custom_user(tmp_path, model, fields):
    theirs = {"INSTALLED_APPS": [*settings.INSTALLED_APPS, "tests.site.people"], "AUTH_USER_MODEL": f"people.{model}"}
    with LiveSite(tmp_path, settings=theirs) as site:
        partner = Partner(rp=site.url)
        site.register(partner.entry())
        pat = site.manage("shell", "-v0", "-c", LINK.format(fields=fields)).stdout.strip()
        assert redeem(site, partner).get(f"{site.url}/whoami/").json()["user"] == pat


def test_a_site_needs_no_admin(tmp_path, monkeypatch):
    urls = "from django.urls import include, path\nurlpatterns = [path('', include('handoff_rp.urls'))]"
    (tmp_path / "plain_urls.py").write_text(urls)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    apps = [app for app in settings.INSTALLED_APPS if not app.endswith((".admin", ".messages"))]
    with LiveSite(tmp_path, settings={"INSTALLED_APPS": apps, "ROOT_URLCONF": "plain_urls"}) as site:
        partner = Partner(rp=site.url)
        site.register(partner.entry())
        assert redeem(site, partner).get(f"{site.url}/session/info").json()["sub"] == "acme:alice"
