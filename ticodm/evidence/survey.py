"""A random sample of the table's own trips."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ticodm.errors import InputError
from ticodm.evidence.pair_counts import (
    BOTH_EXTERNAL,
    NO_INTRAZONAL,
    account_for_forbidden,
    compare_by_cost,
    places_of,
    require_trips,
    rezoned_trips,
    whole_shares,
)
from ticodm.files.provenance import omission
from ticodm.files.values import Pairs
from ticodm.inputs.account import AccountBook
from ticodm.problem.problem import Comparison, Observation, Problem
from ticodm.problem.sums import Cells, Poisson, Sums
from ticodm.support.arrays import Floats, Ints, Mask, frozen

_MANY_TRIPS = 50  # a sample this large should have some intrazonal trips
_MANY_PAIRS = 20  # so many counts have no common factor by chance


@dataclass(frozen=True, eq=False)
class Survey(Observation):
    """The trips of a random sample, counted by pair of zones."""

    counts: Ints | Floats  # (origin, destination)
    covered: Mask  # the cells whose trips could have been sampled
    is_weighted: bool = False  # the counts are then effective ones, which no table need hold

    def describe(self, problem: Problem) -> str:
        what = "a weighted survey that counts as" if self.is_weighted else "a survey of"
        return f"{what} {self.counts.sum():,.0f} trips"

    def compare(self, problem: Problem, table: Floats) -> Comparison:
        return compare_by_cost(problem, self.counts.astype(float), table, self.covered)

    def sums(self, problem: Problem) -> list[Sums]:
        return [Sums(Cells(self.covered), self.counts, Poisson(is_subset=not self.is_weighted))]


def observe_survey(pairs: Pairs | None, problem: Problem, book: AccountBook) -> list[Survey]:
    """The user's sample on the problem's zones, as a list of one observation, or of none.

    A weighted sample is scaled to its effective size, by Kish's formula.
    """
    if pairs is None:
        return []
    size = pairs.sample_size
    pairs = pairs.checked(whole=size is None)
    name = Path(pairs.source).name
    shares = (
        whole_shares(places_of(pairs.origins, problem, 0), problem.shape[0]),
        whole_shares(places_of(pairs.destinations, problem, 1), problem.shape[1]),
    )
    advice = "If those are zones of this table, write their ids as the totals do"
    table = rezoned_trips("survey", pairs, shares, problem, book, if_mismatched=advice)
    require_trips(table, pairs, problem)
    covered = _covered_cells(table, problem, name, book.notes)
    book.leave_out("survey", omission(BOTH_EXTERNAL, (), table[~covered].sum()))
    table *= covered
    allowed = covered if problem.support is None else problem.support
    used = account_for_forbidden("survey", table, allowed, book)
    book.measured("survey", held=pairs.values.sum(), used=used)
    table *= allowed * (1 if size is None else size.effective / pairs.values.sum())
    if _lacks_intrazonal_trips(table, allowed, problem):
        book.warn(f"None of the trips of {name} stays in its zone. {NO_INTRAZONAL}")
    if size is not None and not np.isclose(size.effective, size.records):
        book.notes.append(
            f"The weights of {name} make its {size.records:,} trips worth {size.effective:,.0f} "
            "of a simple random sample, by Kish's formula. Only their proportions are used."
        )
        return [Survey(frozen(table), frozen(covered), is_weighted=True)]
    counts = table.round().astype(np.int64)
    _refuse_expanded(counts, pairs.source, problem)
    book.notes.append(
        f"The {counts.sum():,} trips of {name} are taken for a random sample of the table's."
    )
    return [Survey(frozen(counts), frozen(covered))]


def _lacks_intrazonal_trips(table: Floats, allowed: Mask, problem: Problem) -> bool:
    """Whether no sampled trip stays in its zone, though some may and the sample is large."""
    intrazonal = (problem.space.own_zone & allowed)[problem.space.inside]
    internal_trips = table[problem.space.inside]
    is_large = internal_trips.sum() >= max(_MANY_TRIPS, 3 * len(internal_trips))
    return bool(is_large and intrazonal.any() and not internal_trips[intrazonal].any())


def _refuse_expanded(counts: Ints, source: str, problem: Problem) -> None:
    """Refuse counts that seem to be weighted up: more than the table's, or with a common factor."""
    if counts.sum() > problem.trips:
        raise InputError(
            f"{source} has {counts.sum():,} trips, but the table has {problem.trips:,.0f}. "
            "Give the sampled trips, one to a row, with their weights, or this table as --base."
        )
    sampled = counts[counts > 0]
    step = np.gcd.reduce(sampled)
    if len(sampled) >= _MANY_PAIRS and step > 1:
        raise InputError(
            f"Every count in {source} is a multiple of {step}, so it seems to be weighted. "
            "Give the unweighted counts, or give this file as --base."
        )


def _covered_cells(table: Floats, problem: Problem, name: str, notes: list[str]) -> Mask:
    """(origin, destination): the pairs whose trips the survey could have sampled.

    A survey of an open area may have asked only its residents, or only its workers. So a direction
    across the boundary in which it has no trips is not covered, and a note says so.
    """
    covered = np.zeros(problem.shape, bool)
    covered[problem.space.inside] = True
    rows, columns = problem.space.inside
    crossing = {
        "out of": (rows, slice(columns.stop, None)),
        "into": (slice(rows.stop, None), columns),
    }
    for direction, cells in crossing.items():
        covered[cells] = table[cells].any()
        if table[cells].size and not table[cells].any():
            notes.append(f"{name} has no trips {direction} the area, and is taken to omit them.")
    return covered
