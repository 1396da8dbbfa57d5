"""The real site, as its partners, their IdPs, browsers and an operator reach it. Nothing here judges an answer."""

from contextlib import contextmanager
from unittest import mock

import jwt
from django.conf import settings
from django.contrib.auth.models import Group, User
from django.core.cache import caches
from django.core.management import call_command

from handoff_rp.internal.state import worker
from handoff_rp.internal.trust import registry
from tests.model.model import AHEAD
from tests.support import idp_messages
from tests.support.clients import Backend, Browser, Https, command, import_file
from tests.support.html_forms import controls

TENANTS = {"acme": ["acme", "shared"], "globex": ["globex", "shared"]}  # by provider
CLIENTS = ["portal", "intranet"]
PERMS = ("reports:read", "records:write")
BROWSERS = ["desk", "laptop", "phone"]
SETTINGS = {
    "SYNC_USER": f"{__name__}.sync_user",
    "REMOVE_USER": f"{__name__}.remove_user",
    "RATES": {"redeem": "100000/m"},
}


def sync_user(user, handoff):
    team, _ = Group.objects.get_or_create(name=handoff.tenant_id)
    user.groups.add(team)


def remove_user(user, provider, tenant_id):
    leave_team(user, tenant_id)


def leave_team(user, tenant_id):
    user.groups.remove(*Group.objects.filter(name=tenant_id))


def failing_removals():
    return mock.patch(f"{__name__}.leave_team", side_effect=RuntimeError("the site's own fault"))


def start_afresh():
    call_command("flush", interactive=False, inhibit_post_migrate=True)
    if settings.HANDOFF_RP["CACHE"] == "redis":
        caches["redis"].delete_pattern("*", itersize=10_000)
    worker.reset()


def json_if_granted(response, *refusals):
    assert response.status_code in (200, *refusals), response.content
    return response.json() if response.status_code == 200 else None


class Driver:
    def __init__(self, clock, now):
        self.clock = clock
        self.now = now
        self.is_fast = False
        self.http = Https()
        self.partners = {provider: Backend(provider) for provider in TENANTS}
        self.browsers = {name: Browser() for name in BROWSERS}
        clock.move_to(now)
        start_afresh()
        for provider in TENANTS:
            self.register(provider, bars=[])

    def begin_act(self, now, is_fast):
        if is_fast != self.is_fast:
            registry.forget()  # what one worker has cached by its clock, the other has not
        self.now = now
        self.is_fast = is_fast
        self.clock.move_to(now)

    @contextmanager
    def on_the_worker(self):
        """Run the block by the clock of the worker that serves this act. Partners sign outside it, by the true time."""
        self.clock.move_to(self.now + AHEAD * self.is_fast)
        try:
            yield
        finally:
            self.clock.move_to(self.now)

    # The operator

    def command(self, *arguments):
        with self.on_the_worker():
            return command(*arguments)

    def register(self, provider, bars):
        def barred(kind):
            return [bar.name for bar in bars if (bar.provider, bar.kind) == (provider, kind)]

        partner = self.partners[provider]
        keys = {"keys": [partner.client_key.jwk()]}
        clients = [
            {"client_id": f"{provider}-{name}", "jwks": keys, "enabled": name not in barred("client")}
            for name in CLIENTS
        ]
        mapped = [tenant for tenant in [*TENANTS[provider], f"{provider}-spare"] if tenant not in barred("mapping")]
        entry = partner.entry(
            enabled=not barred("provider"),
            clients=clients,
            tenants={f"t-{tenant}": tenant for tenant in mapped},
            allowed_perms=[perm for perm in PERMS if perm not in barred("perm")],
            denied_subjects=barred("subject"),
            denied_tenants=barred("tenant"),
        )
        with self.on_the_worker():
            import_file({"providers": [entry]})

    def change_idp(self, provider, bars):
        self.partners[provider].issuer += "next/"
        self.register(provider, bars)

    def memberships(self):
        rows = User.groups.through.objects.values_list("user", "group__name")
        return {(str(user), tenant) for user, tenant in rows}

    # A partner's backend

    def exchange(self, login):
        """Return our token, the id of its key and a code, or None."""
        claims = {"sub": login.subject, "tenant_id": f"t-{login.tenant}", "perms": login.perms}
        claims |= {"sid": login.sid, "iat": login.iat}
        form = self._client_of(login).exchange_form(claims, handoff="true")
        with self.on_the_worker():
            answer = json_if_granted(self.http.form("/oauth2/token", form), 400, 401)
        if answer is None:
            return None
        return answer["access_token"], jwt.get_unverified_header(answer["access_token"])["kid"], answer["handoff_code"]

    def post(self, path, token):
        with self.on_the_worker():
            return json_if_granted(self.http.form(path, headers={"Authorization": f"Bearer {token.text}"}), 401)

    def call_api(self, token):
        with self.on_the_worker():
            return json_if_granted(self.http.get("/api/me", headers={"Authorization": f"Bearer {token.text}"}), 401)

    def revoke(self, token):
        form = self._client_of(token.login).credentials() | {"token": token.text}
        with self.on_the_worker():
            return self.http.form("/oauth2/revoke", form).status_code

    def _client_of(self, login):
        partner = self.partners[login.provider]
        partner.client_id = f"{login.provider}-{login.client}"
        return partner

    # An IdP

    def send_logout(self, message):
        partner = self.partners[message.provider]
        text = idp_messages.logout_token(partner, sub=message.subject, sid=message.sid, iat=message.iat)
        with self.on_the_worker():
            return idp_messages.logout(partner, text).status_code

    def send_event(self, message, kind):
        partner = self.partners[message.provider]
        named = {"format": "complex"}
        if message.subject:
            named["user"] = idp_messages.person(partner, message.subject)
        if message.sid:
            named["session"] = idp_messages.opaque(message.sid)
        text = idp_messages.idp_message(partner, "secevent+jwt", events={kind: {}}, sub_id=named, iat=message.iat)
        with self.on_the_worker():
            return idp_messages.push(partner, text).status_code

    # A browser

    def redeem(self, browser, code):
        """Return what came of it, and the form with the question about switching if there is one."""
        with self.on_the_worker():
            answer = json_if_granted(self.browsers[browser].redeem(code), 400)
            if answer is None:
                return "refused", None
            if answer["redirect"] != "/session/switch":
                return "signed in", None
            return "asked", controls(self.browsers[browser].get("/session/switch"))

    def answer(self, browser, form, answer):
        with self.on_the_worker():
            return self.browsers[browser].submit("/session/switch", **form, answer=answer).status_code

    def log_out(self, browser):
        with self.on_the_worker():
            return self.browsers[browser].get("/sign-out/").status_code

    def who_is_in(self, browser):
        with self.on_the_worker():
            page = self.browsers[browser].get("/whoami/").json()
        return page if page["user"] or page["sub"] else None
