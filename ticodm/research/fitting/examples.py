"""True tables to fit a prior on."""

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
from ticodm.models.overdispersed.prior.expectation import separate
from ticodm.models.overdispersed.prior.features import Features, local_features
from ticodm.models.overdispersed.prior.fitted import Range
from ticodm.models.overdispersed.prior.separation import Feature, Separation, Variant
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space, ZoneGeometry
from ticodm.support.arrays import Floats, Ints, Mask

FEWEST_ZONES = 5


@dataclass(frozen=True)
class Zones:
    """One side of a table, in metres."""

    ids: tuple[str, ...]
    shapes: NDArray[Any]
    centroids: Floats | None = None

    @property
    def centres(self) -> Floats:
        if self.centroids is not None:
            return self.centroids
        return np.asarray(shapely.get_coordinates(shapely.centroid(self.shapes)))

    @property
    def are_points(self) -> bool:
        return not shapely.area(self.shapes).any()

    def select(self, kept: Mask | Ints) -> "Zones":
        """Some of the zones."""
        ids = tuple(self.ids[k] for k in np.arange(len(self.ids))[kept])
        centroids = None if self.centroids is None else self.centroids[kept]
        return Zones(ids, self.shapes[kept], centroids)


@dataclass(frozen=True, eq=False)
class Example:
    """One area's true table. Its other zonings keep its `area`, so they are left out with it."""

    area: str
    table: NDArray[Any]
    origins: Zones
    destinations: Zones
    jobs: Floats | None = None
    zoning: str = "given"
    source: str = "own"  # the set of tables that it comes from
    crs: str = ""
    smallest: int = 1  # counts below this were suppressed
    support: Mask | None = None
    totals: tuple[Ints, Ints] | None = None  # where the table lacks some rows
    row_weights: Floats | None = None  # zero for a row that is unknown or held out
    expansion: float = 1.0  # of a survey: a cell's sampling variance over its mean

    @property
    def margins(self) -> tuple[Floats, Floats]:
        rows, columns = self.totals or (self.table.sum(1), self.table.sum(0))
        return rows.astype(float), columns.astype(float)

    @property
    def frame(self) -> pd.DataFrame:
        """The table, with its ids."""
        return pd.DataFrame(self.table, list(self.origins.ids), list(self.destinations.ids))

    def rng(self, purpose: str) -> Generator:
        """A stream that depends on the example alone, not on which others are fitted with it."""
        return np.random.default_rng(zlib.crc32(f"{self.area} {self.zoning} {purpose}".encode()))

    def cut(self, rows: Mask | Ints, columns: Mask | Ints) -> "Example":
        """The closed table among some of the zones, less those that then have no trips."""
        i, j = np.arange(len(self.table))[rows], np.arange(self.table.shape[1])[columns]
        table = self.table[i[:, None], j]
        rows, columns = i[table.any(1)], j[table.any(0)]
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
        """What a user with both margins would have."""
        starts, ends = self.origins, self.destinations
        rows, columns = (side.round().astype(np.int64) for side in self.margins)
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
        """Metres between centres, lengthened by the zones' extent as mean distances are."""
        starts, ends = (
            shapely.area(side.shapes) / np.pi for side in (self.origins, self.destinations)
        )
        squares = cdist(self.origins.centres, self.destinations.centres, "sqeuclidean")
        squares += 0.41 * starts[:, None]
        squares += 0.41 * ends
        return np.asarray(np.sqrt(squares, out=squares))

    def _skim(self) -> Floats:
        """Costs such as users bring: distances, or times read as distances, with detours."""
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
        Zones(problem.origins, geometry.origin_shapes, geometry.origin_centroids),
        Zones(problem.destinations, geometry.destination_shapes, geometry.destination_centroids),
        problem.jobs,
        support=problem.support,
    ).cut(table.sum(1) > 0, table.sum(0) > 0)
    if min(example.table.shape) < FEWEST_ZONES:
        raise InputError(
            f"{area} cannot join a prior, which needs {FEWEST_ZONES} zones with trips on each "
            "side. Leave it out."
        )
    return example


