"""Correcting a matrix to counts with the package path4gmns, as a rival of the default model."""

import subprocess
import sys
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.network.links import LinkNetwork, Loading
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats

# A script that runs that package's estimation on the files in its folder.
_SCRIPT = """
import path4gmns as pg
network = pg.read_network()
pg.read_demand(network)
pg.find_ue(network, 20, 20)
pg.read_measurements(network)
pg.conduct_odme(network, 20)
pg.output_columns(network)
"""


def path4gmns_table(problem: Problem, table: Floats) -> Floats | None:
    """The table as the package path4gmns corrects it to the counts and its own trip ends.

    Intrazonal trips are kept as they are. The result is None if the package is not installed.
    """
    traffic = problem.traffic
    counts = problem.observation(TrafficCounts)
    assert traffic and traffic.loadings and counts
    if find_spec("path4gmns") is None:
        warnings.warn("path4gmns is not installed, so it is not scored.", stacklevel=1)
        return None
    within = np.diag(np.diag(table))
    rows, columns = np.nonzero(table * ~problem.space.own_zone > 1e-3)
    pairs = {"o_zone_id": rows + 1, "d_zone_id": columns + 1, "volume": table[rows, columns]}
    nodes, links = _network_files(traffic.network, traffic.loadings[0])
    counted = links[["from_node_id", "to_node_id"]].iloc[counts.placed.members[:, 1]]
    files = {
        "node": nodes,
        "link": links,
        "demand": pd.DataFrame(pairs),
        "measurement": _measurements(counted, counts.placed.values, table - within),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in files.items():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
        subprocess.run([sys.executable, "-c", _SCRIPT], cwd=folder, check=True, capture_output=True)
        paths = pd.read_csv(Path(folder, "route_assignment.csv"))
    np.add.at(within, (paths["o_zone_id"] - 1, paths["d_zone_id"] - 1), paths["volume"])
    return within


def _network_files(network: LinkNetwork, loading: Loading) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A congested network as path4gmns's node.csv and link.csv, with zones numbered from one."""
    law = network.congestion
    assert law
    zones = pd.Series(loading.zones[loading.places] + 1, loading.nodes)
    ends = pd.DataFrame(network.ends.copy(), columns=["from_node_id", "to_node_id"])
    # It lets routes pass through any node, so each terminal one gets a twin to arrive at.
    if network.terminal is not None:
        ends["to_node_id"] += len(network.node_ids) * network.terminal[network.ends[:, 1]]
        zones = pd.concat([zones, zones.set_axis(zones.index + len(network.node_ids))])
    nodes = pd.DataFrame({"x_coord": 0, "y_coord": 0}, np.unique(ends))
    nodes = nodes.assign(node_id=nodes.index, zone_id=zones.astype("Int64"))
    capacities = np.minimum(law.capacities, 1e9)
    growth = law.growth * network.times / np.maximum(network.free_costs, 1e-9)
    links = ends.assign(link_id=ends.index, length=1, lanes=1, link_type=1, free_speed=60)
    links = links.assign(capacity=capacities, VDF_cap1=capacities, VDF_beta1=law.powers)
    return nodes, links.assign(VDF_fftt1=network.free_costs, VDF_alpha1=growth)


def _measurements(counted: pd.DataFrame, values: Floats, table: Floats) -> pd.DataFrame:
    """The rows of measurement.csv: the counts on these links, and the table's trip ends."""
    zones = np.arange(len(table)) + 1
    sent = {"measurement_type": "production", "o_zone_id": zones, "count": table.sum(1)}
    received = {"measurement_type": "attraction", "d_zone_id": zones, "count": table.sum(0)}
    on_links = counted.assign(measurement_type="link", count=values)
    measurements = pd.concat([on_links, pd.DataFrame(sent), pd.DataFrame(received)])
    return measurements.convert_dtypes().assign(upper_bound_flag="false")
