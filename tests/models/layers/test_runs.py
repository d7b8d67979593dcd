import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import ticodm
from tests.models.layers.towns import NAMES, totals, town
from tests.problems import build_problem
from ticodm.cli import main
from ticodm.errors import InputError
from ticodm.models.layers.layers import Layers
from ticodm.models.layers.splitting import Split
from ticodm.models.sampler import CELLS, Fit, Sampler

ZONES, FLOWS = town()
STARTS, ENDS = totals(FLOWS)
CELLS_KNOWN = FLOWS.sum(axis=1)
AREA = ["z05", "z06", "z09", "z10"]


def run(**given):
    with warnings.catch_warnings(action="ignore", category=ticodm.ConvergenceWarning):
        return ticodm.reconstruct(**{"zones": ZONES, "draws": 20} | given)


def check_sums(posterior, starts, ends):
    split, inside = posterior.variable("segment_table"), posterior.problem.space.inside
    assert split.min() >= 0 and (split.sum(2) == posterior.variable("table")).all()
    for axis, given, zones, own in zip(
        (4, 3), (starts, ends), posterior.zones, inside, strict=True
    ):
        if given is not None:
            assert (split.sum(axis)[..., own] == given.loc[list(zones[own])].to_numpy().T).all()
    assert (split[0, 0] != split[0, 1]).any()


@pytest.mark.parametrize("ends", [(STARTS, None), (None, ENDS), (STARTS, ENDS)])
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"origins": STARTS.sum(axis=1), "destinations": ENDS.sum(axis=1)},
        {"cells": CELLS_KNOWN},
        {"area": AREA},
        {"open": True, "origins": STARTS.sum(axis=1)},
    ],
    ids=["alone", "margins", "known", "area", "open"],
)
def test_every_draw_meets_the_table_and_the_totals(given, ends):
    check_sums(run(segments=ends[0], destination_segments=ends[1], **given), *ends)


def test_surroundings_with_no_totals_by_segment_travel_as_the_area_does():
    margins = {"origins": STARTS.sum(axis=1), "destinations": ENDS.sum(axis=1)}
    by_bus = STARTS.set_axis([NAMES[k] for k in (2, 1, 0, 3)], axis=1)
    for starts, commonest in ((STARTS, NAMES[0]), (by_bus, "Bus")):
        posterior = run(**margins, area=AREA, segments=starts.loc[AREA])
        check_sums(posterior, starts, None)
        inbound = posterior.segment(commonest).mean().iloc[4:].sum(axis=None)
        assert inbound > 0.5 * posterior.mean().iloc[4:].sum(axis=None)


def test_another_model_is_split_too():
    check_sums(
        run(segments=STARTS, jobs=ENDS.sum(axis=1), model="harris-wilson", draws=4), STARTS, None
    )


def test_a_known_table_is_quiet_and_stored_beside_its_segments(tmp_path):
    with warnings.catch_warnings(action="error"):
        cells = CELLS_KNOWN[CELLS_KNOWN > 0]
        posterior = ticodm.reconstruct(
            cells=cells, segments=STARTS, zones=ZONES, draws=6, out=tmp_path
        )
    assert (posterior.draw(3).stack() == CELLS_KNOWN).all() and posterior.summary["converged"]
    with xr.open_dataset(tmp_path / "posterior.nc", group="posterior", engine="h5netcdf") as data:
        split = data["segment_table"].load()
    assert split.dims == ("chain", "draw", "segment", "origin", "destination")
    assert split.dtype.kind == "i" and list(split["segment"]) == NAMES
    walking = posterior.segment("On foot")
    assert np.allclose(walking.mean(), split.sel(segment="On foot").mean(["chain", "draw"]))
    assert walking.sums().iloc[0].tolist() == [STARTS["On foot"].sum()] * 3
    with pytest.raises(InputError, match=r"no segment 'walk'.*On foot"):
        posterior.segment("walk")


def test_a_table_of_many_chunks_is_stored_whole(monkeypatch):
    monkeypatch.setattr("ticodm.posterior.store.VALUES_PER_PIECE", 20 * 16 * 5)
    monkeypatch.setattr("ticodm.posterior.checkpoint._MOST_DRAWS_PER_BLOCK", 3)
    check_sums(run(segments=STARTS), STARTS, None)


