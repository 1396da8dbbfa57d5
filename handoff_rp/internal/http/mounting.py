"""Where the site's URLconf has put our routes."""

from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import unquote

from django.urls import (
    LocalePrefixPattern,
    NoReverseMatch,
    Resolver404,
    URLPattern,
    URLResolver,
    get_resolver,
    get_script_prefix,
    resolve,
    reverse,
)

from handoff_rp.internal.http.routes import route_of


def has_language_prefix() -> bool:
    """Django allows ``i18n_patterns`` in the root URLconf only."""
    return any(any(_ours(each)) for each in get_resolver().url_patterns if type(each.pattern) is LocalePrefixPattern)


def shadowed() -> dict[str, str]:
    """From each path of ours that another view answers to the pattern of that view.

    A catch-all may take one spelling and leave the other: Wagtail's takes only paths with a final slash.
    """
    found = {}
    for pattern in _ours(get_resolver()):
        arguments = ["slug"] if "slug" in pattern.pattern.regex.groupindex else []
        with suppress(NoReverseMatch):
            published = reverse(f"handoff_rp:{pattern.name}", args=arguments)
            path = "/" + unquote(published).removeprefix(get_script_prefix())
            for spelling in (path, f"{path}/"):
                with suppress(Resolver404):
                    if not route_of((match := resolve(spelling)).func):
                        found[spelling] = match.route
    return found


def is_served(path: str) -> bool:
    """Whether a view is there for this path. One that takes a made-up neighbour too is a catch-all, and is not."""
    view = _view(path)
    return view is not None and view is not _view(f"{path.rpartition('/')[0]}/no-such-page")


def _view(path: str) -> object:
    try:
        return resolve(path).func
    except Resolver404:
        return None


def _ours(entry: URLPattern | URLResolver) -> Iterator[URLPattern]:
    if isinstance(entry, URLResolver):
        for each in entry.url_patterns:
            yield from _ours(each)
    elif route_of(entry.callback):
        yield entry
