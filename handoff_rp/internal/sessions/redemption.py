"""Lets a browser exchange a handoff code for a session. This step is called redemption.

A view calls ``redeem``, which normally starts the session. If the browser is signed in to a different account, the
person may have to confirm the switch first. In that case the view calls ``postpone``. Once the person has confirmed,
the view calls ``resume`` and ``start_session``.

See draft-moros-oauth-browser-session-handoff, section 4.5.
"""

import logging
import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from django.conf import settings
from django.shortcuts import resolve_url
from django.utils.functional import cached_property
from django.utils.translation import gettext

from handoff_rp.conf import config
from handoff_rp.context import Handoff
from handoff_rp.errors import Refusal
from handoff_rp.internal import audit, revocation
from handoff_rp.internal.claims import AccessToken
from handoff_rp.internal.jose import tokens
from handoff_rp.internal.revocation import session_index
from handoff_rp.internal.sessions import binding, codes, records, renewal
from handoff_rp.internal.sessions.codes import Code, invalid
from handoff_rp.internal.store import store
from handoff_rp.internal.text import digest
from handoff_rp.internal.trust import origins, registry
from handoff_rp.internal.trust.frozen import AnyProvider, FrozenProvider
from handoff_rp.internal.users import admission, confirmation, first_arrival, identities, syncing
from handoff_rp.internal.users.user_origins import User
from handoff_rp.models import HandoffSession, Identity, Provider

# A person has this many seconds to confirm a handoff that would replace the account that is currently signed in.
_TIME_TO_CONFIRM = 120


class AlreadySignedIn(Exception):
    """The code only repeats the handoff that has signed this browser in. It is spent, and nothing else has changed."""


@dataclass(frozen=True)
class Browser:
    """Information about the browser that is redeeming a handoff code, taken from its request."""

    # ``user`` and ``handoff`` describe whoever is signed in before the code is redeemed. They hold the values of
    # ``request.user`` and ``request.handoff``.
    user: User
    handoff: Handoff
    user_agent: str
    cookies: Mapping[str, str] = field(repr=False)
    # Gives the challenges of the bound handoffs that began the browser's session. Calling it loads that session.
    used_challenges: Callable[[], list[str]]
    # The browser loads our handoff page, and that page posts the code to us. The page may have been served with headers
    # that let one provider frame it. ``page_provider`` is the slug of that provider. The browser sends this value and
    # we do not validate it, so it may be of any JSON type.
    page_provider: object
    framed: bool
    origin: str
    # ``by_script`` is true if the handoff was started by ``embed.js``, our script that runs on a partner's page.
    by_script: bool = False
    # ``renews`` is true if our embed script (``embed.js``) is renewing the session that its iframes already use. It is
    # false if the script is signing in for a newly added iframe.
    renews: bool = False
    # All the iframes that show this site on a partner's page share one session. ``current_session`` is that session,
    # even if it has expired. The value is None if there is no such session, or if a logout or a revocation has ended
    # it.
    current_session: HandoffSession | None = None


@dataclass(frozen=True)
class Redemption:
    """A sign-in in progress: a handoff code that has been consumed, and the data needed to start its session."""

    code: Code
    provider: AnyProvider
    # An Identity row links a person at a partner to a Django user. ``identity`` is None on a person's first handoff. It
    # is also None if the code was issued to one of the site's own apps.
    identity: Identity | None
    # The space-separated origins that may show the session's pages in an iframe. This is empty unless the code was
    # redeemed inside an iframe.
    frame_ancestors: str
    # The origin (scheme and host) on which the new session will be valid.
    origin: str
    # Our embed script (``embed.js``) shows this site in iframes on a partner's page. If those iframes already have a
    # session for the same person, ``earlier`` is that session. The new session will replace it.
    earlier: HandoffSession | None = None
    # Our embed script (``embed.js``) replaces an iframe's session for one of two reasons. ``renews`` is true if the
    # script is extending the session's life. It is false if the script is signing in for a newly added iframe.
    renews: bool = False
    # A user can authorize one of the site's own apps to act for them. If the code was issued to one of those apps,
    # ``grant_user`` is the user who authorized it.
    grant_user: User = None

    @property
    def known_user(self) -> User:
        """Return the Django user who will be signed in, or None if that user has not been created yet."""
        if self.identity:
            return self.identity.user
        return self.grant_user

    @cached_property
    def next(self) -> str:
        """Return the URL that the browser should open once it is signed in."""
        if self.code.options.next:
            return self.code.options.next
        return resolve_url(settings.LOGIN_REDIRECT_URL)