def test_the_draws_do_not_depend_on_the_cores():
    one, two = (run(segments=STARTS, destination_segments=ENDS, cores=n) for n in (1, 2))
    assert (one.variable("segment_table") == two.variable("segment_table")).all()


def walking_error(**given):
    posterior = run(cells=CELLS_KNOWN, **given)
    walked = posterior.segment(posterior.segments[1]).mean().stack()
    return (walked - FLOWS["On foot"]).abs().sum()


def test_modes_are_placed_better_than_segments_of_which_nothing_is_known():
    unnamed = STARTS.set_axis(list("abcd"), axis=1)
    cost = run(segments=STARTS, draws=1).problem.cost
    cost = pd.DataFrame(cost, STARTS.index, STARTS.index.rename(None))
    flat = walking_error(segments=unnamed)
    assert walking_error(segments=STARTS) < 0.6 * flat
    assert walking_error(segments=unnamed, segment_mode={"a": "car", "b": "walk"}) < 0.6 * flat
    assert walking_error(segments=STARTS, zones=None, cost=cost, cost_unit="metres") < 0.6 * flat
    assert walking_error(segments=STARTS, zones=None, cost=cost / 77) < 0.7 * flat


def test_few_walk_where_the_walk_is_a_long_way_round():
    cost = pd.DataFrame(
        run(segments=STARTS, draws=1).problem.cost, STARTS.index, list(STARTS.index)
    )
    cost.loc["z05", "z06"] *= 4
    plain, routed = (
        run(cells=CELLS_KNOWN, segments=STARTS, draws=60, **given).segment("On foot").mean()
        for given in ({}, {"mode_cost": {"walk": cost / 80}})
    )
    assert routed.loc["z05", "z06"] < 0.5 * plain.loc["z05", "z06"]
    assert routed.loc["z05", "z09"] > 0.7 * plain.loc["z05", "z09"]


TWO = {
    "segments": pd.DataFrame({"car": [2, 3], "tram": [1, 0]}, ["a", "b"]),
    "destination_segments": pd.DataFrame({"car": [3, 2], "tram": [0, 1]}, ["a", "b"]),
    "cost": pd.DataFrame([[1, 9], [9, 1]], ["a", "b"], ["a", "b"]),
}


def test_a_known_table_that_cannot_be_split_is_refused():
    with pytest.raises(InputError, match=r'split the table.*"tram" at (origin|destination) [ab]'):
        ticodm.reconstruct(**TWO, cells={("a", "a"): 3, ("b", "b"): 3})


def test_a_drawn_table_that_cannot_be_split_is_drawn_again():
    class Coin(Fit):
        dimensions, coordinates, settings = {"table": CELLS, "crossing": ()}, {}, {}

        def advance(self, rng, state, draws):
            crossing = rng.integers(2, size=draws)
            return {
                "table": 3 * np.eye(2, dtype=int) + np.multiply.outer(crossing, [[-1, 1], [1, -1]]),
                "crossing": crossing,
            }

    problem = build_problem(**TWO)
    drawn = Sampler("coin", problem, Coin(), [Split(Layers(problem))]).advance(
        np.random.default_rng(0), {}, 20
    )
    assert (drawn["table"][:, 0, 1] == 1).all() and drawn["crossing"].all()


def test_the_command_reads_published_totals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ZONES.to_file("zones.gpkg")
    STARTS.sum(axis=1).to_csv("origins.csv")
    published = STARTS.rename(columns={"Bicycle": "Fiets"}) + 2
    published["Work mainly at or from home"] = 30
    published.assign(total=published.sum(axis=1)).to_csv("modes.csv")
    CELLS_KNOWN.rename("minutes").add(1).to_csv("walk.csv")
    options = "--origins origins.csv --segments modes.csv --zones zones.gpkg --draws 8 --out run"
    options += " --segment-mode Fiets=bicycle --mode-cost walk=walk.csv"
    result = CliRunner().invoke(main, ["reconstruct", *options.split()])
    assert result.exit_code == 0, result.output
    for words in ("largest remainders", '"Fiets" is bicycle', "its own costs"):
        assert words in result.stderr
    posterior = ticodm.open_posterior("run")
    assert {"segments", "walk cost"} <= posterior.summary["inputs"].keys()
    check_sums(
        posterior, pd.DataFrame(posterior.problem.segments.origin_segments, STARTS.index), None
    )
