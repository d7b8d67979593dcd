"""Trips by band of distance or cost, from each origin or from the whole area."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array
from scipy.special import ndtr

from ticodm.errors import InputError, list_some
from ticodm.evidence.fitted import FIGURES
from ticodm.inputs.account import AccountBook
from ticodm.inputs.labelled import BandTable
from ticodm.problem.distances import (
    KILOMETRE,
    METRES,
    SECONDS,
    Distances,
    neighbour_radii,
    polygon_radii,
)
from ticodm.problem.merging import summing
from ticodm.problem.problem import Comparison, Observation, Problem
from ticodm.problem.space import anchors
from ticodm.problem.sums import Gaussian, Sums, Weighted
from ticodm.support.arrays import Floats, Ints, frozen

# How the trips between two zones spread over bands of distance or cost.

_DECAY = 2.0  # of trips with distance, to weigh the members of a merged zone
_ROUNDING = 1e-6  # a cost on an edge stays on it in single precision or another unit


class Spread(NamedTuple):
    """A trip's length is lognormal. Each figure is a multiple of the zones' combined radius."""

    floor: float  # the median length between zones with the same centre
    width: float  # the standard deviation of the length between distant zones
    near: float  # the distance within which the spread of the log length stops growing

    def chances(self, gaps: Floats, radii: Floats, edges: Floats) -> Floats:
        """The share of each pair's trips in each band, stacked. `edges` lie between the bands."""
        radii = np.maximum(radii, 1e-9 * edges[0])
        middle = np.log(np.hypot(gaps, self.floor * radii))
        width = self.width * radii / np.hypot(gaps, self.near * radii)
        below = ndtr(np.subtract.outer(np.log(edges), middle) / width)
        return np.diff(below, axis=0, prepend=0, append=1)


_SPREADS = {each: Spread(**FIGURES.bands(has_centres=each).spread) for each in (True, False)}


def has_centres(problem: Problem) -> bool:
    return problem.geometry is not None and problem.geometry.origin_centroids is not None


def band_chances(problem: Problem, edges: Floats, *, on_map: bool, are_bins: bool) -> Floats:
    """(band, origin of the area, destination). Edges are metres `on_map`, and else costs.

    If the bands `are_bins`, all the trips of a pair are in the band of its cost.
    """
    rows = problem.space.inside[0]
    fine = problem.finer.problem if problem.finer else problem
    gaps, radii = _gaps_and_radii(fine, rows, on_map=on_map)
    if are_bins:
        bins = np.searchsorted(edges * (1 - _ROUNDING), fine.cost[rows], "right")
        chances = np.equal.outer(np.arange(len(edges) + 1), bins).astype(float)
    else:
        chances = _SPREADS[on_map and has_centres(problem)].chances(gaps, radii, edges)
    if problem.finer is None:
        return chances
    sizes = 1.0 if fine.destination_sizes is None else fine.destination_sizes + 1e-3
    weights, merge = (
        sizes / np.hypot(gaps, radii + 1e-9) ** _DECAY,
        summing(problem.finer.destination_groups).T,
    )
    return np.stack([(each * weights) @ merge for each in chances]) / (weights @ merge)


def listed_reach(problem: Problem, *, on_map: bool) -> Floats:
    """How far a trip from each of the area's origins can go without leaving the listed zones."""
    rows, geometry = problem.space.inside[0], problem.geometry
    if not problem.space.has_outside:
        return np.full(rows.stop, np.inf)
    if not on_map or geometry is None:
        # With no map, the furthest listed zone suggests how near the other edge is.
        furthest = (problem.finer.problem if problem.finer else problem).cost[rows, :-1].max(1)
        return np.maximum(furthest.max() - furthest, 0)
    shapes = geometry.destination_shapes[:-1]
    whole = shapely.GeometryCollection(list(shapes)).convex_hull
    if problem.finer is None and shapely.area(shapes).all():
        # Slivers between neighbours and lakes are not the edge.
        gap = 0.05 * np.sqrt(np.median(shapely.area(shapes)))
        parts = shapely.get_parts(shapely.union_all(shapely.buffer(shapes, gap)))
        whole = shapely.multipolygons(shapely.polygons(shapely.get_exterior_ring(parts)))
    edge = whole.boundary if whole.area else whole
    return np.asarray(shapely.distance(shapely.points(anchors(geometry)[0][rows]), edge))


