"""The posterior of the field, given counts of cells, observed sums and any base table.

It is a Laplace approximation. Gauss-Newton steps find the mode, and the evidence is linearised
there, which makes the posterior Gaussian for each value of the scales. The scales are fitted by
their marginal likelihood (`scales.py`), in turn with the mode. A draw takes its scales first, and
then its field by Matheron's rule.

With K the prior covariance of the field and y = G·departure + noise its readings, the *multipliers*
are (GKG' + noise)⁻¹ y, and the posterior mean is KG' times them. Few readings are solved for by
Cholesky factors, and many by preconditioned conjugate gradients (`solving.py`).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.models.overdispersed.field.gaussian import PARTS, Field, draw_scales, pilot_batches
from ticodm.models.overdispersed.inference.drift import (
    EARLIER,
    MODELLED_DRIFT,
    TODAY,
    BaseEvidence,
    FieldOverTime,
)
from ticodm.models.overdispersed.inference.evidence import Evidence, Readings, intensity_at
from ticodm.models.overdispersed.inference.scales import (
    ScalePosterior,
    block_scale_posterior,
    informative_block,
    informative_readings,
    scale_posterior,
)
from ticodm.models.overdispersed.inference.solving import (
    JointReadings,
    Preconditioner,
    conjugate_gradients,
)
from ticodm.support.arrays import Floats
from ticodm.support.cores import in_parallel

# Up to this many readings are solved directly. Of more, this many decide the scales.
MOST_DENSE = 400
# In a larger table the scales come from the factors, since each reading would cost a pass over it.
MOST_PASSED_CELLS = 20_000
# Sums have no such short cut, so in a large table fewer of them decide the scales.
_PASSED_ENTRIES = 2**26  # in all their passes together
_FEWEST_PASSES = 64

_MOST_STEPS = 60  # of Gauss-Newton
_SETTLED_SCALES = 0.1  # the change of a log scale that ends their fit
_FIRST_ROUND_SLACK = 5  # times the tolerance: that round is only for the variances and the scales
_LARGEST_TO_USUAL = 20  # the largest change of a log intensity may be so many times the tolerance
_LARGEST_VARIANCE = 4.0  # of a log intensity
# The change of a log scale, or of a usual log intensity, that outdates a preconditioner.
_STALE = 0.7
# Of conjugate gradients, in standard deviations. The preconditioner then explains most of what is
# left, and the error adds about 2% to the variance.
_DRAW_TOLERANCE = 0.2
_PILOT_TOLERANCE = 0.4  # variances from a few draws are far rougher than this
_SMOOTH_MISFIT = 0.35  # a base is modelled if its χ² is below this share of what counts would have
_FEWEST_DEGREES = 30  # of freedom, for that test

_STOPPED = (
    "The solver that fits the table to the evidence stopped at its limit of iterations, so the "
    "draws may not follow the evidence as they should. Look for evidence that contradicts the "
    "rest, or whose stated errors are too small."
)


class _Effort(NamedTuple):
    """How closely the mode and the scales are fitted."""

    rounds: int  # of finding the mode and then the scales
    tolerance: float  # the usual change of a log intensity that ends the search for the mode


# Each iteration passes over the whole table, and many readings take many iterations.
_FOR_FEW_READINGS = _Effort(4, 0.002)
_FOR_MANY_READINGS = _Effort(2, 0.015)


class FieldDraws(NamedTuple):
    """Some draws of today's field."""

    departures: Floats  # (draw, *layout): of the log intensity from its prior median
    coefficients: Floats  # (draw, term)
    scales: Floats  # (draw, part)
    sources: Floats  # (draw, source): of the errors that sums share, and then of the trip ends


class _DrawsOverTime(NamedTuple):
    """Some draws of the field at given scales, at one time or both."""

    departures: Floats  # (time, draw, *layout)
    coefficients: Floats  # today's
    sources: Floats
    prior_departures: Floats  # the draws of the prior that they were made from


