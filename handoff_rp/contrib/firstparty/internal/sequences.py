"""Sequences of sign-in steps, such as ``["password", "otp"]``.

A user signs in by completing one of the sequences that the client lists. Which step may come next depends only on the
client, the step-up requirements and the steps that were passed. It never depends on the user.
"""

from collections.abc import Iterable, Mapping

from handoff_rp.contrib.firstparty.steps import Step
from handoff_rp.internal.oauth import step_up

Steps = Mapping[str, Step]


def usable(sequences: list[list[str]], steps: Steps) -> list[list[str]]:
    """Return the sequences whose steps all exist, and whose first step is a factor.

    A first step that is no factor, such as accepting the site's terms, would not prove who the user is.
    """
    usable_sequences = []
    for sequence in sequences:
        all_steps_exist = all(name in steps for name in sequence)
        if all_steps_exist and steps[sequence[0]].factors:
            usable_sequences.append(sequence)
    return usable_sequences


def strong_enough(sequences: list[list[str]], steps: Steps, requirements: list[step_up.Requirement]) -> list[list[str]]:
    """Return the sequences whose ``acr`` meets all the step-up requirements."""
    strong_sequences = []
    for sequence in sequences:
        acr = acr_of(sequence, steps)
        if all(requirement.strong_enough(acr) for requirement in requirements):
            strong_sequences.append(sequence)
    return strong_sequences


def next_steps(sequences: list[list[str]], passed: list[str]) -> list[str]:
    """Return the names of the steps that can follow the passed steps, in the order of the client's sequences."""
    names = [remainder[0] for remainder in _remainders(sequences, passed)]
    return list(dict.fromkeys(names))


def _remainders(sequences: list[list[str]], passed: list[str]) -> list[list[str]]:
    """Return the steps that are left of each unfinished sequence that begins with the passed steps."""
    count = len(passed)
    return [sequence[count:] for sequence in sequences if len(sequence) > count and sequence[:count] == passed]


def carried_over(sequences: list[list[str]], steps: Steps, earlier_steps: list[str]) -> list[str]:
    """Return as many of the first steps of an earlier sign-in as a new sign-in may skip.

    The user must always be left with at least one factor to prove, whichever sequence they go on with.
    """
    for count in range(len(earlier_steps), 0, -1):
        kept = earlier_steps[:count]
        is_whole_sign_in = kept == earlier_steps and kept in sequences
        if is_whole_sign_in:
            continue
        remainders = _remainders(sequences, kept)
        if remainders and all(_has_factor(remainder, steps) for remainder in remainders):
            return kept
    return []


def _has_factor(sequence: list[str], steps: Steps) -> bool:
    return any(steps[name].factors for name in sequence)


def acr_of(sequence: Iterable[str], steps: Steps) -> str:
    """Return the ``acr`` claim of a sign-in by these steps, which says whether they prove one factor or several."""
    factors = sum(steps[name].factors for name in sequence)
    if factors > 1:
        return step_up.MULTI_FACTOR
    return step_up.ONE_FACTOR


def amr_of(sequence: list[str], steps: Steps) -> list[str]:
    """Return the ``amr`` claim of a sign-in by these steps, which lists the authentication methods used (RFC 8176)."""
    methods = []
    for name in sequence:
        step = steps[name]
        if not step.factors:
            continue
        if step.amr:
            methods.append(step.amr)
        else:
            methods.append(name)
    if acr_of(sequence, steps) == step_up.MULTI_FACTOR:
        methods.append("mfa")
    return methods
