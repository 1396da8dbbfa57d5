"""When the audit row is written for an API call that needs an operator."""

import pytest
from django.contrib.auth.models import User
from django.db import transaction

from handoff_rp.models import AuditEvent
from tests.support.people import ADDRESS, DOMAINS, VERIFIED, call_api

REFUSALS = AuditEvent.objects.filter(event="api_refused")


@pytest.fixture
def token(acme, configure):
    """The token of a newcomer who has the address of one of the site's accounts."""
    configure(HANDOFF_ONLY=True)
    User.objects.create_user("alice", ADDRESS, "pw")
    return acme.register(email_domains=DOMAINS).token(VERIFIED)


def counts_refusals(get_response):
    def count(request):
        response = get_response(request)
        response["X-Refusals"] = REFUSALS.count()
        return response

    return count


def test_outside_a_transaction_it_is_there_as_soon_as_the_view_has_answered(token, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.counts_refusals"]
    response = call_api(token)
    assert (response.status_code, response["X-Refusals"], REFUSALS.count()) == (401, "1", 1)


def test_without_our_middleware_it_is_written_in_the_sites_transaction(token, settings):
    settings.MIDDLEWARE = [name for name in settings.MIDDLEWARE if not name.startswith("handoff_rp.")]
    with transaction.atomic():
        assert call_api(token).status_code == 401
    assert REFUSALS.get().subject == "alice"