class ConditionedField:
    """The Laplace approximation to the posterior of the field, and independent draws from it.

    Today's readings decide the scales. A base table does not, as it may be modelled or expanded.

    Attributes:
        mean: Today's posterior mean intensity, balanced to the constraints.
        readings: Today's evidence, linearised there.
        base_is_modelled: Whether the base proved too smooth for counts, and took a larger drift.
    """

    def __init__(
        self,
        field: Field,
        mean: Floats,
        median: Floats,
        evidence: Evidence,
        base: BaseEvidence | None,
        warn: Callable[[str], None],
        *,
        mean_only: bool = False,
    ) -> None:
        """Fit the posterior. `mean` and `median` are the prior's intensities.

        With `mean_only` it stops at a rough `mean` under the prior's scales, and cannot draw.
        """
        self._field = field
        self._warn = warn
        self._over_time = FieldOverTime(field, (base.drift or 1.0) if base else None)
        self._evidence_by_time = [evidence, base.evidence] if base else [evidence]
        self._is_dense = base is None and evidence.size <= MOST_DENSE
        self._effort = _FOR_FEW_READINGS if self._is_dense else _FOR_MANY_READINGS
        self._preconditioner = Preconditioner(field, self._evidence_by_time, mean)
        self._readings_by_time = [Readings(evidence, evidence.balanced(mean))]
        self._posterior_of_scales = self._choose_readings_for_scales()

        # The state of the search. The mean intensity at each time is `_centres` × exp(`_modes`).
        everywhere = np.ones(mean.shape, bool)
        self._covered = np.stack([everywhere, base.covered] if base else [everywhere])
        self._centres = self._covered * mean
        self._modes = self._starting_modes()
        self._multipliers = np.zeros((1, sum(seen.size for seen in self._evidence_by_time)))
        self._log_scales = field.log_scale_means
        self._scale_posterior: ScalePosterior | None = None
        self._is_settled = False
        self.base_is_modelled = False

        self._find_first_mode(may_be_modelled=base is not None and base.drift is None)
        if not mean_only:
            self._fit_scales_and_mode(median)
        if not self._is_settled:
            warn(_STOPPED)
        self.mean = evidence.balanced(intensity_at(self._centres[TODAY], self._modes[TODAY]))
        if not mean_only:
            self._prepare_draws()

    @property
    def readings(self) -> Readings:
        """Today's evidence, linearised at the posterior mean intensity."""
        return self._readings_by_time[TODAY]

    def draw(self, rng: Generator, count: int) -> FieldDraws:
        """Independent draws of the scales, and of today's field given each, from the posterior."""
        if self._scale_nodes:
            nodes, probabilities = self._scale_nodes
            scales = nodes[rng.choice(len(nodes), count, p=probabilities)]
        else:
            scales = draw_scales(rng, self._field.spreads, count)
        drawn = self._draw_at_scales(rng, scales, [TODAY], _DRAW_TOLERANCE)
        return FieldDraws(drawn.departures[TODAY], drawn.coefficients, scales, drawn.sources)

    def linearised_sums(self, departures: Floats) -> Floats:
        """(draw, sum): what the linearisation takes the observed sums to be at some departures."""
        evidence = self.readings.evidence
        gaps = self.readings.observe(departures) - self._values[: evidence.size]
        return evidence.observed.values + gaps[..., self._joint.sums]

    def explain_sums(self, gaps: Floats) -> tuple[Floats, Floats, Floats]:
        """The likeliest change of the field for (draw, sum) gaps in the observed sums.

        Returns the changes of today's departures and coefficients, and the (draw, sum) multipliers.
        They are approximate: they are those of the preconditioner's simpler field.
        """
        values = np.zeros((len(gaps), self._joint.size))
        values[:, self._joint.sums] = gaps
        departures, coefficients, multipliers = self._preconditioner.explain(values, [TODAY])
        return departures[TODAY], coefficients, multipliers[:, self._joint.sums]

    # The steps of the fit, in order.

    def _choose_readings_for_scales(self) -> Callable[[Readings, Floats], ScalePosterior]:
        """Choose a few of today's readings, at the prior mean, to fit the scales to.

        Returns the function that gives the scales' posterior from all readings and their values.
        """
        field = self._field
        entries = field.cell.size
        if entries > MOST_PASSED_CELLS and self.readings.evidence.size > MOST_DENSE:
            block = informative_block(field, self.readings, MOST_DENSE)
            if block is not None:
                return partial(block_scale_posterior, field, chosen=block)
        affordable = max(_PASSED_ENTRIES // entries, _FEWEST_PASSES)
        count = MOST_DENSE if self._is_dense else min(affordable, MOST_DENSE)
        chosen = informative_readings(field, self.readings, count)
        return partial(scale_posterior, field, chosen=chosen)

    def _starting_modes(self) -> Floats:
        """(time, *layout): departures that bring each known cell near its count, and else zero."""
        modes = np.zeros(self._centres.shape)
        for mode, centre, evidence in zip(
            modes, self._centres, self._evidence_by_time, strict=True
        ):
            known = slice(evidence.survey.start)
            if known.stop:
                expected = evidence.at_cells(evidence.balanced(centre))[known]
                ratios = (evidence.counts[known] + 3) / (expected + 3)
                mode.flat[evidence.cells[known]] = np.log(ratios)
        return modes

    def _find_first_mode(self, *, may_be_modelled: bool) -> None:
        """Find the mode roughly, and again with a larger drift if the base proves modelled."""
        tolerance = self._effort.tolerance * _FIRST_ROUND_SLACK
        self._find_mode(tolerance)
        if may_be_modelled and self._base_is_smooth():
            self.base_is_modelled = True
            self._over_time = FieldOverTime(self._field, MODELLED_DRIFT)
            self._find_mode(tolerance)

    def _fit_scales_and_mode(self, median: Floats) -> None:
        """Fit the scales and the mode in turn, until the scales settle or the rounds run out."""
        has_readings_today = self._evidence_by_time[TODAY].size > 0
        if has_readings_today:
            self._fit_scales()
        for _ in range(self._effort.rounds - 1):
            self._recentre(median)
            self._find_mode(self._effort.tolerance)
            if has_readings_today and self._fit_scales() < _SETTLED_SCALES:
                break

    def _fit_scales(self) -> float:
        """Move the log scales to their mode at this linearisation. Returns their largest change."""
        values = self._values[: self.readings.evidence.size]
        self._scale_posterior = self._posterior_of_scales(self.readings, values)
        previous = self._log_scales
        self._log_scales = self._scale_posterior.mode(previous)[0]
        return float(np.abs(self._log_scales - previous).max())

    def _recentre(self, median: Floats) -> None:
        """Measure the modes from the prior median times exp(half the posterior variance).

        The mode then gives the mean of each lognormal intensity. Linearising at its median instead
        would misread small counts.
        """
        centres = median * np.exp(self._posterior_variances() / 2)
        self._modes += np.log((self._centres + 1e-300) / (centres + 1e-300)) * self._covered
        self._centres = self._covered * centres

    def _prepare_draws(self) -> None:
        """Work out all that draws share: the scales' nodes, the preconditioner and a warm start."""
        self._scale_nodes = None
        if self._scale_posterior:
            self._scale_nodes = self._scale_posterior.quadrature(self._log_scales)
        evidence = self._evidence_by_time[TODAY]
        if not evidence.size:
            self._readings_by_time[TODAY] = Readings(evidence, self.mean)
        limit = _STALE if self.mean.size > MOST_PASSED_CELLS else 0
        self._preconditioner.refresh(self._joint, np.exp(self._log_scales), limit)
        self._store_warm_start()

    # The search for the mode.

    def _find_mode(self, tolerance: float) -> None:
        """Move the modes by damped Gauss-Newton steps at the current scales, and linearise there.

        The search is settled once a step's root mean square is below the `tolerance`.
        """
        scales = np.exp(self._log_scales)
        damping = 1.0
        length = 1.0
        previous_step = np.zeros(self._modes.shape)
        for _ in range(_MOST_STEPS):
            self._linearise()
            self._preconditioner.refresh(self._joint, scales, _STALE)
            # While the steps are long, their ends need not be found exactly.
            accuracy = min(max(length / 2, tolerance), _PILOT_TOLERANCE)
            step = self._gauss_newton_step(scales[None], accuracy)
            usual_change = np.sqrt(np.mean(step**2, (1, 2))).max()
            length = max(usual_change, np.abs(step).max() / _LARGEST_TO_USUAL)
            if length < tolerance:
                self._is_settled = True
                return
            # Far from the prior, the true curvature can exceed the assumed, and steps swing.
            if np.vdot(step, previous_step) < -np.vdot(previous_step, previous_step) / 2:
                damping /= 2
            self._modes += self._within_trust_region(damping * step)
            previous_step = step
        self._linearise()
        self._is_settled = False

    def _linearise(self) -> None:
        """Linearise each time's evidence at the current modes, and set the readings' values y."""
        intensities = intensity_at(self._centres, self._modes)
        self._readings_by_time = [
            Readings(evidence, evidence.balanced(intensity)) if evidence.size else self.readings
            for evidence, intensity in zip(self._evidence_by_time, intensities, strict=True)
        ]
        self._joint = JointReadings(self._over_time, self._readings_by_time)
        self._values = self._joint.observe(self._modes) + self._joint.misfit

    def _gauss_newton_step(self, scales: Floats, tolerance: float) -> Floats:
        """(time, *layout): from the modes to the posterior mean under the current linearisation.

        This updates the multipliers, from which the next step starts. `scales` is (1, part).
        """
        joint = self._joint
        times = [*range(len(self._modes))]
        residual = self._values - joint.covariance(self._multipliers, scales)
        change, residual = self._solve(residual, scales, tolerance)
        self._multipliers += change
        weights = joint.weigh(self._multipliers)
        step = self._over_time.covariance(weights, scales, joint.times, times)[0][:, 0]
        step += self._preconditioner.explain(residual, times)[0][:, 0] - self._modes
        return step

    def _within_trust_region(self, step: Floats) -> Floats:
        """The step, clipped so that no intensity changes more than e-fold but towards its count."""
        clipped = step.copy()
        for time, readings in zip(self._joint.times, self._joint.by_time, strict=True):
            evidence = readings.evidence
            rises = np.log(np.maximum(evidence.counts / readings.expected_counts, 1))
            clipped[time] = np.clip(step[time], -1, np.maximum(evidence.to_tables(rises), 1))
        return clipped

    def _base_is_smooth(self) -> bool:
        """Whether the base is too smooth to be counts, whose χ² is one per degree of freedom."""
        evidence = self._evidence_by_time[EARLIER]
        of_base = self._joint.slices[-1]
        degrees = evidence.size - sum(margin.size for margin in evidence.totals.values())
        chi_squared = self._multipliers[0, of_base] @ self._values[of_base]
        return bool(degrees >= _FEWEST_DEGREES and chi_squared < _SMOOTH_MISFIT * degrees)

    # Draws.

    def _draw_at_scales(
        self, rng: Generator, scales: Floats, times: list[int], tolerance: float
    ) -> _DrawsOverTime:
        """Sample the linearised Gaussian posterior by Matheron's rule, at (draw, part) scales.

        Each draw of the prior and of the noise makes simulated readings. It is then moved by the
        posterior mean of the real readings less those. `tolerance` is that of conjugate gradients.
        """
        joint = self._joint
        count = len(scales)
        prior_departures, coefficients = self._over_time.draw(rng, scales)
        misfit = self._values - joint.observe(prior_departures)
        misfit -= joint.draw_noise(rng, count)
        sources = self.readings.draw_sources(rng, count)
        misfit[:, joint.sums] -= self.readings.errors_of(sources)

        residual = None
        if self._is_dense and self._scale_posterior:
            multipliers = self._scale_posterior.solve(misfit, scales)
        else:
            # Every draw starts from the multipliers of the mode.
            misfit -= np.column_stack([np.ones(count), scales**2]) @ self._warm_start
            multipliers, residual = self._solve(misfit, scales, tolerance)
            multipliers += self._multipliers

        departures, coefficient_changes = self._over_time.covariance(
            joint.weigh(multipliers), scales, joint.times, times
        )
        departures += prior_departures[times]
        coefficients = coefficients + coefficient_changes[TODAY]
        if residual is not None:
            more_departures, more_coefficients, more_multipliers = self._preconditioner.explain(
                residual, times
            )
            departures = departures + more_departures
            coefficients = coefficients + more_coefficients
            multipliers[:, joint.sums] += more_multipliers[:, joint.sums]
        sources += self.readings.sources_of(multipliers[:, joint.sums])
        return _DrawsOverTime(departures, coefficients, sources, prior_departures)

    def _posterior_variances(self) -> Floats:
        """(time, *layout): the posterior variance of each log intensity, from pilot draws.

        The draws tell only the share of the prior's variance that is left (a ratio estimator), so
        much of their own scatter cancels.
        """
        scales = np.exp(self._log_scales)
        # The effects of all the trips, which are the free ones unless some cells are counted.
        effects = [
            readings.evidence.effects(readings.working)
            if len(readings.evidence.cells)
            else readings.effects
            for readings in self._readings_by_time
        ]
        times = [*range(len(effects))]
        self._store_warm_start()

        def sums_of_squares(batch: tuple[Generator, int]) -> Floats:
            """Each entry's sum of squares over a batch of draws, of the posterior and the prior."""
            rng, count = batch
            drawn = self._draw_at_scales(rng, np.tile(scales, (count, 1)), times, _PILOT_TOLERANCE)
            centred = [effects[k].centre(drawn.departures[k] - self._modes[k]) for k in times]
            return np.array(
                [np.sum(np.square(centred), 1), np.sum(np.square(drawn.prior_departures), 1)]
            )

        batches = pilot_batches(self._field.cell.size)
        posterior, prior = np.asarray(sum(in_parallel(sums_of_squares, batches)))
        variances = self._field.variance(scales) * posterior / (prior + 1e-300)
        return np.asarray(np.minimum(variances, _LARGEST_VARIANCE))

    def _store_warm_start(self) -> None:
        """Store the readings' covariance times the mode's multipliers, as (1 + part, reading).

        Its rows are for the noise and for each part at unit scale, so they serve any scales.
        """
        if self._is_dense:
            return
        joint = self._joint
        weights = joint.weigh(self._multipliers)
        products = [joint.noise(self._multipliers)]
        for unit in np.eye(len(PARTS)):
            departures = self._over_time.covariance(weights, unit[None], joint.times, joint.times)[
                0
            ]
            products.append(joint.observe_own_times([*departures]))
        self._warm_start = np.vstack(products)

    def _solve(self, values: Floats, scales: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """The multipliers of (draw, reading) values by conjugate gradients, and the residuals."""
        multiply = partial(self._joint.covariance, scales=scales)
        multipliers, residual, has_converged = conjugate_gradients(
            multiply, self._preconditioner, values, tolerance, self._joint.kinds
        )
        if not has_converged:
            self._warn(_STOPPED)
        return multipliers, residual
