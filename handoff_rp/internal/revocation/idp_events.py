"""Handles an IdP's logout tokens (OIDC Back-Channel Logout 1.0) and security events (Shared Signals, RFC 8935).

The worst outcome would be to accept such a message but leave the user signed in. So if a message is ambiguous, we end
more sessions rather than fewer. We refuse a message whose subject we cannot parse. If a security event ends no session,
we write the reason to the audit log.
"""

import time
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from django.db import IntegrityError
from django.dispatch import Signal

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.jose.tokens import BadToken, Token, refusing
from handoff_rp.internal.revocation import cutoffs, ending, in_bulk, logout_marks, security_events, session_index
from handoff_rp.internal.revocation.security_events import Subject
from handoff_rp.internal.text import digest, identifier, quoted
from handoff_rp.internal.trust import keysets
from handoff_rp.models import Cutoff, Provider
from handoff_rp.models.base import atomic
from handoff_rp.models.changes import TrustChange, changing_trust

LOGOUT = "http://schemas.openid.net/event/backchannel-logout"
# This signal is sent inside an event's transaction if the IdP says that people's accounts are disabled or purged. Its
# arguments are the ``provider``, the ``subjects``, and the event's time by our clock (``sent_at``) and by the IdP's
# (``issued_at``).
accounts_closed = Signal()


@dataclass(frozen=True)
class _Revocation:
    """Holds one request from an IdP to end sessions: whose sessions to end, and the reason for the audit log."""

    reason: str
    subject: Subject
    # If the event says that accounts are closed, these are the ids by which it names them. They are never found by way
    # of an address or an IdP's session, because an address may be shared or may have changed hands.
    closed_accounts: frozenset[str] = frozenset()


def receive_logout(text: str, provider: Provider) -> None:
    """Verify a back-channel logout token, and end the sessions that it names.

    Every invalid token is refused with ``invalid_request``, which is the only error code in section 2.8 of OpenID
    Connect Back-Channel Logout.
    """
    with refusing("invalid_request"):
        token = _verify_logout(text, provider)
        revocation = _Revocation("back-channel logout", _logout_subject(token))
        ended = _apply_once(token, provider, [revocation])
        if ended is None:
            raise BadToken("has been used before")


def _verify_logout(text: str, provider: Provider) -> Token:
    """Parse and return a back-channel logout token.

    Raises BadToken unless the provider's IdP signed the token, addressed it to this site, and marked it as a logout.
    """
    token = tokens.parse(text)
    issuer = token.claims.get("iss")
    if issuer != provider.issuer:
        raise BadToken(f"has the iss {quoted(issuer)}, and {quoted(provider.issuer)} is expected")
    keysets.verify(token, provider)
    _check_audience(token, [provider.logout_audience or provider.audience or config().issuer])
    _check_is_event(token, "logout+jwt")
    if not isinstance(token.claims["events"].get(LOGOUT), dict):
        raise BadToken("has no back-channel logout event")
    if "nonce" in token.claims:
        raise BadToken("has a nonce, so it may be an ID token")
    return token


def _logout_subject(token: Token) -> Subject:
    """Return the person, or the session at the IdP, that a logout token names."""
    sub = identifier(token.claims.get("sub"))
    sid = identifier(token.claims.get("sid"))
    if not sub and not sid:
        raise BadToken("has neither sub nor sid")
    return Subject(people=frozenset({sub} - {""}), sids=frozenset({sid} - {""}), only_sessions=bool(sid))


def receive_event(text: str, provider: Provider) -> None:
    """Verify a security event token, and end the sessions that its events refer to.

    If an event is ignored, or if no session ends, we write the reason to the audit log.
    """
    token = _verify_event(text, provider)
    with refusing("invalid_request"):
        revocations, ignored = _read_events(token, provider)
    ended = _apply_once(token, provider, revocations)
    if ended is None:
        audit.record_bounded("event_ignored", reason="the event was delivered before")
        return
    if revocations and ended == 0:
        ignored.append(f"{quoted(revocations[0].reason)}: no live session has its subject; tokens so far are revoked")
    if ignored:
        audit.record("event_ignored", provider=provider.slug, reason="; ".join(ignored))


def _verify_event(text: str, provider: Provider) -> Token:
    """Verify and return a security event token, or raise a Refusal with an error code of RFC 8935 section 2.4."""
    with refusing("invalid_request"):
        token = tokens.parse(text)
    with refusing("invalid_issuer"):
        _check_event_issuer(token, provider)
    with refusing("invalid_key"):
        _check_event_signature(token, provider)
    with refusing("invalid_audience"):
        _check_audience(token, [provider.logout_audience, provider.audience, config().issuer])
    with refusing("invalid_request"):
        _check_is_event(token, "secevent+jwt")
    return token


