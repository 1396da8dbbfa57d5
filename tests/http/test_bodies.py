"""A body is read whole, and as UTF-8, or it is refused. tests/live/test_limits.py has what needs a real server."""

import gzip
import io
import json

import pytest
from asgiref.sync import async_to_sync
from django.http import HttpResponse
from django.test import AsyncClient
from django.test.client import FakePayload
from django.urls import include, path

from handoff_rp.errors import Refusal
from handoff_rp.internal.http import bodies
from handoff_rp.models import Provider
from tests.support.admin_pages import Operator, url
from tests.support.answers import refused
from tests.support.apps import App, local_browser, returned
from tests.support.clients import Browser, Https
from tests.support.partner import FORM, RP
from tests.support.routes import ROUTES

pytestmark = pytest.mark.usefixtures("site")
CHALLENGE = "c" * 43
BOUND = f"code_challenge={CHALLENGE}".encode()
MULTIPART = "multipart/form-data; boundary=b"
CHARSETS = ["charset=utf-7", "charset=utf-16", "charset=hex", "charset=idna", "charset=rot13", "charset*=none''x"]
urlpatterns = [
    path("", include("handoff_rp.urls")),
    path("own/session/info", lambda request: HttpResponse(request.GET["q"])),
]


def part(head='name="code_challenge"', value=CHALLENGE, end="--b--\r\n"):
    return f"--b\r\nContent-Disposition: form-data; {head}\r\n\r\n{value}\r\n{end}".encode()


def ask(acme, body, content_type=FORM, query="", **environ):
    authorization = {"Authorization": f"Bearer {acme.token()}"}
    return Https().generic("POST", f"/session/code?{query}", body, content_type, headers=authorization, **environ)


def reads_the_stream(get_response):
    return lambda request: (request.path == "/session/code" and request.read(), get_response(request))[1]


def reads_the_servers_stream(get_response):
    def drain(request):
        if request.path == "/session/code":
            request.META["wsgi.input"].read()
        return get_response(request)

    return drain


def chooses_a_urlconf(get_response):
    def choose(request):
        request.urlconf = "tests.site.prefixed_urls"
        return get_response(request)

    return choose


@pytest.mark.parametrize(
    ("body", "content_type"),
    [
        (BOUND + b"&unknown[]=1&\n", FORM),
        (BOUND, f"{FORM}; charset=utf-16"),
        (part(), MULTIPART),
        (part("name=code_challenge"), 'multipart/form-data; charset=hex; boundary="b"'),
        (part('name="code_challenge"\r\nContent-Type: text/plain; charset=utf-16'), MULTIPART),
        (part('name="code_challenge"\r\nContent-Transfer-Encoding: base64', "Y2Nj" * 14 + "Yw=="), MULTIPART),
        (part('name="next"', "/h\u00e4", end="") + part(), MULTIPART),
    ],
)
def test_a_challenge_binds_the_code_however_it_is_sent(acme, browser, caplog, body, content_type):
    assert browser.redeem(ask(acme, body, content_type).json()["handoff_code"]).status_code == 400
    assert "the code is bound to a browser" in caplog.text


@pytest.mark.parametrize(("body", "content_type"), [(b"", FORM), (b"", MULTIPART), (b"--b--\r\n", MULTIPART)])
def test_an_empty_body_asks_for_an_unbound_code(acme, browser, body, content_type):
    assert browser.redeem(ask(acme, body, content_type).json()["handoff_code"]).status_code == 200


