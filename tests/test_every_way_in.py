"""Each way to a token, a session or a permission, against each rule of a provider.

A cell is a dot if the rule is enforced on that way, and otherwise the letter of a reason. Both are tried: a way is
begun, the rule is tightened so that it excludes Alice, and then the way must end as the cell says.
"""

import asyncio
import secrets
import time

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.contrib.auth.models import User

from handoff_rp.internal.sessions import watching
from handoff_rp.internal.trust import schema
from handoff_rp.models import Provider
from tests.site import saas
from tests.support.apps import App, local_browser
from tests.support.clients import Backend, Browser, Https, import_file
from tests.support.idp_messages import logout
from tests.support.jwt_bearer import GRANT, JAG
from tests.support.partner import EXCHANGE, JWT_TYPE, RP, key
from tests.support.sockets import Socket

TABLE = """
                         exchange
                         |  link
                         |  |  assertion
                         |  |  |  identity_assertion
                         |  |  |  |  actor_token
                         |  |  |  |  |  act_claim
                         |  |  |  |  |  |  renewal
                         |  |  |  |  |  |  |  renewal_by_script
                         |  |  |  |  |  |  |  |  earlier_token
                         |  |  |  |  |  |  |  |  |  introspection
                         |  |  |  |  |  |  |  |  |  |  earlier_code
                         |  |  |  |  |  |  |  |  |  |  |  session
                         |  |  |  |  |  |  |  |  |  |  |  |  socket
                         |  |  |  |  |  |  |  |  |  |  |  |  |  app_allowed_in_a_session
                         |  |  |  |  |  |  |  |  |  |  |  |  |  |  password
                         |  |  |  |  |  |  |  |  |  |  |  |  |  |  |  socket_by_password
enabled                  .  .  .  .  .  .  .  .  .  .  .  .  .  .  .  .
clients                  .  .  .  .  .  .  .  .  .  .  .  .  .  .  p  p
issuer                   .  .  .  .  .  .  .  .  .  .  .  .  .  .  .  .
jwks                     .  .  .  .  .  .  .  .  e  e  e  e  e  e  p  p
audience                 .  .  a  a  .  .  .  .  e  e  e  e  e  e  p  p
required_scope           .  .  .  s  .  .  .  .  e  e  e  e  e  e  p  p
required_claims          .  .  .  .  .  c  .  .  e  e  e  e  e  e  p  p
claims                   .  .  .  .  .  .  .  .  .  .  .  .  .  .  .  .
POLICY                   .  .  .  .  .  .  .  .  e  e  e  e  e  e  p  p
tenants                  .  .  .  .  t  t  .  .  .  .  .  .  .  .  .  .
denied_tenants           .  .  .  .  .  .  .  .  .  .  .  .  .  .  .  .
denied_subjects          .  .  .  .  .  .  .  .  .  .  .  .  .  .  .  .
logout_at_the_idp        .  .  .  .  .  .  .  .  .  .  .  .  .  .  p  p
allowed_perms            .  .  .  .  .  .  .  .  .  .  .  .  .  .  n  n
allow_staff              .  .  .  .  u  u  .  .  .  .  .  .  .  .  o  o
inactive_user            .  .  .  .  u  u  .  .  .  .  .  .  .  .  .  .
allow_delegation         d  d  d  d  .  .  d  d  d  d  d  d  d  d  d  d
require_browser_binding  b  .  b  b  b  b  b  .  b  b  .  b  b  b  b  b
frame_ancestors          f  f  f  f  f  f  .  .  f  f  f  .  .  .  f  f
"""
REASONS = {
    "a": "An assertion is addressed to our ISSUER alone (RFC 7523), which is stricter than any audience.",
    "b": "Binding ties a code to a browser. No code is redeemed on this way after the change.",
    "c": "An act claim is no token. The token around it is held to the rule.",
    "d": "Nobody acts for anyone on this way.",
    "e": "The rule judges the IdP's token, which we do not keep. It applies from the next exchange.",
    "f": "No framed session is involved.",
    "n": "Another login has no handoff, and so no permission from the partner to lose.",
    "o": "Staff rights are the site's own gift, and no partner signs this user in.",
    "p": "Another login rests on no token. It lasts while the partner could hand the person over.",
    "s": "An identity assertion's scope lists permissions. Its typ and client_id say what it is for.",
    "t": "An actor needs no tenant of ours, as a partner's support staff often have none.",
    "u": "An actor needs no Django user, and gets nothing of one that they have.",
}
NOT_RULES = {
    "other spellings of a rule above": ["jwks_uri", "fixed_tenant", "any_tenant"],
    "they map values, and keep nobody out": ["attributes", "role_perms", "default_perms", "acr_values"],
    "they are about the IdP's logouts": ["logout_audience", "events_issuer", "events_jwks_uri"],
    "it chooses a newcomer's account, and keeps nobody out of their own": ["email_domains"],
    "names and addresses": ["slug", "name", "launch_url"],
}

