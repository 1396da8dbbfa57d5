"""Delegation, in which one person (the actor) acts for another (the subject). See RFC 8693 sections 4.1 and 4.4.

A partner names the actor either in the subject token's ``act`` claim, or by sending an actor token beside it.
"""

from dataclasses import replace
from typing import Any

from handoff_rp.internal import revocation
from handoff_rp.internal.jose.tokens import BadToken, Token, refusing
from handoff_rp.internal.oauth import subject_tokens
from handoff_rp.internal.text import identifier, quoted
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.trust.frozen import AnyProvider

MAX_DEPTH = 8
# Our access token lists the tenants of the actor (a person who acts for the user), unless the actor has more than this
# many tenants. A longer list would make the token too large for an HTTP header. Even if the list is left out, the token
# exchange checks each of the actor's tenants against the provider's denied tenants.
_MAX_TENANTS_KEPT = 10


def actor_claims(
    subject_token: Token, actor_token_text: str, provider: AnyProvider, latest_logout: float | None
) -> dict[str, Any]:
    """Return the ``act`` and ``idp_act`` claims for our access token, or an empty dict if there is no actor.

    ``act`` is defined by RFC 8693. ``idp_act`` is our own claim, and holds the actor's identifiers at the IdP.
    """
    actors = actors_in(subject_token, provider, latest_logout)
    if actor_token_text:
        with refusing("invalid_request", "actor token"):
            actor_token = subject_tokens.verify(actor_token_text, provider, latest_logout)
            _check_actor_token(actor_token, subject_token, provider)
            actors.insert(0, mapping.subject(actor_token.claims, provider))
        idp_act = _idp_act_claim(actor_token.claims, actor_token, provider)
    elif actors:
        idp_act = _idp_act_claim(subject_token.claims["act"], subject_token, provider)
    else:
        return {}
    return {**act_claim(actors, provider), "idp_act": idp_act}


def actors_in(token: Token, provider: AnyProvider, latest_logout: float | None = None) -> list[str]:
    """Return the actors in a subject token's nested ``act`` claim, beginning with the current (outermost) actor.

    Raises BadToken if the claim is malformed or the provider does not allow delegation. Also raises BadToken if the
    provider's configuration denies the current actor, or if that actor has logged out at the IdP.
    """
    act = token.claims.get("act")
    if act is None:
        return []
    if not provider.allow_delegation:
        # We refuse the token instead of ignoring its ``act`` claim. If we ignored the claim, the site would mistake the
        # actor for the user who is being acted for.
        raise BadToken("has an act claim, and this provider does not allow delegation")
    actors: list[str] = []
    while act is not None:
        name_at_idp = _name_at_idp(act)
        is_current_actor = not actors
        if is_current_actor and act.get("iss", provider.issuer) != provider.issuer:
            raise BadToken("has an act claim that names an actor of another issuer")
        mapped_name = identifier(mapping.claim_value(act, provider, "subject"))
        actors.append(mapped_name or name_at_idp)
        act = act.get("act")
    _check_current_actor(actors[0], token, provider, latest_logout)
    return actors


def _name_at_idp(act: object) -> str:
    """Return the ``sub`` of an ``act`` claim, or else its ``client_id``. Raises BadToken if the claim has neither."""
    if isinstance(act, dict):
        name = identifier(act.get("sub", act.get("client_id")))
        if name:
            return name
    raise BadToken("has an act claim that is not an object with a sub")


def _check_current_actor(name: str, token: Token, provider: AnyProvider, latest_logout: float | None) -> None:
    """Raise BadToken if the current actor is denied by the provider's configuration, or has logged out at the IdP.

    Earlier actors in a nested ``act`` claim are only informational, and are not checked (RFC 8693 section 4.1).
    """
    act = token.claims["act"]
    if "sub" in act and not identifier(mapping.claim_value(act, provider, "subject")):
        # The ``act`` claim has a ``sub``, but lacks the claim by which this provider identifies people, such as
        # ``oid``. The provider's ``denied_subjects`` would hold ``oid`` values in that example. Without the actor's
        # ``oid``, we cannot tell whether the actor is denied.
        raise BadToken(f"has an act claim without {quoted(provider.claims.get('subject'))}, the provider's subject")
    if name in provider.denied_subjects:
        raise BadToken("names an actor that is denied here")
    if _is_from_a_denied_tenant(act, provider):
        raise BadToken("names an actor from a tenant that is denied here")
    if subject_tokens.is_newer_than(token, latest_logout):
        return
    login = subject_tokens.read_login(act, provider, subject_tokens.asserted_at(token))
    if revocation.is_logged_out(provider.slug, replace(login, subject=name)):
        raise BadToken("was issued before its actor's logout at the IdP")


