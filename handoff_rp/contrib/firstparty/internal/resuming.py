"""Native sign-ins that go on from an earlier one, so that the user need not repeat every step.

The first-party apps draft has two kinds: re-authentication at a refresh (section 6.2), and step-up (section 7).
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
    """Return the members to add to a native app's token response, and revoke any grant that the new one replaces.

    Each token comes with an ``auth_session``, which the app needs for a step-up (first-party apps draft, section 6.1).
    """
    if not _is_native(grant, request):
        return {}
    if not grant.redeemed:
        _revoke_replaced_grant(grant)
    return {"auth_session": _create_auth_session(grant, request, config().token_ttl)}


def _revoke_replaced_grant(grant: Grant) -> None:
    """Revoke the earlier grant that this grant's sign-in went on from, if there is one.

    The app replaces the earlier tokens with the new ones, so it could never revoke the earlier grant itself.
    """
    earlier_grant = grants.find(pk=grant.code_terms.get("replaces", ""))
    if earlier_grant is not None:
        grants.revoke(earlier_grant, "replaced by a new sign-in")


def before_refresh(grant: Grant, request: TokenRequest, scopes: list[str]) -> None:
    """Refuse a native app's refresh if the user must authenticate again.

    That is so if their sign-in is older than REAUTHENTICATE_AFTER, or is too old or too weak for one of the scopes. The
    refusal carries an ``auth_session`` and the next steps, with which the app goes on at the challenge endpoint.
    """
    if not _is_native(grant, request):
        return
    requirements = [
        step_up.Requirement(max_age=options().reauthenticate_after),
        *step_up.requirements_for_scopes(scopes),
    ]
    if not step_up.unmet(requirements, grant.person.get("acr"), grant.person.get("auth_time")):
        return
    # The next steps must be those that the challenge endpoint will ask for. By default, that endpoint applies the
    # requirements of all the grant's scopes.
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
    """Return whether the client signs users in natively, and the grant does not depend on a handoff session."""
    return request.client.first_party and bool(request.client.sign_in) and grant.session is None


def _create_auth_session(grant: Grant, request: TokenRequest, life: float) -> str:
    """Store an auth session that goes on from this grant and lasts ``life`` seconds, and return its handle."""
    session = AuthSession(request.client.client_id, request.cnf, time.time() + life, gid=grant.gid)
    return auth_sessions.create(session)


def valid_grant(gid: str) -> Grant:
    """Return the grant with this id, or raise the refusal ``invalid_grant`` if it no longer gives access."""
    with refusing("invalid_grant", "auth_session"):
        return grants.get_valid(gid)


def proven_at(grant: Grant) -> float:
    """Return when the user passed the first step of the sign-in that gave this grant.

    The claim ``auth_time`` may be later, because it is the time of the last step, which the user can repeat by itself.
    We use that claim only for a grant that does not record its first step.
    """
    first_step_at = grant.code_terms.get("proven_at")
    if first_step_at:
        return float(first_step_at)
    return float(grant.person.get("auth_time", 0))


def steps_kept(grant: Grant, allowed_sequences: list[list[str]], requirements: list[step_up.Requirement]) -> list[str]:
    """Return the steps of the grant's sign-in that the user need not repeat.

    The user must repeat every step if that sign-in is too old, or if it used a second factor that has been removed.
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