def _check_event_issuer(token: Token, provider: Provider) -> None:
    """Raise BadToken unless the token's ``iss`` is one of the provider's issuers.

    An IdP may send its security events under a second issuer name, which is configured as ``events_issuer``.
    """
    accepted = [name for name in (provider.issuer, provider.events_issuer) if name]
    issuer = token.claims.get("iss")
    if issuer not in accepted:
        hint = "if it is right, set events_issuer"
        raise BadToken(f"has the iss {quoted(issuer)}, not one of {quoted(accepted)}; {hint}")


def _check_event_signature(token: Token, provider: Provider) -> None:
    """Raise BadToken unless the token was signed by a key from ``events_jwks_uri`` or from the provider's main key set.

    If we cannot fetch one of the two key sets, the token may be validly signed by a key in that set. So when a fetch
    fails and no key verifies the signature, we raise the fetch's Refusal and not BadToken. BadToken would wrongly tell
    the IdP that its key is invalid.
    """
    key_owners: list[keysets.KeyOwner] = [provider]
    if provider.events_jwks_uri:
        key_owners.insert(0, keysets.PublishedKeys(provider.events_jwks_uri))
    outages: list[Refusal] = []
    rejections: list[BadToken] = []
    for owner in key_owners:
        try:
            keysets.verify(token, owner)
        except Refusal as outage:
            outages.append(outage)
        except BadToken as rejection:
            rejections.append(rejection)
        else:
            return
    if outages:
        raise outages[0]
    problem = str(rejections[0])
    if not provider.events_jwks_uri:
        problem += "; if the IdP has other keys for events, set events_jwks_uri"
    raise BadToken(problem)


def _check_audience(token: Token, audiences: list[str]) -> None:
    """Raise BadToken unless the token's ``aud`` includes one of ``audiences``, ignoring empty strings in that list."""
    accepted = [audience for audience in dict.fromkeys(audiences) if audience]
    if not any(audience in token.audiences for audience in accepted):
        expected = " or ".join(quoted(audience) for audience in accepted)
        raise BadToken(
            f"has {quoted(token.claims.get('aud'))} as its aud, and {expected} is expected; "
            "if the IdP is right, set the provider's logout_audience to that"
        )


def _check_is_event(token: Token, typ: str) -> None:
    """Raise BadToken unless the token has an ``events`` claim, a recent ``iat`` and a ``jti``.

    The token's ``typ`` header must be absent, "jwt", or equal to the ``typ`` argument.
    """
    claims = token.claims
    now = time.time()
    has_events = isinstance(claims.get("events"), dict) and len(claims["events"]) > 0
    if token.type not in ("", "jwt", typ) or not has_events:
        raise BadToken(f"is not a {typ} with events")
    # A valid signature does not prove that the IdP sent this request, because any user of the IdP holds signed tokens
    # too. But a user's token never has an ``events`` claim. So only now that we have seen that claim do we mark the
    # request as authenticated in the audit log.
    audit.note(authenticated=True)
    time_claims = [name for name in ("exp", "nbf", "iat") if name in claims]
    tokens.check_times(claims, now, config().clock_skew, time_claims)
    is_recent = claims.get("iat", 0) >= now - cutoffs.HORIZON
    if not is_recent or not identifier(claims.get("jti")):
        raise BadToken("needs a recent iat and a jti")


def _read_events(token: Token, provider: Provider) -> tuple[list[_Revocation], list[str]]:
    """Return the revocations that the token's security events call for, and a reason for each ignored event."""
    events = token.claims["events"]
    if LOGOUT in events:
        raise BadToken("is a logout token")
    revocations = []
    ignored = []
    for uri, event in events.items():
        name = security_events.event_name(uri)
        reason = security_events.reason_to_ignore(name, event)
        if reason is not None:
            ignored.append(f"{quoted(uri)}: {reason}")
            continue
        if not isinstance(event, dict):
            raise BadToken("has an event that is not an object")
        subjects = security_events.read_subjects(token.claims, event, provider)
        if not subjects:
            if name != security_events.TOKEN_REVOKED:
                raise BadToken("names nobody whom we can find; use the format iss_sub, email or opaque")
            ignored.append(f"{quoted(uri)}: it names a token of the IdP's, and no person")
        revocations += [_revocation_for(name, subject, provider) for subject in subjects]
    return revocations, ignored


def _revocation_for(event_name: str, subject: Subject, provider: Provider) -> _Revocation:
    if event_name == security_events.SESSION_REVOKED:
        return _Revocation(event_name, subject)
    if event_name in security_events.CLOSES_ACCOUNT:
        return _Revocation(event_name, _whole_account(subject, provider), closed_accounts=subject.people)
    return _Revocation(event_name, _whole_account(subject, provider))


def _whole_account(subject: Subject, provider: Provider) -> Subject:
    """Return a copy of a security event's Subject that covers whole accounts instead of single sessions.

    An event such as "account-disabled" applies to all of a person's sessions, but may identify the person only by an
    IdP session id or an e-mail address. So we look for live sessions with that id or address, and add the users of
    those sessions to the copy's ``people``.
    """
    people = session_index.find_subjects(provider.slug, subject.sids, subject.emails)
    return replace(subject, people=subject.people | people, only_sessions=False)


