"""The incremental (pivot-point) model: from a base run's draw to the scenario's table and links.

Wherever a `draw` may be None, that stands for the mean of the draws, with no drift.
"""

from statistics import NormalDist

import numpy as np

from ticodm.errors import InputError, list_some
from ticodm.forecast.base_run import BaseRun
from ticodm.forecast.intensities import Intensities, NewPairs
from ticodm.forecast.patch import Future
from ticodm.inputs.declaration import DEFAULT_DRIFT, DEFAULT_ELASTICITY_ERROR, Scenario
from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import TERMS
from ticodm.problem.constraints import BOTH_MARGINS, COLUMNS, ROWS
from ticodm.problem.distances import fill_zeros
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Mask
from ticodm.tables.balancing import balance

TOLERANCE = 1e-6  # of balancing
DO_NOTHING, WITH_SCENARIO = 0, 1  # the two states that a forecast compares
_LEAST_SHARE = 1e-9  # of the prior's table: a pair that had no trips may still have to take some
_KEPT_VALUES = 8_000_000  # cells of recovered intensities that stay in memory, 64 MB

# The curve of deterrence
_KNEE = 2.0  # mean trip costs
_USUAL_POWERS = np.array([1.0, 1.0])  # for a table too small to show its own
_RIDGE = 1e-5  # the pull towards those
_LEAST_SLOPE, _LEAST_SHARE_OF_USUAL = 0.1, 0.1  # of the mean curve, and of a draw's beside that
# Set: a pure power would not answer a general rise at all, since the totals would absorb it.
_LEAST_BEND = 0.5
_LARGEST_NORMAL = NormalDist().inv_cdf(0.995)  # of the error of a draw's elasticity
_LARGEST_LOG = 30.0  # of the factor by which costs change an intensity
# Set from how far the prior's own table departs from the curve, when it is given changed costs.
# The pairs of a zone whose other costs change depart too, as nearer opportunities compete.
_UNEVENNESS, _FAR = 0.22, 2.0


