"""An IdP tells us that a login is over: OIDC Back-Channel Logout 1.0, and Shared Signals push (RFC 8935).

A 202 that leaves the named person signed in is the worst result. So where a message is unclear we end more, one whose
subject we cannot read is refused, and one that ends nothing gets an audit row that says why.
"""

import time
from dataclasses import replace
from functools import partial

from django.db import IntegrityError

from handoff_rp.conf import config
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.jose.tokens import BadToken, Token, refusing
from handoff_rp.internal.revocation import cutoffs, ending, logout_marks, security_events, session_index
from handoff_rp.internal.revocation.security_events import Subject
from handoff_rp.internal.text import digest, identifier, quoted
from handoff_rp.internal.trust import keysets
from handoff_rp.models import Cutoff, Provider
from handoff_rp.models.base import atomic

LOGOUT = "http://schemas.openid.net/event/backchannel-logout"


def receive_logout(text: str, provider: Provider) -> None:
    with refusing("invalid_request"):  # the only code of section 2.8
        token = tokens.parse(text)
        if (iss := token.claims.get("iss")) != provider.issuer:
            raise BadToken(f"has the iss {quoted(iss)}, and {quoted(provider.issuer)} is expected")
        keysets.verify(token, provider)
        _check_audience(token, [provider.logout_audience or provider.audience or config().issuer])
        _check_form(token, "logout+jwt")
        sub, sid = identifier(token.claims.get("sub")), identifier(token.claims.get("sid"))
        if not isinstance(token.claims["events"].get(LOGOUT), dict):
            raise BadToken("has no back-channel logout event")
        if "nonce" in token.claims:
            raise BadToken("has a nonce, so it may be an ID token")
        if not sub and not sid:
            raise BadToken("has neither sub nor sid")
        subject = Subject({sub} - {""}, sids={sid} - {""}, only_sessions=bool(sid))
        if _apply(token, provider, [("back-channel logout", subject)]) is None:
            raise BadToken("has been used before")


def receive_event(text: str, provider: Provider) -> None:
    token = _verify_event(text, provider)
    with refusing("invalid_request"):
        named, ignored = _read_events(token, provider)
    ended = _apply(token, provider, named)
    if ended is None:
        audit.record_bounded("event_ignored", reason="the event was delivered before")
        return
    if named and not ended:
        ignored.append(f"{quoted(named[0][0])}: no live session has its subject; tokens so far are revoked")
    if ignored:
        audit.record("event_ignored", provider=provider.slug, reason="; ".join(ignored))


def _verify_event(text: str, provider: Provider) -> Token:
    """The error codes are those of RFC 8935 section 2.4."""
    with refusing("invalid_request"):
        token = tokens.parse(text)
    with refusing("invalid_issuer"):
        issuers = [each for each in (provider.issuer, provider.events_issuer) if each]
        if (iss := token.claims.get("iss")) not in issuers:
            raise BadToken(
                f"has the iss {quoted(iss)}, not one of {quoted(issuers)}; if it is right, set events_issuer"
            )
    with refusing("invalid_key"):
        _check_event_signature(token, provider)
    with refusing("invalid_audience"):
        _check_audience(token, [provider.logout_audience, provider.audience, config().issuer])
    with refusing("invalid_request"):
        _check_form(token, "secevent+jwt")
    return token


def _check_event_signature(token: Token, provider: Provider) -> None:
    """By the keys for events, or by the provider's usual ones. An outage of either must not look like a bad key."""
    owners: list[keysets.KeyOwner] = [provider]
    if provider.events_jwks_uri:
        owners.insert(0, keysets.PublishedKeys(provider.events_jwks_uri))
    failures: list[Exception] = []
    for owner in owners:
        try:
            keysets.verify(token, owner)
        except (BadToken, Refusal) as failure:
            failures.append(failure)
        else:
            return
    hint = "" if provider.events_jwks_uri else "; if the IdP has other keys for events, set events_jwks_uri"
    raise next((each for each in failures if isinstance(each, Refusal)), BadToken(f"{failures[0]}{hint}"))


def _check_audience(token: Token, accepted: list[str]) -> None:
    accepted = list(dict.fromkeys(filter(None, accepted)))
    if not any(audience in token.audiences for audience in accepted):
        raise BadToken(
            f"has {quoted(token.claims.get('aud'))} as its aud, and {' or '.join(map(quoted, accepted))} is expected; "
            "if the IdP is right, set the provider's logout_audience to that"
        )


