"""A random sample of the table's own trips."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ticodm.errors import InputError
from ticodm.evidence.pair_counts import (
    BOTH_EXTERNAL,
    NO_INTRAZONAL,
    compare_by_cost,
    places_of,
    pooled,
    require_trips,
    shares_of,
    without_banned,
)
from ticodm.files.omissions import omission
from ticodm.files.values import Pairs
from ticodm.inputs.account import AccountBook
from ticodm.problem.problem import Comparison, Observation, Problem
from ticodm.problem.sums import Cells, Poisson, Sums
from ticodm.support.arrays import Floats, Ints, Mask, frozen

_MANY_TRIPS = 50


@dataclass(frozen=True, eq=False)
class Survey(Observation):
    counts: Ints | Floats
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
    """Check a user's sample, if there is one."""
    if pairs is None:
        return []
    size = pairs.sample_size
    pairs = pairs.checked(whole=size is None)
    name, notes = Path(pairs.source).name, book.notes
    starts, ends = (
        shares_of(places_of(ids, problem, axis), problem.shape[axis])
        for axis, ids in enumerate((pairs.origins, pairs.destinations))
    )
    advice = "If those are zones of this table, write their ids as the totals do"
    table = pooled("survey", pairs, (starts, ends), problem, book, if_mismatched=advice)
    require_trips(table, pairs, problem)
    covered = _covered(table, problem, name, notes)
    book.leave_out("survey", omission(BOTH_EXTERNAL, (), table[~covered].sum()))
    table *= covered
    allowed = covered if problem.support is None else problem.support
    used = without_banned("survey", table, allowed, book)
    book.measured("survey", held=pairs.values.sum(), used=used)
    table *= allowed * (1 if size is None else size.effective / pairs.values.sum())
    own = (problem.space.own_zone & allowed)[problem.space.inside]
    inner = table[problem.space.inside]
    if own.any() and not inner[own].any() and inner.sum() >= max(_MANY_TRIPS, 3 * len(inner)):
        book.warn(f"None of the trips of {name} stays in its zone. {NO_INTRAZONAL}")
    if size is not None and not np.isclose(size.effective, size.records):
        notes.append(
            f"The weights of {name} make its {size.records:,} trips worth {size.effective:,.0f} "
            "of a simple random sample, by Kish's formula. Only their proportions are used."
        )
        return [Survey(frozen(table), frozen(covered), is_weighted=True)]
    counts = table.round().astype(np.int64)
    if counts.sum() > problem.trips:
        raise InputError(
            f"{pairs.source} has {counts.sum():,} trips, but the table has {problem.trips:,.0f}. "
            "Give the sampled trips, one to a row, with their weights, or this table as --base."
        )
    sampled = counts[counts > 0]
    if len(sampled) >= 20 and (step := np.gcd.reduce(sampled)) > 1:
        raise InputError(
            f"Every count in {pairs.source} is a multiple of {step}, so it seems to be weighted. "
            "Give the unweighted counts, or give this file as --base."
        )
    notes.append(
        f"The {counts.sum():,} trips of {name} are taken for a random sample of the table's."
    )
    return [Survey(frozen(counts), frozen(covered))]


def _covered(table: Floats, problem: Problem, name: str, notes: list[str]) -> Mask:
    """A survey of an open area may have asked only its residents, or only its workers."""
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
