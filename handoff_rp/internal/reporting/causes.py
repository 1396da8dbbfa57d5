"""Telling an operator what went wrong, without the secrets that an exception may quote.

The partner's client uses this module, so it must not import Django.
"""

import re
import traceback
from collections.abc import Collection

from handoff_rp.internal.reporting.redaction import HIDDEN, Secrets
from handoff_rp.internal.text import printable

_MAX_MESSAGE_LENGTH = 300
_MAX_SEARCHED_LENGTH = 5000
_MAX_CHAIN_LENGTH = 10

# An exception from the site's own code may quote secrets that are not ours, such as the key to a billing service.
# The following patterns find the places where such secrets usually stand.
_USER_AND_PASSWORD_IN_URL = re.compile(r"(?<=://)\S*(?=@)")
_QUERY_OF_URL = re.compile(r"(?<=\S\?)[^\s=]*=[^\s'\"]*")
_BEARER_TOKEN = re.compile(r"(?<=\b[Bb]earer )[^\s'\"]{8,}")
# Any word of 20 or more characters with a digit in it is taken for an API key.
_API_KEY = re.compile(r"(?<![A-Za-z0-9])(?=[A-Za-z]*[0-9])[A-Za-z0-9]{20,}")

# When Redis does not know a command, its error repeats the command's arguments after these words. The arguments may be
# a stored value or a password.
_BEFORE_REDIS_ARGUMENTS = ", with args beginning with"


def describe(error: BaseException, *, hiding: Collection[str] = ()) -> str:
    """Return the exception's type and the first line of its message, with anything that looks secret left out.

    Later lines are dropped because PostgreSQL quotes the row's values there. ``hiding`` lists secrets that do not
    look like one, such as a code of six digits.
    """
    name = type(error).__name__
    try:
        first_line = str(error).strip().partition("\n")[0]
    except Exception:
        return name
    first_line = first_line.partition(_BEFORE_REDIS_ARGUMENTS)[0]
    redacted = _without_secrets(first_line[:_MAX_SEARCHED_LENGTH], hiding)
    message = printable(redacted, _MAX_MESSAGE_LENGTH)
    if not message:
        return name
    return f"{name}: {message}"


def describe_root(error: BaseException) -> str:
    """Describe the earliest of the exceptions that led to this one.

    The libraries requests and urllib3 wrap the operating system's error in three exceptions of their own.
    """
    return describe(_chain(error)[0])


def format_traceback(error: BaseException, *, with_messages: bool = True, hiding: Collection[str] = ()) -> str:
    """Return the tracebacks of the exception and of those that led to it, as text that shows no variable's value."""
    secrets = Secrets(hiding, strict=True)
    tracebacks = []
    for exception in _chain(error):
        frames = secrets.hide("".join(traceback.format_tb(exception.__traceback__)))
        summary = type(exception).__name__
        if with_messages:
            summary = describe(exception, hiding=hiding)
        tracebacks.append(f"Traceback (most recent call last):\n{frames}{summary}")
    return "\nThat led to:\n".join(tracebacks)


def _chain(error: BaseException) -> list[BaseException]:
    """Return the exception and those that led to it, the earliest first."""
    chain = [error]
    while len(chain) < _MAX_CHAIN_LENGTH:
        earlier = _direct_cause(chain[0])
        if earlier is None:
            break
        chain.insert(0, earlier)
    return chain


def _direct_cause(error: BaseException) -> BaseException | None:
    """Return the exception that ``raise ... from`` named, or else the one that was being handled at the time."""
    if error.__suppress_context__:
        return error.__cause__
    return error.__context__


def _without_secrets(message: str, hiding: Collection[str]) -> str:
    """Return the message with the listed secrets hidden, and also whatever looks like a secret."""
    # ``Secrets`` hides a short secret only where it is a whole word. Here it is hidden inside a word too, because in
    # URL-encoded text it may directly follow a "%20".
    for value in hiding:
        if value:
            message = message.replace(value, HIDDEN)
    message = Secrets(hiding, strict=True).hide(message)
    for pattern in (_USER_AND_PASSWORD_IN_URL, _QUERY_OF_URL, _BEARER_TOKEN, _API_KEY):
        message = pattern.sub(HIDDEN, message)
    return message
