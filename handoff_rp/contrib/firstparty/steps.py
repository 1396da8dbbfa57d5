"""A site uses the public classes ``Step`` and ``Attempt`` to add a custom sign-in step for its native apps."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from django.http import HttpRequest

from handoff_rp.contrib.firstparty.internal import accounts

__all__ = ["Attempt", "Step"]


@dataclass(kw_only=True)
class Attempt:
    """A sign-in in progress in one of the site's own apps.

    Each sign-in step, such as the password check, receives this object. So does the site's ``RISK`` hook, which decides
    whether the user must sign in with a browser instead.
    """

    request: HttpRequest
    client_id: str
    username: str
    # The user who matches ``username``, or None if no matching user is allowed to sign in. Anyone can send any
    # username, so do not trust this value until a step, such as the password, has succeeded. ``passed`` lists the steps
    # that have succeeded.
    user: Any
    # The names of the sign-in steps, such as "password", that the user has completed so far, in order.
    passed: list[str]
    # A step can save JSON-serializable values in this dict, and read them in later requests of the same sign-in. The
    # values are never sent to the client.
    memo: dict[str, Any]
    # A step can append callables to this list for slow work, such as sending an e-mail. They run in a separate thread,
    # so that the response's timing does not reveal whether the user exists.
    background: list[Callable[[], object]] = field(default_factory=list)

    def identify(self, user: Any) -> bool:
        """Record ``user`` as the person who is signing in, and return whether that succeeded.

        A sign-in step calls this method when it finds out who the user is. For example, the passkey step calls it with
        the passkey's owner. Return False if ``user`` may not sign in from a native app, or if ``self.user`` is already
        set to someone else.
        """
        if not accounts.may_sign_in(user):
            return False
        if self.user is not None and self.user.pk != user.pk:
            return False
        self.user = user
        return True


class Step:
    """The base class for one step of signing in from a native app, such as entering a password.

    The client sends the user's answer in a form field with the same name as the step.
    """

    # The value that this step adds to the access token's ``amr`` claim (RFC 8176). The default is the step's name.
    amr = ""
    # The number of authentication factors that this step verifies. If the steps of a sign-in add up to two or more
    # factors, the ``acr`` claim is "mfa".
    factors = 1
    # Whether the client must send a username before the user can take this step.
    needs_username = True

    def check(self, user: Any, answer: str) -> bool:
        """Return True if ``answer`` is the correct answer to this step for this user. Subclasses implement this."""
        raise NotImplementedError

    def offer(self, attempt: Attempt, chosen: bool) -> dict[str, Any]:
        """Prepare this step, and return extra JSON fields for the response that offers it to the client.

        The fields must not reveal whether the user exists.

        A response can offer several steps, and ``chosen`` says whether this step has just been selected. The client
        selects a step by naming it in the ``step`` parameter. If the client names none, we select the first step on
        offer by default. We do not repeat the default selection until the user has passed another step. A step that
        sends a one-time code should send it when ``chosen`` is true.
        """
        return {}

    def verify(self, attempt: Attempt, answer: str) -> bool:
        """Return True if ``answer`` is correct. By default, reject an unknown user and otherwise call ``check``.

        A subclass normally implements ``check``, which receives only the user and the answer. Override this method
        instead if the step needs more, such as the request, or must also run when the user is unknown.
        """
        return attempt.user is not None and self.check(attempt.user, answer) is True
