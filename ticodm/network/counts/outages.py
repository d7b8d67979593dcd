"""Finding the zeros that a dead detector wrote."""

import numpy as np
import pandas as pd

from ticodm.network.counts.overlaps import group_numbers
from ticodm.support.arrays import Mask

_LEAST_MISSED = 30  # set: the vehicles that a run of zeros must be expected to have


def is_outage(rows: pd.DataFrame) -> Mask:
    """(row,): whether each is in a run of zeros during which its detector should have had traffic.

    What it should have had is its mean when it counted any, times the other detectors' share of
    their own means at that time of day. A detector that never counts at some time is taken to be on
    a closed road. One zero alone is an outage only if two other days have traffic at that time.
    """
    is_timed = (rows["start"].notna() | ((rows["day"] != "") & (rows["period"] == ""))).to_numpy()
    is_dead = np.zeros(len(rows), bool)
    timed = rows[is_timed]
    if not (timed["count"] == 0).any():
        return is_dead
    timed = timed.assign(
        detector=group_numbers(timed, ["place", "station", "movement", "lane"]),
        span=group_numbers(timed, ["start", "end"]),
    )
    numbers = group_numbers(timed, ["detector", "day", "span"])
    cells = timed.iloc[np.unique(numbers, return_index=True)[1]].reset_index(drop=True)
    cells["count"] = np.bincount(numbers, timed["count"])  # of all its classes
    cells = cells.sort_values(["detector", "day", "start"])
    is_zero = cells["count"] == 0

    levels = cells["count"].mask(is_zero).groupby(cells["detector"]).transform("mean")
    usual = (cells["count"] / levels).groupby(cells["span"]).transform("mean")
    at_that_time = (~is_zero).groupby([cells["detector"], cells["span"]])
    live_days = at_that_time.transform("sum")
    is_closed = (live_days == 0) & (at_that_time.transform("size") > 1)
    missed = (levels * usual).mask(is_closed, 0)

    runs = (~is_zero | (cells["detector"].diff() != 0)).cumsum()[is_zero]
    is_long = runs.groupby(runs).transform("size") > 1
    is_busy = missed[is_zero].groupby(runs).transform("sum") >= _LEAST_MISSED
    is_dead_cell = is_busy & (is_long | (live_days[is_zero] > 1)) & ~is_closed[is_zero]
    is_dead[is_timed] = np.isin(numbers, is_dead_cell.index[is_dead_cell])
    return is_dead
