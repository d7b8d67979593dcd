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
from ticodm.problem.problem import FinerZones, Problem
from ticodm.problem.space import Space, Zones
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
    origins, destinations = (
        replace(side, ids=tuple(ids))
        for side, ids in zip(base.space.sides, zoning.ids, strict=True)
    )
    problem = Problem(
        Space(origins, destinations, base.space.layers, costs.support),
        constraints,
        costs.new,
        jobs=sides[1].sizes,
        workers=sides[0].sizes,
        geometry=zoning.geometry,
        cost_from_geometry=costs.are_straight,
        cost_unit=base.cost_unit if costs.are_straight else base.unit_of_costs,
        segments=scenario_segments(base, read, zoning, constraints),
        trip_kind=base.trip_kind,
        traffic=traffics.after if traffics else None,
    )
    problem = with_finer_zones(problem, base)
    notes = tuple(dict.fromkeys(read.book.notes))
    starts, ends = (
        side.growth if side.totals is None else np.ones(len(side.growth)) for side in sides
    )
    problem = replace(problem, notes=notes, account=read.book.close())
    return Future(problem, zoning, costs.ratios, (starts, ends), traffics)


def with_finer_zones(problem: Problem, base: Problem) -> Problem:
    """The base run's finer external zones have no future totals, so its own stand in for them."""
    if base.finer is None:
        return problem
    only_outside = ((),) if problem.space.has_outside else ()
    origins, destinations = (Zones(side.ids, only_outside) for side in problem.space.sides)
    space = Space(origins, destinations, support=problem.support)
    same = replace(problem, space=space, finer=None, segments=None, traffic=None)
    return replace(problem, finer=FinerZones(same, *map(np.arange, problem.shape)))
