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
    """Return whether any of our routes is under ``i18n_patterns``, which Django allows only in the root URLconf."""
    translated = [entry for entry in get_resolver().url_patterns if type(entry.pattern) is LocalePrefixPattern]
    return any(list(_our_patterns(entry)) for entry in translated)


def shadowed_paths() -> dict[str, str]:
    """Find each of our URL paths that the site's URLconf sends to one of the site's views instead of ours.

    Return a dict that maps each such path to the site's URL pattern that matched it. Each path is tried with and
    without a trailing slash, because some patterns, such as Wagtail's catch-all, match only with the slash.
    """
    shadowed = {}
    for path in _published_paths():
        for spelling in (path, f"{path}/"):
            match = _match(spelling)
            if match is not None and route_of(match.func) is None:
                shadowed[spelling] = match.route
    return shadowed


def is_served(path: str) -> bool:
    """Return whether the path resolves to a view, other than a catch-all view that also matches a made-up path."""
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
    """Yield the path that ``reverse`` gives for each of our routes, without the site's script prefix."""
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
        # This also catches errors from a broken URLconf, which Django reports separately.
        return None


def _our_patterns(entry: URLPattern | URLResolver) -> Iterator[URLPattern]:
    if isinstance(entry, URLResolver):
        for child in entry.url_patterns:
            yield from _our_patterns(child)
    elif route_of(entry.callback):
        yield entry
