"""A challenge is sent only if meeting it would help."""

import pytest
from rest_framework.permissions import BasePermission
from rest_framework.response import Response
from rest_framework.test import APIRequestFactory
from rest_framework.views import APIView

from handoff_rp.authentication import AccessTokenAuthentication
from handoff_rp.permissions import HasHandoff, HasPerms, StepUp


class Unpaid(BasePermission):
    message = "Pay first."

    def has_permission(self, request, view):
        return False


class IsOwner(BasePermission):
    def has_object_permission(self, request, view, obj):
        return False


class AsksStepUp(BasePermission):
    def has_permission(self, request, view):
        return StepUp().has_permission(request, view)


class IsAnyone(IsOwner):
    def has_object_permission(self, request, view, obj):
        return True


class StepUpToWrite(StepUp):
    def has_permission(self, request, view):
        return super().has_permission(request, view) or request.method == "GET"


class View(APIView):
    authentication_classes = [AccessTokenAuthentication]
    required_acr = "gold"
    required_perms = ["not:held"]

    def get(self, request):
        self.check_object_permissions(request, object())
        return Response()


STEP_UP, SCOPE, SITES = (401, "insufficient_user_authentication"), (403, "insufficient_scope"), (403, None)
CASES = {
    "[StepUp | HasHandoff, Unpaid]": SITES,
    "[(StepUp | HasHandoff) & Unpaid]": SITES,
    "[HasPerms | HasHandoff, Unpaid]": SITES,
    "[~StepUp, Unpaid]": SITES,
    "[StepUp | IsOwner, Unpaid]": SITES,
    "[StepUp | HasHandoff, IsOwner]": SITES,
    "[StepUp | IsAnyone, IsOwner]": SITES,
    "[StepUpToWrite, Unpaid]": SITES,
    "[StepUpToWrite, IsOwner]": SITES,
    "[Unpaid, StepUp]": SITES,
    "[StepUp | HasHandoff, HasPerms]": SCOPE,
    "[HasPerms | HasHandoff, StepUp]": STEP_UP,
    "[StepUp, Unpaid]": STEP_UP,
    "[StepUp | Unpaid]": STEP_UP,
    "[Unpaid | AsksStepUp]": STEP_UP,
    "[HasHandoff & StepUp]": STEP_UP,
    "[IsOwner | StepUp]": STEP_UP,
    "[StepUp | IsOwner]": STEP_UP,
    "[StepUp | HasHandoff]": (200, None),
}
NAMES = {
    each.__name__: each for each in (Unpaid, IsOwner, IsAnyone, StepUpToWrite, AsksStepUp, HasHandoff, HasPerms, StepUp)
}


@pytest.mark.parametrize("permissions", CASES)
def test_the_permission_that_denies_gives_the_answer(acme, permissions):
    request = APIRequestFactory().get("/", secure=True, HTTP_AUTHORIZATION=f"Bearer {acme.token()}")
    response = View.as_view(permission_classes=eval(permissions, NAMES))(request)
    assert (response.status_code, (response.data or {}).get("error")) == CASES[permissions]
    if permissions.endswith(", Unpaid]") and CASES[permissions] == SITES:
        assert response.data == {"detail": "Pay first."}


@pytest.mark.parametrize(("asks", "expected"), [(True, 401), (False, 403)])
def test_a_denial_by_the_views_own_code(acme, asks, expected):
    class Denies(View):
        permission_classes = [HasHandoff] if asks else [StepUp | HasHandoff]

        def get(self, request):
            assert not asks or not StepUp().has_permission(request, self)
            self.permission_denied(request)

    request = APIRequestFactory().get("/", secure=True, HTTP_AUTHORIZATION=f"Bearer {acme.token()}")
    assert Denies.as_view()(request).status_code == expected
