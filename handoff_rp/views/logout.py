"""The view that logs a person out, and what it says when it cannot."""

from functools import partial

from django.conf import settings
from django.contrib import auth
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.shortcuts import resolve_url

from handoff_rp.errors import Refusal
from handoff_rp.internal.browser import frames, status_pages
from handoff_rp.internal.http import pages
from handoff_rp.internal.http.routes import GET, POST, Route, with_csrf_cookie
from handoff_rp.internal.request_state import audit_context


def _answer_get(request: HttpRequest) -> HttpResponseBase | None:
    """Answer someone who has opened the route's address. A GET logs nobody out, because any page could cause one."""
    if request.method not in GET:
        return None
    response = with_csrf_cookie(partial(status_pages.offer_sign_out, state="signed_in"))(request)
    response.status_code = 405
    response["Allow"] = "POST"
    return response


def _answer_stale_form(request: HttpRequest) -> HttpResponse:
    response = status_pages.offer_sign_out(request, "still_signed_in")
    response.status_code = 403
    return response


def _could_not_sign_out(request: HttpRequest, refusal: Refusal, description: str) -> HttpResponse:
    """Say that the person may still be signed in. This works without the database, which may be what has failed."""
    return pages.page(
        request,
        "status",
        frames.session_ancestors(request),
        state="sign_out_failed",
        continue_url=request.path,
        request_id=audit_context(request).request_id,
    )


@Route("logout", POST, answer=_could_not_sign_out, stale_form=_answer_stale_form, before_view=_answer_get)
def logout(request: HttpRequest) -> HttpResponse:
    """Log the person out. Then redirect to LOGOUT_REDIRECT_URL, or say that they are signed out."""
    was_signed_in = request.user.is_authenticated
    auth.logout(request)
    # We follow LOGOUT_REDIRECT_URL only outside a partner's iframe. A partner may frame the site's ordinary pages only
    # during a handoff session. That session has now ended, so the browser would refuse to show those pages in the
    # iframe.
    if settings.LOGOUT_REDIRECT_URL and not status_pages.ancestors_of_frame(request):
        return pages.see_other(resolve_url(settings.LOGOUT_REDIRECT_URL))
    return status_pages.signed_out(request, has_ended_a_session=was_signed_in)
