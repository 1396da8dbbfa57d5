"""Redemption, in which a browser turns a handoff code into a session (handoff draft, section 4.5).

``redeem`` runs the steps in order. If the person must first agree to switch accounts, the view calls ``postpone``, and
after the answer it calls ``resume`` and ``start_session``.
"""

import logging
import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from django.conf import settings
from django.shortcuts import resolve_url
from django.utils.functional import cached_property

from handoff_rp.conf import config
from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.sessions import binding, codes, records, renewal
from handoff_rp.internal.sessions.codes import Code, invalid
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust import origins, registry
from handoff_rp.internal.trust.frozen import AnyProvider, FrozenProvider
from handoff_rp.internal.users import admission, identities
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession, Identity, Provider

# A person has this many seconds to agree to switch accounts.
_TIME_TO_CONFIRM = 120


@dataclass(frozen=True)
class Browser:
    """What a redemption needs to know about the browser that posts the code."""

    # The user and the handoff are those of whoever is signed in to this browser now.
    user: User
    handoff: Handoff
    user_agent: str
    cookies: Mapping[str, str] = field(repr=False)
    # The handoff page posts the slug of the provider whose frame policy it was served with. It may be any JSON value.
    page_provider: object
    framed: bool
    origin: str
    # ``by_script`` is true if the embed script, on a page of the partner's, asked for the handoff.
    by_script: bool = False
    # ``renews`` is true if the embed script means to renew the session in its frames, and not to mount a new one.
    renews: bool = False
    # ``current_session`` is the one in the embed script's frames now. It is live, or has only expired.
    current_session: HandoffSession | None = None


@dataclass(frozen=True)
class Redemption:
    """A code that has been spent, with all that is needed to start its session."""

    code: Code
    provider: AnyProvider
    # The identity is None at a person's first handoff, and for a code from a user's grant.
    identity: Identity | None
    # These origins, separated by spaces, may frame the session. There are none unless the session begins in a frame.
    frame_ancestors: str
    # The session will be valid on this origin.
    origin: str
    # If the embed script is replacing a session of the same person, ``earlier`` is that session.
    earlier: HandoffSession | None = None
    # ``renews`` is true if the embed script replaces the earlier session as a renewal, and false for a new mount.
    renews: bool = False
    # If one of the site's own apps got the code by a user's grant, ``grant_user`` is the user who gave it.
    grant_user: User = None

    @property
    def known_user(self) -> User:
        """Return the user who will be signed in, or None if the person has no user yet."""
        if self.identity:
            return self.identity.user
        return self.grant_user

    @cached_property
    def next(self) -> str:
        """Return the URL to which the browser goes once it is signed in."""
        if self.code.options.next:
            return self.code.options.next
        return resolve_url(settings.LOGIN_REDIRECT_URL)


def redeem(posted_code: object, browser: Browser) -> tuple[Redemption, HandoffSession | None]:
    """Spend the code and start its session, or raise a Refusal.

    Return the redemption and the new session's record. The record is None if the person must first agree to switch
    accounts.
    """
    _check_origin(posted_code, browser)
    # The code is spent before the other checks, so that nobody can try it again after one of them has refused it.
    code = codes.take(posted_code)
    if browser.renews and browser.current_session is None:
        raise invalid("the session that it was to renew has been ended")
    code, begun_here = binding.finish(code, browser.cookies, framed=browser.framed)
    try:
        redemption = prepare(code, framed=browser.framed, origin=browser.origin)
        _check_page(redemption, browser)
        if _must_ask_first(redemption, browser, begun_here):
            return redemption, None
        if browser.current_session and browser.current_session.token.who == code.token.who:
            redemption = replace(redemption, earlier=browser.current_session, renews=browser.renews)
        return redemption, start_session(redemption)
    except Refusal:
        _end_other_persons_session(code, browser)
        raise


def _check_origin(posted_code: object, browser: Browser) -> None:
    """Raise a Refusal, without spending the code, if the code is posted on another host than its tenant's."""
    if not config().origin_resolver:
        return
    code = codes.peek(posted_code)
    if code is None:
        return
    tenants_origin = origins.origin_for(code.token.handoff, "invalid_code")
    if browser.origin != tenants_origin:
        raise Refusal("invalid_origin", f"the code redeems on {tenants_origin} only", 403)


