import pickle

from django.contrib.sessions.middleware import SessionMiddleware
from django.http import HttpResponse

from handoff_rp.internal.host import cookie_jar


def test_a_cookie_that_django_sets_later_gets_the_fixed_attributes():
    response = HttpResponse()
    response.set_cookie("earlier", "1")
    cookie_jar.enforce(response, lambda name, value: cookie_jar.Fixed(cookie_jar.IN_FRAME, partitioned=True))
    response.set_cookie("later", "1", samesite="Lax")
    assert [each.OutputString() for each in response.cookies.values()] == [
        f"{name}=1; Path=/; SameSite=None; Secure; Partitioned" for name in ("earlier", "later")
    ]
    assert set(pickle.loads(pickle.dumps(response)).cookies) == {"earlier", "later"}


def test_the_session_middleware_still_sets_its_cookie_in_process_response(rf, monkeypatch):
    monkeypatch.setattr(SessionMiddleware, "process_response", SessionMiddleware.process_response)
    seen = []
    cookie_jar.enforce_on_replaced_responses(lambda request, response: seen.append(response))
    response = SessionMiddleware(lambda request: HttpResponse())(rf.get("/"))
    assert seen == [response]
