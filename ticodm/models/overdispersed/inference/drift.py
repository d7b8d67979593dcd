"""The field at two times: today, and when a base table was made.

Both have the prior's law, and each part of the one is correlated with the same part of the other,
as in an Ornstein-Uhlenbeck process: a random walk that is drawn back to the prior. A prior that is
wide because it knows little of a place does not make that place change faster, so the wider a
coefficient's prior, the more of it the two times share.
"""

from collections.abc import Sequence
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
from ticodm.models.overdispersed.inference.evidence import Evidence, no_sums
from ticodm.models.overdispersed.prior.expectation import Expectation
from ticodm.problem.constraints import TOTAL
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Cells, Poisson, Sums, only
from ticodm.support.arrays import Floats, Mask
from ticodm.tables.pair_list import EntryValues

TODAY, EARLIER = 0, 1  # the places on an axis of times
MODELLED_DRIFT = 2.5  # set: for a base that is smoother than any count
MODELLED_NOTE = (
    "The base table is smoother than counts could be, so it is taken for a modelled one, with a "
    f"drift of {MODELLED_DRIFT:g}. Give --base-drift to set another."
)
_MOST_CORRELATION = 0.97  # set, for commuting: the largest drift then leaves a twentieth of it
_LEAST_SIZE_CORRELATION = 0.3  # over ten years, of the errors of predicted trip ends


class BaseEvidence(NamedTuple):
    """A base table as the evidence of an earlier time, on the field's list of pairs."""

    evidence: Evidence
    covered: Mask  # the entries that it tells of
    drift: float | None  # as a multiple of ten years' change, if the user said


def gather_base(
    problem: Problem, balanced: Problem, expectation: Expectation
) -> BaseEvidence | None:
    """The problem's base table as known cells of an earlier table, or None if it has none to use.

    The base has margins of its own on the sides where `balanced` has them, so its totals say
    nothing of today's. On any other side it tells the sizes of the zones too.
    """
    base = only(problem.select(Cells, Poisson, earlier=True))
    if base is None or base.earlier is None:
        return None
    field = expectation.field
    pairs = field.pairs
    window = np.ix_(expectation.rows, expectation.columns)
    table, shares = _on_our_zones(base, expectation, problem.shape)
    covered_cells = base.of.covered[window] & problem.space.allowed[window]
    table = table * covered_cells
    covered_cells &= np.outer(table.any(1), table.any(0))
    counts = pairs.gather(table)
    covered = pairs.pick(covered_cells)
    # The field says nothing of trips between external zones, so only their totals are used.
    free = pairs.pick(~problem.space.reports(*window)) & covered
    if not counts[free].any():
        covered = covered & ~free
        free = np.zeros_like(free)
    cells = np.flatnonzero(covered & ~free)
    if not len(cells):
        return None
    totals = {
        axes: pairs.sums(counts, axes) for axes in balanced.constraints.summed_axes or (TOTAL,)
    }
    # A count that was shared out among several cells does not tell the noise of each.
    unresolved = (1 - pairs.pick(shares)) * field.noise_variance(np.ones(len(PARTS)))
    evidence = Evidence(
        pairs,
        totals,
        free,
        cells,
        counts.ravel()[cells],
        no_sums(free.size),
        extra_variance=unresolved.ravel()[cells],
    )
    return BaseEvidence(evidence, covered, base.earlier.drift)


