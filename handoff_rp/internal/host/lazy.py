"""Django's lazy objects, where we need more than their public constructor offers."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

from django.utils.functional import LazyObject, SimpleLazyObject

from handoff_rp.context import Handoff

# dataclasses.asdict() and fields() look for this attribute on the object's real type, which no proxy can hide.
_HANDOFF_FIELDS = {field.name: field for field in fields(Handoff)}


class LazyHandoff(SimpleLazyObject):  # type: ignore[type-arg]
    """The value of ``request.handoff``. It calls its function when it is first used."""

    __dataclass_fields__ = _HANDOFF_FIELDS


class ReplaceableHandoff(LazyObject):  # type: ignore[type-arg]
    """The value of a socket's ``scope["handoff"]``.

    Channels copies the scope for each layer. A renewal can therefore reach the consumer only through a proxy that all
    the copies share.
    """

    __dataclass_fields__ = _HANDOFF_FIELDS

    def __init__(self, handoff: Handoff) -> None:
        self._wrapped = handoff


def replace(proxy: ReplaceableHandoff, handoff: Handoff) -> None:
    """Make the proxy stand for another handoff. This is no method, because a proxy shows only the handoff's own."""
    proxy._wrapped = handoff


def wrap_loader(value: object, wrapper: Callable[[Callable[[], Any]], Any]) -> None:
    """Have a SimpleLazyObject call ``wrapper(loader)`` where it would have called its loader. Ignore any other value.

    The object is changed in place. A second lazy object around it would break code that reads
    ``request.user._wrapped``, and would miss the references that earlier middleware has kept.
    """
    # isinstance() would ask a lazy object of another class for its __class__, and so load it.
    if issubclass(type(value), SimpleLazyObject):
        attributes = vars(value)
        attributes["_setupfunc"] = partial(wrapper, attributes["_setupfunc"])