def _gaps_and_radii(problem: Problem, rows: slice, *, on_map: bool) -> tuple[Floats, Floats]:
    """How far apart the zones are, and their combined radius, in metres or in costs."""
    zones, cost = (np.arange(rows.stop), np.arange(problem.shape[1])), problem.cost[rows]
    gaps = Distances(problem, "map" if on_map else None, zones).table()
    if on_map and (shapes := problem.geometry):
        starts, ends = map(polygon_radii, (shapes.origin_shapes[rows], shapes.destination_shapes))
        radii = np.hypot.outer(*((starts, ends) if starts[0] or ends[0] else neighbour_radii(gaps)))
        return KILOMETRE * gaps, KILOMETRE * radii
    # A cost within a zone that the user gave is a mean length already.
    radii = np.hypot.outer(*neighbour_radii(gaps))
    return gaps, np.where(cost > gaps, cost / _SPREADS[False].floor, radii)


# Trips by band of distance or cost, from each origin or from the whole area.


class Errors(NamedTuple):
    """Of a band's trips, as a share of those and of a few more for every trip of the origin."""

    of_origin: float
    of_area: float


ERROR_FLOOR = 0.05  # set: the few more
# A workplace that lies off its zone's centre misplaces the trips of all the origins around it, so
# about this many origins tell no more than one. It was chosen on 14 districts of the prior's fit.
_SHARING_ORIGINS = 9
_BIN_ERROR = 0.01  # set: bins misplace no trip, but their figures may be rounded
_MOST_STRAYS = 0.01  # the share of the trips that may be in bins that no pair's cost falls in
_ALL_TRIPS = 0.98  # of the origin totals: bands with this many count those that leave too
_SMALLEST_CHANCE = 1e-4
_LEAST_METRES = 100  # a first band that ends before this is in kilometres
_EXCESS = 1.2


@dataclass(frozen=True, eq=False)
class Bands(Observation):
    """Trips by band of distance or cost, from each origin or from the whole area."""

    uses_cost_unit = True

    counts: Floats  # (row, band)
    edges: Floats  # between the bands
    on_map: bool  # the edges are metres between zones, and not costs
    labels: tuple[str, ...]
    rows: Ints | None = None  # the origin of each row; None for one row of the whole area
    are_bins: bool = False  # of the costs, and not of the lengths of single trips
    are_counts: bool = True  # and not shares, which do not tell the size of their sample
    listed_only: bool = False  # they leave out the trips to places that are not listed

    def describe(self, problem: Problem) -> str:
        source = "the whole area" if self.rows is None else f"{len(self.rows):,} origins"
        return f"trips from {source} in {len(self.labels)} bands"

    def sums(self, problem: Problem) -> list[Sums]:
        """Bands give shares, so their own total need not be the table's."""
        chances, last = self._chances(problem)
        totals, given = self.counts.sum(1), problem.constraints.origin_totals
        sizes = problem.origin_sizes
        if sizes is None:
            sizes = np.full(problem.shape[0], problem.trips / problem.shape[0])
        errors = Errors(**FIGURES.bands(has_centres=self.on_map and has_centres(problem)).errors)
        relative = errors.of_area if self.rows is None else errors.of_origin
        relative *= np.sqrt(min(len(self.counts), _SHARING_ORIGINS))
        has_totals = given is not None and not self.listed_only
        weights, values, spreads = [], [], []
        for origins, counts, total, end in zip(
            self.origins(problem), self.counts, totals, last, strict=True
        ):
            trips = sizes[origins].sum()
            if not (end and trips):
                continue
            shares = _joined(counts, end) / total
            own = _joined(chances[:, origins], end).reshape(end + 1, -1)
            own *= own > _SMALLEST_CHANCE
            # How many times more trips there are than were counted.
            expansion = max(trips / total, 1) if self.are_counts else 1
            misplaced, unseen = relative, expansion
            if self.are_bins:
                # Only merged and unlisted zones leave a doubt about the band of a trip.
                doubt = np.sum(own * (1 - own), 1) / np.maximum(own.sum(1), 1e-12)
                is_guessed = problem.space.has_outside and not self.listed_only
                misplaced = np.sqrt(_BIN_ERROR**2 + relative**2 * np.maximum(doubt, is_guessed))
                unseen -= self.are_counts
            weights.append((csr_array(own), origins.start * problem.shape[1]))
            values.append(shares * trips)
            misplaced = misplaced * (shares + ERROR_FLOOR) * trips
            spreads.append(np.sqrt(misplaced**2 + (shares * trips + 1) * unseen))
        rows = np.repeat(np.arange(len(values)) + 1, [*map(len, values)])
        bands = Weighted(_stacked(weights, problem.cost.size), None if has_totals else rows)
        return [Sums(bands, np.hstack([[], *values]), Gaussian(np.hstack([[], *spreads])))]

    def compare(self, problem: Problem, table: Floats) -> Comparison:
        chances, last = self._chances(problem)
        end, origins = int(np.quantile(last, 0.75, method="higher")), self.origins(problem)
        fitted = np.array([np.sum(chances[:, each] * table[each], (1, 2)) for each in origins])
        # Only rows that keep this many bands apart can be compared in them.
        counts, fitted = self.counts[last >= end], fitted[last >= end]
        labels = list(self.labels[: end + 1])
        labels[-1] += " and beyond" * (end + 1 < len(self.labels))
        found = (_joined(each.sum(0), end) / max(each.sum(), 1e-12) for each in (counts, fitted))
        return Comparison(labels, next(found), next(found))

    def conflict(self, problem: Problem, expected: Floats, spread: Floats) -> str:
        return (
            f"The bands ({list_some(self.labels, 3)}) conflict with the totals and the prior. "
            "Check their unit, and that they count only the trips of this table: those of the "
            "census count trips that leave the area too, and need --area or --open."
        )

    def origins(self, problem: Problem) -> list[slice]:
        if self.rows is None:
            return [problem.space.inside[0]]
        return [slice(row, row + 1) for row in self.rows.tolist()]

    def stray_share(self, problem: Problem) -> float:
        """The share of the trips in bands that no pair from their origins can be in."""
        chances, last = self._chances(problem)
        chances *= True if problem.support is None else problem.support[problem.space.inside[0]]
        rows = zip(self.origins(problem), self.counts, last, strict=True)
        strays = (
            _joined(counts, end) @ (_joined(chances[:, origins].sum((1, 2)), end) == 0)
            for origins, counts, end in rows
        )
        return float(sum(strays) / self.counts.sum())

    def _chances(self, problem: Problem) -> tuple[Floats, Ints]:
        """Also the first band of each row in which a trip may end beyond the listed zones."""
        chances = band_chances(problem, self.edges, on_map=self.on_map, are_bins=self.are_bins)
        if self.listed_only:
            chances[..., -1] = 0
            return chances, np.full(len(self.counts), len(self.edges))
        reach = listed_reach(problem, on_map=self.on_map)
        if np.isfinite(reach).any():
            chances[..., -1] = (np.arange(len(chances)) == len(self.edges))[:, None]
        reach = (
            np.quantile(reach, [0.25], method="lower") if self.rows is None else reach[self.rows]
        )
        return chances, np.searchsorted(self.edges, reach, "right")


