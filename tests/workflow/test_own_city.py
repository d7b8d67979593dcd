"""A user's city: margins only, as a module, in chain jobs, and with bad input."""

import numpy as np
import pytest
import xarray as xr

from ticodm.study.home import SNAKEFILE

CITY = {
    "origins": "v/origins.csv",
    "destinations": "v/destinations.csv",
    "cells": "v/cells.csv",
    "zones": "v/zones.geojson",
    "draws": 8,
    "runs": ["one"],
}
LISTS = {"one": [{"model": "harris-wilson", "intensity": "total", "noise": "high"}]}
RUN = "results/village/runs/harris-wilson_straight_bothcells_total_high"


def tables(study):
    return xr.load_dataset(study.path / RUN / "posterior.nc", group="posterior")["table"]


@pytest.fixture(scope="module")
def village(shared_study):
    """Built by another Snakefile, which uses this workflow as a module."""
    shared_study.write_village()
    shared_study.write("config/cities/village.yaml", CITY)
    shared_study.write("config/config.yaml", {"run_lists": LISTS})
    shared_study.write(
        "Snakefile",
        f"module od:\n    snakefile: {str(SNAKEFILE)!r}\n    config: {{'run_lists': {LISTS}}}\n"
        "use rule * from od as od_*\n",
    )
    targets = "results/village/metrics.csv", "results/village/costs/straight.csv"
    shared_study.run(*targets, command=["snakemake"])
    return shared_study


def test_margins_alone_give_draws_and_diagnostics_but_no_scores(village):
    drawn = tables(village)
    assert (drawn.sel(origin="007", destination="z") == 5).all()
    assert (drawn.sel(origin="$(touch hacked)").sum("destination") == 48).all()
    assert (drawn.sel(destination="../x").sum("origin") == 59).all()
    (row,) = village.rows("results/village/metrics.csv")
    assert (row["constraints"], row["srmse"], row["draws"]) == ("bothcells", "", "8")
    assert "\n'=1+1," in (village.path / "results/village/costs/straight.csv").read_text()


def test_chain_jobs_give_the_same_draws(village):
    before = tables(village)
    output = village.run(f"{RUN}/summary.json", "--config", "chain_jobs=true")
    assert output.count("rule chain:") == before.sizes["chain"] > 1
    assert np.array_equal(tables(village), before)


def test_new_cells_rerun_the_run_and_not_the_costs(village):
    village.write("resources/v/cells.csv", "origin,destination,trips\n007,z,6\n")
    assert village.planned(f"{RUN}/summary.json") == {"problem", "sample"}


def test_a_failed_job_keeps_its_checkpoint_and_ends_with_its_message(village):
    village.write(f"{RUN}/checkpoint/part", "an hour of draws")
    line = "{model: harris-wilson, intensity: total, noise: high, options: {from: paper}}"
    output = village.run(f"{RUN}/flows.csv", "--config", f"run_lists={{one: [{line}]}}", status=1)
    assert output.count("Error: The model harris-wilson has no option `from`.") == 1
    assert "Traceback" not in output
    assert (village.path / RUN / "checkpoint" / "part").is_file()


def test_a_bad_key_stops_the_build_with_one_line(study):
    study.write("config/cities/village.yaml", CITY | {"zone": "v/zones.geojson"})
    output = study.run(status=2)
    assert output.endswith(
        "Error: config/cities/village.yaml: Unknown key `zone`. Did you mean `zones`?\n"
    )
    assert "Traceback" not in output
    assert not (study.path / "results").exists()
