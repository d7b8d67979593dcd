"""The page's figures from a run's draws: its flows, trip lengths, evidence and boundary trips.

The flows and the lengths are gathered in one pass over the draws.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from ticodm.posterior.posterior import (
    DEFAULT_LEVEL,
    LEAST_LISTED,
    CellDraws,
    StoredRun,
    interval_ends,
    map_pieces,
)
from ticodm.problem.problem import Comparison
from ticodm.report.charts import Axes, number, round_step
from ticodm.support.arrays import Floats, Ints

# A million cells take about 2 MB of the page. A larger table keeps the largest flows of each zone.
MOST_CELLS = 1_200_000
_BINS = 24  # about the most on the chart of lengths
_SHOWN_TRIPS = 0.99  # the share of trips that the bins span, before the open-ended last one

# For each unit of cost: the axis, the unit that is shown, and how many of the first make one.
_UNITS: dict[str | None, tuple[str, str, int]] = {
    "metres": ("Distance (km)", " km", 1000),
    "kilometres": ("Distance (km)", " km", 1),
    "miles": ("Distance (miles)", " miles", 1),
    "seconds": ("Travel time (minutes)", " minutes", 60),
    "minutes": ("Travel time (minutes)", " minutes", 1),
    None: ("Cost, in the unit of the cost matrix", "", 1),
}


@dataclass(frozen=True)
class Estimate:
    """Posterior means, with the ends of their highest-mass intervals."""

    mean: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Flows:
    """The cells that the page holds, in order, and the mean trips from and to each zone."""

    rows: Ints
    columns: Ints
    trips: Estimate
    sent: Floats  # (origin,)
    received: Floats  # (destination,)


@dataclass(frozen=True)
class Lengths:
    """Trips by their cost. The last bin has no upper end."""

    width: float  # of a bin, in the unit of the costs
    trips: Estimate  # (bin,)
    mean_cost: Estimate  # (1,)
    true_trips: Floats | None
    true_mean_cost: float | None


def tally(
    posterior: StoredRun, truth: Ints | None, *, whole: StoredRun | None = None, cores: int = 1
) -> tuple[Flows, Lengths]:
    """The estimates of the page's cells, and of the lengths of the trips inside the area.

    `truth` is the true table of the area's own zones. For one segment, `whole` is its run, whose
    bins of length it takes.
    """
    inside = posterior.problem.space.inside
    per_zone = flows_per_zone(posterior.shape)
    cost = posterior.problem.cost[inside]
    bins = _CostBins(cost, (whole or posterior).stored_table(0)[inside])
    sums = np.zeros((posterior.stored, bins.count + 1))
    sent, received = map(np.zeros, posterior.shape)
    shown = _ShownCells(per_zone, posterior.shape[1])

    def summarise(cells: CellDraws) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        """A piece's rows, columns and means, its candidates for the page, and its sums by bin."""
        rows, columns, values = cells
        mean = posterior.average(values)
        within = np.flatnonzero((rows < cost.shape[0]) & (columns < cost.shape[1]))
        by_bin = bins.add_up(values, within, cost[rows[within], columns[within]])
        return rows, columns, mean, shown.candidates(cells, mean), by_bin

    pieces = posterior.occupied(also=per_zone is None)
    for rows, columns, mean, candidates, added in map_pieces(summarise, pieces, cores):
        sent += np.bincount(rows, mean, len(sent))
        received += np.bincount(columns, mean, len(received))
        shown.add(candidates)
        sums += added
    cells = shown.cells()
    rows, columns = cells[:2].astype(np.int64)
    flows = Flows(rows, columns, Estimate(*cells[2:]), sent, received)
    sums = sums.reshape(posterior.chains, -1, bins.count + 1)
    trips = sums[..., :-1]
    mean_cost = sums[..., -1:] / np.maximum(trips.sum(-1, keepdims=True), 1e-300)
    true_trips, true_mean_cost = _true_lengths(truth, cost, bins)
    estimates = _estimate(posterior, trips), _estimate(posterior, mean_cost)
    return flows, Lengths(bins.width, *estimates, true_trips, true_mean_cost)


