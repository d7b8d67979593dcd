"""A script that finds an equilibrium by AequilibraE 2's bi-conjugate Frank-Wolfe, on one core.

It needs no ticodm. Its two arguments are NumPy archives: the problem to read, whose zones are the
nodes from 1 on, and the result to write.
"""

import sys
import time

import aequilibrae
import numpy as np
import pandas as pd
from aequilibrae.matrix import AequilibraeMatrix
from aequilibrae.routing import Network
from aequilibrae.traffic import TrafficAssignment, TrafficClass
from aequilibrae.traffic.vdf import bpr

_COLUMNS = "a_node", "b_node", "time", "capacity", "growth", "power"
_MOST_ITERATIONS = 5000


def main(source: str, result: str) -> None:
    given = dict(np.load(source))
    links = pd.DataFrame({name: given[name] for name in _COLUMNS})
    links = links.assign(link_id=links.index + 1, direction=1, modes="c")
    zones = np.arange(len(given["table"])) + 1
    demand = AequilibraeMatrix(index=zones)
    demand["cars"] = given["table"]
    options = {"block_centroid_flows": bool(given["blocks_centroids"])}

    start = time.process_time()
    assignment = TrafficAssignment(
        network=Network(links, centroids=zones),
        classes=[TrafficClass(mode="c", cost="time", demand=demand, graph_options=options)],
        time_field="time",
        capacity_field="capacity",
        vdf=bpr,
        name_mapping={"alpha": "growth", "beta": "power"},
        algorithm="bfw",
    )
    loads = assignment.execute(
        max_iterations=_MOST_ITERATIONS, rgap=float(given["gap"]), cores=1, elementwise_cores=1
    )
    np.savez(
        result,
        seconds=time.process_time() - start,
        flows=loads["cars_tot"].reindex(links["link_id"]).fillna(0).to_numpy(),
        gap=assignment.assignment.convergence_report["rgap"][-1],
        version=aequilibrae.__version__,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
