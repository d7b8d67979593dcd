"""A random sample of the table's own trips."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ticodm.errors import InputError
from ticodm.inputs.labelled import as_pairs
from ticodm.problem.observations.observation import Comparison, Observation, compare_by_cost
from ticodm.problem.observations.pair_counts import places_of, pooled, require_trips
from ticodm.problem.record import frozen
from ticodm.support.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Survey(Observation):
    counts: Ints
    covered: Mask  # the cells whose trips could have been sampled

    def describe(self) -> str:
        return f"a survey of {self.counts.sum():,} trips"

    def compare(self, problem: "Problem", table: Floats) -> Comparison:
        return compare_by_cost(problem, self.counts.astype(float), table, self.covered)

    def fault(self, problem: "Problem") -> str | None:
        """Why no table that meets the constraints holds all these trips, if none does."""
        given, counts = problem.constraints, self.counts
        if len(excess := np.argwhere(~given.free & (counts > given.known))):
            i, j = excess[0]
            return (
                f"it has {counts[i, j]:,} trips from {problem.origins[i]} to "
                f"{problem.destinations[j]}, where the table has {given.known[i, j]:,}"
            )
        sides = {
            "from": (problem.origins, given.origin_totals, counts.sum(1)),
            "to": (problem.destinations, given.destination_totals, counts.sum(0)),
        }
        for word, (ids, totals, sampled) in sides.items():
            if totals is not None and sampled[k := np.argmax(sampled - totals)] > totals[k]:
                return f"it has {sampled[k]:,} trips {word} {ids[k]}, whose total is {totals[k]:,}"
        try:
            given.less(counts * given.free, problem.origins, problem.destinations)
        except InputError:
            return "no table that meets them holds all its trips"
        return None


def observe_survey(data: Any, problem: "Problem", notes: list[str]) -> list[Survey]:
    """Check a user's sample, if there is one."""
    if data is None:
        return []
    pairs = as_pairs(data, "survey", counts=True)
    name = Path(pairs.source).name
    places = places_of(pairs.origins, problem, 0), places_of(pairs.destinations, problem, 1)
    table = pooled(pairs, places, problem.shape, notes)
    require_trips(table, pairs, problem)
    covered = _covered(table, problem, name, notes)
    counts = (table * covered).astype(np.int64)
    if counts.sum() > problem.trips:
        raise InputError(
            f"{pairs.source} has {counts.sum():,} trips, but the table has {problem.trips:,.0f}. "
            "A survey must be unweighted counts of sampled trips. Give an expanded one as --base."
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


def _covered(table: Floats, problem: "Problem", name: str, notes: list[str]) -> Mask:
    """A survey of an open area may have asked only its residents, or only its workers."""
    covered = np.zeros(problem.shape, bool)
    covered[problem.inside] = True
    rows, columns = problem.inside
    crossing = {
        "out of": (rows, slice(columns.stop, None)),
        "into": (slice(rows.stop, None), columns),
    }
    for direction, cells in crossing.items():
        covered[cells] = table[cells].any()
        if table[cells].size and not table[cells].any():
            notes.append(f"{name} has no trips {direction} the area, and is taken to omit them.")
    return covered
