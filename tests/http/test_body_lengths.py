"""Which requests must declare the length of their body, and how."""

import io

import pytest
from django.http import HttpRequest

from handoff_rp.errors import Refusal
from handoff_rp.internal.http import bodies
from tests.support.answers import refused
from tests.support.clients import Https


def test_a_length_in_other_digits_than_asciis_is_refused(site):
    refused(Https().form("/oauth2/token", {"a": "b"}, CONTENT_LENGTH="²"), "invalid_request", "one number of bytes")


def test_only_a_wsgi_request_needs_a_length_for_its_chunks(rf, async_rf):
    under_wsgi, under_asgi, built_by_hand = rf.post("/"), async_rf.post("/"), HttpRequest()
    under_asgi.META["wsgi.input"] = io.BytesIO()  # as a middleware may, for a library that expects an environ
    for request in (under_wsgi, under_asgi, built_by_hand):
        request.META.update(CONTENT_LENGTH="", HTTP_TRANSFER_ENCODING="chunked")
    bodies.check_headers(under_asgi)
    bodies.check_headers(built_by_hand)
    with pytest.raises(Refusal) as raised:
        bodies.check_headers(under_wsgi)
    assert raised.value.status == 411
