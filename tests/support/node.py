"""Node, with the packages in tests/node."""

import os

import pytest

from tests.support.servers import ROOT, tls
from tests.support.services import program

FOLDER = ROOT / "tests" / "node"


def node_with(package):
    """The path of node, or skip the test and say how to get what is missing."""
    node = program("node", "nodejs", package="nodejs npm")
    if not (FOLDER / "node_modules" / package).is_dir():
        pytest.skip(f"needs the npm package {package} (run npm install in tests/node)")
    return node


def trusting_test_ca():
    """An environment in which node, curl and requests trust the test CA, and use no proxy."""
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    return direct | dict.fromkeys(["NODE_EXTRA_CA_CERTS", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE"], tls().ca)
