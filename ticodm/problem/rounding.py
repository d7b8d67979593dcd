"""Rounding trip ends, known cells and coarse flows so that those which agreed still do."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.sparse import block_array, csr_array, eye_array

from ticodm.inputs.account import AccountBook
from ticodm.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from ticodm.problem.trip_ends import TripEnds

_NAMES = ("origins", "destinations", "cells", "coarse_flows")
_AGREEMENT = 0.5  # sums that are this near are meant to be equal


def rounded_together(whole: "TripEnds", exact: "TripEnds", book: AccountBook) -> "TripEnds":
    """Mend values that were each rounded alone, by rounding the fewest the other way.

    Both must list the same zones, cells and pairs of groups, in the same order.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    start, values = (np.concatenate(_values(each)) for each in (whole, exact))
    spare = _spare_trips(whole)
    slack = spare @ values
    # Totals that disagreed before are left for the usual refusal.
    least = np.where(slack > -_AGREEMENT, 0, -np.inf)
    most = np.where(np.abs(slack) < _AGREEMENT, 0, np.inf)
    if ((least <= spare @ start) & (spare @ start <= most)).all():
        return whole
    low, high = np.minimum(np.floor(values), start), np.maximum(np.ceil(values), start)
    before = _values(whole)
    parts = np.repeat(np.arange(4), [len(each) for each in before])
    # The sum of all the trips is kept, unless the values can then not agree.
    counted = parts == next(k for k in (0, 1, 3) if len(before[k]))
    for give in (0, np.inf):
        total = LinearConstraint(counted, counted @ start - give, counted @ start + give)
        found = milp(
            low + high - 2 * values + np.where(start == low, 1, -1),
            constraints=[LinearConstraint(spare, least, most), total],
            integrality=np.ones(len(values)),
            bounds=Bounds(low, high),
            options={"mip_rel_gap": 0.01},
        )
        if found.x is not None:
            break
    else:
        return whole
    after = [found.x.round()[parts == k] for k in range(4)]
    for name, *sums in zip(_NAMES, before, after, strict=True):
        book.rescaled(name, "rounding to agree with the other totals", *map(np.sum, sums))
    sent, received, cells, flows = after
    coarse = whole.coarse
    if coarse:
        trips = coarse.trips.copy()
        trips.data = flows.astype(np.int64)
        coarse = replace(coarse, trips=trips)
    return whole._replace(
        sent=whole.sent and replace(whole.sent, ids=pd.Index(whole.rows.ids), values=sent),
        received=whole.received
        and replace(whole.received, ids=pd.Index(whole.columns.ids), values=received),
        cells=whole.cells and replace(whole.cells, values=cells),
        coarse=coarse,
    )


def _values(ends: "TripEnds") -> list[Floats]:
    flows = ends.coarse.trips.data if ends.coarse else None
    parts = (*ends.margins, ends.cells.values if ends.cells else None, flows)
    return [np.zeros(0) if each is None else np.asarray(each, float) for each in parts]


def _spare_trips(ends: "TripEnds") -> csr_array:
    """Each row takes from a total the parts that it holds, which must not leave less than none."""
    sizes = [len(each) for each in _values(ends)]
    rows: list[dict[int, Any]] = []
    cells, coarse = ends.cells, ends.coarse
    places: list[Ints] = []
    if cells:
        places = [
            pd.Index(ends.rows.ids).get_indexer(cells.origins)[cells.rows],
            pd.Index(ends.columns.ids).get_indexer(cells.destinations)[cells.columns],
        ]
        rows += [
            {axis: eye_array(size), 2: -_sums(places[axis], size)}
            for axis, size in enumerate(sizes[:2])
            if size
        ]
    if coarse:
        pairs, groups = coarse.trips.tocoo(), (coarse.origins, coarse.destinations)
        for axis, (side, own) in enumerate(zip(groups, (pairs.row, pairs.col), strict=True)):
            count = len(side.names)
            rows += [{axis: _sums(side.of_zones, count), 3: -_sums(own, count)}] * bool(sizes[axis])
        if cells:
            width = pairs.shape[1]
            blocks = groups[0].of_zones[places[0]] * width + groups[1].of_zones[places[1]]
            listed = pd.Index(pairs.row.astype(np.int64) * width + pairs.col).get_indexer(blocks)
            # Cells in a pair of groups that is not listed have a total of none.
            holders = _sums(np.where(listed < 0, sizes[3], listed), sizes[3] + 1)
            rows.append({3: eye_array(sizes[3] + 1, sizes[3]), 2: -holders})
    if sizes[0] and sizes[1]:
        ones = [csr_array(np.ones((1, size))) for size in sizes[:2]]
        rows.append({0: ones[0], 1: -ones[1]})
    empty = [csr_array((1, size)) for size in sizes]
    return block_array([empty, *([row.get(k) for k in range(4)] for row in rows)], format="csr")


def _sums(groups: Ints, count: int) -> csr_array:
    members = np.arange(len(groups))
    return csr_array((np.ones(len(groups)), (groups, members)), (count, len(groups)))
