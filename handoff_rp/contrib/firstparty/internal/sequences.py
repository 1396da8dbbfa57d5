"""Sequences of sign-in steps, such as ``["password", "otp"]``.

A user signs in by completing one of the sequences configured in the client's ``sign_in`` field. Which step may come
next depends only on the client, the step-up requirements and the steps that were passed. The next step never depends on
who the user is.
"""

from collections.abc import Iterable, Mapping

from handoff_rp.contrib.firstparty.steps import Step
from handoff_rp.internal.oauth import step_up

Steps = Mapping[str, Step]


def usable(sequences: list[list[str]], steps: Steps) -> list[list[str]]:
    """Return the entries of ``sequences`` with which a user could actually sign in.

    Each entry is a list of step names, such as ``["password", "otp"]``. We drop an entry if it names an unknown step,
    or if its first step does not prove who the user is. A password proves that, but accepting the terms of service does
    not.
    """
    usable_sequences = []
    for sequence in sequences:
        all_steps_exist = all(name in steps for name in sequence)
        if all_steps_exist and steps[sequence[0]].factors:
            usable_sequences.append(sequence)
    return usable_sequences


def strong_enough(sequences: list[list[str]], steps: Steps, requirements: list[step_up.Requirement]) -> list[list[str]]:
    """Return the sequences (lists of step names) that are strong enough for all ``requirements``.

    For example, ``["password"]`` is dropped if a requirement asks for a multi-factor ``acr``.
    """
    strong_sequences = []
    for sequence in sequences:
        acr = acr_of(sequence, steps)
        if all(requirement.strong_enough(acr) for requirement in requirements):
            strong_sequences.append(sequence)
    return strong_sequences


def next_steps(sequences: list[list[str]], passed: list[str]) -> list[str]:
    """Return the names of the steps that the user may take next, given the steps in ``passed``.

    Each of ``sequences`` is a list of step names that completes a sign-in. The result follows their order.
    """
    names = [remainder[0] for remainder in _remainders(sequences, passed)]
    return list(dict.fromkeys(names))


def _remainders(sequences: list[list[str]], passed: list[str]) -> list[list[str]]:
    """Return the steps that the user has yet to complete, for each way of signing in that is still open.

    For example, if ``passed`` is ``["password"]``, the sequence ``["password", "otp"]`` leaves ``["otp"]``. We skip a
    sequence if it does not start with ``passed``, or if it has no steps left.
    """
    count = len(passed)
    return [sequence[count:] for sequence in sequences if len(sequence) > count and sequence[:count] == passed]


def carried_over(sequences: list[list[str]], steps: Steps, earlier_steps: list[str]) -> list[str]:
    """Return the sign-in steps that a user may skip when they authenticate again.

    ``earlier_steps`` lists the steps of the user's previous sign-in. For example, after ``["password", "otp"]`` the
    user may skip ``password`` and must repeat ``otp``. We skip as many steps as possible from the start of the list.
    But every way to finish the new sign-in must still check at least one authentication factor.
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
    """Return the ``acr`` claim for a sign-in with these steps: either single-factor or multi-factor."""
    factors = sum(steps[name].factors for name in sequence)
    if factors > 1:
        return step_up.MULTI_FACTOR
    return step_up.ONE_FACTOR


def amr_of(sequence: list[str], steps: Steps) -> list[str]:
    """Return the ``amr`` claim (authentication methods, RFC 8176) for a sign-in with these steps."""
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