def _apply_once(token: Token, provider: Provider, revocations: list[_Revocation]) -> int | None:
    """Apply the revocations in a logout token or a security event token, and return the number of sessions ended.

    Return None, and revoke nothing, if we have already received a token with the same ``jti``.
    """
    slug = provider.slug
    issued_at = token.claims["iat"]
    # The IdP's logout token or security event may arrive late, after the person has signed in again. The new session
    # must not end. So we date the revocation by when the IdP sent the message, allowing for clock skew.
    sent_at = min(time.time(), issued_at + config().clock_skew + 1)
    is_logout_token = LOGOUT in token.claims["events"]
    ended = 0
    # A logout must revoke both the IdP's tokens and our own, and the IdP's clock may differ from ours. So we write
    # separate Cutoff rows for each kind of token. ``idp_cutoffs`` collects the rows for the IdP's tokens, which get the
    # time ``issued_at`` (by the IdP's clock). The rows for our own tokens get the time ``sent_at`` (by our clock).
    idp_cutoffs: dict[str, float] = {}
    with _transaction_for(revocations) as change:
        if not _remember_once(token, provider):
            return None
        closed = {name for revocation in revocations for name in revocation.closed_accounts}
        if closed:
            # This comes first, because identities are locked before cutoffs and sessions.
            accounts_closed.send(Provider, provider=provider, subjects=closed, sent_at=sent_at, issued_at=issued_at)
        for revocation in revocations:
            if revocation.subject.tenant:
                in_bulk.revoke_matching(revocation.reason, provider=slug, tenant=revocation.subject.tenant)
                continue
            keys = _cutoff_keys(revocation.subject, slug, by_mapped_subject=not is_logout_token)
            for key in keys:
                idp_cutoffs[cutoffs.by_idp_clock(key)] = issued_at
            ended += _revoke_logins(revocation, slug, dict.fromkeys(keys, sent_at) | idp_cutoffs)
    if change is not None:
        ended += change.sessions_ended
    logout_marks.add(slug, list(idp_cutoffs))
    return ended


def _transaction_for(revocations: list[_Revocation]) -> AbstractContextManager[TrustChange | None]:
    """Return the transaction in which to apply one message's revocations.

    A whole tenant may have very many sessions, so revoking one is a change of trust, which ends them after its commit.
    One person's logout need not wait for the lock on trust.
    """
    if any(revocation.subject.tenant for revocation in revocations):
        return changing_trust()
    return atomic(Cutoff)


def _remember_once(token: Token, provider: Provider) -> bool:
    """Store the ``jti`` of a logout token or a security event token, and return False if it was already stored.

    We store it in the database, because Redis may lose its data.
    """
    parts = ["event", provider.slug, identifier(token.claims.get("jti"))]
    if token.claims["iss"] != provider.issuer:
        parts.append(token.claims["iss"])
    try:
        with atomic(Cutoff):
            Cutoff.objects.create(key=digest(*parts), at=token.claims["iat"])
    except IntegrityError:
        return False
    return True


def _revoke_logins(revocation: _Revocation, slug: str, new_cutoffs: cutoffs.Dated) -> int:
    """Save these revocations, end the sessions whose tokens they revoke, and return how many sessions ended.

    ``new_cutoffs`` holds the key and the time of each revocation, which we save as a Cutoff row.
    """
    Cutoff.advance(new_cutoffs)
    subject = revocation.subject
    ended = 0
    for candidates in session_index.filters_for_logins(slug, subject.people, subject.sids, subject.emails):
        ended += ending.sweep(candidates, revocation.reason, new_cutoffs)
    return ended


def _cutoff_keys(subject: Subject, slug: str, *, by_mapped_subject: bool) -> list[str]:
    """Return the keys of the Cutoff rows to write for a logout or a security event about this subject.

    The ids in ``subject.people`` are always matched against the ``sub`` claim of the IdP's tokens. A provider can be
    configured to identify people by another claim, such as ``oid``. If ``by_mapped_subject`` is true, the ids are
    matched against that claim as well.
    """
    keys = [cutoffs.login(slug, sid=sid) for sid in subject.sids]
    keys += [cutoffs.email_login(slug, email) for email in subject.emails]
    # A logout or a security event may name a single IdP session by its ``sid``. But an IdP's access tokens often have
    # no ``sid`` claim, and we cannot tell which IdP session such a token belongs to. To be safe, a logout of one IdP
    # session also revokes all of the person's tokens that have no ``sid``.
    without_sid = subject.only_sessions
    keys += [cutoffs.login(slug, sub=name, without_sid=without_sid) for name in subject.people]
    if by_mapped_subject:
        keys += [cutoffs.mapped_login(slug, name, without_sid=without_sid) for name in subject.people]
    return keys
