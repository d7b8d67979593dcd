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
from ticodm.models.overdispersed.prior.fitted import NeuralNetwork, Range, SizeModel, Surface
from ticodm.models.overdispersed.prior.separation import Feature
from ticodm.models.overdispersed.prior.surface import (
    NetworkArrays,
    activations,
    network_arrays,
    smallness,
    standardise,
)
from ticodm.research.fitting.examples import Case, PairSample, example_features, fit_ranges
from ticodm.support.arrays import Floats, Ints
from ticodm.support.cores import map_in_order
from ticodm.tables.balancing import scale_cells

_SETTLED = 0.01  # the error that a column's sum may keep, as a share of it
_WARM_UP = 30  # steps over which the learning rate rises
_DIGITS = 4  # decimal places of the stored weights
# Each source of tables has its own slopes on these, so that the network need not tell them apart.
_SOURCE_FEATURES = ("within", "log_km")

# Each surface, with the tables that it was fitted without.
Folds: TypeAlias = list[tuple[Surface, list[Case]]]
# The beginnings of the names of the features that a surface goes without.
Omitted: TypeAlias = tuple[str, ...]

# The choices of features that are tried on countries left out, the default first.
CANDIDATES: tuple[Omitted, ...] = (
    (),
    ("origin_access", "origin_supply", "destination_access", "destination_supply"),
    ("origin_", "destination_"),
)
_SCORED_TABLES = 40  # of each set
_CHANCE_GAIN = 0.003  # in CPC: two fits of the same features differ by about this

# The penalty on the slopes of each model of sizes.
_RIDGES = {"origins": 0.1, "destinations": 0.1, "destinations_from_jobs": 2.0}
# Census zones are drawn to hold equal numbers of people, and other zones are not.
_LEAST_BLIND_ERROR = 0.5
_DEFAULT_JOBS_ERROR = 0.3  # of a log total, if there is no table to fit it on


@dataclass(frozen=True)
class Training:
    """How long a network is fitted, and how strongly it is held back."""

    steps: int
    rate: float  # Adam's learning rate, before its warm-up and linear decay
    decay: float  # of the weights towards their start, or towards zero for a new network
    widths: tuple[int, ...] = (48, 24)  # of the hidden layers
    tables: int = 6  # in each step
    source_decay: float | None = None  # None gives sources no slopes of their own
    networks: int = 1  # the surface is their mean


