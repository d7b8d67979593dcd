"""A finished run of four square zones, with periods and two classes of vehicle."""

import warnings

import numpy as np
import pandas as pd

import ticodm
from tests.geography.maps import shapes

PERIODS = ("AM", "PM", "rest")
CLASSES = ("car", "hgv")
CORNERS = {"1": (0, 0), "2": (1000, 0), "3": (0, 1000), "4": (1000, 1000)}
ZONES = shapes(**{zone: (x, y, x + 1000, y + 1000) for zone, (x, y) in CORNERS.items()})


def period_run(folder, **changes):
    totals = pd.DataFrame({"car": [400, 300, 500, 350], "hgv": [90, 60, 40, 80]}, list(CORNERS))
    options = {
        "segments": totals,
        "zones": ZONES.rename_axis("zone"),
        "period": {"AM": "07:30-10:00", "PM": "16:00-19:00"},
        "trips": "all",
        "draws": 8,
    }
    with warnings.catch_warnings(action="ignore"):
        return ticodm.reconstruct(**options | changes, cores=1, out=folder)


def layer(run, period, segment):
    return run.period(period).segment(segment)


def within(run, period, seconds):
    """Whether times of any day are in the period of this name."""
    minutes = run.problem.space.periods[run.periods.index(period)].minutes
    return minutes[np.asarray(seconds, int) // 60 % len(minutes)]
