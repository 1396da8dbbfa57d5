"""A browser redeems a code (handoff draft, section 4.5)."""

import logging
import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import cast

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

_TIME_TO_CONFIRM = 120


@dataclass(frozen=True)
class Browser:
    # Who is signed in there now.
    user: User
    handoff: Handoff
    user_agent: str
    cookies: Mapping[str, str] = field(repr=False)
    # The provider whose frame policy the page was served with, if any.
    page_provider: object
    framed: bool
    origin: str
    # The embed script asks, on a page of the partner's.
    by_script: bool = False
    # It means to renew the session that it is showing, and not to mount a new one.
    renews: bool = False
    # The session that the script is showing, live or run out.
    shown: HandoffSession | None = None


@dataclass(frozen=True)
class Redemption:
    """A code that has been spent, on its way to a session."""

    code: Code
    provider: AnyProvider
    # None for a person who has never been here.
    identity: Identity | None
    # Who may frame the session, if it begins in a frame.
    frame_ancestors: str
    # The one on which the session will count.
    origin: str
    # The same person's session that the embed script is replacing, and whether as a renewal or for a new mount.
    earlier: HandoffSession | None = None
    renews: bool = False

    @cached_property
    def next(self) -> str:
        if self.code.options.next:
            return self.code.options.next
        home = settings.LOGIN_REDIRECT_URL
        # For a path, resolve_url would first search the URLconf for a view by that name.
        return str(home) if str(home).startswith("/") else resolve_url(home)


def redeem(given: object, browser: Browser) -> tuple[Redemption, HandoffSession | None]:
    """With the new session's record, or None if the person must first agree to switch accounts."""
    if config().origin_resolver and (found := codes.peek(given)):
        _check_origin(found, browser)
    code = codes.take(given)  # early, so that the code is spent whatever follows
    if browser.renews and browser.shown is None:
        raise invalid("the session that it was to renew has been ended")
    code, begun_here = binding.finish(code, browser.cookies, framed=browser.framed)
    try:
        redemption = prepare(code, framed=browser.framed, origin=browser.origin)
        _check_page(redemption, browser)
        if _would_displace(redemption, browser, begun_here):
            return redemption, None
        if browser.shown and browser.shown.token.who == code.token.who:
            redemption = replace(redemption, earlier=browser.shown, renews=browser.renews)
        return redemption, start_session(redemption)
    except Refusal:
        # The partner now vouches for someone else. Though we refuse them, the earlier person's page must not stay.
        if (shown := browser.shown) and shown.provider == code.token.provider and shown.token.who != code.token.who:
            revocation.end_sessions([shown], "the partner vouches for someone else")
        raise


def _check_origin(code: Code, browser: Browser) -> None:
    if browser.origin != (own := origins.of(code.token.handoff, "invalid_code")):
        raise Refusal("invalid_origin", f"the code redeems on {own} only", 403)


def prepare(code: Code, *, framed: bool, origin: str = "") -> Redemption:
    """Find the provider and the person.

    Someone who has been here before is checked only once, by ``start_session``. Anyone else is checked now as well,
    because a revoked code must make no user, and because only the check finds the user of a grant.
    """
    with tokens.refusing("invalid_code", "code's token"):
        tokens.check_times(code.token.claims, time.time(), 0, ["exp"])
    identity = identities.find(code.token.sub) if code.token.from_exchange else None
    client = registry.find_client(code.token.client_id)
    provider: AnyProvider | None = client.provider if client else None
    if identity is None or provider is None:
        provider, grants_user = _check(code)
        identity = Identity(user=grants_user) if grants_user else identity
    ancestors = " ".join(provider.frame_ancestors) if framed else ""
    return Redemption(code, provider, identity, ancestors, origin or origins.of(code.token.handoff, "invalid_code"))


