"""Serves ``embed.js``, which shows this site in a partner's page, and answers the requests that our scripts make."""

import time
from functools import cache
from importlib.resources import files
from typing import Any

from django.contrib import auth
from django.http import HttpRequest, HttpResponse

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal.browser import cookies, previous_session
from handoff_rp.internal.browser.previous_session import PreviousSession
from handoff_rp.internal.http import callers, pages, ways_on
from handoff_rp.internal.http.api import ApiRequest, ApiView
from handoff_rp.internal.http.routes import GET, POST, Route, as_json, to_script
from handoff_rp.internal.sessions import binding, codes, records, refusal_messages
from handoff_rp.internal.store import rates
from handoff_rp.internal.text import digest, origin
from handoff_rp.internal.trust import registry
from handoff_rp.views.redemption import RedemptionParser

_MAX_ORIGIN_LENGTH = 300


@Route("embed_script", GET)
def script(request: HttpRequest) -> HttpResponse:
    """Serve ``embed.js``, the script that partners load on their pages to show this site in an iframe."""
    headers = {
        "Cache-Control": "public, max-age=300",
        "Access-Control-Allow-Origin": "*",
        "Cross-Origin-Resource-Policy": "cross-origin",
    }
    return HttpResponse(_read_static("embed.js"), content_type="text/javascript; charset=utf-8", headers=headers)


@Route("embed_types", GET)
def types(request: HttpRequest) -> HttpResponse:
    """Serve the TypeScript declarations of ``embed.js``, as plain text so that a browser shows them."""
    return HttpResponse(_read_static("embed.d.ts"), content_type="text/plain; charset=utf-8")


@cache
def _read_static(name: str) -> bytes:
    return (files("handoff_rp") / "static" / "handoff_rp" / name).read_bytes()


class EmbedView(ApiView):
    """The server side of ``embed.js``, the script with which a partner's page shows this site in an iframe.

    A GET serves a helper page that the script loads in a hidden iframe. A POST answers a question from our JavaScript,
    such as how long the session has left.
    """

    route = Route("embed", GET + POST, answer=to_script, same_origin=True)
    parser_classes = (RedemptionParser,)

    def get(self, request: ApiRequest) -> HttpResponse:
        """Serve the page through which a partner's page makes requests to this site.

        The partner's page runs our script ``embed.js``, which loads this page in a hidden iframe. The request does not
        say which partner it comes from, so we cannot look up that partner's allowed origins. We therefore let any
        origin frame the page. That is safe, because the page shows no user data.
        """
        return pages.isolated_page("embed", "*", with_script=True, home_url=ways_on.home_url(request.http_request))

    def post(self, request: ApiRequest) -> HttpResponse:
        """Answer a JSON request from the JavaScript that this package runs in the browser.

        If the body has a ``code`` field, say where that handoff code leads, or that the signed-in user has already used
        it. Otherwise the field ``ask`` selects the answer:

        - ``challenge``: return a new PKCE challenge, and put the verifier in a cookie.
        - ``allowed``: say whether a provider lets the partner's page frame the site.
        - ``refusal``: say what the person may be told about a refused redemption.
        - ``sign-out``: end the session in the partner's frames.
        - Anything else: say how long that session has left.
        """
        try:
            posted: dict[str, Any] = request.data
        except ValueError as error:
            raise Refusal("invalid_request", f"the body cannot be read: {error}") from None
        if "code" in posted:
            return _describe_code(request.http_request, posted["code"])
        # ``embedder`` is the origin of the partner's page that contains our iframe. Our script takes it from the
        # ``origin`` of a ``postMessage`` event, which the browser sets.
        embedder = posted.get("embedder")
        if not isinstance(embedder, str) or len(embedder) > _MAX_ORIGIN_LENGTH or origin(embedder) != embedder:
            raise Refusal("invalid_request", "embedder must be an origin")
        question = posted.get("ask")
        if question == "challenge":
            return _begin_binding(request.http_request, embedder)
        if question == "allowed":
            return _describe_framing(embedder, posted)
        if question == "refusal":
            return _describe_refusal(posted.get("request"))
        if question == "sign-out":
            return _sign_out(request.http_request, embedder, posted.get("who"))
        return _describe_session(request.http_request, embedder)


def _begin_binding(request: HttpRequest, embedder: str) -> HttpResponse:
    new_binding = binding.begin("", "", here=False, embedder=embedder)
    response = as_json({"challenge": new_binding.challenge})
    cookies.add_binding(request, response, new_binding, framed=True)
    return response


def _describe_framing(embedder: str, posted: dict[str, Any]) -> HttpResponse:
    """Respond with whether a provider's ``frame_ancestors`` has the partner's page, and every page that frames it.

    This is no secret, because the handoff page's Content-Security-Policy shows the list to anyone.
    """
    slug = posted.get("provider")
    other_ancestors = posted.get("ancestors", [])
    if not isinstance(slug, str) or not isinstance(other_ancestors, list):
        raise Refusal("invalid_request", "provider must be a string, and ancestors a list")
    provider = registry.find_provider(slug)
    allowed_origins = provider.frame_ancestors if provider else []
    return as_json({"allowed": all(ancestor in allowed_origins for ancestor in [embedder, *other_ancestors])})


def _describe_refusal(request_id: object) -> HttpResponse:
    """Respond with what the error page would say of the refused redemption with this request id."""
    explanation = refusal_messages.find(request_id)
    return as_json({"message": explanation.message, "isFinal": explanation.is_final})


def _find_session(request: HttpRequest, embedder: str) -> PreviousSession | None:
    """Return the session of the frames on the partner's page at the origin ``embedder``, even if it has run out.

    Other pages of the partner's site send the same cookies. Unless they may frame the session too, they get None.
    """
    previous = previous_session.find(request, framed=True)
    if previous is None or embedder not in previous.record.frame_ancestors.split():
        return None
    return previous


def _sign_out(request: HttpRequest, embedder: str, only_who: object) -> HttpResponse:
    """End the session in the partner's frames, as a logout does. With ``only_who``, it must be that person's.

    The answer is the same whether or not there was a session, so that it tells another origin nothing.
    """
    previous = _find_session(request, embedder)
    if previous is not None and only_who in (None, records.embed_id(previous.record)):
        auth.logout(request)
    return as_json({"signedOut": True})


def _describe_session(request: HttpRequest, embedder: str) -> HttpResponse:
    """Respond with how long the session in a partner's iframe has left, so that our script can schedule a renewal.

    ``embedder`` is the origin of the partner's page that contains the iframe. The response is ``{"ended": true}`` if
    there is no session, or if that origin is not allowed to show the session's pages in an iframe.
    """
    previous = _find_session(request, embedder)
    if previous is None:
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
    """Respond with information about a handoff code that the browser could not redeem.

    For an unused code, the response holds ``next``, the path that the user was meant to land on. For a code that the
    signed-in person has already redeemed, the response is ``{"own": true}``.

    Any other code is rejected, and counts against the rate limit for failed redemptions. So this endpoint does not let
    anyone guess codes faster than ``session/redeem`` does.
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
