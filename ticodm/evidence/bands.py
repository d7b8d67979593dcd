"""Trips by band of distance or cost, from each origin or from the whole area.

Bands are read in one of two ways. As lengths of single trips, they spread the trips of a pair of
zones over several bands. As bins of the costs, they put all of them in the band of the pair's cost.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array
from scipy.special import ndtr

from ticodm.errors import InputError, list_some
from ticodm.evidence.fitted import FIGURES, BandFit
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

# A band's error is in proportion to its share of the trips plus this. It is set, not fitted.
ERROR_FLOOR = 0.05
# A workplace that lies off its zone's centre misplaces the trips of all the origins around it, so
# about this many origins tell no more than one. It was chosen on 14 districts of the prior's fit.
_SHARING_ORIGINS = 9
_BIN_ERROR = 0.01  # set: bins misplace no trip, but their figures may be rounded
_MOST_STRAYS = 0.01  # the share of the trips that may be in bins that no pair's cost falls in
_ALL_TRIPS = 0.98  # of the origin totals: bands with this many count those that leave too
_EXCESS = 1.2  # times the origin totals: bands with more than this get a note
_SMALLEST_CHANCE = 1e-4  # of a pair's trip being in a band; less is dropped, to keep sums sparse
_LEAST_METRES = 100  # a first band that ends before this is in kilometres
_DECAY = 2.0  # the power by which trips fall with distance, to weigh the members of a merged zone
_ROUNDING = 1e-6  # a cost on an edge stays on it in single precision or another unit


class LengthSpread(NamedTuple):
    """The lognormal law of the length of a trip between two zones.

    Each figure is a multiple of the zones' combined radius.
    """

    floor: float  # the median length between zones with the same centre
    width: float  # the standard deviation of the length between distant zones
    near: float  # the distance within which the spread of the log length stops growing

    def chances(self, gaps: Floats, radii: Floats, edges: Floats) -> Floats:
        """(band, *pairs): the share of each pair's trips in each band.

        `gaps` lie between the zones' centres and `edges` between bands, in the unit of `radii`.
        """
        radii = np.maximum(radii, 1e-9 * edges[0])
        log_median = np.log(np.hypot(gaps, self.floor * radii))
        log_deviation = self.width * radii / np.hypot(gaps, self.near * radii)
        below = ndtr(np.subtract.outer(np.log(edges), log_median) / log_deviation)
        return np.diff(below, axis=0, prepend=0, append=1)


class BandErrors(NamedTuple):
    """The relative errors of the trips that are put in a band. See `ERROR_FLOOR`."""

    of_origin: float  # in the bands of one origin
    of_area: float  # in those of the whole area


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
        """A weighted sum for each band of each row, with the bands beyond its reach as one.

        Only a row's shares are used, so its own total need not be the table's.
        """
        chances = self._chances(problem)
        sizes = problem.origin_sizes
        if sizes is None:
            sizes = np.full(problem.shape[0], problem.trips / problem.shape[0])
        pieces, values, deviations = [], [], []
        for origins, counts, counted, last in zip(
            self.origins(problem),
            self.counts,
            self.counts.sum(1),
            self._last_bands(problem),
            strict=True,
        ):
            trips = sizes[origins].sum()
            if not (last and trips):
                continue
            shares = _join_from(counts, last) / counted
            weights = _join_from(chances[:, origins], last).reshape(last + 1, -1)
            weights *= weights > _SMALLEST_CHANCE
            pieces.append((csr_array(weights), origins.start * problem.shape[1]))
            values.append(shares * trips)
            misplaced = self._relative_error(problem, weights) * (shares + ERROR_FLOOR) * trips
            sampling_variance = (shares * trips + 1) * self._dispersion(trips, counted)
            deviations.append(np.sqrt(misplaced**2 + sampling_variance))
        has_totals = problem.constraints.origin_totals is not None and not self.listed_only
        share_groups = np.repeat(np.arange(len(values)) + 1, [*map(len, values)])
        bands = Weighted(_stacked(pieces, problem.cost.size), None if has_totals else share_groups)
        return [Sums(bands, np.hstack([[], *values]), Gaussian(np.hstack([[], *deviations])))]

    def compare(self, problem: Problem, table: Floats) -> Comparison:
        """The observed and the fitted share of each band, summed over the rows."""
        chances = self._chances(problem)
        fitted_by_row = np.array(
            [np.sum(chances[:, rows] * table[rows], (1, 2)) for rows in self.origins(problem)]
        )
        last_bands = self._last_bands(problem)
        last = int(np.quantile(last_bands, 0.75, method="higher"))
        # Only rows that keep this many bands apart can be compared in them.
        is_compared = last_bands >= last
        labels = list(self.labels[: last + 1])
        if last + 1 < len(self.labels):
            labels[-1] += " and beyond"

        def shares(trips: Floats) -> Floats:
            compared = trips[is_compared]
            return _join_from(compared.sum(0), last) / max(compared.sum(), 1e-12)

        return Comparison(labels, shares(self.counts), shares(fitted_by_row))

    def conflict(self, problem: Problem, expected: Floats, spread: Floats) -> str:
        return (
            f"The bands ({list_some(self.labels, 3)}) conflict with the totals and the prior. "
            "Check their unit, and that they count only the trips of this table: those of the "
            "census count trips that leave the area too, and need --area or --open."
        )

    def origins(self, problem: Problem) -> list[slice]:
        """For each row of `counts`, the rows of the table whose trips it counts."""
        if self.rows is None:
            return [problem.space.inside[0]]
        return [slice(row, row + 1) for row in self.rows.tolist()]

    def stray_share(self, problem: Problem) -> float:
        """The share of the trips in bands that no pair from their origins can be in."""
        chances = self._chances(problem)
        chances *= problem.space.allowed[problem.space.inside[0]]
        strays = 0.0
        for origins, counts, last in zip(
            self.origins(problem), self.counts, self._last_bands(problem), strict=True
        ):
            is_impossible = _join_from(chances[:, origins].sum((1, 2)), last) == 0
            strays += _join_from(counts, last) @ is_impossible
        return float(strays / self.counts.sum())

    def _chances(self, problem: Problem) -> Floats:
        """(band, origin of the area, destination): the share of each pair's trips in each band.

        Trips to `outside` are in the last band, or in none if the bands are `listed_only`.
        """
        chances = band_chances(problem, self.edges, on_map=self.on_map, are_bins=self.are_bins)
        to_outside = chances[..., problem.space.destinations.listed :]
        to_outside[:] = 0
        if not self.listed_only:
            to_outside[-1] = 1
        return chances

    def _last_bands(self, problem: Problem) -> Ints:
        """(row,): the first band in which a trip may end beyond the listed zones, or the last band.

        Trips to `outside` have no known length, so the bands from there on are used as one.
        """
        if self.listed_only:
            return np.full(len(self.counts), len(self.edges))
        reach = _listed_reach(problem, on_map=self.on_map)
        if self.rows is None:
            return np.searchsorted(self.edges, np.quantile(reach, [0.25], method="lower"), "right")
        return np.searchsorted(self.edges, reach[self.rows], "right")

    def _relative_error(self, problem: Problem, weights: Floats) -> Floats | float:
        """The relative error of one row's bands, from trips that are put in the wrong band.

        `weights` is (band, cell): the share of each of the row's cells that is put in each band.
        """
        errors = BandErrors(**_band_fit(problem, on_map=self.on_map).errors)
        relative = errors.of_area if self.rows is None else errors.of_origin
        relative *= np.sqrt(min(len(self.counts), _SHARING_ORIGINS))
        if not self.are_bins:
            return relative
        # Only merged and unlisted zones leave a doubt about the bin of a trip.
        doubt = np.sum(weights * (1 - weights), 1) / np.maximum(weights.sum(1), 1e-12)
        is_guessed = problem.space.has_outside and not self.listed_only
        return np.sqrt(_BIN_ERROR**2 + relative**2 * np.maximum(doubt, is_guessed))

    def _dispersion(self, trips: float, counted: float) -> float:
        """A band's sampling variance per trip, if `counted` of its row's `trips` were seen."""
        if not self.are_counts:
            return 1
        expansion = max(trips / counted, 1)
        # A trip's bin follows from its cell, so only the trips that were not counted are in doubt.
        return expansion - 1 if self.are_bins else expansion


def _join_from(values: Floats, first: int) -> Floats:
    """Values by band, along the first axis, with the bands from `first` on summed into one."""
    return np.concatenate([values[:first], values[first:].sum(0, keepdims=True)])


def _stacked(pieces: list[tuple[csr_array, int]], cells: int) -> csr_array:
    """Matrices one above the other, `cells` wide. Each comes with the column at which it starts."""
    row_lengths = np.hstack([0, *(np.diff(piece.indptr) for piece, _ in pieces)])
    shifted = (piece.indices + np.int64(first) for piece, first in pieces)
    columns = np.hstack([row_lengths[:0], *shifted])
    values = np.hstack([[], *(piece.data for piece, _ in pieces)])
    return csr_array((values, columns, row_lengths.cumsum()), (len(row_lengths) - 1, cells))


# Reading a user's bands


def observe_bands(table: BandTable | None, problem: Problem, book: AccountBook) -> list[Bands]:
    """The user's bands as a list of one observation, or of none. Notes say how they were read."""
    if table is None:
        return []
    name = Path(table.provenance.source).name
    lengths = _as_trip_lengths(table, problem)
    counted = lengths.counts.sum()
    origin_totals = problem.constraints.origin_totals
    trips = None  # that the totals give the same origins, if the counts can be set against those
    if lengths.are_counts and origin_totals is not None:
        trips = sum(origin_totals[rows].sum() for rows in lengths.origins(problem))
    counts_all = trips is not None and counted >= _ALL_TRIPS * trips
    bands, reading = _bins_or_lengths(lengths, table, problem, counts_all=counts_all)
    coverage = _coverage_note(table.frame, bands, problem)
    book.notes.append(f"The bands of {name} are read as {reading} {coverage}".strip())
    if bands.listed_only:
        book.notes.append(
            f"{name} is taken to count only the trips between listed zones, as no others have a "
            "cost. If it counts those that leave too, scale it to the origin totals."
        )
    elif problem.space.has_outside:
        book.notes.append(
            f"Bands of {name} that reach beyond the listed zones are used as one, so they say "
            "little of zones near the edge. List the surroundings, with --area, to use them all."
        )
    if trips is not None and counted > _EXCESS * trips:
        book.notes.append(
            f"{name} counts {counted:,.0f} trips where the totals have {trips:,}. "
            "Only its shares are used, which is wrong if the rest leave the area."
        )
    return [bands]


