"""Step-up authentication (RFC 9470): requirements on how strongly and how recently a person has signed in."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

from handoff_rp.conf import config

# A sign-in at this site gets one of these two values as its ``acr``. For a sign-in at a partner's IdP, the provider's
# ``acr_values`` mapping translates the IdP's ``acr`` to one of these two values, or to any other string.
ONE_FACTOR = "1fa"
MULTI_FACTOR = "mfa"


@dataclass(frozen=True)
class Requirement:
    """Describes how strong and how recent a sign-in must be.

    The sign-in's ``acr`` claim must be one of the values in ``acr``. The sign-in must be at most ``max_age`` seconds
    old.
    """

    acr: tuple[str, ...] = ()
    max_age: int | None = None

    def strong_enough(self, acr: str | None) -> bool:
        """Return whether ``acr``, a sign-in's level of authentication, is one that this requirement accepts.

        A multi-factor sign-in is also accepted where one factor is required.
        """
        if not self.acr or acr in self.acr:
            return True
        return acr == MULTI_FACTOR and ONE_FACTOR in self.acr

    def fresh_enough(self, auth_time: float | None) -> bool:
        """Return whether a sign-in at ``auth_time`` is recent enough for this requirement.

        If ``max_age`` is set and ``auth_time`` is None, the result is False.
        """
        if self.max_age is None:
            return True
        if auth_time is None:
            return False
        return int(time.time()) - auth_time <= self.max_age

    @property
    def parameters(self) -> dict[str, str]:
        """Return the ``acr_values`` and ``max_age`` parameters that tell a client about this requirement."""
        parameters = {}
        acr_values = " ".join(self.acr)
        if acr_values:
            parameters["acr_values"] = acr_values
        if self.max_age is not None:
            parameters["max_age"] = str(self.max_age)
        return parameters


def requirement(acr: str | Iterable[str] | None, max_age: int | None) -> Requirement:
    """Build a Requirement. ``acr`` may be a space-separated string, an iterable of strings, or None."""
    if isinstance(acr, str):
        acr = acr.split()
    return Requirement(tuple(acr or ()), max_age)


def requirements_for_scopes(scopes: Iterable[str]) -> list[Requirement]:
    """Return the ``acr`` and ``max_age`` requirements that the SCOPES setting lists for these scopes or permissions."""
    requirements = []
    for scope in scopes:
        options = config().scopes.get(scope, {})
        if "acr" in options or "max_age" in options:
            requirements.append(requirement(options.get("acr"), options.get("max_age")))
    return requirements


def unmet(requirements: list[Requirement], acr: str | None, auth_time: float | None) -> Requirement | None:
    """Return None if a sign-in meets all the requirements, and otherwise one Requirement that merges them all.

    We merge them so that a single new sign-in can satisfy every requirement.
    """
    if all(required.strong_enough(acr) and required.fresh_enough(auth_time) for required in requirements):
        return None
    max_ages = [required.max_age for required in requirements if required.max_age is not None]
    return Requirement(_combined_acr(requirements), min(max_ages, default=None))


def _combined_acr(requirements: list[Requirement]) -> tuple[str, ...]:
    """Return the ``acr`` values (levels of authentication) that each satisfy all of the requirements.

    If the requirements conflict, no value satisfies them all. We then return every value that any of them names,
    because an empty result would mean that any level is accepted.
    """
    named: list[str] = []
    for required in requirements:
        named += required.acr
    sufficient = []
    for value in named:
        if all(required.strong_enough(value) for required in requirements):
            sufficient.append(value)
    return tuple(dict.fromkeys(sufficient or named))
