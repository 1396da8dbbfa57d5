import json
import logging
import secrets
from collections.abc import Callable
from functools import wraps

import requests
from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect, JsonResponse
from django.middleware.csrf import rotate_token
from django.shortcuts import redirect, render
from django.utils.deprecation import MiddlewareMixin
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_POST

from example_project.local import SITE_URL
from example_project.portal import idp, reports, sign_outs
from example_project.portal.reports import HOSTS, client
from handoff_rp.partner import HandoffError

View = Callable[[HttpRequest], HttpResponse]

logger = logging.getLogger(__name__)
# An open dashboard asks for a link at each renewal, so the session keeps only this many of the latest access tokens.
TOKENS_HELD = 10


def keys(request: HttpRequest) -> HttpResponse:
    return JsonResponse(idp.key_set("idp"))


@never_cache
def home(request: HttpRequest) -> HttpResponse:
    context = {
        "accounts": idp.ACCOUNTS,
        "bookmark": f"{HOSTS['t-1042']}/drafts/",
        "has_colleague": request.session.get("sub") in idp.COLLEAGUES,
    }
    return render(request, "portal/home.html", context)


@never_cache
def out_of_date(request: HttpRequest, reason: str = "") -> HttpResponse:
    """``CSRF_FAILURE_VIEW``: answer a page that was left open while someone else signed in."""
    return render(request, "portal/out_of_date.html", status=403)


@require_POST
def sign_in(request: HttpRequest) -> HttpResponse:
    sub = request.POST.get("account", "")
    if sub not in idp.ACCOUNTS:
        return redirect("home")
    if sub != request.session.get("sub"):
        account = idp.ACCOUNTS[sub]
        sign_outs.begin(request)
        # As Django's login() does. A page that the earlier person left open can then get no link for this one.
        rotate_token(request)
        request.session.update({"sub": sub, "name": account.name, "sid": secrets.token_hex(16), "held": []})
        request.session["reports_url"] = HOSTS[idp.ACCOUNTS[account.acts_for or sub].tenant]
    return HttpResponseRedirect(handoff_url(request, request.POST.get("code_challenge")), status=303)


@never_cache
def launch(request: HttpRequest) -> HttpResponse:
    """The provider's ``launch_url``. Passing the challenge on ties the code to the browser that began at Reports."""
    challenge = request.GET.get("code_challenge")
    if not challenge:
        return redirect("home")
    if "sub" not in request.session:
        return render(request, "portal/home.html", {"accounts": idp.ACCOUNTS, "code_challenge": challenge})
    return redirect(handoff_url(request, challenge))


def handoff_url(request: HttpRequest, code_challenge: str | None = None) -> str:
    """``client.handoff_url()`` does this in one call. We use ``exchange()`` to keep the token for ``revoke``."""
    # Nobody gets a link while an earlier person may be signed in at Reports in this browser. It would lead to the
    # question whether to switch accounts, and "Stay signed in" would show the earlier person's pages.
    sign_outs.finish(request)
    subject_token, actor_token = idp.tokens(request.session["sub"], request.session["sid"])
    result = client.exchange(
        subject_token,
        actor_token=actor_token,
        handoff=True,
        user_agent=request.headers.get("User-Agent"),
        code_challenge=code_challenge,
    )
    held = [*request.session["held"], result.access_token]
    request.session["held"] = held[-TOKENS_HELD:]
    return str(result.handoff_uri)


def signed_in(view: View) -> View:
    @wraps(view)
    def guarded(request: HttpRequest) -> HttpResponse:
        return view(request) if "sub" in request.session else redirect("home")

    return guarded


@never_cache
@signed_in
def embed(request: HttpRequest) -> HttpResponse:
    if sign_outs.unfinished(request):
        return redirect("home")
    return render(request, "portal/embed.html")