def _check_actor_token(actor_token: Token, subject_token: Token, provider: AnyProvider) -> None:
    """Raise BadToken unless the holder of ``actor_token`` may act for the person named in ``subject_token``.

    The caller must already have verified ``actor_token``.
    """
    if "act" in actor_token.claims:
        raise BadToken("is itself delegated: it has an act claim")
    may_act = subject_token.claims.get("may_act")
    if may_act is not None and not _is_named_by(may_act, actor_token, provider):
        raise BadToken("is not of the party that the subject token's may_act names")
    if _is_from_a_denied_tenant(actor_token.claims, provider):
        raise BadToken("names a tenant that is denied here")


def _is_named_by(may_act: object, actor_token: Token, provider: AnyProvider) -> bool:
    """Return whether a subject token's ``may_act`` claim names the holder of the actor token.

    ``may_act`` must contain a ``sub`` or a ``client_id``. Any ``sub``, ``iss`` or ``client_id`` in ``may_act`` must
    match the actor token.
    """
    if not isinstance(may_act, dict):
        return False
    if "sub" not in may_act and "client_id" not in may_act:
        return False
    claims = actor_token.claims
    actor = {
        "sub": identifier(claims.get("sub")),
        "iss": provider.issuer,
        "client_id": identifier(claims.get("client_id")) or identifier(claims.get("azp")),
    }
    for claim in actor.keys() & may_act.keys():
        required = identifier(may_act[claim])
        if not required or required != actor[claim]:
            return False
    return True


def _is_from_a_denied_tenant(claims: mapping.Claims, provider: AnyProvider) -> bool:
    """Return whether an actor's claims name one of the provider's denied tenants.

    An actor with no tenant is allowed, because a partner's support staff often do not belong to a tenant.
    """
    return any(tenant in provider.denied_tenants for tenant in mapping.named_tenants(claims, provider))


def act_claim(actors: list[str], provider: AnyProvider) -> dict[str, Any]:
    """Return a dict that holds the nested ``act`` claim for these actors.

    Each actor's id is prefixed with the provider's slug, so that a partner cannot name another provider's user as an
    actor.
    """
    if len(actors) > MAX_DEPTH:
        raise BadToken(f"would make a chain of more than {MAX_DEPTH} actors (act)")
    claim: dict[str, Any] = {}
    for name in reversed(actors):
        claim = {"act": {"sub": f"{provider.slug}:{name}", **claim}}
    return claim


def _idp_act_claim(claims: mapping.Claims, token: Token, provider: AnyProvider) -> dict[str, Any]:
    """Build our access token's ``idp_act`` claim, which holds the actor's tenants and identifiers at the IdP.

    A delegated session must end if its actor logs out, or if one of the actor's tenants becomes denied. We use
    ``idp_act`` to recognize both cases.

    ``token`` is the IdP's token that names the actor. ``claims`` holds that token's claims about the actor.
    """
    login = subject_tokens.read_login(claims, provider, subject_tokens.asserted_at(token))
    tenants = mapping.named_tenants(claims, provider)
    idp_act: dict[str, Any] = {}
    if login.sub:
        idp_act["sub"] = login.sub
    if login.sid:
        idp_act["sid"] = login.sid
    if login.email:
        idp_act["email"] = login.email
    if 0 < len(tenants) <= _MAX_TENANTS_KEPT:
        idp_act["tenants"] = tenants
    idp_act["iat"] = login.asserted_at
    return idp_act