MISREAD = {
    "chunked": (411, BOUND, FORM, {"CONTENT_LENGTH": "", "HTTP_TRANSFER_ENCODING": "chunked"}),
    "chunked with a length of 0": (411, BOUND, FORM, {"CONTENT_LENGTH": "0", "HTTP_TRANSFER_ENCODING": "Chunked"}),
    "chunked with too low a length": (
        411,
        b"next=/&" + BOUND,
        FORM,
        {"CONTENT_LENGTH": "6", "HTTP_TRANSFER_ENCODING": "chunked", "wsgi.input_terminated": True},
    ),
    "more than a length of 0": (411, BOUND, FORM, {"CONTENT_LENGTH": "0", "wsgi.input_terminated": True}),
    "cut off": (400, b"next=/", FORM, {"CONTENT_LENGTH": "65"}),
    "negative length": (400, BOUND, FORM, {"CONTENT_LENGTH": "-1"}),
    "two lengths": (400, BOUND, FORM, {"CONTENT_LENGTH": "58, 58"}),
    "endless length": (400, BOUND, FORM, {"CONTENT_LENGTH": "9" * 5000}),
    "gzip": (415, gzip.compress(BOUND), FORM, {"HTTP_CONTENT_ENCODING": "gzip"}),
    "JSON": (400, json.dumps({"next": "/?a=b"}).encode(), FORM, {}),
    "hex": (400, BOUND.hex().encode(), FORM, {}),
    "UTF-16": (400, BOUND.decode().encode("utf-16-le"), FORM, {}),
    "byte order mark": (400, BOUND.decode().encode("utf-8-sig"), FORM, {}),
    "escaped for HTML": (400, b"next=/&amp;" + BOUND, FORM, {}),
    "multipart called a form": (400, part(), FORM, {}),
    "form called multipart": (400, BOUND, MULTIPART, {}),
    "another boundary": (400, part(), "multipart/form-data; boundary=other", {}),
    "no end": (400, part('name="next"', "/", end=""), MULTIPART, {}),
    "part before the start": (400, part(end="")[1:] + b"--b--", MULTIPART, {}),
    "part after the end": (400, b"--b--\r\n" + part(), MULTIPART, {}),
    "bare newlines": (400, part().replace(b"\r", b""), MULTIPART, {}),
    "file": (400, part('name="code_challenge"; filename="code_challenge"'), MULTIPART, {}),
    "part with no name": (400, part("nam=code_challenge"), MULTIPART, {}),
    "name in a charset": (400, part("name*=idna''code_challenge"), MULTIPART, {}),
    "nested": (
        400,
        part("name=a\r\nContent-Type: multipart/mixed; boundary=c", part().decode().replace("--b", "--c")),
        MULTIPART,
        {},
    ),
    "name in pieces": (400, part("name*0=a; name*=b"), MULTIPART, {}),
    "long headers": (400, part("name=a" + ";" * 2000), MULTIPART, {}),
    "many parts": (400, part("name=a", end="") * 100 + part(), MULTIPART, {}),
    "misspelt part": (400, part("name=codeChallenge"), MULTIPART, {}),
    "no boundary": (400, part().replace(b"--b", b"--"), "multipart/form-data", {}),
    "longer boundary": (400, part().replace(b"--b", b"--bb", 1), MULTIPART, {}),
    "line that is no header": (400, part(f"name=a\r\n{BOUND.decode()}"), MULTIPART, {}),
    "too high a length": (413, BOUND, FORM, {"CONTENT_LENGTH": str(bodies.MAX_BODY + 1)}),
    "query": (400, b"next=/", FORM, {"query": f"code%5Fchallenge={CHALLENGE}"}),
}


@pytest.mark.parametrize("case", MISREAD)
def test_a_body_that_would_be_misread_gives_no_code(acme, case):
    status, body, content_type, environ = MISREAD[case]
    response = ask(acme, body, content_type, **environ, **{"wsgi.input": io.BytesIO(body)})
    assert (response.status_code, response.json()["error"]) == (status, "invalid_request")
    assert response.json()["error_description"]


def test_the_token_endpoint_gives_no_unbound_code_for_a_challenge_in_the_query(acme):
    assert acme.http.form(f"/oauth2/token?{BOUND.decode()}", acme.exchange_form(handoff="true")).status_code == 400


@pytest.mark.parametrize("reader", ["reads_the_stream", "reads_the_servers_stream"])
def test_a_body_that_a_middleware_consumed_gives_no_code(acme, settings, reader):
    settings.MIDDLEWARE = [f"{__name__}.{reader}", *settings.MIDDLEWARE]
    response = ask(acme, BOUND, **{"wsgi.input": io.BytesIO(BOUND)})
    assert "a middleware has consumed it" in response.json()["error_description"]


def test_a_body_with_no_length_is_read_before_a_middleware_can_consume_it(acme, browser, settings):
    assert browser.redeem(ask(acme, BOUND, **unsized(io.BytesIO(BOUND))).json()["handoff_code"]).status_code == 400
    settings.MIDDLEWARE = [f"{__name__}.reads_the_servers_stream", *settings.MIDDLEWARE]
    assert ask(acme, BOUND, **unsized(io.BytesIO(BOUND))).status_code == 400


def test_every_route_refuses_chunks_that_the_server_cannot_read_before_the_csrf_check():
    chunked = {"CONTENT_LENGTH": "", "HTTP_TRANSFER_ENCODING": "chunked", "HTTP_ORIGIN": RP}
    posted = [each for each, route in ROUTES.items() if "POST" in route.methods]
    assert {each: Browser().form(each, {"a": "b"}, **chunked).status_code for each in posted} == dict.fromkeys(
        posted, 411
    )


def test_every_page_still_checks_csrf_and_refuses_a_cut_form(acme):
    browser, cut = acme.sign_in(), {"CONTENT_LENGTH": "99", "wsgi.input": io.BytesIO(b"a=b")}
    pages = [each for each, route in ROUTES.items() if route.csrf]
    assert {browser.form(each, {"a": "b"}, HTTP_ORIGIN=RP).status_code for each in pages} == {403}
    assert browser.form(pages[0], HTTP_ORIGIN=RP, **cut).status_code == 400


def test_a_page_takes_a_multipart_form():
    address, browser = App().register().url(), local_browser()
    browser.get(address)
    fields = {"csrfmiddlewaretoken": browser.cookies["csrftoken"].value, "decision": "allow"}
    assert "code" in returned(browser.post(address, fields, HTTP_ORIGIN=RP))