class Pivot:
    """Turns a draw's intensity into a scenario's table, and into that of doing nothing.

    An "intensity" is on the base run's window of zones. Threads may share a pivot.
    """

    def __init__(self, base: BaseRun, future: Future, scenario: Scenario) -> None:
        self.base = base
        self.future = future
        self.drift = DEFAULT_DRIFT if scenario.drift is None else float(scenario.drift)
        self._intensities = Intensities(base, self.drift)
        self._kept: dict[int, Floats] = {}  # by draw
        self.response = Response(base, scenario.elasticity, scenario.elasticity_error)
        self.mean = np.maximum(self._intensities.mean, _LEAST_SHARE * base.expected)
        rows, columns = future.zoning.places
        self._window = np.ix_(rows[base.zones[0]], columns[base.zones[1]])
        self.changes_costs = bool((future.ratios != 1).any())
        self._cost_change = None
        if self.changes_costs:
            cost = fill_zeros(future.problem.cost / future.ratios)
            trips = self._placed(self.mean)
            trips = trips + 1e-6 * trips.mean()
            self._cost_change = _CostChange(self.response, cost, future.ratios, trips)
        self._growth, is_new = self._old_and_new_pairs()
        self._new = None
        if is_new.any():
            self._new = NewPairs(base, future, is_new, self._placed(self.mean) * self._growth)
        self._check_room()

    def intensities(self, start: int, stop: int, tables: Floats | None = None) -> list[Floats]:
        """The intensities of a range of draws, whose `tables` are read unless they are given.

        The comparison, the draws and their check all ask for these, so the first few are kept.
        """
        draws = range(start, stop)
        if all(draw in self._kept for draw in draws):
            return [self._kept[draw] for draw in draws]
        if tables is None:
            tables = self.base.tables(start, stop)
        intensities = list(self._intensities.of(start, tables))
        if stop * self.mean.size <= _KEPT_VALUES:
            self._kept.update(zip(draws, intensities, strict=True))
        return intensities

    def seed(self, draw: int | None, intensity: Floats) -> Floats:
        """(origin, destination): the scenario's intensity, still to be scaled to any totals."""
        seed = self._placed(intensity) * self._growth
        if self._new:
            seed[self._new.cells] = self._new.mean if draw is None else self._new.of(draw)
        constraints = self.future.problem.constraints
        has_margin = bool(constraints.summed_axes) and constraints.kind != "total"
        # With no margin, costs would otherwise decide how many trips an origin makes.
        sent = None if has_margin else self._trips_sent(seed, intensity)
        if self._cost_change:
            seed *= self._cost_change.factors(draw)
        if sent is not None:
            seed *= (sent / np.maximum(seed.sum(1), 1e-300))[:, None]
        return seed

    def with_scenario(self, draw: int | None, intensity: Floats) -> Floats:
        """The scenario's expected table in one draw, on the scenario's zones."""
        return _balanced(self.seed(draw, intensity), self.future.problem)

    def do_nothing(self, intensity: Floats) -> Floats:
        """The expected table at the base year's totals and costs, on the base year's zones."""
        return _balanced(self.base.on_all_zones(intensity), self.base.problem)

    def length_elasticity(self) -> float:
        """The elasticity of the mean trip's length, in the base year's costs, to all the costs."""
        rise = 1.01
        problem = self.base.problem
        margins = {axes: self.mean.sum(axes, keepdims=True) for axes in BOTH_MARGINS}
        if not problem.constraints.has_both_margins:
            held = COLUMNS if problem.constraints.kind == "columns" else ROWS
            margins = {held: margins[held]}
        steps = self.response.steps(self.response.cost, rise)
        seed = self.mean * np.exp(np.tensordot(self.response.powers(None), steps, 1))
        after = balance(seed, margins, tolerance=1e-9)
        lengths = self.response.cost * problem.space.reports(*self.base.window)
        return float(np.log(np.vdot(after, lengths) / np.vdot(self.mean, lengths)) / np.log(rise))

    def _placed(self, values: Floats) -> Floats:
        """An array on the base run's window, widened to the scenario's zones with zeros."""
        if values.shape == self.future.problem.shape:
            return values
        widened = np.zeros(self.future.problem.shape)
        widened[self._window] = values
        return widened

    def _old_and_new_pairs(self) -> tuple[Floats, Mask]:
        """Each pair's growth from its base intensity, and the pairs that need an intensity anew."""
        problem = self.future.problem
        allowed = problem.space.allowed.copy()
        for sums in problem.constraints.sums.values():
            allowed &= sums > 0
        growth = np.outer(*self.future.growth)
        is_old = (self._placed(self.base.support.astype(float)) > 0) & ~np.isnan(growth)
        is_new = allowed & ~is_old & (growth != 0)
        for sizes, summed in ((problem.workers, ROWS), (problem.jobs, COLUMNS)):
            if sizes is not None and summed not in problem.constraints.sums:
                is_new &= np.expand_dims(sizes > 0, summed)
        return np.where(allowed & is_old, growth, 0), is_new

    def _trips_sent(self, seed: Floats, intensity: Floats) -> Floats:
        """(origin,): the trips from each zone of a table with no margin, before costs change."""
        problem = self.future.problem
        sent = seed.sum(1)
        if problem.workers is not None:  # then new jobs only draw trips from other destinations
            grown = self._placed(intensity).sum(1) * self.future.growth[0]
            sent = np.where(grown > 0, grown, sent)
        level = intensity.sum() * (problem.trips / self.base.problem.trips)
        return np.asarray(sent * (level / sent.sum()))

    def _check_room(self) -> None:
        """Refuse a zone whose margin has trips, but none of whose pairs has any intensity."""
        problem = self.future.problem
        seed = self.seed(None, self.mean)
        for axes, ids in ((ROWS, problem.origins), (COLUMNS, problem.destinations)):
            totals = problem.constraints.sums.get(axes, np.zeros(1)).ravel()
            stuck = np.flatnonzero((totals > 0) & (seed.sum(axes) == 0))
            if len(stuck):
                raise InputError(
                    f"Zone {list_some(ids[k] for k in stuck)} has trips in the scenario, but no "
                    "route to or from any zone with jobs or residents. Correct the scenario."
                )


def _balanced(seed: Floats, problem: Problem) -> Floats:
    """The seed scaled by Furness to the problem's margins or total, but to no other constraint."""
    totals = {axes: sums.astype(float) for axes, sums in problem.constraints.sums.items()}
    return balance(seed, totals, tolerance=TOLERANCE)


# The response to costs


