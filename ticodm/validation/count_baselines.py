"""What modellers use today to correct a matrix to traffic counts."""

import subprocess
import sys
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.sparse import csr_array

from ticodm.network.assignment import ROUGH_GAP, assign
from ticodm.network.routes import Routes
from ticodm.problem.observations.traffic_counts import TrafficCounts
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats
from ticodm.tables.fitting import fit_margins

_ASSIGNMENTS, _STEPS = 6, 4  # gradient steps after each
_RATES = (-1, 0, -4), (4, 15, 4)  # the least and the most of each term
_PATH4GMNS = """
import path4gmns as pg
network = pg.read_network()
pg.read_demand(network)
pg.find_ue(network, 20, 20)
pg.read_measurements(network)
pg.conduct_odme(network, 20)
pg.output_columns(network)
"""


def routes_of(problem: Problem, table: Floats, gap: float = ROUGH_GAP) -> Routes:
    traffic = problem.traffic
    assert traffic and traffic.loadings
    return traffic.routes(problem.shape, assign(traffic.network, traffic.loadings, table, gap))


def furness(problem: Problem, seed: Floats) -> Floats:
    given = problem.constraints
    assert given.origin_totals is not None and given.destination_totals is not None
    seed = (seed + 1e-12 * seed.mean()) * given.free
    return fit_margins(seed, given.origin_totals, given.destination_totals, tolerance=1e-5)


def gravity_for_counts(problem: Problem) -> Floats:
    """Tanner's curve of the times, with an intrazonal factor, fitted to the counts."""
    costs = problem.cost / np.median(problem.cost)
    terms, rates = np.stack([np.log(np.maximum(costs, 0.01)), costs, problem.own_zone]), np.ones(3)

    def table(rates: Floats) -> Floats:
        logs = -np.tensordot(rates, terms, 1)
        return furness(problem, np.exp(logs - logs.max(1, keepdims=True)))

    def gaps(rates: Floats, shares: csr_array, values: Floats) -> Floats:
        return np.asarray(shares @ table(rates).ravel() - values)

    for _ in range(3):
        counted = _counted(problem, table(rates))
        rates = least_squares(gaps, rates, bounds=_RATES, diff_step=0.01, ftol=1e-3, args=counted).x
    return table(rates)


def spiess(problem: Problem, table: Floats, *, keeps_ends: bool) -> Floats:
    """The gradient method of Spiess (1990), with or without Furness after every step.

    It stops once the counts are met to within their errors, since it would then fit their noise.
    """
    counts = problem.observation(TrafficCounts)
    assert counts
    for _ in range(_ASSIGNMENTS):
        shares, values = _counted(problem, table)
        for _ in range(_STEPS):
            gaps = shares @ table.ravel() - values
            if gaps @ gaps < counts.placed.errors @ counts.placed.errors:
                break
            slopes = (gaps @ shares).reshape(table.shape)
            changes = shares @ (table * slopes).ravel()
            length = min(changes @ gaps / (changes @ changes), 0.99 / max(slopes.max(), 1e-12))
            table = table * (1 - length * slopes)
            table = furness(problem, table) if keeps_ends else table
    return table


def path4gmns(problem: Problem, table: Floats) -> Floats | None:
    """That package's estimate from the counts and the trip ends, or None if it is not installed."""
    traffic, counts = problem.traffic, problem.observation(TrafficCounts)
    assert traffic and traffic.loadings and counts and traffic.network.congestion
    if find_spec("path4gmns") is None:
        warnings.warn("path4gmns is not installed, so it is not scored.", stacklevel=1)
        return None
    network, loading, law = traffic.network, traffic.loadings[0], traffic.network.congestion
    zones = pd.Series(loading.zones[loading.places] + 1, loading.nodes)
    ends = pd.DataFrame(network.ends.copy(), columns=["from_node_id", "to_node_id"])
    # It lets routes pass through any node, so each terminal one gets a twin to arrive at.
    if network.terminal is not None:
        ends["to_node_id"] += len(network.node_ids) * network.terminal[network.ends[:, 1]]
        zones = pd.concat([zones, zones.set_axis(zones.index + len(network.node_ids))])
    nodes = pd.DataFrame({"x_coord": 0, "y_coord": 0}, np.unique(ends))
    capacities = np.minimum(law.capacities, 1e9)
    links = ends.assign(link_id=ends.index, length=1, lanes=1, link_type=1, free_speed=60)
    links = links.assign(capacity=capacities, VDF_cap1=capacities, VDF_beta1=law.powers)
    growth = law.growth * network.times / np.maximum(network.free_costs, 1e-9)
    rows, columns = np.nonzero(table * ~problem.own_zone > 1e-3)
    pairs = {"o_zone_id": rows + 1, "d_zone_id": columns + 1, "volume": table[rows, columns]}
    within, numbers = np.diag(np.diag(table)), np.arange(len(table)) + 1
    seen = [
        ends.iloc[counts.placed.members[:, 1]].assign(
            measurement_type="link", count=counts.placed.values
        ),
        pd.DataFrame(
            {
                "measurement_type": "production",
                "o_zone_id": numbers,
                "count": (table - within).sum(1),
            }
        ),
        pd.DataFrame(
            {
                "measurement_type": "attraction",
                "d_zone_id": numbers,
                "count": (table - within).sum(0),
            }
        ),
    ]
    files = {
        "node": nodes.assign(node_id=nodes.index, zone_id=zones.astype("Int64")),
        "link": links.assign(VDF_fftt1=network.free_costs, VDF_alpha1=growth),
        "demand": pd.DataFrame(pairs),
        "measurement": pd.concat(seen).convert_dtypes().assign(upper_bound_flag="false"),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in files.items():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
        subprocess.run(
            [sys.executable, "-c", _PATH4GMNS], cwd=folder, check=True, capture_output=True
        )
        paths = pd.read_csv(Path(folder, "route_assignment.csv"))
    np.add.at(within, (paths["o_zone_id"] - 1, paths["d_zone_id"] - 1), paths["volume"])
    return within


def _counted(problem: Problem, table: Floats) -> tuple[csr_array, Floats]:
    """The route shares of the counts when this table is assigned, and their values."""
    traffic, counts = problem.traffic, problem.observation(TrafficCounts)
    assert traffic and counts
    incidence = counts.placed.incidence(len(traffic.network))
    return routes_of(problem, table).shares(incidence), counts.placed.values