def prepare(code: Code, *, framed: bool, origin: str = "") -> Redemption:
    """Find the provider and the person that a spent code is for.

    ``start_session`` checks every code against revocations, and for a returning person that one check is enough. Any
    other code is checked here as well, because a revoked code must not create a user, and because only that check finds
    the user of a grant.
    """
    with tokens.refusing("invalid_code", "code's token"):
        tokens.check_times(code.token.claims, time.time(), 0, ["exp"])
    identity = None
    if code.token.from_exchange:
        identity = identities.find(code.token.sub)

    client = registry.find_client(code.token.client_id)
    provider: AnyProvider
    if identity and client and client.provider:
        provider = client.provider
        grant_user = None
    else:
        provider, grant_user = _check_code(code)

    frame_ancestors = " ".join(provider.frame_ancestors) if framed else ""
    if not origin:
        origin = origins.origin_for(code.token.handoff, "invalid_code")
    return Redemption(code, provider, identity, frame_ancestors, origin, grant_user=grant_user)


def _check_page(redemption: Redemption, browser: Browser) -> None:
    """Raise a Refusal if the handoff page was served for another provider. Log a User-Agent that is not as expected."""
    if browser.page_provider not in (None, "", redemption.provider.slug):
        raise invalid("the page was served for another provider than the code's")
    if redemption.code.options.user_agent not in ("", digest(browser.user_agent)):
        # A different User-Agent is no reason to refuse, because in-app browsers pass links on to the system's browser.
        audit.announce("user_agent_mismatch", logging.WARNING, reason="the User-Agent is not the one the partner saw")


def _must_ask_first(redemption: Redemption, browser: Browser, begun_here: bool) -> bool:
    """Return whether the person must agree before this handoff replaces whoever is signed in.

    An attacker can send a victim a link with a code for the attacker's own account, and the victim would then work in
    that account without noticing. A binding alone does not prevent that, because another site can make the browser
    begin a bound handoff. So we switch unasked only if the handoff began on this site, or if the partner that began it
    is also the partner of the current session.
    """
    if not browser.user.is_authenticated or begun_here:
        return False
    code = redemption.code
    is_in_partners_frame = browser.by_script and redemption.frame_ancestors
    is_begun_by_partner = code.options.code_challenge or is_in_partners_frame
    if is_begun_by_partner and browser.handoff.provider == redemption.provider.slug:
        return False
    user = redemption.known_user
    is_same_user = user is not None and user.pk == browser.user.pk
    return not is_same_user or code.token.handoff.actor != browser.handoff.actor


def _end_other_persons_session(refused_code: Code, browser: Browser) -> None:
    """End the session in the embed script's frames, if the refused code is for another person of the same provider.

    The code shows that someone else now uses the partner's page, and they must not see the earlier person's frames.
    """
    current = browser.current_session
    if current is None or current.provider != refused_code.token.provider:
        return
    if current.token.who != refused_code.token.who:
        revocation.end_sessions([current], "the partner vouches for someone else")


def start_session(redemption: Redemption) -> HandoffSession:
    """Find or create the user, write the session's record, and only then check the code against revocations.

    A revocation writes its cutoff and then looks for sessions. We write the session and then look for cutoffs. So
    however the two interleave, one of them sees what the other wrote.
    """
    with identities.sync_transaction():
        redemption = _with_user(redemption)
        admission.check(redemption.known_user, redemption.provider)
        record = _write_record(redemption)
    try:
        _confirm(redemption)
        if redemption.identity:
            identities.update(redemption.identity, redemption.code.token.handoff)
        _record_promotion(record, redemption.provider)
    except Exception:
        HandoffSession.objects.filter(pk=record.pk).update(ended_at=time.time())
        raise
    if record.staff:
        _end_sessions_from_before_promotion(record.user)
    return record


