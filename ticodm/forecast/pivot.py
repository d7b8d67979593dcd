"""The incremental model: from a draw's intensity to the scenario's, and to doing nothing's."""

from statistics import NormalDist

import numpy as np

from ticodm.errors import InputError, list_some
from ticodm.forecast.base_run import BaseRun, Intensities
from ticodm.forecast.new_pairs import NewPairs
from ticodm.forecast.scenario import Future
from ticodm.inputs.declaration import DEFAULT_DRIFT, DEFAULT_ELASTICITY_ERROR, Scenario
from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import TERMS
from ticodm.problem.constraints import BOTH_MARGINS, COLUMNS, ROWS
from ticodm.problem.distances import fill_zeros
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats
from ticodm.tables.balancing import balance

# How a draw's trips respond to a change in costs, on the base year's scale.
#
# The deterrence of the prior's table, and of each of its terms, is summed up in one curve of the
# base run's own costs: log deterrence = -a log(cost) - b log(cost + knee).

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
        weights = base.expected * (problem.space.external_ends(*base.window) < 2)
        if problem.space.has_outside:  # the costs of the last zone are notional
            weights[base.zones[0] == problem.shape[0] - 1] = 0
            weights[:, base.zones[1] == problem.shape[1] - 1] = 0
        weights = (weights + 1e-300) / (weights + 1e-300).sum()
        self._knee = _KNEE * np.vdot(weights, cost)
        self._bent = float(np.vdot(weights, cost / (cost + self._knee)))
        # A zone's own cost is a matter of convention.
        weights = weights * ~(problem.space.own_zone | (problem.cost == 0))[base.window]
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


# The incremental model: from a draw's intensity to the scenario's, and to doing nothing's.

TOLERANCE = 1e-6  # of balancing
_LEAST_SHARE = 1e-9  # of the prior's table: a pair that had no trips may still have to take some


class Pivot:
    """A draw of None is the mean, with no drift. Threads may share it."""

    def __init__(self, base: BaseRun, future: Future, scenario: Scenario) -> None:
        self.base, self.future, problem = base, future, future.problem
        self.drift = DEFAULT_DRIFT if scenario.drift is None else float(scenario.drift)
        self._intensities = Intensities(base, self.drift)
        self.response = Response(base, scenario.elasticity, scenario.elasticity_error)
        self.mean = np.maximum(self._intensities.mean, _LEAST_SHARE * base.expected)
        rows, columns = (future.zoning.places[k][base.zones[k]] for k in (0, 1))
        self._old = np.ix_(rows, columns)
        self.changes_costs, self._costs = bool((future.ratios != 1).any()), None
        if self.changes_costs:
            cost, trips = fill_zeros(problem.cost / future.ratios), self.placed(self.mean)
            self._costs = CostChange(
                self.response, cost, future.ratios, trips + 1e-6 * trips.mean()
            )
        allowed = (
            np.ones(problem.shape, bool) if problem.support is None else problem.support.copy()
        )
        for sums in problem.constraints.sums.values():
            allowed &= sums > 0
        growth = np.outer(*future.growth)
        is_old = (self.placed(base.support.astype(float)) > 0) & ~np.isnan(growth)
        self._growth = np.where(allowed & is_old, growth, 0)
        is_new, self._new = allowed & ~is_old & (growth != 0), None
        for sizes, axis in ((problem.workers, 1), (problem.jobs, 0)):
            has_totals = (COLUMNS, ROWS)[axis] in problem.constraints.sums
            if sizes is not None and not has_totals:
                is_new &= np.expand_dims(sizes > 0, axis)
        if is_new.any():
            self._new = NewPairs(base, future, is_new, self.placed(self.mean) * self._growth)
        self._check_room()

    def intensities(self, start: int, stop: int, tables: Floats | None = None) -> list[Floats]:
        """Those of some draws, on the base year's pairs."""
        tables = self.base.tables(start, stop) if tables is None else tables
        return list(self._intensities.of(start, tables))

    def placed(self, values: Floats) -> Floats:
        """Values of the base year's pairs, among the scenario's."""
        if values.shape == self.future.problem.shape:
            return values
        found = np.zeros(self.future.problem.shape)
        found[self._old] = values
        return found

    def seed(self, draw: int | None, intensity: Floats) -> Floats:
        """The scenario's intensity, which still has to be scaled to any totals."""
        problem, seed = self.future.problem, self.placed(intensity) * self._growth
        if self._new:
            seed[self._new.cells] = self._new.mean if draw is None else self._new.of(draw)
        given = problem.constraints
        is_held = bool(given.summed_axes) and given.kind != "total"
        # With no margin, costs would otherwise decide how many trips an origin makes.
        sent = None if is_held else self._sent(seed, intensity)
        if self._costs:
            seed *= self._costs.factors(draw)
        if sent is not None:
            seed *= (sent / np.maximum(seed.sum(1), 1e-300))[:, None]
        return seed

    def with_scenario(self, draw: int | None, intensity: Floats) -> Floats:
        """The scenario's expected table."""
        return _balanced(self.seed(draw, intensity), self.future.problem)

    def do_nothing(self, intensity: Floats) -> Floats:
        """The expected table at the base year's totals and costs, on the base year's zones."""
        return _balanced(self.base.whole(intensity), self.base.problem)

    def length_elasticity(self) -> float:
        """Of the mean trip, measured in the base year's costs, to a small rise in all of them."""
        rise, cost, base = 1.01, self.response.cost, self.base
        margins = {axes: self.mean.sum(axes, keepdims=True) for axes in BOTH_MARGINS}
        if not base.problem.constraints.has_both_margins:
            held = COLUMNS if base.problem.constraints.kind == "columns" else ROWS
            margins = {held: margins[held]}
        seed = self.mean * np.exp(
            np.tensordot(self.response.powers(None), self.response.steps(cost, rise), 1)
        )
        after = balance(seed, margins, tolerance=1e-9)
        cost = cost * (base.problem.space.external_ends(*base.window) < 2)
        return float(np.log(np.vdot(after, cost) / np.vdot(self.mean, cost)) / np.log(rise))

    def _sent(self, seed: Floats, intensity: Floats) -> Floats:
        problem, sent = self.future.problem, seed.sum(1)
        if problem.workers is not None:  # then new jobs only draw trips from other destinations
            own = self.placed(intensity).sum(1) * self.future.growth[0]
            sent = np.where(own > 0, own, sent)
        level = intensity.sum() * (problem.trips / self.base.problem.trips)
        return np.asarray(sent * (level / sent.sum()))

    def _check_room(self) -> None:
        problem, seed = self.future.problem, self.seed(None, self.mean)
        for axes, ids in ((ROWS, problem.origins), (COLUMNS, problem.destinations)):
            totals = problem.constraints.sums.get(axes, np.zeros(1)).ravel()
            if len(stuck := np.flatnonzero((totals > 0) & (seed.sum(axes) == 0))):
                raise InputError(
                    f"Zone {list_some(ids[k] for k in stuck)} has trips in the scenario, but no "
                    "route to or from any zone with jobs or residents. Correct the scenario."
                )


def _balanced(seed: Floats, problem: Problem) -> Floats:
    totals = {axes: each.astype(float) for axes, each in problem.constraints.sums.items()}
    return balance(seed, totals, tolerance=TOLERANCE)
