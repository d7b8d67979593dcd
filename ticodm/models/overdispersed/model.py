"""`overdispersed`: Poisson-lognormal cells, conditioned on the constraints."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from ticodm.errors import InputError
from ticodm.models.overdispersed.field.gaussian import PARTS, TERMS, draw_scales
from ticodm.models.overdispersed.inference.conditioning import ConditionedField
from ticodm.models.overdispersed.inference.conflicts import (
    base_conflicts,
    sum_conflicts,
    survey_conflicts,
)
from ticodm.models.overdispersed.inference.drift import LEVEL_DRIFT, MODELLED_NOTE, gather_base
from ticodm.models.overdispersed.inference.evidence import Contrasts, gather_data, scaled
from ticodm.models.overdispersed.inference.large import LargeTables, suits_pair_list
from ticodm.models.overdispersed.inference.observed_sums import TablesGivenSums
from ticodm.models.overdispersed.inference.solving import sum_spreads
from ticodm.models.overdispersed.prior.crossing_prior import load_open_prior
from ticodm.models.overdispersed.prior.expectation import (
    Expectation,
    ExpectedTable,
    expect,
    expected_table,
)
from ticodm.models.overdispersed.prior.fitted import SHIPPED, Prior, load_prior
from ticodm.models.overdispersed.prior.open_table import expect_open
from ticodm.models.overdispersed.prior.separation import Variant
from ticodm.models.sampler import CELLS, Arrays
from ticodm.models.unused import OBSERVATIONS, jobs_beside_totals
from ticodm.problem.observations.bands import Bands
from ticodm.problem.observations.base_table import BaseTable
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.conditional import ConditionalTables, compact
from ticodm.tables.mixing import TableCheck

_PRIOR_SCALES = (0.01, 20)
_CELLS_PER_BATCH = 2**16


class ExpectedTables:
    """Independent draws of the table, given an expected table and the field around it."""

    is_markov_chain = True  # for the effective draws; `check_tables` is the test of bias
    draws_are_independent = True
    dimensions: Mapping[str, tuple[str, ...]] = {
        "table": CELLS,
        "coefficient": ("term",),
        "scale": ("part",),
    }
    coordinates: Mapping[str, Sequence[str]] = {"term": TERMS, "part": PARTS}

    def __init__(self, problem: Problem, expectation: Expectation) -> None:
        self._shape, self._field = problem.shape, expectation.field
        self._window = np.ix_(expectation.rows, expectation.columns)
        data = gather_data(problem, expectation)
        allowed = True if problem.support is None else problem.support[self._window]
        expected, self._median = expectation.table * allowed, expectation.median * allowed
        self.notes = list(expectation.notes)
        self._conditioned = self._given_sums = None
        base, constraints = gather_base(problem, expectation), problem.constraints
        doubts = [*survey_conflicts(problem, data, self._field, expected)]
        doubts += base_conflicts(problem, base, self._field, expected) if base else ()
        if data.size or base:
            field = ConditionedField(self._field, expected, self._median, data, base)
            self._conditioned = field
            self.notes += [MODELLED_NOTE] if field.base_is_modelled else []
        if len(data.observed.values):
            prior = Contrasts(data, data.fit(expected))
            spreads = sum_spreads(self._field, prior, np.ones(len(PARTS)))
            self._given_sums = TablesGivenSums(field, self._median, spreads)
            doubts += sum_conflicts(problem, prior, spreads)
        self.warnings = doubts
        for message in doubts:
            self.notes.append(message)
            warnings.warn(message, stacklevel=2)
        # A survey's trips are in every table, so only the others are drawn.
        self._sampled: Ints | None = None
        if data.surveyed and data.is_nested:
            self._sampled = np.zeros(self._shape, np.int64)
            self._sampled[self._window] = data.held(data.counts) * data.free
            constraints = constraints.less(self._sampled, problem.origins, problem.destinations)
            self._median = self._median * field.contrasts.unseen
        # A draw is rougher than the mean, so it is the safer test of how fast tables mix.
        typical = self._intensities(self._draw_departures(np.random.default_rng(0), 1)[0])[0]
        self._tables = ConditionalTables(constraints, typical)

    def start(self, rng: Generator) -> Arrays:
        return {}

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        # Small tables are drawn many at a time, so that threads seldom wait for Python.
        batch = max(_CELLS_PER_BATCH // self._median.size, 1)
        parts = [self._draw(rng, min(batch, draws - done)) for done in range(0, draws, batch)]
        return {name: np.concatenate([part[name] for part in parts]) for name in self.dimensions}

    def check_tables(self, rng: Generator, draws: int, _: object) -> TableCheck | None:
        def intensities(count: int) -> Floats:
            return self._intensities(self._draw_departures(rng, count)[0])

        return self._tables.check(rng, intensities, draws)

    def _draw(self, rng: Generator, count: int) -> Arrays:
        departures, coefficients, scales = self._draw_departures(rng, count)
        if self._given_sums:
            tables = np.stack([self._draw_given_sums(rng, each) for each in departures])
        else:
            tables = self._draw_tables(rng, departures)
        coefficients = coefficients[:, : len(TERMS)]
        return {"table": compact(tables), "coefficient": coefficients, "scale": scales}

    def _draw_tables(self, rng: Generator, departures: Floats) -> Ints:
        tables = self._tables.draw_each(rng, self._intensities(departures))
        return tables if self._sampled is None else tables + self._sampled

    def _draw_given_sums(self, rng: Generator, departure: Floats) -> Ints:
        def draw_at(moved: Floats) -> Ints:
            return self._draw_tables(rng, moved[None])[0][self._window]

        assert self._given_sums
        table = np.zeros(self._shape, np.int64)
        table[self._window] = self._given_sums.draw(rng, departure, draw_at)
        return table

    def _draw_departures(self, rng: Generator, count: int) -> tuple[Floats, ...]:
        """Stacked departures, their coefficients and their scales."""
        if self._conditioned:
            return self._conditioned.draw(rng, count)
        field = self._field
        scales = draw_scales(rng, field.spreads, count)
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
        crossing: dict[str, Any] = {}
        self._large = None
        expectation: Expectation | ExpectedTable
        if suits_pair_list(problem):
            expectation = expected_table(problem, fitted)
            self._large = LargeTables(problem, expectation, widening)
            self.notes = self._large.notes
        else:
            if problem.surroundings is None:
                expectation = expect(problem, fitted, widening=widening)
            else:
                expectation = expect_open(problem, fitted, load_open_prior(), widening=widening)
                crossing = {"open_prior": load_open_prior().digest}
                # This keeps a run from resuming draws whose base hardly told the share that stays.
                crossing |= {"level_drift": LEVEL_DRIFT} if problem.observation(BaseTable) else {}
            super().__init__(problem, expectation)
        self.unused = _unused(problem, expectation.variant)
        self.settings: Mapping[str, Any] = {
            "prior": fitted.digest,
            "prior_variant": expectation.variant,
            "prior_scale": widening,
            **crossing,
        }

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        return (
            self._large.advance(rng, draws) if self._large else super().advance(rng, state, draws)
        )

    def check_tables(self, rng: Generator, draws: int, _: object) -> TableCheck | None:
        if self._large:
            return self._large.check_tables(rng, draws)
        return super().check_tables(rng, draws, _)


def _unused(problem: Problem, variant: Variant) -> dict[str, str]:
    found = jobs_beside_totals(problem)
    if variant != "distances" and not problem.observation(Bands):
        why = "this prior has no use for it" if variant == "cost" else "the zones give the scale"
        found["cost_unit"] = why
    if variant != "centroids" and problem.account.entry("zones") and not problem.has_external_zones:
        found["centroids"] = "the zones are points themselves"
    if problem.is_known:
        found |= dict.fromkeys(OBSERVATIONS, "the known cells hold every trip")
    return found


def _checked_scale(scale: object) -> float:
    low, high = _PRIOR_SCALES
    if isinstance(scale, bool) or not isinstance(scale, Real) or not low <= float(scale) <= high:
        raise InputError(f"prior_scale must be a number from {low} to {high}, not {scale!r}.")
    return float(scale)
