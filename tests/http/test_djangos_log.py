"""Only Django's own line about a refusal that we have logged is kept out of ``django.request``."""

import logging

import pytest

pytestmark = pytest.mark.usefixtures("site")


@pytest.fixture
def is_logged(caplog):
    def log(exc_info=None, **extra):
        logging.getLogger("django.request").warning("a later line", exc_info=exc_info, extra=extra)
        return "a later line" in caplog.messages

    return log


def test_a_line_about_no_request_is_logged(is_logged):
    assert is_logged()


def test_a_line_without_a_status_is_logged(browser, is_logged):
    assert is_logged(request=browser.get("/plain/").wsgi_request)


@pytest.mark.parametrize(
    ("status", "error", "expected"), [(400, None, False), (500, None, True), (400, ValueError("later"), True)]
)
def test_after_a_refusal_only_another_status_or_an_exception_is_logged(browser, is_logged, status, error, expected):
    request = browser.redeem("wrong").wsgi_request
    assert is_logged(error, request=request, status_code=status) is expected
