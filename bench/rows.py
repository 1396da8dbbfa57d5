"""The targets, in rows that can be run alone."""

from dataclasses import dataclass, replace

from bench import cases
from bench.cases import Case
from bench.world import SITES


@dataclass(frozen=True)
class Ratio:
    """Worker CPU per request, at most ``limit`` times the other's."""

    ours: Case
    other: Case
    limit: float


@dataclass(frozen=True)
class Queries:
    """At most ``limit`` SQL queries more than the other, or than none."""

    ours: Case
    other: Case | None
    limit: int


@dataclass(frozen=True)
class Memory:
    ours: Case
    megabytes: int


@dataclass(frozen=True)
class Row:
    cases: tuple[Case, ...]
    targets: tuple[Ratio | Queries | Memory, ...] = ()


def at(site: str, case: Case) -> Case:
    count = SITES[site].providers
    return replace(case, site=site, label=f"{case.label}, {count:,} provider{'s' if count > 1 else ''}")


_SCALED = (cases.EXCHANGING, cases.RETURNING, cases.PAGE)

ROWS = {
    "exchange": Row(
        (cases.EMPTY, cases.EXCHANGING, cases.AUTHLIB, cases.AUTHLIB_IN_MEMORY, cases.TOOLKIT),
        (
            Ratio(cases.EXCHANGING, cases.AUTHLIB, 1.0),
            Ratio(cases.EXCHANGING, cases.AUTHLIB_IN_MEMORY, 1.1),
            Ratio(cases.EXCHANGING, cases.TOOLKIT, 0.5),
            Queries(cases.EXCHANGING, None, 0),
        ),
    ),
    "redemption": Row(
        (cases.RETURNING, cases.NEW, cases.SESAME),
        (Ratio(cases.RETURNING, cases.SESAME, 1.25),),
    ),
    "page": Row(
        (cases.PAGE, cases.PASSWORD_PAGE, cases.PLAIN_PASSWORD_PAGE, cases.ANONYMOUS_PAGE, cases.PLAIN_ANONYMOUS_PAGE),
        (
            Ratio(cases.PAGE, cases.PLAIN_PASSWORD_PAGE, 1.1),
            Ratio(cases.PASSWORD_PAGE, cases.PLAIN_PASSWORD_PAGE, 1.05),
            Ratio(cases.ANONYMOUS_PAGE, cases.PLAIN_ANONYMOUS_PAGE, 1.05),
            Queries(cases.PAGE, cases.PLAIN_PASSWORD_PAGE, 0),
            Queries(cases.PASSWORD_PAGE, cases.PLAIN_PASSWORD_PAGE, 0),
            Queries(cases.ANONYMOUS_PAGE, cases.PLAIN_ANONYMOUS_PAGE, 0),
        ),
    ),
    "scale": Row(
        # One provider is timed again here, as a ratio is only good between batches that ran close together.
        tuple(at(site, case) for case in _SCALED for site in ("ours", "tenth", "large")),
        (
            *(Ratio(at("large", case), at(site, case), 1.2) for case in _SCALED for site in ("tenth", "ours")),
            Memory(at("large", cases.EXCHANGING), 150),
        ),
    ),
    "sizing": Row((cases.COMBINED, cases.CODE, cases.HANDOFF_PAGE, cases.RETURNING)),
}