def _as_trip_lengths(table: BandTable, problem: Problem) -> Bands:
    """The table's rows for the area's origins, read as bands of the lengths of single trips."""
    unit, factor, on_map = _band_unit(table, problem, prefer_map=True)
    frame = table.frame
    origins = problem.origins[problem.space.inside[0]]
    rows = pd.Index(origins).get_indexer(frame.index)
    counts = frame.to_numpy(float)
    is_whole_area = len(frame) == 1 and rows[0] < 0
    used = counts.any(1) & (is_whole_area | (rows >= 0))
    if not used.any():
        raise InputError(
            f"{table.provenance.source} has no trips from this table's origins "
            f"({list_some(origins, 3)}); its zones are {list_some(frame.index, 3)}. Use the same "
            "ids, or give one row for the whole area."
        )
    order = np.argsort(rows[used])
    bands = pd.IntervalIndex(frame.columns)
    labels = tuple(
        f"{band.left:g}+ {unit}" if band == bands[-1] else f"{band.left:g}-{band.right:g} {unit}"
        for band in bands
    )
    return Bands(
        frozen(counts[used][order]),
        frozen(_edges(frame) * factor),
        on_map,
        labels,
        None if is_whole_area else frozen(rows[used][order].astype(np.int64)),
        are_counts=table.are_counts,
    )


