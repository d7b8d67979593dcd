"""Each traffic count beside what a run makes of it."""

import numpy as np
import pandas as pd

from ticodm.network.counts import PlacedCounts
from ticodm.posterior.links import geh
from ticodm.problem.traffic import Traffic
from ticodm.support.arrays import Floats


def count_frame(placed: PlacedCounts, traffic: Traffic, flows: Floats) -> pd.DataFrame:
    """A row for each count, given the mean flow of each link."""
    assert traffic.fit and traffic.fit.checks
    mean, checks = placed.incidence(len(flows)) @ flows, traffic.fit.checks
    status = np.select([checks.is_unused, checks.is_outlier], ["unused", "outlier"], "used")
    columns = {
        "name": placed.names,
        "station": placed.stations,
        "screenline": placed.screenlines,
        "link_ids": [
            " ".join(dict.fromkeys(traffic.network.link_ids[links])) for links in placed.links
        ],
        "count": placed.values,
        "error": placed.errors,
        "mean": mean,
        "geh": geh(mean, placed.values),
        "assigned": checks.assigned,
        "before": checks.before,
        "held_out": checks.held_out,
        "held_out_error": checks.held_out_errors,
        "status": status,
    }
    frame = pd.DataFrame(columns)
    frame.loc[status == "unused", ["held_out", "held_out_error"]] = np.nan
    return frame
