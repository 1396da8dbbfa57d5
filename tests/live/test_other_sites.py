"""Sites whose differences are fixed when Django starts, and the partner's client against them."""

import subprocess
import sys

import pytest
from cryptography.hazmat.primitives import serialization

from handoff_rp.partner import HandoffClient, HandoffError, Refused, Unavailable
from tests import settings
from tests.support.live_handoffs import client_of, follow
from tests.support.partner import Partner, key
from tests.support.servers import ROOT, LiveSite, Stub, free_port, https

pytestmark = pytest.mark.slow
SECRET = "plus+percent%41 0123456789"
HOSTILE_DRF = {
    "DEFAULT_VERSIONING_CLASS": "rest_framework.versioning.NamespaceVersioning",
    "ALLOWED_VERSIONS": ["v1"],
    "DEFAULT_AUTHENTICATION_CLASSES": ["rest_framework.authentication.BasicAuthentication"],
    "DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.IsAdminUser"],
    "DEFAULT_THROTTLE_CLASSES": ["rest_framework.throttling.AnonRateThrottle"],
    "DEFAULT_THROTTLE_RATES": {"anon": "0/day"},
    "DEFAULT_PARSER_CLASSES": ["rest_framework.parsers.JSONParser"],
    "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.AdminRenderer"],
    "EXCEPTION_HANDLER": "builtins.int",
}


LOOK_AT_SOCKETS = """
from handoff_rp.internal.sessions import watching
from handoff_rp.models import HandoffSession
print(len(watching.load_sessions(HandoffSession.objects.values_list("pk", flat=True))), "sessions count")
"""


@pytest.mark.parametrize("model", ["ByEmail", "ByKeyAlone", "ByShortHandle", "WithoutGroups"])
def test_custom_user_models(tmp_path, model):
    theirs = {"INSTALLED_APPS": [*settings.INSTALLED_APPS, "tests.site.people"], "AUTH_USER_MODEL": f"people.{model}"}
    with LiveSite(tmp_path, settings=theirs) as site:
        acme = Partner(rp=site.url)
        site.register(acme.entry())
        people = [{"sub": sub, "email": "same@acme.example", "name": "N" * 50} for sub in "aba"] + [
            {"sub": "c"},
            {"sub": "d"},
        ]
        urls = [client_of(site, acme).handoff_url(acme.subject_token(**person)) for person in people]
        users = [follow(site, url).get(site.url + "/any/").json()["user"] for url in urls]
        assert "5 sessions count" in site.manage("shell", "--command", LOOK_AT_SOCKETS).stdout
    assert (users[0], len(set(users))) == (users[2], 4)


EXISTING_USER = """
from django.contrib.auth import get_user_model
from rest_framework.authtoken.models import Token
model = get_user_model()
user = model.objects.create(**{model.USERNAME_FIELD: "old", "email": "Old@acme.example"})
Token.objects.create(user=user)
print("user", user.pk)
"""
ADDRESSES = """
from django.contrib.auth import get_user_model
from rest_framework.authtoken.models import Token
print("addresses", sorted(get_user_model().objects.values_list("email", flat=True))[1:], Token.objects.count())
"""


