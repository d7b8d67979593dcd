"""Fitting a surface's network by Poisson likelihood, with row and column effects profiled out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from ticodm.fitting.cases import Case, Sample
from ticodm.models.overdispersed.prior.fitted import Network, Range, Surface
from ticodm.models.overdispersed.prior.separation import Feature
from ticodm.models.overdispersed.prior.surface import Layers, activations, layers_of, standardise
from ticodm.support.arrays import Floats, Ints
from ticodm.support.parallel import map_in_order
from ticodm.tables.fitting import scale_cells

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
