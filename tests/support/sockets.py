"""A WebSocket to the site in tests/site/saas.py, in this process."""

import json

from asgiref.sync import async_to_sync
from asgiref.testing import ApplicationCommunicator

from handoff_rp.channels import HandoffMiddlewareStack
from tests.site import saas
from tests.support.saas import on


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
