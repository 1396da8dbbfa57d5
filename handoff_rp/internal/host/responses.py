"""The site's CSP middleware may run after ours, and leaves a response alone if it has a policy.

So we replace ``response.headers`` with an object that has the last word on each policy that is set.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from django.http import HttpResponseBase
from django.http.response import ResponseHeaders

_CSP = "content-security-policy"


class _PickledPlainly(ResponseHeaders):
    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as Django's own class, so that a site's page cache names no class of ours."""
        return ResponseHeaders, (dict(self),)


class _Headers(_PickledPlainly):
    edit: Callable[[str], str] = staticmethod(str)
    site_has_policy = False

    def __setitem__(self, key: str, value: Any) -> None:
        if key.lower() == _CSP:
            self.site_has_policy, value = bool(value), self.edit(value)
        super().__setitem__(key, value)

    def __contains__(self, key: object) -> bool:
        return self.site_has_policy if str(key).lower() == _CSP else super().__contains__(key)


def edit_policy(response: HttpResponseBase, edit: Callable[[str], str]) -> None:
    """``edit`` is given the policy that the response has now, which may be "", and any that is set later."""
    headers = _Headers(dict(response.headers))
    headers.edit = edit
    headers["Content-Security-Policy"] = response.headers.get(_CSP, "")
    response.headers = headers


class _WithoutReports(_PickledPlainly):
    def __setitem__(self, key: str, value: Any) -> None:
        name = key.lower()
        asks_for_reports = name.endswith("-report-only") or name in ("reporting-endpoints", "report-to")
        replaces_policy = name == _CSP and _CSP in self
        if not asks_for_reports and not replaces_policy:
            super().__setitem__(key, value)


def forbid_reports(response: HttpResponseBase) -> None:
    """Keep the response's own policy, and ignore any header that would have the browser report on the page."""
    response.headers = _WithoutReports(dict(response.headers))


# Django has no hook for after one response, outside every middleware. Every server calls its ``close``.


def before_close(response: Any, callback: Callable[[], None]) -> None:
    response.close = partial(_call_both, callback, response.close)


def _call_both(callback: Callable[[], None], close: Callable[[], None]) -> None:
    try:
        callback()
    finally:
        close()
