"""Whether draws are right given a thousand counts, on tables that the model itself drew."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely
from numpy.random import Generator
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from benchmarks.cases import Case
from benchmarks.measure import Row, figure, timed
from ticodm.geography.area import straight_costs
from ticodm.models.registry import make_sampler
from ticodm.posterior.posterior import interval_ends
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Observation, Problem
from ticodm.problem.space import Space, ZoneGeometry
from ticodm.problem.sums import Gaussian, Sums, Weighted
from ticodm.support.arrays import Floats

_SIDE = 7  # zones along the town
_STREETS = 4  # along a zone
_ROUTES = 4  # of a pair
_TRIPS = 60_000
_COUNTS = 1000
_TOWNS = 4
_DRAWS = 400
_FEWEST_TRIPS = 50  # expected on a link that is counted or scored


@dataclass(frozen=True, eq=False)
class _Counts(Observation):
    """Traffic counts as plain weighted sums, with no network behind them."""

    seen: Sums

    def sums(self, problem: Problem) -> list[Sums]:
        return [self.seen]

    def describe(self, problem: Problem) -> str:
        return f"{len(self.seen.values):,} counts"


def counts_on_a_grid(_: Case) -> Iterator[Row]:
    """The time and the calibration of draws given the counts, at two sizes of their error."""
    for error in (0.02, 0.05):
        scores, seconds = timed(partial(_trials, error))
        misfit, *held = np.mean(scores, 0)
        yield Row(
            f"{_COUNTS:,} counts with an error of {error:.0%}, {_DRAWS} draws of {_SIDE**2} zones",
            f"{figure(seconds / _TOWNS)} CPU s",
            result=f"χ² {misfit:.2f} for each count; 90% intervals hold {held[0]:.1%} of cells "
            f"of 10 or more and {held[1]:.1%} of other links; by rank, {held[2]:.1%} of all cells",
        )


def _trials(error: float) -> list[list[float]]:
    """The scores of `_trial` in each town."""
    return [_trial(seed, error) for seed in range(_TOWNS)]


def _trial(seed: int, error: float) -> list[float]:
    """Draw a table from the prior, count it with this relative error, and score the posterior.

    Return the mean χ² of a count, and the 90% coverage of large cells, other links and ranks.
    """
    rng = np.random.default_rng(seed)
    problem = _town(rng)
    links = _route_shares(rng)
    prior = make_sampler("overdispersed", problem)
    truth = prior.advance(rng, {}, 1)["table"].ravel()
    expected = prior.fit.expected_table().ravel()
    busy = rng.permutation(np.flatnonzero(links @ expected >= _FEWEST_TRIPS))
    counted = links[busy[:_COUNTS]]
    others = links[busy[_COUNTS:]]
    assert others.shape[0] > 0
    errors = error * (counted @ expected)
    values = counted @ truth + errors * rng.standard_normal(_COUNTS)
    problem = replace(
        problem, observations=(_Counts(Sums(Weighted(counted), values, Gaussian(errors))),)
    )
    tables = make_sampler("overdispersed", problem).advance(rng, {}, _DRAWS)["table"]
    tables = tables.reshape(_DRAWS, -1)

    def held(draws: Floats, true: Floats) -> float:
        lower, upper = interval_ends(draws[None], 0.9)
        return float(np.mean((lower <= true) & (true <= upper)))

    # An interval of a small count holds more than its share, so those are judged by their ranks.
    ranks = (tables < truth).sum(0) + rng.random(len(truth)) * ((tables == truth).sum(0) + 1)
    return [
        float(np.mean(((tables @ counted.T - values) / errors) ** 2)),
        held(tables[:, expected >= 10], truth[expected >= 10]),
        held(tables @ others.T, others @ truth),
        float(np.mean(np.abs(ranks / (_DRAWS + 1) - 0.5) < 0.45)),
    ]


def _town(rng: Generator) -> Problem:
    """A square grid of 1 km zones in England, with random margins."""
    x, y = 1000 * np.indices((_SIDE, _SIDE)).reshape(2, -1) + [[540_000], [250_000]]
    shapes = shapely.box(x, y, x + 1000, y + 1000)
    ids = tuple(map(str, range(_SIDE**2)))
    rows = rng.multinomial(_TRIPS, rng.dirichlet([20] * len(ids)))
    columns = rng.multinomial(_TRIPS, rng.dirichlet([3] * len(ids)))
    constraints = make_constraints((len(ids),) * 2, origin_totals=rows, destination_totals=columns)
    geometry = ZoneGeometry("EPSG:27700", shapes, shapes)
    cost = straight_costs(shapes, shapes)
    return Problem(
        Space.between(ids, ids), constraints, cost, geometry=geometry, cost_from_geometry=True
    )


def _route_shares(rng: Generator) -> csr_array:
    """(link, pair): shortest paths on a grid of streets, under a few sets of random times."""
    nodes = np.arange((_SIDE * _STREETS) ** 2).reshape(_SIDE * _STREETS, -1)
    along = [(side[:-1].ravel(), side[1:].ravel()) for side in (nodes, nodes.T)]
    tails, heads = np.hstack([*along, *(links[::-1] for links in along)])
    numbers = {ends: k for k, ends in enumerate(zip(tails.tolist(), heads.tolist(), strict=True))}
    shares = np.zeros((len(tails), _SIDE**2, _SIDE**2))
    for _ in range(_ROUTES):
        x, y = rng.integers(_STREETS, size=2)
        centres = nodes[x::_STREETS, y::_STREETS].ravel()
        times = csr_array((rng.lognormal(0, 0.2, len(tails)), (tails, heads)))
        before = dijkstra(times, indices=centres, return_predecessors=True)[1].tolist()
        for i, j in np.ndindex(shares.shape[1:]):
            node = int(centres[j])
            while before[i][node] >= 0:
                previous = before[i][node]
                shares[numbers[previous, node], i, j] += 1 / _ROUTES
                node = previous
    return csr_array(shares.reshape(len(tails), -1))
