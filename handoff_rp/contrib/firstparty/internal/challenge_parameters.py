"""Reading the parameters of a request to the challenge endpoint: what the client asks for, and who is signing in.

What the client asks for, such as scopes and ``acr_values``, is called the *terms* of the sign-in. The first request of
an auth session fixes the terms, and the first request that has a username fixes the username.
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
    """Validate and return the terms in an auth session's first request, and note in the session if it is a sign-up.

    If the sign-in goes on from an earlier grant, the audiences and scopes default to those of that grant.
    """
    if form.get("response_type") not in ("", "code"):
        raise Refusal("unsupported_response_type", "response_type must be code")
    is_sign_up = _read_register(form, earlier_grant)
    if profile().requires_native_pkce:
        # iGov section 3.1.8 requires PKCE, which is otherwise optional for a native sign-in.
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
    """Add the earlier grant's audiences to the form, unless the form names audiences itself."""
    if form.all("resource") or form.all("audience"):
        return
    for audience in earlier_grant.audiences:
        form.add("resource", audience)


def _read_optional_redirect_uri(form: Form, client: Client) -> str:
    """Return the redirect URI that the request names, or the client's if it has just one, or else an empty string.

    A native sign-in needs a redirect URI only if it has to go on in a browser.
    """
    if form.get("redirect_uri"):
        return requests.read_redirect_uri(form, client)
    if len(client.redirect_uris) == 1:
        return str(client.redirect_uris[0])
    return ""


def check_terms_unchanged(form: Form, terms: AuthorizationRequest) -> None:
    """Refuse a later request of an auth session that has other terms than the first. It may leave the terms out."""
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
    """Return the username of this sign-in, and the user whom it names or None.

    Refuse a request that names another user than the earlier requests of its auth session did.
    """
    sent_username = _read_username(form)
    if session.user_key:
        return _identify_proven_user(sent_username, session)
    return _identify_claimed_user(sent_username, session)


def _read_username(form: Form) -> str:
    """Return the parameter ``username``, or ``login_hint`` in its place. The result is empty if both are absent."""
    username = form.get("username")
    if not username:
        username = form.get("login_hint")
    username = username.strip()
    if len(username) > _MAX_USERNAME or UNPRINTABLE.search(username):
        raise requests.invalid(f"username must be one line of up to {_MAX_USERNAME} characters")
    return username


def _identify_claimed_user(sent_username: str, session: AuthSession) -> tuple[str, User]:
    """Return the username, and its user or None, for a sign-in in which no step has yet proven who the user is."""
    username = session.username
    if not username:
        username = sent_username
    if sent_username and sent_username != username:
        raise requests.invalid("this auth_session is for another username")
    if not username or session.signing_up:
        return username, None
    return username, accounts.find(username)


def _identify_proven_user(sent_username: str, session: AuthSession) -> tuple[str, User]:
    """Return the username and the user that an earlier step proved. End the sign-in if that proof no longer holds."""
    user = accounts.find_by_key(session.user_key)
    if user is None or grants.password_digest(user) != session.password_digest:
        session.over = True
        raise Refusal("invalid_grant", "the auth_session's user has a new password, or may no longer sign in")
    # We compare the username in the request with the proven user's own names, and do not look it up. The outcome of a
    # lookup would tell this user whom the name belongs to.
    account_name = str(user.get_username())
    own_names = (session.username, account_name, accounts.email_of(user), accounts.number_of(user))
    if sent_username and sent_username not in own_names:
        raise requests.invalid("this auth_session is for another username")
    if session.username:
        return session.username, user
    return account_name, user
