"""Fitting the deterrence surface, choosing its features, and fitting the sizes of zones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from statistics import fmean, median
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from ticodm.models.overdispersed.prior.expectation import stand_in_shares
from ticodm.models.overdispersed.prior.fitted import Network, Range, SizeModel, Surface
from ticodm.models.overdispersed.prior.separation import Feature
from ticodm.models.overdispersed.prior.surface import (
    Layers,
    activations,
    layers_of,
    smallness,
    standardise,
)
from ticodm.research.fitting.examples import Case, Sample, describe, fit_ranges
from ticodm.support.arrays import Floats, Ints
from ticodm.support.cores import map_in_order
from ticodm.tables.balancing import scale_cells

# Fitting a surface's network by Poisson likelihood, with row and column effects profiled out.

_SETTLED = 0.01  # the error that a column's sum may keep, as a share of it
_WARM_UP = 30
_DIGITS = 4
# Each source of tables has its own slopes on these, so that the network need not tell them apart.
_SOURCE_FEATURES = ("within", "log_km")


@dataclass(frozen=True)
class Training:
    """How long a network is fitted, and how strongly it is held back."""

    steps: int
    rate: float
    decay: float  # of the weights towards their start, or towards zero for a new network
    widths: tuple[int, ...] = (48, 24)
    tables: int = 6  # in each step
    source_decay: float | None = None  # None gives sources no slopes of their own
    networks: int = 1  # the surface is their mean


def fit_surface(
    cases: Sequence[Case],
    chances: Floats,
    ranges: Mapping[str, Range],
    training: Training,
    rng: Generator,
    start: Network | None = None,
    *,
    cores: int = 1,
) -> Surface:
    """The mean of networks that are fitted apart, each to tables picked with these chances."""
    widths, shape = [len(ranges), *training.widths, 1], (training.steps, training.tables)
    plans = [
        (
            layers_of(start) if start else _new_layers(widths, rng),
            rng.choice(len(cases), shape, p=chances / chances.sum()),
        )
        for _ in range(training.networks)
    ]
    fit = partial(_fit_network, cases, ranges, training, is_new=start is None)
    networks = list(map_in_order(lambda plan: fit(*plan), plans, cores=cores))
    return Surface(ranges=dict(ranges), linear=[0.0] * len(ranges), networks=networks)


def _fit_network(
    cases: Sequence[Case],
    ranges: Mapping[str, Range],
    training: Training,
    layers: Layers,
    picks: Ints,
    *,
    is_new: bool,
) -> Network:
    """Adam from these layers, with each step on the tables of one row of `picks`."""
    values = [part for layer in layers for part in layer]
    anchors = [0 * part if is_new else part.copy() for part in values]
    sources = sorted({case.source for case in cases})
    own = [list(ranges).index(name) for name in _SOURCE_FEATURES if name in ranges]
    slopes = np.zeros((len(sources), len(own)), np.float32)
    optimiser = _Adam([*values, slopes])
    tables: dict[int, tuple[Feature, Floats]] = {}
    for step, picked in enumerate(picks):
        gradients = [np.zeros_like(part) for part in optimiser.values]
        for k in picked:
            sample, source = cases[k].sample, sources.index(cases[k].source)
            if k not in tables:
                tables[k] = standardise(sample.features.__getitem__, ranges), np.ones(sample.width)
            inputs, column_factors = tables[k]
            found = activations(layers, inputs)
            errors = _errors(sample, found[-1][0] + slopes[source] @ inputs[own], column_factors)
            _backpropagate(layers, found, errors, gradients)
            if training.source_decay is not None:
                pull = training.source_decay * slopes[source]
                gradients[-1][source] += inputs[own] @ errors + pull
        rate = training.rate * min((step + 1) / _WARM_UP, 1) * (1 - step / training.steps)
        optimiser.step(gradients, rate)
        for weights, anchor in zip(values[::2], anchors[::2], strict=True):
            weights -= rate * training.decay * (weights - anchor)
    return Network(
        weights=[weights.astype(float).round(_DIGITS).tolist() for weights, _ in layers],
        biases=[biases[:, 0].astype(float).round(_DIGITS).tolist() for _, biases in layers],
    )


def sample_cpc(sample: Sample, surface: Surface) -> float:
    """The share of a sample's trips that a surface's networks place rightly, given margins."""
    inputs = standardise(sample.features.__getitem__, surface.ranges)
    added = np.mean([activations(layers_of(each), inputs)[-1][0] for each in surface.networks], 0)
    return float(1 - np.abs(_errors(sample, added, np.ones(sample.width))).sum() / 2)


def _new_layers(widths: Sequence[int], rng: Generator) -> list[tuple[Feature, Feature]]:
    layers = [
        (
            rng.standard_normal((after, before), np.float32) / np.float32(np.sqrt(before)),
            np.zeros((after, 1), np.float32),
        )
        for before, after in pairwise(widths)
    ]
    layers[-1][0][:] *= 0.1  # so that the fit starts near the base curve
    return layers


def _errors(sample: Sample, added: Feature, column_factors: Floats) -> Feature:
    """The gradient of a table's deviance per trip in each pair's log intensity."""
    means = (sample.weights * np.exp(np.clip(sample.base + added, -40, 40))).astype(float)
    rows, columns = sample.rows, sample.columns.astype(np.int32)
    starts = np.searchsorted(rows, np.arange(rows[-1] + 2))
    sent, received = (np.bincount(side, sample.shares).astype(float) for side in (rows, columns))
    scale_cells(means, starts, columns, sent, received, column_factors, _SETTLED)
    return np.asarray(means - sample.shares, np.float32)


def _backpropagate(
    layers: Layers,
    found: Sequence[Feature],
    errors: Feature,
    gradients: list[Feature],
) -> None:
    errors = errors[None]
    for depth in reversed(range(len(layers))):
        gradients[2 * depth] += errors @ found[depth].T
        gradients[2 * depth + 1] += errors.sum(1, keepdims=True)
        if depth:
            weights = layers[depth][0].T
            errors = weights @ errors if len(errors) > 1 else weights * errors
            errors *= found[depth] > 0


class _Adam:
    """Kingma and Ba's optimiser, which changes `values` in place."""

    def __init__(self, values: list[Feature]) -> None:
        self.values, self._steps = values, 0
        self._moments = [np.zeros((2, *part.shape), np.float32) for part in values]

    def step(self, gradients: Sequence[Feature], rate: float) -> None:
        self._steps += 1
        rate *= (1 - 0.99**self._steps) ** 0.5 / (1 - 0.9**self._steps)
        for part, (mean, square), slope in zip(self.values, self._moments, gradients, strict=True):
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope * slope - square) + 1e-20
            part -= rate * mean / (np.sqrt(square) + 1e-7)


