"""What the audit trail says of a change to a provider or a client."""

from handoff_rp.models import AuditEvent, Client


def test_a_column_that_is_derived_from_another_is_not_named(acme):
    client = Client.objects.get()
    client.client_id = "renamed"
    client.save()
    assert AuditEvent.objects.filter(event="trust_changed").latest("pk").reason == "client changed: client_id"
