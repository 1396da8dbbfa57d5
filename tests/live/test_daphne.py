"""Sockets under Daphne, which lets an application send no close code from 1001 to 2999."""

import asyncio
import sqlite3
import sys
from contextlib import closing

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

from tests.support.partner import Partner
from tests.support.projects import Project
from tests.support.servers import Process, free_port

pytestmark = pytest.mark.slow


def test_a_socket_is_closed_when_the_database_fails(tmp_path):
    project, partner, port = Project(tmp_path), Partner(), free_port()
    project.add_documented("saas/asgi.py")
    project.add(project.settings, 'ALLOWED_HOSTS = ["rp.example"]')
    project.manage("migrate")
    project.register(partner.entry())
    with project.serve() as pages:
        cookie = f"sessionid={pages.arrive(partner).cookies['sessionid']}"

    async def close_code():
        options = {"origin": "https://rp.example", "additional_headers": {"Cookie": cookie}, "proxy": None}
        async with connect(f"ws://127.0.0.1:{port}/who/", **options) as socket:
            await socket.send("{}")
            assert '"in": true' in await socket.recv()
            with closing(sqlite3.connect(tmp_path / "db.sqlite3")) as database:
                database.execute("ALTER TABLE handoff_rp_handoffsession RENAME TO away")
            with pytest.raises(ConnectionClosed) as closed:
                await asyncio.wait_for(socket.recv(), 20)
        return closed.value.rcvd.code

    command = [sys.executable, "-m", "daphne", "--bind", "127.0.0.1", "--port", str(port), "saas.asgi:application"]
    daphne = Process(command, port, tmp_path / "daphne.log", project.env, tmp_path)
    try:
        assert asyncio.run(close_code()) == 4013
        assert "no such table: handoff_rp_handoffsession" in daphne.log()
    finally:
        daphne.stop()
