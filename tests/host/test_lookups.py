import pytest
from django.db import models
from django.db.models.functions import Length

from handoff_rp.internal.host.queries import field_of
from handoff_rp.models import Client


@pytest.mark.parametrize(
    ("lookup", "kind"),
    [
        ("client_id", models.CharField),
        ("provider", models.IntegerField),
        ("provider__issuer", models.TextField),
        ("jwks__tenant", models.JSONField),
        ("size", models.IntegerField),
    ],
)
def test_a_lookup_leads_to_its_field_and_leaves_the_query_alone(lookup, kind):
    rows = Client.objects.annotate(size=Length("scope"))
    assert isinstance(field_of(rows, lookup), kind)
    assert "JOIN" not in str(rows.query)
