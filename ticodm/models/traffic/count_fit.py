"""The state of a fit to traffic counts, and the steps that all its rounds share.

Near the current state, the counts are linear in the table's field and in the parameters of the
routes. Arrays of (count,) are of the counts that are fitted: those held out never enter.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import diags_array

from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.traffic.route_model import RouteModel
from ticodm.models.traffic.unexplained import Unexplained
from ticodm.network.assignment import Equilibrium, equilibrium
from ticodm.network.route_trees import Singles
from ticodm.network.routes import RouteSet
from ticodm.problem.sums import Gaussian, Links, Sums, Weighted
from ticodm.support.arrays import Floats, Mask

LEAST_FLOW = 1e-6  # vehicles, below which no route is taken to pass a count
# The duality gap and the most steps of each equilibrium along the way.
_SOLVER_GAP, _SOLVER_STEPS = 1e-4, 30
# Of a pair's trips. With less, its part in a count is held at its expected value.
_LEAST_SHARE = 0.01


@dataclass
class FitState:
    """What one round hands to the next, as arrays and numbers that can be saved."""

    done: int  # rounds
    delays: Floats  # (link,)
    dispersion: float
    table: Floats  # (origin, destination): the expected trips
    intensity: Floats  # of the fit that expects those
    parameters: Floats  # (parameter,)
    before: Floats  # (movement,): the flows that were expected without the counts
    scale: float = 1.0  # of the vehicles, where the counts show that the table holds a part of them


@dataclass
class Sizes:
    """How large each source of the counts' misfits is, as the first round finds."""

    spreads: Floats  # (parameter,): the prior's standard deviations
    road_error: float  # that of a typical road's time
    unexplained: Floats  # (part,): the sizes of that error
    table_covariance: Floats  # (count, count): from the table and from the counting
    shift_covariance: Floats  # (count, count): from the shifts of a sharp equilibrium, or zero
    held_out: Floats  # (count,): the flow that is expected without each count's station
    held_out_errors: Floats  # (count,): the standard deviation of the count around that
    is_unused: Mask  # (count,): no route passes it
    has_flips: bool  # many counts show road times so far off that they flip whole choices of route


class CountFit:
    """A table and its routes on their way to meeting some counts. Methods change the `state`."""

    def __init__(
        self,
        model: Overdispersed,
        counts: Sums[Links, Gaussian],
        per_trip: Floats,
        routing: RouteModel,
        route_set: RouteSet,
        state: FitState,
    ) -> None:
        """`model` has all the other evidence. `per_trip` is the vehicles of a trip in each cell."""
        self.model = model
        self.routing = routing
        self.route_set = route_set
        self.state = state
        self.all_counts = counts
        self._per_trip = per_trip
        self.is_fitted = fitted = counts.of.is_fitted
        self.incidence = counts.of.incidence[fitted]
        self.values = np.asarray(counts.values, float)[fitted]
        self.deviations = counts.error.deviations[fitted]
        self.stations = np.unique(counts.of.stations[fitted], return_inverse=True)[1]

    def inputs(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The expected table of vehicles, and the (link,) free costs, at these parameters."""
        return self.routing.inputs(self.state.table * self._per_trip * self.state.scale, parameters)

    def trial(self, parameters: Floats, dispersion: float) -> Equilibrium:
        """The expected table's equilibrium at other values than the state's."""
        inputs = self.inputs(parameters)
        delays = self.state.delays
        return equilibrium(self.route_set, *inputs, dispersion, delays, _SOLVER_GAP, _SOLVER_STEPS)

    def settle(self) -> Equilibrium:
        """The equilibrium of the current state, whose delays it brings up to date."""
        settled = self.trial(self.state.parameters, self.state.dispersion)
        self.state.delays = settled.delays
        return settled

    def add_routes(self, parameters: Floats) -> None:
        """Add the routes that are quickest at these parameters, under the current delays."""
        if self.route_set.paths:
            self.route_set = self.route_set.extended(self.inputs(parameters)[1] + self.state.delays)

    def counted(self, settled: Equilibrium) -> Floats:
        """(count,): the vehicles that pass each count."""
        return np.asarray(self.incidence @ settled.movements(self.incidence.shape[1]))

    def jacobian(self, settled: Equilibrium, dispersion: float) -> Singles:
        """(count, parameter): the slopes of the counts, if choices were no sharper than this.

        A wider dispersion gives roughly the mean slopes over a range of road times, as in
        statistical linearisation. The slopes at one point of a sharp choice would say little.
        """
        if dispersion > settled.dispersion:
            routes = self.route_set.choose(settled.costs, dispersion)
            settled = settled._replace(routes=routes, dispersion=dispersion)
        return self.routing.jacobian(settled, self.state.parameters, self.incidence)

    def unexplained_parts(self, settled: Equilibrium) -> Floats:
        """(part, count, count): the covariance of the counts' unexplained errors, at unit sizes."""
        flows = settled.movements(self.incidence.shape[1])
        levels = self.state.scale * self.state.before
        return Unexplained(self.routing.times, flows, levels).parts(self.incidence)

    def sums(
        self, settled: Equilibrium, error: Gaussian | None = None, shift: Floats | float = 0.0
    ) -> Sums[Weighted, Gaussian]:
        """The counts as weighted sums of the table's cells, on the routes of an equilibrium.

        Their values lose the flows that the weights leave out, and gain any `shift`. Their `error`
        is by default that of the counting.
        """
        state = self.state
        shares = settled.routes.shares(self.incidence, _LEAST_SHARE)
        if settled.table.shape != state.table.shape:  # it has gateways too
            cells = np.ravel_multi_index(tuple(np.indices(state.table.shape)), settled.table.shape)
            shares = shares[:, cells.ravel()]
        weights = shares @ diags_array(state.scale * self._per_trip.ravel())
        left_out = self.counted(settled) - weights @ state.table.ravel()
        values = self.values - left_out + shift
        error = error or Gaussian(self.deviations)
        return Sums(Weighted(weights), values, error, conflict=self.all_counts.conflict)

    def condition(self, sums: Sums[Weighted, Gaussian], *, mean_only: bool) -> Overdispersed:
        """The model given these sums. Its expected table becomes the state's."""
        model = self.model.condition_on(sums, mean_only=mean_only)
        self.state.table = model.expected_table()
        self.state.intensity = model.intensity
        return model


def count_ratio(counts: Floats, flows: Floats) -> float:
    """The sum of the counts over that of the assigned flows, among counts that have any flow."""
    return float(max(counts[flows > LEAST_FLOW].sum(), 1) / max(flows.sum(), LEAST_FLOW))
