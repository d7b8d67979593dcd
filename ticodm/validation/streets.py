"""What a skim of street distances adds to a map."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely
from scipy.spatial.distance import cdist

from ticodm.fitting.examples import Example, Zones
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Ints
from ticodm.validation.held_out import MODEL, Row
from ticodm.validation.scoring import prior_mean, score_draws, score_mean

STREETS = "polygons and streets"

_SIDE, _WIDTH, _TRIPS = 6, 1200.0, 40_000
_USUAL_DETOUR, _ROUTING_NOISE, _CELL_NOISE = 1.3, 0.1, 0.2
_TOWNS = 10
_MIDLANDS = (450_000, 300_000)


def river_town(seed: int, *, has_river: bool = True) -> tuple[Problem, Ints]:
    """An English grid of zones with one bridge. Trips follow a gravity model of the routes.

    The problem's skim is those routes with noise, which the trips know nothing of.
    """
    rng, corners = np.random.default_rng(seed), _WIDTH * np.indices((_SIDE, _SIDE)).reshape(2, -1)
    shapes, centres = shapely.box(*corners, *(corners + _WIDTH)), corners.T + _WIDTH / 2
    shapes = shapely.transform(shapes, lambda points: points + _MIDLANDS)
    zones = Zones(tuple(f"z{k}" for k in range(len(shapes))), shapes)
    town = Example(f"town {seed}", np.empty(0), zones, zones, crs="EPSG:27700")
    bridge = np.array([[_WIDTH * _SIDE / 2, _WIDTH / 2]])
    is_east, to_bridge = centres[:, 0] > bridge[0, 0], cdist(centres, bridge)
    crosses = np.not_equal.outer(is_east, is_east) & has_river
    routes = np.maximum(town.distances(), crosses * (to_bridge + to_bridge.T)) * _USUAL_DETOUR
    means = np.outer(*rng.lognormal(0, [[0.2], [0.7]], (2, len(shapes)))) / routes**1.2
    table = rng.poisson(_TRIPS * means / means.sum() * rng.lognormal(0, _CELL_NOISE, means.shape))
    skim = routes * rng.lognormal(0, _ROUTING_NOISE, routes.shape)
    problem = replace(town, table=table).problem("polygons")
    return replace(problem, cost=skim, cost_from_geometry=False), table


def river_rows(prior: Prior) -> Iterator[Row]:
    """Invented towns with a river and with none, each with and without its skim."""
    for case, has_river in {"river town": True, "town with no river": False}.items():
        for seed in range(_TOWNS):
            routed, truth = river_town(seed, has_river=has_river)
            straight = replace(routed, cost_from_geometry=True)
            for inputs, problem in {"polygons": straight, STREETS: routed}.items():
                labels = {"case": case, "area": seed, "left_out": "invented", "inputs": inputs}
                scores = score_draws(problem, truth, MODEL, prior=prior)
                scores |= score_mean(prior_mean(problem, prior), truth)
                yield labels | {"constraints": "both", "model": MODEL} | scores
