"""Keeping one request's response out of Django's page cache.

The public way is the header ``Cache-Control: private``, but ``cache_page`` stores a response before any middleware can
add that. Both ``cache_page`` and the cache middleware first read the request's ``_cache_update_cache``. They also set
it to True after a cache miss, which would undo a plain False of ours. So we give this one request a subclass in which
that attribute is a property.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

_DJANGOS_FLAG = "_cache_update_cache"
_VETO = "handoff_cache_veto"


def veto(request: Any, is_private: Callable[[], bool]) -> None:
    """Have the page cache call ``is_private`` before it stores the response. ``request`` may be Django's or DRF's."""
    if request.method not in ("GET", "HEAD"):
        return
    if _VETO not in vars(request):
        request.__class__ = _subclass_with_veto(request.__class__)
    vars(request)[_VETO] = is_private


@cache
def _subclass_with_veto(request_class: type) -> type:
    members = {_DJANGOS_FLAG: property(_may_store, _set_flag), "__module__": request_class.__module__}
    return type(request_class.__name__, (request_class,), members)


def _may_store(request: Any) -> bool:
    attributes = vars(request)
    if not attributes.get(_DJANGOS_FLAG):
        return False
    is_private = attributes[_VETO]
    return not is_private()


def _set_flag(request: Any, value: bool) -> None:
    vars(request)[_DJANGOS_FLAG] = value
