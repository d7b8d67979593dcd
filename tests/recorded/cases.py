"""Small runs and forecasts that between them use every kind of input.

They use only the public interface, so that they run as they are under any version.
"""

import warnings
from contextlib import chdir
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial.distance import cdist

import ticodm

# RandomState, because NumPy promises that its streams never change.
RANDOM = np.random.RandomState(0)

# Twelve rectangles of unequal sizes in England, in four columns and three rows.
IDS = [str(k) for k in range(1, 13)]
EASTINGS = 450e3 + np.array([0, 1500, 2400, 3600, 5600, 6800])
NORTHINGS = 250e3 + np.array([0, 1300, 2300, 4000])
BOXES = [
    shapely.box(EASTINGS[i], NORTHINGS[j], EASTINGS[i + 1], NORTHINGS[j + 1])
    for i in range(5)
    for j in range(3)
]
ZONES = gpd.GeoDataFrame({"zone": IDS}, geometry=BOXES[:12], crs=27700)
NEW_ZONE = gpd.GeoDataFrame({"zone": ["13"]}, geometry=[BOXES[13]], crs=27700)
CENTRES = ZONES.centroid.get_coordinates().to_numpy()
CENTROIDS = ZONES.set_geometry(
    shapely.points(CENTRES + RANDOM.randint(-250, 250, (12, 2))), crs=27700
)
KILOMETRES = pd.DataFrame(cdist(CENTRES, CENTRES) / 1e3, IDS, IDS)
MINUTES = (3 + 3 * KILOMETRES + RANDOM.uniform(0, 2, (12, 12))).round(1)

# Every input is true of FLOWS, or near it.
_SIZES = np.outer(RANDOM.uniform(5, 12, 12), RANDOM.lognormal(2, 0.6, 12))
_INTENSITY = _SIZES * np.exp(-MINUTES / 8) * RANDOM.lognormal(0, 0.3, (12, 12))
FLOWS = pd.DataFrame(RANDOM.poisson(_INTENSITY), IDS, IDS)
RESIDENTS, WORKERS = FLOWS.sum(axis=1), FLOWS.sum()
BASE = pd.DataFrame(RANDOM.poisson(0.8 * FLOWS * RANDOM.lognormal(0, 0.2, (12, 12))), IDS, IDS)
SURVEY = pd.DataFrame(RANDOM.binomial(FLOWS, 0.1), IDS, IDS)
CELLS = {pair: FLOWS.loc[pair] for pair in [("1", "5"), ("4", "4"), ("9", "2"), ("12", "8")]}
GROUPS = {zone: f"column {k // 3}" for k, zone in enumerate(IDS)}
COARSE = FLOWS.groupby(GROUPS).sum().T.groupby(GROUPS).sum().T
MEAN_MINUTES = round((FLOWS * MINUTES).to_numpy().sum() / RESIDENTS.sum(), 2)
WITHIN_SHARE = round(np.trace(FLOWS) / RESIDENTS.sum(), 3)
AREA = IDS[3:9]
NO_ROUTE = [("1", "12"), ("12", "1"), ("3", "10")]
# The pairs of neighbouring zones that a road joins.
ROADS = [(k, k + 1) for k in range(1, 12) if k % 3] + [(k, k + 3) for k in range(1, 10)]


def bands(lengths, edges):
    """Each origin's trips in three bands."""
    low, high = edges
    shorter = [(FLOWS * (lengths < edge)).sum(axis=1) for edge in edges]
    trips = shorter[0], shorter[1] - shorter[0], RESIDENTS - shorter[1]
    return pd.DataFrame(dict(zip([f"0-{low}", f"{low}-{high}", f"{high}+"], trips, strict=True)))