def _bins_or_lengths(
    lengths: Bands, table: BandTable, problem: Problem, *, counts_all: bool
) -> tuple[Bands, str]:
    """The bands as bins of the costs or else as `lengths`, and a phrase that says which and why.

    Bands in a unit like that of the user's costs are bins of those, unless they cannot be.
    `counts_all` says that they hold about as many trips as the origin totals.
    """
    unit, factor, on_map = _band_unit(table, problem, prefer_map=False)
    measure = "straight-line distance" if lengths.on_map else "the cost"
    reading = f"{measure}, in {unit}, of single trips, so a pair of zones can be in several bands."
    if table.is_census or table.are_lengths:
        return lengths, reading
    if problem.cost_from_geometry:
        advice = " If they are bins of distances between zones, give those distances as --cost."
        return lengths, reading + advice
    if on_map:
        if problem.cost_unit is None:
            reading += " If they are bins of --cost, give its --cost-unit."
        return lengths, reading
    bins = replace(
        lengths,
        edges=frozen(_edges(table.frame) * factor),
        on_map=False,
        are_bins=True,
        listed_only=problem.space.has_outside and not counts_all,
    )
    strays = bins.stray_share(problem)
    if strays > _MOST_STRAYS:
        return lengths, (
            f"{reading} They cannot be bins of --cost, as {strays:.0%} of their trips are in bands "
            "that no pair's cost falls in."
        )
    return bins, (
        f"bins of the cost, in {unit}: all the trips of a pair are in the band that its cost "
        "falls in, and a cost on an edge is in the band above."
    )


