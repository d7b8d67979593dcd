"""How prior.json, runs/ and unfinished/ were written. It runs under commit 94da898 alone:

    PYTHONPATH=<a checkout of 94da898> python write_fixtures.py <an empty folder>

config/ has that commit's config.yaml and demo.yaml. The other cities use its documented keys, on
the files that program.py writes. targets.txt has the targets that its manual names, and those of
these cities.
"""

import json
import re
import shutil
import sys
from contextlib import chdir
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import shapely
from program import FORECASTS, RUNS, forecast, reconstruct, write_files

from ticodm import open_posterior
from ticodm.posterior.checkpoint import Checkpoint
from ticodm.study.steps.priors import example_of, extended, fit_prior, make_cases, save_prior
from ticodm.support.record import Record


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


def write_unfinished(folder, run):
    """A run that stopped with the first chain drawn and the second only warmed up."""
    with patch.object(Checkpoint, "remove"):
        run("whole")
    next(Path("whole/checkpoint").glob("*/chain-1-block-000001.npz")).unlink()
    shutil.copytree("whole/checkpoint", folder / "checkpoint")
    shutil.rmtree("whole")


def write_answers(folder):
    """What the release reads back from a run, where the run's own files do not say it."""
    result, answers = open_posterior(folder), {}
    if (folder / "links.csv").exists():
        busiest = result.links().set_index("link_id")["mean"].idxmax()
        pairs = result.select_link(busiest)
        answers["select_link"] = {"link": busiest, "pairs": pairs.to_dict("list")}
    if (folder / "change.csv").exists():
        answers["totals"] = result.change("totals").to_dict()
    prior = folder.parents[1] / "prior.json" if folder.name == "own_prior" else None
    onward = result.forecast(cost_factor=1.2, drift=0, draws=0, cores=1, prior=prior)
    answers["change_if_costs_rise"] = onward.change()["mean"].round(6).tolist()
    (folder / "answers.json").write_text(json.dumps(answers) + "\n")


def check_every_record_is_stored(runs):
    stored = set()
    for path in runs.glob("*/posterior.nc"):
        with h5py.File(path) as file:
            stored |= set(re.findall(r'"class": "(\w+)"', file["constant_data"].attrs["problem"]))
    concrete = {name for name, kind in Record.classes.items() if not kind.__subclasses__()}
    # RoutedCounts lives only during a fit, and is stored as the TrafficCounts that it extends.
    assert concrete ^ stored == {"RoutedCounts", "TrafficCounts"}, concrete ^ stored


def write_fixtures(out):
    write_files()
    # What the target `own_prior` does.
    prior = extended(fit_prior(make_cases([made_up_town(seed) for seed in range(3)])))
    save_prior(prior, out / "prior.json")
    runs = RUNS | {"own_prior": RUNS["plain"] | {"prior": out / "prior.json"}}
    calls = {name: partial(reconstruct, inputs=inputs) for name, inputs in runs.items()}
    for name, (base, scenario) in FORECASTS.items():
        calls[name] = partial(forecast, base=out / "runs" / base, scenario=scenario)
    for name, run in calls.items():
        if run(out / "runs" / name).draws:
            write_unfinished(out / "unfinished" / name, run)
        write_answers(out / "runs" / name)
    check_every_record_is_stored(out / "runs")


if __name__ == "__main__":
    out = Path(sys.argv[1]).resolve()
    with TemporaryDirectory() as scratch, chdir(scratch):
        write_fixtures(out)
