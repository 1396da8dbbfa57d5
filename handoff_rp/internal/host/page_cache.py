"""Keeps an individual response out of Django's page cache.

The documented way is to set ``Cache-Control: private``. But ``cache_page`` stores a response before any middleware can
add that header.

Django stores a response only if ``request._cache_update_cache`` is true. Setting that attribute to False is not enough,
because Django sets it to True after a cache miss. So we change the request's class to a subclass that defines the
attribute as a property. The property returns False if the response is private.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

# Django's attribute on a request, which tells its page cache to store the response.
_SHOULD_STORE = "_cache_update_cache"
# Our attribute on a request, which holds the ``is_private`` callback.
_VETO = "handoff_cache_veto"


def veto(request: Any, is_private: Callable[[], bool]) -> None:
    """Keep this request's response out of Django's page cache if the callback ``is_private`` returns True.

    ``is_private`` is called just before Django would store the response. ``request`` may be a Django request or a DRF
    request.
    """
    if request.method not in ("GET", "HEAD"):
        return
    if _VETO not in vars(request):
        request.__class__ = _subclass_with_veto(request.__class__)
    vars(request)[_VETO] = is_private


@cache
def _subclass_with_veto(request_class: type) -> type:
    members = {_SHOULD_STORE: property(_may_store, _set_should_store), "__module__": request_class.__module__}
    return type(request_class.__name__, (request_class,), members)


def _may_store(request: Any) -> bool:
    attributes = vars(request)
    if not attributes.get(_SHOULD_STORE):
        return False
    is_private = attributes[_VETO]
    return not is_private()


def _set_should_store(request: Any, value: bool) -> None:
    vars(request)[_SHOULD_STORE] = value
