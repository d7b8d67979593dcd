"""Finished runs with hostile zone ids, for the exports and the report."""

import warnings

import numpy as np
import shapely

from ticodm.models.sampler import CELLS, Fit, Sampler
from ticodm.posterior.run import run_sampler
from ticodm.problem.constraints import known_from_cells, make_constraints
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space, ZoneGeometry

ORIGINS = ("007", "=1+1", "<script>alert(1)</script>", 'Môn, "a" & b\'s')
DESTINATIONS = ("7", "</script><img src=x onerror=alert(1)>")
MEANS = np.array([[300.0, 20], [150, 60], [0, 200], [40, 330]])
EAST, NORTH = 540_000, 255_000


def box(left, bottom, right, top):
    return shapely.box(EAST + left, NORTH + bottom, EAST + right, NORTH + top)


# Two levels: each destination is two origins. The first origin has a hole and an island.
GEOMETRY = ZoneGeometry(
    "EPSG:27700",
    np.array(
        [
            (box(0, 0, 1000, 1000) - box(100, 100, 400, 400)) | box(-600, 0, -300, 300),
            box(0, 1000, 1000, 2000),
            box(1000, 0, 2000, 1000),
            box(1000, 1000, 2000, 2000),
        ]
    ),
    np.array([box(0, 0, 1000, 2000), box(1000, 0, 2000, 2000)]),
)
COST = np.array([[600.0, 1200], [650, 1250], [1200, 600], [1300, 700]])


class Poisson(Fit):
    """Independent cells, apart from those that are known."""

    is_markov_chain = True

    def __init__(self, means, constraints, quantity):
        self.dimensions = {quantity: CELLS}
        self.means, self.constraints, self.quantity = means, constraints, quantity

    def advance(self, rng, state, draws):
        tables = rng.poisson(self.means, (draws, *self.means.shape))
        return {self.quantity: np.where(self.constraints.free, tables, self.constraints.known)}


def make_run(
    folder,
    means=MEANS,
    *,
    draws=40,
    cells=None,
    quantity="table",
    origins=ORIGINS,
    destinations=DESTINATIONS,
    support=None,
    **changes,
):
    constraints = make_constraints(means.shape, known=known_from_cells(means.shape, cells or {}))
    fields = {"cost": COST, "geometry": GEOMETRY}
    space = Space.between(origins, destinations, support)
    problem = Problem(space, constraints=constraints, workers=means.sum(1), **fields | changes)
    sampler = Sampler("poisson", problem, Poisson(means, constraints, quantity))
    with warnings.catch_warnings(action="ignore"):
        return run_sampler(sampler, folder, draws=draws, seed=0)


def make_plain_run(folder, means, *, cost=None, geometry=None, **changes):
    """A run whose zones are numbered from 1."""
    origins, destinations = (tuple(str(k + 1) for k in range(count)) for count in means.shape)
    cost = np.ones(means.shape) if cost is None else cost
    fields = {"origins": origins, "destinations": destinations, "cost": cost, "geometry": geometry}
    return make_run(folder, means, **fields | changes)
