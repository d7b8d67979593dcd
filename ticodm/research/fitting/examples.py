"""Examples, the true tables that a prior is fitted on, and what the fit makes of them.

An example can be merged or cut into other zone systems. A case is an example as one variant of the
model sees it: the features of a weighted sample of its pairs.
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from ticodm.errors import InputError
from ticodm.models.overdispersed.prior.choice import median_radius
from ticodm.models.overdispersed.prior.expectation import measure_separation
from ticodm.models.overdispersed.prior.features import Features, local_features
from ticodm.models.overdispersed.prior.fitted import Range
from ticodm.models.overdispersed.prior.separation import Feature, Separation, Variant
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space, ZoneGeometry
from ticodm.support.arrays import Floats, Ints, Mask

FEWEST_ZONES = 5  # on each side of a table that is fitted on

_FEWEST_PAIRS = 1500  # expected in a sample, if the table has so many
_PAIRS_PER_ROW = 24  # expected in the sample of a larger table
_MOST_ROWS = 600  # a larger table is fitted in pieces
_LARGE_ROWS = 900  # beyond these, one sample would miss too many pairs
_LARGE_SAMPLES = 4  # of each piece of such a table
_TAIL = 0.001  # the share of a feature's values that lies beyond each end of its range
_POOLED = 200  # pairs from each table decide the ranges


@dataclass(frozen=True)
class MappedZones:
    """The origins or the destinations of an example, with their shapes in metres."""

    ids: tuple[str, ...]
    shapes: NDArray[Any]  # Shapely polygons or points
    centroids: Floats | None = None  # (zone, xy), population-weighted

    @property
    def centres(self) -> Floats:
        """(zone, xy): the population-weighted centroids if known, or else those of the shapes."""
        if self.centroids is not None:
            return self.centroids
        return np.asarray(shapely.get_coordinates(shapely.centroid(self.shapes)))

    @property
    def are_points(self) -> bool:
        return not shapely.area(self.shapes).any()

    def select(self, kept: Mask | Ints) -> "MappedZones":
        """The zones that this mask or these positions pick."""
        ids = tuple(self.ids[k] for k in np.arange(len(self.ids))[kept])
        centroids = None if self.centroids is None else self.centroids[kept]
        return MappedZones(ids, self.shapes[kept], centroids)


@dataclass(frozen=True, eq=False)
class Example:
    """One area's true table. Its other zonings keep its `area`, so they are left out with it."""

    area: str
    table: NDArray[Any]  # (origin, destination): counts, with fractions where some were imputed
    origins: MappedZones
    destinations: MappedZones
    jobs: Floats | None = None
    zoning: str = "given"  # as published, or else how its zones were made
    source: str = "own"  # the set of tables that it comes from
    crs: str = ""
    smallest: int = 1  # counts below this were suppressed
    support: Mask | None = None
    totals: tuple[Ints, Ints] | None = None  # where the table lacks some rows
    row_weights: Floats | None = None  # zero for a row that is unknown or held out
    expansion: float = 1.0  # of a survey: a cell's sampling variance over its mean

    @property
    def margins(self) -> tuple[Floats, Floats]:
        """The origin totals and the destination totals, including trips that the table lacks."""
        rows, columns = self.totals or (self.table.sum(1), self.table.sum(0))
        return rows.astype(float), columns.astype(float)

    @property
    def frame(self) -> pd.DataFrame:
        """The table as a frame, with the origins' ids as its index and the destinations' across."""
        return pd.DataFrame(self.table, list(self.origins.ids), list(self.destinations.ids))

    def rng(self, purpose: str) -> Generator:
        """A generator seeded by the area, its zoning and the purpose, whatever else is fitted."""
        return np.random.default_rng(zlib.crc32(f"{self.area} {self.zoning} {purpose}".encode()))

    def cut(self, rows: Mask | Ints, columns: Mask | Ints) -> "Example":
        """The closed table among some of the zones, less those that then have no trips."""
        i = np.arange(len(self.table))[rows]
        j = np.arange(self.table.shape[1])[columns]
        table = self.table[i[:, None], j]
        rows = i[table.any(1)]
        columns = j[table.any(0)]
        window = rows[:, None], columns
        return replace(
            self,
            table=self.table[window],
            origins=self.origins.select(rows),
            destinations=self.destinations.select(columns),
            jobs=None if self.jobs is None else self.jobs[columns],
            support=None if self.support is None else self.support[window],
            totals=None,
            row_weights=None,
        )

    def problem(self, variant: Variant) -> Problem:
        """The problem of a user who has both margins, and what `variant` says of the zones.

        With `cost` or `distances` that is a noisy skim, and otherwise it is the map.
        """
        starts = self.origins
        ends = self.destinations
        sent, received = self.margins
        rows = sent.round().astype(np.int64)
        columns = received.round().astype(np.int64)
        columns[columns.argmax()] += rows.sum() - columns.sum()  # where counts were imputed
        constraints = make_constraints(
            self.table.shape, origin_totals=rows, destination_totals=columns
        )
        space = Space.between(starts.ids, ends.ids, self.support)
        if variant in ("cost", "distances"):
            unit = "metres" if variant == "distances" else None
            return Problem(space, constraints, self._skim(), self.jobs, cost_unit=unit)
        centroids = (starts.centroids, ends.centroids) if variant == "centroids" else (None, None)
        geometry = ZoneGeometry(self.crs, starts.shapes, ends.shapes, *centroids)
        return Problem(
            space,
            constraints,
            self.distances(),
            geometry=geometry,
            cost_from_geometry=True,
            jobs=self.jobs,
        )

    def distances(self) -> Floats:
        """(origin, destination): metres between centres, lengthened to approximate mean distances.

        The square of the distance gains 0.41 of each zone's squared radius, as if it were a disc.
        """
        origin_squares = shapely.area(self.origins.shapes) / np.pi
        destination_squares = shapely.area(self.destinations.shapes) / np.pi
        squares = cdist(self.origins.centres, self.destinations.centres, "sqeuclidean")
        squares += 0.41 * origin_squares[:, None]
        squares += 0.41 * destination_squares
        return np.asarray(np.sqrt(squares, out=squares))

    def _skim(self) -> Floats:
        """(origin, destination): an invented skim such as users bring, in about metres.

        It is a random power of the distances, as times would be, with lognormal detours.
        """
        rng = self.rng("skim")
        if rng.random() < 0.5:
            cost = cdist(self.origins.centres, self.destinations.centres)
        else:
            cost = self.distances()
        detours = rng.normal(0.14, 0.2) + rng.uniform(0, 0.1) * rng.standard_normal(cost.shape)
        return np.asarray(1e4 * (cost / 1e4) ** rng.uniform(0.8, 1.05) * np.exp(detours))


