"""A site that mounts the routes of the package under /sso/."""

from django.urls import include, path

urlpatterns = [path("sso/", include("handoff_rp.urls")), path("", include("handoff_rp.well_known_urls"))]
