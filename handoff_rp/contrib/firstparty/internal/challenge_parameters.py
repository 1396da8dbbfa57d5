"""This module parses the authorization parameters and the username in a request to the challenge endpoint.

We call the authorization parameters, such as ``scope`` and ``acr_values``, the *terms* of the sign-in. A sign-in can
take several requests. The first request fixes the terms. The username cannot change either, once it has been sent.
"""

from dataclasses import replace

from handoff_rp.conf import profile
from handoff_rp.contrib.authorize.internal import grants, requests
from handoff_rp.contrib.authorize.internal.requests import AuthorizationRequest
from handoff_rp.contrib.authorize.models import Grant
from handoff_rp.contrib.firstparty.internal import accounts
from handoff_rp.contrib.firstparty.internal.auth_sessions import AuthSession
from handoff_rp.errors import Refusal
from handoff_rp.internal.form import Form
from handoff_rp.internal.text import UNPRINTABLE
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import Client

_MAX_USERNAME = 254


def read_first_terms(
    form: Form, client: Client, session: AuthSession, earlier_grant: Grant | None
) -> AuthorizationRequest:
    """Validate and return the authorization parameters, such as scopes, in the first request of a sign-in.

    Also record in ``session`` whether the user is creating a new account.

    If the user is authenticating again, ``earlier_grant`` is the access that they gave this client before. The
    audiences and scopes then default to the earlier ones.
    """
    if form.get("response_type") not in ("", "code"):
        raise Refusal("unsupported_response_type", "response_type must be code")
    is_sign_up = _read_register(form, earlier_grant)
    if profile().requires_native_pkce:
        # The iGov profile (section 3.1.8) requires PKCE. Without that profile, PKCE is optional at the challenge
        # endpoint.
        form.require("code_challenge")
    if earlier_grant:
        _add_default_audiences(form, earlier_grant)
    session.signing_up = is_sign_up
    terms = requests.read_terms(form, client, session.cnf.get("jkt", ""))
    if earlier_grant and not form.get("scope"):
        earlier_scopes = [scope for scope in terms.scopes if scope in earlier_grant.scopes]
        terms = replace(terms, scopes=earlier_scopes)
    redirect_uri = _read_optional_redirect_uri(form, client)
    state = requests.read_state(form)
    return replace(terms, redirect_uri=redirect_uri, state=state)


def _read_register(form: Form, earlier_grant: Grant | None) -> bool:
    """Return whether the request has ``register=true``, with which the client begins a sign-up."""
    register = form.get("register")
    if not register:
        return False
    if register != "true" or earlier_grant:
        raise requests.invalid("register=true is for a new auth session")
    return True


def _add_default_audiences(form: Form, earlier_grant: Grant) -> None:
    """Make a request that names no audience ask for the same audiences as the user's earlier authorization."""
    if form.all("resource") or form.all("audience"):
        return
    for audience in earlier_grant.audiences:
        form.add("resource", audience)


def _read_optional_redirect_uri(form: Form, client: Client) -> str:
    """Return the request's ``redirect_uri``, or else the client's only registered URI, or else an empty string.

    A sign-in from a native app needs a redirect URI only if the user has to continue in a browser.
    """
    if form.get("redirect_uri"):
        return requests.read_redirect_uri(form, client)
    if len(client.redirect_uris) == 1:
        return str(client.redirect_uris[0])
    return ""


def check_terms_unchanged(form: Form, terms: AuthorizationRequest) -> None:
    """Refuse a request whose authorization parameters, such as ``scope``, differ from the sign-in's first request.

    A later request may omit those parameters.
    """
    first_values = {
        "scope": terms.scopes,
        "acr_values": terms.acr_values,
        "max_age": [str(terms.max_age)],
        "code_challenge": [terms.code_challenge],
    }
    for name, values in first_values.items():
        new_values = form.get(name).split()
        if new_values and set(new_values) != set(values):
            raise requests.invalid(f"{name} differs from that of this auth_session's first request")


def identify(form: Form, session: AuthSession) -> tuple[str, User]:
    """Return the username for this sign-in, and the matching user (None if there is no match).

    Refuse the request if its username conflicts with the one from an earlier request of the same sign-in.
    """
    sent_username = _read_username(form)
    if session.user_key:
        return _identify_proven_user(sent_username, session)
    return _identify_claimed_user(sent_username, session)


def _read_username(form: Form) -> str:
    """Return the ``username`` parameter, falling back to ``login_hint`` and then to an empty string."""
    username = form.get("username")
    if not username:
        username = form.get("login_hint")
    username = username.strip()
    if len(username) > _MAX_USERNAME or UNPRINTABLE.search(username):
        raise requests.invalid(f"username must be one line of up to {_MAX_USERNAME} characters")
    return username


def _identify_claimed_user(sent_username: str, session: AuthSession) -> tuple[str, User]:
    """Return the username and the matching user (or None), for a sign-in whose user is not yet authenticated."""
    username = session.username
    if not username:
        username = sent_username
    if sent_username and sent_username != username:
        raise requests.invalid("this auth_session is for another username")
    if not username or session.signing_up:
        return username, None
    return username, accounts.find(username)


def _identify_proven_user(sent_username: str, session: AuthSession) -> tuple[str, User]:
    """Return the username and the user, once an earlier step (such as the password) has proven who is signing in.

    Abort the sign-in if that user has since changed their password, or is no longer allowed to sign in.
    """
    user = accounts.find_by_key(session.user_key)
    if user is None or grants.password_digest(user) != session.password_digest:
        session.over = True
        raise Refusal("invalid_grant", "the auth_session's user has a new password, or may no longer sign in")
    # The user has already been authenticated. If the request has a username, it must be that user's username, e-mail
    # address or phone number. We compare those values directly, and do not search the user table. A search would make
    # our response depend on other accounts, which could reveal who has the submitted name.
    account_name = str(user.get_username())
    own_names = (session.username, account_name, accounts.email_of(user), accounts.number_of(user))
    if sent_username and sent_username not in own_names:
        raise requests.invalid("this auth_session is for another username")
    if session.username:
        return session.username, user
    return account_name, user
