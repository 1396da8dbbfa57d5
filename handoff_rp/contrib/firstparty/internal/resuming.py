"""This module lets a native app's user authenticate again without repeating every step of their sign-in.

For example, the user may have to give a new one-time code, but not their password. The OAuth for First-Party Apps draft
describes two cases: re-authentication when a token is refreshed (section 6.2), and step-up authentication (section 7).
"""

import time
from typing import Any

from handoff_rp.conf import config
from handoff_rp.contrib.authorize.internal import grants
from handoff_rp.contrib.authorize.models import Grant
from handoff_rp.contrib.firstparty.internal import accounts, auth_sessions, builtin_steps, sequences
from handoff_rp.contrib.firstparty.internal.auth_sessions import AuthSession
from handoff_rp.contrib.firstparty.internal.conf import options
from handoff_rp.errors import Refusal
from handoff_rp.internal.extensions import TokenRequest
from handoff_rp.internal.jose.tokens import refusing
from handoff_rp.internal.oauth import step_up


def after_issue(grant: Grant, request: TokenRequest) -> dict[str, Any]:
    """Return the ``auth_session`` field to add to a native app's token response. Other clients get an empty dict.

    The app sends ``auth_session`` back if its user must authenticate again, for example for a step-up (OAuth for
    First-Party Apps draft, section 6.1).

    Authenticating again creates a new Grant row, with its own tokens. When the app collects the first of those tokens,
    this function also revokes the old Grant row and its tokens.
    """
    if not _is_native(grant, request):
        return {}
    if not grant.redeemed:
        _revoke_replaced_grant(grant)
    return {"auth_session": _create_auth_session(grant, request, config().token_ttl)}


def _revoke_replaced_grant(grant: Grant) -> None:
    """Revoke the app's previous tokens, if the user obtained ``grant`` by authenticating again (as in a step-up).

    The native app overwrites its old tokens with the new tokens, so the app itself could never revoke the old ones.
    """
    earlier_grant = grants.find(pk=grant.code_terms.get("replaces", ""))
    if earlier_grant is not None:
        grants.revoke(earlier_grant, "replaced by a new sign-in")


def before_refresh(grant: Grant, request: TokenRequest, scopes: list[str]) -> None:
    """Refuse a native app's refresh if the user must authenticate again.

    The user must do so if their sign-in is older than REAUTHENTICATE_AFTER, or is too old or too weak for one of the
    scopes. The error response has the fields ``auth_session`` and ``next_steps``, which the app uses to continue at the
    authorization challenge endpoint.
    """
    if not _is_native(grant, request):
        return
    requirements = [
        step_up.Requirement(max_age=options().reauthenticate_after),
        *step_up.requirements_for_scopes(scopes),
    ]
    if not step_up.unmet(requirements, grant.person.get("acr"), grant.person.get("auth_time")):
        return
    # Our error response tells the app which sign-in steps, such as "otp", the user will be asked for. The steps depend
    # on how strong and how recent a sign-in the scopes require. By default, the new sign-in is for all the scopes that
    # the user granted. So we predict the steps from all those scopes, even if this refresh asked for only some of them.
    challenge_requirements = step_up.requirements_for_scopes(grant.scopes)
    steps = builtin_steps.for_sign_in()
    usable_sequences = sequences.usable(request.client.sign_in, steps)
    allowed_sequences = sequences.strong_enough(usable_sequences, steps, challenge_requirements)
    refusal = Refusal("insufficient_authorization", "the user must authenticate again", 403)
    refusal.members["auth_session"] = _create_auth_session(grant, request, auth_sessions.LIFE)
    passed = steps_kept(grant, allowed_sequences, challenge_requirements)
    choices = sequences.next_steps(allowed_sequences, passed)
    if choices:
        refusal.members["next_step"] = choices[0]
        refusal.members["next_steps"] = choices
    raise refusal


def _is_native(grant: Grant, request: TokenRequest) -> bool:
    """Return whether this token request is from a native app that signs its users in without a browser.

    Such a client is first-party and has sign-in steps, such as a password, configured. Return False if the user
    authorized the client from a browser session that a handoff started, because that user did not sign in inside the
    app.
    """
    return request.client.first_party and bool(request.client.sign_in) and grant.session is None


def _create_auth_session(grant: Grant, request: TokenRequest, life: float) -> str:
    """Prepare a future sign-in for the user of ``grant``, and return the ``auth_session`` token that identifies it.

    A native app sends that token when its user must authenticate again. The token expires in ``life`` seconds.
    """
    session = AuthSession(request.client.client_id, request.cnf, time.time() + life, gid=grant.gid)
    return auth_sessions.create(session)


def valid_grant(gid: str) -> Grant:
    """Return the grant with this id. Raise a Refusal with the error ``invalid_grant`` if it is no longer valid."""
    with refusing("invalid_grant", "auth_session"):
        return grants.get_valid(gid)


def proven_at(grant: Grant) -> float:
    """Return the time at which the user passed the first step of the sign-in that created this grant.

    The ``auth_time`` claim holds the time of the last step. A user who authenticates again may repeat only the last
    step, so ``auth_time`` can be much more recent than the first step. We fall back to ``auth_time`` only if the grant
    does not record the time of the first step.
    """
    first_step_at = grant.code_terms.get("proven_at")
    if first_step_at:
        return float(first_step_at)
    return float(grant.person.get("auth_time", 0))


def steps_kept(grant: Grant, allowed_sequences: list[list[str]], requirements: list[step_up.Requirement]) -> list[str]:
    """Return the sign-in steps, such as "password", that a user may skip when they authenticate again.

    The user completed those steps in an earlier sign-in, which ``grant`` records. They may skip nothing if that sign-in
    is too old, or if it used a second factor that has since been removed from the account.
    """
    first_step_at = proven_at(grant)
    within_grant_lifetime = step_up.Requirement(max_age=grants.lifetime(grant.client))
    for requirement in (within_grant_lifetime, *requirements):
        if not requirement.fresh_enough(first_step_at):
            return []
    earlier_steps = list(grant.code_terms.get("steps", []))
    for name, is_enrolled in accounts.second_factors(grant.user).items():
        if name in earlier_steps and not is_enrolled:
            return []
    return sequences.carried_over(allowed_sequences, builtin_steps.for_sign_in(), earlier_steps)
