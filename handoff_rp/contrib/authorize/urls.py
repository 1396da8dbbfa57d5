"""The routes of the authorize app. ``handoff_rp.urls`` includes them when the app is installed."""

from django.urls import re_path

from handoff_rp.contrib.authorize.views import clients, users
from handoff_rp.internal.http.routes import path
from handoff_rp.views.published import ServerMetadataView

urlpatterns = [
    path("oauth2/authorize", users.authorize, "authorize"),
    path("oauth2/grants", users.list_grants, "grants"),
    path("oauth2/par", clients.PushedRequestView.as_view(), "par"),
    path("oauth2/register", clients.RegistrationView.as_view(), "register"),
]
well_known = [
    re_path(r"^\.well-known/openid-configuration/?\Z", ServerMetadataView.as_view(), name="openid_configuration")
]
