"""The routes of the package, by their URL and in the form that the manual gives them."""

import re

from django.urls import reverse

from handoff_rp import urls
from handoff_rp.internal.http.routes import route_of

ROUTES = {
    reverse(f"handoff_rp:{each.name}", args=["acme"] * ("<slug>" in str(each.pattern))): route_of(each.callback)
    for each in urls.urlpatterns
}


def live_routes():
    """{path: (name, methods)}"""
    found = {}
    for pattern in urls.urlpatterns:
        path = str(pattern.pattern).replace("(?P<path>/.*)?", "").replace("(?P<slug>[^/]+)", "{slug}")
        path = "/" + re.sub(r"^\^|(/\?)?\\Z$|\\", "", path)
        found[path] = pattern.name, set(route_of(pattern.callback).methods) - {"HEAD"}
    return found