@never_cache
@require_POST
def link(request: HttpRequest) -> HttpResponse:
    """Give the embed script a link for the person who is signed in at the portal.

    The link is as good as their password, so the person comes from the session alone, the request must pass the CSRF
    check, and nothing may cache the answer. A failure is a status: ``fetch`` would follow a redirect to a sign-in page,
    and take its 200 for success.
    """
    if "sub" not in request.session:
        return JsonResponse({"error": "You are not signed in at the portal."}, status=403)
    try:
        url = handoff_url(request, request.POST.get("code_challenge") or None)
    except HandoffError as error:
        logger.warning("Reports gave no link: %s (request id %s)", error, error.request_id)
        return JsonResponse({"error": "Reports gave no link."}, status=502)
    return JsonResponse({"url": url})


@require_POST
@signed_in
def colleagues_link(request: HttpRequest) -> HttpResponse:
    """Stand in for a link that a colleague has sent. Do not copy this: a real portal signs nobody in as another."""
    colleague = idp.COLLEAGUES.get(request.session["sub"])
    if colleague is None or sign_outs.unfinished(request):
        return redirect("home")
    # With this login's sid, signing out here also ends the colleague's session in this browser.
    subject_token, _ = idp.tokens(colleague, request.session["sid"])
    return HttpResponseRedirect(client.handoff_url(subject_token), status=303)


@require_POST
@signed_in
def call_api(request: HttpRequest) -> HttpResponse:
    """With the token of the latest handoff, even a revoked or expired one, to show how the API answers that."""
    held = request.session["held"]
    headers = {"Authorization": f"Bearer {held[-1]}"} if held else {}
    answer = requests.get(f"{SITE_URL}/api/reports/", headers=headers, timeout=10)
    return render(request, "portal/api.html", {"answer": answer, "body": json.dumps(answer.json(), indent=2)})


@require_POST
@signed_in
def renew(request: HttpRequest) -> HttpResponse:
    extra_perms = (idp.WRITE, idp.APPROVE) if "promote" in request.POST else ()
    subject_token, actor_token = idp.tokens(request.session["sub"], request.session["sid"], extra_perms)
    count = client.renew(subject_token, actor_token=actor_token)
    messages.success(request, f"Sessions renewed at Reports: {count}.")
    return redirect("home")


@require_POST
@signed_in
def revoke(request: HttpRequest) -> HttpResponse:
    held = request.session["held"]
    for access_token in held:
        client.revoke(access_token)
    messages.success(request, f"Access tokens revoked: {len(held)}. The sessions that they started have ended.")
    return redirect("home")


@require_POST
def sign_out(request: HttpRequest) -> HttpResponse:
    if "sub" in request.session:
        sign_outs.begin(request, everywhere="everywhere" in request.POST)
    finish_sign_outs(request, "You are signed out of the portal.")
    return redirect("home")


@require_POST
def retry_sign_out(request: HttpRequest) -> HttpResponse:
    finish_sign_outs(request, "No sign-out is left to retry.")
    return redirect("home")


def finish_sign_outs(request: HttpRequest, opening: str) -> None:
    """Sign people out of Reports, and say only what it has confirmed. ``ShowHandoffErrors`` tells of a failure."""
    sentences = [opening]
    level = messages.SUCCESS
    for done in sign_outs.finish(request):
        sentences.append(f"{done.name} is signed out of Reports in this browser, by back-channel logout.")
        if done.refusal:
            sentences.append(f"Reports refused to sign them out of other browsers ({done.refusal}).")
            level = messages.WARNING
        elif done.everywhere:
            sentences.append("Their sessions at Reports in other browsers have ended too.")
    messages.add_message(request, level, " ".join(sentences))


@require_POST
@signed_in
def leave(request: HttpRequest) -> HttpResponse:
    # This comes first, so that after a failure the person is still here to press the button again.
    reports.send_account_disabled(request.session["sub"])
    sign_outs.begin(request)
    messages.success(request, "Reports has been told that you have left. Open it as a colleague, and see Members.")
    sign_outs.finish(request)
    return redirect("home")


class ShowHandoffErrors(MiddlewareMixin):
    """Disable the provider in the admin of Reports to see this at work."""

    def process_exception(self, request: HttpRequest, error: Exception) -> HttpResponse | None:
        if not isinstance(error, HandoffError | requests.RequestException):
            return None
        messages.error(request, f"The call to Reports failed: {error}")
        return redirect("home")
