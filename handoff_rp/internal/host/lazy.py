"""Extends Django's lazy objects in ways that rely on their private attributes."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

from django.utils.functional import LazyObject, SimpleLazyObject

from handoff_rp.context import Handoff

# Handoff is the dataclass that describes the signed-in person, and the two classes below are proxies for it.
# ``dataclasses.asdict`` should work on the proxies too. It looks for ``__dataclass_fields__`` on the object's own
# class, so each proxy class sets that attribute to this dict.
_HANDOFF_FIELDS = {field.name: field for field in fields(Handoff)}


class LazyHandoff(SimpleLazyObject):  # type: ignore[type-arg]
    """The lazy object in ``request.handoff``. On first use, it loads the details of the signed-in person."""

    __dataclass_fields__ = _HANDOFF_FIELDS


class ReplaceableHandoff(LazyObject):  # type: ignore[type-arg]
    """A proxy for the details of the signed-in person, used as ``scope["handoff"]`` on a Channels WebSocket.

    Those details can change while the socket is open, for example when the session is renewed. Each Channels middleware
    copies the scope, so a new value in our copy would not reach the consumer. All the copies share this proxy, so we
    change what it wraps instead.
    """

    __dataclass_fields__ = _HANDOFF_FIELDS

    def __init__(self, handoff: Handoff) -> None:
        self._wrapped = handoff


def point_proxy_at(proxy: ReplaceableHandoff, handoff: Handoff) -> None:
    """Make ``proxy`` show new details of the signed-in person, for example after their session is renewed.

    ``proxy`` is a WebSocket's ``scope["handoff"]``, and it forwards attribute access to ``handoff`` from now on. This
    is a function and not a method, so that the proxy has no attributes besides those of ``handoff``.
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
