"""An earlier or modelled table of the same kind of trips, in any scale and perhaps other zones."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from ticodm.errors import InputError, list_some, require_number
from ticodm.files.tabular.counts import check_counts
from ticodm.inputs.account import AccountBook
from ticodm.inputs.labelled import Pairs, as_pairs
from ticodm.problem.merging import summing
from ticodm.problem.observations.observation import Comparison, Observation, compare_by_cost
from ticodm.problem.observations.pair_counts import (
    NO_INTRAZONAL,
    pooled,
    require_trips,
    without_banned,
)
from ticodm.problem.observations.rezoning import common_zones, read_links
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.record import frozen

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem

_DRIFTS = (0.1, 10)
_MOST_COUNTS = 4  # for each trip of the table: any more are decimals, not counts
_MOST_STEPS = 20
_FEWEST_ZONES = 5
_MANY_ZEROS = 0.25  # set: a share of the cells
_LEAST_DETAIL = 0.5  # groups for each zone of the coarser of the two zonings


@dataclass(frozen=True, eq=False)
class BaseTable(Observation):
    """Effective counts between groups of zones: the smallest that both zonings can make."""

    counts: Floats
    origin_groups: Ints
    destination_groups: Ints
    covered: Mask  # the cells of the table that it speaks of
    drift: float | None = None  # as a multiple of the usual, if the user said

    @property
    def is_zoned_alike(self) -> bool:
        """Whether each group is one zone of the table, in the same order."""
        groups = self.origin_groups, self.destination_groups
        return all(np.array_equal(each, np.arange(len(each))) for each in groups)

    def describe(self, problem: "Problem") -> str:
        return f"a base table that counts as {_real_trips(self.counts, problem):,.0f} trips"

    def compare(self, problem: "Problem", table: Floats) -> Comparison:
        return compare_by_cost(problem, self.split(table)[0], table, self.covered)

    def split(self, table: Floats) -> tuple[Floats, Floats]:
        """The counts shared among cells in proportion to a table, and each cell's share."""
        if self.is_zoned_alike:
            return self.counts * self.covered, self.covered.astype(float)
        blocks = np.add.outer(self.origin_groups * self.counts.shape[1], self.destination_groups)
        weights = (table + 1e-12) * self.covered
        sums = np.bincount(blocks.ravel(), weights.ravel())
        shares = weights / np.maximum(sums[blocks], 1e-300)
        return self.counts.ravel()[blocks] * shares, shares


def observe_base(
    data: Any, lookup: Any, drift: float | None, problem: "Problem", book: AccountBook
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
    name, notes = Path(pairs.source).name, book.notes
    links = None if lookup is None else read_links(lookup, pairs, problem, book)
    (starts, rows), (ends, columns) = (common_zones(pairs, links, problem, k) for k in (0, 1))
    advice = "If zones have changed, give a lookup as --base-zones"
    table = pooled("base", pairs, (starts, ends), problem, book, if_mismatched=advice)
    allowed = np.ones(problem.shape, bool) if problem.support is None else problem.support
    used = without_banned("base", table, summing(rows) @ allowed @ summing(columns).T > 0, book)
    book.measured("base", held=pairs.values.sum(), used=used)
    if problem.is_open:
        # The last cell of an open table mirrors the trips among the listed zones.
        table[-1, -1] = table[:-1, :-1].sum()
    spread = table[np.ix_(rows, columns)]
    require_trips(spread, pairs, problem, ", or give a lookup as --base-zones")
    covered = _covered(spread, problem, allowed, name, book)
    _describe_groups(starts, rows, problem, book)
    possible = summing(rows) @ (covered & allowed) @ summing(columns).T > 0
    unit = _unit(pairs, table, possible, problem, notes)
    if drift is None:
        notes.append(
            "The base table is taken to have drifted as far as commuting did from the 2011 census "
            "to that of 2021, which was counted in a lockdown. --base-drift 2 doubles that."
        )
    notes.append(
        "The costs are taken to be unchanged since the base table, so it cancels most of any "
        "change in them. To ask what new costs would do, use `ticodm forecast` on a run with the "
        "old ones."
    )
    groups = frozen(rows), frozen(columns)
    return [BaseTable(frozen(table / unit), *groups, frozen(covered), drift and float(drift))]


def _real_trips(table: Floats, problem: "Problem") -> float:
    """The last cell of an open table is a mirror, and holds no trips of its own."""
    return float(table.sum() - table[-1, -1] * problem.is_open)


def _describe_groups(shares: csr_array, rows: Ints, problem: "Problem", book: AccountBook) -> None:
    own = rows[problem.inside[0]]
    groups, sources = len(np.unique(own)), int((shares[:, np.unique(own)].sum(axis=1) > 0).sum())
    if groups < _LEAST_DETAIL * min(sources, len(own)):
        book.warn(
            f"The lookup chains {sources:,} zones of the base and {len(own):,} of this table into "
            f"{groups:,} groups, so most of the base's detail is lost. Give it a column of "
            "factors, the share of each old zone in each new one: --column base_zones=NAME."
        )
    elif shared := int((np.bincount(rows)[rows] > 1).sum()):
        book.notes.append(
            f"{shared:,} origins share their zones of the base table with others, so its trips "
            "are split among them as the model expects, and trusted less."
        )


def _covered(
    table: Floats, problem: "Problem", allowed: Mask, name: str, book: AccountBook
) -> Mask:
    """A zone with no trips at all was left out of the base, and so was an empty diagonal."""
    sides = table.any(1), table.any(0)
    covered, own = np.outer(*sides), problem.own_zone
    ids = problem.origins, problem.destinations
    for word, zones, inside, has_trips in zip(
        ("from", "to"), ids, problem.inside, sides, strict=True
    ):
        if lacking := [zones[k] for k in np.flatnonzero(~np.asarray(has_trips)[inside])]:
            book.notes.append(
                f"{name} has no trips {word} {list_some(lacking, 3)}, so they rest on the prior "
                "alone. If zones have changed, give a lookup as --base-zones."
            )
    inner = problem.inside
    diagonal = (own & covered & allowed)[inner].sum()
    if diagonal > 1 and not table[inner][own[inner]].any():
        reading = ", and is taken to omit them" * int(diagonal >= _FEWEST_ZONES)
        book.warn(
            f"{name} has no trips within any zone{reading}. The result will have such trips. "
            + NO_INTRAZONAL
        )
        covered &= ~own | (not reading)
    return covered


def _unit(
    pairs: Pairs, table: Floats, possible: Mask, problem: "Problem", notes: list[str]
) -> float:
    """The value that stands for one counted trip. It is in proportion to the base's scale."""
    name, total, trips = Path(pairs.source).name, table.sum(), problem.trips
    step = common_step(pairs.values)
    if step is not None and total / step <= _MOST_COUNTS * trips:
        if not np.isclose(step, 1):
            notes.append(f"All values of {name} are multiples of {step:g}, which counts as a trip.")
        return step
    # In a table that was counted and then rescaled, a row's least flow is seldom above one count.
    least = np.full(len(pairs.origins), np.inf)
    np.minimum.at(least, pairs.rows, np.where(pairs.values > 0, pairs.values, np.inf))
    # But a modelled table may have a few zeros too, so only many of them show that it was counted.
    counted = min(np.mean(table[possible] == 0) / _MANY_ZEROS, 1) ** 2 if possible.any() else 0
    unit = total / trips
    unit *= max(np.median(least[least < np.inf]) / unit, 1) ** counted
    weight = _real_trips(table, problem) / unit
    notes.append(f"{name} does not hold plain counts, so it weighs as {weight:,.0f} trips.")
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
