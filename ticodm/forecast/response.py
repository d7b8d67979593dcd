"""How a draw's trips respond to a change in costs, on the base year's scale.

The deterrence of the prior's table, and of each of its terms, is summed up in one curve of the
base run's own costs: log deterrence = -a log(cost) - b log(cost + knee).
"""

from statistics import NormalDist

import numpy as np

from ticodm.forecast.base_run import BaseRun
from ticodm.inputs.scenario import DEFAULT_ELASTICITY_ERROR
from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import TERMS
from ticodm.problem.constraints import BOTH_MARGINS
from ticodm.problem.distances import fill_zeros
from ticodm.support.arrays import Floats

_KNEE = 2.0  # mean trip costs
_USUAL_POWERS = np.array([1.0, 1.0])  # for a table too small to show its own
_RIDGE = 1e-5
_LEAST_SLOPE, _LEAST_SHARE_OF_USUAL = 0.1, 0.1
# Set: a pure power would not answer a general rise at all, since the totals would absorb it.
_LEAST_BEND = 0.5
_LARGEST_NORMAL = NormalDist().inv_cdf(0.995)
_LARGEST_LOG = 30.0
# Set from how far the prior's own table departs from the curve, when it is given changed costs.
# The pairs of a zone whose other costs change depart too, as nearer opportunities compete.
_UNEVENNESS, _FAR = 0.22, 2.0


class Response:
    def __init__(self, base: BaseRun, elasticity: float | None, error: float | None) -> None:
        problem, self.base, self._elasticity = base.problem, base, elasticity
        error = DEFAULT_ELASTICITY_ERROR if error is None else error
        self._spread = float(np.sqrt(np.log1p(error**2)))
        self.cost = cost = fill_zeros(problem.cost)[base.window]
        weights = base.expected * (problem.external_ends(*base.window) < 2)
        if problem.is_open:  # the costs of the last zone are notional
            weights[base.zones[0] == problem.shape[0] - 1] = 0
            weights[:, base.zones[1] == problem.shape[1] - 1] = 0
        weights = (weights + 1e-300) / (weights + 1e-300).sum()
        self._knee = _KNEE * np.vdot(weights, cost)
        self._bent = float(np.vdot(weights, cost / (cost + self._knee)))
        # A zone's own cost is a matter of convention.
        weights = weights * ~(problem.own_zone | (problem.cost == 0))[base.window]
        basis = -np.log([cost, cost + self._knee])
        basis = Effects(1e6 * weights, BOTH_MARGINS).centre(basis).reshape(2, -1)
        weighted = basis * weights.ravel()
        inverse = np.linalg.inv(weighted @ basis.T + _RIDGE * np.eye(2))
        logs = np.log(np.maximum(base.expected, 1e-30)).ravel()
        self._powers = inverse @ (weighted @ logs + _RIDGE * _USUAL_POWERS)
        self._by_term = (
            inverse @ weighted @ base.field.terms[: len(TERMS)].reshape(len(TERMS), -1).T
        )
        usual = self._powers + self._by_term @ base.mean_coefficients
        self._usual_slope = max(usual[0] + usual[1] * self._bent, _LEAST_SLOPE)

    def powers(self, draw: int | None) -> Floats:
        """Those of a draw, or of the mean."""
        base = self.base
        coefficients = base.mean_coefficients if draw is None else base.parameters(draw)[0]
        straight, bend = self._powers + self._by_term @ coefficients
        slope = max(straight + bend * self._bent, _LEAST_SHARE_OF_USUAL * self._usual_slope)
        bend = np.clip(bend / slope, _LEAST_BEND, 1 / self._bent)
        if self._elasticity is not None:
            slope = -self._elasticity
        if draw is not None:
            normal = base.rng(draw, "response").standard_normal()
            normal = np.clip(normal, -_LARGEST_NORMAL, _LARGEST_NORMAL)
            slope *= np.exp(self._spread * normal - self._spread**2 / 2)
        return np.asarray(slope * np.array([1 - bend * self._bent, bend]))

    def elasticity(self, draw: int | None) -> float:
        """The mean over all trips, before any totals are met."""
        return -float(self.powers(draw) @ (1, self._bent))

    def steps(self, cost: Floats, ratios: Floats | float) -> Floats:
        """What each power multiplies, when these costs change by these ratios."""
        bent = (cost * ratios + self._knee) / (cost + self._knee)
        return -np.log([np.broadcast_to(ratios, cost.shape), bent])


class CostChange:
    """The factors by which one change in costs multiplies a draw's intensities."""

    def __init__(self, response: Response, cost: Floats, ratios: Floats, trips: Floats) -> None:
        self._response = response
        self._steps = response.steps(cost, ratios).astype(np.float32)
        usual = np.tensordot(response.powers(None), self._steps, 1).clip(-_FAR, _FAR)
        squares = Effects(trips * (1e6 / trips.sum()), BOTH_MARGINS).centre(usual) ** 2
        around = (squares.mean(1, keepdims=True) + squares.mean(0) + squares.mean()) / 3
        self._spreads = (_UNEVENNESS * np.sqrt(squares + around)).astype(np.float32)

    def factors(self, draw: int | None) -> Floats:
        logs = np.tensordot(self._response.powers(draw).astype(np.float32), self._steps, 1)
        if draw is not None:
            normal = self._response.base.rng(draw, "pairs").standard_normal(logs.shape, np.float32)
            logs += self._spreads * (normal - self._spreads / 2)
        return np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))
