"""Fetching a URL that an untrusted party chose. Every address here is loopback, and 127.0.0.1 plays the private one."""

import socket
import time

import pytest

from handoff_rp.internal.trust import fetch
from tests.support.servers import Stub, tls


@pytest.fixture
def answers(monkeypatch):
    """What DNS says of any name, for each lookup in turn. The last answer is repeated."""
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", tls().ca)
    monkeypatch.setattr(fetch, "is_public", lambda host: host in ("127.0.0.2", "127.0.0.3"))
    resolve, answers = socket.getaddrinfo, [["127.0.0.2"]]

    def resolver(host, *arguments, **options):
        addresses = [host] if host.startswith("127.") else answers.pop(0) if len(answers) > 1 else answers[0]
        if not addresses:
            raise socket.gaierror
        return [found for each in addresses for found in resolve(each, *arguments, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", resolver)
    return answers


@pytest.fixture
def server(answers):
    with Stub({"/": {"found": True}}, host="127.0.0.2") as stub:
        yield stub


def get(stub, name="keys.localhost", seconds=5):
    url = f"https://{name}:{stub.server.server_port}/?a=b"
    return fetch.get_object(url, time.monotonic() + seconds, public_only=True)


@pytest.mark.parametrize("addresses", [["127.0.0.1"], ["127.0.0.3", "127.0.0.1"]])
def test_a_name_with_a_private_address_is_not_called(answers, addresses):
    answers[:] = [addresses]
    with Stub({"/": {}}) as private, pytest.raises(fetch.FetchError, match="public addresses only"):
        get(private)
    assert private.seen == []


def test_the_checked_address_is_called_under_the_hosts_name(answers, server):
    answers.append(["127.0.0.1"])
    names = []
    server.context.sni_callback = lambda connection, name, context: names.append(name)
    assert get(server) == {"found": True}
    [seen] = server.seen
    host = f"keys.localhost:{server.server.server_port}"
    assert (names, seen.headers.get_all("Host"), seen.path) == (["keys.localhost"], [host], "/?a=b")


def test_a_certificate_for_the_address_but_not_the_name_is_refused(answers, server):
    answers[:] = [["127.0.0.2", "127.0.0.3"]]
    with pytest.raises(fetch.FetchError, match="TLS failed"):
        get(server, "other.localhost")


def test_the_next_address_is_tried_if_one_takes_no_connection(answers, server):
    answers[:] = [["127.0.0.3", "127.0.0.2"]]
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.3", server.server.server_port))
        assert get(server) == {"found": True}


def test_an_unknown_name_is_a_failed_connection(answers, server):
    answers[:] = [[]]
    with pytest.raises(fetch.FetchError, match=r"connection failed \(ConnectionError\)"):
        get(server)


def test_the_deadline_holds(server):
    def drip(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\nX-Slow: ")
        for _ in range(200):
            handler.wfile.write(b" ")
            time.sleep(0.05)

    server.routes["/"], began = drip, time.monotonic()
    with pytest.raises(fetch.FetchError, match="no full answer"):
        get(server, seconds=0.5)
    assert time.monotonic() - began < 5


def test_the_deadline_holds_for_a_connection_that_opens_after_it(server, monkeypatch):
    resolve = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda *args, **kwargs: time.sleep(0.4) or resolve(*args, **kwargs))
    with pytest.raises(fetch.FetchError, match="no full answer"):
        get(server, seconds=0.5)
    assert server.seen == []


def test_no_further_address_is_tried_after_the_deadline(answers, server, monkeypatch):
    def silent(*args, **kwargs):
        tried.append(time.sleep(0.1))
        raise TimeoutError

    answers[:], tried = [["127.0.0.3"] * 30], []
    monkeypatch.setattr(socket.socket, "connect", silent)
    with pytest.raises(fetch.FetchError, match="no full answer"):
        get(server, seconds=0.3)
    assert len(tried) < 15
