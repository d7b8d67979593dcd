"""How prior.json, runs/ and unfinished/ were written. It runs under commit 760099e alone:

    PYTHONPATH=<a checkout of 760099e> python write_fixtures.py <an empty folder>

config/ has that commit's config.yaml, demo.yaml, englandwales.yaml and providence.yaml. The other
cities use its documented keys, on the files that program.py writes. targets.txt has the targets
that its manual names, and those of these cities.
"""

import os
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from program import RUNS, reconstruct

from ticodm.posterior.checkpoint import Checkpoint
from ticodm.study.steps.priors import example_of, fit_prior, make_cases, save_prior


def made_up_town(seed):
    """Twenty-five squares and a noisy gravity table."""
    rng = np.random.default_rng(seed)
    x, y = 1e3 * np.mgrid[540:545, 255:260].reshape(2, -1)
    ids = [f"z{k:02}" for k in range(25)]
    zones = gpd.GeoDataFrame({"zone": ids}, geometry=shapely.box(x, y, x + 1e3, y + 1e3), crs=27700)
    decay = np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 2e3)
    trips = rng.poisson(decay * rng.lognormal(3, 0.7, 25) * rng.lognormal(0, 0.3, decay.shape))
    table = pd.DataFrame(trips, ids, ids)
    ends = {"origins": table.sum(axis=1), "destinations": table.sum()}
    return example_of(f"town {seed}", reconstruct(None, ends, zones=zones).problem, trips)


def write_unfinished(name, inputs, **options):
    """A run that stopped with the first chain drawn and the second only warmed up."""
    with patch.object(Checkpoint, "remove"):
        reconstruct("whole", inputs, **options)
    next(Path("whole/checkpoint").glob("*/chain-1-block-000001.npz")).unlink()
    shutil.copytree("whole/checkpoint", f"unfinished/{name}/checkpoint")
    shutil.rmtree("whole")


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    # What the target `own_prior` does.
    save_prior(fit_prior(make_cases([made_up_town(seed) for seed in range(3)])), Path("prior.json"))
    for name, inputs in RUNS.items():
        reconstruct(f"runs/{name}", inputs)
        write_unfinished(name, inputs)
    write_unfinished("own_prior", RUNS["skimmed"], prior="prior.json")
