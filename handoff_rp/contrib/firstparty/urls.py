"""The routes of the firstparty app. ``handoff_rp.urls`` includes them when the app is installed."""

from handoff_rp.contrib.firstparty import views
from handoff_rp.internal.http.routes import path

urlpatterns = [
    path("oauth2/challenge", views.ChallengeView.as_view(), "challenge"),
    path("oauth2/passkeys", views.PasskeyView.as_view(), "passkeys"),
]
