"""Chooses the link with which one of our pages leads on, when no partner's ``launch_url`` is known.

Nothing here queries the database, because an error page must lead on during an outage too.
"""

from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

from django.conf import settings
from django.http import HttpRequest
from django.shortcuts import resolve_url
from django.urls import NoReverseMatch, get_script_prefix, is_valid_path
from django.utils.translation import get_language
from django.utils.translation import gettext as _

from handoff_rp.internal.http import callers


@dataclass(frozen=True)
class WayOn:
    """A link. ``target`` is ``_top`` if it leaves a partner's frame."""

    url: str
    label: str
    target: str = ""


def choose(request: HttpRequest, ancestors: str, *, may_sign_in: bool = True) -> WayOn | None:
    """Return the link for someone who is not signed in. ``ancestors`` are the origins that may frame the page.

    Without a session, the browser refuses the site's own pages in a partner's frame. So there the link leads back to
    the partner, and there is none if we cannot tell which of its origins that is.

    ``may_sign_in`` is False if LOGIN_URL might only lead to the same failure again.
    """
    if callers.is_framed(request):
        origins = ancestors.split()
        if len(origins) != 1:
            return None
        return WayOn(origins[0], _("Go back to %(site)s") % {"site": urlsplit(origins[0]).hostname}, "_top")
    login_url = _served_url(request, settings.LOGIN_URL)
    if login_url and may_sign_in:
        return WayOn(login_url, _("Go to the sign-in page"))
    return WayOn(get_script_prefix(), _("Go to the start page"))


def home_url(request: HttpRequest) -> str:
    """Return the start page of someone who is signed in."""
    return _served_url(request, settings.LOGIN_REDIRECT_URL) or get_script_prefix()


def _served_url(request: HttpRequest, setting: str | None) -> str:
    """Return the URL that a setting such as LOGIN_URL names, or "" if the site has no page there.

    A site that only has handoffs often leaves these settings at Django's defaults, which lead to a 404.
    """
    try:
        url = resolve_url(setting) if setting else ""
    except NoReverseMatch:
        return ""
    parts = urlsplit(url)
    if not url or parts.netloc:
        return url
    path = "/" + unquote(parts.path).removeprefix(get_script_prefix())
    # Django's middleware adds a final slash or the prefix of ``i18n_patterns`` by a redirect.
    spellings = [path, f"/{get_language()}{path}"]
    if settings.APPEND_SLASH:
        spellings += [f"{spelling}/" for spelling in spellings]
    if any(is_valid_path(spelling, getattr(request, "urlconf", None)) for spelling in spellings):
        return url
    return ""