# The other zone systems that can be made from a true table.


def rezone(example: Example) -> list[Example]:
    """The example with one side or both merged into larger zones, and a part of it."""
    if example.support is not None:
        return []
    rng, count = example.rng("zonings"), len(example.origins.ids)
    found = [
        merged(example, "nested", 1, rng.uniform(2.5, 6)),
        merged(example, "coarse", *[rng.uniform(1.7, 4)] * 2),
        merged(example, "coarse_origins", rng.uniform(2, 4), 1) if count < 100 else None,
        merged(example, "coarsest", *[count / rng.uniform(8, 20)] * 2) if count >= 100 else None,
        part_of(example, rng),
    ]
    return [
        each
        for each in found
        if each and min(each.table.shape) >= FEWEST_ZONES and each.table.size < example.table.size
    ]


def merge_zones(
    zones: Zones, labels: Ints, people: Floats, shapes: NDArray[Any] | None = None
) -> tuple[csr_array, Zones]:
    """Which old zones make each new one, and the new zones, with centroids weighted by people."""
    members = csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    if shapes is None:
        groups = np.split(zones.shapes[members.indices], members.indptr[1:-1])
        shapes = np.array([shapely.union_all(shapely.make_valid(group)) for group in groups])
    centroids = members @ (people[:, None] * zones.centres) / (members @ people)[:, None]
    return members, Zones(tuple(f"merged {k}" for k in range(len(shapes))), shapes, centroids)


def merged(
    example: Example, zoning: str, origin_factor: float, destination_factor: float
) -> Example:
    """With about so many times fewer zones on each side."""
    sent, received = example.margins
    rows, origins = _merge(example.origins, origin_factor, sent)
    # Centroids are weighted by residents on both sides, where both are the same zones.
    is_square = example.origins.ids == example.destinations.ids
    if is_square and origin_factor == destination_factor:
        columns, destinations = rows, origins
    else:
        people = sent if is_square else received
        columns, destinations = _merge(example.destinations, destination_factor, people)
    return replace(
        example,
        table=rows @ example.table @ columns.T,
        origins=origins,
        destinations=destinations,
        jobs=None if example.jobs is None else columns @ example.jobs,
        zoning=f"{example.zoning} {zoning}",
    )


def _merge(zones: Zones, factor: float, people: Floats) -> tuple[csr_array, Zones]:
    count = max(round(len(zones.ids) / factor), FEWEST_ZONES)
    if count >= len(zones.ids):
        return csr_array(np.eye(len(zones.ids))), zones
    # Ranks of distance keep the groups about equal in number, in town and country alike.
    ranks = cdist(zones.centres, zones.centres).argsort(1, kind="stable").argsort(1)
    apart = np.sqrt(ranks + ranks.T)[np.triu_indices(len(ranks), 1)]
    return merge_zones(zones, fcluster(linkage(apart, "ward"), count, "maxclust") - 1, people)


def part_of(example: Example, rng: Generator) -> Example:
    """The trips among the zones nearest to one of them."""
    starts, ends = example.origins.centres, example.destinations.centres
    middle = starts[rng.integers(len(starts))]
    gaps = np.hypot(*(starts - middle).T)
    reach = np.quantile(gaps, rng.uniform(0.3, 0.7))
    part = example.cut(gaps <= reach, np.hypot(*(ends - middle).T) <= reach)
    return replace(part, zoning=f"{example.zoning} part")


# Examples as the fit sees them: the features of a sample of their pairs.

_FEWEST_PAIRS, _PAIRS_PER_ROW = 1500, 24
_MOST_ROWS = 600  # a larger table is fitted in pieces
_LARGE, _LARGE_SAMPLES = 900, 4  # one sample would miss too many pairs of so many rows
_TAIL = 0.001
_POOLED = 200  # pairs from each table decide the ranges


