"""The exceptions that this package raises to reject a request."""


class Refusal(Exception):
    """An exception that rejects the current request with an OAuth error.

    ``error`` is the public OAuth error code. ``reason`` is written to the log, and is sent to the caller only if the
    caller has authenticated. Neither may contain a token, a handoff code or a secret.
    """

    def __init__(self, error: str, reason: str, status: int = 400, headers: dict[str, str] | None = None) -> None:
        super().__init__(reason)
        self.error = error
        self.reason = reason
        self.status = status
        self.headers = headers or {}
        # Extra fields to add to the JSON body of the error response.
        self.members: dict[str, object] = {}
        # If this refusal was caused by an exception in one of the site's hook functions, ``traceback`` holds that
        # exception's traceback. We log the traceback, and never send it to the caller.
        self.traceback = ""
        # If the person who was signing in may be told why they were refused, this is the text for our error page.
        self.message = ""
        # True if it is the person who is refused, so that another sign-in would be refused too.
        self.is_final = False

    @property
    def is_temporary(self) -> bool:
        """Return whether the cause is an outage or a rate limit, so that the same request may succeed later."""
        return self.status == 429 or self.status >= 500


class Unavailable(Refusal):
    """A refusal because something that we need, such as the database, has failed. The request may succeed later."""

    def __init__(self, reason: str) -> None:
        super().__init__("temporarily_unavailable", reason, 503, {"Retry-After": "5"})