class Response:
    """How a draw's trips respond to a change in costs, on the base year's scale.

    The deterrence of the prior's table, and of each of its terms, is summed up by least squares in
    one curve of the base run's costs: log deterrence = -a log(cost) - b log(cost + knee).
    """

    def __init__(self, base: BaseRun, elasticity: float | None, error: float | None) -> None:
        """An `elasticity` replaces the curve's own, and `error` is its relative standard error."""
        self.base = base
        self._elasticity = elasticity
        error = DEFAULT_ELASTICITY_ERROR if error is None else error
        self._log_error = float(np.sqrt(np.log1p(error**2)))
        space = base.problem.space
        cost = fill_zeros(base.problem.cost)[base.window]
        self.cost = cost
        rows, columns = base.window
        # The costs of `outside` are notional.
        is_listed = (rows < space.origins.listed) & (columns < space.destinations.listed)
        weights = base.expected * (space.reports(rows, columns) & is_listed)
        weights = (weights + 1e-300) / (weights + 1e-300).sum()
        self._knee = _KNEE * np.vdot(weights, cost)
        self._mean_bend = float(np.vdot(weights, cost / (cost + self._knee)))
        # A zone's own cost is a matter of convention.
        weights = weights * ~(space.own_zone | (base.problem.cost == 0))[base.window]
        basis = -np.log([cost, cost + self._knee])
        basis = Effects(1e6 * weights, BOTH_MARGINS).centre(basis).reshape(2, -1)
        weighted = basis * weights.ravel()
        inverse = np.linalg.inv(weighted @ basis.T + _RIDGE * np.eye(2))
        logs = np.log(np.maximum(base.expected, 1e-30)).ravel()
        self._powers = inverse @ (weighted @ logs + _RIDGE * _USUAL_POWERS)
        terms = base.field.terms[: len(TERMS)].reshape(len(TERMS), -1)
        self._powers_by_term = inverse @ weighted @ terms.T
        usual = self._powers + self._powers_by_term @ base.mean_coefficients
        self._usual_slope = max(usual[0] + usual[1] * self._mean_bend, _LEAST_SLOPE)

    def powers(self, draw: int | None) -> Floats:
        """The curve's a and b at a draw's coefficients, with that draw's error of elasticity."""
        base = self.base
        coefficients = base.mean_coefficients if draw is None else base.parameters(draw)[0]
        straight, bend = self._powers + self._powers_by_term @ coefficients
        slope = max(straight + bend * self._mean_bend, _LEAST_SHARE_OF_USUAL * self._usual_slope)
        bend = np.clip(bend / slope, _LEAST_BEND, 1 / self._mean_bend)
        if self._elasticity is not None:
            slope = -self._elasticity
        if draw is not None:
            normal = base.rng(draw, "response").standard_normal()
            normal = np.clip(normal, -_LARGEST_NORMAL, _LARGEST_NORMAL)
            slope *= np.exp(self._log_error * normal - self._log_error**2 / 2)
        return np.asarray(slope * np.array([1 - bend * self._mean_bend, bend]))

    def elasticity(self, draw: int | None) -> float:
        """The mean over all trips of a pair's elasticity to its cost, before any totals are met."""
        return -float(self.powers(draw) @ (1, self._mean_bend))

    def steps(self, cost: Floats, ratios: Floats | float) -> Floats:
        """(2, origin, destination): what a and b multiply, if the costs change by these ratios."""
        bent = (cost * ratios + self._knee) / (cost + self._knee)
        return -np.log([np.broadcast_to(ratios, cost.shape), bent])


class _CostChange:
    """The factors by which one change in costs multiplies a draw's intensities."""

    def __init__(self, response: Response, cost: Floats, ratios: Floats, trips: Floats) -> None:
        """Work out the curve's steps, and the standard deviation of each pair's log factor.

        The arrays are (origin, destination), on the scenario's zones. `cost` is the base year's,
        and `ratios` are new costs over old. `trips` is the base run's mean table, used only as
        weights to remove the part of the change that margins would absorb. The noise grows with
        what is left, in the pair itself, its row, its column and the whole table.
        """
        self._response = response
        self._steps = response.steps(cost, ratios).astype(np.float32)
        usual = np.tensordot(response.powers(None), self._steps, 1).clip(-_FAR, _FAR)
        squares = Effects(trips * (1e6 / trips.sum()), BOTH_MARGINS).centre(usual) ** 2
        around = (squares.mean(1, keepdims=True) + squares.mean(0) + squares.mean()) / 3
        self._log_errors = (_UNEVENNESS * np.sqrt(squares + around)).astype(np.float32)

    def factors(self, draw: int | None) -> Floats:
        """(origin, destination): the curve's factors, with a draw's lognormal noise."""
        logs = np.tensordot(self._response.powers(draw).astype(np.float32), self._steps, 1)
        if draw is not None:
            normal = self._response.base.rng(draw, "pairs").standard_normal(logs.shape, np.float32)
            logs += self._log_errors * (normal - self._log_errors / 2)
        return np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))