def _coverage_note(frame: pd.DataFrame, bands: Bands, problem: Problem) -> str:
    """A sentence on which origins the bands are for, or "" if every origin has a row."""
    if bands.rows is None:
        return f"Its one row, {frame.index[0]}, is for the whole area."
    lacking = np.delete(problem.origins[problem.space.inside[0]], bands.rows).tolist()
    return f"It has no trips from {list_some(lacking, 3)}." if lacking else ""


def _edges(frame: pd.DataFrame) -> Floats:
    """(band - 1,): the limits between the bands that head the columns, in the headings' unit."""
    return np.asarray(pd.IntervalIndex(frame.columns).right, float)[:-1]


def _band_unit(table: BandTable, problem: Problem, *, prefer_map: bool) -> tuple[str, float, bool]:
    """The unit of the bands' headings, a factor to convert it, and whether that gives map metres.

    Otherwise it gives the unit of the costs. `prefer_map` decides where both are distances.
    """
    source = table.provenance.source
    edges = _edges(table.frame)
    cost_unit = problem.unit_of_costs
    stated = table.unit
    if stated is None and problem.cost_from_geometry:
        stated = "kilometres" if edges[0] < _LEAST_METRES else "metres"
    if stated is None:
        low_cost = np.quantile(problem.cost[problem.space.inside], 0.02)
        if not edges[0] < problem.cost.max() or edges[-1] < low_cost / 2:
            raise InputError(
                f"The bands of {source} run from {edges[0]:g} to {edges[-1]:g}, but most costs "
                f"from {low_cost:g} to {problem.cost.max():g}. Give them in the unit of the costs, "
                "or put theirs in the headings, as in 2-5km."
            )
        return cost_unit or "cost units", 1.0, False
    if stated in METRES and problem.geometry and (prefer_map or cost_unit not in METRES):
        return stated, METRES[stated], True
    for sizes in (METRES, SECONDS):
        if stated in sizes and cost_unit in sizes:
            return stated, sizes[stated] / sizes[str(cost_unit)], False
    zones = "--zones, or " if stated in METRES else ""
    raise InputError(
        f"The bands of {source} are in {stated}, but the costs are in "
        f"{cost_unit or 'no stated unit'}. Give {zones}--cost in a like unit with --cost-unit."
    )


# How the trips between two zones spread over the bands