class FieldOverTime:
    """The joint prior of today's field and, if there is a base table, of the field of its time.

    Attributes:
        correlations: (part, time, time): between the times, for each part of the field.
        term_correlations: (term, time, time): for each coefficient, in place of its part's.
    """

    def __init__(self, field: Field, drift: float | None = None) -> None:
        """`drift` is the change as a multiple of ten years'. Without it there is only today."""
        self.field = field
        self.correlations = np.ones((len(PARTS), 1, 1))
        self.term_correlations = np.ones((len(field.terms), 1, 1))
        if drift is not None:
            self.correlations = _after_drift(_part_correlations(field), drift)
            self.term_correlations = _after_drift(_term_correlations(field), drift)

    def draw(self, rng: Generator, scales: Floats) -> tuple[Floats, Floats]:
        """Prior departures as (time, draw, *layout), and today's (draw, term) coefficients.

        `scales` is (draw, part). The earlier field is one autoregressive step from today's.
        """
        sources = [today[None] for today in self.field.draw_sources(rng, scales)]
        if self.correlations.shape[1] > 1:
            correlations = self.correlations[:, TODAY, EARLIER].tolist()
            correlations[COEFFICIENTS] = self.term_correlations[:, TODAY, EARLIER]
            for part, earlier in enumerate(self.field.draw_sources(rng, scales)):
                today = sources[part][TODAY]
                earlier *= (1 - correlations[part] ** 2) ** 0.5
                earlier += correlations[part] * today
                sources[part] = np.stack([today, earlier])
        return self.field.departure(sources), sources[COEFFICIENTS][TODAY]

    def covariance(
        self, weights: Floats, scales: Floats, weighted_times: Sequence[int], times: Sequence[int]
    ) -> tuple[Floats, Floats]:
        """The covariance of the field at some `times` with a weighted sum of its departures.

        `weights` is (time, draw, *layout) over the `weighted_times`, and `scales` is (draw, part).
        Returns that of each entry as (time, draw, *layout), and of each coefficient as (time, draw,
        term).
        """
        field = self.field
        term_sums, smooth_weights = field.split(weights)
        between = self.term_correlations[:, times][..., weighted_times]
        of_coefficients = np.einsum("ktr,rdk->tdk", between, field.term_sizes**2 * term_sums)
        of_coefficients *= scales[:, COEFFICIENTS, None] ** 2

        def across_times(part: int, covariances: EntryValues) -> EntryValues:
            """A part's covariances within each weighted time, scaled and carried to `times`."""
            correlations = self.correlations[part][np.ix_(times, weighted_times)]
            factors = correlations[..., None] * scales[:, part] ** 2
            factors = factors[..., None, None].astype(covariances.dtype)
            return reduce(np.add, (factors[:, k] * covariances[k] for k in range(len(covariances))))

        smooth = across_times(SMOOTH, field.smooth_covariance(smooth_weights))
        of_entries = field.combine(of_coefficients, smooth)
        for part in (CELL, SIZES):
            if part in field.active_parts:
                of_entries += across_times(part, field.part_covariance(part, weights))
        return of_entries, of_coefficients


def _on_our_zones(
    base: Sums[Cells, Poisson], expectation: Expectation, shape: tuple[int, int]
) -> tuple[Floats, Floats]:
    """A base's trips between the expectation's zones, and each cell's share of the base's cell.

    A base on coarser zones is shared out in proportion to the prior's table.
    """
    window = np.ix_(expectation.rows, expectation.columns)
    values = np.asarray(base.values, float)
    if base.of.groups is None:
        return values[window], np.ones((1, 1))
    expected = np.zeros(shape)
    expected[window] = expectation.field.pairs.expand(expectation.table)
    trips, shares = base.of.share_out(values, expected)
    return trips[window], shares[window]


def _after_drift(ten_years: Floats, drift: float) -> Floats:
    """(k, time, time): Ornstein-Uhlenbeck correlation matrices, from (k,) those over ten years.

    A random walk changes `drift` times as much in drift² times as long.
    """
    return np.where(np.eye(2), 1, ten_years[:, None, None] ** drift**2)


def _part_correlations(field: Field) -> Floats:
    """(part,): each part's correlation over ten years, from the censuses of 2011 and 2021."""
    correlations = np.array(FIGURES.drift.correlations)
    if field.family == "any_trip":
        # Other trips have far more noise than commuting, and it is taken to change by as much.
        noises = [CELL, SMOOTH]
        shares = np.square(FIGURES.drift.noise_sizes / field.usual_noise_sizes)
        correlations[noises] = 1 - (1 - correlations[noises]) * np.minimum(shares, 1)
    errors = np.concatenate([field.origin_errors, field.destination_errors])
    variance = np.median(errors[errors > 0]) ** 2 if errors.any() else 1.0
    of_sizes = max(1 - FIGURES.drift.size**2 / (2 * variance), _LEAST_SIZE_CORRELATION)
    return np.append(correlations, of_sizes)


def _term_correlations(field: Field) -> Floats:
    """(term,): each coefficient's correlation over ten years.

    It is matched so that, however wide its prior, it changes as much as it did from 2011 to 2021.
    """
    drift = FIGURES.drift
    fitted = drift.correlations[COEFFICIENTS]
    # The prior `england-wales-2011` has other terms, and knows only districts like the fitted ones.
    sizes = field.term_sizes[: len(TERMS)] if field.family == "relative" else drift.term_sizes
    # A further term is the level of the trips that stay in an open area, or that of all trips,
    # which a base never tells, or the weight of detours.
    change_variances = np.full(len(field.terms), drift.level**2)
    change_variances[: len(TERMS)] = 2 * (1 - fitted) * np.square(sizes)
    variances = np.maximum(field.term_sizes**2, 1e-12)
    most = 1 if field.family == "any_trip" else _MOST_CORRELATION
    return np.clip(1 - change_variances / (2 * variances), fitted, most)