def redeem(posted_code: object, browser: Browser) -> tuple[Redemption, HandoffSession | None]:
    """Consume a handoff code and start a session from it, or raise a Refusal.

    Return the Redemption and the new HandoffSession row. If the browser is signed in to a different account, the person
    may have to confirm the switch first. In that case no session starts, and None is returned in place of the row.
    """
    _check_origin(posted_code, browser)
    # Consume the code before the remaining checks, so that a code which fails a check cannot be tried again.
    code = codes.take(posted_code)
    if browser.renews and browser.current_session is None:
        raise invalid("the session that it was to renew has been ended")
    if _repeats_sign_in(code, browser):
        raise AlreadySignedIn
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


def _repeats_sign_in(code: Code, browser: Browser) -> bool:
    """Return whether the code is for the person and the challenge with which this browser has already signed in.

    That happens when the person goes Back to the partner's sign-in page, which then sends them on with a new code. The
    challenge's cookie is gone by then, so we would otherwise tell someone who is signed in that their sign-in failed.
    """
    if code.options.code_challenge not in browser.used_challenges():
        return False
    current = browser.handoff
    return (current.sub, current.tenant_id, current.actor or "") == code.token.who


def _check_origin(posted_code: object, browser: Browser) -> None:
    """Raise a Refusal if the code was posted to a host that does not belong to the code's tenant.

    The code is not consumed, so it can still be redeemed on the correct host.
    """
    if not config().origin_resolver:
        return
    code = codes.peek(posted_code)
    if code is None:
        return
    tenants_origin = origins.origin_for(code.token.handoff, "invalid_code")
    if browser.origin != tenants_origin:
        raise Refusal("invalid_origin", f"the code redeems on {tenants_origin} only", 403)


def prepare(code: Code, *, framed: bool, origin: str = "") -> Redemption:
    """Look up the provider and the user for a consumed handoff code, and return the data needed to start a session.

    We normally check whether the code has been revoked later, when the session starts. We also check it here in three
    cases:

    - This is the person's first handoff, which will create a user. A revoked code must not create a user.
    - The person's identity is unconfirmed. A revoked code must not confirm it.
    - The code was issued to one of the site's own apps. We need the user who authorized that app, and the check loads
      that user.
    """
    with tokens.refusing("invalid_code", "code's token"):
        tokens.check_times(code.token.claims, time.time(), 0, ["exp"])
    identity = None
    if code.token.from_exchange:
        identity = identities.find(code.token.sub)

    client = registry.find_client(code.token.client_id)
    provider: AnyProvider
    if identity and client and client.provider and confirmation.is_confirmed(identity, client.provider):
        provider = client.provider
        grant_user = None
    else:
        provider, grant_user = _check_code(code)
        if identity and isinstance(provider, Provider):
            confirmation.confirm_by_token(identity, code.token, provider)

    frame_ancestors = " ".join(provider.frame_ancestors) if framed else ""
    if not origin:
        origin = origins.origin_for(code.token.handoff, "invalid_code")
    return Redemption(code, provider, identity, frame_ancestors, origin, grant_user=grant_user)


def _check_page(redemption: Redemption, browser: Browser) -> None:
    """Raise a Refusal if the browser posted one provider's code from a page that we served for another provider.

    Also log a warning if the browser's User-Agent differs from the User-Agent that the partner reported.
    """
    if browser.page_provider not in (None, "", redemption.provider.slug):
        raise invalid("the page was served for another provider than the code's")
    if redemption.code.options.user_agent not in ("", digest(browser.user_agent)):
        # A User-Agent mismatch can be harmless: an in-app browser may pass the handoff URL to the system browser, and
        # the two send different User-Agents. So we log the mismatch but accept the code.
        audit.announce("user_agent_mismatch", logging.WARNING, reason="the User-Agent is not the one the partner saw")


