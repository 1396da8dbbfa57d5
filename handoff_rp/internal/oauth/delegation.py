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
# Our token lists an actor's tenants only if there are at most this many, or it would be too large for an HTTP header.
# The exchange itself checks all of the actor's tenants, however many there are.
_MAX_TENANTS_KEPT = 10


def actor_claims(
    subject_token: Token, actor_token_text: str, provider: AnyProvider, latest_logout: float | None
) -> dict[str, Any]:
    """Return the claims ``act`` and ``idp_act`` for our token, or an empty dict if nobody acts for the subject."""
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
    """Return the actors in a subject token's nested ``act`` claim, beginning with the one who acts now.

    Raises BadToken if the claim is malformed, or if the current actor may not act.
    """
    act = token.claims.get("act")
    if act is None:
        return []
    if not provider.allow_delegation:
        # If we merely dropped the act claim, the site would take the actor for the subject in person.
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
    """Return an ``act`` claim's ``sub``, or else its ``client_id``. Raises BadToken if the claim has neither."""
    if isinstance(act, dict):
        name = identifier(act.get("sub", act.get("client_id")))
        if name:
            return name
    raise BadToken("has an act claim that is not an object with a sub")


def _check_current_actor(name: str, token: Token, provider: AnyProvider, latest_logout: float | None) -> None:
    """Raise BadToken if the person who acts now is denied by the provider's rules, or has logged out at the IdP.

    Earlier actors in the chain are only a record, and are not checked (RFC 8693 section 4.1).
    """
    act = token.claims["act"]
    if "sub" in act and not identifier(mapping.claim_value(act, provider, "subject")):
        # This provider identifies people by a claim other than "sub". If we accepted an actor who has only a "sub",
        # the provider's list of denied subjects would never match that actor.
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
    """Raise BadToken unless the holder of this verified actor token may act for the subject."""
    if "act" in actor_token.claims:
        raise BadToken("is itself delegated: it has an act claim")
    may_act = subject_token.claims.get("may_act")
    if may_act is not None and not _is_named_by(may_act, actor_token, provider):
        raise BadToken("is not of the party that the subject token's may_act names")
    if _is_from_a_denied_tenant(actor_token.claims, provider):
        raise BadToken("names a tenant that is denied here")


def _is_named_by(may_act: object, actor_token: Token, provider: AnyProvider) -> bool:
    """Return whether a subject token's ``may_act`` claim names the holder of the actor token.

    The claim must have a ``sub`` or a ``client_id``. Each of ``sub``, ``iss`` and ``client_id`` that it has must match.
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

    An actor does not have to belong to any tenant, because a partner's support staff often belong to none.
    """
    return any(tenant in provider.denied_tenants for tenant in mapping.named_tenants(claims, provider))


def act_claim(actors: list[str], provider: AnyProvider) -> dict[str, Any]:
    """Return a dict that holds the nested ``act`` claim for these actors.

    Each name is prefixed with the provider's slug, so that a partner cannot name another provider's person as an actor.
    """
    if len(actors) > MAX_DEPTH:
        raise BadToken(f"would make a chain of more than {MAX_DEPTH} actors (act)")
    claim: dict[str, Any] = {}
    for name in reversed(actors):
        claim = {"act": {"sub": f"{provider.slug}:{name}", **claim}}
    return claim


def _idp_act_claim(claims: mapping.Claims, token: Token, provider: AnyProvider) -> dict[str, Any]:
    """Return our ``idp_act`` claim, from the actor's claims and the IdP's token in which they came.

    It holds the actor's identifiers at the IdP and the actor's tenants. With those, a delegated session can be ended
    when the actor logs out, or when one of the actor's tenants is denied later.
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
