"""The rule for counts that overlap: a total is checked against its parts, and gives only the rest.

A count covers a set of *cells*, which may be slices of the day, lanes, classes or layers. Its
*amounts* are a row of numbers that all add up as vehicles do, and the first is the vehicles.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ticodm.support.arrays import Floats, Ints

Cells: TypeAlias = frozenset[Any]

_TOLERANCE = 0.01  # of a total, besides half a vehicle for the rounding of each part


class _Step(NamedTuple):
    """What becomes of one count, when those that cover less have been taken."""

    position: int
    rest: Cells | None  # what it alone covers; None if it covers only some of another count
    parts: tuple[int, ...]  # the counts whose rests lie within it


@dataclass
class Checks:
    """The places whose counts overlapped, by what came of it."""

    agreeing: list[int] = field(default_factory=list)  # a total is the sum of its parts
    disagreeing: list[int] = field(default_factory=list)
    crossing: list[int] = field(default_factory=list)  # two overlap, and neither holds the other


def agrees(totals: Any, sums: Any, parts: Any) -> Any:
    """Whether totals are the sums of so many parts, but for rounding."""
    return np.abs(totals - sums) <= _TOLERANCE * totals + 0.5 * parts


def have_overlap(covers: tuple[Cells, ...]) -> bool:
    """Whether any two of these sets share a cell."""
    return len(covers) > 1 and bool(_plan(covers))


def without_overlap(
    covers: tuple[Cells, ...], amounts: Floats, place: int, checks: Checks
) -> tuple[tuple[Cells, ...], Floats]:
    """Counts of distinct `covers` as counts that share no cell, with their (count, amount).

    A total that its parts tile is checked and dropped. Any other becomes a count of the rest of its
    cells, unless it is less than its parts. The outcomes are entered under `place` in the `checks`.
    """
    if not have_overlap(covers):
        return covers, amounts
    amounts = amounts.copy()
    kept: dict[int, Cells] = {}
    for count, rest, parts in _plan(covers):
        total = amounts[count, 0]
        if rest is None or not all(part in kept for part in parts):
            checks.crossing.append(place)
            continue
        if parts:
            parts_sum = amounts[list(parts), 0].sum()
            is_sum = agrees(total, parts_sum, len(parts))
            if not is_sum and (not rest or total < parts_sum):
                checks.disagreeing.append(place)
                continue
            if not rest:
                checks.agreeing.append(place)
                continue
            amounts[count] *= max(total - parts_sum, 0) / total if total else 1
        kept[count] = rest
    order = sorted(kept)
    return tuple(kept[count] for count in order), amounts[order]


@lru_cache(maxsize=4096)
def _plan(covers: tuple[Cells, ...]) -> tuple[_Step, ...]:
    """The steps that rid these sets of overlap, from the smallest up. None if they have none."""
    if sum(map(len, covers)) == len(frozenset().union(*covers)):
        return ()
    owners: dict[Hashable, int] = {}
    rests: dict[int, Cells] = {}
    steps = []
    for count in sorted(range(len(covers)), key=lambda k: (len(covers[k]), sorted(covers[k]))):
        cover = covers[count]
        parts = tuple(sorted({owners[cell] for cell in cover if cell in owners}))
        if not all(rests[part] <= cover for part in parts):
            steps.append(_Step(count, None, parts))
            continue
        rests[count] = frozenset(cell for cell in cover if cell not in owners)
        owners |= dict.fromkeys(rests[count], count)
        steps.append(_Step(count, rests[count], parts))
    return tuple(steps)


def joined(covers: Sequence[Cells]) -> list[tuple[Cells, list[int]]]:
    """The least unions of these sets that share no cell, each with the positions of its sets."""
    unions: list[tuple[Cells, list[int]]] = []
    for position, cover in enumerate(covers):
        touched = [union for union in unions if union[0] & cover]
        unions = [union for union in unions if not union[0] & cover]
        members = [member for _, positions in touched for member in positions]
        unions.append((cover.union(*(cells for cells, _ in touched)), [*members, position]))
    return [union for union in unions if union[0]]


def group_numbers(rows: pd.DataFrame, keys: Iterable[Hashable]) -> Ints:
    """(row,): a number for each distinct set of `keys`, in order of first appearance."""
    return np.asarray(rows.groupby(list(keys), sort=False, dropna=False).ngroup())


def members_of(groups: Ints) -> Iterator[Ints]:
    """The positions of each group's members, in the order of the groups' numbers."""
    order = np.argsort(groups, kind="stable")
    return iter(np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(order) else ())


def is_sum_of(table: pd.DataFrame, total: str, parts: Sequence[str]) -> bool:
    """Whether one column is the sum of two or more others, in most rows that have them all."""
    rows = table[[total, *parts]].dropna()
    rows = rows[rows[total] > 0]
    is_sum = agrees(rows[total], rows[list(parts)].sum(axis=1), len(parts))
    return len(parts) > 1 and 2 * int(is_sum.sum()) > len(rows)


def side_by_side(rows: pd.DataFrame, label: str, keys: Sequence[str]) -> pd.DataFrame:
    """The mean count of each group of rows with the same `keys`, in a column for each label."""
    return (
        rows["count"].groupby([group_numbers(rows, keys), rows[label].to_numpy()]).mean().unstack()
    )


def without_sums_of_links(
    counts: pd.DataFrame, places: pd.DataFrame, checks: Checks
) -> pd.DataFrame:
    """The counts less any that its station's others tile, as two directions do one of both.

    `counts` are those of `combine`. `places` has the `links` and the `station` of each place.
    """
    located = counts.join(places[["links", "station"]], on="place")
    rows = list(located[located["links"].map(len) > 0].itertuples())
    by_first_link = defaultdict(list)
    for row in rows:
        by_first_link[row.station, row.is_across, row.links[0]].append(row)
    dropped = []
    for total in (row for row in rows if len(row.links) > 1):
        keys = ((total.station, total.is_across, link) for link in total.links)
        near = (row for key in keys for row in by_first_link[key])
        parts = [
            row for row in near if set(row.links) < set(total.links) and row.layers <= total.layers
        ]
        cells = [cell for row in parts for cell in product(row.links, row.layers)]
        if len(cells) == len(set(cells)) == len(total.links) * len(total.layers):
            is_sum = agrees(total.count, sum(row.count for row in parts), len(parts))
            (checks.agreeing if is_sum else checks.disagreeing).append(total.place)
            dropped.append(total.Index)
    return counts.drop(dropped)
