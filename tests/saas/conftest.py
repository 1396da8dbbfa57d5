import json

import pytest
from asgiref.sync import async_to_sync
from asgiref.testing import ApplicationCommunicator
from django.apps import apps
from django.contrib.auth.management import create_permissions
from django.contrib.auth.models import Permission

from handoff_rp.channels import HandoffMiddlewareStack
from handoff_rp.internal.sessions import watching
from tests.site import saas
from tests.support.clients import Browser


@pytest.fixture(autouse=True)
def _saas_site(settings, configure, monkeypatch):
    settings.ROOT_URLCONF = "tests.site.saas"
    configure(DJANGO_PERMS=saas.PERMS)
    monkeypatch.setattr(watching, "INTERVAL", 0.02)


@pytest.fixture
def hosts(configure, settings):
    configure(ORIGIN_RESOLVER="tests.site.saas.origin_of")
    settings.SESSION_COOKIE_DOMAIN = ".rp.example"  # the test client sends its cookies to every host


def on(origin):
    return {"HTTP_HOST": origin.removeprefix("https://")}


def redeem(browser, code, origin, body=None):
    return browser.redeem(code, body, HTTP_ORIGIN=origin, **on(origin))


def arrive(backend, origin, claims=None, browser=None):
    browser = browser or Browser()
    assert redeem(browser, backend.code(claims), origin).status_code == 200
    return browser


class Socket(ApplicationCommunicator):
    def __init__(self, browser, host="https://rp.example", origin=None, stack=HandoffMiddlewareStack):
        cookie = "; ".join(f"{name}={each.value}" for name, each in browser.cookies.items())
        headers = {"host": on(host)["HTTP_HOST"], "origin": origin or host, "cookie": cookie}
        scope = {"type": "websocket", "path": "/", "headers": [(k.encode(), v.encode()) for k, v in headers.items()]}
        super().__init__(stack(saas.Echo.as_asgi()), scope)

    async def open(self):
        await self.send_input({"type": "websocket.connect"})
        assert (await self.receive_output(10))["type"] == "websocket.accept"
        return self

    async def ask(self, text='"who"'):
        await self.send_input({"type": "websocket.receive", "text": text})
        return json.loads((await self.receive_output(10))["text"])

    async def close(self):
        await self.send_input({"type": "websocket.disconnect", "code": 1000})
        await self.wait(10)


@async_to_sync
async def socket_sees(*arguments, **options):
    socket = await Socket(*arguments, **options).open()
    answer = await socket.ask()
    await socket.close()
    return answer


def permission(codename):
    create_permissions(apps.get_app_config("auth"), verbosity=0)
    return Permission.objects.get(codename=codename)
