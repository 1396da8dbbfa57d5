import inspect
import pickle
from unittest.mock import Mock

import pytest
from django.contrib.sessions.middleware import SessionMiddleware
from django.http import HttpResponse

from handoff_rp.internal.host import cookie_jar, sessions


def test_a_cookie_that_django_sets_later_gets_the_fixed_attributes():
    response = HttpResponse()
    response.set_cookie("earlier", "1")
    cookie_jar.enforce(response, lambda name, value: cookie_jar.for_frame())
    response.set_cookie("later", "1", samesite="Lax")
    assert [each.OutputString() for each in response.cookies.values()] == [
        f"{name}=1; Path=/; SameSite=None; Secure; Partitioned" for name in ("earlier", "later")
    ]
    assert set(pickle.loads(pickle.dumps(response)).cookies) == {"earlier", "later"}


def test_the_session_middleware_still_sets_its_cookie_in_process_response(rf, monkeypatch):
    for name in ("process_request", "process_response"):
        monkeypatch.setattr(SessionMiddleware, name, inspect.unwrap(getattr(SessionMiddleware, name)))
    seen = []
    sessions.patch_middleware(Mock(on_response=lambda request, response: seen.append(response) or response))
    response = SessionMiddleware(lambda request: HttpResponse())(rf.get("/"))
    assert seen == [response]


def test_a_cookie_that_was_never_set_is_missing_as_it_is_in_django():
    response = HttpResponse()
    cookie_jar.enforce(response, lambda name, value: cookie_jar.Override(dropped=True))
    response.set_cookie("dropped", "1", secure=True)
    assert not response.cookies
    with pytest.raises(KeyError, match="other"):
        response.cookies["other"]
