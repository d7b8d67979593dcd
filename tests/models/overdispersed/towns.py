"""Small invented towns, and tables that the model itself could have drawn for them."""

from dataclasses import replace

import numpy as np
import shapely
from scipy.spatial.distance import cdist

from ticodm.geography.area import straight_costs
from ticodm.models.registry import make_sampler
from ticodm.problem.constraints import FREE, make_constraints
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space, ZoneGeometry

# A narrow prior, for tests of what data teach and of approximations that are exact as it narrows.
NARROW = "england-wales-2011"


def names(count, prefix="z"):
    return tuple(f"{prefix}{k}" for k in range(count))


def squares(side, width=1000):
    corners = [(x * width, y * width) for x in range(side) for y in range(side)]
    return np.array([shapely.box(x, y, x + width, y + width) for x, y in corners])


def renamed(problem, origins, destinations):
    return replace(problem, space=Space.between(origins, destinations))


def declare(problem, table, kind="both", known=False, **changes):
    """The problem with what `kind` and the mask `known` reveal of a table."""
    constraints = make_constraints(
        table.shape,
        origin_totals=table.sum(1) if kind in ("rows", "both") else None,
        destination_totals=table.sum(0) if kind in ("columns", "both") else None,
        total=table.sum() if kind == "total" else None,
        known=np.where(known, table, FREE),
    )
    return replace(problem, constraints=constraints, **changes)


def town(zones=8, trips=4000, *, exponent=1.0, seed=0):
    """A problem with both margins and costs alone, and a Poisson gravity table."""
    rng = np.random.default_rng(seed)
    places = rng.random((zones, 2)) * 5
    cost = np.hypot(cdist(places, places), 0.5)
    means = np.exp(rng.normal(0, 0.5, zones)) * cost**-exponent
    table = rng.poisson(means * trips / means.sum())
    problem = Problem(
        Space.between(names(zones), names(zones)), make_constraints(table.shape), cost
    )
    return declare(problem, table), table


def mapped_town(origin_side=4, destination_side=4, trips=8000):
    """The same on grids of polygons, which are nested if their sides differ."""
    starts, ends = (squares(side, 4000 / side) for side in (origin_side, destination_side))
    cost = straight_costs(starts, ends)
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(0, 0.5, len(ends))) / cost
    table = rng.poisson(means * trips / means.sum())
    problem = Problem(
        Space.between(names(len(starts), "o"), names(len(ends), "d")),
        make_constraints(table.shape),
        cost,
        geometry=ZoneGeometry("EPSG:27700", starts, ends),
        cost_from_geometry=True,
    )
    return declare(problem, table), table


def sample(problem, draws, *, seed=0, **options):
    return make_sampler("overdispersed", problem, **options).advance(
        np.random.default_rng(seed), {}, draws
    )