def _check_form(token: Token, typ: str) -> None:
    claims, now = token.claims, time.time()
    if token.type not in ("", "jwt", typ) or not isinstance(claims.get("events"), dict) or not claims["events"]:
        raise BadToken(f"is not a {typ} with events")
    # Users hold tokens that pass the checks above, but only the IdP holds one with events, so this is the IdP.
    audit.note(authenticated=True)
    tokens.check_times(claims, now, config().clock_skew, [name for name in ("exp", "nbf", "iat") if name in claims])
    if claims.get("iat", 0) < now - cutoffs.HORIZON or not identifier(token.claims.get("jti")):
        raise BadToken("needs a recent iat and a jti")


def _read_events(token: Token, provider: Provider) -> tuple[list[tuple[str, Subject]], list[str]]:
    """Return the subjects whose sessions must end, each with its event's name, and why other events are ignored."""
    if LOGOUT in token.claims["events"]:
        raise BadToken("is a logout token")
    named: list[tuple[str, Subject]] = []
    ignored = []
    for uri, event in token.claims["events"].items():
        name = security_events.name_of(uri)
        if reason := security_events.why_ignored(name, event):
            ignored.append(f"{quoted(uri)}: {reason}")
        elif not isinstance(event, dict):
            raise BadToken("has an event that is not an object")
        elif subjects := security_events.subjects_of(token.claims, event, provider):
            about_account = name != security_events.SESSION_REVOKED
            named += [(name, _whole_account(each, provider) if about_account else each) for each in subjects]
        elif name == security_events.TOKEN_REVOKED:
            ignored.append(f"{quoted(uri)}: it names a token of the IdP's, and no person")
        else:
            raise BadToken("names nobody whom we can find; use the format iss_sub, email or opaque")
    return named, ignored


def _whole_account(subject: Subject, provider: Provider) -> Subject:
    """Widen the subject to all sessions of the people whom its ``sid`` or e-mail address identifies."""
    found = session_index.subjects_with(provider.slug, subject.sids, subject.emails)
    return replace(subject, people=subject.people | found, only_sessions=False)


def _apply(token: Token, provider: Provider, named: list[tuple[str, Subject]]) -> int | None:
    """Return how many sessions ended, or None for a replay. The jti goes in the database, as Redis may lose it."""
    slug, iat, iss = provider.slug, token.claims["iat"], token.claims["iss"]
    # A message that arrives late ends only the sessions that began before it was sent.
    sent = min(time.time(), iat + config().clock_skew + 1)
    mark = digest("event", slug, identifier(token.claims.get("jti")), *([] if iss == provider.issuer else [iss]))
    ended, at_idp = 0, dict[str, float]()
    with atomic(Cutoff):
        try:
            with atomic(Cutoff):
                Cutoff.objects.create(key=mark, at=iat)
        except IntegrityError:
            return None
        for reason, subject in named:
            if subject.tenant:
                ended += ending.revoke_matching(reason, provider=slug, tenant=subject.tenant)
                continue
            keys = _cutoff_keys(subject, slug, by_mapped_subject=LOGOUT not in token.claims["events"])
            at_idp |= dict.fromkeys(map(cutoffs.by_idp_clock, keys), iat)
            dated = dict.fromkeys(keys, sent) | at_idp
            cutoffs.write(dated)
            for among in session_index.of_logins(slug, subject.people, subject.sids, subject.emails):
                ended += ending.sweep(among, reason, partial(ending.is_covered, dated))
    logout_marks.add(slug, list(at_idp))
    return ended


def _cutoff_keys(subject: Subject, slug: str, *, by_mapped_subject: bool) -> list[str]:
    keys = [cutoffs.login(slug, sid=sid) for sid in subject.sids]
    keys += [cutoffs.email_login(slug, email) for email in subject.emails]
    # Access tokens often lack a sid. Such a session of this person may be the one that is meant, so it ends too.
    without_sid = subject.only_sessions
    keys += [cutoffs.login(slug, sub=name, without_sid=without_sid) for name in subject.people]
    if by_mapped_subject:
        keys += [cutoffs.mapped_login(slug, name, without_sid=without_sid) for name in subject.people]
    return keys