@dataclass(frozen=True)
class Sample:
    """Some pairs in order of rows, weighted so that they stand for all."""

    features: Mapping[str, Feature]
    base: Feature
    rows: Ints
    columns: Ints
    weights: Feature
    shares: Feature  # of the weighted trips

    @property
    def width(self) -> int:
        return int(self.columns.max()) + 1


@dataclass(frozen=True, eq=False)
class Case:
    """An example, or some of its rows, as one variant of the model sees it."""

    example: Example
    variant: Variant
    sample: Sample
    radius: float  # of the median zone

    @property
    def source(self) -> str:
        return self.example.source

    @cached_property
    def features(self) -> Features:
        """Those of every pair. They are kept, for the few tables that need them."""
        return describe(self.example, self.variant)[1]


def describe(
    example: Example, variant: Variant, sizes: tuple[Floats, Floats] | None = None
) -> tuple[Separation, Features]:
    """What a run would make of the example, with its margins or with other sizes."""
    problem, sizes = example.problem(variant), sizes or example.margins
    rows, columns = (np.arange(count) for count in problem.shape)
    separation = separate(problem, rows, columns, sizes, problem.unit_of_costs)
    return separation, local_features(separation, sizes)


def cases_of(example: Example, variant: Variant) -> list[Case]:
    """One case, or for a large table several samples of each group of neighbouring rows."""
    separation, features = describe(example, variant)
    rows = np.arange(len(example.table))
    if example.row_weights is not None:
        rows = np.flatnonzero(example.row_weights)
    labels = np.zeros(len(rows))
    if (count := -(-len(rows) // _MOST_ROWS)) > 2:
        labels = fcluster(linkage(example.origins.centres[rows], "ward"), count, "maxclust")
    rng, radius = example.rng(f"{variant} pairs"), median_radius(separation)
    return [
        Case(example, variant, _sample(example, features, rows[labels == label], rng), radius)
        for label in np.unique(labels)
        for _ in range(_LARGE_SAMPLES if len(rows) > _LARGE else 1)
    ]


def _sample(example: Example, features: Features, rows: Ints, rng: Generator) -> Sample:
    """Pairs are picked by the trips that gravity expects, never by their counts."""
    sent = example.margins[0][rows]
    emphasis = np.ones(len(rows)) if example.row_weights is None else example.row_weights[rows]
    every = rows[:, None], np.arange(features.shape[1])[None]
    scores = ((emphasis * sent)[:, None] * np.exp(features.read("share_sent", every))) ** 0.75
    if example.support is not None:
        scores *= example.support[rows]
    wanted, chances = max(_FEWEST_PAIRS, _PAIRS_PER_ROW * len(rows)), scores > 0
    if wanted < chances.sum():
        chances = scores / scores.sum()
        for _ in range(8):
            chances = np.minimum(chances * (wanted / chances.sum()), 1)
    i, j = np.nonzero(rng.random(chances.shape) < chances)
    weights, pairs = emphasis[i] / chances[i, j], (rows[i], j)
    trips = weights * example.table[pairs]
    values = {
        name: np.broadcast_to(features.read(name, pairs), i.shape).astype(np.float32)
        for name in features.of_pairs
    }
    i, j = (np.unique(side, return_inverse=True)[1] for side in (i, j))
    weights, shares = (x.astype(np.float32) for x in (weights / weights.max(), trips / trips.sum()))
    return Sample(values, values.pop("base"), i, j, weights, shares)


def fit_ranges(
    samples: Sequence[Mapping[str, Feature]], names: Sequence[str] | None = None
) -> dict[str, Range]:
    """The spread of each feature over tables that count alike. Constant ones are left out."""
    ranges = {}
    for name in names or samples[0]:
        values = np.concatenate(
            [
                each[name][np.linspace(0, len(each[name]) - 1, _POOLED, dtype=int)]
                for each in samples
            ],
            dtype=float,
        )
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
        if high - low > 1e-3:
            ranges[name] = Range(centre=values.mean(), scale=values.std(), low=low, high=high)
    return ranges