# Choosing the general surface's features, by how well they serve countries that are left out.

# Each surface, with the tables that it was fitted without.
Folds: TypeAlias = list[tuple[Surface, list[Case]]]
# The beginnings of the names of the features that a surface goes without.
Omitted: TypeAlias = tuple[str, ...]

CANDIDATES: tuple[Omitted, ...] = (
    (),
    ("origin_access", "origin_supply", "destination_access", "destination_supply"),
    ("origin_", "destination_"),
)
_SCORED_TABLES = 40  # of each set
_CHANCE_GAIN = 0.003  # in CPC: two fits of the same features differ by about this


def best_candidate(trials: Mapping[Omitted, Folds]) -> Omitted:
    """The first, unless another is better by more than chance."""
    scores = {omitted: _mean_cpc(folds) for omitted, folds in trials.items()}
    scores[next(iter(scores))] += _CHANCE_GAIN
    return max(scores, key=scores.__getitem__)


def _mean_cpc(folds: Folds) -> float:
    """The mean over sets of the median CPC of their published zonings."""
    return fmean(
        median(sample_cpc(case.sample, surface) for case in _scored(hidden, source))
        for surface, hidden in folds
        for source in sorted({case.source for case in hidden})
    )


def _scored(cases: Sequence[Case], source: str) -> list[Case]:
    own = [case for case in cases if case.source == source]
    own = [case for case in own if case.example.zoning == "given"] or own
    return own[:: -(-len(own) // _SCORED_TABLES)]


# Fitting the totals of a side to what stands in for them.

_RIDGES = {"origins": 0.1, "destinations": 0.1, "destinations_from_jobs": 2.0}
# Census zones are drawn to hold equal numbers of people, and other zones are not.
_LEAST_BLIND_ERROR = 0.5
_DEFAULT_JOBS_ERROR = 0.3


def fit_sizes(cases: Sequence[Case], name: str) -> SizeModel:
    """A ridge regression of log totals over stand-ins, with an intercept for each table."""
    if not cases:
        return SizeModel(ranges={}, slopes={}, error=_DEFAULT_JOBS_ERROR, error_slope=0)
    samples, stand_ins = zip(*(_without_totals(case, name) for case in cases), strict=True)
    ranges = fit_ranges(samples, [feature for feature in samples[0] if feature != "share"])
    tables, has_jobs = [], name == "destinations_from_jobs"
    for case, features, shares in zip(cases, samples, stand_ins, strict=True):
        ratio = np.log(case.example.margins[name != "origins"] / shares)
        standard = standardise(features.__getitem__, ranges).T
        # Merged zones must not outweigh the rest.
        weights = np.minimum(shares, np.quantile(shares, 0.75)) ** 0.5
        terms = standard * smallness(shares) if has_jobs else standard
        values, weights = np.column_stack([terms, ratio]), weights / weights.sum()
        tables.append((values - weights @ values, weights / len(cases), standard))
    values, weights, standard = map(np.concatenate, zip(*tables, strict=True))
    system = values.T * weights @ values
    slopes = np.linalg.solve(
        system[:-1, :-1] + _RIDGES[name] * np.eye(len(ranges)), system[:-1, -1]
    )
    size = standard[:, list(ranges).index("size")] if "size" in ranges else np.zeros(len(values))
    error, error_slope = _error(values[:, -1] - values[:, :-1] @ slopes, size, weights)
    if not has_jobs:
        error = max(error, _LEAST_BLIND_ERROR)
    named = dict(zip(ranges, slopes, strict=True))
    return SizeModel(
        ranges=ranges, slopes=named, error=error, error_slope=error_slope, fades=has_jobs
    )


@lru_cache(maxsize=1024)  # validation fits on the same tables many times
def _without_totals(case: Case, name: str) -> tuple[dict[str, Feature], Floats]:
    """A side's features and stand-in shares when its totals are hidden."""
    sizes, side = list(case.example.margins), int(name != "origins")
    jobs = case.example.jobs if name == "destinations_from_jobs" else None
    sizes[side] = stand_in_shares(jobs, len(sizes[side]))
    _, features = describe(case.example, case.variant, (sizes[0], sizes[1]))
    return dict(features.of_zones["destination" if side else "origin"]), sizes[side]


def _error(residuals: Floats, size: Feature, weights: Floats) -> tuple[float, float]:
    """The most likely error of the form exp(a + b × size), by Fisher scoring."""
    design, squares = np.column_stack([np.ones(len(size)), size]), residuals**2 + 1e-4
    values = np.array([np.log(np.average(squares, weights=weights)) / 2, 0])
    information = 2 * design.T * weights @ design + 1e-3 * np.eye(2)
    for _ in range(10):
        excess = squares * np.exp(-2 * design @ values) - 1
        values += np.linalg.solve(information, (weights * excess) @ design)
    return float(np.exp(values[0])), float(values[1])
