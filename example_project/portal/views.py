import json
import secrets
from collections.abc import Callable
from functools import wraps

import requests
from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect, JsonResponse
from django.shortcuts import redirect, render
from django.utils.deprecation import MiddlewareMixin
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_POST

from example_project.local import SITE_URL, TENANT_URLS
from example_project.portal import idp
from handoff_rp.partner import HandoffClient, HandoffError

View = Callable[[HttpRequest], HttpResponse]

client = HandoffClient(SITE_URL, "portal-backend", idp.private_key("client"), kid="client")
HOSTS = {"t-1042": TENANT_URLS["acme"], "t-2077": TENANT_URLS["globex"]}  # as the operator of Reports told us


def keys(request: HttpRequest) -> HttpResponse:
    return JsonResponse(idp.key_set("idp"))


@never_cache
def home(request: HttpRequest) -> HttpResponse:
    return render(request, "portal/home.html", {"accounts": idp.ACCOUNTS, "bookmark": f"{HOSTS['t-1042']}/drafts/"})


@require_POST
def sign_in(request: HttpRequest) -> HttpResponse:
    sub = request.POST.get("account", "")
    if sub not in idp.ACCOUNTS:
        return redirect("home")
    if sub != request.session.get("sub"):
        account = idp.ACCOUNTS[sub]
        request.session.flush()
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
    subject_token, actor_token = idp.tokens(request.session["sub"], request.session["sid"])
    result = client.exchange(
        subject_token,
        actor_token=actor_token,
        handoff=True,
        user_agent=request.headers.get("User-Agent"),
        code_challenge=code_challenge,
    )
    request.session["held"] += [result.access_token]
    return str(result.handoff_uri)


def signed_in(view: View) -> View:
    @wraps(view)
    def guarded(request: HttpRequest) -> HttpResponse:
        return view(request) if "sub" in request.session else redirect("home")

    return guarded


@never_cache
@signed_in
def embed(request: HttpRequest) -> HttpResponse:
    return render(request, "portal/embed.html")


@require_POST
def link(request: HttpRequest) -> HttpResponse:
    """For the embed script. It tries again after a failure, so this answers with a status and never redirects."""
    if "sub" not in request.session:
        return JsonResponse({"error": "You are not signed in at the portal."}, status=403)
    try:
        return JsonResponse({"url": handoff_url(request, request.POST.get("code_challenge") or None)})
    except HandoffError as error:
        return JsonResponse({"error": str(error)}, status=502)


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
    for access_token in request.session["held"]:
        client.revoke(access_token)
    messages.success(request, "The access tokens are revoked, and the sessions that they started have ended.")
    return redirect("home")


@require_POST
@signed_in
def sign_out(request: HttpRequest) -> HttpResponse:
    logout_token = idp.logout_token(request.session["sid"])
    request.session.flush()
    answer = requests.post(f"{SITE_URL}/providers/portal/logout", {"logout_token": logout_token}, timeout=10)
    answer.raise_for_status()
    messages.success(request, "You are signed out here and, by back-channel logout, at Reports.")
    return redirect("home")


@require_POST
@signed_in
def leave(request: HttpRequest) -> HttpResponse:
    event = idp.account_disabled(request.session["sub"])
    request.session.flush()
    headers = {"Content-Type": "application/secevent+jwt"}
    requests.post(f"{SITE_URL}/providers/portal/events", event, headers=headers, timeout=10).raise_for_status()
    messages.success(request, "Reports has been told that you have left. Open it as a colleague, and see Members.")
    return redirect("home")


class ShowHandoffErrors(MiddlewareMixin):
    """Disable the provider in the admin of Reports to see this at work."""

    def process_exception(self, request: HttpRequest, error: Exception) -> HttpResponse | None:
        if not isinstance(error, HandoffError | requests.RequestException):
            return None
        messages.error(request, f"The call to Reports failed: {error}")
        return redirect("home")