def _joined(values: Floats, end: int) -> Floats:
    """The bands from `end` on, as one."""
    return np.concatenate([values[:end], values[end:].sum(0, keepdims=True)])


def _stacked(pieces: list[tuple[csr_array, int]], cells: int) -> csr_array:
    """Matrices one above the other, each from its own first column."""
    counts = np.hstack([0, *(np.diff(piece.indptr) for piece, _ in pieces)])
    places = np.hstack([counts[:0], *(piece.indices + np.int64(first) for piece, first in pieces)])
    values = np.hstack([[], *(piece.data for piece, _ in pieces)])
    return csr_array((values, places, counts.cumsum()), (len(counts) - 1, cells))


def observe_bands(table: BandTable | None, problem: Problem, book: AccountBook) -> list[Bands]:
    """Check a user's bands, if there are any."""
    if table is None:
        return []
    name, found = Path(table.provenance.source).name, _trip_lengths(table, problem)
    counted, trips = found.counts.sum(), None
    if (totals := problem.constraints.origin_totals) is not None:
        trips = sum(totals[each].sum() for each in found.origins(problem))
    counts_all = found.are_counts and trips is not None and counted >= _ALL_TRIPS * trips
    found, reading = _interpreted(found, table, problem, counts_all=counts_all)
    book.notes.append(
        f"The bands of {name} are read as {reading} {_whose(table.frame, found, problem)}".strip()
    )
    if found.listed_only:
        book.notes.append(
            f"{name} is taken to count only the trips between listed zones, as no others have a "
            "cost. If it counts those that leave too, scale it to the origin totals."
        )
    elif problem.space.has_outside:
        book.notes.append(
            f"Bands of {name} that reach beyond the listed zones are used as one, so they say "
            "little of zones near the edge. List the surroundings, with --area, to use them all."
        )
    if found.are_counts and trips is not None and counted > _EXCESS * trips:
        book.notes.append(
            f"{name} counts {counted:,.0f} trips where the totals have {trips:,}. "
            "Only its shares are used, which is wrong if the rest leave the area."
        )
    return [found]


