"""What a 401 of the site's API tells a client, and what the client may do with it."""

import re

import pytest
from django.urls import include, path, re_path
from rest_framework.permissions import IsAdminUser

from handoff_rp.permissions import HasHandoff, HasPerms, HasScopes
from tests.site.api import Me
from tests.support.answers import refused
from tests.support.apps import App, local_browser, returned
from tests.support.clients import Https
from tests.support.partner import RP, claims_of

DOCUMENT = "/.well-known/oauth-protected-resource"
QUOTED = r'[a-z_]+="[ !#-\[\]-~]+"'
pytestmark = [pytest.mark.urls(__name__), pytest.mark.usefixtures("site")]


class ByUser(Me):
    def get_permissions(self):
        return [HasPerms() if self.request.user.is_staff else HasScopes()]


class NeedsUser(Me):
    def get_permissions(self):
        return [HasPerms() if self.request.user.email else HasScopes()]


urlpatterns = [
    path("both", Me.as_view(permission_classes=[HasHandoff, HasScopes & HasPerms])),
    path("nested", Me.as_view(permission_classes=[IsAdminUser | (HasHandoff & HasPerms)])),
    path("negated", Me.as_view(permission_classes=[HasPerms & ~HasScopes])),
    path("odd", Me.as_view(permission_classes=[HasPerms], required_perms=['a"b', "ü\n", "plain"])),
    path("by-user", ByUser.as_view()),
    path("needs-user", NeedsUser.as_view()),
    path("", include("tests.site.urls")),
    re_path(r"^(?!\.well-known)", Me.as_view()),
]


@pytest.fixture(autouse=True)
def _scopes(configure):
    configure(SCOPES={"open": {"registrable": True}, "shut": {}})


def challenge(url, method="GET", token=None, status=401, **extra):
    response = Https().generic(method, url, headers={"Authorization": f"Bearer {token}"} if token else {}, **extra)
    assert response.status_code == status
    assert re.fullmatch(rf"Bearer {QUOTED}(, (DPoP )?{QUOTED})*", response["WWW-Authenticate"])
    return dict(re.findall(r'([a-z_]+)="([^"]*)"', response["WWW-Authenticate"]))


def discovered(url, **extra):
    return Https().get(challenge(url, **extra)["resource_metadata"], **extra).json()["resource"]


@pytest.mark.parametrize("token", [None, "junk"])
def test_a_401_names_the_scopes_of_its_view_and_method(token):
    expected = {
        "GET /api/scopes": "api",
        "HEAD /api/perms": "reports:read",
        "POST /api/perms": "reports:read records:write",
        "GET /api/either": "api reports:read",
        "GET /both": "api reports:read",
        "POST /nested": "reports:read records:write",
        "GET /negated": "reports:read",
        "GET /by-user": "api",
        "GET /odd": "plain",
        "GET /api/me": "open",
        "GET /api/nothing-needed": "open",
    }
    assert {each: challenge(*each.split()[::-1], token)["scope"] for each in expected} == expected


def test_of_two_ways_in_the_registrable_one_is_named(configure):
    configure(SCOPES={"reports:read": {"registrable": True}})
    assert [challenge(url)["scope"] for url in ("/api/either", "/both")] == ["reports:read", "api reports:read"]


def test_no_scope_is_named_if_none_can_be(configure):
    assert [challenge(url, token="junk").get("scope") for url in ("/needs-user", "/api/unset-perms")] == [None, None]
    configure(SCOPES={})
    assert "scope" not in challenge("/api/me")
    assert "scopes_supported" not in Https().get(f"{DOCUMENT}/api/me").json()


def test_every_kind_of_challenge_points_to_the_url_called(acme):
    token = acme.token()
    for url, sent, status, error, scope in (
        ("/api/me?a=1", "junk", 401, "invalid_token", "open"),
        ("/api/step-up", token, 401, "insufficient_user_authentication", "open"),
        ("/api/scopes", token, 403, "insufficient_scope", "api"),
    ):
        expected = {"error": error, "scope": scope, "resource_metadata": RP + DOCUMENT + url}
        assert challenge(url, token=sent, status=status).items() >= expected.items()


@pytest.mark.parametrize(
    "url", ["/", "/?a=1", "/x/", "/x?b=%2f+c&a[]=1&a&country_code=se", "/caf%C3%A9", "/a%22b%5C%20%25%3F%23%0D", "/a@b"]
)
def test_the_metadatas_resource_is_the_url_called(url):
    assert discovered(url) == RP + url


def test_the_path_keeps_the_spelling_that_the_server_passes_on():
    assert challenge("/a%40b", RAW_URI="/a%40b?")["resource_metadata"] == f"{RP}{DOCUMENT}/a%40b"
    assert challenge("/x", REQUEST_URI="/rewritten")["resource_metadata"] == f"{RP}{DOCUMENT}/x"


def test_the_header_is_well_formed_and_short_for_any_url():
    assert challenge("/x", QUERY_STRING='a="\\ #\r\n')["resource_metadata"].endswith("/x?a=%22%5C%20%23%0D%0A")
    assert challenge('/a"b', RAW_URI='/a"b')["resource_metadata"].endswith("/a%22b")
    assert challenge("/%FF%00%0A")["resource_metadata"].startswith(RP + DOCUMENT)
    assert (discovered("/x?" + "a" * 2000), discovered("/" + "a" * 2000)) == (f"{RP}/x", f"{RP}/")


