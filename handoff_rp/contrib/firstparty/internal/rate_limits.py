"""Rate limits for signing in from a native app. The site configures them in ``HANDOFF_FIRSTPARTY["RATES"]``.

Two limits apply to each IP address: ``address`` counts its requests, and ``messages`` counts the one-time codes that it
asks for. When a sign-in succeeds, we subtract its requests from both counters, so only failures add up.

The limit ``account`` counts guesses at one account's credentials. The limit ``recipient`` counts the one-time codes
sent to one person.
"""

import re
from typing import Any

from handoff_rp.contrib.firstparty.internal import accounts
from handoff_rp.contrib.firstparty.internal.conf import options
from handoff_rp.contrib.firstparty.steps import Attempt
from handoff_rp.errors import Refusal
from handoff_rp.internal.store import rates

# When a sign-in succeeds, we subtract its requests from the rate limit counters. Until then, we list those requests
# under this key in the sign-in's saved data. The value maps a limit's name to one IP address per request, as in
# ``{"address": ["192.0.2.1", "192.0.2.1"]}``.
_COUNTED = "_counted"
_MAX_REFUNDS = 8
# This pattern finds the "+tag" in an e-mail address such as ann+tag@example.com.
_SUBADDRESS = re.compile(r"(?<=.)\+[^@]*(?=@)")


def count_address(rate_name: str, source: str) -> None:
    """Count one attempt against the named rate limit of the IP address ``source``. Raise a 429 if it is exceeded.

    Call this before checking the user's credentials. If we counted only after a failed check, many concurrent guesses
    could all get past the limit.
    """
    group = f"native-{rate_name}"
    rate = options().rate(rate_name)
    try:
        rates.limit(group, source, rate, shared=True)
    except Refusal as refusal:
        if refusal.status == 429:
            # ``rates.limit`` adds a request to the counter even when it refuses the request. A refused request costs us
            # no further work, so we subtract the request from the counter.
            rates.add(group, source, rate, -1)
        raise


def note_for_refund(memo: dict[str, Any], rate_name: str, source: str) -> None:
    """Note that a request was counted against a rate limit of the IP address ``source``, to undo that later.

    Only failed sign-ins should use up the limit, so we subtract the request again if its sign-in succeeds. ``memo`` is
    the dict that is kept between the requests of one sign-in.
    """
    counted = memo.setdefault(_COUNTED, {})
    sources = [*counted.get(rate_name, []), source]
    counted[rate_name] = sources[-_MAX_REFUNDS:]


def refund(memo: dict[str, Any]) -> None:
    """Subtract a successful sign-in's requests from the rate limit counters of the IP addresses that sent them.

    Every request is counted when it arrives, but only failed sign-ins should use up an address's limit.
    """
    for rate_name, sources in memo.get(_COUNTED, {}).items():
        for source in set(sources):
            rates.add(f"native-{rate_name}", source, options().rate(rate_name), -sources.count(source))


def count_guess(step_name: str, attempt: Attempt, proven_user_key: str, source: str) -> bool:
    """Count one guess (of a password, for example) against the account's rate limit.

    Return False if the guess must be treated as wrong even if it is correct.

    A user can sign in under three names: a username, an e-mail address and a phone number. Until the user has been
    authenticated, we therefore keep one counter for the name that was typed, and another for the user. Exceeding the
    name's limit raises a 429. Exceeding the user's limit only makes this function return False. If that raised a 429
    too, an attacker could use up the limit with one name, and see which other names belong to the same user.
    """
    rate = options().rate("account")
    if proven_user_key:
        rates.limit(f"account-{step_name}", f"#{proven_user_key}", rate, shared=True)
        return True
    rates.limit_target(f"account-{step_name}", accounts.fold(attempt.username), rate, source)
    if attempt.user is None:
        return True
    return rates.allows(f"account-unproven-{step_name}", str(attempt.user.pk), rate, source=source)


def count_code_request(step_name: str, attempt: Attempt, source: str) -> None:
    """Count a request for an e-mail or SMS code, and raise a 429 if the IP address or account is over its rate limit.

    Both limits also apply to usernames that do not exist, so the 429 does not reveal whether a user exists.
    """
    rate = options().rate("recipient")
    count_address("messages", source)
    note_for_refund(attempt.memo, "messages", source)
    if attempt.passed and attempt.user:
        rates.limit(f"{step_name}-for", f"#{attempt.user.pk}", rate, shared=True)
    else:
        rates.limit_target(f"{step_name}-for", accounts.fold(attempt.username), rate, source)


def count_code_sent(recipient: str, attempt: Attempt, source: str) -> bool:
    """Count a one-time code against its recipient's rate limit, and return whether the code may be sent.

    Anyone can request a code for any user, so an attacker could use up that user's limit. Each e-mail address or phone
    number therefore has three separate counters. One is for sign-ups, and one is for callers who have proven nothing
    yet. The third is for callers who have completed an earlier sign-in step, such as the password. An attacker without
    the password cannot use up the third counter, so the real user still gets their code.
    """
    rate = options().rate("recipient")
    mailbox = _SUBADDRESS.sub("", recipient.lower())
    if attempt.user is None:
        return rates.allows("recipient-new", mailbox, rate, source=source)
    if not attempt.passed:
        return rates.allows("recipient-unproven", mailbox, rate, source=source)
    return rates.allows("recipient-proven", mailbox, rate)
