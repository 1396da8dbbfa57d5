"""URL patterns for the ``/.well-known/`` metadata documents.

Include this module at the site's root if ``handoff_rp.urls`` is included under a prefix.
"""

from importlib import import_module

from django.urls import re_path

from handoff_rp.internal import extensions
from handoff_rp.views import published

app_name = "handoff_rp_well_known"
urlpatterns = [
    re_path(
        r"^\.well-known/oauth-authorization-server(?P<path>/.*)?\Z",
        published.ServerMetadataView.as_view(),
        name="metadata",
    ),
    re_path(
        r"^\.well-known/oauth-protected-resource(?P<path>/.*)?\Z",
        published.ResourceMetadataView.as_view(),
        name="resource",
    ),
]
for module in extensions.installed().url_modules:
    urlpatterns += getattr(import_module(module), "well_known", [])
