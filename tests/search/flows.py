"""The flows whose calls are made to fail, and the site that they run on.

A flow prepares what it needs, and returns its attempt. That makes one request and returns the response, or runs one
command. A sign-in returns its second try as well, because that needs a new code.
"""

import copy
import re
from collections import Counter

from django.contrib.auth.models import Group, User
from django.db import transaction

from handoff_rp.models import AuditEvent, HandoffSession, Identity, OwedRemoval, OwedWork, SigningKey, UserOrigin
from tests.support import frames, people
from tests.support.changes import killed_at_commit
from tests.support.clients import Backend, Browser, command
from tests.support.idp_messages import DISABLED, REVOKED, idp_message, logout, logout_token, opaque, person, push
from tests.support.partner import JWT_TYPE

FLOWS = {}
MEMBERS = {"frame_ancestors": [frames.PORTAL], "email_domains": people.DOMAINS, "allow_delegation": True}
IN_A_FRAME = {"top": False, "embed": "mount"}
AS_A_BROWSER = {"HTTP_SEC_FETCH_DEST": "empty"}


def sync(user, handoff):
    names = [f"{handoff.tenant_id} {perm}" for perm in handoff.perms]
    remove(user, handoff.provider, handoff.tenant_id)
    user.groups.add(*[Group.objects.get_or_create(name=name)[0] for name in names])


def remove(user, provider, tenant_id):
    user.groups.remove(*Group.objects.filter(name__startswith=f"{tenant_id} "))


class Scene:
    """Alice has two browsers, one of them with a partner's frame. Bob, in another tenant, has one."""

    def __init__(self):
        self.acme = Backend().register(**MEMBERS)
        self.tokens = {
            "alice": self.acme.token({"sid": "1"}),
            "bob": self.acme.token({"sub": "bob", "tenant_id": "t-2"}),
        }
        self.browsers = {name: self.acme.sign_in(token=token) for name, token in self.tokens.items()}
        self.browsers |= {"frame": Browser(), "new": Browser()}
        self.browsers["frame"].redeem(self.acme.code({"sid": "2"}), IN_A_FRAME, **AS_A_BROWSER)
        self.browsers["frame"].get("/note/", {"text": "kept by a renewal"})

    def register(self, **members):
        self.acme.register(**MEMBERS | members)

    def look(self):
        """Return the facts, in groups that a flow must change wholly or not at all. Looking changes nothing."""
        with transaction.atomic():
            facts = {"rows": self._rows(), "memberships": self._memberships(), "accounts": self._accounts()}
            facts["access"] = self._access()
            transaction.set_rollback(True)
        return facts

    def _access(self):
        access = {"trust": command("handoff_providers", "export")}
        access["keys"] = list(SigningKey.objects.values_list("number", "revoked"))
        for name, browser in self.browsers.items():
            twin = Browser()
            twin.cookies = copy.deepcopy(browser.cookies)
            info = twin.info()
            access[f"{name}'s browser"] = info and (info["sub"], info["perms"], frames.note(twin))
        for name, token in self.tokens.items():
            access[f"{name}'s token"] = self.acme.bearer("/session/code", token).status_code
        return access

    def _accounts(self):
        partners = set(UserOrigin.objects.filter(is_partners=True).values_list("pk", flat=True))
        subjects = dict(Identity.objects.values_list("user", "subject"))
        users = []
        for user in User.objects.all():
            users.append((subjects.get(user.pk, ""), user.pk in partners, user.has_usable_password()))
        return {"users": sorted(users), "identities": Identity.objects.count()}

    def _memberships(self):
        return {"groups": sorted(User.groups.through.objects.values_list("group__name", flat=True))}

    def _rows(self):
        events = Counter(AuditEvent.objects.values_list("event", flat=True))
        return {
            "live sessions": HandoffSession.objects.live().count(),
            "owed": OwedWork.objects.count() + OwedRemoval.objects.count(),
            "endings audited": events["session_ended"],
            "adoptions audited": events["account_adopted"],
            "addresses": sorted(User.objects.values_list("email", flat=True)),
            "left": list(Identity.objects.exclude(left_at=None).values_list("subject", flat=True)),
        }


def flow(function):
    FLOWS[function.__name__] = function
    return function


def redeeming(scene, browser, claims, body=None, **fields):
    def redeem(code):
        return scene.browsers[browser].redeem(code, body, **AS_A_BROWSER)

    code = scene.acme.code(claims, **fields)
    return lambda: redeem(code), lambda: redeem(scene.acme.code(claims, **fields))


def calling(scene, path, token):
    return lambda: scene.acme.bearer(path, token)


def sending_event(scene, kind, subject):
    token = idp_message(scene.acme, "secevent+jwt", events={kind: {}}, sub_id=subject)
    return lambda: push(scene.acme, token)


@flow
def exchange(scene):
    return lambda: scene.acme.exchange(handoff="true")


@flow
def exchange_that_makes_the_first_key(scene):
    SigningKey.objects.all().delete()
    scene.tokens.clear()
    return lambda: scene.acme.exchange()


