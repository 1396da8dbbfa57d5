"""Letting one partner frame the site's pages."""

import re
from functools import partial

from django.conf import settings
from django.http import HttpRequest, HttpResponseBase

from handoff_rp.internal.host import responses

_DIRECTIVE = re.compile(r"(?:^|(?<=[;,]))\s*frame-ancestors\b[^;,]*;?", re.IGNORECASE)


def is_framed(request: HttpRequest) -> bool:
    return request.META.get("HTTP_SEC_FETCH_DEST") in ("iframe", "frame")


def _with_ancestors(ancestors: str, policy: str) -> str:
    rest = _DIRECTIVE.sub("", policy).strip("; ")
    return f"{rest}; frame-ancestors {ancestors}".lstrip("; ")


def _set_by_view(response: HttpResponseBase) -> bool:
    """Whether an X-Frame-Options on the response is the view's own wish, and not the site's default."""
    names = [path.rpartition(".")[2] for path in settings.MIDDLEWARE]
    inside_ours = names[names.index("HandoffMiddleware") :] if "HandoffMiddleware" in names else names
    return "X-Frame-Options" in response and "XFrameOptionsMiddleware" not in inside_ours


def allow(response: HttpResponseBase, ancestors: str) -> None:
    if _set_by_view(response):
        return
    responses.edit_policy(response, partial(_with_ancestors, ancestors))
    del response["X-Frame-Options"]
    response.xframe_options_exempt = True  # type: ignore[attr-defined]
