"""Our routes, for the site to include in its URLconf."""

from importlib import import_module

from handoff_rp import well_known_urls
from handoff_rp.internal import extensions
from handoff_rp.internal.http.routes import path
from handoff_rp.views import (
    backend,
    browser,
    check,
    embed,
    idp,
    introspection,
    logout,
    oauth,
    published,
    redemption,
    switch,
)

app_name = "handoff_rp"
urlpatterns = [
    path("oauth2/token", oauth.TokenView.as_view(), "token"),
    path("oauth2/check", check.CheckView.as_view(), "check"),
    path("oauth2/revoke", oauth.RevocationView.as_view(), "revoke"),
    path("oauth2/introspect", introspection.IntrospectionView.as_view(), "introspect"),
    path("oauth2/jwks", published.KeySetView.as_view(), "jwks"),
    path("session/code", backend.CodeView.as_view(), "code"),
    path("session/renew", backend.RenewalView.as_view(), "renew"),
    path("session/end", backend.EndView.as_view(), "end"),
    path("session/start", browser.start, "start"),
    path("session/handoff", browser.handoff, "handoff"),
    path("session/redeem", redemption.RedemptionView.as_view(), "redeem"),
    path("session/switch", switch.switch, "switch"),
    path("session/error", browser.error, "error"),
    path("session/embed", embed.EmbedView.as_view(), "embed"),
    path(r"session/embed\.js", embed.script, "embed_script"),
    path(r"session/embed\.d\.ts", embed.types, "embed_types"),
    path("session/info", browser.InfoView.as_view(), "info"),
    path("session/logout", logout.logout, "logout"),
    path("providers/(?P<slug>[^/]+)/logout", idp.BackChannelLogoutView.as_view(), "provider_logout"),
    path("providers/(?P<slug>[^/]+)/events", idp.SecurityEventView.as_view(), "provider_events"),
]
for module in extensions.installed().url_modules:
    urlpatterns += import_module(module).urlpatterns
urlpatterns += well_known_urls.urlpatterns
