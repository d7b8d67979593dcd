"""The field at two times: today, and when a base table was made.

Both have the prior's law, and each part of the one is correlated with the same part of the other.
A prior that is wide because it knows little of a place does not make that place change faster, so
the wider a coefficient's prior, the more of it the two times share.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.evidence.fitted import FIGURES
from ticodm.models.overdispersed.field.gaussian import (
    CELL,
    COEFFICIENTS,
    PARTS,
    SIZES,
    SMOOTH,
    TERMS,
    Field,
)
from ticodm.models.overdispersed.inference.evidence import Data, no_sums
from ticodm.models.overdispersed.prior.expectation import Expectation
from ticodm.problem.constraints import TOTAL
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Cells, Poisson, only
from ticodm.support.arrays import Floats, Mask
from ticodm.tables.pair_list import Values

_MOST_CORRELATION = 0.97  # set, for commuting: the largest drift then leaves a twentieth of it
MODELLED_DRIFT = 2.5  # set: for a base that is smoother than any count
MODELLED_NOTE = (
    "The base table is smoother than counts could be, so it is taken for a modelled one, with a "
    f"drift of {MODELLED_DRIFT:g}. Give --base-drift to set another."
)
_LEAST_SIZE_CORRELATION = 0.3


class Base(NamedTuple):
    """A base table, over the zones that have trips."""

    data: Data
    covered: Mask
    drift: float | None


def gather_base(problem: Problem, balanced: Problem, expectation: Expectation) -> Base | None:
    """Its counts are known cells of the earlier table, whose totals say nothing of today's.

    A side with no totals today takes no effects, so the base tells the sizes of its zones too.
    """
    base = only(problem.select(Cells, Poisson, earlier=True))
    window = np.ix_(expectation.rows, expectation.columns)
    if base is None or base.earlier is None:
        return None
    field, pairs = expectation.field, expectation.field.pairs
    counts, shares = np.asarray(base.values, float), np.ones((1, 1))
    if base.of.groups is None:
        counts = counts[window]
    else:
        expected = np.zeros(problem.shape)
        expected[window] = pairs.expand(expectation.table)
        counts, shares = (each[window] for each in base.of.share_out(counts, expected))
    covered = base.of.covered[window] & problem.space.allowed[window]
    counts = counts * covered
    covered &= np.outer(counts.any(1), counts.any(0))
    counts, covered = pairs.gather(counts), pairs.pick(covered)
    # The field says nothing of trips between external zones, so only their totals are used.
    free = ~problem.space.reports(*window)
    free = pairs.pick(free) & covered
    if not counts[free].any():
        covered, free = covered & ~free, np.zeros_like(free)
    if not len(cells := np.flatnonzero(covered & ~free)):
        return None
    summed = balanced.constraints.summed_axes or (TOTAL,)
    totals = {axes: pairs.sums(counts, axes) for axes in summed}
    slack = ((1 - pairs.pick(shares)) * field.noise_variance(np.ones(len(PARTS)))).ravel()[cells]
    data = Data(pairs, totals, free, cells, counts.ravel()[cells], no_sums(free.size), [])
    data = replace(data, slack=slack)
    return Base(data, covered, base.earlier.drift)


class FieldOverTime:
    """Today's field is the first of a stack, and any earlier one the second."""

    def __init__(self, field: Field, drift: float | None = None) -> None:
        """Without a drift there is only today."""
        self.field = field
        self.correlations = np.ones((len(PARTS), 1, 1))  # (part, time, time)
        # (term, time, time), which stand in for those of the first part
        self.term_correlations = np.ones((len(field.terms), 1, 1))
        if drift is not None:
            errors = np.concatenate([field.origin_errors, field.destination_errors])
            variance = np.median(errors[errors > 0]) ** 2 if errors.any() else 1.0
            of_sizes = max(1 - FIGURES.drift.size**2 / (2 * variance), _LEAST_SIZE_CORRELATION)
            # As in a random walk that is drawn back to the prior, for drift² times as long.
            self.correlations, self.term_correlations = (
                np.where(np.eye(2), 1, np.array(usual)[:, None, None] ** drift**2)
                for usual in ([*_part_correlations(field), of_sizes], _term_correlations(field))
            )

    def draw(self, rng: Generator, scales: Floats) -> tuple[Floats, Floats]:
        """(time, draw, origin, destination) for stacked scales, and today's coefficients."""
        sources = [each[None] for each in self.field.draw_sources(rng, scales)]
        if self.correlations.shape[1] > 1:
            shared = [self.term_correlations[:, 0, 1], *self.correlations[1:, 0, 1].tolist()]
            for part, change in enumerate(self.field.draw_sources(rng, scales)):
                change *= (1 - shared[part] ** 2) ** 0.5
                change += shared[part] * sources[part][0]
                sources[part] = np.stack([sources[part][0], change])
        return self.field.departure(sources), sources[COEFFICIENTS][0]

    def covariance(
        self, weights: Floats, scales: Floats, read: Sequence[int], times: Sequence[int]
    ) -> tuple[Floats, Floats]:
        """Of each cell and coefficient at some times, with a weighted sum of the cells `read`."""
        between = self.term_correlations[:, times][..., read]
        field, (sums, weighted) = self.field, self.field.split(weights)
        coefficients = np.einsum("ktr,rdk->tdk", between, field.term_sizes**2 * sums)
        coefficients *= scales[:, :1] ** 2

        def mixed(part: int, values: Values) -> Values:
            factors = self.correlations[part][np.ix_(times, read)][..., None] * scales[:, part] ** 2
            factors = factors[..., None, None].astype(values.dtype)
            return reduce(
                np.add, (factors[:, source] * values[source] for source in range(len(read)))
            )

        found = field.combine(coefficients, mixed(SMOOTH, field.smooth_covariance(weighted)))
        for part in (part for part in (CELL, SIZES) if part in field.active_parts):
            found += mixed(part, field.part_covariance(part, weights))
        return found, coefficients


def _part_correlations(field: Field) -> Floats:
    """Other trips have far more noise than commuting, and it is taken to change by as much."""
    found = np.array(FIGURES.drift.correlations)
    if field.family == "any_trip":
        shares = np.square(FIGURES.drift.noise_sizes / field.usual_noise_sizes)
        found[[CELL, SMOOTH]] = 1 - (1 - found[[CELL, SMOOTH]]) * np.minimum(shares, 1)
    return found


def _term_correlations(field: Field) -> Floats:
    """Those at which each coefficient changes by as much as it did between the censuses."""
    drift, fitted = FIGURES.drift, FIGURES.drift.correlations[0]
    # The prior `england-wales-2011` has other terms, and knows only districts like the fitted ones.
    sizes = field.term_sizes[: len(TERMS)] if field.family == "relative" else drift.term_sizes
    # A further term is the level of the trips that stay in an open area, or that of all trips,
    # which a base never tells, or the weight of detours.
    changes = np.full(len(field.terms), drift.level**2)
    changes[: len(TERMS)] = 2 * (1 - fitted) * np.square(sizes)
    variances = np.maximum(field.term_sizes**2, 1e-12)
    most = 1 if field.family == "any_trip" else _MOST_CORRELATION
    return np.clip(1 - changes / (2 * variances), fitted, most)
