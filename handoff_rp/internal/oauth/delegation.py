"""Who acts for the subject (RFC 8693 sections 4.1 and 4.4)."""

from dataclasses import replace
from typing import Any

from handoff_rp.internal import revocation
from handoff_rp.internal.jose.tokens import BadToken, Token, refusing
from handoff_rp.internal.oauth import subject_tokens
from handoff_rp.internal.oauth.subject_tokens import asserted_at, login_of, own_name
from handoff_rp.internal.text import identifier, quoted
from handoff_rp.internal.trust import mapping
from handoff_rp.internal.trust.frozen import AnyProvider

MAX_DEPTH = 8
# More of an actor's tenants would make our token too large for a header. All are still checked at each exchange.
_MAX_TENANTS_KEPT = 10


def claims_for(subject: Token, actor_token: str, provider: AnyProvider) -> dict[str, Any]:
    """``act`` and ``idp_act``, or nothing if the subject acts in person."""
    actors, acting, vouching = actors_in(subject, provider), subject.claims.get("act"), subject
    if actor_token:
        with refusing("invalid_request", "actor token"):
            actor = subject_tokens.verify(actor_token, provider)
            actors.insert(0, _new_actor(actor, subject, provider))
        acting, vouching = actor.claims, actor
    if not acting:
        return {}
    # Keep the actor's identifiers at the IdP, so that the actor's logout also ends delegated sessions.
    login = login_of(acting, provider, asserted_at(vouching))
    # The actor's tenants are kept too, so that denying one of them later ends these sessions.
    tenants = mapping.named_tenants(acting, provider)
    names = {
        "sub": login.sub,
        "sid": login.sid,
        "email": login.email,
        "tenants": tenants if len(tenants) <= _MAX_TENANTS_KEPT else [],
    }
    known = {claim: name for claim, name in names.items() if name}
    return act_claim(actors, provider) | {"idp_act": known | {"iat": login.asserted_at}}


def actors_in(token: Token, provider: AnyProvider) -> list[str]:
    """The actors that a subject token already names, the current one first."""
    actors: list[str] = []
    act = token.claims.get("act")
    if act is not None and not provider.allow_delegation:
        # Dropping the claim would pass the actor off as the subject.
        raise BadToken("has an act claim, and this provider does not allow delegation")
    while act is not None:
        if not isinstance(act, dict) or not (name := identifier(act.get("sub", act.get("client_id")))):
            raise BadToken("has an act claim that is not an object with a sub")
        if act.get("iss", provider.issuer) != provider.issuer and not actors:
            raise BadToken("has an act claim that names an actor of another issuer")
        actors.append(identifier(mapping.claim_value(act, provider, "subject")) or name)
        act = act.get("act")
    if actors:
        _check_current_actor(actors[0], token, provider)
    return actors


def _check_current_actor(name: str, token: Token, provider: AnyProvider) -> None:
    """Hold whoever acts now to the provider's denials. Earlier actors are only a record (section 4.1)."""
    act = token.claims["act"]
    if "sub" in act and not identifier(mapping.claim_value(act, provider, "subject")):
        # Its sub is another kind of id than the provider's subjects, so a denial of this actor would not match it.
        raise BadToken(f"has an act claim without {quoted(provider.claims.get('subject'))}, the provider's subject")
    if name in provider.denied_subjects:
        raise BadToken("names an actor that is denied here")
    if _is_from_a_denied_tenant(act, provider):
        raise BadToken("names an actor from a tenant that is denied here")
    login = replace(login_of(act, provider, asserted_at(token)), subject=name)
    if revocation.is_logged_out(provider.slug, login):
        raise BadToken("was issued before its actor's logout at the IdP")


def _is_from_a_denied_tenant(actor_claims: mapping.Claims, provider: AnyProvider) -> bool:
    """An actor needs no tenant of ours, as a partner's support staff often have none."""
    return any(tenant in provider.denied_tenants for tenant in mapping.named_tenants(actor_claims, provider))


def _new_actor(actor: Token, subject: Token, provider: AnyProvider) -> str:
    """The subject of a verified actor token, if the subject token lets it act."""
    if "act" in actor.claims:
        raise BadToken("is itself delegated: it has an act claim")
    if (may_act := subject.claims.get("may_act")) is not None:
        party = {
            "sub": own_name(actor, "sub"),
            "iss": provider.issuer,
            "client_id": own_name(actor, "client_id") or own_name(actor, "azp"),
        }
        named = {claim: identifier(may_act[claim]) for claim in party if isinstance(may_act, dict) and claim in may_act}
        if not named.keys() - {"iss"} or any(not value or party[claim] != value for claim, value in named.items()):
            raise BadToken("is not of the party that the subject token's may_act names")
    if _is_from_a_denied_tenant(actor.claims, provider):
        raise BadToken("names a tenant that is denied here")
    return mapping.subject(actor.claims, provider)


def act_claim(actors: list[str], provider: AnyProvider) -> dict[str, Any]:
    """Build the nested ``act`` claim. Each actor gets the slug as a prefix, so it cannot be another provider's."""
    if len(actors) > MAX_DEPTH:
        raise BadToken(f"would make a chain of more than {MAX_DEPTH} actors (act)")
    claim: dict[str, Any] = {}
    for name in reversed(actors):
        claim = {"act": {"sub": f"{provider.slug}:{name}", **claim}}
    return claim
