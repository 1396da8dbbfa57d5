"""The embed script, and the private route that it and the handoff page talk to."""

import time
from functools import cache
from importlib.resources import files
from typing import Any

from django.http import HttpRequest, HttpResponse

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal.browser import cookies, previous_session
from handoff_rp.internal.http import callers, pages
from handoff_rp.internal.http.api import ApiRequest, ApiView
from handoff_rp.internal.http.routes import GET, POST, Route, as_json, to_script
from handoff_rp.internal.sessions import binding, codes, records
from handoff_rp.internal.store import rates
from handoff_rp.internal.text import digest, origin
from handoff_rp.views.redemption import RedemptionParser

_MAX_ORIGIN_LENGTH = 300


@Route("embed_script", GET)
def script(request: HttpRequest) -> HttpResponse:
    """Serve the embed script, which any partner's page may load."""
    headers = {
        "Cache-Control": "public, max-age=300",
        "Access-Control-Allow-Origin": "*",
        "Cross-Origin-Resource-Policy": "cross-origin",
    }
    return HttpResponse(_script_text(), content_type="text/javascript; charset=utf-8", headers=headers)


@cache
def _script_text() -> bytes:
    return (files("handoff_rp") / "static" / "handoff_rp" / "embed.js").read_bytes()


class EmbedView(ApiView):
    """The page in the embed script's hidden frame, and the questions that this page and the handoff page post."""

    route = Route("embed", GET + POST, answer=to_script, same_origin=True)
    parser_classes = (RedemptionParser,)

    def get(self, request: ApiRequest) -> HttpResponse:
        """Serve the page. Anyone may frame it, because the script needs it before it knows the provider.

        That is safe, because the page shows nobody's data.
        """
        return pages.isolated_page("embed", "*", with_script=True)

    def post(self, request: ApiRequest) -> HttpResponse:
        """Describe a code, begin a browser binding, or describe the frame's session, as the body asks."""
        try:
            posted: dict[str, Any] = request.data
        except ValueError as error:
            raise Refusal("invalid_request", f"the body cannot be read: {error}") from None
        if "code" in posted:
            return _describe_code(request.http_request, posted["code"])
        # The embedder is the origin of the partner's page, as the browser reported it with that page's message.
        embedder = posted.get("embedder")
        if not isinstance(embedder, str) or len(embedder) > _MAX_ORIGIN_LENGTH or origin(embedder) != embedder:
            raise Refusal("invalid_request", "embedder must be an origin")
        if posted.get("ask") == "challenge":
            return _begin_binding(request.http_request, embedder)
        return _describe_session(request.http_request, embedder)


def _begin_binding(request: HttpRequest, embedder: str) -> HttpResponse:
    new_binding = binding.begin("", "", here=False, embedder=embedder)
    response = as_json({"challenge": new_binding.challenge})
    cookies.add_binding(request, response, new_binding, framed=True)
    return response


def _describe_session(request: HttpRequest, embedder: str) -> HttpResponse:
    """Tell the script when to renew. A page that may not frame the session is told only that it has ended."""
    previous = previous_session.find(request, framed=True)
    if previous is None or embedder not in previous.record.frame_ancestors.split():
        return as_json({"ended": True})
    record = previous.record
    has_session_cookie = previous.session_key is None
    return as_json(
        {
            "remaining": record.expires_at - time.time() if has_session_cookie else 0,
            "life": record.expires_at - record.granted_at,
            "who": records.embed_id(record),
            "version": digest(repr(record.granted_at))[:16],
        }
    )


def _describe_code(request: HttpRequest, code: object) -> HttpResponse:
    """Tell a handoff page that cannot redeem its code where the code would lead, or that this person has used it.

    Any other code counts as a failed redemption, so that nobody can guess codes here faster than at ``session/redeem``.
    """
    with rates.limiting_failures("redeem", callers.source(request), config().rates["redeem"]):
        unspent = codes.peek(code)
        if unspent is not None:
            return as_json({"next": unspent.options.next})
        if not _was_used_by_this_person(request, code):
            raise codes.invalid("the code is neither unspent nor one that this person has used")
    return as_json({"own": True})


def _was_used_by_this_person(request: HttpRequest, code: object) -> bool:
    session_of_code = codes.session_started_by(code)
    if session_of_code is None:
        return False
    current = previous_session.find(request, framed=False)
    return current is not None and records.same_person(current.record, session_of_code)
