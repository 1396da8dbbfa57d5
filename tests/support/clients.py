"""The partner's backend and the user's browser, on Django's test client."""

import base64
import io
import json
import tempfile

from django.core.management import call_command
from django.test import Client

from tests.support.partner import FORM, RP, Partner, encode


class Https(Client):
    def request(self, **request):
        secure = {"wsgi.url_scheme": "https", "SERVER_PORT": "443", "SERVER_NAME": "rp.example"}
        return super().request(**(request | secure))

    def form(self, path, fields=None, **extra):
        return self.post(path, encode(fields or {}), content_type=FORM, **extra)


class Browser(Https):
    def __init__(self, **defaults):
        super().__init__(enforce_csrf_checks=True, **defaults)

    def redeem(self, code, body=None, **extra):
        extra = {name: value for name, value in ({"HTTP_ORIGIN": RP} | extra).items() if value is not None}
        return self.post("/session/redeem", {"code": code, **(body or {})}, content_type="application/json", **extra)

    def submit(self, path, **fields):
        """Post a form of the site's own."""
        token = self.cookies["csrftoken"].value
        return self.form(path, {"csrfmiddlewaretoken": token, **fields}, HTTP_ORIGIN=RP)

    def info(self):
        """The handoff session's claims, or None."""
        response = self.get("/session/info")
        return response.json() if response.status_code == 200 else None


def command(*arguments):
    """Run a management command, and return all that it printed."""
    output = io.StringIO()
    call_command(*arguments, stdout=output, stderr=output)
    return output.getvalue()


def import_file(content, *options):
    with tempfile.NamedTemporaryFile(suffix=".json") as file:
        file.write(content if isinstance(content, bytes) else json.dumps(content).encode())
        file.flush()
        return command("handoff_providers", "import", file.name, *options)


class Backend(Partner):
    http = property(lambda self: Https())

    def register(self, **members):
        import_file({"providers": [self.entry(**members)]})
        return self

    def exchange(self, claims=None, headers=None, **fields):
        return self.http.form("/oauth2/token", self.exchange_form(claims, **fields), headers=headers)

    def token(self, claims=None, **fields):
        return self._granted(claims, **fields)["access_token"]

    def code(self, claims=None, **fields):
        return self._granted(claims, handoff="true", **fields)["handoff_code"]

    def _granted(self, claims, **fields):
        response = self.exchange(claims, **fields)
        assert response.status_code == 200, response.content
        return response.json()

    def bearer(self, path, token, **fields):
        return self.http.form(path, fields, headers={"Authorization": f"Bearer {token}"})

    def sign_in(self, claims=None, browser=None, token=None, **fields):
        """A browser that has been handed over, by a new exchange or by a given access token."""
        browser = browser or Browser()
        code = self.bearer("/session/code", token).json()["handoff_code"] if token else self.code(claims, **fields)
        response = browser.redeem(code)
        assert response.status_code == 200, response.content
        return browser

    def accepts_secret(self, secret):
        """Whether the site exchanges a token for this client if it authenticates with that secret."""
        header = "Basic " + base64.b64encode(f"{self.client_id}:{secret}".encode()).decode()
        without_assertion = {"client_assertion": None, "client_assertion_type": None}
        return self.exchange(headers={"Authorization": header}, **without_assertion).status_code == 200
