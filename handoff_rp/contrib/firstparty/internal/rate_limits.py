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

# Under this key, ``Attempt.memo`` records which rate limits a sign-in's requests were counted against. The value maps a
# limit's name to one IP address per counted request, as in ``{"address": ["192.0.2.1", "192.0.2.1"]}``.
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
    """Record in ``memo`` that a request of this sign-in was counted against a rate limit of the IP address ``source``.

    If the sign-in succeeds, ``refund`` reads this record and subtracts the request from the counter.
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

    Until the user has been authenticated, we count each guess twice: per typed name, and per user. Exceeding the
    per-name limit raises a 429. Exceeding the per-user limit only makes this function return False.

    The per-user limit must not raise a 429, because one user can have three names: a username, an e-mail address and a
    phone number. An attacker could use up the limit with one name, and see which other names then get a 429.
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
    number therefore has three separate counters. One is for sign-ups, one is for sign-ins that have passed no step yet,
    and one is for sign-ins that have passed a step. An attacker who cannot pass a step cannot use up the third counter.
    So a user who has entered the right password still gets their code.
    """
    rate = options().rate("recipient")
    mailbox = _SUBADDRESS.sub("", recipient.lower())
    if attempt.user is None:
        return rates.allows("recipient-new", mailbox, rate, source=source)
    if not attempt.passed:
        return rates.allows("recipient-unproven", mailbox, rate, source=source)
    return rates.allows("recipient-proven", mailbox, rate)
