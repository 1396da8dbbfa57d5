"""The embed script, and the private route that it and the handoff page talk to."""

import time
from functools import cache
from importlib.resources import files
from typing import Any

from django.http import HttpRequest, HttpResponse

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal.browser import binding_cookies, previous_session
from handoff_rp.internal.http import callers, pages
from handoff_rp.internal.http.api import ApiRequest, ApiView
from handoff_rp.internal.http.request_state import SiteRequest
from handoff_rp.internal.http.routes import GET, POST, Route, as_json, to_script
from handoff_rp.internal.sessions import binding, codes, records
from handoff_rp.internal.store import rates
from handoff_rp.internal.text import digest, origin
from handoff_rp.views.redemption import RedemptionParser


@cache
def _script() -> bytes:
    return (files("handoff_rp") / "static" / "handoff_rp" / "embed.js").read_bytes()


@Route("embed_script", GET)
def script(request: HttpRequest) -> HttpResponse:
    headers = {
        "Cache-Control": "public, max-age=300",
        "Access-Control-Allow-Origin": "*",
        "Cross-Origin-Resource-Policy": "cross-origin",
    }
    return HttpResponse(_script(), content_type="text/javascript; charset=utf-8", headers=headers)


class EmbedView(ApiView):
    route = Route("embed", GET + POST, answer=to_script, same_origin=True)
    parser_classes = (RedemptionParser,)

    def get(self, request: ApiRequest) -> HttpResponse:
        """Anyone may frame this page, as the script needs it before it knows the provider. It shows no one's data."""
        return pages.script_page("embed", "*")

    def post(self, request: ApiRequest) -> HttpResponse:
        try:
            posted: dict[str, Any] = request.data
        except ValueError as error:
            raise Refusal("invalid_request", f"the body cannot be read: {error}") from None
        if "code" in posted:
            return _about_code(request.http_request, posted["code"])
        # The origin of the page around the frame, as the browser reported it with that page's message.
        embedder = posted.get("embedder")
        if not isinstance(embedder, str) or len(embedder) > 300 or origin(embedder) != embedder:
            raise Refusal("invalid_request", "embedder must be an origin")
        return (_bind if posted.get("ask") == "challenge" else _status)(request.http_request, embedder)


def _bind(request: HttpRequest, embedder: str) -> HttpResponse:
    begun = binding.begin("", "", here=False, embedder=embedder)
    response = as_json({"challenge": begun.challenge})
    binding_cookies.add(request, response, begun, framed=True)
    return response


def _status(request: HttpRequest, embedder: str) -> HttpResponse:
    previous = previous_session.find(request, framed=True)
    if previous is None or embedder not in previous.record.frame_ancestors.split():
        return as_json({"ended": True})
    record = previous.record
    return as_json(
        {
            "remaining": record.expires_at - time.time() if previous.session_key is None else 0,
            "life": record.expires_at - record.granted_at,
            "who": records.embed_id(record),
            "version": digest(repr(record.granted_at))[:16],
        }
    )


def _about_code(request: SiteRequest, code: object) -> HttpResponse:
    """For a handoff page that cannot redeem its code. A guess counts as a failed redemption."""
    with rates.limiting_failures("redeem", callers.source(request), config().rates["redeem"]):
        if unspent := codes.peek(code):
            return as_json({"next": unspent.options.next})
        spent_on = codes.spent_on(code)
        previous = spent_on and previous_session.find(request, framed=False)
        if not spent_on or not previous or not previous.is_same_person(spent_on):
            raise codes.invalid("the code is neither unspent nor one that this person has used")
    return as_json({"own": True})
