"""A small table by period and class, and the inputs that can be made from it."""

import numpy as np
import pandas as pd

from ticodm.building.build import build_problem
from ticodm.inputs.declaration import Inputs

IDS = ["007", "A", "B", "C", "D", "E"]
PERIODS = {"AM": "07:00-10:00", "PM": "16:00-19:00"}
NAMES = ["AM", "PM", "rest"]
CLASSES = ["car", "truck"]
COST = pd.DataFrame(1.0 + np.abs(np.subtract.outer(range(6), range(6))), IDS, IDS)
# (period, class, origin, destination)
TRUTH = np.random.default_rng(0).poisson(
    np.einsum("p,s,ij->psij", [3, 4, 9], [5, 1], 3 / COST.to_numpy())
)
BY_PERIOD = TRUTH.sum(1)
_LEVELS = {"period": NAMES, "class": CLASSES, "origin": IDS, "destination": IDS}
LONG = pd.Series(TRUTH.ravel(), pd.MultiIndex.from_product(_LEVELS.values(), names=list(_LEVELS)))


def rows(*by, periods=NAMES):
    """A long frame of the trips of some periods, summed to these columns."""
    return LONG.loc[periods].groupby(list(by), sort=False).sum().rename("trips").reset_index()


def ends(*by, periods=NAMES):
    """Both trip ends, with these columns of layers."""
    return {
        f"{end}s": rows(end, *by, periods=periods).rename(columns={end: "zone"})
        for end in ("origin", "destination")
    }


def pairs(*by, periods=NAMES):
    return rows("origin", "destination", *by, periods=periods)


def build(**inputs):
    """The problem of these inputs, whose account must add up."""
    problem = build_problem(Inputs(**{"cost": COST, "period": PERIODS} | inputs))
    for entry in problem.account.entries:
        if entry.read is not None and entry.used is not None and not entry.not_used:
            gone = sum(part.amount or 0 for part in entry.omissions if not part.moved_to)
            assert np.isclose(entry.used + gone, entry.read), entry
    return problem


def saved(folder, **frames):
    """The frames as files, by the same names."""
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    return {name: folder / f"{name}.csv" for name in frames}


def names_of(problem):
    return [period.name for period in problem.space.periods]


def told(problem):
    return " ".join(problem.remarks)