def band_chances(problem: Problem, edges: Floats, *, on_map: bool, are_bins: bool) -> Floats:
    """(band, origin of the area, destination): the share of each pair's trips in each band.

    Edges are metres if `on_map`, and else costs. If the bands `are_bins`, all the trips of a pair
    are in the band of its cost. A merged zone has the mean of its members, by a gravity model.
    """
    rows = problem.space.inside[0]
    fine = problem.finer.problem if problem.finer else problem
    gaps, radii = _gaps_and_radii(fine, rows, on_map=on_map)
    if are_bins:
        bins = np.searchsorted(edges * (1 - _ROUNDING), fine.cost[rows], "right")
        chances = np.equal.outer(np.arange(len(edges) + 1), bins).astype(float)
    else:
        chances = LengthSpread(**_band_fit(problem, on_map=on_map).spread).chances(
            gaps, radii, edges
        )
    if problem.finer is None:
        return chances
    sizes = 1.0 if fine.destination_sizes is None else fine.destination_sizes + 1e-3
    weights = sizes / np.hypot(gaps, radii + 1e-9) ** _DECAY
    merge = summing(problem.finer.destination_groups).T
    return np.stack([(band * weights) @ merge for band in chances]) / (weights @ merge)


def _band_fit(problem: Problem, *, on_map: bool) -> BandFit:
    """The fitted spread and errors, for lengths between population centres or for others."""
    has_centres = problem.geometry is not None and problem.geometry.origin_centroids is not None
    return FIGURES.bands(has_centres=on_map and has_centres)


def _listed_reach(problem: Problem, *, on_map: bool) -> Floats:
    """(origin of the area,): how far a trip can go without leaving the listed zones.

    It is in metres if `on_map`, and else a cost. It is infinite if there is no zone `outside`.
    """
    rows = problem.space.inside[0]
    geometry = problem.geometry
    if not problem.space.has_outside:
        return np.full(rows.stop, np.inf)
    if not on_map or geometry is None:
        # With no map, the furthest listed zone suggests how near the other edge is.
        fine = problem.finer.problem if problem.finer else problem
        furthest = fine.cost[rows, fine.space.listed[1]].max(1)
        return np.maximum(furthest.max() - furthest, 0)
    shapes = geometry.destination_shapes[problem.space.listed[1]]
    outline = shapely.GeometryCollection(list(shapes)).convex_hull
    if problem.finer is None and shapely.area(shapes).all():
        # Slivers between neighbours and lakes are not the edge.
        gap = 0.05 * np.sqrt(np.median(shapely.area(shapes)))
        parts = shapely.get_parts(shapely.union_all(shapely.buffer(shapes, gap)))
        outline = shapely.multipolygons(shapely.polygons(shapely.get_exterior_ring(parts)))
    edge = outline.boundary if outline.area else outline
    return np.asarray(shapely.distance(shapely.points(anchors(geometry)[0][rows]), edge))


def _gaps_and_radii(problem: Problem, rows: slice, *, on_map: bool) -> tuple[Floats, Floats]:
    """How far apart two zones are, and their combined radius, as (row, destination) arrays.

    Both are in metres if `on_map`, and else costs. Radii combine as the root of a sum of squares.
    """
    zones = np.arange(rows.stop), np.arange(problem.shape[1])
    gaps = Distances(problem, "map" if on_map else None, zones).table()
    if on_map and problem.geometry:
        origin_radii = polygon_radii(problem.geometry.origin_shapes[rows])
        destination_radii = polygon_radii(problem.geometry.destination_shapes)
        if not (origin_radii[0] or destination_radii[0]):  # the zones are points
            origin_radii, destination_radii = neighbour_radii(gaps)
        return KILOMETRE * gaps, KILOMETRE * np.hypot.outer(origin_radii, destination_radii)
    radii = np.hypot.outer(*neighbour_radii(gaps))
    # A cost within a zone that the user gave is a mean length already.
    cost = problem.cost[rows]
    floor = LengthSpread(**FIGURES.bands_without.spread).floor
    return gaps, np.where(cost > gaps, cost / floor, radii)