def modes(axis):
    """The trips of each origin (1) or destination (0) by mode. Short ones are more often walked."""
    walk, bus = (FLOWS // (2 + 3 * KILOMETRES)).astype(int), FLOWS // 5
    tables = {"car": FLOWS - walk - bus, "bus": bus, "walk": walk}
    return pd.DataFrame({mode: table.sum(axis=axis) for mode, table in tables.items()})


def factors(by_zone):
    return pd.Series(by_zone, name="factor")


def large_region():
    """Over two million cells, so that the model works on a list of pairs."""
    random, side = np.random.RandomState(1), 38
    ids = [f"z{k:04}" for k in range(side**2)]
    spots = 1e3 * np.indices((side, side)).reshape(2, -1).T + random.randint(0, 600, (len(ids), 2))
    origins = pd.Series(random.randint(10, 60, len(ids)), ids)
    return {
        "origins": origins,
        "destinations": pd.Series(random.permutation(origins), ids),
        "zones": gpd.GeoSeries(shapely.points(spots + CENTRES[0]), ids, crs=27700),
    }


def write_lines(path, *lines):
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([*lines, ""]))


def write_model_networks(folder):
    """One network as GMNS with no capacities, and as congested TNTP. Links 1 to 34 are roads."""
    lengths = {(100 + a, 100 + b): round(KILOMETRES.iloc[a - 1, b - 1], 2) for a, b in ROADS}
    lengths |= {(k, 100 + k): 0.3 for k in range(1, 13)}
    directed = [(*ends, km) for (a, b), km in lengths.items() for ends in ((a, b), (b, a))]
    links = [(k, a, b, km, 25 + 7 * k % 20) for k, (a, b, km) in enumerate(directed, 1)]
    write_lines(folder / "gmns/config.csv", "long_length,speed,crs", "km,kph,27700")
    write_lines(
        folder / "gmns/node.csv",
        "node_id,x_coord,y_coord,zone_id,node_type",
        *(f"{k},{x},{y},{k},centroid" for k, (x, y) in enumerate(CENTRES, 1)),
        *(f"{k},{x + 240},{y + 180},," for k, (x, y) in enumerate(CENTRES, 101)),
    )
    write_lines(
        folder / "gmns/link.csv",
        "link_id,from_node_id,to_node_id,directed,length,free_speed",
        *(f"{k},{a},{b},true,{km},{speed}" for k, a, b, km, speed in links),
    )
    write_lines(
        folder / "town_net.tntp",
        *("<NUMBER OF ZONES> 12", "<NUMBER OF NODES> 112", "<FIRST THRU NODE> 13"),
        *(f"<NUMBER OF LINKS> {len(links)}", "<END OF METADATA>"),
        "~ init_node term_node capacity length free_flow_time b power ;",
        *(
            f"{a} {b} {300 if k <= 34 else 9000} {km} {60 * km / speed:.3f} 0.15 4 ;"
            for k, a, b, km, speed in links
        ),
    )


def write_streets(folder):
    """A grid of streets over the zones, with a river that only one of them crosses."""
    spots = CENTRES[0] - 430 + np.indices((8, 6)).reshape(2, -1).T * (710, 690)
    degrees = gpd.GeoSeries(shapely.points(spots), crs=27700).to_crs(4326)
    streets = [(k, k + 1) for k in range(1, 48) if k % 6]
    streets += [(k, k + 6) for k in range(1, 43) if k not in (19, 20, 22, 23, 24)]
    write_lines(
        folder / "streets.osm",
        '<osm version="0.6">',
        *(f'<node id="{k}" lon="{p.x:.4f}" lat="{p.y:.4f}"/>' for k, p in enumerate(degrees, 1)),
        *(
            f'<way id="{k}"><nd ref="{a}"/><nd ref="{b}"/>'
            f'<tag k="highway" v="{"residential" if k % 3 else "secondary"}"/></way>'
            for k, (a, b) in enumerate(streets, 1)
        ),
        "</osm>",
    )


def write_files(folder):
    write_model_networks(folder)
    write_streets(folder)
    write_lines(folder / "closure.csv", "change,link_id", "close,9")
    write_lines(
        folder / "changes.csv",
        "change,link_id,from_node,to_node,speed,time,two_way",
        *("close,25,,,,,", "set,,101,104,15,,", "add,,105,109,,1.5,yes"),
    )


