from django.urls import path

from example_project.portal import views

urlpatterns = [
    path("", views.home, name="home"),
    path("keys", views.keys),
    path("sign-in", views.sign_in, name="sign_in"),
    path("launch", views.launch),
    path("embed", views.embed, name="embed"),
    path("link", views.link, name="link"),
    path("call-api", views.call_api, name="call_api"),
    path("renew", views.renew, name="renew"),
    path("revoke", views.revoke, name="revoke"),
    path("leave", views.leave, name="leave"),
    path("sign-out", views.sign_out, name="sign_out"),
    path("retry-sign-out", views.retry_sign_out, name="retry_sign_out"),
    path("colleagues-link", views.colleagues_link, name="colleagues_link"),
]
