"""Keeping one request's response out of Django's page cache.

The public way is the header ``Cache-Control: private``. But ``cache_page`` stores a response before any middleware has
seen it. What it and the cache middleware ask first is the request's ``_cache_update_cache``, which they set to True on
a miss, perhaps after we have read the handoff. So for this request we make that attribute a property.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

_FLAG, _VETO = "_cache_update_cache", "handoff_cache_veto"


def veto(request: Any, is_private: Callable[[], bool]) -> None:
    """Have the cache ask ``is_private`` before it stores the response. ``request`` may be Django's or DRF's."""
    if request.method not in ("GET", "HEAD"):
        return
    if _VETO not in vars(request):
        request.__class__ = _with_veto(request.__class__)
    vars(request)[_VETO] = is_private


def _may_store(request: Any) -> bool:
    return bool(vars(request).get(_FLAG)) and not vars(request)[_VETO]()


def _set_flag(request: Any, value: bool) -> None:
    vars(request)[_FLAG] = value


@cache
def _with_veto(request_class: type) -> type:
    members = {_FLAG: property(_may_store, _set_flag), "__module__": request_class.__module__}
    return type(request_class.__name__, (request_class,), members)