def flows_per_zone(shape: tuple[int, int]) -> int | None:
    """How many flows of each zone the page holds, or None if it holds all."""
    return None if shape[0] * shape[1] <= MOST_CELLS else max(MOST_CELLS // sum(shape), 1)


class _CostBins:
    """Equal bins of cost that span nearly all trips, so remote pairs do not squash the rest."""

    def __init__(self, cost: Floats, table: NDArray[Any]) -> None:
        """Fit the bins to the trips of one (origin, destination) table."""
        used = table > LEAST_LISTED
        costs = cost[used] if used.any() else cost
        weights = table[used] if used.any() else None
        reach = np.quantile(costs, _SHOWN_TRIPS, weights=weights, method="inverted_cdf")
        self.width = round_step(float(reach or cost.max() or 1) / _BINS)
        self._last = reach // self.width + 1
        self.count = int(self.of(cost.max())) + 1

    def of(self, costs: Floats) -> Ints:
        """The bin of each cost. The last bin takes every cost beyond the others."""
        # The nudge keeps a cost such as 0.3 out of the bin that ends there.
        return np.minimum(costs / self.width + 1e-9, self._last).astype(np.int64)

    def add_up(self, values: NDArray[Any], cells: Ints, costs: Floats) -> Floats:
        """(draw, bin + 1): the trips of some cells in each bin, and lastly their total cost.

        `values` is (chain, draw, cell). `cells` are rising indices into it, and have these `costs`.
        """
        places = np.column_stack([self.of(costs), np.full(len(cells), self.count)]).ravel()
        weights = np.column_stack([np.ones(len(cells)), costs]).ravel()
        starts = 2 * np.searchsorted(cells, np.arange(values.shape[2] + 1))
        adder = csc_array((weights, places, starts), shape=(self.count + 1, values.shape[2]))
        return np.asarray(adder @ values.reshape(-1, values.shape[2]).T.astype(float, "C")).T


class _ShownCells:
    """Gathers the page's cells: all, or the `count` largest of each row and of each column."""

    def __init__(self, count: int | None, width: int) -> None:
        """A `count` of None keeps every cell. `width` is the number of destinations."""
        self._count = count
        self._parts = [np.empty((5, 0))]
        self._floors = np.zeros(width)  # what a cell must pass to be among its column's largest

    def candidates(self, cells: CellDraws, mean: Floats) -> Floats:
        """(5, cell): the row, column, mean, lower and upper of a piece's cells that may show.

        Threads call it while `add` raises the columns' floors. Ties all pass, so a late floor
        changes nothing.
        """
        rows, columns, values = cells
        if self._count:
            kept = mean > self._floors[columns]
            for row in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows)) + 1):
                place = max(len(row) - self._count, 0)
                kept[row] |= mean[row] >= np.partition(mean[row], place)[place]
            rows, columns, mean = rows[kept], columns[kept], mean[kept]
            values = values.compress(kept, axis=2)
        return np.stack([rows, columns, mean, *interval_ends(values, DEFAULT_LEVEL)])

    def add(self, candidates: Floats) -> None:
        """Keep a piece's candidates, and weed them all if they have grown too many."""
        self._parts.append(candidates)
        if self._count and sum(part.shape[1] for part in self._parts) > 2 * MOST_CELLS:
            self._parts = [self.cells()]

    def cells(self) -> Floats:
        """(5, cell): the row, column, mean, lower and upper of the largest cells so far."""
        cells = np.hstack(self._parts)
        if not self._count:
            return cells
        by_size = np.argsort(-cells[2], kind="stable")
        kept = np.zeros(cells.shape[1], bool)
        for side in cells[:2]:
            zones = side[by_size].astype(np.min_scalar_type(int(side.max(initial=0))))
            by_zone = by_size[np.argsort(zones, kind="stable")]
            sizes = np.bincount(zones)
            ranks = np.arange(len(zones)) - np.repeat(sizes.cumsum() - sizes, sizes)
            kept[by_zone[ranks < self._count]] = True
        # The loop ends on the columns, so these are the smallest that each full column keeps.
        last = by_zone[ranks == self._count - 1]
        self._floors[cells[1, last].astype(int)] = cells[2, last]
        return cells[:, kept]


def _true_lengths(
    truth: Ints | None, cost: Floats, bins: _CostBins
) -> tuple[Floats | None, float | None]:
    """The true (bin,) trips and mean cost. Both are None unless the true table is complete."""
    if truth is None or truth.min() < 0:
        return None, None
    costs = cost[truth > 0]
    trips = truth[truth > 0]
    by_bin = np.bincount(bins.of(costs), trips, bins.count).astype(float)
    return by_bin, float(trips @ costs / max(trips.sum(), 1))


def _estimate(posterior: StoredRun, values: NDArray[Any]) -> Estimate:
    """The mean and the interval of (chain, draw, ...) values."""
    lower, upper = interval_ends(values, DEFAULT_LEVEL)
    return Estimate(posterior.average(values), lower, upper)


# Views for the templates.


