"""Changes a response in ways that take effect after HandoffMiddleware has returned the response.

The main case is the Content-Security-Policy (CSP) header. The site's CSP middleware may process a response after
HandoffMiddleware, and it skips a response that already has a CSP header. If we simply set that header, the site's own
policy would be lost. So we replace ``response.headers`` with an object that edits the policy when the site sets it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from django.http import HttpResponseBase
from django.http.response import ResponseHeaders

CSP = "Content-Security-Policy"


def edit_policy(response: HttpResponseBase, edit: Callable[[str], str]) -> None:
    """Pass the response's Content-Security-Policy header through ``edit``, now and whenever it is set again.

    ``edit`` receives an empty string if the response has no such header yet.
    """
    headers = _EditedHeaders(dict(response.headers))
    headers.edit = edit
    headers[CSP] = response.headers.get(CSP, "")
    response.headers = headers


def copy_edited_policy(original: HttpResponseBase, replacement: HttpResponseBase) -> None:
    """Carry the effect of ``edit_policy`` over from the response ``original`` to the response ``replacement``.

    A middleware may replace a response whose Content-Security-Policy we have edited. If ``replacement`` has no policy,
    it gets the policy of ``original``. Any policy that ``replacement`` has or later gets is edited in the same way.
    """
    headers = original.headers
    if not isinstance(headers, _EditedHeaders):
        return
    if headers.has_sites_policy:
        replacement.setdefault(CSP, headers[CSP])
    edit_policy(replacement, headers.edit)


def forbid_reports(response: HttpResponseBase) -> None:
    """Make the response ignore later attempts to replace its Content-Security-Policy or add CSP reporting headers."""
    response.headers = _HeadersWithoutReports(dict(response.headers))


def before_close(response: Any, callback: Callable[[], None]) -> None:
    """Call ``callback`` when the server closes the response.

    Django has no other per-response hook that runs after all middleware.
    """
    response.close = partial(_call_then_close, callback, response.close)


def _call_then_close(callback: Callable[[], None], close: Callable[[], None]) -> None:
    try:
        callback()
    finally:
        close()


class _PlainlyPickledHeaders(ResponseHeaders):
    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle as Django's ResponseHeaders, so that a cached response does not refer to any class in this package."""
        return ResponseHeaders, (dict(self),)


class _EditedHeaders(_PlainlyPickledHeaders):
    """These response headers pass each Content-Security-Policy (CSP) value through the function ``edit``.

    A site's CSP middleware skips a response that already has a CSP header, so our header would keep out the site's
    policy. To prevent that, ``CSP in headers`` is false until the site has set a policy of its own.
    """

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
