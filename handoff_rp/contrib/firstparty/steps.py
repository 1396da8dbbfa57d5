"""What a site needs to add a sign-in step of its own."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from django.http import HttpRequest

from handoff_rp.contrib.firstparty.internal import accounts

__all__ = ["Attempt", "Step"]


@dataclass(kw_only=True)
class Attempt:
    """A native sign-in that is under way, as a step or the ``RISK`` hook sees it."""

    request: HttpRequest
    client_id: str
    username: str
    # The user whom the username names, or None if it names nobody who may sign in. While ``passed`` is empty, the
    # caller has not proven that they are this user.
    user: Any
    # The names of the steps that the user has passed so far, in order.
    passed: list[str]
    # A step can keep JSON values here from one request of this sign-in to the next. The client never sees them.
    memo: dict[str, Any]
    # A step can add slow jobs here, such as sending an e-mail. They run in a separate thread, so that the response's
    # timing does not reveal whether the user exists.
    background: list[Callable[[], object]] = field(default_factory=list)

    def identify(self, user: Any) -> bool:
        """Make this user the one who is signing in, and return True. A step that finds the user itself calls this.

        Return False instead if the user may not sign in natively, or if this sign-in is already for someone else.
        """
        if not accounts.may_sign_in(user):
            return False
        if self.user is not None and self.user.pk != user.pk:
            return False
        self.user = user
        return True


class Step:
    """The base class for one step of a native sign-in, such as a password.

    The client sends the user's answer in the form field that has the step's name.
    """

    # The value that this step adds to the token's ``amr`` claim (RFC 8176). If it is empty, the step's name is used.
    amr = ""
    # The number of factors that this step proves. A sign-in whose steps prove two or more has the ``acr`` "mfa".
    factors = 1
    # Whether the client must send a username before the user can take this step.
    needs_username = True

    def check(self, user: Any, answer: str) -> bool:
        """Return True if this is the user's right answer."""
        raise NotImplementedError

    def offer(self, attempt: Attempt, chosen: bool) -> dict[str, Any]:
        """Return members to add to the response that offers this step. They must not reveal whether the user exists.

        ``chosen`` is true once when this step becomes the first choice, and again each time that the client names it in
        the parameter ``step``. That is the moment to send a code, for example.
        """
        return {}

    def verify(self, attempt: Attempt, answer: str) -> bool:
        """Return True if the answer passes this step. By default, the user must exist and ``check`` must return True.

        Override this method instead of ``check`` to see the whole attempt, and to be called for an unknown user too.
        """
        return attempt.user is not None and self.check(attempt.user, answer) is True
