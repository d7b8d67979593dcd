"""The incremental model: from a draw's intensity to the scenario's, and to doing nothing's."""

import numpy as np

from ticodm.errors import InputError, list_some
from ticodm.forecast.base_run import BaseRun
from ticodm.forecast.intensities import Intensities
from ticodm.forecast.new_pairs import NewPairs
from ticodm.forecast.response import CostChange, Response
from ticodm.forecast.scenario import Future
from ticodm.inputs.scenario import DEFAULT_DRIFT, Scenario
from ticodm.problem.constraints import BOTH_MARGINS, COLUMNS, ROWS
from ticodm.problem.distances import fill_zeros
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats
from ticodm.tables.pair_list import EveryPair, fit_totals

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
        after = fit_totals(EveryPair(seed.shape), seed, margins, 1e-9)
        cost = cost * (base.problem.external_ends(*base.window) < 2)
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
    return fit_totals(EveryPair(problem.shape), seed, totals, TOLERANCE)
