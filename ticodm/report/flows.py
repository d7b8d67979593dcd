"""The cells' estimates, packed small enough to travel inside the page."""

import base64
import gzip
import json

import numpy as np

from ticodm.arrays import Floats, Ints, Mask
from ticodm.problem.problem import Problem
from ticodm.report.tally import Estimate

# A million cells take about 2 MB. A larger table keeps the largest flows of each zone.
MOST_CELLS = 1_200_000


def flows_per_zone(shape: tuple[int, int]) -> int | None:
    """How many flows of each zone the page holds, or None if it holds all."""
    return None if shape[0] * shape[1] <= MOST_CELLS else max(MOST_CELLS // sum(shape), 1)


def pack_flows(problem: Problem, cells: Estimate, truth: Ints | None) -> str:
    """Gzipped JSON in base 64, as page/flows.js reads it: a list for each fact of the cells."""
    kept = np.flatnonzero(_kept(cells.mean))
    facts = {
        "tenths": np.rint(10 * cells.mean),
        "lower": np.floor(cells.lower),
        "upper": np.ceil(cells.upper),
        "known": ~problem.constraints.free,
        **({} if truth is None else {"truth": truth}),
    }
    content = {
        "origins": problem.origins,
        "destinations": problem.destinations,
        "sent": cells.mean.sum(1).round(1).tolist(),
        "received": cells.mean.sum(0).round(1).tolist(),
        "steps": np.diff(kept, prepend=0).tolist(),  # between flat positions; nearly all are 1
        **{k: v.ravel()[kept].astype(np.int64).tolist() for k, v in facts.items()},
    }
    text = json.dumps(content, separators=(",", ":"))
    return base64.b64encode(gzip.compress(text.encode(), compresslevel=5, mtime=0)).decode()


def _kept(mean: Floats) -> Mask:
    count = flows_per_zone((mean.shape[0], mean.shape[1]))
    kept = np.full(mean.shape, count is None)
    for axis in (0, 1) if count else ():
        largest = np.argsort(-mean, axis=axis).take(range(mean.shape[axis])[:count], axis=axis)
        np.put_along_axis(kept, largest, True, axis=axis)
    return kept
