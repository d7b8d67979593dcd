"""Nine zones on a grid of two-way roads, with a base and counts, one of which is wrong."""

import warnings

import numpy as np
import pandas as pd

from ticodm import reconstruct

OUTLIER = "0-1"


def grid_run(folder, *, draws, has_positions=True, name="High Street"):
    zones, (y, x) = np.arange(9).astype(str), np.divmod(np.arange(9), 3)
    steps = np.abs(x - x[:, None]) + np.abs(y - y[:, None])
    pairs = [(f"{a}-{b}", a, b) for a, b in np.argwhere(steps == 1)] + [("spur", 8, 9)]
    links = pd.DataFrame(pairs, columns=["link_id", "from_node_id", "to_node_id"])
    nodes = pd.DataFrame({"node_id": np.arange(10), "zone_id": [*zones, ""]})
    if has_positions:
        nodes["x_coord"], nodes["y_coord"] = 1000 * np.append(x, 1.5), 1000 * np.append(y, 1.5)
    (network := folder / "network").mkdir()
    links.assign(directed=True, length=1, free_speed=30, name=name).to_csv(
        network / "link.csv", index=False
    )
    nodes.to_csv(network / "node.csv", index=False)
    sizes = 10 + np.arange(9)
    table = pd.DataFrame(np.rint(np.outer(sizes, sizes) * 4 * 0.5**steps), zones, zones)
    given = {"origins": table.sum(axis=1), "destinations": table.sum(), "base": table}
    given |= {"network": network, "trips": "all", "cores": 1}
    with warnings.catch_warnings(action="ignore"):
        flows = reconstruct(**given, assign=True, draws=0).links().set_index("link_id")["mean"]
        counts = flows.drop(["4-5", "5-4"]).iloc[:14].round().to_frame("count")
        counts.loc[OUTLIER] *= 8
        counts.loc["spur"] = 50
        counts["screenline"] = np.where(counts.index.isin(["1-2", "2-1"]), "river", "")
        return reconstruct(**given, counts=counts, draws=draws, out=folder / "run")
