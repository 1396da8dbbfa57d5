"""Inspects the site's URLconf to find the paths at which our routes are served."""

from collections.abc import Iterator
from urllib.parse import unquote

from django.urls import (
    LocalePrefixPattern,
    NoReverseMatch,
    ResolverMatch,
    URLPattern,
    URLResolver,
    get_resolver,
    get_script_prefix,
    resolve,
    reverse,
)

from handoff_rp.internal.http.routes import route_of


def has_language_prefix() -> bool:
    """Return whether any of our routes is under ``i18n_patterns``, which makes a URL depend on the language.

    Django allows ``i18n_patterns`` only in the root URLconf, so we look for it only there.
    """
    translated = [entry for entry in get_resolver().url_patterns if type(entry.pattern) is LocalePrefixPattern]
    return any(list(_our_patterns(entry)) for entry in translated)


def shadowed_paths() -> dict[str, str]:
    """Find the paths of our routes that the site's own URL patterns capture first.

    Return a dict that maps each captured path to the pattern that captured it. Some patterns, such as Wagtail's
    catch-all, match only a path with a trailing slash. So each path is tried with and without that slash.
    """
    shadowed = {}
    for path in _published_paths():
        for spelling in (path, f"{path}/"):
            match = _match(spelling)
            if match is not None and route_of(match.func) is None:
                shadowed[spelling] = match.route
    return shadowed


def is_served(path: str) -> bool:
    """Return whether the path resolves to a view that is not a catch-all.

    We treat a view as a catch-all if it still matches when the path's last segment is replaced with a made-up name.
    """
    match = _match(path)
    if match is None:
        return False
    parent = path.rstrip("/").rpartition("/")[0]
    final_slash = "/" if path.endswith("/") else ""
    made_up_match = _match(f"{parent}/no-such-page{final_slash}")
    return made_up_match is None or made_up_match.func is not match.func


def is_our_route(path: str) -> bool:
    """Return whether the root URLconf resolves this path to one of our routes."""
    match = _match(path)
    return match is not None and route_of(match.func) is not None


def is_sites_own_page(path: str) -> bool:
    """Return whether the path resolves to one of the site's own views, other than a catch-all view.

    The path is also tried with a trailing slash, because APPEND_SLASH may redirect to that URL.
    """
    return any(is_served(spelling) and not is_our_route(spelling) for spelling in (path, f"{path}/"))


def _published_paths() -> Iterator[str]:
    """Yield the path of each of our routes, without the prefix that the site is mounted at (SCRIPT_NAME)."""
    for pattern in _our_patterns(get_resolver()):
        arguments = ["slug"] if "slug" in pattern.pattern.regex.groupindex else []
        try:
            url = reverse(f"handoff_rp:{pattern.name}", args=arguments)
        except NoReverseMatch:
            continue
        yield "/" + unquote(url).removeprefix(get_script_prefix())


def _match(path: str) -> ResolverMatch | None:
    try:
        return resolve(path)
    except Exception:
        # Besides Resolver404, we catch the errors of a broken URLconf. Django reports those errors itself.
        return None


def _our_patterns(entry: URLPattern | URLResolver) -> Iterator[URLPattern]:
    if isinstance(entry, URLResolver):
        for child in entry.url_patterns:
            yield from _our_patterns(child)
    elif route_of(entry.callback):
        yield entry
