"""The field given the known cells and observations: a Gaussian for each value of the scales."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_solve

from ticodm.models.overdispersed.field.gaussian import PARTS, Field, draw_scales, pilot_batches
from ticodm.models.overdispersed.inference.drift import MODELLED_DRIFT, Base, FieldOverTime
from ticodm.models.overdispersed.inference.evidence import Contrasts, Data, scaled
from ticodm.models.overdispersed.inference.scales import (
    ScalePosterior,
    block_scale_posterior,
    informative,
    informative_block,
    scale_posterior,
)
from ticodm.models.overdispersed.inference.solving import (
    Preconditioner,
    Readings,
    conjugate_gradients,
)
from ticodm.support.arrays import Floats
from ticodm.support.cores import in_parallel

# Up to this many readings are solved directly. Of more, this many decide the scales.
MOST_DENSE = 400
# In a larger table the scales come from the factors, since each reading would cost a pass over it.
MOST_PASSED_CELLS = 20_000
# Sums have no such short cut, so in a large table fewer of them decide the scales.
_PASSED_ENTRIES, _FEWEST_PASSES = 2**26, 64

_MOST_STEPS = 60
_SETTLED_SCALES = 0.1
_ROUGHER = 5  # the first round is only for the variances and the scales
_LARGEST_VARIANCE = 4.0
_STALE = (
    0.7  # the change of a log scale, or of a usual log intensity, that outdates a preconditioner
)
# A base is modelled if its misfit is below this share of what counts would have.
_SMOOTH_MISFIT, _FEWEST_CONTRASTS = 0.35, 30

_STOPPED = (
    "The solver that fits the table to the evidence stopped at its limit of iterations, so the "
    "draws may not follow the evidence as they should. Look for evidence that contradicts the "
    "rest, or whose stated errors are too small."
)


class _Effort(NamedTuple):
    rounds: int  # of fitting the scales
    settled: float  # the usual change of a log intensity that ends the search for the mode


# Each iteration passes over the whole table, and many readings take many iterations.
_FEW, _MANY = _Effort(4, 0.002), _Effort(2, 0.015)
_OUTLIER = 20  # times that, for the largest change
# The preconditioner then explains most of what is left. The error adds about 2% to the variance.
_DRAW_TOLERANCE = 0.2
_PILOT_TOLERANCE = 0.4  # variances from a few draws are far rougher than this


class FieldDraws(NamedTuple):
    """Each is stacked."""

    departures: Floats
    coefficients: Floats
    scales: Floats
    sources: Floats  # of the errors that observed sums share, and then of the trip ends


class _Given(NamedTuple):
    departures: Floats  # (time, draw, ...)
    coefficients: Floats
    sources: Floats
    prior: Floats  # the departures before they were moved


class ConditionedField:
    """Draws are independent: a draw of the prior, moved by what it gets wrong about the data.

    Today's readings decide the scales. A base table does not, as it may be modelled or expanded.
    """

    def __init__(
        self,
        field: Field,
        mean: Floats,
        median: Floats,
        data: Data,
        base: Base | None,
        warn: Callable[[str], None],
        is_rough: bool = False,
    ) -> None:
        """`mean` and `median` are the prior's intensities. A rough one cannot make draws."""
        self._field, self._layers = field, [data, *([base.data] if base else [])]
        self._over_time, self._warn = FieldOverTime(field, base and (base.drift or 1.0)), warn
        allowed = np.stack([mean >= 0, base.covered] if base else [mean >= 0])
        means, log_scales = allowed * mean, field.log_scale_means
        self._modes, self._scales = np.zeros(means.shape), None
        self._multipliers = np.zeros((1, sum(each.size for each in self._layers)))
        self._precondition = Preconditioner(field, self._layers, mean)
        self._is_dense = base is None and data.size <= MOST_DENSE
        self._effort = _FEW if self._is_dense else _MANY
        self._contrasts = [Contrasts(data, data.fit(mean))]
        is_large = mean.size > MOST_PASSED_CELLS and data.size > MOST_DENSE
        block = informative_block(field, self._contrasts[0], MOST_DENSE) if is_large else None
        count = np.clip(_PASSED_ENTRIES // mean.size, _FEWEST_PASSES, MOST_DENSE)
        count = MOST_DENSE if self._is_dense else min(int(count), MOST_DENSE)
        chosen = informative(field, self._contrasts[0], count) if block is None else block
        posterior = scale_posterior if block is None else block_scale_posterior
        self.base_is_modelled = False
        # Counts show roughly where the search will end.
        for mode, seed, layer in zip(self._modes, means, self._layers, strict=True):
            if count := layer.sample.start:
                expected = layer.gather(layer.fit(seed))[:count]
                mode.flat[layer.cells[:count]] = np.log((layer.counts[:count] + 3) / (expected + 3))
        for attempt in range(self._effort.rounds):
            if attempt:
                lifted = median * np.exp(self._variances(np.exp(log_scales)) / 2)
                self._modes += np.log((means + 1e-300) / (lifted + 1e-300)) * allowed
                means = allowed * lifted
            settled = self._effort.settled * (1 if attempt else _ROUGHER)
            is_settled = self._settle(means, np.exp(log_scales), settled)
            if base and base.drift is None and not attempt and self._base_is_smooth():
                self.base_is_modelled, self._over_time = True, FieldOverTime(field, MODELLED_DRIFT)
                is_settled = self._settle(means, np.exp(log_scales), settled)
            if is_rough:
                break
            if data.size:
                self._scales = posterior(field, self.contrasts, self._values[: data.size], chosen)
                previous, (log_scales, _) = log_scales, self._scales.mode(log_scales)
                if attempt and np.abs(log_scales - previous).max() < _SETTLED_SCALES:
                    break
        if not is_settled:
            warn(_STOPPED)
        self.mean = data.fit(scaled(means[0], self._modes[0]))  # today's mean intensity
        if is_rough:
            return
        self._nodes = self._scales and self._scales.quadrature(log_scales)
        if not data.size:
            self._contrasts[0] = Contrasts(data, self.mean)
        limit = _STALE if mean.size > MOST_PASSED_CELLS else 0
        self._precondition.refresh(self._readings, np.exp(log_scales), limit)
        self._remember_mode()

    @property
    def contrasts(self) -> Contrasts:
        """Today's."""
        return self._contrasts[0]

    def draw(self, rng: Generator, count: int) -> FieldDraws:
        if self._nodes:
            nodes, chances = self._nodes
            scales = nodes[rng.choice(len(nodes), count, p=chances)]
        else:
            scales = draw_scales(rng, self._field.spreads, count)
        found = self._draw_given(rng, scales, [0], _DRAW_TOLERANCE)
        return FieldDraws(found.departures[0], found.coefficients, scales, found.sources)

    def linear_sums(self, departures: Floats) -> Floats:
        """What the linearisation takes the observed sums to be at some departures."""
        gaps = self.contrasts.observe(departures) - self._values[: self.contrasts.data.size]
        return self.contrasts.data.observed.values + gaps[..., self._readings.sums]

    def explain_sums(self, gaps: Floats) -> tuple[Floats, Floats, Floats]:
        """The likeliest changes of the departures, the coefficients and the sums' multipliers."""
        values = np.zeros((len(gaps), self._readings.size))
        values[:, self._readings.sums] = gaps
        departures, coefficients, multipliers = self._precondition.explain(values, [0])
        return departures[0], coefficients, multipliers[:, self._readings.sums]

    def _draw_given(
        self, rng: Generator, scales: Floats, times: list[int], tolerance: float
    ) -> _Given:
        field, readings, today = self._over_time, self._readings, self.contrasts
        prior, coefficients = field.draw(rng, scales)
        misfit = self._values - readings.observe(prior)
        misfit -= readings.draw_noise(rng, len(scales))
        misfit[:, readings.sums] -= today.errors_of(sources := today.draw_sources(rng, len(scales)))
        left = None
        if self._is_dense and self._scales:
            multipliers = self._solve_directly(self._scales, misfit, scales)
        else:
            # Every draw starts from the solution for the mode.
            misfit -= np.column_stack([np.ones(len(scales)), scales**2]) @ self._mode_images
            multipliers, left = self._solve(misfit, scales, tolerance)
            multipliers += self._multipliers
        departures, changes = field.covariance(
            readings.weigh(multipliers), scales, readings.times, times
        )
        departures += prior[times]
        coefficients = coefficients + changes[0]
        if left is not None:
            more, changes, last = self._precondition.explain(left, times)
            departures, coefficients = departures + more, coefficients + changes
            multipliers[:, readings.sums] += last[:, readings.sums]
        sources += today.sources_of(multipliers[:, readings.sums])
        return _Given(departures, coefficients, sources, prior)

    def _remember_mode(self) -> None:
        """The covariance times the mode's multipliers: for the noise, and for each part."""
        if self._is_dense:
            return
        readings, times = self._readings, self._readings.times
        weights, images = readings.weigh(self._multipliers), [readings.noise(self._multipliers)]
        for unit in np.eye(len(PARTS)):
            shared = self._over_time.covariance(weights, unit[None], times, times)[0]
            images.append(readings.observe_read([*shared]))
        self._mode_images = np.vstack(images)

    @staticmethod
    def _solve_directly(law: ScalePosterior, values: Floats, scales: Floats) -> Floats:
        found = np.empty(values.shape)
        distinct, places = np.unique(scales, axis=0, return_inverse=True)
        for place, each in enumerate(distinct):
            rows = places.ravel() == place
            found[rows] = cho_solve(law.factor(each), values[rows].T, check_finite=False).T
        return found

    def _solve(self, values: Floats, scales: Floats, tolerance: float) -> tuple[Floats, Floats]:
        times, kinds = partial(self._readings.covariance, scales=scales), self._readings.kinds
        *found, is_solved = conjugate_gradients(times, self._precondition, values, tolerance, kinds)
        if not is_solved:
            self._warn(_STOPPED)
        return found[0], found[1]

    def _variances(self, scales: Floats) -> Floats:
        """Of each log intensity, from pilot draws. Half of it lifts the median to the mean.

        Linearising at the median intensity instead would misread small counts. The draws tell only
        the share of the prior's variance that is left, so much of their own scatter cancels.
        """
        effects = [
            each.effects if not len(each.data.cells) else each.data.effects(each.working)
            for each in self._contrasts
        ]
        times, field = [*range(len(effects))], self._field
        self._remember_mode()

        def squares(batch: tuple[Generator, int]) -> Floats:
            rng, count = batch
            drawn = self._draw_given(rng, np.tile(scales, (count, 1)), times, _PILOT_TOLERANCE)
            left = [
                own.centre(drawn.departures[k] - self._modes[k]) for k, own in enumerate(effects)
            ]
            return np.array([np.sum(np.square(each), 1) for each in (left, drawn.prior)])

        left, whole = np.asarray(sum(in_parallel(squares, pilot_batches(field.cell.size))))
        return np.asarray(
            np.minimum(field.variance(scales) * left / (whole + 1e-300), _LARGEST_VARIANCE)
        )

    def _settle(self, means: Floats, scales: Floats, settled: float) -> bool:
        """Gauss-Newton steps to the posterior mean."""
        damping, previous, length = 1.0, np.zeros(means.shape), 1.0
        stacked, times = scales[None], [*range(len(means))]
        for _ in range(_MOST_STEPS):
            readings = self._linearise(means)
            self._precondition.refresh(readings, scales, _STALE)
            left = self._values - readings.covariance(self._multipliers, stacked)
            # While the steps are long, their ends need not be found exactly.
            change, left = self._solve(
                left, stacked, min(max(length / 2, settled), _PILOT_TOLERANCE)
            )
            self._multipliers += change
            weights = readings.weigh(self._multipliers)
            step = self._over_time.covariance(weights, stacked, readings.times, times)[0][:, 0]
            step += self._precondition.explain(left, times)[0][:, 0] - self._modes
            length = max(np.sqrt(np.mean(step**2, (1, 2))).max(), np.abs(step).max() / _OUTLIER)
            if length < settled:
                return True
            # Far from the prior, the true curvature can exceed the assumed, and steps swing.
            if np.vdot(step, previous) < -np.vdot(previous, previous) / 2:
                damping /= 2
            self._modes += self._trusted(damping * step)
            previous = step
        self._linearise(means)
        return False

    def _trusted(self, step: Floats) -> Floats:
        """No cell moves by more than e times, unless it rises towards its own count."""
        found = step.copy()
        for time, each in zip(self._readings.times, self._readings.layers, strict=True):
            rises = np.log(np.maximum(each.data.counts / each.means, 1))
            found[time] = np.clip(step[time], -1, np.maximum(each.data.spread(rises), 1))
        return found

    def _linearise(self, means: Floats) -> Readings:
        seeds = scaled(means, self._modes)
        self._contrasts = [
            Contrasts(data, data.fit(seed)) if data.size else self._contrasts[0]
            for data, seed in zip(self._layers, seeds, strict=True)
        ]
        self._readings = readings = Readings(self._over_time, self._contrasts)
        self._values = readings.observe(self._modes) + readings.misfit
        return readings

    def _base_is_smooth(self) -> bool:
        """Counts leave a misfit of about one for each reading that the effects do not take."""
        base, part = self._contrasts[1], self._readings.parts[-1]
        contrasts = base.data.size - sum(each.size for each in base.data.totals.values())
        misfit = self._multipliers[0, part] @ self._values[part]
        return bool(contrasts >= _FEWEST_CONTRASTS and misfit < _SMOOTH_MISFIT * contrasts)
