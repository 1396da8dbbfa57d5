"""Rendering the few pages that people see, each with its own Content-Security-Policy."""

import base64
import hashlib
import secrets
from dataclasses import dataclass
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
from handoff_rp.internal.state import follows_settings

_TEMPLATES = files("handoff_rp") / "templates"


@dataclass(frozen=True)
class _Inline:
    """A script or a style sheet that is written into the page."""

    text: SafeString
    # The source expression by which a policy allows exactly this text.
    hash_source: str


def isolated_page(name: str, ancestors: str, *, with_script: bool = False, **context: Any) -> HttpResponse:
    """Render a page that tells no third party its URL, which may hold a live code (handoff draft, section 6.4).

    The site's templates are not used, because they could bring in a tracker. ``ancestors`` lists the origins that may
    frame the page. ``with_script`` adds the script that has the page's name.
    """
    # A minifier in the site or its CDN changes the inline text, and so its hash. The nonce allows it all the same.
    nonce = secrets.token_urlsafe(16)
    style = _inline("page.css")
    context.update(style=style.text, ancestors=ancestors, handoff_nonce=nonce)
    directives = ["default-src 'none'"]
    if with_script:
        script = _inline(f"{name}.js")
        context["script"] = script.text
        directives.append(f"script-src {script.hash_source} 'nonce-{nonce}'")
    directives += [f"style-src {style.hash_source} 'nonce-{nonce}'", "connect-src 'self'", "form-action 'none'"]
    html = _own_engine().render_to_string(f"handoff_rp/{name}.html", context)
    response = _respond(html, "; ".join(directives), ancestors)
    # Under a report-only policy of the site's, the browser would report our inline script, along with the page's URL.
    responses.forbid_reports(response)
    return response


def page(
    request: HttpRequest, name: str, ancestors: str = "", *, with_request: bool = False, **context: Any
) -> HttpResponse:
    """Render a page whose template the site may override. Its URL holds no secret, so it may load the site's assets.

    ``with_request`` lets the site's context processors run. Leave it off where the database may be down.
    """
    template = f"handoff_rp/{name}.html"
    context = {"style": _inline("page.css").text, "ancestors": ancestors, **context}
    try:
        html: str = render_to_string(template, context, request if with_request else None)
    except TemplateDoesNotExist:
        # The site has no template engine that looks in the folders of apps.
        html = _own_engine().get_template(template).render(Context(context))
    return _respond(html, "object-src 'none'", ancestors)


def form_page(request: HttpRequest, name: str, ancestors: str = "", **context: Any) -> HttpResponse:
    """Render a page with a form that is posted back to us."""
    response = page(request, name, ancestors, with_request=True, csrf_token=get_token(request), **context)
    # Under our usual no-referrer, a browser posts a form with "Origin: null", which Django's CSRF check refuses.
    response["Referrer-Policy"] = "same-origin"
    return response


def see_other(url: str) -> HttpResponse:
    """Return a redirect with the status 303. A 307 would make the browser post the form on (RFC 9700 section 4.12).

    Unlike Django's redirects, this one may lead to a native app's own URL scheme.
    """
    return HttpResponse(status=303, headers={"Location": iri_to_uri(url)})


def is_login_redirect(response: HttpResponseBase) -> bool:
    """Return whether the response sends the browser to LOGIN_URL."""
    if "Location" not in response:
        return False
    try:
        target = urlsplit(response["Location"])
        login = urlsplit(resolve_url(settings.LOGIN_URL))
    except (ValueError, NoReverseMatch):
        return False
    return target.netloc == login.netloc and target.path == login.path


def _respond(html: str, policy: str, ancestors: str) -> HttpResponse:
    response = HttpResponse(html)
    sources = ancestors or "'none'"
    response["Content-Security-Policy"] = f"{policy}; base-uri 'none'; frame-ancestors {sources}"
    if ancestors:
        response.xframe_options_exempt = True
    else:
        response["X-Frame-Options"] = "DENY"
    return response


@cache
def _inline(name: str) -> _Inline:
    text = (_TEMPLATES / "handoff_rp" / name).read_text("utf-8")
    sha256 = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
    return _Inline(mark_safe(text), f"'sha256-{sha256}'")  # noqa: S308


@follows_settings
def _own_engine() -> Engine:
    """Return a template engine that finds our own templates before any of the site's."""
    return Engine(dirs=[str(_TEMPLATES)], app_dirs=True, libraries={"i18n": "django.templatetags.i18n"})