WEST, EAST = IDS[:6], IDS[6:]
SHARES = pd.DataFrame(
    [("bridge", a, b, 0.7) for a in WEST for b in EAST]
    + [("ford", a, b, 0.3) for a in WEST for b in EAST]
    + [("back", b, a, 1.0) for a in WEST for b in EAST],
    columns=["link_id", "origin", "destination", "share"],
)
CROSSINGS = {
    "bridge": round(0.7 * FLOWS.loc[WEST, EAST].to_numpy().sum()),
    "back": FLOWS.loc[EAST, WEST].to_numpy().sum(),
}
COUNTS = {"1": 140, "6": 55, "11": 265, "19": 140, "23": 95, "25": 350, "26": 85, "32": 50}

ENDS = {"origins": RESIDENTS, "destinations": WORKERS}
ESTIMATES = {"origins": RESIDENTS * 1.08, "destinations": WORKERS * 0.95, "ends_error": 0.2}
MAP, SKIM = {"zones": ZONES}, {"cost": MINUTES, "cost_unit": "minutes"}
OPEN = {"origins": RESIDENTS + 40, "destinations": WORKERS + 55, "zones": ZONES, "open": True}
COUNTED = {"counts": COUNTS, "trips": "all"}

RUNS = {
    "one_margin": {"origins": RESIDENTS} | MAP,
    "two_margins_zones": ENDS | MAP,
    "two_margins_skim": ENDS | SKIM,
    "skim_without_unit": ENDS | {"cost": MINUTES},
    "total": {"total": 2000, "residents": RESIDENTS, "jobs": WORKERS} | MAP,
    "jobs_centroids": {"origins": RESIDENTS, "jobs": WORKERS * 2, "centroids": CENTROIDS} | MAP,
    "no_route": ENDS
    | {"cost": MINUTES.stack().drop(NO_ROUTE).to_dict(), "absent_costs": "no-route"},
    "no_intrazonal_taxi": ENDS | MAP | {"no_intrazonal": True, "trips": "taxi"},
    "school_world_prior": ENDS | MAP | {"trips": "school", "prior": "world", "prior_scale": 1.5},
    "known_cells": ENDS | MAP | {"cells": CELLS},
    "mean_cost": ENDS | SKIM | {"mean_cost": MEAN_MINUTES},
    "within_share": ENDS | MAP | {"within_share": WITHIN_SHARE},
    "bands_of_length": ENDS | MAP | {"bands": bands(KILOMETRES, (1.5, 3))},
    "bands_of_cost": ENDS | SKIM | {"bands": bands(MINUTES, (8, 12))},
    "survey": ENDS | MAP | {"survey": SURVEY},
    "base": ENDS | MAP | {"base": BASE},
    "base_survey_cells": ENDS | SKIM | {"base": BASE, "survey": SURVEY, "cells": CELLS},
    "coarse_flows": ENDS | MAP | {"coarse_flows": COARSE, "groups": GROUPS},
    "open": OPEN,
    "area": ENDS | MAP | {"area": AREA},
    "segments_one_end": ENDS | MAP | {"segments": modes(1)},
    "segments_both_ends": ENDS | MAP | {"segments": modes(1), "destination_segments": modes(0)},
    "estimated_ends": ESTIMATES | MAP,
    "estimated_ends_counts": ESTIMATES | COUNTED | {"network": "gmns"},
    "estimated_ends_base": ESTIMATES | SKIM | {"base": BASE},
    "estimated_ends_survey": ESTIMATES | SKIM | {"survey": SURVEY},
    "estimated_ends_cells": ESTIMATES | SKIM | {"cells": CELLS},
    "estimated_ends_mean_cost": ESTIMATES | SKIM | {"mean_cost": MEAN_MINUTES},
    "assign": ENDS | {"network": "gmns", "assign": True},
    "counts_congested": ENDS | COUNTED | {"network": "town_net.tntp", "base": BASE},
    "route_shares": ENDS | SKIM | {"route_shares": SHARES, "counts": CROSSINGS, "count_factor": 1},
    "streets_as_costs": ENDS | MAP | {"network": "streets.osm"},
    "streets_open_segments": OPEN
    | {"area": AREA, "network": "streets.osm", "assign": True}
    | {"segments": modes(1).add({"car": 30, "bus": 10, "walk": 0})},
    "listed_pairs": large_region(),
}


