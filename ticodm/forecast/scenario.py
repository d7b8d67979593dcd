"""From a base run's problem and a scenario's inputs to the problem of the future."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ticodm.forecast.costs import scenario_costs
from ticodm.forecast.reading import read_scenario
from ticodm.forecast.traffic import Traffics, scenario_networks, scenario_traffic, skims, zones_of
from ticodm.forecast.trip_ends import scenario_ends, scenario_segments
from ticodm.forecast.zoning import Zoning, scenario_zoning
from ticodm.inputs.declaration import Scenario
from ticodm.problem.problem import Problem
from ticodm.problem.space import Surroundings
from ticodm.support.arrays import Floats


class Future(NamedTuple):
    problem: Problem
    zoning: Zoning
    ratios: Floats  # of each cost to the base year's
    growth: tuple[Floats, Floats]  # of each side's sizes, where it has no totals; NaN from none
    traffics: Traffics | None


def build_future(base: Problem, scenario: Scenario, demand: Callable[[], Floats]) -> Future:
    """Bans carry over. Evidence, known cells and coarse flows are of the base year, and do not.

    `demand` gives the base year's vehicles, in case they congest a changed network.
    """
    read = read_scenario(scenario, {*base.origins, *base.destinations})
    networks = scenario_networks(base, read)
    zoning = scenario_zoning(base, read.inputs, read.book, placed=zones_of(networks, base))
    traffics = scenario_traffic(base, networks, zoning, read) if networks else None
    constraints, sides = scenario_ends(base, read, zoning)
    routed = skims(traffics, zoning, demand) if traffics else None
    costs = scenario_costs(base, read, zoning, constraints, routed, scenario.cost_factor)
    problem = Problem(
        *zoning.ids,
        constraints,
        costs.new,
        jobs=sides[1].sizes,
        workers=sides[0].sizes,
        support=costs.support,
        geometry=zoning.geometry,
        cost_from_geometry=costs.are_straight,
        cost_unit=base.cost_unit if costs.are_straight else base.unit_of_costs,
        segments=scenario_segments(base, read, zoning, constraints),
        trip_kind=base.trip_kind,
        traffic=traffics.after if traffics else None,
    )
    problem = with_surroundings(problem, base)
    notes = tuple(dict.fromkeys(read.book.notes))
    starts, ends = (
        side.growth if side.totals is None else np.ones(len(side.growth)) for side in sides
    )
    problem = replace(problem, notes=notes, account=read.book.close())
    return Future(problem, zoning, costs.ratios, (starts, ends), traffics)


def with_surroundings(problem: Problem, base: Problem) -> Problem:
    """Those of the base run. Its finer external zones have no future totals, and are dropped."""
    if (around := base.surroundings) is None:
        return problem
    (height, width), (rows, columns) = problem.shape, base.shape
    around = replace(
        around,
        origins=around.origins + height - rows,
        destinations=around.destinations + width - columns,
    )
    if around.detail is not None:
        beyond = Surroundings(height - 1, width - 1, True) if around.is_open else None
        around = replace(
            around,
            detail=replace(problem, surroundings=beyond, segments=None, traffic=None),
            origin_groups=np.arange(height),
            destination_groups=np.arange(width),
        )
    return replace(problem, surroundings=around)
