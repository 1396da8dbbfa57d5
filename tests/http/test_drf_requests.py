from rest_framework.request import Request

from handoff_rp.internal import request_state


def test_djangos_request_is_found(rf):
    request = rf.get("/")
    assert request_state.django_request(Request(request)) is request
