"""The rate limits of native sign-in, which the site sets under RATES in HANDOFF_FIRSTPARTY.

The rates ``address`` and ``messages`` limit one IP address. A successful sign-in is taken off those two counts, so
only failures add up. The rate ``account`` limits guesses at one account, and the rate ``recipient`` limits the codes
sent to one person.
"""

import re
from typing import Any

from handoff_rp.contrib.firstparty.internal import accounts
from handoff_rp.contrib.firstparty.internal.conf import options
from handoff_rp.contrib.firstparty.steps import Attempt
from handoff_rp.errors import Refusal
from handoff_rp.internal.store import rates

# Under this key, a sign-in's memo lists for each rate the IP addresses that were counted, once for each count.
_COUNTED = "_counted"
_MAX_REFUNDS = 8
# This pattern finds the "+tag" in an e-mail address such as ann+tag@example.com.
_SUBADDRESS = re.compile(r"(?<=.)\+[^@]*(?=@)")


def count_address(rate_name: str, source: str) -> None:
    """Count one attempt from the IP address ``source``, and raise a 429 if that address is over the named rate.

    Call this before the attempt is checked. If only failures were counted, afterwards, then many guesses that are sent
    at the same moment would all pass the limit.
    """
    group = f"native-{rate_name}"
    rate = options().rate(rate_name)
    try:
        rates.limit(group, source, rate, shared=True)
    except Refusal as refusal:
        if refusal.status == 429:
            # An attempt that the rate limit refuses causes no work, so it is taken off the count again.
            rates.add(group, source, rate, -1)
        raise


def note_for_refund(memo: dict[str, Any], rate_name: str, source: str) -> None:
    """Note in a sign-in's memo that an IP address was counted against a rate, so that ``refund`` can undo the count."""
    counted = memo.setdefault(_COUNTED, {})
    sources = [*counted.get(rate_name, []), source]
    counted[rate_name] = sources[-_MAX_REFUNDS:]


def refund(memo: dict[str, Any]) -> None:
    """Take the attempts of a successful sign-in off the counts of the IP addresses that made them."""
    for rate_name, sources in memo.get(_COUNTED, {}).items():
        for source in set(sources):
            rates.add(f"native-{rate_name}", source, options().rate(rate_name), -sources.count(source))


def count_guess(step_name: str, attempt: Attempt, proven_user_key: str, source: str) -> bool:
    """Count one answer to a step against the account, and return False if even a right answer must now fail.

    Until a step has proven who the user is, the answer is counted both for the typed name and for the user whom it
    names. The name's limit raises a 429, but the user's limit only makes the answer fail. A 429 from the user's limit
    would show an attacker that a username, an e-mail address and a phone number belong to the same user.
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
    """Count a request for an e-mail or SMS code, and raise a 429 if the IP address or the account has asked too often.

    Both limits also count usernames that do not exist, so the 429 does not reveal whether a user does.
    """
    rate = options().rate("recipient")
    count_address("messages", source)
    note_for_refund(attempt.memo, "messages", source)
    if attempt.passed and attempt.user:
        rates.limit(f"{step_name}-for", f"#{attempt.user.pk}", rate, shared=True)
    else:
        rates.limit_target(f"{step_name}-for", accounts.fold(attempt.username), rate, source)


def count_code_sent(recipient: str, attempt: Attempt, source: str) -> bool:
    """Count a code against the mailbox or phone number that would get it, and return whether the code may be sent.

    Sign-ups, unproven users and users who have passed a step each have their own count. Otherwise an anonymous attacker
    could use up the codes of someone who has already given the right password.
    """
    rate = options().rate("recipient")
    mailbox = _SUBADDRESS.sub("", recipient.lower())
    if attempt.user is None:
        return rates.allows("recipient-new", mailbox, rate, source=source)
    if not attempt.passed:
        return rates.allows("recipient-unproven", mailbox, rate, source=source)
    return rates.allows("recipient-proven", mailbox, rate)
