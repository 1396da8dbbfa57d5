"""The refusals of a person, which trying again cannot help."""

from django.utils.translation import gettext

from handoff_rp.errors import Refusal


class NotAdmitted(Refusal):
    """The refusal of a person whose account may not sign in, as when it is inactive."""

    def __init__(self, error: str, reason: str) -> None:
        super().__init__(error, reason)
        self.is_final = True


class NeedsOperator(NotAdmitted):
    """The refusal of a person until an operator has said which account is theirs.

    It gets an audit row, whose reason tells the operator what to do.
    """

    def __init__(self, reason: str) -> None:
        super().__init__("invalid_code", reason)
        self.message = gettext("This site cannot tell which account is yours. Ask its support to link your account.")