def length_chart(lengths: Lengths, unit: str | None) -> dict[str, Any]:
    """The chart of trips by length: steps for the mean and the truth, and each bin's interval.

    `unit` is the unit of the costs. Metres are shown as kilometres, and seconds as minutes.
    """
    label, suffix, scale = _UNITS[unit]
    trips = lengths.trips
    true = lengths.true_trips
    cost = lengths.mean_cost
    edges = np.arange(len(trips.mean) + 1) * lengths.width / scale
    highest = max(trips.upper.max(), trips.mean.max(), 1 if true is None else true.max())
    axes = Axes(float(edges[-1]), 1.08 * highest)
    names = [f"{edges[k]:,.10g} to {edges[k + 1]:,.10g}{suffix}" for k in range(len(edges) - 2)]
    names.append(f"{edges[-2]:,.10g}{suffix} and over")
    return {
        "axes": axes,
        "label": label,
        "suffix": suffix,
        "mean": axes.points(np.repeat(edges, 2)[1:-1], np.repeat(trips.mean, 2)),
        "bins": [
            {
                "name": name,
                "left": edges[k],
                "right": edges[k + 1],
                **{key: values[k] for key, values in vars(trips).items()},
                "true": None if true is None else true[k],
            }
            for k, name in enumerate(names)
        ],
        "cost": {key: number(values[0] / scale) for key, values in vars(cost).items()},
        "true_cost": lengths.true_mean_cost and number(lengths.true_mean_cost / scale),
    }


def evidence_view(posterior: StoredRun, flows: Flows) -> list[dict[str, Any]]:
    """A titled table for each observation that can `compare` itself with the mean table.

    Only the overdispersed model uses observations, so any other has none.
    """
    problem = posterior.problem
    if not problem.observations or posterior.summary["model"] != "overdispersed":
        return []
    is_whole = len(flows.rows) == problem.cost.size  # which saves reading the draws again
    table = flows.trips.mean.reshape(problem.shape) if is_whole else posterior.cell_means()
    views = []
    for observation in problem.observations:
        comparison = observation.compare(problem, table)
        if comparison is not None:
            title = observation.describe(problem)
            rows = _comparison_rows(comparison)
            views.append({"title": title[:1].upper() + title[1:], "rows": rows})
    return views


def _comparison_rows(comparison: Comparison) -> list[dict[str, Any]]:
    """A row for each figure: observed and fitted, as text and as bars' widths in per cent.

    A weighted sum may be negative, and its bar then shows its size.
    """
    labels, observed, fitted, are_shares = comparison
    longest = np.abs([observed, fitted]).max(initial=1e-12)
    return [
        {
            "label": label,
            "figures": [f"{value:.1%}" if are_shares else number(value) for value in pair],
            "widths": [round(100 * abs(value) / longest, 1) for value in pair],
        }
        for label, *pair in zip(labels, observed, fitted, strict=True)
    ]


def crossing_view(posterior: StoredRun, truth: Ints | None) -> dict[str, Any]:
    """The trips that stay in an open area, leave it and come into it, with their intervals.

    It also has the per cent of each origin's trips that stay. Each draw is added up on its own.
    """
    problem = posterior.problem
    rows, columns = problem.space.inside
    # Each origin's trips in each draw: to the area, and to external zones.
    by_origin = np.zeros((2, posterior.stored, problem.shape[0]))
    for (down, across), values in posterior.pieces():
        tables = values.reshape(posterior.stored, *values.shape[2:])
        split = max(columns.stop - across.start, 0)
        by_origin[:, :, down] += tables[..., :split].sum(-1), tables[..., split:].sum(-1)
    staying, leaving = by_origin[:, :, rows]
    totals = [staying.sum(1), leaving.sum(1), by_origin[0, :, rows.stop :].sum(1)]
    shares = 100 * staying / np.maximum(staying + leaving, 1)
    return {
        **dict(
            zip(("stay", "leave", "come"), _estimate_records(np.transpose(totals)), strict=True)
        ),
        "is_commuting": problem.is_commuting,
        "true_stay": None if truth is None else truth.sum(),
        "zones": list(zip(problem.origins, _estimate_records(shares), strict=False)),
    }


def _estimate_records(draws: np.ndarray) -> list[dict[str, float]]:
    """The `mean`, `lower` and `upper` of each quantity, from (draw, quantity) values."""
    columns = zip(draws.mean(0), *interval_ends(draws[None], DEFAULT_LEVEL), strict=True)
    return [dict(zip(("mean", "lower", "upper"), estimate, strict=True)) for estimate in columns]
