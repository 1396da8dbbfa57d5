"""The list of providers, the folds of the form, and finding a refusal."""

import html
from datetime import timedelta

from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from handoff_rp.models import AuditEvent, FetchedKeySet
from tests.support.admin_pages import Operator, url
from tests.support.clients import Backend

LIST = url("provider_changelist")


def folded(response):
    return {name for each in response.context_data["adminform"] if each.is_collapsible for name in each.fields}


def test_the_list_shows_the_last_sign_in_and_the_days_refusals(root, acme):
    assert "None in 7 days" in root.get(LIST).text
    AuditEvent.objects.create(event="session_started", provider="acme")
    for reason, hours in (("rare", 1), ("<b>often", 2), ("<b>often", 3), *[("old", 25)] * 3):
        at = timezone.now() - timedelta(hours=hours)
        AuditEvent.objects.create(event="exchange_refused", provider="acme", reason=reason, at=at)
    page = root.get(LIST).text
    assert '3<div class="handoff-aside">&lt;b&gt;often' in page
    assert "None in 7 days" not in page
    assert "often" not in Operator("view_provider").get(LIST).text


def test_the_list_shows_the_keys_without_a_fetch(root, idp, reachable):
    partner = Backend()
    partner.register(jwks=None, jwks_uri=idp.url + "/keys")
    assert "Not fetched yet" in root.get(LIST).text
    assert partner.exchange().status_code == 200
    reachable.clear()
    assert '1 key<div class="handoff-aside">fetched' in root.get(LIST).text
    FetchedKeySet.objects.update(fetched_at=1)
    assert "Due for a fetch" in root.get(LIST).text


def test_the_list_takes_a_fixed_number_of_queries(root):
    counts = []
    for slugs in ("a", "bcdef"):
        for slug in slugs:
            Backend(slug).register(jwks=None, jwks_uri=f"https://{slug}.example/keys")
            AuditEvent.objects.create(event="exchange_refused", provider=slug, reason=slug)
        root.get(LIST)
        with CaptureQueriesContext(connection) as queries:
            root.get(LIST)
        counts.append(len(queries))
    assert counts[0] == counts[1] > 0


def test_a_fold_is_open_if_it_has_a_value_or_an_error(root, provider):
    page = url("provider_change", provider.pk)
    assert {"attributes", "denied_subjects", "launch_url"} <= folded(root.get(page))
    assert "launch_url" not in folded(root.save(page, launch_url="nonsense"))
    root.saved(page, attributes="region = org.region")
    assert "attributes" not in folded(root.get(page))
    assert "claim_subject" not in folded(root.get(url("provider_add") + "?preset=entra"))


def test_a_request_id_finds_its_row_with_the_whole_reason(root, acme):
    refused, other = acme.exchange({"aud": "x" * 190}), acme.exchange({"aud": "y"})
    page = root.get(url("auditevent_changelist"), {"q": f" {refused['X-Request-Id']} "}).text
    assert AuditEvent.objects.get(request_id=refused["X-Request-Id"]).reason in html.unescape(page)
    assert other["X-Request-Id"] not in page
