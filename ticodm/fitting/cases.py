"""Examples as the fit sees them: the features of a sample of their pairs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.cluster.hierarchy import fcluster, linkage

from ticodm.fitting.examples import Example
from ticodm.models.overdispersed.prior.choice import median_radius
from ticodm.models.overdispersed.prior.expectation import separate
from ticodm.models.overdispersed.prior.features import Features
from ticodm.models.overdispersed.prior.fitted import Range
from ticodm.models.overdispersed.prior.local_features import local_features
from ticodm.models.overdispersed.prior.separation import Feature, Separation, Variant
from ticodm.support.arrays import Floats, Ints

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
