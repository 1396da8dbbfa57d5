"""Our few pages. Each loads nothing, and runs nothing but what its policy names by hash."""

import base64
import hashlib
from functools import cache
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

from django.conf import settings
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.middleware.csrf import get_token
from django.shortcuts import resolve_url
from django.template import Context, Engine, TemplateDoesNotExist
from django.template.loader import render_to_string
from django.urls import NoReverseMatch
from django.utils.encoding import iri_to_uri
from django.utils.safestring import SafeString, mark_safe

from handoff_rp.internal.host import responses

_TEMPLATES = files("handoff_rp") / "templates"


@cache
def _inline(name: str) -> tuple[SafeString, str]:
    """A script or style sheet, and its source expression for the policy."""
    text = (_TEMPLATES / "handoff_rp" / name).read_text("utf-8")
    sha256 = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
    return mark_safe(text), f"'sha256-{sha256}'"  # noqa: S308


@cache
def _own_engine() -> Engine:
    return Engine(dirs=[str(_TEMPLATES)], app_dirs=True, libraries={"i18n": "django.templatetags.i18n"})


def _respond(html: str, policy: str, ancestors: str) -> HttpResponse:
    response = HttpResponse(html)
    response["Content-Security-Policy"] = f"{policy}; base-uri 'none'; frame-ancestors " + (ancestors or "'none'")
    if ancestors:
        response.xframe_options_exempt = True
    else:
        response["X-Frame-Options"] = "DENY"
    return response


def script_page(name: str, ancestors: str, **context: Any) -> HttpResponse:
    script, script_hash = _inline(f"{name}.js")
    return own_page(name, ancestors, f"script-src {script_hash}; ", script=script, **context)


def own_page(name: str, ancestors: str, script_policy: str = "", **context: Any) -> HttpResponse:
    """Render a page that tells no third party its URL, which may hold a live code (handoff draft, section 6.4).

    The site's templates are not used, as they could bring in a tracker. And a report-only policy of the site's would
    have the browser send the URL to its collector, with a complaint about our inline script.
    """
    style, style_hash = _inline("page.css")
    html = _own_engine().render_to_string(f"handoff_rp/{name}.html", context | {"style": style, "ancestors": ancestors})
    policy = f"default-src 'none'; {script_policy}style-src {style_hash}; connect-src 'self'; form-action 'none'"
    response = _respond(html, policy, ancestors)
    responses.forbid_reports(response)
    return response


def page(
    request: HttpRequest, name: str, ancestors: str = "", *, with_request: bool = False, **context: Any
) -> HttpResponse:
    """A page whose template the site may override. Its URL holds no secret, so it may load the site's assets."""
    template, context = f"handoff_rp/{name}.html", {"style": _inline("page.css")[0], "ancestors": ancestors, **context}
    try:
        html: str = render_to_string(template, context, request if with_request else None)
    except TemplateDoesNotExist:
        html = _own_engine().get_template(template).render(Context(context))
    return _respond(html, "object-src 'none'", ancestors)


def form_page(request: HttpRequest, name: str, ancestors: str = "", **context: Any) -> HttpResponse:
    response = page(request, name, ancestors, with_request=True, csrf_token=get_token(request), **context)
    # Under no-referrer a form is posted with "Origin: null", which Django's CSRF check refuses.
    response["Referrer-Policy"] = "same-origin"
    return response


def see_other(url: str) -> HttpResponse:
    """Never a 307, which would post the form on (RFC 9700 section 4.12). It may lead to an app's own scheme."""
    return HttpResponse(status=303, headers={"Location": iri_to_uri(url)})


def is_login_redirect(response: HttpResponseBase) -> bool:
    if "Location" not in response:
        return False
    try:
        target, login = urlsplit(response["Location"]), urlsplit(resolve_url(settings.LOGIN_URL))
    except (ValueError, NoReverseMatch):
        return False
    return (target.netloc, target.path) == (login.netloc, login.path)
