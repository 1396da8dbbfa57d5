"""The page that asks a signed-in person whether a handoff may replace them with someone else."""

import secrets
from typing import Any

from django.http import HttpRequest, HttpResponse
from django.urls import reverse

from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.browser import double_clicks, expiry, frames, signing_in, status_pages
from handoff_rp.internal.browser.status_pages import SignedIn
from handoff_rp.internal.http import callers, pages
from handoff_rp.internal.http.routes import GET, POST, Route, to_person
from handoff_rp.internal.request_state import audit_context, state_of
from handoff_rp.internal.sessions import redemption, refusal_messages
from handoff_rp.internal.sessions.refusal_messages import Explanation
from handoff_rp.internal.trust import registry
from handoff_rp.models import Provider

# Until the person answers, we keep the new sign-in under this key in ``request.session``.
_PENDING_KEY = "_handoff_pending"
# If the person stays in a session that the asking partner may not frame, we keep that partner's origins under this key.
# The browser would refuse the session's pages in that frame, so we show our own page there, also after a reload.
_OUTSIDE_FRAME_KEY = "_handoff_outside_frame"


def ask_later(request: HttpRequest, redeemed: redemption.Redemption, by_script: bool) -> None:
    """Save a new sign-in in the current user's Django session, with the names that the question will show."""
    person = redeemed.code.token.handoff
    request.session[_PENDING_KEY] = {
        "key": redemption.postpone(redeemed),
        # A random id that the form must post back. If the browser opens a second sign-in link, this id changes. So
        # submitting the form for the first link cannot sign the user in to the second link's account.
        "question": secrets.token_hex(16),
        "ancestors": redeemed.frame_ancestors,
        "person": status_pages.label(person),
        "email": person.email[: status_pages.MAX_LABEL] if person.name else "",
        "provider": str(redeemed.provider),
        "slug": redeemed.provider.slug,
        "by_script": by_script,
    }


def _answer_refusal(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    """Render the error page. If it is the waiting sign-in that was refused, the earlier person is still signed in."""
    if refusal.is_temporary:
        return to_person(request, refusal, description, restart_url=request.path)
    if refusal.error != "invalid_code":
        return to_person(request, refusal, description)
    explanation = Explanation(refusal.message, refusal.is_final)
    ancestors = state_of(request).error_page_ancestors
    with audit.tolerating("the error page could not say who is signed in"):
        provider = _provider_of_question(request.session.get(_PENDING_KEY, {}))
        if refusal.is_final:
            # Otherwise a reload would say that a new link is all that the person needs.
            request.session.pop(_PENDING_KEY, None)
        return status_pages.sign_in_failed(request, provider, ancestors, audit_context(request).request_id, explanation)
    return to_person(request, refusal, description, is_final=refusal.is_final)


def _answer_stale_form(request: HttpRequest) -> HttpResponse:
    """Answer a form that fails the CSRF check. The first click of a double click may have replaced the token."""
    if double_clicks.is_repeated(request):
        return _answer_second_click(request)
    return status_pages.stale_form(request)


def _answer_second_click(request: HttpRequest) -> HttpResponse:
    return double_clicks.follow_first(request) or status_pages.stale_form(request)


@Route("switch", GET + POST, "redemption_refused", _answer_refusal, stale_form=_answer_stale_form)
def switch(request: HttpRequest) -> HttpResponse:
    """Ask a signed-in user whether to switch to the account that a new handoff is for, and act on the answer."""
    pending = request.session.get(_PENDING_KEY, {})
    state_of(request).error_page_ancestors = pending.get("ancestors") or frames.session_ancestors(request)
    wants_switch = request.method == "POST" and request.POST.get("answer") == "switch"
    if wants_switch and double_clicks.is_repeated(request):
        return _answer_second_click(request)

    signed_in = status_pages.who_is_signed_in(request)
    if signed_in is None and request.method == "POST" and not callers.is_framed(request):
        return status_pages.stale_form(request)
    if signed_in is None:
        return pages.see_other(expiry.error_url(_provider_of_frame(request)))
    if not pending:
        return status_pages.stale_form(request) if wants_switch else _go_on_as_before(request, signed_in)
    if request.method != "POST":
        return _ask(request, pending, signed_in)
    if request.POST.get("question") != pending["question"]:
        # The user submitted an outdated form: their browser has since opened another sign-in link, perhaps for a
        # different account. So we ask again whether to switch accounts, this time for the newer link.
        return pages.see_other(reverse("handoff_rp:switch"))
    if wants_switch:
        return _switch_once(request, pending)
    return _stay(request, pending, signed_in)


def _provider_of_question(pending: dict[str, Any]) -> Provider | None:
    # A question from release 0.2.0 has no slug.
    return registry.find_provider(pending.get("slug", ""))


def _provider_of_frame(request: HttpRequest) -> Provider | None:
    if frames.session_ancestors(request):
        return expiry.provider_of_session(request)
    return expiry.provider_of_frame(request)


def _ask(request: HttpRequest, pending: dict[str, Any], signed_in: SignedIn) -> HttpResponse:
    return pages.form_page(
        request,
        "switch",
        pending["ancestors"],
        current=signed_in.name,
        question=pending["question"],
        person=pending["person"],
        email=pending["email"],
        provider=pending["provider"],
        has_run_out=not redemption.is_waiting(pending["key"]),
        restart_url=status_pages.new_sign_in_url(request, _provider_of_question(pending)),
    )


def _stay(request: HttpRequest, pending: dict[str, Any], signed_in: SignedIn) -> HttpResponse:
    del request.session[_PENDING_KEY]
    asking_frames = set(pending["ancestors"].split())
    if asking_frames and asking_frames.isdisjoint(frames.session_ancestors(request).split()):
        request.session[_OUTSIDE_FRAME_KEY] = pending["ancestors"]
    return _go_on_as_before(request, signed_in)


def _go_on_as_before(request: HttpRequest, signed_in: SignedIn) -> HttpResponse:
    ancestors = request.session.get(_OUTSIDE_FRAME_KEY)
    if ancestors and callers.is_framed(request):
        return status_pages.stays_outside_frame(request, signed_in, ancestors)
    return pages.see_other(signed_in.continue_url)


def _switch_once(request: HttpRequest, pending: dict[str, Any]) -> HttpResponse:
    """Switch accounts, unless another request for the same click is already doing so."""
    if not double_clicks.claim(request):
        return _answer_second_click(request)
    by_script = pending.get("by_script", False)
    request_id = audit_context(request).request_id
    try:
        with refusal_messages.keeping(request_id):
            redeemed = redemption.resume(pending["key"], framed=bool(pending["ancestors"]))
            record = redemption.start_session(redeemed)
        response = pages.see_other(redeemed.next)
        signing_in.login(request, response, record, redeemed, by_script=by_script)
    except Exception as error:
        # Unless we have an explanation, the question's own page says best what to do now.
        url = request.path
        if isinstance(error, Refusal) and not error.is_temporary:
            url = reverse("handoff_rp:error", query={"provider": pending.get("slug", ""), "request": request_id})
        double_clicks.note_failure(request, url)
        raise
    double_clicks.note_success(request, redeemed.next, by_script=by_script, language=redeemed.code.options.language)
    return response