PORTAL = "https://portal.acme.example"
CLIENT = {"grant_types": [GRANT, EXCHANGE], "scope": "handoff api"}
LAX = {"allow_delegation": True, "frame_ancestors": [PORTAL], "launch_url": f"{PORTAL}/launch", "client": CLIENT}
ALICE = {"scope": "reports:read", "org": "o-1"}
# Whom Alice acts for. Only the rules that hold for a whole provider exclude him.
BOB = {"sub": "bob", "uid": "bob", "tenant_id": "t-2", "org": "o-2", "scope": "reports:read"}


def refuse(handoff, claims):
    return False


def change(**members):
    return lambda acme, configure: acme.register(**LAX | members)


RULES = {
    "enabled": change(enabled=False),
    "clients": change(client=CLIENT | {"enabled": False}),
    "issuer": change(issuer="https://other.example/"),
    "jwks": change(jwks={"keys": [key("another").jwk()]}),
    "audience": change(audience="https://other.example/"),
    "required_scope": change(required_scope="other"),
    "required_claims": change(required_claims={"org": "o-2"}),
    "claims": change(claims={"subject": "uid"}),
    "POLICY": lambda acme, configure: configure(POLICY=f"{__name__}.refuse"),
    "tenants": change(tenants={"t-2": "acme-labs"}),
    "denied_tenants": change(denied_tenants=["acme"]),
    "denied_subjects": change(denied_subjects=["alice"]),
    "logout_at_the_idp": lambda acme, configure: logout(acme, sub="alice"),
    "allowed_perms": change(allowed_perms=["records:write"]),
    "allow_staff": lambda acme, configure: User.objects.filter(username="alice").update(is_staff=True),
    "inactive_user": lambda acme, configure: User.objects.filter(username="alice").update(is_active=False),
    "allow_delegation": change(allow_delegation=False),
    "require_browser_binding": change(require_browser_binding=True),
    "frame_ancestors": change(frame_ancestors=[]),
}


def alice():
    return ALICE | {"iat": int(time.time()) - 5}  # from before any logout in the test


def token_reads(token):
    return Https().get("/api/perms", headers={"Authorization": f"Bearer {token}"}).status_code == 200


def answer_reads(answer):
    return answer.status_code == 200 and token_reads(answer.json()["access_token"])


def browser_reads(browser):
    return browser.get("/reports/function/").status_code == 200


def redeems(answer, browser, **body):
    return answer.status_code == 200 and browser.redeem(answer.json()["handoff_code"], body).status_code == 200


def framed_session(acme):
    browser = Browser()
    assert redeems(acme.exchange(alice(), handoff="true"), browser, top=False, embed="mount")
    return browser


# Each way takes the partner and a function that tightens the rule. It returns whether Alice then got what she came for.


def exchange(acme, tighten):
    tighten()
    return answer_reads(acme.exchange(alice()))


def link(acme, tighten):
    tighten()
    browser = Browser()
    return redeems(acme.exchange(alice(), handoff="true"), browser) and browser_reads(browser)


def assertion(acme, tighten, **kind):
    tighten()
    text = acme.subject_token(**alice() | {"aud": RP, "jti": secrets.token_hex(8)} | kind)
    return answer_reads(acme.http.form("/oauth2/token", {"grant_type": GRANT, "assertion": text, **acme.credentials()}))


