import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest
from urllib3.connection import HTTPSConnection

from handoff_rp.internal.trust.fetch import reporting_sockets
from tests.support.servers import eventually


def test_the_socket_is_reported_in_time_to_cut_a_handshake_short():
    sockets = []
    with socket.create_server(("127.0.0.1", 0)) as silent, ThreadPoolExecutor() as pool:
        connection = reporting_sockets(HTTPSConnection, sockets.append)(*silent.getsockname(), timeout=10)
        connecting = pool.submit(connection.connect)
        [opened] = eventually(lambda: sockets, 5)
        with opened:
            opened.shutdown(socket.SHUT_RDWR)
        assert isinstance(connecting.exception(5), ssl.SSLError | ConnectionError)
        connection.close()


def test_a_connection_whose_socket_was_not_seen_is_not_used():
    class Moved:
        def connect(self):
            self.renamed = object()

    with pytest.raises(RuntimeError, match="urllib3"):
        reporting_sockets(Moved, [].append)().connect()
