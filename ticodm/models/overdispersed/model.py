"""`overdispersed`: Poisson-lognormal cells, conditioned on the constraints."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats
from ticodm.errors import InputError
from ticodm.models.overdispersed.evidence import scaled
from ticodm.models.overdispersed.expectation import Expectation, expect
from ticodm.models.overdispersed.field import PARTS, TERMS
from ticodm.models.overdispersed.known import gather_data
from ticodm.models.overdispersed.learning import Learned
from ticodm.models.overdispersed.mean_cost import COST_TERM, CostMatch, conflict
from ticodm.models.overdispersed.prior import SHIPPED, Prior, load_prior
from ticodm.models.sampler import CELLS, Arrays
from ticodm.problem.problem import Problem
from ticodm.tables.conditional import ConditionalTables

_PRIOR_SCALES = (0.01, 20)


class ExpectedTables:
    """Independent draws of the table, given an expected table and the field around it."""

    # Draws are independent, and the diagnostics of chains are there to show it.
    is_markov_chain = True
    dimensions: Mapping[str, tuple[str, ...]] = {
        "table": CELLS,
        "coefficient": ("term",),
        "scale": ("part",),
    }
    coordinates: Mapping[str, Sequence[str]] = {"term": TERMS, "part": PARTS}

    def __init__(self, problem: Problem, expectation: Expectation) -> None:
        self._shape, self._field = problem.shape, expectation.field
        self._window = np.ix_(expectation.rows, expectation.columns)
        data, banned = gather_data(problem, expectation)
        expected = np.where(banned, 0.0, expectation.table)
        self._median = median = np.where(banned, 0.0, expectation.median)
        self.notes: list[str] = []
        if banned.any():
            self.notes.append(
                f"{banned.sum():,} known zeros are too unlikely to be chance. They are taken for "
                "forbidden pairs, which say nothing about the other cells."
            )
        self._learned = Learned(self._field, expected, median, data) if data.size else None
        self._match = None
        if self._learned and (mean := problem.mean_cost):
            self._match = CostMatch(problem, self._field, median, self._learned, mean)
            if message := conflict(self._field, expected, data, mean):
                self.notes.append(message)
                warnings.warn(message, stacklevel=2)
        # A draw is rougher than the mean, so it is the safer test of how fast tables mix.
        typical = self._intensity(self._draw_departure(np.random.default_rng(0))[0])
        self._tables = ConditionalTables(problem.constraints, typical)

    def start(self, rng: Generator) -> Arrays:
        return {}

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        kept: Arrays = {
            "table": np.empty((draws, *self._shape), np.int32),
            "coefficient": np.empty((draws, len(TERMS))),
            "scale": np.empty((draws, len(PARTS))),
        }
        for draw in range(draws):
            departure, coefficients, kept["scale"][draw] = self._draw_departure(rng)
            if self._match:
                gap, tilt = self._match.gap(departure), self._match.tilt(departure)
                coefficients[COST_TERM] += tilt
                intensity = self._intensity(departure + tilt * self._field.terms[COST_TERM])
                kept["table"][draw] = self._match.draw_table(rng, self._tables, intensity, gap)
            else:
                kept["table"][draw] = self._tables.draw(rng, self._intensity(departure))
            kept["coefficient"][draw] = coefficients[: len(TERMS)]
        return kept

    def _draw_departure(self, rng: Generator) -> tuple[Floats, Floats, Floats]:
        if self._learned:
            return self._learned.draw(rng)
        scales = np.exp(rng.normal(self._field.log_scale_means, self._field.spreads))
        return *self._field.draw(rng, scales), scales

    def _intensity(self, departure: Floats) -> Floats:
        """The intensity of every cell, with the zones that have no trips put back."""
        intensity = scaled(self._median, departure)
        if intensity.shape == self._shape:
            return intensity
        whole = np.zeros(self._shape)
        whole[self._window] = intensity
        return whole


class Overdispersed(ExpectedTables):
    """The default model. `prior` replaces the shipped prior, and `prior_scale` widens it."""

    def __init__(
        self,
        problem: Problem,
        *,
        prior: str | Path | Prior = SHIPPED,
        prior_scale: float = 1.0,
    ) -> None:
        widening = _checked_scale(prior_scale)
        fitted = prior if isinstance(prior, Prior) else load_prior(prior)
        expectation = expect(problem, fitted, widening=widening)
        super().__init__(problem, expectation)
        self.settings: Mapping[str, Any] = {
            "prior": fitted.digest,
            "prior_variant": expectation.variant,
            "prior_scale": widening,
        }


def _checked_scale(scale: object) -> float:
    low, high = _PRIOR_SCALES
    if isinstance(scale, bool) or not isinstance(scale, Real) or not low <= float(scale) <= high:
        raise InputError(f"prior_scale must be a number from {low} to {high}, not {scale!r}.")
    return float(scale)
