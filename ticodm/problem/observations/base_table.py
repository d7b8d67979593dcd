"""An earlier or modelled table of the same kind of trips, in any scale and perhaps other zones."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ticodm.errors import InputError, list_some, require_number
from ticodm.files.tabular.counts import check_counts
from ticodm.inputs.labelled import Pairs, as_pairs
from ticodm.problem.observations.observation import Comparison, Observation, compare_by_cost
from ticodm.problem.observations.pair_counts import pooled, require_trips, unlisted_place
from ticodm.problem.observations.rezoning import common_zones, read_links
from ticodm.problem.record import frozen
from ticodm.support.arrays import Floats, Ints, Mask

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem

_DRIFTS = (0.1, 10)
_MOST_COUNTS = 4  # for each trip of the table: any more are decimals, not counts
_MOST_STEPS = 20
_FEWEST_ZONES = 5


@dataclass(frozen=True, eq=False)
class BaseTable(Observation):
    """Effective counts between groups of zones: the smallest that both zonings can make."""

    counts: Floats
    origin_groups: Ints
    destination_groups: Ints
    covered: Mask  # the cells of the table that it speaks of
    drift: float | None = None  # as a multiple of the usual, if the user said

    def describe(self) -> str:
        return f"a base table that counts as {self.counts.sum():,.0f} trips"

    def compare(self, problem: "Problem", table: Floats) -> Comparison:
        return compare_by_cost(problem, self.split(table)[0], table, self.covered)

    def split(self, table: Floats) -> tuple[Floats, Floats]:
        """The counts shared among cells in proportion to a table, and each cell's share."""
        blocks = np.add.outer(self.origin_groups * self.counts.shape[1], self.destination_groups)
        weights = (table + 1e-12) * self.covered
        sums = np.bincount(blocks.ravel(), weights.ravel())
        shares = weights / np.maximum(sums[blocks], 1e-300)
        return self.counts.ravel()[blocks] * shares, shares


def observe_base(
    data: Any, lookup: Any, drift: float | None, problem: "Problem", notes: list[str]
) -> list[BaseTable]:
    """Check a user's base table, if there is one."""
    if data is None:
        for option, value in (("--base-zones", lookup), ("--base-drift", drift)):
            if value is not None:
                raise InputError(f"{option} needs --base. Give both or neither.")
        return []
    if drift is not None and not _DRIFTS[0] <= require_number(drift, "base drift") <= _DRIFTS[1]:
        raise InputError(f"The base drift must be from {_DRIFTS[0]} to {_DRIFTS[1]}, not {drift}.")
    pairs = as_pairs(data, "base", counts=False)
    pairs = replace(pairs, values=np.where(np.isnan(pairs.values), 0, pairs.values))
    check_counts(pairs.values, lambda k: f"{pairs.source}, {pairs.name(k)}", whole=False)
    links = {} if lookup is None else read_links(lookup, pairs, problem, notes)
    (starts, rows), (ends, columns) = (
        common_zones(ids, links, problem, axis)
        for axis, ids in enumerate((pairs.origins, pairs.destinations))
    )
    table = pooled(pairs, (starts, ends), (rows.max() + 1, columns.max() + 1), notes)
    if unlisted_place(problem, 0) > 0:
        # The last cell of an open table mirrors the trips among the listed zones.
        table[-1, -1] = table[:-1, :-1].sum()
    spread = table[np.ix_(rows, columns)]
    require_trips(spread, pairs, problem, ", or give a lookup as --base-zones")
    covered = _covered(spread, problem, Path(pairs.source).name, notes)
    if shared := int((np.bincount(rows)[rows] > 1).sum()):
        notes.append(
            f"{shared:,} origins share their zones of the base table with others, so its trips "
            "are split among them as the model expects, and trusted less."
        )
    unit = _unit(pairs, table, problem.trips, notes)
    if drift is None:
        notes.append(
            "The base table is taken to have drifted as far as commuting did from the 2011 census "
            "to that of 2021, which was counted in a lockdown. --base-drift 2 doubles that."
        )
    groups = frozen(rows), frozen(columns)
    return [BaseTable(frozen(table / unit), *groups, frozen(covered), drift and float(drift))]


def _covered(table: Floats, problem: "Problem", name: str, notes: list[str]) -> Mask:
    """A zone with no trips at all was left out of the base, and so was an empty diagonal."""
    sides = table.any(1), table.any(0)
    covered, own = np.outer(*sides), problem.own_zone
    ids = problem.origins, problem.destinations
    for word, zones, inside, has_trips in zip(
        ("from", "to"), ids, problem.inside, sides, strict=True
    ):
        if lacking := [zones[k] for k in np.flatnonzero(~np.asarray(has_trips)[inside])]:
            notes.append(
                f"{name} has no trips {word} {list_some(lacking, 3)}, so they rest on the prior "
                "alone. If zones have changed, give a lookup as --base-zones."
            )
    inner = problem.inside
    if (own & covered)[inner].sum() >= _FEWEST_ZONES and not table[inner][own[inner]].any():
        notes.append(f"{name} has no trips within any zone, and is taken to omit them.")
        covered &= ~own
    return covered


def _unit(pairs: Pairs, table: Floats, trips: float, notes: list[str]) -> float:
    """The value that stands for one counted trip. It is in proportion to the base's scale."""
    name, total = Path(pairs.source).name, table.sum()
    step = common_step(pairs.values)
    if step is not None and total / step <= _MOST_COUNTS * trips:
        if not np.isclose(step, 1):
            notes.append(f"All values of {name} are multiples of {step:g}, which counts as a trip.")
        return step
    # In a table that was counted and then rescaled, a row's least flow is seldom above one count.
    least = np.full(len(pairs.origins), np.inf)
    np.minimum.at(least, pairs.rows, np.where(pairs.values > 0, pairs.values, np.inf))
    has_zeros = not table[np.ix_(table.any(1), table.any(0))].all()
    unit = max(total / trips, np.median(least[least < np.inf]) if has_zeros else 0)
    notes.append(f"{name} does not hold plain counts, so it weighs as {total / unit:,.0f} trips.")
    return float(unit)


def common_step(values: Floats) -> float | None:
    """The largest number of which all the values are whole multiples, if there is a plain one."""
    distinct = np.unique(np.append(values, 0))
    gaps = np.diff(distinct)
    smallest = gaps[gaps > 1e-9 * distinct[-1]].min()
    for parts in range(1, _MOST_STEPS + 1):
        # The largest value gives the step more exactly than the smallest gap does.
        step = distinct[-1] / np.round(distinct[-1] * parts / smallest)
        if np.abs(distinct / step - np.round(distinct / step)).max() < 0.01:
            return float(step)
    return None