def example_of(area: str, problem: Problem, table: Ints) -> Example:
    """A problem's zones and jobs with its true table, less the zones that have no trips."""
    geometry = problem.geometry
    if (
        geometry is None
        or not shapely.area([*geometry.origin_shapes, *geometry.destination_shapes]).all()
    ):
        raise InputError(f"{area} cannot join a prior, which needs a polygon for every zone.")
    example = Example(
        area,
        table,
        MappedZones(problem.origins, geometry.origin_shapes, geometry.origin_centroids),
        MappedZones(
            problem.destinations, geometry.destination_shapes, geometry.destination_centroids
        ),
        problem.jobs,
        support=problem.support,
    ).cut(table.sum(1) > 0, table.sum(0) > 0)
    if min(example.table.shape) < FEWEST_ZONES:
        raise InputError(
            f"{area} cannot join a prior, which needs {FEWEST_ZONES} zones with trips on each "
            "side. Leave it out."
        )
    return example


# Other zone systems for an example.


def rezone(example: Example) -> list[Example]:
    """Smaller examples made from this one: with one side or both merged, and a part of it.

    A table with forbidden pairs gives none.
    """
    if example.support is not None:
        return []
    rng = example.rng("zonings")
    count = len(example.origins.ids)
    rezoned = [coarsened(example, "nested", 1, rng.uniform(2.5, 6))]
    factor = rng.uniform(1.7, 4)
    rezoned.append(coarsened(example, "coarse", factor, factor))
    if count < 100:
        rezoned.append(coarsened(example, "coarse_origins", rng.uniform(2, 4), 1))
    else:
        factor = count / rng.uniform(8, 20)
        rezoned.append(coarsened(example, "coarsest", factor, factor))
    rezoned.append(part_of(example, rng))
    return [
        smaller
        for smaller in rezoned
        if min(smaller.table.shape) >= FEWEST_ZONES and smaller.table.size < example.table.size
    ]