@flow
def exchange_of_a_logged_out_token(scene):
    token = scene.acme.subject_token()
    logout(scene.acme, sub="alice")
    return lambda: scene.acme.exchange(subject_token=token)


@flow
def exchange_with_a_used_assertion(scene):
    form = scene.acme.exchange_form()
    scene.acme.http.form("/oauth2/token", form)
    return lambda: scene.acme.http.form("/oauth2/token", form)


@flow
def code(scene):
    return calling(scene, "/session/code", scene.tokens["alice"])


@flow
def redemption_of_a_new_person(scene):
    return redeeming(scene, "new", {"sub": "carol", "email": "carol@acme.example", "email_verified": True})


@flow
def redemption_of_a_returning_person(scene):
    return redeeming(scene, "new", {"perms": ["records:write"], "email": "new@elsewhere.example"})


@flow
def redemption_over_a_session(scene):
    return redeeming(scene, "alice", {"perms": ["records:write"]})


@flow
def redemption_by_an_actor(scene):
    return redeeming(scene, "new", {}, actor_token=scene.acme.subject_token(sub="dave"), actor_token_type=JWT_TYPE)


@flow
def redemption_of_a_revoked_code(scene):
    attempt, _ = redeeming(scene, "new", {})
    command("handoff_sessions", "end", "--subject", "acme:alice")
    return attempt, attempt


@flow
def adoption(scene):
    User.objects.create_user("carol", "carol@acme.example", "pw")
    return redemption_of_a_new_person(scene)


@flow
def account_switch(scene):
    browser = scene.browsers["bob"]

    def ask():
        browser.redeem(scene.acme.code())
        return re.findall(r'name="question" value="(\w+)"', browser.get("/session/switch").text)

    def answer(questions):
        """There is no question if Bob's session has ended."""
        return questions and browser.submit("/session/switch", answer="switch", question=questions[0])

    questions = ask()
    return lambda: answer(questions), lambda: answer(ask())


@flow
def renewal(scene):
    return calling(scene, "/session/renew", scene.acme.token({"perms": ["records:write"], "sid": "3"}))


@flow
def renewal_in_a_frame(scene):
    return redeeming(scene, "frame", {"perms": ["records:write"]}, IN_A_FRAME | {"embed": "renew"})


@flow
def api_call_with_new_rights(scene):
    token = scene.acme.token({"perms": ["records:write"]})
    return lambda: people.call_api(token)


@flow
def page_of_a_denied_person_whose_session_is_unmarked(scene):
    with killed_at_commit():
        scene.register(denied_subjects=["alice"])
    return lambda: scene.browsers["alice"].get("/session/info")


@flow
def logout_by_the_person(scene):
    return lambda: scene.browsers["alice"].submit("/session/logout")


@flow
def logout_by_the_embed_script(scene):
    return lambda: frames.ask(scene.browsers["frame"], ask="sign-out")


@flow
def logout_by_the_partner(scene):
    return calling(scene, "/session/end", scene.tokens["alice"])


@flow
def logout_by_revoking_the_token(scene):
    return lambda: scene.acme.http.form("/oauth2/revoke", scene.acme.credentials() | {"token": scene.tokens["alice"]})


@flow
def logout_at_the_idp(scene):
    token = logout_token(scene.acme, sub="alice", sid="1")
    return lambda: logout(scene.acme, token)


@flow
def logout_by_an_operator(scene):
    return lambda: command("handoff_sessions", "end", "--tenant", "acme")


@flow
def event_that_closes_an_account(scene):
    return sending_event(scene, DISABLED, person(scene.acme))


@flow
def event_about_a_tenant(scene):
    return sending_event(scene, REVOKED, {"format": "complex", "tenant": opaque("t-1")})


@flow
def import_of_a_denial(scene):
    return lambda: scene.register(denied_subjects=["alice"], client={"client_name": "Portal"})


@flow
def import_that_takes_a_permission(scene):
    return lambda: scene.register(allowed_perms=["records:write"])


@flow
def link(scene):
    """Alice and Bob have new subjects at a new IdP, and Carol is linked by hand."""
    users = {identity.subject: identity.user for identity in Identity.objects.all()}
    carol = User.objects.create_user("carol", password="pw")
    people.change_idp(scene.acme, **MEMBERS, denied_subjects=["bob"])
    return lambda: people.link(("a", users["alice"]), ("b", users["bob"]), ("c", carol))


@flow
def erasure(scene):
    return lambda: command("handoff_identities", "erase", "acme", "alice")


@flow
def key_rotation(scene):
    return lambda: command("handoff_keys", "rotate")


@flow
def key_revocation(scene):
    kid = SigningKey.objects.get().kid
    return lambda: command("handoff_keys", "revoke", kid)


@flow
def cleanup(scene):
    with killed_at_commit():
        scene.register(denied_subjects=["alice"])
    return lambda: command("handoff_cleanup")
