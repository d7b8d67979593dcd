"""Scores on tables of LSOAs, with each district left out of the fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely

from ticodm.fitting.districts import SOURCE, Lsoas, Nation
from ticodm.fitting.examples import Example, Zones
from ticodm.fitting.small_zones import with_small_zones
from ticodm.fitting.whole_prior import fit_prior, make_cases
from ticodm.fitting.world import source_of
from ticodm.inputs.declaration import Inputs
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.problem.build import build_problem
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Ints
from ticodm.validation.gravity import Curve, Trial, calibrate
from ticodm.validation.held_out import CITY_LEFT_OUT, Row, compare, fitted_curves

TO_MSOAS, TO_LSOAS = "LSOAs to MSOAs", "LSOAs to LSOAs"
_WITH_CENTROIDS = f"{TO_MSOAS}, with centroids"

_Cases = Mapping[tuple[str, str], tuple[Problem, Ints]]  # by their inputs and constraints


def small_zone_rows(
    tables: Sequence[Lsoas], nation: Nation, shipped: Prior, *, cores: int = 1
) -> Iterator[Row]:
    """To MSOAs and to LSOAs from the trip ends, and to LSOAs from their sums by MSOA too.

    Gravity models are calibrated on the other tables, or on those of MSOAs if there are none.
    """
    core = _core_without(nation, [each.example.area for each in tables], shipped, cores)
    cases = {each.name: _cases(each) for each in tables}
    for name, own in cases.items():
        others = [each for each in tables if each.name != name]
        prior = with_small_zones(core, others)
        for key, (problem, truth) in own.items():
            trials = [
                Trial.of(*cases[each.name][key]) for each in others if key in cases[each.name]
            ]
            curves = calibrate(trials) if trials else fitted_curves(nation.fitted_districts())
            labels = {"case": name, "area": name, "left_out": CITY_LEFT_OUT}
            labels |= dict(zip(("inputs", "constraints"), key, strict=True))
            for row in compare(problem, truth, prior, {"proportional": Curve(), **curves}):
                yield labels | row


def _core_without(nation: Nation, districts: Sequence[str], shipped: Prior, cores: int) -> Prior:
    """Its part for England and Wales is fitted again, with no trip from these districts."""
    rest, name = replace(nation, held_out=(*nation.held_out, *districts)), source_of(SOURCE).country
    cases = make_cases([*rest.fitted_districts(), *rest.conurbations()], ["polygons"])
    core, variants = shipped.core, fit_prior(cases, cores=cores).variants
    region = core.regions[name].model_copy(update={"variants": variants})
    return core.model_copy(update={"regions": {name: region}})


def _cases(tables: Lsoas) -> _Cases:
    fine, nested = tables.example, tables.by_msoa("destinations")
    flows, groups = fine.frame, tables.msoas
    sent, received = flows.sum(axis=1), flows.sum(axis=0)
    blocks = {"coarse_flows": nested.frame.groupby(groups).sum(), "groups": groups}
    margins = {"origins": sent, "destinations": received}
    to_msoas = {"origins": sent, "destinations": nested.frame.sum(axis=0)}
    given = {
        (TO_MSOAS, "both"): (nested, to_msoas),
        (TO_LSOAS, "both"): (fine, margins),
        (TO_LSOAS, "bothcoarse"): (fine, margins | blocks),
        (TO_LSOAS, "nonecoarse"): (fine, {"residents": sent, "jobs": received} | blocks),
    }
    if fine.origins.centroids is not None:
        centroids = _places(nested, lambda side: shapely.points(side.centres))
        given[_WITH_CENTROIDS, "both"] = nested, to_msoas | {"centroids": centroids}
    found = {}
    for key, (example, inputs) in given.items():
        problem = build_problem(Inputs(**inputs, zones=_places(example, lambda side: side.shapes)))
        truth = example.frame.loc[list(problem.origins), list(problem.destinations)]
        found[key] = problem, truth.to_numpy()
    return found


def _places(example: Example, read: Callable[[Zones], Any]) -> gpd.GeoSeries:
    sides = {side.ids: side for side in (example.origins, example.destinations)}
    return pd.concat(gpd.GeoSeries(read(x), list(x.ids), crs=example.crs) for x in sides.values())
