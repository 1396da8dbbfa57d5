"""Telling an operator what went wrong, without the secrets that an exception may quote.

The partner client uses this module, so it must not import Django.
"""

import re
import traceback
from collections.abc import Collection

from handoff_rp.internal.reporting.redaction import HIDDEN, Secrets
from handoff_rp.internal.text import printable

_MAX_MESSAGE = 300
_MAX_SEARCHED = 5000
_MAX_CHAIN = 10
# A site's own code may quote secrets of any shape, such as the key to its billing service.
_SECRET_PARTS = (
    re.compile(r"(?<=://)\S*(?=@)"),  # the user name and password in a URL
    re.compile(r"(?<=\S\?)[^\s=]*=[^\s'\"]*"),  # a URL's query
    re.compile(r"(?<=\b[Bb]earer )[^\s'\"]{8,}"),
    re.compile(r"(?<![A-Za-z0-9])(?=[A-Za-z]*[0-9])[A-Za-z0-9]{20,}"),  # a long word with a digit, as API keys are
)
# Redis repeats the arguments of a command that it does not know, and those may be a stored value or a password.
_REDIS_ARGUMENTS = ", with args beginning with"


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
    first_line = first_line.partition(_REDIS_ARGUMENTS)[0][:_MAX_SEARCHED]
    message = printable(_without_secrets(first_line, hiding), _MAX_MESSAGE)
    return f"{name}: {message}" if message else name


def describe_root(error: BaseException) -> str:
    """Describe the exception that began the chain. requests and urllib3 wrap the system's error in three of theirs."""
    return describe(_chain(error)[0])


def format_traceback(error: BaseException, *, with_messages: bool = True, hiding: Collection[str] = ()) -> str:
    """Return a traceback as text, with those of the exceptions that led to it. It shows no variable's value."""
    parts = []
    for each in _chain(error):
        frames = Secrets(hiding, ours=True).hide("".join(traceback.format_tb(each.__traceback__)))
        summary = describe(each, hiding=hiding) if with_messages else type(each).__name__
        parts.append(f"Traceback (most recent call last):\n{frames}{summary}")
    return "\nThat led to:\n".join(parts)


def _chain(error: BaseException) -> list[BaseException]:
    """Return the exception and those that led to it, the earliest first."""
    chain = [error]
    while len(chain) < _MAX_CHAIN:
        earliest = chain[0]
        earlier = earliest.__cause__ if earliest.__suppress_context__ else earliest.__context__
        if earlier is None:
            break
        chain.insert(0, earlier)
    return chain


def _without_secrets(message: str, hiding: Collection[str]) -> str:
    for value in hiding:  # also inside a word, as after the %20 of an encoded text
        message = message.replace(value, HIDDEN) if value else message
    message = Secrets(hiding, ours=True).hide(message)
    for pattern in _SECRET_PARTS:
        message = pattern.sub(HIDDEN, message)
    return message
