"""Step-up authentication (RFC 9470): requirements on how strongly and how recently a person has signed in."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

from handoff_rp.conf import config

# A sign-in at this site gets one of these two values as its ``acr``. A provider's ``acr_values`` may map the IdP's
# values to these two, or to any others.
ONE_FACTOR = "1fa"
MULTI_FACTOR = "mfa"


@dataclass(frozen=True)
class Requirement:
    """A demand that a sign-in has one of the values in ``acr``, and took place at most ``max_age`` seconds ago."""

    acr: tuple[str, ...] = ()
    max_age: int | None = None

    def strong_enough(self, acr: str | None) -> bool:
        """Return whether a sign-in with this ``acr`` is accepted. A multi-factor one also counts as one factor."""
        if not self.acr or acr in self.acr:
            return True
        return acr == MULTI_FACTOR and ONE_FACTOR in self.acr

    def fresh_enough(self, auth_time: float | None) -> bool:
        """Return whether a sign-in at this time is recent enough. An unknown time fails any ``max_age``."""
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
    """Return a Requirement. ``acr`` may be a string of values separated by spaces, an iterable of values, or None."""
    if isinstance(acr, str):
        acr = acr.split()
    return Requirement(tuple(acr or ()), max_age)


def requirements_for_scopes(scopes: Iterable[str]) -> list[Requirement]:
    """Return the requirements that the SCOPES setting attaches to these scopes or permissions."""
    requirements = []
    for scope in scopes:
        options = config().scopes.get(scope, {})
        if "acr" in options or "max_age" in options:
            requirements.append(requirement(options.get("acr"), options.get("max_age")))
    return requirements


def unmet(requirements: list[Requirement], acr: str | None, auth_time: float | None) -> Requirement | None:
    """Return None if a sign-in meets all the requirements, and otherwise one requirement that combines them.

    They are combined so that the person has to sign in again only once.
    """
    if all(required.strong_enough(acr) and required.fresh_enough(auth_time) for required in requirements):
        return None
    max_ages = [required.max_age for required in requirements if required.max_age is not None]
    return Requirement(_combined_acr(requirements), min(max_ages, default=None))


def _combined_acr(requirements: list[Requirement]) -> tuple[str, ...]:
    """Return the ``acr`` values that satisfy every requirement or, if none does, all values that any of them names."""
    named: list[str] = []
    for required in requirements:
        named += required.acr
    sufficient = []
    for value in named:
        if all(required.strong_enough(value) for required in requirements):
            sufficient.append(value)
    return tuple(dict.fromkeys(sufficient or named))