@pytest.mark.parametrize("charset", CHARSETS)
def test_a_query_is_utf8_whatever_charset_is_named(charset):
    app, browser, named = App().register(), local_browser(), {"CONTENT_TYPE": f"text/plain; {charset}"}
    answer = browser.get(app.url(state="\u00e4+2AA-", response_type="token"), **named)
    assert returned(answer)["state"] == "\u00e4+2AA-"
    for address, route in ROUTES.items():
        assert Https(HTTP_ORIGIN=RP).generic(route.methods[0], f"{address}?a=%2B2AA-", **named).status_code < 500


@pytest.mark.parametrize("charset", CHARSETS)
def test_our_admin_pages_are_utf8_whatever_charset_is_named(acme, charset):
    root, named = Operator(), {"CONTENT_TYPE": f"{FORM}; {charset}"}
    assert root.get(url("provider_changelist") + "?q=%C3%A4%2B2AA-", **named).context["cl"].query == "\u00e4+2AA-"
    assert root.get("/admin/handoff_authorize/grant/?q=%2B2AA-", **named).status_code == 200
    form = f"csrfmiddlewaretoken={root.cookies['csrftoken'].value}&token=x"
    tested = root.generic("POST", url("provider_test_token", Provider.objects.get().pk), form, HTTP_ORIGIN=RP, **named)
    assert tested.status_code == 200


def test_a_route_that_a_middleware_leads_to_is_utf8_too(settings):
    settings.MIDDLEWARE = [f"{__name__}.chooses_a_urlconf", *settings.MIDDLEWARE]
    assert Https().get("/sso/session/handoff?provider=a", CONTENT_TYPE="text/plain; charset=hex").status_code == 200


def test_a_query_is_utf8_under_another_default_charset(settings):
    app, browser = App().register(), local_browser()
    settings.DEFAULT_CHARSET = "latin-1"
    assert returned(browser.get(app.url(state="\u00e4", response_type="token")))["state"] == "\u00e4"


def test_the_sites_own_pages_keep_the_charset_that_is_named(settings):
    settings.ROOT_URLCONF = __name__
    assert Https().get("/own/session/info?q=%E4", CONTENT_TYPE="text/plain; charset=latin-1").text == "\u00e4"


class Broken(io.BytesIO):
    """A server's stream whose connection is lost once its bytes have been read."""

    def read(self, size=-1):
        data = super().read(size)
        if not data:
            raise OSError("the connection was reset")
        return data


def unsized(stream):
    return {"CONTENT_LENGTH": "", "wsgi.input": stream, "wsgi.input_terminated": True}


def test_a_body_that_cannot_be_read_gives_no_code(acme):
    refused(ask(acme, BOUND, **{"wsgi.input": Broken()}), "invalid_request", "the body cannot be read")


def test_chunks_that_break_off_give_no_code(acme):
    refused(ask(acme, BOUND, **unsized(Broken(b"next=/"))), "invalid_request", "it was cut off")


def test_a_stream_that_may_hold_more_than_its_length_gives_no_code(acme):
    response = ask(acme, BOUND, **unsized(Broken()) | {"CONTENT_LENGTH": "0"})
    refused(response, "invalid_request", "needs a Content-Length", status=411)


def test_chunks_are_read_no_further_than_the_limit(acme):
    stream = io.BytesIO(b"a=" + b"b" * 2 * bodies.MAX_BODY)
    refused(ask(acme, BOUND, **unsized(stream)), "invalid_request", "larger than 256 KB", status=413)
    assert stream.tell() == bodies.MAX_BODY + 1


def test_a_body_over_the_sites_own_limit_is_too_large(acme, settings):
    token = acme.token()
    settings.DATA_UPLOAD_MAX_MEMORY_SIZE = 10
    refused(acme.bearer("/session/code", token, code_challenge=CHALLENGE), "invalid_request", status=413)


def ask_by_asgi(acme, body, content_type=FORM):
    """Send the body with no Content-Length, as HTTP/2 allows."""
    headers = [(b"authorization", f"Bearer {acme.token()}".encode()), (b"content-type", content_type.encode())]
    scope = {"method": "POST", "scheme": "https", "path": "/session/code", "query_string": b"a=b", "headers": headers}
    return async_to_sync(AsyncClient().request)(**scope, _body_file=FakePayload(body))


def test_under_asgi_a_body_with_no_length_has_the_same_limit(acme):
    refused(ask_by_asgi(acme, b"a=" + b"b" * bodies.MAX_BODY), "invalid_request", "larger than 256 KB", status=413)


def test_under_asgi_a_challenge_binds_the_code_whatever_charset_is_named(acme, browser, caplog):
    code = ask_by_asgi(acme, BOUND, f"{FORM}; charset=hex").json()["handoff_code"]
    assert browser.redeem(code).status_code == 400
    assert "the code is bound to a browser" in caplog.text


def test_an_encoded_body_is_refused_also_where_no_route_has_checked_the_headers(rf):
    request = rf.put("/", gzip.compress(BOUND), FORM, HTTP_CONTENT_ENCODING="gzip")
    with pytest.raises(Refusal, match="must have no Content-Encoding"):
        bodies.body(request)
