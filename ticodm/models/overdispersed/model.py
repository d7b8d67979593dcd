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
from ticodm.tables.compact import compact
from ticodm.tables.conditional import ConditionalTables

_PRIOR_SCALES = (0.01, 20)
_CELLS_PER_BATCH = 2**16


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
        typical = self._intensities(self._draw_departures(np.random.default_rng(0), 1)[0])[0]
        self._tables = ConditionalTables(problem.constraints, typical)

    def start(self, rng: Generator) -> Arrays:
        return {}

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        # Small tables are drawn many at a time, so that threads seldom wait for Python.
        batch = max(_CELLS_PER_BATCH // self._median.size, 1)
        parts = [self._draw(rng, min(batch, draws - done)) for done in range(0, draws, batch)]
        return {name: np.concatenate([part[name] for part in parts]) for name in self.dimensions}

    def _draw(self, rng: Generator, count: int) -> Arrays:
        departures, coefficients, scales = self._draw_departures(rng, count)
        if match := self._match:
            gaps, tilts = np.transpose([(match.gap(each), match.tilt(each)) for each in departures])
            coefficients[:, COST_TERM] += tilts
            departures += tilts[:, None, None] * self._field.terms[COST_TERM]
            pairs = zip(self._intensities(departures), gaps, strict=True)
            tables = np.stack([match.draw_table(rng, self._tables, *pair) for pair in pairs])
        else:
            tables = self._tables.draw_each(rng, self._intensities(departures))
        coefficients = coefficients[:, : len(TERMS)]
        return {"table": compact(tables), "coefficient": coefficients, "scale": scales}

    def _draw_departures(self, rng: Generator, count: int) -> tuple[Floats, ...]:
        """Stacked departures, their coefficients and their scales."""
        if self._learned:
            drawn = [self._learned.draw(rng) for _ in range(count)]
            return tuple(map(np.stack, zip(*drawn, strict=True)))
        field = self._field
        scales = np.exp(rng.normal(field.log_scale_means, field.spreads, (count, len(PARTS))))
        return *field.draw(rng, scales), scales

    def _intensities(self, departures: Floats) -> Floats:
        """The intensity of every cell, with the zones that have no trips put back."""
        intensities = scaled(self._median, departures)
        if intensities.shape[1:] == self._shape:
            return intensities
        whole = np.zeros((len(intensities), *self._shape))
        whole[:, self._window[0], self._window[1]] = intensities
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
