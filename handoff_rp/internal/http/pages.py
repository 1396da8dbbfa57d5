"""Renders this package's HTML pages, each with its own Content-Security-Policy."""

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
from django.template.loader import get_template
from django.urls import NoReverseMatch
from django.utils.encoding import iri_to_uri
from django.utils.safestring import SafeString, mark_safe

from handoff_rp.internal.host import responses
from handoff_rp.internal.http import page_language, ways_on
from handoff_rp.internal.state import follows_settings

_TEMPLATES = files("handoff_rp") / "templates"


@dataclass(frozen=True)
class _Inline:
    """An inline script or style sheet, with the hash that allows it in a Content-Security-Policy."""

    text: SafeString
    # The Content-Security-Policy hash source ('sha256-...') that allows exactly this text.
    hash_source: str


def isolated_page(name: str, ancestors: str, *, with_script: bool = False, **context: Any) -> HttpResponse:
    """Render a page that cannot leak its URL, which may contain an unredeemed handoff code, to a third party.

    See section 6.4 of draft-moros-oauth-browser-session-handoff. The site's templates are not used, because they could
    load a tracker. ``ancestors`` lists the origins that may frame the page. ``with_script`` inlines the file
    ``<name>.js``.
    """
    # The Content-Security-Policy allows our inline script and style by their hashes. If the site or its CDN minifies
    # the page, those hashes no longer match. So the policy also allows both by a nonce.
    nonce = secrets.token_urlsafe(16)
    style = _inline("page.css")
    context.update(page_language.as_context(page_language.of_our_texts()))
    context.update(style=style.text, ancestors=ancestors, handoff_nonce=nonce)
    directives = ["default-src 'none'"]
    if with_script:
        script = _inline(f"{name}.js")
        context["script"] = script.text
        directives.append(f"script-src {script.hash_source} 'nonce-{nonce}'")
    directives += [f"style-src {style.hash_source} 'nonce-{nonce}'", "connect-src 'self'", "form-action 'none'"]
    html = _own_engine().render_to_string(f"handoff_rp/{name}.html", context)
    response = _respond(html, "; ".join(directives), ancestors)
    # A site may add a Content-Security-Policy-Report-Only header. The browser would then report our inline script as a
    # violation. That report would include the page's URL, and so leak any handoff code in the URL.
    responses.forbid_reports(response)
    return response


def page(
    request: HttpRequest, name: str, ancestors: str = "", *, with_request: bool = False, **context: Any
) -> HttpResponse:
    """Render one of our pages from a template that the site may override.

    The site's template may load scripts or images that could leak the page's URL. So the URL must contain no secret.

    If ``with_request`` is true, the site's context processors run. They may query the database, so leave
    ``with_request`` false for a page that must work during a database outage.
    """
    template_name = f"handoff_rp/{name}.html"
    context = {"style": _inline("page.css").text, "ancestors": ancestors, **context}
    context.setdefault("answers_form", request.method == "POST")
    if "way_on" not in context:
        context["way_on"] = ways_on.choose(request, ancestors)
    try:
        template: Any = get_template(template_name)
    except TemplateDoesNotExist:
        # None of the site's template engines searches app directories (``APP_DIRS``), so we use our own engine.
        context.update(page_language.as_context(page_language.of_our_texts()))
        html = _own_engine().get_template(template_name).render(Context(context))
    else:
        context.update(page_language.as_context(page_language.of_template(template)))
        html = template.render(context, request if with_request else None)
    return _respond(html, "object-src 'none'", ancestors)


def form_page(request: HttpRequest, name: str, ancestors: str = "", **context: Any) -> HttpResponse:
    """Render one of our pages that has a form, with a CSRF token for posting that form back to this site."""
    response = page(request, name, ancestors, with_request=True, csrf_token=get_token(request), **context)
    # Our pages normally have ``Referrer-Policy: no-referrer``. That policy makes a browser send the header ``Origin:
    # null`` with a form, and Django's CSRF check rejects that origin. So a page with a form uses ``same-origin``.
    response["Referrer-Policy"] = "same-origin"
    return response


def see_other(url: str) -> HttpResponse:
    """Return a 303 redirect to ``url``.

    A 307 would make the browser post the form data to the new URL too (RFC 9700 section 4.12). Unlike Django's redirect
    classes, this function accepts a native app's custom URL scheme.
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
    """Return a template engine that prefers this package's templates to any overrides from the site."""
    return Engine(dirs=[str(_TEMPLATES)], app_dirs=True, libraries={"i18n": "django.templatetags.i18n"})
