"""Extends Django's lazy objects in ways that rely on their private attributes."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

from django.utils.functional import LazyObject, SimpleLazyObject

from handoff_rp.context import Handoff

# The two proxy classes below wrap a Handoff, which is a dataclass. ``dataclasses.asdict`` looks for
# ``__dataclass_fields__`` on the proxy's own class, so each proxy class must define that attribute.
_HANDOFF_FIELDS = {field.name: field for field in fields(Handoff)}


class LazyHandoff(SimpleLazyObject):  # type: ignore[type-arg]
    """The lazy object in ``request.handoff``, which loads the Handoff on first use."""

    __dataclass_fields__ = _HANDOFF_FIELDS


class ReplaceableHandoff(LazyObject):  # type: ignore[type-arg]
    """A proxy for a Handoff, used as ``scope["handoff"]`` on a Channels WebSocket connection.

    Each Channels middleware copies the scope. So when a session is renewed, the consumer can see the new Handoff only
    through a proxy that all those copies share.
    """

    __dataclass_fields__ = _HANDOFF_FIELDS

    def __init__(self, handoff: Handoff) -> None:
        self._wrapped = handoff


def replace(proxy: ReplaceableHandoff, handoff: Handoff) -> None:
    """Make ``proxy`` wrap ``handoff`` in place of its current Handoff.

    This is a function and not a method, so that the proxy exposes only the attributes of a Handoff.
    """
    proxy._wrapped = handoff


def wrap_loader(value: object, wrapper: Callable[[Callable[[], Any]], Any]) -> None:
    """Make the SimpleLazyObject ``value`` get its contents through ``wrapper``.

    On first use, a SimpleLazyObject calls the function that it was created with. After this call, ``value`` passes that
    function to ``wrapper`` and uses the result. If ``value`` is not a SimpleLazyObject, nothing happens.

    We modify ``value`` in place, because an earlier middleware may already hold a reference to it. Also, nesting it in
    a second lazy object would break code that reads ``request.user._wrapped``.
    """
    # ``isinstance`` can read ``value.__class__``, and reading that attribute evaluates a lazy object. So we check
    # ``type(value)`` instead.
    if issubclass(type(value), SimpleLazyObject):
        attributes = vars(value)
        attributes["_setupfunc"] = partial(wrapper, attributes["_setupfunc"])
