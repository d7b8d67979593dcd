"""`overdispersed`: Poisson-lognormal cells, conditioned on the evidence.

The log intensity is an expected table (`prior/`) plus a Gaussian field (`field/`). The field is
conditioned on the problem's sums (`inference/`), and a draw of it is then an intensity.
"""

import copy
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from ticodm.errors import InputError
from ticodm.models.overdispersed.field.gaussian import PARTS, TERMS, draw_scales
from ticodm.models.overdispersed.inference.conditioning import ConditionedField, FieldDraws
from ticodm.models.overdispersed.inference.conflicts import conflicts
from ticodm.models.overdispersed.inference.drift import MODELLED_NOTE, gather_base
from ticodm.models.overdispersed.inference.evidence import (
    Evidence,
    LinearSums,
    gather_evidence,
    intensity_at,
    linear_sums,
    stack_sums,
)
from ticodm.models.overdispersed.inference.scales import (
    ScalePosterior,
    last_sums_law,
    misfits_without,
)
from ticodm.models.overdispersed.inference.tables import (
    FREE_MEANS,
    SOURCES,
    FreeTrips,
    IntensitiesGivenSums,
    MeetSums,
)
from ticodm.models.overdispersed.prior.choice import ASSUMED_COMMUTING, borrowed_from_commuting
from ticodm.models.overdispersed.prior.expectation import (
    Expectation,
    expect_closed,
    listing_note,
    suits_short_list,
)
from ticodm.models.overdispersed.prior.fitted import SHIPPED, Prior, load_prior
from ticodm.models.overdispersed.prior.open_areas import expect_open, load_open_prior
from ticodm.models.overdispersed.prior.periods import shares_one_pattern, with_periods
from ticodm.models.sampler import INTENSITY, OBSERVATIONS, Arrays, Fit, jobs_beside_totals
from ticodm.models.whole_numbers import WholeNumbers
from ticodm.problem.estimates import as_if_exact
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Cells, Gaussian, Poisson, Sums, Weighted
from ticodm.remarks import Remark, warning
from ticodm.support.arrays import Floats
from ticodm.support.cores import in_parallel
from ticodm.tables.mixing import TableCheck
from ticodm.tables.pair_list import PairList

_PRIOR_SCALES = (0.01, 20)  # the least and the most that a user may give
# Small tables are drawn many at a time, so that threads seldom wait for Python.
_CELLS_PER_BATCH = 2**16
_PILOT_DRAWS = 16  # of the field, whose spread stands for what counts of cells have taught


def prior_of(
    problem: Problem, prior: Prior, *, widening: float = 1.0, shorten: bool = False
) -> Expectation:
    """A problem's prior: its expected table, and the field around that table.

    A run and its forecasts both take it from here. `widening` multiplies the spreads that were
    fitted, and `shorten` allows a large table to be modelled on a short list of its pairs.
    """
    return with_periods(_daily_prior(problem, prior, widening, shorten), problem, prior)


def _daily_prior(problem: Problem, prior: Prior, widening: float, shorten: bool) -> Expectation:
    """The prior of a problem that knows nothing of its periods."""
    balanced = as_if_exact(problem)
    if balanced.space.has_external_zones:
        return expect_open(balanced, prior, load_open_prior(), widening=widening)
    return expect_closed(balanced, prior, widening=widening, shorten=shorten)


