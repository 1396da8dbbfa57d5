import pytest

from tests.search.calls import redis_is_interceptable


@pytest.fixture
def interceptable():
    with redis_is_interceptable():
        yield
