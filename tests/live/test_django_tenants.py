"""django-tenants on PostgreSQL: a schema and a host for each tenant, and one cookie for all hosts."""

import pytest

from tests.support.infrastructure import PostgreSQL
from tests.support.partner import RP, Partner
from tests.support.projects import Project, documented, redeem

pytestmark = pytest.mark.slow
SETTINGS = """
SHARED_APPS = ["django_tenants", "customers", *INSTALLED_APPS]
TENANT_APPS = ["reports"]
INSTALLED_APPS = SHARED_APPS + TENANT_APPS
TENANT_MODEL, TENANT_DOMAIN_MODEL = "customers.Customer", "customers.Domain"
MIDDLEWARE.insert(0, "django_tenants.middleware.main.TenantMainMiddleware")
DATABASE_ROUTERS = ["django_tenants.routers.TenantSyncRouter"]
DATABASES["default"] = dict(
    ENGINE="django_tenants.postgresql_backend", NAME="postgres", USER="postgres", HOST="127.0.0.1", PORT={port}
)
PUBLIC_SCHEMA_URLCONF, ROOT_URLCONF = "mysite.urls", "mysite.tenant_urls"
ALLOWED_HOSTS = [".rp.example"]
SESSION_COOKIE_DOMAIN = ".rp.example"
HANDOFF_RP["ORIGIN_RESOLVER"] = "customers.hosts.origin_of"
"""
TENANT_URLS = """
from mysite.urls import *
urlpatterns = [*urlpatterns, path("reports/", include("reports.urls"))]
"""
ROWS = """
from django_tenants.utils import schema_context
Domain.objects.create(domain="rp.example", tenant=Customer.objects.create(schema_name="public"))
for name in ("acme", "globex"):
    Domain.objects.create(domain=f"{name}.rp.example", tenant=Customer.objects.create(schema_name=name))
    with schema_context(name):
        Report.objects.create(title=f"of {name}")
"""
HOSTS = {"acme": "https://acme.rp.example", "globex": "https://globex.rp.example"}
GUARDS = ["handoff", "login", "view", "delete", "api"]
ALL_PERMS = ["reports:read", "records:write"]
PARTNER = Partner()
each_way = pytest.mark.parametrize(("own", "other"), [("acme", "globex"), ("globex", "acme")])


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    with PostgreSQL() as database:
        project = Project(tmp_path_factory.mktemp("tenants"))
        project.add(project.settings, SETTINGS.format(port=database.port), documented('HANDOFF_RP["DJANGO_PERMS"]'))
        project.add("mysite/tenant_urls.py", TENANT_URLS)
        project.manage("makemigrations", "customers", "reports")
        project.manage("migrate_schemas", "--shared")
        project.manage("shell", "-c", ROWS)
        project.register(PARTNER.entry(tenants={name: name for name in HOSTS}))
        yield project


@pytest.fixture(scope="module")
def site(project):
    with project.serve() as served:
        yield served


def statuses(browser, tenant):
    return [browser.get(f"{HOSTS[tenant]}/reports/{guard}/", allow_redirects=False).status_code for guard in GUARDS]


def rows(browser, tenant):
    return {title for guard in GUARDS for title in browser.get(f"{HOSTS[tenant]}/reports/{guard}/").json()}


@each_way
def test_a_code_redeems_on_its_tenants_host_alone(site, own, other):
    browser, link = site.browser(), site.link(PARTNER, tenant_id=own)
    assert link.startswith(f"{HOSTS[own]}/session/handoff?")
    assert [redeem(browser, link, origin).status_code for origin in (HOSTS[other], RP)] == [403, 403]
    assert not browser.cookies
    assert browser.get(link).status_code == 200
    assert redeem(browser, link).status_code == 200


@each_way
def test_a_session_reads_its_own_schema_alone(site, own, other):
    browser = site.arrive(PARTNER, tenant_id=own, perms=ALL_PERMS)
    assert rows(browser, own) == {f"of {own}"}
    assert statuses(browser, other) == statuses(site.browser(), other)
    assert 200 not in statuses(browser, other)
    for origin in (HOSTS[other], RP):
        answer = browser.get(f"{origin}/session/info")
        assert "sessionid=" in answer.request.headers["Cookie"]
        assert answer.status_code == 401
    assert rows(browser, own) == {f"of {own}"}


@each_way
def test_a_token_reads_its_own_schema_alone(site, own, other):
    token = site.client(PARTNER).exchange(PARTNER.subject_token(tenant_id=own)).access_token
    bearer = {"Authorization": f"Bearer {token}"}
    assert site.browser().get(f"{HOSTS[own]}/reports/api/", headers=bearer).json() == [f"of {own}"]
    for browser in (site.browser(), site.arrive(PARTNER, tenant_id=other)):
        assert browser.get(f"{HOSTS[other]}/reports/api/", headers=bearer).status_code == 401


@each_way
def test_one_persons_mapped_permission_stays_in_its_tenant(site, own, other):
    editor = site.arrive(PARTNER, sub=f"of-{own}", tenant_id=own, perms=ALL_PERMS)
    reader = site.arrive(PARTNER, sub=f"of-{own}", tenant_id=other)
    assert site.renew(PARTNER, sub=f"of-{own}", tenant_id=own, perms=ALL_PERMS) == 1
    assert editor.get(f"{HOSTS[own]}/reports/delete/").json() == [f"of {own}"]
    assert reader.get(f"{HOSTS[other]}/reports/view/").json() == [f"of {other}"]
    for browser in (editor, reader):
        assert browser.get(f"{HOSTS[other]}/reports/delete/").status_code == 403


def test_a_sign_in_on_another_host_replaces_the_shared_cookies_session(site):
    browser = site.arrive(PARTNER, tenant_id="acme", perms=ALL_PERMS)
    assert redeem(browser, site.link(PARTNER, tenant_id="globex", perms=ALL_PERMS)).status_code == 200
    assert rows(browser, "globex") == {"of globex"}
    assert 200 not in statuses(browser, "acme")


def test_a_check_warns_of_our_app_in_tenant_apps(project):
    assert "handoff_rp.W019" not in project.manage("check")
    misplaced = project.variant("misplaced", 'TENANT_APPS += ["handoff_rp"]')
    assert "handoff_rp.W019" in project.manage("check", env=misplaced)
