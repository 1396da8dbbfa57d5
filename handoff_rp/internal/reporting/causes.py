"""This module describes exceptions for operators, and redacts any secrets in the exception messages.

``handoff_rp.partner`` uses this module and runs without Django, so this module must not import Django.
"""

import re
import traceback
from collections.abc import Collection

from handoff_rp.internal.reporting.redaction import HIDDEN, Secrets
from handoff_rp.internal.text import printable

_MAX_MESSAGE_LENGTH = 300
_MAX_SEARCHED_LENGTH = 5000
_MAX_CHAIN_LENGTH = 10

# An exception from the site's own code may contain secrets unknown to this package, such as a billing service's API
# key. The following patterns match the usual forms of such secrets.
_USER_AND_PASSWORD_IN_URL = re.compile(r"(?<=://)\S*(?=@)")
_QUERY_OF_URL = re.compile(r"(?<=\S\?)[^\s=]*=[^\s'\"]*")
_BEARER_TOKEN = re.compile(r"(?<=\b[Bb]earer )[^\s'\"]{8,}")
# Any run of 20 or more letters and digits that includes a digit is assumed to be an API key.
_API_KEY = re.compile(r"(?<![A-Za-z0-9])(?=[A-Za-z]*[0-9])[A-Za-z0-9]{20,}")

# Redis's "unknown command" error lists the command's arguments after this phrase. We cut the message there, because the
# arguments may include a stored value or a password.
_BEFORE_REDIS_ARGUMENTS = ", with args beginning with"


def describe(error: BaseException, *, hiding: Collection[str] = ()) -> str:
    """Return the exception's type and the first line of its message, with anything that looks like a secret redacted.

    The rest of the message is dropped, because a PostgreSQL error quotes row values after its first line. Some secrets,
    such as a six-digit code, do not look like secrets. Pass those in ``hiding`` to have them redacted too.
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
    """Describe the root cause of an exception, which is the earliest exception in its chain.

    This is useful for network errors, because ``requests`` and ``urllib3`` wrap the operating system's error in three
    exceptions of their own.
    """
    return describe(_chain(error)[0])


def format_traceback(error: BaseException, *, with_messages: bool = True, hiding: Collection[str] = ()) -> str:
    """Format the tracebacks of an exception and its chained causes, with secrets redacted and no local variables."""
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
    """Return the exception and its chained causes, the earliest first."""
    chain = [error]
    while len(chain) < _MAX_CHAIN_LENGTH:
        earlier = _direct_cause(chain[0])
        if earlier is None:
            break
        chain.insert(0, earlier)
    return chain


def _direct_cause(error: BaseException) -> BaseException | None:
    """Return the exception's explicit cause (``raise ... from``), or else its implicit ``__context__``."""
    if error.__suppress_context__:
        return error.__cause__
    return error.__context__


def _without_secrets(message: str, hiding: Collection[str]) -> str:
    """Redact from the message each value in ``hiding``, and anything else that looks like a secret."""
    # First replace the caller's known secrets wherever they occur, even inside a word. ``Secrets.hide``, called next,
    # replaces a short secret only as a whole word. It would miss the code 123456 in "code%20123456".
    for value in hiding:
        if value:
            message = message.replace(value, HIDDEN)
    message = Secrets(hiding, strict=True).hide(message)
    for pattern in (_USER_AND_PASSWORD_IN_URL, _QUERY_OF_URL, _BEARER_TOKEN, _API_KEY):
        message = pattern.sub(HIDDEN, message)
    return message
