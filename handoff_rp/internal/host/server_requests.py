"""A request as the server hands it to Django: a WSGI environ or an ASGI scope.

Django and Sentry read some of it before any middleware runs, so that is where we have to meet it.
"""

from dataclasses import dataclass
from typing import Any

from django.http import HttpRequest
from django.urls import ResolverMatch, resolve


@dataclass(slots=True)
class ServerRequest:
    members: dict[str, Any]
    is_asgi: bool

    @classmethod
    def of(cls, request: HttpRequest) -> "ServerRequest":
        scope = getattr(request, "scope", None)
        return cls(request.META, is_asgi=False) if scope is None else cls(scope, is_asgi=True)

    @property
    def path(self) -> str:
        if self.is_asgi:
            return str(self.members.get("path", "")).removeprefix(self.members.get("root_path", ""))
        return str(self.members.get("PATH_INFO", ""))

    @property
    def query(self) -> str:
        query: str | bytes = self.members.get("query_string" if self.is_asgi else "QUERY_STRING", "")
        return query if isinstance(query, str) else query.decode("latin-1")

    def set_query(self, query: str) -> None:
        if self.is_asgi:
            self.members["query_string"] = query.encode()
            return
        self.members["QUERY_STRING"] = query
        for name in self.members.keys() & {"RAW_URI", "REQUEST_URI"}:
            self.members[name] = self.members[name].partition("?")[0]

    def header(self, name: str) -> str:
        """``name`` is in lower case."""
        if not self.is_asgi:
            return str(self.members.get("CONTENT_TYPE" if name == "content-type" else f"HTTP_{name.upper()}") or "")
        wanted, separator = name.encode(), "; " if name == "cookie" else ","
        return separator.join([value.decode("latin-1") for key, value in self._headers() if key == wanted])

    def set_content_type(self, value: str) -> None:
        if self.is_asgi:
            others = [pair for pair in self._headers() if pair[0] != b"content-type"]
            self.members["headers"] = [*others, (b"content-type", value.encode("latin-1"))]
        else:
            self.members["CONTENT_TYPE"] = value

    def _headers(self) -> Any:
        return self.members.get("headers", ())


# Telling our routes and admin pages from the site's, before Django has made a request object.

_ADMIN_LABELS = ("handoff_rp", "handoff_authorize", "handoff_firstparty")
_ADMIN_NAMES = tuple(f"{label}_" for label in _ADMIN_LABELS)


def is_our_path(path: str) -> bool:
    if match := _resolve(path):
        return hasattr(match.func, "handoff_route") or (match.url_name or "").startswith(_ADMIN_NAMES)
    # A middleware has yet to choose the language prefix or the URLconf, so the end of the path has to do.
    segments = path.rstrip("/").split("/")
    endings = ("/" + "/".join(segments[-count:]) for count in (2, 3))
    return any(label in segments for label in _ADMIN_LABELS) or any(_resolve(end, "handoff_rp.urls") for end in endings)


def _resolve(path: str, urlconf: str | None = None) -> ResolverMatch | None:
    try:
        return resolve(path, urlconf)
    except Exception:  # also a broken URLconf, which Django meets again in a moment, where it can report it
        return None
