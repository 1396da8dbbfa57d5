"""Changes to one response that must take effect after our middleware has returned it.

The site's CSP middleware may run after ours, and it adds no policy to a response that has one. If we simply set the
header, the site's own policy would be lost. So we replace ``response.headers`` with an object that edits what is set.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from django.http import HttpResponseBase
from django.http.response import ResponseHeaders

CSP = "Content-Security-Policy"


def edit_policy(response: HttpResponseBase, edit: Callable[[str], str]) -> None:
    """Pass the response's Content-Security-Policy through ``edit``, and do the same for any that is set later.

    ``edit`` gets an empty string if the response has no policy yet.
    """
    headers = _EditedHeaders(dict(response.headers))
    headers.edit = edit
    headers[CSP] = response.headers.get(CSP, "")
    response.headers = headers


def copy_edited_policy(original: HttpResponseBase, replacement: HttpResponseBase) -> None:
    """Give a response the policy of the one that it replaces, and go on editing it as ``edit_policy`` did there."""
    headers = original.headers
    if not isinstance(headers, _EditedHeaders):
        return
    if headers.has_sites_policy:
        replacement.setdefault(CSP, headers[CSP])
    edit_policy(replacement, headers.edit)


def forbid_reports(response: HttpResponseBase) -> None:
    """Keep the response's own policy, and ignore every header that would make the browser send reports."""
    response.headers = _HeadersWithoutReports(dict(response.headers))


def before_close(response: Any, callback: Callable[[], None]) -> None:
    """Call back when the server closes the response. Django has no hook for one response after all its middleware."""
    response.close = partial(_call_then_close, callback, response.close)


def _call_then_close(callback: Callable[[], None], close: Callable[[], None]) -> None:
    try:
        callback()
    finally:
        close()


class _PlainlyPickledHeaders(ResponseHeaders):
    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as Django's own class, so that a site's page cache names no class of ours."""
        return ResponseHeaders, (dict(self),)


class _EditedHeaders(_PlainlyPickledHeaders):
    """Headers that edit each policy, and deny having one until the site has set its own."""

    edit: Callable[[str], str] = staticmethod(str)
    has_sites_policy = False

    def __setitem__(self, key: str, value: Any) -> None:
        if key.lower() == CSP.lower():
            self.has_sites_policy = bool(value)
            value = self.edit(value)
        super().__setitem__(key, value)

    def __contains__(self, key: object) -> bool:
        if str(key).lower() == CSP.lower():
            return self.has_sites_policy
        return super().__contains__(key)


class _HeadersWithoutReports(_PlainlyPickledHeaders):
    def __setitem__(self, key: str, value: Any) -> None:
        name = key.lower()
        asks_for_reports = name.endswith("-report-only") or name in ("reporting-endpoints", "report-to")
        replaces_policy = name == CSP.lower() and CSP in self
        if not asks_for_reports and not replaces_policy:
            super().__setitem__(key, value)
