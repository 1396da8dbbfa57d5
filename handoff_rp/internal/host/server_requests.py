"""Access to the raw request that the server passes to Django: a WSGI environ or an ASGI scope.

Django and Sentry read parts of a request before any middleware runs. The ``request_started`` signal is the only hook
that runs earlier, and its receivers get the environ or the scope instead of an HttpRequest.
"""

from dataclasses import dataclass
from typing import Any

from django.http import HttpRequest
from django.urls import ResolverMatch, resolve

_APP_LABELS = ("handoff_rp", "handoff_authorize", "handoff_firstparty")
# Django's admin starts the URL names of a model's pages with the app label, as in "handoff_rp_provider_change".
_ADMIN_NAME_PREFIXES = tuple(f"{label}_" for label in _APP_LABELS)
# The WSGI environ keys that hold the raw request URL, which servers use for their access log.
_RAW_URI_MEMBERS = ("RAW_URI", "REQUEST_URI")


@dataclass(slots=True)
class ServerRequest:
    """A common interface for reading and modifying a WSGI environ or an ASGI scope."""

    members: dict[str, Any]
    is_asgi: bool

    @classmethod
    def of(cls, request: HttpRequest) -> "ServerRequest":
        """Return a ServerRequest for the WSGI environ or ASGI scope from which Django built ``request``."""
        scope = getattr(request, "scope", None)
        if scope is None:
            return cls(request.META, is_asgi=False)
        return cls(scope, is_asgi=True)

    @property
    def path(self) -> str:
        """Return the path that Django will resolve. It omits the prefix that the site is mounted at (SCRIPT_NAME)."""
        if not self.is_asgi:
            return str(self.members.get("PATH_INFO", ""))
        return str(self.members.get("path", "")).removeprefix(self.members.get("root_path", ""))

    @property
    def query(self) -> str:
        """Return the query string, still percent-encoded."""
        query: str | bytes = self.members.get("query_string" if self.is_asgi else "QUERY_STRING", "")
        if isinstance(query, bytes):
            return query.decode("latin-1")
        return query

    def set_query(self, query: str) -> None:
        """Replace the query string, and remove the original query string from the URL that the server will log."""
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
    # The root URLconf has no match for this path. But a middleware may still select another URLconf or language, and
    # the path may then lead to one of our views. So we guess whether the path is ours by looking at its segments.
    segments = path.rstrip("/").split("/")
    if any(label in segments for label in _APP_LABELS):
        return True
    # The site may serve our routes under any prefix. Without that prefix, each of our paths has two or three segments,
    # as in "session/start". So we try the last two segments, and the last three.
    endings = ["/" + "/".join(segments[-count:]) for count in (2, 3)]
    return any(_resolve(ending, "handoff_rp.urls") for ending in endings)


def _resolve(path: str, urlconf: str | None = None) -> ResolverMatch | None:
    try:
        return resolve(path, urlconf)
    except Exception:
        # Besides Resolver404, we catch the errors of a broken URLconf. Django will hit the same error when it resolves
        # the URL, and will report it properly.
        return None