def merge_zones(
    zones: MappedZones, labels: Ints, people: Floats, shapes: NDArray[Any] | None = None
) -> tuple[csr_array, MappedZones]:
    """Merge the zones that share a label: a (new, old) 0/1 matrix, and the new zones.

    Their centroids are weighted by `people`, and their shapes are the unions unless given.
    """
    members = csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    if shapes is None:
        groups = np.split(zones.shapes[members.indices], members.indptr[1:-1])
        shapes = np.array([shapely.union_all(shapely.make_valid(group)) for group in groups])
    centroids = members @ (people[:, None] * zones.centres) / (members @ people)[:, None]
    return members, MappedZones(tuple(f"merged {k}" for k in range(len(shapes))), shapes, centroids)


def coarsened(
    example: Example, zoning: str, origin_factor: float, destination_factor: float
) -> Example:
    """The example with its zones merged, to about so many times fewer on each side."""
    sent, received = example.margins
    rows, origins = _cluster_zones(example.origins, origin_factor, sent)
    # Centroids are weighted by residents on both sides, where both are the same zones.
    is_square = example.origins.ids == example.destinations.ids
    if is_square and origin_factor == destination_factor:
        columns = rows
        destinations = origins
    else:
        people = sent if is_square else received
        columns, destinations = _cluster_zones(example.destinations, destination_factor, people)
    return replace(
        example,
        table=rows @ example.table @ columns.T,
        origins=origins,
        destinations=destinations,
        jobs=None if example.jobs is None else columns @ example.jobs,
        zoning=f"{example.zoning} {zoning}",
    )


def _cluster_zones(
    zones: MappedZones, factor: float, people: Floats
) -> tuple[csr_array, MappedZones]:
    """Merge neighbours to `factor` times fewer zones by Ward's clustering.

    Return a (new, old) 0/1 matrix, and the new zones.
    """
    count = max(round(len(zones.ids) / factor), FEWEST_ZONES)
    if count >= len(zones.ids):
        return csr_array(np.eye(len(zones.ids))), zones
    # Ranks of distance keep the groups about equal in number, in town and country alike.
    ranks = cdist(zones.centres, zones.centres).argsort(1, kind="stable").argsort(1)
    apart = np.sqrt(ranks + ranks.T)[np.triu_indices(len(ranks), 1)]
    return merge_zones(zones, fcluster(linkage(apart, "ward"), count, "maxclust") - 1, people)


def part_of(example: Example, rng: Generator) -> Example:
    """The closed table among the 30 to 70% of zones that are nearest to a random origin."""
    starts = example.origins.centres
    ends = example.destinations.centres
    middle = starts[rng.integers(len(starts))]
    gaps = np.hypot(*(starts - middle).T)
    reach = np.quantile(gaps, rng.uniform(0.3, 0.7))
    part = example.cut(gaps <= reach, np.hypot(*(ends - middle).T) <= reach)
    return replace(part, zoning=f"{example.zoning} part")


# Cases: examples as the fit sees them.


@dataclass(frozen=True)
class PairSample:
    """Some of a table's pairs, in order of rows, weighted to stand for all. Arrays are (pair,)."""

    features: Mapping[str, Feature]
    base: Feature  # the log deterrence of the base curve, which the surface adds to
    rows: Ints  # numbered among those in the sample, as the columns are
    columns: Ints
    weights: Feature  # in proportion to the pairs that each stands for
    shares: Feature  # of the weighted trips

    @property
    def width(self) -> int:
        """The number of distinct destinations in the sample."""
        return int(self.columns.max()) + 1


