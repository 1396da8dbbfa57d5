from django.contrib import messages
from django.contrib.auth.decorators import permission_required
from django.forms import modelform_factory
from django.http import HttpResponse, JsonResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.views.decorators.cache import never_cache

from example_project.local import PORTAL_URL, TENANT_URLS
from example_project.reports.models import Membership, Report
from handoff_rp.context import HandoffRequest
from handoff_rp.decorators import handoff_required

ReportForm = modelform_factory(Report, fields=["title"])


@never_cache
@handoff_required("reports:read")
def reports(request: HandoffRequest, drafts: bool = False) -> HttpResponse:
    found = Report.objects.filter(tenant_id=request.handoff.tenant_id)
    context = {
        "reports": found.filter(approved=False) if drafts else found,
        "drafts": drafts,
        "memberships": Membership.objects.filter(tenant_id=request.handoff.tenant_id).select_related("user"),
        "portal_url": PORTAL_URL,
    }
    return render(request, "reports/list.html", context)


@never_cache
@handoff_required("reports:read")
def summary(request: HandoffRequest) -> HttpResponse:
    found = Report.objects.filter(tenant_id=request.handoff.tenant_id)
    context = {"approved": found.filter(approved=True).count(), "total": found.count()}
    return render(request, "reports/summary.html", context)


@handoff_required("reports:write")
def add(request: HandoffRequest) -> HttpResponse:
    # Not require_POST: someone whose session ended before they posted comes back here by GET, after signing in.
    if request.method == "POST":
        form = ReportForm(request.POST, instance=Report(tenant_id=request.handoff.tenant_id))
        if form.is_valid():
            messages.success(request, f"Added “{form.save()}”.")
        else:
            messages.error(request, "A report needs a title of up to 100 characters.")
    return redirect("reports")


@handoff_required
@permission_required("reports.change_report", raise_exception=True)  # DJANGO_PERMS maps reports:approve to it
def approve(request: HandoffRequest, pk: int) -> HttpResponse:
    report = get_object_or_404(Report, pk=pk, tenant_id=request.handoff.tenant_id)
    if request.method == "POST":
        report.approved = True
        report.save()
        messages.success(request, f"Approved “{report}”.")
    return redirect("reports")


@handoff_required("reports:read", allow_delegated=False)
def export(request: HandoffRequest) -> HttpResponse:
    """Someone who acts for the user may look at the data, but not take it away."""
    rows = Report.objects.filter(tenant_id=request.handoff.tenant_id).values("title", "approved")
    return JsonResponse({"reports": list(rows)}, headers={"Content-Disposition": 'attachment; filename="reports.json"'})


def sign_in(request: HandoffRequest) -> HttpResponse:
    """A bound handoff must begin on the tenant's own host. On any other, the visitor chooses a tenant."""
    here = {tenant: url for tenant, url in TENANT_URLS.items() if url == f"{request.scheme}://{request.get_host()}"}
    context = {"tenants": here or TENANT_URLS, "next": request.GET.get("next", "/")}
    return render(request, "reports/sign_in.html", context)
