"""Helpers that delegate, introspect and revoke an access token, and tell whether it still works."""

from tests.support.apps import App
from tests.support.clients import Browser
from tests.support.partner import JWT_TYPE

API = "https://api.example/"


def revoke(backend, token):
    return backend.http.form("/oauth2/revoke", backend.credentials() | {"token": token})


class Holdings:
    """A token, with an unredeemed code and a session from it."""

    def __init__(self, backend, **claims):
        self.backend, self.token = backend, backend.token(claims)
        self.code = backend.bearer("/session/code", self.token).json()["handoff_code"]
        self.browser = backend.sign_in(token=self.token)
        self.cookie = self.browser.cookies["sessionid"].value

    def alive(self):
        """The set of what each of the three says: {True} or {False} if they agree."""
        copy = Browser()
        copy.cookies["sessionid"] = self.cookie
        answers = [
            self.backend.bearer("/session/code", self.token),
            Browser().redeem(self.code),
            copy.get("/session/info"),
        ]
        return {answer.status_code == 200 for answer in answers}


def acting(backend, **claims):
    return {"actor_token": backend.subject_token(sub="agent", **claims), "actor_token_type": JWT_TYPE}


def server(name, audience, **members):
    return App(name).register(resource_server=audience, **{"redirect_uris": None} | members)


def introspect(caller, token):
    return caller.post("/oauth2/introspect", token=token)
