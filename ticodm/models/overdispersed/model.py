"""`overdispersed`: Poisson-lognormal cells, conditioned on the constraints."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
from numpy.random import Generator

from ticodm.errors import InputError
from ticodm.evidence.bands import Bands
from ticodm.evidence.base_table import BaseTable
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.models.overdispersed.field.gaussian import PARTS, TERMS, draw_scales
from ticodm.models.overdispersed.inference.conditioning import ConditionedField, FieldDraws
from ticodm.models.overdispersed.inference.conflicts import (
    base_conflicts,
    sum_conflicts,
    survey_conflicts,
)
from ticodm.models.overdispersed.inference.drift import MODELLED_NOTE, gather_base
from ticodm.models.overdispersed.inference.evidence import (
    gather_data,
    observed_sums,
    scaled,
    stacked,
)
from ticodm.models.overdispersed.inference.scales import ScalePosterior, last_sums_law
from ticodm.models.overdispersed.inference.tables import (
    IntensitiesGivenSums,
    TablesGivenSums,
    WholeTables,
)
from ticodm.models.overdispersed.prior.choice import ASSUMED_COMMUTING, borrowed_from_commuting
from ticodm.models.overdispersed.prior.expectation import expect, listing_note, suits_short_list
from ticodm.models.overdispersed.prior.fitted import SHIPPED, Prior, load_prior
from ticodm.models.overdispersed.prior.open_areas import expect_open, load_open_prior
from ticodm.models.overdispersed.prior.separation import Variant
from ticodm.models.sampler import CELLS, OBSERVATIONS, Arrays, jobs_beside_totals
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats
from ticodm.support.cores import in_parallel
from ticodm.tables.conditional import compact
from ticodm.tables.mixing import TableCheck
from ticodm.tables.pair_list import PairList

_PRIOR_SCALES = (0.01, 20)
_CELLS_PER_BATCH = 2**16
_PILOT_DRAWS = 16


class Overdispersed:
    """The default model. `prior` replaces the shipped prior, and `prior_scale` widens it."""

    is_markov_chain = True  # for the effective draws; `check_tables` is the test of bias
    draws_are_independent = True
    dimensions: Mapping[str, tuple[str, ...]] = {
        "table": CELLS,
        "coefficient": ("term",),
        "scale": ("part",),
    }
    coordinates: Mapping[str, Sequence[str]] = {"term": TERMS, "part": PARTS}

    def __init__(
        self,
        problem: Problem,
        *,
        prior: str | Path | Prior = SHIPPED,
        prior_scale: float = 1.0,
    ) -> None:
        given, problem = problem, _with_exact_ends(problem)
        widening, shorten = _checked_scale(prior_scale), suits_short_list(problem)
        fitted, crossing = prior if isinstance(prior, Prior) else load_prior(prior), {}
        if problem.has_external_zones:
            expectation = expect_open(problem, fitted, load_open_prior(), widening=widening)
            crossing = {"open_prior": load_open_prior().digest}
        else:
            expectation = expect(problem, fitted, widening=widening, shorten=shorten)
        self.settings: Mapping[str, Any] = {
            "prior": fitted.digest,
            "prior_variant": expectation.variant,
            "prior_scale": widening,
            **crossing,
        }
        self.unused = _unused(given, expectation.variant)
        self._field, self._expectation = expectation.field, expectation
        self._notes = [*expectation.notes, *borrowed_from_commuting(problem)]
        if isinstance(self._field.pairs, PairList):
            self._notes.append(listing_note(self._field.pairs))
        self._told: set[str] = set()
        self._condition(given)

    def given(self, problem: Problem, *, is_rough: bool = False) -> "Overdispersed":
        """The same prior with other observations. A rough one gives only its expected table."""
        other = copy.copy(self)
        other._condition(problem, is_rough=is_rough)
        return other

    def law_of_last_sums(self, problem: Problem, near: "Overdispersed") -> ScalePosterior:
        """That of one more observation than this has, linearised at the mean of another fit."""
        sums = [each.sums(problem) for each in observed_sums(problem)]
        data, pilots = gather_data(_with_exact_ends(problem), self._expectation, sums), None
        if len(data.cells) or problem.observation(BaseTable):
            streams = [np.random.default_rng([0, k]) for k in range(_PILOT_DRAWS)]
            drawn = in_parallel(lambda rng: self._intensities(rng, 1)[1].departures, streams)
            pilots = np.concatenate([*drawn])
        return last_sums_law(self._field, data, near._working, self._working, pilots)

    def _condition(self, problem: Problem, *, is_rough: bool = False) -> None:
        self.notes, self._is_rough, expectation = [*self._notes], is_rough, self._expectation
        self.warnings: list[str] = []
        self._lock, self._is_prepared = Lock(), False
        field, sums = self._field, [each.sums(problem) for each in observed_sums(problem)]
        given, problem = problem, _with_exact_ends(problem)
        data, base = gather_data(problem, expectation, sums), gather_base(problem, expectation)
        self._mean, self._median = expectation.table, expectation.median
        if problem.support is not None:
            allowed = field.pairs.pick(
                problem.support[np.ix_(expectation.rows, expectation.columns)]
            )
            self._mean, self._median = self._mean * allowed, self._median * allowed
        if not is_rough:
            doubts = [*survey_conflicts(problem, data, field, self._mean)]
            doubts += base_conflicts(problem, base, field, self._mean) if base else ()
            for message in (*doubts, *sum_conflicts(problem, data, field, self._mean)):
                self._warn(message if problem.trip_kind else f"{message} {ASSUMED_COMMUTING}")
        self._tables, self._working = WholeTables(given, expectation, data), self._mean
        self._data = data
        self._conditioned: ConditionedField | None = None
        self._given_sums: IntensitiesGivenSums | None = None
        self._with_sums: TablesGivenSums | None = None
        if not (data.size or base):
            return
        found = ConditionedField(field, self._mean, self._median, data, base, self._warn, is_rough)
        self.notes += [MODELLED_NOTE] if found.base_is_modelled else []
        if len(data.observed.values):
            self._given_sums = IntensitiesGivenSums(found, self._median, self._warn)
            self._sums = stacked(sums)
            if self._sums.groups is not None:
                self._sums = self._sums.linear_at(self._tables.whole(found.contrasts.working))
        self._conditioned, self._working, unseen = found, found.mean, found.contrasts.unseen
        self._mean, self._median = found.mean * unseen, self._median * unseen

    def expected_table(self) -> Floats:
        """The mean of the draws, near enough, without making any."""
        means = self._mean
        if self._given_sums:
            means = self._given_sums.mean_trips(means)
        elif self._data.end_errors:
            means = self._data.fit(means, self._data.held_counts)
        return self._tables.mean(means)

    def start(self, rng: Generator) -> Arrays:
        self._prepare()
        return {}

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        self._prepare()
        # Small tables are drawn many at a time, so that threads seldom wait for Python.
        batch = max(_CELLS_PER_BATCH // self._median.size, 1)
        parts = [self._draw(rng, min(batch, draws - done)) for done in range(0, draws, batch)]
        if len(parts) == 1:
            return parts[0]
        return {name: np.concatenate([part[name] for part in parts]) for name in self.dimensions}

    def check_tables(self, rng: Generator, draws: int, _: object) -> TableCheck | None:
        self._prepare()
        return self._tables.check(rng, lambda count: self._intensities(rng, count)[0], draws)

    def _prepare(self) -> None:
        """Only a run with draws needs the tables' sampler, whose pilots take a while."""
        with self._lock:
            if self._is_prepared:
                return
            # A draw is rougher than the mean, so it is the safer test of how fast tables mix.
            self._tables.prepare(self._intensities(np.random.default_rng(0), 1)[0][0])
            if self._given_sums:
                self._with_sums = TablesGivenSums(self._given_sums, self._tables, self._sums)
            self._is_prepared = True

    def _draw(self, rng: Generator, count: int) -> Arrays:
        if self._with_sums:
            tables, drawn = self._with_sums.draw(rng, count)
        else:
            intensities, drawn = self._intensities(rng, count)
            tables = self._tables.draw(rng, intensities)
        coefficients = drawn.coefficients[:, : len(TERMS)]
        return {"table": compact(tables), "coefficient": coefficients, "scale": drawn.scales}

    def _intensities(self, rng: Generator, count: int) -> tuple[Floats, FieldDraws]:
        if self._conditioned:
            drawn = self._conditioned.draw(rng, count)
        else:
            scales = draw_scales(rng, self._field.spreads, count)
            drawn = FieldDraws(*self._field.draw(rng, scales), scales, np.zeros((count, 0)))
        intensities = scaled(self._median, drawn.departures)
        if ends := self._data.end_errors:  # no constraint will balance them
            sources = (
                drawn.sources if drawn.sources.size else rng.standard_normal((count, len(ends)))
            )
            intensities = np.array([*map(self._data.free_trips, intensities, sources)])
        return intensities, drawn

    def _warn(self, message: str) -> None:
        if self._is_rough or message in self.warnings:
            return
        self.warnings.append(message)
        self.notes.append(message)
        if message not in self._told:  # by the model that this is a copy of
            self._told.add(message)
            warnings.warn(message, stacklevel=2)


def _with_exact_ends(problem: Problem) -> Problem:
    """Intensities are balanced to estimated trip ends as to any, and then take their errors."""
    ends = problem.observation(EstimatedEnds)
    return ends.as_if_exact(problem) if ends else problem


def _unused(problem: Problem, variant: Variant) -> dict[str, str]:
    found = jobs_beside_totals(problem)
    if variant != "distances" and not problem.observation(Bands):
        why = "this prior has no use for it" if variant == "cost" else "the zones give the scale"
        found["cost_unit"] = why
    if variant != "centroids" and problem.account.entry("zones") and not problem.has_external_zones:
        found["centroids"] = "the zones are points themselves"
    if problem.is_known:
        # Counts still correct the flows on the links.
        found |= dict.fromkeys({*OBSERVATIONS} - {"counts"}, "the known cells hold every trip")
    return found


def _checked_scale(scale: object) -> float:
    low, high = _PRIOR_SCALES
    if isinstance(scale, bool) or not isinstance(scale, Real) or not low <= float(scale) <= high:
        raise InputError(f"prior_scale must be a number from {low} to {high}, not {scale!r}.")
    return float(scale)
