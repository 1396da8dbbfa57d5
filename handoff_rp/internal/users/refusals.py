"""The refusal of a person whose sign-in will go on failing until an operator has said which account is theirs."""

from django.utils.translation import gettext

from handoff_rp.errors import Refusal


class NeedsOperator(Refusal):
    """A refusal that trying again cannot help. It gets an audit row, whose reason tells the operator what to do."""

    def __init__(self, reason: str) -> None:
        super().__init__("invalid_code", reason)
        self.message = gettext(
            "This site cannot tell which account is yours. Ask its support to link your account, and then try again."
        )