def fit_surface(
    cases: Sequence[Case],
    chances: Floats,
    ranges: Mapping[str, Range],
    training: Training,
    rng: Generator,
    start: NeuralNetwork | None = None,
    *,
    cores: int = 1,
) -> Surface:
    """Fit a deterrence surface: the mean of neural networks, each trained on its own.

    The loss is the Poisson likelihood with row and column effects profiled out. Each step picks
    cases with these `chances`. The networks begin at `start`, or else at random weights.
    """
    widths = [len(ranges), *training.widths, 1]
    shape = (training.steps, training.tables)
    plans = [
        (
            network_arrays(start) if start else _new_layers(widths, rng),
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
    layers: NetworkArrays,
    picks: Ints,
    *,
    is_new: bool,
) -> NeuralNetwork:
    """Train these layers in place by Adam with decoupled weight decay, and return them rounded.

    `picks` is (step, table): the cases of each step. The weights decay to zero if the network
    `is_new`, and otherwise to where they began.
    """
    parameters = [part for layer in layers for part in layer]
    anchors = [0 * part if is_new else part.copy() for part in parameters]
    sources = sorted({case.source for case in cases})
    source_inputs = [list(ranges).index(name) for name in _SOURCE_FEATURES if name in ranges]
    slopes = np.zeros((len(sources), len(source_inputs)), np.float32)
    optimiser = _Adam([*parameters, slopes])
    tables: dict[int, tuple[Feature, Floats]] = {}
    for step, picked in enumerate(picks):
        gradients = [np.zeros_like(part) for part in optimiser.values]
        for k in picked:
            sample = cases[k].sample
            source = sources.index(cases[k].source)
            if k not in tables:
                tables[k] = standardise(sample.features.__getitem__, ranges), np.ones(sample.width)
            inputs, column_factors = tables[k]
            outputs = activations(layers, inputs)
            errors = _deviance_gradient(
                sample, outputs[-1][0] + slopes[source] @ inputs[source_inputs], column_factors
            )
            _backpropagate(layers, outputs, errors, gradients)
            if training.source_decay is not None:
                pull = training.source_decay * slopes[source]
                gradients[-1][source] += inputs[source_inputs] @ errors + pull
        rate = training.rate * min((step + 1) / _WARM_UP, 1) * (1 - step / training.steps)
        optimiser.step(gradients, rate)
        for weights, anchor in zip(parameters[::2], anchors[::2], strict=True):
            weights -= rate * training.decay * (weights - anchor)
    return NeuralNetwork(
        weights=[weights.astype(float).round(_DIGITS).tolist() for weights, _ in layers],
        biases=[biases[:, 0].astype(float).round(_DIGITS).tolist() for _, biases in layers],
    )


def _sample_cpc(sample: PairSample, surface: Surface) -> float:
    """The common part of commuters between a sample and a surface balanced to its margins."""
    inputs = standardise(sample.features.__getitem__, surface.ranges)
    added = np.mean(
        [activations(network_arrays(network), inputs)[-1][0] for network in surface.networks], 0
    )
    return float(1 - np.abs(_deviance_gradient(sample, added, np.ones(sample.width))).sum() / 2)


def _new_layers(widths: Sequence[int], rng: Generator) -> list[tuple[Feature, Feature]]:
    """Random (weights, biases) for a network with these widths, by LeCun's initialisation."""
    layers = [
        (
            rng.standard_normal((after, before), np.float32) / np.float32(np.sqrt(before)),
            np.zeros((after, 1), np.float32),
        )
        for before, after in pairwise(widths)
    ]
    layers[-1][0][:] *= 0.1  # so that the fit starts near the base curve
    return layers


def _deviance_gradient(sample: PairSample, added: Feature, column_factors: Floats) -> Feature:
    """(pair,): the gradient of the Poisson loss per trip in each pair's log intensity.

    That is the expected less the true share of trips, once the base curve plus `added` is balanced
    to the sample's margins. `column_factors` start the balancing, and are updated in place.
    """
    means = (sample.weights * np.exp(np.clip(sample.base + added, -40, 40))).astype(float)
    rows = sample.rows
    columns = sample.columns.astype(np.int32)
    starts = np.searchsorted(rows, np.arange(rows[-1] + 2))
    sent = np.bincount(rows, sample.shares).astype(float)
    received = np.bincount(columns, sample.shares).astype(float)
    scale_cells(means, starts, columns, sent, received, column_factors, _SETTLED)
    return np.asarray(means - sample.shares, np.float32)


def _backpropagate(
    layers: NetworkArrays,
    outputs: Sequence[Feature],
    errors: Feature,
    gradients: list[Feature],
) -> None:
    """Add a table's gradient in each layer's weights and biases to `gradients`, in that order.

    `outputs` are the activations, the inputs first. `errors` is the gradient in the last of them.
    """
    errors = errors[None]
    for depth in reversed(range(len(layers))):
        gradients[2 * depth] += errors @ outputs[depth].T
        gradients[2 * depth + 1] += errors.sum(1, keepdims=True)
        if depth:
            weights = layers[depth][0].T
            errors = weights @ errors if len(errors) > 1 else weights * errors
            errors *= outputs[depth] > 0


class _Adam:
    """Kingma and Ba's optimiser, which changes `values` in place."""

    def __init__(self, values: list[Feature]) -> None:
        self.values = values
        self._steps = 0
        self._moments = [np.zeros((2, *part.shape), np.float32) for part in values]

    def step(self, gradients: Sequence[Feature], rate: float) -> None:
        """Move each array against its gradient, with moments that decay at 0.9 and 0.99 a step."""
        self._steps += 1
        rate *= (1 - 0.99**self._steps) ** 0.5 / (1 - 0.9**self._steps)
        for part, (mean, square), slope in zip(self.values, self._moments, gradients, strict=True):
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope * slope - square) + 1e-20
            part -= rate * mean / (np.sqrt(square) + 1e-7)


# Choosing the general surface's features.