@pytest.mark.parametrize(
    "query",
    [
        *(f"{name}=s3" for name in ("access_token", "access%5Ftoke%6E", "a=1;code", "a=1&API-Key", "password[]")),
        *("client_secret=s3", "next=%2F%3Faccess_token%3Ds3", "t=eyJhbGc.s3.x"),
    ],
)
def test_a_secret_in_the_query_is_not_echoed(query):
    assert challenge(f"/x?{query}")["resource_metadata"] == f"{RP}{DOCUMENT}/x"
    assert Https().get(f"{DOCUMENT}/x?{query}").json()["resource"] == f"{RP}/x"


@pytest.mark.parametrize("resolver", [{}, {"ORIGIN_RESOLVER": "builtins.print"}])
def test_the_host_header_only_picks_among_our_origins(acme, configure, resolver):
    configure(ISSUER=RP, SITE_URL="https://www.example", AUDIENCES=["https://api.example/"], **resolver)
    for host in ("rp.example", "www.example", "api.example"):
        assert discovered("/x", HTTP_HOST=host) == f"https://{host}/x"
    for host in ("acme.rp.example", "rp.example:8443"):
        assert discovered("/x", HTTP_HOST=host) == "https://api.example/x"
    refused(acme.exchange(resource="https://acme.rp.example/x"), "invalid_target")


def test_the_audiences_own_documents_name_the_audience(configure):
    configure(AUDIENCES=[f"{RP}/api/", f"{RP}/search"])
    for rest in ("", "/", "/api", "/api/"):
        document = Https().get(DOCUMENT + rest).json()
        assert (document["resource"], document["scopes_supported"]) == (f"{RP}/api/", ["handoff", "open", "shut"])
    assert Https().get(f"{DOCUMENT}/api/me").json()["scopes_supported"] == ["open", "shut"]
    assert (Https().get(f"{DOCUMENT}/search/x").status_code, discovered("/search/x")) == (404, f"{RP}/api/")


def test_a_url_of_this_site_as_resource_gives_its_audience(acme, configure):
    configure(AUDIENCES=[f"{RP}/", f"{RP}/search"])
    for resource in (RP, f"{RP}/api/me?a=1", "https://RP.example:443/x", f"{RP}/searching", [f"{RP}/a", f"{RP}/b"]):
        assert claims_of(acme.token(resource=resource))["aud"] == f"{RP}/"
    assert claims_of(acme.token(resource=f"{RP}/search"))["aud"] == f"{RP}/search"
    refused(acme.exchange(audience=f"{RP}/api/me"), "invalid_target")


def test_no_other_url_gives_this_sites_audience(acme, configure):
    configure(AUDIENCES=[f"{RP}/", f"{RP}/search/", f"{RP}/süd", "https://files.example/", "api"])
    foreign = ["https://other.example/x", "https://files.example/x", "http://rp.example/x", "https://[", "/x"]
    foreign += [RP + rest for rest in (".other.example/", "@other.example/", ":8443/", "\\@other.example", "/x#y")]
    theirs = ["/search", "/search?a", "/search/x", "//search/x", "/%73earch/x", "/Search/x", "/search;a/x", "/s%C3%BCd"]
    theirs += ["/x/../search/x", "/x/%2e%2e/search/x", "/./search/x", "/search%5Cx"]
    for resource in (*foreign, *(RP + each for each in theirs)):
        refused(acme.exchange(resource=resource), "invalid_target")


def test_a_grant_takes_the_url_at_each_step_and_is_not_widened_by_it(configure):
    configure(AUDIENCES=[f"{RP}/", "https://files.example/"])
    app, user, url = App().register(), local_browser(), f"{RP}/api/me?a=1"
    pushed = app.post("/oauth2/par", **app.parameters(resource=url)).json()["request_uri"]
    code = app.consent(user, f"/oauth2/authorize?client_id=app&request_uri={pushed}")
    assert app.call(app.refresh(app.redeem(code, resource=url).json(), resource=url).json()).status_code == 200
    refused(app.refresh(app.tokens(user, resource="https://files.example/"), resource=url), "invalid_target")


def test_openids_scopes_are_dropped_unless_the_client_has_them():
    app, user = App().register(scope="api profile reports:read"), local_browser()
    tokens = app.tokens(user, scope="openid api profile offline_access")
    assert (tokens["scope"], "id_token" in tokens) == ("api profile", False)
    refused(app.refresh(tokens, scope="openid"), "invalid_scope")
    assert app.refresh(tokens, scope="openid offline_access api").json()["scope"] == "api"
    for scope in ("openid offline_access", "api email"):
        assert returned(user.get(app.url(scope=scope)))["error"] == "invalid_scope"


def test_an_exchange_drops_them_too_unless_they_may_be_permissions(acme):
    acme.register(allowed_perms=["reports:read", "profile"])
    assert acme.exchange(scope="handoff openid").json()["scope"] == "handoff"
    refused(acme.exchange(scope="openid"), "invalid_scope")
    assert claims_of(acme.token({"perms": "reports:read profile"}, scope="handoff profile"))["perms"] == ["profile"]


def test_introspection_gives_whole_seconds_and_the_sign_in():
    server = App("server").register(resource_server=True, redirect_uris=None)
    tokens = App().register().tokens(local_browser())
    answer = server.post("/oauth2/introspect", token=tokens["access_token"], token_type_hint="refresh_token").json()
    assert ([type(answer[name]) for name in ("iat", "exp", "auth_time")], answer["acr"]) == ([int] * 3, "1fa")
