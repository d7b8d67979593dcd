"""The change that a scenario makes: its expected table less that of doing nothing, draw by draw."""

from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ticodm.forecast.links import ForecastLinks
from ticodm.forecast.pivot import (
    DO_NOTHING,
    TOLERANCE,
    WITH_SCENARIO,
    Pivot,
)
from ticodm.posterior.posterior import DEFAULT_LEVEL, LEAST_LISTED, MOST_LISTED_PAIRS
from ticodm.problem.findings import Change, Forecast
from ticodm.problem.problem import Problem
from ticodm.problem.space import anchors
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.cores import in_parallel

_FIGURES = ("trips", "mean_length", "mean_cost", "within_share", "area_share")
# Every change is held in memory until its interval is found, so a large table pairs fewer draws.
_HELD_VALUES, _FEWEST_PAIRED = 32_000_000, 100
_CELLS_AT_ONCE = 4096  # whose changes are sorted together
_NOISE = 10 * TOLERANCE  # the share of a flow that balancing alone may change


def compare(pivot: Pivot, links: ForecastLinks | None, draws: int) -> Forecast:
    """The changes in flows, figures and any links, with intervals from up to `draws` draws."""
    comparison = _Comparison(pivot, links)
    cells = comparison.cells
    edges = len(cells), len(cells) + len(_FIGURES)
    size = edges[1] + (len(links.traffic.network) if links else 0)
    paired = min(draws, max(_HELD_VALUES // size, _FEWEST_PAIRED))
    before, changes = comparison.of_draws(paired, size)
    flows, figures, on_links = (
        _summarised(*part, paired)
        for part in zip(np.split(before, edges), np.split(changes, edges, 1), strict=True)
    )
    return Forecast(
        pivot.drift,
        paired,
        cells,
        flows,
        _FIGURES,
        figures,
        tuple(map(_rounded, _elasticity(pivot, paired))),
        _rounded(pivot.length_elasticity()),
        pivot.changes_costs,
        on_links if links else None,
    )


class _Comparison:
    """The quantities that a forecast compares: the flows of `cells`, the figures, and any links."""

    def __init__(self, pivot: Pivot, links: ForecastLinks | None) -> None:
        self._pivot = pivot
        self._links = links
        self._weights = _figure_weights(pivot)
        problem = pivot.future.problem
        is_listed = problem.space.reported
        if problem.cost.size > MOST_LISTED_PAIRS:
            is_listed &= np.maximum(*self._tables(None, pivot.mean)) > LEAST_LISTED
        self.cells: Ints = np.flatnonzero(is_listed)

    def of_draws(self, draws: int, size: int) -> tuple[Floats, Floats]:
        """The mean of the `size` quantities if nothing is done, and their (draw, quantity) changes.

        With no draws, the one row of changes is that of the mean intensity.
        """
        pivot = self._pivot
        changes: NDArray[Any] = np.empty((max(draws, 1), size), np.float32)
        if not draws:
            before, changes[0] = self._of_draw(None, pivot.mean)
            return before, changes

        def compare_batch(batch: range) -> Floats:
            tables = pivot.base.tables(batch.start, batch.stop)
            intensities = pivot.intensities(batch.start, batch.stop, tables)
            total = np.zeros(size)
            for k, draw in enumerate(batch):
                before, changes[draw] = self._of_draw(draw, intensities[k])
                total += before
            return total

        totals = in_parallel(compare_batch, pivot.base.batches(draws))
        return np.asarray(sum(totals)) / draws, changes

    def _of_draw(self, draw: int | None, intensity: Floats) -> tuple[Floats, Floats]:
        """(quantity,): one draw's values if nothing is done, and their changes."""
        table_before, table_after = self._tables(draw, intensity)
        before, change = _changed(table_before.ravel(), table_after.ravel())
        figures_before = _figures(self._weights @ before, DO_NOTHING)
        figures_after = _figures(self._weights @ (before + change), WITH_SCENARIO)
        if len(self.cells) < len(change):
            before, change = before[self.cells], change[self.cells]
        parts = [(before, change), _changed(figures_before, figures_after)]
        if self._links:
            parts.append(_changed(*self._links.compared(draw, table_before, table_after)))
        befores, changes = zip(*parts, strict=True)
        return np.concatenate(befores), np.concatenate(changes)

    def _tables(self, draw: int | None, intensity: Floats) -> tuple[Floats, Floats]:
        """The expected tables of doing nothing and of the scenario, on the scenario's zones."""
        before = self._pivot.do_nothing(intensity)
        after = self._pivot.with_scenario(draw, intensity)
        if before.shape != after.shape:
            before = self._pivot.future.zoning.across(before)
        return before, after


def _figure_weights(pivot: Pivot) -> Floats:
    """(sum, cell): the weights of the sums of a table that `_figures` takes, in its order."""
    future = pivot.future
    space = future.problem.space
    is_reported = space.reported
    has_cost = np.zeros(space.shape, bool)
    has_cost[space.listed] = is_reported[space.listed]
    starts_inside = np.zeros(space.shape, bool)
    starts_inside[space.inside[0]] = True
    stays_in_zone = _own_zones(future.problem) & starts_inside
    stays_in_area = np.zeros(space.shape, bool)
    stays_in_area[space.inside] = True
    lengths = future.problem.cost / future.ratios
    lengths[future.zoning.old_pairs] = pivot.base.problem.cost
    costs = lengths * has_cost, future.problem.cost * has_cost
    weights = [is_reported, has_cost, starts_inside, stays_in_zone, stays_in_area, *costs]
    return np.array(weights, float).reshape(len(weights), -1)


def _figures(sums: Floats, state: int) -> Floats:
    """The `_FIGURES` of a table with these sums. Lengths are the costs of doing nothing."""
    trips, with_cost, from_inside, in_zone, in_area, *costs = sums
    with_cost = max(with_cost, 1e-300)
    from_inside = max(from_inside, 1e-300)
    means = costs[DO_NOTHING] / with_cost, costs[state] / with_cost
    return np.array([trips, *means, in_zone / from_inside, in_area / from_inside])


def _own_zones(problem: Problem) -> Mask:
    """The pairs with one id or, where the two sides differ, whose one zone lies in the other."""
    own_zone = problem.space.own_zone
    if problem.geometry is None or own_zone[problem.space.inside].any():
        return own_zone
    area = problem.geometry.of(*problem.space.inside)
    origins, destinations = map(shapely.points, anchors(area))
    own_zone[*shapely.STRtree(area.destination_shapes).query(origins, "within")] = True
    own_zone.T[*shapely.STRtree(area.origin_shapes).query(destinations, "within")] = True
    return own_zone


def _changed(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """The values before, and their changes, of which those within balancing's error are zero."""
    change = after - before
    change[np.abs(change) <= _NOISE * before] = 0
    return before, change


def _summarised(before: Floats, changes: Floats, draws: int) -> Change:
    """The mean and interval of (draw, quantity) changes. With no draws the interval is NaN."""
    bounds = np.full((2, changes.shape[1]), np.nan)
    if draws:
        for start in range(0, changes.shape[1], _CELLS_AT_ONCE):
            part = slice(start, start + _CELLS_AT_ONCE)
            bounds[:, part] = _interval(changes[:, part])
    return Change(before, changes.mean(0, float), *bounds)


def _interval(values: Floats) -> Floats:
    """(2, ...): the central interval that holds a further draw with the default level's chance.

    The draws are on the first axis. Its ends are quantiles at the Weibull positions k / (n + 1).
    """
    ordered = np.ascontiguousarray(values.T)
    ordered.sort(-1)
    place = max((len(values) + 1) * (1 - DEFAULT_LEVEL) / 2 - 1, 0)
    low = int(place)
    high = min(low + 1, len(values) - 1)
    share = place % 1
    sides = (ordered, ordered[..., ::-1])
    return np.array([(1 - share) * side[..., low] + share * side[..., high] for side in sides])


def _elasticity(pivot: Pivot, draws: int) -> tuple[float, ...]:
    """A typical pair's elasticity to its cost: the mean and, if there are draws, the interval."""
    if not draws:
        return (pivot.response.elasticity(None),)
    elasticities = np.array([pivot.response.elasticity(draw) for draw in range(draws)])
    return elasticities.mean(), *_interval(elasticities)


def _rounded(value: float) -> float:
    """A value to four places, and never minus zero."""
    return round(float(value), 4) + 0.0
