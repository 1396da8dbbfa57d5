"""This module adds our metrics to Prometheus's default registry, if the ``metrics`` extra is installed."""

from importlib.util import find_spec

ENABLED = find_spec("prometheus_client") is not None

# Prometheus lets a process register each metric only once. Our other in-memory state is discarded and rebuilt whenever
# a test changes a setting. The metrics must not be rebuilt, so they are module-level objects.
if ENABLED:
    from prometheus_client import Counter, Histogram

    # Prometheus keeps a separate series in memory for each label value. So we use only a few fixed values. If a label
    # held text from a request, any caller could make the memory use grow without limit.
    _events = Counter("handoff_rp_events", "Audit events.", ["event"])
    _requests = Counter("handoff_rp_requests", "Requests to the handoff routes.", ["route", "status"])
    _latency = Histogram("handoff_rp_request_seconds", "Time spent in the handoff routes.", ["route"])


def count_event(event: str) -> None:
    """Increment the Prometheus counter of audit events with this name."""
    if ENABLED:
        _events.labels(event).inc()


def count_request(route: str, status: int, seconds: float) -> None:
    """Count one request to one of our routes, and record how long it took."""
    if ENABLED:
        _requests.labels(route, status).inc()
        _latency.labels(route).observe(seconds)
