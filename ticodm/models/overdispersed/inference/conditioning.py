"""The field given the known cells and observations: a Gaussian for each value of the scales."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_solve

from ticodm.models.overdispersed.field.gaussian import Field, draw_scales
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

# Up to this many readings are solved directly. Of more, this many decide the scales.
MOST_DENSE = 400
# In a larger table the scales come from the factors, since each reading would cost a pass over it.
MOST_PASSED_CELLS = 20_000

_MOST_STEPS = 60
_SETTLED_SCALES = 0.1
_PILOT_CELLS, _PILOT_DRAWS, _CELLS_PER_BATCH = 2**20, (12, 256), 2**16
_LARGEST_VARIANCE = 4.0
_STALE = 0.7  # the change of a log intensity after which the preconditioner is made again
# A base is modelled if its misfit is below this share of what counts would have.
_SMOOTH_MISFIT, _FEWEST_CONTRASTS = 0.35, 30


class _Effort(NamedTuple):
    rounds: int  # of fitting the scales
    settled: float  # the largest change of a log intensity that ends the search for the mode


# Each iteration passes over the whole table, and many readings take many iterations.
_FEW, _MANY = _Effort(4, 0.01), _Effort(2, 0.05)
# The mode needs the tighter one, or the solver's error keeps it from settling.
_MODE_TOLERANCE, _DRAW_TOLERANCE = 1e-3, 0.03
_PILOT_TOLERANCE = 0.15  # variances from a few draws are far rougher than this


class ConditionedField:
    """Draws are independent: a draw of the prior, moved by what it gets wrong about the data.

    Today's readings decide the scales. A base table does not, as it may be modelled or expanded.
    """

    def __init__(
        self, field: Field, mean: Floats, median: Floats, data: Data, base: Base | None = None
    ) -> None:
        """`mean` and `median` are the prior's intensities."""
        self._field, self._layers = field, [data, base.data] if base else [data]
        self._over_time = FieldOverTime(field, (base.drift or 1.0) if base else None)
        allowed = np.stack([mean >= 0, base.covered] if base else [mean >= 0])
        means, log_scales = allowed * mean, field.log_scale_means
        self._modes, self._scales = np.zeros(means.shape), None
        self._multipliers = np.zeros((1, sum(each.size for each in self._layers)))
        self._is_dense = base is None and data.size <= MOST_DENSE
        self._effort = _FEW if self._is_dense else _MANY
        prior = Contrasts(data, data.fit(mean))
        is_large = mean.size > MOST_PASSED_CELLS and data.size > MOST_DENSE
        block = informative_block(field, prior, MOST_DENSE) if is_large else None
        chosen = informative(field, prior, MOST_DENSE) if block is None else block
        posterior = scale_posterior if block is None else block_scale_posterior
        self.base_is_modelled = False
        for attempt in range(self._effort.rounds):
            if attempt:
                means = allowed * median * np.exp(self._variances(np.exp(log_scales)) / 2)
            self._settle(means, np.exp(log_scales))
            if base and base.drift is None and not attempt and self._base_is_smooth():
                self.base_is_modelled, self._over_time = True, FieldOverTime(field, MODELLED_DRIFT)
                self._settle(means, np.exp(log_scales))
            if data.size:
                self._scales = posterior(field, self.contrasts, self._values[: data.size], chosen)
                previous, (log_scales, _) = log_scales, self._scales.mode(log_scales)
                if attempt and np.abs(log_scales - previous).max() < _SETTLED_SCALES:
                    break
        self._nodes = self._scales and self._scales.quadrature(log_scales)
        if not self._is_dense:
            self._precondition = Preconditioner(self._readings, np.exp(log_scales))

    @property
    def mode(self) -> Floats:
        """Today's most probable departure."""
        return np.asarray(self._modes[0])

    def draw(self, rng: Generator, count: int) -> tuple[Floats, Floats, Floats]:
        """Stacked departures, their coefficients and their scales."""
        if self._nodes:
            nodes, chances = self._nodes
            scales = nodes[rng.choice(len(nodes), count, p=chances)]
        else:
            scales = draw_scales(rng, self._field.spreads, count)
        departures, coefficients = self._draw_given(rng, scales, [0], _DRAW_TOLERANCE)
        return departures[0], coefficients, scales

    def linear_sums(self, departure: Floats) -> Floats:
        """What the linearisation takes the observed sums to be at a departure."""
        data = self.contrasts.data
        gaps = self.contrasts.observe(departure) - self._values[: data.size]
        return data.observed.values + gaps[len(data.cells) :]

    def _draw_given(
        self, rng: Generator, scales: Floats, times: list[int], tolerance: float
    ) -> tuple[Floats, Floats]:
        field, readings = self._over_time, self._readings
        departures, coefficients = field.draw(rng, scales)
        misfit = self._values - readings.observe(departures) - readings.draw_noise(rng, len(scales))
        if self._is_dense and self._scales:
            multipliers = self._solve_directly(self._scales, misfit, scales)
        else:
            multipliers = self._solve(misfit, scales, tolerance)
        weights = readings.weigh(multipliers)
        departures = departures[times] + field.covariance(weights, scales, readings.times, times)
        coefficients += field.coefficient_covariance(weights, scales, readings.times, [0])[0]
        return departures, coefficients

    @staticmethod
    def _solve_directly(law: ScalePosterior, values: Floats, scales: Floats) -> Floats:
        found = np.empty(values.shape)
        distinct, places = np.unique(scales, axis=0, return_inverse=True)
        for place, each in enumerate(distinct):
            rows = places.ravel() == place
            found[rows] = cho_solve(law.factor(each), values[rows].T, check_finite=False).T
        return found

    def _solve(self, values: Floats, scales: Floats, tolerance: float) -> Floats:
        times = partial(self._readings.covariance, scales=scales)
        return conjugate_gradients(times, self._precondition, values, tolerance)

    def _variances(self, scales: Floats) -> Floats:
        """Of each log intensity, from pilot draws. Half of it lifts the median to the mean.

        Linearising at the median intensity instead would misread small counts.
        """
        rng, size = np.random.default_rng(0), self.mode.size
        count = int(np.clip(_PILOT_CELLS // size, *_PILOT_DRAWS))
        batch = int(np.clip(_CELLS_PER_BATCH // size, 1, count))
        effects = [each.data.effects(each.working) for each in self._contrasts]
        total, times = np.zeros(self._modes.shape), [*range(len(effects))]
        for _ in range(count // batch):
            drawn = self._draw_given(rng, np.tile(scales, (batch, 1)), times, _PILOT_TOLERANCE)[0]
            for time in times:
                total[time] += np.sum(effects[time].centre(drawn[time] - self._modes[time]) ** 2, 0)
        return np.minimum(total / (count // batch * batch), _LARGEST_VARIANCE)

    def _settle(self, means: Floats, scales: Floats) -> None:
        """Gauss-Newton steps to the posterior mean, each no longer than a factor of e."""
        damping, previous, moved = 1.0, np.zeros(means.shape), np.inf
        stacked, times = scales[None], range(len(means))
        for _ in range(_MOST_STEPS):
            readings = self._linearise(means)
            if moved > _STALE:
                self._precondition, moved = Preconditioner(readings, scales), 0.0
            left = self._values - readings.covariance(self._multipliers, stacked)
            self._multipliers += self._solve(left, stacked, _MODE_TOLERANCE)
            weights = readings.weigh(self._multipliers)
            step = self._over_time.covariance(weights, stacked, readings.times, times)[:, 0]
            step -= self._modes
            if (longest := np.abs(step).max()) < self._effort.settled:
                return
            # Far from the prior, the true curvature can exceed the assumed, and steps swing.
            if np.vdot(step, previous) < -np.vdot(previous, previous) / 2:
                damping /= 2
            self._modes += step * min(damping, 1 / longest)
            previous, moved = step, moved + min(damping * longest, 1) / 4
        self._linearise(means)

    def _linearise(self, means: Floats) -> Readings:
        pairs = zip(self._layers, scaled(means, self._modes), strict=True)
        self._contrasts = [Contrasts(data, data.fit(seed)) for data, seed in pairs]
        self.contrasts = self._contrasts[0]
        self._readings = readings = Readings(self._over_time, self._contrasts)
        self._values = readings.observe(self._modes) + readings.misfit
        return readings

    def _base_is_smooth(self) -> bool:
        """Counts leave a misfit of about one for each reading that the effects do not take."""
        base, part = self._contrasts[1], self._readings.parts[-1]
        contrasts = base.data.size - sum(each.size for each in base.data.totals.values())
        misfit = self._multipliers[0, part] @ self._values[part]
        return bool(contrasts >= _FEWEST_CONTRASTS and misfit < _SMOOTH_MISFIT * contrasts)