class Overdispersed(Fit):
    """The default model. Its draws are independent, so `check_tables` is its test of bias."""

    draws_are_independent = True
    has_expected_table = True
    dimensions: Mapping[str, tuple[str, ...]] = {"coefficient": ("term",), "scale": ("part",)}
    coordinates: Mapping[str, Sequence[str]] = {"term": TERMS, "part": PARTS}

    def __init__(
        self,
        problem: Problem,
        *,
        prior: str | Path | Prior = SHIPPED,
        prior_scale: float = 1.0,
    ) -> None:
        """`prior` replaces the shipped prior, and `prior_scale` widens it."""
        widening = _checked_scale(prior_scale)
        self._problem = problem
        self._balanced = as_if_exact(problem)
        shorten = suits_short_list(self._balanced)
        fitted = prior if isinstance(prior, Prior) else load_prior(prior)
        self._prior = _daily_prior(problem, fitted, widening, shorten)
        self.batch_size = max(_CELLS_PER_BATCH // self._prior.median.size, 1)
        settings: dict[str, Any] = {
            "prior": fitted.digest,
            "prior_variant": self._prior.variant,
            "prior_scale": widening,
        }
        if problem.space.has_external_zones:
            settings["open_prior"] = load_open_prior().digest
        self.settings = settings
        self._prior_notes = [*self._prior.notes, *borrowed_from_commuting(problem)]
        if isinstance(self._prior.field.pairs, PairList):
            self._prior_notes.append(listing_note(self._prior.field.pairs))
        self._told: set[str] = set()  # shared with every fit that `condition_on` makes
        self._sums = [linear_sums(sums) for sums in problem.select(Weighted, Gaussian)]
        self._prior = self._with_periods(fitted)
        self._condition(self._sums, mean_only=False)

    def condition_on(
        self, sums: Sums[Weighted, Gaussian], *, mean_only: bool = False
    ) -> "Overdispersed":
        """The fit to the problem's evidence and to these further sums, under the same prior.

        With `mean_only` it is quicker and warns of nothing, but gives only its expected table.
        """
        fit = copy.copy(self)
        fit._condition([*self._sums, linear_sums(sums)], mean_only=mean_only)
        return fit

    @property
    def intensity(self) -> Floats:
        """The mean intensity of all trips, on the field's list of pairs."""
        return self._intensity

    def misfits(self, sums: Sums[Weighted, Gaussian], near: Floats) -> Floats:
        """(sum,): some further sums less this fit's, linearised at another fit's `intensity`."""
        values = misfits_without(self._evidence_with(sums), near, self._intensity)[1]
        return values[-len(sums.values) :]

    def predict(self, sums: Sums[Weighted, Gaussian], near: Floats) -> ScalePosterior:
        """The Gaussian law of some further sums' `misfits`, given this fit's evidence."""
        evidence = self._evidence_with(sums)
        pilots = None
        if len(evidence.cells) or self._has_base:
            streams = [np.random.default_rng([0, k]) for k in range(_PILOT_DRAWS)]
            drawn = in_parallel(lambda rng: self._draw_field(rng, 1).departures, streams)
            pilots = np.concatenate([*drawn])
        return last_sums_law(self._prior.field, evidence, near, self._intensity, pilots)

    def expected_table(self) -> Floats:
        """(origin, destination): the posterior mean of the tables, with no draws."""
        means = self._free_mean
        if self._given_sums:
            means = self._given_sums.mean_trips(means)
        elif self._evidence.end_errors:
            means = self._evidence.balanced(means, self._evidence.held_counts)
        return self._free_trips.mean_table(means)

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        """Independent draws of the free trips' intensity, the coefficients and the scales."""
        if self._given_sums:
            drawn, means = self._given_sums.draw(rng, draws)
            intensities = self._given_sums.leaning(means, drawn.sources)
            arrays = {INTENSITY: intensities, FREE_MEANS: means, SOURCES: drawn.sources}
        else:
            drawn = self._draw_field(rng, draws)
            arrays = {INTENSITY: self._intensities(rng, drawn)}
        return arrays | {"coefficient": drawn.coefficients[:, : len(TERMS)], "scale": drawn.scales}

    def check_tables(self, rng: Generator, draws: int, variable: object) -> TableCheck | None:
        """Test that the whole-number tables of fresh intensities have mixed."""

        def intensities(count: int) -> Floats:
            return self._intensities(rng, self._draw_field(rng, count))

        return self._whole_numbers.check(rng, intensities, draws)

    def unused(self, problem: Problem) -> dict[str, str]:
        """The inputs that this prior's variant, or a known table, has no use for, and why."""
        unused = jobs_beside_totals(problem)
        variant = self._prior.variant
        needs_unit = any(observation.uses_cost_unit for observation in problem.observations)
        if variant == "cost" and not needs_unit:
            unused["cost_unit"] = "this prior has no use for it"
        elif variant != "distances" and not needs_unit:
            unused["cost_unit"] = "the zones give the scale"
        has_zones = problem.account.entry("zones") is not None
        if variant != "centroids" and has_zones and not problem.space.has_external_zones:
            unused["centroids"] = "the zones are points themselves"
        if problem.is_known:
            # Counts still correct the flows on the links.
            unused |= dict.fromkeys({*OBSERVATIONS} - {"counts"}, "the known cells hold every trip")
        return unused

    def _with_periods(self, fitted: Prior) -> Expectation:
        """The daily prior, moved by what the periods add to the problem's other evidence."""
        problem = self._problem
        pattern = None
        if shares_one_pattern(problem):
            if problem.select(Cells, Poisson, earlier=True):  # a base shows the same tides already
                return self._prior
            if self._sums:
                self._condition(self._sums, mean_only=True)
                pattern = self._intensity
        return with_periods(self._prior, problem, fitted, pattern)

    def _condition(self, sums: Sequence[LinearSums], *, mean_only: bool) -> None:
        """Condition the prior on the problem's counts of cells and on these weighted sums.

        This sets all that differs between two fits under one prior, and the stages.
        """
        problem = self._problem
        prior = self._prior
        field = prior.field
        self._mean_only = mean_only
        self.remarks: list[Remark] = [Remark(note) for note in self._prior_notes]
        self._evidence = evidence = gather_evidence(problem, self._balanced, prior, sums)
        base = gather_base(problem, self._balanced, prior)
        self._has_base = base is not None
        mean = prior.table
        median = prior.median
        if problem.support is not None:
            allowed = field.pairs.pick(problem.support[np.ix_(prior.rows, prior.columns)])
            mean = mean * allowed
            median = median * allowed
        if not mean_only:
            for message in conflicts(problem, self._balanced, evidence, base, field, mean):
                self._warn(message if problem.trip_kind else f"{message} {ASSUMED_COMMUTING}")

        # The mean intensity of all trips, and the mean and median of those that nobody has seen.
        self._intensity = mean
        self._free_mean = mean
        self._free_median = median
        self._posterior: ConditionedField | None = None
        self._given_sums: IntensitiesGivenSums | None = None
        if evidence.size or base:
            # If the known cells hold every trip, no draw depends on how well the field settles.
            warn = (lambda _: None) if problem.is_known else self._warn
            posterior = ConditionedField(
                field, mean, median, evidence, base, warn, mean_only=mean_only
            )
            if posterior.base_is_modelled:
                self.remarks.append(Remark(MODELLED_NOTE))
            if len(evidence.observed.values):
                self._given_sums = IntensitiesGivenSums(posterior, median, self._warn)
            self._posterior = posterior
            self._intensity = posterior.mean
            self._free_mean = posterior.mean * posterior.readings.unseen_share
            self._free_median = median * posterior.readings.unseen_share

        self._free_trips = free_trips = FreeTrips(problem, prior, evidence)
        self._whole_numbers = WholeNumbers(
            free_trips.constraints,
            self._typical_intensity,
            free_trips.window,
            free_trips.sampled,
            free_trips.group_totals,
        )
        self.stages = [self._whole_numbers]
        if self._posterior and self._given_sums and self._given_sums.scatter_matters:
            every_sum = stack_sums(sums)
            if every_sum.groups is not None:
                working = free_trips.window.expand(self._posterior.readings.working)
                every_sum = every_sum.linear_at(working)
            moves = MeetSums(self._given_sums, free_trips, self._whole_numbers, every_sum)
            self.stages = [self._whole_numbers, moves]

    def _evidence_with(self, sums: Sums[Weighted, Gaussian]) -> Evidence:
        """The problem's evidence, with these further sums last."""
        every_sum = [*self._sums, linear_sums(sums)]
        return gather_evidence(self._problem, self._balanced, self._prior, every_sum)

    def _draw_field(self, rng: Generator, count: int) -> FieldDraws:
        """Draws of the field: from its posterior, or from its prior if nothing informs it."""
        if self._posterior:
            return self._posterior.draw(rng, count)
        scales = draw_scales(rng, self._prior.field.spreads, count)
        return FieldDraws(*self._prior.field.draw(rng, scales), scales, np.zeros((count, 0)))

    def _intensities(self, rng: Generator, drawn: FieldDraws) -> Floats:
        """The intensity of the free trips at each draw of the field, on its list of pairs."""
        intensities = intensity_at(self._free_median, drawn.departures)
        end_errors = self._evidence.end_errors
        if not end_errors:
            return intensities
        # No constraint will balance them to the trip ends, so that is done here.
        sources = drawn.sources
        if not sources.size:
            sources = rng.standard_normal((len(intensities), len(end_errors)))
        return np.array([*map(self._evidence.free_trips, intensities, sources)])

    def _typical_intensity(self) -> Floats:
        """One fixed draw of the intensity, to tune the tables' sampler at.

        It is rougher than the mean, so a safer test of how fast tables mix.
        """
        rng = np.random.default_rng(0)
        return np.asarray(self._intensities(rng, self._draw_field(rng, 1))[0])

    def _warn(self, message: str) -> None:
        """Keep a warning for the run's summary, and give it now unless that has been done."""
        if self._mean_only or warning(message) in self.remarks:
            return
        self.remarks.append(warning(message))
        if message not in self._told:
            self._told.add(message)
            warnings.warn(message, stacklevel=2)


def _checked_scale(scale: object) -> float:
    """The user's `prior_scale`, if it is a number within its limits."""
    low, high = _PRIOR_SCALES
    if isinstance(scale, bool) or not isinstance(scale, Real) or not low <= float(scale) <= high:
        raise InputError(f"prior_scale must be a number from {low} to {high}, not {scale!r}.")
    return float(scale)