class Forecast(NamedTuple):
    """A scenario, and the name of the run that it starts from."""

    base: str
    scenario: dict[str, Any]


ESTATE = {"origins": factors({"5": 1.6}), "balance": "destinations"}
NEW_HOMES = {"origins": {"13": 250}, "zones": NEW_ZONE, "balance": "destinations"}
FASTER = {"cost": {("1", "5"): 4.0, ("5", "8"): 3.5}, "absent_costs": "reverse"}
FORECASTS = {
    "forecast_new_ends": Forecast("base", ESTATE),
    "forecast_new_jobs": Forecast("jobs_centroids", {"jobs": factors({"8": 2.0})}),
    "forecast_new_costs": Forecast("two_margins_skim", FASTER),
    "forecast_elasticity": Forecast("mean_cost", {"cost_factor": 1.2, "elasticity": -0.8}),
    "forecast_new_zone": Forecast("two_margins_zones", NEW_HOMES),
    "forecast_link_change": Forecast("assign", {"network": "changes.csv"}),
    "forecast_open_area": Forecast("open", {"origins": factors({"5": 1.6})}),
    "forecast_segments": Forecast("segments_one_end", ESTATE),
    "forecast_estimated_ends": Forecast("estimated_ends", {"origins": factors({"5": 1.6})}),
}
# Forecasts with draws. A rounding error can change a whole-number draw, so these start from stored
# runs of six zones, and only their changes are compared, which those runs decide.
STORED = Path(__file__).parents[1] / "released/94da898/runs"
SEVENTH_ZONE = gpd.GeoSeries([shapely.box(543e3, 255e3, 544e3, 256e3)], ["7"], crs=27700)
DRAWN_FORECASTS = {
    "drawn_forecast_new_costs": Forecast("bands", {"cost": {("1", "5"): 900, ("2", "3"): 2500}}),
    "drawn_forecast_new_zone": Forecast(
        "plain", {"origins": {"7": 90}, "zones": SEVENTH_ZONE, "balance": "destinations"}
    ),
    "drawn_forecast_link_change": Forecast("counts", {"network": "closure.csv"}),
    "drawn_forecast_estimated_ends": Forecast(
        "estimated_ends_and_counts", {"origins": factors({"2": 1.6})}
    ),
    "drawn_forecast_open_segments": Forecast("streets", {"origins": factors({"2": 1.6})}),
}
NAMES = [*RUNS, *FORECASTS, *DRAWN_FORECASTS]


class Outcome(NamedTuple):
    result: ticodm.Posterior
    raised: list[str]  # the warnings that Python showed


class Runner:
    """Runs cases in a folder of its own, each only once."""

    def __init__(self, folder: Path):
        self._folder, self._outcomes = folder, {}
        write_files(folder)

    def run(self, name, draws=0):
        """A forecast from a stored run has as many draws as that run."""
        if (name, draws) not in self._outcomes:
            options = {"draws": draws, "seed": 1, "cores": 1, "out": f"{name}-{draws}"}
            if name in DRAWN_FORECASTS:
                base, inputs = DRAWN_FORECASTS[name]
                call, options["draws"] = ticodm.open_posterior(STORED / base).forecast, None
            elif name in FORECASTS:
                base, inputs = FORECASTS[name]
                call = self.run(base, draws).result.forecast
            else:
                call, inputs = ticodm.reconstruct, RUNS[name]
            with chdir(self._folder), warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = call(**inputs, **options)
            raised = [
                str(each.message) for each in caught if issubclass(each.category, UserWarning)
            ]
            self._outcomes[name, draws] = Outcome(result, raised)
        return self._outcomes[name, draws]
