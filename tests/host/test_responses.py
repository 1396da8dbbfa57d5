from django.db import transaction

from tests.support.senders import Dpop


def rolls_back(get_response):
    def middleware(request):
        with transaction.atomic():
            response = get_response(request)
            transaction.set_rollback(response.status_code >= 400)
            return response

    return middleware


def test_a_proof_stays_spent_when_a_middleware_before_ours_rolls_back(acme, settings, configure):
    configure(CACHE=None)
    dpop = Dpop()
    token = acme.token(headers=dpop.headers())
    settings.MIDDLEWARE = [f"{__name__}.rolls_back", *settings.MIDDLEWARE]
    assert [dpop.call("GET", "/api/scopes", token, jti="same").status_code for _ in range(2)] == [403, 401]