@pytest.mark.parametrize("model", ["ByEmail", "ByShortHandle"])
def test_owned_addresses_where_addresses_are_unique(tmp_path, model):
    apps = [*settings.INSTALLED_APPS, "tests.site.people", "rest_framework.authtoken"]
    theirs = {"INSTALLED_APPS": apps, "AUTH_USER_MODEL": f"people.{model}"}
    with LiveSite(tmp_path, settings=theirs, handoff={"HANDOFF_ONLY": True}) as site:
        acme = Partner(rp=site.url)
        site.register(acme.entry(email_domains={"acme.example": "acme"}))
        existing = site.manage("shell", "--command", EXISTING_USER).stdout.split()[-1]

        def arrive(subject, name):
            token = acme.subject_token(sub=subject, email=f"{name}@acme.example", email_verified=True)
            return follow(site, client_of(site, acme).handoff_url(token)).get(site.url + "/any/").json()["user"]

        assert arrive("a", "old") == existing
        assert [arrive("b", name) for name in ("New", "renamed")] == [arrive("b", "renamed")] * 2
        assert arrive("c", "third") == arrive("c", "renamed")
        users = site.manage("shell", "--command", ADDRESSES).stdout
        rows = site.manage("handoff_identities", "list").stdout
        (tmp_path / "people.csv").write_text(f"{rows}acme,d,RENAMED@acme.example\n")
        linked = site.manage("handoff_identities", "link", str(tmp_path / "people.csv")).stdout
        assert arrive("d", "other") == arrive("b", "renamed")
    # The third user's placeholder sorts first, as it begins with hexadecimal digits.
    assert "addresses ['old@acme.example', 'renamed@acme.example'] 0" in users
    assert ("Linked by hand: 1." in linked, "true already: 3." in linked) == (True, True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """With its own DRF defaults, and with USE_TZ off."""
    theirs = {"REST_FRAMEWORK": HOSTILE_DRF, "USE_TZ": False}
    with LiveSite(tmp_path_factory.mktemp("site"), settings=theirs, handoff={"ALLOW_CLIENT_SECRETS": True}) as live:
        by_secret = {"token_endpoint_auth_method": "client_secret_basic", "client_secret": SECRET, "jwks": None}
        limited = Partner("limited", live.url).entry(client={"rate": "1/d"})
        live.register(Partner(rp=live.url).entry(), Partner("globex", live.url).entry(client=by_secret), limited)
        yield live


@pytest.mark.parametrize("given", ["object", "pem", "jwk", "secret", "dpop"])
def test_the_client_hands_off_renews_and_revokes(site, given):
    partner = Partner("globex" if given == "secret" else "acme", site.url)
    private = partner.client_key.private
    pem = private.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    forms = {"pem": {"private_key": pem.decode()}, "jwk": {"private_key": partner.client_key.jwk(private=True)}}
    client = client_of(
        site,
        partner,
        **(forms | {"secret": {"client_secret": SECRET}, "dpop": {"dpop_key": key("dpop").private}}).get(given, {}),
    )
    token = client.exchange(partner.subject_token(sub=given), handoff=True)
    assert token.access_token not in repr(token)
    browser = follow(site, token.handoff_uri)
    assert client.renew(partner.subject_token(sub=given, perms=[])) == 1
    assert browser.get(site.url + "/session/info").json()["perms"] == []
    client.revoke(token)
    assert browser.get(site.url + "/session/info").status_code == 401


def test_the_clients_errors_are_typed(site):
    acme, limited = Partner(rp=site.url), Partner("limited", site.url)
    with pytest.raises(Refused, match="invalid_request: the subject token expired") as caught:
        client_of(site, acme).handoff_url(acme.subject_token(exp=1))
    assert caught.value.request_id in site.log()
    client_of(site, limited).exchange(limited.subject_token())
    with pytest.raises(Unavailable) as caught:
        client_of(site, limited).exchange(limited.subject_token())
    assert caught.value.retry_after > 0
    with pytest.raises(Unavailable):
        HandoffClient(f"https://127.0.0.1:{free_port()}", "id", key("k").private).exchange("token")
    for arguments in (["http://rp.example", "id", key("k").private], [site.url, "id"], [site.url, "id", "not a key"]):
        with pytest.raises(ValueError, match=r"must|Give"):
            HandoffClient(*arguments)


def test_the_client_sends_a_token_only_where_its_issuer_says():
    with Stub() as stub:
        good = {"issuer": stub.url, "token_endpoint": stub.url + "/token"}
        stub.routes["/token"] = lambda handler: handler.answer(307, headers={"Location": "/elsewhere"})
        for change, words in (({"issuer": "x"}, "issuer is"), ({"token_endpoint": "ftp://x"}, "https"), ({}, "307")):
            stub.routes["/.well-known/oauth-authorization-server"] = good | change
            with pytest.raises(HandoffError, match=words):
                HandoffClient(stub.url, "id", key("k").private, session=https()).exchange("token")
        assert "/elsewhere" not in [request.path for request in stub.seen]
        stub.routes["/token"] = lambda handler: handler.rfile.read()
        with pytest.raises(Unavailable, match="Timeout"):
            HandoffClient(stub.url, "id", key("k").private, session=https(), timeout=0.5).exchange("token")


def test_the_client_imports_no_django():
    program = "import sys, handoff_rp.partner; sys.exit('django' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0
