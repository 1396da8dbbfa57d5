"""Channels copies a scope for each layer, so a value that changes must be a proxy. Django's has no public setter."""

from django.utils.functional import LazyObject


class Proxy(LazyObject):  # type: ignore[type-arg]
    def __init__(self, value: object) -> None:
        self._wrapped = value


def replace(proxy: Proxy, value: object) -> None:
    proxy._wrapped = value
