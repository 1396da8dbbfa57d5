"""TenantFilter, on a model in which some rows belong to no tenant."""

from django.contrib.auth.models import Group

from tests.site.api import Rows


def test_a_request_with_no_handoff_does_not_get_the_rows_that_have_no_tenant(site, rf):
    Group.objects.create(name="nobody's")
    response = Rows.as_view(tenant_field="user__username")(rf.get("/"))
    assert (response.status_code, response.data) == (200, [])