def _must_ask_first(redemption: Redemption, browser: Browser, begun_here: bool) -> bool:
    """Return whether the browser's current user must confirm before this handoff signs them in as someone else.

    An attacker can send a victim a link with a code for the attacker's own account. The victim would then work in that
    account without noticing. PKCE does not prevent this attack, because the attacker's site can make the victim's
    browser start the handoff.

    So we skip the confirmation in only two cases: the handoff was started on this site, or it was started by the
    partner that signed the current user in.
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
    """End the iframe's current session if the session's partner has sent a code for a different person.

    We call this function after refusing a code. Although the code was refused, it shows that a new person is using the
    partner's page. If the session continued, the page's iframes would show the previous person's data to the new
    person.
    """
    current = browser.current_session
    if current is None or current.provider != refused_code.token.provider:
        return
    if current.token.who != refused_code.token.who:
        revocation.end_sessions([current], "the partner vouches for someone else")


def start_session(redemption: Redemption) -> HandoffSession:
    """Find or create the user, insert the HandoffSession row, and then check that the code has not been revoked.

    This order prevents a race. A revocation is first saved in the database (as a Cutoff row), and then looks for
    sessions to end. This function first saves the session, and then looks for revocations. So if both run at once, at
    least one of them sees what the other saved.
    """
    with syncing.transaction():
        redemption = _with_user(redemption)
        admission.check(redemption.known_user, redemption.provider)
        record = _write_record(redemption)
    try:
        session_index.add_first(record)
        with syncing.undone_if_refused(redemption.identity, redemption.code.token):
            _check_again(redemption)
        if redemption.identity:
            # If SYNC_USER has run, this was done before it, so that it saw the new profile. Nothing is then left to do.
            identities.update(redemption.identity, redemption.code.token)
        _record_promotion(record, redemption.provider)
        if record.staff:
            _end_sessions_from_before_promotion(record.user)
    except Exception:
        records.discard(record)
        raise
    return record


def _with_user(redemption: Redemption) -> Redemption:
    """Return ``redemption`` with the Django user who will be signed in.

    On a person's first handoff, this creates the user and an Identity row, which links the person to that user.
    """
    if redemption.identity or redemption.grant_user:
        return redemption
    if not isinstance(redemption.provider, Provider):
        raise invalid("the code is from neither a provider nor a user's grant")
    identity = first_arrival.create_identity(redemption.code.token, redemption.provider, is_in_browser=True)
    return replace(redemption, identity=identity)


def _write_record(redemption: Redemption) -> HandoffSession:
    """Insert and return the new HandoffSession row.

    The site may have a SYNC_USER hook, which updates the Django user from the token. We call that hook first.

    The new session may be replacing a session of the same person. If it is a renewal, it keeps the old session's limit
    on permissions. If its token is older than the old session's token, it gains no permission that the old session
    lacked.
    """
    code = redemption.code
    earlier = redemption.earlier
    newer_session = None
    if earlier:
        if not renewal.is_newer(code.token, earlier):
            newer_session = earlier
        code = replace(code, token=renewal.within_earlier_session(code.token, earlier, renews=redemption.renews))

    user = redemption.known_user
    # The site's SYNC_USER hook updates the Django user from the token. With an outdated token or a revoked code, the
    # hook could restore a role that the user has lost. So we skip the hook if the session being replaced has a newer
    # token, and we check for revocation (``_check_again``) before we call the hook.
    if config().sync_user and newer_session is None:
        _check_again(redemption)
        if redemption.identity:
            identities.update(redemption.identity, code.token, is_for_sync=True)
        syncing.at_sign_in(user, code.token.handoff, redemption.provider)
    return records.create(code, user, redemption.provider.slug, redemption.frame_ancestors, newer_session)


def _record_promotion(record: HandoffSession, provider: AnyProvider) -> None:
    """Mark the session as a staff session if its user has just become staff.

    A user can become staff during sign-in. We save the user's new e-mail address after inserting the HandoffSession
    row, and a site's ``post_save`` receiver may promote users by e-mail address.

    Raise a Refusal if the user has become staff but the provider is not allowed to sign in staff.
    """
    if admission.is_staff(record.user) and not record.staff:
        admission.check(record.user, provider)
        record.staff = True
        record.save(update_fields=["staff"])


def _end_sessions_from_before_promotion(user: User) -> None:
    """End the sessions that a staff user started before becoming staff.

    Those sessions are already unusable, because we reject a session whose user became staff after it started. But until
    they are ended, they also block the user's WebSockets. Django Channels does not tell our authentication backend
    which session is in use. So the backend refuses the user if any of their open sessions is unusable.
    """
    sessions = HandoffSession.objects.live().filter(user=user, staff=False)
    revocation.end_sessions(sessions, "the user became staff")


def _check_again(redemption: Redemption) -> None:
    """Raise a Refusal if the database shows that this handoff is no longer allowed.

    The provider's settings may have come from a cache, and so may be up to two seconds old. We therefore reload them.
    We check that the code is still valid and that the user may still sign in. For a session in an iframe, we also check
    that the provider still allows every origin that the session would let frame the site.
    """
    provider, _grant_user = _check_code(redemption.code)
    if provider is not redemption.provider:
        admission.check(redemption.known_user, provider)
        if redemption.identity and isinstance(provider, Provider):
            confirmation.confirm_by_token(redemption.identity, redemption.code.token, provider)
    if not set(redemption.frame_ancestors.split()) <= set(provider.frame_ancestors):
        raise invalid("the provider's frame_ancestors have just changed")


def _check_code(code: Code) -> tuple[AnyProvider, User]:
    """Raise a Refusal if the code's access token is revoked, or if a required PKCE challenge is missing.

    Otherwise return a ``(provider, user)`` pair, with the provider freshly loaded from the database. If the token was
    issued to one of the site's own apps, ``user`` is the user who authorized that app. For a partner's token, ``user``
    is None.
    """
    try:
        with tokens.refusing("invalid_code", "code's token"):
            valid = revocation.check(code.token)
    except Refusal as refusal:
        refusal.is_final = _is_denied(code.token)
        raise
    provider: AnyProvider | None = valid.provider
    if provider is None:
        # The code was issued to one of the site's own apps. Those apps have no Provider row, so we use a placeholder
        # provider with the default settings.
        provider = FrozenProvider(slug="local", name=str(valid.client))
    if provider.require_browser_binding and not code.options.code_challenge:
        raise invalid("the code is not bound to a browser, and the provider requires it")
    return provider, valid.user


def _is_denied(token: AccessToken) -> bool:
    """Return whether the token's person or tenant is on its provider's denylist, so that a new code cannot help."""
    provider = registry.find_provider(token.provider)
    if provider is None:
        return False
    return token.subject in provider.denied_subjects or token.tenant_id in provider.denied_tenants


def postpone(redemption: Redemption) -> str:
    """Temporarily store a consumed handoff code while the person decides whether to switch accounts.

    Return the storage key to pass to ``resume``. If the code's user exists but may not sign in, raise a Refusal now, so
    that the person is not asked in vain.
    """
    if redemption.known_user is not None:
        admission.check(redemption.known_user, redemption.provider)
        _check_again(redemption)
    key = digest("switch", secrets.token_hex(32))
    store().put(key, redemption.code.dump(_TIME_TO_CONFIRM), _TIME_TO_CONFIRM)
    return key


def resume(key: str, *, framed: bool) -> Redemption:
    """Continue a sign-in that was paused while the person confirmed a switch of accounts.

    ``key`` is the storage key that ``postpone`` returned when it paused the sign-in. Return the data needed to start
    the session, or raise a Refusal if the person took too long to confirm.
    """
    code = codes.take_stored(key) if is_waiting(key) else None
    if code is None:
        refusal = invalid("the account switch was not confirmed in time")
        refusal.message = gettext("The link for the other account has run out. To switch, you need a new one.")
        raise refusal
    return prepare(code, framed=framed)


def is_waiting(key: str) -> bool:
    """Return whether the sign-in that ``postpone`` stored under this key can still be resumed."""
    return codes.is_stored(key)