@dataclass(frozen=True, eq=False)
class Case:
    """An example, or some of its rows, as one variant of the model sees it."""

    example: Example
    variant: Variant
    sample: PairSample
    radius: float  # of the median zone, in kilometres

    @property
    def source(self) -> str:
        """The name of the set of tables that its example comes from."""
        return self.example.source

    @cached_property
    def features(self) -> Features:
        """The features of every pair of the example, cached for the few tables that need them."""
        return example_features(self.example, self.variant)[1]


def example_features(
    example: Example, variant: Variant, sizes: tuple[Floats, Floats] | None = None
) -> tuple[Separation, Features]:
    """The separation of an example's zones and the features of its pairs, as a run finds them.

    The zones' sizes are the example's margins, unless `sizes` gives others.
    """
    problem = example.problem(variant)
    sizes = sizes or example.margins
    rows = np.arange(problem.shape[0])
    columns = np.arange(problem.shape[1])
    separation = measure_separation(problem, rows, columns, sizes, problem.unit_of_costs)
    return separation, local_features(separation, sizes)


def cases_of(example: Example, variant: Variant) -> list[Case]:
    """Sample an example's pairs into one case, or a large table's into several.

    A large table is split into groups of neighbouring rows by Ward's clustering.
    """
    separation, features = example_features(example, variant)
    rows = np.arange(len(example.table))
    if example.row_weights is not None:
        rows = np.flatnonzero(example.row_weights)
    labels = np.zeros(len(rows))
    count = -(-len(rows) // _MOST_ROWS)
    if count > 2:
        labels = fcluster(linkage(example.origins.centres[rows], "ward"), count, "maxclust")
    rng = example.rng(f"{variant} pairs")
    radius = median_radius(separation)
    return [
        Case(example, variant, _sample_pairs(example, features, rows[labels == label], rng), radius)
        for label in np.unique(labels)
        for _ in range(_LARGE_SAMPLES if len(rows) > _LARGE_ROWS else 1)
    ]


def _sample_pairs(example: Example, features: Features, rows: Ints, rng: Generator) -> PairSample:
    """Draw a Poisson sample of the pairs in these rows, with inverse-probability weights.

    A pair's chance rises with the trips that a gravity model expects, never with its count.
    """
    sent = example.margins[0][rows]
    emphasis = np.ones(len(rows)) if example.row_weights is None else example.row_weights[rows]
    every = rows[:, None], np.arange(features.shape[1])[None]
    scores = ((emphasis * sent)[:, None] * np.exp(features.read("share_sent", every))) ** 0.75
    if example.support is not None:
        scores *= example.support[rows]
    wanted = max(_FEWEST_PAIRS, _PAIRS_PER_ROW * len(rows))
    chances = scores > 0
    if wanted < chances.sum():
        chances = scores / scores.sum()
        for _ in range(8):
            chances = np.minimum(chances * (wanted / chances.sum()), 1)
    i, j = np.nonzero(rng.random(chances.shape) < chances)
    weights = emphasis[i] / chances[i, j]
    pairs = (rows[i], j)
    trips = weights * example.table[pairs]
    values = {
        name: np.broadcast_to(features.read(name, pairs), i.shape).astype(np.float32)
        for name in features.of_pairs
    }
    base = values.pop("base")
    return PairSample(
        features=values,
        base=base,
        rows=np.unique(i, return_inverse=True)[1],
        columns=np.unique(j, return_inverse=True)[1],
        weights=(weights / weights.max()).astype(np.float32),
        shares=(trips / trips.sum()).astype(np.float32),
    )


def fit_ranges(
    samples: Sequence[Mapping[str, Feature]], names: Sequence[str] | None = None
) -> dict[str, Range]:
    """The mean, standard deviation and range of each named feature, with tables counting alike.

    A feature that is constant is left out.
    """
    ranges = {}
    for name in names or samples[0]:
        values = np.concatenate(
            [
                sample[name][np.linspace(0, len(sample[name]) - 1, _POOLED, dtype=int)]
                for sample in samples
            ],
            dtype=float,
        )
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
        if high - low > 1e-3:
            ranges[name] = Range(centre=values.mean(), scale=values.std(), low=low, high=high)
    return ranges
