"""The one way in which a step says no."""


class Refusal(Exception):
    """A request that we will not serve.

    ``error`` is the public OAuth error code. ``reason`` goes to the log, and to the caller only once it has
    authenticated. Neither may hold a token, a code or a secret.
    """

    def __init__(self, error: str, reason: str, status: int = 400, headers: dict[str, str] | None = None) -> None:
        super().__init__(reason)
        self.error = error
        self.reason = reason
        self.status = status
        self.headers = headers or {}
        # Further members of the JSON answer.
        self.members: dict[str, object] = {}
        # For the log only: where the site's own code failed.
        self.traceback = ""


class Unavailable(Refusal):
    """Something that the decision depends on cannot be reached. The request may succeed later."""

    def __init__(self, reason: str) -> None:
        super().__init__("temporarily_unavailable", reason, 503, {"Retry-After": "5"})
