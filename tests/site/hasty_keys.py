"""The suite's site, with the times of fetching keys cut down to what a test can wait for."""

from handoff_rp.internal.trust import fetch, keysets
from tests.site.urls import urlpatterns  # noqa: F401

fetch.DEADLINE = 3.0
keysets.FRESH_FOR = keysets.MIN_INTERVAL = 3