def start_session(redemption: Redemption) -> HandoffSession:
    """Find or make the user, write the record, and only then check the code.

    A revocation writes its cutoff and then looks for sessions. We write the session and then look for cutoffs. So
    however the two interleave, one of them sees what the other wrote.
    """
    code, provider = redemption.code, redemption.provider
    granted, with_newer_token = code, None
    if earlier := redemption.earlier:
        granted = replace(code, token=renewal.within_earlier_session(code.token, earlier, renews=redemption.renews))
        with_newer_token = None if renewal.is_newer(code.token, earlier) else earlier
    with identities.sync_transaction():
        identity = redemption.identity or identities.create(code.token.handoff, cast(Provider, provider))
        identities.check_admitted(identity.user, provider)
        if config().sync_user and not with_newer_token:  # an older token would give back a role that was taken away
            _confirm(redemption, identity.user)  # and so would a revoked code
            identities.sync(identity, granted.token.handoff, provider)
        record = records.create(granted, identity.user, provider.slug, redemption.frame_ancestors, with_newer_token)
    try:
        _confirm(redemption, identity.user)
        identities.update(identity, code.token.handoff)
        if admission.is_staff(identity.user) and not record.staff:  # a receiver of post_save may go by the new address
            identities.check_admitted(identity.user, provider)
            record.staff = True
            record.save(update_fields=["staff"])
    except Exception:
        HandoffSession.objects.filter(pk=record.pk).update(ended_at=time.time())
        raise
    if record.staff:
        # Outside a request, HandoffBackend would keep this user out while a session from before is live.
        from_before = HandoffSession.objects.live().filter(user=record.user, staff=False)
        revocation.end_sessions(from_before, "the user became staff")
    return record


def _check(code: Code) -> tuple[AnyProvider, User]:
    """The provider as the database has it now, and the user if the token is from a grant."""
    with tokens.refusing("invalid_code", "code's token"):
        valid = revocation.check(code.token)
    # The site's own app has no provider. It hands over as one with every default would.
    provider = valid.provider or FrozenProvider(slug="local", name=str(valid.client))
    if provider.require_browser_binding and not code.options.code_challenge:
        raise invalid("the code is not bound to a browser, and the provider requires it")
    return provider, valid.user


def _confirm(redemption: Redemption, user: User) -> None:
    """``prepare`` may have used this worker's copy of the provider, which can be two seconds old."""
    provider, _ = _check(redemption.code)
    if provider is not redemption.provider:
        identities.check_admitted(user, provider)
    if not set(redemption.frame_ancestors.split()) <= set(provider.frame_ancestors):
        raise invalid("the provider's frame_ancestors have just changed")


def _check_page(redemption: Redemption, browser: Browser) -> None:
    if browser.page_provider not in (None, "", redemption.provider.slug):
        raise invalid("the page was served for another provider than the code's")
    if redemption.code.options.user_agent not in ("", digest(browser.user_agent)):
        # It is only logged, as in-app browsers hand links on to the system's browser.
        audit.announce("user_agent_mismatch", logging.WARNING, reason="the User-Agent is not the one the partner saw")


def _would_displace(redemption: Redemption, browser: Browser, begun_here: bool) -> bool:
    """Anyone can send anyone a link. It must not silently swap who is signed in.

    A binding shows that this browser began the handoff, but another site can make it begin one.
    """
    identity, code = redemption.identity, redemption.code
    if not browser.user.is_authenticated or begun_here:
        return False
    by_partner = code.options.code_challenge or (browser.by_script and redemption.frame_ancestors)
    if by_partner and browser.handoff.provider == redemption.provider.slug:
        return False
    return identity is None or identity.user_id != browser.user.pk or code.token.handoff.actor != browser.handoff.actor


def postpone(redemption: Redemption) -> str:
    """Keep the spent code while the person decides, unless it would be refused. Returns the key for ``resume``."""
    user = redemption.identity and redemption.identity.user
    if user is not None:
        identities.check_admitted(user, redemption.provider)
        _confirm(redemption, user)
    key = digest("switch", secrets.token_hex(32))
    store().put(key, redemption.code.dump(_TIME_TO_CONFIRM), _TIME_TO_CONFIRM)
    return key


def resume(key: str, *, framed: bool) -> Redemption:
    if (code := codes.take_stored(key)) is None:
        raise invalid("the account switch was not confirmed in time")
    return prepare(code, framed=framed)