def best_candidate(trials: Mapping[Omitted, Folds]) -> Omitted:
    """The features to omit: the choice with the best cross-validated CPC.

    The first choice wins unless another is better by more than chance.
    """
    scores = {omitted: _mean_cpc(folds) for omitted, folds in trials.items()}
    scores[next(iter(scores))] += _CHANCE_GAIN
    return max(scores, key=scores.__getitem__)


def _mean_cpc(folds: Folds) -> float:
    """The mean over sets of the median CPC of their published zonings."""
    return fmean(
        median(_sample_cpc(case.sample, surface) for case in _scored_cases(hidden, source))
        for surface, hidden in folds
        for source in sorted({case.source for case in hidden})
    )


def _scored_cases(cases: Sequence[Case], source: str) -> list[Case]:
    """An even sample of a set's cases, in their published zones if it has such cases."""
    of_set = [case for case in cases if case.source == source]
    published = [case for case in of_set if case.example.zoning == "given"] or of_set
    return published[:: -(-len(published) // _SCORED_TABLES)]


# The sizes of zones whose totals are not given.


def fit_sizes(cases: Sequence[Case], name: str) -> SizeModel:
    """Fit how a side's totals depart from what stands in for them: equal shares, or jobs.

    It is a ridge regression of the log ratio on the zones' features, with an intercept for each
    table. `name` is `origins`, `destinations` or `destinations_from_jobs`.
    """
    if not cases:
        return SizeModel(ranges={}, slopes={}, error=_DEFAULT_JOBS_ERROR, error_slope=0)
    samples, stand_ins = zip(*(_without_totals(case, name) for case in cases), strict=True)
    ranges = fit_ranges(samples, [feature for feature in samples[0] if feature != "share"])
    tables = []
    has_jobs = name == "destinations_from_jobs"
    side = 0 if name == "origins" else 1
    for case, features, shares in zip(cases, samples, stand_ins, strict=True):
        ratio = np.log(case.example.margins[side] / shares)
        standard = standardise(features.__getitem__, ranges).T
        # Merged zones must not outweigh the rest.
        weights = np.minimum(shares, np.quantile(shares, 0.75)) ** 0.5
        terms = standard * smallness(shares) if has_jobs else standard
        values = np.column_stack([terms, ratio])
        weights = weights / weights.sum()
        tables.append((values - weights @ values, weights / len(cases), standard))
    values, weights, standard = map(np.concatenate, zip(*tables, strict=True))
    system = values.T * weights @ values
    slopes = np.linalg.solve(
        system[:-1, :-1] + _RIDGES[name] * np.eye(len(ranges)), system[:-1, -1]
    )
    size = standard[:, list(ranges).index("size")] if "size" in ranges else np.zeros(len(values))
    error, error_slope = _fit_error(values[:, -1] - values[:, :-1] @ slopes, size, weights)
    if not has_jobs:
        error = max(error, _LEAST_BLIND_ERROR)
    named = dict(zip(ranges, slopes, strict=True))
    return SizeModel(
        ranges=ranges, slopes=named, error=error, error_slope=error_slope, fades=has_jobs
    )


@lru_cache(maxsize=1024)  # validation fits on the same tables many times
def _without_totals(case: Case, name: str) -> tuple[dict[str, Feature], Floats]:
    """A side's features and stand-in shares when its totals are hidden."""
    sizes = list(case.example.margins)
    side = 0 if name == "origins" else 1
    jobs = case.example.jobs if name == "destinations_from_jobs" else None
    sizes[side] = stand_in_shares(jobs, len(sizes[side]))
    _, features = example_features(case.example, case.variant, (sizes[0], sizes[1]))
    return dict(features.of_zones["destination" if side else "origin"]), sizes[side]


def _fit_error(residuals: Floats, size: Feature, weights: Floats) -> tuple[float, float]:
    """Fit a standard deviation exp(a + b × size) by Fisher scoring, and return exp(a) and b."""
    design = np.column_stack([np.ones(len(size)), size])
    squares = residuals**2 + 1e-4
    values = np.array([np.log(np.average(squares, weights=weights)) / 2, 0])
    information = 2 * design.T * weights @ design + 1e-3 * np.eye(2)
    for _ in range(10):
        excess = squares * np.exp(-2 * design @ values) - 1
        values += np.linalg.solve(information, (weights * excess) @ design)
    return float(np.exp(values[0])), float(values[1])