def _trip_lengths(table: BandTable, problem: Problem) -> Bands:
    """The rows of the area's origins, as bands of the lengths of single trips."""
    unit, factor, on_map = _unit(table, problem, prefer_map=True)
    frame = table.frame
    own = problem.origins[problem.space.inside[0]]
    rows = pd.Index(own).get_indexer(frame.index)
    counts, is_whole = frame.to_numpy(float), len(frame) == 1 and rows[0] < 0
    used = counts.any(1) & (is_whole | (rows >= 0))
    if not used.any():
        raise InputError(
            f"{table.provenance.source} has no trips from this table's origins "
            f"({list_some(own, 3)}); its zones are {list_some(frame.index, 3)}. Use the same ids, "
            "or give one row for the whole area."
        )
    order, bands = np.argsort(rows[used]), pd.IntervalIndex(frame.columns)
    labels = tuple(
        f"{band.left:g}+ {unit}" if band == bands[-1] else f"{band.left:g}-{band.right:g} {unit}"
        for band in bands
    )
    return Bands(
        frozen(counts[used][order]),
        frozen(_edges(frame) * factor),
        on_map,
        labels,
        None if is_whole else frozen(rows[used][order].astype(np.int64)),
        are_counts=table.are_counts,
    )


def _interpreted(
    lengths: Bands, table: BandTable, problem: Problem, *, counts_all: bool
) -> tuple[Bands, str]:
    """Bands in a unit like that of the user's costs are bins of those, unless they cannot be."""
    unit, factor, on_map = _unit(table, problem, prefer_map=False)
    measure = "straight-line distance" if lengths.on_map else "the cost"
    reading = f"{measure}, in {unit}, of single trips, so a pair of zones can be in several bands."
    if table.is_census or table.are_lengths:
        return lengths, reading
    if problem.cost_from_geometry:
        advice = " If they are bins of distances between zones, give those distances as --cost."
        return lengths, reading + advice
    if on_map:
        advice = " If they are bins of --cost, give its --cost-unit." * (problem.cost_unit is None)
        return lengths, reading + advice
    bins = replace(lengths, edges=frozen(_edges(table.frame) * factor), on_map=False, are_bins=True)
    bins = replace(bins, listed_only=problem.space.has_outside and not counts_all)
    if (strays := bins.stray_share(problem)) > _MOST_STRAYS:
        return lengths, (
            f"{reading} They cannot be bins of --cost, as {strays:.0%} of their trips are in bands "
            "that no pair's cost falls in."
        )
    return bins, (
        f"bins of the cost, in {unit}: all the trips of a pair are in the band that its cost "
        "falls in, and a cost on an edge is in the band above."
    )


def _whose(frame: pd.DataFrame, found: Bands, problem: Problem) -> str:
    if found.rows is None:
        return f"Its one row, {frame.index[0]}, is for the whole area."
    lacking = np.delete(problem.origins[problem.space.inside[0]], found.rows).tolist()
    return f"It has no trips from {list_some(lacking, 3)}." if lacking else ""


def _edges(frame: pd.DataFrame) -> Floats:
    return np.asarray(pd.IntervalIndex(frame.columns).right, float)[:-1]


def _unit(table: BandTable, problem: Problem, *, prefer_map: bool) -> tuple[str, float, bool]:
    """The unit of the headings, what converts it, and whether to metres on the map or to costs."""
    stated, source = table.unit, table.provenance.source
    edges, of_costs = _edges(table.frame), problem.unit_of_costs
    if stated is None and problem.cost_from_geometry:
        stated = "kilometres" if edges[0] < _LEAST_METRES else "metres"
    if stated is None:
        far = np.quantile(problem.cost[problem.space.inside], 0.02)
        if not edges[0] < problem.cost.max() or edges[-1] < far / 2:
            raise InputError(
                f"The bands of {source} run from {edges[0]:g} to {edges[-1]:g}, but most costs "
                f"from {far:g} to {problem.cost.max():g}. Give them in the unit of the costs, or "
                "put theirs in the headings, as in 2-5km."
            )
        return of_costs or "cost units", 1.0, False
    if stated in METRES and problem.geometry and (prefer_map or of_costs not in METRES):
        return stated, METRES[stated], True
    for sizes in (METRES, SECONDS):
        if stated in sizes and of_costs in sizes:
            return stated, sizes[stated] / sizes[str(of_costs)], False
    zones = "--zones, or " if stated in METRES else ""
    raise InputError(
        f"The bands of {source} are in {stated}, but the costs are in "
        f"{of_costs or 'no stated unit'}. Give {zones}--cost in a like unit with --cost-unit."
    )
