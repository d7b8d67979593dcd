"""The change that a scenario makes: its expected table less that of doing nothing, draw by draw."""

from typing import Any

import numpy as np
import shapely

from ticodm.forecast.link_flows import PivotedLinks
from ticodm.forecast.pivot import TOLERANCE, Pivot
from ticodm.posterior.posterior import DEFAULT_LEVEL, LEAST_LISTED, MOST_LISTED_PAIRS
from ticodm.problem.findings import Change, Forecast
from ticodm.problem.problem import Problem
from ticodm.problem.space import anchors
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.cores import in_parallel

FIGURES = ("trips", "mean_length", "mean_cost", "within_share", "area_share")
# Every change is held in memory until its interval is found, so a large table pairs fewer draws.
_HELD_VALUES, _FEWEST_PAIRED = 32_000_000, 100
_CELLS_AT_ONCE = 4096
_NOISE = 10 * TOLERANCE  # the share of a flow that balancing alone may change


def compare(pivot: Pivot, links: PivotedLinks | None, draws: int) -> Forecast:
    comparison = _Comparison(pivot, links)
    cells = comparison.cells
    edges = len(cells), len(cells) + len(FIGURES)
    size = edges[1] + (len(links.traffic.network) if links else 0)
    count = min(draws, max(_HELD_VALUES // size, _FEWEST_PAIRED))
    changes: Any = np.empty((max(count, 1), size), np.float32)

    def pair(batch: range) -> Floats:
        total, span = np.zeros(size), (batch.start, batch.stop)
        tables = pivot.base.tables(*span)
        anchors = links.anchors(*span, tables) if links else [None] * len(batch)
        for draw, own, anchor in zip(batch, pivot.intensities(*span, tables), anchors, strict=True):
            before, changes[draw] = comparison.of(draw, own, anchor)
            total += before
        return total

    if count:
        before = np.asarray(sum(in_parallel(pair, pivot.base.batches(count)))) / count
    else:
        before, changes[0] = comparison.of(None, pivot.mean, links and links.mean_anchor())
    flows, figures, on_links = (
        _summarised(*each, count)
        for each in zip(np.split(before, edges), np.split(changes, edges, 1), strict=True)
    )
    own = [pivot.response.elasticity(draw) for draw in range(count)]
    elasticity = (
        (np.mean(own), *_ends(np.array(own))) if own else (pivot.response.elasticity(None),)
    )
    return Forecast(
        pivot.drift,
        count,
        cells,
        flows,
        FIGURES,
        figures,
        tuple(round(float(each), 4) + 0.0 for each in elasticity),
        round(pivot.length_elasticity(), 4) + 0.0,
        pivot.changes_costs,
        on_links if links else None,
    )


def _summarised(before: Floats, changes: Floats, draws: int) -> Change:
    """`changes` are (draw, quantity). With no draws they are the one expected change."""
    ends = np.full((2, changes.shape[1]), np.nan)
    for start in range(0, changes.shape[1], _CELLS_AT_ONCE) if draws else ():
        part = slice(start, start + _CELLS_AT_ONCE)
        ends[:, part] = _ends(changes[:, part])
    return Change(before, changes.mean(0, float), *ends)


def _ends(values: Floats) -> Floats:
    """The central interval that a further draw would fall in with the default level's chance."""
    ordered = np.ascontiguousarray(values.T)
    ordered.sort(-1)
    place = max((len(values) + 1) * (1 - DEFAULT_LEVEL) / 2 - 1, 0)
    low, share = int(place), place % 1
    high = min(low + 1, len(values) - 1)
    sides = (ordered, ordered[..., ::-1])
    return np.array([(1 - share) * each[..., low] + share * each[..., high] for each in sides])


class _Comparison:
    def __init__(self, pivot: Pivot, links: PivotedLinks | None) -> None:
        self._links = links
        self._pivot, problem, zoning = pivot, pivot.future.problem, pivot.future.zoning
        is_reported = problem.space.reported
        has_cost = is_reported.copy()
        if problem.space.has_outside:
            has_cost[-1] = has_cost[:, -1] = False
        starts_inside = (
            is_reported & (np.arange(problem.shape[0]) < problem.space.inside[0].stop)[:, None]
        )
        lengths = problem.cost / pivot.future.ratios
        lengths[zoning.old] = pivot.base.problem.cost
        stays = _own_zones(problem) & starts_inside
        stays_inside = starts_inside & (np.arange(problem.shape[1]) < problem.space.inside[1].stop)
        costs = lengths * has_cost, problem.cost * has_cost
        # What each figure sums, and what it is a share of.
        weights = [is_reported, has_cost, starts_inside, stays, stays_inside, *costs]
        self._weights = np.array(weights, float).reshape(len(weights), -1)
        if problem.cost.size > MOST_LISTED_PAIRS:
            is_reported &= np.maximum(*self._tables(None, pivot.mean)) > LEAST_LISTED
        self.cells: Ints = np.flatnonzero(is_reported)

    def of(self, draw: int | None, intensity: Floats, anchor: Any = None) -> tuple[Floats, Floats]:
        """The listed flows, the figures and any links if nothing is done, and their changes."""
        tables = self._tables(draw, intensity)
        before, change = _changed(*(each.ravel() for each in tables))
        sums = self._weights @ before, self._weights @ (before + change)
        if len(self.cells) < len(change):
            before, change = before[self.cells], change[self.cells]
        parts = [(before, change), _changed(_figures(sums[0], 0), _figures(sums[1], 1))]
        if links := self._links:
            flows = (links.flows(draw, anchor, each, state=k) for k, each in enumerate(tables))
            parts.append(_changed(*flows))
        before, change = map(np.concatenate, zip(*parts, strict=True))
        return before, change

    def _tables(self, draw: int | None, intensity: Floats) -> tuple[Floats, Floats]:
        pivot = self._pivot
        before, after = pivot.do_nothing(intensity), pivot.with_scenario(draw, intensity)
        return before if before.shape == after.shape else pivot.future.zoning.across(before), after


def _own_zones(problem: Problem) -> Mask:
    """The pairs with one id or, where the two sides differ, whose one zone lies in the other."""
    found, geometry = problem.space.own_zone, problem.geometry
    if geometry is None or found[problem.space.inside].any():
        return found
    area = geometry.of(*problem.space.inside)
    starts, ends = map(shapely.points, anchors(area))
    found[*shapely.STRtree(area.destination_shapes).query(starts, "within")] = True
    found.T[*shapely.STRtree(area.origin_shapes).query(ends, "within")] = True
    return found


def _changed(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    change = after - before
    change[np.abs(change) <= _NOISE * before] = 0
    return before, change


def _figures(sums: Floats, state: int) -> Floats:
    """`state` is 0 for doing nothing, whose costs are the lengths."""
    trips, with_cost, from_inside, in_zone, in_area, *costs = sums
    with_cost, from_inside = max(with_cost, 1e-300), max(from_inside, 1e-300)
    shares = in_zone / from_inside, in_area / from_inside
    return np.array([trips, costs[0] / with_cost, costs[state] / with_cost, *shares])
