"""The state of a fit to traffic counts, and the steps that all its rounds share.

Near the current state, the counts are linear in the table's field and in the parameters of the
routes. Arrays of (count,) are of the counts that are fitted: those held out never enter.
The day's table moves all the counts of a place in proportion, so it sees one sum for each place.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array, diags_array

from ticodm.models.layers.layers import ExpectedShares
from ticodm.models.overdispersed.inference.scales import ScalePosterior
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.traffic.count_errors import as_error, fit_scales
from ticodm.models.traffic.counted import LEAST_FLOW, Counted
from ticodm.models.traffic.route_model import LEAST_SHARE, RouteModel
from ticodm.models.traffic.unexplained import Unexplained
from ticodm.network.day import Day, settle_day
from ticodm.network.route_trees import Singles
from ticodm.network.routes import RouteSet
from ticodm.problem.sums import Gaussian, Links, Sums, Weighted
from ticodm.support.arrays import Floats, Ints, Mask

# The duality gap and the most steps of each equilibrium along the way.
_SOLVER_GAP, _SOLVER_STEPS = 1e-4, 30


@dataclass
class FitState:
    """What one round hands to the next, as arrays and numbers that can be saved."""

    done: int  # rounds
    delays: Floats  # (period, link)
    dispersion: float
    table: Floats  # (origin, destination): the expected trips
    intensity: Floats  # of the fit that expects those
    parameters: Floats  # (parameter,)
    before: Floats  # (period, class, movement): the flows that were expected without the counts
    factor: float  # vehicles for each trip
    local_vehicles: float = 0.0  # in the seed of other traffic, if the table is only a part of all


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
        shares: ExpectedShares,
        routing: RouteModel,
        route_set: RouteSet,
        state: FitState,
    ) -> None:
        """`model` has all the other evidence, and `shares` split its table among the layers."""
        self.model = model
        self.routing = routing
        self.route_set = route_set
        self.state = state
        self.all_counts = counts
        self._shares = shares
        self.is_fitted = fitted = counts.of.is_fitted
        self.counted = Counted.of(counts.of, routing.demand, fitted)
        self.values = np.asarray(counts.values, float)[fitted]
        self.deviations = counts.error.deviations[fitted]
        self.stations = np.unique(counts.of.stations[fitted], return_inverse=True)[1]
        self.is_by_layer = not self.counted.layers.all()

    def fit_sizes(self, law: ScalePosterior, chosen: Ints | slice = slice(None)) -> Floats:
        """(part,): the likeliest sizes of the parts of a law of the `chosen` counts."""
        places = self.counted.place_of[chosen] if self.counted.shares_places else None
        return fit_scales(law, self.stations[chosen], places)

    def trips(self, parameters: Floats) -> Floats:
        """(period, segment, origin, destination): the expected table at these parameters."""
        table = self.state.table
        return table * self._shares.at(table, parameters[self.routing.of_layers])

    def inputs(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The expected table of vehicles, and the (link,) free costs, at these parameters."""
        routing = self.routing
        return routing.vehicles(self.trips(parameters), parameters), routing.costs(parameters)

    def trial(self, parameters: Floats, dispersion: float) -> Day:
        """The expected table's equilibrium at other values than the state's."""
        inputs = self.routing.demand.fleet, *self.inputs(parameters), dispersion, self.state.delays
        return settle_day(self.route_set, *inputs, _SOLVER_GAP, _SOLVER_STEPS)

    def settle(self) -> Day:
        """The equilibrium of the current state, whose delays it brings up to date."""
        settled = self.trial(self.state.parameters, self.state.dispersion)
        self.state.delays = settled.delays
        return settled

    def add_routes(self, parameters: Floats) -> None:
        """Add the quickest routes at these parameters, with the most and the least delay."""
        if self.route_set.paths:
            delays = self.state.delays
            totals = delays.sum(1)
            for period in sorted({totals.argmax(), totals.argmin()}):
                costs = self.routing.costs(parameters) + delays[period]
                self.route_set = self.route_set.extended(costs)

    def jacobian(self, settled: Day, dispersion: float) -> Singles:
        """(count, parameter): the slopes of the counts, if choices were no sharper than this.

        A wider dispersion gives roughly the mean slopes over a range of road times, as in
        statistical linearisation. The slopes at one point of a sharp choice would say little.
        """
        if dispersion > settled.dispersion:
            settled = settled.with_dispersion(dispersion)
        parameters = self.state.parameters
        return self.routing.jacobian(settled, self.trips(parameters), parameters, self.counted)

    def unexplained_parts(self, settled: Day) -> Floats:
        """(part, count, count): the covariance of the counts' unexplained errors, at unit sizes."""
        counted = self.counted
        error = Unexplained(self.routing.times, settled.movements(counted.width), self.state.before)
        return error.parts(counted.incidence, counted.layers if self.is_by_layer else None)

    def gained(self, settled: Day) -> Floats:
        """(count,): what the table has gained on the counts by being fitted to them."""
        gaps = self.counted.at_places(self._gaps(settled))
        misfits = self.model.misfits(self._sums(settled, gaps), self.state.intensity)
        return np.asarray(self.counted.portions(settled) @ (misfits - gaps))

    def table_law(self, settled: Day) -> ScalePosterior:
        """The law of the counts' misfits from the table before the fit, with their own errors."""
        counted = self.counted
        gaps = self._gaps(settled)
        at_places = counted.at_places(gaps)
        law = self.model.predict(self._sums(settled, at_places), self.state.intensity)
        if not counted.shares_places:
            return law
        portions = counted.portions(settled)

        def of_counts(covariance: Floats) -> Floats:
            return np.asarray(portions @ (portions @ covariance).T)

        of_counting = np.diag(counted.at_places(self.deviations**2))
        return replace(
            law,
            values=gaps + portions @ (law.values - at_places),
            noise=of_counts(law.noise - of_counting) + np.diag(self.deviations**2),
            parts=np.array([of_counts(part) for part in law.parts]),
        )

    def condition_loosely(self, settled: Day, deviations: Floats) -> None:
        """Bring the table near to the counts, given these (count,) errors, which a place shares."""
        at_places = self.counted.at_places
        error = Gaussian(at_places(deviations))
        self._condition(self._sums(settled, at_places(self._gaps(settled)), error), mean_only=True)

    def condition(
        self, settled: Day, covariance: Floats, shift: Floats, *, mean_only: bool
    ) -> Overdispersed:
        """The model given the counts plus a (count,) `shift`, whose errors have this covariance.

        Its expected table becomes the state's. A place's counts are joined by generalised least
        squares, so that one which has little weight has little say.
        """
        gaps = self._gaps(settled) + shift
        if self.counted.shares_places:
            portions = self.counted.portions(settled)
            weighted = cho_solve(cho_factor(covariance), portions.toarray(), check_finite=False)
            covariance = np.linalg.inv(portions.T @ weighted)
            gaps = covariance @ (gaps @ weighted)
        return self._condition(self._sums(settled, gaps, as_error(covariance)), mean_only=mean_only)

    def _condition(self, sums: Sums[Weighted, Gaussian], *, mean_only: bool) -> Overdispersed:
        """The model given these sums. Its expected table becomes the state's."""
        model = self.model.condition_on(sums, mean_only=mean_only)
        self.state.table = model.expected_table()
        self.state.intensity = model.intensity
        return model

    def _gaps(self, settled: Day) -> Floats:
        """(count,): the counts, less their flows."""
        return self.values - self.counted.on(settled)

    def _sums(
        self, settled: Day, gaps: Floats, error: Gaussian | None = None
    ) -> Sums[Weighted, Gaussian]:
        """Each place's counts as one weighted sum of the table's cells, on an equilibrium's routes.

        Their values are the state's sums plus the (place,) `gaps`. Their `error` is by default that
        of the counting.
        """
        counted, table = self.counted, self.state.table
        layer_shares = self._shares.at(table, self.state.parameters[self.routing.of_layers])
        shape = counted.places.shape[0], table.size
        weights = csr_array(shape)
        for shares, counts, layers in counted.trip_shares(
            settled, self.routing.demand, LEAST_SHARE
        ):
            part = shares @ diags_array(np.resize(np.tensordot(layers, layer_shares), table.size))
            places = counted.place_of[counts], np.arange(len(counts))
            part = csr_array((np.ones(len(counts)), places), (shape[0], len(counts))) @ part
            weights = weights + part if weights.nnz else part
        error = error or Gaussian(np.sqrt(counted.at_places(self.deviations**2)))
        values = weights @ table.ravel() + gaps
        return Sums(Weighted(weights), values, error, conflict=self.all_counts.conflict)


def count_ratio(counts: Floats, flows: Floats) -> float:
    """The sum of the counts over that of the assigned flows, among counts that have any flow."""
    return float(max(counts[flows > LEAST_FLOW].sum(), 1) / max(flows.sum(), LEAST_FLOW))