def _with_user(redemption: Redemption) -> Redemption:
    """Create the identity and the user if this is the person's first handoff, and return the redemption with them."""
    if redemption.identity or redemption.grant_user:
        return redemption
    if not isinstance(redemption.provider, Provider):
        raise invalid("the code is from neither a provider nor a user's grant")
    identity = identities.create(redemption.code.token.handoff, redemption.provider)
    return replace(redemption, identity=identity)


def _write_record(redemption: Redemption) -> HandoffSession:
    """Work out what the new session is granted, pass that to the site's SYNC_USER hook, and write the record."""
    code = redemption.code
    earlier = redemption.earlier
    newer_session = None
    if earlier:
        if not renewal.is_newer(code.token, earlier):
            newer_session = earlier
        code = replace(code, token=renewal.within_earlier_session(code.token, earlier, renews=redemption.renews))

    user = redemption.known_user
    # SYNC_USER must not run for an outdated token or a revoked code, or it could give back a role that was taken away.
    if config().sync_user and newer_session is None:
        _confirm(redemption)
        if redemption.identity:
            identities.update(redemption.identity, code.token.handoff)
        identities.sync(user, code.token.handoff, redemption.provider)
    return records.create(code, user, redemption.provider.slug, redemption.frame_ancestors, newer_session)


def _record_promotion(record: HandoffSession, provider: AnyProvider) -> None:
    """Mark the session as staff if its user has just become staff. Raise a Refusal if the provider allows no staff.

    We save the user's new e-mail address after writing the record, and a site's ``post_save`` receiver may make a user
    staff because of that address.
    """
    if admission.is_staff(record.user) and not record.staff:
        admission.check(record.user, provider)
        record.staff = True
        record.save(update_fields=["staff"])


def _end_sessions_from_before_promotion(user: User) -> None:
    """End the sessions that a staff user began before becoming staff.

    While such a session is live, ``HandoffBackend`` refuses to load the user outside a request.
    """
    sessions = HandoffSession.objects.live().filter(user=user, staff=False)
    revocation.end_sessions(sessions, "the user became staff")


def _confirm(redemption: Redemption) -> None:
    """Raise a Refusal unless the code, the user and the frame ancestors are allowed by what the database says now.

    ``prepare`` may have used this worker's copy of the provider, which can be two seconds old.
    """
    provider, _grant_user = _check_code(redemption.code)
    if provider is not redemption.provider:
        admission.check(redemption.known_user, provider)
    if not set(redemption.frame_ancestors.split()) <= set(provider.frame_ancestors):
        raise invalid("the provider's frame_ancestors have just changed")


def _check_code(code: Code) -> tuple[AnyProvider, User]:
    """Raise a Refusal if the code's token has been revoked, or if the code lacks a binding that its provider requires.

    Return the provider as the database has it now, and the user if the token is from a user's grant.
    """
    with tokens.refusing("invalid_code", "code's token"):
        valid = revocation.check(code.token)
    provider: AnyProvider | None = valid.provider
    if provider is None:
        # One of the site's own apps has no provider, so its handoffs follow a provider's default rules.
        provider = FrozenProvider(slug="local", name=str(valid.client))
    if provider.require_browser_binding and not code.options.code_challenge:
        raise invalid("the code is not bound to a browser, and the provider requires it")
    return provider, valid.user


def postpone(redemption: Redemption) -> str:
    """Store the spent code while the person decides whether to switch accounts, and return the key for ``resume``.

    Raise a Refusal now if the user would be refused after the answer.
    """
    if redemption.known_user is not None:
        admission.check(redemption.known_user, redemption.provider)
        _confirm(redemption)
    key = digest("switch", secrets.token_hex(32))
    store().put(key, redemption.code.dump(_TIME_TO_CONFIRM), _TIME_TO_CONFIRM)
    return key


def resume(key: str, *, framed: bool) -> Redemption:
    """Return the redemption that ``postpone`` stored under this key, or raise a Refusal if it has expired."""
    code = codes.take_stored(key)
    if code is None:
        raise invalid("the account switch was not confirmed in time")
    return prepare(code, framed=framed)
