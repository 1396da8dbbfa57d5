"""A request as the server hands it to Django: a WSGI environ or an ASGI scope.

Django and Sentry read parts of a request before any middleware runs. The signal ``request_started`` is the only
earlier moment, and its receivers get these raw values and no request object.
"""

from dataclasses import dataclass
from typing import Any

from django.http import HttpRequest
from django.urls import ResolverMatch, resolve

_APP_LABELS = ("handoff_rp", "handoff_authorize", "handoff_firstparty")
# The admin names each of its URLs after the app label, as in "handoff_rp_provider_change".
_ADMIN_NAME_PREFIXES = tuple(f"{label}_" for label in _APP_LABELS)
# Servers that log the request line take it from one of these members of the environ.
_RAW_URI_MEMBERS = ("RAW_URI", "REQUEST_URI")


@dataclass(slots=True)
class ServerRequest:
    """One way to read and change an environ or a scope."""

    members: dict[str, Any]
    is_asgi: bool

    @classmethod
    def of(cls, request: HttpRequest) -> "ServerRequest":
        """Return the environ or the scope from which Django made the request."""
        scope = getattr(request, "scope", None)
        if scope is None:
            return cls(request.META, is_asgi=False)
        return cls(scope, is_asgi=True)

    @property
    def path(self) -> str:
        """The path that Django will resolve, without the prefix under which the site is served."""
        if not self.is_asgi:
            return str(self.members.get("PATH_INFO", ""))
        return str(self.members.get("path", "")).removeprefix(self.members.get("root_path", ""))

    @property
    def query(self) -> str:
        """The query string, still percent-encoded."""
        query: str | bytes = self.members.get("query_string" if self.is_asgi else "QUERY_STRING", "")
        if isinstance(query, bytes):
            return query.decode("latin-1")
        return query

    def set_query(self, query: str) -> None:
        """Replace the query string, and cut the old one from the URL that the server will log."""
        if self.is_asgi:
            self.members["query_string"] = query.encode("latin-1")
            return
        self.members["QUERY_STRING"] = query
        for name in _RAW_URI_MEMBERS:
            if name in self.members:
                self.members[name] = self.members[name].partition("?")[0]

    def header(self, name: str) -> str:
        """Return a header's value, or an empty string. Give the name in lower case."""
        if not self.is_asgi:
            key = "CONTENT_TYPE" if name == "content-type" else f"HTTP_{name.upper()}"
            return str(self.members.get(key) or "")
        wanted = name.encode()
        values = [value.decode("latin-1") for key, value in self._asgi_headers() if key == wanted]
        separator = "; " if name == "cookie" else ","
        return separator.join(values)

    def set_content_type(self, value: str) -> None:
        if not self.is_asgi:
            self.members["CONTENT_TYPE"] = value
            return
        other_headers = [pair for pair in self._asgi_headers() if pair[0] != b"content-type"]
        self.members["headers"] = [*other_headers, (b"content-type", value.encode("latin-1"))]

    def _asgi_headers(self) -> Any:
        return self.members.get("headers", ())


def is_our_path(path: str) -> bool:
    """Return whether the path leads to one of this package's routes or admin pages."""
    match = _resolve(path)
    if match is not None:
        return hasattr(match.func, "handoff_route") or (match.url_name or "").startswith(_ADMIN_NAME_PREFIXES)
    # A middleware may yet choose a language prefix or another URLconf, so we can only judge by the path's segments.
    segments = path.rstrip("/").split("/")
    if any(label in segments for label in _APP_LABELS):
        return True
    # Each of our routes has two or three segments.
    endings = ["/" + "/".join(segments[-count:]) for count in (2, 3)]
    return any(_resolve(ending, "handoff_rp.urls") for ending in endings)


def _resolve(path: str, urlconf: str | None = None) -> ResolverMatch | None:
    try:
        return resolve(path, urlconf)
    except Exception:
        # This also covers a broken URLconf. Django meets the same error in a moment, and can report it properly.
        return None