def identity_assertion(acme, tighten):
    return assertion(acme, tighten, **JAG)


def actor_token(acme, tighten):
    tighten()
    return answer_reads(acme.exchange(BOB, actor_token=acme.subject_token(**alice()), actor_token_type=JWT_TYPE))


def act_claim(acme, tighten):
    tighten()
    return answer_reads(acme.exchange(BOB | {"iat": alice()["iat"], "act": {"sub": "alice", "tenant_id": "t-1"}}))


def renewal(acme, tighten):
    browser = framed_session(acme)
    tighten()
    token = acme.exchange(alice()).json().get("access_token")
    return acme.bearer("/session/renew", token).json().get("renewed") == 1 and browser_reads(browser)


def renewal_by_script(acme, tighten):
    browser = framed_session(acme)
    tighten()
    return redeems(acme.exchange(alice(), handoff="true"), browser, top=False, embed="renew") and browser_reads(browser)


def earlier_token(acme, tighten):
    token = acme.token(alice())
    tighten()
    return token_reads(token)


def introspection(acme, tighten):
    api, token = Backend("api"), acme.token(alice())
    import_file({"clients": [api.entry()["clients"][0] | {"resource_server": True}]})
    tighten()
    return api.http.form("/oauth2/introspect", api.credentials() | {"token": token}).json()["active"]


def earlier_code(acme, tighten):
    answer, browser = acme.exchange(alice(), handoff="true"), Browser()
    tighten()
    return redeems(answer, browser) and browser_reads(browser)


def session(acme, tighten):
    browser = framed_session(acme)
    tighten()
    return browser_reads(browser)


def socket(acme, tighten):
    return stays_open(framed_session(acme), tighten)


def app_allowed_in_a_session(acme, tighten):
    tokens = App().register().tokens(framed_session(acme))
    tighten()
    return token_reads(tokens["access_token"])


def password(acme, tighten):
    browser = local_browser("alice")
    tighten()
    return browser.get("/whoami/").json()["user"] is not None


def socket_by_password(acme, tighten):
    return stays_open(local_browser("alice"), tighten)


@async_to_sync
async def stays_open(browser, tighten):
    """Wait until the socket is closed, or has come through a look that began after the change."""
    opened, looks, next_look = await Socket(browser).open(), [], watching.next_round
    await sync_to_async(tighten)()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(watching, "next_round", lambda *arguments: looks.append(1) or next_look(*arguments))
        for _ in range(500):
            if len(looks) >= 2 or not opened.output_queue.empty():
                break
            await asyncio.sleep(0.01)
    is_open = opened.output_queue.empty()
    await opened.close()
    return is_open


_LINES = [line.split() for line in TABLE.strip().splitlines()]
WAYS = [line[-1] for line in _LINES if line[0] not in RULES]
CELLS = {(line[0], way): cell for line in _LINES if line[0] in RULES for way, cell in zip(WAYS, line[1:], strict=True)}


@pytest.fixture
def acme(acme, configure, monkeypatch):
    """Alice has been here before, and has since been given a password."""
    configure(DJANGO_PERMS=saas.PERMS)
    monkeypatch.setattr(watching, "INTERVAL", 0.01)
    acme.register(**LAX)
    assert token_reads(acme.token())
    user = User.objects.get()
    user.username = "alice"
    user.set_password("pw")
    user.save()
    return acme


@pytest.mark.parametrize("way", WAYS)
def test_each_way_leads_in(acme, way):
    assert globals()[way](acme, lambda: None)


@pytest.mark.parametrize(("rule", "way"), CELLS)
def test_each_rule_on_each_way(acme, configure, rule, way):
    got_in = globals()[way](acme, lambda: RULES[rule](acme, configure))
    assert got_in == (CELLS[rule, way] in REASONS), REASONS.get(CELLS[rule, way], "the rule is not enforced")


def test_the_table_has_every_member_of_a_provider_and_every_reason():
    members = {*schema.defaults(Provider), "clients"}
    assert members - RULES.keys() == {name for names in NOT_RULES.values() for name in names}
    assert {rule for rule, _ in CELLS} == RULES.keys()
    assert set(CELLS.values()) == {".", *REASONS}
